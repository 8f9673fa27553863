//! Atomic slot migration between real nodes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use ruddle_harness::cluster::{
    self, Router, id, is_primary, wait_for_agreement, wait_for_replicas,
};
use ruddle_harness::{Process, Reply, request, wait_until};

use super::{FLAGS, SLOT_OF_B, assert_redirect, configure, formed, node};

pub(super) fn import(target: &Process) {
    target.client().ok(&format!("CLUSTER MIGRATION IMPORT {SLOT_OF_B} {SLOT_OF_B}"));
}

/// A field of the node's latest task.
pub(super) fn status(node: &Process, field: &str) -> String {
    let tasks = node.client().ok("CLUSTER MIGRATION STATUS ALL");
    tasks.items().first().and_then(|task| task.field(field)).map_or(String::new(), Reply::text)
}

#[track_caller]
pub(super) fn await_state(node: &Process, state: &str) {
    wait_until(&format!("the task is {state}"), || status(node, "state") == state);
}

/// Whether a node has any keys, hidden or not.
pub(super) fn stores_keys(node: &Process) -> bool {
    node.client().ok("INFO keyspace").text().contains("db0")
}

/// Starts an import of two lists, and holds the source's snapshot once a part has arrived.
fn import_half(source: &Process, target: &Process) {
    for key in ["{b}first", "{b}second"] {
        source.client().ok(&format!("RPUSH {key} [[ {}# ]]*3000", "x".repeat(200)));
    }
    configure([source], "rdb-key-save-delay 1000000000");
    import(target);
    wait_until("some has arrived", || stores_keys(target));
}

fn release(source: &Process) {
    configure([source], "rdb-key-save-delay 0");
}

fn assert_lists(owner: &Process) {
    for key in ["{b}first", "{b}second"] {
        assert_eq!(owner.client().ok(&format!("LLEN {key}")), 3000);
    }
}

fn with_flags<const NODES: usize>(flags: &[&str], shards: usize) -> [Process; NODES] {
    let nodes = std::array::from_fn(|_| crate::start(&[&FLAGS[..], flags].concat()));
    cluster::form(&nodes, shards);
    nodes
}

#[test]
fn every_type_moves_and_reaches_the_replica_and_the_aof() {
    let flags = ["--appendonly", "yes"];
    let mut nodes = with_flags::<4>(&flags, 2);
    let [source, target, source_replica, target_replica] = &nodes;
    let mut client = source.client();
    for write in [
        "SET {b}string v PXAT 5000000000000",
        r#"SET {b}long "ab"*400000"#,
        "RPUSH {b}list [[ e# ]]*20000",
        "SADD {b}set [[ m# ]]*5000",
        "ZADD {b}ranks [[ # m# ]]*5000",
        "HSET {b}hash [[ f# v# ]]*5000",
        "HPEXPIREAT {b}hash 5000000000000 FIELDS 1 f7",
        "XADD {b}stream IDMP producer message * a 1",
        "XGROUP CREATE {b}stream group 0",
        "XREADGROUP GROUP group reader STREAMS {b}stream >",
        r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('one', function() return 1 end)""##,
        "SET c stays",
    ] {
        client.ok(write);
    }
    let digest = "DEBUG DIGEST-VALUE {b}string {b}long {b}list {b}set {b}ranks {b}hash {b}stream";
    let before = client.ok(digest);

    import(target);
    [target, source].iter().for_each(|node| await_state(node, "completed"));
    assert_redirect(&client.run("GET {b}string"), "MOVED", SLOT_OF_B, target);
    assert_eq!(client.ok("KEYS *").to_string(), r#"["c"]"#);
    wait_for_agreement(&nodes);
    for node in [source, source_replica] {
        wait_until("the keys are trimmed", || node.client().info("db0").starts_with("keys=1,"));
    }
    assert_eq!(target_replica.client().ok(digest), before);

    nodes[3].kill();
    nodes[1].kill();
    nodes[1].restart(&[&FLAGS[..], &flags].concat()).unwrap();
    let mut router = Router::new(nodes[1].address());
    assert_eq!(router.call(&request!["PEXPIRETIME", "{b}string"]), 5_000_000_000_000);
    let mut client = nodes[1].client();
    assert_eq!(client.ok(digest), before);
    assert_eq!(client.ok("HPEXPIRETIME {b}hash FIELDS 1 f7").to_string(), "[:5000000000000]");
    assert_eq!(client.ok("FCALL one 0"), 1);
    client.ok("XADD {b}stream IDMP producer message * a 1");
    assert_eq!(client.ok("XLEN {b}stream"), 1);
}

#[test]
fn a_large_stream_moves_in_small_commands_with_what_refers_to_deleted_entries() {
    let [source, target] = &formed(2);
    let mut client = source.client();
    let first = client.ok("XADD {b}s IDMP producer message * a 1").text();
    let value = "v".repeat(1000);
    let ids = client.pipeline(&vec![request!["XADD", "{b}s", "*", "a", value]; 1500]);
    for write in [
        "XGROUP CREATE {b}s busy 0",
        "XGROUP CREATE {b}s idle $",
        "XGROUP CREATECONSUMER {b}s idle nobody",
        "XREADGROUP GROUP busy one COUNT 400 STREAMS {b}s >",
        "XREADGROUP GROUP busy two COUNT 400 STREAMS {b}s >",
        &format!("XNACK {{b}}s busy FAIL IDS 2 {} {}", ids[9].text(), ids[3].text()),
        &format!("XDEL {{b}}s {} {}", ids[3].text(), ids[500].text()),
    ] {
        client.ok(write);
    }
    let describe = |node: &Process| {
        let mut all = node.client().ok("XINFO STREAM {b}s FULL COUNT 0");
        for path in ["seen-time", "active-time"].map(|it| format!("groups.*.consumers.*.{it}")) {
            all.visit(&path, &mut Reply::mask);
        }
        ["radix-tree-keys", "radix-tree-nodes"]
            .iter()
            .for_each(|it| all.visit(it, &mut Reply::mask));
        all
    };
    let before = describe(source);
    import(target);
    await_state(target, "completed");
    assert!(describe(target) == before);
    assert_eq!(target.client().ok("XADD {b}s IDMP producer message * a 1").text(), first);
    assert!(!target.client().ok("INFO commandstats").text().contains("restore"));
}

#[test]
fn no_write_is_lost_while_a_slot_goes_back_and_forth() {
    let nodes = formed::<2>(2);
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        let mover = scope.spawn(|| {
            for round in 1..=4 {
                import(&nodes[round % 2]);
                nodes.iter().for_each(|node| await_state(node, "completed"));
            }
            is_done.store(true, Relaxed);
        });
        let mut router = Router::new(nodes[0].address());
        for count in (1..).take_while(|_| !is_done.load(Relaxed) && !mover.is_finished()) {
            assert_eq!(router.call(&request!["INCR", "{b}count"]), count);
            assert_eq!(router.call(&request!["RPUSH", "{b}list", count]), count);
        }
    });
}

#[test]
fn arriving_keys_are_hidden_and_a_cancellation_removes_them() {
    let [source, target, _, replica] = &formed(2);
    import_half(source, target);
    wait_until("the replica has some", || stores_keys(replica));
    for node in [target, replica] {
        let mut client = node.client();
        for (request, reply) in [
            ("DBSIZE", ":0"),
            ("KEYS *", "[]"),
            ("SCAN 0", r#"["0", []]"#),
            ("CLUSTER COUNTKEYSINSLOT 3300", ":0"),
            ("CLUSTER GETKEYSINSLOT 3300 9", "[]"),
        ] {
            assert_eq!(client.ok(request).to_string(), reply, "{request}");
        }
        assert!(client.ok("RANDOMKEY").is_null());
    }
    assert_ne!(cluster::info(target, "cluster_slot_migration_active_task_bytes"), "0");
    let mut client = target.client();
    for (request, error) in [
        ("CLUSTER SETSLOT 3300 STABLE", "active atomic slot migration"),
        (
            "CLUSTER MIGRATION IMPORT 3299 3301",
            "overlapping import exists for slot range: 3299-3301",
        ),
        ("CLUSTER MIGRATION IMPORT 1 2", "another ASM task"),
        ("TRIMSLOTS RANGES 1 3300 3300", "is served by this node"),
    ] {
        assert!(client.run(request).text().contains(error), "{request}");
    }

    assert_eq!(client.ok("CLUSTER MIGRATION CANCEL ALL"), 1);
    assert_eq!(status(target, "state"), "canceled");
    wait_until("the keys are gone", || !stores_keys(target) && !stores_keys(replica));
    await_state(source, "failed");
    assert_lists(source);
}

#[test]
fn a_cancellation_on_the_source_or_a_flush_ends_the_import() {
    let [source, target] = &formed(2);
    import_half(source, target);
    assert_eq!(source.client().ok("CLUSTER MIGRATION CANCEL ALL"), 1);
    await_state(target, "canceled");
    wait_until("the keys are gone", || !stores_keys(target));

    import(target);
    wait_until("some has arrived", || stores_keys(target));
    target.client().ok("FLUSHALL");
    assert!(status(target, "last_error").starts_with("Cancelled due to FLUSHALL"));
    assert_lists(source);
}

#[test]
fn a_replica_that_is_promoted_in_mid_import_drops_what_had_arrived() {
    let nodes = formed::<4>(2);
    let [source, target, _, replica] = &nodes;
    import_half(source, target);
    wait_until("the replica has some", || stores_keys(replica));
    target.signal("STOP").unwrap();
    replica.client().ok("CLUSTER FAILOVER TAKEOVER");
    wait_until("the keys are gone", || is_primary(replica) && !stores_keys(replica));
    target.signal("CONT").unwrap();
    await_state(target, "canceled");
    assert_lists(source);
}

#[test]
fn a_target_that_restarts_in_mid_import_drops_what_had_arrived() {
    let flags = ["--appendonly", "yes"];
    let [source, mut target] = with_flags(&flags, 2);
    import_half(&source, &target);
    target.kill();
    target.restart(&[&FLAGS[..], &flags].concat()).unwrap();
    wait_until("it trims", || {
        target.client().run("CLUSTER INFO").text().contains("active_trim_completed:1")
    });
    assert!(!stores_keys(&target) && !target.client().ok("CLUSTER NODES").text().contains('['));
    assert_lists(&source);
}

/// Kills a node and waits until it serves again.
fn crash(node: &mut Process, flags: &[&str]) {
    node.kill();
    node.restart(&[&FLAGS[..], flags].concat()).unwrap();
    wait_until("it serves", || !node.client().run("EXISTS b").is_error());
}

#[test]
fn a_target_with_save_points_saves_before_the_handoff_however_long_that_takes() {
    let flags = ["--save", "3600 1"];
    let [source, mut target] = with_flags(&flags, 2);
    import_half(&source, &target);
    target.client().ok("SAVE");
    configure([&target], "rdb-key-save-delay 1000000000");
    release(&source);
    wait_until("it saves", || target.client().info("rdb_bgsave_in_progress") == "1");
    let acknowledgements = || source.client().info("cmdstat_cluster|syncslots");
    for _ in 0..2 {
        let before = acknowledgements();
        wait_until("the source is told to wait", || acknowledgements() != before);
    }
    assert_eq!(status(&source, "state"), "send-stream");
    release(&target);
    await_state(&target, "completed");
    crash(&mut target, &flags);
    assert_lists(&target);
}

#[test]
fn a_dump_from_the_middle_of_an_import_yields_no_half_values() {
    let [source, mut target] = formed(2);
    target.client().ok("SET a own");
    import_half(&source, &target);
    wait_until("some has arrived", || !target.client().info("db0").starts_with("keys=1,"));
    target.client().ok("SAVE");
    release(&source);
    await_state(&target, "completed");
    crash(&mut target, &[]);
    assert_eq!(target.client().ok("KEYS *").to_string(), r#"["a"]"#);
    assert!(target.log().contains("from the middle of their import"));
}

#[test]
fn a_replica_that_is_promoted_after_an_import_keeps_its_keys() {
    let nodes = formed::<4>(2);
    let [source, target, _, replica] = &nodes;
    import_half(source, target);
    release(source);
    await_state(target, "completed");
    wait_for_agreement(&nodes);
    replica.client().ok("CLUSTER FAILOVER TAKEOVER");
    assert_lists(replica);
}

#[test]
fn a_target_claims_nothing_before_its_aof_is_whole_and_synced() {
    let [source, target] = &formed(2);
    source.client().ok("SET b 1");
    let mut client = target.client();
    client.ok("MSET [[ {a}# v ]]*100");
    configure([target], "rdb-key-save-delay 1000000000 appendfsync no appendonly yes");
    wait_until("it rewrites", || client.info("aof_rewrite_in_progress") == "1");
    import(target);
    await_state(source, "send-stream");
    let acknowledgements = || source.client().info("cmdstat_cluster|syncslots");
    let before = acknowledgements();
    wait_until("the source is told to wait", || acknowledgements() != before);
    assert_eq!(status(target, "state"), "accumulate-buffer");
    release(target);
    await_state(target, "completed");

    // With `appendfsync no`, only the next import syncs this write.
    client.ok("SET a unsynced");
    source.client().ok("SET c 1");
    client.ok("CLUSTER MIGRATION IMPORT 7365 7365");
    await_state(target, "completed");
    assert_eq!(client.ok("WAITAOF 1 0 1").to_string(), "[:1, :0]");
}

#[test]
fn an_import_starts_again_from_the_successor_of_its_source() {
    let [source, target, successor] = &formed(2);
    import_half(source, target);
    wait_for_replicas([successor]);
    successor.client().ok("CLUSTER FAILOVER TAKEOVER");
    await_state(target, "completed");
    assert_eq!(status(target, "source"), id(successor));
    assert_lists(target);
}

#[test]
fn an_export_waits_for_a_running_save_and_a_later_save_has_every_key() {
    let [source, target] = &formed(2);
    source.client().ok("MSET [[ {b}# v ]]*100");
    source.client().ok("MSET [[ {c}# v ]]*100");
    configure([source], "rdb-key-save-delay 1000000000");
    source.client().ok("BGSAVE");
    import(target);
    await_state(source, "wait-bgsave-start");
    source.client().ok("SET {b}late v");
    release(source);
    await_state(target, "completed");
    assert_eq!(target.client().ok("DBSIZE"), 101);

    let mut client = source.client();
    wait_until("it has trimmed", || client.info("db0").starts_with("keys=100,"));
    wait_until("a save starts", || !client.run("BGSAVE").is_error());
    wait_until("it ends", || client.info("rdb_bgsave_in_progress") == "0");
    client.ok("DEBUG RELOAD NOSAVE");
    assert_eq!(client.ok("DBSIZE"), 100);
}

#[test]
fn an_import_that_does_not_fit_is_rolled_back_and_evicts_none_of_its_own_keys() {
    let [source, target] = &formed(2);
    source.client().ok(&format!("MSET [[ {{b}}# {} ]]*2000", "x".repeat(500)));
    let limit = target.client().info_number("used_memory") + 300_000;
    configure([target], &format!("maxmemory {limit} maxmemory-policy allkeys-lru"));
    import(target);
    await_state(target, "canceled");
    assert!(status(target, "last_error").contains("maxmemory"));
    assert_eq!(target.client().info_number("evicted_keys"), 0);
    assert_eq!(source.client().ok("DBSIZE"), 2000);
}

#[test]
fn stray_keys_are_not_mixed_with_those_that_arrive() {
    let [source, target] = &formed(2);
    let mut client = target.client();
    client.ok(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", id(source)));
    for request in ["ASKING", "RPUSH b stray", "CLUSTER SETSLOT 3300 STABLE"] {
        client.ok(request);
    }
    assert!(
        client.run("CLUSTER MIGRATION IMPORT 0 4000").text().contains("stray keys of slot 3300")
    );
}

#[test]
fn a_target_logs_in_as_a_replica_would() {
    let [source, target] = &formed(2);
    let mut admin = source.client();
    admin.ok("ACL SETUSER node on >secret +cluster|syncslots");
    admin.ok("CONFIG SET requirepass other");
    import(target);
    wait_until("it is refused", || status(target, "last_error").contains("Check masterauth"));
    admin.ok("CONFIG SET masterauth secret");
    configure([target], "masterauth secret masteruser node");
    await_state(target, "completed");

    let guess = request!["AUTH", "internal connection", "0".repeat(40)];
    assert_eq!(source.client().call(&guess).text(), "WRONGPASS invalid internal password");
    for keys in ["~own:*", "%W~*", "%R~*"] {
        admin.ok(&format!("ACL SETUSER tenant reset on nopass {keys} +@all"));
        let mut tenant = source.client();
        tenant.ok("AUTH tenant any");
        assert!(tenant.run("CLUSTER SYNCSLOTS CONF CAPA ruddle").text().starts_with("NOPERM"));
    }
}

#[test]
fn valkeys_commands_move_slots_from_the_source() {
    let nodes = [node(), node(), node()];
    cluster::form(&nodes, 3);
    let [source, second, third] = &nodes;
    let mut client = source.client();
    client.ok("SET b 1");
    client.ok("SET {3560} 2");
    let (second_id, third_id) = (id(second), id(third));
    client.ok(&format!(
        "CLUSTER MIGRATESLOTS SLOTSRANGE 3300 3300 5 6 NODE {second_id} SLOTSRANGE 0 0 NODE {third_id}"
    ));
    let mut states = || {
        let jobs = client.ok("CLUSTER GETSLOTMIGRATIONS");
        jobs.items().iter().map(|job| job.field("state").unwrap().text()).collect::<Vec<_>>()
    };
    wait_until("both have moved", || states() == ["success", "success"]);
    assert_eq!(second.client().ok("GET b"), "1");
    assert_eq!(third.client().ok("GET {3560}"), "2");
    assert_eq!(client.run("CLUSTER CANCELSLOTMIGRATIONS").text(), "ERR No migrations ongoing");

    second.client().ok("CLIENT PAUSE 100000 WRITE");
    client.ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 9 9 NODE {second_id}"));
    await_state(source, "send-stream");
    client.ok("CLUSTER CANCELSLOTMIGRATIONS");
    await_state(second, "canceled");
    let jobs = client.ok("CLUSTER GETSLOTMIGRATIONS");
    assert_eq!(jobs.items()[0].field("state").unwrap().text(), "cancelled");
}
