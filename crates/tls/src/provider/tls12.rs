//! The cipher suites of TLS 1.2, and its records (RFC 5288 for GCM, RFC 7905 for ChaCha20).
//!
//! ```text
//! | GCM only: the last 8 bytes of the nonce | encrypted content | tag |
//! ```

use rustls::crypto::KeyExchangeAlgorithm;
use rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, KeyBlockShape, MessageDecrypter,
    MessageEncrypter, NONCE_LEN, Nonce, OutboundOpaqueMessage, OutboundPlainMessage,
    PrefixedPayload, Tls12AeadAlgorithm, UnsupportedOperationError, make_tls12_aad,
};
use rustls::crypto::tls12::PrfUsingHmac;
use rustls::{CipherSuite, ConnectionTrafficSecrets, Error, SignatureScheme, Tls12CipherSuite};

use super::hash::{SHA256, SHA384};
use super::records::{AES_128_GCM, AES_256_GCM, Aead, CHACHA20_POLY1305, Mode, RecordKey, TAG_LEN};

const MAX_CONTENT_LEN: usize = 1 << 14;

const ECDSA: &[SignatureScheme] = &[
    SignatureScheme::ECDSA_NISTP256_SHA256,
    SignatureScheme::ECDSA_NISTP384_SHA384,
    SignatureScheme::ECDSA_NISTP521_SHA512,
    SignatureScheme::ED25519,
];

const RSA: &[SignatureScheme] = &[
    SignatureScheme::RSA_PSS_SHA256,
    SignatureScheme::RSA_PSS_SHA384,
    SignatureScheme::RSA_PSS_SHA512,
    SignatureScheme::RSA_PKCS1_SHA256,
    SignatureScheme::RSA_PKCS1_SHA384,
    SignatureScheme::RSA_PKCS1_SHA512,
];

macro_rules! suite {
    ($name:ident, $sign:ident, $aead:ident, $hash:ident) => {
        Tls12CipherSuite {
            common: $aead.suite(CipherSuite::$name, &$hash),
            prf_provider: &PrfUsingHmac(&$hash),
            kx: KeyExchangeAlgorithm::ECDHE,
            sign: $sign,
            aead_alg: &$aead,
        }
    };
}

pub(crate) static SUITES: [Tls12CipherSuite; 6] = [
    suite!(TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, ECDSA, AES_256_GCM, SHA384),
    suite!(TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, RSA, AES_256_GCM, SHA384),
    suite!(TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, ECDSA, CHACHA20_POLY1305, SHA256),
    suite!(TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, RSA, CHACHA20_POLY1305, SHA256),
    suite!(TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, ECDSA, AES_128_GCM, SHA256),
    suite!(TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, RSA, AES_128_GCM, SHA256),
];

impl Aead {
    /// How much of the nonce is sent with each record.
    fn explicit_len(&self) -> usize {
        match self.mode {
            Mode::Gcm => 8,
            Mode::Poly1305 => 0,
        }
    }

    fn records(&self, key: &AeadKey, fixed: &[u8], explicit: &[u8]) -> Box<Records> {
        let mut iv = [0; NONCE_LEN];
        iv.iter_mut().zip(fixed.iter().chain(explicit)).for_each(|(to, from)| *to = *from);
        Box::new(Records { key: self.key(key), iv: iv.into(), explicit_len: self.explicit_len() })
    }
}

impl Tls12AeadAlgorithm for Aead {
    fn encrypter(&self, key: AeadKey, iv: &[u8], explicit: &[u8]) -> Box<dyn MessageEncrypter> {
        self.records(&key, iv, explicit)
    }

    fn decrypter(&self, key: AeadKey, iv: &[u8]) -> Box<dyn MessageDecrypter> {
        self.records(&key, iv, &[])
    }

    fn key_block_shape(&self) -> KeyBlockShape {
        KeyBlockShape {
            enc_key_len: self.algorithm.key_len(),
            fixed_iv_len: NONCE_LEN - self.explicit_len(),
            explicit_nonce_len: self.explicit_len(),
        }
    }

    fn extract_keys(
        &self,
        _: AeadKey,
        _: &[u8],
        _: &[u8],
    ) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        Err(UnsupportedOperationError)
    }
}

struct Records {
    key: RecordKey,
    iv: Iv,
    explicit_len: usize,
}

impl MessageEncrypter for Records {
    fn encrypt(
        &mut self,
        message: OutboundPlainMessage<'_>,
        number: u64,
    ) -> Result<OutboundOpaqueMessage, Error> {
        let (len, nonce) = (message.payload.len(), Nonce::new(&self.iv, number).0);
        let mut payload = PrefixedPayload::with_capacity(self.encrypted_payload_len(len));
        payload.extend_from_slice(&nonce[NONCE_LEN - self.explicit_len..]);
        payload.extend_from_chunks(&message.payload);
        let header = make_tls12_aad(number, message.typ, message.version, len);
        let tag = self.key.seal(nonce, &header, &mut payload.as_mut()[self.explicit_len..])?;
        payload.extend_from_slice(tag.as_ref());
        Ok(OutboundOpaqueMessage::new(message.typ, message.version, payload))
    }

    fn encrypted_payload_len(&self, content_len: usize) -> usize {
        self.explicit_len + content_len + TAG_LEN
    }
}

impl MessageDecrypter for Records {
    fn decrypt<'a>(
        &mut self,
        mut message: InboundOpaqueMessage<'a>,
        number: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        let start = self.explicit_len;
        let len = message.payload.len().checked_sub(start + TAG_LEN).ok_or(Error::DecryptError)?;
        let header = make_tls12_aad(number, message.typ, message.version, len);
        let (explicit, sealed) = message.payload.split_at_mut(start);
        let mut nonce = Nonce::new(&self.iv, number).0;
        nonce[NONCE_LEN - start..].copy_from_slice(explicit);
        if self.key.open(nonce, &header, sealed)? > MAX_CONTENT_LEN {
            return Err(Error::PeerSentOversizedRecord);
        }
        Ok(message.into_plain_message_range(start..start + len))
    }
}
