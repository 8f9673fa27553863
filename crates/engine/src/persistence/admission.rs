//! What admission refuses or postpones while data loads, or the disk fails or is behind.

use ruddle_dispatch::{Error, Flags, Listed};
use ruddle_persistence::aof::Log;

use crate::{ClientId, Engine};

const WRITES: Flags = Flags::WRITE.union(Flags::MAY_REPLICATE);

/// Reads and messages go on. A blocking command would lose its timeout, or its place in line.
const NEVER_POSTPONED: Flags = Flags::READONLY.union(Flags::PUBSUB).union(Flags::BLOCKING);

impl Engine {
    /// Whether data is being loaded.
    #[inline]
    pub(crate) fn is_loading(&self) -> bool {
        self.persistence.loading.is_some()
    }

    /// Whether [`must_wait_for_disk`](Self::must_wait_for_disk) can hold for any command just now.
    #[inline]
    pub(crate) fn has_write_backpressure(&self) -> bool {
        self.is_aof_backlogged() || self.is_snapshot_over_limit()
    }

    /// Whether the caller's write is to be postponed, since the running snapshot keeps too much
    /// memory already, or the AOF cannot take it yet.
    #[inline(never)]
    pub(crate) fn must_wait_for_disk(&mut self, command: Listed, argv: &[&[u8]]) -> bool {
        if !self.flags_in_effect(command).intersects(WRITES)
            || command.flags.intersects(NEVER_POSTPONED)
            || !self.may_block()
        {
            return false;
        }
        let waits_for_snapshot =
            self.is_snapshot_over_limit() && self.writes_unsaved_key(command, argv);
        self.persistence.has_postponed_writers |= waits_for_snapshot;
        waits_for_snapshot || self.is_aof_backlogged()
    }

    /// What a write is answered while the disk is failing.
    #[inline]
    pub(crate) fn disk_fault(&self) -> Option<&Error> {
        self.persistence.fault.as_ref()
    }

    pub(super) fn update_disk_fault(&mut self) {
        let has_failed_save = self.persistence.saves.failed_ms.is_some()
            && self.config.snapshot.stop_writes_on_bgsave_error
            && self.has_save_points();
        self.persistence.fault = match self.persistence.aof.log.as_ref().and_then(Log::fault) {
            _ if has_failed_save => Some(Error::SnapshotFailing),
            Some(error) => {
                let text = error.to_string();
                Some(Error::AofFailing(text.split(" (os error").next().unwrap_or(&text).into()))
            }
            None => None,
        };
    }

    /// Whether a client waits only for the disk. Its requests then still run if it finishes sending,
    /// as they would have without that wait; see [`client_left`](Self::client_left).
    #[must_use]
    pub fn is_postponed_for_disk(&self, id: ClientId) -> bool {
        self.is_postponed(id) && !self.pause.is_on()
    }

    /// Whether a write would add to what the running snapshot keeps.
    fn writes_unsaved_key(&self, command: Listed, argv: &[&[u8]]) -> bool {
        let has_unsaved_key = |command: Listed, argv: &[&[u8]]| {
            let mut found = false;
            command.for_each_key(argv, |position, _| found |= self.db.is_unsaved(argv[position]));
            found
        };
        match &self.client().transaction {
            Some(transaction) if command.name == "exec" => {
                let mut writes = transaction.iter().filter(|it| it.0.flags.intersects(WRITES));
                writes.any(|(command, argv)| has_unsaved_key(command, &argv))
            }
            _ => has_unsaved_key(command, argv),
        }
    }
}
