//! MONITOR, and secrets wherever requests are shown.

use ruddle_harness::{Client, Process, wait_until};

use crate::start;

fn monitor(server: &Process) -> Client {
    let mut client = server.client();
    assert_eq!(client.run("MONITOR"), "OK");
    client
}

/// The lines up to that of `ECHO end`, without their times and with `me` for the sender's address.
fn lines(monitor: &mut Client, sender: &mut Client) -> Vec<String> {
    let address = sender.socket().local_addr().unwrap().to_string();
    sender.ok("ECHO end");
    let lines = std::iter::repeat_with(|| {
        let line = monitor.read().text();
        let (time, rest) = line.split_once(' ').unwrap();
        assert_eq!(time.split_once('.').map(|(_, micros)| micros.len()), Some(6), "{line}");
        rest.replace(&address, "me")
    });
    lines.take_while(|line| !line.ends_with(r#""ECHO" "end""#)).collect()
}

#[test]
fn commands_are_shown_in_the_order_that_they_run() {
    let server = start(&[]);
    let (mut monitor, mut client) = (monitor(&server), server.client());
    for line in [
        r#"SET "a b" "\xff\r\n+\"""#,
        "SELECT 2",
        "CONFIG GET hz",
        "NOSUCHCOMMAND",
        "MULTI",
        "INCR n",
        "EXEC",
        r#"EVAL "return redis.call('GET', 'n')" 0"#,
    ] {
        client.run(line);
    }
    assert_eq!(
        lines(&mut monitor, &mut client),
        [
            r#"[0 me] "SET" "a b" "\xff\r\n+\"""#,
            r#"[2 me] "SELECT" "2""#,
            r#"[2 me] "MULTI""#,
            r#"[2 me] "INCR" "n""#,
            r#"[2 me] "EXEC""#,
            r#"[2 me] "EVAL" "return redis.call('GET', 'n')" "0""#,
            r#"[2 lua] "GET" "n""#,
        ]
    );
}

#[test]
fn a_command_that_waits_is_shown_once() {
    let server = start(&[]);
    let (mut monitor, mut worker, mut client) =
        (monitor(&server), server.client(), server.client());
    worker.send("BLPOP jobs 0");
    assert!(monitor.read().text().ends_with(r#""BLPOP" "jobs" "0""#));
    client.ok("RPUSH jobs one");
    worker.read();
    assert_eq!(lines(&mut monitor, &mut client), [r#"[0 me] "RPUSH" "jobs" "one""#]);
}

#[test]
fn a_monitor_keeps_away_from_keys_until_it_resets() {
    let server = start(&[]);
    let mut monitor = monitor(&server);
    assert_eq!(monitor.run("GET a").text(), "ERR Replica can't interact with the keyspace");
    assert_eq!(monitor.run("RESET"), "RESET");
    server.client().ok("SET a 1");
    assert_eq!(monitor.run("GET a"), "1");
}

#[test]
fn a_monitor_outlives_the_idle_timeout() {
    let server = start(&["--timeout", "1"]);
    let mut monitor = monitor(&server);
    assert!(server.client().is_closed());
    assert!(lines(&mut monitor, &mut server.client()).is_empty());
}

#[test]
fn a_monitor_that_does_not_read_is_closed_at_the_output_limit() {
    let server = start(&["--client-output-buffer-limit", "normal 1mb 0 0"]);
    let (_monitor, mut client) = (monitor(&server), server.client());
    wait_until("the monitor is closed", || {
        client.ok(r#"SET a "x"*200000"#);
        client.info_number("client_output_buffer_limit_disconnections") == 1
    });
}

#[test]
fn no_secret_is_shown_or_logged() {
    let flags = ["--slowlog-log-slower-than", "0", "--loglevel", "debug"];
    let server = start(&[&flags[..], &["--rename-command", "auth", "login"]].concat());
    let (mut monitor, mut client) = (monitor(&server), server.client());
    for line in [
        "ACL SETUSER ann on >hunter2 +@all",
        "ACL SETUSER ann >hunter2 +nosuchcommand",
        "LOGIN ann hunter2",
        "LOGIN hunter2",
        "HELLO 2 AUTH ann hunter2",
        "HELLO 9 AUTH ann hunter2",
        "CONFIG SET masterauth hunter2 tls-key-file-pass hunter2",
        "CONFIG SET hz many requirepass hunter2",
        "MULTI",
        "LOGIN ann hunter2",
        "EXEC",
    ] {
        client.run(line);
    }
    let shown = lines(&mut monitor, &mut client).join("\n");
    for text in [shown, client.ok("SLOWLOG GET -1").to_string()] {
        assert!(text.contains("(redacted)") && !text.contains("hunter2"), "{text}");
    }
    assert!(!server.log().contains("hunter2"));
}
