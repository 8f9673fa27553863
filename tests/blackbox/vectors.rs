//! Vector sets in files and on replicas, which must arrive at the very same graph.

use std::fs;

use ruddle_harness::{Client, Process, Reply, Request, request, wait_until};

use crate::support::assert_error;
use crate::{binary, start};

const SETS: [(&str, &[&str]); 3] = [("Q8", &[]), ("NOQUANT", &[]), ("BIN", &["REDUCE", "20"])];

/// Adds, replaces and removes elements of sets that are large enough to be saved in pieces.
fn writes(round: u32) -> Vec<Request> {
    let mut requests = Vec::new();
    for ((key, reduce), n) in
        SETS.into_iter().flat_map(|set| (0..120).map(move |n| (set, n + 60 * round)))
    {
        let vector = (0..40).map(|at: u32| (f64::from(n * 40 + at * at + round).sin()).to_string());
        let options = [&n.to_string(), key, "M", "4", "EF", "8", "SETATTR", "{}"];
        requests.push(
            request!["VADD", key]
                .with(reduce.iter().copied())
                .with(["VALUES", "40"])
                .with(vector)
                .with(options),
        );
        if n % 5 == 0 {
            requests.push(request!["VREM", key, n - 3]);
        }
    }
    requests
}

fn write(client: &mut Client, round: u32) {
    assert!(!client.pipeline(&writes(round)).iter().any(Reply::is_error));
}

/// The payloads hold every vector and every link.
fn payloads(server: &Process) -> [Reply; 3] {
    SETS.map(|(key, _)| server.client().ok(&format!("DUMP {key}")))
}

#[test]
fn a_replica_that_joins_midway_builds_the_same_graph() {
    let primary = start(&["--repl-diskless-sync-delay", "0"]);
    let mut client = primary.client();
    write(&mut client, 1);
    let replica = start(&["--replicaof", "127.0.0.1", &primary.address().port().to_string()]);
    wait_until("the full sync ends", || replica.client().info("master_link_status") == "up");
    write(&mut client, 2);
    wait_until("it has caught up", || client.ok("WAIT 1 10") == 1);
    assert!(payloads(&replica) == payloads(&primary));
    assert_eq!(client.info("sync_full"), "1");
}

#[test]
fn each_kind_of_aof_replays_to_the_same_graph() {
    for preamble in ["yes", "no"] {
        let flags =
            ["--appendonly", "yes", "--appendfsync", "no", "--aof-use-rdb-preamble", preamble];
        let mut server = start(&flags);
        let mut client = server.client();
        write(&mut client, 1);
        client.ok("BGREWRITEAOF");
        write(&mut client, 2);
        wait_until("the rewrite ends", || client.info("aof_rewrite_in_progress") == "0");
        let before = payloads(&server);
        client.send("SHUTDOWN NOSAVE");
        server.wait().unwrap();
        server.restart(&flags).unwrap();
        assert!(payloads(&server) == before);
    }
}

#[test]
fn a_save_holds_sets_as_they_were_when_it_began() {
    let server = start(&[]);
    let mut client = server.client();
    write(&mut client, 1);
    let at_cut = payloads(&server);
    client.pipeline(&[vec![request!["BGSAVE"]], writes(2)].concat());
    wait_until("the save ends", || client.info("rdb_bgsave_in_progress") == "0");

    let folder = tempfile::tempdir().unwrap();
    fs::copy(server.folder().join("dump.rdb"), folder.path().join("dump.rdb")).unwrap();
    assert!(payloads(&Process::start_in(folder, binary(), &[]).unwrap()) == at_cut);
}

#[test]
fn read_permission_allows_searching_and_no_more() {
    let server = start(&[]);
    let mut client = server.client();
    client.ok("VADD k VALUES 2 1 2 a");
    for rules in ["+@all %R~k", "+@read +auth ~k"] {
        server.client().ok(&format!("ACL SETUSER guest reset on nopass {rules}"));
        client.ok("AUTH guest any");
        assert_eq!(client.ok("VSIM k ELE a").items().len(), 1);
        assert_error(&client.run("VREM k a"), "NOPERM");
    }
}
