//! A hash table of byte-keyed items that never stops to resize.
//!
//! The table is an array of cache-line buckets of tagged pointers; it costs 10 to 16 bytes an item
//! and a lookup touches one bucket and one item. The bucket is chosen by the *top* bits of the
//! hash, called the item's position, so tables of every size hold items in the same order:
//!
//! - A resize is a frontier that moves through the positions, a bucket or so for each write. Items
//!   before it are in the new table and the rest in the old, so a lookup still tries one place.
//! - A scan cursor is a position. It means the same after any resize, and walks memory forwards.
//!
//! Each dict has its own random seed. That makes collisions unpredictable from outside, and keeps
//! the order of one dict from piling into a few buckets of another that is filled from it.
//!
//! ```
//! use ruddle_datatypes::dict::{Dict, Record};
//!
//! let mut ages = Dict::new();
//! ages.insert(Record::new(36u8, b"ada", b"London"));
//! let ada = ages.get(b"ada").unwrap();
//! assert_eq!((ada.meta(), ada.value()), (36, &b"London"[..]));
//! ```
#![allow(unsafe_code)]

mod bucket;
mod deadlines;
mod entry;
mod frozen;
mod item;
mod lookahead;
mod record;
mod resize;
mod table;
#[cfg(test)]
mod tests;
mod walk;

use std::hash::{BuildHasher, Hasher, RandomState};
use std::marker::PhantomData;
use std::sync::LazyLock;

use foldhash::SharedSeed;
use foldhash::quality::SeedableRandomState;

use self::bucket::{Bucket, Place, Slot};
#[doc(hidden)]
pub use self::deadlines::DueScan;
pub use self::entry::{Entry, Occupied, Vacant};
pub(crate) use self::frozen::{Cells, Frozen, READ_REACH};
pub use self::item::Item;
#[doc(hidden)]
pub use self::lookahead::Lookahead;
pub use self::record::{Record, RecordRef};
use self::resize::Resize;
use self::table::Table;
pub use self::walk::Iter;
use crate::memory::prefetch;

/// About as many cache misses as a core keeps in flight.
pub(crate) const PREFETCH_BATCH: usize = 16;

/// A set of items, each found by the key inside it. See the [module](self) for the design.
pub struct Dict<T: Item> {
    table: Table,
    resize: Option<Box<Resize>>,
    hasher: SeedableRandomState,
    len: usize,
    flagged: usize,
    /// Buckets that hang from other buckets.
    links: usize,
    item_bytes: usize,
    items: PhantomData<T>,
}

/// A key's hash in one particular dict.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default)]
pub struct KeyHash(u64);

impl KeyHash {
    /// A hash that leads to the chain at `position`.
    fn at(position: u64) -> Self {
        Self(position << 32)
    }

    #[inline]
    fn position(self) -> u64 {
        self.0 >> 32
    }

    #[inline]
    fn tag(self) -> u8 {
        self.0 as u8
    }
}

impl<T: Item> Dict<T> {
    /// An empty dict, which holds no memory.
    #[must_use]
    pub fn new() -> Self {
        static SHARED: LazyLock<SharedSeed> =
            LazyLock::new(|| SharedSeed::from_u64(RandomState::new().hash_one(0)));
        Self {
            table: Table::new(0),
            resize: None,
            hasher: SeedableRandomState::with_seed(RandomState::new().hash_one(0), &SHARED),
            len: 0,
            flagged: 0,
            links: 0,
            item_bytes: 0,
            items: PhantomData,
        }
    }

    /// An empty dict that takes `items` without resizing. Memory is claimed as they arrive, but
    /// scattered, so do not pass a count that nothing vouches for.
    #[must_use]
    pub fn with_capacity(items: usize) -> Self {
        let mut dict = Self::new();
        dict.reserve(items);
        dict
    }

    /// The number of items.
    #[inline]
    #[must_use]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no items.
    #[inline]
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The number of items that have a [deadline](Item::deadline_of).
    #[doc(hidden)]
    #[inline]
    #[must_use]
    pub fn flagged_len(&self) -> usize {
        self.flagged
    }

    /// The heap memory of the table and of all its items.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        self.table_bytes() + self.item_bytes
    }

    /// The heap memory of the table alone.
    #[doc(hidden)]
    #[inline]
    #[must_use]
    pub fn table_bytes(&self) -> usize {
        let incoming = self.resize.as_ref().map_or(0, |resize| resize.heap_bytes());
        self.table.heap_bytes() + incoming + self.links * size_of::<Bucket>()
    }

    /// The item under `key`.
    #[inline(always)]
    #[must_use]
    pub fn get(&self, key: &[u8]) -> Option<T::Ref<'_>> {
        self.find(self.hash(key), key).map(|(_, slot)| self.view(slot))
    }

    /// Whether there is an item under `key`.
    #[inline]
    #[must_use]
    pub fn contains(&self, key: &[u8]) -> bool {
        self.get(key).is_some()
    }

    /// As [`contains`](Self::contains), given the key's [`hash`](Self::hash).
    #[inline]
    pub(crate) fn contains_hashed(&self, hash: KeyHash, key: &[u8]) -> bool {
        self.find(hash, key).is_some()
    }

    /// Adds an item, and returns the one that had its key.
    pub fn insert(&mut self, item: T) -> Option<T> {
        let raw = item.into_raw();
        // SAFETY: the view's last use is the lookup, before the item is taken back.
        let entry = self.entry(T::key_of(unsafe { T::view_raw(raw) }));
        // SAFETY: `raw` is the item given up above.
        let item = unsafe { T::from_raw(raw) };
        match entry {
            Entry::Occupied(mut occupied) => Some(occupied.replace(item)),
            Entry::Vacant(vacant) => {
                vacant.insert(item);
                None
            }
        }
    }

    /// Takes out the item under `key`.
    #[inline]
    pub fn remove(&mut self, key: &[u8]) -> Option<T> {
        match self.entry(key) {
            Entry::Occupied(occupied) => Some(occupied.remove()),
            Entry::Vacant(_) => None,
        }
    }

    /// The hash that the prefetching methods take.
    #[doc(hidden)]
    #[inline]
    #[must_use]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        KeyHash(hasher.finish())
    }

    /// Starts loading the dict's own fields, where it is one of too many to stay in the cache.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_self(&self) {
        let start = std::ptr::from_ref(self).cast::<u8>();
        for offset in [0, size_of::<Self>() / 2, size_of::<Self>() - 1] {
            prefetch(start.wrapping_add(offset));
        }
    }

    /// Starts loading a key's bucket. Take each prefetching step for a whole batch of keys before
    /// the next step, so that their cache misses overlap.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_bucket(&self, hash: KeyHash) {
        if let Some(bucket) = self.bucket(hash.position()) {
            prefetch(bucket);
        }
    }

    /// Starts loading a key's item, once its bucket has had time to arrive.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_item(&self, hash: KeyHash) {
        self.lookahead_by(hash).step();
    }

    /// Starts loading up to [`PREFETCH_BATCH`] keys.
    pub(crate) fn prefetch_keys<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) {
        let mut batch = [Lookahead::default(); PREFETCH_BATCH];
        let count = batch.iter_mut().zip(keys).map(|(it, key)| *it = self.lookahead(key)).count();
        Lookahead::load(&mut batch[..count]);
    }

    #[inline]
    fn table_at(&self, position: u64) -> &Table {
        match &self.resize {
            Some(resize) if position < resize.frontier => &resize.table,
            _ => &self.table,
        }
    }

    #[inline]
    fn bucket(&self, position: u64) -> Option<&Bucket> {
        self.table_at(position).bucket(position)
    }

    #[inline(always)]
    fn find(&self, hash: KeyHash, key: &[u8]) -> Option<(Place, Slot)> {
        self.bucket(hash.position())?
            .find(hash.tag(), |slot| same_bytes(T::key_of(self.view(slot)), key))
    }

    /// Borrows the item in one of this dict's slots.
    #[inline]
    fn view(&self, slot: Slot) -> T::Ref<'_> {
        // SAFETY: slots hold items that the dict owns, and taking one back needs `&mut self`.
        unsafe { T::view_raw(slot.address()) }
    }
}

/// Starts loading the first 48 bytes of an item, which may lie in two cache lines.
#[inline]
fn prefetch_item_at(start: *const u8) {
    prefetch(start);
    prefetch(start.wrapping_add(47));
}

#[inline]
fn prefetch_item_in(slot: Slot) {
    prefetch_item_at(slot.address().as_ptr());
}

/// Compares keys of the usual lengths without a call to `memcmp`.
#[inline]
fn same_bytes(left: &[u8], right: &[u8]) -> bool {
    fn ends<const N: usize>(bytes: &[u8]) -> Option<(&[u8; N], &[u8; N])> {
        bytes.first_chunk().zip(bytes.last_chunk())
    }
    left.len() == right.len()
        && match left.len() {
            8..=16 => ends::<8>(left) == ends::<8>(right),
            17..=32 => ends::<16>(left) == ends::<16>(right),
            _ => left == right,
        }
}

impl<T: Item> Default for Dict<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Item + Clone> Clone for Dict<T> {
    fn clone(&self) -> Self {
        let mut copy = Self::with_capacity(self.len);
        // Under the same seed the copy is filled front to back.
        copy.hasher = self.hasher.clone();
        let mut position = 0;
        while position < table::END {
            let (bucket, next) = self.step(position);
            self.prefetch_from(next);
            // Unless the copy's table is the finer one, a bucket tells all of the hash that it needs.
            let is_known = self.table_at(position).bits() >= copy.table.bits();
            for bucket in std::iter::successors(bucket, |bucket| bucket.next()) {
                for (index, slot) in bucket.own_slots().enumerate() {
                    let hash = if is_known {
                        KeyHash(KeyHash::at(position).0 | u64::from(bucket.tag(index)))
                    } else {
                        self.hash(T::key_of(self.view(slot)))
                    };
                    copy.place(hash, self.copy_of(slot));
                }
            }
            position = next;
        }
        copy
    }
}

impl<T: Item> FromIterator<T> for Dict<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let items = items.into_iter();
        let mut dict = Self::with_capacity(items.size_hint().0);
        items.for_each(|item| drop(dict.insert(item)));
        dict
    }
}

impl<T: Item> std::fmt::Debug for Dict<T> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Dict").field("len", &self.len).finish_non_exhaustive()
    }
}

impl<T: Item> Drop for Dict<T> {
    fn drop(&mut self) {
        let incoming = self.resize.iter_mut().flat_map(|resize| resize.table.segments_mut());
        for buckets in self.table.segments_mut().chain(incoming) {
            for index in 0..buckets.len() {
                if let Some(ahead) = buckets.get(index + 2) {
                    ahead.own_slots().for_each(prefetch_item_in);
                }
                // SAFETY: a drained slot is the only owner of its item.
                buckets[index].drain(|slot| drop(unsafe { T::from_raw(slot.address()) }));
            }
        }
    }
}
