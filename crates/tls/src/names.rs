//! Reading the names of a certificate's holder.

use crate::libcrypto::Certificate;

/// Where a certificate names its holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NameField {
    /// The subject's first common name.
    CommonName,
    /// The URIs among the subject's alternative names.
    Uri,
}

impl NameField {
    /// The names in this field of a certificate. They can hold any byte, and are not cut at a zero.
    #[must_use]
    pub fn read(self, der: &[u8]) -> Vec<Vec<u8>> {
        let Some(certificate) = Certificate::from_der(der) else { return Vec::new() };
        match self {
            Self::CommonName => certificate.common_name().into_iter().collect(),
            Self::Uri => certificate.uris(),
        }
    }
}
