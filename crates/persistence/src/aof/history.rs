//! The files that rewrites have replaced, kept so that an earlier state can be restored.
//!
//! A rewrite replaces a *generation*: a base and its incremental files. They move to the folder
//! `STEM.history`, under names that tell when that was and what belongs together:
//!
//! ```text
//! 1700000000000.1of2.appendonly.aof.4.base.rdb
//! 1700000000000.2of2.appendonly.aof.4.incr.aof
//! ```
//!
//! So there is no list to keep in step with the files. A generation that lacks one is never read.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ruddle_keyspace::UnixMs;

use super::folder::{Folder, Part};
use super::manifest::Listed;
use crate::LoadError;
use crate::disk::{naming, sibling};

/// How much history is kept (`aof-history` and `aof-history-size`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    /// A generation goes this long after it was replaced.
    pub age_ms: i64,
    /// The oldest go sooner if all take more than this.
    pub bytes: u64,
}

#[derive(Default)]
struct Generation {
    /// By their place in the order of loading.
    files: BTreeMap<usize, PathBuf>,
    count: usize,
}

/// When a file's generation was replaced, its place in it, and how many files that has.
fn parse_name(path: &Path) -> Option<(UnixMs, usize, usize)> {
    let mut fields = path.file_name()?.as_bytes().splitn(3, |&byte| byte == b'.');
    let mut field = || str::from_utf8(fields.next()?).ok();
    let (replaced_ms, (place, count)) = (field()?.parse().ok()?, field()?.split_once("of")?);
    Some((replaced_ms, place.parse().ok()?, count.parse().ok()?))
}

impl Folder {
    fn history_path(&self) -> PathBuf {
        sibling(&self.path_of(&self.stem), "", ".history")
    }

    /// By when they were replaced.
    fn generations(&self) -> io::Result<BTreeMap<UnixMs, Generation>> {
        let paths = match self.disk.list(&self.history_path()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            paths => paths.map_err(naming(&self.history_path()))?,
        };
        let mut generations = BTreeMap::<_, Generation>::new();
        for path in paths {
            if let Some((replaced_ms, place, count)) = parse_name(&path) {
                let generation = generations.entry(replaced_ms).or_default();
                generation.count = count;
                generation.files.insert(place, path);
            }
        }
        Ok(generations)
    }

    /// The files of each whole generation, the newest first. Each is opened when it is reached.
    pub(super) fn history(&self) -> io::Result<impl Iterator<Item = Result<Vec<Part>, LoadError>>> {
        let open = |Generation { files, count }| {
            let parts = files.values().filter_map(|path| Part::open(&*self.disk, path).transpose());
            let parts: Result<Vec<_>, _> = parts.collect();
            parts.map(|parts| (parts.len() == count).then_some(parts)).transpose()
        };
        Ok(self.generations()?.into_values().rev().filter_map(open))
    }

    /// Moves the files of a generation to the history. The manifest must no longer need them.
    pub(super) fn retire(&self, files: &[Listed], now_ms: UnixMs) -> io::Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        let history = self.history_path();
        self.disk.create_folder(&history).map_err(naming(&history))?;
        // The order of the names must be that of the generations, whatever the clock has done.
        let last_ms = self.generations()?.into_keys().next_back();
        let replaced_ms = last_ms.map_or(now_ms, |last_ms| now_ms.max(last_ms.saturating_add(1)));
        for (place, file) in (1..).zip(files) {
            let mut name = OsString::from(format!("{replaced_ms}.{place}of{}.", files.len()));
            name.push(&file.name);
            let path = self.path_of(&file.name);
            self.disk.rename(&path, &history.join(name)).map_err(naming(&path))?;
        }
        self.disk.sync_folder(&history).map_err(naming(&history))
    }

    /// Removes the generations that `retention` does not cover.
    pub(super) fn prune_history(&self, retention: Retention, now_ms: UnixMs) -> io::Result<()> {
        let mut bytes = 0_u64;
        for (replaced_ms, Generation { files, .. }) in self.generations()?.into_iter().rev() {
            for path in files.values() {
                bytes += self.disk.open_if_present(path)?.map_or(Ok(0), |file| file.size())?;
            }
            let age_ms = now_ms.saturating_sub(replaced_ms);
            if age_ms < retention.age_ms {
                if bytes <= retention.bytes {
                    continue;
                }
                tracing::warn!(
                    "The AOF's history now reaches back only {} seconds; raise aof-history-size for more",
                    age_ms / 1000
                );
            }
            files.values().try_for_each(|path| self.disk.remove(path).map_err(naming(path)))?;
        }
        Ok(())
    }
}
