//! The most frequent items of a stream, by HeavyKeeper (Gong and others, 2018).
//!
//! An item has one bucket in each row of a grid, and a bucket holds a fingerprint and a count. Each
//! time another item lands on it, the count falls by one with the probability `decay^count`, and at
//! zero the bucket changes hands. So frequent items keep their buckets. A heap holds the `k` items
//! with the highest counts.
//!
//! The draws follow from the item and the number of additions so far, which is saved with the rest.
//! So the same additions give the same state on any server.

mod commands;
mod format;
mod heap;

use ruddle_datatypes::murmur::hash_32;

use self::heap::Heap;
use crate::SketchError;
use crate::count_min::Grid;
use crate::pages::Pages;

const FINGERPRINT_SEED: u32 = 1919;
const BUCKET_BYTES: usize = 8;

/// The `k` items that were added most often, in a fixed amount of memory beside the items themselves.
///
/// ```
/// use ruddle_sketches::{TopK, TopKOptions};
///
/// let mut pages = TopK::new(TopKOptions::new(2))?;
/// pages.add(b"/home", 5);
/// pages.add(b"/about", 1);
/// assert_eq!(pages.add(b"/shop", 3).as_deref(), Some(&b"/about"[..]));
/// assert_eq!(pages.list(), [(&b"/home"[..], 5), (&b"/shop"[..], 3)]);
/// # Ok::<(), ruddle_sketches::SketchError>(())
/// ```
#[derive(Clone, Debug)]
pub struct TopK {
    buckets: Pages,
    grid: Grid,
    decay: f64,
    heap: Heap,
    /// Wraps around.
    additions: u32,
}

/// The shape of a new [`TopK`]. No size may be 0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TopKOptions {
    /// The items to list.
    pub k: u32,
    /// The buckets in a row.
    pub width: u32,
    /// The rows.
    pub depth: u32,
    /// Above 0 and at most 1. The lower it is, the harder it is to take another item's bucket.
    pub decay: f64,
}

impl TopKOptions {
    /// Redis's defaults, which suit a small `k`.
    #[must_use]
    pub fn new(k: u32) -> Self {
        Self { k, width: 8, depth: 7, decay: 0.9 }
    }

    fn grid(self) -> Result<Grid, SketchError> {
        let is_valid = self.k > 0 && self.width > 0 && self.depth > 0 && is_decay(self.decay);
        let grid = Grid { width: self.width.into(), depth: self.depth.into() };
        if is_valid { Ok(grid) } else { Err(SketchError::OutOfRange) }
    }
}

fn is_decay(decay: f64) -> bool {
    decay > 0.0 && decay <= 1.0
}

#[derive(Clone, Copy)]
struct Bucket {
    fingerprint: u32,
    count: u32,
}

impl Bucket {
    #[inline]
    fn from_bytes(bytes: [u8; BUCKET_BYTES]) -> Self {
        let bits = u64::from_le_bytes(bytes);
        Self { fingerprint: bits as u32, count: (bits >> 32) as u32 }
    }

    #[inline]
    fn to_bytes(self) -> [u8; BUCKET_BYTES] {
        (u64::from(self.count) << 32 | u64::from(self.fingerprint)).to_le_bytes()
    }

    /// The bucket after an item has landed on it `times` times.
    #[inline]
    fn hit(mut self, fingerprint: u32, times: u32, decay: f64, draws: &mut Draws) -> Self {
        if self.count == 0 || self.fingerprint == fingerprint {
            return Self { fingerprint, count: self.count.saturating_add(times) };
        }
        let mut threshold = Draws::threshold(decay, self.count);
        for remaining in (1..=times).rev() {
            if threshold == 0 {
                break;
            }
            if draws.next() < threshold {
                self.count -= 1;
                if self.count == 0 {
                    return Self { fingerprint, count: remaining };
                }
                threshold = Draws::threshold(decay, self.count);
            }
        }
        self
    }
}

/// SplitMix64, cut to 32 bits. An AOF replays to the same state only while this stays as it is.
struct Draws(u64);

impl Draws {
    #[inline]
    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb) >> 32
    }

    /// What a draw is below with the probability `decay^count`. It uses multiplication alone, which
    /// rounds alike on every system.
    #[inline]
    fn threshold(decay: f64, mut count: u32) -> u64 {
        const RANGE: f64 = (1_u64 << 32) as f64;
        let (mut scaled, mut square) = (RANGE, decay);
        while count > 0 {
            if square < 1.0 / RANGE {
                return 0;
            }
            scaled *= [1.0, square][count as usize & 1];
            (square, count) = (square * square, count >> 1);
        }
        scaled as i64 as u64
    }
}

impl TopK {
    /// An empty list.
    pub fn new(options: TopKOptions) -> Result<Self, SketchError> {
        Self::new_within(options, |_| true)
    }

    fn new_within(
        options: TopKOptions,
        may_use: impl FnOnce(usize) -> bool,
    ) -> Result<Self, SketchError> {
        let (grid, k) = (options.grid()?, options.k as usize);
        let bytes = grid.bytes(BUCKET_BYTES).map_err(|_| SketchError::TooLarge)?;
        let buckets = Pages::new(bytes, |bytes| may_use(bytes + k * heap::ENTRY_BYTES))?;
        Ok(Self { buckets, grid, decay: options.decay, heap: Heap::new(k)?, additions: 0 })
    }

    /// Counts an item `times` times, which takes time in proportion. Returns the item that it pushed
    /// off the list, if any.
    pub fn add(&mut self, item: &[u8], times: u32) -> Option<Box<[u8]>> {
        let fingerprint = hash_32(item, FINGERPRINT_SEED);
        self.additions = self.additions.wrapping_add(1);
        let mut draws = Draws(u64::from(self.additions) << 32 | u64::from(fingerprint));
        let mut count = 0;
        for index in self.grid.cells(item) {
            let cell = self.buckets.cell_mut(index);
            let bucket = Bucket::from_bytes(*cell).hit(fingerprint, times, self.decay, &mut draws);
            *cell = bucket.to_bytes();
            if bucket.fingerprint == fingerprint {
                count = count.max(bucket.count);
            }
        }
        self.heap.offer(item, fingerprint, count)
    }

    /// Whether an item is on the list.
    #[must_use]
    pub fn contains(&self, item: &[u8]) -> bool {
        self.heap.position(item, hash_32(item, FINGERPRINT_SEED)).is_some()
    }

    /// An estimate of how often an item was added, which is rarely too high.
    #[must_use]
    pub fn count(&self, item: &[u8]) -> u32 {
        let fingerprint = hash_32(item, FINGERPRINT_SEED);
        let buckets =
            self.grid.cells(item).map(|index| Bucket::from_bytes(self.buckets.cell(index)));
        let own = buckets.filter(|bucket| bucket.fingerprint == fingerprint);
        let count = own.map(|bucket| bucket.count).max().unwrap_or(0);
        // As in Redis, a listed item whose buckets have decayed below the whole list counts as 0.
        let has_decayed =
            count < self.heap.least_count() && self.heap.position(item, fingerprint).is_some();
        if has_decayed { 0 } else { count }
    }

    /// The listed items with their counts, highest first.
    #[must_use]
    pub fn list(&self) -> Vec<(&[u8], u32)> {
        let entries = (0..self.heap.len()).map(|index| self.heap.entry(index));
        let counted = entries.filter_map(|entry| Some((entry.item?, entry.count)));
        let mut list = Vec::with_capacity(self.heap.len().min(1024));
        list.extend(counted.filter(|(_, count)| *count > 0));
        list.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        list
    }
}
