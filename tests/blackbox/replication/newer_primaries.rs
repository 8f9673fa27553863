//! What Redis 8.8 and Valkey 9.1 propagate, in a stream and in an AOF.

use std::fs;

use ruddle_harness::{Process, cluster, wait_until};

use super::faults::{Mock, encode, snapshot};
use super::{await_info, start};

/// The keys `b`, `c` and `d` are in the slots 3300, 7365 and 11298, and `new` is in none of them.
const RECORDS: &[&str] = &[
    "SELECT 0",
    "SET new 1",
    "MSET {b}1 1 {b}2 2",
    "SET c 1",
    "SET d 1",
    // Redis
    "CLUSTER SYNCSLOTS CONF ASM-TASK task:source:target:migrate:completed:3300-3301",
    "TRIMSLOTS RANGES 2 3300 3301 7365 7365",
    "CLUSTER SYNCSLOTS CONF SLOT-INFO 15495:4:1",
    r#"RESTORE {a}moved 0 "\x00\x01v\x0e\x00\x00\x00\x00\x00\x00\x00\x00\x00" ABSTTL"#,
    "HSETEX {a}hash FIELDS 2 a 1 b 2 PXAT 5000000000000 FNX",
    "HPEXPIREAT {a}hash 6000000000000 FIELDS 1 a XX",
    "ZADD {a}ranks 7 a",
    "ZUNIONSTORE {a}ranks 2 {a}ranks {a}ranks AGGREGATE COUNT",
    "MSETEX 1 {a}lock me EX 100 PXAT 5000000000000",
    "SET {a}lock you IFEQ me XX KEEPTTL",
    // Valkey
    "CLUSTER SYNCSLOTS ESTABLISH SOURCE source NAME job SLOTSRANGE 15495 15495",
    "CLUSTER SYNCSLOTS ACK",
    "HSETEX {a}hash EX 100 PXAT 4000000000000 FIELDS 1 c 3",
    "HPEXPIREAT {a}hash 7000000000000 XX GT FIELDS 1 b",
    "ZADD {a}map 3479099956230698 Palermo",
    "GEOSEARCHSTORE {a}found {a}map BYPOLYGON 4 12 37 16 37 16 39 12 39",
    r#"CLUSTER SYNCSLOTS FINISH STATE SUCCESS NAME job MESSAGE """#,
    "CLUSTER FLUSHSLOT 11298",
    "SET {a}last 1",
];

#[track_caller]
fn assert_applied(server: &Process) {
    let mut client = server.client();
    for (request, reply) in [
        ("DBSIZE", ":8"),
        ("GET {a}moved", r#""v""#),
        ("GET {a}lock", r#""you""#),
        ("PEXPIRETIME {a}lock", ":5000000000000"),
        ("HEXPIRETIME {a}hash FIELDS 3 a b c", "[:6000000000, :7000000000, :4000000000]"),
        ("ZCOUNT {a}ranks 2 2", ":1"),
        ("ZRANGE {a}found 0 -1", r#"["Palermo"]"#),
    ] {
        assert_eq!(client.run(request).to_string(), reply, "{request}");
    }
}

#[test]
fn a_replica_applies_it_all_and_keeps_it_in_its_aof() {
    let flags = ["--appendonly", "yes"];
    let (mut replica, snapshot) = (start(&flags), snapshot());
    let mut link = Mock::followed_by(&replica).send_snapshot(snapshot.len(), &snapshot);
    await_info(&replica, "master_link_status", "up");
    link.send(encode(RECORDS));
    wait_until("all is applied", || replica.client().run("EXISTS {a}last").integer() == 1);
    await_info(&replica, "replica_failed_commands", "0");
    assert_applied(&replica);

    await_info(&replica, "aof_rewrite_in_progress", "0");
    replica.client().send("SHUTDOWN");
    replica.wait().unwrap();
    replica.restart(&flags).unwrap();
    assert_applied(&replica);
}

#[test]
fn an_aof_that_holds_it_loads_whole_whoever_owns_the_slots() {
    for in_cluster in ["no", "yes"] {
        let flags = ["--cluster-enabled", in_cluster, "--propagation-error-behavior", "panic"];
        let mut server = start(&flags);
        if in_cluster == "yes" {
            cluster::form(std::slice::from_ref(&server), 1);
        }
        server.kill();
        fs::write(server.folder().join("appendonly.aof"), encode(RECORDS)).unwrap();
        server.restart(&[&flags[..], &["--appendonly", "yes"]].concat()).unwrap();
        wait_until("the server serves", || !server.client().run("EXISTS {a}last").is_error());
        assert_applied(&server);
    }
}

#[test]
fn clients_cannot_use_the_records_to_delete_what_they_may_not() {
    let server = start(&["--cluster-enabled", "yes"]);
    cluster::form(std::slice::from_ref(&server), 1);
    let mut client = server.client();
    client.ok("SET b 1");
    assert!(client.run("CLUSTER SYNCSLOTS ACK").text().contains("only allowed for internal"));
    client.ok("ACL SETUSER tenant on nopass ~own:* +@all");
    client.ok("AUTH tenant any");
    for request in ["CLUSTER FLUSHSLOT 3300", "TRIMSLOTS RANGES 1 3300 3300"] {
        assert!(client.run(request).text().starts_with("NOPERM"), "{request}");
    }
    assert_eq!(client.ok("DBSIZE").integer(), 1);

    let alone = start(&[]);
    for request in ["CLUSTER FLUSHSLOT 3300", "TRIMSLOTS RANGES 1 3300 3300"] {
        assert!(alone.client().run(request).text().ends_with("cluster support disabled"));
    }
}
