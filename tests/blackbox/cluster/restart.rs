//! A primary that is back before anyone has missed it.

use ruddle_harness::cluster::{Router, id, is_primary, wait_for_agreement, wait_for_replicas};
use ruddle_harness::{request, wait_until};

use super::{FLAGS, SLOT_OF_B, configure, formed};

#[test]
fn a_primary_that_restarts_empty_gives_way_to_its_replica() {
    let [mut primary, other, replica] = formed(2);
    primary.client().ok("SET b 1");
    wait_for_replicas([&replica]);
    primary.restart(&FLAGS).unwrap();
    assert_eq!(Router::new(primary.address()).call(&request!["INCR", "b"]), 2);
    wait_for_agreement([&primary, &other, &replica]);
    assert!(is_primary(&replica));
    assert_eq!(primary.client().ok("DBSIZE"), 1);
}

#[test]
fn a_primary_that_restarts_from_an_older_dump_gives_way_to_its_replica() {
    let [mut primary, replica] = formed(1);
    ["SET b 1", "SAVE", "SET b 2"].iter().for_each(|line| _ = primary.client().ok(line));
    wait_for_replicas([&replica]);
    primary.restart(&FLAGS).unwrap();
    assert_eq!(Router::new(primary.address()).call(&request!["INCR", "b"]), 3);
}

#[test]
fn an_older_dump_is_not_taken_for_an_aof_because_appendonly_is_on() {
    let [mut primary, replica] = formed(1);
    ["SET b 1", "SAVE", "SET b 2"].iter().for_each(|line| _ = primary.client().ok(line));
    wait_for_replicas([&replica]);
    primary.restart(&[&FLAGS[..], &["--appendonly", "yes"]].concat()).unwrap();
    assert_eq!(Router::new(primary.address()).call(&request!["INCR", "b"]), 3);
}

#[test]
fn a_replica_that_has_restarted_from_its_dump_replaces_an_empty_primary() {
    let [mut primary, mut replica] = formed(1);
    primary.client().ok("SET b 1");
    wait_for_replicas([&replica]);
    replica.client().ok("SAVE");
    replica.kill();
    primary.restart(&FLAGS).unwrap();
    replica.restart(&FLAGS).unwrap();
    assert_eq!(Router::new(primary.address()).call(&request!["INCR", "b"]), 2);
}

#[test]
fn a_primary_that_restarts_with_all_its_data_stays_primary() {
    let [mut primary, replica] = formed(1);
    primary.client().ok("SET b 1");
    primary.client().send("SHUTDOWN SAVE");
    primary.wait().unwrap();
    primary.restart(&FLAGS).unwrap();
    wait_for_agreement([&primary, &replica]);
    assert_eq!(primary.client().ok("INCR b"), 2);
}

#[test]
fn an_empty_primary_gives_out_nothing_while_its_replica_may_not_take_over() {
    let [mut primary, other, replica] = formed(2);
    configure([&replica], "cluster-replica-no-failover yes");
    primary.client().ok("SET b 1");
    wait_for_replicas([&replica]);
    primary.restart(&[&FLAGS[..], &["--cluster-allow-reads-when-down", "yes"]].concat()).unwrap();
    wait_until("it knows", || primary.log().contains("waits to be replaced"));
    let give_away = format!("CLUSTER SETSLOT {SLOT_OF_B} NODE {}", id(&other));
    for line in ["GET b", "SET b 2", &give_away] {
        assert!(primary.client().run(line).text().starts_with("CLUSTERDOWN"), "{line}");
    }
    replica.client().ok("CLUSTER FAILOVER FORCE");
    assert_eq!(Router::new(other.address()).call(&request!["GET", "b"]), "1");
}
