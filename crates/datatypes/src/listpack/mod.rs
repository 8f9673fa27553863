//! A sequence of strings and integers in one allocation.
//!
//! ```text
//! | total bytes: u32 | count: u16 | entry | entry | ... | FF |
//! ```
//!
//! These are Redis's bytes, and the form in which RDB stores small collections. A count of 65535
//! means "walk to find out". Every change moves the entries after it.
//!
//! ```
//! use ruddle_datatypes::listpack::{Element, Listpack};
//!
//! let mut pack = Listpack::new();
//! pack.append(&[b"visits".into(), b"41".into()]);
//! let field = pack.find(b"visits", 2).unwrap();
//! pack.replace(pack.skip(field, 1), 42);
//! assert_eq!(pack.iter().next_back(), Some(Element::Integer(42)));
//! ```

mod buffer;
mod element;
pub(crate) mod entry;
mod iter;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::HashSet;
use std::fmt;
use std::ops::Range;

use buffer::Buffer;
pub use element::{Element, Text};
use entry::Encoded;
use foldhash::fast::RandomState;
pub use iter::{Iter, Pairs, Position, Positioned};
pub(crate) use writer::Writer;

use crate::defrag::{Defragment, Mover};

pub(crate) const HEADER_BYTES: usize = 6;
pub(crate) const OVERHEAD_BYTES: usize = HEADER_BYTES + 1;
pub(crate) const END: u8 = 0xFF;
const UNKNOWN_COUNT: u16 = u16::MAX;

/// The bytes are not a listpack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the listpack is damaged")]
#[non_exhaustive]
pub struct InvalidListpack;

/// A listpack behind a single pointer. An empty one allocates nothing.
///
/// A string that spells an integer is always stored as that integer. Growing to 4 GiB panics:
/// collections ask [`has_room_for`](Self::has_room_for) first.
pub struct Listpack(Buffer);

impl Listpack {
    /// An empty listpack.
    #[must_use]
    pub const fn new() -> Self {
        Self(Buffer::new())
    }

    /// Copies a listpack in, checking every entry.
    ///
    /// # Errors
    /// If the header, an entry or the terminator is wrong.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, InvalidListpack> {
        let (entries, count) = validate(bytes)?;
        Ok(Self::from_entries(entries, count))
    }

    /// Copies the bytes of another listpack.
    pub(crate) fn from_valid(bytes: &[u8]) -> Self {
        let count = u16::from_le_bytes([bytes[HEADER_BYTES - 2], bytes[HEADER_BYTES - 1]]);
        Self::from_entries(&bytes[HEADER_BYTES..bytes.len() - 1], count.into())
    }

    /// The listpack that `write` adds to a vector, if it says that it added one.
    pub(crate) fn written_by(write: impl FnOnce(&mut Vec<u8>) -> bool) -> Option<Self> {
        let mut bytes = Vec::new();
        write(&mut bytes).then(|| Self::from_valid(&bytes))
    }

    /// Wraps `count` entries that are known to be valid.
    pub(crate) fn from_entries(entries: &[u8], count: usize) -> Self {
        let mut pack = Self::new();
        let gap = pack.0.splice(HEADER_BYTES..HEADER_BYTES, entries.len(), stored_count(count));
        gap.copy_from_slice(entries);
        pack
    }

    /// The whole listpack, as RDB stores it.
    #[inline]
    #[must_use]
    pub fn as_bytes(&self) -> &[u8] {
        self.0.bytes()
    }

    /// The number of elements: O(1) below 65535, a walk from there on.
    #[inline]
    #[must_use]
    pub fn len(&self) -> usize {
        match self.header_count() {
            UNKNOWN_COUNT => self.iter().count(),
            count => count.into(),
        }
    }

    /// Whether there are no elements.
    #[inline]
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.as_bytes().len() == OVERHEAD_BYTES
    }

    /// The heap memory held.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    /// Whether `bytes` more keep this within the 1 GiB past which no setting keeps a listpack.
    #[inline]
    #[must_use]
    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.as_bytes().len().saturating_add(bytes) <= 1 << 30
    }

    /// Starts loading the first entries into the cache.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch(&self) {
        crate::memory::prefetch(self.0.as_ptr());
    }

    /// The position after the last entry.
    #[inline]
    #[must_use]
    pub fn end(&self) -> Position {
        Position(self.as_bytes().len() - 1)
    }

    /// All the elements.
    #[inline]
    #[must_use]
    pub fn iter(&self) -> Iter<'_> {
        self.iter_from(Position::START)
    }

    /// The elements from `position` on.
    #[inline]
    #[must_use]
    pub fn iter_from(&self, position: Position) -> Iter<'_> {
        self.range(position..self.end())
    }

    /// The elements between two positions.
    #[inline]
    #[must_use]
    pub fn range(&self, range: Range<Position>) -> Iter<'_> {
        Iter::new(&self.as_bytes()[range.start.0..range.end.0], range.start)
    }

    /// The element at `position`, or `None` at the end.
    #[inline]
    #[must_use]
    pub fn get(&self, position: Position) -> Option<Element<'_>> {
        self.iter_from(position).next()
    }

    /// The position `count` entries after `position`, or the end if that comes first.
    #[inline]
    #[must_use]
    pub fn skip(&self, position: Position, count: usize) -> Position {
        let mut iter = self.iter_from(position);
        iter.by_ref().take(count).for_each(drop);
        iter.front_position()
    }

    /// The position of element number `index`, or the end, walking from the nearer side.
    #[must_use]
    pub fn position_of(&self, index: usize) -> Position {
        let count = self.header_count();
        if count == UNKNOWN_COUNT || index <= usize::from(count / 2) {
            return self.skip(Position::START, index);
        }
        let mut iter = self.iter();
        iter.by_ref().rev().take(usize::from(count).saturating_sub(index)).for_each(drop);
        iter.back_position()
    }

    /// The first element that equals `needle`, among numbers 0, `stride`, 2 × `stride` and so on.
    #[inline]
    #[must_use]
    pub fn find<'n>(&self, needle: impl Into<Element<'n>>, stride: usize) -> Option<Position> {
        self.iter().seek(needle, stride)
    }

    /// Adds an element at the end.
    #[inline]
    pub fn push<'e>(&mut self, element: impl Into<Element<'e>>) {
        self.append(&[element.into()]);
    }

    /// Adds elements at the end, resizing once.
    #[inline]
    pub fn append(&mut self, elements: &[Element<'_>]) {
        self.insert(self.end(), elements);
    }

    /// Adds elements before `position`, which becomes that of the first.
    #[inline]
    pub fn insert(&mut self, position: Position, elements: &[Element<'_>]) {
        self.insert_all(position, elements.iter().copied());
    }

    /// Like [`insert`](Self::insert), for elements that are not in a slice. Walks them twice.
    #[inline]
    pub(crate) fn insert_all<'e>(
        &mut self,
        position: Position,
        elements: impl Iterator<Item = Element<'e>> + Clone,
    ) {
        self.rewrite(position..position, 0, elements);
    }

    /// Overwrites the element at `position`. Nothing moves if the size stays the same.
    #[inline]
    pub fn replace<'e>(&mut self, position: Position, element: impl Into<Element<'e>>) {
        self.splice(position, 1, &[element.into()]);
    }

    /// Removes up to `count` elements from `position` on; it becomes that of the next one.
    #[inline]
    pub fn remove(&mut self, position: Position, count: usize) {
        self.splice(position, count, &[]);
    }

    /// Removes the elements between two positions, and says how many there were.
    pub fn remove_range(&mut self, range: Range<Position>) -> usize {
        let count = self.range(range.clone()).count();
        self.rewrite(range, count, [].into_iter());
        count
    }

    /// Puts `elements` in place of up to `count` elements from `position` on.
    pub fn splice(&mut self, position: Position, count: usize, elements: &[Element<'_>]) {
        let mut iter = self.iter_from(position);
        let removed = iter.by_ref().take(count).count();
        self.rewrite(position..iter.front_position(), removed, elements.iter().copied());
    }

    /// Keeps the groups of `stride` elements that `keep` accepts, in one pass, and says how many
    /// groups went.
    pub fn retain(&mut self, stride: usize, mut keep: impl FnMut(Iter<'_>) -> bool) -> usize {
        assert!(stride > 0, "a group has at least one element");
        let (mut kept, mut kept_count, mut removed) = (Vec::new(), 0, 0);
        let mut iter = self.iter();
        let mut run_start = Position::START;
        while iter.front_position() < self.end() {
            let start = iter.front_position();
            let count = iter.by_ref().take(stride).count();
            if keep(self.range(start..iter.front_position())) {
                kept_count += count;
            } else {
                kept.extend_from_slice(&self.as_bytes()[run_start.0..start.0]);
                run_start = iter.front_position();
                removed += 1;
            }
        }
        if removed > 0 {
            self.0
                .splice(HEADER_BYTES..run_start.0, kept.len(), stored_count(kept_count))
                .copy_from_slice(&kept);
        }
        removed
    }

    /// Whether two of the elements numbered 0, `stride`, 2 × `stride` and so on are equal.
    pub(crate) fn has_duplicates(&self, stride: usize) -> bool {
        let mut seen =
            HashSet::with_capacity_and_hasher(self.len() / stride, RandomState::default());
        !self.iter().step_by(stride).all(|element| {
            seen.insert(match element {
                Element::Bytes(bytes) => element.integer().ok_or(bytes),
                Element::Integer(number) => Ok(number),
            })
        })
    }

    /// The entries, without the header and the terminator.
    #[inline]
    pub(crate) fn entries(&self) -> &[u8] {
        &self.as_bytes()[HEADER_BYTES..self.end().0]
    }

    #[inline]
    fn header_count(&self) -> u16 {
        let bytes = self.as_bytes();
        u16::from_le_bytes([bytes[4], bytes[5]])
    }

    fn rewrite<'e>(
        &mut self,
        range: Range<Position>,
        removed: usize,
        elements: impl Iterator<Item = Element<'e>> + Clone,
    ) {
        let (added, size) = elements.clone().fold((0, 0), |(count, size), element| {
            (count + 1, size + Encoded::new(element).size())
        });
        let count = match self.header_count() {
            UNKNOWN_COUNT => UNKNOWN_COUNT,
            count => stored_count(usize::from(count) - removed + added),
        };
        let gap = self.0.splice(range.start.0..range.end.0, size, count);
        elements.fold(gap, |gap, element| Encoded::new(element).write(gap));
    }
}

pub(crate) fn stored_count(count: usize) -> u16 {
    u16::try_from(count).unwrap_or(UNKNOWN_COUNT)
}

/// Checks untrusted bytes, and returns their entries and how many those are.
pub(crate) fn validate(bytes: &[u8]) -> Result<(&[u8], usize), InvalidListpack> {
    validate_with(bytes, |_| {})
}

/// As [`validate`], and visits each element once its entry is checked.
#[inline]
pub(crate) fn validate_with<'a>(
    bytes: &'a [u8],
    mut visit: impl FnMut(Element<'a>),
) -> Result<(&'a [u8], usize), InvalidListpack> {
    let &[a, b, c, d, low, high, ref entries @ .., END] = bytes else {
        return Err(InvalidListpack);
    };
    if u32::from_le_bytes([a, b, c, d]) as usize != bytes.len() {
        return Err(InvalidListpack);
    }
    let (mut rest, mut count) = (entries, 0);
    while !rest.is_empty() {
        let (element, size) = entry::read_checked(rest).ok_or(InvalidListpack)?;
        visit(element);
        rest = &rest[size..];
        count += 1;
    }
    match u16::from_le_bytes([low, high]) {
        stated if stated == UNKNOWN_COUNT || usize::from(stated) == count => Ok((entries, count)),
        _ => Err(InvalidListpack),
    }
}

impl Default for Listpack {
    fn default() -> Self {
        Self::new()
    }
}

impl Clone for Listpack {
    fn clone(&self) -> Self {
        Self::from_entries(self.entries(), self.header_count().into())
    }
}

impl fmt::Debug for Listpack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(Element::text)).finish()
    }
}

impl<'a> IntoIterator for &'a Listpack {
    type Item = Element<'a>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

impl<'a> FromIterator<Element<'a>> for Listpack {
    fn from_iter<I: IntoIterator<Item = Element<'a>>>(elements: I) -> Self {
        let mut pack = Self::new();
        elements.into_iter().for_each(|element| pack.push(element));
        pack
    }
}

impl Defragment for Listpack {
    fn defragment(&mut self, _: u64, mover: &mut dyn Mover) -> u64 {
        self.0.offer(mover);
        0
    }
}
