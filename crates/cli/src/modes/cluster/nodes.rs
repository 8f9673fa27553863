//! A connection to every node, and what each says of the cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::net::ToSocketAddrs;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Context, Result, bail, ensure};
use ruddle_resp::Value;

use super::{Flags, Slot};
use crate::connection::Connection;
use crate::listing::{self, Entry};
use crate::modes::progress_bar;
use crate::servers::{CONNECT_TIMEOUT, Server};
use crate::target::{Address, Target};

const POLL_PERIOD: Duration = Duration::from_millis(100);

pub(super) struct Node {
    /// The address at which the node was reached.
    pub(super) target: Target,
    pub(super) connection: Connection,
    /// What it says of itself, which counts for more than what others say.
    pub(super) own: Entry,
    /// What it says of every node.
    view: Vec<Entry>,
}

impl Node {
    pub(super) fn connect(target: &Target, flags: &Flags) -> Result<Self> {
        let Server { target, mut connection } =
            Server::connect(&Target { db: 0, ..target.clone() })?;
        // Long enough for MIGRATE to report its own timeout.
        connection.set_timeout(Some(flags.timeout() * 2 + CONNECT_TIMEOUT))?;
        let mut node = Self { target, connection, own: Entry::default(), view: Vec::new() };
        node.refresh()?;
        Ok(node)
    }

    /// Connects to a node that is to join a cluster, and so must bring nothing with it.
    pub(super) fn connect_empty(target: &Target, flags: &Flags) -> Result<Self> {
        let mut node = Self::connect(target, flags)?;
        ensure!(node.view.len() == 1, "{node} is already in a cluster");
        ensure!(node.own.slots.is_empty(), "{node} already has slots (try CLUSTER RESET)");
        ensure!(node.key_count()? == 0, "{node} already holds keys");
        Ok(node)
    }

    /// The reply to a command. An error reply is a failure that names the node and the command.
    pub(super) fn query(&mut self, argv: &[&str]) -> Result<Value> {
        self.connection.query(argv).with_context(|| format!("{self}: {}", argv.join(" ")))
    }

    pub(super) fn refresh(&mut self) -> Result<()> {
        let text = self.query(&["CLUSTER", "NODES"])?;
        self.view = listing::parse(text.as_str().unwrap_or_default())?;
        self.view.retain(|entry| !entry.is_in_handshake);
        let own = self.view.iter().find(|entry| entry.is_myself);
        self.own = own.with_context(|| format!("{self} does not list itself"))?.clone();
        Ok(())
    }

    pub(super) fn is_primary(&self) -> bool {
        self.own.primary.is_none()
    }

    pub(super) fn key_count(&mut self) -> Result<i64> {
        Ok(self.query(&["DBSIZE"])?.as_integer().unwrap_or(0))
    }

    /// The number of its keys in each of these slots.
    pub(super) fn keys_in(&mut self, slots: &[Slot]) -> Result<Vec<i64>> {
        let slots: Vec<_> = slots.iter().map(Slot::to_string).collect();
        let requests =
            slots.iter().map(|it| vec![&b"CLUSTER"[..], b"COUNTKEYSINSLOT", it.as_bytes()]);
        let replies = self.connection.pipeline(&requests.collect::<Vec<_>>())?;
        let counts = replies.iter().map(Value::as_integer).collect::<Option<_>>();
        counts.with_context(|| format!("{self} does not count the keys of its slots"))
    }

    /// `CLUSTER SETSLOT`.
    pub(super) fn set_slot(&mut self, slot: Slot, state: &[&str]) -> Result<()> {
        self.query(&[&["CLUSTER", "SETSLOT", &slot.to_string()], state].concat()).map(drop)
    }

    pub(super) fn host(&self) -> &str {
        match &self.target.address {
            Address::Tcp { host, .. } => host,
            Address::Unix(_) => "",
        }
    }

    /// The node's IP address, since `CLUSTER MEET` takes no host name.
    pub(super) fn ip(&self) -> Result<String> {
        if !self.own.ip.is_empty() {
            return Ok(self.own.ip.clone());
        }
        let found = (self.host(), 0).to_socket_addrs()?.min_by_key(|it| it.is_ipv6());
        Ok(found.with_context(|| format!("{self} has no address"))?.ip().to_string())
    }

    /// Sends `CLUSTER MEET` both ways, since a node with `masterauth` admits no Redis node that only asks.
    pub(super) fn meet(&mut self, other: &mut Self) -> Result<()> {
        self.send_meet(other)?;
        other.send_meet(self)
    }

    fn send_meet(&mut self, other: &Self) -> Result<()> {
        let (port, bus_port) = (other.own.port.to_string(), other.own.bus_port.to_string());
        self.query(&["CLUSTER", "MEET", &other.ip()?, &port, &bus_port]).map(drop)
    }

    /// The owner of each slot, in this node's view.
    fn slot_map(&self) -> BTreeMap<&str, &BTreeSet<Slot>> {
        let owners = self.view.iter().filter(|entry| !entry.slots.is_empty());
        owners.map(|entry| (entry.id.as_str(), &entry.slots)).collect()
    }

    /// Whether this node lists the other one, in its present role.
    fn knows(&self, other: &Self) -> bool {
        self.view.iter().any(|it| it.id == other.own.id && it.primary == other.own.primary)
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.target.address.fmt(f)
    }
}

/// Nodes are named by their index, and the first is the one that the user gave.
pub(super) struct Cluster<'a> {
    pub(super) flags: &'a Flags,
    pub(super) nodes: Vec<Node>,
    /// As the first node lists them.
    pub(super) unreachable: Vec<Entry>,
}

impl<'a> Cluster<'a> {
    pub(super) fn load(first: &Target, flags: &'a Flags) -> Result<Self> {
        let node = Node::connect(first, flags)?;
        let mut others: Vec<_> = node.view.iter().filter(|it| !it.is_myself).cloned().collect();
        others.sort_by(|a, b| (&a.ip, a.port).cmp(&(&b.ip, b.port)));
        let mut cluster = Self { flags, nodes: vec![node], unreachable: Vec::new() };
        for entry in others {
            let address = Address::Tcp { host: entry.ip.clone(), port: entry.port };
            match Node::connect(&Target { address, ..first.clone() }, flags) {
                Ok(node) if node.own.id == entry.id => cluster.nodes.push(node),
                outcome => {
                    let cause = outcome.err().map(|error| format!("{error:#}"));
                    let cause = cause.as_deref().unwrap_or("another node has its address");
                    say!("[WARNING] Node {} is unreachable: {cause}", entry.id);
                    cluster.unreachable.push(entry);
                }
            }
        }
        Ok(cluster)
    }

    pub(super) fn primaries(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&index| self.nodes[index].is_primary()).collect()
    }

    pub(super) fn replicas_of(&self, id: &str) -> Vec<usize> {
        let follows = |index: &usize| self.nodes[*index].own.primary.as_deref() == Some(id);
        (0..self.nodes.len()).filter(follows).collect()
    }

    pub(super) fn index_of(&self, id: &str) -> Option<usize> {
        self.nodes.iter().position(|node| node.own.id == id)
    }

    /// The primary that a user means by an id, the start of one, or an address.
    pub(super) fn find_primary(&self, name: &str) -> Result<usize> {
        let is_meant = |node: &Node| node.own.id.starts_with(name) || node.to_string() == name;
        let mut meant = (0..self.nodes.len()).filter(|&index| is_meant(&self.nodes[index]));
        match (meant.next(), meant.next()) {
            (Some(index), None) if self.nodes[index].is_primary() => Ok(index),
            (Some(index), None) => bail!("{} is a replica", self.nodes[index]),
            (Some(_), Some(_)) => bail!("More than one node's id starts with {name:?}"),
            (None, _) => bail!("No reachable node is called {name:?}"),
        }
    }

    pub(super) fn agrees_on_slots(&self) -> bool {
        let first = self.nodes[0].slot_map();
        self.nodes.iter().all(|node| node.slot_map() == first)
    }

    /// Returns once gossip has told every node of every other, and of who owns what.
    pub(super) fn await_agreement(&mut self) -> Result<()> {
        self.await_until("agree", |cluster| {
            cluster.nodes.iter_mut().try_for_each(Node::refresh)?;
            let knows_all = |node: &Node| cluster.nodes.iter().all(|other| node.knows(other));
            Ok(cluster.nodes.iter().all(knows_all) && cluster.agrees_on_slots())
        })
    }

    pub(super) fn await_until(
        &mut self,
        verb: &str,
        mut holds: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<()> {
        let bar = progress_bar(None, "{spinner} Waiting for the nodes to {msg}, {elapsed}");
        bar.set_message(verb.to_owned());
        let (started, timeout) = (Instant::now(), self.flags.timeout());
        while !holds(self)? {
            ensure!(
                started.elapsed() < timeout,
                "The nodes do not {verb} after {timeout:?}. Can they reach each other's bus ports?"
            );
            bar.tick();
            thread::sleep(POLL_PERIOD);
        }
        Ok(())
    }
}
