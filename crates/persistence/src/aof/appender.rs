//! Getting commands into the current file, and onto the disk as `appendfsync` says.

use std::io;
use std::sync::Arc;

use ruddle_resp::Writer;

use crate::disk::File;
use crate::worker::{Pending, Worker};

const SYNC_INTERVAL_MS: i64 = 1000;
/// A write can block behind a sync of the same file, so writes wait for a running sync, but for no
/// longer than this and for no more bytes than the next.
pub(super) const MAX_POSTPONE_MS: i64 = 2000;
const MAX_POSTPONED_BYTES: usize = 1 << 20;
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

#[derive(Default)]
pub(super) struct Appender {
    /// `None` while the next file is being made.
    pub(super) tail: Option<Tail>,
    pub(super) buffer: Writer,
    pub(super) synced: Position,
    pub(super) overdue_syncs: u64,
    written: Position,
    sync: Option<RunningSync>,
    last_sync_ms: i64,
}

impl Appender {
    pub(super) fn appended(&self) -> Position {
        Position(self.written.0 + self.buffer.len() as u64)
    }

    pub(super) fn is_syncing(&self) -> bool {
        self.sync.is_some()
    }

    /// Forgets the file and the buffer, whose contents a new base will hold.
    pub(super) fn abandon(&mut self) {
        self.written = self.appended();
        self.synced = self.written;
        self.buffer.clear();
        (self.sync, self.tail) = (None, None);
    }

    pub(super) fn flush(
        &mut self,
        policy: Fsync,
        now_ms: i64,
        worker: &mut Worker,
    ) -> Result<(), Failure> {
        if policy == Fsync::Always {
            return self.write_and_sync();
        }
        self.collect_sync(Pending::poll)?;
        // A clock that was set back must not put off the next sync.
        let since_sync_ms = now_ms.saturating_sub(self.last_sync_ms).saturating_abs();
        if self.is_syncing() && !self.buffer.is_empty() {
            if since_sync_ms >= MAX_POSTPONE_MS {
                self.overdue_syncs += 1;
                self.last_sync_ms = now_ms - SYNC_INTERVAL_MS;
            } else if self.buffer.len() < MAX_POSTPONED_BYTES {
                return Ok(());
            }
        }
        let outcome = self.write();
        if policy == Fsync::EverySecond
            && since_sync_ms >= SYNC_INTERVAL_MS
            && self.synced < self.written
            && !self.is_syncing()
            && let Some(Tail { file, .. }) = &self.tail
        {
            let file = Arc::clone(file);
            let result = worker.run(move || file.sync()).map_err(Failure::Retryable)?;
            self.sync = Some(RunningSync { result, covers: self.written });
            self.last_sync_ms = now_ms;
        }
        outcome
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

    pub(super) fn write(&mut self) -> Result<(), Failure> {
        self.write_then(|_| Ok(()))
    }

    /// The buffer is kept until the sync succeeds. A retry then writes the same bytes again, which
    /// is the only way to have the system store pages that it failed on before.
    fn write_and_sync(&mut self) -> Result<(), Failure> {
        self.collect_sync(|result| Some(result.wait()))?;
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
        let (Some(Tail { file, size }), false) = (&mut self.tail, self.buffer.is_empty()) else {
            return Ok(());
        };
        let written = self.buffer.pieces().try_fold(*size, |at, piece| {
            file.write_all_at(piece, at).map(|()| at + piece.len() as u64)
        });
        if let Err(error) = written.and_then(|_| next(&**file)) {
            // If this fails too, the retry overwrites the part, and a start sets it aside.
            let _ = file.truncate(*size);
            return Err(Failure::Retryable(error));
        }
        *size += self.buffer.len() as u64;
        self.written = self.appended();
        self.buffer.clear();
        self.buffer.trim(KEPT_BUFFER_BYTES);
        Ok(())
    }
}
