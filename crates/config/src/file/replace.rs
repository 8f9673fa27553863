//! Storing a small file durably: a configuration file, the ACL file, `sentinel.conf` or `nodes.conf`.
//!
//! The new content is written beside the file and renamed over it, so a crash leaves one whole
//! version. A file that can be written but not replaced, as when a container mounts it alone or its
//! folder is read-only, is overwritten in place. Either way the content is on disk at the return.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, fchown};
use std::path::Path;

/// Who may read a file that did not exist before. One that did keeps its mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readers {
    /// Only its owner, since it may hold passwords.
    Owner,
    /// Whoever the umask allows.
    Umask,
}

/// Gives a file this content, and syncs it. A symbolic link is followed.
pub fn replace_file(path: &Path, content: &[u8], readers: Readers) -> io::Result<()> {
    replace_with(path, content, readers, |from, to| fs::rename(from, to))
}

fn replace_with(
    path: &Path,
    content: &[u8],
    readers: Readers,
    rename: impl FnOnce(&Path, &Path) -> io::Result<()>,
) -> io::Result<()> {
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let folder = path.parent().ok_or(ErrorKind::IsADirectory)?;
    let old = fs::metadata(&path).ok();
    // Such as `/dev/null`, which root could replace.
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mode = if old.is_none() && readers == Readers::Umask { 0o666 } else { 0o600 };
    let write_and_rename = || {
        let mut temp = tempfile::Builder::new()
            .prefix(".ruddle-")
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(folder)?;
        temp.write_all(content)?;
        old.iter().try_for_each(|old| copy_access(old, temp.as_file()))?;
        temp.as_file().sync_all()?;
        rename(temp.path(), &path)?;
        temp.disable_cleanup(true);
        io::Result::Ok(())
    };
    match write_and_rename() {
        Ok(()) => sync_folder(folder),
        Err(error) if old.is_some() && forbids_replacing(&error) => overwrite(&path, content),
        Err(error) => Err(error),
    }
}

/// Whether an error means that the file can only be overwritten in place. A full or failing disk
/// does not count, since the old content is safer left alone then.
fn forbids_replacing(error: &io::Error) -> bool {
    use ErrorKind::{CrossesDevices, PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
    matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | ResourceBusy | CrossesDevices)
}

/// Gives `new` the mode of the old file and, where that is possible, its owner and group.
fn copy_access(old: &Metadata, new: &File) -> io::Result<()> {
    let created = new.metadata()?;
    if (created.uid(), created.gid()) != (old.uid(), old.gid()) && !may_filter_system_calls() {
        // Only root may give a file away. For anybody else it becomes their own, as in Redis.
        let _ = fchown(new, Some(old.uid()), Some(old.gid()))
            .or_else(|_| fchown(new, None, Some(old.gid())));
    }
    let mut mode = old.mode() & 0o777;
    if new.metadata()?.gid() != old.gid() {
        // The members of the new group were "others" to the old file.
        mode = mode & 0o707 | (mode & 0o007) << 3;
    }
    new.set_permissions(Permissions::from_mode(mode))
}

/// Whether a seccomp filter may be in force. Those of hardened systemd units kill a process that
/// calls `fchown`, rather than fail the call.
fn may_filter_system_calls() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mode = status.lines().find_map(|line| line.strip_prefix("Seccomp:"));
    cfg!(target_os = "linux") && mode.map(str::trim) != Some("0")
}

fn sync_folder(folder: &Path) -> io::Result<()> {
    const EBADF: i32 = 9;
    match File::open(folder)?.sync_all() {
        // Some network file systems have no such operation, and need none.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        Err(error) if error.raw_os_error() == Some(EBADF) => Ok(()),
        synced => synced,
    }
}

/// The file is never empty and never ends in a piece of its old text: it grows by blank lines first,
/// which is where a full disk shows, and then one write covers all of it.
fn overwrite(path: &Path, content: &[u8]) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    let old_len = file.metadata()?.len();
    let growth = vec![b'\n'; content.len().saturating_sub(old_len as usize)];
    if let Err(error) = file.write_all_at(&growth, old_len) {
        return file.set_len(old_len).and(Err(error));
    }
    let mut padded = content.to_vec();
    padded.resize(content.len().max(old_len as usize), b'\n');
    file.write_all_at(&padded, 0)?;
    if padded.len() > content.len() {
        // Or a power cut could leave the old text at the new length.
        file.sync_data()?;
        file.set_len(content.len() as u64)?;
    }
    file.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_failing_rename(cause: ErrorKind, content: &str) -> (io::Result<()>, String) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("sentinel.conf");
        fs::write(&path, "the old text\n").unwrap();
        let outcome =
            replace_with(&path, content.as_bytes(), Readers::Owner, |_, _| Err(cause.into()));
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
        (outcome, fs::read_to_string(path).unwrap())
    }

    #[test]
    fn a_file_that_cannot_be_replaced_is_overwritten() {
        for cause in [ErrorKind::ResourceBusy, ErrorKind::PermissionDenied] {
            for content in ["", "short\n", "the new text\n", "a text longer than the old\n"] {
                let (outcome, found) = with_failing_rename(cause, content);
                outcome.unwrap();
                assert_eq!(found, content);
            }
        }
    }

    #[test]
    fn a_full_disk_leaves_the_old_file() {
        let (outcome, found) = with_failing_rename(ErrorKind::StorageFull, "new\n");
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::StorageFull);
        assert_eq!(found, "the old text\n");
    }

    #[test]
    fn a_new_file_with_passwords_is_private() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("users.acl");
        replace_file(&path, b"user a\n", Readers::Owner).unwrap();
        assert_eq!(fs::metadata(path).unwrap().mode() & 0o777, 0o600);
    }

    #[test]
    fn only_a_regular_file_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let _socket = std::os::unix::net::UnixListener::bind(&path).unwrap();
        replace_file(&path, b"text\n", Readers::Owner).unwrap_err();
        assert!(!path.is_file());
    }
}
