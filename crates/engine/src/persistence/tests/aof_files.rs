//! An AOF whose files are not as its manifest says: at start-up, and while the server runs.

use std::path::PathBuf;
use std::sync::Arc;

use ruddle_config::Config;
use ruddle_persistence::disk::{Access, Disk, Faults, SimulatedDisk};

use super::Rig;
use crate::{Clock, Engine};

const ALWAYS: [(&str, &str); 2] = [("appendonly", "yes"), ("appendfsync", "always")];
const MANIFEST: &str = "manifest";
const BASE: &str = "2.base.rdb";
const INCREMENTAL: &str = "2.incr.aof";
const INCR_COMMAND: &[u8] = b"*2\r\n$4\r\nINCR\r\n$5\r\ncount\r\n";

fn path(suffix: &str) -> PathBuf {
    Config::default().path(format!("appendonlydir/appendonly.aof.{suffix}"))
}

/// A server whose `count` is 1 in the base, and 2 after the incremental file.
fn running() -> Rig {
    let mut rig = Rig::start(&SimulatedDisk::new(0), &Clock::stopped(), &ALWAYS);
    rig.run("INCR count");
    rig.run("BGREWRITEAOF");
    rig.finish_snapshot();
    rig.run("INCR count");
    rig
}

fn stopped() -> SimulatedDisk {
    running().disk.clone()
}

fn count_after_start(disk: &SimulatedDisk) -> String {
    Rig::start(disk, &Clock::stopped(), &ALWAYS).run("INCR count")
}

/// Why a server does not start on `disk`, having checked that it changed nothing.
fn refusal(disk: &SimulatedDisk) -> String {
    let files =
        || Vec::from_iter(disk.paths().into_iter().map(|path| (disk.contents(&path), path)));
    let (mut config, before) = (Config::default(), files());
    config.set("appendonly", "yes").unwrap();
    let mut engine = Engine::new(config, Clock::stopped(), &[ruddle_commands::FAMILY]).unwrap();
    engine.persistence.disk = Arc::new(disk.clone());
    let error = engine.load_data().unwrap_err().to_string();
    assert_eq!(files(), before);
    error
}

#[test]
fn a_manifest_that_is_missing_or_cut_anywhere_is_rebuilt() {
    let whole = stopped().contents(path(MANIFEST)).unwrap();
    let cuts = (0..whole.len()).map(|length| Some(whole[..length].to_vec()));
    let of_redis = [whole.trim_ascii_end(), b" startoffs"].concat();
    for text in cuts.chain([None, Some(vec![0; whole.len()]), Some(of_redis)]) {
        let disk = stopped();
        match &text {
            Some(text) => disk.put(path(MANIFEST), text),
            None => disk.remove(&path(MANIFEST)).unwrap(),
        }
        assert_eq!(count_after_start(&disk), ":3\r\n", "{text:?}");
        assert_eq!(count_after_start(&disk.after_power_cut()), ":4\r\n", "{text:?}");
        assert_eq!(disk.contents(path(MANIFEST)).unwrap().trim_ascii(), whole.trim_ascii());
    }
}

#[test]
fn files_that_do_not_say_what_belongs_together_stop_start_up() {
    for (removed, added, named) in [
        (&[MANIFEST, BASE][..], None, INCREMENTAL),
        (&[MANIFEST, INCREMENTAL], None, BASE),
        (&[MANIFEST], Some("1.incr.aof"), "1.incr.aof"),
        (&[MANIFEST], Some("3.base.aof"), "3.base.aof"),
        (&[], Some("3.incr.aof"), "3.incr.aof"),
    ] {
        let disk = stopped();
        removed.iter().for_each(|name| disk.remove(&path(name)).unwrap());
        added.inspect(|name| disk.put(path(name), INCR_COMMAND));
        let error = refusal(&disk);
        assert!(error.contains(named) && error.contains("Restore the manifest"), "{error}");
    }
}

#[test]
fn a_manifest_that_is_wrong_rather_than_cut_stops_start_up() {
    let disk = stopped();
    disk.put(path(MANIFEST), b"file appendonly.aof.2.base.rdb seq 2 type x\n");
    assert!(refusal(&disk).contains("Unknown AOF file type"));
}

#[test]
fn what_a_rewrite_leaves_behind_is_not_loaded() {
    let disk = stopped();
    for name in ["1.incr.aof", "1.base.aof", "3.base.aof"] {
        disk.put(path(name), INCR_COMMAND);
    }
    disk.put(path("3.incr.aof"), b"");
    assert_eq!(count_after_start(&disk), ":3\r\n");
}

#[test]
fn a_crash_while_the_aof_is_switched_on_starts_from_what_was_there() {
    for (disk, expected) in [(SimulatedDisk::new(0), ":1\r\n"), (stopped(), ":3\r\n")] {
        let settings = [ALWAYS[1], ("rdb-key-save-delay", "1000000000")];
        let mut rig = Rig::start(&disk, &Clock::stopped(), &settings);
        (0..100).for_each(|key| _ = rig.run(&format!("SET {key} 1")));
        rig.run("CONFIG SET appendonly yes");
        rig.run("SET count 70");
        let survivor = disk.after_power_cut();
        assert_eq!(count_after_start(&survivor), expected);
        assert!(survivor.paths().iter().any(|it| it.extension().unwrap() == "unlisted"));
    }
}

#[test]
fn files_that_are_removed_or_cut_while_the_server_runs_are_made_anew() {
    let harms: [fn(&SimulatedDisk); 7] = [
        |disk| disk.paths().iter().for_each(|path| disk.remove(path).unwrap()),
        |disk| disk.remove(&path(MANIFEST)).unwrap(),
        |disk| disk.remove(&path(BASE)).unwrap(),
        |disk| disk.remove(&path(INCREMENTAL)).unwrap(),
        |disk| disk.put(path(MANIFEST), b""),
        |disk| disk.put(path(INCREMENTAL), &disk.contents(path(INCREMENTAL)).unwrap()),
        |disk| disk.open(&path(INCREMENTAL), Access::Update).unwrap().truncate(0).unwrap(),
    ];
    for (case, harm) in harms.into_iter().enumerate() {
        let mut rig = running();
        harm(&rig.disk);
        assert_eq!(rig.run("INCR count"), ":3\r\n");
        rig.turn_until(|rig| {
            rig.pass(1000);
            let is_mended = rig.disk.contents(path(MANIFEST)).is_some_and(|it| !it.is_empty());
            let rewrites = if matches!(case, 1 | 4) { 1 } else { 2 };
            is_mended
                && rig.engine.persistence.aof_rewrites == rewrites
                && rig.engine.is_snapshot_free()
        });
        rig.run("INCR count");
        assert_eq!(count_after_start(&rig.disk.after_power_cut()), ":5\r\n", "case {case}");
    }
}

#[test]
fn writes_are_refused_while_removed_files_cannot_be_made_anew() {
    let mut rig = running();
    rig.disk.remove(&path(BASE)).unwrap();
    rig.disk.set_faults(Faults { capacity_bytes: Some(0), ..Faults::default() });
    rig.turn_until(|rig| {
        rig.pass(1000);
        rig.engine.disk_fault().is_some()
    });
    assert!(rig.run("INCR count").starts_with("-MISCONF"));
    rig.disk.set_faults(Faults::default());
    rig.turn_until(|rig| {
        rig.pass(1000);
        rig.engine.disk_fault().is_none()
    });
    assert_eq!(count_after_start(&rig.disk.after_power_cut()), ":3\r\n");
}

#[test]
fn the_executor_looks_up_no_file_for_a_rewrite_that_succeeds_or_fails() {
    for capacity_bytes in [None, Some(0)] {
        let mut rig = running();
        let before = rig.disk.lookups_by_this_thread();
        rig.disk.set_faults(Faults { capacity_bytes, ..Faults::default() });
        assert!(rig.run("BGREWRITEAOF").contains("started"));
        rig.finish_snapshot();
        assert_eq!(rig.engine.persistence.aof.failures, u32::from(capacity_bytes.is_some()));

        rig.disk.set_faults(Faults::default());
        rig.run("BGREWRITEAOF");
        rig.run("INCR count");
        rig.finish_snapshot();
        assert_eq!(rig.disk.lookups_by_this_thread(), before);
        assert_eq!(rig.disk.paths().len(), 3);
        assert_eq!(count_after_start(&rig.disk.after_power_cut()), ":4\r\n");
    }
}

#[test]
fn a_rewrite_that_is_the_first_to_miss_a_file_sets_the_others_aside_and_succeeds() {
    let mut rig = running();
    rig.disk.remove(&path(BASE)).unwrap();
    rig.disk.put(path("3.base.rdb"), b"a backup");
    rig.run("BGREWRITEAOF");
    assert_eq!(rig.run("INCR count"), ":3\r\n");
    rig.finish_snapshot();
    assert_eq!((rig.engine.persistence.aof.failures, rig.engine.persistence.aof_rewrites), (0, 2));
    assert_eq!(rig.disk.contents(path("3.base.rdb.unlisted")).unwrap(), b"a backup");
    assert_eq!(rig.run("INCR count"), ":4\r\n");
    assert_eq!(count_after_start(&rig.disk.after_power_cut()), ":5\r\n");
}
