//! A [`Writer`] as a buffer: measuring, moving and draining its content.

use std::io::IoSlice;
use std::mem;

use bytes::{Buf, Bytes};

use super::{Mark, Overflow, Writer};
use crate::Protocol;
use crate::chunks::Chunks;

/// A backlog built by [`Writer::append`] is kept in pieces of about this size, so that it is never
/// moved as it grows and is freed as it drains.
const BACKLOG_PIECE_BYTES: usize = 64 * 1024;

/// The buffer.
impl Writer {
    /// An empty writer. It allocates on its first use.
    pub const fn new(protocol: Protocol) -> Self {
        Self {
            tail: Vec::new(),
            chunks: None,
            protocol,
            is_limited: false,
            limit_bytes: usize::MAX,
            overflow: None,
        }
    }

    /// The protocol that values are written in.
    #[inline]
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Changes the protocol for what is written from now on.
    #[inline]
    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// The number of bytes written and not yet drained.
    #[inline]
    pub fn len(&self) -> usize {
        self.sealed_len() + self.tail.len()
    }

    /// Whether there is nothing to drain.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.tail.is_empty() && self.chunks.is_none()
    }

    /// The bytes of memory held, spare room and shared values included.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.sealed_len() + self.tail.capacity()
    }

    /// Gives back the spare room that is beyond `kept_bytes` and beyond what the content is growing into.
    pub fn trim(&mut self, kept_bytes: usize) {
        self.tail.shrink_to(kept_bytes.max(2 * self.tail.len()));
    }

    /// The first part of the content, as pieces that can be kept by reference. The rest is the
    /// [`tail`](Self::tail).
    #[inline]
    pub fn shared_pieces(&self) -> impl Iterator<Item = &Bytes> {
        self.chunks.iter().flat_map(|chunks| chunks.pieces())
    }

    /// The content after the [`shared_pieces`](Self::shared_pieces).
    #[inline]
    pub fn tail(&self) -> &[u8] {
        &self.tail
    }

    /// The whole content in order, with no piece empty.
    #[inline]
    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let shared = self.shared_pieces().map(|piece| &piece[..]);
        shared.chain(Some(self.tail()).filter(|tail| !tail.is_empty()))
    }

    /// Discards the content and any overflow, and keeps the buffer for reuse.
    #[inline]
    pub fn clear(&mut self) {
        self.tail.clear();
        self.chunks = None;
        self.overflow = None;
    }

    /// The present position. It holds until something is drained or an aggregate that was deferred
    /// before it is finished.
    #[inline]
    pub fn mark(&self) -> Mark {
        Mark { at: self.len(), overflow: self.overflow }
    }

    /// The number of bytes written since `mark`.
    #[inline]
    pub fn len_since(&self, mark: Mark) -> usize {
        self.len().saturating_sub(mark.at)
    }

    /// Discards everything written since `mark`.
    pub fn rollback(&mut self, Mark { at, overflow }: Mark) {
        if self.overflow == Some(Overflow::Limit) {
            self.overflow = overflow;
        }
        self.tail.truncate(at.saturating_sub(self.sealed_len()));
        if at == 0 {
            self.chunks = None;
        } else if let Some(chunks) = &mut self.chunks {
            chunks.split_off(at);
        }
    }

    /// Moves the content of `other` to the end of this writer. Each keeps its protocol and limit.
    /// If `other` has overflowed, this one does.
    pub fn append(&mut self, other: &mut Self) {
        if let Some(cause) = other.overflow {
            self.set_overflow(cause);
        }
        if !self.admit(other.len()) {
            return other.clear();
        }
        if let Some(chunks) = other.chunks.take() {
            self.seal().append(*chunks);
        }
        if other.tail.len() >= BACKLOG_PIECE_BYTES {
            self.seal().push(mem::take(&mut other.tail).into());
            return;
        }
        if !self.tail.is_empty() && self.tail.len() + other.tail.len() > BACKLOG_PIECE_BYTES {
            self.seal();
        }
        self.raw(&other.tail);
        other.tail.clear();
    }

    /// The whole content as one slice, which copies any shared values. Under a limit, the writer
    /// overflows if that cannot be allocated. It is empty after an overflow.
    #[inline]
    pub fn contiguous(&mut self) -> &[u8] {
        if self.chunks.is_some() {
            self.join_chunks();
        }
        &self.tail
    }

    #[inline(never)]
    fn join_chunks(&mut self) {
        if self.overflow.is_none()
            && let Some(chunks) = self.chunks.take()
        {
            let (mut whole, len) = (Vec::new(), chunks.len() + self.tail.len());
            if !self.is_limited {
                whole.reserve_exact(len);
            } else if whole.try_reserve_exact(len).is_err() {
                return self.set_overflow(Overflow::OutOfMemory);
            }
            chunks.into_pieces().for_each(|piece| whole.extend_from_slice(&piece));
            whole.extend_from_slice(&self.tail);
            self.tail = whole;
        }
    }

    #[inline]
    pub(super) fn sealed_len(&self) -> usize {
        self.chunks.as_ref().map_or(0, |chunks| chunks.len())
    }

    /// Moves the tail to the chunks. If that may leave them empty, the caller must add to them.
    pub(super) fn seal(&mut self) -> &mut Chunks {
        let piece = if self.tail.len() < BACKLOG_PIECE_BYTES.min(self.tail.capacity() / 2) {
            let copy = Bytes::copy_from_slice(&self.tail);
            self.tail.clear();
            copy
        } else {
            mem::take(&mut self.tail).into()
        };
        let chunks = self.chunks.get_or_insert_default();
        chunks.push(piece);
        chunks
    }
}

impl Buf for Writer {
    #[inline]
    fn remaining(&self) -> usize {
        self.len()
    }

    #[inline]
    fn chunk(&self) -> &[u8] {
        self.chunks
            .as_ref()
            .and_then(|chunks| chunks.pieces().next())
            .map_or(&self.tail, |piece| piece)
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let mut filled = 0;
        for (slice, piece) in slices.iter_mut().zip(self.pieces()) {
            *slice = IoSlice::new(piece);
            filled += 1;
        }
        filled
    }

    #[inline]
    fn advance(&mut self, mut count: usize) {
        if let Some(chunks) = &mut self.chunks {
            count = chunks.advance(count);
            if chunks.len() == 0 {
                self.chunks = None;
            }
        }
        assert!(count <= self.tail.len(), "advanced past the end of the writer");
        if count == self.tail.len() {
            self.tail.clear();
        } else if count > 0 {
            self.seal().advance(count);
        }
    }
}
