//! `ruddle-server --restore`: a dump of an AOF's data as it once stood.

use std::path::Path;
use std::{fs, io};

use ruddle_config::{Restore, Until};
use ruddle_persistence::aof::{BaseSettings, Moment};
use ruddle_persistence::snapshot::{FileSink, Format};
use ruddle_persistence::{Cause, LoadError, disk};

use super::check::aof_at;
use super::snapshots::Purpose;
use crate::Engine;

fn refusal(path: &Path, why: &str) -> LoadError {
    LoadError::of_file(path, Cause::Refused(why.into()))
}

impl Engine {
    pub(super) fn base_settings(&self) -> BaseSettings {
        BaseSettings { limits: self.rdb_limits(), databases: self.db.databases().len() as u32 }
    }

    /// Runs the AOF up to the wanted moment in this new engine, and writes the dump. It changes no other
    /// file. Returns how many keys the dump has.
    pub fn restore(
        mut self,
        Restore { folder, until, output }: &Restore,
    ) -> Result<usize, LoadError> {
        let _claim = disk::claim(&*self.persistence.disk, output)?;
        if fs::symlink_metadata(output).is_ok() {
            return Err(refusal(output, "it exists already; name a new file"));
        }
        let aof =
            aof_at(folder)?.ok_or_else(|| refusal(folder, "not an AOF's folder or manifest"))?;
        let (moment, lack) = match *until {
            Until::LastFlush => (
                Moment::LastFlush,
                "there is no flush in this AOF or its history. A rewrite drops what came before it, \
                 unless aof-history is set",
            ),
            Until::Second(second) => (
                Moment::Second(second),
                "neither this AOF nor its history tells what the data was at that time. That takes \
                 aof-history, or aof-timestamp-enabled and no rewrite since; --until last-flush needs no times",
            ),
        };
        let parts =
            aof.rewind(moment, &self.base_settings())?.ok_or_else(|| refusal(folder, lack))?;
        // The parts end with a whole command, and a start's repairs would change the files.
        self.config.aof.aof_load_truncated = false;
        self.config.aof.aof_load_corrupt_tail_max_size = 0;
        self.replay(&parts)?;

        let version = self.rdb_dialect().version_for(&self.db).map_err(io::Error::other)?;
        let sink = FileSink::new(self.persistence.disk(), output.clone(), false);
        self.snapshot_now(Purpose::Save, Format::Rdb(version), Box::new(sink))?;
        Ok(self.db.databases().map(|(_, database)| database.len()).sum())
    }
}
