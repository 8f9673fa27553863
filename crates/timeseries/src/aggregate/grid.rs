//! The division of time into buckets.

use std::num::NonZeroU64;

use crate::{Direction, Timestamp};

/// Buckets of one length that cover all time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grid {
    duration: NonZeroU64,
    alignment: Timestamp,
}

/// One bucket, with both ends included. The first and last of a grid may be cut short.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Bucket {
    pub(crate) first: Timestamp,
    pub(crate) last: Timestamp,
}

impl Grid {
    /// Buckets of `duration`, one of which starts at `alignment`.
    #[must_use]
    pub fn new(duration: NonZeroU64, alignment: Timestamp) -> Self {
        Self { duration, alignment }
    }

    /// The length of a bucket.
    #[must_use]
    pub fn duration(self) -> u64 {
        self.duration.get()
    }

    /// A time at which a bucket starts.
    #[must_use]
    pub fn alignment(self) -> Timestamp {
        self.alignment
    }

    pub(crate) fn aligned(self, alignment: Timestamp) -> Self {
        Self { alignment, ..self }
    }

    #[inline]
    pub(crate) fn bucket(self, timestamp: Timestamp) -> Bucket {
        let widest = self.duration() - 1;
        let offset = match timestamp.checked_sub(self.alignment) {
            Some(after) => after % self.duration,
            None => widest - (self.alignment - timestamp - 1) % self.duration,
        };
        let (first, last) =
            (timestamp.saturating_sub(offset), timestamp.saturating_add(widest - offset));
        Bucket { first, last }
    }

    /// The next bucket in a direction, unless time ends there.
    #[inline]
    pub(crate) fn next(self, bucket: Bucket, direction: Direction) -> Option<Bucket> {
        let widest = self.duration() - 1;
        Some(match direction {
            Direction::Forward => {
                let first = bucket.last.checked_add(1)?;
                Bucket { first, last: first.saturating_add(widest) }
            }
            Direction::Reverse => {
                let last = bucket.first.checked_sub(1)?;
                Bucket { first: last.saturating_sub(widest), last }
            }
        })
    }
}

impl Bucket {
    #[inline]
    pub(crate) fn contains(self, timestamp: Timestamp) -> bool {
        timestamp.wrapping_sub(self.first) <= self.last - self.first
    }

    /// The start of the next one.
    pub(crate) fn end(self) -> Timestamp {
        self.last.saturating_add(1)
    }
}
