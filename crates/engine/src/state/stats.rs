//! Counters for INFO.

use std::collections::BTreeMap;
use std::time::Duration;

use ruddle_dispatch::{CommandId, Table};
use ruddle_keyspace::UnixMs;

use super::timings::Timings;

/// Scripts can make up error codes, so only this many are told apart.
const MAX_ERROR_CODES: usize = 128;

/// The most that `io-threads` can be.
const MAX_THREADS: usize = 128;

#[derive(Clone, Default)]
pub(crate) struct CommandStats {
    pub(crate) calls: u64,
    pub(crate) nanos: u64,
    /// Refused before running.
    pub(crate) rejected: u64,
    /// Ran and replied with an error.
    pub(crate) failed: u64,
    pub(crate) latency: Timings,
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

/// The times that one thread has read from, and written to, a client.
#[derive(Clone, Copy, Default)]
pub(crate) struct IoCounts {
    pub(crate) reads: u64,
    pub(crate) writes: u64,
}

/// Everything here starts again at `CONFIG RESETSTAT`.
#[derive(Default)]
pub(crate) struct Stats {
    commands: Vec<CommandStats>,
    pub(crate) errors_by_code: BTreeMap<String, u64>,
    pub(crate) error_replies: u64,
    pub(crate) evicted_scripts: u64,
    pub(crate) rdb_saves: u64,
    pub(crate) aof_rewrites: u64,
    /// By [`Reason`](crate::acl::log::Reason).
    pub(crate) access_denied: [u64; 4],
    pub(crate) connections_received: u64,
    pub(crate) connections_rejected: u64,
    /// By thread; 0 is the executor.
    pub(crate) io: Vec<IoCounts>,
    /// Turns of the event loop, and the time from their waking to their sleep.
    pub(crate) turns: u64,
    pub(crate) turn_ns: u64,
    pub(crate) sweep_time: Duration,
    pub(crate) sweeps_cut_short: u64,
    /// A running mean of the share of swept keys that had expired.
    pub(crate) expired_share: f64,
    /// What the keyspace had freed in the background when these counts began.
    pub(crate) earlier_background_frees: u64,
    pub(crate) input_bytes: u64,
    pub(crate) output_bytes: u64,
    pub(crate) input_limit_disconnections: u64,
    pub(crate) output_limit_disconnections: u64,
    pub(crate) evicted_clients: u64,
    /// The time spent over `maxmemory`, the present stretch aside.
    pub(crate) over_maxmemory: Duration,
    /// The time for which passes of the defragmenter ran, the present one aside.
    pub(crate) defrag_time: Duration,
    pub(crate) peak_memory: usize,
    pub(crate) peak_memory_time: UnixMs,
    pub(crate) replication: crate::replication::Counters,
    pub(crate) stage_times: StageTimes,
}

impl Stats {
    pub(crate) fn new(table: &Table) -> Self {
        Self {
            commands: vec![CommandStats::default(); table.all().len()],
            io: vec![IoCounts::default(); MAX_THREADS],
            ..Self::default()
        }
    }

    #[inline]
    pub(crate) fn of(&mut self, command: CommandId) -> &mut CommandStats {
        &mut self.commands[command.index()]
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

    /// Counts a slice of active expiry.
    pub(crate) fn count_sweep(
        &mut self,
        took: Duration,
        checked: usize,
        expired: usize,
        is_cut_short: bool,
    ) {
        const WEIGHT: f64 = 0.05;
        self.sweep_time += took;
        self.sweeps_cut_short += u64::from(is_cut_short);
        self.expired_share +=
            WEIGHT * (expired as f64 / checked.max(1) as f64 - self.expired_share);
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
