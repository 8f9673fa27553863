//! What becomes of clients whose replies or requests wait for the disk.

use std::sync::Arc;

use ruddle_persistence::disk::SimulatedDisk;
use ruddle_resp::LARGE_ARGUMENT_BYTES;

use super::Rig;
use super::aof_stalls::{OK, Stall, stalled_writes, start};
use crate::{ClientId, Clock};

const TIMED_OUT: &str = "*-1\r\n";
const ONE: &str = ":1\r\n";

impl Rig {
    /// Lets the running sync end, and a second pass, so that the next write starts another.
    fn await_next_sync(&mut self) {
        self.turn_until(|rig| rig.run("INFO persistence").contains("aof_pending_bio_fsync:0"));
        self.pass(1000);
    }

    fn fill_the_backlog(&mut self) {
        let request = format!("SET filler {}", "x".repeat(4 << 20));
        while !self.engine.is_aof_backlogged() {
            self.begin(&request);
        }
    }

    /// Tells the engine what the server does when a client closes its connection.
    fn leave(&mut self, client: ClientId) {
        if self.engine.is_postponed_for_disk(client) {
            self.engine.client_left(client);
        } else {
            self.engine.input_ended(client);
        }
    }

    fn is_connected(&self, client: ClientId) -> bool {
        self.engine.clients.get(client).is_some()
    }
}

#[test]
fn a_blocking_command_keeps_its_timeout_while_the_aof_is_backlogged() {
    let mut rig = start();
    let _stall = rig.stall_a_sync(stalled_writes());
    rig.fill_the_backlog();
    for request in ["BLPOP jobs 1", "BLMOVE jobs taken LEFT LEFT 1", "BZMPOP 1 1 ranked MIN"] {
        let worker = rig.begin(request);
        rig.pass(1001);
        rig.turn();
        assert_eq!(rig.read(worker), TIMED_OUT, "{request}");
    }
}

#[test]
fn a_blocking_command_keeps_its_timeout_behind_a_held_reply() {
    let mut rig = start();
    let stall = rig.stall_a_sync(stalled_writes());
    let worker = rig.begin("SET done 1");
    rig.send(worker, "BLPOP jobs 1");
    rig.pass(1001);
    rig.turn();
    let producer = rig.begin("RPUSH jobs job");
    assert!(rig.inboxes.is_empty());

    drop(stall);
    assert_eq!(rig.await_reply(worker), [OK, TIMED_OUT].concat());
    assert_eq!(rig.await_reply(producer), ONE);
    assert_eq!(rig.run("LLEN jobs"), ONE);
}

#[test]
fn no_job_is_handed_to_a_worker_that_has_left() {
    for is_backlogged in [false, true] {
        let mut rig = start();
        let stall = rig.stall_a_sync(stalled_writes());
        let worker = if is_backlogged {
            rig.fill_the_backlog();
            rig.connect()
        } else {
            rig.begin("SET done 1")
        };
        rig.send(worker, "BLPOP jobs 0");
        rig.leave(worker);
        let producer = rig.begin("RPUSH jobs job");

        drop(stall);
        assert_eq!(rig.await_reply(producer), ONE);
        assert_eq!(rig.run("LLEN jobs"), ONE);
        assert!(!rig.is_connected(worker));
    }
}

#[test]
fn the_requests_of_a_client_that_has_left_run_up_to_its_blocking_command() {
    let mut rig = start();
    let stall = rig.stall_a_sync(stalled_writes());
    let worker = rig.begin("INCR done");
    rig.send(worker, "INCR done");
    rig.leave(worker);
    rig.begin("RPUSH jobs job");

    drop(stall);
    rig.turn_until(|rig| !rig.engine.is_waiting(worker) && !rig.is_reply_held(worker));
    rig.send(worker, "BLPOP jobs 0");
    rig.turn_until(|rig| !rig.is_connected(worker));
    assert_eq!(rig.read(worker), ":1\r\n:2\r\n");
    assert_eq!(rig.run("LLEN jobs"), ONE);
}

#[test]
fn a_held_client_runs_one_blocking_command_and_its_reply_waits_too() {
    let mut rig = start();
    rig.run("RPUSH jobs a b c");
    rig.await_next_sync();
    let stall = rig.stall_a_sync(stalled_writes());
    let worker = rig.begin("SET done 1");
    for _ in 0..2 {
        rig.send(worker, "BLMOVE jobs taken LEFT LEFT 0");
        rig.turn();
    }
    assert_eq!((rig.run("LLEN taken").as_str(), rig.read(worker).as_str()), (ONE, ""));

    drop(stall);
    let replies = "+OK\r\n$1\r\na\r\n$1\r\nb\r\n";
    rig.turn_until(|rig| rig.inboxes.get(&worker).is_some_and(|inbox| inbox == replies));
}

#[test]
fn flushall_is_answered_only_after_its_save_however_its_client_goes_on() {
    let sequels: [fn(&mut Rig, ClientId); 3] = [
        |rig, client| rig.send(client, "QUIT"),
        |rig, client| rig.engine.input_ended(client),
        |rig, client| rig.send(client, &format!("ECHO {}", "x".repeat(2 << 20))),
    ];
    for (case, sequel) in sequels.into_iter().enumerate() {
        for is_same_turn in [true, false] {
            let settings = [("save", "3600 1")];
            let mut rig = Rig::start(&SimulatedDisk::new(0), &Clock::stopped(), &settings);
            rig.run("SET key 1");
            rig.run("SAVE");
            let (flusher, stall) = (rig.connect(), Stall(rig.disk.clone()));
            rig.disk.set_faults(stalled_writes());
            rig.send(flusher, "FLUSHALL");
            if !is_same_turn {
                rig.turn();
            }
            sequel(&mut rig, flusher);
            assert_eq!(rig.run("DBSIZE"), ":0\r\n");
            assert!(rig.inboxes.is_empty() && rig.is_connected(flusher), "case {case}");

            drop(stall);
            assert!(rig.await_reply(flusher).starts_with(OK));
            assert!(rig.saved().0.0.is_empty());
            rig.turn_until(|rig| !rig.engine.is_waiting(flusher));
            assert_eq!(rig.is_connected(flusher), case == 2);
        }
    }
}

#[test]
fn flushall_is_not_answered_from_inside_a_long_command() {
    let mut rig = Rig::start(&SimulatedDisk::new(0), &Clock::stopped(), &[("save", "3600 1")]);
    let flusher = rig.connect();
    rig.engine.set_nested_turn(|engine| assert!(engine.next_output().is_none()));
    rig.send(flusher, "FLUSHALL");
    rig.engine.switch_to(rig.admin);
    rig.engine.run_nested_loop();
    assert_eq!(rig.await_reply(flusher), OK);
    assert!(rig.dump().is_some());
}

#[test]
fn a_waiting_request_keeps_and_stores_its_large_argument_by_reference() {
    for is_paused in [false, true] {
        let mut rig = start();
        let stall = rig.stall_a_sync(stalled_writes());
        let writer = if is_paused { rig.connect() } else { rig.begin("SET done 1") };
        if is_paused {
            rig.run("CLIENT PAUSE 10000 WRITE");
        }
        let value = Arc::new(vec![b'x'; LARGE_ARGUMENT_BYTES]);
        let argv: [&[u8]; 4] = [b"SET", b"key", &value, b"NX"];
        rig.engine.with_large_arguments([&value].into_iter(), |engine| {
            engine.process(writer, engine.table.lookup(&argv), &argv);
        });
        rig.engine.retry_postponed();
        assert!(rig.engine.is_waiting(writer));
        assert_eq!(Arc::strong_count(&value), 2);

        drop(stall);
        rig.run("CLIENT UNPAUSE");
        rig.turn_until(|rig| !rig.engine.is_waiting(writer) && !rig.is_reply_held(writer));
        assert_eq!(rig.run("STRLEN key"), format!(":{LARGE_ARGUMENT_BYTES}\r\n"));
        assert!(Arc::strong_count(&value) > 1);
        rig.run("DEL key");
        rig.turn_until(|_| Arc::strong_count(&value) == 1);
    }
}

#[test]
fn meeting_an_expired_key_does_not_make_a_reader_wait_for_the_aof() {
    let cases: [(&[&str], &str); 5] = [
        (&["MULTI", "GET brief", "EXEC"], "*1\r\n$-1\r\n"),
        (&["MULTI", "GET brief", "PUBLISH news x", "EXEC"], "*2\r\n$-1\r\n:0\r\n"),
        (&["EVAL return\tredis.call('exists','brief') 0"], ":0\r\n"),
        (&["MULTI", "GET brief", "INCR count", "EXEC"], ""),
        (&["EVAL redis.call('get','brief')\treturn\tredis.call('incrbyfloat','count',1) 0"], ""),
    ];
    for (lines, reply) in cases {
        let mut rig = start();
        rig.run("DEBUG SET-ACTIVE-EXPIRE 0");
        rig.run("SET brief 1 PX 100");
        rig.await_next_sync();
        let _stall = rig.stall_a_sync(stalled_writes());
        let (client, before) = (rig.connect(), rig.engine.aof_position());
        lines.iter().for_each(|line| rig.send(client, line));
        rig.turn();
        assert!(rig.engine.aof_position() > before, "{lines:?}");
        assert_eq!(rig.is_reply_held(client), reply.is_empty(), "{lines:?}");
        assert!(rig.read(client).ends_with(reply), "{lines:?}");
    }
}
