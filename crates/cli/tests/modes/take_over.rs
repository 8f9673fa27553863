//! `--take-over`, with a Ruddle as the source. `cargo xtask interop take-over` moves Redis and Valkey.

use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use ruddle_harness::{Client, Contents, Port, Times, wait_until};

use crate::support::{Node, assert_has};

const LIBRARY: &str =
    r##"FUNCTION LOAD "#!lua name=l\nredis.register_function('f', function() return 7 end)""##;

/// A source with values of several pages, and an empty target.
fn pair(source: &[(&str, &str)], target: &[(&str, &str)]) -> (Node, Node) {
    let (source, target) = (Node::with(source), Node::with(target));
    let mut client = source.client();
    for line in [
        "MSET [[ key# # ]]*300",
        r#"SET text "x"*600000 EX 9999"#,
        "RPUSH list [[ # ]]*1200",
        "SADD set [[ m# ]]*1200",
        "ZADD zset [[ # m# ]]*1200",
        "HSET hash [[ f# # ]]*1200",
        "HEXPIRE hash 9999 FIELDS 1 f7",
        "ARSET array 5 [[ # ]]*1200",
        "XADD stream 1-1 f v",
        "XGROUP CREATE stream group 0",
        "BF.ADD filter item",
        LIBRARY,
        "SELECT 3",
        "SET other 1",
    ] {
        client.ok(line);
    }
    (source, target)
}

fn take_over(source: &Node, flags: &str) -> String {
    format!("--take-over {} {flags}", source.address)
}

/// The program's standard error, once it has failed and put everything back.
#[track_caller]
fn assert_undone(program: Child, source: &Node, target: &Node) -> String {
    let output = program.wait_with_output().unwrap();
    let errors = String::from_utf8(output.stderr).unwrap();
    assert_has(&errors, "is still the primary, and is serving");
    assert_has(&errors, "is as it was before");
    assert!(!output.status.success());
    source.client().ok("SET still writable");
    assert_eq!((target.client().info("role"), target.key_count()), ("master".into(), 0));
    errors
}

fn spawn(source: &Node, target: &Node, flags: &str) -> Child {
    let mut program = target.program(&take_over(source, &format!("--yes {flags}")));
    program.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

fn signal(program: &Child, name: &str) {
    let line = format!("kill {name} {}", program.id());
    assert!(Command::new("sh").args(["-c", &line]).status().unwrap().success());
}

/// Leaves the program stopped, with the sync over and the comparison yet to begin.
fn spawn_until_synced(source: &Node, target: &Node) -> Child {
    source.client().ok("CONFIG SET repl-diskless-sync-delay 600");
    let program = spawn(source, target, "");
    wait_until("the sync has begun", || source.client().info("connected_slaves") == "1");
    signal(&program, "-STOP");
    source.client().ok("CONFIG SET repl-diskless-sync-delay 0");
    wait_until("the sync is over", || target.client().info("master_link_status") == "up");
    program
}

#[test]
fn a_server_moves_and_moves_back_without_losing_a_write() {
    let (source, target) = pair(&[], &[]);
    for node in [&source, &target] {
        node.client().ok("ACL SETUSER admin on >secret ~* &* +@all");
        node.client().ok("ACL SETUSER default -psync -replconf");
    }
    let is_over = AtomicBool::new(false);
    let addresses = [source.address, target.address];
    let count = || {
        let (mut clients, mut acknowledged) = (addresses.map(Client::connect), 0);
        while !is_over.load(Relaxed) {
            match clients[0].run("INCR count").as_integer() {
                Some(_) => acknowledged += 1,
                None => clients.swap(0, 1),
            }
        }
        acknowledged
    };
    let (report, acknowledged) = thread::scope(|scope| {
        let counter = scope.spawn(count);
        let login = "--user admin -a secret --no-auth-warning";
        let output = target.program(&take_over(&source, &format!("--json {login}"))).output();
        is_over.store(true, Relaxed);
        (output.unwrap(), counter.join().unwrap())
    });
    assert!(report.status.success(), "{report:?}");
    let report: serde_json::Value = serde_json::from_slice(&report.stdout).unwrap();
    assert_eq!((&report["moved"], &report["keys_by_type"]["hash"]), (&true.into(), &1.into()));
    assert_eq!(report["compared"]["without_value"], 1);
    assert_eq!(target.client().ok("INCR count"), acknowledged + 1);
    assert_eq!(target.client().ok("FCALL f 0"), 7);
    assert!(source.client().run("INCR count").text().starts_with("READONLY"));

    target.cli(report["way_back"].as_str().unwrap().strip_prefix("ruddle-cli").unwrap()).unwrap();
    wait_until("they have changed back", || source.client().info("role") == "master");
    let contents = |node: &Node| Contents::read(node.address, Times::Exact).unwrap();
    assert_eq!(contents(&source).difference(&contents(&target)), None);
}

#[test]
fn the_report_names_what_would_not_carry_over_and_changes_nothing() {
    let (source, target) = pair(&[("maxmemory-policy", "allkeys-lru")], &[]);
    let mut client = source.client();
    client.ok("ACL SETUSER worker on >hunter2 ~jobs:* +@list");
    client.ok("SCRIPT LOAD 'return 1'");
    let report = target.run(&take_over(&source, "--dry-run")).unwrap();
    assert_has(
        &report,
        "1 MBbloom--, 1 array, 1 hash, 1 list, 1 set, 1 stream, 302 string, 1 zset",
    );
    assert_has(&report, "worker is missing on the target");
    assert_has(&report, "1 cached script will not be copied");
    assert_has(&report, r#"maxmemory-policy is "allkeys-lru" on the source, and "noeviction""#);
    assert_has(&target.run(&take_over(&source, "")).unwrap_err(), "was not changed");
    assert!(!target.succeeds_on(&take_over(&source, ""), "no"));
    assert_eq!((target.key_count(), target.client().ok("FUNCTION LIST").items().len()), (0, 0));
    assert_eq!(client.info("sync_full"), "0");
}

#[test]
fn a_move_that_would_lose_or_expose_data_is_refused() {
    let (source, target) = pair(&[("replica-read-only", "no")], &[("databases", "2")]);
    target.client().ok("SET mine 1");
    let mut client = source.client();
    client.ok("CONFIG SET requirepass hunter2");
    let mut program = target.program(&take_over(&source, "--yes"));
    let output = program.env("RUDDLE_CLI_SOURCE_AUTH", "hunter2").output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    for part in ["It has 1 key", "in database 3", "replica-read-only", "would expose", "4 things"] {
        assert_has(&text, part);
    }
    assert!(!output.status.success() && !text.contains("hunter2"), "{text}");
    assert_eq!(target.client().ok("GET mine"), "1");
    assert_has(&target.run(&take_over(&target, "--yes")).unwrap_err(), "the source itself");
}

#[test]
fn ctrl_c_during_the_sync_is_undone() {
    let (source, target) = pair(&[("repl-diskless-sync-delay", "600")], &[]);
    let program = spawn(&source, &target, "");
    wait_until("the sync has begun", || source.client().info("connected_slaves") == "1");
    signal(&program, "-INT");
    assert_has(&assert_undone(program, &source, &target), "Interrupted");
    assert_eq!(target.client().ok("CONFIG GET repl-redis-rdb-version").items()[1], "12");
}

#[test]
fn a_change_of_places_that_fails_is_undone() {
    // The source is told of a port on which nothing listens.
    let closed = Port::reserve().unwrap();
    let (source, target) =
        pair(&[], &[("replica-announce-port", &closed.address().port().to_string())]);
    let errors = assert_undone(
        spawn(&source, &target, "--skip-compare --pause-limit 0.2"),
        &source,
        &target,
    );
    assert!(errors.contains("cannot reach the target") || errors.contains("called"), "{errors}");

    target.client().ok("CONFIG SET replica-announce-port 0 maxmemory 500kb");
    assert_has(
        &assert_undone(spawn(&source, &target, "--skip-compare"), &source, &target),
        "maxmemory",
    );
}

#[test]
fn a_difference_in_the_data_stops_the_move() {
    let (source, target) = pair(&[], &[]);
    for (damage, complaint) in [
        ("LSET list 1100 other", r#""list" of database 0 has another value"#),
        ("HPERSIST hash FIELDS 1 f7", r#""hash" of database 0 has another value"#),
        ("SET extra 1", r#""extra" of database 0 is only on the target"#),
    ] {
        let (program, mut client) = (spawn_until_synced(&source, &target), target.client());
        client.ok("CONFIG SET replica-read-only no");
        client.ok(damage);
        client.ok("CONFIG SET replica-read-only yes");
        signal(&program, "-CONT");
        assert_has(&assert_undone(program, &source, &target), complaint);
        wait_until("the link is gone", || source.client().info("connected_slaves") == "0");
    }
}

#[test]
fn the_copy_is_kept_if_the_source_is_lost() {
    let (source, target) = pair(&[], &[]);
    let program = spawn_until_synced(&source, &target);
    drop(source);
    signal(&program, "-CONT");
    let errors = String::from_utf8(program.wait_with_output().unwrap().stderr).unwrap();
    assert_has(&errors, "may not be serving");
    assert_eq!(target.client().ok("GET key300"), "300");
}
