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
