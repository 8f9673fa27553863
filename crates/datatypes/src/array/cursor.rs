//! An array as a log or a ring buffer, written at its cursor.

use std::num::NonZeroU64;
use std::ops::Range;

use super::Array;

impl Array {
    /// The cursor: the index after the one that was last appended, at first zero. At `u64::MAX` nothing
    /// more can be appended. Setting and removing elements leave it alone.
    #[inline]
    #[must_use]
    pub fn next_index(&self) -> u64 {
        self.0.next_index
    }

    /// Moves the cursor.
    #[inline]
    pub fn seek(&mut self, next_index: u64) {
        self.0.next_index = next_index;
    }

    /// Stores strings from the cursor on, and returns the cursor after them. Returns `None`, with nothing
    /// changed, if there are too few indexes left.
    #[inline]
    pub fn append(&mut self, values: &[&[u8]]) -> Option<u64> {
        let start = self.next_index();
        let end = start.checked_add(values.len() as u64)?;
        self.extend((start..end).zip(values));
        self.seek(end);
        Some(end)
    }

    /// As [`append`](Self::append), going back to index zero at `size`.
    ///
    /// An array that is longer than that, or is shorter and has already gone round, is first rebuilt from
    /// its newest elements: those before the cursor, back to the first gap, and at most `size`.
    pub fn append_to_ring(&mut self, size: NonZeroU64, values: &[&[u8]]) -> u64 {
        let has_gone_round = (1..self.len()).contains(&self.next_index());
        if self.len() > size.get() || self.len() < size.get() && has_gone_round {
            self.keep_newest(size.get());
        }
        for value in values {
            let index = self.next_index() % size;
            self.set(index, value);
            self.seek(index + 1);
        }
        self.next_index()
    }

    /// The last `count` indexes before the cursor, oldest first, but no more than there are elements.
    /// Before index zero comes the highest that is in use.
    #[inline]
    #[must_use]
    pub fn newest_indexes(&self, count: u64) -> [Range<u64>; 2] {
        self.indexes_before(self.next_index(), count)
    }

    #[inline]
    fn indexes_before(&self, end: u64, count: u64) -> [Range<u64>; 2] {
        let count = count.min(self.count() as u64);
        [self.len() - count.saturating_sub(end)..self.len(), end.saturating_sub(count)..end]
    }

    #[cold]
    fn keep_newest(&mut self, limit: u64) {
        let end = self.next_index().checked_sub(1).map_or(0, |last| last % self.len() + 1);
        let newest_first = self.indexes_before(end, limit).into_iter().rev();
        let indexes = newest_first.clone().flat_map(Iterator::rev);
        let elements = newest_first.flat_map(|range| self.range_rev(range));
        let kept = indexes.zip(elements).take_while(|(index, (found, _))| index == found).count();

        let mut rebuilt = Self::new();
        let oldest_first = self.indexes_before(end, kept as u64).into_iter();
        for (index, (_, value)) in (0..).zip(oldest_first.flat_map(|range| self.range(range))) {
            rebuilt.0.set((index, value));
        }
        rebuilt.seek(kept as u64);
        *self = rebuilt;
    }
}
