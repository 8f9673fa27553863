//! Arrays in files: saved while they change, and rebuilt from each kind of AOF.

use std::fs;

use ruddle_harness::{Client, Process, Reply, wait_until};

use crate::{binary, start};

const EVERYTHING: &str = "0 18446744073709551614";

fn fill(client: &mut Client) {
    client.ok("ARINSERT log [[ entry# # #.5 ]]*20000");
    client.ok("ARMSET sparse [[ #000000000000 # ]]*5000 18446744073709551614 \"x\"*70000");
    client.ok("ARSEEK sparse 18446744073709551615");
    client.ok("ARRING ring 3 a b c d");
    client.ok("PEXPIREAT ring 9000000000000");
}

fn state(client: &mut Client) -> Vec<Reply> {
    let requests = ["log", "sparse", "ring"].map(|key| {
        [
            format!("ARSCAN {key} {EVERYTHING}"),
            format!("ARNEXT {key}"),
            format!("PEXPIRETIME {key}"),
        ]
    });
    requests.as_flattened().iter().map(|request| client.ok(request)).collect()
}

#[test]
fn a_save_holds_arrays_as_they_were_when_it_began() {
    let server = start(&[]);
    let mut client = server.client();
    fill(&mut client);
    let at_cut = state(&mut client);
    // Sent together, so that the writes come before the save has got far.
    let writes = [
        "BGSAVE",
        "ARSET log 59000 [[ new# ]]*2000",
        "ARDELRANGE log 100 30000",
        "ARRING log 500 wrapped",
        "ARSEEK sparse 7",
        "ARDEL sparse 18446744073709551614",
        &format!("ARDELRANGE ring {EVERYTHING}"),
    ];
    client.try_pipeline(&writes.map(|write| write.parse().unwrap())).unwrap();
    wait_until("the save ends", || {
        client.ok("ARMSET sparse 4000000000000000 changed 5 new");
        client.info("rdb_bgsave_in_progress") == "0"
    });
    assert_eq!(client.run("ARCOUNT log"), 500);

    let folder = tempfile::tempdir().unwrap();
    fs::copy(server.folder().join("dump.rdb"), folder.path().join("dump.rdb")).unwrap();
    let loaded = Process::start_in(folder, binary(), &[]).unwrap();
    assert!(state(&mut loaded.client()) == at_cut);
}

#[test]
fn arrays_survive_a_restart_from_each_kind_of_aof() {
    for preamble in ["yes", "no"] {
        let flags =
            ["--appendonly", "yes", "--appendfsync", "always", "--aof-use-rdb-preamble", preamble];
        let mut server = start(&flags);
        let mut client = server.client();
        fill(&mut client);
        client.ok("BGREWRITEAOF");
        client.ok("ARINSERT log later");
        client.ok("ARRING ring 5 e");
        wait_until("the rewrite ends", || {
            client.info("aof_rewrite_in_progress") == "0"
                && client.info("aof_rewrite_scheduled") == "0"
        });
        let before = state(&mut client);
        server.restart(&flags).unwrap();
        assert!(state(&mut server.client()) == before, "preamble {preamble}");
    }
}

#[test]
fn a_dump_is_of_version_14_only_while_there_is_an_array() {
    let server = start(&["--stop-writes-on-bgsave-error", "no"]);
    let mut client = server.client();
    let header_after = |write: &str| {
        server.client().ok(write);
        server.client().ok("SAVE");
        fs::read(server.folder().join("dump.rdb")).unwrap()[..9].to_vec()
    };
    assert_eq!(header_after("ARSET a 0 x"), b"REDIS0014");
    assert_eq!(header_after("ARSET a 1 y"), b"REDIS0014");
    client.ok("CONFIG SET rdb-format valkey");
    assert!(client.run("SAVE").text().contains("valkey cannot hold arrays"));
    assert_eq!(header_after("ARDEL a 0 1"), b"REDIS0011");
}
