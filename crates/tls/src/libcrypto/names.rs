//! What a certificate calls its holder.

use std::{ptr, slice};

use aws_lc_sys as sys;

use super::{Certificate, ErrorScope, Owned};

impl Certificate {
    /// The subject's first common name, whole and in UTF-8.
    pub(crate) fn common_name(&self) -> Option<Vec<u8>> {
        let (_errors, mut text) = (ErrorScope, ptr::null_mut());
        // SAFETY: The subject and its entries live as long as the certificate, and the index is one that
        // the subject gave. On success the converter has allocated `len` bytes, which are copied and freed.
        unsafe {
            let subject = sys::X509_get_subject_name(self.0.get());
            let index = sys::X509_NAME_get_index_by_NID(subject, sys::NID_commonName, -1);
            if index < 0 {
                return None;
            }
            let value = sys::X509_NAME_ENTRY_get_data(sys::X509_NAME_get_entry(subject, index));
            let len = usize::try_from(sys::ASN1_STRING_to_UTF8(&mut text, value)).ok()?;
            let text = Owned::new(text.cast(), sys::OPENSSL_free)?;
            Some(slice::from_raw_parts(text.get().cast::<u8>(), len).to_vec())
        }
    }

    /// The URIs among the subject's alternative names, in order.
    pub(crate) fn uris(&self) -> Vec<Vec<u8>> {
        let (_errors, nid) = (ErrorScope, sys::NID_subject_alt_name);
        // SAFETY: For this extension the parser returns a new stack of `GENERAL_NAME`, or null.
        let names = unsafe {
            let names = sys::X509_get_ext_d2i(self.0.get(), nid, ptr::null_mut(), ptr::null_mut());
            Owned::new(names.cast(), sys::GENERAL_NAMES_free)
        };
        let Some(names) = names else { return Vec::new() };
        // SAFETY: The stack is live and the index is within it. The value of a URI is a string, whose
        // bytes are copied while it lives.
        let uri_at = |index| unsafe {
            let (name, mut kind) = (sys::OPENSSL_sk_value(names.get().cast(), index), -1);
            let value = sys::GENERAL_NAME_get0_value(name.cast(), &mut kind);
            if kind != sys::GEN_URI {
                return None;
            }
            let len = usize::try_from(sys::ASN1_STRING_length(value.cast())).ok()?;
            let bytes = sys::ASN1_STRING_get0_data(value.cast());
            (len > 0).then(|| slice::from_raw_parts(bytes, len).to_vec())
        };
        // SAFETY: The stack is live.
        let count = unsafe { sys::OPENSSL_sk_num(names.get().cast()) };
        (0..count).filter_map(uri_at).collect()
    }
}
