//! The three ways to name a run of members, and the ranks that each comes to.

use std::ops::{Bound, Range};

use ruddle_datatypes::SortedSet;
use ruddle_datatypes::number::parse_double_lax;
use ruddle_datatypes::sorted_set::Direction;
use ruddle_dispatch::integer;
use ruddle_dispatch::prelude::*;

/// What the two ends of a range are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    Name,
}

#[derive(Clone, Copy)]
pub(super) enum Bounds<'a> {
    /// Both are included. They count in the direction of reading, or from its far end if negative.
    Ranks(i64, i64),
    Scores(Bound<f64>, Bound<f64>),
    Names(Bound<&'a [u8]>, Bound<&'a [u8]>),
    /// Names from `+` on, or up to `-`.
    Nothing,
}

impl<'a> Bounds<'a> {
    /// Reads the two ends, which come in the order that `direction` meets them.
    pub(super) fn parse(by: By, ends: [&'a [u8]; 2], direction: Direction) -> Result<Self, Error> {
        let [from, to] = ends;
        let (low, high) = if direction == Direction::Ascending { (from, to) } else { (to, from) };
        Ok(match by {
            By::Rank => Self::Ranks(integer(from)?, integer(to)?),
            By::Score => Self::Scores(score_bound(low)?, score_bound(high)?),
            By::Name => match (name_bound(low)?, name_bound(high)?) {
                _ if low[0] == b'+' || high[0] == b'-' => Self::Nothing,
                (low, high) => Self::Names(low, high),
            },
        })
    }

    pub(super) fn ranks(self, set: &SortedSet, direction: Direction) -> Range<usize> {
        match self {
            Self::Ranks(from, to) => {
                let len = set.len() as i64;
                let from_start = |index: i64| if index < 0 { index + len } else { index };
                let (skip, end) = (from_start(from).max(0), from_start(to).saturating_add(1));
                page(
                    0..set.len(),
                    direction,
                    skip as usize,
                    end.saturating_sub(skip).max(0) as usize,
                )
            }
            Self::Scores(low, high) => set.ranks_by_score((low, high)),
            Self::Names(low, high) => set.ranks_by_name((low, high), direction),
            Self::Nothing => 0..0,
        }
    }
}

/// What is left of `ranks` after passing `skip` and keeping `count`, both in `direction`.
pub(super) fn page(
    ranks: Range<usize>,
    direction: Direction,
    skip: usize,
    count: usize,
) -> Range<usize> {
    let skip = skip.min(ranks.len());
    let count = count.min(ranks.len() - skip);
    match direction {
        Direction::Ascending => ranks.start + skip..ranks.start + skip + count,
        Direction::Descending => ranks.end - skip - count..ranks.end - skip,
    }
}

fn score_bound(text: &[u8]) -> Result<Bound<f64>, Error> {
    let bound = match text {
        [b'(', score @ ..] => parse_double_lax(score).map(Bound::Excluded),
        score => parse_double_lax(score).map(Bound::Included),
    };
    bound.ok_or(Error::BoundNotFloat)
}

fn name_bound(text: &[u8]) -> Result<Bound<&[u8]>, Error> {
    match text {
        [b'-' | b'+'] | [b'-' | b'+', 0, ..] => Ok(Bound::Unbounded),
        [b'[', name @ ..] => Ok(Bound::Included(name)),
        [b'(', name @ ..] => Ok(Bound::Excluded(name)),
        _ => Err(Error::BoundNotName),
    }
}
