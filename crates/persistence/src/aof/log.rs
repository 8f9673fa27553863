//! An AOF being written: its manifest, its current file, and the steps of a rewrite.
//!
//! Normally the log is *continuous*: the manifest on disk leads up to the current file. It is not
//! when it has just been switched on, after a failed sync has left a hole, or after somebody has
//! removed its files. Then nothing is recorded until a rewrite begins, and the new file is listed only
//! together with the new base.
//!
//! The executor decides, and a worker does whatever waits for the disk.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ruddle_keyspace::background;
use ruddle_resp::Writer;

use super::appender::{Appender, Failure, Fsync, Position, Tail};
use super::folder::{BaseFormat, Folder};
use super::integrity::Expected;
use super::manifest::{Listed, Manifest};
use crate::Cause;
use crate::disk::{Access, File, Lock, naming};
use crate::worker::{Pending, Waker, Worker};

/// The most that waits in memory for a slow disk, or for a failing one to recover.
const MAX_BUFFERED_BYTES: usize = 32 << 20;
const CHECK_INTERVAL_MS: i64 = 1000;

/// What is known of the files in the folder.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Files {
    /// They are from before this log was opened, and have not been loaded.
    Unexamined,
    Known,
    /// Somebody has removed or changed them, and no rewrite has succeeded since.
    Lost,
}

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
    files: Files,
    /// A look at whether the files are still there, and when the last began.
    check: Option<Pending<bool>>,
    checked_ms: Option<i64>,
    worker: Worker,
    closer: Worker,
    /// Last, so that it outlives the workers' jobs.
    lock: Arc<Lock>,
}

/// The change to a new incremental file, under way on the worker.
struct Rotation {
    result: Pending<Result<Arc<dyn File>, Failure>>,
    next: Listed,
    previous: Option<Tail>,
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
        let lock = Arc::new(folder.claim()?);
        // Loading reports a damaged manifest, and a rewrite needs none.
        let manifest = match folder.read_manifest() {
            Err(error) if matches!(error.cause, Cause::Io(_)) => {
                return Err(io::Error::other(error));
            }
            manifest => manifest.ok().flatten().unwrap_or_default(),
        };
        Ok(Self {
            folder,
            manifest,
            appender: Appender::new(Arc::clone(&waker)),
            recording: false,
            keeps_history: false,
            continuous: false,
            durable: Position::default(),
            fault: None,
            rotation: None,
            rewrite: None,
            base_bytes: 0,
            earlier_bytes: 0,
            files: Files::Unexamined,
            check: None,
            checked_ms: None,
            worker: Worker::new("ruddle-aof", Arc::clone(&waker)),
            closer: Worker::new("ruddle-aof-close", waker),
            lock,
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
        let survey = folder.survey().map_err(io::Error::other)?;
        *manifest = survey.manifest;
        if survey.is_rebuilt {
            folder.write_manifest(manifest)?;
            let path = folder.manifest_path();
            tracing::warn!("{} was missing or incomplete, and has been rebuilt", path.display());
        }
        folder.adopt_single_file(manifest)?;
        folder.set_unlisted_aside(manifest)?;
        folder.unmark_unlisted_rewrite();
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
        let mut parts = folder.open_parts(manifest).map_err(io::Error::other)?;
        let last = parts.pop().expect("an incremental file is listed");
        let file = folder.disk.open(&last.path, Access::Update).map_err(naming(&last.path))?;
        // What a killed server wrote is about to be served, so it must not be lost after all.
        file.sync().map_err(naming(&last.path))?;
        self.base_bytes = manifest.base.as_ref().map_or(0, |_| parts[0].size);
        self.earlier_bytes = parts.iter().map(|part| part.size).sum::<u64>() - self.base_bytes;
        self.appender.tail = Some(Tail { file, size: last.size });
        (self.recording, self.continuous, self.files) = (true, true, Files::Known);
        Ok(())
    }

    /// Records from the next rewrite on.
    pub fn start(&mut self) {
        self.recording = true;
        self.fail_rewrite(io::Error::other("the AOF was switched on meanwhile"));
    }

    /// Puts what is buffered on disk and stops recording.
    pub fn stop(&mut self) {
        if self.continuous {
            self.flush(Fsync::Always, 0);
        }
        self.abandon_file();
        (self.recording, self.fault) = (false, None);
    }

    /// Has what was appended synced in the background, and waits for that for no longer than `limit`.
    /// Returns `false` if the disk has neither done it nor failed by then.
    pub fn settle_within(&mut self, limit: Duration) -> bool {
        let started = Instant::now();
        loop {
            self.collect_rotation(false);
            let outcome = self.appender.flush_in_background(&mut self.worker);
            self.note(outcome);
            let commit = self.rewrite.as_ref().and_then(|rewrite| rewrite.commit.as_ref());
            let is_busy = self.appender.is_busy()
                || self.rotation.is_some()
                || commit.is_some_and(|commit| !commit.result.is_done())
                || self.check.as_ref().is_some_and(|check| !check.is_done());
            if !is_busy || started.elapsed() >= limit {
                return !is_busy;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Lets go of a log whose disk does not answer. Its files stay claimed until its threads have ended.
    pub fn close_in_background(self) {
        // Without a thread it is closed here.
        let _ = background::spawn("ruddle-aof-close", move || drop(self));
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

    /// Has a thread look, about once a second, whether the files are still there, and acts on what it
    /// found: after a loss the log [needs a rewrite](Self::needs_rewrite).
    pub fn check_files(&mut self, now_ms: i64) {
        if let Some(is_whole) = self.check.as_ref().and_then(Pending::poll) {
            self.check = None;
            if !is_whole {
                self.note_lost_files();
            }
        }
        let checked_ms = *self.checked_ms.get_or_insert(now_ms);
        if (now_ms - checked_ms).abs() >= CHECK_INTERVAL_MS
            && self.check.is_none()
            && let Some(expected) = self.expected()
        {
            self.checked_ms = Some(now_ms);
            self.check = self.worker.run(move || expected.check_and_mend()).ok();
        }
    }

    /// As [`check_files`](Self::check_files), but waits for the disk.
    pub fn check_files_now(&mut self) {
        self.check.take().inspect(|check| _ = check.wait());
        if self.expected().is_some_and(|expected| !expected.check_and_mend()) {
            self.note_lost_files();
        }
    }

    /// What the folder should hold, unless a rewrite is changing that or has yet to make it.
    fn expected(&self) -> Option<Expected> {
        let tail =
            self.appender.tail.as_ref().filter(|_| self.continuous && self.rewrite.is_none())?;
        Some(Expected {
            folder: self.folder.clone(),
            lock: Arc::clone(&self.lock),
            manifest: self.manifest.clone(),
            total_bytes: self.total_bytes(),
            last_file_bytes: tail.size,
        })
    }

    fn note_lost_files(&mut self) {
        let path = self.folder.path().display();
        tracing::warn!("Files of the AOF in {path} are gone or changed; making it anew");
        self.abandon_file();
        self.files = Files::Lost;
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
        self.appender.unwritten_bytes()
    }

    /// Whether so much waits for the disk that no more should be appended.
    pub fn is_backlogged(&self) -> bool {
        self.buffered_bytes() > MAX_BUFFERED_BYTES
    }

    /// The memory that the buffer holds.
    pub fn heap_bytes(&self) -> usize {
        self.appender.heap_bytes()
    }

    /// Whether a sync is running in the background.
    pub fn is_syncing(&self) -> bool {
        self.appender.is_syncing()
    }

    /// How often commands came while a sync had been running for seconds.
    pub fn overdue_syncs(&self) -> u64 {
        self.appender.overdue_syncs
    }

    /// Whether a rewrite is still making its new file. Commands wait in memory until it has.
    pub fn is_between_files(&self) -> bool {
        self.rotation.as_ref().is_some_and(|rotation| !rotation.result.is_done())
    }

    /// Writes the buffer and syncs as `policy` says. Only [`Fsync::Always`] waits for a sync or for the next
    /// file. Otherwise some bytes may stay [buffered](Self::buffered_bytes) until a later call, which
    /// the waker asks for.
    pub fn flush(&mut self, policy: Fsync, now_ms: i64) {
        if self.rotation.is_some() {
            self.collect_rotation(
                policy == Fsync::Always && self.appender.synced < self.appended(),
            );
        } else if self.appender.tail.is_none() {
            self.appender.abandon();
        }
        let outcome = self.appender.flush(policy, now_ms, &mut self.worker);
        self.note(outcome);
        // Expiry and a primary write on while clients may not.
        if self.fault.is_some() && self.is_backlogged() {
            self.abandon_file();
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
                self.abandon_file();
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
    fn abandon_file(&mut self) {
        self.fail_rewrite(io::Error::other("its incremental file was given up"));
        if let Some(Rotation { next, .. }) = self.rotation.take() {
            self.manifest.history.push(next);
        }
        self.appender.abandon();
        (self.continuous, self.check) = (false, None);
    }

    fn fail_rewrite(&mut self, error: io::Error) {
        if let Some(rewrite) = &mut self.rewrite {
            rewrite.failure.get_or_insert(error);
        }
    }

    /// Marks the cut of a rewrite. Returns where the snapshot of this moment is to be written.
    pub fn begin_rewrite(&mut self, format: BaseFormat) -> io::Result<PathBuf> {
        assert!(self.rewrite.is_none(), "one rewrite runs at a time");
        self.prepare_folder().inspect_err(|error| self.note_failed_rewrite(error))?;
        let suffix = if format == BaseFormat::Rdb { "base.rdb" } else { "base.aof" };
        let base = self.manifest.successor(self.manifest.base.as_ref(), &self.folder.stem, suffix);
        let incremental = self.recording.then(|| self.rotate()).transpose()?;
        let path = self.folder.path_of(&base.name);
        self.rewrite = Some(Rewrite { base, incremental, failure: None, commit: None });
        Ok(path)
    }

    /// Makes sure that the folder is there and ours, and that no new file replaces one with data.
    fn prepare_folder(&mut self) -> io::Result<()> {
        self.check = None;
        if self.expected().is_some_and(|expected| expected.has_lost_data()) {
            self.note_lost_files();
        }
        if !self.lock.is_in_force() {
            self.lock = Arc::new(self.folder.claim()?);
        }
        match self.files {
            Files::Known => {}
            // What has their names now may be somebody's backup.
            Files::Lost => self.folder.set_unlisted_aside(&Manifest::default())?,
            Files::Unexamined => {
                self.folder.set_unlisted_aside(&self.manifest)?;
                self.files = Files::Known;
            }
        }
        Ok(())
    }

    /// Writes go on while lost files are made anew, but not once that has failed.
    fn note_failed_rewrite(&mut self, error: &io::Error) {
        if self.files == Files::Lost && self.recording && error.kind() != io::ErrorKind::Interrupted
        {
            self.report(io::Error::new(error.kind(), error.to_string()));
        }
    }

    fn rotate(&mut self) -> io::Result<Listed> {
        let synced = self.appender.collect_sync(Pending::poll);
        self.note(synced);
        if self.fault.is_some() || !self.continuous {
            self.abandon_file();
        }
        let (folder, mut manifest) = (self.folder.clone(), self.manifest.clone());
        let next = manifest.successor(manifest.incrementals.last(), &folder.stem, "incr.aof");
        manifest.incrementals.push(next.clone());
        let (previous, remainder) = self.appender.leave_file().unzip();
        // A start must not take what is left of lost files for a rewrite that was cut short.
        let (listed, is_marked) = (next.clone(), self.files != Files::Lost);
        let queued = self.worker.run(move || {
            let Some(remainder) = remainder else {
                let marked = if is_marked { folder.mark_unlisted_rewrite() } else { Ok(()) };
                return marked.and_then(|()| folder.create(&listed)).map_err(Failure::Retryable);
            };
            remainder.store().map_err(Failure::Lost)?;
            let file = folder.create(&listed).map_err(Failure::Retryable)?;
            folder.write_manifest(&manifest).map_err(Failure::Retryable)?;
            Ok(file)
        });
        let result = queued.inspect_err(|error| {
            self.note(Err(Failure::Lost(io::Error::new(error.kind(), error.to_string()))));
        })?;
        self.rotation = Some(Rotation { result, next: next.clone(), previous });
        Ok(next)
    }

    fn collect_rotation(&mut self, wait: bool) {
        let Some(Rotation { result, .. }) = &self.rotation else { return };
        let Some(result) = (if wait { Some(result.wait()) } else { result.poll() }) else { return };
        // A sync that was running came before the rotation, and may have taken its error.
        let earlier_sync = self.appender.collect_sync(|result| Some(result.wait()));
        let Some(Rotation { next, previous, .. }) = self.rotation.take() else { return };
        let result = earlier_sync.and(result);
        if !matches!(result, Err(Failure::Lost(_))) {
            self.appender.remainder_stored();
        }
        match result {
            Ok(file) => {
                if let Some(previous) = previous {
                    self.earlier_bytes += previous.size;
                    self.manifest.incrementals.push(next);
                }
                self.appender.tail = Some(Tail { file, size: 0 });
            }
            Err(failure) => {
                if previous.is_some() {
                    // The manifest on disk may list it, so it stays until another is written.
                    self.manifest.history.push(next);
                }
                self.appender.tail = previous;
                match failure {
                    Failure::Retryable(error) => self.fail_rewrite(error),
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
            Err(error) => return self.fail_rewrite(error),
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
            folder.unmark_unlisted_rewrite();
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
                (self.continuous, self.files) = (self.appender.tail.is_some(), Files::Known);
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
        Some(outcome.inspect_err(|error| self.note_failed_rewrite(error)))
    }

    #[cfg(test)]
    pub(super) fn await_worker(&mut self) {
        self.appender.await_writer();
        self.worker.run(|| ()).unwrap().wait();
    }

    fn close(&mut self, files: Vec<Arc<dyn File>>) {
        // Without a thread they are closed here.
        let _ = self.closer.run(move || drop(files));
    }
}
