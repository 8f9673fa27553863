//! TLS on rustls.

mod ciphers;
mod context;
mod files;
mod resumption;
mod session;
mod verifier;

use std::path::PathBuf;
use std::time::Duration;

pub use self::context::TlsContext;
pub(crate) use self::session::Session;

/// A certificate chain and its private key, as PEM files.
#[derive(Clone, PartialEq, Eq)]
pub struct Identity {
    /// The chain, own certificate first.
    pub certificate_file: PathBuf,
    /// The key.
    pub key_file: PathBuf,
    /// The passphrase of a key in encrypted PKCS#8.
    pub key_passphrase: Option<Vec<u8>>,
}

/// Whether a client must show a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientAuth {
    /// None is asked for.
    Off,
    /// One that is shown must be valid.
    Optional,
    /// A valid one must be shown.
    Required,
}

/// Everything that a [`TlsContext`] is made from.
#[derive(Clone, PartialEq, Eq)]
pub struct TlsOptions {
    /// What is shown to clients.
    pub identity: Identity,
    /// What is shown to servers, if not the same.
    pub client_identity: Option<Identity>,
    /// A PEM file of trusted authorities.
    pub authority_file: Option<PathBuf>,
    /// A directory of such files.
    pub authority_dir: Option<PathBuf>,
    /// Whether clients must show a certificate.
    pub client_auth: ClientAuth,
    /// The versions allowed, separated by spaces, such as `TLSv1.2 TLSv1.3`.
    pub protocols: Option<String>,
    /// The ciphers of TLS 1.2, as an OpenSSL cipher list.
    pub ciphers: Option<String>,
    /// The cipher suites of TLS 1.3, separated by colons.
    pub ciphersuites: Option<String>,
    /// Whether the server's order of ciphers counts rather than the client's.
    pub prefer_server_ciphers: bool,
    /// How many sessions are kept for resuming, and for how long.
    pub session_cache: Option<(usize, Duration)>,
}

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
    /// The options ask for something impossible.
    #[error("{0}")]
    Options(String),
}
