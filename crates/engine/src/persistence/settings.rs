//! Claiming the files that the settings name, so that two servers never write the same ones.

use std::io;

use ruddle_config::Config;
use ruddle_persistence::aof::Log;

use super::aof::configure_log;
use super::save::Claim;
use crate::{ApplyError, Engine};

/// The files that new settings need and that the server did not have.
pub(crate) struct Claims {
    dump: Option<Claim>,
    log: Option<Log>,
}

impl Engine {
    /// Claims the RDB file for a server with save points. A folder that cannot be written is no
    /// reason to refuse: the first save will report it.
    pub(super) fn claim_dump_for_save_points(&self, config: &Config) -> io::Result<Option<Claim>> {
        if config.snapshot.save.is_empty() || config.sentinel_mode {
            return Ok(None);
        }
        match self.claim_dump(config) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                tracing::warn!("Snapshots are likely to fail: {error}");
                Ok(None)
            }
            claimed => claimed,
        }
    }

    /// The part of a change of settings that can fail.
    pub(crate) fn claim_files(&self, new: &Config) -> Result<Claims, ApplyError> {
        let (old, moves) = (&self.config, new.general.dir != self.config.general.dir);
        let blame = |setting: &'static str| {
            let setting = if moves { "dir" } else { setting };
            move |error: io::Error| ApplyError { setting, cause: error.to_string() }
        };
        let renames = new.snapshot.dbfilename != old.snapshot.dbfilename;
        let mut claims = Claims { dump: None, log: None };
        if moves || renames || new.snapshot.save != old.snapshot.save {
            let blamed = blame(if renames { "dbfilename" } else { "save" });
            claims.dump = self.claim_dump_for_save_points(new).map_err(blamed)?;
        }
        let has_log = self
            .persistence
            .aof
            .log
            .as_ref()
            .is_some_and(|log| log.folder().path() == self.aof_folder(new).path());
        if new.aof.appendonly && !has_log && moves && old.aof.appendonly {
            let cause = "no AOF would take writes until the new one is whole; \
                set appendonly to no first, and to yes afterwards";
            return Err(ApplyError { setting: "dir", cause: cause.into() });
        }
        if new.aof.appendonly && !has_log && !old.aof.appendonly {
            claims.log = Some(self.open_log(new).map_err(blame("appendonly"))?);
        }
        Ok(claims)
    }

    /// Follows a change of settings from `old`.
    pub(crate) fn adopt_files(&mut self, old: &Config, Claims { dump, log }: Claims) {
        if dump.is_some() {
            self.persistence.saves.claim = dump;
        }
        self.release_unneeded_claim();
        if log.is_some() || self.config.aof.appendonly != old.aof.appendonly {
            if old.aof.appendonly {
                self.stamp_stop();
            }
            let former = self.stop_aof();
            if let Some(mut log) = log.or(former).filter(|_| self.config.aof.appendonly) {
                log.start();
                self.record_in(log);
                if self.is_snapshot_free() {
                    // A failure is in the log, and the cron tries again.
                    let _ = self.start_rewrite();
                }
            }
        }
        if let Some(log) = &mut self.persistence.aof.log {
            configure_log(log, &self.config);
        }
        self.update_disk_fault();
    }
}
