//! The commands that took longest to run, newest first.

use std::collections::VecDeque;
use std::time::Duration;

use ruddle_dispatch::{Flags, Listed};

use crate::acl::secrets::redact;
use crate::{ClientId, Engine};

/// How much of a request is kept, so that the log cannot hold on to large values.
const KEPT_WORDS: usize = 32;
const KEPT_WORD_BYTES: usize = 128;

pub(crate) struct SlowCommand {
    pub(super) number: u64,
    pub(super) unix_secs: i64,
    pub(super) took: Duration,
    pub(super) argv: Vec<Vec<u8>>,
    pub(super) client_address: Box<str>,
    pub(super) client_name: Box<[u8]>,
}

#[derive(Default)]
pub(crate) struct Slowlog {
    pub(super) entries: VecDeque<SlowCommand>,
    /// All that were ever logged.
    pub(super) total: u64,
}

impl Engine {
    pub(crate) fn log_if_slow(
        &mut self,
        id: ClientId,
        command: Listed,
        argv: &[&[u8]],
        took: Duration,
    ) {
        let settings = &self.config.monitoring;
        let threshold =
            u64::try_from(settings.slowlog_log_slower_than_us).map(Duration::from_micros);
        if !threshold.is_ok_and(|it| took >= it) || command.flags.contains(Flags::SKIP_SLOWLOG) {
            return;
        }
        let (client, unix_secs) = (&self.clients[id], self.now() / 1000);
        let slowlog = &mut self.monitoring.slowlog;
        slowlog.entries.push_front(SlowCommand {
            number: slowlog.total,
            unix_secs,
            took,
            argv: abridge(&redact(command.name, argv)),
            client_address: client.peer.address.clone(),
            client_name: client.name.clone(),
        });
        slowlog.total += 1;
        slowlog.entries.truncate(settings.slowlog_max_len);
    }
}

fn abridge(argv: &[&[u8]]) -> Vec<Vec<u8>> {
    let shorten = |word: &&[u8]| match word.split_at_checked(KEPT_WORD_BYTES) {
        Some((kept, rest @ [_, ..])) => {
            [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    };
    if argv.len() <= KEPT_WORDS {
        return argv.iter().map(shorten).collect();
    }
    let (kept, rest) = argv.split_at(KEPT_WORDS - 1);
    kept.iter()
        .map(shorten)
        .chain([format!("... ({} more arguments)", rest.len()).into()])
        .collect()
}
