//! A replica taking in a snapshot. Its data is given up only once all of the new is known to be sound.
//!
//! ```text
//! read it, on a thread -> save the old data, if the new lacks some   -> swap it in
//!                                                                   \-> flush, load the file -> swap it in
//! ```
//!
//! The lower way is `repl-diskless-load disabled`: the first reading only checks, so that the two
//! sets of data are never in memory together.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use ruddle_config::DisklessLoad;
use ruddle_keyspace::{Expired, Flush};
use ruddle_persistence::rdb::{Dialect, Loaded};
use ruddle_persistence::snapshot::{FileSink, Sink};
use ruddle_persistence::{LoadError, Pending, Worker};
use ruddle_replication::Origin;

use super::loader::{Gauges, Inlet, Keys, Loader, Parsed};
use super::side_files::SideFiles;
use crate::Engine;
use crate::persistence::Scope;

/// Why a sync is given up, for the log.
type Fault = String;

#[derive(Default)]
pub(super) struct FullSync {
    job: Option<Job>,
    /// The count of changes at which the data was last put in a side file.
    saved_aside_at: Option<u64>,
    /// Last, so that a job is cancelled before its thread is waited for.
    thread: Option<Worker>,
}

struct Job {
    origin: Origin,
    /// `None` once the last byte has come.
    inlet: Option<Inlet>,
    gauges: Arc<Gauges>,
    step: Option<Step>,
    /// The old data is gone, so the load goes on even if the link does not.
    has_flushed: bool,
    end: Option<End>,
}

/// What became of a sound snapshot.
enum End {
    Installed(Loaded),
    /// It shows that the primary has lost the data.
    Refused,
}

enum Step {
    Reading(Pending<Result<Parsed, LoadError>>),
    Read(Parsed),
    SavingAside(Parsed, PathBuf, mpsc::Receiver<io::Result<()>>),
}

impl Drop for Job {
    fn drop(&mut self) {
        self.gauges.cancel();
    }
}

impl FullSync {
    #[inline]
    pub(super) fn is_active(&self) -> bool {
        self.job.is_some()
    }

    pub(super) fn add(&mut self, bytes: Bytes) {
        if let Some(Job { inlet: Some(inlet), .. }) = &self.job {
            inlet.send(bytes);
        }
    }

    pub(super) fn end(&mut self) {
        self.job.iter_mut().for_each(|job| job.inlet = None);
    }

    /// Whether the link must not be read just now. What follows the snapshot waits at the primary.
    pub(super) fn is_full(&self) -> bool {
        self.job.as_ref().is_some_and(|job| match (&job.inlet, &job.step) {
            (Some(inlet), Some(Step::Reading(_))) => inlet.is_full(),
            (inlet, _) => inlet.is_none(),
        })
    }
}

/// A file's sink that says how it ended.
struct Reporting(Box<FileSink>, mpsc::Sender<io::Result<()>>);

impl Reporting {
    fn report(sender: &mpsc::Sender<io::Result<()>>, outcome: io::Result<()>) -> io::Result<()> {
        let copy = outcome.as_ref().map_err(|error| io::Error::from(error.kind())).copied();
        // Nobody listens if the sync was given up meanwhile.
        let _ = sender.send(outcome);
        copy
    }
}

impl Sink for Reporting {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.write(bytes).or_else(|error| Self::report(&self.1, Err(error)))
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        Self::report(&self.1, self.0.finish())
    }
}

impl Engine {
    pub(super) fn key_count(&self) -> u64 {
        self.db.databases().map(|(_, database)| database.len() as u64).sum()
    }

    /// Whether `repl-diskless-load swapdb` is loading a snapshot while the old data is served.
    pub(crate) fn is_loading_aside(&self) -> bool {
        self.config.replication.repl_diskless_load == DisklessLoad::SwapDb
            && self.replication.full_sync.job.as_ref().is_some_and(|job| !job.has_flushed)
    }

    pub(super) fn begin_full_sync(&mut self, size: Option<u64>, origin: Origin) {
        match size {
            Some(size) => {
                tracing::info!("MASTER <-> REPLICA sync: receiving {size} bytes from master")
            }
            None => tracing::info!("MASTER <-> REPLICA sync: receiving streamed RDB from master"),
        }
        let loader = Loader::new(self);
        let ((inlet, arrivals), gauges) = (loader.pipe(self.waker.clone()), loader.gauges.clone());
        let (disk, folder) = (self.persistence.disk(), self.config.path("."));
        let has_room_for_both = self.key_count() == 0
            || self.config.replication.repl_diskless_load == DisklessLoad::SwapDb;
        let reading = self.read_in_background(move || match has_room_for_both {
            true => loader.load_arrivals(arrivals),
            false => loader.stage(arrivals, disk, folder),
        });
        match reading {
            Ok(step) => {
                let (inlet, step) = (Some(inlet), Some(step));
                let job = Job { origin, inlet, gauges, step, has_flushed: false, end: None };
                self.replication.full_sync.job = Some(job);
            }
            Err(fault) => self.replication.node.closed(&fault, self.db.now()),
        }
    }

    fn read_in_background(
        &mut self,
        read: impl FnOnce() -> Result<Parsed, LoadError> + Send + 'static,
    ) -> Result<Step, Fault> {
        let new = || Worker::new("ruddle-sync", self.waker.clone());
        let thread = self.replication.full_sync.thread.get_or_insert_with(new);
        thread
            .run(read)
            .map(Step::Reading)
            .map_err(|error| format!("no thread to load on: {error}"))
    }

    /// The link has closed.
    pub(super) fn abandon_full_sync(&mut self) {
        if let Some(job) = self.replication.full_sync.job.take_if(|job| !job.has_flushed) {
            self.discard_job(job);
        }
    }

    fn discard_job(&mut self, mut job: Job) {
        if job.has_flushed {
            self.persistence.end_loading();
        }
        self.db.free_later(job.step.take());
    }

    pub(super) fn advance_full_sync(&mut self) {
        let Some(mut job) = self.replication.full_sync.job.take() else { return };
        if job.has_flushed {
            self.persistence.set_loaded_bytes(job.gauges.read_bytes.load(Relaxed));
        }
        let outcome = self.take_steps(&mut job);
        if outcome.is_ok() && job.step.is_some() {
            self.replication.full_sync.job = Some(job);
            return;
        }
        let end = job.end.take();
        self.discard_job(job);
        match (outcome, end) {
            (Err(fault), _) => self.drive(|node, now| node.not_loaded(&fault, now)),
            (Ok(()), Some(End::Installed(loaded))) => {
                self.drive(|node, now| node.loaded(now));
                self.take_state_of(&loaded);
                self.note_primary_rdb_version(&loaded);
            }
            (Ok(()), _) => self.drive(|node, now| node.refuse_snapshot(now)),
        }
    }

    /// Goes as far as it can. It leaves no step once the job has its [`End`].
    fn take_steps(&mut self, job: &mut Job) -> Result<(), Fault> {
        while let Some(step) = job.step.take() {
            job.step = match step {
                Step::Reading(reading) => match reading.poll() {
                    None => return job.wait_at(Step::Reading(reading)),
                    Some(Ok(parsed)) => Some(Step::Read(parsed)),
                    Some(Err(error)) => return Err(format!("its snapshot does not load: {error}")),
                },
                Step::Read(_) if job.inlet.is_some() => return job.wait_at(step),
                Step::Read(parsed) if self.must_refuse(job, &parsed) => {
                    self.db.free_later(parsed);
                    job.end = Some(End::Refused);
                    None
                }
                Step::Read(parsed) if !self.must_save_aside(job.origin, &parsed) => {
                    self.install(job, parsed)?
                }
                Step::Read(_) if !self.is_snapshot_free() => return job.wait_at(step),
                Step::Read(parsed) => Some(self.save_aside(parsed)?),
                Step::SavingAside(parsed, path, outcome) => match outcome.try_recv() {
                    Err(mpsc::TryRecvError::Empty) => {
                        return job.wait_at(Step::SavingAside(parsed, path, outcome));
                    }
                    Ok(Ok(())) => {
                        tracing::warn!(
                            "The primary's data does not follow from this replica's, as after a \
                             restart or a partition. The {} keys that it replaces are saved in {}",
                            self.key_count(),
                            path.display()
                        );
                        self.prune_side_files(path);
                        self.replication.full_sync.saved_aside_at = Some(self.db.changes());
                        self.install(job, parsed)?
                    }
                    failed => {
                        self.db.free_later(parsed);
                        let error = failed.ok().and_then(Result::err);
                        return Err(not_saved(&error.unwrap_or(io::ErrorKind::Interrupted.into())));
                    }
                },
            };
        }
        Ok(())
    }

    /// Whether the snapshot of a primary that does not say what it has lost shows that it lost the data.
    fn must_refuse(&self, job: &Job, parsed: &Parsed) -> bool {
        matches!(job.origin, Origin::Restarted { .. })
            && self.lacks_most_keys(parsed)
            && self.replication.node.may_refuse_snapshot(self.now())
    }

    fn lacks_most_keys(&self, parsed: &Parsed) -> bool {
        parsed.loaded.keys < self.key_count().div_ceil(2)
    }

    fn side_files(&self) -> SideFiles {
        SideFiles::new(self.config.path("."), self.replication.node.settings.announced_port)
    }

    fn prune_side_files(&mut self, latest: PathBuf) {
        let (files, disk) = (self.side_files(), self.persistence.disk());
        let prune = move || {
            if let Err(error) = files.prune(&*disk, &latest) {
                tracing::warn!("Cannot remove older side files: {error}");
            }
        };
        // The thread has just read the snapshot, so it runs, and nobody needs the outcome.
        let _ = self.replication.full_sync.thread.as_mut().map(|thread| thread.run(prune));
    }

    fn must_save_aside(&self, origin: Origin, parsed: &Parsed) -> bool {
        let is_suspect = match origin {
            Origin::Related => false,
            Origin::Requested => {
                self.key_count() != 0 && self.may_have_unshared_writes(&parsed.loaded)
            }
            Origin::Restarted { may_be_whole: true } => parsed.loaded.keys < self.key_count(),
            Origin::Unrelated | Origin::Behind | Origin::Branched | Origin::Restarted { .. } => {
                self.key_count() != 0
            }
            // As after a crash, which leaves no position in an AOF.
            Origin::Unknown => self.lacks_most_keys(parsed),
        };
        is_suspect
            && self.config.replication.replica_save_unrelated_data
            && self.replication.full_sync.saved_aside_at != Some(self.db.changes())
    }

    fn save_aside(&mut self, parsed: Parsed) -> Result<Step, Fault> {
        let path = self.side_files().path_at(self.now());
        let file = FileSink::new(self.persistence.disk(), path.clone(), true);
        let (sender, outcome) = mpsc::channel();
        let sink = Box::new(Reporting(Box::new(file), sender));
        let version = self.rdb_dialect().version_for(&self.db);
        let version = version.or_else(|_| Dialect::Redis.version_for(&self.db));
        let started = version.map_err(io::Error::other);
        let started =
            started.and_then(|version| self.try_snapshot(version, Scope::Everything, sink));
        started.map(|_| Step::SavingAside(parsed, path, outcome)).map_err(|error| not_saved(&error))
    }

    /// Gives up the old data. Returns the step that is left if the new is still in its file.
    fn install(&mut self, job: &mut Job, parsed: Parsed) -> Result<Option<Step>, Fault> {
        let refused = |error: ruddle_dispatch::Error| {
            format!("its functions do not load: {}", error.text().escape_ascii())
        };
        let (file, size) = match parsed.keys {
            Keys::InFile(file, size) => (file, size),
            Keys::InMemory(keyspace) => {
                self.adopt_loaded(*keyspace, &parsed.loaded).map_err(refused)?;
                self.select_stream_db(&parsed.loaded);
                self.adopt_open_slots(&parsed.loaded);
                job.end = Some(End::Installed(parsed.loaded));
                return Ok(None);
            }
        };
        let sources: Vec<_> = parsed.loaded.libraries.iter().map(Vec::as_slice).collect();
        self.db.set_expired(Expired::Kept);
        let replaced = if sources.is_empty() { Ok(()) } else { self.replace_libraries(&sources) };
        self.reset_expiry();
        replaced.map_err(refused)?;

        tracing::info!("MASTER <-> REPLICA sync: Flushing old data");
        self.drive(|node, _| node.flushed());
        let when =
            if self.config.replication.replica_lazy_flush { Flush::Later } else { Flush::Now };
        for index in self.db.databases().map(|(index, _)| index).collect::<Vec<_>>() {
            self.db.flush(index, when);
        }
        self.publish_changes();
        tracing::info!("MASTER <-> REPLICA sync: Loading DB in memory");
        self.persistence.begin_loading(self.now(), size);
        let loader = Loader::new(self);
        (job.gauges, job.has_flushed) = (Arc::clone(&loader.gauges), true);
        self.read_in_background(move || loader.load_file(file, size)).map(Some)
    }
}

impl Job {
    fn wait_at(&mut self, step: Step) -> Result<(), Fault> {
        self.step = Some(step);
        Ok(())
    }
}

fn not_saved(error: &io::Error) -> Fault {
    format!(
        "its data is unrelated to ours, and ours cannot be saved first: {error}. \
         To give ours up, set replica-save-unrelated-data to no"
    )
}
