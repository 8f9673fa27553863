//! Commands that arrive together are admitted together, and must still act as if one by one.

use ruddle_harness::{Client, Request};

use crate::start;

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
