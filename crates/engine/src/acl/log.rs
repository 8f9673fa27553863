//! The latest refusals, for `ACL LOG`.

use std::collections::VecDeque;

use ruddle_keyspace::UnixMs;

use crate::engine::Nesting;

/// A refusal is counted into a like one that is this recent, in time and in entries.
const MERGE_WINDOW_MS: i64 = 60_000;
const MERGE_DEPTH: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Auth,
    Command,
    Key,
    Channel,
    Certificate,
    Database,
}

impl Reason {
    /// The name of each one's count in INFO, in the order of the variants.
    pub(super) const COUNTERS: [&str; 6] = ["auth", "cmd", "key", "channel", "tls_cert", "db"];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Command => "command",
            Self::Key => "key",
            Self::Channel => "channel",
            Self::Certificate => "tls-cert",
            Self::Database => "database",
        }
    }
}

/// What was refused, and to whom.
#[derive(PartialEq, Eq)]
pub(crate) struct Refused {
    pub(super) reason: Reason,
    pub(super) context: Nesting,
    pub(super) object: Box<[u8]>,
    pub(super) username: Box<[u8]>,
}

pub(crate) struct Entry {
    pub(super) refused: Refused,
    pub(super) id: u64,
    pub(super) count: u64,
    pub(super) created: UnixMs,
    pub(super) updated: UnixMs,
    /// The latest client's line of `CLIENT LIST`.
    pub(super) client_info: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Log {
    /// Newest first.
    pub(super) entries: VecDeque<Entry>,
    next_id: u64,
}

impl Log {
    pub(super) fn add(
        &mut self,
        refused: Refused,
        client_info: Vec<u8>,
        now: UnixMs,
        max_len: usize,
    ) {
        let is_alike = |entry: &Entry| {
            entry.refused == refused && (now - entry.updated).abs() <= MERGE_WINDOW_MS
        };
        let alike = self.entries.iter().take(MERGE_DEPTH).position(is_alike);
        let entry = match alike.and_then(|index| self.entries.remove(index)) {
            Some(entry) => Entry { count: entry.count + 1, updated: now, client_info, ..entry },
            None => {
                self.next_id += 1;
                Entry {
                    refused,
                    id: self.next_id - 1,
                    count: 1,
                    created: now,
                    updated: now,
                    client_info,
                }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(max_len);
    }
}
