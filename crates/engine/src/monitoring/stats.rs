//! The counts of commands, errors and turns of the loop.

use std::collections::BTreeMap;
use std::time::Duration;

use ruddle_dispatch::{CommandId, Table};

use super::rates::Rate;
use super::timings::Timings;

/// Scripts can make up error codes, so only this many are told apart.
const MAX_ERROR_CODES: usize = 128;

#[derive(Clone, Default)]
pub(crate) struct CommandStats {
    pub(super) calls: u64,
    pub(super) nanos: u64,
    /// Refused before running.
    pub(super) rejected: u64,
    /// Ran and replied with an error.
    pub(super) failed: u64,
    pub(super) latency: Timings,
}

/// The calls that have entered the slow log.
#[derive(Clone, Copy, Default)]
pub(crate) struct SlowCalls {
    pub(super) count: u64,
    pub(super) sum_us: u64,
    pub(super) max_us: u64,
}

impl SlowCalls {
    fn add(&mut self, micros: u64) {
        self.count += 1;
        self.sum_us += micros;
        self.max_us = self.max_us.max(micros);
    }
}

/// Where the time of the executor and the I/O threads has gone.
#[derive(Clone, Copy, Debug, Default)]
pub struct StageTimes {
    /// Reading from clients' sockets.
    pub read: Duration,
    /// Parsing requests.
    pub parse: Duration,
    /// Running commands.
    pub execute: Duration,
    /// Handing writes to the AOF, and waiting for the disk where `appendfsync` says so.
    pub aof: Duration,
    /// Writing replies.
    pub reply: Duration,
    /// Periodic work.
    pub cron: Duration,
}

impl StageTimes {
    pub(crate) fn named(self) -> [(&'static str, Duration); 6] {
        let Self { read, parse, execute, aof, reply, cron } = self;
        [
            ("read", read),
            ("parse", parse),
            ("execute", execute),
            ("aof", aof),
            ("reply", reply),
            ("cron", cron),
        ]
    }
}

/// Everything here starts again at `CONFIG RESETSTAT`.
#[derive(Default)]
pub(crate) struct Stats {
    commands: Vec<CommandStats>,
    pub(super) slow_calls: SlowCalls,
    /// Apart from `commands`, which every call touches.
    pub(super) slow_calls_by_command: BTreeMap<&'static str, SlowCalls>,
    pub(super) errors_by_code: BTreeMap<String, u64>,
    pub(super) error_replies: u64,
    /// Turns of the event loop, and the time from their waking to their sleep.
    pub(super) turns: u64,
    pub(super) turn_ns: u64,
    pub(super) stage_times: StageTimes,
    /// The windows of several requests that were prefetched together, and those requests.
    pub(super) prefetch_batches: u64,
    pub(super) prefetch_entries: u64,
    pub(super) call_rate: Rate,
    pub(super) turn_rate: Rate,
    pub(super) turn_ns_rate: Rate,
}

impl Stats {
    pub(crate) fn new(table: &Table) -> Self {
        Self { commands: vec![CommandStats::default(); table.all().len()], ..Self::default() }
    }

    /// Counts a command that has run for this long. `is_tracked` is `latency-tracking`.
    #[inline(always)]
    pub(crate) fn count_call(&mut self, command: CommandId, nanos: u64, is_tracked: bool) {
        let stats = &mut self.commands[command.index()];
        stats.calls += 1;
        stats.nanos += nanos;
        if is_tracked {
            stats.latency.record(nanos);
        }
    }

    /// Counts a command that has entered the slow log.
    pub(super) fn count_slow(&mut self, command: &'static str, micros: u64) {
        self.slow_calls.add(micros);
        self.slow_calls_by_command.entry(command).or_default().add(micros);
    }

    /// Counts a command that has run and replied with an error.
    pub(crate) fn count_failure(&mut self, command: CommandId) {
        self.commands[command.index()].failed += 1;
    }

    /// Counts a command that admission has refused.
    pub(crate) fn count_rejection(&mut self, command: CommandId) {
        self.commands[command.index()].rejected += 1;
    }

    #[inline]
    pub(crate) fn count_prefetch(&mut self, requests: usize) {
        if requests > 1 {
            self.prefetch_batches += 1;
            self.prefetch_entries += requests as u64;
        }
    }

    /// The turns of the event loop that have ended.
    #[inline]
    pub(crate) fn turns(&self) -> u64 {
        self.turns
    }

    #[cfg(test)]
    pub(crate) fn calls(&self, command: CommandId) -> u64 {
        self.commands[command.index()].calls
    }

    pub(crate) fn error_replies(&self) -> u64 {
        self.error_replies
    }

    #[inline]
    pub(crate) fn stage_times(&mut self) -> &mut StageTimes {
        &mut self.stage_times
    }

    pub(super) fn sample_rates(&mut self) {
        self.call_rate.sample(self.total_calls());
        self.turn_rate.sample(self.turns);
        self.turn_ns_rate.sample(self.turn_ns);
    }

    /// In the order of [`Table::all`].
    pub(crate) fn commands(&self) -> &[CommandStats] {
        &self.commands
    }

    /// The commands that have been sent, by name.
    pub(crate) fn used_commands(
        &self,
        table: &Table,
    ) -> impl Iterator<Item = (&'static str, &CommandStats)> {
        let all = table.all().iter().map(|command| command.declaration().name).zip(&self.commands);
        all.filter(|(_, stats)| stats.calls + stats.rejected + stats.failed > 0)
    }

    pub(crate) fn total_calls(&self) -> u64 {
        self.commands.iter().map(|command| command.calls).sum()
    }

    /// Counts an error reply under its first word.
    pub(crate) fn count_error(&mut self, text: &[u8]) {
        const LONGEST_CODE: usize = 32;
        self.error_replies += 1;
        let code = text
            .iter()
            .take(LONGEST_CODE)
            .position(|&byte| byte == b' ')
            .map_or(&b"ERR"[..], |end| &text[..end]);
        // The code becomes part of a field's name in INFO.
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"#:".contains(&byte);
        let code: String =
            code.iter().map(|&byte| if is_plain(byte) { char::from(byte) } else { '_' }).collect();
        if let Some(count) = self.errors_by_code.get_mut(&code) {
            *count += 1;
        } else if self.errors_by_code.len() < MAX_ERROR_CODES {
            self.errors_by_code.insert(code, 1);
        }
    }
}
