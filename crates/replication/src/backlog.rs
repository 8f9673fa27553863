//! The recent part of the stream, held once for all replicas.
//!
//! It is a queue of full blocks and one that is being filled. Replicas hold only an offset into it,
//! and their connections share the full blocks by reference. So the backlog proper, which lets a
//! replica come back, and the output of replicas that lag are the same memory. The blocks of a large
//! argument are slices of the allocation that it was read into.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;

use bytes::Bytes;
use ruddle_resp::{LARGE_ARGUMENT_BYTES, Writer};

use crate::Offset;

/// The smallest `repl-backlog-size`, and large enough that a write of many blocks is cheap.
const BLOCK_BYTES: usize = 16 << 10;

/// The last blocks of a large argument are copied once they are this small a part of it, so that they
/// do not keep all of it alive.
const LEAST_SHARED_PART: u64 = 8;

/// The bytes of the stream from [`start`](Self::start) to [`end`](Self::end).
#[derive(Debug)]
pub struct Backlog {
    start: Offset,
    blocks: VecDeque<Bytes>,
    filling: Vec<u8>,
    /// The runs of blocks that are slices of one allocation each.
    shared: VecDeque<Range<Offset>>,
}

impl Backlog {
    pub(crate) fn starting_at(start: Offset) -> Self {
        let filling = Vec::with_capacity(BLOCK_BYTES);
        Self { start, blocks: VecDeque::new(), filling, shared: VecDeque::new() }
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

    /// Adds the content of `commands`, the large pieces by reference.
    pub(crate) fn append_shared(&mut self, commands: &Writer) {
        for piece in commands.shared_pieces() {
            let mut rest = piece.clone();
            if rest.len() >= LARGE_ARGUMENT_BYTES {
                self.append(&rest.split_to(BLOCK_BYTES - self.filling.len()));
                let start = self.end();
                while rest.len() >= BLOCK_BYTES {
                    self.blocks.push_back(rest.split_to(BLOCK_BYTES));
                }
                self.shared.push_back(start..self.end());
            }
            self.append(&rest);
        }
        self.append(commands.tail());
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
        let start = self.start;
        let left = |run: &Range<Offset>| run.end.saturating_sub(start);
        while let Some(run) =
            self.shared.pop_front_if(|run| left(run) <= (run.end - run.start) / LEAST_SHARED_PART)
        {
            let blocks = self.blocks.iter_mut().take(left(&run) as usize / BLOCK_BYTES);
            blocks.for_each(|block| *block = Bytes::copy_from_slice(block));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_argument_is_shared_until_little_of_it_is_left() {
        let argument = Bytes::from_iter((0..1_000_000_u32).map(|index| (index % 251) as u8));
        let mut commands = Writer::default();
        commands.bulk_shared(argument.clone());
        let mut backlog = Backlog::starting_at(0);
        backlog.append_shared(&commands);
        let model = commands.contiguous();
        for (kept, is_shared) in [(0, true), (500_000, true), (950_000, false)] {
            backlog.drop_before(kept);
            assert_eq!(argument.is_unique(), !is_shared);
            let mut read = Vec::new();
            while let Some(piece) = backlog.read(kept + read.len() as u64) {
                read.extend_from_slice(&piece);
            }
            assert!(read == model[kept as usize..]);
        }
    }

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
