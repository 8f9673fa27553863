//! Whatever commands do meanwhile, the files hold exactly the data.

use ruddle_keyspace::{Keyspace, Layout};
use ruddle_persistence::Input;
use ruddle_persistence::disk::SimulatedDisk;
use ruddle_persistence::rdb::{self, LoadOptions};

use super::workload::Workload;
use super::{Contents, Rig};
use crate::Clock;

/// The walk goes on only where a test moves it, or for a parked writer.
const HELD_WALK: (&str, &str) = ("rdb-key-save-delay", "2000000000");

fn libraries(rig: &Rig) -> Vec<Vec<u8>> {
    rig.engine.scripting.library_sources().map(<[u8]>::to_vec).collect()
}

/// Random commands, between steps of any walk at a random pace.
fn churn(rig: &mut Rig, workload: &mut Workload, commands: usize) {
    let stride = workload.random.usize(2..40);
    for number in 1..=commands {
        workload.step(rig);
        if number % stride == 0 {
            rig.engine.db.walk_snapshot();
        }
    }
}

#[test]
fn each_snapshot_holds_the_data_at_its_cut() {
    for seed in 0..8 {
        let format = ("rdb-format", ["redis", "valkey"][seed as usize % 2]);
        let settings = [HELD_WALK, format];
        let rig = &mut Rig::start(&SimulatedDisk::new(seed), &Clock::stopped(), &settings);
        let workload = &mut Workload::new(rig, seed);
        for _ in 0..4 {
            workload.fill(rig);
            churn(rig, workload, 100);
            rig.send(rig.admin, "BGSAVE");
            let at_cut = (Contents::of(&rig.engine.db), libraries(rig));
            churn(rig, workload, 300);
            if workload.random.u8(..5) == 0 {
                rig.engine.cancel_snapshot();
                continue;
            }
            rig.finish_snapshot();

            let (file, mut keyspace) = (rig.dump().unwrap(), Keyspace::new(16, Layout::Plain));
            let options = LoadOptions {
                limits: rig.engine.rdb_limits(),
                drop_expired: false,
                verify_checksum: true,
                each_entry: &mut |entry| entry,
            };
            let loaded = rdb::load(&mut Input::new(&file[..], None), &mut keyspace, options);
            assert_eq!(loaded.unwrap().libraries, at_cut.1, "seed {seed}");
            Contents::of(&keyspace).assert_is(&at_cut.0, seed);
        }
    }
}

#[test]
fn replaying_the_aof_rebuilds_the_data() {
    for seed in 0..8 {
        let preamble = ("aof-use-rdb-preamble", ["yes", "no"][seed as usize % 2]);
        let settings = [HELD_WALK, preamble, ("appendonly", "yes"), ("appendfsync", "always")];
        let (mut disk, clock) = (SimulatedDisk::new(seed), Clock::stopped());
        let mut expected = None;
        for life in 0..4 {
            let rig = &mut Rig::start(&disk, &clock, &settings);
            if let Some((contents, sources)) = expected.take() {
                Contents::of(&rig.engine.db).assert_is(&contents, seed);
                assert_eq!(libraries(rig), sources, "seed {seed}");
            }
            if life == 3 {
                break;
            }
            let workload = &mut Workload::new(rig, seed * 4 + life);
            workload.fill(rig);
            churn(rig, workload, 150);
            rig.send(rig.admin, "BGREWRITEAOF");
            churn(rig, workload, 200);
            match workload.random.u8(..6) {
                0 => rig.send(rig.admin, "FLUSHALL"),
                1 => {}
                _ => rig.finish_snapshot(),
            }
            churn(rig, workload, 150);
            rig.turn();
            expected = Some((Contents::of(&rig.engine.db), libraries(rig)));
            disk = disk.after_power_cut();
            // Replay must not depend on the time.
            clock.advance(std::time::Duration::from_secs(1));
        }
    }
}

#[test]
fn a_write_to_a_large_unsaved_value_parks_only_its_client() {
    let rig = &mut Rig::start(&SimulatedDisk::new(0), &Clock::stopped(), &[HELD_WALK]);
    let (writer, other) = (rig.connect(), rig.connect());
    let fields: Vec<_> = (0..20_000).map(|number| format!("field{number} value")).collect();
    rig.run(&format!("HSET large {}", fields.join(" ")));
    rig.send(rig.admin, "BGSAVE");
    for line in ["MULTI", "HSET large new 1", "EXEC"] {
        rig.send(writer, line);
    }
    rig.send(other, "HGET large field1");
    rig.send(other, "SET small 1");
    assert!(rig.engine.is_blocked(writer) && !rig.engine.is_blocked(other));
    assert_eq!(rig.engine.db.snapshot_progress(), 0);
    rig.turn_until(|rig| !rig.engine.is_blocked(writer));
    assert_eq!(rig.read(writer), "+OK\r\n+QUEUED\r\n*1\r\n:1\r\n");
    rig.finish_snapshot();
    rig.run("DEBUG RELOAD NOSAVE");
    assert_eq!(rig.run("HLEN large"), ":20000\r\n");
}
