//! What admission refuses or puts off for the sake of the files.

use ruddle_dispatch::{Error, Flags, Listed, Outcome};
use ruddle_persistence::aof::Log;

use crate::{ClientId, Context};

impl Context {
    /// Whether any of the checks here can refuse or put off a command just now.
    #[inline]
    pub(crate) fn may_files_hold_commands_back(&self) -> bool {
        let persistence = &self.persistence;
        persistence.fault.is_some() || persistence.loading.is_some() || persistence.job.is_some()
    }

    /// What a write is answered while the disk is failing.
    #[inline]
    pub(crate) fn disk_fault(&self) -> Option<&Error> {
        self.persistence.fault.as_ref()
    }

    pub(super) fn review_disk_fault(&mut self) {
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

    /// Refuses a write that could not be kept. `PING` is refused too, so that monitors notice.
    #[inline]
    pub(crate) fn check_disk(&self, command: Listed) -> Outcome {
        match self.disk_fault() {
            Some(_) if command.name == "ping" => self.check_disk_for(Flags::WRITE),
            Some(_) => self.check_disk_for(self.flags_in_effect(command)),
            None => Ok(()),
        }
    }

    #[inline]
    pub(crate) fn check_disk_for(&self, flags: Flags) -> Outcome {
        match self.disk_fault() {
            Some(fault) if flags.contains(Flags::WRITE) && !self.is_replaying() => {
                Err(fault.clone())
            }
            _ => Ok(()),
        }
    }

    /// Refuses a command that needs the data while that is being loaded.
    #[inline]
    pub(crate) fn check_loading(&self, command: Listed) -> Outcome {
        if self.persistence.loading.is_none() {
            return Ok(());
        }
        let lacking = match &self.client().transaction {
            Some(transaction) if command.name == "exec" => transaction.lacking_flags,
            _ => !command.flags,
        };
        if lacking.contains(Flags::LOADING) { Err(Error::Loading) } else { Ok(()) }
    }

    /// Whether the caller's write is to be postponed, since the running snapshot keeps too much
    /// memory already.
    #[inline]
    pub(crate) fn must_wait_for_snapshot(&mut self, command: Listed, argv: &[&[u8]]) -> bool {
        self.persistence.job.is_some() && self.must_postpone_write(command, argv)
    }

    /// Whether a blocked client waits only for the snapshot. Its requests then still run if it
    /// finishes sending, as they would have without one.
    #[must_use]
    pub fn is_parked(&self, id: ClientId) -> bool {
        self.is_postponed(id) && !self.pause.is_on()
    }

    /// Whether any write can be postponed just now.
    #[inline]
    pub(super) fn are_writes_held(&self) -> bool {
        self.is_snapshot_over_limit()
    }

    #[inline(never)]
    fn must_postpone_write(&mut self, command: Listed, argv: &[&[u8]]) -> bool {
        const WRITES: Flags = Flags::WRITE.union(Flags::MAY_REPLICATE);
        // A blocked client that is being served would lose its turn.
        if !self.flags_in_effect(command).intersects(WRITES)
            || !self.are_writes_held()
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
        self.persistence.has_parked_writers |= must_wait;
        must_wait
    }
}
