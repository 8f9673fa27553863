//! A rewrite, from its cut to its entry in the manifest.

use std::io;
use std::sync::Arc;

use super::preparation::{BaseSink, Readiness};
use super::{Files, Log};
use crate::aof::folder::BaseFormat;
use crate::aof::manifest::{Listed, Manifest};
use crate::disk::File;
use crate::snapshot::FileSink;
use crate::worker::Pending;

pub(super) struct Rewrite {
    base: Listed,
    /// The file that starts at the cut, if the log is recording.
    incremental: Option<Listed>,
    readiness: Readiness,
    /// Why this rewrite can no longer succeed.
    failure: Option<io::Error>,
    commit: Option<Commit>,
}

impl Rewrite {
    pub(super) fn is_committing(&self) -> bool {
        self.commit.as_ref().is_some_and(|commit| !commit.result.is_done())
    }
}

struct Commit {
    result: Pending<io::Result<Vec<Arc<dyn File>>>>,
    base_bytes: u64,
    /// The replaced files that stay.
    history: Vec<Listed>,
}

impl Log {
    /// Marks the cut of a rewrite, without touching the disk. Returns what takes the snapshot of this
    /// moment. See [`FileSink::new`] for the last argument.
    pub fn begin_rewrite(
        &mut self,
        format: BaseFormat,
        writes_back_steadily: bool,
    ) -> io::Result<BaseSink> {
        assert!(self.rewrite.is_none(), "one rewrite runs at a time");
        let readiness =
            self.start_preparation().inspect_err(|error| self.note_failed_rewrite(error))?;
        let suffix = if format == BaseFormat::Rdb { "base.rdb" } else { "base.aof" };
        let base = self.manifest.successor(self.manifest.base.as_ref(), &self.folder.stem, suffix);
        let incremental = self.recording.then(|| self.rotate(readiness.clone())).transpose()?;
        let (disk, path) = (Arc::clone(&self.folder.disk), self.folder.path_of(&base.name));
        let file = FileSink::new(disk, path, writes_back_steadily);
        let sink = BaseSink { file, readiness: readiness.clone() };
        self.rewrite = Some(Rewrite { base, incremental, readiness, failure: None, commit: None });
        Ok(sink)
    }

    pub(super) fn fail_rewrite(&mut self, error: io::Error) {
        if let Some(rewrite) = &mut self.rewrite {
            rewrite.failure.get_or_insert(error);
        }
    }

    /// Writes go on while lost files are made anew, but not once that has failed.
    fn note_failed_rewrite(&mut self, error: &io::Error) {
        if self.files == Files::Lost && self.recording && error.kind() != io::ErrorKind::Interrupted
        {
            self.report(io::Error::new(error.kind(), error.to_string()));
        }
    }

    /// Takes the outcome of writing the base: its size, or why there is none.
    pub fn base_written(&mut self, outcome: io::Result<u64>, now_ms: i64) {
        self.collect_rotation(true);
        self.collect_preparation();
        let Some(rewrite) = self.rewrite.as_mut().filter(|r| r.commit.is_none()) else { return };
        let base_bytes = match outcome {
            Ok(base_bytes) if rewrite.failure.is_none() => base_bytes,
            Ok(_) => return,
            Err(error) => return self.fail_rewrite(error),
        };
        let is_replaced = |old: &&Listed| Some(*old) != rewrite.incremental.as_ref();
        let generation: Vec<_> = self.manifest.live().filter(is_replaced).cloned().collect();
        let history = self.manifest.history.iter().filter(is_replaced).chain(&generation);
        let history = history.cloned().collect();
        // What has the names of lost files may be anything.
        let retires = self.retention.is_some() && self.files != Files::Lost;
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
            if retires && let Err(error) = folder.retire(&generation, now_ms) {
                tracing::warn!("Cannot keep the replaced AOF in its history: {error}");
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
        let Rewrite { base, incremental, readiness, failure, commit } = self.rewrite.take()?;
        let unlisted = incremental.clone().filter(|file| !self.manifest.live().any(|f| f == file));
        let outcome = match (committed, commit) {
            (Some(Ok(removed)), Some(Commit { base_bytes, history, .. })) => {
                self.close(removed);
                self.pruned_ms = None;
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
                let unlisted = unlisted.filter(|file| !self.manifest.history.contains(file));
                // In a folder that was never ready, files of these names are not ours.
                if readiness.wait().is_ok() {
                    self.remove_in_background(unlisted.into_iter().chain([base]).collect());
                }
                Err(failure.unwrap_or_else(|| io::Error::other("no base was written")))
            }
        };
        if !self.continuous {
            self.appender.abandon();
        }
        Some(outcome.inspect_err(|error| self.note_failed_rewrite(error)))
    }

    /// The next rewrite gives its files the same names, but makes them only after this job.
    fn remove_in_background(&mut self, files: Vec<Listed>) {
        let folder = self.folder.clone();
        if let Ok(removed) = self.worker.run(move || folder.remove(&files)) {
            // Without a thread they are closed by the worker.
            let _ = self.closer.run(move || drop(removed.wait()));
        }
    }
}
