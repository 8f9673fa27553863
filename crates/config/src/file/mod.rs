//! Configuration files as bytes and as syntax. Nothing here knows what a setting means.

pub(crate) mod conf;
mod text;
pub(crate) mod toml;

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

pub use text::TextFile;

/// Replaces a file so that a crash leaves either its old or its new content.
///
/// A symbolic link is followed, and the file's mode and owner are kept. A new file is readable only
/// by its owner, as these files hold passwords.
pub fn replace_file(path: &Path, content: &[u8]) -> io::Result<()> {
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let dir = path.parent().ok_or(io::ErrorKind::IsADirectory)?;
    let mut temp = tempfile::Builder::new().prefix(".ruddle-").tempfile_in(dir)?;
    temp.write_all(content)?;
    if let Ok(old) = fs::metadata(&path) {
        // Only root may give a file away. For anybody else it becomes their own, as in Redis.
        let _ = fchown(temp.as_file(), Some(old.uid()), Some(old.gid()));
        temp.as_file().set_permissions(old.permissions())?;
    }
    temp.as_file().sync_all()?;
    temp.persist(&path)?;
    File::open(dir)?.sync_all()
}
