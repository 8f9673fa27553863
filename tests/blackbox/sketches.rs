//! Sketches in files and on replicas, where draws, defaults and reads must not make them differ.

use std::fs;

use ruddle_harness::{Client, Process, Reply, request, wait_until};

use crate::support::assert_error;
use crate::{binary, start};

const DEBUG: [&str; 2] = ["--enable-debug-command", "yes"];

/// Other defaults than any replica's, and one sketch of each type that takes several pages.
fn create(client: &mut Client) {
    client.ok("CONFIG SET bf-error-rate 0.003 bf-initial-size 7 bf-expansion-factor 3");
    client.ok(
        "CONFIG SET cf-initial-size 12 cf-bucket-size 3 cf-max-iterations 5 cf-max-expansions 50",
    );
    client.ok("BF.RESERVE large-bloom 0.001 200000");
    client.ok("CF.RESERVE large-cuckoo 300000 BUCKETSIZE 5");
    client.ok("CMS.INITBYPROB counts 0.0001 0.01");
    client.ok("TOPK.RESERVE top 5 4 2 0.9");
    client.ok("TOPK.RESERVE large-top 3000 5000 3 0.9");
    client.ok("TDIGEST.CREATE digest");
    client.ok("TDIGEST.CREATE fine-digest COMPRESSION 20000");
}

fn write(client: &mut Client, round: u32) {
    for key in ["large-bloom", "bloom", &format!("bloom{round}")] {
        client.ok(&format!("BF.ADD {key} first{round}"));
        client.ok(&format!("BF.MADD {key} [[ {round}-# ]]*300"));
    }
    for key in ["large-cuckoo", &format!("cuckoo{round}")] {
        // More than the small filter takes, at 50 tables.
        client.ok(&format!("CF.INSERT {key} ITEMS [[ {round}-# ]]*700"));
        client.ok(&format!("CF.DEL {key} {round}-3"));
    }
    client.ok(&format!("CMS.INCRBY counts [[ {round}-# # ]]*300"));
    for key in ["top", "large-top"] {
        client.ok(&format!("TOPK.ADD {key} \"\" \"a\\x00b\" [[ {round}-# a b c ]]*300"));
    }
    for key in ["digest", "fine-digest"] {
        client.ok(&format!("TDIGEST.ADD {key} [[ #.{round} ]]*3000"));
        for value in 0..20 {
            client.ok(&format!("TDIGEST.ADD {key} {}", value * 131 + round));
            client.ok(&format!("TDIGEST.QUANTILE {key} 0.5"));
        }
    }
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
    assert_eq!(client.info("sync_full"), "1");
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
        let before = digest(&server);
        client.send("SHUTDOWN NOSAVE");
        server.wait().unwrap();
        server.restart(&flags).unwrap();
        assert_eq!(digest(&server), before);
    }
}

#[test]
fn a_save_holds_sketches_as_they_were_when_it_began() {
    let server = start(&DEBUG);
    let mut client = server.client();
    create(&mut client);
    write(&mut client, 1);
    let at_cut = digest(&server);
    // Sent together, so that the writes come before the save has got far.
    let writes =
        ["BGSAVE", "BF.ADD large-bloom x", "CF.ADD large-cuckoo x", "CMS.INCRBY counts x 1"];
    client.pipeline(&writes.map(|write| write.parse().unwrap()));
    write(&mut client, 2);
    wait_until("the save ends", || client.info("rdb_bgsave_in_progress") == "0");

    let folder = tempfile::tempdir().unwrap();
    fs::copy(server.folder().join("dump.rdb"), folder.path().join("dump.rdb")).unwrap();
    assert_eq!(digest(&Process::start_in(folder, binary(), &DEBUG).unwrap()), at_cut);
}

#[test]
fn a_size_over_the_limit_is_refused_and_changes_nothing() {
    let server = start(&["--maxmemory", "8mb"]);
    let mut client = server.client();
    for (line, error) in [
        ("BF.RESERVE k 0.01 100000000", "ERR Insufficient memory"),
        ("CF.RESERVE k 100000000", "ERR Insufficient memory"),
        ("CMS.INITBYDIM k 100000000 5", "CMS: Insufficient memory"),
        ("TOPK.RESERVE k 100000000", "ERR Insufficient memory"),
        ("TDIGEST.CREATE k COMPRESSION 100000000", "ERR T-Digest: allocation failed"),
    ] {
        assert_error(&client.run(line), error);
    }
    let counts = [1_u64, 1 << 30, 0, 1].map(u64::to_le_bytes).concat();
    let header = [&counts[..], &[2, 0, 20, 0, 1, 0]].concat();
    assert_error(&client.call(&request!["CF.LOADCHUNK", "k", "1", header]), "Couldn't create");
    assert_eq!(client.ok("DBSIZE"), 0);

    client.ok("BF.INSERT k CAPACITY 500 ERROR 0.000001 EXPANSION 32768 ITEMS [[ # ]]*500");
    assert_error(&client.run("BF.ADD k more"), "ERR problem inserting");
    assert_eq!(client.ok("BF.CARD k"), 500);
}

#[test]
fn key_permissions_cover_every_key_of_a_command() {
    let server = start(&[]);
    let mut client = server.client();
    client.ok("CMS.INITBYDIM secret 4 2");
    client.ok("CMS.INITBYDIM own 4 2");
    client.ok("ACL SETUSER guest on nopass +@all ~own %R~shared");
    client.ok("AUTH guest any");
    assert_error(&client.run("CMS.MERGE own 1 secret"), "NOPERM");
    assert_error(&client.run("BF.ADD shared a"), "NOPERM");
    assert_eq!(client.ok("BF.CARD shared"), 0);
}

#[test]
fn a_merge_in_a_cluster_needs_its_keys_in_one_slot() {
    let server = start(&["--cluster-enabled", "yes"]);
    let mut client = server.client();
    client.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the cluster is up", || !client.run("CMS.INITBYDIM {a}sum 4 2").is_error());
    client.ok("CMS.INITBYDIM {a}part 4 2");
    client.ok("CMS.MERGE {a}sum 1 {a}part");
    assert_error(&client.run("CMS.MERGE {a}sum 1 {b}part"), "CROSSSLOT");
    assert_error(&client.run("TDIGEST.MERGE {a}digest 1 {b}digest"), "CROSSSLOT");
}

#[test]
fn a_deep_top_k_takes_only_increments_that_end_soon() {
    let server = start(&[]);
    let mut client = server.client();
    client.ok("TOPK.RESERVE deep 1 1 100000 1");
    assert!(client.run("TOPK.INCRBY deep a 672").items()[0].is_error());
    assert!(!client.run("TOPK.INCRBY deep a 671").items()[0].is_error());
}
