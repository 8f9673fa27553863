//! Reads certificates and keys.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pkcs8::{EncryptedPrivateKeyInfo, SecretDocument};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::libcrypto::{Certificate, Key};
use crate::signatures::{KEY_TYPES, PrivateKey};
use crate::{Authorities, TlsError};

/// A certificate chain and its private key, as PEM files.
#[derive(Clone, PartialEq, Eq)]
pub struct Identity {
    /// The chain, own certificate first.
    pub certificate_file: PathBuf,
    /// The key.
    pub key_file: PathBuf,
    /// The passphrase of an encrypted key.
    pub key_passphrase: Option<Vec<u8>>,
}

impl Identity {
    /// Reads both files. As in OpenSSL, a lone certificate gets its intermediates from `authorities`.
    pub fn load(&self, authorities: &Authorities) -> Result<Arc<SingleCertAndKey>, TlsError> {
        let mut chain = load_certificates(&self.certificate_file)?;
        let public = chain[0].key().ok_or_else(|| problem(&self.certificate_file, KEY_TYPES))?;
        let key = load_key(&self.key_file, self.key_passphrase.as_deref())?;
        if !key.has_same_public_key(&public) {
            let certificate = self.certificate_file.display();
            return Err(problem(&self.key_file, format!("this is not the key of {certificate}")));
        }
        let key = PrivateKey::new(key).ok_or_else(|| problem(&self.key_file, KEY_TYPES))?;
        if let [leaf] = &chain[..] {
            chain.extend(authorities.intermediates_of(leaf));
        }
        let chain = chain.iter().map(Certificate::to_der).collect::<Option<_>>();
        let chain = chain.ok_or_else(|| problem(&self.certificate_file, DAMAGED))?;
        Ok(Arc::new(CertifiedKey::new(chain, Arc::new(key)).into()))
    }
}

const DAMAGED: &str = "holds a damaged certificate";

pub(crate) fn problem(path: &Path, cause: impl Display) -> TlsError {
    TlsError::File { path: path.to_owned(), cause: cause.to_string() }
}

/// At least one certificate.
pub(crate) fn load_certificates(path: &Path) -> Result<Vec<Certificate>, TlsError> {
    let pem = fs::read(path).map_err(|error| problem(path, error))?;
    let certificates = Certificate::all_from_pem(&pem).ok_or_else(|| problem(path, DAMAGED))?;
    if certificates.is_empty() {
        let cause = "holds no PEM certificate (`openssl x509 -inform der` converts a DER file, and \
            `openssl pkcs12 -nokeys` a PKCS#12 file)";
        return Err(problem(path, cause));
    }
    Ok(certificates)
}

fn load_key(path: &Path, passphrase: Option<&[u8]>) -> Result<Key, TlsError> {
    let pem = fs::read(path).map_err(|error| problem(path, error))?;
    let (text, given) = (String::from_utf8_lossy(&pem), passphrase.unwrap_or_default());
    if let Some(key) = Key::from_pem(&pem, given).or_else(|| decrypt_pkcs8(&text, given)) {
        return Ok(key);
    }
    let cause = if !text.contains("PRIVATE KEY-----") {
        "holds no PEM private key (`openssl pkey -inform der` converts a DER file, and \
        `openssl pkcs12 -nocerts` a PKCS#12 file)"
    } else if !text.contains("ENCRYPTED") {
        &format!("this key is damaged or of another type: {KEY_TYPES}")
    } else if passphrase.is_none() {
        return Err(TlsError::NeedsPassphrase(path.to_owned()));
    } else {
        "the passphrase is wrong, or the cipher is neither AES nor 3DES (`openssl pkey -aes256` \
        converts such a key)"
    };
    Err(problem(path, cause))
}

/// Opens the keys whose passphrase goes through scrypt, or a digest that AWS-LC does not offer there.
fn decrypt_pkcs8(text: &str, passphrase: &[u8]) -> Option<Key> {
    const BEGIN: &str = "-----BEGIN ENCRYPTED PRIVATE KEY-----";
    const END: &str = "-----END ENCRYPTED PRIVATE KEY-----";

    let section = text.get(text.find(BEGIN)?..text.find(END)? + END.len())?;
    let (_, encrypted) = SecretDocument::from_pem(section).ok()?;
    let key = EncryptedPrivateKeyInfo::try_from(encrypted.as_bytes()).ok()?.decrypt(passphrase);
    Key::from_der(key.ok()?.as_bytes())
}
