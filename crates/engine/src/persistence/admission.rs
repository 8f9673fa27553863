//! What admission refuses or puts off for the sake of the files.

use ruddle_dispatch::{Error, Flags, Listed};
use ruddle_persistence::aof::Log;

use crate::{ClientId, Engine};

impl Engine {
    /// Whether data is being loaded.
    #[inline]
    pub(crate) fn is_loading(&self) -> bool {
        self.persistence.loading.is_some()
    }

    /// Whether [`must_wait_for_disk`](Self::must_wait_for_disk) can hold for any command just now.
    #[inline]
    pub(crate) fn has_write_backpressure(&self) -> bool {
        self.is_aof_backlogged() || self.persistence.job.is_some() && self.may_postpone_writes()
    }

    /// Whether the caller's write is to be postponed, since the running snapshot keeps too much
    /// memory already, or the AOF cannot take it yet.
    #[inline(never)]
    pub(crate) fn must_wait_for_disk(&mut self, command: Listed, argv: &[&[u8]]) -> bool {
        self.persistence.job.is_some() && self.must_postpone_write(command, argv)
            || self.must_wait_for_aof(command)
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

    /// Whether a blocked client waits only for the snapshot. Its requests then still run if it
    /// finishes sending, as they would have without one.
    #[must_use]
    pub fn is_postponed_for_disk(&self, id: ClientId) -> bool {
        self.is_postponed(id) && !self.pause.is_on()
    }

    /// Whether any write can be postponed just now.
    #[inline]
    pub(super) fn may_postpone_writes(&self) -> bool {
        self.is_snapshot_over_limit()
    }

    #[inline(never)]
    fn must_postpone_write(&mut self, command: Listed, argv: &[&[u8]]) -> bool {
        const WRITES: Flags = Flags::WRITE.union(Flags::MAY_REPLICATE);
        // A blocked client that is being served would lose its turn.
        if !self.flags_in_effect(command).intersects(WRITES)
            || !self.may_postpone_writes()
            || !self.may_block()
            || self.blocking.is_retrying(self.caller)
        {
            return false;
        }
        let has_key = |command: Listed, argv: &[&[u8]], test: &dyn Fn(&[u8]) -> bool| {
            let mut found = false;
            command.for_each_key(argv, |position, _| found |= test(argv[position]));
            found
        };
        let is_unsaved = |key: &[u8]| self.db.is_unsaved(key);
        let must_wait = match &self.clients[self.caller].transaction {
            // Its timeout must run.
            _ if command.flags.contains(Flags::BLOCKING) => false,
            Some(transaction) if command.name == "exec" => {
                let mut writes = transaction.iter().filter(|it| it.0.flags.intersects(WRITES));
                writes.any(|(command, argv)| has_key(command, &argv, &is_unsaved))
            }
            _ => has_key(command, argv, &is_unsaved),
        };
        self.persistence.has_postponed_writers |= must_wait;
        must_wait
    }
}
