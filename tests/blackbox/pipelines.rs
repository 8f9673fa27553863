//! Commands that arrive together are admitted together, and must still act as if one by one.

use ruddle_harness::{Client, Request, request};

use crate::start;
use crate::support::{wait_for_field, with_each_io_threads};

fn replies(client: &mut Client, lines: &[&str]) -> Vec<String> {
    let requests: Vec<Request> = lines.iter().map(|line| line.parse().unwrap()).collect();
    client.pipeline(&requests).iter().map(ToString::to_string).collect()
}

#[test]
fn each_command_of_a_pipeline_is_answered_and_counted() {
    let server = start(&[]);
    let (mut client, mut admin) = (server.client(), server.client());
    let id = client.ok("CLIENT ID").integer();
    let got = replies(&mut client, &["SET k v", "GET", "GET k k", "INCR k", "GET k", "STRLEN k"]);
    let arity = "-ERR wrong number of arguments for 'get' command";
    assert_eq!(
        got,
        ["+OK", arity, arity, "-ERR value is not an integer or out of range", "\"v\"", ":1"]
    );
    let line = admin.ok(&format!("CLIENT LIST ID {id}")).text();
    assert!(line.contains(" cmd=strlen ") && line.contains(" tot-cmds=7"), "{line}");
    let gets = admin.try_info("commandstats", "cmdstat_get").unwrap();
    assert!(gets.starts_with("calls=1,") && gets.contains("rejected_calls=2,"), "{gets}");
}

#[test]
fn a_change_of_state_in_a_pipeline_holds_for_the_next_command() {
    for (change, answer) in [
        ("SELECT 1", ":1"),
        ("MULTI", "+QUEUED"),
        ("SUBSCRIBE news", "-ERR Can't execute 'incr'"),
        ("ACL SETUSER default -incr", "-NOPERM"),
        ("CONFIG SET maxmemory 1", "-OOM"),
        ("CONFIG SET min-replicas-to-write 1", "-NOREPLICAS"),
    ] {
        let server = start(&[]);
        let got = replies(&mut server.client(), &["INCR n", "INCR n", change, "INCR n"]);
        assert!(got[1] == ":2" && got[3].starts_with(answer), "{got:?}");
    }
}

#[test]
fn a_login_that_a_pause_has_held_lifts_the_limits_for_what_follows() {
    with_each_io_threads(&["--requirepass", "secret"], |server| {
        let [mut admin, mut patient, mut hasty] = [(); 3].map(|()| server.client());
        let (login, long) = (request!["AUTH", "secret"], request!["RPUSH", "list"].with(0..20));
        admin.call(&login);
        admin.ok("CLIENT PAUSE 200");
        patient.try_send(&login).unwrap();
        assert_eq!(hasty.pipeline(&[login, long.clone()])[1], 20);
        assert_eq!(patient.read(), "OK");
        assert_eq!(patient.call(&long), 40);
    });
}

#[test]
fn a_worker_that_has_waited_for_a_snapshot_and_then_blocked_may_leave() {
    with_each_io_threads(&[], |server| {
        let (mut admin, mut worker) = (server.client(), server.client());
        admin.call(&request!["RPUSH", "work"].with((0..20_000).map(|_| "x".repeat(100))));
        worker.send_bytes("BGSAVE\r\nBLMOVE jobs work LEFT RIGHT 0\r\n");
        worker.read();
        wait_for_field(&mut admin, "rdb_bgsave_in_progress", 0);
        assert_eq!(admin.info_number("blocked_clients"), 1);
        drop(worker);
        wait_for_field(&mut admin, "blocked_clients", 0);
        assert_eq!(replies(&mut admin, &["RPUSH jobs a", "LLEN jobs"]), [":1", ":1"]);
    });
}

#[test]
fn a_worker_that_leaves_while_its_login_is_paused_takes_no_job() {
    with_each_io_threads(&["--requirepass", "secret"], |server| {
        let (mut admin, mut worker) = (server.client(), server.client());
        replies(&mut admin, &["AUTH secret", "RPUSH jobs a", "CLIENT PAUSE 1000"]);
        worker.send_bytes("AUTH secret\r\nBLPOP jobs 0\r\n");
        drop(worker);
        wait_for_field(&mut admin, "connected_clients", 1);
        assert_eq!(admin.run("LLEN jobs"), 1);
    });
}

#[test]
fn a_key_that_changes_many_times_at_once_wakes_each_waiter_once() {
    let server = start(&[]);
    let [mut admin, mut first, mut second] = [(); 3].map(|()| server.client());
    replies(&mut admin, &["XGROUP CREATE a g $ MKSTREAM", "XGROUP CREATE b g $ MKSTREAM"]);
    for (waiting, reader) in [(1, &mut first), (2, &mut second)] {
        reader.send("XREADGROUP GROUP g me BLOCK 0 STREAMS a b > >");
        wait_for_field(&mut admin, "blocked_clients", waiting);
    }
    let runs = |admin: &mut Client| {
        let clients = admin.ok("CLIENT LIST").text();
        let line = clients.lines().find(|line| line.contains("flags=b")).unwrap();
        line.split(' ').find_map(|it| it.strip_prefix("tot-cmds=")?.parse::<u64>().ok()).unwrap()
    };
    let script = "for _ = 1, 50 do redis.call('XADD', 'a', '*', 1, 1) redis.call('XADD', 'b', '*', 1, 1) end";
    let before = runs(&mut admin);
    admin.call(&request!["EVAL", script, 0]);
    assert_eq!(first.read().items().len(), 2);
    assert!(runs(&mut admin) <= before + 2, "once for each key");
}

#[test]
fn an_eviction_is_told_even_if_the_next_reply_is_skipped() {
    let server = start(&["--maxmemory", "1mb", "--maxmemory-policy", "volatile-lru"]);
    let mut client = server.client();
    replies(&mut client, &["HELLO 3", "SET k v EX 1000", "CLIENT TRACKING ON", "GET k"]);
    client.send_bytes("SETRANGE big 2000000 x\r\nCLIENT REPLY SKIP\r\nPING\r\nEXISTS k\r\n");
    let got = [(); 3].map(|()| client.read().to_string());
    assert_eq!(got, [":2000001", r#"push["invalidate", ["k"]]"#, ":0"]);
}
