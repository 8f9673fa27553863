//! All settings together, and access to them by name.

use std::path::{Path, PathBuf};

use crate::groups::*;
use crate::{Directive, Invalid, Origins, Setting};

/// Every setting of one server. The default is Redis 8.8's.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    /// Listeners and I/O threads.
    pub network: Network,
    /// Certificates and the TLS listener.
    pub tls: Tls,
    /// The process, its directory and its log.
    pub general: General,
    /// Limits on clients and their buffers.
    pub limits: Limits,
    /// Eviction, expiry and freeing.
    pub memory: Memory,
    /// Defragmenting.
    pub defrag: Defrag,
    /// When a collection leaves its compact encoding.
    pub encoding: Encoding,
    /// The defaults of Bloom and cuckoo filters.
    pub sketches: Sketches,
    /// The defaults of time series.
    pub timeseries: Timeseries,
    /// RDB files.
    pub snapshot: Snapshot,
    /// The append-only file.
    pub aof: Aof,
    /// Primaries and replicas.
    pub replication: Replication,
    /// Cluster mode.
    pub cluster: Cluster,
    /// Quorum mode.
    pub quorum: Quorum,
    /// Passwords, ACL and guarded commands.
    pub security: Security,
    /// Lua scripts and functions.
    pub scripting: Scripting,
    /// Indexes and their queries.
    pub search: Search,
    /// The slow log, latency, notifications and metrics.
    pub monitoring: Monitoring,
    /// Settings that are remembered and reported but change nothing.
    pub inert: Inert,
    /// Settings of features that Ruddle lacks, which only take the value that means "off".
    pub unsupported: Unsupported,

    /// The `user` lines: a name, then ACL rules.
    pub users: Vec<Directive>,
    /// The `rename-command` lines: a command and its new name, which is empty to disable it.
    pub renamed_commands: Vec<Directive>,
    /// The `sentinel` lines.
    pub sentinel: Vec<Directive>,
    /// Whether the server was started with `--sentinel`.
    pub sentinel_mode: bool,
    /// The size from which an element of a list gets a node of its own. Only `DEBUG` sets it.
    pub list_plain_element_bytes: Option<u32>,
    /// The file that was loaded, which `CONFIG REWRITE` updates.
    pub file: Option<ConfigFile>,
    /// For faults that show only when a setting is used, such as a port that is taken.
    pub origins: Origins,
}

/// A configuration file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigFile {
    /// Its absolute path.
    pub path: PathBuf,
    /// Its syntax.
    pub format: FileFormat,
}

/// The syntax of a configuration file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileFormat {
    /// `name value` lines, as in redis.conf.
    Redis,
    /// `name = value` lines, as in ruddle.toml.
    Toml,
}

/// Why [`Config::set`] changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    /// No setting has this name.
    #[error("unknown setting {0:?}")]
    Unknown(String),
    /// The setting does not take this value.
    #[error("{name}: {cause}")]
    Invalid {
        /// The setting's main name.
        name: &'static str,
        /// What is wrong with the value.
        cause: Invalid,
    },
}

impl Config {
    /// The port of the cluster bus: `cluster-port`, or else 10000 above the clients' port, if that exists.
    #[must_use]
    pub fn bus_port(&self) -> Option<u16> {
        let clients = if self.tls.tls_cluster { self.tls.tls_port } else { self.network.port };
        match self.cluster.cluster_port {
            0 => clients.checked_add(10_000),
            port => Some(port),
        }
    }

    /// The value of a setting as `CONFIG GET` prints it. Any alias and letter case will do.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        Setting::find(name).map(|setting| setting.get(self))
    }

    /// Changes a setting, whether or not a running server would allow that.
    pub fn set(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), SetError> {
        let name = name.as_ref();
        let setting = Setting::find(name)
            .ok_or_else(|| SetError::Unknown(String::from_utf8_lossy(name).into_owned()))?;
        setting
            .set(self, value.as_ref())
            .map_err(|cause| SetError::Invalid { name: setting.name(), cause })
    }

    /// Where a file named in a setting is. Redis changes into `dir`; a server that can be embedded
    /// must leave the working directory alone, so relative paths go through here.
    pub fn path(&self, file: impl AsRef<Path>) -> PathBuf {
        self.general.dir.join(file)
    }

    /// The port at which other servers reach this one.
    pub fn announced_port(&self) -> u16 {
        match (self.replication.replica_announce_port, self.tls.tls_port) {
            (port @ 1.., _) => port,
            (0, port @ 1..) if self.tls.tls_replication => port,
            _ => self.network.port,
        }
    }

    /// The inert settings that differ from their default, to be logged once at start-up.
    pub fn inert_changes(&self) -> Vec<&'static Setting> {
        let defaults = Self::default();
        Setting::all()
            .filter(|setting| setting.is_inert() && setting.get(self) != setting.get(&defaults))
            .collect()
    }
}
