//! Setting up clusters and reading their state.

use std::net::SocketAddr;

use anyhow::{Context, Result};

use crate::{Client, Process, Protocol, Reply, Request, TIMEOUT, poll, request, wait_until};

const SLOTS: usize = 16_384;

/// A node's id.
#[track_caller]
pub fn id(node: &Process) -> String {
    node.client().ok("CLUSTER MYID").text()
}

/// A field of `CLUSTER INFO`, or nothing.
#[track_caller]
pub fn info(node: &Process, field: &str) -> String {
    let text = node.client().ok("CLUSTER INFO").text();
    text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap_or("").into()
}

/// The lines of `CLUSTER NODES`, split into their fields.
#[track_caller]
pub fn nodes(node: &Process) -> Vec<Vec<String>> {
    let text = node.client().ok("CLUSTER NODES").text();
    text.lines().map(|line| line.split(' ').map(String::from).collect()).collect()
}

/// Whether a node is a primary.
#[track_caller]
pub fn is_primary(node: &Process) -> bool {
    node.client().info("role") == "master"
}

/// Joins new nodes into a cluster. The first `shards` share the slots, and the rest replicate them in turn.
#[track_caller]
pub fn form(all: &[Process], shards: usize) {
    for (index, node) in all.iter().enumerate() {
        let mut client = node.client();
        client.ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        if index < shards {
            let (first, end) = (index * SLOTS / shards, (index + 1) * SLOTS / shards);
            client.ok(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
        }
        if index > 0 {
            meet(node, &all[0]);
        }
    }
    wait_for_agreement(all);
    for (index, node) in all.iter().enumerate().skip(shards) {
        node.client().ok(&format!("CLUSTER REPLICATE {}", id(&all[index % shards])));
    }
    wait_for_agreement(all);
}

/// Introduces `node` to `member`.
#[track_caller]
pub fn meet(node: &Process, member: &Process) {
    let (port, bus_port) = (member.address().port(), member.bus_address().port());
    node.client().ok(&format!("CLUSTER MEET 127.0.0.1 {port} {bus_port}"));
}

/// Waits until `running` are all up, see each other as well, and see the same roles and slots, and
/// until the replicas among them have their primary's data.
#[track_caller]
pub fn wait_for_agreement<'a>(running: impl IntoIterator<Item = &'a Process>) {
    let running: Vec<_> = running.into_iter().collect();
    let ids: Vec<_> = running.iter().map(|node| id(node)).collect();
    let view = |node: &Process| {
        let mut lines = nodes(node);
        lines.retain(|line| ids.contains(&line[0]));
        lines.sort();
        let is_well = |line: &Vec<String>| !line[2].contains("fail") && line[7] == "connected";
        let is_sound = lines.len() == ids.len() && lines.iter().all(is_well);
        let facts = lines.into_iter().map(|line| {
            let slots = line[8..].iter().filter(|field| !field.starts_with('['));
            [&line[3], &line[6]].into_iter().chain(slots).cloned().collect::<Vec<_>>()
        });
        (is_sound && info(node, "cluster_state") == "ok").then(|| facts.collect::<Vec<_>>())
    };
    let has_data = |node: &&Process| {
        let text = node.client().ok("INFO replication").text();
        !text.contains("master_link_status:down")
    };
    wait_until("the nodes agree", || {
        let views: Vec<_> = running.iter().map(|node| view(node)).collect();
        views.iter().all(|view| view.is_some() && *view == views[0]) && running.iter().all(has_data)
    });
}

/// Waits until the replicas among `running` have all that their primaries had.
#[track_caller]
pub fn wait_for_replicas<'a>(running: impl IntoIterator<Item = &'a Process>) {
    for replica in running.into_iter().filter(|node| !is_primary(node)) {
        let port = replica.client().info_number("master_port") as u16;
        let primary = SocketAddr::new(replica.address().ip(), port);
        let offset = Client::connect(primary).info_number("master_repl_offset");
        wait_until("a replica has caught up", || {
            let mut client = replica.client();
            client.info("master_link_status") == "up"
                && client.info_number("master_repl_offset") >= offset
        });
    }
}

/// A client that follows redirects, and waits out a failover or a slot's move.
pub struct Router {
    entry: SocketAddr,
    clients: Vec<(SocketAddr, Client)>,
}

impl Router {
    /// A client that asks the node at `entry` first.
    pub fn new(entry: SocketAddr) -> Self {
        Self { entry, clients: Vec::new() }
    }

    /// Sends a request to wherever it belongs.
    #[track_caller]
    pub fn call(&mut self, request: &Request) -> Reply {
        poll(TIMEOUT, || self.attempt(request).ok()?).expect("the cluster serves the request")
    }

    fn attempt(&mut self, request: &Request) -> Result<Option<Reply>> {
        const MAX_REDIRECTS: usize = 4;
        let mut reply = self.ask(self.entry, request)?;
        for _ in 0..MAX_REDIRECTS {
            let text = if reply.is_error() { reply.text() } else { String::new() };
            let target =
                || text.rsplit(' ').next().context("no address")?.parse().context("a bad address");
            match text.split(' ').next() {
                Some("MOVED") => {}
                Some("ASK") => _ = self.ask(target()?, &request!["ASKING"])?,
                Some("TRYAGAIN" | "CLUSTERDOWN" | "LOADING") => break,
                _ => return Ok(Some(reply)),
            }
            reply = self.ask(target()?, request)?;
        }
        Ok(None)
    }

    fn ask(&mut self, address: SocketAddr, request: &Request) -> Result<Reply> {
        let mut client = match self.clients.iter().position(|(known, _)| *known == address) {
            Some(index) => self.clients.swap_remove(index).1,
            None => Client::try_connect(address, Protocol::Resp2)?,
        };
        let reply = client.try_call(request)?;
        self.clients.push((address, client));
        Ok(reply)
    }
}
