//! Reading and checking the files at a start.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use ruddle_persistence::disk::Access;

use super::folder::{Folder, damage, measure, read_range};
use super::format::{
    DRAFT_PREFIX, FRAME_HEADER_BYTES, FrameHeader, Position, Record, SEGMENT_PREFIX,
    SNAPSHOT_PREFIX, State, segment_path,
};
use super::{Place, Segment};
use crate::codec::{HEADER_BYTES, unseal};
use crate::types::LogId;

/// What the files hold.
#[derive(Default)]
pub(super) struct Loaded {
    pub(super) state: State,
    /// Of the entries after the snapshot.
    pub(super) places: VecDeque<Place>,
    pub(super) last: Option<LogId>,
    pub(super) segments: Vec<Segment>,
    /// Where the last frame ends.
    pub(super) end: Position,
    /// Of the last segment.
    pub(super) file_size: u64,
    /// The first entry of each leader since the snapshot, after the snapshot's last.
    leaders: Vec<LogId>,
}

/// Loads the files. If they are damaged, sets them aside and begins a new member.
pub(super) fn load(folder: &Folder) -> io::Result<Loaded> {
    let loaded = match folder.read_state().and_then(|it| it.map(|it| read(folder, it)).transpose())
    {
        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
            tracing::warn!(
                "The quorum's files are damaged ({error}). They are renamed to damaged-*, and this \
                 server catches up from the others as a new member"
            );
            folder.set_aside().map(|()| None)?
        }
        loaded => loaded?,
    };
    let loaded = match loaded {
        Some(loaded) => loaded,
        None => Loaded { state: folder.start_anew()?, ..Loaded::default() },
    };
    let segments = loaded.state.segments.iter().map(|&start| segment_path(&folder.path, start));
    let snapshot = loaded.state.snapshot.iter().map(|it| it.path(&folder.path));
    let named: Vec<_> = segments.chain(snapshot).collect();
    for path in folder.list(&[DRAFT_PREFIX, SEGMENT_PREFIX, SNAPSHOT_PREFIX])? {
        if !named.contains(&path) {
            folder.disk.remove(&path)?;
        }
    }
    Ok(loaded)
}

fn read(folder: &Folder, state: State) -> io::Result<Loaded> {
    // A process that was killed may have left the state's name unsynced.
    folder.disk.sync_folder(&folder.path)?;
    if let Some(snapshot) = &state.snapshot {
        let path = snapshot.path(&folder.path);
        if measure(&folder.open_named(&path, Access::Read)?)? != (snapshot.size, snapshot.checksum)
        {
            return Err(damage(&path, "its checksum is wrong"));
        }
    }
    let starts = state.segments.clone();
    let last = state.snapshot.as_ref().and_then(|it| it.meta.last_log_id);
    let (end, leaders) = (starts.first().copied().unwrap_or(0), Vec::from_iter(last));
    let mut loaded = Loaded { state, last, end, leaders, ..Loaded::default() };
    for (number, &start) in starts.iter().enumerate() {
        loaded.read_segment(folder, start, number + 1 == starts.len())?;
    }
    if loaded.end < loaded.state.replay_from {
        return Err(damage(&folder.path, "the log ends before the snapshot"));
    }
    // A snapshot that was being installed may have been recorded as committed.
    let committed = loaded.state.committed;
    loaded.state.committed = committed.filter(|it| loaded.id_at(it.index) == Some(*it));
    Ok(loaded)
}

impl Loaded {
    fn read_segment(&mut self, folder: &Folder, start: Position, is_last: bool) -> io::Result<()> {
        let path = segment_path(&folder.path, start);
        let bad = |at: Position, what| damage(&path, format_args!("{what} at byte {}", at - start));
        if start != self.end {
            return Err(damage(&path, "the segment before it does not end where it starts"));
        }
        let file = folder.open_named(&path, Access::Update)?;
        self.file_size = file.size()?;
        let mut rest = read_range(&file, 0, self.file_size)?;
        let (mut least_size, mut last_frame) = (0, Bytes::new());
        while let Some((header, records)) = self.frame_at(&rest) {
            for (place, record) in records {
                self.replay(place, record).ok_or_else(|| bad(place.start, "a stray record"))?;
            }
            last_frame = rest.split_to(header.len as usize);
            (self.end, least_size) = (self.end + header.len, header.file_size);
        }
        let torn_len = rest.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        if torn_len > 0 && (!is_last || self.has_later_frame(&rest)) {
            return Err(bad(self.end, "a wrong checksum"));
        }
        if self.file_size < least_size && (torn_len > 0 || rest.len() < FRAME_HEADER_BYTES) {
            return Err(bad(start + self.file_size, "an early end"));
        }
        if torn_len > 0 {
            tracing::info!("{}: cutting off a torn end of {torn_len} bytes", path.display());
            file.write_all_at(&vec![0; torn_len], self.end - start)?;
        }
        if is_last {
            // The last frame may be only in the kernel's cache, which after a failed sync would
            // not write it again.
            file.write_all_at(&last_frame, self.end - start - last_frame.len() as u64)?;
            file.sync()?;
        }
        self.segments.push(Segment { start, file: Arc::clone(&file) });
        Ok(())
    }

    fn header_at(&self, input: &Bytes, position: Position) -> Option<FrameHeader> {
        let mut header = input.slice(..FRAME_HEADER_BYTES.min(input.len()));
        unseal(&mut header).filter(|it: &FrameHeader| {
            (it.salt, it.position) == (self.state.salt, position)
                && it.len >= FRAME_HEADER_BYTES as u64
        })
    }

    /// The frame with which `input` starts, if all of it is sound.
    fn frame_at(&self, input: &Bytes) -> Option<(FrameHeader, Vec<(Place, Record)>)> {
        let header = self.header_at(input, self.end).filter(|it| it.len <= input.len() as u64)?;
        let mut body = input.slice(FRAME_HEADER_BYTES..header.len as usize);
        let (mut records, frame_end) = (Vec::new(), self.end + header.len);
        while !body.is_empty() {
            let start = frame_end - body.len() as u64;
            let record = unseal(&mut body)?;
            records.push((Place { start, end: frame_end - body.len() as u64 }, record));
        }
        Some((header, records))
    }

    fn has_later_frame(&self, rest: &Bytes) -> bool {
        let salt = self.state.salt.to_le_bytes();
        memchr::memmem::find_iter(rest, &salt)
            .filter_map(|at| at.checked_sub(HEADER_BYTES).filter(|&at| at > 0))
            .any(|at| self.header_at(&rest.slice(at..), self.end + at as u64).is_some())
    }

    fn id_at(&self, index: u64) -> Option<LogId> {
        let leader = self.leaders.iter().rev().find(|it| it.index <= index)?;
        (index <= self.last?.index).then(|| LogId::new(leader.leader_id, index))
    }

    /// `None` if no member could have written this record here.
    fn replay(&mut self, place: Place, record: Record) -> Option<()> {
        let next = self.last.map_or(0, |it| it.index + 1);
        match record {
            _ if place.start < self.state.replay_from => {}
            Record::Entry(entry) => {
                let id =
                    Some(entry.log_id).filter(|&it| it.index == next && Some(it) > self.last)?;
                if self.last.is_none_or(|last| last.leader_id != id.leader_id) {
                    self.leaders.push(id);
                }
                self.places.push_back(place);
                self.last = Some(id);
            }
            Record::Truncate(from) => {
                let dropped = usize::try_from(next.checked_sub(from)?).ok()?;
                self.places.truncate(self.places.len().checked_sub(dropped)?);
                self.last = from.checked_sub(1).and_then(|index| self.id_at(index));
                self.leaders.retain(|it| it.index < from);
            }
            Record::Vote(vote) => self.state.vote = Some(vote),
            Record::Committed(last) => self.state.committed = last,
        }
        Some(())
    }
}
