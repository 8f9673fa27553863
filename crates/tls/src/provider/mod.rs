//! aws-lc-rs behind rustls's traits. No algorithm is implemented here.

mod hash;
mod key_exchange;
mod records;
#[cfg(feature = "tls12")]
pub(crate) mod tls12;
pub(crate) mod tls13;

use std::sync::Arc;

use rustls::crypto::{
    CryptoProvider, GetRandomFailed, KeyProvider, SecureRandom, WebPkiSupportedAlgorithms,
};
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::SigningKey;
use rustls::{Error, SupportedCipherSuite};

use crate::libcrypto::Key;
use crate::signatures::{KEY_TYPES, PrivateKey};

pub(crate) fn with_suites(cipher_suites: Vec<SupportedCipherSuite>) -> CryptoProvider {
    CryptoProvider {
        cipher_suites,
        kx_groups: key_exchange::GROUPS.iter().map(|group| group as _).collect(),
        // Only rustls's own verifiers read these.
        signature_verification_algorithms: WebPkiSupportedAlgorithms { all: &[], mapping: &[] },
        secure_random: &AwsLc,
        key_provider: &AwsLc,
    }
}

#[derive(Debug)]
struct AwsLc;

impl SecureRandom for AwsLc {
    fn fill(&self, buffer: &mut [u8]) -> Result<(), GetRandomFailed> {
        aws_lc_rs::rand::fill(buffer).map_err(|_| GetRandomFailed)
    }
}

impl KeyProvider for AwsLc {
    fn load_private_key(&self, der: PrivateKeyDer<'static>) -> Result<Arc<dyn SigningKey>, Error> {
        let key = Key::from_der(der.secret_der()).and_then(PrivateKey::new);
        Ok(Arc::new(key.ok_or_else(|| Error::General(KEY_TYPES.into()))?))
    }
}
