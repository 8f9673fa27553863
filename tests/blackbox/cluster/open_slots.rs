//! Failovers and replicas while a slot is half moved.

use ruddle_harness::cluster::{
    self, Router, id, is_primary, wait_for_agreement, wait_for_replicas,
};
use ruddle_harness::{Process, request, wait_until};

use super::{FLAGS, SLOT_OF_B, assert_redirect, configure, formed, migrate, set_slot};

/// Leaves `{b}moved` on the target and `{b}left` on the source.
fn move_half(source: &Process, target: &Process) {
    source.client().ok("MSET {b}moved 1 {b}left 1");
    set_slot(target, "IMPORTING", source);
    set_slot(source, "MIGRATING", target);
    migrate(source, target, "{b}moved");
}

fn fail_over(nodes: &[Process], replica: &Process) {
    replica.client().ok("CLUSTER FAILOVER");
    wait_until("the replica leads", || is_primary(replica));
    wait_for_agreement(nodes);
}

fn assert_increments(entry: &Process, to: i64) {
    let mut router = Router::new(entry.address());
    for key in ["{b}moved", "{b}left"] {
        assert_eq!(router.call(&request!["INCR", key]), to, "{key}");
    }
}

fn assert_asks(replica: &Process, target: &Process) {
    let mut client = replica.client();
    client.ok("READONLY");
    assert_redirect(&client.run("GET {b}moved"), "ASK", SLOT_OF_B, target);
    assert_eq!(client.ok("EXISTS {b}left"), 1);
}

#[test]
fn a_half_moved_slot_outlasts_manual_failovers_of_source_and_target() {
    let nodes = formed::<4>(2);
    let [source, target, new_source, new_target] = &nodes;
    configure(&nodes, "cluster-manual-failover-timeout 30000");
    move_half(source, target);
    fail_over(&nodes, new_source);
    assert_increments(source, 2);
    fail_over(&nodes, new_target);
    assert_increments(source, 3);
    assert_asks(source, new_target);
    assert_redirect(&source.client().run("GET {b}moved"), "MOVED", SLOT_OF_B, new_source);

    migrate(new_source, new_target, "{b}left");
    [new_target, new_source].iter().for_each(|node| set_slot(node, "NODE", new_target));
    wait_for_agreement(&nodes);
    [source, target].iter().for_each(|replica| fail_over(&nodes, replica));
    assert_increments(source, 4);
    assert!(nodes.iter().all(|node| !node.client().ok("CLUSTER NODES").text().contains('[')));
}

#[test]
fn a_half_moved_slot_outlasts_the_death_of_its_source() {
    let [mut source, target, third, replica] = formed(3);
    move_half(&source, &target);
    wait_for_replicas([&replica]);
    configure(
        [&target, &third, &replica],
        "cluster-node-timeout 1000 cluster-replica-validity-factor 0",
    );
    source.kill();
    assert_increments(&third, 2);
}

#[test]
fn a_replica_knows_open_slots_after_a_full_sync_and_after_a_restart() {
    let [source, target, mut replica] = formed(2);
    replica.kill();
    move_half(&source, &target);
    for full_syncs in [2, 2] {
        replica.restart(&FLAGS).unwrap();
        wait_for_agreement([&source, &target, &replica]);
        assert_eq!(source.client().info_number("sync_full"), full_syncs);
        assert_asks(&replica, &target);
        replica.client().ok("SAVE");
    }
}

#[test]
fn steps_reach_a_replica_in_another_form_while_any_might_refuse_them() {
    let [source, target, replica] = formed(2);
    let outsider =
        crate::start(&["--replicaof", "127.0.0.1", &source.address().port().to_string()]);
    wait_for_replicas([&outsider]);
    move_half(&source, &target);
    wait_for_replicas([&replica, &outsider]);
    assert_asks(&replica, &target);
    assert!(!replica.client().ok("INFO commandstats").text().contains("setslot"));
    assert_eq!(outsider.client().info_number("unexpected_error_replies"), 0);
}

#[test]
fn a_source_keeps_its_keys_if_the_target_takes_the_slot_too_early() {
    let [source, target] = formed(2);
    move_half(&source, &target);
    set_slot(&target, "NODE", &target);
    cluster::wait_for_agreement([&source, &target]);
    migrate(&source, &target, "{b}left");
    source.client().ok(&format!("CLUSTER SETSLOT {SLOT_OF_B} NODE {}", id(&target)));
    assert_increments(&source, 2);
}
