//! Getting commands into the current file, and onto the disk as `appendfsync` says.
//!
//! A write normally only copies to the system's cache, so the caller does it at once. But it can block
//! behind a sync of the same file, for as long as the disk takes. While a sync runs, writes therefore
//! go to a thread, one at a time, and what is appended meanwhile collects in the buffer.

use std::sync::Arc;
use std::{io, mem};

use ruddle_resp::Writer;

use crate::disk::File;
use crate::worker::{Pending, Waker, Worker};

const SYNC_INTERVAL_MS: i64 = 1000;
/// A sync that has run for this long counts as overdue.
const OVERDUE_SYNC_MS: i64 = 2000;
/// The pause after a failed background write, whose end would otherwise start the next at once.
const WRITE_RETRY_MS: i64 = 100;
const KEPT_BUFFER_BYTES: usize = 4 << 20;

/// When the file is synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fsync {
    /// At every flush, before it returns.
    Always,
    /// About once a second, in the background.
    EverySecond,
    /// When the system likes.
    Never,
}

/// A place in the log: the number of bytes appended since it was opened, over all its files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position(pub(super) u64);

/// A file, and how much of it holds whole commands.
pub(super) struct Tail {
    pub(super) file: Arc<dyn File>,
    pub(super) size: u64,
}

pub(super) enum Failure {
    /// The bytes are still in the buffer, and the next flush tries again.
    Retryable(io::Error),
    /// Bytes that we no longer have may never reach the disk.
    Lost(io::Error),
}

struct RunningSync {
    result: Pending<io::Result<()>>,
    covers: Position,
}

/// A write on the writer's thread. It gives its bytes back with its outcome.
type RunningWrite = Pending<(Writer, io::Result<()>)>;

/// The end of a file that is being left: what has yet to be written to it.
pub(super) struct Remainder {
    file: Arc<dyn File>,
    running: Option<RunningWrite>,
    bytes: Writer,
    offset: u64,
}

impl Remainder {
    /// Completes the file and syncs it. This waits for the disk.
    pub(super) fn store(self) -> io::Result<()> {
        self.running.map_or(Ok(()), |running| running.wait().1)?;
        write_whole(&*self.file, &self.bytes, self.offset, |_| Ok(()))?;
        self.file.sync()
    }
}

/// Writes `bytes` and then does `next`. If either fails, the file is cut back to `offset`.
fn write_whole(
    file: &dyn File,
    bytes: &Writer,
    offset: u64,
    next: impl FnOnce(&dyn File) -> io::Result<()>,
) -> io::Result<()> {
    // If the cut fails too, a retry overwrites the part, and a start sets it aside.
    let write = |at, piece: &[u8]| file.write_all_at(piece, at).map(|()| at + piece.len() as u64);
    let written = bytes.pieces().try_fold(offset, write);
    written.and_then(|_| next(file)).inspect_err(|_| _ = file.truncate(offset))
}

pub(super) struct Appender {
    /// `None` while the next file is being made.
    pub(super) tail: Option<Tail>,
    pub(super) buffer: Writer,
    pub(super) synced: Position,
    pub(super) overdue_syncs: u64,
    written: Position,
    /// The bytes between `written` and the buffer, which another thread is writing.
    in_flight_bytes: usize,
    write: Option<RunningWrite>,
    write_failed_ms: Option<i64>,
    sync: Option<RunningSync>,
    last_sync_ms: i64,
    writer: Worker,
}

impl Appender {
    pub(super) fn new(waker: Waker) -> Self {
        Self {
            tail: None,
            buffer: Writer::default(),
            synced: Position::default(),
            overdue_syncs: 0,
            written: Position::default(),
            in_flight_bytes: 0,
            write: None,
            write_failed_ms: None,
            sync: None,
            last_sync_ms: 0,
            writer: Worker::new("ruddle-aof-write", waker),
        }
    }

    pub(super) fn appended(&self) -> Position {
        Position(self.written.0 + self.unwritten_bytes() as u64)
    }

    pub(super) fn unwritten_bytes(&self) -> usize {
        self.in_flight_bytes + self.buffer.len()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.in_flight_bytes + self.buffer.capacity()
    }

    pub(super) fn is_syncing(&self) -> bool {
        self.sync.is_some()
    }

    /// Whether another thread is using the file.
    pub(super) fn is_busy(&self) -> bool {
        self.sync.is_some() || self.write.is_some()
    }

    /// Forgets the file and the buffer, whose contents a new base will hold.
    pub(super) fn abandon(&mut self) {
        self.written = self.appended();
        self.synced = self.written;
        self.buffer.clear();
        (self.in_flight_bytes, self.write, self.sync, self.tail) = (0, None, None, None);
    }

    /// Leaves the file. Once its remainder is stored, call [`remainder_stored`](Self::remainder_stored).
    pub(super) fn leave_file(&mut self) -> Option<(Tail, Remainder)> {
        let Tail { file, size } = self.tail.take()?;
        let (offset, bytes) = (size + self.in_flight_bytes as u64, mem::take(&mut self.buffer));
        self.in_flight_bytes += bytes.len();
        let whole = Tail { file: Arc::clone(&file), size: offset + bytes.len() as u64 };
        Some((whole, Remainder { file, running: self.write.take(), bytes, offset }))
    }

    pub(super) fn remainder_stored(&mut self) {
        self.written.0 += mem::take(&mut self.in_flight_bytes) as u64;
        self.synced = self.written;
    }

    pub(super) fn flush(
        &mut self,
        policy: Fsync,
        now_ms: i64,
        syncer: &mut Worker,
    ) -> Result<(), Failure> {
        if policy == Fsync::Always {
            return self.write_and_sync();
        }
        self.collect_sync(Pending::poll)?;
        self.collect_write(Pending::poll).inspect_err(|_| self.write_failed_ms = Some(now_ms))?;
        // A clock that was set back must not put off the next sync.
        let since = |then_ms: i64| now_ms.saturating_sub(then_ms).saturating_abs();
        let since_sync_ms = since(self.last_sync_ms);
        if self.is_syncing() && !self.buffer.is_empty() && since_sync_ms >= OVERDUE_SYNC_MS {
            self.overdue_syncs += 1;
            self.last_sync_ms = now_ms - SYNC_INTERVAL_MS;
        }
        let outcome = match self.write_failed_ms {
            _ if !self.is_busy() => self.write_then(|_| Ok(())),
            Some(failed_ms) if since(failed_ms) < WRITE_RETRY_MS => Ok(()),
            _ => self.start_write(),
        };
        if policy == Fsync::EverySecond
            && since_sync_ms >= SYNC_INTERVAL_MS
            && self.start_sync(syncer)?
        {
            self.last_sync_ms = now_ms;
        }
        outcome
    }

    /// Takes a step towards having everything synced, without touching the disk on this thread.
    pub(super) fn flush_in_background(&mut self, syncer: &mut Worker) -> Result<(), Failure> {
        self.collect_sync(Pending::poll)?;
        self.collect_write(Pending::poll)?;
        self.start_write()?;
        self.start_sync(syncer).map(drop)
    }

    /// Returns `false` if a sync is running or none is needed.
    pub(super) fn start_sync(&mut self, syncer: &mut Worker) -> Result<bool, Failure> {
        let is_needed = self.synced < self.written && !self.is_syncing();
        let Some(tail) = self.tail.as_ref().filter(|_| is_needed) else { return Ok(false) };
        let file = Arc::clone(&tail.file);
        let result = syncer.run(move || file.sync()).map_err(Failure::Retryable)?;
        self.sync = Some(RunningSync { result, covers: self.written });
        Ok(true)
    }

    fn start_write(&mut self) -> Result<(), Failure> {
        let is_needed = self.write.is_none() && !self.buffer.is_empty();
        let Some(tail) = self.tail.as_ref().filter(|_| is_needed) else { return Ok(()) };
        let (file, offset, bytes) =
            (Arc::clone(&tail.file), tail.size, mem::take(&mut self.buffer));
        self.in_flight_bytes = bytes.len();
        let write = move || {
            let outcome = write_whole(&*file, &bytes, offset, |_| Ok(()));
            (bytes, outcome)
        };
        self.write = Some(self.writer.run(write).map_err(Failure::Lost)?);
        Ok(())
    }

    fn collect_write(
        &mut self,
        take: impl FnOnce(&RunningWrite) -> Option<(Writer, io::Result<()>)>,
    ) -> Result<(), Failure> {
        let Some((mut bytes, outcome)) = self.write.as_ref().and_then(take) else { return Ok(()) };
        (self.write, self.in_flight_bytes) = (None, 0);
        if let Err(error) = outcome {
            bytes.append(&mut self.buffer);
            self.buffer = bytes;
            return Err(Failure::Retryable(error));
        }
        self.note_written(bytes.len());
        if self.buffer.is_empty() && bytes.capacity() <= KEPT_BUFFER_BYTES {
            bytes.clear();
            self.buffer = bytes;
        }
        Ok(())
    }

    fn note_written(&mut self, bytes: usize) {
        self.written.0 += bytes as u64;
        self.write_failed_ms = None;
        if let Some(tail) = &mut self.tail {
            tail.size += bytes as u64;
        }
    }

    pub(super) fn collect_sync(
        &mut self,
        take: impl FnOnce(&Pending<io::Result<()>>) -> Option<io::Result<()>>,
    ) -> Result<(), Failure> {
        let Some(RunningSync { result, covers }) = &self.sync else { return Ok(()) };
        let (Some(result), covers) = (take(result), *covers) else { return Ok(()) };
        self.sync = None;
        result.map_err(Failure::Lost)?;
        self.synced = self.synced.max(covers);
        Ok(())
    }

    /// The buffer is kept until the sync succeeds. A retry then writes the same bytes again, which
    /// is the only way to have the system store pages that it failed on before.
    fn write_and_sync(&mut self) -> Result<(), Failure> {
        self.collect_sync(|result| Some(result.wait()))?;
        self.collect_write(|result| Some(result.wait()))?;
        let Some(tail) = &self.tail else { return Ok(()) };
        if self.synced < self.written {
            tail.file.sync().map_err(Failure::Lost)?;
            self.synced = self.written;
        }
        self.write_then(|file| file.sync())?;
        self.synced = self.written;
        Ok(())
    }

    fn write_then(
        &mut self,
        next: impl FnOnce(&dyn File) -> io::Result<()>,
    ) -> Result<(), Failure> {
        let (Some(tail), false) = (&self.tail, self.buffer.is_empty()) else { return Ok(()) };
        write_whole(&*tail.file, &self.buffer, tail.size, next).map_err(Failure::Retryable)?;
        self.note_written(self.buffer.len());
        self.buffer.clear();
        self.buffer.trim(KEPT_BUFFER_BYTES);
        Ok(())
    }

    #[cfg(test)]
    pub(super) fn await_writer(&mut self) {
        self.writer.run(|| ()).unwrap().wait();
    }
}
