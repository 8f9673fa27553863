//! What Ruddle adds to the protocol, beside servers that lack it or have their own.

use std::path::Path;

use anyhow::Result;
use ruddle_harness::cluster::{
    self, Router, id, is_primary, wait_for_agreement, wait_for_replicas,
};
use ruddle_harness::{Peer, Process, request, wait_until};

use super::{FLAGS, promote};
use crate::interop::Ruddle;

fn form(binaries: &[&Path], shards: usize, flags: &[&str]) -> Result<Vec<Process>> {
    let nodes: Vec<_> =
        binaries.iter().map(|it| Process::start(it, flags)).collect::<Result<_>>()?;
    cluster::form(&nodes, shards);
    Ok(nodes)
}

/// Redis nodes join a closed cluster, replace a node of it, and are replaced in turn.
pub(in crate::interop) fn with_password(ruddle: &Ruddle) -> Result<()> {
    let (ours, redis) = (&*ruddle.binary, &*Peer::REFERENCE.binary()?);
    let flags = [FLAGS, &["--masterauth", "secret"]].concat();
    let mut nodes = form(&[ours; 3], 3, &flags)?;
    let wait_for_plain = |node: &Process, count: &str| {
        wait_until("the count is right", || {
            cluster::info(node, "cluster_bus_unauthenticated_nodes") == count
        });
    };

    let added = Process::start(redis, &flags)?;
    cluster::meet(&added, &nodes[0]);
    wait_until("it is refused", || nodes[0].log().contains("admit it with CLUSTER MEET"));
    assert_eq!(cluster::nodes(&nodes[0]).len(), 3);
    cluster::meet(&nodes[0], &added);
    nodes.push(added);
    wait_for_agreement(&nodes);

    nodes[2].restart_as(redis, &flags)?;
    cluster::meet(&nodes[1], &nodes[2]);
    wait_for_agreement(&nodes);
    wait_for_plain(&nodes[0], "2");
    let mut listener = nodes[2].client();
    listener.ok("SUBSCRIBE news");
    nodes[0].client().ok("PUBLISH news mixed");
    assert_eq!(listener.read().items()[2].text(), "mixed");

    nodes[2..].iter_mut().try_for_each(|node| node.restart_as(ours, &flags))?;
    wait_for_agreement(&nodes);
    nodes.iter().for_each(|node| wait_for_plain(node, "0"));
    Ok(())
}

fn move_half(source: &Process, target: &Process) {
    let mut client = source.client();
    client.ok("MSET {b}moved 1 {b}left 1");
    target.client().ok(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", id(source)));
    client.ok(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", id(target)));
    client.ok(&format!("MIGRATE 127.0.0.1 {} {{b}}moved 0 30000", target.address().port()));
}

fn increment(entry: &Process) -> [i64; 2] {
    let mut router = Router::new(entry.address());
    ["{b}moved", "{b}left"].map(|key| router.call(&request!["INCR", key]).integer())
}

/// Ruddle and Valkey tell each other of open slots, and send Redis nothing about them.
pub(in crate::interop) fn open_slots(ruddle: &Ruddle) -> Result<()> {
    let (ours, valkey, redis) =
        (&*ruddle.binary, &*Peer::Valkey9.binary()?, &*Peer::REFERENCE.binary()?);
    for (primary, replica) in [(ours, valkey), (valkey, ours)] {
        for is_full_sync in [false, true] {
            let mut nodes = form(&[primary, ours, replica], 2, FLAGS)?;
            if is_full_sync {
                nodes[2].kill();
            }
            move_half(&nodes[0], &nodes[1]);
            if is_full_sync {
                nodes[2].restart(FLAGS)?;
            }
            promote(&nodes, 2);
            assert_eq!(increment(&nodes[1]), [2, 2]);
        }
    }

    let mut nodes = form(&[ours, ours, ours, ours, redis], 2, FLAGS)?;
    move_half(&nodes[0], &nodes[1]);
    wait_for_replicas(&nodes);
    assert_eq!(nodes[4].client().info_number("unexpected_error_replies"), 0);
    nodes[4].client().ok("CLUSTER FAILOVER");
    wait_until("it is refused", || nodes[0].log().contains("finish the move first"));
    promote(&nodes, 2);
    assert_eq!(increment(&nodes[1]), [2, 2]);

    // Redis starts on the file of a replica that knows of an open slot.
    nodes[0].restart_as(redis, FLAGS)?;
    wait_for_agreement(&nodes);
    Ok(())
}

/// Whichever of the two is Redis, the replica keeps the data and takes over.
pub(in crate::interop) fn empty_restart(ruddle: &Ruddle) -> Result<()> {
    let (ours, redis) = (&*ruddle.binary, &*Peer::REFERENCE.binary()?);
    for (primary, replica) in [(ours, redis), (redis, ours)] {
        let mut nodes = form(&[primary, redis, ours, replica], 3, FLAGS)?;
        nodes[0].client().ok("SET b kept");
        wait_for_replicas(&nodes);
        wait_until("the primary's file has its replica", || {
            let file = std::fs::read_to_string(nodes[0].folder().join("nodes.conf"));
            file.is_ok_and(|text| text.contains("slave"))
        });
        nodes[0].restart(FLAGS)?;
        wait_until("the replica is promoted", || is_primary(&nodes[3]));
        assert_eq!(Router::new(nodes[3].address()).call(&request!["GET", "b"]), "kept");
    }
    Ok(())
}
