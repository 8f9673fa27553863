//! The operating system's files.
#![allow(unsafe_code)]

use std::fs;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Access, Disk, File, HeldLock, Lock, sibling};

/// The file system of this machine.
#[derive(Clone, Copy, Debug, Default)]
pub struct RealDisk;

impl Disk for RealDisk {
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        let fresh = access == Access::Create;
        if fresh {
            // What is left over may be another user's, or a link. If it stays, opening says why.
            let _ = fs::remove_file(path);
        }
        let mut options = fs::File::options();
        options.read(true).write(access != Access::Read).create(fresh).truncate(fresh);
        Ok(Arc::new(options.open(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect()
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        match fs::create_dir(path) {
            Err(_) if path.is_dir() => Ok(()),
            created => created,
        }
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        match fs::File::open(path)?.sync_all() {
            // Some network file systems have no such operation, and need none.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EBADF)) => {
                Ok(())
            }
            synced => synced,
        }
    }

    /// The claim is on a file beside `path`, since `path` itself is replaced at every save.
    fn lock(&self, path: &Path) -> io::Result<Lock> {
        let path = sibling(path, ".", ".lock");
        loop {
            // Reading is enough to lock a file that another user has left, except over NFS.
            let opened = fs::File::options().write(true).create(true).truncate(false).open(&path);
            let file = opened.or_else(|error| fs::File::open(&path).map_err(|_| error))?;
            file.try_lock()?;
            // The last holder may have removed the file between our opening and locking it.
            let held = LockFile { path: path.clone(), inode: file.metadata()?.ino(), _file: file };
            if held.is_in_force() {
                return Ok(Lock(Box::new(held)));
            }
        }
    }
}

struct LockFile {
    path: PathBuf,
    inode: u64,
    _file: fs::File,
}

impl HeldLock for LockFile {
    fn is_in_force(&self) -> bool {
        fs::metadata(&self.path).is_ok_and(|named| named.ino() == self.inode)
    }
}

impl Drop for LockFile {
    fn drop(&mut self) {
        if self.is_in_force() {
            // A file left behind claims nothing.
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl File for fs::File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        FileExt::write_at(self, bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn start_writeback(&self, offset: u64, len: u64) {
        use std::os::fd::AsRawFd;
        let (Ok(offset), Ok(len)) = (offset.try_into(), len.try_into()) else { return };
        // SAFETY: the call takes no pointer, and the descriptor is open while `self` lives. It does
        // not wait, so it consumes no write error: the final sync still reports those.
        unsafe {
            libc::sync_file_range(self.as_raw_fd(), offset, len, libc::SYNC_FILE_RANGE_WRITE)
        };
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_lock_excludes_others_until_dropped_and_leaves_no_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("dump.rdb");
        let held = RealDisk.lock(&path).unwrap();
        assert_eq!(RealDisk.lock(&path).err().unwrap().kind(), io::ErrorKind::WouldBlock);
        RealDisk.lock(&folder.path().join("other.rdb")).unwrap();
        drop(held);
        RealDisk.lock(&path).unwrap();
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
    }

    #[test]
    fn a_lock_whose_file_was_removed_leaves_its_successor_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let first = RealDisk.lock(&path).unwrap();
        fs::remove_file(folder.path().join(".log.lock")).unwrap();
        let second = RealDisk.lock(&path).unwrap();
        assert!(!first.is_in_force());
        drop(first);
        assert!(second.is_in_force() && RealDisk.lock(&path).is_err());
    }

    #[test]
    fn leftovers_that_may_not_be_written_are_in_nobodys_way() {
        let folder = tempfile::tempdir().unwrap();
        let [foreign, draft, lock] =
            ["foreign", "temp-dump", ".dump.lock"].map(|name| folder.path().join(name));
        fs::write(&foreign, "theirs").unwrap();
        fs::set_permissions(&foreign, fs::Permissions::from_mode(0o444)).unwrap();
        [&draft, &lock].iter().for_each(|path| fs::hard_link(&foreign, path).unwrap());

        let _held = RealDisk.lock(&folder.path().join("dump")).unwrap();
        RealDisk.open(&draft, Access::Create).unwrap().write_all_at(b"ours", 0).unwrap();
        assert_eq!([foreign, draft].map(|it| fs::read_to_string(it).unwrap()), ["theirs", "ours"]);
    }
}
