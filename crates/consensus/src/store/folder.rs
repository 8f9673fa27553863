//! A member's folder, and the work on whole files in it. Every function here may wait for the disk.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use ruddle_persistence::disk::{self, Access, Disk, File, FileReader, Lock};

use super::format::{
    DAMAGED_PREFIX, DRAFT_PREFIX, MAGIC, SEED, SEGMENT_PREFIX, SNAPSHOT_PREFIX, STATE, State,
    name_of,
};
use crate::codec::{new_checksum, sealed, unseal};
use crate::random;

/// A folder that this member has claimed.
pub(crate) struct Folder {
    pub(crate) disk: Arc<dyn Disk>,
    pub(super) path: PathBuf,
    _lock: Lock,
}

/// The error for a file that does not hold what was written to it.
pub(crate) fn damage(path: &Path, what: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{}: {what}", path.display()))
}

/// An unused path in a member's folder.
pub(crate) fn draft_path(folder: &Path) -> PathBuf {
    folder.join(format!("{DRAFT_PREFIX}{:016x}", random()))
}

/// Reads exactly these bytes, which the caller knows the file to have had.
pub(crate) fn read_range(file: &Arc<dyn File>, offset: u64, len: u64) -> io::Result<Bytes> {
    let mut bytes = vec![0; len as usize];
    io::Read::read_exact(&mut FileReader::new(Arc::clone(file), offset), &mut bytes)?;
    Ok(bytes.into())
}

/// The size and the checksum of a file.
pub(crate) fn measure(file: &Arc<dyn File>) -> io::Result<(u64, u32)> {
    let mut digest = new_checksum();
    let mut reader = io::BufReader::with_capacity(1 << 20, FileReader::new(Arc::clone(file), 0));
    Ok((io::copy(&mut reader, &mut digest)?, digest.finalize() as u32))
}

impl Folder {
    pub(crate) fn claim(disk: Arc<dyn Disk>, path: &Path) -> io::Result<Self> {
        let naming =
            |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
        disk.create_folder(path).map_err(naming)?;
        let parent = path.parent().filter(|it| !it.as_os_str().is_empty());
        disk.sync_folder(parent.unwrap_or(Path::new("."))).map_err(naming)?;
        let lock = disk::claim(&*disk, &path.join(STATE))?;
        Ok(Self { disk, path: path.to_owned(), _lock: lock })
    }

    pub(crate) fn seed_path(&self) -> PathBuf {
        self.path.join(SEED)
    }

    pub(crate) fn draft_path(&self) -> PathBuf {
        draft_path(&self.path)
    }

    /// The files whose names start in one of these ways.
    pub(super) fn list(&self, prefixes: &[&str]) -> io::Result<Vec<PathBuf>> {
        let mut paths = self.disk.list(&self.path)?;
        paths.retain(|path| prefixes.iter().any(|prefix| name_of(path).starts_with(prefix)));
        Ok(paths)
    }

    /// Opens a file that the state names.
    pub(super) fn open_named(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        self.disk.open(path, access).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => damage(path, "it is missing"),
            kind => io::Error::new(kind, format!("{}: {error}", path.display())),
        })
    }

    /// `None` if no member has used the folder.
    pub(super) fn read_state(&self) -> io::Result<Option<State>> {
        if self.list(&[STATE, SEGMENT_PREFIX, SNAPSHOT_PREFIX])?.is_empty() {
            return Ok(None);
        }
        let path = self.path.join(STATE);
        let file = self.open_named(&path, Access::Read)?;
        let mut bytes = read_range(&file, 0, file.size()?)?;
        let magic = bytes.split_to(MAGIC.len().min(bytes.len()));
        let version = magic.strip_prefix(&MAGIC[..MAGIC.len() - 2]);
        if version.is_some_and(|it| it.iter().all(u8::is_ascii_digit)) && magic[..] > MAGIC[..] {
            let text = format!("{}: a later version of Ruddle has written it", path.display());
            return Err(io::Error::new(io::ErrorKind::Unsupported, text));
        }
        let state = unseal(&mut bytes).filter(|_| magic == MAGIC[..]);
        state.map(Some).ok_or_else(|| damage(&path, "its checksum is wrong"))
    }

    /// Replaces the state, once the names of the files that it lists are durable.
    pub(super) fn write_state(&self, state: &State) -> io::Result<()> {
        let draft = self.path.join(format!("{DRAFT_PREFIX}{STATE}"));
        let file = self.disk.open(&draft, Access::Create)?;
        file.write_all_at(&[&MAGIC[..], &sealed(state)].concat(), 0)?;
        file.sync()?;
        self.disk.sync_folder(&self.path)?;
        self.disk.rename(&draft, &self.path.join(STATE))?;
        self.disk.sync_folder(&self.path)
    }

    /// Renames the member's files, which ends that member.
    pub(super) fn set_aside(&self) -> io::Result<()> {
        let prefix = format!("{DAMAGED_PREFIX}{:08x}-", random() as u32);
        for path in self.list(&[STATE, SEGMENT_PREFIX, SNAPSHOT_PREFIX])? {
            self.disk.rename(&path, &self.path.join(prefix.clone() + name_of(&path)))?;
        }
        self.disk.sync_folder(&self.path)
    }

    /// Ends a member that holds no data. The next start removes its segments.
    pub(crate) fn start_anew(&self) -> io::Result<State> {
        let state = State { id: random(), salt: random(), ..State::default() };
        self.write_state(&state).map(|()| state)
    }
}
