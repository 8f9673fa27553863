//! When the data goes to disk and how it comes back. The formats are `ruddle-persistence`'s.
//!
//! | Module | Holds |
//! |---|---|
//! | `snapshots` | the one running snapshot: its cut, its slices and its end |
//! | `save` | the RDB file and its save points |
//! | `aof` | feeding the AOF, and rewriting it |
//! | `held_replies` | replies that wait for the AOF, or for the save after `FLUSHALL` |
//! | `load`, `replay` | reading both back |
//! | `quorum` | the snapshots of a quorum's log |
//! | `admission` | what is refused or postponed while data loads, or the disk fails or is behind |
//! | `settings` | claiming the files, at start-up and when a setting moves them |
//! | `check`, `restore` | `ruddle-server --check` and `--restore` |
//! | `commands`, `dump`, `report` | `SAVE` and the rest; `DUMP` and `RESTORE`; INFO |

pub(crate) mod admission;
mod aof;
mod check;
pub(crate) mod commands;
pub(crate) mod dump;
mod held_replies;
mod load;
mod quorum;
mod replay;
mod report;
mod restore;
mod save;
mod settings;
mod snapshots;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ruddle_config::ShutdownFlags;
use ruddle_dispatch::Error;
use ruddle_keyspace::UnixMs;
use ruddle_persistence::disk::{Disk, RealDisk};

use self::aof::Aof;
pub(crate) use self::aof::AofPosition;
pub use self::check::check_file;
use self::held_replies::HeldReplies;
pub(crate) use self::load::{Loading, Overlap};
use self::save::Saves;
use self::snapshots::{Job, Workers};
pub(crate) use self::snapshots::{Purpose, Scope, test_delay};
use crate::Engine;
use crate::propagation::FeedId;

pub(crate) struct Persistence {
    feed: FeedId,
    disk: Arc<dyn Disk>,
    loading: Option<Loading>,
    has_started_from_aof: bool,
    saves: Saves,
    aof: Aof,
    held: HeldReplies,
    /// `DEBUG SET-SKIP-CHECKSUM-VALIDATION`.
    skips_checksums: bool,
    job: Option<Job>,
    /// After `job`, which must be cancelled before they are waited for.
    workers: Workers,
    /// What a write is answered while the disk is failing.
    fault: Option<Error>,
    /// Some client's write waits for the snapshot.
    has_postponed_writers: bool,
    /// The longest that the running or last snapshot has held the executor.
    longest_pause: Duration,
    /// What the last load stored, and what it left out as expired.
    loaded_keys: u64,
    expired_keys: u64,
    /// Since start-up or `CONFIG RESETSTAT`.
    rdb_saves: u64,
    aof_rewrites: u64,
    checked_payloads: u64,
}

impl Persistence {
    /// Where all files are, for another subsystem to keep its own.
    pub(crate) fn disk(&self) -> Arc<dyn Disk> {
        Arc::clone(&self.disk)
    }

    /// Whether start-up replayed an AOF. With `appendonly yes` and none there, it loads the dump.
    pub(crate) fn has_started_from_aof(&self) -> bool {
        self.has_started_from_aof
    }

    /// Refuses the commands that need the data, while another subsystem loads this many bytes.
    pub(crate) fn begin_loading(&mut self, now: UnixMs, total_bytes: u64) {
        self.loading = Some(Loading::new(now, total_bytes));
    }

    pub(crate) fn set_loaded_bytes(&mut self, loaded_bytes: u64) {
        if let Some(loading) = &mut self.loading {
            loading.loaded_bytes = loaded_bytes;
        }
    }

    pub(crate) fn end_loading(&mut self) {
        self.loading = None;
    }

    pub(crate) fn reset_stats(&mut self) {
        (self.rdb_saves, self.aof_rewrites, self.checked_payloads) = (0, 0, 0);
    }

    pub(crate) fn new(now: UnixMs, feed: FeedId) -> Self {
        Self {
            feed,
            disk: Arc::new(RealDisk),
            loading: None,
            has_started_from_aof: false,
            saves: Saves::new(now),
            aof: Aof::default(),
            held: HeldReplies::default(),
            skips_checksums: false,
            job: None,
            workers: Workers::new(),
            fault: None,
            has_postponed_writers: false,
            longest_pause: Duration::ZERO,
            loaded_keys: 0,
            expired_keys: 0,
            rdb_saves: 0,
            aof_rewrites: 0,
            checked_payloads: 0,
        }
    }
}

impl Engine {
    /// Starts the save or rewrite that is due, if any.
    pub(crate) fn persistence_cron(&mut self) {
        self.check_aof_files();
        if self.persistence.loading.is_some() || self.db.is_walking() {
            return;
        }
        // Each reports its own failure, and is tried again later.
        if self.is_snapshot_free() && self.is_rewrite_due() {
            let _ = self.start_rewrite();
        }
        if self.is_snapshot_free() && self.is_save_due() {
            let _ = self.start_save();
        }
    }

    /// Makes the data safe before the server stops, and gives up its files. Returns `false` if that
    /// failed and the server must go on.
    pub(crate) fn persist_for_shutdown(&mut self, flags: ShutdownFlags) -> bool {
        if self.config.sentinel_mode {
            return true;
        }
        self.abandon_aof_if_stalled(flags);
        if let Err(error) = self.write_everything_out(flags) {
            if !flags.contains(ShutdownFlags::FORCE) {
                tracing::warn!("Error trying to save the DB, can't exit: {error}");
                return false;
            }
            tracing::warn!("Error trying to save the DB. Exit anyway: {error}");
        }
        if let Some(loading) = &mut self.persistence.loading {
            loading.is_cancelled = true;
        } else if self.aof_durable().is_some() && !self.scripting.is_busy() {
            self.end_aof_with_position();
            self.abandon_aof_if_stalled(flags);
        }
        self.close_aof();
        self.persistence.workers.stop();
        self.collect_ending_saves();
        self.give_up_flush_saves();
        self.persistence.saves.close();
        true
    }

    fn write_everything_out(&mut self, flags: ShutdownFlags) -> io::Result<()> {
        let is_urgent = flags.contains(ShutdownFlags::NOSAVE | ShutdownFlags::FORCE);
        self.cancel_save();
        self.cancel_snapshot();
        self.await_rewrite();
        self.sync_aof();
        // Half a load or half a script must not replace what is on disk.
        if self.persistence.loading.is_some() || self.scripting.is_busy() {
            return Ok(());
        }
        self.save_if_flushed();
        if !is_urgent {
            self.await_flush_saves();
        }
        let refuses_save = flags.contains(ShutdownFlags::NOSAVE);
        let mended = if self.aof_lacks_data() { self.rewrite_now() } else { Ok(()) };
        if flags.contains(ShutdownFlags::SAVE) || !refuses_save && self.has_save_points() {
            tracing::info!("Saving the final RDB snapshot before exiting.");
            self.save_now()?;
        }
        mended.or_else(|error| if refuses_save { Ok(()) } else { Err(error) })
    }
}
