//! The servers that a mode works on: the one that was named, or the nodes of its cluster.
//!
//! A walk over a cluster takes one primary after another, so a key that moves meanwhile could be
//! missed. Hence every slot must have one owner before the walk, and the same owner after it.

use std::collections::BTreeSet;
use std::time::Duration;
use std::{fmt, panic, thread};

use anyhow::{Context, Result, ensure};
use ruddle_resp::{Protocol, Value};

use crate::connection::Connection;
use crate::info::{Info, Reply};
use crate::listing::{self, Entry, SLOTS, ranges};
use crate::options::Options;
use crate::target::{Address, Target};

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A node that hangs fails the run after this long.
const MAX_SILENCE: Duration = Duration::from_secs(60);

pub(crate) struct Server {
    pub(crate) target: Target,
    pub(crate) connection: Connection,
}

impl Server {
    /// Connects in RESP2, so that `--json` does not change the shape of what the modes read.
    pub(crate) fn connect(target: &Target) -> Result<Self> {
        let connect_timeout = target.connect_timeout.or(Some(CONNECT_TIMEOUT));
        let target = Target { connect_timeout, protocol: Protocol::Resp2, ..target.clone() };
        let mut connection = target.connect()?;
        connection.set_timeout(Some(MAX_SILENCE))?;
        Ok(Self { target, connection })
    }

    /// The reply to a command. A failure names the server and the command, but no argument.
    pub(crate) fn query(&mut self, argv: &[impl AsRef<[u8]>]) -> Result<Value> {
        let name = String::from_utf8_lossy(argv[0].as_ref());
        self.connection.query(argv).with_context(|| format!("{self}: {name} failed"))
    }

    pub(crate) fn is_in_cluster(&mut self) -> Result<bool> {
        // Every user may send HELLO, but a proxy or an old server may not know it.
        Ok(match self.connection.call(&["HELLO"])?.field("mode") {
            Some(mode) => mode.bytes() == b"cluster",
            None => {
                let info = Info::parse(&self.connection.call(&["INFO", "cluster"])?);
                info.number("cluster_enabled") == 1
            }
        })
    }

    /// The nodes of its cluster in the order of their addresses, each with the way to reach it.
    pub(crate) fn members(&mut self) -> Result<Vec<(Target, Entry)>> {
        let text = self.query(&["CLUSTER", "NODES"])?;
        let mut view = listing::parse(text.as_str().unwrap_or_default())?;
        view.retain(|entry| !entry.is_in_handshake);
        view.sort_by(|a, b| (&a.ip, a.port).cmp(&(&b.ip, b.port)));
        let reach = |entry: &Entry| match entry.is_myself {
            true => self.target.clone(),
            false => {
                let address = Address::Tcp { host: entry.ip.clone(), port: entry.port };
                Target { address, ..self.target.clone() }
            }
        };
        Ok(view.into_iter().map(|entry| (reach(&entry), entry)).collect())
    }

    /// What a node says of itself, which counts for more than what others say.
    fn own_entry(&mut self) -> Result<Entry> {
        let own = self.members()?.into_iter().find(|(_, entry)| entry.is_myself);
        Ok(own.with_context(|| format!("{self} does not list itself"))?.1)
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.target.address.fmt(f)
    }
}

/// Servers that together hold each key once.
pub(crate) struct Servers {
    /// Never empty.
    pub(crate) all: Vec<Server>,
    /// The entry of each of them, if they are the primaries of a cluster.
    pub(crate) owners: Vec<Entry>,
    /// Whether a command's keys must all be in one slot.
    pub(crate) has_slots: bool,
}

impl Servers {
    /// The server, or unless `--this-node` is given the primaries of its cluster.
    pub(crate) fn holding_keys(target: &Target, options: &Options) -> Result<Self> {
        let mut server = Server::connect(target)?;
        let has_slots = server.is_in_cluster()?;
        if has_slots && !options.this_node {
            return Self::primaries(&mut server)
                .context("Cannot cover the whole cluster (--this-node keeps to one node)");
        } else if has_slots {
            // Lets a replica answer for its keys.
            server.connection.call(&["READONLY"])?;
        }
        Ok(Self { all: vec![server], owners: Vec::new(), has_slots })
    }

    /// Fails unless they all answer, and every slot is at rest with exactly one of them.
    pub(crate) fn primaries(member: &mut Server) -> Result<Self> {
        let mut members = member.members()?;
        members.retain(|(_, entry)| !entry.slots.is_empty());
        let connected = in_parallel(members, |(target, _)| {
            let mut server = Server::connect(&target)?;
            anyhow::Ok((server.own_entry()?, server))
        });
        let (owners, all): (Vec<_>, _) = connected.into_iter().collect::<Result<_>>()?;
        let mut unowned: BTreeSet<_> = (0..SLOTS).collect();
        for owner in &owners {
            let open = ranges(owner.migrating.keys().chain(owner.importing.keys()).copied());
            ensure!(open.is_empty(), "slots {open} are being moved; wait, or run `--cluster fix`");
            let shared = ranges(owner.slots.iter().copied().filter(|slot| !unowned.remove(slot)));
            ensure!(shared.is_empty(), "slots {shared} have several owners");
        }
        ensure!(unowned.is_empty(), "slots {} have no owner", ranges(unowned));
        Ok(Self { all, owners, has_slots: true })
    }

    /// Fails if a slot has moved or begun to, or a primary has been replaced.
    pub(crate) fn ensure_unchanged(&mut self) -> Result<()> {
        for (server, before) in self.all.iter_mut().zip(&self.owners) {
            let now = server.own_entry()?;
            ensure!(
                now.slots == before.slots && now.migrating.is_empty(),
                "The slots of {server} changed meanwhile, so keys may have been missed. Run this again"
            );
        }
        Ok(())
    }

    /// For a progress bar. `None` if the user may not ask.
    pub(crate) fn key_count(&mut self) -> Result<Option<u64>> {
        let ask = |server: &mut Server| {
            let reply = server.connection.call(&["DBSIZE"])?;
            Ok(reply.as_integer().map(i64::unsigned_abs))
        };
        self.all.iter_mut().map(ask).sum()
    }
}

/// Does the work for each item on a thread of its own, so that the waits for nodes overlap.
pub(crate) fn in_parallel<T: Send, R: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(|| work(item))).collect();
        threads
            .into_iter()
            .map(|it| it.join().unwrap_or_else(|it| panic::resume_unwind(it)))
            .collect()
    })
}
