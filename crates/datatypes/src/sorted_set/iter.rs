//! Reading members in order.

use std::iter::FusedIterator;

use super::{packed, skiplist};
use crate::dict::RecordRef;
use crate::listpack::{Element, Pairs};

/// A member of a sorted set, with its score.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    member: Element<'a>,
    score: Score<'a>,
}

/// A listpack's score is parsed only for a caller who asks for it.
#[derive(Clone, Copy, Debug)]
enum Score<'a> {
    Ready(f64),
    Packed(Element<'a>),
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
        match self.score {
            Score::Ready(score) => score,
            Score::Packed(element) => packed::score_of(element),
        }
    }

    #[inline]
    pub(super) fn of_record(record: RecordRef<'a, f64>) -> Self {
        Self { member: Element::Bytes(record.key()), score: Score::Ready(record.meta()) }
    }

    #[inline]
    fn of_pair((member, score): (Element<'a>, Element<'a>)) -> Self {
        Self { member, score: Score::Packed(score) }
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
    Packed(Pairs<'a>),
    Indexed(skiplist::Iter<'a>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        self.left = self.left.checked_sub(1)?;
        match &mut self.source {
            Source::Packed(pairs) => pairs.next().map(Entry::of_pair),
            Source::Indexed(records) => records.next().map(Entry::of_record),
        }
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        match &mut self.source {
            Source::Packed(pairs) => pairs.next_back().map(Entry::of_pair),
            Source::Indexed(records) => records.next_back().map(Entry::of_record),
        }
    }
}

impl ExactSizeIterator for Iter<'_> {}

impl FusedIterator for Iter<'_> {}
