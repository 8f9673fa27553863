//! What a host decides for its node.

use std::fmt;

use crate::Millis;

/// Where a server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// An IP address or a name.
    pub host: String,
    /// The TCP port.
    pub port: u16,
}

impl Address {
    /// Whether the two are the same but for the case of the name.
    #[must_use]
    pub fn matches(&self, other: &Self) -> bool {
        self.port == other.port && self.host.eq_ignore_ascii_case(&other.host)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host.escape_debug(), self.port)
    }
}

/// How a replica logs in to its primary.
#[derive(Clone)]
pub struct Credentials {
    /// `masteruser`.
    pub user: Option<String>,
    /// `masterauth`.
    pub password: Vec<u8>,
}

/// The settings of a node. The defaults are Redis's.
#[derive(Clone)]
pub struct Settings {
    /// `repl-backlog-size`.
    pub backlog_bytes: usize,
    /// `repl-backlog-ttl`; `None` keeps the backlog for good.
    pub backlog_ttl_ms: Option<Millis>,
    /// `repl-timeout`.
    pub timeout_ms: Millis,
    /// `repl-ping-replica-period`.
    pub ping_period_ms: Millis,
    /// `repl-diskless-sync`: whether a snapshot is sent while it is made, to replicas that can take that.
    pub streams_snapshots: bool,
    /// `repl-diskless-sync-delay`.
    pub gathering_ms: Millis,
    /// `repl-diskless-sync-max-replicas`.
    pub gathering_replicas: Option<usize>,
    /// What to log in to a primary with.
    pub credentials: Option<Credentials>,
    /// The port that a primary reports for this server.
    pub announced_port: u16,
    /// The host that it reports, if not the one that it sees.
    pub announced_host: Option<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            backlog_bytes: 1 << 20,
            backlog_ttl_ms: Some(3_600_000),
            timeout_ms: 60_000,
            ping_period_ms: 10_000,
            streams_snapshots: true,
            gathering_ms: 5000,
            gathering_replicas: None,
            credentials: None,
            announced_port: 6379,
            announced_host: None,
        }
    }
}
