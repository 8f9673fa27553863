//! Whatever commands do meanwhile, the files hold exactly the data.

use ruddle_persistence::disk::SimulatedDisk;

use super::workload::Workload;
use super::{Contents, Rig, STOPPED_WALK};
use crate::Clock;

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
        let settings = [STOPPED_WALK, format];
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

            let (contents, sources) = rig.saved();
            assert_eq!(sources, at_cut.1, "seed {seed}");
            contents.assert_is(&at_cut.0, seed);
        }
    }
}

#[test]
fn replaying_the_aof_rebuilds_the_data() {
    for seed in 0..8 {
        let preamble = ("aof-use-rdb-preamble", ["yes", "no"][seed as usize % 2]);
        let settings = [STOPPED_WALK, preamble, ("appendonly", "yes"), ("appendfsync", "always")];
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
