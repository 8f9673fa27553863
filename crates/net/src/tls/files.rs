//! Reads certificates and keys.

use std::fmt::Display;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use pkcs8::{EncryptedPrivateKeyInfo, SecretDocument};
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::verifier::Authorities;
use super::{Identity, TlsError, TlsOptions};

fn problem(path: &Path, cause: impl Display) -> TlsError {
    TlsError::File { path: path.to_owned(), cause: cause.to_string() }
}

pub(super) fn load_identity(
    identity: &Identity,
    provider: &CryptoProvider,
) -> Result<CertifiedKey, TlsError> {
    let chain = load_certificates(&identity.certificate_file)?;
    let key = load_key(&identity.key_file, identity.key_passphrase.as_deref())?;
    CertifiedKey::from_der(chain, key, provider).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            let certificate = identity.certificate_file.display();
            problem(&identity.key_file, format_args!("this is not the key of {certificate}"))
        }
        rustls::Error::InvalidCertificate(cause) => problem(
            &identity.certificate_file,
            format_args!(
                "not a usable X.509 v3 certificate ({cause}); \
                `openssl x509 -req` makes one if `-extfile` gives it an extension"
            ),
        ),
        error => problem(&identity.key_file, error),
    })
}

pub(super) fn load_authorities(options: &TlsOptions) -> Result<Authorities, TlsError> {
    let (mut store, mut certificates) = (RootCertStore::empty(), Vec::new());
    if let Some(path) = &options.authority_file {
        certificates = load_certificates(path)?;
        for certificate in &certificates {
            store.add(certificate.clone()).map_err(|error| problem(path, error))?;
        }
    }
    if let Some(dir) = &options.authority_dir {
        // Such directories also hold keys, revocation lists and notes.
        let files = fs::read_dir(dir).map_err(|error| problem(dir, error))?.flatten();
        let files = files.map(|entry| entry.path()).filter(|path| path.is_file());
        let found = files.flat_map(|path| load_certificates(&path).unwrap_or_default());
        certificates.extend(found.filter(|certificate| store.add(certificate.clone()).is_ok()));
        if store.is_empty() {
            return Err(problem(dir, "holds no PEM certificate"));
        }
    }
    Ok(Authorities { store: Arc::new(store), certificates })
}

fn load_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let pem = fs::read(path).map_err(|error| problem(path, error))?;
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem).collect();
    Some(certificates.map_err(|error| problem(path, error))?)
        .filter(|certificates| !certificates.is_empty())
        .ok_or_else(|| problem(path, "holds no PEM certificate"))
}

fn load_key(path: &Path, passphrase: Option<&[u8]>) -> Result<PrivateKeyDer<'static>, TlsError> {
    const BEGIN: &str = "-----BEGIN ENCRYPTED PRIVATE KEY-----";
    const END: &str = "-----END ENCRYPTED PRIVATE KEY-----";

    let pem = fs::read(path).map_err(|error| problem(path, error))?;
    let text = String::from_utf8_lossy(&pem);
    if text.contains("Proc-Type: 4,ENCRYPTED") {
        let cause =
            "this key has OpenSSL's old encryption (convert it with `openssl pkcs8 -topk8`)";
        return Err(problem(path, cause));
    }
    let section = text.find(BEGIN).zip(text.find(END));
    let Some(section) = section.and_then(|(begin, end)| text.get(begin..end + END.len())) else {
        return PrivateKeyDer::from_pem_slice(&pem)
            .map_err(|_| problem(path, "holds no PEM private key"));
    };
    let passphrase = passphrase.ok_or_else(|| problem(path, "this key needs a passphrase"))?;
    let (_, encrypted) = SecretDocument::from_pem(section).map_err(|error| problem(path, error))?;
    let key = EncryptedPrivateKeyInfo::try_from(encrypted.as_bytes())
        .and_then(|encrypted| encrypted.decrypt(passphrase))
        .map_err(|_| {
            problem(path, "the passphrase is wrong, or the key is not encrypted with AES")
        })?;
    Ok(PrivateKeyDer::Pkcs8(key.as_bytes().to_vec().into()))
}
