//! Time series in files, on replicas and in a cluster, and where they differ from Redis's on purpose.

use std::fs;

use ruddle_harness::{Client, Process, Reply, cluster, request, wait_until};

use crate::support::assert_error;
use crate::{binary, start};

const DEBUG: [&str; 2] = ["--enable-debug-command", "yes"];
const AGGREGATORS: [&str; 8] = ["avg", "sum", "range", "first", "last", "var.s", "twa", "countnan"];

/// Other defaults than any replica's, and a rule of each kind of state.
fn create(client: &mut Client) {
    client.ok(
        "CONFIG SET ts-chunk-size-bytes 64 ts-duplicate-policy sum ts-compaction-policy max:7m:0",
    );
    client.ok("TS.CREATE raw LABELS kind raw");
    for name in AGGREGATORS {
        client.ok(&format!("TS.CREATE {name} LABELS kind compacted"));
        client.ok(&format!("TS.CREATERULE raw {name} AGGREGATION {name} 700"));
    }
}

fn write(client: &mut Client, round: u32) {
    client.ok(&format!("TS.MADD [[ raw {round}000# 900000000#.5 ]]*999"));
    client.ok(&format!("TS.MADD [[ raw {round}000# 1 ]]*20"));
    client.ok(&format!("TS.DEL raw {round}000100 {round}000150"));
    client.ok(&format!("TS.ADD new{round} * 1 LABELS kind new"));
    client.ok("TS.INCRBY counter 0.1");
}

fn state(server: &Process) -> [Reply; 2] {
    let mut client = server.client();
    ["DEBUG DIGEST", "TS.MGET LATEST FILTER kind=(raw,compacted,new)"].map(|line| client.ok(line))
}

fn last_value(client: &mut Client, key: &str) -> String {
    client.ok(&format!("TS.GET {key}")).items().get(1).map(Reply::text).unwrap_or_default()
}

fn keys(client: &mut Client, filter: &str) -> Vec<String> {
    client.ok(&format!("TS.QUERYINDEX {filter}")).items().iter().map(Reply::text).collect()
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
    client.ok("RENAME avg mean");
    (2..4).for_each(|round| write(&mut client, round));
    wait_until("it has caught up", || client.ok("WAIT 1 10") == 1);
    assert_eq!(state(&replica), state(&primary));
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
        write(&mut client, 1);
        client.ok("BGREWRITEAOF");
        write(&mut client, 2);
        wait_until("the rewrite ends", || client.info("aof_rewrite_in_progress") == "0");
        let before = state(&server);
        client.send("SHUTDOWN NOSAVE");
        server.wait().unwrap();
        server.restart(&flags).unwrap();
        assert_eq!(state(&server), before);
    }
}

#[test]
fn a_save_holds_series_as_they_were_when_it_began() {
    let server = start(&DEBUG);
    let mut client = server.client();
    create(&mut client);
    (1..4).for_each(|round| write(&mut client, round));
    let at_cut = state(&server);
    let writes = ["BGSAVE", "TS.ADD raw 1000500 1", "RENAME raw other", "TS.DEL other 0 2000000"];
    client.pipeline(&writes.map(|write| write.parse().unwrap()));
    wait_until("the save ends", || client.info("rdb_bgsave_in_progress") == "0");

    let folder = tempfile::tempdir().unwrap();
    fs::copy(server.folder().join("dump.rdb"), folder.path().join("dump.rdb")).unwrap();
    assert_eq!(state(&Process::start_in(folder, binary(), &DEBUG).unwrap()), at_cut);
}

#[test]
fn a_rule_survives_a_restore_under_the_same_names_only() {
    let server = start(&[]);
    let mut client = server.client();
    for line in
        ["TS.CREATE s", "TS.CREATE d", "TS.CREATERULE s d AGGREGATION sum 10", "TS.ADD s 1 5"]
    {
        client.ok(line);
    }
    let payloads = ["s", "d"].map(|key| client.ok(&format!("DUMP {key}")));
    client.ok("FLUSHALL");
    for (key, payload) in [("s", 0), ("d", 1), ("other", 0)] {
        client.call(&request!["RESTORE", key, 0, payloads[payload].as_bytes().unwrap()]);
    }
    client.ok("TS.ADD other 11 1");
    assert_eq!(last_value(&mut client, "d"), "");
    client.ok("TS.ADD s 11 1");
    assert_eq!(last_value(&mut client, "d"), "5");

    let mut watcher = server.client();
    watcher.ok("WATCH d");
    client.ok("TS.ADD s 2 1");
    watcher.ok("MULTI");
    assert!(watcher.ok("EXEC").is_null());
    assert_eq!(last_value(&mut client, "d"), "6");
}

#[test]
fn each_database_has_its_own_index_which_takes_any_value() {
    let server = start(&[]);
    let mut client = server.client();
    client.ok("TS.CREATE labels LABELS query a=b");
    client.ok("SWAPDB 5 0");
    assert!(keys(&mut client, "query=a=b").is_empty());
    client.ok("SELECT 5");
    assert_eq!(keys(&mut client, "query=a=b"), ["labels"]);
    client.ok("MOVE labels 1");
    assert!(keys(&mut client, "query=a=b").is_empty());
    client.ok("FLUSHDB");
    client.ok("SELECT 1");
    assert_eq!(keys(&mut client, "query=a=b"), ["labels"]);
}

#[test]
fn a_variance_of_large_values_is_right_and_empty_buckets_are_bounded() {
    let server = start(&[]);
    let mut client = server.client();
    for line in ["TS.CREATE s", "TS.CREATE d", "TS.CREATERULE s d AGGREGATION var.s 10"] {
        client.ok(line);
    }
    client.ok("TS.MADD s 1 1000000001 s 2 1000000002 s 3 1000000003 s 99999999999 0");
    assert_eq!(last_value(&mut client, "d"), "1");
    assert_eq!(client.ok("TS.RANGE s 0 9 AGGREGATION var.s 10").items()[0].items()[1].text(), "1");
    assert_error(&client.run("TS.RANGE s - + AGGREGATION sum 1 EMPTY"), "ERR TSDB: EMPTY would");
    assert_eq!(client.ok("TS.RANGE s - + COUNT 7 AGGREGATION sum 1 EMPTY").items().len(), 7);
}

#[test]
fn a_user_sees_and_changes_only_the_keys_of_its_patterns() {
    let server = start(&[]);
    let mut client = server.client();
    for key in ["own", "secret", "read", "write"] {
        client.ok(&format!("TS.ADD {key} 1 1 LABELS kind any name {key}"));
    }
    client.ok("ACL SETUSER guest on nopass +@all ~own %R~read %W~write");
    client.ok("AUTH guest any");
    assert_eq!(keys(&mut client, "kind=any"), ["own", "read"]);
    assert_eq!(client.ok("TS.MGET FILTER name=(own,read)").items().len(), 2);
    for line in [
        "TS.MGET FILTER name=(own,secret)",
        "TS.MRANGE - + FILTER name=write",
        "TS.GET write",
        "TS.DEL read - +",
        "TS.INCRBY read 1",
        "TS.CREATERULE own read AGGREGATION sum 1",
        "TS.CREATERULE write own AGGREGATION sum 1",
    ] {
        assert_error(&client.run(line), "NOPERM");
    }
}

#[test]
fn a_query_over_labels_gives_in_a_cluster_what_it_gives_on_one_server() {
    let nodes =
        [(); 2].map(|()| start(&["--cluster-enabled", "yes", "--cluster-ping-interval", "100"]));
    cluster::form(&nodes, 2);
    let single = start(&[]);
    // The first shard has `b` and `c`, and the second `a` and `d`.
    for (key, node, room) in [("a", 1, "x"), ("b", 0, "x"), ("c", 0, "y"), ("d", 1, "y")] {
        for server in [&nodes[node], &single] {
            server.client().ok(&format!("TS.CREATE {key} LABELS kind any room {room}"));
            server.client().ok(&format!("TS.MADD [[ {key} {node}# 0.# ]]*30").replace(" 0#", " #"));
        }
    }
    for line in [
        "TS.QUERYINDEX kind=any",
        "TS.MGET WITHLABELS FILTER kind=any",
        "TS.MREVRANGE - + COUNT 3 SELECTED_LABELS room AGGREGATION avg,max 7 FILTER kind=any",
        "TS.MRANGE - + WITHLABELS FILTER kind=any GROUPBY room REDUCE avg",
    ] {
        assert_eq!(nodes[0].client().ok(line), single.client().ok(line), "{line}");
    }

    let mut client = nodes[0].client();
    client.ok("CONFIG SET ts-compaction-policy max:1s:0");
    client.ok("TS.ADD f 1 1 LABELS kind new");
    client.ok("TS.ADD {f} 1 1 LABELS kind new");
    assert_eq!(keys(&mut client, "kind=new"), ["f", "{f}", "{f}_MAX_1000"]);

    let [_first, second] = nodes;
    drop(second);
    for line in
        ["TS.QUERYINDEX kind=any", "TS.MGET FILTER kind=any", "TS.MRANGE - + FILTER kind=any"]
    {
        assert!(client.run(line).is_error(), "{line}");
    }
}
