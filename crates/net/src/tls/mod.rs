//! TLS streams on rustls. Ciphers, keys and the checks of certificates are in `ruddle-tls`.

mod context;
mod resumption;
mod session;

use std::path::PathBuf;
use std::time::Duration;

pub use ruddle_tls::{ClientAuth, Identity, NameField, ProtocolOptions, TlsError};

pub use self::context::TlsContext;
pub(crate) use self::session::Session;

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
    /// The field of a client's certificate that is [reported](crate::ConnectionEvent::Named).
    pub name_field: Option<NameField>,
    /// The versions and ciphers allowed.
    pub protocols: ProtocolOptions,
    /// Whether the server's order of ciphers counts rather than the client's.
    pub prefer_server_ciphers: bool,
    /// How many sessions are kept for resuming, and for how long.
    pub session_cache: Option<(usize, Duration)>,
}
