//! Clusters that the real `redis-cli --cluster` manages, of Ruddle and Redis nodes.

mod clients;
mod manage;
pub(super) mod migration;
mod mixed;
mod tls;

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use ruddle_harness::cluster::{Router, id, is_primary, wait_for_agreement, wait_for_replicas};
use ruddle_harness::{Process, Reply, Request, request, wait_until};

pub(super) use self::clients::{replace, replace_under_load, reshard_under_load};
pub(super) use self::manage::{of_both, of_ruddle};
pub(super) use self::mixed::{empty_restart, open_slots, with_password};
pub(super) use self::tls::run as over_tls;
use crate::tools;

#[rustfmt::skip]
const FLAGS: &[&str] = &[
    "--cluster-enabled", "yes", "--cluster-node-timeout", "4000", "--repl-diskless-sync-delay", "0",
];

const KEYS: usize = 3000;

/// Runs redis-cli, and returns what it printed.
fn redis_cli(arguments: &str) -> Result<String> {
    let mut command = Command::new(tools::debian("redis-cli", "redis-tools")?);
    let output = command.args(arguments.split_whitespace()).stdin(Stdio::null()).output()?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    ensure!(output.status.success(), "redis-cli {arguments} failed:\n{text}");
    Ok(text)
}

/// Three primaries, and for each a replica: node 3 follows node 0, and so on.
fn create(binaries: [&Path; 6]) -> Result<Vec<Process>> {
    let nodes: Vec<_> =
        binaries.iter().map(|it| Process::start(it, FLAGS)).collect::<Result<_>>()?;
    let addresses: Vec<_> = nodes.iter().map(|node| node.address().to_string()).collect();
    redis_cli(&format!(
        "--cluster create {} --cluster-replicas 1 --cluster-yes",
        addresses.join(" ")
    ))?;
    wait_for_agreement(&nodes);
    // redis-cli pairs the nodes of one host at random.
    for (primary, replica) in nodes.iter().zip(&nodes[3..]) {
        replica.client().ok(&format!("CLUSTER REPLICATE {}", id(primary)));
    }
    check(&nodes)?;
    Ok(nodes)
}

fn check(nodes: &[Process]) -> Result<()> {
    wait_for_agreement(nodes);
    let report = redis_cli(&format!("--cluster check {}", nodes[0].address()))?;
    ensure!(report.contains("All 16384 slots covered") && !report.contains("WARNING"), "{report}");
    Ok(())
}

fn reshard(nodes: &[Process], from: usize, to: usize, slots: usize) -> Result<()> {
    let (entry, from, to) = (nodes[0].address(), id(&nodes[from]), id(&nodes[to]));
    redis_cli(&format!(
        "--cluster reshard {entry} --cluster-from {from} --cluster-to {to} --cluster-slots {slots} --cluster-yes"
    ))?;
    check(nodes)
}

/// Promotes a replica by a manual failover.
fn promote(nodes: &[Process], replica: usize) {
    wait_for_agreement(nodes);
    nodes[replica].client().ok("CLUSTER FAILOVER");
    wait_until("the replica is promoted", || is_primary(&nodes[replica]));
    wait_for_agreement(nodes);
}

/// For a key of each type in turn: what writes it, what reads it, and the value in the reply.
fn sample(number: usize) -> (Request, Request, String) {
    let (key, value) = (format!("key:{number}"), format!("value:{number}"));
    let (write, read) = match number % 6 {
        0 => (format!("SET {key} {value} EX 100000"), format!("GET {key}")),
        1 => (format!("RPUSH {key} {value}"), format!("LINDEX {key} 0")),
        2 => (format!("HSET {key} field {value}"), format!("HGET {key} field")),
        3 => (format!("SADD {key} {value}"), format!("SRANDMEMBER {key}")),
        4 => (format!("ZADD {key} 1 {value}"), format!("ZRANDMEMBER {key}")),
        _ => {
            (format!("HSETEX {key} EX 100000 FIELDS 1 field {value}"), format!("HGET {key} field"))
        }
    };
    let request = |line: String| line.parse().expect("the line is a request");
    (request(write), request(read), value)
}

fn fill(nodes: &[Process]) {
    let mut router = Router::new(nodes[0].address());
    for (write, ..) in (0..KEYS).map(sample) {
        let reply = router.call(&write);
        assert!(!reply.is_error(), "{reply:?}");
    }
    wait_for_replicas(nodes);
}

fn assert_filled(entry: &Process) {
    let mut router = Router::new(entry.address());
    for (_, read, value) in (0..KEYS).map(sample) {
        assert_eq!(router.call(&read), Reply::Bulk(value.into()));
    }
    assert!(router.call(&request!["TTL", "key:0"]).integer() > 0);
}
