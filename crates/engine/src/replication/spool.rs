//! Bytes that wait for a slow replica.
//!
//! A [`Piece`] starts in memory, and a background thread may move it to a file that has no name, so
//! that nothing is left behind by a crash. If the disk refuses, it simply stays in memory. Replicas
//! that need the same bytes share the piece, and a file goes when its last piece has been sent.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::Duration;

use bytes::Bytes;
use ruddle_persistence::Waker;
use ruddle_persistence::disk::{Access, Disk, File, FileReader};
use ruddle_persistence::snapshot::Sink;

/// Disk space is given back in steps of this size.
const FILE_BYTES: u64 = 64 << 20;

/// How far a snapshot may be ahead of its slowest replica before it goes to disk, and how far at all
/// if it cannot.
const SNAPSHOT_MEMORY_BYTES: usize = 4 << 20;
const SNAPSHOT_MEMORY_LIMIT_BYTES: usize = 256 << 20;

/// Makes a file in `folder` and takes its name away.
pub(super) fn nameless_file(disk: &dyn Disk, folder: &Path) -> io::Result<Arc<dyn File>> {
    let path = folder.join(format!("temp-{:016x}", fastrand::u64(..)));
    let file = disk.open(&path, Access::Create)?;
    disk.remove(&path).map(|()| file)
}

/// A set of pieces, and the file that the next one would move to.
pub(super) struct Spool {
    disk: Arc<dyn Disk>,
    folder: PathBuf,
    tail: Mutex<Tail>,
    memory_bytes: AtomicUsize,
}

#[derive(Default)]
struct Tail {
    file: Option<Arc<dyn File>>,
    size: u64,
    has_failed: bool,
}

impl Spool {
    pub(super) fn new(disk: Arc<dyn Disk>, folder: PathBuf) -> Arc<Self> {
        Arc::new(Self { disk, folder, tail: Mutex::default(), memory_bytes: AtomicUsize::new(0) })
    }

    /// The size of its pieces that are not on disk.
    pub(super) fn memory_bytes(&self) -> usize {
        self.memory_bytes.load(Relaxed)
    }

    pub(super) fn add(self: &Arc<Self>, parts: Vec<Bytes>) -> Arc<Piece> {
        let len = parts.iter().map(Bytes::len).sum();
        self.memory_bytes.fetch_add(len, Relaxed);
        Arc::new(Piece { spool: Arc::clone(self), len, place: Mutex::new(Place::Memory(parts)) })
    }

    fn write(&self, parts: &[Bytes]) -> io::Result<Place> {
        let tail = &mut *lock(&self.tail);
        let written = self.write_at_end(tail, parts);
        if let (Err(error), false) = (&written, tail.has_failed) {
            let folder = self.folder.display();
            tracing::warn!("What waits for a replica stays in memory: {folder}: {error}");
        }
        tail.has_failed |= written.is_err();
        written
    }

    fn write_at_end(&self, tail: &mut Tail, parts: &[Bytes]) -> io::Result<Place> {
        let file = match tail.file.clone().filter(|_| tail.size < FILE_BYTES) {
            Some(file) => file,
            None => {
                let file = nameless_file(&*self.disk, &self.folder)?;
                (tail.file, tail.size) = (Some(Arc::clone(&file)), 0);
                file
            }
        };
        let offset = tail.size;
        tail.size = parts.iter().try_fold(offset, |at, part| {
            file.write_all_at(part, at).map(|()| at + part.len() as u64)
        })?;
        Ok(Place::File { file, offset })
    }
}

pub(super) struct Piece {
    spool: Arc<Spool>,
    len: usize,
    /// Never held while the disk is waited for.
    place: Mutex<Place>,
}

#[derive(Clone)]
enum Place {
    Memory(Vec<Bytes>),
    File { file: Arc<dyn File>, offset: u64 },
}

impl Piece {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Its bytes, if they can be had without the disk.
    pub(super) fn in_memory(&self) -> Option<Vec<Bytes>> {
        match &*lock(&self.place) {
            Place::Memory(parts) => Some(parts.clone()),
            Place::File { .. } => None,
        }
    }

    /// Its bytes, wherever they are.
    pub(super) fn read(&self) -> io::Result<Vec<Bytes>> {
        let place = lock(&self.place).clone();
        match place {
            Place::Memory(parts) => Ok(parts),
            Place::File { file, offset } => {
                let mut bytes = vec![0; self.len];
                FileReader::new(file, offset).read_exact(&mut bytes)?;
                Ok(vec![bytes.into()])
            }
        }
    }

    /// Tries to move it to disk.
    pub(super) fn store(&self) -> io::Result<()> {
        if let Some(parts) = self.in_memory() {
            let stored = self.spool.write(&parts)?;
            *lock(&self.place) = stored;
            self.spool.memory_bytes.fetch_sub(self.len, Relaxed);
        }
        Ok(())
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        if let Place::Memory(_) = *lock(&self.place) {
            self.spool.memory_bytes.fetch_sub(self.len, Relaxed);
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What a snapshot's thread hands the executor. A snapshot that fails just stops sending.
pub(super) enum Delivery {
    Piece(Arc<Piece>),
    End,
}

/// Takes a snapshot at the speed that it is made, whatever the speed of the replicas.
pub(super) struct SpoolSink {
    pub(super) spool: Arc<Spool>,
    pub(super) deliveries: mpsc::Sender<Delivery>,
    pub(super) waker: Waker,
}

impl SpoolSink {
    fn deliver(&self, delivery: Delivery) -> io::Result<()> {
        self.deliveries.send(delivery).map_err(|_| io::Error::other("no replica wants it"))?;
        (self.waker)();
        Ok(())
    }

    /// Without a disk the replicas set the pace. The wait is bounded, so that a snapshot that
    /// is cancelled ends.
    fn await_room(&self) {
        for _ in (0..100).take_while(|_| self.spool.memory_bytes() > SNAPSHOT_MEMORY_BYTES) {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Sink for SpoolSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let is_ahead = self.spool.memory_bytes() > SNAPSHOT_MEMORY_BYTES;
        let piece = self.spool.add(vec![Bytes::copy_from_slice(bytes)]);
        if is_ahead && let Err(error) = piece.store() {
            if self.spool.memory_bytes() > SNAPSHOT_MEMORY_LIMIT_BYTES {
                return Err(error);
            }
            self.await_room();
        }
        self.deliver(Delivery::Piece(piece))
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.deliver(Delivery::End)
    }
}

#[cfg(test)]
mod tests {
    use ruddle_persistence::disk::{Faults, SimulatedDisk};

    use super::*;

    #[test]
    fn a_piece_that_the_disk_refuses_stays_whole_in_memory() {
        let disk = SimulatedDisk::new(0);
        disk.set_faults(Faults { capacity_bytes: Some(10), ..Faults::default() });
        let spool = Spool::new(Arc::new(disk.clone()), "d".into());
        let first = spool.add(vec!["abc".into(), "def".into()]);
        let second = spool.add(vec!["ghi".into(), "jklmnopqrs".into()]);
        assert!(first.store().is_ok() && second.store().is_err());

        assert!(first.in_memory().is_none());
        assert_eq!(first.read().unwrap().concat(), b"abcdef");
        assert_eq!(second.read().unwrap().concat(), b"ghijklmnopqrs");
        assert_eq!((spool.memory_bytes(), disk.paths().len()), (13, 0));
        drop(second);
        assert_eq!(spool.memory_bytes(), 0);
    }
}
