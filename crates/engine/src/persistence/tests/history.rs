//! The AOF's history: what it can restore, and its limits.

use std::path::Path;

use ruddle_persistence::aof::Moment;
use ruddle_persistence::disk::Disk;

use super::*;

const HISTORY: &[(&str, &str)] = &[("appendonly", "yes"), ("aof-history", "1h")];

impl Rig {
    fn rewrite(&mut self) {
        self.run("BGREWRITEAOF");
        self.finish_snapshot();
    }

    /// The value of `k` at a moment, if that can be restored.
    fn value_at(&mut self, moment: Moment) -> Option<String> {
        self.engine.sync_aof();
        let folder = self.engine.aof_folder(&self.engine.config);
        let parts = folder.rewind(moment, &self.engine.base_settings()).unwrap()?;
        let mut restored = Self::start(&SimulatedDisk::new(0), &self.clock, &[]);
        restored.engine.replay(&parts).unwrap();
        Some(restored.run("GET k"))
    }

    fn history_files(&self) -> usize {
        let folder = self.engine.config.path("appendonlydir/appendonly.aof.history");
        self.disk.list(Path::new(&folder)).unwrap().len()
    }
}

#[test]
fn every_second_can_be_restored_across_rewrites_and_restarts() {
    for preamble in ["yes", "no"] {
        let (disk, clock) = (SimulatedDisk::new(0), Clock::stopped());
        let settings = [HISTORY, &[("aof-use-rdb-preamble", preamble)]].concat();
        let (mut rig, mut random) =
            (Rig::start(&disk, &clock, &settings), fastrand::Rng::with_seed(1));
        let first = clock.now() / 1000;
        let mut values = Vec::new();
        for second in 0..40 {
            for step in 0..random.u8(0..4) {
                match random.u8(0..6) {
                    0 => rig.rewrite(),
                    1 => {
                        drop(rig);
                        rig = Rig::start(&disk, &clock, &settings);
                    }
                    _ => _ = rig.run(&format!("SET k {second}.{step}")),
                }
            }
            values.push(rig.run("GET k"));
            rig.pass(1000);
        }
        assert!(rig.history_files() > 4);
        assert_eq!(rig.value_at(Moment::Second(first)), None);
        for (second, value) in (first + 1..).zip(values) {
            assert_eq!(rig.value_at(Moment::Second(second)), Some(value), "{}", second - first);
        }
    }
}

#[test]
fn times_that_were_not_noted_are_not_guessed() {
    for restarts in [false, true] {
        let (disk, clock) = (SimulatedDisk::new(0), Clock::stopped());
        let mut rig = Rig::start(&disk, &clock, HISTORY);
        rig.run("SET k early");
        rig.pass(10_000);
        if restarts {
            drop(rig);
            rig = Rig::start(&disk, &clock, &HISTORY[..1]);
        }
        rig.run("CONFIG SET aof-history 0");
        rig.run("SET k late");
        assert_eq!(rig.value_at(Moment::Second(clock.now() / 1000 - 5)), None);
    }
}

#[test]
fn history_ends_at_its_age_and_its_size() {
    let mut rig = Rig::start(&SimulatedDisk::new(0), &Clock::stopped(), HISTORY);
    rig.run("SET k kept");
    let kept = rig.run("GET k");
    rig.run("FLUSHALL");
    rig.rewrite();
    rig.pass(3_000_000);
    rig.rewrite();
    assert_eq!(rig.value_at(Moment::LastFlush), Some(kept));

    rig.pass(700_000);
    rig.turn_until(|rig| rig.history_files() == 2);
    assert_eq!(rig.value_at(Moment::LastFlush), None);

    rig.run("CONFIG SET aof-history-size 10");
    rig.pass(1);
    rig.turn_until(|rig| rig.history_files() == 0);
}

#[test]
fn flushes_count_as_one_across_a_rewrite_and_a_gap_ends_the_search() {
    let mut rig = Rig::start(&SimulatedDisk::new(0), &Clock::stopped(), HISTORY);
    rig.run("SET k kept");
    let kept = rig.run("GET k");
    for _ in 0..2 {
        rig.run("FLUSHALL");
        rig.pass(5000);
        rig.rewrite();
    }
    assert_eq!(rig.value_at(Moment::LastFlush), Some(kept));

    for line in ["CONFIG SET aof-history 0", "SET k lost", "FLUSHALL"] {
        rig.run(line);
    }
    rig.pass(5000);
    rig.rewrite();
    assert_eq!(rig.value_at(Moment::LastFlush), None);
}

#[test]
fn an_aof_does_not_speak_for_the_time_after_it_was_switched_off() {
    let mut rig = Rig::start(&SimulatedDisk::new(0), &Clock::stopped(), HISTORY);
    rig.run("SET k logged");
    let logged = rig.run("GET k");
    rig.pass(5000);
    rig.run("CONFIG SET appendonly no");
    let second = rig.clock.now() / 1000;
    assert_eq!(rig.value_at(Moment::Second(second)), Some(logged));
    assert_eq!(rig.value_at(Moment::Second(second + 1)), None);
}
