//! Founding on existing data, snapshots, and members that lose their files.

use std::fs;

use ruddle_harness::{request, wait_until};

use super::{QUICK, Quorum, assert_reply, field};
use crate::start;

#[test]
fn a_quorum_is_founded_on_one_members_dump_or_aof() {
    for flags in [["--save", "3600 1"], ["--appendonly", "yes"]] {
        let members = vec![start(&[]), start(&flags), start(&[])];
        let mut client = members[1].client();
        client.ok("SET key dumped");
        client.ok("SAVE");
        client.ok("SET key appended");
        let dump = fs::read(members[1].folder().join("dump.rdb")).unwrap();

        let mut quorum = Quorum::found(members, &[flags, QUICK].concat());
        let expected = if flags[0] == "--save" { "dumped" } else { "appended" };
        assert_eq!(quorum.client().run("GET key").text(), expected);
        quorum.client().ok("FLUSHALL");
        (0..3).for_each(|at| quorum.restart(at));
        assert_reply(&quorum.client().run("DBSIZE"), ":0");
        assert_eq!(fs::read(quorum[1].folder().join("dump.rdb")).unwrap(), dump);
    }
}

#[test]
fn snapshots_replace_the_log_and_bring_back_a_member_that_is_far_behind() {
    let mut quorum = Quorum::start_quick(&["--quorum-log-size", "16kb"]);
    let [leader, second, behind] = quorum.roles();
    let mut client = quorum[leader].client();
    client.ok("FT.CREATE index PREFIX 1 doc: SCHEMA title TEXT");
    client.ok("HSET doc:1 title hello");
    client.ok("FUNCTION LOAD \"#!lua name=lib\\nredis.register_function('one', function() return 1 end)\"");
    client.ok("SELECT 2");
    quorum.kill(behind);
    let mut count = 0;
    wait_until("both have made snapshots", || {
        let writes = [request!["INCR", "count"], request!["SET", "filler", "x".repeat(5000)]];
        (0..5).for_each(|_| count = client.pipeline(&writes)[0].integer());
        let snapshots = |at: usize| field(&quorum[at], "quorum_snapshots")?.parse::<u64>().ok();
        snapshots(leader) >= Some(3) && snapshots(second) >= Some(3)
    });
    quorum.restart(behind);
    quorum.wait_until_equal();
    let mut client = quorum.fail_over_to(behind);
    assert_reply(&client.run("FT.SEARCH index hello NOCONTENT"), r#"[:1, "doc:1"]"#);
    assert_reply(&client.run("FCALL one 0"), ":1");

    (0..3).for_each(|at| quorum.restart(at));
    let mut client = quorum.client();
    client.ok("SELECT 2");
    assert_eq!(client.run("INCR count").integer(), count + 1);
    quorum.wait_until_equal();
}

#[test]
fn bgrewriteaof_replaces_the_log_at_once() {
    let quorum = Quorum::start(&[]);
    let mut client = quorum.client();
    client.ok("SET key 1");
    client.ok("BGREWRITEAOF");
    wait_until("a snapshot is made", || client.info_number("quorum_snapshots") == 1);
}

#[test]
fn a_member_with_an_emptied_folder_comes_back_as_a_new_one() {
    let mut quorum = Quorum::start(&[]);
    let [_, emptied, _] = quorum.roles();
    quorum.client().ok("SET key 1");
    let id = field(&quorum[emptied], "quorum_id");
    quorum.kill(emptied);
    fs::remove_dir_all(quorum[emptied].folder().join("quorum")).unwrap();
    quorum.restart(emptied);
    wait_until("it votes", || {
        field(&quorum[emptied], "quorum_role").as_deref() == Some("follower")
    });
    assert_ne!(field(&quorum[emptied], "quorum_id"), id);
    assert_reply(&quorum.fail_over_to(emptied).run("GET key"), r#""1""#);
}

#[test]
fn a_member_that_cannot_apply_the_log_stops() {
    let mut quorum = Quorum::start(&[]);
    let [_, odd, _] = quorum.roles();
    quorum.flags = vec!["--databases".into(), "2".into()];
    quorum.restart(odd);
    let mut client = quorum.client();
    client.ok("SELECT 5");
    client.ok("SET key 1");
    assert_eq!(quorum[odd].wait().unwrap().code(), Some(1));
    assert!(quorum[odd].log().contains("select failed"));
    client.ok("SET key 2");
}
