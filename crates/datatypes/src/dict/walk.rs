//! Visiting items: all of them, by cursor, or at random.

use super::bucket::{Bucket, Slot};
use super::table::END;
use super::{Dict, Entry, Item, prefetch_item_in};

/// The buckets that one call of `scan_flagged` looks through for a flagged item.
const FLAGGED_REACH: usize = 64;

/// How many buckets ahead an iterator loads items: about as many as a core keeps in flight.
const ITER_REACH: usize = 4;

impl<T: Item> Dict<T> {
    /// Every cursor is below `1 << CURSOR_BITS`, which leaves a caller the bits above.
    #[doc(hidden)]
    pub const CURSOR_BITS: u32 = END.ilog2();

    /// All items, in no useful order.
    #[must_use]
    pub fn iter(&self) -> Iter<'_, T> {
        Iter { dict: self, bucket: None, index: 0, position: 0, loaded: 0, left: self.len }
    }

    /// Visits the few items at `cursor`, and returns the next cursor. A scan starts and ends at 0.
    ///
    /// An item that is in the dict for the whole scan is visited, however the dict changes between
    /// calls. It is visited twice only if the dict shrank.
    #[inline]
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(T::Ref<'a>)) -> u64 {
        let (bucket, next) = self.step(cursor % END);
        self.prefetch_from(next);
        for bucket in std::iter::successors(bucket, |bucket| bucket.next()) {
            bucket.own_slots().for_each(|slot| visit(self.view(slot)));
        }
        next % END
    }

    /// As [`scan`](Self::scan), for flagged items alone. It never touches other items, and skips
    /// stretches of the table that have none.
    #[doc(hidden)]
    pub fn scan_flagged<'a>(&'a self, cursor: u64, mut visit: impl FnMut(T::Ref<'a>)) -> u64 {
        let flagged = |bucket: Option<&'a Bucket>| {
            bucket
                .into_iter()
                .flat_map(Bucket::chain)
                .flat_map(Bucket::own_slots)
                .filter(|slot| slot.is_flagged())
        };
        let mut position = cursor % END;
        for _ in 0..FLAGGED_REACH {
            let table = self.table_at(position);
            let mut found = false;
            if table.deadlines(position).is_none() {
                position = self.stop_at_frontier(position, table.segment_end(position));
            } else {
                let bucket;
                (bucket, position) = self.step(position);
                flagged(self.bucket(position)).for_each(prefetch_item_in);
                for slot in flagged(bucket) {
                    visit(self.view(slot));
                    found = true;
                }
            }
            if found || position == END {
                break;
            }
        }
        position % END
    }

    /// One item, each about as likely as any other.
    #[must_use]
    pub fn random(&self) -> Option<T::Ref<'_>> {
        self.random_slot().map(|slot| self.view(slot))
    }

    /// Takes out the item that [`random`](Self::random) would give.
    pub fn remove_random(&mut self) -> Option<T> {
        // SAFETY: the item is this dict's, and its key is last used to look it up.
        let key = T::key_of(unsafe { T::view_raw(self.random_slot()?.address()) });
        let Entry::Occupied(entry) = self.entry(key) else { return None };
        Some(entry.remove())
    }

    fn random_slot(&self) -> Option<Slot> {
        if self.is_empty() {
            return None;
        }
        let (moved, new_width, frontier) = match &self.resize {
            Some(resize) => (
                resize.frontier.div_ceil(resize.table.width()),
                resize.table.width(),
                resize.frontier,
            ),
            None => (0, self.table.width(), 0),
        };
        let buckets = moved + (END - frontier) / self.table.width();
        // Draw a bucket and a rank, again until there is an item at that rank. The ranks reach past
        // all but the rare longest chains, whose items are a little less likely.
        let densest_load =
            (self.len as u64).saturating_mul(new_width.max(self.table.width())) / END;
        let ranks = (densest_load as usize * 2 + 4).min(self.len);
        loop {
            let drawn = fastrand::u64(..buckets);
            let position = if drawn < moved {
                drawn * new_width
            } else {
                frontier + (drawn - moved) * self.table.width()
            };
            let Some(bucket) = self.bucket(position) else { continue };
            let chain_len = bucket.chain().map(Bucket::len).sum::<usize>();
            let rank = fastrand::usize(..ranks.max(chain_len));
            if let Some(slot) = bucket.chain().flat_map(Bucket::own_slots).nth(rank) {
                return Some(slot);
            }
        }
    }

    /// The bucket at `position`, and the position after it.
    #[inline]
    pub(super) fn step(&self, position: u64) -> (Option<&Bucket>, u64) {
        let table = self.table_at(position);
        let bucket = table.bucket(position);
        let end =
            if bucket.is_some() { table.bucket_end(position) } else { table.segment_end(position) };
        (bucket, self.stop_at_frontier(position, end))
    }

    /// A stretch of the new table can reach past the frontier, where the items are still in the old one.
    #[inline]
    pub(super) fn stop_at_frontier(&self, position: u64, end: u64) -> u64 {
        match &self.resize {
            Some(resize) if position < resize.frontier => end.min(resize.frontier),
            _ => end,
        }
    }

    #[inline]
    pub(super) fn prefetch_from(&self, position: u64) {
        self.bucket(position).inspect(|bucket| prefetch_contents(bucket));
    }
}

/// Starts loading a bucket's items, and the next bucket of its chain.
#[inline]
fn prefetch_contents(bucket: &Bucket) {
    bucket.own_slots().for_each(prefetch_item_in);
    bucket.link().inspect(|link| crate::memory::prefetch(link.as_ptr()));
}

/// The items of a dict.
pub struct Iter<'a, T: Item> {
    dict: &'a Dict<T>,
    bucket: Option<&'a Bucket>,
    index: usize,
    /// Where the next chain starts.
    position: u64,
    /// Where the first chain starts that is not being loaded yet.
    loaded: u64,
    left: usize,
}

impl<T: Item> Iter<'_, T> {
    #[inline]
    pub(super) fn next_slot(&mut self) -> Option<Slot> {
        self.left = self.left.checked_sub(1)?;
        loop {
            match self.bucket {
                Some(bucket) if self.index < bucket.len() => {
                    self.index += 1;
                    return Some(bucket.slot(self.index - 1));
                }
                Some(bucket) => self.bucket = bucket.next(),
                None => {
                    for _ in 0..if self.position == 0 { ITER_REACH } else { 1 } {
                        self.load_next_chain();
                    }
                    (self.bucket, self.position) = self.dict.step(self.position);
                }
            }
            self.index = 0;
        }
    }

    #[inline]
    fn load_next_chain(&mut self) {
        if self.loaded < END {
            let bucket;
            (bucket, self.loaded) = self.dict.step(self.loaded);
            bucket.inspect(|bucket| prefetch_contents(bucket));
        }
    }
}

impl<'a, T: Item> Iterator for Iter<'a, T> {
    type Item = T::Ref<'a>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.next_slot().map(|slot| self.dict.view(slot))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl<T: Item> ExactSizeIterator for Iter<'_, T> {}

impl<T: Item> Clone for Iter<'_, T> {
    fn clone(&self) -> Self {
        Self { ..*self }
    }
}

impl<'a, T: Item> IntoIterator for &'a Dict<T> {
    type Item = T::Ref<'a>;
    type IntoIter = Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}
