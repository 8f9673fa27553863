//! A sparse array: strings at any indexes below `u64::MAX`, and a cursor for appending.
//!
//! The elements are kept in order, in *slices* of up to 256 elements and 4 KB, under a B+ tree. A
//! slice is bounded by what it holds and not by the indexes that it spans, so a gap of any size costs
//! nothing, and every operation on a range takes time for the elements in it only. Inside a slice,
//! numbers are binary, and neither indexes nor lengths are stored while they are regular: a million
//! consecutive integers below 32,768 take a little over two bytes each. An array of one slice has no tree.
//!
//! A full slice is split in half, except that an element beyond either of its ends starts a new one,
//! so that filling in order leaves the slices full. One that shrinks to a sixteenth joins a neighbour.
//!
//! Slices and the tree's blocks are copied on write, so a clone takes constant time.
//!
//! ```
//! use ruddle_datatypes::array::{Array, Value};
//!
//! let mut seats = Array::new();
//! seats.set(7, b"ann");
//! seats.set(1 << 40, b"42");
//! assert_eq!((seats.count(), seats.len()), (2, (1 << 40) + 1));
//! assert_eq!(seats.get(1 << 40), Some(Value::Integer(42)));
//! assert!(seats.range(0..100).eq([(7, Value::Bytes(b"ann"))]));
//! ```

mod cursor;
mod directory;
mod slice;
#[cfg(test)]
mod tests;
mod value;

use std::ops::{ControlFlow, Range};
use std::{fmt, mem};

use self::directory::Directory;
use self::slice::{Element, Slice};
pub use self::value::{Decimal, Text, Value};
use crate::defrag::{Defragment, Mover};
use crate::memory::size_class;

/// The highest index. One more is the greatest length.
pub const MAX_INDEX: u64 = u64::MAX - 1;

/// The most elements in a slice.
pub const MAX_SLICE_LEN: usize = slice::MAX_LEN;

/// Strings at sparse indexes; see the [module](self).
#[derive(Clone, Default)]
pub struct Array(Box<Inner>);

#[derive(Clone, Default)]
struct Inner {
    slices: Directory,
    slices_bytes: usize,
    count: usize,
    len: u64,
    next_index: u64,
}

/// What one slice of an array holds.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SliceSummary {
    /// The number of its elements.
    pub count: usize,
    /// Whether it is stored as consecutive elements, without their indexes.
    pub is_dense: bool,
}

impl Array {
    /// An array without elements.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// The highest index in use plus one, or zero.
    #[inline]
    #[must_use]
    pub fn len(&self) -> u64 {
        self.0.len
    }

    /// The number of elements.
    #[inline]
    #[must_use]
    pub fn count(&self) -> usize {
        self.0.count
    }

    /// Whether there is no element.
    #[inline]
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.0.count == 0
    }

    /// The heap memory that the array holds.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        size_class(size_of::<Inner>()) + self.0.slices.heap_bytes() + self.0.slices_bytes
    }

    /// The element at an index.
    #[inline]
    #[must_use]
    pub fn get(&self, index: u64) -> Option<Value<'_>> {
        let (_, slice) = self.0.slices.covering(index)?;
        Some(slice.value(slice.find(index).ok()?))
    }

    /// All elements with their indexes, in order.
    pub fn iter(&self) -> impl Iterator<Item = (u64, Value<'_>)> {
        self.range(0..u64::MAX)
    }

    /// The elements in a range, with their indexes.
    #[inline]
    pub fn range(&self, indexes: Range<u64>) -> impl Iterator<Item = (u64, Value<'_>)> {
        self.overlapping(indexes).flat_map(|(slice, positions)| slice.elements(positions))
    }

    /// Visits the elements of [`range`](Self::range) until `visit` breaks, in less time than iterating.
    #[inline(always)]
    pub fn scan(
        &self,
        indexes: Range<u64>,
        mut visit: impl FnMut(u64, Value<'_>) -> ControlFlow<()>,
    ) {
        for (slice, positions) in self.overlapping(indexes) {
            for position in positions {
                if visit(slice.index(position), slice.value(position)).is_break() {
                    return;
                }
            }
        }
    }

    /// As [`range`](Self::range), last first.
    #[inline]
    pub fn range_rev(&self, indexes: Range<u64>) -> impl Iterator<Item = (u64, Value<'_>)> {
        (self.0.slices.iter_back_from(indexes.end.saturating_sub(1)))
            .take_while(move |slice| slice.last_index() >= indexes.start)
            .flat_map(move |slice| slice.elements(slice.positions(&indexes)).rev())
    }

    /// The number of elements in a range. It takes time for each slice, not for each element.
    #[must_use]
    pub fn count_in(&self, indexes: Range<u64>) -> usize {
        self.overlapping(indexes).map(|(_, positions)| positions.len()).sum()
    }

    /// Combines the elements of a range, several times faster than iterating. Returns `None` if `combine`
    /// does, and may if the range or its surroundings hold, or have held, anything but integers.
    #[inline]
    pub fn fold_integers(
        &self,
        indexes: Range<u64>,
        initial: i64,
        combine: impl Fn(i64, i64) -> Option<i64>,
    ) -> Option<i64> {
        self.overlapping(indexes).try_fold(initial, |result, (slice, positions)| {
            slice.fold_integers(positions, result, &combine)
        })
    }

    #[inline]
    fn overlapping(&self, indexes: Range<u64>) -> impl Iterator<Item = (&Slice, Range<usize>)> {
        (self.0.slices.iter_from(indexes.start))
            .take_while(move |(_, slice)| slice.first_index() < indexes.end)
            .map(move |(_, slice)| (slice, slice.positions(&indexes)))
    }

    /// The number of slices.
    #[must_use]
    pub fn slice_count(&self) -> usize {
        self.0.slices.len()
    }

    /// How the elements are stored.
    pub fn slices(&self) -> impl Iterator<Item = SliceSummary> {
        let slices = self.0.slices.iter_from(0);
        slices.map(|(_, slice)| SliceSummary { count: slice.len(), is_dense: slice.is_dense() })
    }

    /// Stores a string at an index, and returns whether that was empty.
    ///
    /// # Panics
    ///
    /// Panics if the index is above [`MAX_INDEX`].
    #[inline]
    pub fn set(&mut self, index: u64, value: &[u8]) -> bool {
        self.0.set((index, value.into()))
    }

    /// As [`set`](Self::set), for the string that spells an integer.
    #[inline]
    pub fn set_integer(&mut self, index: u64, value: i64) -> bool {
        self.0.set((index, Value::Integer(value)))
    }

    /// Empties an index, and returns whether it had an element.
    pub fn remove(&mut self, index: u64) -> bool {
        self.remove_range(index..index.saturating_add(1)) > 0
    }

    /// Empties a range, and returns the number of elements that it had. No other element moves.
    pub fn remove_range(&mut self, indexes: Range<u64>) -> usize {
        self.0.remove(indexes.start..indexes.end.min(self.0.len))
    }

    /// A copy for a snapshot, in constant time.
    #[doc(hidden)]
    #[must_use]
    pub fn snapshot(&self) -> Self {
        self.clone()
    }

    /// Drops the slices before the one that covers an index, which a snapshot has recorded.
    #[doc(hidden)]
    pub fn release_slices_before(&mut self, index: u64) {
        self.remove_range(0..self.0.slices.covering(index).map_or(0, |(bound, _)| bound));
    }
}

impl Inner {
    fn set(&mut self, element: Element<'_>) -> bool {
        let index = element.0;
        assert!(index <= MAX_INDEX, "an array has no such index");
        self.len = self.len.max(index + 1);
        let Some((_, slice)) = self.slices.covering_mut(index) else {
            self.add_slice(0, Slice::of_one(element));
            self.count = 1;
            return true;
        };
        let positions = slice.find(index).map_or_else(|gap| gap..gap, |found| found..found + 1);
        let (is_new, bytes_before) = (positions.is_empty(), slice.heap_bytes());
        if slice.try_put(positions.clone(), element) {
            self.slices_bytes = self.slices_bytes - bytes_before + slice.heap_bytes();
        } else {
            self.set_by_packing(positions, element);
        }
        self.count += usize::from(is_new);
        is_new
    }

    #[cold]
    fn set_by_packing(&mut self, positions: Range<usize>, element: Element<'_>) {
        let (index, value) = element;
        let (_, slice) = self.slices.covering_mut(index).expect("the slice was found before");
        if index > slice.last_index() && slice.is_full_for(value) {
            // The new slice covers all of the gap, or filling that downwards would make one for each element.
            let bound = slice.last_index() + 1;
            self.add_slice(bound, Slice::of_one(element));
        } else if index < slice.first_index() && slice.is_full_for(value) {
            let full = mem::replace(slice, Slice::of_one(element));
            self.slices_bytes = self.slices_bytes - full.heap_bytes() + slice.heap_bytes();
            self.add_slice(full.first_index(), full);
        } else {
            self.repack(index, positions, Some(element));
        }
    }

    /// Packs the slice that covers an index anew, with `element` in the place of those at `positions`.
    fn repack(&mut self, index: u64, positions: Range<usize>, element: Option<Element<'_>>) {
        fn pack_in_halves(elements: &[Element<'_>], others: &mut Vec<Slice>) -> Slice {
            Slice::pack(elements).unwrap_or_else(|| {
                let (lower, upper) = elements.split_at(elements.len() / 2);
                let upper = pack_in_halves(upper, others);
                others.push(upper);
                pack_in_halves(lower, others)
            })
        }
        let (_, slice) = self.slices.covering_mut(index).expect("the slice was found before");
        let (mut elements, mut others) = (Vec::with_capacity(slice.len() + 1), Vec::new());
        elements.extend(slice.elements(0..positions.start));
        elements.extend(element);
        elements.extend(slice.elements(positions.end..slice.len()));
        let first = pack_in_halves(&elements, &mut others);
        self.slices_bytes = self.slices_bytes - slice.heap_bytes() + first.heap_bytes();
        *slice = first;
        others.into_iter().rev().for_each(|other| self.add_slice(other.first_index(), other));
    }

    fn add_slice(&mut self, bound: u64, slice: Slice) {
        self.slices_bytes += slice.heap_bytes();
        self.slices.insert(bound, slice);
    }

    fn remove(&mut self, indexes: Range<u64>) -> usize {
        let (count_before, mut end, mut left_small) = (self.count, indexes.end, false);
        while end > indexes.start
            && let Some((bound, slice)) = self.slices.covering_mut(end - 1)
        {
            let (positions, bytes_before) = (slice.positions(&indexes), slice.heap_bytes());
            let kept = slice.len() - positions.len();
            self.count -= positions.len();
            if kept == 0 {
                self.slices_bytes -= bytes_before;
                self.slices.remove(bound);
            } else if !positions.is_empty() {
                left_small |= kept <= slice::MAX_LEN / 16;
                if slice.try_remove(positions.clone()) {
                    self.slices_bytes = self.slices_bytes - bytes_before + slice.heap_bytes();
                } else {
                    self.repack(bound, positions, None);
                }
            }
            end = bound;
        }
        if left_small && self.slices.len() > 1 {
            self.merge_with_neighbour(indexes.end - 1);
            if indexes.end - indexes.start > 1 {
                self.merge_with_neighbour(indexes.start);
            }
        }
        if indexes.end == self.len {
            self.len = self.slices.covering(MAX_INDEX).map_or(0, |(_, last)| last.last_index() + 1);
        }
        count_before - self.count
    }

    /// Joins the slice that covers an index to the one before or after it, if the two are at most half full.
    fn merge_with_neighbour(&mut self, index: u64) {
        let Some((bound, _)) = self.slices.covering(index) else { return };
        if bound == 0 || !self.merge_with_next(bound - 1) {
            self.merge_with_next(bound);
        }
    }

    fn merge_with_next(&mut self, index: u64) -> bool {
        let pair = {
            let mut slices = self.slices.iter_from(index);
            slices.next().zip(slices.next())
        };
        let Some(((_, lower), (upper_bound, upper))) = pair else { return false };
        let bytes = lower.heap_bytes() + upper.heap_bytes();
        if lower.len() + upper.len() > slice::MAX_LEN / 2 || bytes > slice::MAX_BYTES / 2 {
            return false;
        }
        let elements = lower.elements(0..lower.len()).chain(upper.elements(0..upper.len()));
        let Some(merged) = Slice::pack(&Vec::from_iter(elements)) else { return false };
        self.slices_bytes = self.slices_bytes - bytes + merged.heap_bytes();
        self.slices.remove(upper_bound);
        *self.slices.covering_mut(index).expect("the lower slice is left").1 = merged;
        true
    }
}

impl Defragment for Array {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        if cursor == 0 {
            mover.offer_box(&mut self.0);
        }
        self.0.slices.defragment(cursor, mover)
    }
}

/// Sets each string at its index.
impl<T: AsRef<[u8]>> Extend<(u64, T)> for Array {
    fn extend<I: IntoIterator<Item = (u64, T)>>(&mut self, elements: I) {
        for (index, value) in elements {
            self.set(index, value.as_ref());
        }
    }
}

/// Compares the elements and the cursors.
impl PartialEq for Array {
    fn eq(&self, other: &Self) -> bool {
        self.next_index() == other.next_index() && self.iter().eq(other.iter())
    }
}

impl Eq for Array {}

impl fmt::Debug for Array {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |value: Value<'_>| String::from_utf8_lossy(&value.text()).into_owned();
        f.debug_map().entries(self.iter().map(|(index, value)| (index, text(value)))).finish()
    }
}
