//! Primaries that restart with less data than their replicas have.

use std::fs;
use std::path::PathBuf;

use ruddle_harness::{Process, wait_until};

use super::{assert_equal, await_info, await_log, catch_up, follow, replica_of, side_files, start};

/// Restarts a primary, and runs `lines` on it before the replica can reach it.
fn crash(primary: &mut Process, flags: &[&str], replica: &Process, lines: &[&str]) {
    catch_up(replica, primary);
    replica.signal("STOP").unwrap();
    restart(primary, flags, lines);
    replica.signal("CONT").unwrap();
}

fn restart(server: &mut Process, flags: &[&str], lines: &[&str]) {
    server.restart(&[&["--repl-diskless-sync-delay", "0"], flags].concat()).unwrap();
    run_all(server, lines);
}

fn run_all(server: &Process, lines: &[&str]) {
    lines.iter().for_each(|line| _ = server.client().ok(line));
}

/// What each of a server's side files has at `key`.
fn saved_aside(server: &Process, key: &str) -> Vec<String> {
    let read = |path: &PathBuf| {
        let name = path.file_name().unwrap().to_str().unwrap();
        let rescued = start(&["--dir", server.folder().to_str().unwrap(), "--dbfilename", name]);
        rescued.client().run(&format!("GET {key}")).text()
    };
    side_files(server).iter().map(read).collect()
}

#[test]
fn a_primary_that_restarts_empty_is_refused_until_the_operator_decides() {
    let mut primary = start(&[]);
    primary.client().ok("SET precious 1");
    let replica = replica_of(&primary, &[]);
    crash(&mut primary, &[], &replica, &["MSET a 1 b 2 c 3"]);
    await_info(&replica, "master_data_lost", "1");
    assert_eq!(replica.client().run("GET precious"), "1");
    assert_eq!(primary.client().run("GET a"), "1", "nobody is there to promote the replica");
    assert_eq!(primary.client().info_number("sync_full"), 0);

    follow(&replica, &primary);
    assert_equal(&replica, &primary);
    let [side_file] = &side_files(&replica)[..] else { panic!("there is not one side file") };
    let name = side_file.file_name().unwrap().to_str().unwrap();
    assert!(replica.log().contains(name));
    let rescued = start(&["--dir", replica.folder().to_str().unwrap(), "--dbfilename", name]);
    assert_eq!(rescued.client().run("GET precious"), "1");

    follow(&rescued, &primary);
    assert_equal(&rescued, &primary);
    assert_eq!(side_files(&replica).len(), 1, "a sync that was asked for saves nothing");
}

#[test]
fn a_flushall_reaches_a_replica_even_by_a_full_sync() {
    let mut primary = start(&[]);
    primary.client().ok("SET k v");
    let replica = replica_of(&primary, &[]);
    crash(&mut primary, &[], &replica, &["FLUSHALL", "SET k w"]);
    assert_equal(&replica, &primary);

    replica.signal("STOP").unwrap();
    let lines = ["CLIENT KILL TYPE replica", r#"SET large "x"*3000000"#, "FLUSHALL"];
    lines.iter().for_each(|line| _ = primary.client().ok(line));
    replica.signal("CONT").unwrap();
    assert_equal(&replica, &primary);
    assert_eq!(primary.client().info_number("sync_full"), 2);
}

#[test]
fn crashes_that_lose_nothing_leave_no_side_file() {
    for (flags, persist) in [(&["--appendonly", "yes"][..], "PING"), (&[], "SAVE")] {
        let mut primary = start(flags);
        primary.client().ok("MSET a 1 b 2");
        primary.client().ok(persist);
        let replica = replica_of(&primary, &[]);
        for writes in [&[][..], &[], &["DEL a", persist], &["INCR b", persist]] {
            crash(&mut primary, flags, &replica, writes);
            assert_equal(&replica, &primary);
        }
        assert_eq!(side_files(&replica).len(), 0);
    }
}

#[test]
fn an_older_dump_is_followed_after_a_side_file_of_which_the_largest_and_newest_stay() {
    let mut primary = start(&[]);
    let replica = replica_of(&primary, &["--rdbcompression", "no"]);
    primary.client().ok("SET n 0");
    primary.client().ok("SAVE");
    for size in [100_000, 1, 2, 3, 4] {
        primary.client().ok(&format!(r#"SET n "1"*{size}"#));
        crash(&mut primary, &[], &replica, &[]);
        assert_equal(&replica, &primary);
    }
    wait_until("three are left", || side_files(&replica).len() == 3);
    let mut files = side_files(&replica);
    files.sort();
    let sizes = files.iter().map(|path| {
        let name = path.file_name().unwrap().to_str().unwrap();
        let rescued = start(&["--dir", replica.folder().to_str().unwrap(), "--dbfilename", name]);
        rescued.client().run("STRLEN n").integer()
    });
    assert_eq!(sizes.collect::<Vec<_>>(), [100_000, 3, 4]);
}

#[test]
fn under_a_sentinel_a_primary_with_an_older_dump_serves_no_data() {
    let mut primary = start(&[]);
    let replica = replica_of(&primary, &[]);
    let mut sentinel = replica.client();
    sentinel.ok("SUBSCRIBE __sentinel__:hello");
    ["SET n 1", "SAVE", "SET n 2"].iter().for_each(|line| _ = primary.client().ok(line));
    crash(&mut primary, &[], &replica, &[]);
    await_info(&replica, "master_data_lost", "1");
    for line in ["PING", "GET n", "SET n 3", "FLUSHALL"] {
        assert!(primary.client().run(line).text().starts_with("DATALOST"), "{line}");
    }

    replica.client().ok("REPLICAOF NO ONE");
    follow(&primary, &replica);
    assert_equal(&primary, &replica);
    assert_eq!(primary.client().run("GET n"), "2");
    assert_eq!(side_files(&primary).len(), 0);
}

#[test]
fn data_that_cannot_be_saved_aside_is_kept_until_the_operator_decides() {
    let mut primary = start(&[]);
    primary.client().ok("SET precious 1");
    let folder = tempfile::tempdir().unwrap();
    let flags = ["--dir", folder.path().to_str().unwrap(), "--repl-diskless-load", "swapdb"];
    let replica = replica_of(&primary, &flags);
    drop(folder);
    crash(&mut primary, &[], &replica, &["FLUSHALL"]);
    await_log(&replica, "ours cannot be saved first");
    assert_eq!(replica.client().run("GET precious"), "1");

    replica.client().ok("CONFIG SET replica-save-unrelated-data no");
    assert_equal(&replica, &primary);
}

#[test]
fn a_primary_that_took_writes_after_it_was_replaced_keeps_them_in_a_side_file() {
    for (line, files) in [("SET late 1", 1), ("PUBLISH news nothing", 0)] {
        let old = start(&[]);
        let new = replica_of(&old, &[]);
        old.client().ok("SET early 1");
        catch_up(&new, &old);
        // A save notes where the last change was, which the cron would do a moment later.
        old.client().ok("SAVE");
        new.client().ok("REPLICAOF NO ONE");
        old.client().ok(line);
        follow(&old, &new);
        assert_equal(&old, &new);
        assert_eq!(side_files(&old).len(), files, "{line}");
    }
}

#[test]
fn an_empty_primary_is_still_refused_after_a_clean_restart_until_a_flushall() {
    let flags = ["--save", "3600 1"];
    let mut primary = start(&flags);
    primary.client().ok("SET precious 1");
    let replica = replica_of(&primary, &[]);
    crash(&mut primary, &flags, &replica, &[]);
    await_info(&replica, "master_data_lost", "1");

    primary.signal("TERM").unwrap();
    primary.wait().unwrap();
    assert!(primary.folder().join("dump.rdb").exists());
    restart(&mut primary, &flags, &[]);
    let attempts = || replica.client().info_number("master_total_sync_attempts");
    let before = attempts();
    wait_until("it has asked again", || attempts() >= before + 2);
    assert_eq!(replica.client().info("master_data_lost"), "1");
    assert_eq!(replica.client().run("GET precious"), "1");

    primary.client().ok("FLUSHALL");
    assert_equal(&replica, &primary);
    assert_eq!(saved_aside(&replica, "precious"), ["1"]);
}

#[test]
fn a_second_restart_does_not_hide_what_the_first_one_lost() {
    let plain_aof = ["--appendonly", "yes", "--aof-use-rdb-preamble", "no"];
    let (dump, aof) = (&[][..], &plain_aof[..2]);
    for (flags, is_seen) in [(dump, false), (dump, true), (aof, false), (&plain_aof[..], true)] {
        let mut primary = start(&[]);
        primary.client().ok("SET precious 1");
        let replica = replica_of(&primary, &[]);
        if is_seen {
            crash(&mut primary, flags, &replica, &[]);
            await_info(&replica, "master_data_lost", "1");
            replica.signal("STOP").unwrap();
        } else {
            replica.signal("STOP").unwrap();
            restart(&mut primary, flags, &[]);
        }
        run_all(&primary, &["MSET a 1 b 2", "SAVE"]);
        restart(&mut primary, flags, &[]);
        replica.signal("CONT").unwrap();
        assert_equal(&replica, &primary);
        assert_eq!(saved_aside(&replica, "precious"), ["1"], "{flags:?} {is_seen}");
    }
}

#[test]
fn restarts_that_lose_nothing_leave_no_side_file_however_many_a_replica_misses() {
    for flags in [&[][..], &["--appendonly", "yes"]] {
        let mut primary = start(flags);
        let replica = replica_of(&primary, &[]);
        run_all(&primary, &["INCR n", "SAVE"]);
        catch_up(&replica, &primary);
        replica.signal("STOP").unwrap();
        (0..3).for_each(|_| restart(&mut primary, flags, &["INCR n", "SAVE"]));
        replica.signal("CONT").unwrap();
        assert_equal(&replica, &primary);
        assert_eq!(side_files(&replica).len(), 0, "{flags:?}");
    }
}

#[test]
fn a_replica_that_crashed_too_saves_its_aof_aside_only_if_the_primary_may_lack_some() {
    let aof = ["--appendonly", "yes"];
    for (flags, saved) in [(&[][..], &["2"][..]), (&aof[..], &[][..])] {
        let mut primary = start(flags);
        let mut replica = replica_of(&primary, &aof);
        let mut client = primary.client();
        ["SET n 1", "SAVE", "SET n 2"].iter().for_each(|line| _ = client.ok(line));
        wait_until("it is in the AOF", || client.ok("WAITAOF 0 1 100").items()[1] == 1);
        replica.kill();
        restart(&mut primary, flags, &[]);
        let port = primary.address().port().to_string();
        restart(&mut replica, &[&aof[..], &["--replicaof", "127.0.0.1", &port]].concat(), &[]);
        assert_equal(&replica, &primary);
        assert_eq!(saved_aside(&replica, "n"), saved);
    }
}

#[test]
fn a_dump_keeps_its_age_when_an_aof_is_made_from_it() {
    for (last, restarts, saved) in
        [("SET n 2", 1, &["2"][..]), ("SET n 2", 2, &["2"]), ("PING", 1, &[])]
    {
        let mut primary = start(&[]);
        let replica = replica_of(&primary, &[]);
        run_all(&primary, &["SET n 1", "SAVE", last]);
        catch_up(&replica, &primary);
        replica.signal("STOP").unwrap();
        (0..restarts).for_each(|_| restart(&mut primary, &["--appendonly", "yes"], &[]));
        replica.signal("CONT").unwrap();
        assert_equal(&replica, &primary);
        assert_eq!(saved_aside(&replica, "n"), saved, "{last} {restarts}");
    }
}

#[test]
fn a_primary_that_yields_keeps_the_writes_since_its_restart_in_a_side_file() {
    let mut primary = start(&[]);
    let replica = replica_of(&primary, &[]);
    let mut sentinel = replica.client();
    sentinel.ok("SUBSCRIBE __sentinel__:hello");
    run_all(&primary, &["SET n 1", "SAVE", "SET n 2"]);
    crash(&mut primary, &[], &replica, &["SET late 1"]);
    await_info(&replica, "master_data_lost", "1");
    replica.client().ok("REPLICAOF NO ONE");
    follow(&primary, &replica);
    assert_equal(&primary, &replica);
    assert_eq!(saved_aside(&primary, "late"), ["1"]);
}

#[test]
fn a_primary_that_restarts_after_it_was_replaced_keeps_only_new_writes_in_a_side_file() {
    let cases: [(&[&[&str]], &[&str]); 4] = [
        (&[&["SET late 1"]], &["1"]),
        (&[&["SET late 1", "SAVE"], &[]], &["1"]),
        (&[&[]], &[]),
        (&[&["SAVE"], &[]], &[]),
    ];
    for (runs, saved) in cases {
        let mut old = start(&[]);
        let new = replica_of(&old, &[]);
        run_all(&old, &["SET n 1", "SAVE", "SET n 2"]);
        catch_up(&new, &old);
        new.client().ok("REPLICAOF NO ONE");
        runs.iter().for_each(|lines| restart(&mut old, &[], lines));
        let mut sentinel = old.client();
        sentinel.ok("SUBSCRIBE __sentinel__:hello");
        follow(&old, &new);
        assert_equal(&old, &new);
        assert_eq!(saved_aside(&old, "late"), saved, "{runs:?}");
    }
}

#[test]
fn a_former_primary_that_cannot_save_its_last_writes_aside_keeps_them() {
    let folder = tempfile::tempdir().unwrap();
    let old = start(&["--dir", folder.path().to_str().unwrap(), "--repl-diskless-load", "swapdb"]);
    let new = replica_of(&old, &[]);
    new.client().ok("REPLICAOF NO ONE");
    old.client().ok("SET late 1");
    fs::remove_dir_all(folder.path()).unwrap();
    follow(&old, &new);
    await_log(&old, "ours cannot be saved first");
    assert_eq!(old.client().run("GET late"), "1");
}
