//! Changing to a new incremental file, at the cut of a rewrite.

use std::io;
use std::sync::Arc;

use super::Log;
use super::preparation::Readiness;
use crate::aof::appender::{Failure, Tail};
use crate::aof::manifest::Listed;
use crate::disk::File;
use crate::worker::Pending;

/// The change to a new incremental file, under way on the worker.
pub(super) struct Rotation {
    result: Pending<Result<Arc<dyn File>, Failure>>,
    pub(super) next: Listed,
    previous: Option<Tail>,
    readiness: Readiness,
}

impl Log {
    /// Whether a rewrite has yet to make its new file. Commands wait in memory until it has.
    pub fn is_between_files(&self) -> bool {
        self.is_preparing()
            || self.rotation.as_ref().is_some_and(|rotation| !rotation.result.is_done())
    }

    pub(super) fn rotate(&mut self, readiness: Readiness) -> io::Result<Listed> {
        let synced = self.appender.collect_sync(Pending::poll);
        self.note(synced);
        if self.fault.is_some() || !self.continuous {
            self.abandon_file();
        }
        let (folder, mut manifest) = (self.folder.clone(), self.manifest.clone());
        let next = manifest.successor(manifest.incrementals.last(), &folder.stem, "incr.aof");
        manifest.incrementals.push(next.clone());
        let (previous, remainder) = self.appender.leave_file().unzip();
        let (listed, prepared) = (next.clone(), readiness.clone());
        let queued = self.worker.run(move || {
            let is_lost = prepared.are_files_lost();
            let Some(remainder) = remainder.filter(|_| !is_lost) else {
                prepared.wait().map_err(Failure::Retryable)?;
                // A start must not take what is left of lost files for a rewrite that was cut short.
                let marked = if is_lost { Ok(()) } else { folder.mark_unlisted_rewrite() };
                return marked.and_then(|()| folder.create(&listed)).map_err(Failure::Retryable);
            };
            remainder.store().map_err(Failure::Lost)?;
            prepared.wait().map_err(Failure::Retryable)?;
            let file = folder.create(&listed).map_err(Failure::Retryable)?;
            folder.write_manifest(&manifest).map_err(Failure::Retryable)?;
            Ok(file)
        });
        let result = queued.inspect_err(|error| {
            self.note(Err(Failure::Lost(io::Error::new(error.kind(), error.to_string()))));
        })?;
        self.rotation = Some(Rotation { result, next: next.clone(), previous, readiness });
        Ok(next)
    }

    pub(super) fn collect_rotation(&mut self, wait: bool) {
        let Some(Rotation { result, .. }) = &self.rotation else { return };
        let Some(result) = (if wait { Some(result.wait()) } else { result.poll() }) else { return };
        // A sync that was running came before the rotation, and may have taken its error.
        let earlier_sync = self.appender.collect_sync(|result| Some(result.wait()));
        let Some(Rotation { next, previous, readiness, .. }) = self.rotation.take() else { return };
        self.collect_preparation();
        let previous = previous.filter(|_| !readiness.are_files_lost());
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
                if previous.is_some() && readiness.wait().is_ok() {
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
}
