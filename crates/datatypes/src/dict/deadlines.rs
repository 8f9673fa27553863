//! Finding the items whose deadline has passed, without looking at the others.
//!
//! A segment that has an item with a deadline keeps a bound for each *stretch* of four buckets, and one
//! for itself: a moment before which nothing in it is due. That is under half a byte an item in a table
//! that has grown to its size. A write only ever lowers a bound, and so visits no other item. A scan makes
//! the bounds exact again where they have passed, and a resize does as it moves the items.

use std::ops::RangeInclusive;

use super::bucket::Bucket;
use super::table::END;
use super::{Dict, Item, prefetch_item_in};
use crate::defrag::Mover;
use crate::memory::size_class;

/// Finding one item that is due means reading its whole stretch, which has 16 to 32 items.
pub(super) const STRETCH_BUCKETS: usize = 4;

/// What a segment knows of its items' deadlines.
pub(super) struct Deadlines {
    /// The items that have one.
    pub(super) items: usize,
    earliest: i64,
    stretches: Box<[i64]>,
}

impl Deadlines {
    pub(super) fn new(buckets: usize) -> Self {
        let stretches = vec![i64::MAX; buckets.div_ceil(STRETCH_BUCKETS)].into();
        Self { items: 0, earliest: i64::MAX, stretches }
    }

    /// Its memory in a box.
    pub(super) fn heap_bytes(&self) -> usize {
        size_class(size_of::<Self>()) + size_class(size_of_val(&*self.stretches))
    }

    pub(super) fn offer(&mut self, mover: &mut dyn Mover) {
        mover.offer_slice(&mut self.stretches);
    }

    #[inline]
    pub(super) fn lower(&mut self, stretch: usize, deadline: i64) {
        if deadline < self.stretches[stretch] {
            self.stretches[stretch] = deadline;
            self.earliest = self.earliest.min(deadline);
        }
    }

    /// The first of `stretches` that is due, and the earliest bound of those before it.
    fn first_due(&self, stretches: RangeInclusive<usize>, now: i64) -> (Option<usize>, i64) {
        let mut earliest = i64::MAX;
        for (&bound, stretch) in self.stretches[stretches.clone()].iter().zip(stretches) {
            if bound < now {
                return (Some(stretch), earliest);
            }
            earliest = earliest.min(bound);
        }
        (None, earliest)
    }
}

/// What one call of [`Dict::scan_due`] has passed.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct DueScan {
    /// Where to go on, or 0 at the end.
    pub cursor: u64,
    /// No item that was passed without a visit is due before this.
    pub earliest: i64,
    /// The items whose deadlines were read.
    pub checked: usize,
}

impl<T: Item> Dict<T> {
    /// As [`scan`](Self::scan), for the items whose deadline is before `now`. The caller must remove or
    /// update each of them, or later scans may miss it.
    #[doc(hidden)]
    #[inline]
    pub fn scan_due(&mut self, cursor: u64, now: i64, visit: impl FnMut(T::Ref<'_>)) -> DueScan {
        if self.flagged == 0 {
            return DueScan { cursor: 0, earliest: i64::MAX, checked: 0 };
        }
        let position = cursor % END;
        let table = self.table_at(position);
        let end = self.stop_at_frontier(position, table.segment_end(position));
        let mut scan = DueScan { cursor: end % END, earliest: i64::MAX, checked: 0 };
        let Some(deadlines) = table.deadlines(position) else { return scan };
        if deadlines.earliest >= now {
            return DueScan { earliest: deadlines.earliest, ..scan };
        }

        let due;
        (due, scan.earliest) =
            deadlines.first_due(table.stretch_of(position)..=table.stretch_of(end - 1), now);
        let renewed = due.map(|stretch| {
            let (buckets, stretch_end) = table.stretch(position, stretch);
            scan.cursor = stretch_end.min(end) % END;
            (stretch, self.visit_due(buckets, now, &mut scan.checked, visit))
        });
        let deadlines = self.table_at_mut(position).0.deadlines_mut(position);
        if let Some((stretch, bound)) = renewed {
            deadlines.stretches[stretch] = bound;
            scan.earliest = scan.earliest.min(bound);
        }
        if scan.cursor == end % END {
            deadlines.earliest = deadlines.stretches.iter().copied().fold(i64::MAX, i64::min);
        }
        scan
    }

    /// Returns the earliest deadline among the items that are not due.
    fn visit_due(
        &self,
        buckets: &[Bucket],
        now: i64,
        checked: &mut usize,
        mut visit: impl FnMut(T::Ref<'_>),
    ) -> i64 {
        let flagged = || {
            let slots = buckets.iter().flat_map(Bucket::chain).flat_map(Bucket::own_slots);
            slots.filter(|slot| slot.is_flagged())
        };
        flagged().for_each(prefetch_item_in);
        flagged().map(|slot| self.view(slot)).fold(i64::MAX, |earliest, item| {
            *checked += 1;
            match T::deadline_of(item) {
                Some(deadline) if deadline < now => {
                    visit(item);
                    earliest
                }
                deadline => earliest.min(deadline.unwrap_or(earliest)),
            }
        })
    }
}
