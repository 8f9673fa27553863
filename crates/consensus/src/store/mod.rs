//! A member's durable state: its vote, its entries and its snapshot. [`format`] describes the files.
//!
//! A change takes effect in memory at once, and its record joins the open frame. The [`writer`]
//! thread takes that frame whenever the last one is durable, so one sync serves all that came
//! meanwhile, and changes reach the disk in the order in which they were made. Only the last few
//! megabytes of entries stay in memory; of the others, their places in the files.

mod faults;
mod folder;
pub(crate) mod format;
pub(crate) mod fuzz;
mod load;
mod raft;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use openraft::storage::IOFlushed;
use openraft::type_config::TypeConfigExt;
use ruddle_persistence::disk::File;
use ruddle_quorum::Index;

pub(crate) use self::faults::FaultyDisk;
pub(crate) use self::folder::{Folder, damage, draft_path, measure, read_range};
use self::format::{DAMAGED_PREFIX, FRAME_HEADER_BYTES, Position, Record, SnapshotFile, State};
use crate::codec::{Output, unseal};
use crate::types::{Entry, LogId, MemberId, QuorumId, Types, Vote, entry_bytes};
use crate::{lock, unblock};

/// Entries beyond this many bytes leave memory once they are durable.
const RECENT_BYTES: usize = 8 << 20;

/// A bounded read stops after the entry that takes it past this.
const READ_BYTES: u64 = 1 << 20;

/// Where an entry's record is.
#[derive(Clone, Copy)]
struct Place {
    start: Position,
    end: Position,
}

#[derive(Clone)]
struct Segment {
    start: Position,
    file: Arc<dyn File>,
}

/// How the writer is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Activity {
    Idle,
    /// A healthy disk would be done by about then.
    Writing(Instant),
    Retrying,
}

struct Contents {
    state: State,
    purged: Option<LogId>,
    last: Option<LogId>,
    /// Of the entries up to `last`.
    places: VecDeque<Place>,
    /// The last few of those entries, among them all that are not durable.
    recent: VecDeque<Entry>,
    recent_bytes: usize,
    segments: Vec<Segment>,
    /// The open frame, which is empty or starts with room for its header.
    frame: Output,
    frame_start: Position,
    /// The state file must be written after the open frame.
    is_state_changed: bool,
    /// Who waits for those two.
    waiters: Vec<IOFlushed<Types>>,
    activity: Activity,
    is_closing: bool,
    /// The snapshot whose path the executor was given, and which it may not have opened yet.
    pinned: Option<Index>,
}

struct Shared {
    folder: Arc<Folder>,
    contents: Mutex<Contents>,
    has_work: Condvar,
    writer: Mutex<Option<JoinHandle<()>>>,
    had_damage: bool,
}

/// A handle on the durable state, for any thread.
#[derive(Clone)]
pub(crate) struct Store(Arc<Shared>);

/// How much of a range to read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    Whole,
    /// Its first megabyte or so, and at least one entry.
    Bounded,
}

/// Entries as they were at one moment. Records are never overwritten, so they can be read later.
#[derive(Default)]
pub(crate) struct Reading {
    on_disk: Vec<Place>,
    segments: Vec<Segment>,
    in_memory: Vec<Entry>,
}

impl Reading {
    /// Waits for the disk if it must.
    pub(crate) fn finish(mut self) -> io::Result<Vec<Entry>> {
        let mut entries = Vec::with_capacity(self.on_disk.len() + self.in_memory.len());
        let segment_of =
            |place: &Place| self.segments.iter().rposition(|it| it.start <= place.start);
        let is_near =
            |a: &Place, b: &Place| b.start - a.end < 4096 && segment_of(a) == segment_of(b);
        let changed = || io::Error::new(io::ErrorKind::InvalidData, "the log has changed on disk");
        for run in self.on_disk.chunk_by(is_near) {
            let (start, end) = (run[0].start, run[run.len() - 1].end);
            let segment = &self.segments[segment_of(&run[0]).ok_or_else(changed)?];
            let bytes = read_range(&segment.file, start - segment.start, end - start)?;
            for place in run {
                match unseal(&mut bytes.slice((place.start - start) as usize..)) {
                    Some(Record::Entry(entry)) => entries.push(entry),
                    _ => return Err(changed()),
                }
            }
        }
        entries.append(&mut self.in_memory);
        Ok(entries)
    }

    /// Leaves any waiting to another thread.
    pub(crate) async fn finish_elsewhere(self) -> io::Result<Vec<Entry>> {
        if self.on_disk.is_empty() { Ok(self.in_memory) } else { unblock(|| self.finish()).await }
    }
}

impl Contents {
    fn indexes(&self) -> Range<Index> {
        let next = self.last.map_or(0, |it| it.index + 1);
        next - self.places.len() as u64..next
    }

    fn end(&self) -> Position {
        self.frame_start + self.frame.len() as u64
    }

    /// Where the log goes on with this entry, or one after it.
    fn position_of(&self, index: Index) -> Position {
        let place = self.places.get(index.saturating_sub(self.indexes().start) as usize);
        place.map_or(self.end(), |it| it.start)
    }

    fn record(&mut self, record: &Record) -> Place {
        if self.frame.len() == 0 {
            self.frame.extend(&[0; FRAME_HEADER_BYTES]);
        }
        let start = self.end();
        self.frame.seal(record);
        Place { start, end: self.end() }
    }

    fn append(&mut self, entry: Entry) -> io::Result<()> {
        if !self.places.is_empty() && entry.log_id.index != self.indexes().end {
            return Err(io::Error::other(format!("entry {} would leave a hole", entry.log_id)));
        }
        let place = self.record(&Record::Entry(entry.clone()));
        self.places.push_back(place);
        self.last = Some(entry.log_id);
        self.recent_bytes += entry_bytes(&entry);
        self.recent.push_back(entry);
        Ok(())
    }

    fn truncate_after(&mut self, last: Option<LogId>) {
        let indexes = self.indexes();
        let from = last.map_or(0, |it| it.index + 1).max(indexes.start);
        if from >= indexes.end {
            return;
        }
        self.record(&Record::Truncate(from));
        self.places.truncate((from - indexes.start) as usize);
        while let Some(entry) = self.recent.pop_back_if(|it| it.log_id.index >= from) {
            self.recent_bytes -= entry_bytes(&entry);
        }
        self.last = if self.places.is_empty() { self.purged } else { last };
    }

    fn purge(&mut self, last: LogId) {
        let indexes = self.indexes();
        let count = (last.index + 1).clamp(indexes.start, indexes.end) - indexes.start;
        self.places.drain(..count as usize);
        self.forget_while(|_, entry| entry.log_id.index <= last.index);
        self.purged = self.purged.max(Some(last));
        if self.places.is_empty() {
            self.last = self.purged;
        }
        self.is_state_changed = true;
    }

    /// Drops the oldest entries from memory.
    fn forget_while(&mut self, should: impl Fn(&Self, &Entry) -> bool) {
        while self.recent.front().is_some_and(|entry| should(self, entry)) {
            self.recent_bytes -= self.recent.pop_front().as_ref().map_or(0, entry_bytes);
        }
    }

    fn reading(&self, range: Range<Index>, extent: Extent) -> Reading {
        let held = self.indexes();
        let offset = |index: Index| (index.clamp(held.start, held.end) - held.start) as usize;
        let (start, mut end) = (offset(range.start), offset(range.end));
        if start >= end {
            return Reading::default();
        }
        if extent == Extent::Bounded {
            let limit = self.places[start].start + READ_BYTES;
            end = start + self.places.range(start..end).take_while(|it| it.start < limit).count();
        }
        let split = self.places.len() - self.recent.len();
        let on_disk: Vec<_> =
            self.places.range(start.min(split)..end.min(split)).copied().collect();
        let in_memory = self.recent.range(start.saturating_sub(split)..end.saturating_sub(split));
        let segments = if on_disk.is_empty() { Vec::new() } else { self.segments.clone() };
        Reading { on_disk, segments, in_memory: in_memory.cloned().collect() }
    }
}

impl Store {
    /// Checks the files, and starts the writer. A segment is left for a new one at about `segment_bytes`.
    pub(crate) fn open(folder: Arc<Folder>, segment_bytes: u64) -> io::Result<Self> {
        let loaded = load::load(&folder)?;
        let contents = Contents {
            purged: loaded.state.snapshot.as_ref().and_then(|it| it.meta.last_log_id),
            state: loaded.state,
            last: loaded.last,
            places: loaded.places,
            recent: VecDeque::new(),
            recent_bytes: 0,
            segments: loaded.segments,
            frame: Output::default(),
            frame_start: loaded.end,
            is_state_changed: false,
            waiters: Vec::new(),
            activity: Activity::Idle,
            is_closing: false,
            pinned: None,
        };
        let store = Self(Arc::new(Shared {
            had_damage: !folder.list(&[DAMAGED_PREFIX])?.is_empty(),
            folder,
            contents: Mutex::new(contents),
            has_work: Condvar::new(),
            writer: Mutex::new(None),
        }));
        let writer = writer::Writer::new(store.clone(), segment_bytes, loaded.file_size);
        let thread = thread::Builder::new().name("quorum-log".into()).spawn(|| writer.run())?;
        *lock(&store.0.writer) = Some(thread);
        Ok(store)
    }

    /// Waits until the writer has written what it can, and has ended.
    pub(crate) fn close(&self) {
        self.change(|contents| contents.is_closing = true);
        let writer = lock(&self.0.writer).take();
        writer.map(JoinHandle::join);
    }

    fn contents(&self) -> MutexGuard<'_, Contents> {
        lock(&self.0.contents)
    }

    /// Makes a change for which the writer must wake.
    fn change<T>(&self, change: impl FnOnce(&mut Contents) -> T) -> T {
        let mut contents = self.contents();
        let (result, activity) = (change(&mut contents), contents.activity);
        drop(contents);
        if activity == Activity::Idle {
            self.0.has_work.notify_one();
        }
        result
    }

    /// Makes a change, and waits until it is durable.
    async fn change_durably(&self, change: impl FnOnce(&mut Contents)) -> io::Result<()> {
        let (sender, receiver) = Types::oneshot();
        self.change(|contents| {
            change(contents);
            contents.waiters.push(IOFlushed::signal(sender));
        });
        receiver.await.map_err(io::Error::other)?
    }

    pub(crate) fn folder(&self) -> &Arc<Folder> {
        &self.0.folder
    }

    pub(crate) fn id(&self) -> MemberId {
        self.contents().state.id
    }

    pub(crate) fn quorum(&self) -> Option<QuorumId> {
        self.contents().state.quorum
    }

    pub(crate) fn vote(&self) -> Option<Vote> {
        self.contents().state.vote
    }

    pub(crate) fn last(&self) -> Option<LogId> {
        self.contents().last
    }

    /// The last entry that is known here to be committed.
    pub(crate) fn committed(&self) -> Option<LogId> {
        let state = &self.contents().state;
        state.committed.max(state.snapshot.as_ref().and_then(|it| it.meta.last_log_id))
    }

    /// Whether the folder has files that a start has set aside.
    pub(crate) fn had_damage(&self) -> bool {
        self.0.had_damage
    }

    /// Binds this member to a quorum for good, unless it is bound already. Later changes are durable after this one.
    pub(crate) async fn join(&self, quorum: QuorumId) -> io::Result<()> {
        self.change_durably(|contents| {
            contents.state.quorum.get_or_insert(quorum);
            contents.is_state_changed = true;
        })
        .await
    }

    /// The entries of `range` that the log has.
    pub(crate) fn reading(&self, range: Range<Index>, extent: Extent) -> Reading {
        self.contents().reading(range, extent)
    }

    pub(crate) fn snapshot(&self) -> Option<SnapshotFile> {
        self.contents().state.snapshot.clone()
    }

    pub(crate) fn snapshot_path(&self, snapshot: &SnapshotFile) -> PathBuf {
        snapshot.path(&self.0.folder.path)
    }

    /// The snapshot, whose file stays until the next call, or [`unpin_snapshot`](Self::unpin_snapshot).
    pub(crate) fn pin_snapshot(&self) -> Option<SnapshotFile> {
        let mut contents = self.contents();
        contents.pinned = contents.state.snapshot.as_ref().map(SnapshotFile::index);
        contents.state.snapshot.clone()
    }

    pub(crate) fn unpin_snapshot(&self) {
        self.contents().pinned = None;
    }

    /// Makes the synced file at `draft` the snapshot, unless there is a later one by then.
    pub(crate) async fn select_snapshot(
        &self,
        draft: &Path,
        snapshot: SnapshotFile,
    ) -> io::Result<()> {
        let (disk, from, to) =
            (Arc::clone(&self.0.folder.disk), draft.to_owned(), self.snapshot_path(&snapshot));
        let is_later = |contents: &Contents| {
            contents.state.snapshot.as_ref().is_none_or(|it| it.index() < snapshot.index())
        };
        if is_later(&self.contents()) {
            unblock(move || disk.rename(&from, &to)).await?;
        }
        self.change_durably(|contents| {
            if is_later(contents) {
                contents.state.replay_from = contents.position_of(snapshot.index() + 1);
                contents.state.snapshot = Some(snapshot.clone());
                contents.is_state_changed = true;
            }
        })
        .await
    }

    /// The size of the log since the snapshot, and that of the snapshot.
    pub(crate) fn sizes(&self) -> (u64, u64) {
        let contents = self.contents();
        let snapshot_bytes = contents.state.snapshot.as_ref().map_or(0, |it| it.size);
        (contents.end() - contents.state.replay_from, snapshot_bytes)
    }

    /// The last entry that can go, if about `kept_bytes` of those that the snapshot has replaced should stay.
    pub(crate) fn last_to_purge(&self, kept_bytes: u64) -> Option<Index> {
        let contents = self.contents();
        let kept_from = contents.state.replay_from.saturating_sub(kept_bytes);
        let count = contents.places.partition_point(|it| it.start < kept_from);
        (contents.indexes().start + count as u64).checked_sub(1)
    }

    /// Whether the last write has failed, or is late by more than `patience`.
    pub(crate) fn is_failing(&self, patience: Duration) -> bool {
        match self.contents().activity {
            Activity::Idle => false,
            Activity::Writing(due) => due.elapsed() > patience,
            Activity::Retrying => true,
        }
    }
}
