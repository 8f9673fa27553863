//! The listed items of a Top-K: a binary heap of a fixed size, with the least count at the root.
//!
//! Fingerprints have an array of their own, so that the search for an item compares many at a time.
//! Equal counts sift as they do in Redis, since that decides which item leaves the list next.

use std::mem;

use ruddle_datatypes::extension::Defragmenter;
use ruddle_datatypes::memory::size_class;

use crate::SketchError;
use crate::pages::filled;

/// The memory of an entry without its item.
pub(super) const ENTRY_BYTES: usize = 2 * size_of::<u32>() + size_of::<Item>();

/// The fingerprints that are compared without a branch between them.
const SEARCH_WIDTH: usize = 16;

/// `None` in an entry that was never used.
type Item = Option<Box<[u8]>>;

#[derive(Clone, Debug)]
pub(super) struct Heap {
    fingerprints: Box<[u32]>,
    counts: Box<[u32]>,
    items: Box<[Item]>,
    item_bytes: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub(super) fingerprint: u32,
    pub(super) count: u32,
    pub(super) item: Option<&'a [u8]>,
}

impl Heap {
    pub(super) fn new(len: usize) -> Result<Self, SketchError> {
        let (items, fingerprints, counts) = (filled(None, len)?, filled(0, len)?, filled(0, len)?);
        Ok(Self { fingerprints, counts, items, item_bytes: 0 })
    }

    pub(super) fn len(&self) -> usize {
        self.counts.len()
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        2 * size_class(size_of_val(&*self.counts))
            + size_class(size_of_val(&*self.items))
            + self.item_bytes
    }

    #[inline]
    pub(super) fn least_count(&self) -> u32 {
        self.counts[0]
    }

    pub(super) fn entry(&self, index: usize) -> Entry<'_> {
        let item = self.items[index].as_deref();
        Entry { fingerprint: self.fingerprints[index], count: self.counts[index], item }
    }

    /// Overwrites an entry where it is, and returns its old item.
    pub(super) fn replace(&mut self, index: usize, entry: Entry<'_>) -> Item {
        (self.fingerprints[index], self.counts[index]) = (entry.fingerprint, entry.count);
        let old = mem::replace(&mut self.items[index], entry.item.map(Box::from));
        let bytes = |item: Option<&[u8]>| item.map_or(0, |item| size_class(item.len()));
        self.item_bytes = self.item_bytes + bytes(entry.item) - bytes(old.as_deref());
        old
    }

    #[inline]
    pub(super) fn position(&self, item: &[u8], fingerprint: u32) -> Option<usize> {
        let is_item = |index: &usize| {
            self.fingerprints[*index] == fingerprint && self.items[*index].as_deref() == Some(item)
        };
        let (groups, rest) = self.fingerprints.as_chunks::<SEARCH_WIDTH>();
        for (number, group) in groups.iter().enumerate() {
            if group.iter().fold(false, |is_any, other| is_any | (*other == fingerprint))
                && let Some(index) = (number * SEARCH_WIDTH..).take(SEARCH_WIDTH).find(is_item)
            {
                return Some(index);
            }
        }
        (self.len() - rest.len()..self.len()).find(is_item)
    }

    /// Lists an item with this count, unless that is below all others. Returns the item that made room.
    #[inline]
    pub(super) fn offer(&mut self, item: &[u8], fingerprint: u32, count: u32) -> Item {
        if count < self.least_count() {
            return None;
        }
        if let Some(index) = self.position(item, fingerprint) {
            self.counts[index] = count;
            self.sift_down(index);
            return None;
        }
        let expelled = self.replace(0, Entry { fingerprint, count, item: Some(item) });
        self.sift_down(0);
        expelled
    }

    /// An entry passes an equal child only in its first step.
    fn sift_down(&mut self, start: usize) {
        let (count, mut index) = (self.counts[start], start);
        while let Some(&left) = self.counts.get(2 * index + 1) {
            let is_right_less = self.counts.get(2 * index + 2).is_some_and(|right| *right < left);
            let child = 2 * index + 1 + usize::from(is_right_less);
            if self.counts[child] > count || (self.counts[child] == count && index != start) {
                break;
            }
            self.fingerprints.swap(index, child);
            self.counts.swap(index, child);
            self.items.swap(index, child);
            index = child;
        }
    }

    /// Offers the allocations at `cursor`, and returns the next one or 0.
    pub(super) fn defragment(&mut self, cursor: usize, allocator: &mut Defragmenter<'_>) -> usize {
        const STEP: usize = 64;
        if cursor == 0 {
            allocator.offer_slice(&mut self.fingerprints);
            allocator.offer_slice(&mut self.counts);
            allocator.offer_slice(&mut self.items);
        }
        let items = self.items.iter_mut().skip(cursor).take(STEP).flatten();
        items.for_each(|item| allocator.offer_slice(item));
        if cursor + STEP < self.len() { cursor + STEP } else { 0 }
    }
}
