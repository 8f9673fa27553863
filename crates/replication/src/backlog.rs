//! The recent part of the stream, held once for all replicas.
//!
//! It is a queue of full blocks and one that is being filled. Replicas hold only an offset into it,
//! and their connections share the full blocks by reference. So the backlog proper, which lets a
//! replica come back, and the output of replicas that lag are the same memory.

use std::collections::VecDeque;
use std::mem;

use bytes::Bytes;

use crate::Offset;

/// The smallest `repl-backlog-size`, and large enough that a write of many blocks is cheap.
const BLOCK_BYTES: usize = 16 << 10;

/// The bytes of the stream from [`start`](Self::start) to [`end`](Self::end).
#[derive(Debug)]
pub struct Backlog {
    start: Offset,
    blocks: VecDeque<Bytes>,
    filling: Vec<u8>,
}

impl Backlog {
    pub(crate) fn starting_at(start: Offset) -> Self {
        Self { start, blocks: VecDeque::new(), filling: Vec::with_capacity(BLOCK_BYTES) }
    }

    /// The oldest offset that can be read from.
    #[must_use]
    pub fn start(&self) -> Offset {
        self.start
    }

    /// The offset after the newest byte.
    #[must_use]
    pub fn end(&self) -> Offset {
        self.start + self.held_bytes() as u64
    }

    /// How much of the stream it holds.
    #[must_use]
    pub fn held_bytes(&self) -> usize {
        self.blocks.len() * BLOCK_BYTES + self.filling.len()
    }

    pub(crate) fn append(&mut self, mut bytes: &[u8]) {
        while let Some((head, rest)) = bytes.split_at_checked(BLOCK_BYTES - self.filling.len()) {
            self.filling.extend_from_slice(head);
            let full = mem::replace(&mut self.filling, Vec::with_capacity(BLOCK_BYTES));
            self.blocks.push_back(full.into());
            bytes = rest;
        }
        self.filling.extend_from_slice(bytes);
    }

    /// The bytes from `offset` to the end of their block; `None` if it holds none there.
    pub(crate) fn read(&self, offset: Offset) -> Option<Bytes> {
        let at = offset.checked_sub(self.start).filter(|_| offset < self.end())? as usize;
        Some(match self.blocks.get(at / BLOCK_BYTES) {
            Some(block) => block.slice(at % BLOCK_BYTES..),
            None => Bytes::copy_from_slice(&self.filling[at % BLOCK_BYTES..]),
        })
    }

    /// Drops the blocks that end at or before `offset`.
    pub(crate) fn drop_before(&mut self, offset: Offset) {
        let count = offset.saturating_sub(self.start) as usize / BLOCK_BYTES;
        self.start += (self.blocks.drain(..count).len() * BLOCK_BYTES) as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_back_what_a_plain_vector_holds() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut backlog, mut model) = (Backlog::starting_at(7), vec![0; 7]);
        for _ in 0..200 {
            let len = [0, 1, BLOCK_BYTES, rng.usize(..3 * BLOCK_BYTES)][rng.usize(..4)];
            let mut bytes = vec![0; len];
            rng.fill(&mut bytes);
            backlog.append(&bytes);
            model.extend(bytes);
            let kept = rng.u64(backlog.start()..=backlog.end());
            backlog.drop_before(kept);
            assert!(backlog.start() <= kept && kept - backlog.start() < BLOCK_BYTES as u64);
            assert_eq!(backlog.read(backlog.start() - 1), None);

            let mut read = Vec::new();
            while let Some(piece) = backlog.read(kept + read.len() as u64) {
                read.extend_from_slice(&piece);
            }
            assert!(read == model[kept as usize..]);
        }
    }
}
