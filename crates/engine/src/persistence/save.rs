//! Writing the RDB file: on request, at a save point, and after `FLUSHALL`.

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ruddle_config::Config;
use ruddle_keyspace::UnixMs;
use ruddle_persistence::disk::{self, Lock};
use ruddle_persistence::snapshot::{FileSink, Format, Snapshot};

use super::held_replies::Hold;
use super::snapshots::{Purpose, is_cancellation};
use crate::{ClientId, Engine};

/// The wait between a failed save and the next attempt.
const RETRY_MS: i64 = 5000;

/// A save that needs nothing more of the executor: one that is cancelled, or that follows `FLUSHALL`.
struct Ending {
    snapshot: Snapshot,
    /// The keyspace's count of changes at its cut.
    changes: u64,
    /// The clients whose replies wait for it.
    waiters: Vec<ClientId>,
}

/// The right to write one RDB file. A server with save points holds it for as long as it runs, and
/// another only while it saves.
pub(super) struct Claim {
    path: PathBuf,
    _lock: Lock,
}

pub(crate) struct Saves {
    /// When the last save succeeded, or the server started.
    pub(super) last_ms: UnixMs,
    /// `BGSAVE SCHEDULE`.
    pub(super) is_scheduled: bool,
    /// The keyspace's count of changes at the cut of the last good save, and of the running one.
    pub(super) saved_changes: u64,
    saving_changes: u64,
    /// When the last background save failed, unless one has succeeded since.
    pub(super) failed_ms: Option<UnixMs>,
    /// How many have failed since the last success.
    pub(super) failures: u64,
    pub(super) last_duration: Option<Duration>,
    /// `BGSAVE` has been accepted, and waits for the walk of a cancelled snapshot to end.
    is_starting: bool,
    /// Those who have run `FLUSHALL` in this turn.
    flushers: Vec<ClientId>,
    /// Oldest first, which is the order that their thread takes them in.
    ending: VecDeque<Ending>,
    pub(super) claim: Option<Claim>,
    /// The server is stopping, and no other save may replace its final one.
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
            failures: 0,
            last_duration: None,
            is_starting: false,
            flushers: Vec::new(),
            ending: VecDeque::new(),
            claim: None,
            is_closed: false,
        }
    }

    pub(crate) fn is_starting(&self) -> bool {
        self.is_starting
    }

    pub(super) fn close(&mut self) {
        (self.claim, self.is_starting, self.is_closed) = (None, false, true);
    }
}

pub(super) fn dump_path(config: &Config) -> PathBuf {
    config.path(&config.snapshot.dbfilename)
}

impl Engine {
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

    /// Has the keyspace's first `changes` saved in the background, if the server relies on save points.
    /// Returns whether they are saved, or it does not.
    pub(crate) fn ensure_saved(&mut self, changes: u64) -> bool {
        let is_done = self.config.aof.appendonly
            || !self.has_save_points()
            || self.persistence.saves.saved_changes >= changes;
        // A failed save is tried again in its own time.
        if !is_done
            && self.snapshot_purpose() != Some(Purpose::Save)
            && self.persistence.saves.failed_ms.is_none()
        {
            self.persistence.saves.is_scheduled = true;
        }
        is_done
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
        if !self.has_save_points()
            && self.snapshot_purpose() != Some(Purpose::Save)
            && self.persistence.saves.ending.is_empty()
        {
            self.persistence.saves.claim = None;
        }
    }

    fn prepare_save(&mut self) -> io::Result<(Format, Box<FileSink>)> {
        if self.lacks_quorum_data() {
            return Err(io::Error::other("this member does not have the quorum's data yet"));
        }
        let version = self.rdb_dialect().version_for(&self.db).map_err(io::Error::other)?;
        if let Some(claim) = self.claim_dump(&self.config)? {
            self.persistence.saves.claim = Some(claim);
        }
        let (disk, path) = (Arc::clone(&self.persistence.disk), dump_path(&self.config));
        let sink = FileSink::new(disk, path, self.config.snapshot.rdb_save_incremental_fsync);
        self.persistence.rdb_saves += 1;
        Ok((Format::Rdb(version), Box::new(sink)))
    }

    /// Saves while everybody waits. A background save, which would only be older, is stopped.
    pub(crate) fn save_now(&mut self) -> io::Result<()> {
        self.cancel_save();
        let flushers = std::mem::take(&mut self.persistence.saves.flushers);
        let outcome = self
            .prepare_save()
            .and_then(|(format, sink)| self.snapshot_now(Purpose::Save, format, sink));
        self.collect_ending_saves();
        match &outcome {
            Ok(_) => self.note_saved(self.db.changes()),
            Err(error) => tracing::warn!("Failed saving the DB: {error}"),
        }
        self.release_flush_replies(flushers);
        self.release_unneeded_claim();
        outcome.map(drop)
    }

    pub(crate) fn start_save(&mut self) -> io::Result<()> {
        self.save_if_flushed();
        self.persistence.saves.is_scheduled = false;
        if self.db.is_walking() {
            self.persistence.saves.is_starting = true;
            return Ok(());
        }
        self.persistence.saves.saving_changes = self.db.changes();
        self.prepare_save()
            .and_then(|(format, sink)| self.start_snapshot(Purpose::Save, format, sink))
            .inspect(|()| tracing::info!("Background saving started"))
            .inspect_err(|error| self.note_failed_save(error))
    }

    pub(super) fn end_save(&mut self, outcome: io::Result<u64>, took: Duration) {
        self.collect_ending_saves();
        self.persistence.saves.last_duration = Some(took);
        match outcome {
            Ok(bytes) => {
                self.note_saved(self.persistence.saves.saving_changes);
                tracing::info!("Background saving terminated with success: {bytes} bytes");
            }
            Err(error) => self.note_failed_save(&error),
        }
        self.release_unneeded_claim();
    }

    /// Leaves a cancelled save to its thread. It still counts if it was too late to stop.
    pub(super) fn leave_save(&mut self, snapshot: Snapshot, took: Duration) {
        let saves = &mut self.persistence.saves;
        saves.last_duration = Some(took);
        saves.ending.push_back(Ending { snapshot, changes: saves.saving_changes, waiters: vec![] });
        tracing::info!("Background saving cancelled");
    }

    /// Starts and ends the saves that have waited for the end of a turn.
    #[inline]
    pub(super) fn advance_saves(&mut self) {
        self.collect_ending_saves();
        self.save_if_flushed();
        // Half a load must not replace what is on disk.
        if self.persistence.saves.is_starting
            && !self.db.is_walking()
            && self.persistence.loading.is_none()
        {
            self.persistence.saves.is_starting = false;
            // A failure is in the log and in INFO.
            let _ = self.start_save();
        }
    }

    #[inline]
    pub(super) fn collect_ending_saves(&mut self) {
        while let Some(outcomes) =
            self.persistence.saves.ending.front().and_then(|it| it.snapshot.poll())
        {
            self.end_oldest_save(outcomes);
        }
    }

    /// Waits until every `FLUSHALL` so far is on disk.
    pub(super) fn await_flush_saves(&mut self) {
        while self.persistence.saves.ending.iter().any(|save| !save.waiters.is_empty()) {
            let outcomes = self.persistence.saves.ending[0].snapshot.wait();
            self.end_oldest_save(outcomes);
        }
    }

    /// Closes, without a reply, the clients whose `FLUSHALL` will not be waited for.
    pub(super) fn give_up_flush_saves(&mut self) {
        for save in std::mem::take(&mut self.persistence.saves.ending) {
            for id in save.waiters {
                if self.clients.get(id).is_some() {
                    self.kill_client(id);
                }
            }
        }
    }

    fn end_oldest_save(&mut self, mut outcomes: Vec<io::Result<u64>>) {
        let Some(Ending { changes, waiters, .. }) = self.persistence.saves.ending.pop_front()
        else {
            return;
        };
        match outcomes.swap_remove(0) {
            Ok(_) => self.note_saved(changes),
            Err(error) if is_cancellation(&error) => {}
            // The next save point tries again.
            Err(error) => tracing::warn!("Failed saving the DB: {error}"),
        }
        self.release_flush_replies(waiters);
        self.release_unneeded_claim();
    }

    /// Holds the replies to this turn's `FLUSHALL`s, whose save cannot begin inside a long command.
    pub(crate) fn hold_flush_replies(&mut self) {
        for id in self.persistence.saves.flushers.clone() {
            self.hold_reply(id, Hold::Save);
        }
    }

    fn release_flush_replies(&mut self, waiters: Vec<ClientId>) {
        waiters.into_iter().for_each(|id| self.release_reply(id, Hold::Save));
    }

    fn note_saved(&mut self, changes: u64) {
        tracing::info!("DB saved on disk");
        let (now, saves) = (self.clock.now(), &mut self.persistence.saves);
        (saves.last_ms, saves.saved_changes, saves.failed_ms) = (now, changes, None);
        saves.failures = 0;
        self.update_disk_fault();
    }

    fn note_failed_save(&mut self, error: &io::Error) {
        tracing::warn!("Background saving error: {error}");
        self.persistence.saves.failed_ms = Some(self.clock.now());
        self.persistence.saves.failures += 1;
        self.update_disk_fault();
        self.release_unneeded_claim();
    }

    pub(super) fn cancel_save(&mut self) {
        self.persistence.saves.is_starting = false;
        if self.snapshot_purpose() == Some(Purpose::Save) {
            self.cancel_snapshot();
        }
    }

    /// What `FLUSHALL` has removed must not come back from the RDB file. The save comes before the
    /// reply, but after any transaction or script around the command. Only the caller waits for it.
    pub(crate) fn forget_saved_data(&mut self) {
        if self.persistence.loading.is_none() {
            self.cancel_save();
            if self.has_save_points()
                && self.persistence.saves.flushers.last() != Some(&self.caller)
            {
                self.persistence.saves.flushers.push(self.caller);
            }
        }
    }

    #[inline]
    pub(super) fn save_if_flushed(&mut self) {
        if self.persistence.saves.flushers.is_empty() {
            return;
        }
        self.hold_flush_replies();
        let waiters = std::mem::take(&mut self.persistence.saves.flushers);
        if self.persistence.saves.is_closed || self.persistence.loading.is_some() {
            return self.release_flush_replies(waiters);
        }
        match self.prepare_save().and_then(|(format, sink)| self.snapshot_flushed(format, sink)) {
            Ok(snapshot) => {
                let changes = self.db.changes();
                self.persistence.saves.ending.push_back(Ending { snapshot, changes, waiters });
            }
            Err(error) => {
                tracing::warn!("Failed saving the DB: {error}");
                self.release_flush_replies(waiters);
            }
        }
    }
}
