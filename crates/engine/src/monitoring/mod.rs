//! Seeing inside a running server: the command logs, latency events, `MONITOR`, rates and metrics.
//!
//! The first three cost `call` two comparisons: of the reply's size with its threshold, and of the command's
//! duration with the lowest of theirs, which is zero while a client runs `MONITOR`. Requests are measured
//! only in a batch that is large as a whole.

mod command_log;
pub(crate) mod commands;
mod flush_log;
pub(crate) mod latency;
mod metrics;
mod monitors;
pub(crate) mod rates;
mod report;
pub(crate) mod stats;
pub(crate) mod timings;

use std::collections::BTreeSet;
use std::time::Duration;

use ruddle_dispatch::{Flags, Listed};

use self::command_log::{CommandLogs, Measure};
use self::flush_log::FlushLog;
pub(crate) use self::flush_log::Flushed;
use self::latency::Latency;
use self::metrics::Scrapes;
use crate::blocking::Wait;
use crate::clients::ClientFlags;
use crate::stopwatch::Tick;
use crate::{ClientId, Engine};

#[derive(Default)]
pub(crate) struct Monitoring {
    flushes: FlushLog,
    /// A command that takes this long goes through [`Engine::after_command`].
    slow_threshold_ns: u64,
    /// So does one whose reply has this size.
    large_reply_bytes: u64,
    large_request_bytes: u64,
    command_logs: CommandLogs,
    latency: Latency,
    /// The service manager that the process reports to.
    supervisor: Option<&'static str>,
    monitors: BTreeSet<ClientId>,
    scrapes: Scrapes,
    /// When the event loop last woke.
    woke: Tick,
}

impl Monitoring {
    /// Whether a command that took this long, for a reply of this size, must go through [`Engine::after_command`].
    #[inline(always)]
    pub(crate) fn wants_command(&self, nanos: u64, reply_bytes: usize) -> bool {
        nanos >= self.slow_threshold_ns || reply_bytes as u64 >= self.large_reply_bytes
    }

    pub(crate) fn supervisor(&self) -> Option<&'static str> {
        self.supervisor
    }
}

impl Engine {
    /// Names the service manager, for INFO.
    pub fn set_supervisor(&mut self, name: &'static str) {
        self.monitoring.supervisor = Some(name);
    }

    /// Says that the event loop has woken.
    #[inline]
    pub fn begin_turn(&mut self) {
        if !self.nested_loop.is_active() {
            self.monitoring.woke = self.stopwatch.read();
        }
    }

    /// Says that the event loop is about to sleep.
    #[inline]
    pub fn end_turn(&mut self) {
        if !self.nested_loop.is_active() {
            self.stats.turns += 1;
            self.stats.turn_ns += self.stopwatch.nanos(self.monitoring.woke, self.stopwatch.read());
        }
    }

    /// Works out the thresholds again, after a change of settings or monitors.
    pub(crate) fn update_slow_threshold(&mut self) {
        let settings = &self.config.monitoring;
        let is_watched = !self.monitoring.monitors.is_empty();
        let thresholds = [
            is_watched.then_some(0),
            Measure::Microseconds.threshold(settings).map(|us| us.saturating_mul(1000)),
            Some(settings.latency_monitor_threshold_ms.saturating_mul(1_000_000))
                .filter(|&ns| ns > 0),
        ];
        self.monitoring.slow_threshold_ns =
            thresholds.into_iter().flatten().min().unwrap_or(u64::MAX);
        [self.monitoring.large_request_bytes, self.monitoring.large_reply_bytes] =
            [Measure::RequestBytes, Measure::ReplyBytes]
                .map(|measure| measure.threshold(settings).unwrap_or(u64::MAX));
    }

    /// Feeds a command that has just run, or blocked, to MONITOR, the command logs and the latency monitor.
    #[inline(never)]
    pub(crate) fn after_command(
        &mut self,
        command: Listed,
        argv: &[&[u8]],
        nanos: u64,
        reply_bytes: usize,
    ) {
        let wait = self.client().wait();
        if wait == Some(Wait::Postponed) || self.is_loading_aof() {
            return;
        }
        let is_over = !self.has_blocked();
        if is_over {
            let took = Duration::from_nanos(nanos);
            let is_fast = command.flags.contains(Flags::FAST);
            self.note_latency(if is_fast { "fast-command" } else { "command" }, took);
            self.log_if_slow(self.caller, command, argv, took);
            self.log_command(Measure::ReplyBytes, reply_bytes as u64, self.caller, command, argv);
        }
        if !command.flags.intersects(Flags::SKIP_MONITOR | Flags::ADMIN)
            && !self.client().flags.contains(ClientFlags::RERUNNING)
        {
            self.feed_monitors(command.name, argv);
        }
        // The next command must not be charged for this.
        self.tick = self.stopwatch.read();
    }

    /// An error reply as the log may show it. Its text can quote arguments, but its code cannot.
    pub(crate) fn loggable_error(&self, text: &[u8]) -> String {
        const SHOWN_BYTES: usize = 160;
        let shown = if self.config.general.hide_user_data_from_log {
            text.split(|&byte| byte == b' ').next().unwrap_or_default()
        } else {
            text.strip_prefix(b"ERR ").unwrap_or(text)
        };
        shown[..shown.len().min(SHOWN_BYTES)].escape_ascii().to_string()
    }

    fn is_loading_aof(&self) -> bool {
        self.is_replaying() && !self.client().flags.contains(ClientFlags::PRIMARY)
    }

    pub(crate) fn monitoring_cron(&mut self) {
        self.stats.sample_rates();
        self.monitoring.flushes.cron(self.db.now() / 1000);
        self.drop_slow_scrapes();
    }
}
