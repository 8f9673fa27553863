//! Primaries that break, lie or forget.

use std::fs;
use std::net::TcpListener;

use ruddle_harness::{Process, Request, wait_until};

use super::{Wire, assert_equal, await_info, await_log, replica_of, side_files, start, syncs};

const ID: &str = "0123456789012345678901234567890123456789";

/// A primary whose every byte the test chooses.
pub(super) struct Mock(TcpListener);

impl Mock {
    pub(super) fn followed_by(replica: &Process) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        replica.client().ok(&format!("REPLICAOF 127.0.0.1 {port}"));
        Self(listener)
    }

    /// Takes the next connection through the handshake, and returns its `PSYNC`.
    fn accept(&self) -> (Wire, String) {
        let mut wire = Wire::new(self.0.accept().unwrap().0);
        loop {
            match wire.command() {
                psync if psync.starts_with("PSYNC") => return (wire, psync),
                _ => wire.send("+OK\r\n"),
            }
        }
    }

    pub(super) fn send_snapshot(&self, size: usize, snapshot: &[u8]) -> Wire {
        let (mut wire, _) = self.accept();
        wire.send(
            [format!("\n+FULLRESYNC {ID} 100\r\n\n${size}\r\n").as_bytes(), snapshot].concat(),
        );
        wire
    }
}

/// A snapshot that holds the key `new`.
pub(super) fn snapshot() -> Vec<u8> {
    let server = start(&[]);
    server.client().ok("SET new some-value");
    server.client().ok("SAVE");
    fs::read(server.folder().join("dump.rdb")).unwrap()
}

pub(super) fn encode(lines: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    lines.iter().for_each(|line| line.parse::<Request>().unwrap().encode(&mut bytes));
    bytes
}

#[test]
fn a_broken_or_damaged_transfer_leaves_the_old_data() {
    let sound = snapshot();
    let mut damaged = sound.clone();
    damaged[sound.len() - 12] ^= 1;
    for load in ["disabled", "swapdb"] {
        let replica = start(&["--repl-diskless-load", load]);
        let mut client = replica.client();
        client.ok("SET old 1");
        let mock = Mock::followed_by(&replica);

        drop(mock.send_snapshot(sound.len(), &sound[..sound.len() - 1]));
        mock.send_snapshot(damaged.len(), &damaged).rest();
        assert!(replica.log().contains("its snapshot does not load"));
        assert_eq!(client.run("KEYS *").to_string(), r#"["old"]"#);

        let _link = mock.send_snapshot(sound.len(), &sound);
        await_info(&replica, "master_link_status", "up");
        assert_eq!(client.run("KEYS *").to_string(), r#"["new"]"#);
    }
}

#[test]
fn a_load_for_which_the_old_data_has_gone_outlasts_its_link() {
    let (replica, snapshot) = (start(&["--key-load-delay", "2500000"]), snapshot());
    replica.client().ok("SET old 1");
    let primary = Mock::followed_by(&replica);
    let wire = primary.send_snapshot(snapshot.len(), &snapshot);
    await_log(&replica, "Loading DB in memory");
    // The replica finds out by its second heartbeat.
    drop(wire);

    let (mut wire, psync) = primary.accept();
    assert_eq!(psync, format!("PSYNC {ID} 101"));
    assert_eq!(replica.client().run("GET new"), "some-value");
    replica.client().ok("CONFIG SET key-load-delay 0");
    let other = format!("+FULLRESYNC {} 500\r\n${}\r\n", "f".repeat(40), snapshot.len());
    wire.send([other.as_bytes(), &snapshot].concat());
    await_info(&replica, "master_link_status", "up");
    assert_eq!(side_files(&replica).len(), 1);
}

#[test]
fn half_a_transaction_is_neither_applied_nor_counted() {
    let (replica, snapshot) = (start(&[]), snapshot());
    let mock = Mock::followed_by(&replica);
    let whole = encode(&["SELECT 0", "INCR n"]);
    let mut wire = mock.send_snapshot(snapshot.len(), &[&snapshot[..], &whole].concat());
    wire.send(encode(&["MULTI", "SELECT 1", "INCR n"]));
    await_info(&replica, "slave_repl_offset", &(100 + whole.len()).to_string());
    drop(wire);

    let (mut wire, psync) = mock.accept();
    assert_eq!(psync, format!("PSYNC {ID} {}", 101 + whole.len()));
    wire.send([&b"+CONTINUE\r\n"[..], &encode(&["MULTI", "INCR n", "EXEC"])].concat());
    wait_until("it is applied once", || replica.client().run("GET n") == "2");
}

#[test]
fn a_command_that_fails_is_counted_logged_and_shown() {
    let (mut replica, snapshot) = (start(&[]), snapshot());
    let mock = Mock::followed_by(&replica);
    let mut wire = mock.send_snapshot(snapshot.len(), &snapshot);
    wire.send(encode(&["OTHER.SET k v", "MULTI", "LPUSH new x", "SET after 1", "EXEC"]));
    await_info(&replica, "replica_failed_commands", "2");
    let mut client = replica.client();
    assert!(client.info("replica_last_failed_command").starts_with("EXEC: WRONGTYPE"));
    assert_eq!(client.info_number("unexpected_error_replies"), 2);
    assert_eq!(client.run("GET after"), "1");
    assert!(replica.log().contains("OTHER.SET: unknown command"));

    client.ok("CONFIG SET propagation-error-behavior panic");
    wire.send(encode(&["LPUSH new x"]));
    assert!(!replica.wait().unwrap().success());
}

#[test]
fn info_quotes_errors_only_to_users_who_may_see_every_key() {
    let (replica, snapshot) = (start(&[]), snapshot());
    replica.client().ok("ACL SETUSER app on nopass ~app:* +@all");
    let (mut admin, mut app) = (replica.client(), replica.client());
    app.ok("AUTH app any");
    let mock = Mock::followed_by(&replica);
    let mut wire = mock.send_snapshot(snapshot.len(), &snapshot);
    wire.send(encode(&["OTHER.SET payroll v"]));
    await_info(&replica, "replica_failed_commands", "1");
    drop(wire);
    await_info(&replica, "master_link_status", "down");

    let [whole, limited] = [&mut admin, &mut app].map(|it| it.ok("INFO replication").text());
    for text in ["payroll", "replica_last_failed_command", "master_sync_last_error"] {
        assert!(whole.contains(text) && !limited.contains(text), "{text}");
    }
    assert!(limited.contains("replica_failed_commands:1"));
}

#[test]
fn a_primary_that_was_refused_gets_no_trust_from_another_restart() {
    let (replica, snapshot) = (start(&[]), snapshot());
    let mock = Mock::followed_by(&replica);
    let wire = mock.send_snapshot(snapshot.len(), &snapshot);
    await_info(&replica, "master_link_status", "up");
    drop(wire);

    let empty = start(&[]);
    empty.client().ok("SAVE");
    let empty = fs::read(empty.folder().join("dump.rdb")).unwrap();
    let offer = |id: &str, snapshot: &[u8]| {
        let (mut wire, _) = mock.accept();
        let head = format!("+FULLRESYNC {} 0\r\n${}\r\n", id.repeat(40), snapshot.len());
        wire.send([head.as_bytes(), snapshot].concat());
        wire
    };
    offer("a", &empty).rest();
    await_info(&replica, "master_data_lost", "1");
    let _link = offer("b", &snapshot);
    await_info(&replica, "master_link_status", "up");
    assert_eq!(side_files(&replica).len(), 1);
}

#[test]
fn a_damaged_stream_leads_to_a_full_sync() {
    let (replica, snapshot) = (start(&[]), snapshot());
    let mock = Mock::followed_by(&replica);
    let mut wire = mock.send_snapshot(snapshot.len(), &snapshot);
    wire.send("*1\r\n:nonsense\r\n");
    assert_eq!(mock.accept().1, "PSYNC ? -1");
    assert_eq!(replica.client().run("GET new"), "some-value");
}

#[test]
fn a_snapshot_that_does_not_load_is_asked_for_ever_less_often_and_info_says_why() {
    let (replica, sound) = (start(&[]), snapshot());
    let mock = Mock::followed_by(&replica);
    for _ in 0..3 {
        mock.send_snapshot(9, b"REDIS9999").rest();
    }
    let mut client = replica.client();
    assert!(client.info("master_sync_last_error").contains("its snapshot does not load"));
    wait_until("the pause has grown", || {
        client.info_number("master_sync_backoff_seconds") > 1 || {
            mock.send_snapshot(9, b"REDIS9999").rest();
            false
        }
    });

    client.ok(&format!("REPLICAOF 127.0.0.1 {}", mock.0.local_addr().unwrap().port()));
    let _link = mock.send_snapshot(sound.len(), &sound);
    await_info(&replica, "master_link_status", "up");
    assert!(!client.ok("INFO replication").text().contains("master_sync_last_error"));
}

#[test]
fn a_primary_that_does_not_say_what_it_lost_is_judged_by_its_snapshot() {
    let (replica, one_key) = (start(&[]), snapshot());
    let mock = Mock::followed_by(&replica);
    let mut wire = mock.send_snapshot(one_key.len(), &one_key);
    wire.send(encode(&["MSET a 1 b 2 c 3"]));
    wait_until("it is applied", || replica.client().run("DBSIZE") == 4);
    drop(wire);

    let offer = format!("+FULLRESYNC {} 0\r\n${}\r\n", "f".repeat(40), one_key.len());
    let (mut wire, _) = mock.accept();
    wire.send([offer.as_bytes(), &one_key].concat());
    wire.rest();
    // The same stream is refused unread, however many keys it has gained.
    let (mut wire, _) = mock.accept();
    wire.send(&offer);
    wire.rest();
    assert_eq!(replica.client().info("master_data_lost"), "1");
    assert_eq!(replica.client().run("DBSIZE"), 4);
}

#[test]
fn silence_drops_the_link_on_either_side() {
    let flags = ["--repl-ping-replica-period", "1"];
    let primary = start(&flags);
    let replica = replica_of(&primary, &flags);
    for (silent, other) in [(&primary, &replica), (&replica, &primary)] {
        silent.signal("STOP").unwrap();
        other.client().ok("CONFIG SET repl-timeout 1");
        await_log(other, "silent for repl-timeout seconds");
        other.client().ok("CONFIG SET repl-timeout 60");
        silent.signal("CONT").unwrap();
        primary.client().ok("INCR n");
        assert_equal(&replica, &primary);
    }
    assert_eq!(syncs(&primary)[0], 1);
}

#[test]
fn blank_lines_show_that_a_loading_replica_lives() {
    let primary = start(&[]);
    let mut wire = Wire::to(&primary);
    wire.send("PSYNC ? -1\r\n");
    wire.line();
    wire.snapshot();
    let mut client = primary.client();
    wait_until("it lags", || !client.info("slave0").contains("lag=0,"));
    wait_until("it does not", || {
        wire.send("\n");
        client.info("slave0").contains("lag=0,")
    });
}

#[test]
fn a_command_with_a_huge_reply_hides_none_that_follow_it() {
    let (replica, snapshot) = (start(&[]), snapshot());
    let mock = Mock::followed_by(&replica);
    let mut wire = mock.send_snapshot(snapshot.len(), &snapshot);
    let stream = encode(&[r#"RPUSH list "x"*5000000 last"#, "LPOP list", "INCR n"]);
    wire.send(&stream);
    await_info(&replica, "slave_repl_offset", &(100 + stream.len()).to_string());
    let mut client = replica.client();
    assert_eq!((client.run("LLEN list").integer(), client.run("GET n").text()), (1, "1".into()));
}
