//! The program against scripted servers: what it sends, what it prints and how it exits.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::thread::{self, JoinHandle};

use ruddle_resp::{ReplyReader, Value};

/// Serves one connection, and records the requests.
struct Mock {
    port: String,
    thread: JoinHandle<Vec<String>>,
}

impl Mock {
    /// Gives these replies in turn, where `|` is a line end, and hangs up after the last.
    fn replying(replies: &[&str]) -> Self {
        let mut replies: Vec<String> = replies.iter().rev().map(|&it| it.to_owned()).collect();
        Self::serving(move |_| (replies.pop().expect("one request too many"), !replies.is_empty()))
    }

    /// `answer` gives the reply to a request, and whether to go on.
    fn serving(mut answer: impl FnMut(&str) -> (String, bool) + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port().to_string();
        let thread = thread::spawn(move || {
            let (mut socket, _) = listener.accept().unwrap();
            let (mut reader, mut buffer, mut seen) = (ReplyReader::new(), [0; 4096], Vec::new());
            loop {
                while reader.unread().starts_with(b"\r\n") {
                    reader.consume(2);
                }
                let Some(request) = reader.read().ok().flatten() else {
                    match socket.read(&mut buffer) {
                        Ok(count @ 1..) => reader.feed(&buffer[..count]),
                        _ => return seen,
                    }
                    continue;
                };
                let argv: Vec<_> =
                    request.as_slice().unwrap().iter().filter_map(Value::as_str).collect();
                let (reply, goes_on) = answer(&argv.join(" "));
                seen.push(argv.join(" "));
                socket.write_all(reply.replace('|', "\r\n").as_bytes()).unwrap();
                if !goes_on {
                    return seen;
                }
            }
        });
        Self { port, thread }
    }

    /// The exit status, standard output and standard error.
    fn run(&self, args: &str, input: &str) -> (i32, String, String) {
        let mut child = Command::new(env!("CARGO_BIN_EXE_ruddle-cli"))
            .args(["-p", &self.port])
            .args(args.split_whitespace())
            .env_remove("REDISCLI_AUTH")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
    }

    fn requests(self) -> Vec<String> {
        self.thread.join().unwrap()
    }
}

const STANDALONE: &str = "*2|+mode|+standalone|";

fn success(output: &str) -> (i32, String, String) {
    (0, output.into(), String::new())
}

#[test]
fn it_logs_in_before_the_command() {
    let mock = Mock::replying(&["+OK|", "+OK|", "%0|", ">1|+invalidate|:-1|"]);
    let args = "-u redis://me:pw@127.0.0.1:1/2 --no-auth-warning -3 -x incrby k -1";
    assert_eq!(mock.run(args, "in"), success("-1\n"));
    assert_eq!(mock.requests(), ["AUTH me pw", "SELECT 2", "HELLO 3", "incrby k -1 in"]);
}

#[test]
fn an_empty_password_is_none() {
    let mock = Mock::replying(&["+PONG|"]);
    assert_eq!(mock.run("--pass= --no-auth-warning ping", ""), success("PONG\n"));
    assert_eq!(mock.requests(), ["ping"]);
}

#[test]
fn no_command_runs_in_the_wrong_database() {
    let mock = Mock::replying(&["-ERR out of range|", "+OK|"]);
    let refusal = "SELECT failed: ERR out of range\n".into();
    assert_eq!(mock.run("-n 99 flushdb", ""), (1, String::new(), refusal));
    assert_eq!(mock.requests(), ["SELECT 99"]);
}

#[test]
fn an_error_reply_fails_the_run() {
    let mock = Mock::replying(&["-ERR no|", "+OK|"]);
    assert_eq!(mock.run("", "a\r\n\nb 'c d'\n"), (1, "ERR no\n\nOK\n".into(), String::new()));
    assert_eq!(mock.requests(), ["a", "b c d"]);

    let mock = Mock::replying(&["-ERR no|", "+OK|"]);
    assert_eq!(mock.run("-e -r 2 a", ""), (1, String::new(), "ERR no\n".into()));
}

#[test]
fn only_shutdown_may_end_in_silence() {
    assert_eq!(Mock::replying(&[""]).run("shutdown", ""), success(""));
    let closed = "Server closed the connection\n".into();
    assert_eq!(Mock::replying(&[""]).run("incr k", ""), (1, String::new(), closed));
}

#[test]
fn redirects_are_followed() {
    let third = Mock::replying(&["+OK|", "$1|v|"]);
    let second = Mock::replying(&[&format!("-ASK 7 :{}|", third.port)]);
    let first = Mock::replying(&[&format!("-MOVED 7 127.0.0.1:{}|", second.port)]);
    assert_eq!(first.run("-c get k", ""), success("v\n"));
    assert_eq!(second.requests(), ["get k"]);
    assert_eq!(third.requests(), ["ASKING", "get k"]);
}

#[test]
fn a_subscriber_prints_until_the_server_leaves() {
    let mock = Mock::replying(&["*3|+subscribe|+c|:1|*3|+message|+c|+hi|"]);
    let (status, output, _) = mock.run("--csv subscribe c", "");
    assert_eq!((status, output.as_str()), (1, "\"subscribe\",\"c\",1\n\"message\",\"c\",\"hi\"\n"));
}

#[test]
fn eval_counts_the_keys_before_the_comma() {
    let mock = Mock::replying(&[":1|"]);
    assert_eq!(mock.run("--eval /dev/stdin a b , c", "return"), success("1\n"));
    assert_eq!(mock.requests(), ["EVAL return 2 a b c"]);
}

#[test]
fn scan_follows_the_cursor() {
    let mock = Mock::replying(&[STANDALONE, "*2|$1|9|*1|$1|a|", "*2|$1|0|*1|$1|b|"]);
    assert_eq!(mock.run("--scan --pattern ?", ""), success("a\nb\n"));
    assert_eq!(mock.requests()[2], "SCAN 9 MATCH ? COUNT 1000");
}

#[test]
fn bigkeys_skips_keys_that_vanish() {
    let keys = "*2|$1|0|*3|$1|a|$1|b|$1|c|";
    let mock =
        Mock::replying(&[STANDALONE, ":3|", keys, "+list|", "+none|", "+list|", ":2|", ":4|"]);
    let (_, output, _) = mock.run("--bigkeys", "");
    let summary = "Biggest   list found \"c\" has 4 items\n\n\
                   2 lists with 6 items (100.00% of keys, avg size 3.00)\n";
    assert!(output.ends_with(summary), "{output}");
}

#[test]
fn hotkeys_tracks_for_a_while_unless_the_policy_counts_uses() {
    let report = "*1|*4|+by-cpu-time-us|*2|$1|a|:7|+by-net-bytes|*2|$1|b|:900|";
    let mock =
        Mock::replying(&[STANDALONE, "+maxmemory_policy:noeviction|", "+OK|", "+OK|", report]);
    let (_, output, _) = mock.run("--hotkeys -i 0.01", "");
    assert!(output.contains(" 7  \"a\"\n") && output.ends_with(" 900  \"b\"\n"), "{output}");
    let start = "HOTKEYS START METRICS 2 CPU NET COUNT 16 DURATION 1";
    assert_eq!(mock.requests()[2..], [start, "HOTKEYS STOP", "HOTKEYS GET"]);

    let policy = "+maxmemory_policy:allkeys-lfu|";
    let mock = Mock::replying(&[STANDALONE, policy, ":1|", "*2|$1|0|*1|$1|a|", ":9|"]);
    assert!(mock.run("--hotkeys", "").1.ends_with("counter: 9\tkeyname: \"a\"\n"));
}

#[test]
fn a_dump_that_is_cut_short_or_damaged_leaves_the_last_one() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("dump.rdb");
    std::fs::write(&file, "last").unwrap();
    for (reply, cause) in [
        ("\n\n$99|REDIS0011", "closed the connection"),
        (&format!("$EOF:{0}|REDIS0011{0:.39}", "m".repeat(40)), "closed the connection"),
        ("$18|REDIS0011.checksum", "checksum is wrong"),
        ("-NOPERM no|", "NOPERM no"),
    ] {
        let mock = Mock::replying(&["+OK|", "+OK|", "$0||", reply]);
        let (status, _, errors) = mock.run(&format!("--this-node --rdb {}", file.display()), "");
        assert!(status == 1 && errors.contains(cause), "{errors}");
        assert_eq!(std::fs::read_to_string(&file).unwrap(), "last");
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }
}

/// The mock reads nothing while it writes, and its replies overfill both sockets' buffers.
#[test]
fn pipe_keeps_reading_while_it_writes() {
    let mock = Mock::serving(|request| match request.split_once(' ') {
        Some(("ECHO", marker)) => (format!("$20|{marker}|"), true),
        Some((_, text)) => (format!("${}|{text}|", text.len()), true),
        None => ("-ERR no|".into(), true),
    });
    let request = format!("*2\r\n$4\r\nPING\r\n$1000000\r\n{}\r\n", "x".repeat(1_000_000));
    let (status, output, errors) = mock.run("--pipe", &(request.repeat(16) + "*1\r\n$1\r\nX\r\n"));
    assert_eq!((status, errors.as_str()), (1, "ERR no\n"));
    assert!(output.ends_with("errors: 1, replies: 17\n"), "{output}");
}

#[cfg(target_os = "linux")]
#[test]
fn a_password_in_the_arguments_is_masked() {
    for flags in ["-a hunter2", "--pass=hunter2", "-ahunter2", "-u redis://hunter2@127.0.0.1"] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut child = Command::new(env!("CARGO_BIN_EXE_ruddle-cli"))
            .args(["--no-auth-warning", "-p", &listener.local_addr().unwrap().port().to_string()])
            .args(flags.split(' '))
            .args(["set", "a b%", ""])
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let (mut socket, _) = listener.accept().unwrap();
        let shown = std::fs::read_to_string(format!("/proc/{}/cmdline", child.id())).unwrap();
        socket.write_all(b"+OK\r\n+OK\r\n").unwrap();
        let mut sent = String::new();
        socket.read_to_string(&mut sent).unwrap();
        assert!(child.wait().unwrap().success());
        assert!(shown.contains("a b%") && !shown.contains("hunter2"), "{shown}");
        let sent = sent.replace("\r\n", "|");
        assert_eq!(sent, "*2|$4|AUTH|$7|hunter2|*3|$3|set|$4|a b%|$0||");
    }
}
