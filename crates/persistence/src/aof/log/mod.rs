//! An AOF being written: its manifest, its current file, and the steps of a rewrite.
//!
//! Normally the log is *continuous*: the manifest on disk leads up to the current file. It is not
//! when it has just been switched on, after a failed sync has left a hole, or after somebody has
//! removed its files. Then nothing is recorded until a rewrite begins, and the new file is listed only
//! together with the new base.
//!
//! The executor decides, and a worker does whatever waits for the disk.
//!
//! | Module | Holds |
//! |---|---|
//! | `checks` | looking now and then whether the files are still there |
//! | `pruning` | keeping the history within its age and size |
//! | `rewrite` | a rewrite, from its cut to its entry in the manifest |
//! | `preparation` | its first step: making the folder ready for new files |
//! | `rotation` | its second: changing to a new incremental file |

mod checks;
mod preparation;
mod pruning;
mod rewrite;
mod rotation;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ruddle_keyspace::background;
use ruddle_resp::Writer;

pub use self::preparation::BaseSink;
use self::preparation::Prepared;
use self::rewrite::Rewrite;
use self::rotation::Rotation;
use super::appender::{Appender, Failure, Fsync, Position, Tail};
use super::folder::Folder;
use super::history::Retention;
use super::manifest::Manifest;
use crate::Cause;
use crate::disk::{Access, File, Lock, naming};
use crate::worker::{Pending, Waker, Worker};

/// The most that waits in memory for a slow disk, or for a failing one to recover.
const MAX_BUFFERED_BYTES: usize = 32 << 20;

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
    retention: Option<Retention>,
    /// When the history was last pruned.
    pruned_ms: Option<i64>,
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
    /// It may bring a new lock. These two are last, so that the lock outlives the workers' jobs.
    preparation: Option<Pending<Prepared>>,
    lock: Arc<Lock>,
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
            retention: None,
            pruned_ms: None,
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
            preparation: None,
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
            let is_busy = self.appender.is_busy()
                || self.rotation.is_some()
                || self.is_preparing()
                || self.rewrite.as_ref().is_some_and(Rewrite::is_committing)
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

    /// Has what was written synced in the background, unless a sync is running. A later
    /// [`flush`](Self::flush) takes the outcome.
    pub fn start_sync(&mut self) {
        if let Err(failure) = self.appender.start_sync(&mut self.worker) {
            self.note(Err(failure));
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
        if let Some(rotation) = self.rotation.take() {
            self.manifest.history.push(rotation.next);
        }
        self.appender.abandon();
        (self.continuous, self.check) = (false, None);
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
