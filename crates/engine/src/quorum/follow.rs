//! A follower's data: the log's snapshot, and the committed entries after it.

use std::mem;

use ruddle_quorum::{Committed, Index};

use crate::Engine;

impl Engine {
    /// Replaces the data with the log's snapshot. Returns `false` if there is none yet.
    pub(super) fn rebuild(&mut self) -> Result<bool, String> {
        self.abandon_compaction();
        self.cancel_snapshot();
        if self.node().position().is_some() {
            self.drive(|node, _| node.forget_history());
        }
        let Some(snapshot) = self.quorum().log.snapshot().filter(|_| !self.is_loading()) else {
            return Ok(false);
        };
        self.switch_to(crate::ClientId::SERVER);
        match self.load_log_snapshot(&snapshot.path) {
            Ok(()) => {}
            // The server is stopping, or the log has moved on to another file meanwhile.
            Err(_) if self.is_loading() => return Ok(false),
            Err(_) if self.quorum().log.snapshot().as_ref() != Some(&snapshot) => return Ok(false),
            Err(error) => return Err(error.to_string()),
        }
        let quorum = self.quorum_mut();
        quorum.member.loaded(snapshot.index, snapshot.time_limit_us);
        quorum.counters.rebuilds += 1;
        if quorum.published < snapshot.index {
            quorum.published = snapshot.index;
            self.close_subscribers_of_data();
        }
        Ok(true)
    }

    /// Applies some of the committed entries that follow `index`.
    pub(super) fn apply_after(&mut self, index: Index) -> Result<(), String> {
        let Some(entries) = self.quorum().log.read_after(index) else {
            self.quorum_mut().member.fell_behind();
            return Ok(());
        };
        self.switch_to(crate::ClientId::SERVER);
        self.read_clock();
        for Committed { index, time_limit_us, commands } in entries {
            // Nobody is to hear a message again when its entry is replayed.
            let is_replayed = index <= self.quorum().published;
            let subscribers = is_replayed.then(|| mem::take(&mut self.pubsub));
            let outcome = self.apply_log_entry(&commands);
            if let Some(subscribers) = subscribers {
                self.pubsub = subscribers;
            }
            outcome.map_err(|error| {
                format!("entry {index} of the log: {error}; see quorum-stop-on-failed-command")
            })?;
            self.pass_to_replicas(commands);
            let quorum = self.quorum_mut();
            quorum.member.applied(index, time_limit_us);
            quorum.published = quorum.published.max(index);
        }
        Ok(())
    }
}
