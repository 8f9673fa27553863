//! The program: how it refuses to start, and how it stops.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use ruddle_harness::wait_until;

use crate::support::with_each_io_threads;

/// What the program says on standard error when it refuses `arguments`, in a folder with `files`.
#[track_caller]
fn refusal(files: &[(&str, &str)], arguments: &[&str]) -> String {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    let mut program = Command::new(crate::binary());
    program.current_dir(&folder).args(arguments).args(["--bind", "127.0.0.1"]);
    let output = program.output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), message.lines().count()), (Some(1), 1), "{message}");
    message.trim_start_matches("ruddle-server: ").trim_end().into()
}

#[test]
fn a_wrong_setting_is_named_with_its_place() {
    assert_eq!(
        refusal(&[("redis.conf", "# memory\n\nmaxmemory \"3 gigs\"\n")], &["redis.conf"]),
        "redis.conf:3: maxmemory: \"3 gigs\" is not a size (try 3gb)"
    );
    assert_eq!(
        refusal(&[("ruddle.toml", "hz = 10\nmaxclient = 5\n")], &["ruddle.toml"]),
        "ruddle.toml:2: unknown setting \"maxclient\" (did you mean maxclients?)"
    );
    assert_eq!(
        refusal(&[], &["--io-threads", "129"]),
        "command line: io-threads: \"129\" is not between 1 and 128"
    );
    assert!(refusal(&[], &["missing.conf"]).contains("can't read missing.conf"));
    assert!(refusal(&[], &["--port", "0"]).starts_with("nothing to listen on"));
    assert!(refusal(&[], &["--logfile", "missing/log"]).starts_with("logfile: cannot open"));
}

#[test]
fn a_taken_port_is_named_with_its_place() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let message =
        refusal(&[("redis.conf", &format!("hz 10\nport {}\n", address.port()))], &["redis.conf"]);
    let expected =
        format!("redis.conf:2: port: cannot listen on {address}: Address already in use");
    assert!(message.starts_with(&expected), "{message}");
}

#[test]
fn help_and_version_start_no_server() {
    for (flag, expected) in [("--help", "--port"), ("--version", env!("CARGO_PKG_VERSION"))] {
        let output = Command::new(crate::binary()).arg(flag).output().unwrap();
        assert!(output.status.success());
        assert!(String::from_utf8(output.stdout).unwrap().contains(expected), "{flag}");
    }
}

#[test]
fn sigterm_and_sigint_stop_the_server_cleanly() {
    for signal in ["TERM", "INT"] {
        with_each_io_threads(&["--pidfile", "pid"], |server| {
            let (mut blocked, mut slow) = (server.client(), server.client());
            let pidfile = server.folder().join("pid");
            assert_eq!(fs::read_to_string(&pidfile).unwrap(), format!("{}\n", server.id()));
            blocked.send("BLPOP jobs 0");
            slow.ok("SETRANGE big 30000000 x");
            wait_until("one is blocked", || slow.info_number("blocked_clients") == 1);
            slow.send("GET big");

            server.signal(signal).unwrap();
            assert!(server.wait().unwrap().success());
            assert!(blocked.is_closed() && !pidfile.exists());
        });
    }
}

#[test]
fn sighup_and_sigpipe_change_nothing() {
    let mut server = crate::start(&[]);
    for signal in ["HUP", "PIPE"] {
        server.signal(signal).unwrap();
        assert_eq!(server.client().run("PING"), "PONG");
    }
    server.signal("TERM").unwrap();
    assert!(server.wait().unwrap().success());
}

#[test]
fn the_most_io_threads_all_serve() {
    let server = crate::start(&["--io-threads", "128"]);
    let mut clients: Vec<_> = (0..130).map(|_| server.client()).collect();
    clients.iter_mut().zip(1..).for_each(|(client, count)| assert_eq!(client.run("INCR n"), count));
}
