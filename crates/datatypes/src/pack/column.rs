//! Integers at the end of a buffer, as distances from one base, all at the width of the widest.
//!
//! ```text
//! | count distances of 1 to 8 bytes | base: i64 | note: 4 bits, width: 4 bits |
//! ```
//!
//! The timestamps of one month take four bytes each, and ids below sixteen million three. The base
//! leaves equal room below the least integer and above the greatest; one that falls outside has the
//! column written again. The note is the owner's.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::Buffer;
use super::head::{load, store};

const TRAILER_BYTES: usize = 9;

/// The column that ends a buffer, with as many integers as the buffer counts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Column<'a> {
    /// With the trailer, so that a whole word can be read at any distance.
    bytes: &'a [u8],
    base: i64,
    len: u32,
    width: u8,
    note: u8,
}

/// An integer in the form that one column stores.
#[derive(Clone, Copy)]
pub(crate) struct Cell {
    distance: u64,
    pub(crate) width: usize,
}

impl Cell {
    /// Fills the start of `out`.
    #[inline]
    pub(crate) fn write(self, out: &mut [u8]) {
        store(&mut out[..self.width], self.distance);
    }
}

#[inline]
fn max_distance(width: u8) -> u64 {
    u64::MAX >> (64 - 8 * u32::from(width))
}

impl<'a> Column<'a> {
    /// The column of `buffer`. An empty buffer has an empty one, in which nothing fits.
    #[inline]
    pub(crate) fn of(buffer: &'a Buffer) -> Self {
        let (bytes, len) = (buffer.bytes(), buffer.count());
        let Some(&[base @ .., format]) = bytes.last_chunk::<TRAILER_BYTES>() else {
            return Self { bytes: &[], base: 0, len: 0, width: 1, note: 0 };
        };
        let (base, width, note) = (i64::from_le_bytes(base), format & 0xF, format >> 4);
        let bytes = &bytes[bytes.len() - TRAILER_BYTES - len * usize::from(width)..];
        Self { bytes, base, len: len as u32, width, note }
    }

    /// Puts a column of `integers` in place of all that `buffer` has from `start` on. It will also
    /// fit `expected`, if there is one.
    pub(crate) fn write(
        buffer: &mut Buffer,
        start: usize,
        integers: &[i64],
        expected: Option<i64>,
        note: u8,
    ) {
        let Some(first) = expected.or(integers.first().copied()) else {
            return buffer.resize(start);
        };
        let widen = |(least, greatest): (i64, i64), &it: &i64| (least.min(it), greatest.max(it));
        let (least, greatest) = integers.iter().fold((first, first), widen);
        let range = greatest.abs_diff(least);
        let width = (range | 1).ilog2() as u8 / 8 + 1;
        let base = least.wrapping_sub_unsigned((max_distance(width) - range) / 2);
        let (step, size) = (usize::from(width), integers.len() * usize::from(width));
        buffer.resize(start + size + TRAILER_BYTES);
        buffer.set_count(integers.len());
        let out = &mut buffer.bytes_mut()[start..];
        for (index, integer) in integers.iter().enumerate() {
            // Each word spills into the next distance or the trailer, which are written later.
            out[index * step..][..8].copy_from_slice(&integer.wrapping_sub(base).to_le_bytes());
        }
        out[size..][..8].copy_from_slice(&base.to_le_bytes());
        out[size + 8] = note << 4 | width;
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        self.len as usize
    }

    /// The bytes of the column, trailer and all.
    #[inline]
    pub(crate) fn size(self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub(crate) fn note(self) -> u8 {
        self.note
    }

    /// Where the integers numbered `range` are in a buffer of `buffer_len` bytes.
    #[inline]
    pub(crate) fn span(self, buffer_len: usize, range: Range<usize>) -> Range<usize> {
        let (start, width) = (buffer_len - self.size(), usize::from(self.width));
        start + range.start * width..start + range.end * width
    }

    /// Integer number `index`, which must be there.
    #[inline(always)]
    pub(crate) fn get(self, index: usize) -> i64 {
        let word = load(&self.bytes[index * usize::from(self.width)..][..8], 0);
        self.base.wrapping_add_unsigned(word & max_distance(self.width))
    }

    pub(crate) fn iter(self) -> impl ExactSizeIterator<Item = i64> {
        (0..self.len()).map(move |index| self.get(index))
    }

    /// The stored form of `integer`, if it fits.
    #[inline]
    pub(crate) fn cell(self, integer: i64) -> Option<Cell> {
        let distance = integer.wrapping_sub(self.base) as u64;
        (!self.bytes.is_empty() && distance <= max_distance(self.width))
            .then_some(Cell { distance, width: self.width.into() })
    }

    /// How many integers at the start pass `test`, where none that passes follows one that fails.
    #[inline]
    pub(crate) fn partition_point(self, test: impl Fn(i64) -> bool) -> usize {
        let (width, mask) = (usize::from(self.width), max_distance(self.width));
        let passes = |offset: usize| {
            test(self.base.wrapping_add_unsigned(load(&self.bytes[offset..offset + 8], 0) & mask))
        };
        // The offset runs beside the index, so that no step waits for a multiplication.
        let (mut first, mut offset, mut left) = (0, 0, self.len());
        while left > 1 {
            let half = left / 2;
            let middle = (first + half, offset + half * width);
            (first, offset) = select_unpredictable(passes(middle.1), middle, (first, offset));
            left -= half;
        }
        first + usize::from(left == 1 && passes(offset))
    }
}
