//! The running snapshot. There is one at a time, for a save, a rewrite, a replica, a slot migration or a quorum's log.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ruddle_config::{EvictionPolicy, RdbFormat};
use ruddle_keyspace::{Keyspace, Layout, Slot};
use ruddle_persistence::aof::Log;
use ruddle_persistence::rdb::{Compression, Dialect, Version};
use ruddle_persistence::snapshot::{Format, Options, Preamble, Sink, Snapshot, cancelled};
use ruddle_persistence::{Waker, Worker};

use crate::engine::Nesting;
use crate::{Engine, REDIS_VERSION};

/// The longest that the walk holds the executor.
const SLICE: Duration = Duration::from_micros(500);

/// Writers wait once a snapshot has grown memory by this part of the data, and by this much at least.
const LIMIT_PARTS: usize = 4;
const LEAST_LIMIT_BYTES: usize = 32 << 20;

/// How long a server that stops lets a thread tidy up. One that takes longer is left behind.
const STOP_GRACE: Duration = Duration::from_secs(1);

/// What a snapshot is taken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Save,
    Rewrite,
    Replica,
    Migration,
    Quorum,
}

/// What a replica asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Everything,
    Functions,
    Nothing,
}

pub(super) struct Job {
    pub(super) snapshot: Snapshot,
    pub(super) purpose: Purpose,
    pub(super) started: Instant,
    /// The keys at the cut.
    pub(super) keys: usize,
    /// The memory of the data at the cut.
    data_bytes: usize,
}

/// The threads that write snapshots, by [`Purpose`]. A cancelled snapshot may still be stuck on the
/// disk, and the next of the same file must follow it; one for another purpose need not.
pub(super) struct Workers([Worker; 5]);

impl Workers {
    pub(super) fn new() -> Self {
        let names =
            ["ruddle-save", "ruddle-rewrite", "ruddle-sync", "ruddle-export", "ruddle-compact"];
        Self(names.map(|name| Worker::new(name, Arc::new(|| ()))))
    }

    pub(super) fn get(&mut self, purpose: Purpose, waker: &Waker) -> &mut Worker {
        let worker = &mut self.0[purpose as usize];
        worker.set_waker(Arc::clone(waker));
        worker
    }

    pub(super) fn stop(&mut self) {
        let started = Instant::now();
        for worker in &mut self.0 {
            worker.stop_within(STOP_GRACE.saturating_sub(started.elapsed()));
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The time that `keys` take under one of the delays for tests: microseconds for each, or if
/// negative, the keys for each microsecond.
pub(crate) fn test_delay(setting: i32, keys: u64) -> Duration {
    let size = u64::from(setting.unsigned_abs());
    Duration::from_micros(if setting < 0 { keys / size } else { keys.saturating_mul(size) })
}

impl Engine {
    /// What the running snapshot is for.
    pub(crate) fn snapshot_purpose(&self) -> Option<Purpose> {
        self.persistence.job.as_ref().map(|job| job.purpose)
    }

    /// Whether a cut can be made now. It never falls inside a transaction or a script.
    pub(crate) fn is_snapshot_free(&self) -> bool {
        self.is_snapshot_free_after_walk() && !self.db.is_walking()
    }

    /// Whether a cut can be made once the walk of a cancelled snapshot, if any, has ended.
    pub(crate) fn is_snapshot_free_after_walk(&self) -> bool {
        self.persistence.job.is_none()
            && !self.persistence.saves.is_starting()
            && !self.persistence.aof.is_rewriting()
            && self.persistence.loading.is_none()
            && self.nesting == Nesting::None
            && !self.nested_loop.is_active()
    }

    pub(crate) fn rdb_dialect(&self) -> Dialect {
        match self.config.snapshot.rdb_format {
            RdbFormat::Redis => Dialect::Redis,
            RdbFormat::Valkey => Dialect::Valkey,
            RdbFormat::Redis70 => Dialect::Redis70,
        }
    }

    pub(crate) fn rdb_compression(&self) -> Compression {
        if self.config.snapshot.rdbcompression { Compression::Lzf } else { Compression::Off }
    }

    /// Makes a cut for a replica, or returns `false` if another snapshot is running. The snapshot
    /// ends early if the sink fails.
    pub(crate) fn try_snapshot(
        &mut self,
        version: Version,
        scope: Scope,
        sink: Box<dyn Sink>,
    ) -> io::Result<bool> {
        if !self.is_snapshot_free() {
            return Ok(false);
        }
        let format = Format::Rdb(version);
        if scope == Scope::Everything {
            self.start_snapshot(Purpose::Replica, format, sink)?;
        } else {
            let (no_keys, mut preamble) =
                (Keyspace::new(1, Layout::Plain), self.preamble(Purpose::Replica));
            preamble.auxiliary.clear();
            if scope == Scope::Nothing {
                preamble.libraries.clear();
            }
            let options = self.snapshot_options(format);
            let worker = self.persistence.workers.get(Purpose::Replica, &self.waker);
            Snapshot::encode_now(&no_keys, options, &preamble, sink, worker)?;
        }
        Ok(true)
    }

    /// Makes a cut of some slots, whose keys go to `sink` as commands. No snapshot may be running.
    pub(crate) fn snapshot_slots(
        &mut self,
        slots: impl Iterator<Item = Slot>,
        sink: Box<dyn Sink>,
    ) -> io::Result<()> {
        self.start_snapshot(Purpose::Migration, Format::SmallCommands, sink)?;
        self.db.restrict_snapshot(slots);
        Ok(())
    }

    pub(super) fn start_snapshot(
        &mut self,
        purpose: Purpose,
        format: Format,
        sink: Box<dyn Sink>,
    ) -> io::Result<()> {
        let started = Instant::now();
        let (preamble, options) = (self.preamble(purpose), self.snapshot_options(format));
        let keys = self.db.databases().map(|(_, database)| database.len()).sum();
        let worker = self.persistence.workers.get(purpose, &self.waker);
        let snapshot = Snapshot::begin(&mut self.db, options, &preamble, vec![sink], worker)?;
        let data_bytes = self.db.heap_bytes();
        self.persistence.job = Some(Job { snapshot, purpose, started, keys, data_bytes });
        self.persistence.longest_pause = started.elapsed();
        Ok(())
    }

    /// Writes a whole snapshot while everybody waits. Returns its size.
    pub(super) fn snapshot_now(
        &mut self,
        purpose: Purpose,
        format: Format,
        sink: Box<dyn Sink>,
    ) -> io::Result<u64> {
        let (preamble, options) = (self.preamble(purpose), self.snapshot_options(format));
        let worker = self.persistence.workers.get(purpose, &self.waker);
        Snapshot::write_now(&self.db, options, &preamble, sink, worker)
    }

    /// Encodes the little that is left after a flush, to be saved beside any running snapshot.
    pub(super) fn snapshot_flushed(
        &mut self,
        format: Format,
        sink: Box<dyn Sink>,
    ) -> io::Result<Snapshot> {
        let (preamble, options) = (self.preamble(Purpose::Save), self.snapshot_options(format));
        let worker = self.persistence.workers.get(Purpose::Save, &self.waker);
        Snapshot::encode_now(&self.db, options, &preamble, sink, worker)
    }

    /// The memory that is held only for the running snapshot.
    #[inline]
    pub(super) fn snapshot_kept_bytes(&self) -> usize {
        let job = self.persistence.job.as_ref();
        self.db.snapshot_kept_bytes() + job.map_or(0, |job| job.snapshot.backlog_bytes())
    }

    /// Whether writes that would add to what the snapshot keeps must wait. What was deleted and not
    /// replaced has not grown memory, and does not count.
    #[inline]
    pub(super) fn is_snapshot_over_limit(&self) -> bool {
        self.persistence.job.as_ref().is_some_and(|job| {
            let freed_bytes = job.data_bytes.saturating_sub(self.db.heap_bytes());
            let limit_bytes = (job.data_bytes / LIMIT_PARTS).max(LEAST_LIMIT_BYTES);
            self.snapshot_kept_bytes() > limit_bytes + freed_bytes
        })
    }

    fn snapshot_options(&self, format: Format) -> Options {
        use EvictionPolicy::{AllKeysLru, VolatileLru};
        let policy = self.config.memory.maxmemory_policy;
        Options {
            format,
            compression: self.rdb_compression(),
            has_checksum: self.config.snapshot.rdbchecksum || self.quorum.is_some(),
            has_usage: policy.is_lfu()
                || policy.is_lrm()
                || matches!(policy, AllKeysLru | VolatileLru),
            disk: Arc::clone(&self.persistence.disk),
            scratch_folder: self.config.path("."),
        }
    }

    fn preamble(&mut self, purpose: Purpose) -> Preamble {
        if purpose == Purpose::Migration {
            return Preamble::default();
        }
        let mut fields = vec![
            ("redis-ver", REDIS_VERSION.to_owned()),
            ("ruddle-ver", env!("CARGO_PKG_VERSION").to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (self.now() / 1000).to_string()),
            ("used-mem", self.used_memory().to_string()),
            ("aof-base", u8::from(purpose == Purpose::Rewrite).to_string()),
        ];
        fields.extend(self.cold_start_field());
        if purpose != Purpose::Rewrite {
            fields.extend(self.replication_fields());
            fields.extend(self.open_slots_field());
            fields.extend(self.foreign_slots_field());
            fields.extend(self.partial_slots_field());
        }
        let libraries = self.scripting.library_sources().map(<[u8]>::to_vec).collect();
        let mut preamble = Preamble { fields, libraries, ..Preamble::default() };
        for definitions in self.family_definitions() {
            preamble.auxiliary.extend(definitions.values);
            preamble.auxiliary_commands.extend(definitions.commands);
        }
        preamble
    }

    /// How long until the walk has work. `None` is until the snapshot's thread wakes the loop.
    pub(crate) fn time_to_walk(&self) -> Option<Duration> {
        if !self.db.is_walking() {
            return None;
        }
        let Some(job) = &self.persistence.job else { return Some(Duration::ZERO) };
        let delay = self.config.snapshot.rdb_key_save_delay_us;
        job.snapshot.has_room_to_walk().then(|| {
            if delay == 0 || self.persistence.has_postponed_writers {
                return Duration::ZERO;
            }
            test_delay(delay, self.db.snapshot_progress()).saturating_sub(job.started.elapsed())
        })
    }

    /// One slice of the walk, and whatever follows from it.
    pub(crate) fn advance_snapshot(&mut self) {
        if self.db.is_walking() {
            self.walk_one_slice();
        }
        // Ending a rewrite would wait for its new file.
        let may_end = !self.persistence.aof.log.as_ref().is_some_and(Log::is_between_files);
        let job = self.persistence.job.as_ref().filter(|_| may_end);
        if let Some(outcomes) = job.and_then(|job| job.snapshot.poll()) {
            self.end_snapshot(outcomes);
        }
        self.collect_rewrite();
        self.advance_saves();
        if self.persistence.has_postponed_writers && !self.is_snapshot_over_limit() {
            self.persistence.has_postponed_writers = false;
            self.retry_postponed();
            self.save_if_flushed();
        }
    }

    fn walk_one_slice(&mut self) {
        let started = Instant::now();
        while self.time_to_walk() == Some(Duration::ZERO) && started.elapsed() < SLICE {
            if !self.db.walk_snapshot() {
                self.db.end_snapshot();
            }
        }
        let pause = started.elapsed();
        self.persistence.longest_pause = self.persistence.longest_pause.max(pause);
        self.note_latency("snapshot-slice", pause);
    }

    /// Stops the running snapshot. Its thread removes the unfinished file when the disk lets it.
    pub(crate) fn cancel_snapshot(&mut self) {
        let Some(Job { snapshot, purpose, started, .. }) = self.persistence.job.take() else {
            return;
        };
        let is_in_time = snapshot.cancel(&mut self.db);
        match purpose {
            Purpose::Save => self.leave_save(snapshot, started.elapsed()),
            Purpose::Rewrite if is_in_time => self.commit_rewrite(Err(cancelled())),
            // The base is synced and is being renamed, and the manifest must know which name it has.
            Purpose::Rewrite => self.commit_rewrite(snapshot.wait().swap_remove(0)),
            Purpose::Quorum => self.log_snapshot_ended(Err(cancelled())),
            Purpose::Replica | Purpose::Migration => {}
        }
    }

    fn end_snapshot(&mut self, mut outcomes: Vec<io::Result<u64>>) {
        // The walk is still going if the sink has failed.
        self.db.cancel_snapshot();
        let (Some(job), Some(outcome)) = (self.persistence.job.take(), outcomes.pop()) else {
            return;
        };
        match job.purpose {
            Purpose::Save => self.end_save(outcome, job.started.elapsed()),
            Purpose::Rewrite => self.commit_rewrite(outcome),
            Purpose::Quorum => self.log_snapshot_ended(outcome),
            Purpose::Replica | Purpose::Migration => {}
        }
    }
}

/// Whether a snapshot ended because we stopped it, which says nothing about the disk.
pub(super) fn is_cancellation(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::Interrupted
}
