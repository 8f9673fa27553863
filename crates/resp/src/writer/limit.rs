//! Growing a [`Writer`], which is the only time that its limit is looked at.
//!
//! A write that fits the tail's spare room is never checked. So a tail gets no more room than the limit
//! leaves, and a writer that has overflowed has none.

use std::mem;

use super::Writer;

/// A tail of this size is sealed when it is full, and not moved to a larger allocation.
const MOVED_MAX_BYTES: usize = 1024 * 1024;

const FIRST_TAIL_BYTES: usize = 64;

/// Why a [`Writer`] takes no more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overflow {
    /// A write would have taken it past its limit.
    Limit,
    /// The allocator has refused it memory.
    OutOfMemory,
}

/// The limit.
impl Writer {
    /// Limits what the writer may grow to; room that it has already may still be filled.
    ///
    /// Under a limit, even `usize::MAX`, a write that is past it or cannot be allocated makes the writer
    /// [overflow](Self::overflow). With `None`, the default, it grows as a `Vec` does.
    ///
    /// ```
    /// use ruddle_resp::{Overflow, Writer};
    ///
    /// let mut reply = Writer::default();
    /// reply.set_limit(Some(1000));
    /// (0..1_000_000).for_each(|number| reply.integer(number));
    /// assert_eq!(reply.overflow(), Some(Overflow::Limit));
    /// assert!(reply.len() <= 1000);
    /// ```
    #[inline]
    pub fn set_limit(&mut self, limit_bytes: Option<usize>) {
        (self.is_limited, self.limit_bytes) =
            (limit_bytes.is_some(), limit_bytes.unwrap_or(usize::MAX));
    }

    /// What [`set_limit`](Self::set_limit) was last given.
    #[inline]
    pub fn limit(&self) -> Option<usize> {
        self.is_limited.then_some(self.limit_bytes)
    }

    /// Why writes are being dropped, if they are. The content is then cut short and must not be sent.
    ///
    /// [`clear`](Self::clear) ends an overflow. So does a [`rollback`](Self::rollback) to before it,
    /// unless memory ran out: the content is then freed at once.
    #[inline]
    pub fn overflow(&self) -> Option<Overflow> {
        self.overflow
    }

    /// An empty writer for a part that will be [appended](Self::append) to this one. It has the same
    /// protocol, and what is left of the limit.
    #[must_use]
    pub fn for_part(&self) -> Self {
        let mut part = Self::new(self.protocol);
        part.set_limit(self.is_limited.then(|| self.room()));
        part
    }

    fn room(&self) -> usize {
        if self.overflow.is_some() { 0 } else { self.limit_bytes.saturating_sub(self.len()) }
    }

    #[inline(always)]
    pub(super) fn has_spare(&self, bytes: usize) -> bool {
        bytes <= self.tail.capacity() - self.tail.len()
    }

    /// Whether the tail can take `bytes` more, which it grows for if it must.
    #[inline(always)]
    pub(super) fn reserve(&mut self, bytes: usize) -> bool {
        self.has_spare(bytes) || self.grow(bytes)
    }

    /// Whether the limit allows `bytes` more. If not, the writer overflows.
    pub(super) fn admit(&mut self, bytes: usize) -> bool {
        if bytes > self.room() {
            self.set_overflow(Overflow::Limit);
        }
        self.overflow.is_none()
    }

    #[cold]
    #[inline(never)]
    fn grow(&mut self, bytes: usize) -> bool {
        if !self.admit(bytes) {
            return false;
        }
        let mut step = self.tail.capacity().max(FIRST_TAIL_BYTES);
        if self.tail.len() >= MOVED_MAX_BYTES {
            // Pieces that keep growing let a reply that cannot fit fail while others still have room.
            step = self.tail.len().min(self.sealed_len() + MOVED_MAX_BYTES) / 2 * 3;
            let full = mem::take(&mut self.tail);
            self.chunks.get_or_insert_default().push(full.into());
        }
        let additional = step.max(bytes).min(self.room());
        if !self.is_limited {
            self.tail.reserve_exact(additional);
        } else if self.tail.try_reserve_exact(additional).is_err() {
            self.set_overflow(Overflow::OutOfMemory);
        }
        self.overflow.is_none()
    }

    /// The first cause stays.
    pub(super) fn set_overflow(&mut self, cause: Overflow) {
        if self.overflow.is_some() {
            return;
        }
        self.overflow = Some(cause);
        let tail = mem::take(&mut self.tail);
        if cause == Overflow::OutOfMemory {
            self.chunks = None;
        } else if !tail.is_empty() {
            self.chunks.get_or_insert_default().push(tail.into());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limited(limit_bytes: usize) -> Writer {
        let mut writer = Writer::default();
        writer.set_limit(Some(limit_bytes));
        writer
    }

    #[test]
    fn every_kind_of_write_stops_at_the_limit() {
        let writes: [fn(&mut Writer); 7] = [
            |w| w.integer(-12345),
            |w| w.status("QUEUED"),
            |w| w.bulk([0; 3000]),
            |w| w.bulk_shared(vec![0; 5000].into()),
            |w| w.verbatim("text"),
            |w| {
                let list = w.defer();
                w.bulk_shared(vec![0; 5000].into());
                w.finish_array(list, 1);
            },
            |w| {
                let mut part = w.for_part();
                part.bulk([0; 70_000]);
                w.append(&mut part);
            },
        ];
        for write in writes {
            let mut writer = limited(3_000_000);
            while writer.overflow().is_none() {
                write(&mut writer);
                assert!(writer.len() <= 3_100_000);
            }
            let len = writer.len();
            writes.iter().for_each(|write| write(&mut writer));
            assert!(len > 2_900_000 && writer.len() == len);
        }
    }

    #[test]
    fn a_reply_may_be_as_long_as_the_limit() {
        let mut writer = limited(11);
        writer.bulk("hello");
        assert_eq!((writer.overflow(), writer.len()), (None, 11));
    }

    #[test]
    fn only_a_rollback_to_before_an_overflow_ends_it() {
        let mut writer = limited(100);
        writer.ok();
        let before = writer.mark();
        writer.bulk([0; 200]);
        writer.rollback(writer.mark());
        assert_eq!(writer.overflow(), Some(Overflow::Limit));
        writer.rollback(before);
        writer.count(1);
        assert_eq!((writer.overflow(), writer.contiguous()), (None, &b"+OK\r\n:1\r\n"[..]));
    }

    #[test]
    fn a_failed_allocation_frees_the_content_for_good() {
        let mut writer = limited(usize::MAX);
        writer.ok();
        let before = writer.mark();
        assert!(!writer.reserve(usize::MAX / 2));
        writer.rollback(before);
        writer.ok();
        assert_eq!((writer.overflow(), writer.capacity()), (Some(Overflow::OutOfMemory), 0));
    }
}
