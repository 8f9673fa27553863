//! Active expiry: removing, in slices, the expired keys that no command meets.

use std::time::{Duration, Instant};

use ruddle_dispatch::effects::BatchKind;
use ruddle_keyspace::{Expired, UnixMs};

use crate::Engine;
use crate::info::{Decimal, Report, info_part};
use crate::pipeline::SLICE;

/// The rest between slices at the lowest `active-expire-effort`, which leaves clients two thirds of the time.
const SWEEP_REST: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(crate) struct Expiry {
    /// The time of the last cron. The sweep goes on until all that had expired by then is gone.
    horizon: UnixMs,
    /// While it has not got that far, the end of its rest.
    next_sweep: Option<Instant>,
    /// The commands that had run by the last slice.
    calls_seen: u64,
    /// Whether no command has run since the slice before the last, so that nobody gains from a rest.
    is_idle: bool,
    stats: SweepStats,
}

#[derive(Default)]
struct SweepStats {
    time: Duration,
    cut_short: u64,
    /// What the sweep has removed, as opposed to commands.
    keys: u64,
    fields: u64,
    /// A running mean of the share of swept keys that had expired.
    expired_share: f64,
}

impl SweepStats {
    fn count(&mut self, took: Duration, checked: usize, expired: usize, is_cut_short: bool) {
        const WEIGHT: f64 = 0.05;
        self.time += took;
        self.cut_short += u64::from(is_cut_short);
        self.expired_share +=
            WEIGHT * (expired as f64 / checked.max(1) as f64 - self.expired_share);
    }
}

impl Expiry {
    /// How long until a sweep is due, the cron aside.
    #[inline]
    pub(crate) fn time_to_sweep(&self) -> Option<Duration> {
        self.next_sweep.map(|next| match self.is_idle {
            true => Duration::ZERO,
            false => next.saturating_duration_since(Instant::now()),
        })
    }

    pub(crate) fn reset_stats(&mut self) {
        self.stats = SweepStats::default();
    }
}

impl Engine {
    /// The cron's part: starts on all that has expired by now.
    pub(crate) fn sweep_expired(&mut self) {
        self.read_clock();
        self.expiry.horizon = self.db.now();
        self.sweep_slice();
    }

    /// Takes the next slice of an unfinished sweep, unless the clients are having their turn.
    pub(crate) fn resume_sweep(&mut self) {
        if self.expiry.is_idle {
            self.expiry.is_idle = self.stats.total_calls() == self.expiry.calls_seen;
        }
        if self.expiry.time_to_sweep() == Some(Duration::ZERO) {
            self.sweep_slice();
        }
    }

    fn sweep_slice(&mut self) {
        self.expiry.next_sweep = None;
        if !self.debug_switches.may_sweep() || self.db.expired() != Expired::Removed {
            return;
        }
        self.read_clock();
        let (started, mut checked, mut expired) = (Instant::now(), 0, 0);
        let before = self.db.stats().clone();
        let mut is_cut_short = true;
        while started.elapsed() < SLICE {
            let Some(sweep) = self.db.sweep(self.expiry.horizon) else {
                is_cut_short = false;
                break;
            };
            (checked, expired) = (checked + sweep.checked, expired + sweep.expired);
            self.publish_changes();
            self.end_batch(BatchKind::Independent);
        }
        self.expiry.stats.count(started.elapsed(), checked, expired, is_cut_short);
        self.expiry.stats.keys += self.db.stats().expired_keys - before.expired_keys;
        self.expiry.stats.fields += self.db.stats().expired_fields - before.expired_fields;
        self.note_latency("expire-cycle", started.elapsed());
        if is_cut_short {
            let (calls, effort) =
                (self.stats.total_calls(), self.config.memory.active_expire_effort);
            self.expiry.is_idle = std::mem::replace(&mut self.expiry.calls_seen, calls) == calls;
            self.expiry.next_sweep = Some(Instant::now() + SWEEP_REST / effort);
        }
    }
}

info_part!(Stats, stats);

fn stats(cx: &Engine, report: &mut Report) {
    let (sweeps, keys) = (&cx.expiry.stats, cx.db.stats());
    report.field("expired_subkeys", keys.expired_fields);
    report.field("expired_keys", keys.expired_keys);
    report.field("expired_subkeys_active", sweeps.fields);
    report.field("expired_keys_active", sweeps.keys);
    report.field("expired_stale_perc", Decimal(sweeps.expired_share * 100.0, 2));
    report.field("expired_time_cap_reached_count", sweeps.cut_short);
    report.field("expire_cycle_cpu_milliseconds", sweeps.time.as_millis());
}
