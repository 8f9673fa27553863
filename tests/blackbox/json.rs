//! JSON documents in files and on replicas, the limits on them, and where Ruddle differs from Redis.

use std::fs;

use ruddle_harness::{Client, Process, Reply, request, wait_until, workspace_root};

use crate::support::assert_error;
use crate::{binary, start};

const DEBUG: [&str; 2] = ["--enable-debug-command", "yes"];

/// Small documents that share their names, and one with every kind of large value.
fn create(client: &mut Client) {
    client.ok(r#"JSON.MSET [[ small# $ '{"number":#,"list_of_things":[],"text":""}' ]]*300"#);
    let items = vec![r#"{"n":1,"name":"an item"}"#; 10_000].join(",");
    let (text, numbers) = ("a\\n".repeat(40_000), "0.5,".repeat(5000));
    let large = format!(r#"{{"items":[{items}],"text":"{text}","numbers":[{numbers}1]}}"#);
    client.try_ok(&request!["JSON.SET", "large", "$", large]).unwrap();
}

fn write(client: &mut Client, round: u32) {
    client.ok(&format!("JSON.NUMINCRBY large $.items[{round}::700].n 1000"));
    client.ok(&format!("JSON.DEL large $.items[{round}000:{round}300]"));
    client.ok(&format!("JSON.ARRINSERT large $.numbers {round}00 [[ #.25 ]]*500"));
    client.ok(r#"JSON.STRAPPEND large $.text '"\t"'"#);
    client.ok(&format!("JSON.MSET [[ large $.m{round}-# # ]]*50"));
    client.ok(&format!(r#"JSON.MERGE small{round} $ '{{"number":null,"new":{{"a":1}}}}'"#));
}

fn digest(server: &Process) -> Reply {
    server.client().ok("DEBUG DIGEST")
}

#[test]
fn a_replica_that_joins_midway_stays_equal() {
    let primary = start(&[&DEBUG[..], &["--repl-diskless-sync-delay", "0"]].concat());
    let mut client = primary.client();
    create(&mut client);
    write(&mut client, 1);
    let port = primary.address().port().to_string();
    let replica = start(&[&DEBUG[..], &["--replicaof", "127.0.0.1", &port]].concat());
    wait_until("the replica is online", || client.ok("WAIT 1 10") == 1);
    wait_until("it has the data", || digest(&replica) == digest(&primary));
    (2..4).for_each(|round| write(&mut client, round));
    wait_until("it has caught up", || client.ok("WAIT 1 10") == 1);
    assert_eq!(digest(&replica), digest(&primary));
}

#[test]
fn each_kind_of_aof_replays_to_the_same_state() {
    for preamble in ["yes", "no"] {
        let aof =
            ["--appendonly", "yes", "--appendfsync", "no", "--aof-use-rdb-preamble", preamble];
        let flags = [&DEBUG[..], &aof].concat();
        let mut server = start(&flags);
        let mut client = server.client();
        create(&mut client);
        client.ok("BGREWRITEAOF");
        write(&mut client, 1);
        wait_until("the rewrite ends", || client.info("aof_rewrite_in_progress") == "0");
        let before = digest(&server);
        client.send("SHUTDOWN NOSAVE");
        server.wait().unwrap();
        server.restart(&flags).unwrap();
        assert_eq!(digest(&server), before);
    }
}

#[test]
fn a_save_holds_documents_as_they_were_when_it_began_and_they_load_as_small() {
    let server = start(&DEBUG);
    let mut client = server.client();
    create(&mut client);
    let (at_cut, size) = (digest(&server), client.ok("JSON.DEBUG MEMORY small200"));
    // Sent together, so that the writes come before the save has got far.
    let writes = ["BGSAVE", "JSON.NUMINCRBY large $.items[-1].n 1", "JSON.SET small7 $ 1"];
    client.pipeline(&writes.map(|write| write.parse().unwrap()));
    write(&mut client, 1);
    wait_until("the save ends", || client.info("rdb_bgsave_in_progress") == "0");

    let folder = tempfile::tempdir().unwrap();
    fs::copy(server.folder().join("dump.rdb"), folder.path().join("dump.rdb")).unwrap();
    let loaded = Process::start_in(folder, binary(), &DEBUG).unwrap();
    assert_eq!(digest(&loaded), at_cut);
    // The first to load spells its names out.
    let sizes =
        ["small200", "small201"].map(|key| loaded.client().ok(&format!("JSON.DEBUG MEMORY {key}")));
    assert!(sizes.contains(&size), "{sizes:?} against {size:?}");
}

#[test]
fn the_dumps_of_redis_and_of_valkey_load() {
    const DOCUMENT: &str = r#"{"s":"héllo","i":-7,"big":9007199254740993,"f":1.5,"t":true,"n":null,"ints":[1,2,3],"fl":[0.1,0.25],"o":{"z":1,"a":[{"k":"v"},[]]}}"#;
    for (file, keys) in [("redis-8.8.rdb", 3), ("valkey-9.1.rdb", 2)] {
        let (folder, stored) =
            (tempfile::tempdir().unwrap(), workspace_root().join("tests/blackbox/stored/json"));
        fs::copy(stored.join(file), folder.path().join("dump.rdb")).unwrap();
        let server = Process::start_in(folder, binary(), &[]).unwrap();
        let mut client = server.client();
        assert_eq!(client.ok("DBSIZE"), keys);
        for (key, text) in &[("doc", DOCUMENT), ("scalar", r#""text""#), ("fp32", "[0.5,1.25,3.0]")]
            [..keys as usize]
        {
            assert_eq!(client.ok(&format!("JSON.GET json:{key}")), *text);
        }
    }
}

#[test]
fn what_is_past_a_limit_is_refused_and_changes_nothing() {
    let server = start(&[&DEBUG[..], &["--proto-max-bulk-len", "1mb"]].concat());
    let mut client = server.client();
    let deep = "[".repeat(127) + &"]".repeat(127);
    client.ok(&format!("JSON.MSET deep $ {deep} wide $ [{}0]", "0,".repeat(2000)));
    let before = digest(&server);
    let costly = "ERR the path takes too many steps";
    let nested = |depth| format!("${}{}", "[?@".repeat(depth), "]".repeat(depth));
    for (line, error) in [
        (format!("JSON.SET deep $[0] {deep}"), "ERR recursion limit"),
        (format!("JSON.MSET wide $ 1 deep $[0] {deep}"), "ERR recursion limit"),
        (format!("JSON.MERGE deep $[0] {deep}"), "ERR recursion limit"),
        ("JSON.ARRAPPEND deep $..* []".into(), "ERR recursion limit"),
        (format!("JSON.GET deep ${}", "[0,0]".repeat(60)), costly),
        (format!("JSON.DEL deep ${}.x", "..*".repeat(30)), costly),
        (format!("JSON.GET deep ${}{}", "..[?$".repeat(60), "]".repeat(60)), costly),
        ("JSON.GET wide $[?$.*!=$.*[0]&&$.*<$.*]".into(), costly),
        (format!("JSON.GET deep {}", nested(65)), "ERR a path's filters may nest only 64"),
        (format!("JSON.GET deep $[?{}", "(".repeat(100_000)), "ERR a path's filters"),
        (
            format!("JSON.SET wide $.* '\"{}\"'", "x".repeat(1000)),
            "ERR the value, once for each match",
        ),
        (format!("JSON.GET deep INDENT {}", "x".repeat(1000)), "ERR the reply would exceed"),
    ] {
        assert_error(&client.run(&line), error);
    }
    assert_eq!(digest(&server), before);
    client.ok(&format!("JSON.GET deep {}", nested(64)));
}

#[test]
fn key_permissions_cover_every_key_of_a_command() {
    let server = start(&[]);
    let mut client = server.client();
    client.ok("JSON.MSET secret $ 1 own $ 2 shared $ 3");
    client.ok("ACL SETUSER guest on nopass +@json ~own %R~shared");
    client.ok("AUTH guest any");
    for line in
        ["JSON.MGET own secret $", "JSON.DEBUG MEMORY secret", "JSON.SET shared $ 1", "GET own"]
    {
        assert_error(&client.run(line), "NOPERM");
    }
    assert_eq!(client.ok("JSON.GET shared"), "3");
}
