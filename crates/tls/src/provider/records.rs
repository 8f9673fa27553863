//! What the record layers of both versions share: the ciphers and their keys.

use aws_lc_rs::aead::{self, Aad, Algorithm, LessSafeKey, UnboundKey};
use rustls::crypto::cipher::{AeadKey, NONCE_LEN};
use rustls::{CipherSuite, CipherSuiteCommon, Error};

use super::hash::Sha2;

/// Every cipher here has a tag of this length.
pub(super) const TAG_LEN: usize = 16;

pub(super) static AES_128_GCM: Aead = Aead { algorithm: &aead::AES_128_GCM, mode: Mode::Gcm };
pub(super) static AES_256_GCM: Aead = Aead { algorithm: &aead::AES_256_GCM, mode: Mode::Gcm };
pub(super) static CHACHA20_POLY1305: Aead =
    Aead { algorithm: &aead::CHACHA20_POLY1305, mode: Mode::Poly1305 };

pub(super) struct Aead {
    pub(super) algorithm: &'static Algorithm,
    pub(super) mode: Mode,
}

#[derive(Clone, Copy)]
pub(super) enum Mode {
    Gcm,
    Poly1305,
}

impl Aead {
    pub(super) const fn suite(&self, suite: CipherSuite, hash: &'static Sha2) -> CipherSuiteCommon {
        // How many records one key may protect (RFC 8446, section 5.5).
        let confidentiality_limit = match self.mode {
            Mode::Gcm => 1 << 24,
            Mode::Poly1305 => u64::MAX,
        };
        CipherSuiteCommon { suite, hash_provider: hash, confidentiality_limit }
    }

    pub(super) fn key(&self, key: &AeadKey) -> RecordKey {
        let key = UnboundKey::new(self.algorithm, key.as_ref());
        RecordKey(LessSafeKey::new(key.expect("rustls derives a key of the length that we state")))
    }
}

/// The key of one direction. Its nonces never repeat, as each is made from the record's number.
pub(super) struct RecordKey(LessSafeKey);

impl RecordKey {
    /// Encrypts `text` in place, and returns the tag.
    pub(super) fn seal(
        &self,
        nonce: [u8; NONCE_LEN],
        header: &[u8],
        text: &mut [u8],
    ) -> Result<aead::Tag, Error> {
        let nonce = aead::Nonce::assume_unique_for_key(nonce);
        let tag = self.0.seal_in_place_separate_tag(nonce, Aad::from(header), text);
        tag.map_err(|_| Error::EncryptError)
    }

    /// Decrypts in place what ends with its tag, and returns the length of the plain text.
    pub(super) fn open(
        &self,
        nonce: [u8; NONCE_LEN],
        header: &[u8],
        sealed: &mut [u8],
    ) -> Result<usize, Error> {
        let nonce = aead::Nonce::assume_unique_for_key(nonce);
        let text = self.0.open_in_place(nonce, Aad::from(header), sealed);
        text.map(|text| text.len()).map_err(|_| Error::DecryptError)
    }
}
