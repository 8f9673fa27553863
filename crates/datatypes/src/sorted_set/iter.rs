//! Reading members in order.

use std::iter::FusedIterator;

use super::{packed, skiplist};
use crate::dict::RecordRef;
use crate::listpack::Element;

/// A member of a sorted set, with its score.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    member: Element<'a>,
    score: f64,
}

impl<'a> Entry<'a> {
    /// The member.
    #[inline]
    #[must_use]
    pub fn member(self) -> Element<'a> {
        self.member
    }

    /// Its score, which is never NaN.
    #[inline]
    #[must_use]
    pub fn score(self) -> f64 {
        self.score
    }

    #[inline]
    pub(super) fn of_record(record: RecordRef<'a, f64>) -> Self {
        Self { member: Element::Bytes(record.key()), score: record.meta() }
    }

    #[inline]
    pub(super) fn new(member: Element<'a>, score: f64) -> Self {
        Self { member, score }
    }
}

/// Members of a sorted set, from the lowest rank up.
#[derive(Clone)]
pub struct Iter<'a> {
    pub(super) source: Source<'a>,
    pub(super) left: usize,
}

#[derive(Clone)]
pub(super) enum Source<'a> {
    Packed(packed::Iter<'a>),
    Indexed(skiplist::Iter<'a>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = Entry<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Entry<'a>> {
        self.left = self.left.checked_sub(1)?;
        match &mut self.source {
            Source::Packed(entries) => entries.next(),
            Source::Indexed(records) => records.next().map(Entry::of_record),
        }
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline(always)]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        match &mut self.source {
            Source::Packed(entries) => entries.next_back(),
            Source::Indexed(records) => records.next_back().map(Entry::of_record),
        }
    }
}

impl ExactSizeIterator for Iter<'_> {}

impl FusedIterator for Iter<'_> {}
