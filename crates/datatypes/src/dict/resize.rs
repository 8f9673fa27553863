//! Growing and shrinking, a few buckets at a time.

use super::table::{END, Table};
use super::{Dict, Item, prefetch_item_in};
use crate::memory::size_class;

/// The mean items in a bucket at which the table doubles. Here one item in eight is in a linked
/// bucket; growing earlier would cost a set of short members a seventh more memory.
const FULL_LOAD: usize = 8;

/// A table with fewer items than buckets shrinks to a quarter.
const SHRINK_BITS: u32 = 2;

pub(super) struct Resize {
    pub(super) table: Table,
    /// Positions below this have moved to the new table.
    pub(super) frontier: u64,
}

impl Resize {
    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        size_class(size_of::<Self>()) + self.table.heap_bytes()
    }
}

impl<T: Item> Dict<T> {
    /// Prepares for `items` in all. Does nothing during a resize.
    pub fn reserve(&mut self, items: usize) {
        let bits = items.div_ceil(FULL_LOAD).next_power_of_two().ilog2().min(Table::MAX_BITS);
        if self.resize.is_some() || bits <= self.table.bits() {
            return;
        }
        if self.is_empty() {
            self.table = Table::new(bits);
        } else {
            self.start_resize(bits);
        }
    }

    /// Whether items are on their way to a table of another size.
    #[inline]
    #[must_use]
    pub fn is_resizing(&self) -> bool {
        self.resize.is_some()
    }

    /// During a resize, the heap memory of the table that is going.
    #[doc(hidden)]
    #[must_use]
    pub fn outgoing_table_bytes(&self) -> Option<usize> {
        self.is_resizing().then(|| self.table.heap_bytes())
    }

    /// Whether the table is much larger than the items need, as after too large a
    /// [`reserve`](Self::reserve).
    #[inline]
    #[must_use]
    pub fn is_sparse(&self) -> bool {
        self.len < self.table.buckets() && self.table.bits() > 0
    }

    /// Moves a resize on as far as `steps` writes would, for a dict that has stopped getting any. A
    /// sparse one starts to shrink. Returns whether there is more to do.
    pub fn rehash(&mut self, steps: usize) -> bool {
        self.shrink_if_sparse();
        for _ in 0..steps {
            if self.resize.is_none() {
                break;
            }
            self.resize_step();
            self.shrink_if_sparse();
        }
        self.is_resizing()
    }

    /// Where keys are spread over many dicts, chance puts some ahead. A margin of two standard
    /// deviations keeps those from doubling before one dict of all the keys would.
    #[inline]
    pub(super) fn grow_if_full(&mut self) {
        let full = self.table.buckets() * FULL_LOAD;
        if self.len >= full
            && self.resize.is_none()
            && self.len >= full + 2 * full.isqrt()
            && self.table.bits() < Table::MAX_BITS
        {
            self.start_resize(self.table.bits() + 1);
        }
    }

    #[inline]
    pub(super) fn shrink_if_sparse(&mut self) {
        if self.is_sparse() && self.resize.is_none() {
            self.start_resize(self.table.bits().saturating_sub(SHRINK_BITS));
        }
    }

    /// Moves nothing yet, so places found before stay good.
    #[cold]
    fn start_resize(&mut self, bits: u32) {
        self.resize = Some(Box::new(Resize { table: Table::new(bits), frontier: 0 }));
    }

    /// Moves about a full bucket's worth of items.
    #[inline(never)]
    pub(super) fn resize_step(&mut self) {
        let Some(mut resize) = self.resize.take() else { return };
        let buckets = if resize.table.bits() < self.table.bits() { FULL_LOAD } else { 1 };
        for _ in 0..buckets {
            self.move_bucket(&mut resize);
            if resize.frontier == END {
                self.table = resize.table;
                return;
            }
        }
        self.resize = Some(resize);
    }

    fn move_bucket(&mut self, resize: &mut Resize) {
        let position = resize.frontier;
        if self.table.bucket(position).is_none() {
            resize.frontier = self.table.segment_end(position);
            return;
        }
        resize.frontier = self.table.bucket_end(position);
        // Placing an item means hashing its key, so the items of later steps start loading now.
        if let Some(ahead) = self.table.bucket(resize.frontier + self.table.width()) {
            ahead.own_slots().for_each(prefetch_item_in);
            ahead.link().inspect(|link| crate::memory::prefetch(link.as_ptr()));
        }
        if let Some(linked) = self.table.bucket(resize.frontier).and_then(|bucket| bucket.next()) {
            linked.own_slots().for_each(prefetch_item_in);
        }

        let mut added = 0;
        let freed = std::mem::take(self.table.bucket_mut(position)).drain(|slot| {
            let item = self.view(slot);
            let hash = self.hash(T::key_of(item));
            resize.table.bucket_mut(hash.position()).push(hash.tag(), slot, &mut added);
            if slot.is_flagged() {
                let deadline = T::deadline_of(item).unwrap_or(i64::MAX);
                resize.table.add_deadline(hash.position(), deadline);
                self.table.remove_deadline(position);
            }
        });
        self.links = self.links + added - freed;
        if resize.frontier == self.table.segment_end(position) {
            self.table.release(position);
        }
    }
}
