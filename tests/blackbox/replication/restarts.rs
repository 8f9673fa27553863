//! Primaries that restart with less data than their replicas have.

use ruddle_harness::{Process, wait_until};

use super::{assert_equal, await_info, await_log, catch_up, follow, replica_of, side_files, start};

/// Restarts a primary, and runs `lines` on it before the replica can reach it.
fn crash(primary: &mut Process, flags: &[&str], replica: &Process, lines: &[&str]) {
    catch_up(replica, primary);
    replica.signal("STOP").unwrap();
    primary.restart(&[&["--repl-diskless-sync-delay", "0"], flags].concat()).unwrap();
    lines.iter().for_each(|line| _ = primary.client().ok(line));
    replica.signal("CONT").unwrap();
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
    for line in ["PING", "GET n", "SET n 3"] {
        assert!(primary.client().run(line).text().starts_with("DATALOST"), "{line}");
    }

    replica.client().ok("REPLICAOF NO ONE");
    follow(&primary, &replica);
    assert_equal(&primary, &replica);
    assert_eq!(primary.client().run("GET n"), "2");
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
