//! Up to 256 neighbouring elements, in one allocation.
//!
//! ```text
//! | cells | ends: 0 or 2 bytes each | indexes: 0 to 8 bytes each | spare |
//! ```
//!
//! A cell is a string's bytes, or a number in as few bytes as hold it. Either table is left out when
//! it would say nothing:
//!
//! - There are no **ends** while all cells are of one kind and width. Numbers are widened to keep it
//!   so. Otherwise each entry is a cell's kind in two bits, and the offset at which it ends.
//! - There are no **indexes** while the elements are consecutive. Otherwise each entry is the low bytes
//!   of an index, enough to span the slice. They do not depend on the first index, so adding or removing
//!   a first element rewrites no other.
//!
//! A change that the layout can hold is made in place. For any other, the array packs the slice anew.

use std::mem;
use std::ops::Range;

use super::value::{Decimal, Value};
use crate::defrag::Mover;
use crate::memory::size_class;
use crate::shared::Shared;

pub(super) const MAX_LEN: usize = if cfg!(test) { 16 } else { 256 };
/// Bounds the bytes that a write moves, or copies from a snapshot. Only a single element may take more.
pub(super) const MAX_BYTES: usize = 16 * MAX_LEN;

const END_BYTES: usize = 2;
const KIND_SHIFT: u32 = 14;
const _: () = assert!(MAX_BYTES < 1 << KIND_SHIFT, "an end leaves room for a kind");

pub(super) type Element<'a> = (u64, Value<'a>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Bytes,
    Integer,
    Decimal,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Layout {
    Uniform(Kind),
    Mixed,
    /// One string of more than `MAX_BYTES`, which is all of the allocation.
    Large,
}

/// Never empty.
#[derive(Clone)]
pub(super) struct Slice {
    bytes: Shared<Box<[u8]>>,
    first: u64,
    shape: Shape,
}

#[derive(Clone, Copy)]
struct Shape {
    layout: Layout,
    index_width: u8,
    /// Of each cell, if the layout is uniform.
    cell_width: u16,
    len: u16,
    cells_bytes: u16,
}

/// A value's kind, and the fewest bytes that hold it.
#[inline]
fn measure(value: Value<'_>) -> (Kind, usize) {
    let width = |number: i64| (72 - (number ^ number >> 63).leading_zeros() as usize) / 8;
    match value {
        Value::Bytes(bytes) => (Kind::Bytes, bytes.len()),
        Value::Integer(number) => (Kind::Integer, width(number)),
        Value::Decimal(Decimal(number)) => (Kind::Decimal, width(number)),
    }
}

#[inline]
fn write_cell(cell: &mut [u8], value: Value<'_>) {
    match value {
        Value::Bytes(bytes) => cell.copy_from_slice(bytes),
        Value::Integer(number) | Value::Decimal(Decimal(number)) => {
            write_low_bytes(cell, number as u64);
        }
    }
}

#[inline]
fn write_low_bytes(place: &mut [u8], number: u64) {
    place.copy_from_slice(&number.to_le_bytes()[..place.len()]);
}

/// The last eight bytes as a number. Shifting it right leaves a narrower number that ends there.
#[inline]
fn last_word(bytes: &[u8]) -> u64 {
    match bytes.last_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => bytes.iter().fold(0, |word, &byte| word >> 8 | u64::from(byte) << 56),
    }
}

/// The width of the indexes of `len` elements, whose first and last are `span` apart.
#[inline]
fn index_width(span: u64, len: usize) -> u8 {
    if span < len as u64 { 0 } else { span.ilog2() as u8 / 8 + 1 }
}

impl Shape {
    /// The smallest shape for these elements, unless they need more than one slice.
    fn of(elements: &[Element<'_>]) -> Option<Self> {
        let (len, (first, first_value)) = (elements.len(), elements[0]);
        let (kind, first_width) = measure(first_value);
        let (mut is_uniform, mut widest, mut total) = (true, 0, 0);
        for (other, width) in elements.iter().map(|&(_, value)| measure(value)) {
            is_uniform &= other == kind && (kind != Kind::Bytes || width == first_width);
            (widest, total) = (widest.max(width), total + width);
        }
        let (layout, cell_width, cells_bytes) = match is_uniform {
            true if len == 1 && total > MAX_BYTES => (Layout::Large, 0, 0),
            true => (Layout::Uniform(kind), widest, widest * len),
            false => (Layout::Mixed, 0, total),
        };
        let shape = Self {
            layout,
            index_width: index_width(elements[len - 1].0 - first, len),
            cell_width: cell_width.try_into().ok()?,
            len: len.try_into().ok()?,
            cells_bytes: cells_bytes.try_into().ok()?,
        };
        (len <= MAX_LEN && shape.size() <= MAX_BYTES).then_some(shape)
    }

    #[inline]
    fn end_width(self) -> usize {
        if self.layout == Layout::Mixed { END_BYTES } else { 0 }
    }

    /// Where the entry for a position starts, in the table of ends.
    #[inline]
    fn end_offset(self, position: usize) -> usize {
        usize::from(self.cells_bytes) + position * self.end_width()
    }

    /// The same in the table of indexes.
    #[inline]
    fn index_offset(self, position: usize) -> usize {
        self.end_offset(self.len.into()) + position * usize::from(self.index_width)
    }

    #[inline]
    fn size(self) -> usize {
        self.index_offset(self.len.into())
    }

    /// Writes an element's cell, and its entries in the tables.
    #[inline]
    fn write(self, bytes: &mut [u8], position: usize, cell: Range<usize>, element: Element<'_>) {
        let (index, value) = element;
        if self.layout == Layout::Mixed {
            let end = (measure(value).0 as u16) << KIND_SHIFT | cell.end as u16;
            bytes[self.end_offset(position)..][..END_BYTES].copy_from_slice(&end.to_le_bytes());
        }
        if self.index_width > 0 {
            let entry = self.index_offset(position)..self.index_offset(position + 1);
            write_low_bytes(&mut bytes[entry], index);
        }
        write_cell(&mut bytes[cell], value);
    }

    /// The width of a value's cell, if this layout can hold it.
    #[inline]
    fn width_for(self, value: Value<'_>) -> Option<usize> {
        let ((kind, width), cell_width) = (measure(value), usize::from(self.cell_width));
        if self.layout == Layout::Mixed {
            return Some(width);
        }
        let fits = width == cell_width || width < cell_width && kind != Kind::Bytes;
        (fits && self.layout == Layout::Uniform(kind)).then_some(cell_width)
    }
}

impl Slice {
    /// Packs one or more elements, in order, unless they need more than one slice.
    pub(super) fn pack(elements: &[Element<'_>]) -> Option<Self> {
        let shape = Shape::of(elements)?;
        let bytes = match elements[0].1 {
            Value::Bytes(string) if shape.layout == Layout::Large => string.into(),
            _ => {
                let mut bytes = vec![0; size_class(shape.size())].into_boxed_slice();
                let mut start = 0;
                for (position, &element) in elements.iter().enumerate() {
                    let end = start + shape.width_for(element.1)?;
                    shape.write(&mut bytes, position, start..end, element);
                    start = end;
                }
                bytes
            }
        };
        Some(Self { bytes: Shared::new(bytes), first: elements[0].0, shape })
    }

    pub(super) fn of_one(element: Element<'_>) -> Self {
        Self::pack(&[element]).expect("any one element fits")
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.shape.len.into()
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        size_class(self.bytes.len())
    }

    #[inline]
    pub(super) fn first_index(&self) -> u64 {
        self.first
    }

    #[inline]
    pub(super) fn last_index(&self) -> u64 {
        self.index(self.len() - 1)
    }

    /// Whether there is no table of indexes.
    pub(super) fn is_dense(&self) -> bool {
        self.shape.index_width == 0
    }

    /// Whether another element might not fit, in whatever layout.
    pub(super) fn is_full_for(&self, value: Value<'_>) -> bool {
        let added = measure(value).1 + END_BYTES + size_of::<u64>();
        self.len() == MAX_LEN
            || self.shape.layout == Layout::Large
            || self.shape.size() + added > self.limit_for_adding()
    }

    /// With few elements to go, a slice would leave most of the next size class unused.
    #[inline]
    fn limit_for_adding(&self) -> usize {
        if self.len() > MAX_LEN - MAX_LEN / 8 { self.bytes.len() } else { MAX_BYTES }
    }

    #[inline(always)]
    pub(super) fn index(&self, position: usize) -> u64 {
        if self.shape.index_width == 0 {
            return self.first + position as u64;
        }
        let spare_bits = 64 - 8 * u32::from(self.shape.index_width);
        let low = last_word(&self.bytes[..self.shape.index_offset(position + 1)]) >> spare_bits;
        self.first + (low.wrapping_sub(self.first) & u64::MAX >> spare_bits)
    }

    /// The entry for a position in the table of ends: a kind's number, and an offset.
    #[inline]
    fn end(&self, position: usize) -> (u16, usize) {
        let entry = &self.bytes[self.shape.end_offset(position)..][..END_BYTES];
        let entry = u16::from_le_bytes([entry[0], entry[1]]);
        (entry >> KIND_SHIFT, usize::from(entry & ((1 << KIND_SHIFT) - 1)))
    }

    #[inline]
    fn cell_start(&self, position: usize) -> usize {
        match self.shape.layout {
            Layout::Mixed if position > 0 => self.end(position - 1).1,
            _ => position * usize::from(self.shape.cell_width),
        }
    }

    #[inline(always)]
    pub(super) fn value(&self, position: usize) -> Value<'_> {
        let start = self.cell_start(position);
        let (kind, end) = match self.shape.layout {
            Layout::Uniform(kind) => (kind, start + usize::from(self.shape.cell_width)),
            Layout::Mixed => {
                let (kind, end) = self.end(position);
                ([Kind::Bytes, Kind::Integer, Kind::Decimal][usize::from(kind)], end)
            }
            Layout::Large => (Kind::Bytes, self.bytes.len()),
        };
        let number = || last_word(&self.bytes[..end]) as i64 >> (64 - 8 * (end - start));
        match kind {
            Kind::Bytes => Value::Bytes(&self.bytes[start..end]),
            Kind::Integer => Value::Integer(number()),
            Kind::Decimal => Value::Decimal(Decimal(number())),
        }
    }

    #[inline]
    pub(super) fn elements(
        &self,
        positions: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = Element<'_>> {
        positions.map(|position| (self.index(position), self.value(position)))
    }

    /// Combines the integers at `positions` into `result`, or returns `None` unless all cells are integers.
    #[inline]
    pub(super) fn fold_integers(
        &self,
        positions: Range<usize>,
        result: i64,
        combine: impl Fn(i64, i64) -> Option<i64>,
    ) -> Option<i64> {
        #[inline]
        fn fold<const WIDTH: usize>(
            cells: &[u8],
            result: i64,
            combine: impl Fn(i64, i64) -> Option<i64>,
        ) -> Option<i64> {
            cells.as_chunks::<WIDTH>().0.iter().try_fold(result, |result, cell| {
                let mut word = [0; 8];
                word[8 - WIDTH..].copy_from_slice(cell);
                combine(result, i64::from_le_bytes(word) >> (64 - 8 * WIDTH))
            })
        }
        if self.shape.layout != Layout::Uniform(Kind::Integer) {
            return None;
        }
        let cells = &self.bytes[self.cell_start(positions.start)..self.cell_start(positions.end)];
        match self.shape.cell_width {
            1 => fold::<1>(cells, result, combine),
            2 => fold::<2>(cells, result, combine),
            3 => fold::<3>(cells, result, combine),
            4 => fold::<4>(cells, result, combine),
            5 => fold::<5>(cells, result, combine),
            6 => fold::<6>(cells, result, combine),
            7 => fold::<7>(cells, result, combine),
            _ => fold::<8>(cells, result, combine),
        }
    }

    /// The position of an index, or where it would go.
    #[inline]
    pub(super) fn find(&self, index: u64) -> Result<usize, usize> {
        let (len, last) = (self.len(), self.last_index());
        let offset = index.checked_sub(self.first).ok_or(0_usize)?;
        let from_last = last.checked_sub(index).ok_or(len)?;
        // No index is there twice, so each end rules out all but as many positions as there are gaps.
        let mut low = (len as u64 - 1).saturating_sub(from_last) as usize;
        let mut candidates = offset.min(len as u64 - 1) as usize + 1 - low;
        while candidates > 1 {
            let half = candidates / 2;
            low = if self.index(low + half) <= index { low + half } else { low };
            candidates -= half;
        }
        match self.index(low) {
            found if found == index => Ok(low),
            found => Err(low + usize::from(found < index)),
        }
    }

    /// The positions of the elements in a range of indexes.
    #[inline]
    pub(super) fn positions(&self, indexes: &Range<u64>) -> Range<usize> {
        let (Ok(start) | Err(start)) = self.find(indexes.start);
        let (Ok(end) | Err(end)) = self.find(indexes.end);
        start..end.max(start)
    }

    /// Puts an element in the place of those at `positions`, which are none or the one with its index.
    /// Returns `false`, with nothing changed, if it does not fit this layout.
    #[inline]
    pub(super) fn try_put(&mut self, positions: Range<usize>, element: Element<'_>) -> bool {
        let Some(width) = self.shape.width_for(element.1) else { return false };
        let cells = self.cell_start(positions.start)..self.cell_start(positions.end);
        let (index, position) = (element.0, positions.start);
        if positions.is_empty() || cells.len() != width {
            let len = self.len() + 1 - positions.len();
            let entries = self.shape.end_width() + usize::from(self.shape.index_width);
            let size = self.shape.size() + width + (len - self.len()) * entries - cells.len();
            let span = self.last_index().max(index) - self.first.min(index);
            let is_at_an_end = !(self.first..=self.last_index()).contains(&index);
            let limit = if is_at_an_end { self.limit_for_adding() } else { MAX_BYTES };
            if len > MAX_LEN || size > limit || index_width(span, len) > self.shape.index_width {
                return false;
            }
            self.splice(positions, 1, width);
            self.first = self.first.min(index);
        }
        self.shape.write(
            self.bytes.make_mut(),
            position,
            cells.start..cells.start + width,
            element,
        );
        true
    }

    /// Removes some of the elements, but not all. Returns `false`, with nothing changed, if that would
    /// leave a gap where there is no table of indexes.
    pub(super) fn try_remove(&mut self, positions: Range<usize>) -> bool {
        if positions.start == 0 {
            self.first = self.index(positions.end);
        } else if self.is_dense() && positions.end < self.len() {
            return false;
        }
        self.splice(positions, 0, 0);
        true
    }

    /// Replaces the elements at `positions` with room for `count` others, of `width` bytes together.
    fn splice(&mut self, positions: Range<usize>, count: usize, width: usize) {
        let cells = self.cell_start(positions.start)..self.cell_start(positions.end);
        let old = self.shape;
        let new = Shape {
            len: (self.len() + count - positions.len()) as u16,
            cells_bytes: (usize::from(old.cells_bytes) + width - cells.len()) as u16,
            ..old
        };
        let (before, after) = (positions.end, positions.start + count);
        // What follows the change in the cells, the ends and the indexes: each run, and where it goes.
        let mut moves = [
            (cells.end..old.end_offset(positions.start), cells.start + width),
            (old.end_offset(before)..old.index_offset(positions.start), new.end_offset(after)),
            (old.index_offset(before)..old.size(), new.index_offset(after)),
        ];
        let bytes = self.bytes.make_mut();
        if new.size() > old.size() {
            moves.reverse();
            if new.size() > bytes.len() {
                resize(bytes, new.size());
            }
        }
        for (run, to) in moves.into_iter().filter(|(run, to)| !run.is_empty() && run.start != *to) {
            bytes.copy_within(run, to);
        }
        let growth = new.cells_bytes.wrapping_sub(old.cells_bytes);
        for end in bytes[new.end_offset(after)..new.index_offset(0)].as_chunks_mut().0 {
            *end = u16::from_le_bytes(*end).wrapping_add(growth).to_le_bytes();
        }
        if size_class(new.size()) * 3 <= bytes.len() * 2 {
            resize(bytes, new.size());
        }
        self.shape = new;
    }

    /// Passes over bytes that a clone shares.
    pub(super) fn defragment(&mut self, mover: &mut dyn Mover) {
        if let Some(bytes) = self.bytes.get_mut() {
            mover.offer_slice(bytes);
        }
    }
}

fn resize(bytes: &mut Box<[u8]>, size: usize) {
    let (mut vector, size) = (mem::take(bytes).into_vec(), size_class(size));
    vector.reserve_exact(size.saturating_sub(vector.len()));
    vector.resize(size, 0);
    *bytes = vector.into_boxed_slice();
}
