//! Buffered reading of untrusted data.
//!
//! Parsers borrow from the buffer, so a value is copied once, into its final place. The buffer
//! grows only as bytes really arrive: a length that lies costs nothing.

use std::io::{self, Read};

use crc_fast::{CrcAlgorithm, Digest};

use crate::Cause;

/// Small enough that the bytes are still in cache when they are parsed and checksummed.
const BUFFER_BYTES: usize = 128 << 10;

/// How many times what has been read of a value may be reserved for it, in a source of unknown size.
const UNCHECKED_GROWTH: usize = 16;

/// The checksum of RDB files and `DUMP` payloads: CRC-64 with Jones's polynomial.
pub(crate) fn new_checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}

/// A source of bytes with a position and a running checksum.
pub struct Input<R: ?Sized = dyn Read> {
    buffer: Vec<u8>,
    /// The unread bytes are `buffer[start..end]`.
    start: usize,
    end: usize,
    /// The position of `buffer[0]` in the source. The checksum covers everything before it.
    base: u64,
    checksum: Digest,
    size: Option<u64>,
    source: R,
}

impl<R: Read> Input<R> {
    /// Reads `source`, which holds `size` bytes if that is known.
    pub fn new(source: R, size: Option<u64>) -> Self {
        let capacity = size.map_or(BUFFER_BYTES, |size| size.min(BUFFER_BYTES as u64) as usize);
        let buffer = vec![0; capacity.max(16)];
        Self { buffer, start: 0, end: 0, base: 0, checksum: new_checksum(), size, source }
    }
}

/// An [`Input`] over any source, so that the parsers are compiled once.
pub type AnyInput<'a> = Input<dyn Read + 'a>;

impl<R: Read + ?Sized> Input<R> {
    /// How many bytes were consumed.
    pub fn offset(&self) -> u64 {
        self.base + self.start as u64
    }

    /// How many bytes are left, if that is known.
    pub(crate) fn remaining(&self) -> Option<u64> {
        self.size.map(|size| size.saturating_sub(self.offset()))
    }

    /// The checksum of the consumed bytes.
    pub(crate) fn checksum(&self) -> u64 {
        let mut checksum = self.checksum;
        checksum.update(&self.buffer[..self.start]);
        checksum.finalize()
    }

    /// The bytes that were read ahead and not consumed.
    #[inline]
    pub fn buffered(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Makes [`buffered`](Self::buffered) at least `count` bytes long.
    #[inline]
    pub(crate) fn require(&mut self, count: usize) -> Result<(), Cause> {
        if self.end - self.start >= count { Ok(()) } else { self.refill(count) }
    }

    /// Buffers `count` bytes, or all that there are. Returns how many are buffered.
    pub(crate) fn read_ahead(&mut self, count: usize) -> Result<usize, Cause> {
        let available = self.remaining().map_or(count, |left| left.min(count as u64) as usize);
        match self.require(available) {
            Ok(()) | Err(Cause::Truncated) => Ok(self.buffered().len()),
            Err(cause) => Err(cause),
        }
    }

    /// Whether the source has no more bytes.
    pub(crate) fn is_at_end(&mut self) -> Result<bool, Cause> {
        Ok(self.read_ahead(1)? == 0)
    }

    /// Consumes bytes that are buffered.
    #[inline]
    pub(crate) fn consume(&mut self, count: usize) -> &[u8] {
        self.start += count;
        &self.buffer[self.start - count..self.start]
    }

    #[inline]
    pub(crate) fn take(&mut self, count: usize) -> Result<&[u8], Cause> {
        self.require(count)?;
        Ok(self.consume(count))
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], Cause> {
        let mut array = [0; N];
        array.copy_from_slice(self.take(N)?);
        Ok(array)
    }

    #[inline]
    pub(crate) fn byte(&mut self) -> Result<u8, Cause> {
        Ok(self.take(1)?[0])
    }

    /// As [`take`](Self::take), but a long run is read straight into the result.
    pub(crate) fn take_owned(&mut self, count: usize) -> Result<Vec<u8>, Cause> {
        let Some(bytes) = self.detach(0, count)? else { return Ok(self.take(count)?.to_vec()) };
        self.checksum.update(&self.buffer[..self.start]);
        self.checksum.update(&bytes);
        self.base += self.start as u64;
        (self.start, self.end) = (0, 0);
        Ok(bytes)
    }

    /// Reads the `count` bytes at index `at` of what is buffered into an allocation of their own, and
    /// leaves them out of the buffer and the checksum. They count as consumed. `None` if they are all
    /// buffered already, or the source is known to end before they do.
    pub(crate) fn detach(&mut self, at: usize, count: usize) -> Result<Option<Vec<u8>>, Cause> {
        let (end, remaining) = (at.saturating_add(count), self.remaining());
        if end <= self.buffered().len() || remaining.is_some_and(|left| end as u64 > left) {
            return Ok(None);
        }
        let mut bytes = self.buffered()[at..].to_vec();
        while bytes.len() < count {
            let (filled, step) = (bytes.len(), BUFFER_BYTES.min(count - bytes.len()));
            if bytes.capacity() < filled + step {
                // Without a known size the length may lie, so room grows in step with what has come.
                let mut room = count;
                while remaining.is_none() && room / UNCHECKED_GROWTH >= filled + step {
                    room /= UNCHECKED_GROWTH;
                }
                bytes.try_reserve_exact(room - filled).map_err(io::Error::from)?;
            }
            bytes.resize(filled + step, 0);
            self.source.read_exact(&mut bytes[filled..]).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => Cause::Truncated,
                _ => error.into(),
            })?;
        }
        self.end = self.start + at;
        self.base += count as u64;
        Ok(Some(bytes))
    }

    /// Undoes the last [`detach`](Self::detach) that has not been undone.
    pub(crate) fn reattach(&mut self, at: usize, bytes: &[u8]) {
        let at = self.start + at;
        self.buffer.splice(at..at, bytes.iter().copied());
        self.end += bytes.len();
        self.base -= bytes.len() as u64;
    }

    #[cold]
    fn refill(&mut self, count: usize) -> Result<(), Cause> {
        if self.remaining().is_some_and(|remaining| count as u64 > remaining) {
            return Err(Cause::Truncated);
        }
        if self.start > 0 {
            self.checksum.update(&self.buffer[..self.start]);
            self.buffer.copy_within(self.start..self.end, 0);
            self.base += self.start as u64;
            (self.start, self.end) = (0, self.end - self.start);
        }
        while self.end < count {
            if self.end == self.buffer.len() {
                self.buffer.resize(self.end + self.end.min(BUFFER_BYTES), 0);
            }
            let limit = self.buffer.len().min(self.end + BUFFER_BYTES);
            match self.source.read(&mut self.buffer[self.end..limit]) {
                Ok(0) => return Err(Cause::Truncated),
                Ok(read) => self.end += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_covers_exactly_what_was_consumed() {
        let mut input = Input::new(b"1234".chain(&b"56789 and more"[..]), None);
        assert_eq!(input.take(3).unwrap(), b"123");
        assert_eq!(input.take(6).unwrap(), b"456789");
        assert_eq!((input.offset(), input.checksum()), (9, 0xe9c6_d914_c4b8_d9ca));
    }

    #[test]
    fn an_owned_run_is_read_and_checksummed_as_a_borrowed_one() {
        let bytes = Vec::from_iter((0..3_000_000_u32).map(|index| (index % 251) as u8));
        for size in [None, Some(bytes.len() as u64)] {
            let [mut owned, mut borrowed] = [(); 2].map(|()| Input::new(&bytes[..], size));
            for count in [5, 2_500_000, 7, 300_000] {
                assert!(owned.take_owned(count).unwrap() == borrowed.take(count).unwrap());
                assert_eq!(owned.offset(), borrowed.offset());
                assert_eq!(owned.checksum(), borrowed.checksum());
            }
            assert!(matches!(owned.take_owned(usize::MAX), Err(Cause::Truncated)));
        }
    }

    #[test]
    fn a_lying_length_allocates_nothing() {
        for size in [None, Some(3)] {
            let mut input = Input::new(&b"abc"[..], size);
            assert!(matches!(input.take(usize::MAX), Err(Cause::Truncated)));
            assert!(input.buffer.len() <= BUFFER_BYTES);
        }
    }
}
