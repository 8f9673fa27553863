//! The files in which a replica keeps data that a full sync would lose: `before-sync-<port>-<time>.rdb`.
//!
//! The newest stay, and also the largest, since a primary that keeps crashing makes small files that
//! would push out the one that matters. The port keeps servers that share a folder apart.

use std::io;
use std::path::{Path, PathBuf};

use ruddle_keyspace::UnixMs;
use ruddle_persistence::disk::{Access, Disk};

const KEPT_NEWEST: usize = 2;

pub(super) struct SideFiles {
    folder: PathBuf,
    prefix: String,
}

impl SideFiles {
    pub(super) fn new(folder: PathBuf, port: u16) -> Self {
        Self { folder, prefix: format!("before-sync-{port}-") }
    }

    pub(super) fn path_at(&self, now: UnixMs) -> PathBuf {
        self.folder.join(format!("{}{now}.rdb", self.prefix))
    }

    fn time_of(&self, path: &Path) -> Option<UnixMs> {
        path.file_name()?.to_str()?.strip_prefix(&self.prefix)?.strip_suffix(".rdb")?.parse().ok()
    }

    /// Removes all but the newest and the largest. `latest` counts as the newest, whatever the clock did.
    pub(super) fn prune(&self, disk: &dyn Disk, latest: &Path) -> io::Result<()> {
        let mut files = Vec::new();
        for path in disk.list(&self.folder)? {
            if let Some(time) = self.time_of(&path) {
                let size = disk.open(&path, Access::Read)?.size()?;
                files.push((path == latest, time, size, path));
            }
        }
        files.sort();
        files.truncate(files.len().saturating_sub(KEPT_NEWEST));
        files.sort_by_key(|&(_, _, size, _)| size);
        files.pop();
        for (.., path) in files {
            disk.remove(&path)?;
            tracing::info!("Removed the older side file {}", path.display());
        }
        Ok(())
    }
}
