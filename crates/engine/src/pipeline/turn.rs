//! The work between commands. Whatever can be long is done in slices, so that no client waits on it.

use std::time::{Duration, Instant};

use crate::{ClientId, Engine};

/// The longest that one kind of background work holds the executor.
pub(crate) const SLICE: Duration = Duration::from_micros(500);

impl Engine {
    /// What must happen at the start of each turn, before requests run.
    #[inline]
    pub fn after_sleep(&mut self) {
        if self.quorum.is_some() {
            self.quorum_turn();
        }
    }

    /// What must happen at the end of each turn, before output is sent.
    pub fn before_sleep(&mut self) {
        self.switch_to(ClientId::SERVER);
        if self.nested_loop.is_active() {
            return;
        }
        while let Some(id) = self.nested_loop.disconnected.pop() {
            self.disconnect(id);
        }
        self.deliver_deferred_link_events();
        if self.cluster.is_some() {
            self.cluster_turn();
        }
        if self.pause.next_check().is_some() {
            self.update_pause();
        }
        if self.blocking.next_deadline().is_some() {
            self.read_clock();
            self.time_out_blocked_clients();
        }
        if self.expiry.time_to_sweep() == Some(Duration::ZERO) {
            self.resume_sweep();
        }
        if self.sentinel.is_some() {
            self.run_sentinel();
        }
        self.memory_before_sleep();
        self.modules_before_sleep();
        self.retry_after_disk_write();
        self.advance_snapshot();
        self.advance_defrag();
        self.run_family_work();
        if self.blocking.has_ready_keys() {
            self.serve_blocked_clients();
        }
        if self.is_migration_busy() {
            self.migration_turn();
        }
        self.replication_before_sleep();
        if self.tracking.is_on() {
            self.finish_tracking_turn();
        }
    }

    /// The periodic work. Call it once at start-up, and then `hz` times a second.
    pub fn cron(&mut self) {
        if self.debug_switches.is_cron_paused() || self.nested_loop.is_active() {
            return;
        }
        self.switch_to(ClientId::SERVER);
        self.stopwatch.calibrate();
        self.read_clock();
        self.modules_cron();
        self.clients_cron();
        self.monitoring_cron();
        self.hot_keys_cron();
        self.changes_cron();
        self.families_cron();
        self.sweep_expired();
        self.defrag_cron();
        self.packing_cron();
        self.persistence_cron();
        self.replication_cron();
        self.migrations.close_idle(self.now());
        self.trim_buffers();
        self.db.release_unused_names();
        if self.config.memory.activerehashing {
            let started = Instant::now();
            while self.db.rehash() && started.elapsed() < SLICE {}
        }
    }

    /// How long the loop may sleep before [`before_sleep`](Self::before_sleep) has work, the cron aside.
    #[must_use]
    pub fn idle_time(&self) -> Option<Duration> {
        let deadlines = [self.blocking.next_deadline(), self.pause.next_check()];
        let timeout = deadlines.into_iter().flatten().min().map(|deadline| {
            Duration::from_millis(deadline.saturating_sub(self.now()).max(0).unsigned_abs() + 1)
        });
        let sweep = self.expiry.time_to_sweep();
        let is_busy =
            self.memory.is_behind() || self.modules.has_events() || self.families_have_work();
        let at_once = is_busy.then_some(Duration::ZERO);
        let sentinel = self.sentinel.as_ref().map(|watcher| watcher.idle_time());
        [timeout, sentinel, sweep, at_once, self.time_to_walk(), self.replication_idle_time()]
            .into_iter()
            .chain([self.quorum_idle_time()])
            .chain([self.cluster_idle_time(), self.migration_idle_time(), self.time_to_defrag()])
            .flatten()
            .min()
    }

    /// Buffers keep their room from turn to turn. Without this, each would stay at the size of the
    /// worst burst or disk stall so far.
    fn trim_buffers(&mut self) {
        self.trim_aof_buffers();
        self.trim_replication_buffers();
        self.trim_quorum_buffers();
    }
}
