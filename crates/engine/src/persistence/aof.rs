//! Feeding the append-only file, and rewriting it.
//!
//! Commands collect in the AOF's feed during a turn of the loop. They are written in one piece, and
//! synced if `appendfsync` says so, before any reply of that turn is sent. Where the write is left to a
//! thread, [`held_replies`](super::held_replies) keeps its clients' replies until it has succeeded.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, mem};

use ruddle_config::{AppendFsync, Config, ShutdownFlags};
use ruddle_dispatch::effects::{self};
use ruddle_keyspace::UnixMs;
use ruddle_persistence::aof::{BaseFormat, BaseSink, Folder, Fsync, Log, Retention, Stamp};
use ruddle_persistence::snapshot::Format;

use super::snapshots::{Purpose, is_cancellation};
use crate::{ClientId, Engine};

/// The longest wait after failed rewrites: while the files lack data, and while they are only large.
const URGENT_RETRY_MS: i64 = 8000;
const ROUTINE_RETRY_MS: i64 = 3_600_000;

/// How long a forced shutdown waits for the AOF's disk: with `NOSAVE`, and without.
const FORCED_NOSAVE_WAIT: Duration = Duration::from_secs(2);
const FORCED_WAIT: Duration = Duration::from_secs(30);

/// A place in the stream of writes: the bytes that the AOF's feed has carried since start-up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct AofPosition(u64);

#[derive(Default)]
pub(crate) struct Aof {
    /// Open while `appendonly` is on, and during a rewrite without it.
    pub(super) log: Option<Log>,
    /// The end of what has left the feed, of what may be acknowledged, and of what is on disk.
    taken: AofPosition,
    acknowledged: AofPosition,
    durable: AofPosition,
    /// What is to be synced soon, whatever `appendfsync` says.
    wanted: AofPosition,
    /// The last that the current file has noted of the time.
    pub(super) stamp: Stamp,
    /// The size that growth is measured from.
    pub(super) settled_bytes: u64,
    pub(super) is_rewrite_scheduled: bool,
    pub(super) rewrite_started: Option<Instant>,
    pub(super) last_rewrite_duration: Option<Duration>,
    /// The rewrites that have failed since one succeeded, and when the last did.
    pub(super) failures: u32,
    failed_ms: UnixMs,
}

impl Aof {
    pub(crate) fn is_rewriting(&self) -> bool {
        self.rewrite_started.is_some()
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.log.as_ref().map_or(0, Log::heap_bytes)
    }
}

pub(super) fn configure_log(log: &mut Log, config: &Config) {
    let (age_ms, bytes) =
        (i64::from(config.aof.aof_history_secs) * 1000, config.aof.aof_history_bytes);
    log.set_retention((age_ms > 0).then_some(Retention { age_ms, bytes }));
    log.set_keeps_history(config.aof.aof_disable_auto_gc);
}

impl Engine {
    /// Adds a line that is no command to the AOF, after every finished write.
    pub(crate) fn annotate_aof(&mut self, annotation: &str) {
        self.feeds[self.persistence.feed].bytes.raw(format!("#{annotation}\r\n").as_bytes());
    }

    /// The memory of the writes that are on their way to the AOF.
    pub(crate) fn aof_buffer_bytes(&self) -> usize {
        self.feeds[self.persistence.feed].bytes.capacity() + self.persistence.aof.heap_bytes()
    }

    pub(super) fn aof_folder(&self, config: &Config) -> Folder {
        let path = config.path(&config.aof.appenddirname);
        Folder::new(Arc::clone(&self.persistence.disk), path, &config.aof.appendfilename)
    }

    pub(super) fn open_log(&self, config: &Config) -> io::Result<Log> {
        let mut log = Log::open(self.aof_folder(config), Arc::clone(&self.waker))?;
        configure_log(&mut log, config);
        Ok(log)
    }

    /// The end of the writes made so far.
    #[inline]
    pub(crate) fn aof_position(&self) -> AofPosition {
        AofPosition(
            self.persistence.aof.taken.0 + self.feeds[self.persistence.feed].bytes.len() as u64,
        )
    }

    /// The end of what would survive a power cut, if the AOF is on and holds the data.
    pub(crate) fn aof_durable(&self) -> Option<AofPosition> {
        let Aof { log, durable, .. } = &self.persistence.aof;
        log.as_ref().filter(|log| log.is_recording() && !log.needs_rewrite()).map(|_| *durable)
    }

    /// Has the AOF synced up to `position` in the background. Returns whether it is, or is switched off.
    pub(crate) fn ensure_aof_synced(&mut self, position: AofPosition) -> bool {
        self.persistence.aof.wanted = self.persistence.aof.wanted.max(position);
        !self.config.aof.appendonly || self.aof_durable().is_some_and(|it| position <= it)
    }

    /// Whether all that a client has written would survive a power cut.
    pub(crate) fn aof_holds_writes_of(&self, id: ClientId) -> bool {
        self.aof_durable().is_some_and(|durable| self.clients[id].aof_position <= durable)
    }

    /// Whether a restart would lose writes unless the AOF is rewritten.
    pub(super) fn aof_lacks_data(&mut self) -> bool {
        let Some(log) = &mut self.persistence.aof.log else { return false };
        log.check_files_now();
        log.needs_rewrite() || log.fault().is_some()
    }

    pub(super) fn check_aof_files(&mut self) {
        if let Some(log) = &mut self.persistence.aof.log {
            log.check_files(self.db.now());
            log.prune_history(self.db.now());
        }
    }

    /// Writes this turn's commands to the AOF. No reply may be sent between a command and this.
    #[inline]
    pub fn flush_aof(&mut self) {
        if self.persistence.aof.log.is_none() {
            return;
        }
        let _span = tracing::trace_span!("aof").entered();
        let started = Instant::now();
        self.write_aof(self.fsync_policy());
        let (took, syncs) = (started.elapsed(), self.config.aof.appendfsync == AppendFsync::Always);
        self.stats.stage_times().aof += took;
        self.note_latency(if syncs { "aof-fsync-always" } else { "aof-write" }, took);
    }

    fn fsync_policy(&self) -> Fsync {
        let aof = &self.config.aof;
        match aof.appendfsync {
            _ if aof.no_appendfsync_on_rewrite && self.persistence.job.is_some() => Fsync::Never,
            AppendFsync::Always => Fsync::Always,
            AppendFsync::EverySecond => Fsync::EverySecond,
            AppendFsync::No => Fsync::Never,
        }
    }

    pub(super) fn sync_aof(&mut self) {
        self.write_aof(Fsync::Always);
    }

    fn write_aof(&mut self, policy: Fsync) {
        self.take_feed();
        let (was_durable, aof) = (self.aof_durable(), &mut self.persistence.aof);
        let Some(log) = &mut aof.log else { return };
        log.flush(policy, self.clock.now());
        if aof.taken.0.saturating_sub(log.unsynced_bytes()) < aof.wanted.0 {
            log.start_sync();
        }
        let is_failing = log.fault().is_some();
        self.note_durable(was_durable);
        if is_failing || self.persistence.fault.is_some() {
            self.update_disk_fault();
        }
        self.recheck_acknowledgements();
    }

    /// Sends, holds or withholds the replies to writes, by what has become of them.
    fn recheck_acknowledgements(&mut self) {
        let aof = &mut self.persistence.aof;
        let Some(log) = &aof.log else { return };
        let (is_failing, is_backlogged) = (log.fault().is_some(), log.is_backlogged());
        if !is_failing {
            // Until a rewrite has made the AOF whole, writing to it protects nothing. But only holding
            // their replies keeps blocking commands from adding to a backlog.
            let holds_nothing = log.needs_rewrite() && !is_backlogged;
            let unwritten = if holds_nothing { 0 } else { log.buffered_bytes() as u64 };
            aof.acknowledged =
                aof.acknowledged.max(AofPosition(aof.taken.0.saturating_sub(unwritten)));
        }
        let (acknowledged, taken) = (aof.acknowledged, aof.taken);
        self.set_aof_backlogged(is_backlogged);
        self.release_replies_up_to(acknowledged);
        if is_failing {
            self.close_writers_after(acknowledged);
        } else if acknowledged < taken {
            self.hold_replies_after(acknowledged);
        }
    }

    /// Before a forced shutdown: gives the AOF's disk some time, and lets go of the AOF if it does not answer.
    pub(super) fn abandon_aof_if_stalled(&mut self, flags: ShutdownFlags) {
        if !flags.contains(ShutdownFlags::FORCE) {
            return;
        }
        self.take_feed();
        let wait =
            if flags.contains(ShutdownFlags::NOSAVE) { FORCED_NOSAVE_WAIT } else { FORCED_WAIT };
        if self.persistence.aof.log.as_mut().is_none_or(|log| log.settle_within(wait)) {
            return;
        }
        tracing::warn!("The AOF's disk does not answer. Exit anyway, without syncing it.");
        self.recheck_acknowledgements();
        self.close_writers_after(self.persistence.aof.acknowledged);
        self.stop_feed(self.persistence.feed);
        self.persistence.aof.rewrite_started = None;
        if let Some(log) = self.persistence.aof.log.take() {
            log.close_in_background();
        }
    }

    fn note_durable(&mut self, before: Option<AofPosition>) {
        let aof = &mut self.persistence.aof;
        if let Some(log) = aof.log.as_ref().filter(|log| !log.needs_rewrite()) {
            let durable = AofPosition(aof.taken.0.saturating_sub(log.unsynced_bytes()));
            aof.durable = aof.durable.max(durable);
        }
        if self.aof_durable() > before {
            self.aof_synced();
        }
    }

    /// Moves the feed to the log's buffer.
    fn take_feed(&mut self) {
        if self.feeds[self.persistence.feed].bytes.is_empty() {
            return;
        }
        self.stamp_aof();
        let (feed, aof) = (&mut self.feeds[self.persistence.feed].bytes, &mut self.persistence.aof);
        let Some(log) = &mut aof.log else { return };
        aof.taken.0 += feed.len() as u64;
        let buffer = log.buffer();
        if buffer.is_empty() { mem::swap(buffer, feed) } else { buffer.append(feed) }
    }

    /// Notes the time in the AOF, or that it is no longer noted, if that is news.
    fn stamp_aof(&mut self) {
        let (settings, aof) = (&self.config.aof, &mut self.persistence.aof);
        let stamp = if settings.aof_timestamp_enabled || settings.aof_history_secs > 0 {
            Stamp::Second(self.db.now() / 1000)
        } else {
            Stamp::Untimed
        };
        if stamp != aof.stamp
            && let Some(log) = &mut aof.log
        {
            aof.stamp = stamp;
            stamp.write(log.buffer());
        }
    }

    /// Notes in an AOF that has times that it is being switched off.
    pub(super) fn stamp_stop(&mut self) {
        self.take_feed();
        self.stamp_aof();
        let aof = &mut self.persistence.aof;
        if let (Some(log), Stamp::Second(_)) = (&mut aof.log, aof.stamp) {
            aof.stamp = Stamp::Stopped;
            aof.stamp.write(log.buffer());
        }
    }

    /// With a history, the files on both sides of a rewrite's cut say when that was.
    fn stamp_cut(&mut self) {
        let is_recording = self.persistence.aof.log.as_ref().is_some_and(Log::is_recording);
        if is_recording && self.config.aof.aof_history_secs > 0 {
            self.stamp_aof();
        }
    }

    pub(crate) fn trim_aof_buffers(&mut self) {
        self.feeds[self.persistence.feed].bytes.trim(effects::KEPT_BYTES);
        if let Some(log) = &mut self.persistence.aof.log {
            log.buffer().trim(effects::KEPT_BYTES);
        }
    }

    /// Makes `log` the AOF that writes go to.
    pub(super) fn record_in(&mut self, log: Log) {
        self.persistence.aof.settled_bytes = log.total_bytes();
        self.persistence.aof.log = Some(log);
        self.start_feed(self.persistence.feed);
    }

    /// Ends any rewrite, puts what is buffered on disk, and hands the log over.
    pub(super) fn stop_aof(&mut self) -> Option<Log> {
        self.take_feed();
        if self.snapshot_purpose() == Some(Purpose::Rewrite) {
            self.cancel_snapshot();
        }
        self.await_rewrite();
        self.stop_feed(self.persistence.feed);
        self.persistence.aof.is_rewrite_scheduled = false;
        self.persistence.aof.log.as_mut()?.flush(Fsync::Always, self.clock.now());
        self.recheck_acknowledgements();
        self.set_aof_backlogged(false);
        let mut log = self.persistence.aof.log.take()?;
        log.stop();
        self.update_disk_fault();
        Some(log)
    }

    pub(super) fn close_aof(&mut self) {
        drop(self.stop_aof());
    }

    /// Has the AOF written afresh, since the data is no longer what its commands made.
    pub(super) fn restart_aof(&mut self) {
        if self.config.aof.appendonly
            && let Some(mut log) = self.stop_aof()
        {
            log.start();
            self.record_in(log);
        }
    }

    pub(super) fn is_rewrite_due(&self) -> bool {
        let (aof, settings) = (&self.persistence.aof, &self.config.aof);
        let has_waited = |longest_ms: i64| {
            let wait_ms = longest_ms.min(500 << aof.failures.min(20));
            aof.failures == 0 || (self.now() - aof.failed_ms).abs() >= wait_ms
        };
        let has_outgrown = |bytes: u64| {
            let percent = u64::from(settings.auto_aof_rewrite_percentage);
            let growth = (bytes.saturating_mul(100) / aof.settled_bytes.max(1)).saturating_sub(100);
            percent != 0 && bytes > settings.auto_aof_rewrite_min_size && growth >= percent
        };
        aof.is_rewrite_scheduled
            || aof.log.as_ref().is_some_and(|log| {
                log.needs_rewrite() && has_waited(URGENT_RETRY_MS)
                    || has_outgrown(log.total_bytes()) && has_waited(ROUTINE_RETRY_MS)
            })
    }

    /// Marks the cut in the log, and returns how the data at the cut is to be written.
    fn prepare_rewrite(&mut self) -> io::Result<(Format, Box<BaseSink>)> {
        self.take_feed();
        self.stamp_cut();
        self.persistence.aof_rewrites += 1;
        let aof = &mut self.persistence.aof;
        (aof.is_rewrite_scheduled, aof.rewrite_started) = (false, Some(Instant::now()));
        (aof.stamp, self.feeds[self.persistence.feed].db) = (Stamp::Untimed, None);
        // What `rdb-format` cannot hold, commands can.
        let (base, format) = match self.rdb_dialect().version_for(&self.db) {
            Ok(version) if self.config.aof.aof_use_rdb_preamble => {
                (BaseFormat::Rdb, Format::Rdb(version))
            }
            _ => (BaseFormat::Commands, Format::Commands),
        };
        let log = match self.persistence.aof.log.take() {
            Some(log) => log,
            None => self.open_log(&self.config)?,
        };
        let log = self.persistence.aof.log.insert(log);
        let sink = log.begin_rewrite(base, self.config.aof.aof_rewrite_incremental_fsync)?;
        self.stamp_cut();
        Ok((format, Box::new(sink)))
    }

    pub(crate) fn start_rewrite(&mut self) -> io::Result<()> {
        let (format, sink) = self.prepare_rewrite().or_else(|error| self.fail_rewrite(error))?;
        if let Err(error) = self.start_snapshot(Purpose::Rewrite, format, sink) {
            return self.finish_rewrite_now(Err(error));
        }
        tracing::info!("Background append only file rewriting started");
        Ok(())
    }

    /// Rewrites while everybody waits.
    pub(super) fn rewrite_now(&mut self) -> io::Result<()> {
        let (format, sink) = self.prepare_rewrite().or_else(|error| self.fail_rewrite(error))?;
        let written = self.snapshot_now(Purpose::Rewrite, format, sink);
        self.finish_rewrite_now(written)
    }

    fn fail_rewrite<T>(&mut self, error: io::Error) -> io::Result<T> {
        self.end_rewrite(Err(&error));
        Err(error)
    }

    fn finish_rewrite_now(&mut self, written: io::Result<u64>) -> io::Result<()> {
        self.commit_rewrite(written);
        self.take_rewrite(Log::wait_rewrite).unwrap_or(Ok(()))
    }

    /// Has the new base, if there is one, entered in the manifest.
    pub(super) fn commit_rewrite(&mut self, written: io::Result<u64>) {
        if let Some(log) = &mut self.persistence.aof.log {
            log.base_written(written, self.clock.now());
        }
    }

    pub(super) fn collect_rewrite(&mut self) {
        self.take_rewrite(Log::poll_rewrite);
    }

    pub(super) fn await_rewrite(&mut self) {
        self.take_rewrite(Log::wait_rewrite);
    }

    /// Ends a rewrite whose snapshot is over, if `outcome_of` has its outcome.
    fn take_rewrite(
        &mut self,
        outcome_of: fn(&mut Log) -> Option<io::Result<()>>,
    ) -> Option<io::Result<()>> {
        if !self.persistence.aof.is_rewriting() || self.snapshot_purpose() == Some(Purpose::Rewrite)
        {
            return None;
        }
        let was_durable = self.aof_durable();
        let outcome = outcome_of(self.persistence.aof.log.as_mut()?)?;
        self.end_rewrite(outcome.as_ref().copied());
        self.note_durable(was_durable);
        Some(outcome)
    }

    fn end_rewrite(&mut self, outcome: Result<(), &io::Error>) {
        let aof = &mut self.persistence.aof;
        aof.last_rewrite_duration = aof.rewrite_started.take().map(|started| started.elapsed());
        match outcome {
            Ok(()) => {
                aof.failures = 0;
                aof.settled_bytes = aof.log.as_ref().map_or(0, Log::total_bytes);
                tracing::info!("Background AOF rewrite finished successfully");
            }
            Err(error) if is_cancellation(error) => tracing::info!("AOF rewrite cancelled"),
            Err(error) => {
                (aof.failures, aof.failed_ms) = (aof.failures.saturating_add(1), self.clock.now());
                tracing::warn!("Background AOF rewrite terminated with error: {error}");
            }
        }
        aof.log.take_if(|log| !log.is_recording() && !self.config.aof.appendonly);
        self.update_disk_fault();
    }
}
