//! The servers that Ruddle is compared with, and where they are installed.

use std::env;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};

/// Another implementation. Only `cargo xtask` may use one: `cargo test` runs without them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    /// Redis 7.0, for old file formats.
    Redis7,
    /// Redis 8.2, which lacks idempotent producers and much else that a replica may be sent.
    Redis82,
    /// Redis 8.6, which writes the formats between those of 8.2 and 8.8.
    Redis86,
    /// Redis 8.8.
    Redis88,
    /// Redis 8.8 with its JSON, search, Bloom and time series modules. No package has those, so it
    /// is not installed with the others, and whatever needs it is skipped where it is absent.
    Modules,
    /// Valkey 9.1.
    Valkey9,
}

impl Peer {
    /// The server whose replies, error texts and settings Ruddle has.
    pub const REFERENCE: Self = Self::Redis88;

    /// Every peer that `cargo xtask peers` installs. Ruddle reads the files and the replication stream of each.
    pub const ALL: [Self; 5] =
        [Self::Redis7, Self::Redis82, Self::Redis86, Self::Redis88, Self::Valkey9];

    /// The name of the peer's executable in [`Peer::folder`].
    pub fn name(self) -> &'static str {
        match self {
            Self::Redis7 => "redis7",
            Self::Redis82 => "redis8.2",
            Self::Redis86 => "redis8.6",
            Self::Redis88 => "redis8.8",
            Self::Modules => "redis8.8-modules",
            Self::Valkey9 => "valkey9",
        }
    }

    /// `$RUDDLE_PEERS`, or else `resp-peers` in the user's cache.
    pub fn folder() -> PathBuf {
        let variable = |name| env::var_os(name).map(PathBuf::from);
        variable("RUDDLE_PEERS").unwrap_or_else(|| {
            let home_cache = || env::home_dir().unwrap_or_default().join(".cache");
            variable("XDG_CACHE_HOME").unwrap_or_else(home_cache).join("resp-peers")
        })
    }

    /// Whether its executable is there.
    pub fn is_installed(self) -> bool {
        Self::folder().join(self.name()).is_file()
    }

    /// The peer's executable, or an error that says how to install it.
    pub fn binary(self) -> Result<PathBuf> {
        let path = Self::folder().join(self.name());
        ensure!(
            path.is_file(),
            "{} is missing: run `cargo xtask peers`, or set RUDDLE_PEERS to a folder that holds it",
            path.display()
        );
        Ok(path)
    }
}

impl FromStr for Peer {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let peer = Self::ALL.into_iter().chain([Self::Modules]).find(|peer| peer.name() == name);
        let names = || Self::ALL.map(Self::name).join(", ");
        peer.with_context(|| format!("`{name}` is not a peer (try one of {})", names()))
    }
}
