//! The owners that a [`Context`](crate::Context) is made of, each with one concern.

pub(crate) mod blocking;
pub(crate) mod changes;
mod client_line;
pub(crate) mod clients;
pub(crate) mod defrag;
pub(crate) mod eviction;
pub(crate) mod key_map;
pub(crate) mod links;
pub(crate) mod migrations;
pub(crate) mod notifications;
pub(crate) mod packing;
pub(crate) mod pause;
pub(crate) mod pubsub;
pub(crate) mod scripting;
pub(crate) mod stats;
pub(crate) mod switches;
mod timings;
pub(crate) mod transaction;
pub(crate) mod watches;

use bytes::Bytes;

/// A request that is kept for later: queued in a transaction, or blocked.
#[derive(Clone, Debug, Default)]
pub(crate) struct OwnedRequest {
    bytes: Bytes,
    lengths: Box<[usize]>,
}

impl OwnedRequest {
    pub(crate) fn new(words: &[&[u8]]) -> Self {
        Self {
            bytes: words.concat().into(),
            lengths: words.iter().map(|word| word.len()).collect(),
        }
    }

    pub(crate) fn words(&self) -> Vec<&[u8]> {
        let mut rest = &*self.bytes;
        self.lengths.iter().filter_map(|&length| rest.split_off(..length)).collect()
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.lengths)
    }
}
