//! The signatures with which each end of a handshake proves that it has its certificate's key.

use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::sign::{Signer, SigningKey};
use rustls::{
    CertificateError, DigitallySignedStruct, Error, PeerMisbehaved, ProtocolVersion,
    SignatureAlgorithm, SignatureScheme,
};

use crate::authorities::refused;
use crate::libcrypto::Digest::{Sha256, Sha384, Sha512};
use crate::libcrypto::{Certificate, Key, KeyType, Method};

/// Why a key is refused, and the way out.
pub(crate) const KEY_TYPES: &str = "keys must be RSA of at least 2048 bits, P-256, P-384, P-521 or \
    Ed25519 (make one with `openssl genpkey -algorithm RSA`, and have it signed again)";

const MIN_RSA_BITS: u32 = 2048;

/// In order of preference.
const SCHEMES: [(SignatureScheme, KeyType, Method); 13] = [
    (SignatureScheme::ECDSA_NISTP256_SHA256, KeyType::P256, Method::Ecdsa(Sha256)),
    (SignatureScheme::ECDSA_NISTP384_SHA384, KeyType::P384, Method::Ecdsa(Sha384)),
    (SignatureScheme::ECDSA_NISTP521_SHA512, KeyType::P521, Method::Ecdsa(Sha512)),
    (SignatureScheme::ED25519, KeyType::Ed25519, Method::EdDsa),
    (SignatureScheme::RSA_PSS_SHA256, KeyType::Rsa, Method::Pss(Sha256)),
    (SignatureScheme::RSA_PSS_SHA384, KeyType::Rsa, Method::Pss(Sha384)),
    (SignatureScheme::RSA_PSS_SHA512, KeyType::Rsa, Method::Pss(Sha512)),
    // rsa_pss_pss_*, for which rustls has no names.
    (SignatureScheme::Unknown(0x0809), KeyType::RsaPss, Method::Pss(Sha256)),
    (SignatureScheme::Unknown(0x080a), KeyType::RsaPss, Method::Pss(Sha384)),
    (SignatureScheme::Unknown(0x080b), KeyType::RsaPss, Method::Pss(Sha512)),
    (SignatureScheme::RSA_PKCS1_SHA256, KeyType::Rsa, Method::Pkcs1(Sha256)),
    (SignatureScheme::RSA_PKCS1_SHA384, KeyType::Rsa, Method::Pkcs1(Sha384)),
    (SignatureScheme::RSA_PKCS1_SHA512, KeyType::Rsa, Method::Pkcs1(Sha512)),
];

pub(crate) fn schemes() -> Vec<SignatureScheme> {
    SCHEMES.map(|(scheme, ..)| scheme).into()
}

/// The type of a key that is strong enough to use.
pub(crate) fn usable_type(key: &Key) -> Option<KeyType> {
    let is_short = |it| matches!(it, KeyType::Rsa | KeyType::RsaPss) && key.bits() < MIN_RSA_BITS;
    key.key_type().filter(|&it| !is_short(it))
}

fn is_ecdsa(key_type: KeyType) -> bool {
    matches!(key_type, KeyType::P256 | KeyType::P384 | KeyType::P521)
}

/// Checks a peer's signature of the handshake.
pub(crate) fn verify(
    version: ProtocolVersion,
    message: &[u8],
    certificate: &[u8],
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let key = Certificate::from_der(certificate).ok_or(CertificateError::BadEncoding)?.key();
    let (key_type, key) =
        key.and_then(|key| Some((usable_type(&key)?, key))).ok_or_else(|| refused(KEY_TYPES))?;
    let is_tls12 = version == ProtocolVersion::TLSv1_2;
    let fits = |wanted, method| match method {
        Method::Pkcs1(_) => is_tls12 && wanted == key_type,
        // Only TLS 1.3 ties a digest to a curve.
        Method::Ecdsa(_) if is_tls12 => is_ecdsa(key_type),
        _ => wanted == key_type,
    };
    let (.., method) = SCHEMES
        .into_iter()
        .find(|&(scheme, wanted, method)| scheme == signed.scheme && fits(wanted, method))
        .ok_or(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme)?;
    match key.has_signed(method, message, signed.signature()) {
        true => Ok(HandshakeSignatureValid::assertion()),
        false => Err(CertificateError::BadSignature.into()),
    }
}

#[derive(Debug)]
pub(crate) struct PrivateKey {
    key: Arc<Key>,
    key_type: KeyType,
}

impl PrivateKey {
    pub(crate) fn new(key: Key) -> Option<Self> {
        Some(Self { key_type: usable_type(&key)?, key: Arc::new(key) })
    }
}

impl SigningKey for PrivateKey {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        let (scheme, _, method) = SCHEMES
            .into_iter()
            .find(|(scheme, key_type, _)| *key_type == self.key_type && offered.contains(scheme))?;
        Some(Box::new(SchemeSigner { key: Arc::clone(&self.key), scheme, method }))
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        match self.key_type {
            KeyType::Rsa | KeyType::RsaPss => SignatureAlgorithm::RSA,
            KeyType::P256 | KeyType::P384 | KeyType::P521 => SignatureAlgorithm::ECDSA,
            KeyType::Ed25519 => SignatureAlgorithm::ED25519,
        }
    }
}

#[derive(Debug)]
struct SchemeSigner {
    key: Arc<Key>,
    scheme: SignatureScheme,
    method: Method,
}

impl Signer for SchemeSigner {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        self.key.sign(self.method, message).ok_or_else(|| Error::General("signing failed".into()))
    }

    fn scheme(&self) -> SignatureScheme {
        self.scheme
    }
}
