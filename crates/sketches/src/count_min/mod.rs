//! A count-min sketch (Cormode and Muthukrishnan, 2005).
//!
//! It is `depth` rows of `width` 32-bit counters. An item has one counter in each row, picked by
//! MurmurHash2 with the row's number as the seed, and its count is the least of them. A dump holds
//! the width, the depth, the total and then the counters, row by row.

mod commands;

use ruddle_datatypes::extension::{Defragmenter, ExtensionValue, Input, LoadError, Output};
use ruddle_datatypes::murmur::hash_32;

use crate::SketchError;
use crate::pages::Pages;

const COUNTER_BYTES: usize = size_of::<u32>();

/// Counts of items in a fixed amount of memory. A count may be too high, but never too low.
///
/// ```
/// use ruddle_sketches::CountMin;
///
/// let mut hits = CountMin::new(2000, 7)?;
/// hits.add(b"/home", 3);
/// assert_eq!((hits.add(b"/home", 1), hits.count(b"/about")), (4, 0));
/// # Ok::<(), ruddle_sketches::SketchError>(())
/// ```
#[derive(Clone, Debug)]
pub struct CountMin {
    counters: Pages,
    grid: Grid,
    total: u64,
}

/// Rows of cells, with one cell for an item in each row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Grid {
    pub(crate) width: u64,
    pub(crate) depth: u64,
}

impl Grid {
    /// The bytes that all the cells take.
    pub(crate) fn bytes(self, cell_bytes: usize) -> Result<u64, SketchError> {
        let cells = self.width.checked_mul(self.depth).filter(|cells| *cells > 0);
        cells.and_then(|cells| cells.checked_mul(cell_bytes as u64)).ok_or(SketchError::OutOfRange)
    }

    /// The index of each of an item's cells.
    #[inline]
    pub(crate) fn cells(self, item: &[u8]) -> impl Iterator<Item = usize> {
        (0..self.depth).map(move |row| {
            // A division of 32 bits is faster, and a hash is below any greater width.
            let hash = hash_32(item, row as u32);
            let column = u32::try_from(self.width).map_or(hash, |width| hash % width);
            (row * self.width + u64::from(column)) as usize
        })
    }
}

impl CountMin {
    /// An empty sketch. A count is too high by more than `2 / width` of the [total](Self::total)
    /// with a probability of at most `1 / 2^depth`.
    pub fn new(width: u64, depth: u64) -> Result<Self, SketchError> {
        Self::new_within(Grid { width, depth }, |_| true)
    }

    fn new_within(grid: Grid, may_use: impl FnOnce(usize) -> bool) -> Result<Self, SketchError> {
        Ok(Self { counters: Pages::new(grid.bytes(COUNTER_BYTES)?, may_use)?, grid, total: 0 })
    }

    /// The sum of all increments.
    #[must_use]
    pub fn total(&self) -> u64 {
        self.total
    }

    /// At least the sum of an item's increments, or `u32::MAX`.
    #[inline]
    #[must_use]
    pub fn count(&self, item: &[u8]) -> u32 {
        let counts = self.grid.cells(item).map(|index| self.counters.cell(index));
        counts.map(u32::from_le_bytes).fold(u32::MAX, u32::min)
    }

    /// Raises an item's count, and returns it. Counters stop at `u32::MAX`.
    #[inline]
    pub fn add(&mut self, item: &[u8], increment: u64) -> u32 {
        self.total = self.total.wrapping_add(increment);
        let increment = increment.try_into().unwrap_or(u32::MAX);
        self.grid.cells(item).fold(u32::MAX, |least, index| {
            let counter = self.counters.cell_mut(index);
            let count = u32::from_le_bytes(*counter).saturating_add(increment);
            *counter = count.to_le_bytes();
            least.min(count)
        })
    }

    /// The sum of sketches of one width and depth, each times its weight.
    pub fn weighted_sum(sources: &[(&Self, i64)]) -> Result<Self, SketchError> {
        let grid = sources.first().ok_or(SketchError::OutOfRange)?.0.grid;
        if sources.iter().any(|(source, _)| source.grid != grid) {
            return Err(SketchError::OutOfRange);
        }
        let total = sources.iter().try_fold(0_i64, |sum, (source, weight)| {
            sum.checked_add(source.total.cast_signed().checked_mul(*weight)?)
        });
        let total = total.and_then(|total| total.try_into().ok()).ok_or(SketchError::Overflow)?;
        let mut merged = Self { total, ..Self::new(grid.width, grid.depth)? };

        let (mut at, mut sums) = (0, Vec::new());
        while at < merged.counters.len() {
            let run = merged.counters.run_mut(at);
            sums.clear();
            sums.resize(run.len() / COUNTER_BYTES, 0);
            sum_run(sources, at, &mut sums).ok_or(SketchError::Overflow)?;
            for (counter, sum) in run.as_chunks_mut().0.iter_mut().zip(&sums) {
                *counter = (*sum as u32).to_le_bytes();
            }
            at += run.len();
        }
        Ok(merged)
    }
}

/// Adds up the counters from the byte `at` on. Fails unless every sum fits a counter.
fn sum_run(sources: &[(&CountMin, i64)], at: usize, sums: &mut [i64]) -> Option<()> {
    // Under this bound no sum can leave 64 bits, and the loop without checks is vectorised.
    let weights = sources.iter().map(|(_, weight)| weight.unsigned_abs());
    let needs_checks = weights.fold(0, u64::saturating_add) > i32::MAX as u64;
    for &(source, weight) in sources {
        let counters = source.counters.run(at).as_chunks().0.iter();
        let pairs =
            sums.iter_mut().zip(counters.map(|bytes| i64::from(u32::from_le_bytes(*bytes))));
        if needs_checks {
            for (sum, count) in pairs {
                *sum = sum.checked_add(count.checked_mul(weight)?)?;
            }
        } else if weight == 1 {
            pairs.for_each(|(sum, count)| *sum += count);
        } else {
            pairs.for_each(|(sum, count)| *sum += count * weight);
        }
    }
    (sums.iter().fold(0, |bits, sum| bits | sum) >> u32::BITS == 0).then_some(())
}

impl ExtensionValue for CountMin {
    const NAME: &'static str = "CMSk-TYPE";

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.counters.heap_bytes()
    }

    fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64> {
        if cursor == 0 {
            out.unsigned(self.grid.width);
            out.unsigned(self.grid.depth);
            out.unsigned(self.total);
        }
        self.counters.save(cursor as usize, out).map(|offset| offset as u64)
    }

    fn load(input: &mut dyn Input, _: u16) -> Result<Self, LoadError> {
        let grid = Grid { width: input.unsigned()?, depth: input.unsigned()? };
        let (total, counters) = (input.unsigned()?, Pages::load(input)?);
        if grid.bytes(COUNTER_BYTES) != Ok(counters.len() as u64) {
            return Err(LoadError::new("a count-min sketch has the wrong number of counters"));
        }
        Ok(Self { counters, grid, total })
    }

    fn defragment(&mut self, _: u64, allocator: &mut Defragmenter<'_>) -> u64 {
        self.counters.defragment(allocator);
        0
    }
}
