//! Keeping a connection to every node, as nodes come and go, and reading them all at each interval.

use std::mem;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::figures::Figures;
use super::reading::{OWN_NAME, Reading};
use crate::options::Options;
use crate::servers::{Server, in_parallel};
use crate::target::{Address, Target};

/// A node that is silent for longer is shown as down, and holds up the others no more.
const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Node {
    pub(super) target: Target,
    server: Option<Server>,
    /// The latest reading, or why there is none.
    pub(super) now: Result<Reading, String>,
    pub(super) before: Option<Reading>,
}

impl Node {
    fn new(target: Target) -> Self {
        let connect_timeout = target.connect_timeout.or(Some(TIMEOUT));
        let target = Target { connect_timeout, ..target };
        Self { target, server: None, now: Err(String::new()), before: None }
    }

    fn read(&mut self, interval: Duration) {
        let reading = self.try_read(interval).map_err(|error| error.root_cause().to_string());
        self.before = mem::replace(&mut self.now, reading).ok();
    }

    fn connect(&self) -> Result<Server> {
        let mut server = Server::connect(&self.target)?;
        server.connection.set_timeout(Some(TIMEOUT))?;
        server.connection.call(&["CLIENT", "SETNAME", OWN_NAME])?;
        Ok(server)
    }

    /// The connection is kept only if all goes well.
    fn try_read(&mut self, interval: Duration) -> Result<Reading> {
        let mut server = self.server.take().map_or_else(|| self.connect(), Ok)?;
        let reading = Reading::take(&mut server.connection, interval)?;
        self.server = Some(server);
        Ok(reading)
    }
}

pub(super) struct Sampler {
    first: Target,
    nodes: Vec<Node>,
    is_cluster: bool,
    interval: Duration,
    last_round: Instant,
}

impl Sampler {
    /// Fails if the server that was named cannot be read. Later failures are shown instead.
    pub(super) fn start(target: &Target, options: &Options, interval: Duration) -> Result<Self> {
        let mut server = Server::connect(target)?;
        server.query(&["INFO", "server"])?;
        let is_cluster = !options.this_node && server.is_in_cluster()?;
        let targets = match is_cluster {
            true => server.members()?.into_iter().map(|(target, _)| target).collect(),
            false => vec![server.target.clone()],
        };
        let nodes = targets.into_iter().map(Node::new).collect();
        let mut sampler =
            Self { first: server.target, nodes, is_cluster, interval, last_round: Instant::now() };
        sampler.read();
        Ok(sampler)
    }

    pub(super) fn address(&self) -> &Address {
        &self.first.address
    }

    /// Waits out the interval, and tells what happened in it.
    pub(super) fn next_figures(&mut self) -> Figures {
        thread::sleep(self.interval.saturating_sub(self.last_round.elapsed()));
        if self.is_cluster {
            self.update_members();
        }
        self.read();
        Figures::of(&self.nodes)
    }

    fn read(&mut self) {
        self.last_round = Instant::now();
        in_parallel(&mut self.nodes, |node| node.read(self.interval));
    }

    /// Asks the node that was named, or while that is down another.
    fn update_members(&mut self) {
        let connected = self.nodes.iter_mut().filter(|node| node.server.is_some());
        let Some(asked) = connected.min_by_key(|node| node.target.address != self.first.address)
        else {
            return;
        };
        let Some(Ok(members)) = asked.server.as_mut().map(Server::members) else {
            asked.server = None;
            return;
        };
        let mut known = mem::take(&mut self.nodes);
        for (target, _) in members {
            let index = known.iter().position(|node| node.target.address == target.address);
            self.nodes.push(index.map_or_else(|| Node::new(target), |it| known.swap_remove(it)));
        }
    }
}
