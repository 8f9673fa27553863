//! The file layer: everything that persistence asks of an operating system.
//!
//! It is a trait so that tests can lose power, fill the disk and fail a sync ([`SimulatedDisk`]).
//! Reads and writes name their offset: a failed write is retried in place, and one thread can sync
//! a file while another appends to it.

mod draft;
mod real;
mod simulated;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use draft::Draft;
pub use real::RealDisk;
pub use simulated::{Faults, SimulatedDisk};

/// A file system.
pub trait Disk: Send + Sync {
    /// Opens a file.
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>>;
    /// Gives a file a new name in one step, replacing any file of that name.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a name. Whoever has the file open keeps it.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes a folder, unless it is there.
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    /// The paths of what is in a folder.
    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>>;
    /// Makes the names in a folder survive a power cut.
    fn sync_folder(&self, path: &Path) -> io::Result<()>;
    /// Claims `path` for this server. Fails with [`io::ErrorKind::WouldBlock`] if another has it.
    fn lock(&self, path: &Path) -> io::Result<Lock>;

    /// Opens a file to read, or returns `None` if there is none.
    fn open_if_present(&self, path: &Path) -> io::Result<Option<Arc<dyn File>>> {
        match self.open(path, Access::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some),
        }
    }
}

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reading a file that exists.
    Read,
    /// Reading and writing a file that exists.
    Update,
    /// Reading and writing a file that starts empty.
    Create,
}

/// An open file.
pub trait File: Send + Sync {
    /// Reads some bytes; none means the end.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Writes some of the bytes.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize>;
    /// The size in bytes.
    fn size(&self) -> io::Result<u64>;
    /// Cuts the file to `size` bytes.
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Makes the contents survive a power cut. After a failure, whatever was written since the last
    /// success may be gone for good, even if a later call succeeds.
    fn sync(&self) -> io::Result<()>;
    /// Hints that a range is final, so that the next sync has less to do.
    fn start_writeback(&self, _offset: u64, _len: u64) {}

    /// Writes all of the bytes.
    fn write_all_at(&self, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.write_at(bytes, offset) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    bytes = &bytes[written..];
                    offset += written as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// A claim on a file, given up when dropped or when the process dies.
pub struct Lock(Box<dyn HeldLock>);

trait HeldLock: Send + Sync {
    fn is_in_force(&self) -> bool;
}

impl Lock {
    /// Whether it still keeps other servers out, which it does not once its folder has been removed.
    pub(crate) fn is_in_force(&self) -> bool {
        self.0.is_in_force()
    }
}

/// Reads a [`File`] in order.
pub struct FileReader {
    file: Arc<dyn File>,
    offset: u64,
}

impl FileReader {
    /// Starts at `offset`.
    pub fn new(file: Arc<dyn File>, offset: u64) -> Self {
        Self { file, offset }
    }
}

impl io::Read for FileReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

/// The folder that holds `path`.
pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A path in the same folder, with the file's name between `prefix` and `suffix`.
pub(crate) fn sibling(path: &Path, prefix: &str, suffix: &str) -> PathBuf {
    let mut name = std::ffi::OsString::from(prefix);
    name.push(path.file_name().unwrap_or_default());
    name.push(suffix);
    path.with_file_name(name)
}

/// `path` with `suffix`, and a number too if a file has that name.
pub(crate) fn unused_sibling(disk: &dyn Disk, path: &Path, suffix: &str) -> io::Result<PathBuf> {
    let (mut side, mut attempt) = (sibling(path, "", suffix), 1);
    while disk.open_if_present(&side)?.is_some() {
        attempt += 1;
        side = sibling(path, "", &format!("{suffix}{attempt}"));
    }
    Ok(side)
}

/// Puts the path into an error's message, which the system leaves out.
pub(crate) fn naming(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// Takes the [`Lock`] on `path`, with an error that tells a person what to do.
pub fn claim(disk: &dyn Disk, path: &Path) -> io::Result<Lock> {
    let in_use = "another server is using this file; stop it, or give this one its own `dir`";
    let explain = |error: io::Error| match error.kind() {
        io::ErrorKind::WouldBlock => io::Error::new(error.kind(), in_use),
        _ => error,
    };
    disk.lock(path).map_err(explain).map_err(naming(path))
}
