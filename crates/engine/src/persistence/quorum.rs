//! The snapshots that a quorum's log starts from: the first, the later ones, and loading them.

use std::io;
use std::path::{Path, PathBuf};

use ruddle_keyspace::Flush;
use ruddle_persistence::LoadError;
use ruddle_persistence::aof::Part;
use ruddle_persistence::rdb::Dialect;
use ruddle_persistence::snapshot::{FileSink, Format};

use super::load::{Attended, no_such_file, read_rdb, refusal};
use super::{Overlap, Purpose};
use crate::Engine;

impl Engine {
    /// Saves at `path` what the server would have loaded outside a quorum, and says whether that is anything.
    pub(crate) fn save_founding_data(&mut self, path: PathBuf) -> Result<bool, LoadError> {
        if self.config.aof.appendonly && !self.aof_folder(&self.config).parts()?.is_empty() {
            let claimed = self.open_log(&self.config)?;
            self.replay(&claimed.folder().parts()?)?;
        } else {
            self.load_dump(Overlap::Flush)?;
        }
        let (format, sink) = self.prepare_log_snapshot(path)?;
        self.snapshot_now(Purpose::Quorum, format, sink)?;
        Ok(self.db.databases().any(|(_, database)| !database.is_empty())
            || self.scripting.library_sources().next().is_some()
            || !self.family_definitions().is_empty())
    }

    /// Makes a cut, and writes it to `path` in the background.
    pub(crate) fn start_log_snapshot(&mut self, path: PathBuf) -> io::Result<()> {
        let (format, sink) = self.prepare_log_snapshot(path)?;
        self.start_snapshot(Purpose::Quorum, format, sink)
    }

    fn prepare_log_snapshot(&self, path: PathBuf) -> io::Result<(Format, Box<FileSink>)> {
        let version = Dialect::Redis.version_for(&self.db).map_err(io::Error::other)?;
        Ok((Format::Rdb(version), Box::new(FileSink::new(self.persistence.disk(), path, true))))
    }

    /// Drops the data, and loads the file at `path`. Expired keys stay until the log removes them.
    pub(crate) fn load_log_snapshot(&mut self, path: &Path) -> Result<(), LoadError> {
        let part = Part::open(&*self.persistence.disk, path)?;
        let part = part.ok_or_else(|| LoadError::of_file(path, no_such_file()))?;
        self.flush_libraries(Flush::Later);
        self.replace_keys(self.db.empty_like(), &[]);
        let read = self
            .while_loading(part.size, |cx| read_rdb(cx, &mut Attended::input(&part, cx), false));
        let (keyspace, loaded) = read.map_err(|error| error.in_file(path))?;
        self.swap_in(keyspace, &loaded).map_err(|error| LoadError::of_file(path, refusal(&error)))
    }
}
