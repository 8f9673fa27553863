//! The latest commands that were slow, had a large request or had a large reply. `SLOWLOG` is the first
//! of these three logs.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};
use std::time::Duration;

use ruddle_config::Monitoring as Settings;
use ruddle_dispatch::{Flags, Listed};
use ruddle_resp::encode;

use crate::acl::secrets::redact;
use crate::{ClientId, Engine};

/// What a log measures.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Measure {
    Microseconds,
    RequestBytes,
    ReplyBytes,
}

impl Measure {
    /// The least amount that is logged, unless the log is off.
    pub(super) fn threshold(self, settings: &Settings) -> Option<u64> {
        let setting = match self {
            Self::Microseconds => settings.slowlog_log_slower_than_us,
            Self::RequestBytes => settings.commandlog_request_larger_than,
            Self::ReplyBytes => settings.commandlog_reply_larger_than,
        };
        setting.try_into().ok()
    }

    fn max_len(self, settings: &Settings) -> usize {
        match self {
            Self::Microseconds => settings.slowlog_max_len,
            Self::RequestBytes => settings.commandlog_large_request_max_len,
            Self::ReplyBytes => settings.commandlog_large_reply_max_len,
        }
    }
}

pub(crate) struct Entry {
    pub(super) number: u64,
    pub(super) unix_secs: i64,
    /// In the unit of its log's [`Measure`].
    pub(super) amount: u64,
    pub(super) argv: Vec<Vec<u8>>,
    pub(super) client_address: Box<str>,
    pub(super) client_name: Box<[u8]>,
}

#[derive(Default)]
pub(crate) struct Log {
    /// Newest first.
    pub(super) entries: VecDeque<Entry>,
    /// All that were ever logged.
    pub(super) total: u64,
}

#[derive(Default)]
pub(crate) struct CommandLogs([Log; 3]);

impl Index<Measure> for CommandLogs {
    type Output = Log;

    fn index(&self, measure: Measure) -> &Log {
        &self.0[measure as usize]
    }
}

impl IndexMut<Measure> for CommandLogs {
    fn index_mut(&mut self, measure: Measure) -> &mut Log {
        &mut self.0[measure as usize]
    }
}

impl Engine {
    pub(crate) fn log_if_slow(
        &mut self,
        id: ClientId,
        command: Listed,
        argv: &[&[u8]],
        took: Duration,
    ) {
        let micros = took.as_micros() as u64;
        if self.log_command(Measure::Microseconds, micros, id, command, argv) {
            self.stats.count_slow(command.declaration().name, micros);
        }
    }

    /// Whether a request of this size is logged. Where a whole batch is smaller than that, none of its
    /// requests needs [`process_measured`](Self::process_measured).
    #[inline]
    #[must_use]
    pub fn is_large_request(&self, bytes: usize) -> bool {
        bytes as u64 >= self.monitoring.large_request_bytes
    }

    pub(crate) fn log_if_large(&mut self, id: ClientId, command: Listed, argv: &[&[u8]]) {
        self.log_command(
            Measure::RequestBytes,
            encode::command_len(argv) as u64,
            id,
            command,
            argv,
        );
    }

    /// Adds a command to a log if it reaches the threshold, and returns whether it did.
    pub(super) fn log_command(
        &mut self,
        measure: Measure,
        amount: u64,
        id: ClientId,
        command: Listed,
        argv: &[&[u8]],
    ) -> bool {
        let settings = &self.config.monitoring;
        if measure.threshold(settings).is_none_or(|threshold| amount < threshold)
            || command.flags.contains(Flags::SKIP_SLOWLOG)
        {
            return false;
        }
        let (client, unix_secs) = (&self.clients[id], self.now() / 1000);
        let log = &mut self.monitoring.command_logs[measure];
        log.entries.push_front(Entry {
            number: log.total,
            unix_secs,
            amount,
            argv: abridge(&redact(command.name, argv), settings),
            client_address: client.peer.address.clone(),
            client_name: client.name.clone(),
        });
        log.total += 1;
        log.entries.truncate(measure.max_len(settings));
        !log.entries.is_empty()
    }
}

/// The part of a request that is kept, so that a log cannot hold on to large values.
fn abridge(argv: &[&[u8]], settings: &Settings) -> Vec<Vec<u8>> {
    let shorten = |word: &&[u8]| match word.split_at_checked(settings.slowlog_entry_max_string_len)
    {
        Some((kept, rest @ [_, ..])) => {
            [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    };
    if argv.len() <= settings.slowlog_entry_max_argc {
        return argv.iter().map(shorten).collect();
    }
    let (kept, rest) = argv.split_at(settings.slowlog_entry_max_argc.saturating_sub(1));
    kept.iter()
        .map(shorten)
        .chain([format!("... ({} more arguments)", rest.len()).into()])
        .collect()
}
