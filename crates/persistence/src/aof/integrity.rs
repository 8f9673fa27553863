//! Noticing that somebody has removed, replaced or cut the files of an AOF that is in use.
//!
//! Writes to an open file go on succeeding after its name is gone, so only looking by name tells.

use std::io::Read;
use std::sync::Arc;

use super::folder::Folder;
use super::manifest::Manifest;
use crate::Cause;
use crate::disk::Lock;

/// What a folder should hold at the least. Its last file may have grown since.
pub(super) struct Expected {
    pub(super) folder: Folder,
    pub(super) lock: Arc<Lock>,
    pub(super) manifest: Manifest,
    pub(super) total_bytes: u64,
    pub(super) last_file_bytes: u64,
}

impl Expected {
    /// Whether data is known to be gone. An error such as a lack of descriptors says nothing about that.
    pub(super) fn has_lost_data(&self) -> bool {
        let parts = match self.folder.open_parts(&self.manifest) {
            Ok(parts) => parts,
            Err(error) => return !matches!(error.cause, Cause::Io(_)),
        };
        let Some(last) = parts.last() else { return false };
        // A write after the file was emptied restores its size, with zeros for what was there.
        let mut first_byte = [1];
        let _ = last.reader().read(&mut first_byte);
        first_byte == [0]
            || last.size < self.last_file_bytes
            || parts.iter().map(|part| part.size).sum::<u64>() < self.total_bytes
    }

    /// Writes the manifest again if only that is gone. Returns `false` if the AOF has to be rewritten.
    pub(super) fn check_and_mend(&self) -> bool {
        if self.has_lost_data() {
            return false;
        }
        // After a failure to replace it, the manifest on disk can be a later one, which serves as well.
        let last = self.manifest.incrementals.last();
        match self.folder.read_manifest() {
            Ok(Some(found)) if found.incrementals.iter().any(|it| Some(it) == last) => true,
            Err(error) if matches!(error.cause, Cause::Io(_)) => true,
            _ if !self.lock.is_in_force() => false,
            _ => {
                let path = self.folder.manifest_path();
                tracing::warn!("{} is gone or damaged; writing it again", path.display());
                self.folder.write_manifest(&self.manifest).is_ok()
            }
        }
    }
}
