//! A cluster's life under `redis-cli --cluster`.

use anyhow::Result;
use ruddle_harness::cluster::{
    self, Router, id, is_primary, wait_for_agreement, wait_for_replicas,
};
use ruddle_harness::{Peer, Process, request, wait_until};

use super::{FLAGS, assert_filled, check, create, fill, redis_cli, reshard};
use crate::interop::Ruddle;

pub(in crate::interop) fn of_ruddle(ruddle: &Ruddle) -> Result<()> {
    let mut nodes = create([&ruddle.binary; 6])?;
    move_slots(&nodes)?;
    add_and_remove(&nodes, ruddle)?;
    kill_primary(&mut nodes, 0)
}

pub(in crate::interop) fn of_both(ruddle: &Ruddle) -> Result<()> {
    let (ours, redis) = (&*ruddle.binary, &*Peer::REFERENCE.binary()?);
    let mut nodes = create([ours, redis, ours, redis, redis, ours])?;
    move_slots(&nodes)?;
    exchange_messages(&nodes);
    add_and_remove(&nodes, ruddle)?;
    for (primary, pair) in [
        (0, "Ruddle by Redis"),
        (3, "Redis by Ruddle"),
        (1, "Redis by Redis"),
        (2, "Ruddle by Ruddle"),
    ] {
        kill_primary(&mut nodes, primary)?;
        println!("replaced {pair}");
    }
    Ok(())
}

fn move_slots(nodes: &[Process]) -> Result<()> {
    fill(nodes);
    reshard(nodes, 0, 1, 50)?;
    reshard(nodes, 1, 2, 100)?;
    redis_cli(&format!("--cluster rebalance {} --cluster-threshold 0.1", nodes[0].address()))?;
    check(nodes)?;
    let served = nodes[0].client().ok("CLUSTER SHARDS");
    for shard in served.items() {
        let bounds = shard.field("slots").expect("a shard has slots").items();
        let count: i64 = bounds.chunks(2).map(|it| it[1].integer() - it[0].integer() + 1).sum();
        assert!((5460..=5463).contains(&count), "a shard has {count} slots");
    }
    assert_filled(&nodes[0]);
    println!("resharded and rebalanced");
    fix_interrupted_move(nodes)
}

/// Leaves one key of a slot on each of two nodes.
fn fix_interrupted_move(nodes: &[Process]) -> Result<()> {
    let (source, target, slot) = (&nodes[0], &nodes[1], 3300);
    let mut client = source.client();
    client.ok("MSET {b}1 moved {b}2 left");
    target.client().ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(source)));
    client.ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(target)));
    client.ok(&format!("MIGRATE 127.0.0.1 {} {{b}}1 0 30000", target.address().port()));
    assert!(redis_cli(&format!("--cluster check {}", source.address())).is_err());
    redis_cli(&format!("--cluster fix {} --cluster-yes", source.address()))?;
    check(nodes)?;
    assert_eq!(Router::new(source.address()).call(&request!["EXISTS", "{b}1", "{b}2"]), 2);
    println!("fixed an interrupted move");
    Ok(())
}

fn exchange_messages(nodes: &[Process]) {
    let mut listeners: Vec<_> = nodes.iter().map(Process::client).collect();
    listeners.iter_mut().for_each(|listener| _ = listener.ok("SUBSCRIBE news"));
    for (number, node) in nodes.iter().enumerate() {
        node.client().ok(&format!("PUBLISH news {number}"));
        for listener in &mut listeners {
            assert_eq!(listener.read().items()[2].text(), number.to_string());
        }
    }
    for (publisher, subscriber) in [(&nodes[0], &nodes[3]), (&nodes[3], &nodes[0])] {
        let mut listener = subscriber.client();
        listener.ok("SSUBSCRIBE f");
        publisher.client().ok("SPUBLISH f sharded");
        assert_eq!(listener.read().items()[2].text(), "sharded");
    }
    for (named, other) in [(&nodes[0], &nodes[1]), (&nodes[1], &nodes[0])] {
        named.client().ok("CONFIG SET cluster-announce-hostname node.example");
        let has_name =
            |line: &Vec<String>| line[0] == id(named) && line[1].ends_with(",node.example");
        wait_until("the host name has spread", || cluster::nodes(other).iter().any(has_name));
    }
    let shard = |node: &Process| node.client().ok("CLUSTER MYSHARDID");
    assert_eq!(shard(&nodes[0]), shard(&nodes[3]));
}

fn add_and_remove(nodes: &[Process], ruddle: &Ruddle) -> Result<()> {
    let (extra, entry) = (ruddle.start(FLAGS)?, nodes[1].address());
    redis_cli(&format!("--cluster add-node {} {entry}", extra.address()))?;
    wait_for_agreement(nodes.iter().chain([&extra]));
    redis_cli(&format!("--cluster del-node {entry} {}", id(&extra)))?;
    wait_until("it is gone", || nodes.iter().all(|node| cluster::nodes(node).len() == nodes.len()));
    Ok(())
}

/// Its replica must take over with every key. It then comes back empty, as the replica.
fn kill_primary(nodes: &mut [Process], primary: usize) -> Result<()> {
    let replica = (primary + 3) % 6;
    wait_for_replicas(&*nodes);
    nodes[primary].kill();
    wait_until("the replica is promoted", || is_primary(&nodes[replica]));
    assert_filled(&nodes[replica]);
    nodes[primary].restart(FLAGS)?;
    wait_until("the former primary follows", || !is_primary(&nodes[primary]));
    check(nodes)
}
