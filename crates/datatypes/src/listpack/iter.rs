//! Walks over entries, from either end.

use std::iter::FusedIterator;
use std::ops::Range;

use super::{Element, HEADER_BYTES, entry};

/// Where an entry starts, or where the last one ends.
///
/// A change to a listpack keeps the positions up to its own and voids those after it. Using a void
/// position gives nonsense or a panic, but is memory-safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub(crate) usize);

impl Position {
    /// The position of the first entry of any listpack.
    pub const START: Self = Self(HEADER_BYTES);
}

/// The elements of a listpack.
#[derive(Clone, Debug)]
pub struct Iter<'a> {
    rest: &'a [u8],
    offset: usize,
}

impl<'a> Iter<'a> {
    /// Walks whole, valid `entries`, the first of which is at `position`.
    #[inline]
    pub(crate) const fn new(entries: &'a [u8], position: Position) -> Self {
        Self { rest: entries, offset: position.0 }
    }

    /// The position of the element that `next` would give.
    #[inline]
    #[must_use]
    pub fn front_position(&self) -> Position {
        Position(self.offset)
    }

    /// The position of the element that `next_back` last gave.
    #[inline]
    #[must_use]
    pub fn back_position(&self) -> Position {
        Position(self.offset + self.rest.len())
    }

    /// The bytes of the listpack that are left to walk.
    #[inline]
    pub(crate) fn span(&self) -> Range<usize> {
        self.offset..self.offset + self.rest.len()
    }

    /// Narrows `len` elements to those numbered `range`, finding each bound from its nearer side.
    #[inline(always)]
    pub(crate) fn slice(self, len: usize, range: Range<usize>) -> Self {
        self.split(range.end, len).0.split(range.start, range.end).1
    }

    /// Takes the last `count` elements, which must be there, as a walk of their own.
    #[inline]
    pub(crate) fn split_off_back(&mut self, count: usize) -> Self {
        let size = self.size_without_last(count);
        let (front, back) = self.rest.split_at(size);
        self.rest = front;
        Self { rest: back, offset: self.offset + size }
    }

    #[inline(always)]
    fn size_without_last(&self, count: usize) -> usize {
        (0..count).fold(self.rest.len(), |end, _| end - entry::last_size(&self.rest[..end]))
    }

    #[inline(always)]
    fn split(self, index: usize, len: usize) -> (Self, Self) {
        let mut walk = self.clone();
        let size = if index <= len / 2 {
            walk.by_ref().take(index).for_each(drop);
            self.rest.len() - walk.rest.len()
        } else {
            self.size_without_last(len - index)
        };
        let (front, back) = self.rest.split_at(size);
        (Self { rest: front, ..self }, Self { rest: back, offset: self.offset + size })
    }

    /// Gives each element with its position.
    #[inline]
    #[must_use]
    pub fn positioned(self) -> Positioned<'a> {
        Positioned(self)
    }

    /// Gives the elements two at a time, as a hash or a sorted set stores them.
    #[inline]
    #[must_use]
    pub fn pairs(self) -> Pairs<'a> {
        Pairs(self)
    }

    /// Advances past the first element that equals `needle`, looking at one in every `stride`.
    #[inline]
    pub fn seek<'n>(&mut self, needle: impl Into<Element<'n>>, stride: usize) -> Option<Position> {
        let needle = needle.into();
        let (text, number) = (needle.text(), needle.integer());
        let text = &*text;
        loop {
            let position = self.front_position();
            let found = match self.next()? {
                // Names tend to share a prefix, so the last byte settles most without a call.
                Element::Bytes(bytes) => {
                    bytes.len() == text.len() && bytes.last() == text.last() && bytes == text
                }
                Element::Integer(integer) => number == Some(integer),
            };
            if found {
                return Some(position);
            }
            for _ in 1..stride {
                self.next()?;
            }
        }
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Element<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Element<'a>> {
        let (element, size) = entry::read(self.rest)?;
        self.rest = &self.rest[size..];
        self.offset += size;
        Some(element)
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let start = self.rest.len().checked_sub(entry::last_size(self.rest))?;
        let (rest, last) = self.rest.split_at(start);
        self.rest = rest;
        entry::read(last).map(|(element, _)| element)
    }
}

impl FusedIterator for Iter<'_> {}

/// The elements of a listpack with their positions.
#[derive(Clone, Debug)]
pub struct Positioned<'a>(Iter<'a>);

impl<'a> Iterator for Positioned<'a> {
    type Item = (Position, Element<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.front_position(), self.0.next()?))
    }
}

impl DoubleEndedIterator for Positioned<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let element = self.0.next_back()?;
        Some((self.0.back_position(), element))
    }
}

/// The elements of a listpack, two at a time.
#[derive(Clone, Debug)]
pub struct Pairs<'a>(Iter<'a>);

impl<'a> Iterator for Pairs<'a> {
    type Item = (Element<'a>, Element<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.next()?, self.0.next()?))
    }
}

impl DoubleEndedIterator for Pairs<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let second = self.0.next_back()?;
        Some((self.0.next_back()?, second))
    }
}
