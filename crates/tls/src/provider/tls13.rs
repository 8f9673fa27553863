//! The cipher suites of TLS 1.3, and its records (RFC 8446, section 5.2).
//!
//! ```text
//! | encrypted: content, content type, padding | tag |
//! ```

use rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, MessageDecrypter, MessageEncrypter,
    Nonce, OutboundOpaqueMessage, OutboundPlainMessage, PrefixedPayload, Tls13AeadAlgorithm,
    UnsupportedOperationError, make_tls13_aad,
};
use rustls::crypto::tls13::HkdfUsingHmac;
use rustls::{
    CipherSuite, ConnectionTrafficSecrets, ContentType, Error, ProtocolVersion, Tls13CipherSuite,
};

use super::hash::{SHA256, SHA384};
use super::records::{AES_128_GCM, AES_256_GCM, Aead, CHACHA20_POLY1305, RecordKey, TAG_LEN};

macro_rules! suite {
    ($name:ident, $aead:ident, $hash:ident) => {
        Tls13CipherSuite {
            common: $aead.suite(CipherSuite::$name, &$hash),
            hkdf_provider: &HkdfUsingHmac(&$hash),
            aead_alg: &$aead,
            quic: None,
        }
    };
}

/// With OpenSSL's names, and in its order.
pub(crate) static SUITES: [(&str, Tls13CipherSuite); 3] = [
    ("TLS_AES_256_GCM_SHA384", suite!(TLS13_AES_256_GCM_SHA384, AES_256_GCM, SHA384)),
    (
        "TLS_CHACHA20_POLY1305_SHA256",
        suite!(TLS13_CHACHA20_POLY1305_SHA256, CHACHA20_POLY1305, SHA256),
    ),
    ("TLS_AES_128_GCM_SHA256", suite!(TLS13_AES_128_GCM_SHA256, AES_128_GCM, SHA256)),
];

impl Tls13AeadAlgorithm for Aead {
    fn encrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageEncrypter> {
        Box::new(Records { key: self.key(&key), iv })
    }

    fn decrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageDecrypter> {
        Box::new(Records { key: self.key(&key), iv })
    }

    fn key_len(&self) -> usize {
        self.algorithm.key_len()
    }

    fn extract_keys(
        &self,
        _: AeadKey,
        _: Iv,
    ) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        Err(UnsupportedOperationError)
    }
}

struct Records {
    key: RecordKey,
    iv: Iv,
}

impl MessageEncrypter for Records {
    fn encrypt(
        &mut self,
        message: OutboundPlainMessage<'_>,
        number: u64,
    ) -> Result<OutboundOpaqueMessage, Error> {
        let len = self.encrypted_payload_len(message.payload.len());
        let mut payload = PrefixedPayload::with_capacity(len);
        payload.extend_from_chunks(&message.payload);
        payload.extend_from_slice(&[message.typ.into()]);
        let nonce = Nonce::new(&self.iv, number).0;
        let tag = self.key.seal(nonce, &make_tls13_aad(len), payload.as_mut())?;
        payload.extend_from_slice(tag.as_ref());
        // Every record poses as data of TLS 1.2.
        let (typ, version) = (ContentType::ApplicationData, ProtocolVersion::TLSv1_2);
        Ok(OutboundOpaqueMessage::new(typ, version, payload))
    }

    fn encrypted_payload_len(&self, content_len: usize) -> usize {
        content_len + 1 + TAG_LEN
    }
}

impl MessageDecrypter for Records {
    fn decrypt<'a>(
        &mut self,
        mut message: InboundOpaqueMessage<'a>,
        number: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        let header = make_tls13_aad(message.payload.len());
        let len = self.key.open(Nonce::new(&self.iv, number).0, &header, &mut message.payload)?;
        message.payload.truncate(len);
        message.into_tls13_unpadded_message()
    }
}
