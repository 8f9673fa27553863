//! Writing the RDB file: on request, at a save point, and after `FLUSHALL`.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ruddle_config::Config;
use ruddle_keyspace::UnixMs;
use ruddle_persistence::disk::{self, Lock};
use ruddle_persistence::snapshot::{FileSink, Format};

use super::snapshots::{Purpose, is_cancellation};
use crate::Context;

/// The wait between a failed save and the next attempt.
const RETRY_MS: i64 = 5000;

/// The right to write one RDB file. A server with save points holds it for as long as it runs, and
/// another only while it saves.
pub(super) struct Claim {
    path: PathBuf,
    _lock: Lock,
}

pub(crate) struct Saves {
    /// When the last save succeeded, or the server started.
    pub(crate) last_ms: UnixMs,
    /// `BGSAVE SCHEDULE`.
    pub(crate) is_scheduled: bool,
    /// The keyspace's count of changes at the cut of the last good save, and of the running one.
    pub(super) saved_changes: u64,
    saving_changes: u64,
    /// When the last background save failed, unless one has succeeded since.
    pub(super) failed_ms: Option<UnixMs>,
    pub(super) last_duration: Option<Duration>,
    is_due_to_flush: bool,
    pub(super) claim: Option<Claim>,
    /// The server is stopping, and its last word on disk must stand.
    is_closed: bool,
}

impl Saves {
    pub(super) fn new(now: UnixMs) -> Self {
        Self {
            last_ms: now,
            is_scheduled: false,
            saved_changes: 0,
            saving_changes: 0,
            failed_ms: None,
            last_duration: None,
            is_due_to_flush: false,
            claim: None,
            is_closed: false,
        }
    }

    pub(super) fn close(&mut self) {
        (self.claim, self.is_closed) = (None, true);
    }
}

pub(super) fn dump_path(config: &Config) -> PathBuf {
    config.path(&config.snapshot.dbfilename)
}

impl Context {
    pub(super) fn has_save_points(&self) -> bool {
        !self.config.snapshot.save.is_empty() && !self.config.sentinel_mode
    }

    pub(super) fn unsaved_changes(&self) -> u64 {
        self.db.changes() - self.persistence.saves.saved_changes
    }

    /// After a failure a save is due whatever has changed, since writes may be refused until then.
    pub(super) fn is_save_due(&self) -> bool {
        let (saves, changes) = (&self.persistence.saves, self.unsaved_changes());
        let idle_secs = ((self.now() - saves.last_ms) / 1000).max(0).unsigned_abs();
        let mut points = self.config.snapshot.save.iter();
        let is_due = match saves.failed_ms {
            Some(failed_ms) => (self.now() - failed_ms).abs() >= RETRY_MS,
            None => points.any(|point| changes >= point.changes && idle_secs >= point.after_secs),
        };
        !saves.is_closed && (saves.is_scheduled || is_due && self.has_save_points())
    }

    /// Claims the RDB file of `config`, unless this server has it already.
    pub(super) fn claim_dump(&self, config: &Config) -> io::Result<Option<Claim>> {
        let path = dump_path(config);
        if self.persistence.saves.claim.as_ref().is_some_and(|claim| claim.path == path) {
            return Ok(None);
        }
        Ok(Some(Claim { _lock: disk::claim(&*self.persistence.disk, &path)?, path }))
    }

    pub(super) fn release_unneeded_claim(&mut self) {
        if !self.has_save_points() && self.snapshot_purpose() != Some(Purpose::Save) {
            self.persistence.saves.claim = None;
        }
    }

    fn prepare_save(&mut self) -> io::Result<(Format, Box<FileSink>)> {
        let version = self.rdb_dialect().version_for(&self.db).map_err(io::Error::other)?;
        if let Some(claim) = self.claim_dump(&self.config)? {
            self.persistence.saves.claim = Some(claim);
        }
        let (disk, path) = (Arc::clone(&self.persistence.disk), dump_path(&self.config));
        let sink = FileSink::new(disk, path, self.config.snapshot.rdb_save_incremental_fsync);
        self.persistence.saves.is_due_to_flush = false;
        self.stats.rdb_saves += 1;
        Ok((Format::Rdb(version), Box::new(sink)))
    }

    /// Saves while everybody waits. A background save, which would only be older, is stopped.
    pub(crate) fn save_now(&mut self) -> io::Result<()> {
        self.cancel_save();
        let outcome = self
            .prepare_save()
            .and_then(|(format, sink)| self.snapshot_now(Purpose::Save, format, sink));
        match &outcome {
            Ok(_) => self.note_saved(self.db.changes()),
            Err(error) => tracing::warn!("Failed saving the DB: {error}"),
        }
        self.release_unneeded_claim();
        outcome.map(drop)
    }

    pub(crate) fn start_save(&mut self) -> io::Result<()> {
        self.persistence.saves.is_scheduled = false;
        self.persistence.saves.saving_changes = self.db.changes();
        self.prepare_save()
            .and_then(|(format, sink)| self.start_snapshot(Purpose::Save, format, sink))
            .inspect(|()| tracing::info!("Background saving started"))
            .inspect_err(|error| self.note_failed_save(error))
    }

    pub(super) fn end_save(&mut self, outcome: io::Result<u64>, took: Duration) {
        self.persistence.saves.last_duration = Some(took);
        match outcome {
            Ok(bytes) => {
                self.note_saved(self.persistence.saves.saving_changes);
                tracing::info!("Background saving terminated with success: {bytes} bytes");
            }
            Err(error) if is_cancellation(&error) => tracing::info!("Background saving cancelled"),
            Err(error) => self.note_failed_save(&error),
        }
        self.release_unneeded_claim();
    }

    fn note_saved(&mut self, changes: u64) {
        tracing::info!("DB saved on disk");
        let (now, saves) = (self.clock.now(), &mut self.persistence.saves);
        (saves.last_ms, saves.saved_changes, saves.failed_ms) = (now, changes, None);
        self.review_disk_fault();
    }

    fn note_failed_save(&mut self, error: &io::Error) {
        tracing::warn!("Background saving error: {error}");
        self.persistence.saves.failed_ms = Some(self.clock.now());
        self.review_disk_fault();
        self.release_unneeded_claim();
    }

    fn cancel_save(&mut self) {
        if self.snapshot_purpose() == Some(Purpose::Save) {
            self.cancel_snapshot();
        }
    }

    /// What `FLUSHALL` has removed must not come back from the RDB file. The save comes before the
    /// reply, but after any transaction or script around the command.
    pub(crate) fn forget_saved_data(&mut self) {
        if self.persistence.loading.is_none() {
            self.cancel_save();
            self.persistence.saves.is_due_to_flush = self.has_save_points();
        }
    }

    pub(super) fn save_if_flushed(&mut self) {
        let saves = &mut self.persistence.saves;
        if std::mem::take(&mut saves.is_due_to_flush)
            && !saves.is_closed
            && self.persistence.loading.is_none()
        {
            // The failure is in the log, and the next save point tries again.
            let _ = self.save_now();
        }
    }
}
