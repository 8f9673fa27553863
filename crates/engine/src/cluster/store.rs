//! Keeping `nodes.conf` on disk.
//!
//! A thread of its own writes it, always whole and synced. The executor waits for that only before
//! the node sends a vote, an answer to an operator or the like; what it merely learns from gossip
//! holds up no client.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use ruddle_cluster::{Cluster, Settings, UnixMs, Urgency};
use ruddle_config::{Readers, replace_file};
use ruddle_persistence::disk::{Lock, RealDisk, claim};
use ruddle_persistence::{Pending, Worker};

/// The rest after a failed attempt.
const RETRY_MS: i64 = 1000;

/// The least time before a save that is not urgent, so that a burst of news is written once.
const GATHER_MS: i64 = 100;

pub(crate) struct Store {
    path: PathBuf,
    /// Dropped before the lock, so that its last write is over by then.
    worker: Worker,
    writing: Option<Pending<io::Result<()>>>,
    /// When the last attempt began or ended.
    attempted: UnixMs,
    /// When and why the last attempt failed, if it did.
    failed: Option<(UnixMs, io::Error)>,
    _lock: Lock,
}

/// The right to another file.
pub(crate) struct Claim {
    path: PathBuf,
    lock: Lock,
}

impl Store {
    /// Claims the file, and returns the node that it describes, or a new one if there is no file.
    pub(super) fn open(
        path: &Path,
        settings: Settings,
        seed: u64,
        now: UnixMs,
    ) -> Result<(Self, Cluster), String> {
        let name = path.display();
        let lock = claim(&RealDisk, path).map_err(|error| error.to_string())?;
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read.map_err(|error| format!("{name}: {error}"))?,
        };
        let mut cluster = if bytes.is_empty() {
            Cluster::new(settings, seed, now)
        } else {
            let way_out = "repair it, or remove it to start as a new node";
            Cluster::from_conf(&String::from_utf8_lossy(&bytes), settings, seed, now)
                .map_err(|error| format!("{name}:{error}; {way_out}"))?
        };
        let worker = Worker::new("cluster-config", Arc::new(|| ()));
        let mut store = Self {
            path: path.into(),
            worker,
            writing: None,
            attempted: now,
            failed: None,
            _lock: lock,
        };
        store.save(&mut cluster).map_err(|error| error.to_string())?;
        Ok((store, cluster))
    }

    /// Claims another file for [`move_to`](Self::move_to), unless `path` is the present one.
    pub(super) fn claim_other(&self, path: PathBuf) -> io::Result<Option<Claim>> {
        if path == self.path {
            return Ok(None);
        }
        Ok(Some(Claim { lock: claim(&RealDisk, &path)?, path }))
    }

    /// Saves to the claimed file from now on.
    pub(super) fn move_to(&mut self, claim: Claim, cluster: &mut Cluster, now: UnixMs) {
        self.path = claim.path;
        let outcome = self.save(cluster);
        self.note(outcome, now);
        self._lock = claim.lock;
    }

    /// Saves as soon as the changes call for, and tries again after a failure.
    pub(super) fn keep_up(&mut self, cluster: &mut Cluster, now: UnixMs) {
        if let Some(outcome) = self.writing.as_ref().and_then(Pending::poll) {
            self.writing = None;
            self.note(outcome, now);
        }
        let outcome = match (cluster.unsaved(), &self.failed) {
            (_, Some((failed, _))) if (now - failed).abs() < RETRY_MS => return,
            (Some(Urgency::Now), _) => self.save(cluster),
            (None, None) => return,
            _ if self.writing.is_some() || (now - self.attempted).abs() < GATHER_MS => return,
            _ => match self.begin(cluster) {
                Ok(writing) => {
                    (self.writing, self.attempted) = (Some(writing), now);
                    return cluster.saved();
                }
                Err(error) => Err(error),
            },
        };
        self.note(outcome, now);
    }

    pub(crate) fn fault(&self) -> Option<&io::Error> {
        self.failed.as_ref().map(|(_, error)| error)
    }

    /// Saves, and waits for that.
    pub(crate) fn save(&mut self, cluster: &mut Cluster) -> io::Result<()> {
        self.begin(cluster)?.wait()?;
        self.writing = None;
        cluster.saved();
        Ok(())
    }

    fn begin(&mut self, cluster: &Cluster) -> io::Result<Pending<io::Result<()>>> {
        let (path, text) = (self.path.clone(), cluster.to_conf());
        self.worker.run(move || {
            replace_file(&path, text.as_bytes(), Readers::Umask).map_err(|error| {
                io::Error::new(error.kind(), format!("{}: {error}", path.display()))
            })
        })
    }

    fn note(&mut self, outcome: io::Result<()>, now: UnixMs) {
        match (&outcome, &self.failed) {
            (Err(error), None) => tracing::error!(
                "cannot save the cluster's configuration: {error}; until that works, this node \
                 falls silent on the bus rather than vote or change its role or slots unrecorded"
            ),
            (Ok(()), Some(_)) => tracing::info!("the cluster's configuration is saved again"),
            _ => {}
        }
        self.attempted = now;
        self.failed = outcome.err().map(|error| (now, error));
    }
}
