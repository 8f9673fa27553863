//! The certificates that are trusted, and what they vouch for.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::{CertificateError, Error, OtherError};

use crate::TlsError;
use crate::files::{load_certificates, problem};
use crate::libcrypto::{Certificate, Purpose, Refusal, Store};
use crate::signatures::{KEY_TYPES, usable_type};

/// The most that a peer may send beside its own certificate. Each can cost a signature check.
const MAX_INTERMEDIATES: usize = 16;

/// Trusted certificates. A chain may end at any of them, be it a root, an intermediate or the peer's own.
#[derive(Debug)]
pub struct Authorities {
    store: Store,
    is_empty: bool,
}

impl Authorities {
    /// Reads a PEM file, a directory of such files, both or neither.
    pub fn load(file: Option<&Path>, dir: Option<&Path>) -> Result<Self, TlsError> {
        let mut trusted = file.map(load_certificates).transpose()?.unwrap_or_default();
        if let Some(dir) = dir {
            // Such directories also hold keys, revocation lists and notes.
            let files = fs::read_dir(dir).map_err(|error| problem(dir, error))?.flatten();
            let files = files.map(|entry| entry.path()).filter(|path| path.is_file());
            trusted.extend(files.flat_map(|path| load_certificates(&path).unwrap_or_default()));
            if trusted.is_empty() {
                return Err(problem(dir, "holds no PEM certificate"));
            }
        }
        Self::new(&trusted)
    }

    /// Trusts those of `certificates` that can be parsed.
    pub fn from_der(certificates: &[CertificateDer<'_>]) -> Result<Self, TlsError> {
        let parsed: Vec<_> =
            certificates.iter().filter_map(|it| Certificate::from_der(it)).collect();
        Self::new(&parsed)
    }

    fn new(trusted: &[Certificate]) -> Result<Self, TlsError> {
        let store = Store::new(trusted)
            .ok_or_else(|| TlsError::Options("the authorities could not be stored".into()))?;
        Ok(Self { store, is_empty: trusted.is_empty() })
    }

    /// Whether nobody is trusted.
    pub fn is_empty(&self) -> bool {
        self.is_empty
    }

    /// What a peer that trusts only the root needs beside `leaf`.
    pub(crate) fn intermediates_of(&self, leaf: &Certificate) -> Vec<Certificate> {
        let mut issuers = self.store.issuers_of(leaf);
        issuers.retain(|issuer| !issuer.is_self_signed());
        issuers
    }

    /// Checks what a peer has shown, and returns its own certificate.
    pub(crate) fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        purpose: Purpose,
        now: UnixTime,
    ) -> Result<Certificate, Error> {
        if intermediates.len() > MAX_INTERMEDIATES {
            return Err(refused(format!("a chain may have {MAX_INTERMEDIATES} intermediates")));
        }
        let parse = |der: &CertificateDer<'_>| {
            Certificate::from_der(der).ok_or(CertificateError::BadEncoding)
        };
        let leaf = parse(leaf)?;
        let intermediates = intermediates.iter().map(parse).collect::<Result<Vec<_>, _>>()?;
        let chain = self.store.verify(&leaf, &intermediates, purpose, now);
        let chain = chain.map_err(|refusal| match refusal {
            Refusal::UnknownIssuer => CertificateError::UnknownIssuer.into(),
            Refusal::Expired { not_after } => {
                CertificateError::ExpiredContext { time: now, not_after }.into()
            }
            Refusal::NotYetValid => CertificateError::NotValidYet.into(),
            Refusal::WrongPurpose => CertificateError::InvalidPurpose.into(),
            Refusal::Other(cause) => refused(cause),
        })?;
        // The last is trusted as it stands, whoever signed it and how.
        if chain.iter().rev().skip(1).any(Certificate::has_weak_signature) {
            return Err(refused(
                "it is signed with SHA-1 or MD5 (sign it again with `openssl x509 -sha256`)",
            ));
        }
        if chain.iter().any(|it| it.key().and_then(|key| usable_type(&key)).is_none()) {
            return Err(refused(KEY_TYPES));
        }
        Ok(leaf)
    }
}

/// A refusal for which rustls has no name.
pub(crate) fn refused(cause: impl Into<String>) -> Error {
    let cause = Box::<dyn std::error::Error + Send + Sync>::from(cause.into());
    CertificateError::Other(OtherError(Arc::from(cause))).into()
}
