//! Internal to Ruddle: the ciphers, keys and certificate checks that the server and `ruddle-cli` give
//! to rustls, which speaks the protocol.
//!
//! rustls's own parts are replaced for two reasons:
//!
//! - Its providers are cargo features, and it panics in a host program that ends up with both. So
//!   [`Protocols`] brings a provider of its own, on AWS-LC, and switches on neither.
//! - Its verifier has the rules of the public web. Private deployments have certificates that only
//!   OpenSSL's rules take, such as X.509 version 1, so [`Authorities`] asks AWS-LC, which descends
//!   from OpenSSL.

mod authorities;
mod ciphers;
mod files;
#[expect(unsafe_code, reason = "aws-lc-rs has no safe interface to X.509 and PEM")]
mod libcrypto;
mod names;
mod provider;
mod signatures;
mod verifier;

use std::path::PathBuf;

pub use self::authorities::Authorities;
pub use self::ciphers::{ProtocolOptions, Protocols};
pub use self::files::Identity;
pub use self::names::NameField;
pub use self::verifier::{ClientAuth, ClientVerifier, ServerVerifier};

/// Why TLS cannot be set up.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    /// A certificate, key or authority cannot be used.
    #[error("{}: {cause}", path.display())]
    File {
        /// The file or directory.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// A key is encrypted, and no passphrase was given.
    #[error("{}: this key needs a passphrase", .0.display())]
    NeedsPassphrase(PathBuf),
    /// The options ask for something impossible.
    #[error("{0}")]
    Options(String),
}
