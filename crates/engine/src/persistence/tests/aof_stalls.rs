//! An AOF on a disk that does not answer. An executor that waited for it would hang these tests.

use ruddle_config::ShutdownFlags;
use ruddle_persistence::disk::{Faults, SimulatedDisk};

use super::Rig;
use crate::{ClientId, Clock};

const EVERYSEC: [(&str, &str); 2] = [("appendonly", "yes"), ("appendfsync", "everysec")];
pub(super) const OK: &str = "+OK\r\n";

/// Ends the faults when dropped, so that a failed assertion does not wait for stalled threads.
pub(super) struct Stall(pub(super) SimulatedDisk);

impl Drop for Stall {
    fn drop(&mut self) {
        self.0.set_faults(Faults::default());
    }
}

impl Rig {
    /// Leaves a sync hanging, and then applies `faults` as well.
    pub(super) fn stall_a_sync(&mut self, faults: Faults) -> Stall {
        self.disk.set_faults(Faults { stalled_syncs: true, ..Faults::default() });
        assert_eq!(self.run("SET before 1"), OK);
        assert!(self.run("INFO persistence").contains("aof_pending_bio_fsync:1"));
        self.disk.set_faults(Faults { stalled_syncs: true, ..faults });
        Stall(self.disk.clone())
    }

    /// Sends a request from a new client, and makes one turn.
    pub(super) fn begin(&mut self, line: &str) -> ClientId {
        let client = self.connect();
        self.send(client, line);
        self.turn();
        client
    }

    pub(super) fn await_reply(&mut self, client: ClientId) -> String {
        self.turn_until(|rig| rig.inboxes.contains_key(&client));
        self.read(client)
    }

    fn aof_contains(&self, text: &str) -> bool {
        let mut files = self.disk.paths().into_iter().filter_map(|path| self.disk.contents(path));
        files.any(|bytes| bytes.windows(text.len()).any(|window| window == text.as_bytes()))
    }
}

pub(super) fn start() -> Rig {
    Rig::start(&SimulatedDisk::new(0), &Clock::stopped(), &EVERYSEC)
}

pub(super) fn stalled_writes() -> Faults {
    Faults { stalled: true, ..Faults::default() }
}

#[test]
fn writes_go_on_during_a_stalled_sync_and_are_in_the_file_when_acknowledged() {
    let mut rig = start();
    let _stall = rig.stall_a_sync(Faults::default());
    for second in 0..60 {
        assert_eq!(rig.run(&format!("SET key:{second}: 1")), OK);
        assert!(rig.aof_contains(&format!("key:{second}:")));
        rig.pass(1000);
    }
}

#[test]
fn reads_are_answered_while_a_write_is_stalled_behind_a_sync() {
    let mut rig = start();
    let stall = rig.stall_a_sync(Faults::default());
    rig.run("SET brief 1 PX 100");
    rig.disk.set_faults(Faults { stalled_syncs: true, ..stalled_writes() });
    let (writer, leaver) = (rig.begin("INCR count"), rig.begin("SET other 1"));
    rig.send(writer, "INCR count");
    rig.engine.input_ended(leaver);
    rig.run("DEBUG SET-ACTIVE-EXPIRE 0");
    for _ in 0..60 {
        rig.pass(1000);
        for (request, reply) in
            [("PING", "+PONG\r\n"), ("GET brief", "$-1\r\n"), ("GET count", "$1\r\n1\r\n")]
        {
            let reader = rig.begin(request);
            assert_eq!(rig.read(reader), reply);
        }
    }
    assert!(rig.inboxes.is_empty() && rig.engine.clients.get(leaver).is_some());

    drop(stall);
    assert_eq!(rig.await_reply(leaver), OK);
    assert!(rig.engine.clients.get(leaver).is_none());
    rig.turn_until(|rig| rig.inboxes.get(&writer).is_some_and(|inbox| inbox == ":1\r\n:2\r\n"));
    assert!(rig.engine.shut_down(ShutdownFlags::empty()));
    let mut restarted = Rig::start(&rig.disk.after_power_cut(), &rig.clock, &EVERYSEC);
    assert_eq!(restarted.run("GET count"), "$1\r\n2\r\n");
}

#[test]
fn what_waits_for_a_stalled_disk_is_bounded() {
    let mut rig = start();
    let stall = rig.stall_a_sync(stalled_writes());
    let request = format!("SET key {}", "x".repeat(4 << 20));
    let writers: Vec<_> = (0..14).map(|_| rig.begin(&request)).collect();
    let buffered = rig.engine.persistence.aof.log.as_ref().unwrap().buffered_bytes();
    assert!((32 << 20..36 << 20).contains(&buffered), "{buffered}");
    assert_eq!(rig.run("EXISTS key"), ":1\r\n");

    drop(stall);
    writers.into_iter().for_each(|writer| assert_eq!(rig.await_reply(writer), OK));
}

#[test]
fn a_write_that_fails_during_a_sync_is_not_acknowledged() {
    let mut rig = start();
    let stall = rig.stall_a_sync(Faults { capacity_bytes: Some(0), ..Faults::default() });
    let writer = rig.begin("SET key 1");
    rig.turn_until(|rig| rig.engine.clients.get(writer).is_none());
    assert_eq!(rig.read(writer), "");
    assert!(rig.run("SET key 2").starts_with("-MISCONF"));

    drop(stall);
    rig.turn_until(|rig| rig.engine.disk_fault().is_none());
    assert_eq!(rig.run("INCR key"), ":2\r\n");
}

#[test]
fn a_rewrite_that_begins_behind_a_stalled_sync_holds_only_writers() {
    let mut rig = start();
    let stall = rig.stall_a_sync(stalled_writes());
    let early = [rig.begin("RPUSH list a"), rig.begin("RPUSH list b")];
    assert!(rig.run("BGREWRITEAOF").contains("started"));
    let late = rig.begin("RPUSH list c");
    rig.pass(60_000);
    assert_eq!(rig.run("LLEN list"), ":3\r\n");
    assert!(rig.inboxes.is_empty());

    drop(stall);
    assert_eq!(
        [early[0], early[1], late].map(|it| rig.await_reply(it)),
        [":1\r\n", ":2\r\n", ":3\r\n"]
    );
    rig.finish_snapshot();
    assert!(rig.engine.shut_down(ShutdownFlags::empty()));
    let mut restarted = Rig::start(&rig.disk.after_power_cut(), &rig.clock, &EVERYSEC);
    assert_eq!(restarted.run("LLEN list"), ":3\r\n");
}

#[test]
fn writers_wait_while_a_rewrite_leaves_the_aof_without_a_file() {
    for policy in ["no", "everysec"] {
        let settings = [EVERYSEC[0], ("appendfsync", policy)];
        let mut rig = Rig::start(&SimulatedDisk::new(0), &Clock::stopped(), &settings);
        let stall = Stall(rig.disk.clone());
        rig.disk.set_faults(stalled_writes());
        rig.run("BGREWRITEAOF");
        let writer = rig.begin("SET late 1");
        assert_eq!((rig.read(writer).as_str(), rig.run("PING").as_str()), ("", "+PONG\r\n"));

        drop(stall);
        assert_eq!(rig.await_reply(writer), OK);
        let file = rig.engine.config.path("appendonlydir/appendonly.aof.2.incr.aof");
        assert!(rig.disk.contents(file).unwrap().ends_with(b"late\r\n$1\r\n1\r\n"), "{policy}");
    }
}

#[test]
fn a_forced_shutdown_ends_a_server_whose_disk_is_stalled() {
    let mut rig = start();
    let _stall = rig.stall_a_sync(stalled_writes());
    let writer = rig.begin("SET key 1");
    let operator = rig.begin("SHUTDOWN NOSAVE NOW FORCE");
    assert!([writer, operator, rig.admin].iter().all(|&it| rig.engine.clients.get(it).is_none()));
    assert_eq!(rig.read(writer), "");
    drop(rig);
}
