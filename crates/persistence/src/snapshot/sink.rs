//! Where a snapshot's bytes end up.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use crate::disk::{Disk, Draft};

/// A taker of one snapshot, called on the snapshot's own thread. While it waits, so do the other
/// sinks and the walk. It is dropped without `finish` if the snapshot fails or is cancelled.
pub trait Sink: Send {
    /// Takes the next bytes. After an error it gets no more.
    fn write(&mut self, bytes: &[u8]) -> io::Result<()>;
    /// All bytes have been given. The slow part of finishing goes here, while the snapshot can still
    /// be cancelled.
    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }
    /// The snapshot is whole, and wanted.
    fn finish(self: Box<Self>) -> io::Result<()>;
}

/// Replaces a file atomically.
pub struct FileSink {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    writes_back_steadily: bool,
    /// Made at the first write, since even creating a file can wait for the disk.
    draft: Option<Draft>,
}

impl FileSink {
    /// Touches no file yet. See [`Draft::write_back_steadily`] for the last argument.
    pub fn new(disk: Arc<dyn Disk>, path: PathBuf, writes_back_steadily: bool) -> Self {
        Self { disk, path, writes_back_steadily, draft: None }
    }

    fn take_draft(&mut self) -> io::Result<Draft> {
        if let Some(draft) = self.draft.take() {
            return Ok(draft);
        }
        let mut draft = Draft::create(Arc::clone(&self.disk), &self.path)?;
        if self.writes_back_steadily {
            draft.write_back_steadily();
        }
        Ok(draft)
    }
}

impl Sink for FileSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let draft = self.take_draft()?;
        self.draft.insert(draft).append(bytes)
    }

    fn sync(&mut self) -> io::Result<()> {
        let draft = self.take_draft()?;
        self.draft.insert(draft).sync()
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.take_draft()?.commit().map(drop)
    }
}
