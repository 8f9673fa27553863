//! Data that outlives the process: files, restarts, damage and other servers.

use std::fs;
use std::io::Write;
use std::net::Shutdown;
use std::path::{Path, PathBuf};
use std::process::Command;

use ruddle_harness::{Client, Contents, Process, Times, crash_rounds, request, wait_until};

use crate::{binary, start};

const AOF: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];
const SAVING: &[&str] = &["--save", "3600 1"];
const LIBRARY: &str = "#!lua name=kept\nredis.register_function('seven', function() return 7 end)";

fn fill(client: &mut Client) {
    for line in [
        "SET text 'some text that repeats, repeats, repeats, repeats' PXAT 4102444800000",
        "SET number -70000",
        "RPUSH list a 2 c",
        "SADD integers 1 2 3",
        "SADD words a b",
        "ZADD ranking 1.5 a -inf b",
        "HSET hash a 1 b 2",
        "HPEXPIREAT hash 4102444800000 FIELDS 1 a",
        "XADD stream 1-1 field value",
        "XGROUP CREATE stream group 0",
        "XCLAIM stream group reader 0 1-1 TIME 1700000000000 FORCE",
        "SELECT 9",
        "SET elsewhere 1",
        "SELECT 0",
    ] {
        client.ok(line);
    }
    client.call(&request!["FUNCTION", "LOAD", LIBRARY]);
}

fn filled(flags: &[&str]) -> (Process, Contents) {
    let server = start(flags);
    fill(&mut server.client());
    let contents = Contents::read(server.address(), Times::Exact).unwrap();
    (server, contents)
}

#[track_caller]
fn assert_holds(server: &Process, expected: &Contents) {
    let found = Contents::read(server.address(), Times::Exact).unwrap();
    assert_eq!(found.difference(expected), None);
    assert_eq!(server.client().run("FCALL seven 0"), 7);
}

fn wait_for_snapshots(client: &mut Client) {
    let busy = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"];
    wait_until("no snapshot is running", || busy.iter().all(|field| client.info(field) == "0"));
}

fn incremental(server: &Process) -> PathBuf {
    server.folder().join("appendonlydir/appendonly.aof.1.incr.aof")
}

fn append(path: &Path, bytes: &[u8]) {
    fs::File::options().append(true).open(path).unwrap().write_all(bytes).unwrap();
}

/// Whether `--check` passes, and what it says.
fn check(path: &Path) -> (bool, String) {
    let output = Command::new(binary()).arg("--check").arg(path).output().unwrap();
    let text = [output.stdout, output.stderr].concat();
    (output.status.success(), String::from_utf8(text).unwrap())
}

#[test]
fn every_way_of_stopping_saves_as_its_flags_say() {
    for (flags, stop, is_saved) in [
        (SAVING, "SHUTDOWN", true),
        (SAVING, "TERM", true),
        (SAVING, "SHUTDOWN NOSAVE", false),
        (&[][..], "SHUTDOWN", false),
        (&[][..], "SHUTDOWN SAVE", true),
    ] {
        let (mut server, contents) = filled(flags);
        let mut client = server.client();
        if stop == "TERM" {
            server.signal(stop).unwrap()
        } else {
            client.send(stop)
        }
        assert!(server.wait().unwrap().success());
        assert_eq!(fs::read_dir(server.folder()).unwrap().count(), 1 + usize::from(is_saved));
        if is_saved {
            server.restart(&[]).unwrap();
            assert_holds(&server, &contents);
        }
    }
}

#[test]
fn a_flush_is_saved_even_if_a_shutdown_follows_at_once() {
    let (mut server, _) = filled(SAVING);
    let mut client = server.client();
    client.ok("SAVE");
    client.send_bytes("FLUSHALL\r\nSHUTDOWN NOSAVE\r\n");
    assert!(server.wait().unwrap().success());
    server.restart(&[]).unwrap();
    assert_eq!(server.client().run("DBSIZE"), 0);
}

#[test]
fn a_running_aof_is_not_moved() {
    let server = start(&[AOF, &["--enable-protected-configs", "yes"]].concat());
    let (mut client, folder) = (server.client(), tempfile::tempdir().unwrap());
    let change = format!("CONFIG SET dir {}", folder.path().display());
    assert!(client.run(&change).text().contains("set appendonly to no first"));
    for line in ["CONFIG SET appendonly no", &change, "CONFIG SET appendonly yes"] {
        client.ok(line);
    }
    wait_for_snapshots(&mut client);
    assert!(check(&folder.path().join("appendonlydir")).0);
}

#[test]
fn the_aof_gives_back_the_room_that_a_burst_took() {
    let server = start(AOF);
    let mut client = server.client();
    // Two buffers take turns.
    for key in ["first", "second"] {
        assert_eq!(client.call(&request!["SET", key, "x".repeat(2 << 20)]), "OK");
    }
    wait_until("the buffers have shrunk", || client.info_number("mem_aof_buffer") <= 128 << 10);
}

#[test]
fn an_aof_whose_manifest_is_missing_is_loaded() {
    let (mut server, contents) = filled(AOF);
    server.kill();
    let folder = server.folder().join("appendonlydir");
    fs::remove_file(folder.join("appendonly.aof.manifest")).unwrap();
    assert!(check(&folder).0);
    server.restart(AOF).unwrap();
    assert_holds(&server, &contents);
    assert!(server.log().contains("has been rebuilt"));
}

#[test]
fn a_removed_aof_folder_is_noticed_made_anew_and_claimed() {
    let (mut server, contents) = filled(AOF);
    let folder = server.folder().join("appendonlydir");
    fs::rename(&folder, server.folder().join("moved")).unwrap();
    wait_until("the AOF is back", || folder.join("appendonly.aof.manifest").exists());
    assert!(folder.join(".appendonly.aof.lock").exists());
    server.restart(AOF).unwrap();
    assert_holds(&server, &contents);
}

#[test]
fn an_aof_that_was_removed_is_made_anew_by_a_rewrite_or_a_shutdown() {
    for remedy in ["BGREWRITEAOF", "SHUTDOWN"] {
        let (mut server, contents) = filled(AOF);
        fs::rename(server.folder().join("appendonlydir"), server.folder().join("moved")).unwrap();
        let mut client = server.client();
        if remedy == "SHUTDOWN" {
            client.send(remedy);
            assert!(server.wait().unwrap().success());
        } else {
            // It is refused if the server has noticed first.
            client.run(remedy);
            wait_for_snapshots(&mut client);
        }
        server.restart(AOF).unwrap();
        assert_holds(&server, &contents);
    }
}

#[test]
fn an_aof_that_swaps_a_database_which_is_gone_is_refused() {
    let mut server = start(AOF);
    server.client().ok("SET k v");
    server.client().ok("SWAPDB 0 9");
    let error = server.restart(&[AOF, &["--databases", "4"]].concat()).unwrap_err();
    assert!(error.to_string().contains("swapdb failed"), "{error}");
}

#[test]
fn a_server_that_cannot_save_stops_only_by_force() {
    let mut server = start(SAVING);
    fs::create_dir(server.folder().join("dump.rdb")).unwrap();
    let mut client = server.client();
    assert!(client.run("SHUTDOWN").text().contains("Errors trying to SHUTDOWN"));
    assert_eq!(client.run("PING"), "PONG");
    client.send("SHUTDOWN FORCE");
    assert!(server.wait().unwrap().success());
}

#[test]
fn a_save_point_saves_and_flushall_leaves_nothing_to_come_back() {
    let (mut server, contents) = filled(&["--save", "1 1"]);
    let mut client = server.client();
    wait_until("all is saved", || client.info("rdb_changes_since_last_save") == "0");
    server.restart(SAVING).unwrap();
    assert_holds(&server, &contents);
    server.client().ok("FLUSHALL");
    server.restart(&[]).unwrap();
    assert_eq!(server.client().run("DBSIZE"), 0);
}

#[test]
fn the_aof_can_be_switched_on_and_rewritten_in_either_form() {
    for preamble in ["yes", "no"] {
        let (mut server, contents) = filled(&["--aof-use-rdb-preamble", preamble]);
        let mut client = server.client();
        client.ok("CONFIG SET appendonly yes appendfsync always aof-timestamp-enabled yes");
        client.ok("INCR number");
        wait_for_snapshots(&mut client);
        client.ok("BGREWRITEAOF");
        client.ok("DECR number");
        wait_for_snapshots(&mut client);
        let folder = server.folder().join("appendonlydir");
        assert!(fs::read(folder.join("appendonly.aof.2.incr.aof")).unwrap().starts_with(b"#TS:"));
        assert!(!incremental(&server).exists() && check(&folder).0);
        client.ok("DEBUG LOADAOF");
        assert_holds(&server, &contents);
        server.restart(AOF).unwrap();
        assert_holds(&server, &contents);
    }
}

#[test]
fn appendonly_beside_only_a_dump_starts_from_that_dump() {
    let (mut server, contents) = filled(&[]);
    server.client().ok("SAVE");
    server.restart(AOF).unwrap();
    fs::remove_file(server.folder().join("dump.rdb")).unwrap();
    server.restart(AOF).unwrap();
    assert_holds(&server, &contents);
}

#[test]
fn a_torn_tail_is_set_aside() {
    let open_transaction = b"*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$4\r\nlist\r\n";
    for tail in [&b"*3\r\n$3\r\nSET\r\n$1"[..], open_transaction, &[0; 4096], b"junk"] {
        let (mut server, contents) = filled(AOF);
        server.kill();
        append(&incremental(&server), tail);
        assert!(check(&incremental(&server)).1.contains("interrupted write"));
        let strict = server.restart(&[AOF, &["--aof-load-truncated", "no"]].concat());
        assert!(strict.unwrap_err().to_string().contains("Unexpected end of file"));

        server.restart(AOF).unwrap();
        assert_holds(&server, &contents);
        assert_eq!(fs::read(incremental(&server).with_extension("aof.torn")).unwrap(), tail);
        assert!(server.log().contains("are moved to"));
        server.client().ok("SET later 1");
        server.restart(AOF).unwrap();
        assert_eq!(server.client().run("GET later"), "1");
    }
}

#[test]
fn damage_inside_an_aof_stops_start_up_and_changes_nothing() {
    for (damage, cause) in [
        (&b"junk"[..], "valid commands follow the damage"),
        (b"*1\r\n$4\r\nWHAT\r\n", "Unknown command \"WHAT\""),
        (b"*1\r\n$8\r\nSHUTDOWN\r\n", "cannot hold the command"),
        (b"*2\r\n$6\r\nSELECT\r\n$2\r\n99\r\n", "DB index is out of range"),
    ] {
        let (mut server, _) = filled(AOF);
        server.kill();
        let (path, offset) = (incremental(&server), incremental(&server).metadata().unwrap().len());
        append(&path, &[damage, b"*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n"].concat());
        let before = fs::read(&path).unwrap();
        let error = server.restart(AOF).unwrap_err().to_string();
        assert!(error.contains(&format!("1.incr.aof: offset {offset}: ")), "{error}");
        assert!(error.contains(cause), "{error}");
        assert_eq!(fs::read(&path).unwrap(), before);
    }
}

#[test]
fn damage_near_the_end_of_an_aof_is_set_aside_if_the_limit_allows() {
    let (mut server, contents) = filled(AOF);
    server.kill();
    let tail = b"*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$4\r\ntext\r\njunk*1\r\n$4\r\nEXEC\r\n";
    let path = incremental(&server);
    append(&path, tail);
    let mut restart = |limit: usize| {
        let limit = ["--aof-load-corrupt-tail-max-size", &limit.to_string()];
        server.restart(&[AOF, &limit, &["--aof-load-truncated", "no"]].concat())
    };
    assert!(restart(tail.len()).unwrap_err().to_string().contains("follow the damage"));
    restart(tail.len() + 1).unwrap();
    assert_holds(&server, &contents);
    assert_eq!(fs::read(path.with_extension("aof.torn")).unwrap(), tail);
}

#[test]
fn a_damaged_exec_is_not_taken_for_an_open_transaction() {
    let (mut server, _) = filled(AOF);
    server.kill();
    let path = incremental(&server);
    append(&path, b"*1\r\n$5\r\nMULTI\r\n*1\r\n$4\r\nEXEB\r\n*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n");
    let (before, cause) = (fs::read(&path).unwrap(), "Unknown command \"EXEB\"");
    assert!(matches!(check(&path), (false, text) if text.contains(cause)));
    assert!(server.restart(AOF).unwrap_err().to_string().contains(cause));
    assert_eq!(fs::read(&path).unwrap(), before);
}

#[test]
fn a_damaged_dump_stops_start_up_and_is_not_saved_over() {
    let (mut server, _) = filled(&["--rdbcompression", "no"]);
    server.client().ok("SAVE");
    let path = server.folder().join("dump.rdb");
    assert!(check(&path).1.contains("string 3, list 1, set 2, zset 1, hash 1, stream 1"));
    let mut bytes = fs::read(&path).unwrap();
    let at = bytes.windows(7).position(|text| text == b"repeats").unwrap();
    bytes[at] = b'R';
    fs::write(&path, &bytes).unwrap();

    assert!(matches!(check(&path), (false, text) if text.contains("wrong checksum")));
    assert!(server.client().run("DEBUG RELOAD NOSAVE").is_error());
    assert_eq!(server.client().run("EXISTS text"), 1);
    assert!(server.restart(SAVING).unwrap_err().to_string().contains("wrong checksum"));
    assert_eq!(fs::read(&path).unwrap(), bytes);
}

#[test]
fn a_second_server_on_the_same_files_is_refused() {
    for (flags, command) in [(SAVING, "SAVE"), (AOF, "CONFIG SET appendonly yes")] {
        let first = start(flags);
        let beside = ["--dir", first.folder().to_str().unwrap()];
        let error = Process::start(binary(), &[flags, &beside].concat()).err().unwrap();
        assert!(error.to_string().contains("another server is using this file"), "{error}");
        let reader = start(&beside);
        assert!(reader.client().run(command).text().contains("another server"));
    }
}

#[test]
fn clients_are_told_to_wait_during_a_load_and_a_shutdown_then_saves_nothing() {
    let mut server = start(&["--loading-process-events-interval-bytes", "1024"]);
    let (mut loader, mut other) = (server.client(), server.client());
    loader.ok("DEBUG POPULATE 20000");
    loader.ok("SAVE");
    let saved = fs::read(server.folder().join("dump.rdb")).unwrap();
    loader.ok("CONFIG SET key-load-delay 5000");
    loader.send("DEBUG RELOAD NOSAVE");
    wait_until("the load has begun", || other.info("loading") == "1");
    assert_eq!(other.info_number("loading_total_bytes"), saved.len() as u64);
    assert!(other.run("GET key:1").text().starts_with("LOADING"));
    assert!(other.run("CONFIG SET appendonly yes").text().starts_with("LOADING"));
    // A pause ends on time, though the load has not.
    other.ok("CLIENT PAUSE 0");
    assert_eq!(other.info("loading"), "1");
    other.send("SHUTDOWN SAVE");
    assert!(server.wait().unwrap().success());
    assert_eq!(fs::read(server.folder().join("dump.rdb")).unwrap(), saved);
}

#[test]
fn requests_that_a_snapshot_holds_are_run_after_their_client_has_gone() {
    for io_threads in ["1", "2"] {
        let server = start(&["--io-threads", io_threads]);
        let (mut client, mut other) = (server.client(), server.client());
        client.ok("SETRANGE large 40000000 x");
        client.ok("RPUSH list a");
        // Keeping the old string puts the snapshot over its limit, until that has been written.
        client.send_bytes("BGSAVE\r\nBITOP NOT large large\r\nRPUSH list b\r\nINCR count\r\n");
        drop(client);
        wait_until("the requests have run", || other.run("GET count") == "1");
        assert_eq!(other.run("LLEN list"), 2);
        wait_until("the client is gone", || other.info("connected_clients") == "1");
    }
}

#[test]
fn requests_behind_large_replies_are_run_after_their_client_has_gone() {
    for io_threads in ["1", "2"] {
        let server = start(&["--io-threads", io_threads]);
        let (mut client, mut other) = (server.client(), server.client());
        client.ok("SETRANGE large 5000000 x");
        client.send_bytes("GET large\r\n".repeat(30) + "INCR count\r\n");
        client.socket().shutdown(Shutdown::Write).unwrap();
        drop(client);
        wait_until("the requests have run", || other.run("GET count") == "1");
        wait_until("the client is gone", || other.info("connected_clients") == "1");
    }
}

#[test]
fn the_header_follows_the_data_and_the_setting() {
    let server = start(&[]);
    let mut client = server.client();
    let mut header = |change: &str, format: &str| {
        client.ok(change);
        client.ok(&format!("CONFIG SET rdb-format {format}"));
        let reply = client.run("SAVE").text();
        let file = fs::read(server.folder().join("dump.rdb")).unwrap();
        if reply == "OK" { String::from_utf8_lossy(&file[..9]).into() } else { reply }
    };
    assert_eq!(header("HSET hash a 1", "redis"), "REDIS0011");
    assert_eq!(header("PING", "valkey"), "REDIS0011");
    assert_eq!(header("PING", "redis-7.0"), "REDIS0010");
    assert_eq!(header("HEXPIRE hash 1000 FIELDS 1 a", "redis"), "REDIS0012");
    assert_eq!(header("PING", "valkey"), "VALKEY080");
    assert!(header("PING", "redis-7.0").contains("cannot hold hash fields that expire"));
}

/// The files in `stored` were written by version 0.1 after `fill`, and must never be regenerated.
#[test]
fn the_files_of_earlier_versions_still_open() {
    let (_, contents) = filled(&[]);
    let stored = ruddle_harness::workspace_root().join("tests/blackbox/stored");
    for flags in [&["--dbfilename", "redis.rdb"][..], &["--dbfilename", "valkey.rdb"], AOF] {
        let folder = tempfile::tempdir().unwrap();
        ruddle_harness::copy_folder(&stored, folder.path()).unwrap();
        assert_holds(&Process::start_in(folder, binary(), flags).unwrap(), &contents);
    }
}

#[test]
fn migrate_deletes_only_what_the_target_has_stored() {
    let ((source, _), mut target) = (filled(AOF), start(&["--requirepass", "KEYS"]));
    let (mut client, port) = (source.client(), target.address().port());
    let mut migrate = |rest: &str| client.run(&format!("MIGRATE 127.0.0.1 {port} {rest}")).text();
    assert!(migrate("text 0 30000").contains("replied with error: NOAUTH"));
    assert!(migrate("text 99 30000 AUTH KEYS").contains("DB index is out of range"));
    assert_eq!(migrate("absent 0 30000"), "NOKEY");
    assert_eq!(migrate("list 0 30000 COPY AUTH KEYS"), "OK");
    assert!(migrate("'' 0 30000 AUTH2 default KEYS KEYS list text hash").contains("BUSYKEY"));

    let mut there = target.client();
    there.ok("AUTH KEYS");
    assert_eq!(there.run("DBSIZE"), 3);
    assert!(there.run("TTL text").integer() > 0);
    assert_eq!(source.client().run("EXISTS list text hash"), 1);
    let log = fs::read(incremental(&source)).unwrap();
    assert!(log.ends_with(b"*3\r\n$3\r\nDEL\r\n$4\r\ntext\r\n$4\r\nhash\r\n"));

    target.restart(&[]).unwrap();
    assert_eq!(migrate("list 0 30000"), "OK");
    target.signal("STOP").unwrap();
    assert!(migrate("words 0 50").starts_with("IOERR"));
    assert_eq!(source.client().run("EXISTS words"), 1);
}

#[test]
fn an_embedded_server_keeps_its_data_where_it_is_asked_to() {
    let folder = tempfile::tempdir().unwrap();
    let start = |name, value| {
        let builder = ruddle_server::Server::builder().set("dir", folder.path().to_str().unwrap());
        builder.set(name, value).start().unwrap()
    };
    Client::connect(start("save", "").address()).ok("SET key 0");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
    for (count, (name, value)) in (1..).zip([("save", "60 1"), ("appendonly", "yes")]) {
        assert_eq!(Client::connect(start(name, value).address()).run("INCR key"), count);
    }
    assert_eq!(Client::connect(start("appendonly", "yes").address()).run("GET key"), "2");
}

#[test]
fn kill_9_loses_no_acknowledged_write() {
    assert!(crash_rounds(binary(), 6).unwrap().writes >= 6);
}

#[test]
fn a_check_lists_every_key_that_cannot_load() {
    let foreign = |key: &str| {
        let value = b"\x81\x49\xe2\x52\x38\xdf\x91\x2c\x03\x02\x07\x05\x02ab\x00";
        [b"\x07\x01", key.as_bytes(), value].concat()
    };
    let others = b"\x00\x01g\x01v\x10\x01h\x03bad\x00\x01g\x01w";
    let bytes =
        [&b"REDIS0011"[..], &foreign("a"), others, &foreign("b"), b"\xff", &[0; 8]].concat();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();

    let (is_ok, text) = check(file.path());
    let listed = text.lines().filter_map(|line| line.split("key \"").nth(1)?.get(..1));
    assert_eq!((is_ok, Vec::from_iter(listed)), (false, vec!["a", "h", "b", "g"]), "{text}");
    assert!(text.contains("records that cannot load: 4"), "{text}");
}

#[test]
fn a_flush_is_logged_and_undone_as_the_manual_says() {
    let flags = [AOF, &["--aof-history", "24h"]].concat();
    let (mut server, contents) = filled(&flags);
    let mut client = server.client();
    for line in ["ACL SETUSER ops on nopass +@all ~*", "AUTH ops any", "CLIENT SETNAME cleaner"] {
        client.ok(line);
    }
    for line in ["FLUSHALL", "FLUSHALL", "SET later 1", "BGREWRITEAOF"] {
        client.ok(line);
    }
    wait_for_snapshots(&mut client);
    let log = server.log();
    let line = log.lines().find(|line| line.contains("FLUSHALL at")).unwrap();
    assert!(line.contains("removes 9 keys") && line.ends_with(r#"name="cleaner" user="ops""#));

    let folder = server.folder().to_owned();
    let restore = |until: &str, output: &str| {
        let flags = ["--restore", "appendonlydir", "--until", until, "--output", output];
        let output = Command::new(binary()).current_dir(&folder).args(flags).output().unwrap();
        (
            output.status.success(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    assert_eq!(
        restore("last-flush", "restored.rdb"),
        (true, "Wrote 9 keys to restored.rdb\n".into())
    );
    assert!(
        matches!(restore("last-flush", "restored.rdb"), (false, text) if text.contains("exists"))
    );
    assert!(matches!(restore("1000", "early.rdb"), (false, text) if text.contains("at that time")));
    assert!(!folder.join("early.rdb").exists());

    server.kill();
    fs::rename(folder.join("appendonlydir"), folder.join("appendonlydir.flushed")).unwrap();
    fs::rename(folder.join("restored.rdb"), folder.join("dump.rdb")).unwrap();
    server.restart(&flags).unwrap();
    assert_holds(&server, &contents);
}
