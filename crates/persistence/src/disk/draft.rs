//! Replacing a file so that a crash leaves the old one or the new one, never a part.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Access, Disk, File, folder_of, naming, sibling};

/// Dirty pages are pushed out in steps of this size. Left to the final sync they would hold the
/// device for seconds, and the AOF's syncs behind it.
const WRITEBACK_BYTES: u64 = 4 << 20;

/// A file written aside, which takes its real name only once it is whole and on disk.
///
/// The temporary name is fixed, so what a crash leaves behind is replaced by the next attempt and
/// never piles up. The caller's [`Lock`](super::Lock) keeps other writers away from it.
pub struct Draft {
    disk: Arc<dyn Disk>,
    file: Arc<dyn File>,
    /// `None` once the file has its real name.
    temporary: Option<PathBuf>,
    target: PathBuf,
    size: u64,
    /// Where the last writeback hint ended, if hints are wanted.
    hinted: Option<u64>,
    /// The size at the last sync.
    synced: Option<u64>,
}

impl Draft {
    /// Starts a file that will replace `target`.
    pub fn create(disk: Arc<dyn Disk>, target: &Path) -> io::Result<Self> {
        let temporary = sibling(target, "temp-", "");
        let file = disk.open(&temporary, Access::Create).map_err(naming(&temporary))?;
        let (temporary, target) = (Some(temporary), target.to_owned());
        Ok(Self { disk, file, temporary, target, size: 0, hinted: None, synced: None })
    }

    /// Sends the contents to the device as they are written.
    pub fn write_back_steadily(&mut self) {
        self.hinted = Some(self.size);
    }

    /// Adds to the end.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.size).map_err(naming(&self.target))?;
        self.size += bytes.len() as u64;
        if let Some(hinted) = self.hinted.filter(|hinted| self.size - hinted >= WRITEBACK_BYTES) {
            self.file.start_writeback(hinted, self.size - hinted);
            self.hinted = Some(self.size);
        }
        Ok(())
    }

    /// Puts what has been added on disk, which leaves [`commit`](Self::commit) little to wait for.
    pub fn sync(&mut self) -> io::Result<()> {
        if self.synced != Some(self.size) {
            self.file.sync().map_err(naming(&self.target))?;
            self.synced = Some(self.size);
        }
        Ok(())
    }

    /// Syncs the file, renames it and syncs its folder. Returns its size.
    ///
    /// If the last step fails, the file has its new name but may lose it in a power cut.
    pub fn commit(mut self) -> io::Result<u64> {
        self.sync()?;
        if let Some(temporary) = &self.temporary {
            self.disk.rename(temporary, &self.target).map_err(naming(&self.target))?;
        }
        self.temporary = None;
        let folder = folder_of(&self.target);
        self.disk.sync_folder(folder).map_err(naming(folder))?;
        Ok(self.size)
    }
}

impl io::Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.append(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(temporary) = &self.temporary {
            // The failure that got us here is the one worth reporting.
            let _ = self.disk.remove(temporary);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::{Faults, SimulatedDisk};

    fn replace(disk: &SimulatedDisk, contents: &[u8]) -> io::Result<u64> {
        let mut draft = Draft::create(Arc::new(disk.clone()), Path::new("d/file"))?;
        draft.append(contents)?;
        draft.commit()
    }

    #[test]
    fn a_power_cut_at_any_step_leaves_one_whole_version() {
        for seed in 0..400 {
            let disk = SimulatedDisk::new(seed);
            replace(&disk, b"the old contents").unwrap();
            let operations_left = Some(seed % 12);
            disk.set_faults(Faults { operations_left, short_writes: true, ..Faults::default() });
            let committed = replace(&disk, b"new").is_ok();
            let found = disk.after_power_cut().contents("d/file").unwrap();
            assert!(found == b"new" || !committed && found == b"the old contents", "seed {seed}");
        }
    }

    #[test]
    fn a_full_disk_keeps_the_old_file_and_no_draft() {
        let disk = SimulatedDisk::new(0);
        replace(&disk, b"old").unwrap();
        disk.set_faults(Faults { capacity_bytes: Some(5), ..Faults::default() });
        assert_eq!(replace(&disk, b"new").unwrap_err().kind(), io::ErrorKind::StorageFull);
        assert_eq!(disk.paths(), [Path::new("d/file")]);
        assert_eq!(disk.contents("d/file").unwrap(), b"old");
    }
}
