//! Requests that outlive the buffer that they were read into.

use bytes::Bytes;

/// A request that is kept for later: queued in a transaction, or blocked.
#[derive(Clone, Debug, Default)]
pub(crate) struct OwnedRequest {
    bytes: Bytes,
    lengths: Box<[usize]>,
}

impl OwnedRequest {
    pub(crate) fn new(argv: &[&[u8]]) -> Self {
        Self { bytes: argv.concat().into(), lengths: argv.iter().map(|word| word.len()).collect() }
    }

    pub(crate) fn argv(&self) -> Vec<&[u8]> {
        let mut rest = &*self.bytes;
        self.lengths.iter().filter_map(|&length| rest.split_off(..length)).collect()
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.lengths)
    }
}
