//! Deciding what to load when the manifest and the files in the folder disagree.
//!
//! A manifest that is missing, is cut short, or leaves out files that continue the AOF must not lead to
//! a start with less data than the folder holds. Bases and incremental files are numbered apart, so their
//! names do not say which belong together. The manifest is therefore rebuilt only for exactly one file
//! of each kind, and anything else is refused.
//!
//! The server itself leaves commands in an unlisted file in one case: a rewrite that no listed file leads
//! up to, such as the first. A marker file says that one is under way. After a crash, its commands have
//! no base and are set aside.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::folder::Folder;
use super::manifest::{Listed, Manifest};
use crate::disk::{Access, Disk, naming, sibling, unused_sibling};
use crate::{Cause, LoadError};

/// What a folder holds.
pub(super) struct Survey {
    /// Empty if the folder holds no AOF.
    pub(super) manifest: Manifest,
    /// It is not the manifest on disk.
    pub(super) is_rebuilt: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Base,
    Incremental,
}

/// A file that is named as a part of this AOF would be.
struct DataFile {
    listed: Listed,
    kind: Kind,
    size: u64,
}

/// Splits `STEM.SEQUENCE.base.rdb`, `.base.aof` or `.incr.aof`.
fn parse_name(name: &OsStr) -> Option<(&OsStr, u64, Kind)> {
    let mut parts = name.as_bytes().rsplitn(4, |&byte| byte == b'.');
    let kind = match (parts.next()?, parts.next()?) {
        (b"rdb" | b"aof", b"base") => Kind::Base,
        (b"aof", b"incr") => Kind::Incremental,
        _ => return None,
    };
    let sequence: u32 = str::from_utf8(parts.next()?).ok()?.parse().ok().filter(|&it| it > 0)?;
    Some((OsStr::from_bytes(parts.next()?), sequence.into(), kind))
}

/// The files with contents that `manifest` lacks and that are not known to be outdated. Others are a base
/// whose rewrite did not end, or files that a rewrite has replaced.
fn unlisted<'a>(files: &'a [DataFile], manifest: &Manifest) -> Vec<&'a DataFile> {
    let last_sequence = manifest.incrementals.last().map_or(0, |last| last.sequence);
    let is_known = |file: &DataFile| {
        manifest.live().chain(&manifest.history).any(|known| known.name == file.listed.name)
    };
    let may_be_live = |file: &DataFile| match file.kind {
        Kind::Base => manifest.base.is_none() && manifest.incrementals.len() <= 1,
        Kind::Incremental => file.listed.sequence > last_sequence,
    };
    files.iter().filter(|file| file.size > 0 && !is_known(file) && may_be_live(file)).collect()
}

/// The manifest of these files, if only one is possible.
fn rebuild(files: &[DataFile]) -> Option<Manifest> {
    let only = |kind| {
        let mut of_kind = files.iter().filter(|file| file.kind == kind);
        of_kind.next().filter(|_| of_kind.next().is_none()).map(|file| file.listed.clone())
    };
    let (base, incremental) = (only(Kind::Base)?, only(Kind::Incremental)?);
    Some(Manifest { base: Some(base), incrementals: vec![incremental], history: Vec::new() })
}

/// Whether `text` is what a cut, perhaps followed by zeros, leaves of `whole`. Redis adds fields to the
/// last line, so the cut can fall after all that we would write.
fn is_cut_from(text: &[u8], whole: &Manifest) -> bool {
    let text = &text[..text.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)];
    let whole = whole.to_text();
    let extra = text.strip_prefix(whole.trim_ascii_end());
    whole.starts_with(text) || extra.is_some_and(|fields| !fields.contains(&b'\n'))
}

impl Folder {
    /// The AOFs that have a manifest or a data file in the folder at `path`.
    pub fn all_in(disk: &Arc<dyn Disk>, path: &Path) -> io::Result<Vec<Self>> {
        let paths = disk.list(path)?;
        let stems = paths.iter().filter_map(|path| match path.extension() {
            Some(extension) if extension == "manifest" => path.file_stem(),
            _ => parse_name(path.file_name()?).map(|(stem, ..)| stem),
        });
        let mut stems: Vec<_> = stems.filter(|it| !it.as_bytes().starts_with(b"temp-")).collect();
        stems.sort_unstable();
        stems.dedup();
        Ok(stems.into_iter().map(|stem| Self::new(Arc::clone(disk), path.into(), stem)).collect())
    }

    /// Works out which files hold the data. It changes nothing.
    pub(super) fn survey(&self) -> Result<Survey, LoadError> {
        let files = self.data_files()?;
        let has_single_file = self.disk.open_if_present(&self.single_file())?.is_some();
        let is_marked = self.disk.open_if_present(&self.marker_path())?.is_some();
        let rebuilt = rebuild(&files).filter(|_| !has_single_file);
        let as_rebuilt = |manifest| Ok(Survey { manifest, is_rebuilt: true });

        let text = self.read_manifest_text()?;
        let manifest = match text.as_deref().map(|text| (text, Manifest::parse(text))) {
            None => Manifest::default(),
            Some((_, Ok(manifest))) => manifest,
            Some((text, Err(error))) => {
                let rebuilt = rebuilt.filter(|whole| is_cut_from(text, whole));
                return as_rebuilt(rebuilt.ok_or_else(|| error.in_file(&self.manifest_path()))?);
            }
        };
        let unlisted = unlisted(&files, &manifest);
        let extends_manifest =
            |whole: &Manifest| manifest.live().all(|file| whole.live().any(|it| it == file));
        if unlisted.is_empty() || is_marked && !manifest.is_empty() {
            return Ok(Survey { manifest, is_rebuilt: false });
        }
        match rebuilt.filter(extends_manifest) {
            Some(whole) => as_rebuilt(whole),
            None if is_marked => Ok(Survey { manifest, is_rebuilt: false }),
            None => Err(self.ambiguity(text.is_some(), &unlisted)),
        }
    }

    fn ambiguity(&self, has_manifest: bool, unlisted: &[&DataFile]) -> LoadError {
        let names: Vec<_> =
            unlisted.iter().map(|file| file.listed.name.to_string_lossy()).collect();
        let fault =
            if has_manifest { "it does not list" } else { "it is missing, so nothing lists" };
        let why = format!(
            "{fault} {}, and the names do not tell what belongs together. Restore the manifest, or \
             write it with the line `file NAME seq N type b` for the base and one with `type i` for each \
             later incremental file. To start without these files, move them out of the folder",
            names.join(", ")
        );
        LoadError::of_file(&self.manifest_path(), Cause::Refused(why))
    }

    fn data_files(&self) -> io::Result<Vec<DataFile>> {
        let mut paths = match self.disk.list(self.path()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            paths => paths.map_err(naming(self.path()))?,
        };
        paths.sort_unstable();
        let mut files = Vec::new();
        for path in &paths {
            let name = path.file_name().unwrap_or_default();
            let (sequence, kind) = match parse_name(name) {
                Some((stem, sequence, kind)) if stem == self.stem => (sequence, kind),
                // The single file of an older version, after it has moved in.
                _ if name == self.stem => (1, Kind::Base),
                _ => continue,
            };
            if let Some(file) = self.disk.open_if_present(path).map_err(naming(path))? {
                let listed = Listed { name: name.into(), sequence };
                files.push(DataFile { listed, kind, size: file.size().map_err(naming(path))? });
            }
        }
        Ok(files)
    }

    /// Renames the files that `manifest` lacks and that may hold data, before new ones take their names.
    pub(super) fn set_unlisted_aside(&self, manifest: &Manifest) -> io::Result<()> {
        for file in unlisted(&self.data_files()?, manifest) {
            let path = self.path_of(&file.listed.name);
            let side = unused_sibling(&*self.disk, &path, ".unlisted")?;
            self.disk.rename(&path, &side).map_err(naming(&path))?;
            self.disk.sync_folder(self.path()).map_err(naming(self.path()))?;
            let (path, side) = (path.display(), side.display());
            tracing::warn!("{path} is not part of a whole AOF; it is kept as {side}");
        }
        Ok(())
    }

    fn marker_path(&self) -> PathBuf {
        sibling(&self.path_of(&self.stem), "temp-", ".rewrite")
    }

    /// Says, durably, that commands are about to go to a file that the manifest does not list.
    pub(super) fn mark_unlisted_rewrite(&self) -> io::Result<()> {
        let path = self.marker_path();
        if self.disk.open_if_present(&path).map_err(naming(&path))?.is_none() {
            self.disk.open(&path, Access::Create).map_err(naming(&path))?;
        }
        self.disk.sync_folder(self.path()).map_err(naming(self.path()))
    }

    /// Call it once the manifest lists every file that holds live commands.
    pub(super) fn unmark_unlisted_rewrite(&self) {
        // Usually there is no marker, and one that stays goes at the next start.
        let _ = self.disk.remove(&self.marker_path());
    }
}
