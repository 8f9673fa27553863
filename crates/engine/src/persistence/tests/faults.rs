//! What killing a process cannot show: power cuts, short writes, failed syncs and a full disk.

use ruddle_config::ShutdownFlags;
use ruddle_persistence::disk::{Faults, SimulatedDisk};

use super::Rig;
use crate::Clock;

const ALWAYS: [(&str, &str); 2] = [("appendonly", "yes"), ("appendfsync", "always")];
const NO_FAULTS: Faults = Faults {
    capacity_bytes: None,
    short_writes: false,
    failing_syncs: false,
    stalled: false,
    stalled_syncs: false,
    operations_left: None,
};
const FULL: Faults = Faults { capacity_bytes: Some(0), ..NO_FAULTS };
const FAILING_SYNCS: Faults = Faults { failing_syncs: true, ..NO_FAULTS };

fn number(reply: &str) -> u64 {
    reply.lines().last().and_then(|line| line.trim_start_matches(':').parse().ok()).unwrap_or(0)
}

#[test]
fn no_acknowledged_write_is_lost_and_the_server_always_starts() {
    for seed in 0..150 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut disk, clock, mut acknowledged) = (SimulatedDisk::new(seed), Clock::stopped(), 0);
        for _life in 0..3 {
            let mut rig = Rig::start(&disk, &clock, &ALWAYS);
            let count = number(&rig.run("GET count"));
            assert!(count >= acknowledged, "seed {seed}: {count} of {acknowledged}");
            assert_eq!(number(&rig.run("LLEN mirror")), count, "seed {seed}: half a transaction");
            for _ in 0..random.usize(..50) {
                let client = rig.connect();
                for line in ["MULTI", "RPUSH mirror x", "INCR count", "EXEC"] {
                    rig.send(client, line);
                }
                // In the same turn as the write, before that is on disk.
                match random.u8(..12) {
                    0 | 1 => rig.send(rig.admin, "BGREWRITEAOF"),
                    2 => rig.send(rig.admin, "BGSAVE"),
                    3 => rig.finish_snapshot(),
                    4 => rig.pass(9000),
                    5 => disk.set_faults(NO_FAULTS),
                    6 => disk.set_faults(Faults {
                        capacity_bytes: (random.u8(..3) == 0).then(|| random.usize(..3000)),
                        failing_syncs: random.u8(..3) == 0,
                        operations_left: (random.u8(..3) == 0).then(|| random.u64(..20)),
                        short_writes: random.bool(),
                        ..NO_FAULTS
                    }),
                    _ => {}
                }
                rig.turn();
                acknowledged = acknowledged.max(number(&rig.read(client)));
            }
            disk = disk.after_power_cut();
        }
        // An RDB file is whole, or is not there.
        Rig::start(&disk, &clock, &[]);
    }
}

#[test]
fn one_sync_serves_all_the_clients_of_a_turn() {
    let mut rig = Rig::start(&SimulatedDisk::new(0), &Clock::stopped(), &ALWAYS);
    let before = rig.disk.file_syncs();
    for _ in 0..20 {
        let client = rig.connect();
        rig.send(client, "INCR count");
    }
    rig.turn();
    assert_eq!((rig.inboxes.len(), rig.disk.file_syncs() - before), (20, 1));
}

#[test]
fn a_failing_aof_refuses_writes_until_it_recovers() {
    for (policy, faults) in [
        ("always", FULL),
        ("always", FAILING_SYNCS),
        ("everysec", FULL),
        ("everysec", FAILING_SYNCS),
        ("no", FULL),
    ] {
        let (settings, clock) = ([ALWAYS[0], ("appendfsync", policy)], Clock::stopped());
        let mut rig = Rig::start(&SimulatedDisk::new(0), &clock, &settings);
        let writer = rig.connect();
        rig.disk.set_faults(faults);
        let reply = rig.say(writer, "SET key 1");
        let is_written = policy == "everysec" && faults.capacity_bytes.is_none();
        assert_eq!(reply, if is_written { "+OK\r\n" } else { "" }, "{policy}");
        rig.turn_until(|rig| rig.engine.disk_fault().is_some());
        for refused in ["SET key 2", "PING", "EVAL return\tredis.call('set','key',3) 0"] {
            assert!(rig.run(refused).starts_with("-MISCONF Errors writing to the AOF file: "));
        }
        assert_eq!(rig.run("GET key"), "$1\r\n1\r\n");
        assert!(rig.run("INFO persistence").contains("aof_last_write_status:err"));
        assert!(!rig.engine.shut_down(ShutdownFlags::empty()));

        rig.disk.set_faults(NO_FAULTS);
        rig.turn_until(|rig| {
            rig.pass(1000);
            rig.engine.disk_fault().is_none()
        });
        assert_eq!(rig.run("INCR key"), ":2\r\n");
        assert!(rig.engine.shut_down(ShutdownFlags::empty()));
        let mut restarted = Rig::start(&rig.disk.after_power_cut(), &clock, &settings);
        assert_eq!(restarted.run("GET key"), "$1\r\n2\r\n");
    }
}

#[test]
fn a_failed_save_keeps_the_last_file_and_refuses_writes_until_one_succeeds() {
    for faults in [FULL, FAILING_SYNCS] {
        let mut rig = Rig::start(&SimulatedDisk::new(0), &Clock::stopped(), &[("save", "60 1")]);
        rig.run("SET key old");
        rig.run("SAVE");
        let good = rig.dump();
        rig.disk.set_faults(faults);
        rig.run("SET key new");
        rig.pass(61_000);
        rig.finish_snapshot();
        assert!(rig.run("SET key newer").starts_with("-MISCONF Redis is configured to save RDB"));
        assert_eq!((rig.dump(), rig.disk.paths().len()), (good.clone(), 1));
        assert!(!rig.engine.shut_down(ShutdownFlags::empty()));

        rig.run("CONFIG SET stop-writes-on-bgsave-error no");
        assert_eq!(rig.run("PING"), "+PONG\r\n");
        rig.run("CONFIG SET stop-writes-on-bgsave-error yes");
        rig.disk.set_faults(NO_FAULTS);
        rig.pass(5000);
        rig.finish_snapshot();
        assert_eq!(rig.run("SET key newest"), "+OK\r\n");
        assert_ne!(rig.dump(), good);
    }
}

#[test]
fn the_aof_is_rewritten_when_it_has_doubled() {
    let settings = [ALWAYS[0], ALWAYS[1], ("auto-aof-rewrite-min-size", "10000")];
    let mut rig = Rig::start(&SimulatedDisk::new(0), &Clock::stopped(), &settings);
    for _ in 0..1000 {
        rig.run("INCR count");
        rig.pass(100);
        rig.finish_snapshot();
    }
    assert_eq!(rig.engine.persistence.aof_rewrites, 2);
    assert_eq!(rig.disk.paths().len(), 3);
}
