//! Idempotent producers and released entries, in files of ours and of Redis 8.8.
//!
//! Redis 8.8 wrote the files in `stored/redis-8.8` after `requests.txt`. The IDs lie in the future,
//! so that no record expires.

use std::fs;
use std::path::PathBuf;

use ruddle_harness::{Process, copy_folder, wait_until, workspace_root};

use crate::support::assert_error;
use crate::{binary, start};

fn stored(name: &str) -> PathBuf {
    workspace_root().join("tests/blackbox/stored/redis-8.8").join(name)
}

fn filled(flags: &[&str]) -> Process {
    let server = start(flags);
    let (mut client, requests) = (server.client(), fs::read_to_string(stored("requests.txt")));
    requests.unwrap().lines().for_each(|request| _ = client.ok(request));
    server
}

#[track_caller]
fn assert_has_state(server: &Process) {
    let mut client = server.client();
    assert_eq!(client.run("XADD orders IDMP till first * item other"), "9000000000000-1");
    assert_eq!(client.run("XADD orders IDMPAUTO web * count 2 item tea"), "9000000000000-2");
    let info = client.run("XINFO STREAM orders");
    let fields = ["length", "idmp-duration", "idmp-maxsize", "pids-tracked", "iids-tracked"];
    assert_eq!(fields.map(|name| info.field(name).unwrap().integer()), [3, 600, 7, 2, 2]);
    assert_eq!(*client.run("XINFO STREAM plain").field("iids-added").unwrap(), 0);

    let reply = client.run("XREADGROUP GROUP workers bob CLAIM 1000000000000 STREAMS jobs >");
    let claimed = reply.items().last().unwrap().items().last().unwrap().items();
    let claimed: Vec<_> =
        claimed.iter().map(|it| (it.items()[0].text(), it.items()[3].integer())).collect();
    assert_eq!(claimed, [("3-0".to_owned(), i64::MAX), ("1-0".to_owned(), 0)]);
}

fn header_after_save(server: &Process) -> String {
    server.client().ok("SAVE");
    String::from_utf8_lossy(&fs::read(server.folder().join("dump.rdb")).unwrap()[..9]).into_owned()
}

#[test]
fn the_files_of_redis_8_8_load() {
    for name in ["dump", "aof-rdb-base", "aof-command-base", "aof-incremental"] {
        let folder = tempfile::tempdir().unwrap();
        let flags = if name == "dump" {
            fs::copy(stored("redis.rdb"), folder.path().join("redis.rdb")).unwrap();
            ["--dbfilename", "redis.rdb"]
        } else {
            copy_folder(&stored(name), &folder.path().join("appendonlydir")).unwrap();
            ["--appendonly", "yes"]
        };
        assert_has_state(&Process::start_in(folder, binary(), &flags).unwrap());
    }
}

#[test]
fn the_state_survives_a_restart_from_each_kind_of_aof() {
    for (preamble, rewrites) in [("yes", false), ("yes", true), ("no", true)] {
        let flags =
            ["--appendonly", "yes", "--appendfsync", "always", "--aof-use-rdb-preamble", preamble];
        let mut server = filled(&flags);
        let mut client = server.client();
        if rewrites {
            client.ok("BGREWRITEAOF");
            wait_until("the rewrite ends", || {
                client.info("aof_rewrite_in_progress") == "0"
                    && client.info("aof_rewrite_scheduled") == "0"
            });
        }
        server.restart(&flags).unwrap();
        assert_has_state(&server);
    }
}

#[test]
fn a_dump_has_the_oldest_version_that_holds_the_data() {
    let server = filled(&[]);
    let mut client = server.client();
    assert_eq!(header_after_save(&server), "REDIS0014");
    client.ok("DEBUG RELOAD");
    assert_has_state(&server);
    assert_eq!(header_after_save(&server), "REDIS0013");

    client.ok("CONFIG SET rdb-format valkey");
    assert_error(&client.run("DUMP orders"), "ERR");
    assert!(
        client.run("SAVE").text().contains("valkey cannot hold streams with idempotent producers")
    );
    client.ok("CONFIG SET stop-writes-on-bgsave-error no");
    client.ok("DEL orders");
    assert_eq!(header_after_save(&server), "REDIS0011");
}
