//! Looking now and then whether the files of a log are still there.

use std::sync::Arc;

use super::{Files, Log};
use crate::aof::integrity::Expected;
use crate::worker::Pending;

const CHECK_INTERVAL_MS: i64 = 1000;

impl Log {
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
    pub(super) fn expected(&self) -> Option<Expected> {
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
        self.warn_of_lost_files();
        self.abandon_file();
        self.files = Files::Lost;
    }

    pub(super) fn warn_of_lost_files(&self) {
        let path = self.folder.path().display();
        tracing::warn!("Files of the AOF in {path} are gone or changed; making it anew");
    }
}
