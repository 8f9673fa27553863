//! The finished front part of a [`Writer`](crate::Writer): a queue of immutable pieces.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

/// No piece is empty, and `len` is the sum of their lengths.
#[derive(Clone, Debug, Default)]
pub(crate) struct Chunks {
    pieces: VecDeque<Bytes>,
    len: usize,
}

impl Chunks {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn pieces(&self) -> impl Iterator<Item = &Bytes> {
        self.pieces.iter()
    }

    pub(crate) fn into_pieces(self) -> impl Iterator<Item = Bytes> {
        self.pieces.into_iter()
    }

    pub(crate) fn push(&mut self, piece: Bytes) {
        if !piece.is_empty() {
            self.len += piece.len();
            self.pieces.push_back(piece);
        }
    }

    pub(crate) fn append(&mut self, mut other: Self) {
        self.len += other.len;
        self.pieces.append(&mut other.pieces);
    }

    /// Removes and returns everything from byte `at` on, in time proportional to the pieces removed.
    pub(crate) fn split_off(&mut self, at: usize) -> Self {
        let mut rest = Self::default();
        while self.len > at {
            let Some(mut last) = self.pieces.pop_back() else { break };
            self.len -= last.len();
            if self.len < at {
                self.push(last.split_to(at - self.len));
            }
            rest.len += last.len();
            rest.pieces.push_front(last);
        }
        rest
    }

    /// Drops up to `count` bytes from the front and returns how many of them were not here.
    pub(crate) fn advance(&mut self, mut count: usize) -> usize {
        while let Some(first) = self.pieces.front_mut() {
            let taken = count.min(first.len());
            first.advance(taken);
            self.len -= taken;
            count -= taken;
            if !first.is_empty() {
                break;
            }
            self.pieces.pop_front();
        }
        count
    }
}
