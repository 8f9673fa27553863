//! Walks a range of ranks from either end, a node at a time, with records loading ahead.

use std::ops::Range;

use super::{Member, Skiplist};
use crate::dict::RecordRef;

/// About as many cache misses as a core keeps in flight.
const LOOKAHEAD: usize = 24;

#[derive(Clone)]
pub(in crate::sorted_set) struct Iter<'a> {
    list: &'a Skiplist,
    ranks: Range<usize>,
    /// The first members of `ranks`, as far as they are known. They may overlap `back`.
    front: &'a [Member],
    back: &'a [Member],
}

impl<'a> Iter<'a> {
    pub(super) fn new(list: &'a Skiplist, ranks: Range<usize>) -> Self {
        debug_assert!(ranks.end <= list.len);
        Self { list, ranks, front: &[], back: &[] }
    }

    fn load_front(&mut self, rank: usize) {
        let (members, index) = self.list.locate(rank);
        self.front = &members[index..members.len().min(index + 1 + self.ranks.len())];
        self.front.iter().take(LOOKAHEAD).for_each(Member::prefetch);
    }

    fn load_back(&mut self, rank: usize) {
        let (members, index) = self.list.locate(rank);
        self.back = &members[index.saturating_sub(self.ranks.len())..=index];
        self.back.iter().rev().take(LOOKAHEAD).for_each(Member::prefetch);
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = RecordRef<'a, f64>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next()?;
        if self.front.is_empty() {
            self.load_front(rank);
        }
        self.front.get(LOOKAHEAD).inspect(|member| member.prefetch());
        self.front.split_off_first().map(Member::record)
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.back.is_empty() {
            self.load_back(rank);
        }
        self.back.iter().nth_back(LOOKAHEAD).inspect(|member| member.prefetch());
        self.back.split_off_last().map(Member::record)
    }
}
