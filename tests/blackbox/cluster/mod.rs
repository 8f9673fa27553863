//! Clusters of real processes. What one node can show is in `tests/transcripts/cluster`.

mod auth;
mod bus;
mod failover;
mod file;
mod indexes;
mod migration;
mod migration_faults;
mod open_slots;
mod restart;
mod scan;
mod slots;
mod zones;

use ruddle_harness::{Process, Reply, cluster};

/// The node timeout is one that a loaded machine keeps; tests of failures shorten it when they are ready.
const FLAGS: [&str; 6] = [
    "--cluster-enabled",
    "yes",
    "--repl-diskless-sync-delay",
    "0",
    "--cluster-ping-interval",
    "100",
];

// With two shards or three, the first has the key `b` and the last `a`.
const SLOT_OF_A: u16 = 15_495;
const SLOT_OF_B: u16 = 3300;

fn node() -> Process {
    crate::start(&FLAGS)
}

/// The first `shards` of the nodes lead, and the others follow them in turn.
fn formed<const NODES: usize>(shards: usize) -> [Process; NODES] {
    let nodes = std::array::from_fn(|_| node());
    cluster::form(&nodes, shards);
    nodes
}

fn configure<'a>(nodes: impl IntoIterator<Item = &'a Process>, settings: &str) {
    nodes.into_iter().for_each(|node| _ = node.client().ok(&format!("CONFIG SET {settings}")));
}

fn set_slot(node: &Process, step: &str, other: &Process) {
    node.client().ok(&format!("CLUSTER SETSLOT {SLOT_OF_B} {step} {}", cluster::id(other)));
}

fn migrate(source: &Process, target: &Process, key: &str) {
    source.client().ok(&format!("MIGRATE 127.0.0.1 {} {key} 0 30000", target.address().port()));
}

#[track_caller]
fn assert_redirect(reply: &Reply, kind: &str, slot: u16, to: &Process) {
    assert!(reply.is_error(), "{reply:?} is no redirect");
    assert_eq!(reply.text(), format!("{kind} {slot} {}", to.address()));
}
