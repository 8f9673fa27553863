//! A cuckoo filter (Fan and others, 2014) that grows by adding tables.
//!
//! A table is a power of two of buckets, and a slot is one byte: an item's fingerprint, or 0. An item
//! has two buckets, and each follows from the other and the fingerprint, so a fingerprint can be moved
//! without its item. Which one is moved to make room goes by a fixed rotation, with nothing random.

mod commands;
mod format;

use std::mem;

use ruddle_datatypes::murmur::hash_64a;

use crate::SketchError;
use crate::pages::{Pages, resize_with};

const EMPTY: u8 = 0;

/// Redis counts tables in 16 bits.
const MAX_TABLES: usize = u16::MAX as usize;

/// A multiset that may report an absent item as present, and from which items can be removed.
///
/// ```
/// use ruddle_sketches::{CuckooFilter, CuckooOptions};
///
/// let mut filter = CuckooFilter::new(CuckooOptions::default())?;
/// filter.insert(b"apple")?;
/// assert!(filter.contains(b"apple"));
/// assert!(filter.remove(b"apple") && !filter.contains(b"apple"));
/// # Ok::<(), ruddle_sketches::SketchError>(())
/// ```
#[derive(Clone, Debug)]
pub struct CuckooFilter {
    /// Oldest first, and never empty.
    tables: Box<[Pages]>,
    len: u64,
    /// Removals since the last compaction.
    removals: u64,
    shape: Shape,
}

/// The shape of a new [`CuckooFilter`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CuckooOptions {
    /// The slots of the first table: at least a bucket. The buckets are rounded up to a power of two.
    pub capacity: u64,
    /// The slots in a bucket; at least 1. Each adds 2/255 to a full table's false-positive rate.
    pub bucket_size: u8,
    /// How many fingerprints are moved to make room before the filter grows; at least 1.
    pub max_iterations: u16,
    /// How many times larger each table is than the one before: rounded up to a power of two, and
    /// at most 32768. 0 never grows.
    pub expansion: u16,
}

impl Default for CuckooOptions {
    fn default() -> Self {
        Self { capacity: 1024, bucket_size: 2, max_iterations: 20, expansion: 1 }
    }
}

#[derive(Clone, Copy, Debug)]
struct Shape {
    /// Of the first table.
    buckets_log2: u8,
    /// What each later table adds to that.
    growth_log2: u8,
    bucket_size: u8,
    max_iterations: u16,
    /// 0 or a power of two.
    expansion: u16,
}

impl Shape {
    fn new(buckets: u64, bucket_size: u8, max_iterations: u16, expansion: u16) -> Option<Self> {
        let is_valid = buckets.is_power_of_two()
            && bucket_size > 0
            && max_iterations > 0
            && expansion.count_ones() <= 1;
        let buckets_log2 = buckets.trailing_zeros() as u8;
        let growth_log2 = expansion.max(1).trailing_zeros() as u8;
        is_valid.then_some(Self {
            buckets_log2,
            growth_log2,
            bucket_size,
            max_iterations,
            expansion,
        })
    }

    /// The buckets in the table at `index`; more than can be allocated if that overflows.
    #[inline]
    fn buckets(self, index: usize) -> u64 {
        1 << (usize::from(self.buckets_log2) + usize::from(self.growth_log2) * index).min(48)
    }

    fn table_bytes(self, index: usize) -> u64 {
        self.buckets(index) * u64::from(self.bucket_size)
    }

    /// Where the bucket that `hash` picks starts in the table at `index`.
    #[inline]
    fn bucket_start(self, index: usize, hash: u64) -> usize {
        (hash & (self.buckets(index) - 1)) as usize * usize::from(self.bucket_size)
    }

    /// The first slot that holds `wanted`, among an entry's buckets in `tables`.
    #[inline(always)]
    fn find<'a>(
        self,
        tables: impl Iterator<Item = (usize, &'a Pages)>,
        entry: Entry,
        wanted: u8,
    ) -> Option<Slot> {
        let hashes = [entry.hash, entry.other_hash()];
        for (index, table) in tables {
            let [first, second] = hashes.map(|hash| self.bucket_start(index, hash));
            let found = if self.bucket_size == 2 {
                // The default size, with one branch where there would be four.
                let slots = u32::from(u16::from_le_bytes(table.cell(first / 2)))
                    | u32::from(u16::from_le_bytes(table.cell(second / 2))) << 16;
                first_byte_equal(slots, wanted).map(|byte| [first, second][byte / 2] + byte % 2)
            } else {
                let find = |start| self.find_in_bucket(table, start, wanted);
                find(first).or_else(|| find(second))
            };
            if let Some(at) = found {
                return Some((index, at));
            }
        }
        None
    }

    #[inline(always)]
    fn find_in_bucket(self, table: &Pages, start: usize, wanted: u8) -> Option<usize> {
        let size = usize::from(self.bucket_size);
        match table.run(start).get(..size) {
            Some(bucket) => bucket.iter().position(|slot| *slot == wanted).map(|it| start + it),
            None => (start..start + size).find(|at| table.byte(*at) == wanted),
        }
    }
}

/// The lowest byte of `word` that is `wanted`. Subtracting 1 sets a clear top bit only in a zero byte,
/// or above one.
#[inline(always)]
fn first_byte_equal(word: u32, wanted: u8) -> Option<usize> {
    const ONES: u32 = 0x0101_0101;
    let differences = word ^ (u32::from(wanted) * ONES);
    let zeros = differences.wrapping_sub(ONES) & !differences & ONES << 7;
    (zeros != 0).then(|| zeros.trailing_zeros() as usize / 8)
}

/// An item as the filter knows it. The low bits of `hash` pick its first bucket.
#[derive(Clone, Copy)]
struct Entry {
    fingerprint: u8,
    hash: u64,
}

impl Entry {
    #[inline]
    fn of(item: &[u8]) -> Self {
        let hash = hash_64a(item, 0);
        Self { fingerprint: (hash % 255 + 1) as u8, hash }
    }

    #[inline]
    fn other_hash(self) -> u64 {
        self.hash ^ (u64::from(self.fingerprint) * 0x5bd1_e995)
    }
}

/// A table's index, and a position in it.
type Slot = (usize, usize);

impl CuckooFilter {
    /// An empty filter.
    pub fn new(options: CuckooOptions) -> Result<Self, SketchError> {
        Self::new_within(options, |_| true)
    }

    fn new_within(
        options: CuckooOptions,
        may_use: impl FnOnce(usize) -> bool,
    ) -> Result<Self, SketchError> {
        let shape = || {
            let buckets = options.capacity.checked_div(options.bucket_size.into())?;
            let expansion = match options.expansion {
                0 => 0,
                rate => rate.checked_next_power_of_two()?,
            };
            let buckets = buckets.checked_next_power_of_two().filter(|_| buckets > 0)?;
            Shape::new(buckets, options.bucket_size, options.max_iterations, expansion)
        };
        let shape = shape().ok_or(SketchError::OutOfRange)?;
        let table = Pages::new(shape.table_bytes(0), may_use)?;
        Ok(Self { tables: Box::new([table]), len: 0, removals: 0, shape })
    }

    /// The items that were inserted and not removed.
    #[must_use]
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether there are none.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether `item` may be in the filter.
    #[inline]
    #[must_use]
    pub fn contains(&self, item: &[u8]) -> bool {
        let entry = Entry::of(item);
        self.find(entry, entry.fingerprint).is_some()
    }

    /// At least the number of times that `item` is in the filter.
    #[must_use]
    pub fn count(&self, item: &[u8]) -> usize {
        let (entry, mut count) = (Entry::of(item), 0);
        for (index, table) in self.tables.iter().enumerate() {
            for hash in [entry.hash, entry.other_hash()] {
                let start = self.shape.bucket_start(index, hash);
                let slots = table.runs(start..start + usize::from(self.shape.bucket_size));
                count += slots.flatten().filter(|slot| **slot == entry.fingerprint).count();
            }
        }
        count
    }

    /// Adds an item, even if it is there already.
    pub fn insert(&mut self, item: &[u8]) -> Result<(), SketchError> {
        self.insert_within(item, MAX_TABLES, |_| true)
    }

    /// `may_use` is asked about the size of the whole filter before that grows.
    #[inline]
    fn insert_within(
        &mut self,
        item: &[u8],
        max_tables: usize,
        may_use: impl FnOnce(usize) -> bool,
    ) -> Result<(), SketchError> {
        let entry = Entry::of(item);
        if let Some(slot) = self.find(entry, EMPTY) {
            self.replace(slot, entry.fingerprint);
        } else if !self.displace(entry) {
            let index = self.tables.len();
            if self.shape.expansion == 0 || index >= max_tables.min(MAX_TABLES) {
                return Err(SketchError::Full);
            }
            let may_add = |bytes| may_use(self.table_bytes() + bytes);
            let table = Pages::new(self.shape.table_bytes(index), may_add)?;
            resize_with(&mut self.tables, |tables| tables.push(table));
            self.replace((index, self.shape.bucket_start(index, entry.hash)), entry.fingerprint);
        }
        self.len = self.len.saturating_add(1);
        Ok(())
    }

    /// Makes room in the last table by moving fingerprints to their other buckets. If that fails,
    /// the table is as it was.
    fn displace(&mut self, mut homeless: Entry) -> bool {
        let (shape, last) = (self.shape, self.tables.len() - 1);
        let victim = |hash, step: u16| {
            (
                last,
                shape.bucket_start(last, hash) + usize::from(step % u16::from(shape.bucket_size)),
            )
        };
        for step in 0..shape.max_iterations {
            homeless.fingerprint = self.replace(victim(homeless.hash, step), homeless.fingerprint);
            homeless.hash = homeless.other_hash();
            let start = shape.bucket_start(last, homeless.hash);
            if let Some(at) = shape.find_in_bucket(&self.tables[last], start, EMPTY) {
                self.replace((last, at), homeless.fingerprint);
                return true;
            }
        }
        for step in (0..shape.max_iterations).rev() {
            homeless.hash = homeless.other_hash();
            homeless.fingerprint = self.replace(victim(homeless.hash, step), homeless.fingerprint);
        }
        false
    }

    /// Removes an item once. Removing one that was never inserted may remove another in its place.
    pub fn remove(&mut self, item: &[u8]) -> bool {
        let entry = Entry::of(item);
        let Some(slot) = self.find(entry, entry.fingerprint) else {
            return false;
        };
        self.replace(slot, EMPTY);
        (self.len, self.removals) = (self.len.saturating_sub(1), self.removals.saturating_add(1));
        if self.tables.len() > 1 && self.removals > self.len / 10 {
            while self.tables.len() > 1 && self.compact_table(self.tables.len() - 1) {}
            self.removals = 0;
        }
        true
    }

    /// Moves fingerprints into free slots of older tables, and drops the last tables if that empties them.
    pub fn compact(&mut self) {
        for index in (1..self.tables.len()).rev() {
            self.compact_table(index);
        }
        self.removals = 0;
    }

    /// Returns whether the table is empty now.
    fn compact_table(&mut self, index: usize) -> bool {
        let (shape, size) = (self.shape, usize::from(self.shape.bucket_size));
        let (older, rest) = self.tables.split_at_mut(index);
        let table = &mut rest[0];
        // After one compaction, most older tables are full.
        let has_room = |table: &Pages| table.runs(0..table.len()).any(|run| run.contains(&EMPTY));
        let with_room = Vec::from_iter((0..index).filter(|&it| has_room(&older[it])));
        if with_room.is_empty() && table.runs(0..table.len()).flatten().any(|&slot| slot != EMPTY) {
            return false;
        }
        let mut is_emptied = true;
        for bucket in 0..shape.buckets(index) {
            for at in (bucket as usize * size..).take(size) {
                let entry = Entry { fingerprint: table.byte(at), hash: bucket };
                if entry.fingerprint == EMPTY {
                    continue;
                }
                let targets = with_room.iter().map(|&it| (it, &older[it]));
                if let Some((target, slot)) = shape.find(targets, entry, EMPTY) {
                    *older[target].byte_mut(slot) = mem::replace(table.byte_mut(at), EMPTY);
                } else {
                    is_emptied = false;
                }
            }
        }
        if is_emptied && index + 1 == self.tables.len() {
            resize_with(&mut self.tables, |tables| tables.truncate(index));
        }
        is_emptied
    }

    /// The first slot that holds `wanted` among an entry's buckets, from the newest table back.
    #[inline]
    fn find(&self, entry: Entry, wanted: u8) -> Option<Slot> {
        self.shape.find(self.tables.iter().enumerate().rev(), entry, wanted)
    }

    #[inline]
    fn replace(&mut self, (index, at): Slot, fingerprint: u8) -> u8 {
        mem::replace(self.tables[index].byte_mut(at), fingerprint)
    }

    fn table_bytes(&self) -> usize {
        self.tables.iter().map(Pages::len).sum()
    }
}
