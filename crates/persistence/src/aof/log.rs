//! An AOF being written: its manifest, its current file, and the steps of a rewrite.
//!
//! Normally the log is *continuous*: the manifest on disk leads up to the current file. It is not
//! when it has just been switched on, or after a failed sync has left a hole. Then nothing is
//! recorded until a rewrite begins, and the new file is listed only together with the new base.
//!
//! The executor decides, and a worker does whatever waits for the disk.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ruddle_resp::Writer;

use super::appender::{Appender, Failure, Fsync, MAX_POSTPONE_MS, Position, Tail};
use super::folder::{BaseFormat, Folder};
use super::manifest::{Listed, Manifest};
use crate::disk::{Access, File, Lock, naming};
use crate::worker::{Pending, Waker, Worker};

/// The most that waits in memory for the next file to be made, or for a failing disk to recover.
const MAX_HELD_BYTES: usize = 32 << 20;

/// An AOF that this server has claimed.
pub struct Log {
    folder: Folder,
    manifest: Manifest,
    appender: Appender,
    recording: bool,
    keeps_history: bool,
    continuous: bool,
    durable: Position,
    fault: Option<io::Error>,
    rotation: Option<Rotation>,
    rewrite: Option<Rewrite>,
    base_bytes: u64,
    /// The size of the incremental files before the current one.
    earlier_bytes: u64,
    worker: Worker,
    closer: Worker,
    /// Last, so that it outlives the workers' jobs.
    _lock: Lock,
}

/// The change to a new incremental file, under way on the worker.
struct Rotation {
    result: Pending<Result<Arc<dyn File>, Failure>>,
    next: Listed,
    previous: Option<Tail>,
    cut: Position,
    /// When a flush first found it unfinished.
    since_ms: Option<i64>,
}

struct Rewrite {
    base: Listed,
    /// The file that starts at the cut, if the log is recording.
    incremental: Option<Listed>,
    /// Why this rewrite can no longer succeed.
    failure: Option<io::Error>,
    commit: Option<Commit>,
}

struct Commit {
    result: Pending<io::Result<Vec<Arc<dyn File>>>>,
    base_bytes: u64,
    /// The replaced files that stay.
    history: Vec<Listed>,
}

impl Log {
    /// Takes over a folder, without recording: [`resume`](Self::resume) or
    /// [`start`](Self::start) begins that.
    pub fn open(folder: Folder, waker: Waker) -> io::Result<Self> {
        let _lock = folder.claim()?;
        let manifest = match folder.read_manifest().map_err(io::Error::other)? {
            Some(manifest) => manifest,
            None => folder.set_unlisted_aside().map(|()| Manifest::default())?,
        };
        Ok(Self {
            folder,
            manifest,
            appender: Appender::default(),
            recording: false,
            keeps_history: false,
            continuous: false,
            durable: Position::default(),
            fault: None,
            rotation: None,
            rewrite: None,
            base_bytes: 0,
            earlier_bytes: 0,
            worker: Worker::new("ruddle-aof", Arc::clone(&waker)),
            closer: Worker::new("ruddle-aof-close", waker),
            _lock,
        })
    }

    /// Where the files are.
    pub fn folder(&self) -> &Folder {
        &self.folder
    }

    /// Whether the files that a rewrite has replaced stay (`aof-disable-auto-gc`).
    pub fn set_keeps_history(&mut self, keeps: bool) {
        let stops = std::mem::replace(&mut self.keeps_history, keeps) && !keeps;
        if stops && self.continuous && self.rewrite.is_none() {
            let tidied = Manifest { history: Vec::new(), ..self.manifest.clone() };
            // After a failure the next rewrite removes them.
            if self.folder.write_manifest(&tidied).is_ok() {
                let Manifest { history, .. } = std::mem::replace(&mut self.manifest, tidied);
                self.close(self.folder.remove(&history));
            }
        }
    }

    /// Records after the existing files, which must have just been loaded.
    pub fn resume(&mut self) -> io::Result<()> {
        let (folder, manifest) = (&self.folder, &mut self.manifest);
        folder.adopt_single_file(manifest)?;
        let drops_history = !self.keeps_history && !manifest.history.is_empty();
        if manifest.incrementals.is_empty() || drops_history {
            if drops_history {
                folder.remove(&std::mem::take(&mut manifest.history));
            }
            if manifest.incrementals.is_empty() {
                let first = manifest.successor(None, &folder.stem, "incr.aof");
                folder.create(&first)?;
                manifest.incrementals.push(first);
            }
            folder.write_manifest(manifest)?;
        }
        let mut parts = folder.parts().map_err(io::Error::other)?;
        let last = parts.pop().expect("an incremental file is listed");
        let file = folder.disk.open(&last.path, Access::Update).map_err(naming(&last.path))?;
        // What a killed server wrote is about to be served, so it must not be lost after all.
        file.sync().map_err(naming(&last.path))?;
        self.base_bytes = manifest.base.as_ref().map_or(0, |_| parts[0].size);
        self.earlier_bytes = parts.iter().map(|part| part.size).sum::<u64>() - self.base_bytes;
        self.appender.tail = Some(Tail { file, size: last.size });
        (self.recording, self.continuous) = (true, true);
        Ok(())
    }

    /// Records from the next rewrite on.
    pub fn start(&mut self) {
        self.recording = true;
        self.doom_rewrite(io::Error::other("the AOF was switched on meanwhile"));
    }

    /// Puts what is buffered on disk and stops recording.
    pub fn stop(&mut self) {
        if self.continuous {
            self.flush(Fsync::Always, 0);
        }
        self.break_off();
        (self.recording, self.fault) = (false, None);
    }

    /// Starts a sync in the background unless one is running, waits no longer than `grace` for it or
    /// for a change of files, and returns whether that has ended.
    pub fn syncs_within(&mut self, grace: Duration, now_ms: i64) -> bool {
        if self.continuous && self.rotation.is_none() && !self.is_syncing() {
            self.flush(Fsync::EverySecond, now_ms + MAX_POSTPONE_MS);
        }
        self.worker.is_idle_within(grace)
    }

    /// As [`stop`](Self::stop), but writes what is buffered before it waits for a running sync.
    pub fn write_and_stop(&mut self) {
        let written = self.appender.write();
        self.note(written);
        self.stop();
    }

    /// Whether commands are wanted.
    #[inline]
    pub fn is_recording(&self) -> bool {
        self.recording
    }

    /// Whether only a rewrite can make the files hold the data.
    pub fn needs_rewrite(&self) -> bool {
        self.recording && !self.continuous
    }

    /// Whether somebody has removed the manifest, or the whole folder. This asks the disk.
    pub fn has_vanished(&self) -> bool {
        self.manifest.live().next().is_some() && matches!(self.folder.read_manifest(), Ok(None))
    }

    /// Where encoded commands are to be appended.
    #[inline]
    pub fn buffer(&mut self) -> &mut Writer {
        &mut self.appender.buffer
    }

    /// The end of what was appended.
    #[inline]
    pub(super) fn appended(&self) -> Position {
        self.appender.appended()
    }

    /// How much of what was appended would not survive a power cut.
    pub fn unsynced_bytes(&self) -> u64 {
        self.appended().0 - self.durable.0
    }

    /// Why commands are not reaching the disk. It clears by itself once they do.
    #[inline]
    pub fn fault(&self) -> Option<&io::Error> {
        self.fault.as_ref()
    }

    /// The size of the base file.
    pub fn base_bytes(&self) -> u64 {
        self.base_bytes
    }

    /// The size of all files.
    pub fn total_bytes(&self) -> u64 {
        self.base_bytes + self.earlier_bytes + self.appender.tail.as_ref().map_or(0, |t| t.size)
    }

    /// The bytes appended and not yet written.
    pub fn buffered_bytes(&self) -> usize {
        self.appender.buffer.len()
    }

    /// The memory that the buffer holds.
    pub fn heap_bytes(&self) -> usize {
        self.appender.buffer.capacity()
    }

    /// Whether a sync is running in the background.
    pub fn is_syncing(&self) -> bool {
        self.appender.is_syncing()
    }

    /// How often a write went ahead because a sync took too long.
    pub fn overdue_syncs(&self) -> u64 {
        self.appender.overdue_syncs
    }

    /// Whether a rewrite is still making its new file. Commands wait in memory until it has.
    pub fn is_between_files(&self) -> bool {
        self.rotation.as_ref().is_some_and(|rotation| !rotation.result.is_done())
    }

    /// Whether a command that is appended now would stay in memory for longer than `policy` allows
    /// an acknowledged one to.
    pub fn is_held_up(&self, policy: Fsync, now_ms: i64) -> bool {
        let Some(Rotation { previous: Some(_), since_ms, .. }) = self.rotation else {
            return false;
        };
        let is_overdue = match policy {
            // The flush waits.
            Fsync::Always => false,
            Fsync::EverySecond => since_ms.is_some_and(|it| (now_ms - it).abs() >= MAX_POSTPONE_MS),
            Fsync::Never => true,
        };
        is_overdue && self.is_between_files()
    }

    /// Writes the buffer and syncs as `policy` says. Call it before replies are sent.
    pub fn flush(&mut self, policy: Fsync, now_ms: i64) {
        let held = self.buffered_bytes();
        if let Some(rotation) = &mut self.rotation {
            rotation.since_ms.get_or_insert(now_ms);
            let owes_sync = policy == Fsync::Always && self.appender.synced < self.appended();
            self.collect_rotation(owes_sync || held > MAX_HELD_BYTES);
        } else if self.appender.tail.is_none() {
            self.appender.abandon();
        }
        let outcome = self.appender.flush(policy, now_ms, &mut self.worker);
        self.note(outcome);
        // Expiry and a primary write on while clients may not.
        if self.fault.is_some() && self.buffered_bytes() > MAX_HELD_BYTES {
            self.break_off();
        }
    }

    fn note(&mut self, outcome: Result<(), Failure>) {
        match outcome {
            Ok(()) => {
                if self.continuous && self.buffered_bytes() == 0 && self.fault.take().is_some() {
                    tracing::warn!("AOF write error looks solved, Ruddle can write again.");
                }
            }
            Err(Failure::Retryable(error)) => self.report(error),
            Err(Failure::Lost(error)) => {
                self.break_off();
                self.report(error);
            }
        }
        if self.continuous {
            self.durable = self.appender.synced;
        }
    }

    fn report(&mut self, error: io::Error) {
        if self.fault.is_none() {
            tracing::warn!("Error writing to the AOF file: {error}. Writes are refused for now.");
        }
        self.fault = Some(error);
    }

    /// Gives up the current file.
    fn break_off(&mut self) {
        self.doom_rewrite(io::Error::other("its incremental file was given up"));
        if let Some(Rotation { next, .. }) = self.rotation.take() {
            self.manifest.history.push(next);
        }
        self.appender.abandon();
        self.continuous = false;
    }

    fn doom_rewrite(&mut self, error: io::Error) {
        if let Some(rewrite) = &mut self.rewrite {
            rewrite.failure.get_or_insert(error);
        }
    }

    /// Marks the cut of a rewrite. Returns where the snapshot of this moment is to be written.
    pub fn begin_rewrite(&mut self, format: BaseFormat) -> io::Result<PathBuf> {
        assert!(self.rewrite.is_none(), "one rewrite runs at a time");
        if self.has_vanished() {
            tracing::warn!("The AOF in {} is gone; making it anew", self.folder.path().display());
            self.break_off();
            // This fails if the lock that we hold is still there.
            if let Ok(lock) = self.folder.claim() {
                self._lock = lock;
            }
        }
        let suffix = if format == BaseFormat::Rdb { "base.rdb" } else { "base.aof" };
        let base = self.manifest.successor(self.manifest.base.as_ref(), &self.folder.stem, suffix);
        let incremental = self.recording.then(|| self.rotate()).transpose()?;
        let path = self.folder.path_of(&base.name);
        self.rewrite = Some(Rewrite { base, incremental, failure: None, commit: None });
        Ok(path)
    }

    fn rotate(&mut self) -> io::Result<Listed> {
        let synced = self.appender.collect_sync(Pending::poll);
        let written = synced.and_then(|()| self.appender.write());
        self.note(written);
        if self.fault.is_some() || !self.continuous {
            self.break_off();
        }
        let (folder, mut manifest) = (self.folder.clone(), self.manifest.clone());
        let next = manifest.successor(manifest.incrementals.last(), &folder.stem, "incr.aof");
        manifest.incrementals.push(next.clone());
        let previous = self.appender.tail.as_ref().map(|tail| Arc::clone(&tail.file));
        let listed = next.clone();
        let result = self.worker.run(move || {
            let Some(previous) = previous else {
                return folder.create(&listed).map_err(Failure::Retryable);
            };
            previous.sync().map_err(Failure::Lost)?;
            let file = folder.create(&listed).map_err(Failure::Retryable)?;
            folder.write_manifest(&manifest).map_err(Failure::Retryable)?;
            Ok(file)
        })?;
        let (previous, cut) = (self.appender.tail.take(), self.appended());
        self.rotation =
            Some(Rotation { result, next: next.clone(), previous, cut, since_ms: None });
        Ok(next)
    }

    fn collect_rotation(&mut self, wait: bool) {
        let Some(Rotation { result, .. }) = &self.rotation else { return };
        let Some(result) = (if wait { Some(result.wait()) } else { result.poll() }) else { return };
        // A sync that was running came before the rotation, and may have taken its error.
        let earlier_sync = self.appender.collect_sync(|result| Some(result.wait()));
        let Some(Rotation { next, previous, cut, .. }) = self.rotation.take() else { return };
        match earlier_sync.and(result) {
            Ok(file) => {
                if let Some(previous) = previous {
                    self.earlier_bytes += previous.size;
                    self.manifest.incrementals.push(next);
                }
                self.appender.tail = Some(Tail { file, size: 0 });
                self.appender.synced = cut;
            }
            Err(failure) => {
                if previous.is_some() {
                    // The manifest on disk may list it, so it stays until another is written.
                    self.manifest.history.push(next);
                }
                self.appender.tail = previous;
                match failure {
                    Failure::Retryable(error) => self.doom_rewrite(error),
                    lost => self.note(Err(lost)),
                }
            }
        }
    }

    /// Takes the outcome of writing the base: its size, or why there is none.
    pub fn base_written(&mut self, outcome: io::Result<u64>) {
        self.collect_rotation(true);
        let Some(rewrite) = self.rewrite.as_mut().filter(|r| r.commit.is_none()) else { return };
        let base_bytes = match outcome {
            Ok(base_bytes) if rewrite.failure.is_none() => base_bytes,
            Ok(_) => return,
            Err(error) => return self.doom_rewrite(error),
        };
        let Manifest { base, incrementals, mut history } = self.manifest.clone();
        history.extend(base.into_iter().chain(incrementals));
        history.retain(|old| Some(old) != rewrite.incremental.as_ref());
        let incrementals = rewrite.incremental.iter().cloned().collect();
        let mut manifest = Manifest { base: Some(rewrite.base.clone()), incrementals, history };
        let (folder, keeps_history) = (self.folder.clone(), self.keeps_history);
        let history = if keeps_history { manifest.history.clone() } else { Vec::new() };
        let queued = self.worker.run(move || {
            folder.write_manifest(&manifest)?;
            if keeps_history {
                return Ok(Vec::new());
            }
            let removed = folder.remove(&std::mem::take(&mut manifest.history));
            // If this fails the manifest names removed history, which is harmless.
            let _ = folder.write_manifest(&manifest);
            Ok(removed)
        });
        match queued {
            Ok(result) => rewrite.commit = Some(Commit { result, base_bytes, history }),
            Err(error) => rewrite.failure = Some(error),
        }
    }

    /// How the rewrite ended, once it has. Call it only after [`base_written`](Self::base_written).
    pub fn poll_rewrite(&mut self) -> Option<io::Result<()>> {
        let committed = match &self.rewrite.as_ref()?.commit {
            Some(commit) => Some(commit.result.poll()?),
            None => None,
        };
        self.end_rewrite(committed)
    }

    /// Like [`poll_rewrite`](Self::poll_rewrite), but waits.
    pub fn wait_rewrite(&mut self) -> Option<io::Result<()>> {
        let committed = self.rewrite.as_ref()?.commit.as_ref().map(|commit| commit.result.wait());
        self.end_rewrite(committed)
    }

    fn end_rewrite(
        &mut self,
        committed: Option<io::Result<Vec<Arc<dyn File>>>>,
    ) -> Option<io::Result<()>> {
        let Rewrite { base, incremental, failure, commit } = self.rewrite.take()?;
        let unlisted = incremental.clone().filter(|file| !self.manifest.live().any(|f| f == file));
        let outcome = match (committed, commit) {
            (Some(Ok(removed)), Some(Commit { base_bytes, history, .. })) => {
                self.close(removed);
                let incrementals = incremental.into_iter().collect();
                self.manifest = Manifest { base: Some(base), incrementals, history };
                (self.base_bytes, self.earlier_bytes) = (base_bytes, 0);
                self.continuous = self.appender.tail.is_some();
                self.note(Ok(()));
                failure.map_or(Ok(()), Err)
            }
            (Some(Err(error)), _) => {
                self.manifest.history.extend(unlisted.into_iter().chain([base]));
                Err(error)
            }
            _ => {
                // Here and now, since the next rewrite gives its files the same names.
                let unlisted = unlisted.filter(|file| !self.manifest.history.contains(file));
                self.close(self.folder.remove(&Vec::from_iter(unlisted.into_iter().chain([base]))));
                Err(failure.unwrap_or_else(|| io::Error::other("no base was written")))
            }
        };
        if !self.continuous {
            self.appender.abandon();
        }
        Some(outcome)
    }

    #[cfg(test)]
    pub(super) fn await_worker(&mut self) {
        self.worker.run(|| ()).unwrap().wait();
    }

    fn close(&mut self, files: Vec<Arc<dyn File>>) {
        // Without a thread they are closed here.
        let _ = self.closer.run(move || drop(files));
    }
}
