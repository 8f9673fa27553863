//! The running snapshot. There is one at a time, for a save, a rewrite or a replica.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ruddle_config::{EvictionPolicy, RdbFormat};
use ruddle_keyspace::{Keyspace, Layout};
use ruddle_persistence::aof::Log;
use ruddle_persistence::rdb::{Compression, Dialect, Version};
use ruddle_persistence::snapshot::{Format, Options, Preamble, Sink, Snapshot};

use crate::context::Nesting;
use crate::{Context, REDIS_VERSION};

/// The longest that the walk holds the executor.
const SLICE: Duration = Duration::from_micros(500);

/// What a snapshot is taken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Save,
    Rewrite,
    Replica,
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
}

/// The time that `keys` take under one of the delays for tests: microseconds for each, or if
/// negative, the keys for each microsecond.
pub(crate) fn test_delay(setting: i32, keys: u64) -> Duration {
    let size = u64::from(setting.unsigned_abs());
    Duration::from_micros(if setting < 0 { keys / size } else { keys.saturating_mul(size) })
}

impl Context {
    /// What the running snapshot is for.
    pub(crate) fn snapshot_purpose(&self) -> Option<Purpose> {
        self.persistence.job.as_ref().map(|job| job.purpose)
    }

    /// Whether a cut can be made now. It never falls inside a transaction or a script.
    pub(crate) fn is_snapshot_free(&self) -> bool {
        self.persistence.job.is_none()
            && !self.persistence.aof.is_rewriting()
            && self.persistence.loading.is_none()
            && self.nesting == Nesting::None
            && !self.meanwhile.is_active()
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
            if scope == Scope::Nothing {
                preamble.libraries.clear();
            }
            Snapshot::write_now(&no_keys, self.snapshot_options(format), &preamble, sink)?;
        }
        Ok(true)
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
        let waker = Arc::clone(&self.waker);
        let snapshot = Snapshot::begin(&mut self.db, options, &preamble, vec![sink], waker)?;
        self.persistence.job = Some(Job { snapshot, purpose, started, keys });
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
        let preamble = self.preamble(purpose);
        Snapshot::write_now(&self.db, self.snapshot_options(format), &preamble, sink)
    }

    fn snapshot_options(&self, format: Format) -> Options {
        use EvictionPolicy::{AllKeysLfu, AllKeysLru, VolatileLfu, VolatileLru};
        let policy = self.config.memory.maxmemory_policy;
        Options {
            format,
            compression: self.rdb_compression(),
            has_checksum: self.config.snapshot.rdbchecksum,
            has_usage: matches!(policy, AllKeysLfu | AllKeysLru | VolatileLfu | VolatileLru),
            disk: Arc::clone(&self.persistence.disk),
            scratch_folder: self.config.path("."),
        }
    }

    fn preamble(&mut self, purpose: Purpose) -> Preamble {
        let mut fields = vec![
            ("redis-ver", REDIS_VERSION.to_owned()),
            ("ruddle-ver", env!("CARGO_PKG_VERSION").to_owned()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (self.now() / 1000).to_string()),
            ("used-mem", self.used_memory().to_string()),
            ("aof-base", u8::from(purpose == Purpose::Rewrite).to_string()),
        ];
        if purpose != Purpose::Rewrite {
            fields.extend(self.replication_fields());
            fields.extend(self.open_slots_field());
        }
        let libraries = self.scripting.library_sources().map(<[u8]>::to_vec).collect();
        Preamble { fields, libraries }
    }

    /// How long until the walk has work. `None` is until the snapshot's thread wakes the loop.
    pub(crate) fn time_to_walk(&self) -> Option<Duration> {
        if !self.db.is_walking() {
            return None;
        }
        let Some(job) = &self.persistence.job else { return Some(Duration::ZERO) };
        let delay = self.config.snapshot.rdb_key_save_delay_us;
        job.snapshot.has_room_to_walk().then(|| {
            if delay == 0 || self.persistence.has_parked_writers {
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
        if std::mem::take(&mut self.persistence.has_parked_writers) {
            self.retry_postponed();
        }
        self.collect_rewrite();
        self.save_if_flushed();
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

    /// Stops the running snapshot, and waits until its files are gone or whole.
    pub(crate) fn cancel_snapshot(&mut self) {
        if let Some(Job { snapshot, .. }) = &self.persistence.job {
            snapshot.cancel();
            let outcomes = snapshot.wait();
            self.end_snapshot(outcomes);
        }
        self.await_rewrite();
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
            Purpose::Replica => {}
        }
    }
}

/// Whether a snapshot ended because we stopped it, which says nothing about the disk.
pub(super) fn is_cancellation(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::Interrupted
}
