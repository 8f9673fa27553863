//! Keeping the [history](crate::aof::history) within its age and size.

use super::Log;
use crate::aof::Retention;

const PRUNING_INTERVAL_MS: i64 = 60_000;

impl Log {
    /// Sets how much history rewrites keep. With `None` they keep no more, and what is there stays, so
    /// that a start with the wrong settings does not destroy it.
    pub fn set_retention(&mut self, retention: Option<Retention>) {
        if self.retention != retention {
            (self.retention, self.pruned_ms) = (retention, None);
        }
    }

    /// Has a thread remove what is too old or too much: once a minute, and after a rewrite.
    pub fn prune_history(&mut self, now_ms: i64) {
        let is_due = self.pruned_ms.is_none_or(|then| (now_ms - then).abs() >= PRUNING_INTERVAL_MS);
        let Some(retention) = self.retention.filter(|_| is_due && self.rewrite.is_none()) else {
            return;
        };
        self.pruned_ms = Some(now_ms);
        let folder = self.folder.clone();
        // Freeing a large file's blocks takes long, and the other worker has syncs to do.
        let _ = self.closer.run(move || {
            if let Err(error) = folder.prune_history(retention, now_ms) {
                tracing::warn!("Cannot prune the AOF's history: {error}");
            }
        });
    }
}
