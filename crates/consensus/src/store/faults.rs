//! For tests with real processes: a disk on which killing the process is like a power cut.
//!
//! A write stays in the process until its sync, which passes it on in two halves with a pause before
//! each. While the member's folder has a file `fault-full`, writes fail; while it has
//! `fault-stall`, syncs wait.

use std::io;
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use ruddle_persistence::disk::{Access, Disk, File, Lock, RealDisk};

use crate::lock;

const PAUSE: Duration = Duration::from_micros(200);

pub(crate) struct FaultyDisk;

impl Disk for FaultyDisk {
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        let (real, unsynced) = (RealDisk.open(path, access)?, Mutex::default());
        Ok(Arc::new(FaultyFile { real, path: path.to_owned(), unsynced }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        RealDisk.rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        RealDisk.remove(path)
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        RealDisk.create_folder(path)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        RealDisk.list(folder)
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        RealDisk.sync_folder(path)
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        RealDisk.lock(path)
    }
}

/// Reads see only what is synced, which is all that the store reads.
struct FaultyFile {
    real: Arc<dyn File>,
    path: PathBuf,
    unsynced: Mutex<Vec<(u64, Vec<u8>)>>,
}

impl FaultyFile {
    fn has_fault(&self, name: &str) -> bool {
        self.path.with_file_name(name).exists()
    }
}

impl File for FaultyFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.real.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        if self.has_fault("fault-full") {
            return Err(io::ErrorKind::StorageFull.into());
        }
        lock(&self.unsynced).push((offset, bytes.to_vec()));
        Ok(bytes.len())
    }

    fn size(&self) -> io::Result<u64> {
        self.real.size()
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.real.truncate(size)
    }

    fn sync(&self) -> io::Result<()> {
        while self.has_fault("fault-stall") {
            thread::sleep(Duration::from_millis(10));
        }
        for (offset, bytes) in mem::take(&mut *lock(&self.unsynced)) {
            let half = bytes.len() / 2;
            for (from, part) in [(0, &bytes[..half]), (half, &bytes[half..])] {
                thread::sleep(PAUSE);
                self.real.write_all_at(part, offset + from as u64)?;
            }
        }
        self.real.sync()
    }
}
