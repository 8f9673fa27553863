//! Replicas taking over.

use ruddle_harness::cluster::{self, Router, is_primary, wait_for_agreement};
use ruddle_harness::{Process, request, wait_until};

use super::{FLAGS, SLOT_OF_B, assert_redirect, configure, formed};

#[test]
fn a_killed_primary_is_replaced_and_comes_back_as_a_replica() {
    let [mut primary, second, third, replica] = formed(3);
    primary.client().ok("SET b kept");
    cluster::wait_for_replicas([&replica]);
    configure(
        [&second, &third, &replica],
        "cluster-node-timeout 1000 cluster-replica-validity-factor 0",
    );
    primary.kill();
    assert_eq!(Router::new(second.address()).call(&request!["GET", "b"]).text(), "kept");
    assert!(is_primary(&replica));

    configure([&second, &third, &replica], "cluster-node-timeout 15000");
    primary.restart(&FLAGS).unwrap();
    wait_until("it follows", || !is_primary(&primary));
    wait_for_agreement([&primary, &second, &third, &replica]);
    assert_redirect(&primary.client().run("GET b"), "MOVED", SLOT_OF_B, &replica);
    assert_eq!(primary.client().ok("DBSIZE"), 1);
}

#[test]
fn a_primary_that_reaches_no_majority_stops_taking_writes() {
    let [alone, second, third] = formed(3);
    let mut waiter = alone.client();
    waiter.send("BLPOP {b}jobs 0");
    wait_until("it waits", || alone.client().info_number("blocked_clients") == 1);
    configure([&alone], "cluster-node-timeout 500");
    [&second, &third].iter().for_each(|node| node.signal("STOP").unwrap());
    assert_eq!(waiter.read().text(), "CLUSTERDOWN The cluster is down");
    assert_eq!(alone.client().run("SET b 1").text(), "CLUSTERDOWN The cluster is down");
    [&second, &third].iter().for_each(|node| node.signal("CONT").unwrap());
    wait_until("it serves again", || !alone.client().run("SET b 1").is_error());
}

#[test]
fn a_manual_failover_keeps_every_acknowledged_write_and_needs_no_full_sync() {
    let nodes = formed::<2>(1);
    configure(&nodes, "cluster-manual-failover-timeout 30000");
    let (mut router, mut count) = (Router::new(nodes[0].address()), 0);
    for (primary, replica) in [(&nodes[0], &nodes[1]), (&nodes[1], &nodes[0])] {
        let mut waiter = primary.client();
        waiter.send("BLPOP {b}jobs 0");
        wait_until("it waits", || primary.client().info_number("blocked_clients") == 1);
        replica.client().ok("CLUSTER FAILOVER");
        wait_until("the roles are swapped", || {
            count += 1;
            assert_eq!(router.call(&request!["INCR", "b"]), count);
            is_primary(replica) && !is_primary(primary)
        });
        assert_redirect(&waiter.read(), "MOVED", SLOT_OF_B, replica);
        wait_for_agreement(&nodes);
    }
    assert_eq!(router.call(&request!["INCR", "b"]), count + 1);
    assert_eq!(nodes.iter().map(|node| node.client().info_number("sync_full")).sum::<u64>(), 1);
}

#[test]
fn a_manual_failover_waits_for_a_busy_script_that_publishes() {
    let nodes = formed::<2>(1);
    let [primary, replica] = &nodes;
    configure(&nodes, "cluster-manual-failover-timeout 30000 busy-reply-threshold 1");
    let source = "
        redis.call('SET', KEYS[1], 'job')
        local start = os.clock()
        while os.clock() - start < 0.5 do
            for _ = 1, 1e5 do end
            redis.call('PUBLISH', 'news', 'working')
        end
        return 'done'";
    let mut caller = primary.client();
    caller.try_send(&request!["EVAL", source, 1, "b"]).unwrap();
    wait_until("the script has begun", || primary.client().run("EXISTS b") != 0);
    replica.client().ok("CLUSTER FAILOVER");
    assert_eq!(caller.read(), "done");
    wait_until("the roles are swapped", || is_primary(replica));
    assert_eq!(Router::new(replica.address()).call(&request!["GET", "b"]), "job");
}

#[test]
fn a_vote_that_comes_after_a_manual_failover_has_timed_out_does_not_count() {
    let [primary, second, third, replica] = formed(3);
    configure([&primary, &replica], "cluster-manual-failover-timeout 1000");
    configure([&replica], "busy-reply-threshold 1");
    [&second, &third].iter().for_each(|node| node.signal("STOP").unwrap());
    let (mut reader, mut admin) = (replica.client(), replica.client());
    admin.ok("CLUSTER FAILOVER");
    wait_until("it stands", || {
        ["standing", "timed out"].iter().any(|it| replica.log().contains(it))
    });
    // The script keeps the replica from its timers, but not from the bus.
    reader.send("EVAL_RO 'while true do end' 0");
    primary.client().ok("SET b acknowledged");
    [&second, &third].iter().for_each(|node| node.signal("CONT").unwrap());
    wait_until("it is decided", || {
        ["won", "timed out"].iter().any(|it| replica.log().contains(it))
    });
    wait_until("the script is killed", || admin.run("SCRIPT KILL") == "OK");
    assert!(!replica.log().contains("won the election"));
    assert_eq!(primary.client().run("GET b"), "acknowledged");
}

#[test]
fn without_a_majority_only_a_takeover_works() {
    let [mut primary, replica] = formed(1);
    primary.client().ok("SET b kept");
    cluster::wait_for_replicas([&replica]);
    primary.kill();
    let mut client = replica.client();
    wait_until("it misses its primary", || client.run("CLUSTER FAILOVER").text().contains("FORCE"));
    client.ok("CLUSTER FAILOVER FORCE");
    assert!(!is_primary(&replica));
    client.ok("CLUSTER FAILOVER TAKEOVER");
    assert_eq!(client.ok("GET b").text(), "kept");
}

#[test]
fn a_restarted_replica_goes_on_from_its_dump() {
    let [primary, mut replica] = formed(1);
    primary.client().ok("SET b 1");
    cluster::wait_for_replicas([&replica]);
    replica.client().ok("SAVE");
    replica.kill();
    primary.client().ok("SET a 2");
    replica.restart(&FLAGS).unwrap();
    cluster::wait_for_replicas([&replica]);
    assert_eq!(replica.client().ok("DBSIZE"), 2);
    assert_eq!(primary.client().info_number("sync_full"), 1);
}

#[test]
fn a_replica_does_not_follow_a_new_node_at_its_primarys_address() {
    let [mut primary, replica] = formed(1);
    primary.client().ok("SET b kept");
    cluster::wait_for_replicas([&replica]);
    primary.kill();
    std::fs::remove_file(primary.folder().join("nodes.conf")).unwrap();
    primary.restart(&["--cluster-enabled", "yes", "--repl-diskless-sync-delay", "1000"]).unwrap();
    let mut client = replica.client();
    wait_until("it knows", || client.ok("CLUSTER NODES").text().contains("noaddr"));
    wait_until("it has hung up", || {
        client.ok("ROLE").items()[3] == "connect"
            && primary.client().info_number("connected_slaves") == 0
    });
    primary.client().ok("CONFIG SET repl-diskless-sync-delay 0");
    client.ok("CLUSTER FAILOVER TAKEOVER");
    assert_eq!(client.ok("GET b").text(), "kept");
}

/// Makes a replica fail its primary's next command, by giving the key another type there.
fn diverge(replica: &Process, primary: &Process) {
    replica.client().ok("CONFIG SET replica-read-only no");
    replica.client().ok("DEBUG POPULATE 1");
    primary.client().ok("RPUSH key:0 job");
    wait_until("it has diverged", || replica.client().info("replica_diverged") == "1");
}

#[test]
fn a_replica_that_has_dropped_a_command_is_not_chosen() {
    let [mut primary, diverged, sound] = formed(1);
    diverge(&diverged, &primary);
    cluster::wait_for_replicas([&sound]);
    let mut client = diverged.client();
    assert!(client.run("CLUSTER FAILOVER").text().contains("would lose them"));
    client.ok(&format!("CLUSTER REPLICATE {}", cluster::id(&primary)));
    wait_until("it has synced again", || client.info("replica_diverged") == "0");

    primary.client().ok("DEL key:0");
    cluster::wait_for_replicas([&diverged]);
    diverge(&diverged, &primary);
    cluster::wait_for_replicas([&sound]);
    primary.restart(&FLAGS).unwrap();
    assert_eq!(Router::new(primary.address()).call(&request!["LLEN", "key:0"]), 1);
    assert!(is_primary(&sound));
}
