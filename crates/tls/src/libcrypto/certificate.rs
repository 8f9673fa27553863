//! One X.509 certificate, of any version.

use std::{ptr, slice};

use aws_lc_sys as sys;
use rustls::pki_types::{CertificateDer, ServerName};

use super::{ErrorScope, Key, Owned, PemReader};

#[derive(Debug)]
pub(crate) struct Certificate(pub(super) Owned<sys::X509>);

impl Certificate {
    pub(crate) fn from_der(der: &[u8]) -> Option<Self> {
        let (_errors, mut cursor) = (ErrorScope, der.as_ptr());
        // SAFETY: The parser reads at most `der.len()` bytes, and returns a new object.
        let parsed = unsafe {
            let parsed = sys::d2i_X509(ptr::null_mut(), &mut cursor, der.len().try_into().ok()?);
            Owned::new(parsed, sys::X509_free)?
        };
        (cursor == der.as_ptr_range().end).then_some(Self(parsed))
    }

    /// Every certificate in `text`, or `None` if one is damaged.
    pub(crate) fn all_from_pem(text: &[u8]) -> Option<Vec<Self>> {
        let (_errors, reader, mut found) = (ErrorScope, PemReader::new(text)?, Vec::new());
        // SAFETY: The stream is live, and the parser returns a new object.
        while let Some(next) = unsafe {
            let next = sys::PEM_read_bio_X509_AUX(
                reader.bio.get(),
                ptr::null_mut(),
                None,
                ptr::null_mut(),
            );
            Owned::new(next, sys::X509_free)
        } {
            found.push(Self(next));
        }
        // SAFETY: It has no preconditions.
        let error = unsafe { sys::ERR_peek_last_error() };
        let is_end = sys::ERR_GET_LIB(error) == sys::ERR_LIB_PEM
            && sys::ERR_GET_REASON(error) == sys::PEM_R_NO_START_LINE;
        is_end.then_some(found)
    }

    pub(crate) fn to_der(&self) -> Option<CertificateDer<'static>> {
        let mut bytes = ptr::null_mut();
        // SAFETY: On success the encoder has allocated `len` bytes, which are copied and freed.
        unsafe {
            let len = usize::try_from(sys::i2d_X509(self.0.get(), &mut bytes)).ok()?;
            let bytes = Owned::new(bytes.cast(), sys::OPENSSL_free)?;
            Some(slice::from_raw_parts(bytes.get().cast::<u8>(), len).to_vec().into())
        }
    }

    /// `None` if AWS-LC does not know the key's algorithm.
    pub(crate) fn key(&self) -> Option<Key> {
        let _errors = ErrorScope;
        // SAFETY: The certificate is live, and hands out a new reference.
        unsafe { Owned::new(sys::X509_get_pubkey(self.0.get()), sys::EVP_PKEY_free).map(Key) }
    }

    pub(crate) fn is_self_signed(&self) -> bool {
        self.has_flag(sys::EXFLAG_SS)
    }

    pub(super) fn has_flag(&self, flag: i32) -> bool {
        // SAFETY: The certificate is live, and computes its flags under a lock.
        unsafe { sys::X509_get_extension_flags(self.0.get()) & flag as u32 != 0 }
    }

    /// Whether its issuer signed a digest that can be forged.
    pub(crate) fn has_weak_signature(&self) -> bool {
        let mut digest = sys::NID_undef;
        // SAFETY: The certificate is live, and the second result is optional.
        unsafe {
            let algorithm = sys::X509_get_signature_nid(self.0.get());
            sys::OBJ_find_sigid_algs(algorithm, &mut digest, ptr::null_mut());
        }
        [sys::NID_md2, sys::NID_md4, sys::NID_md5, sys::NID_sha1].contains(&digest)
    }

    pub(crate) fn is_for(&self, name: &ServerName<'_>) -> bool {
        let (_errors, certificate) = (ErrorScope, self.0.get());
        let verdict = match name {
            ServerName::DnsName(host) => {
                let host = host.as_ref().trim_end_matches('.');
                let (text, len) = (host.as_ptr().cast(), host.len());
                // SAFETY: The certificate is live, and `len` bytes are read.
                unsafe { sys::X509_check_host(certificate, text, len, 0, ptr::null_mut()) }
            }
            ServerName::IpAddress(ip) => {
                let octets: &[u8] = match ip {
                    rustls::pki_types::IpAddr::V4(ip) => ip.as_ref(),
                    rustls::pki_types::IpAddr::V6(ip) => ip.as_ref(),
                };
                // SAFETY: As above.
                unsafe { sys::X509_check_ip(certificate, octets.as_ptr(), octets.len(), 0) }
            }
            _ => 0,
        };
        verdict == 1
    }

    /// # Safety
    ///
    /// `pointer` is null or a live certificate.
    pub(super) unsafe fn share(pointer: *mut sys::X509) -> Option<Self> {
        // SAFETY: The reference that is taken here is the one that is given up later.
        unsafe {
            let shared = Owned::new(pointer, sys::X509_free)?;
            sys::X509_up_ref(pointer);
            Some(Self(shared))
        }
    }
}
