//! The work between commands. Whatever can be long is done in slices, so that no client waits on it.

use std::time::{Duration, Instant};

use ruddle_dispatch::effects::BatchKind;
use ruddle_keyspace::{Expired, UnixMs};

use super::Engine;
use crate::ClientId;
use crate::state::clients::ClientFlags;

/// The longest that one kind of upkeep holds the executor.
const SLICE: Duration = Duration::from_micros(500);

/// The rest between slices while expired keys abound, which leaves clients two thirds of the time.
const SWEEP_REST: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(crate) struct Upkeep {
    /// When to sweep again without waiting for the cron.
    next_sweep: Option<Instant>,
    /// The number of the next client to check.
    next_client: u64,
    pub(super) http_warning: RareWarning,
    pub(super) tls_warning: RareWarning,
}

/// A warning that any stranger can cause, and that is therefore logged at most once a minute.
#[derive(Default)]
pub(super) struct RareWarning {
    next: UnixMs,
}

impl RareWarning {
    pub(super) fn is_due(&mut self, now: UnixMs) -> bool {
        let is_due = now >= self.next;
        if is_due {
            self.next = now + 60_000;
        }
        is_due
    }
}

impl Engine {
    /// What must happen at the end of each turn, before output is sent.
    pub fn before_sleep(&mut self) {
        self.switch_to(ClientId::SERVER);
        if self.meanwhile.is_active() {
            return;
        }
        while let Some(id) = self.meanwhile.disconnected.pop() {
            self.disconnect(id);
        }
        self.deliver_deferred_link_events();
        if self.cluster.is_some() {
            self.cluster_turn();
        }
        if self.pause.next_check().is_some() {
            self.review_pause();
        }
        if self.blocking.next_deadline().is_some() {
            self.read_clock();
            self.time_out_blocked_clients();
        }
        if self.upkeep.next_sweep.is_some_and(|next| next <= Instant::now()) {
            self.sweep_expired();
        }
        if self.sentinel.is_some() {
            self.run_sentinel();
        }
        if self.eviction.is_behind {
            self.make_room();
        }
        if self.used_memory() > self.stats.peak_memory {
            (self.stats.peak_memory, self.stats.peak_memory_time) =
                (self.used_memory(), self.now());
        }
        self.modules_before_sleep();
        self.retry_after_aof_write();
        self.advance_snapshot();
        self.advance_defrag();
        if self.blocking.has_ready_keys() {
            self.serve_blocked_clients();
        }
        self.replication_before_sleep();
        if self.tracking.is_on() {
            self.finish_tracking_turn();
        }
    }

    /// The periodic work. Call it once at start-up, and then `hz` times a second.
    pub fn cron(&mut self) {
        if self.switches.is_cron_paused {
            return;
        }
        if self.meanwhile.is_active() {
            return;
        }
        self.switch_to(ClientId::SERVER);
        self.stopwatch.calibrate();
        self.read_clock();
        self.modules_cron();
        self.check_clients();
        self.monitoring_cron();
        self.changes_cron();
        self.sweep_expired();
        self.defrag_cron();
        self.packing_cron();
        self.persistence_cron();
        self.replication_cron();
        self.migrations.close_idle(self.now());
        self.trim_buffers();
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
        let sweep =
            self.upkeep.next_sweep.map(|next| next.saturating_duration_since(Instant::now()));
        let eviction =
            (self.eviction.is_behind || self.modules.has_events()).then_some(Duration::ZERO);
        let sentinel = self.sentinel.as_ref().map(|watcher| watcher.idle_time());
        [timeout, sentinel, sweep, eviction, self.time_to_walk(), self.replication_idle_time()]
            .into_iter()
            .chain([self.cluster_idle_time(), self.time_to_defrag()])
            .flatten()
            .min()
    }

    /// One slice of active expiry. If many of the keys that it saw had expired, another follows soon.
    pub(crate) fn sweep_expired(&mut self) {
        self.upkeep.next_sweep = None;
        if self.switches.is_sweep_off || self.db.expired() != Expired::Removed {
            return;
        }
        self.read_clock();
        let (started, mut checked, mut expired) = (Instant::now(), 0, 0);
        let mut is_cut_short = true;
        while started.elapsed() < SLICE {
            let Some(sweep) = self.db.sweep() else {
                is_cut_short = false;
                break;
            };
            (checked, expired) = (checked + sweep.checked, expired + sweep.expired);
            self.publish_changes();
            self.end_batch(BatchKind::Independent);
        }
        self.stats.count_sweep(started.elapsed(), checked, expired, is_cut_short);
        self.note_latency("expire-cycle", started.elapsed());
        let tolerated_percent = 11 - self.config.memory.active_expire_effort as usize;
        if is_cut_short && expired * 100 >= checked * tolerated_percent {
            self.upkeep.next_sweep = Some(Instant::now() + SWEEP_REST);
        }
    }

    /// Buffers keep their room from turn to turn. Without this, each would stay at the size of the
    /// worst burst or disk stall so far.
    fn trim_buffers(&mut self) {
        self.trim_aof_buffers();
        self.trim_replication_buffers();
        self.clients.drop_a_spare_buffer();
    }

    /// Applies `timeout` and the soft output limit to enough clients that each is seen once a second.
    fn check_clients(&mut self) {
        const FEWEST: usize = 16;
        let share = self.clients.len().div_ceil(self.config.general.hz as usize).max(FEWEST);
        let ids: Vec<_> = self
            .clients
            .iter_from(self.upkeep.next_client)
            .take(share)
            .map(|client| client.id)
            .collect();
        self.upkeep.next_client = ids.get(share - 1).map_or(0, |last| last.number() + 1);
        let timeout_ms = i64::from(self.config.limits.timeout_secs) * 1000;
        for id in ids {
            let client = &self.clients[id];
            let is_waiting = client.flags.intersects(ClientFlags::REPLICA | ClientFlags::PRIMARY)
                || client.blocked.is_some()
                || client.subscriptions.is_some()
                || client.flags.contains(ClientFlags::MONITOR);
            if timeout_ms != 0 && !is_waiting && self.now() - client.last_active > timeout_ms {
                tracing::debug!("closing idle client {}", id.number());
                self.kill_client(id);
            } else if client.traffic.unsent_bytes > 0 {
                self.enforce_output_limit(id);
            }
        }
    }
}
