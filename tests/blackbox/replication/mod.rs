//! Primaries and replicas.

mod faults;
mod newer_primaries;
mod redirect;
mod restarts;
mod roles;
mod sync;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;

use ruddle_harness::{Client, Contents, Process, TIMEOUT, Times, wait_until};

/// A server that syncs its replicas without delay.
fn start(flags: &[&str]) -> Process {
    crate::start(&[&["--repl-diskless-sync-delay", "0"], flags].concat())
}

fn follow(replica: &Process, primary: &Process) {
    replica.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.address().port()));
}

/// A new server that has synced with `primary`.
fn replica_of(primary: &Process, flags: &[&str]) -> Process {
    let port = primary.address().port().to_string();
    let replica = start(&[&["--replicaof", "127.0.0.1", &port], flags].concat());
    catch_up(&replica, primary);
    replica
}

#[track_caller]
fn await_info(server: &Process, field: &str, value: &str) {
    let mut client = server.client();
    let has_it = || client.try_info("everything", field).is_ok_and(|found| found == value);
    wait_until(&format!("{field} is {value}"), has_it);
}

#[track_caller]
fn await_log(server: &Process, text: &str) {
    wait_until(&format!("the log says {text:?}"), || server.log().contains(text));
}

#[track_caller]
fn catch_up(replica: &Process, primary: &Process) {
    let (mut replica, mut primary) = (replica.client(), primary.client());
    let position = |it: &mut Client| (it.info("master_replid"), it.info("master_repl_offset"));
    wait_until("the replica has caught up", || {
        replica.info("master_link_status") == "up"
            && position(&mut replica) == position(&mut primary)
    });
}

#[track_caller]
fn assert_equal(replica: &Process, primary: &Process) {
    catch_up(replica, primary);
    let [ours, theirs] =
        [replica, primary].map(|it| Contents::read(it.address(), Times::Exact).unwrap());
    assert_eq!(ours.difference(&theirs), None);
    assert_eq!(replica.client().info_number("replica_failed_commands"), 0);
}

/// The full and the partial syncs that a server has served.
fn syncs(server: &Process) -> [u64; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| server.client().info_number(field))
}

fn side_files(server: &Process) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(server.folder()).unwrap().map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.file_name().unwrap().to_string_lossy().starts_with("before-sync-"))
        .collect()
}

/// One end of a replication link, spoken by hand.
struct Wire(BufReader<TcpStream>);

impl Wire {
    fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self(BufReader::new(stream))
    }

    fn to(server: &Process) -> Self {
        Self::new(TcpStream::connect(server.address()).unwrap())
    }

    fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// The next line that is not blank.
    fn line(&mut self) -> String {
        let mut line = String::new();
        while line.trim().is_empty() {
            assert_ne!(self.0.read_line(&mut line).unwrap(), 0, "the link has closed");
        }
        line.trim().to_owned()
    }

    /// The next command, its words joined by spaces.
    fn command(&mut self) -> String {
        let count = self.line()[1..].parse().unwrap();
        (0..count).map(|_| [self.line(), self.line()][1].clone()).collect::<Vec<_>>().join(" ")
    }

    /// A snapshot that comes with its size.
    fn snapshot(&mut self) -> Vec<u8> {
        let mut snapshot = vec![0; self.line()[1..].parse().unwrap()];
        self.0.read_exact(&mut snapshot).unwrap();
        snapshot
    }

    /// All that comes until the link closes.
    fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        self.0.read_to_end(&mut rest).unwrap();
        rest
    }
}
