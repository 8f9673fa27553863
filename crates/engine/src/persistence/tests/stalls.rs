//! A snapshot whose disk is stalled or slow makes nobody wait.
//!
//! Nothing here is timed. The disk goes on only when a test lets it, so an executor that waited for
//! it would never return, and the work of a turn is counted in the bytes that it has encoded or kept.

use std::sync::mpsc;
use std::time::Duration;

use ruddle_config::ShutdownFlags;
use ruddle_persistence::disk::SimulatedDisk;

use super::{Contents, Rig};
use crate::{Action, Clock, Link, LinkEvent, LinkOrder};

/// More than any one command may have a snapshot encode or keep, and much less than a large value.
const COMMAND_BYTES: usize = 300 << 10;
const MEMBERS: usize = 4000;

/// Runs a test that would hang if it failed.
fn without_hanging(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let thread = std::thread::spawn(move || {
        let _running = running;
        test();
    });
    let end = ended.recv_timeout(Duration::from_secs(120));
    assert_ne!(end, Err(mpsc::RecvTimeoutError::Timeout), "the executor waits for the disk");
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

impl Rig {
    /// A server with `megabytes` of short strings, named `key0` and so on, at 100 to the megabyte.
    fn with_strings(megabytes: usize, settings: &[(&str, &str)]) -> Self {
        let settings = [&[("rdbcompression", "no")], settings].concat();
        let mut rig = Self::start(&SimulatedDisk::new(0), &Clock::stopped(), &settings);
        for number in 0..100 * megabytes {
            rig.send(rig.admin, &format!("SETRANGE key{number} 10239 x"));
        }
        rig.run("PING");
        rig
    }

    /// Adds a value of each type, of about 1.6 MB and named for the type.
    fn add_large_values(&mut self) {
        let long = "long".repeat(100);
        let many =
            |each: &dyn Fn(usize) -> String| (0..MEMBERS).map(each).collect::<Vec<_>>().join(" ");
        self.run(&format!("RPUSH list {}", many(&|n| format!("{n}{long}"))));
        self.run(&format!("HSET hash {}", many(&|n| format!("m{n} {long}"))));
        self.run(&format!("SADD set {}", many(&|n| format!("{n}{long}"))));
        self.run(&format!("ZADD zset {}", many(&|n| format!("{n} {n}{long}"))));
        (0..MEMBERS).for_each(|n| self.send(self.admin, &format!("XADD stream * m{n} {long}")));
        self.run("SETRANGE string 1600000 x");
    }

    /// Starts a snapshot, and lets its walk run until the stalled disk stops it. The strings come
    /// first, so the walk has not reached database 1.
    fn stall(&mut self, command: &str) {
        self.disk.allow_writes(Some(0));
        assert!(self.run(command).ends_with("started\r\n"));
        self.turn_until(|rig| {
            rig.disk.is_holding_a_thread() && rig.engine.time_to_walk().is_none()
        });
        assert!(self.engine.db.is_walking());
    }

    /// Runs a request that must be answered in its own turn, and cost the snapshot little work.
    #[track_caller]
    fn run_cheaply(&mut self, line: &str) -> String {
        let before = self.encoded_bytes();
        let reply = self.run(line);
        assert!(!reply.is_empty() && !reply.starts_with('-'), "{line}: {reply:?}");
        assert!(self.encoded_bytes().saturating_sub(before) < COMMAND_BYTES, "{line}");
        reply
    }

    fn encoded_bytes(&self) -> usize {
        self.engine.persistence.job.as_ref().map_or(0, |job| job.snapshot.backlog_bytes())
    }

    fn contents(&self) -> Contents {
        Contents::of(&self.engine.db)
    }

    #[track_caller]
    fn assert_saves(&mut self, expected: &Contents) {
        self.disk.allow_writes(None);
        self.finish_snapshot();
        self.saved().0.assert_is(expected, 0);
    }

    /// Makes the server a replica of a primary that the test plays, and that has the same data.
    fn follow_a_primary(&mut self) -> Link {
        self.run("SAVE");
        let dump = self.dump().unwrap();
        self.run("REPLICAOF 127.0.0.1 1");
        let (address, mut primary) = ("127.0.0.1:1".parse().unwrap(), None);
        self.turn_until(|rig| {
            rig.pass(10);
            while let Some((link, order)) = rig.engine.next_link_order() {
                primary = Some(link);
                let event = match order {
                    LinkOrder::Dial { .. } => {
                        LinkEvent::Connected { local: address, peer: address }
                    }
                    LinkOrder::Send(mut requests) => {
                        let requests = String::from_utf8_lossy(requests.contiguous()).into_owned();
                        LinkEvent::Received(handshake_replies(&requests, &dump))
                    }
                    _ => continue,
                };
                rig.engine.link_event(link, event);
            }
            rig.run("INFO replication").contains("master_link_status:up")
        });
        primary.unwrap()
    }
}

fn handshake_replies(requests: &str, dump: &[u8]) -> Vec<u8> {
    let replies = requests.lines().map(|line| match line {
        "PING" => b"+PONG\r\n".to_vec(),
        "REPLCONF" if !requests.contains("ACK") => b"+OK\r\n".to_vec(),
        "PSYNC" => {
            let head = format!("+FULLRESYNC {} 0\r\n${}\r\n", "a".repeat(40), dump.len());
            [head.as_bytes(), dump].concat()
        }
        _ => Vec::new(),
    });
    replies.flatten().collect()
}

fn encoded(line: &str) -> Vec<u8> {
    let arguments: Vec<_> =
        line.split(' ').map(|it| format!("${}\r\n{it}\r\n", it.len())).collect();
    format!("*{}\r\n{}", arguments.len(), arguments.concat()).into_bytes()
}

const WRITES: &[&str] = &[
    "RPUSH list a",
    "LPOP list 3",
    "HSET hash m1 new other 1",
    "HPEXPIRE hash 5 FIELDS 2 m2 m3",
    "SADD set new",
    "SPOP set 10",
    "ZADD zset -1 new",
    "ZREMRANGEBYRANK zset 10 3000",
    "XADD stream MAXLEN 100 * a b",
    "SETRANGE string 5 new",
    "RENAME hash renamed",
    "MOVE zset 2",
    "PEXPIRE set 5",
    "SET list replaced",
];

fn with_large_values(settings: &[(&str, &str)]) -> Rig {
    let mut rig = Rig::with_strings(6, settings);
    rig.run("SELECT 1");
    rig.add_large_values();
    rig
}

#[test]
fn writes_to_large_values_are_answered_while_the_disk_is_stalled() {
    without_hanging(|| {
        for way in ["client", "transaction", "script"] {
            let mut rig = with_large_values(&[]);
            let at_cut = rig.contents();
            rig.stall("BGSAVE");
            for write in WRITES {
                let line = match way {
                    "script" => &format!("EVAL return\tredis.call(unpack(ARGV)) 0 {write}"),
                    "transaction" => {
                        ["MULTI", write].into_iter().for_each(|line| drop(rig.run(line)));
                        "EXEC"
                    }
                    _ => write,
                };
                rig.run_cheaply(line);
            }
            rig.pass(60_000);
            assert_eq!(rig.run_cheaply("HLEN renamed"), format!(":{}\r\n", MEMBERS - 1));
            assert_eq!(rig.run_cheaply("EXISTS set"), ":0\r\n");
            rig.assert_saves(&at_cut);
        }
    });
}

#[test]
fn a_blocked_client_is_served_and_timed_out_while_the_disk_is_stalled() {
    without_hanging(|| {
        let mut rig = with_large_values(&[]);
        let (mover, popper, at_cut) = (rig.connect(), rig.connect(), rig.contents());
        rig.say(mover, "SELECT 1");
        rig.say(mover, "BLMOVE jobs list LEFT RIGHT 0");
        rig.stall("BGSAVE");
        rig.say(popper, "BLPOP nothing 1");
        rig.run_cheaply("RPUSH jobs job");
        assert_eq!(rig.read(mover), "$3\r\njob\r\n");
        rig.pass(1001);
        rig.turn();
        assert_eq!(rig.read(popper), "*-1\r\n");
        rig.assert_saves(&at_cut);
    });
}

#[test]
fn keys_expire_and_are_evicted_while_the_disk_is_stalled() {
    without_hanging(|| {
        for evicts in [false, true] {
            let mut rig = Rig::with_strings(45, &[("maxmemory-policy", "allkeys-random")]);
            rig.add_large_values();
            rig.run("EVAL for\t_,k\tin\tipairs(redis.call('keys','*'))\tdo\tredis.call('expire',k,9)\tend 0");
            let at_cut = rig.contents();
            rig.stall("BGSAVE");
            if evicts {
                rig.run("CONFIG SET maxmemory 1");
            }
            rig.turn_until(|rig| {
                rig.pass(if evicts { 0 } else { 10_000 });
                assert_eq!(rig.run("PING"), "+PONG\r\n");
                rig.engine.db.current().is_empty()
            });
            assert!(rig.engine.snapshot_kept_bytes() > 45 << 20);
            assert!(!rig.engine.is_snapshot_over_limit());
            rig.assert_saves(&at_cut);
        }
    });
}

#[test]
fn a_primarys_stream_is_applied_while_the_disk_is_stalled() {
    without_hanging(|| {
        let mut rig = with_large_values(&[]);
        let primary = rig.follow_a_primary();
        let at_cut = rig.contents();
        rig.stall("BGSAVE");
        let before = rig.encoded_bytes();
        for line in ["SELECT 1"].iter().chain(WRITES) {
            rig.engine.link_event(primary, LinkEvent::Received(encoded(line)));
        }
        assert_eq!(rig.run("GET list"), "$8\r\nreplaced\r\n");
        assert!(rig.encoded_bytes() - before < COMMAND_BYTES);
        rig.assert_saves(&at_cut);
    });
}

#[test]
fn past_the_limit_only_writes_to_unsaved_keys_wait() {
    without_hanging(|| {
        let mut rig = Rig::with_strings(45, &[]);
        let (writer, popper, at_cut) = (rig.connect(), rig.connect(), rig.contents());
        rig.stall("BGSAVE");
        let held =
            (0..4500).find(|key| rig.say(writer, &format!("SETRANGE key{key} 0 y")).is_empty());
        let held = held.unwrap();
        assert!((32 << 20..33 << 20).contains(&rig.engine.snapshot_kept_bytes()));
        assert_eq!(rig.run(&format!("GETRANGE key{held} 0 0")), "$1\r\n\0\r\n");
        for line in ["PING", "SET new 1", "SETRANGE key0 0 z"] {
            rig.run_cheaply(line);
        }
        rig.say(popper, "BLPOP nothing 1");
        rig.pass(1001);
        rig.turn();
        assert_eq!((rig.read(popper).as_str(), rig.read(writer).as_str()), ("*-1\r\n", ""));

        rig.disk.allow_writes(Some(2 << 20));
        rig.turn_until(|rig| rig.read(writer) == ":10240\r\n");
        rig.assert_saves(&at_cut);
    });
}

#[test]
fn a_slow_disk_slows_the_walk_and_no_client() {
    without_hanging(|| {
        let mut rig = with_large_values(&[]);
        let at_cut = rig.contents();
        rig.stall("BGSAVE");
        // A turn every 10 ms at 30 MB/s.
        for number in 0.. {
            rig.disk.allow_writes(Some(300_000));
            for write in ["RPUSH list", "HSET hash field", "SADD set", "ZADD zset 7", "GETSET last"]
            {
                rig.send(rig.admin, &format!("{write} {number}"));
            }
            assert!(rig.run("PING").ends_with("+PONG\r\n"));
            assert!(rig.engine.snapshot_kept_bytes() < 6 << 20);
            if rig.engine.is_snapshot_free() {
                break;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        rig.assert_saves(&at_cut);
    });
}

#[test]
fn only_its_caller_waits_for_the_save_after_flushall() {
    without_hanging(|| {
        for lines in [&["FLUSHALL"][..], &["MULTI", "FLUSHALL", "EXEC"]] {
            let mut rig = with_large_values(&[("save", "3600 1")]);
            let flusher = rig.connect();
            rig.stall("BGSAVE");
            lines.iter().for_each(|line| rig.send(flusher, line));
            rig.turn();
            let emptied = rig.contents();
            assert_eq!(rig.run("DBSIZE") + &rig.run("SET later 1"), ":0\r\n+OK\r\n");
            assert_eq!(rig.read(flusher), "");
            rig.disk.allow_writes(None);
            rig.turn_until(|rig| rig.read(flusher).ends_with("+OK\r\n"));
            rig.saved().0.assert_is(&emptied, 0);
            assert_eq!(rig.disk.paths().len(), 1);
        }
    });
}

#[test]
fn a_snapshot_follows_a_cancelled_one_without_waiting() {
    without_hanging(|| {
        for first in ["BGSAVE", "BGREWRITEAOF"] {
            let mut rig = with_large_values(&[]);
            rig.stall(first);
            rig.run("HSET hash m1 new");
            rig.engine.cancel_snapshot();
            rig.engine.collect_rewrite();
            let progress = rig.engine.db.snapshot_progress();
            rig.send(rig.admin, "BGSAVE");
            assert_eq!(rig.engine.db.snapshot_progress(), progress);
            let replies = rig.run("INFO persistence");
            assert!(replies.starts_with("+Background saving started"));
            assert!(replies.contains("rdb_bgsave_in_progress:1"));
            rig.turn_until(|rig| rig.engine.snapshot_purpose().is_some());
            let at_cut = rig.contents();
            rig.run("HSET hash m2 new");
            rig.assert_saves(&at_cut);
            rig.turn_until(|rig| rig.disk.paths().len() == 1);
        }
    });
}

fn assert_stops_and_leaves_the_disk_stalled(mut rig: Rig) {
    assert!(
        rig.engine.shut_down(ShutdownFlags::NOSAVE | ShutdownFlags::NOW | ShutdownFlags::FORCE)
    );
    assert!(
        std::iter::from_fn(|| rig.engine.next_action()).any(|it| matches!(it, Action::Shutdown))
    );
    let disk = rig.disk.clone();
    drop(rig);
    assert!(disk.is_holding_a_thread());
    disk.allow_writes(None);
    disk.stall_syncs(false);
}

#[test]
fn the_server_stops_while_the_disk_is_stalled() {
    without_hanging(|| {
        for command in ["BGSAVE", "BGREWRITEAOF"] {
            let mut rig = Rig::with_strings(6, &[("save", "3600 1")]);
            rig.stall(command);
            assert_stops_and_leaves_the_disk_stalled(rig);
        }
    });
}

#[test]
fn a_forced_stop_gives_up_on_its_own_sync_of_the_aof() {
    without_hanging(|| {
        let mut rig = Rig::with_strings(0, &[("appendonly", "yes"), ("appendfsync", "no")]);
        rig.run("SET key 1");
        rig.disk.stall_syncs(true);
        assert_stops_and_leaves_the_disk_stalled(rig);
    });
}

#[test]
fn a_stalled_sync_of_the_aof_holds_up_no_read_and_no_forced_stop() {
    without_hanging(|| {
        let mut rig = Rig::with_strings(0, &[("appendonly", "yes"), ("appendfsync", "everysec")]);
        rig.disk.stall_syncs(true);
        for second in 1..=60 {
            rig.pass(1000);
            assert_eq!(rig.run("INCR count"), format!(":{second}\r\n"));
            assert!(rig.run("GET count").ends_with(&format!("\n{second}\r\n")));
        }
        rig.run("SET last 1");
        let (disk, file) = (rig.disk.clone(), "appendonlydir/appendonly.aof.1.incr.aof");
        let file = rig.engine.config.path(file);
        assert_stops_and_leaves_the_disk_stalled(rig);
        assert!(disk.contents(file).unwrap().ends_with(b"last\r\n$1\r\n1\r\n"));
    });
}
