//! The thread that writes frames and the state. It retries a failed write until it succeeds.

use std::io;
use std::mem;
use std::sync::{Arc, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bytes::Bytes;
use openraft::storage::IOFlushed;
use ruddle_persistence::disk::Access;

use super::format::{
    FrameHeader, Position, Record, SEED, SEGMENT_PREFIX, SNAPSHOT_PREFIX, State, name_of,
    segment_path,
};
use super::{Activity, Contents, Folder, RECENT_BYTES, Segment, Store};
use crate::codec::{Output, sealed};
use crate::time_for_bytes;
use crate::types::{LogId, Types};

/// An idle log gets its closing frame after this long, and a failed write its next try.
const PAUSE: Duration = Duration::from_millis(100);

/// The zeros that are written ahead when a frame reaches the end of the file.
static ZEROS: [u8; 256 << 10] = [0; _];

/// A frame of this size gains less from zeros than writing them costs.
const LARGE_FRAME_BYTES: u64 = 32 << 10;

/// What is made durable together: first the frame, then the state.
struct Job {
    start: Position,
    frame: Output,
    state: Option<State>,
    waiters: Vec<IOFlushed<Types>>,
}

pub(super) struct Writer {
    store: Store,
    segment_bytes: u64,
    /// The last segment, and its synced size.
    segment: Option<Segment>,
    file_size: u64,
    /// As in the state file.
    durable: State,
    /// As in the last frame.
    committed: Option<LogId>,
    /// The last frame promises nothing.
    is_sealed: bool,
    /// Removing a large file is slow, so it has a thread of its own.
    sweeper: Option<JoinHandle<()>>,
}

impl Writer {
    pub(super) fn new(store: Store, segment_bytes: u64, file_size: u64) -> Self {
        let contents = store.contents();
        let (segment, durable) = (contents.segments.last().cloned(), contents.state.clone());
        drop(contents);
        let (committed, is_sealed) = (durable.committed, segment.is_none());
        Self {
            store,
            segment_bytes,
            segment,
            file_size,
            durable,
            committed,
            is_sealed,
            sweeper: None,
        }
    }

    pub(super) fn run(mut self) {
        while let Some(job) = self.next_job() {
            if self.carry_out(job).is_none() {
                break;
            }
        }
        self.sweeper.map(JoinHandle::join);
    }

    /// Waits for work. `None` once the store is closing and all is written.
    fn next_job(&mut self) -> Option<Job> {
        let shared = &self.store.0;
        let has_work =
            |it: &Contents| it.frame.len() > 0 || it.is_state_changed || !it.waiters.is_empty();
        let mut contents = self.store.contents();
        let durable_end = contents.frame_start;
        contents.forget_while(|it, entry| {
            it.recent_bytes > RECENT_BYTES && it.position_of(entry.log_id.index) < durable_end
        });
        loop {
            contents.activity = Activity::Idle;
            let waited = shared
                .has_work
                .wait_timeout_while(contents, PAUSE, |it| !has_work(it) && !it.is_closing);
            contents = waited.unwrap_or_else(PoisonError::into_inner).0;
            let (promises, committed) = (contents.frame.len() > 0, contents.state.committed);
            let closes = !has_work(&contents) && (!self.is_sealed || committed != self.committed);
            if closes || promises && committed != self.committed {
                contents.record(&Record::Committed(committed));
                self.committed = committed;
            }
            if has_work(&contents) {
                self.is_sealed = closes || self.is_sealed && !promises;
                break;
            }
            if contents.is_closing {
                return None;
            }
        }
        let (start, frame) = (contents.frame_start, mem::take(&mut contents.frame));
        contents.frame_start += frame.len() as u64;
        contents.activity = Activity::Writing(Instant::now() + time_for_bytes(frame.len() as u64));
        let state = mem::take(&mut contents.is_state_changed).then(|| contents.state.clone());
        Some(Job { start, frame, state, waiters: mem::take(&mut contents.waiters) })
    }

    /// `None` if the store was closed while the disk failed.
    fn carry_out(&mut self, Job { start, mut frame, state, waiters }: Job) -> Option<()> {
        let len = frame.len() as u64;
        if len > 0 {
            if self.segment.as_ref().is_none_or(|it| start - it.start >= self.segment_bytes) {
                self.retry(|writer| writer.begin_segment(start))?;
            }
            let (salt, file_size) = (self.durable.salt, self.file_size);
            frame.set_start(&sealed(&FrameHeader { salt, position: start, len, file_size }));
            let pieces: Vec<_> = frame.into_pieces().collect();
            self.retry(|writer| writer.write_frame(start, &pieces))?;
        }
        if let Some(state) = state {
            self.retry(|writer| writer.write_state(state.clone()))?;
            self.sweep();
        }
        // openraft keeps only the latest completion, and sleeps if it is told of two in a row.
        waiters.into_iter().rev().for_each(|waiter| waiter.io_completed(Ok(())));
        Some(())
    }

    /// A failed sync may have dropped what was written, so each try of `step` writes all of it again.
    fn retry(&mut self, step: impl Fn(&mut Self) -> io::Result<()>) -> Option<()> {
        while let Err(error) = step(self) {
            let mut contents = self.store.contents();
            let activity = mem::replace(&mut contents.activity, Activity::Retrying);
            (!contents.is_closing).then(|| drop(contents))?;
            if activity != Activity::Retrying {
                tracing::warn!(
                    "The quorum's log cannot be written, and is tried again until it can: {error}"
                );
            }
            thread::sleep(PAUSE);
        }
        Some(())
    }

    fn begin_segment(&mut self, start: Position) -> io::Result<()> {
        let folder = self.store.folder();
        // A failed try may have named the file already, so it must not vanish for a moment.
        let path = segment_path(&folder.path, start);
        let opened = folder.disk.open(&path, Access::Update);
        let file = opened.or_else(|_| folder.disk.open(&path, Access::Create))?;
        let mut state = self.durable.clone();
        state.segments.push(start);
        folder.write_state(&state)?;
        let segment = Segment { start, file };
        self.store.contents().segments.push(segment.clone());
        (self.durable, self.segment, self.file_size) = (state, Some(segment), 0);
        Ok(())
    }

    fn write_frame(&mut self, start: Position, pieces: &[Bytes]) -> io::Result<()> {
        let Some(Segment { start: segment_start, file }) = &self.segment else { return Ok(()) };
        let mut end = start - segment_start;
        for piece in pieces {
            file.write_all_at(piece, end)?;
            end += piece.len() as u64;
        }
        if end > self.file_size && end - (start - segment_start) < LARGE_FRAME_BYTES {
            let zeros = &ZEROS[..self.segment_bytes.min(ZEROS.len() as u64) as usize];
            file.write_all_at(zeros, end)?;
            end += zeros.len() as u64;
        }
        file.sync()?;
        self.file_size = self.file_size.max(end);
        Ok(())
    }

    fn write_state(&mut self, mut state: State) -> io::Result<()> {
        let segments = &self.durable.segments;
        let first = segments.iter().rposition(|&start| start <= state.replay_from).unwrap_or(0);
        state.segments = segments[first..].to_vec();
        self.store.folder().write_state(&state)?;
        self.durable = state;
        Ok(())
    }

    /// Removes the files that neither the state nor a reader needs.
    fn sweep(&mut self) {
        let Some(snapshot) = &self.durable.snapshot else { return };
        let mut contents = self.store.contents();
        let needed = contents.position_of(0).min(self.durable.replay_from);
        let first = contents.segments.iter().rposition(|it| it.start <= needed).unwrap_or(0);
        let dropped: Vec<_> = contents.segments.drain(..first).collect();
        let first_segment = contents.segments.first().map_or(0, |it| it.start);
        let first_snapshot = contents.pinned.unwrap_or(u64::MAX).min(snapshot.index());
        drop(contents);
        let (folder, previous) = (Arc::clone(self.store.folder()), self.sweeper.take());
        let sweep = move || {
            previous.map(JoinHandle::join);
            drop(dropped);
            if let Err(error) = remove_before(&folder, first_segment, first_snapshot) {
                tracing::warn!("An old file of the quorum cannot be removed: {error}");
            }
        };
        self.sweeper = thread::Builder::new().name("quorum-sweep".into()).spawn(sweep).ok();
    }
}

fn remove_before(folder: &Folder, first_segment: Position, first_snapshot: u64) -> io::Result<()> {
    for (prefix, first) in [(SEGMENT_PREFIX, first_segment), (SNAPSHOT_PREFIX, first_snapshot)] {
        for path in folder.list(&[prefix])? {
            let number = name_of(&path)[prefix.len()..].trim_end_matches(".rdb").parse();
            if number.is_ok_and(|number: u64| number < first) {
                folder.disk.remove(&path)?;
            }
        }
    }
    folder.list(&[SEED])?.iter().try_for_each(|path| folder.disk.remove(path))
}
