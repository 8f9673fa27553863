//! The two servers of a take-over, and waiting for them.

use std::os::unix::ffi::OsStringExt;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};

use crate::format::report::{counted, printable};
use crate::info::{Info, Reply};
use crate::interrupt;
use crate::options::Options;
use crate::servers::Server;
use crate::target::{Address, Target};

/// How long either server may be silent, and the target may lag without gaining ground.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Side {
    pub(super) server: Server,
    /// Its `INFO` when we first connected.
    pub(super) first: Info,
}

impl Side {
    pub(super) fn connect(target: &Target) -> Result<Self> {
        let mut server = Server::connect(&Target { db: 0, ..target.clone() })?;
        server.connection.set_timeout(Some(PATIENCE))?;
        // Our reads must not make every key look recently used. An older server refuses this.
        server.connection.call(&["CLIENT", "NO-TOUCH", "ON"])?;
        Ok(Self { first: Info::parse(&server.query(&["INFO"])?), server })
    }

    /// Such as `Valkey 9.1.0`.
    pub(super) fn product(&self) -> String {
        let names = [("Ruddle", "ruddle_version"), ("Valkey", "valkey_version")];
        let own = names.into_iter().find(|(_, field)| !self.first.text(field).is_empty());
        let (name, field) = own.unwrap_or(("Redis", "redis_version"));
        format!("{name} {}", self.first.text(field))
    }

    /// The major and minor version of Redis that it claims.
    pub(super) fn level(&self) -> (u32, u32) {
        let mut numbers =
            self.first.text("redis_version").split('.').map(|it| it.parse().unwrap_or(0));
        (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
    }

    pub(super) fn info(&mut self, section: &str) -> Result<Info> {
        Ok(Info::parse(&self.server.query(&["INFO", section])?))
    }

    /// Empty if the server has no such setting.
    pub(super) fn setting(&mut self, name: &str) -> Result<Vec<u8>> {
        let reply = self.server.query(&["CONFIG", "GET", name])?;
        Ok(reply.field(name).map_or(&[][..], Reply::bytes).to_vec())
    }

    /// The sorted names of its function libraries and search indexes, which are data but not keys.
    pub(super) fn definitions(&mut self) -> Result<Vec<String>> {
        let libraries = self.server.query(&["FUNCTION", "LIST"])?;
        let libraries = libraries.items().iter().filter_map(|it| it.field("library_name"));
        let mut names =
            Vec::from_iter(libraries.map(|it| format!("library {}", printable(it.bytes()))));
        names.extend(self.indexes()?.iter().map(|name| format!("index {name}")));
        names.sort();
        Ok(names)
    }

    pub(super) fn indexes(&mut self) -> Result<Vec<String>> {
        if !self.has_command("FT._LIST")? {
            return Ok(Vec::new());
        }
        Ok(self
            .server
            .query(&["FT._LIST"])?
            .items()
            .iter()
            .map(|it| printable(it.bytes()))
            .collect())
    }

    pub(super) fn has_command(&mut self, name: &str) -> Result<bool> {
        let reply = self.server.query(&["COMMAND", "INFO", name])?;
        Ok(reply.items().first().is_some_and(|it| !it.is_null()))
    }

    /// The numbers of its databases that have keys.
    pub(super) fn databases(&mut self) -> Result<Vec<u32>> {
        Ok(self.info("keyspace")?.numbered("db").map(|(db, _)| db).collect())
    }

    pub(super) fn select(&mut self, db: u32) -> Result<()> {
        self.server.query(&["SELECT", &db.to_string()]).map(drop)
    }

    /// What a sync would destroy, if anything.
    pub(super) fn contents(&mut self) -> Result<Option<String>> {
        Ok(match self.info("keyspace")?.key_count() {
            0 => self.definitions()?.first().map(|name| format!("the {name}")),
            keys => Some(counted(keys, "key")),
        })
    }
}

pub(super) struct Pair {
    pub(super) source: Side,
    pub(super) target: Side,
    pub(super) source_host: String,
    pub(super) source_port: u16,
}

impl Pair {
    pub(super) fn connect(source: &str, target: &Target, options: &Options) -> Result<Self> {
        // The text is not quoted, since a URI here could hold a password.
        let address = Address::parse(source).filter(|_| !source.contains(['@', '/']));
        let Some(Address::Tcp { host, port }) = address else {
            bail!("--take-over takes HOST:PORT")
        };
        let user = options.take_over_flags.source_user.clone().map(String::into_bytes);
        let credentials = match (user, env::var_os("RUDDLE_CLI_SOURCE_AUTH")) {
            (None, None) => target.credentials.clone(),
            (None, Some(password)) if password.is_empty() => Vec::new(),
            (user, password) => {
                user.into_iter().chain([password.unwrap_or_default().into_vec()]).collect()
            }
        };
        let address = Address::Tcp { host: host.clone(), port };
        let source = Side::connect(&Target { address, credentials, ..target.clone() });
        Ok(Self {
            source: source.context("The source")?,
            target: Side::connect(target).context("The target")?,
            source_host: host,
            source_port: port,
        })
    }

    /// The target's `INFO replication`. Fails unless it is following, and has applied all that it got.
    pub(super) fn link(&mut self) -> Result<Info> {
        let info = self.target.info("replication")?;
        ensure!(
            info.text("master_link_status") == "up",
            "The target has lost its link to the source"
        );
        ensure!(
            info.number("replica_diverged") == 0,
            "The target could not apply a write of the source: {}",
            info.text("replica_last_failed_command")
        );
        Ok(info)
    }

    /// Returns once the target has every write that the source has taken up to now.
    pub(super) fn catch_up(&mut self) -> Result<()> {
        let goal = self.source.info("replication")?.number("master_repl_offset");
        let (mut reached, mut last_progress) = (0, Instant::now());
        let has_caught_up = || {
            interrupt::check()?;
            let offset = self.link()?.number("master_repl_offset");
            if offset > reached {
                (reached, last_progress) = (offset, Instant::now());
            }
            ensure!(last_progress.elapsed() < PATIENCE, "The target has stopped applying writes");
            Ok(offset >= goal)
        };
        poll(Duration::MAX, has_caught_up).map(drop)
    }
}

/// Whether the condition comes to hold within the limit. It is tried often at first, and then less so.
pub(super) fn poll(limit: Duration, mut holds: impl FnMut() -> Result<bool>) -> Result<bool> {
    let started = Instant::now();
    while !holds()? {
        if started.elapsed() > limit {
            return Ok(false);
        }
        thread::sleep(
            (started.elapsed() / 4).clamp(Duration::from_millis(1), interrupt::CHECK_PERIOD),
        );
    }
    Ok(true)
}
