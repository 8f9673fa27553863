//! Reading a dict as it was at one moment, the *cut*, while it goes on changing.
//!
//! The positions are divided into *cells*, four or more for each item, with a bit for each:
//!
//! - Before the first write to a cell, its unread items are copied out and its bit is set. The
//!   reader passes over such a cell, so it never sees a new or changed item.
//! - An unread item that is removed is kept as it is, with no copy and no bit.
//!
//! So a write copies about one item, and nothing is remembered of a key but that bit. [`Cells`] is
//! the part that any order of reading needs, and [`Frozen`] reads in the dict's own order.

use std::mem::ManuallyDrop;
use std::ops::Range;

use super::bucket::{Bucket, Slot};
use super::table::END;
use super::{Dict, Item, prefetch_item_in};
use crate::freeze::Demand;

const CELLS_PER_ITEM: u64 = 4;

/// The bits are allocated a page at a time, so that freezing costs the same at any size.
const PAGE_WORDS: usize = 128;
const PAGE_CELLS: usize = 64 * PAGE_WORDS;

/// Kept items are stored in runs of this length, so that adding one never moves many.
const RUN_ITEMS: usize = 512;

/// The most items or buckets that one read passes before it returns.
pub(crate) const READ_REACH: usize = 2048;

/// The cells of one dict that have been written since the cut.
pub(crate) struct Cells {
    /// The low bits of a position that do not count towards its cell.
    shift: u32,
    pages: Vec<Option<Box<[u64; PAGE_WORDS]>>>,
}

impl Cells {
    pub(crate) fn new(items: usize) -> Self {
        let cells = (items as u64).saturating_mul(CELLS_PER_ITEM).min(END).next_power_of_two();
        Self { shift: (END / cells).ilog2(), pages: Vec::new() }
    }

    /// Whether `key` may have been written, in which case its old item has been copied out.
    #[inline]
    pub(crate) fn is_written<T: Item>(&self, dict: &Dict<T>, key: &[u8]) -> bool {
        !self.pages.is_empty() && self.is_written_at(dict.hash(key).position())
    }

    /// Call it before `key` is added or changed. At the first write to its cell, gives `keep` a copy
    /// of each item there that `is_unread`.
    pub(crate) fn before_write<T: Item + Clone>(
        &mut self,
        dict: &Dict<T>,
        key: &[u8],
        is_unread: impl Fn(T::Ref<'_>) -> bool,
        mut keep: impl FnMut(T),
    ) {
        if let Some(cell) = self.mark(dict.hash(key).position()) {
            dict.visit_positions(cell, |slot| {
                if is_unread(dict.view(slot)) {
                    keep(dict.copy_of(slot));
                }
            });
        }
    }

    #[inline]
    fn is_written_at(&self, position: u64) -> bool {
        let cell = (position >> self.shift) as usize;
        let page = self.pages.get(cell / PAGE_CELLS).and_then(Option::as_ref);
        page.is_some_and(|page| page[cell % PAGE_CELLS / 64] >> (cell % 64) & 1 == 1)
    }

    /// Sets the bit of a position's cell. Returns the cell's positions if it was clear.
    fn mark(&mut self, position: u64) -> Option<Range<u64>> {
        if self.is_written_at(position) {
            return None;
        }
        let cell = (position >> self.shift) as usize;
        if self.pages.len() <= cell / PAGE_CELLS {
            self.pages.resize(cell / PAGE_CELLS + 1, None);
        }
        let page = self.pages[cell / PAGE_CELLS].get_or_insert_with(|| Box::new([0; PAGE_WORDS]));
        page[cell % PAGE_CELLS / 64] |= 1 << (cell % 64);
        Some((cell as u64) << self.shift..(cell as u64 + 1) << self.shift)
    }
}

/// What is needed, beside a dict, to read each item of its cut exactly once, in no useful order.
pub(crate) struct Frozen<T: Item> {
    len: usize,
    cells: Cells,
    /// The positions below this have been read.
    position: u64,
    /// Items of the cut that the dict has changed or lost, and that are yet to be read.
    kept: Vec<Vec<T>>,
    kept_bytes: usize,
}

impl<T: Item + Clone> Frozen<T> {
    pub(crate) fn new(dict: &Dict<T>) -> Self {
        let (len, cells) = (dict.len(), Cells::new(dict.len()));
        Self { len, cells, position: 0, kept: Vec::new(), kept_bytes: 0 }
    }

    /// The number of items at the cut.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn kept_bytes(&self) -> usize {
        self.kept_bytes
    }

    /// Call it before `key` is added or changed.
    #[inline(never)]
    pub(crate) fn before_write(&mut self, dict: &Dict<T>, key: &[u8]) {
        let position = dict.hash(key).position();
        if position >= self.position
            && let Some(cell) = self.cells.mark(position)
        {
            let unread = cell.start.max(self.position)..cell.end;
            dict.visit_positions(unread, |slot| self.keep(dict.copy_of(slot)));
        }
    }

    /// Takes an item that has just left the dict.
    #[inline(never)]
    pub(crate) fn after_removal(&mut self, dict: &Dict<T>, item: T) {
        let (item, position) = inspect(item, |view| dict.hash(T::key_of(view)).position());
        if position >= self.position && !self.cells.is_written_at(position) {
            self.keep(item);
        }
    }

    /// Shows `visit` some unread items, the kept ones first. Returns whether there may be more.
    #[inline]
    pub(crate) fn read(
        &mut self,
        dict: &Dict<T>,
        mut visit: impl FnMut(T::Ref<'_>) -> Demand,
    ) -> bool {
        let mut demand = Demand::More;
        for _ in 0..READ_REACH {
            if let Some(item) = self.kept.last_mut().and_then(Vec::pop) {
                self.kept.pop_if(|run| run.is_empty());
                inspect(item, |view| {
                    self.kept_bytes -= T::heap_bytes_of(view) + size_of::<T>();
                    demand = visit(view);
                });
            } else if self.position == END {
                return false;
            } else {
                let (bucket, next) = dict.step(self.position);
                dict.prefetch_from(next);
                for slot in bucket.into_iter().flat_map(Bucket::chain).flat_map(Bucket::own_slots) {
                    let position = dict.position_of(slot);
                    // A table that has shrunk has items in this bucket that were read before.
                    if position >= self.position && !self.cells.is_written_at(position) {
                        demand = visit(dict.view(slot));
                    }
                }
                self.position = next;
            }
            if demand == Demand::Enough {
                break;
            }
        }
        true
    }

    fn keep(&mut self, item: T) {
        let (item, bytes) = inspect(item, |view| T::heap_bytes_of(view));
        self.kept_bytes += bytes + size_of::<T>();
        match self.kept.last_mut().filter(|run| run.len() < RUN_ITEMS) {
            Some(run) => run.push(item),
            None => self.kept.push(vec![item]),
        }
    }
}

/// Lends a view of an item that is in no dict.
#[inline]
fn inspect<T: Item, R>(item: T, look: impl FnOnce(T::Ref<'_>) -> R) -> (T, R) {
    let raw = item.into_raw();
    // SAFETY: the item was given up just now, and the view cannot outlive `look`.
    let result = look(unsafe { T::view_raw(raw) });
    // SAFETY: `raw` is the item given up above.
    (unsafe { T::from_raw(raw) }, result)
}

impl<T: Item> Dict<T> {
    #[inline]
    fn position_of(&self, slot: Slot) -> u64 {
        self.hash(T::key_of(self.view(slot))).position()
    }

    /// Visits each item at one of `positions` once.
    fn visit_positions(&self, positions: Range<u64>, mut visit: impl FnMut(Slot)) {
        let mut start = positions.start;
        while start < positions.end {
            let (bucket, next) = self.step(start);
            let slots = || bucket.into_iter().flat_map(Bucket::chain).flat_map(Bucket::own_slots);
            slots().for_each(prefetch_item_in);
            let wanted = start..next.min(positions.end);
            slots().filter(|&slot| wanted.contains(&self.position_of(slot))).for_each(&mut visit);
            start = next;
        }
    }

    /// A copy of the item in one of this dict's slots.
    pub(super) fn copy_of(&self, slot: Slot) -> T
    where
        T: Clone,
    {
        // SAFETY: the item is never dropped, and is used only through a shared reference.
        let item = ManuallyDrop::new(unsafe { T::from_raw(slot.address()) });
        T::clone(&item)
    }
}
