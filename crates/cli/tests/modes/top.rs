//! `--top --json`. `cargo xtask interop cli-top` looks at the view in a terminal.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::filled_cluster;
use crate::support::{Node, assert_has};

/// Does `work` before each line, and returns the first that `is_wanted`.
fn watch(
    mut program: Command,
    mut work: impl FnMut(),
    is_wanted: impl Fn(&Value) -> bool,
) -> Value {
    let mut top = program
        .args("--top --json -i 0.05 -r 400".split(' '))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(top.stdout.take().unwrap()).lines().map(Result::unwrap);
    let found = lines.find_map(|line| {
        assert!(!line.contains(char::is_control), "{line:?}");
        work();
        Some(serde_json::from_str(&line).unwrap()).filter(&is_wanted)
    });
    top.kill().unwrap();
    top.wait().unwrap();
    found.expect("no line is as expected")
}

#[test]
fn it_shows_what_clients_do_and_not_its_own_commands() {
    let server = Node::with(&[("slowlog-log-slower-than", "0")]);
    assert_has(&server.run("--top").unwrap_err(), "needs a terminal");
    let mut client = server.client();
    client.ok("CLIENT SETNAME worker");
    assert_eq!(server.json("--top -r 1 -i 0.01")["commands"], json!([]));

    let has = |line: &Value, list: &str, field: &str, text: &str| {
        line[list]["rows"].as_array().unwrap().iter().any(|row| row[field] == text)
    };
    let line = watch(
        server.program(""),
        || _ = client.ok(r#"INCR "\x1b[2J\xc2\x9b""#),
        |line| {
            line["commands"][0]["name"] == "INCR"
                && line["p99_us"].is_u64()
                && has(line, "hot_keys", "key", "\x1b[2J\u{9b}")
                && has(line, "slow_log", "command", "INCR \x1b[2J\u{9b}")
        },
    );
    assert!(has(&line, "clients", "name", "worker"));
    assert_eq!(line["commands_per_sec"], line["commands"][0]["calls_per_sec"]);

    server.client().ok("ACL SETUSER viewer on nopass +info");
    let line = server.json("--user viewer --top -r 1 -i 0.01");
    assert_eq!(line["keys"], 1);
    assert_has(line["slow_log"]["error"].as_str().unwrap(), "NOPERM");
}

#[test]
fn it_covers_a_cluster_and_says_when_a_node_is_missing() {
    let [first, second, third] = filled_cluster();
    let line = second.json("--top -r 1 -i 0.01");
    assert_eq!((&line["keys"], &line["complete"]), (&json!(100), &json!(true)));

    // Even the node that was named may go.
    let (program, mut third) = (third.program(""), Some(third));
    let line = watch(program, || drop(third.take()), |line| line["complete"] == false);
    assert_eq!(line["keys"], 80);
    assert_has(&first.run("--top --json -r 1 -i 0.01").unwrap_err(), "lack a node");
}
