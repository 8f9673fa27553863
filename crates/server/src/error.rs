//! Why a server cannot start or go on.

use std::io;

/// Why a server cannot start or go on. Its text names the thing and the cause.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is unknown or wrong, or what it names cannot be used.
    #[error("{0}")]
    Settings(String),
    /// An address cannot be listened on.
    #[error("{}cannot listen on {address}: {source}", as_prefix(origin.as_deref()))]
    #[non_exhaustive]
    Listen {
        /// The address, or the path of a Unix socket.
        address: String,
        /// The file, line and setting that asked for it, if known.
        origin: Option<String>,
        /// What the system said.
        source: io::Error,
    },
    /// A data file is damaged, cannot be read or written, or is in use by another server.
    #[error("{0}")]
    Data(String),
    /// The system has refused a thread, a descriptor or a wait for events.
    #[error("cannot run the event loop: {0}")]
    System(#[from] io::Error),
}

fn as_prefix(origin: Option<&str>) -> String {
    origin.map(|origin| format!("{origin}: ")).unwrap_or_default()
}
