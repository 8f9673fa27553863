use std::collections::BTreeMap;

use ruddle_datatypes::{Hash, SortedSet};
use ruddle_keyspace::{Entry, Event, Flush, Layout};

use super::*;
use crate::disk::{Faults, SimulatedDisk};
use crate::rdb::tests::{describe, load_bytes, samples};

fn begin(keyspace: &mut Keyspace, disk: &SimulatedDisk, more: Option<Box<dyn Sink>>) -> Snapshot {
    let mut worker = Worker::new("snapshot", Arc::new(|| ()));
    let disk: Arc<dyn Disk> = Arc::new(disk.clone());
    let file: Box<dyn Sink> = Box::new(FileSink::new(Arc::clone(&disk), "dump".into(), false));
    let options = Options {
        format: Format::Rdb(Version::REDIS_7_4),
        compression: Compression::Off,
        has_checksum: true,
        has_usage: true,
        disk,
        scratch_folder: ".".into(),
    };
    let sinks = [file].into_iter().chain(more).collect();
    let snapshot = Snapshot::begin(keyspace, options, &Preamble::default(), sinks, &mut worker);
    worker.stop_within(std::time::Duration::ZERO);
    snapshot.unwrap()
}

type Contents = BTreeMap<(usize, Vec<u8>), Vec<Vec<u8>>>;

fn contents(keyspace: &Keyspace) -> Contents {
    let entries = keyspace.databases().flat_map(|(index, db)| db.iter().map(move |it| (index, it)));
    entries.map(|(index, entry)| ((index.get(), entry.key().to_vec()), describe(entry))).collect()
}

fn finish(snapshot: Snapshot, keyspace: &mut Keyspace, disk: &SimulatedDisk) -> Contents {
    keyspace.end_snapshot();
    snapshot.wait().remove(0).unwrap();
    assert_eq!(disk.paths().len(), 1);
    contents(&load_bytes(&disk.contents("dump").unwrap()).unwrap())
}

fn fill(keyspace: &mut Keyspace, keys: usize, value: &[u8]) {
    for key in (0..keys).map(|key| key.to_string()) {
        keyspace.open(key.as_bytes()).set_string(value, None, Event::Set);
    }
}

fn with_large_values() -> Keyspace {
    let mut keyspace = Keyspace::new(4, Layout::Plain);
    samples(4000).into_iter().for_each(|entry| assert!(keyspace.load(entry).is_ok()));
    keyspace
}

#[test]
fn entries_displaced_during_a_large_value_follow_it() {
    let (mut keyspace, disk) = (with_large_values(), SimulatedDisk::new(0));
    fill(&mut keyspace, 300, &[1; 10_000]);
    let at_cut = contents(&keyspace);
    let snapshot = begin(&mut keyspace, &disk, None);
    keyspace.write::<Hash>(b"plain").unwrap().unwrap().remove(b"member 1");
    keyspace.walk_snapshot();
    fill(&mut keyspace, 400, b"new");
    keyspace.write::<Hash>(b"expiring").unwrap().unwrap().remove(b"member 1");
    assert!(keyspace.is_unsaved(b"plain") && !keyspace.is_unsaved(b"0"));
    for _ in 0..3 {
        keyspace.walk_snapshot();
    }
    assert!(!keyspace.is_unsaved(b"plain"));
    assert!(finish(snapshot, &mut keyspace, &disk) == at_cut);
}

#[test]
fn a_large_value_that_goes_is_handed_to_the_walk() {
    let (mut keyspace, disk) = (with_large_values(), SimulatedDisk::new(0));
    let at_cut = contents(&keyspace);
    let snapshot = begin(&mut keyspace, &disk, None);
    keyspace.write::<Hash>(b"plain").unwrap().unwrap().remove(b"member 1");
    keyspace.walk_snapshot();
    keyspace.remove(b"stream");
    keyspace.open(b"plain").set_string(b"small", None, Event::Set);
    keyspace.open(b"ranked").set(Entry::integer(b"ranked", 1, None), Event::Set);
    let other = keyspace.index(3).unwrap();
    keyspace.swap(keyspace.selected(), other);
    keyspace.flush(other, Flush::Now);
    assert_eq!(keyspace.snapshot_progress(), 0);
    assert!(finish(snapshot, &mut keyspace, &disk) == at_cut);
}

#[test]
fn a_cancelled_snapshot_leaves_no_file_and_does_not_disturb_the_next() {
    let (mut keyspace, disk) = (Keyspace::new(4, Layout::Plain), SimulatedDisk::new(0));
    fill(&mut keyspace, 1000, &[1; 1000]);
    let snapshot = begin(&mut keyspace, &disk, None);
    (0..10).for_each(|_| assert!(keyspace.walk_snapshot()));
    keyspace.cancel_snapshot();
    assert!(snapshot.wait()[0].is_err() && disk.paths().is_empty());
    fill(&mut keyspace, 100, b"new");
    let snapshot = begin(&mut keyspace, &disk, None);
    assert!(finish(snapshot, &mut keyspace, &disk) == contents(&keyspace));
}

#[test]
fn a_stalled_disk_stops_the_walk_and_nothing_else() {
    let (mut keyspace, disk) = (Keyspace::new(4, Layout::Plain), SimulatedDisk::new(0));
    fill(&mut keyspace, 4000, &[1; 10_000]);
    disk.set_faults(Faults { stalled: true, ..Faults::default() });
    let snapshot = begin(&mut keyspace, &disk, None);
    while snapshot.has_room_to_walk() {
        assert!(keyspace.walk_snapshot());
    }
    assert!(snapshot.backlog_bytes() < 5 << 20);
    (0..4000).for_each(|key| assert!(keyspace.remove(key.to_string().as_bytes())));
    assert!(snapshot.backlog_bytes() > 36 << 20);
    disk.set_faults(Faults::default());
    assert_eq!(finish(snapshot, &mut keyspace, &disk).len(), 4000);
}

#[test]
fn a_snapshot_that_is_cancelled_during_its_sync_replaces_no_file() {
    let (mut keyspace, disk) = (with_large_values(), SimulatedDisk::new(0));
    disk.stall_syncs(true);
    let snapshot = begin(&mut keyspace, &disk, None);
    keyspace.end_snapshot();
    while snapshot.backlog_bytes() > 0 || !disk.is_holding_a_thread() {
        std::thread::yield_now();
    }
    assert!(snapshot.cancel(&mut keyspace));
    disk.stall_syncs(false);
    assert!(snapshot.wait()[0].is_err() && disk.paths().is_empty());
}

#[test]
fn writers_keep_little_of_a_value_even_if_the_walk_gets_no_turn() {
    let (mut keyspace, disk) = (Keyspace::new(4, Layout::Plain), SimulatedDisk::new(0));
    let ranked = samples(40_000).into_iter().find(|entry| entry.view().key() == b"ranked");
    assert!(keyspace.load(ranked.unwrap()).is_ok());
    let (at_cut, size, mut most_kept) = (contents(&keyspace), keyspace.heap_bytes(), 0);
    let snapshot = begin(&mut keyspace, &disk, None);
    for index in 0..40_000 {
        let mut set = keyspace.write::<SortedSet>(b"ranked").unwrap().unwrap();
        set.insert(format!("member {index}").as_bytes(), -1.0, Default::default());
        drop(set);
        if index == 0 {
            keyspace.walk_snapshot();
        }
        most_kept = most_kept.max(keyspace.snapshot_kept_bytes());
    }
    assert!(most_kept > 0 && most_kept < size * 15 / 100, "{most_kept} of {size}");
    assert!(finish(snapshot, &mut keyspace, &disk) == at_cut);
}

#[test]
fn a_list_or_stream_is_let_go_as_it_is_written() {
    for key in [&b"list"[..], b"stream"] {
        let (mut keyspace, disk) = (Keyspace::new(4, Layout::Plain), SimulatedDisk::new(0));
        let entry = samples(20_000).into_iter().find(|entry| entry.view().key() == key);
        assert!(keyspace.load(entry.unwrap()).is_ok());
        let at_cut = contents(&keyspace);
        let snapshot = begin(&mut keyspace, &disk, None);
        keyspace.remove(key);
        let whole = keyspace.snapshot_kept_bytes();
        (0..6).for_each(|_| assert!(keyspace.walk_snapshot()));
        assert!((1..whole - 150_000).contains(&keyspace.snapshot_kept_bytes()));
        assert!(finish(snapshot, &mut keyspace, &disk) == at_cut);
    }
}

#[test]
fn one_sink_failing_does_not_fail_another() {
    let (mut keyspace, disk, full) =
        (with_large_values(), SimulatedDisk::new(0), SimulatedDisk::new(0));
    full.set_faults(Faults { capacity_bytes: Some(1000), ..Faults::default() });
    let failing = Box::new(FileSink::new(Arc::new(full), "dump".into(), false));
    let snapshot = begin(&mut keyspace, &disk, Some(failing));
    keyspace.end_snapshot();
    assert!(matches!(snapshot.wait()[..], [Ok(_), Err(_)]));
}
