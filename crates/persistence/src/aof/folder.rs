//! The files of an AOF on disk. Nothing here keeps state, so any thread can do any step.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::manifest::{Listed, Manifest};
use crate::disk::{Access, Disk, Draft, File, FileReader, Lock, folder_of, naming};
use crate::{Cause, Input, LoadError};

const MAX_MANIFEST_BYTES: u64 = 1 << 20;

/// How a base file holds the data (`aof-use-rdb-preamble`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BaseFormat {
    /// As an RDB file.
    Rdb,
    /// As the commands that rebuild it.
    Commands,
}

/// A file open for loading.
pub struct Part {
    /// Where it is.
    pub path: PathBuf,
    /// Its size in bytes.
    pub size: u64,
    file: Arc<dyn File>,
}

impl Part {
    /// Opens a file, or returns `None` if there is none.
    pub fn open(disk: &dyn Disk, path: &Path) -> Result<Option<Self>, LoadError> {
        let sized = |file: Arc<dyn File>| Ok(Self { path: path.into(), size: file.size()?, file });
        let opened = disk.open_if_present(path).and_then(|file| file.map(sized).transpose());
        opened.map_err(|error| LoadError::of_file(path, error))
    }

    /// Reads it from the start up to its [`size`](Self::size).
    pub fn reader(&self) -> io::Take<FileReader> {
        FileReader::new(Arc::clone(&self.file), 0).take(self.size)
    }

    /// As [`reader`](Self::reader), buffered for parsing.
    pub fn input(&self) -> Input<io::Take<FileReader>> {
        Input::new(self.reader(), Some(self.size))
    }
}

/// Where an AOF is.
#[derive(Clone)]
pub struct Folder {
    pub(crate) disk: Arc<dyn Disk>,
    path: PathBuf,
    /// What the names of its files start with (`appendfilename`).
    pub(crate) stem: OsString,
}

impl Folder {
    /// The AOF named `stem` in the folder at `path`. Touches no file.
    pub fn new(disk: Arc<dyn Disk>, path: PathBuf, stem: impl Into<OsString>) -> Self {
        Self { disk, path, stem: stem.into() }
    }

    /// The folder's path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Makes the folder if need be, and claims the AOF for this server.
    pub(crate) fn claim(&self) -> io::Result<Lock> {
        self.disk.create_folder(&self.path).map_err(naming(&self.path))?;
        crate::disk::claim(&*self.disk, &self.path_of(&self.stem))
    }

    /// The files to load, in order. There are none if no AOF was ever written here.
    pub fn parts(&self) -> Result<Vec<Part>, LoadError> {
        match self.survey()?.manifest {
            manifest if manifest.is_empty() => {
                Ok(Part::open(&*self.disk, &self.single_file())?.into_iter().collect())
            }
            manifest => self.open_parts(&manifest),
        }
    }

    pub(super) fn open_parts(&self, manifest: &Manifest) -> Result<Vec<Part>, LoadError> {
        let open = |listed: &Listed| {
            let path = self.path_of(&listed.name);
            let mut part = Part::open(&*self.disk, &path)?;
            if part.is_none() && listed.name == self.stem {
                part = Part::open(&*self.disk, &self.single_file())?;
            }
            let missing = Cause::Malformed("the manifest lists this file, but it doesn't exist");
            part.ok_or_else(|| LoadError::of_file(&path, missing))
        };
        manifest.live().map(open).collect()
    }

    pub(crate) fn path_of(&self, name: &OsStr) -> PathBuf {
        self.path.join(name)
    }

    /// Where versions before Redis 7 kept the whole AOF.
    pub(super) fn single_file(&self) -> PathBuf {
        folder_of(&self.path).join(&self.stem)
    }

    pub(super) fn manifest_path(&self) -> PathBuf {
        let mut name = self.stem.clone();
        name.push(".manifest");
        self.path_of(&name)
    }

    pub(crate) fn read_manifest(&self) -> Result<Option<Manifest>, LoadError> {
        let parse = |text: Vec<u8>| Manifest::parse(&text);
        let parsed = self.read_manifest_text()?.map(parse).transpose();
        parsed.map_err(|error| error.in_file(&self.manifest_path()))
    }

    pub(super) fn read_manifest_text(&self) -> Result<Option<Vec<u8>>, LoadError> {
        let path = self.manifest_path();
        let Some(part) = Part::open(&*self.disk, &path)? else { return Ok(None) };
        if part.size > MAX_MANIFEST_BYTES {
            return Err(LoadError::of_file(&path, Cause::Malformed("too large for a manifest")));
        }
        let mut text = Vec::new();
        let read = part.reader().read_to_end(&mut text);
        read.map_err(|error| LoadError::of_file(&path, error))?;
        Ok(Some(text))
    }

    /// After a failure, either the old manifest or this one may be in force.
    pub(crate) fn write_manifest(&self, manifest: &Manifest) -> io::Result<()> {
        let mut draft = Draft::create(Arc::clone(&self.disk), &self.manifest_path())?;
        draft.append(&manifest.to_text())?;
        draft.commit()?;
        self.sync_parent()
    }

    /// The folder's own name has to survive too.
    fn sync_parent(&self) -> io::Result<()> {
        self.disk.sync_folder(folder_of(&self.path)).map_err(naming(folder_of(&self.path)))
    }

    /// Makes a single-file AOF the base of this folder, as Redis 7 does. The manifest comes first,
    /// so that a move cut short is finished by the next start.
    pub(crate) fn adopt_single_file(&self, manifest: &mut Manifest) -> io::Result<()> {
        let target = self.path_of(&self.stem);
        if manifest.is_empty() {
            manifest.base = Some(Listed { name: self.stem.clone(), sequence: 1 });
            self.write_manifest(manifest)?;
        }
        let is_base = manifest.base.as_ref().is_some_and(|base| base.name == self.stem);
        if is_base && self.disk.open_if_present(&target)?.is_none() {
            self.disk.rename(&self.single_file(), &target).map_err(naming(&target))?;
            self.disk.sync_folder(&self.path)?;
            self.sync_parent()?;
        }
        Ok(())
    }

    /// Makes an empty file whose name is durable, so that a manifest may list it.
    pub(crate) fn create(&self, listed: &Listed) -> io::Result<Arc<dyn File>> {
        let path = self.path_of(&listed.name);
        let file = self.disk.open(&path, Access::Create).map_err(naming(&path))?;
        self.disk.sync_folder(&self.path).map_err(naming(&self.path))?;
        Ok(file)
    }

    /// Removes files that are not part of the data. Freeing their blocks takes long, and happens
    /// when the returned handles are dropped.
    pub(crate) fn remove(&self, files: &[Listed]) -> Vec<Arc<dyn File>> {
        let remove = |listed: &Listed| {
            let path = self.path_of(&listed.name);
            let file = self.disk.open(&path, Access::Read).ok()?;
            if let Err(error) = self.disk.remove(&path) {
                tracing::warn!("Cannot remove the old AOF file {}: {error}", path.display());
            }
            Some(file)
        };
        files.iter().filter_map(remove).collect()
    }
}
