//! Changing the settings of a running server, all at once or not at all.

use std::mem;

use ruddle_config::{Config, Setting};

use super::Action;
use crate::Engine;
use crate::monitoring::stats::Stats;

/// Why settings that are valid could not be put into force.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ApplyError {
    /// The setting to blame.
    pub setting: &'static str,
    /// The cause, as `CONFIG SET` reports it.
    pub cause: String,
}

/// Given the new settings and those that were named, does the part of a change that can fail outside
/// the engine, such as binding a port. It takes effect at once, so it is the last step that can fail.
pub type Preparer = Box<dyn FnMut(&Config, &[&Setting]) -> Result<(), ApplyError>>;

impl Engine {
    /// Lets the server refuse a change of settings.
    pub fn set_preparer(&mut self, preparer: Preparer) {
        self.preparer = Some(preparer);
    }

    /// Hands the settings to the subsystems that keep their own copy. Runs at start-up and after each change.
    pub(crate) fn apply_config(&mut self) {
        self.configure_replication();
        self.configure_cluster();
        self.configure_quorum();
        self.configure_memory();
        self.configure_clients();
        self.update_slow_threshold();
        self.configure_notifications();
        self.db.set_counts_key_memory(self.config.monitoring.key_memory_histograms);
        self.renew_interest();
    }

    /// `CONFIG RESETSTAT`.
    pub(crate) fn reset_stats(&mut self) {
        self.stats = Stats::new(&self.table);
        self.db.reset_stats();
        self.clients.reset_stats();
        self.acl.reset_stats();
        self.scripting.reset_stats();
        self.expiry.reset_stats();
        self.reset_memory_stats();
        self.persistence.reset_stats();
        self.replication.reset_stats();
        self.reset_cluster_stats();
        self.quorum.iter_mut().for_each(|quorum| quorum.reset_stats());
    }

    /// Puts `new` into force. Every step that can fail comes before the swap.
    pub(crate) fn reconfigure(
        &mut self,
        mut new: Config,
        named: &[&Setting],
    ) -> Result<(), ApplyError> {
        // It would take a walk of every key.
        if new.monitoring.key_memory_histograms && !self.config.monitoring.key_memory_histograms {
            let cause = "memory tracking cannot be enabled at runtime".into();
            return Err(ApplyError { setting: "key-memory-histograms", cause });
        }
        self.check_quorum_settings(&new)?;
        let (claims, cluster_file) = (self.claim_files(&new)?, self.claim_cluster_file(&new)?);
        if let Some(prepare) = &mut self.preparer {
            prepare(&new, named)?;
        }
        mem::swap(&mut self.config, &mut new);
        let old = &new;
        for setting in
            named.iter().filter(|it| it.is_inert() && it.get(old) != it.get(&self.config))
        {
            tracing::info!("{} has no effect here. {}", setting.name(), setting.help());
        }
        if old.security.requirepass != self.config.security.requirepass {
            self.apply_requirepass();
        }
        self.announce_config();
        self.adopt_files(old, claims);
        self.adopt_cluster_file(cluster_file);
        Ok(())
    }

    /// Tells the subsystems and the server that the settings have changed.
    pub(crate) fn announce_config(&mut self) {
        self.apply_config();
        self.actions.push_back(Action::Reconfigure);
    }
}
