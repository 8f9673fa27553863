//! Redirects, and moving a slot.

use ruddle_harness::cluster::{self, id};
use ruddle_harness::wait_until;

use super::{FLAGS, SLOT_OF_A, SLOT_OF_B, assert_redirect, configure, formed, migrate, set_slot};

#[test]
fn a_key_of_another_node_is_redirected_as_the_settings_name_that_node() {
    let [first, second] = formed(2);
    let mut client = first.client();
    assert_redirect(&client.run("GET a"), "MOVED", SLOT_OF_A, &second);
    assert_redirect(&client.run("EVAL 'return 1' 1 a"), "MOVED", SLOT_OF_A, &second);
    assert!(
        client.run(r#"EVAL "return redis.call('get', 'a')" 0"#).text().contains("non local key")
    );

    let port = second.address().port();
    configure([&first], "cluster-preferred-endpoint-type hostname");
    assert_eq!(client.run("GET a").text(), format!("MOVED {SLOT_OF_A} ?:{port}"));
    configure([&second], "cluster-announce-hostname second.example cluster-announce-port 1234");
    let named = format!("MOVED {SLOT_OF_A} second.example:1234");
    wait_until("the name has spread", || client.run("GET a").text() == named);
    configure([&first], "cluster-preferred-endpoint-type unknown-endpoint");
    assert_eq!(client.run("GET a").text(), format!("MOVED {SLOT_OF_A} :1234"));
}

#[test]
fn a_replica_serves_reads_only_on_request() {
    let [primary, replica] = formed(1);
    primary.client().ok("SET b 1");
    cluster::wait_for_replicas([&replica]);
    let mut client = replica.client();
    assert_redirect(&client.run("GET b"), "MOVED", SLOT_OF_B, &primary);
    client.ok("READONLY");
    assert_eq!(client.ok("GET b").text(), "1");
    assert_eq!(client.ok(r##"EVAL "#!lua flags=no-writes\nreturn 7" 1 b"##), 7);
    for write in ["SET b 2", r##"EVAL "#!lua\nreturn 7" 1 b"##] {
        assert_redirect(&client.run(write), "MOVED", SLOT_OF_B, &primary);
    }
    assert_eq!(client.run("REPLICAOF NO ONE").text(), "ERR REPLICAOF not allowed in cluster mode.");
    assert!(client.run("CLUSTER ADDSLOTS 0").is_error());
    wait_until("the replica is listed", || {
        primary.client().ok("CLUSTER SLOTS").items()[0].items().len() == 4
    });

    client.ok("CLUSTER RESET");
    assert_eq!((client.ok("DBSIZE").integer(), cluster::is_primary(&replica)), (0, true));
}

#[test]
fn each_key_is_served_by_one_node_while_its_slot_moves() {
    let [source, target] = formed(2);
    let (mut old, mut new) = (source.client(), target.client());
    old.ok("MSET {b}1 one {b}2 two");
    set_slot(&target, "IMPORTING", &source);
    set_slot(&source, "MIGRATING", &target);
    migrate(&source, &target, "{b}1");

    assert_eq!(old.ok("GET {b}2").text(), "two");
    assert_redirect(&old.run("GET {b}1"), "ASK", SLOT_OF_B, &target);
    assert_redirect(&old.run("SET {b}new 1"), "ASK", SLOT_OF_B, &target);
    assert!(old.run("MGET {b}1 {b}2").text().starts_with("TRYAGAIN"));
    new.ok("ASKING");
    assert!(new.run("MGET {b}1 {b}2").text().starts_with("TRYAGAIN"));
    new.ok("ASKING");
    assert_eq!(new.ok("GET {b}1").text(), "one");
    assert_redirect(&new.run("GET {b}1"), "MOVED", SLOT_OF_B, &source);

    // ASKING covers a whole transaction, and a transaction is routed again when it runs.
    ["ASKING", "MULTI", "STRLEN {b}1", "GET {b}1"].iter().for_each(|line| _ = new.ok(line));
    assert_eq!(new.ok("EXEC").items().len(), 2);
    assert_redirect(&new.run("GET {b}1"), "MOVED", SLOT_OF_B, &source);
    ["MULTI", "APPEND {b}2 !"].iter().for_each(|line| _ = old.ok(line));
    let refusal = source.client().run(&format!("CLUSTER SETSLOT {SLOT_OF_B} NODE {}", id(&target)));
    assert!(refusal.text().contains("while I still hold keys"));
    migrate(&source, &target, "{b}2");
    assert_redirect(&old.run("EXEC"), "ASK", SLOT_OF_B, &target);

    set_slot(&target, "NODE", &target);
    set_slot(&source, "NODE", &target);
    assert_redirect(&old.run("GET {b}2"), "MOVED", SLOT_OF_B, &target);
    assert_eq!(new.ok("GET {b}2").text(), "two");
}

#[test]
fn a_move_outlasts_a_restart_of_both_nodes() {
    let [mut source, mut target] = formed(2);
    source.client().ok("MSET {b}1 one {b}2 two");
    set_slot(&target, "IMPORTING", &source);
    set_slot(&source, "MIGRATING", &target);
    migrate(&source, &target, "{b}1");
    for node in [&mut source, &mut target] {
        node.client().ok("SAVE");
        node.restart(&FLAGS).unwrap();
    }
    let mut router = cluster::Router::new(source.address());
    for (key, value) in [("{b}1", "one"), ("{b}2", "two")] {
        assert_eq!(router.call(&ruddle_harness::request!["GET", key]).text(), value);
    }
}

#[test]
fn a_lost_slot_takes_its_keys_waiters_and_subscribers_with_it() {
    let [source, target, replica] = formed(2);
    source.client().ok("MSET b 1 {b}2 2");
    source.client().ok("SET c 3");
    let (mut waiter, mut listener) = (source.client(), replica.client());
    waiter.send("BLPOP {b}jobs 0");
    listener.ok("SSUBSCRIBE b");
    wait_until("it waits", || source.client().info_number("blocked_clients") == 1);

    set_slot(&target, "IMPORTING", &source);
    set_slot(&target, "NODE", &target);
    assert_redirect(&waiter.read(), "MOVED", SLOT_OF_B, &target);
    assert_eq!(listener.read().items()[0].text(), "sunsubscribe");
    cluster::wait_for_replicas([&replica]);
    assert_eq!([&source, &replica].map(|node| node.client().ok("DBSIZE").integer()), [1, 1]);
}

#[test]
fn a_replica_that_has_yet_to_sync_sends_readers_to_its_primary() {
    let [primary, replica] = [super::node(), super::node()];
    configure([&primary], "repl-diskless-sync-delay 1000");
    primary.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    cluster::meet(&replica, &primary);
    cluster::wait_for_agreement([&primary, &replica]);
    primary.client().ok("SET b 1");
    let mut client = replica.client();
    client.ok(&format!("CLUSTER REPLICATE {}", id(&primary)));
    client.ok("READONLY");
    assert_redirect(&client.run("GET b"), "MOVED", SLOT_OF_B, &primary);
}
