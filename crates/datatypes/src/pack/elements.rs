//! Reading a run of elements: in either direction, by number, or by value.

use std::collections::HashSet;
use std::hash::{BuildHasher, Hasher};
use std::iter::FusedIterator;
use std::ops::Range;

use foldhash::fast::RandomState;

use super::head::{self, Encoded};
use crate::listpack::Element;

/// A run of elements, and a walk over them. Two runs are equal when their bytes are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Elements<'a> {
    pub(super) heads: &'a [u8],
    pub(super) bodies: &'a [u8],
}

impl<'a> Elements<'a> {
    /// `bytes` are the bodies of `count` elements, and then their heads.
    #[inline]
    pub(crate) fn new(bytes: &'a [u8], count: usize) -> Self {
        let (bodies, heads) = bytes.split_at(bytes.len() - count);
        Self { heads, bodies }
    }

    /// The bytes of the bodies and the heads.
    #[inline]
    pub(crate) fn size(&self) -> usize {
        self.bodies.len() + self.heads.len()
    }

    /// Fills the start of `out` with the bodies, and then the heads.
    #[inline]
    pub(crate) fn write(&self, out: &mut [u8]) {
        let (bodies, heads) = out[..self.size()].split_at_mut(self.bodies.len());
        bodies.copy_from_slice(self.bodies);
        heads.copy_from_slice(self.heads);
    }

    /// Where the body of element number `index` starts, or where the last one ends.
    #[inline]
    pub(crate) fn offset(&self, index: usize) -> usize {
        let (before, after) = self.heads.split_at(index);
        if before.is_empty() || after.is_empty() {
            return if before.is_empty() { 0 } else { self.bodies.len() };
        }
        if before.len() <= after.len() {
            return self.skip_from(0, before);
        }
        let end = self.bodies.len();
        match head::plain_sizes(after) {
            Some(size) => end - size,
            None => after.iter().rfold(end, |end, &it| end - head::size_to(it, self.bodies, end)),
        }
    }

    #[inline]
    fn skip_from(&self, start: usize, heads: &[u8]) -> usize {
        match head::plain_sizes(heads) {
            Some(size) => start + size,
            None => heads.iter().fold(start, |at, &it| at + head::size_from(it, self.bodies, at)),
        }
    }

    /// Where the bodies of the elements numbered `range` are.
    #[inline]
    pub(crate) fn span(&self, range: Range<usize>) -> Range<usize> {
        let start = self.offset(range.start);
        if range.len() < self.heads.len() - range.end {
            start..self.skip_from(start, &self.heads[range])
        } else {
            start..self.offset(range.end)
        }
    }

    /// The elements numbered `range`.
    #[inline]
    pub(crate) fn slice(&self, range: Range<usize>) -> Self {
        Self { bodies: &self.bodies[self.span(range.clone())], heads: &self.heads[range] }
    }

    #[inline]
    pub(crate) fn split_at(&self, index: usize) -> (Self, Self) {
        let (heads, bodies) =
            (self.heads.split_at(index), self.bodies.split_at(self.offset(index)));
        (Self { heads: heads.0, bodies: bodies.0 }, Self { heads: heads.1, bodies: bodies.1 })
    }

    /// Element number `index`, which must be there.
    #[inline]
    pub(crate) fn get(&self, index: usize) -> Element<'a> {
        let (head, rest) = (self.heads[index], &self.bodies[self.offset(index)..]);
        head::read(head, rest, head::size_from(head, rest, 0))
    }

    /// The number of the first element that equals `needle`.
    #[inline]
    pub(crate) fn index_of<'n>(&self, needle: impl Into<Element<'n>>) -> Option<usize> {
        self.index_among(self.heads.len(), Encoded::new(needle))
    }

    /// As [`index_of`](Self::index_of), among the first `count` elements.
    ///
    /// Names tend to differ at their ends, so each step tests the head and the last eight bytes that
    /// the element would have if it were the needle. That is one branch, which is rarely taken.
    pub(crate) fn index_among(&self, count: usize, needle: Encoded<'_>) -> Option<usize> {
        let Encoded { head: wanted, size, element } = needle;
        let (heads, bodies) = (&self.heads[..count], self.bodies);
        if head::is_framed(wanted) {
            return Self { heads, bodies }.position(|it| it == element);
        }
        let skipped = size.saturating_sub(8);
        let (ending, before_ending) = match element {
            Element::Integer(number) => (number as u64, &[][..]),
            Element::Bytes(text) => (head::load(text, skipped), &text[..skipped]),
        };
        let mask = u64::MAX.checked_shr(64 - 8 * (size - skipped) as u32).unwrap_or(0);
        let (mut start, mut index) = (0, 0);
        while let Some(&head) = heads.get(index) {
            let word = match bodies.get(start + skipped..start + skipped + 8) {
                Some(word) => head::load(word, 0),
                None => head::load(bodies, bodies.len().min(start + skipped)),
            };
            if (word ^ ending) & mask | u64::from(head ^ wanted) == 0
                && (skipped == 0 || bodies[start..].starts_with(before_ending))
            {
                return Some(index);
            }
            start += head::size_from(head, bodies, start);
            index += 1;
        }
        None
    }

    /// Whether two elements are equal.
    pub(crate) fn has_duplicates(&self) -> bool {
        const FILTER_BITS: usize = 4096;
        const MAX_FILTERED: usize = 256;
        let key = |element| match element {
            Element::Bytes(bytes) => Err(bytes),
            Element::Integer(number) => Ok(number),
        };
        let hasher = RandomState::default();
        if self.len() > MAX_FILTERED {
            let mut seen = HashSet::with_capacity_and_hasher(self.len(), hasher);
            return !self.clone().all(|element| seen.insert(key(element)));
        }
        let mut filter = [0_u64; FILTER_BITS / 64];
        for (index, element) in self.clone().enumerate() {
            let mut state = hasher.build_hasher();
            match element {
                Element::Bytes(bytes) => state.write(bytes),
                Element::Integer(number) => state.write_i64(number),
            }
            // Two bits of one word make a false alarm, which costs a search, rare.
            let hash = state.finish();
            let word = &mut filter[(hash >> 12) as usize % (FILTER_BITS / 64)];
            let bits = 1 << (hash % 64) | 1 << (hash / 64 % 64);
            if *word & bits == bits && self.index_among(index, Encoded::verbatim(element)).is_some()
            {
                return true;
            }
            *word |= bits;
        }
        false
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = Element<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Element<'a>> {
        let (head, bodies) = (*self.heads.split_off_first()?, self.bodies);
        let size = head::size_from(head, bodies, 0);
        self.bodies = &bodies[size..];
        Some(head::read(head, bodies, size))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.heads.len(), Some(self.heads.len()))
    }
}

impl DoubleEndedIterator for Elements<'_> {
    #[inline(always)]
    fn next_back(&mut self) -> Option<Self::Item> {
        let head = *self.heads.split_off_last()?;
        let size = head::size_to(head, self.bodies, self.bodies.len());
        let (rest, body) = self.bodies.split_at(self.bodies.len() - size);
        self.bodies = rest;
        Some(head::read(head, body, size))
    }
}

impl ExactSizeIterator for Elements<'_> {}

impl FusedIterator for Elements<'_> {}
