//! The fuzz target for a member's files.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use ruddle_persistence::disk::SimulatedDisk;

use super::format::{
    FRAME_HEADER_BYTES, FrameHeader, MAGIC, Record, STATE, SnapshotFile, State, segment_path,
};
use super::{Extent, Folder, Store};
use crate::codec::{Field, bare, fields, sealed};
use crate::types::{Vote, samples};

/// Files with right checksums and any contents, and what then happens to the log.
struct Case {
    state: State,
    frames: Vec<Vec<Record>>,
    tail: Bytes,
    /// Places, and the bits to flip there.
    flips: Vec<(u32, u8)>,
}

fields!(Case { state, frames, tail, flips });

/// Opens a store. It must hold consecutive entries, and the same ones when it is opened again.
pub fn files(input: &[u8]) {
    let Some(Case { state, frames, tail, flips }) = Case::take(&mut Bytes::copy_from_slice(input))
    else {
        return;
    };
    let (start, mut log) = (state.segments.first().copied().unwrap_or(0), Vec::new());
    for records in frames {
        let body: Vec<u8> = records.iter().flat_map(sealed).collect();
        let (file_size, len) = (log.len() as u64, (FRAME_HEADER_BYTES + body.len()) as u64);
        log.extend(sealed(&FrameHeader {
            salt: state.salt,
            position: start + file_size,
            len,
            file_size,
        }));
        log.extend(body);
    }
    log.extend(tail);
    for (place, bits) in flips {
        log.get_mut(place as usize).into_iter().for_each(|byte| *byte ^= bits);
    }
    let (disk, path) = (SimulatedDisk::new(1), Path::new("quorum"));
    disk.put(path.join(STATE), &[&MAGIC[..], &sealed(&state)].concat());
    disk.put(segment_path(path, start), &log);
    state.snapshot.inspect(|it| disk.put(it.path(path), b""));
    let folder = Arc::new(Folder::claim(Arc::new(disk), path).expect("the disk is new"));
    let [first, second] = [(); 2].map(|()| {
        let store = Store::open(Arc::clone(&folder), 4096).expect("damage makes a new member");
        let entries =
            store.reading(0..u64::MAX, Extent::Whole).finish().expect("they were checked");
        store.close();
        assert!(
            entries
                .is_sorted_by(|a, b| a.log_id < b.log_id && a.log_id.index + 1 == b.log_id.index)
        );
        assert!(entries.last().is_none_or(|it| Some(it.log_id) == store.last()));
        (store.id(), store.vote(), store.last(), entries)
    });
    assert_eq!(first, second);
}

/// A log with each kind of record: whole, torn and damaged.
#[must_use]
pub fn files_seeds() -> Vec<Vec<u8>> {
    let case = |tail: &'static [u8], flips| {
        let meta = samples::meta(samples::log_id(1, 1));
        let snapshot = Some(SnapshotFile { meta, time_limit_us: 0, size: 0, checksum: 0 });
        let frames = vec![
            vec![Record::Vote(Vote::new_committed(2, 1))],
            samples::entries().into_iter().map(Record::Entry).collect(),
            vec![Record::Truncate(4), Record::Entry(samples::entry(samples::log_id(3, 4), "x"))],
            vec![Record::Committed(Some(samples::log_id(3, 4)))],
        ];
        let state = State { id: 2, salt: 7, snapshot, segments: vec![0], ..State::default() };
        bare(&Case { state, frames, tail: tail.into(), flips })
    };
    vec![case(&[0; 50], vec![]), case(b"torn", vec![]), case(b"", vec![(150, 1)])]
}
