//! The small form of a set of integers: a [`Column`], ascending.
//!
//! The column's note is the width that an intset would have by now. Redis never narrows one, and
//! `DUMP` shows that.

use std::ops::Range;

use crate::intset::{self, Intset};
use crate::pack::{Buffer, Column};

#[derive(Clone)]
pub(super) struct Integers(pub(super) Buffer);

impl Integers {
    pub(super) const fn new() -> Self {
        Self(Buffer::new())
    }

    pub(super) fn from_intset(intset: &Intset) -> Self {
        Self::of(&intset.to_vec(), intset.width())
    }

    /// `integers` ascend, and fit `intset_width`.
    fn of(integers: &[i64], intset_width: usize) -> Self {
        let mut buffer = Buffer::new();
        Column::write(&mut buffer, 0, integers, None, intset_width as u8);
        Self(buffer)
    }

    pub(super) fn write_intset(&self, out: &mut Vec<u8>) {
        intset::write_all(self.intset_width(), self.iter(), out);
    }

    #[inline]
    fn intset_width(&self) -> usize {
        usize::from(self.column().note()).max(intset::width_of(0))
    }

    #[inline]
    fn column(&self) -> Column<'_> {
        Column::of(&self.0)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.count()
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> i64 {
        self.column().get(index)
    }

    #[inline]
    pub(super) fn iter(&self) -> Iter<'_> {
        Iter { column: self.column(), indexes: 0..self.len() }
    }

    #[inline]
    pub(super) fn search(&self, integer: i64) -> Result<usize, usize> {
        let column = self.column();
        let index = column.partition_point(|other| other < integer);
        if index < column.len() && column.get(index) == integer { Ok(index) } else { Err(index) }
    }

    /// Says whether `integer` is new.
    pub(super) fn insert(&mut self, integer: i64) -> bool {
        let Err(index) = self.search(integer) else { return false };
        let (column, len) = (self.column(), self.len());
        let intset_width = self.intset_width().max(intset::width_of(integer));
        match column.cell(integer).filter(|_| intset_width == self.intset_width()) {
            Some(cell) => {
                self.0.open([(index * cell.width, cell.width)]);
                self.0.set_count(len + 1);
                cell.write(&mut self.0.bytes_mut()[index * cell.width..]);
            }
            None => {
                let mut integers = Vec::with_capacity(len + 1);
                integers.extend(column.iter());
                integers.insert(index, integer);
                Column::write(&mut self.0, 0, &integers, None, intset_width as u8);
            }
        }
        true
    }

    pub(super) fn remove_at(&mut self, index: usize) {
        match self.len() - 1 {
            0 => *self = Self::new(),
            left => {
                self.0.close([self.column().span(self.0.len(), index..index + 1)]);
                self.0.set_count(left);
            }
        }
    }

    /// Keeps the integers that `keep` accepts, in one ascending pass.
    pub(super) fn retain(&mut self, mut keep: impl FnMut(i64) -> bool) {
        let kept: Vec<_> = self.iter().filter(|&integer| keep(integer)).collect();
        *self = Self::of(&kept, self.intset_width());
    }
}

/// The integers must be distinct.
impl FromIterator<i64> for Integers {
    fn from_iter<I: IntoIterator<Item = i64>>(integers: I) -> Self {
        let mut integers = Vec::from_iter(integers);
        integers.sort_unstable();
        Self::of(&integers, integers.iter().map(|&it| intset::width_of(it)).max().unwrap_or(0))
    }
}

#[derive(Clone)]
pub(super) struct Iter<'a> {
    column: Column<'a>,
    indexes: Range<usize>,
}

impl Iterator for Iter<'_> {
    type Item = i64;

    #[inline]
    fn next(&mut self) -> Option<i64> {
        self.indexes.next().map(|index| self.column.get(index))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.indexes.size_hint()
    }
}

impl ExactSizeIterator for Iter<'_> {}
