//! A cuckoo filter in a dump, and its header for `SCANDUMP`.
//!
//! ```text
//! dump    tables, buckets, items, removals, bucket size, max iterations, expansion,
//!         and for each table: buckets, slots
//! header  | items: u64 | buckets: u64 | removals: u64 | tables: u64 |
//!         | bucket size: u16 | max iterations: u16 | expansion: u16 |
//! ```

use ruddle_datatypes::extension::{Defragmenter, ExtensionValue, Input, LoadError, Output};
use ruddle_datatypes::memory::size_class;

use super::{CuckooFilter, Entry, MAX_TABLES, Shape};
use crate::chunks::take;
use crate::pages::{MAX_BYTES, Pages, SaveCursor};

pub(super) const HEADER_BYTES: usize = 38;

/// The newest tables, which are the largest.
const PREFETCHED_TABLES: usize = 4;

const DAMAGED: LoadError = LoadError::new("a cuckoo filter's fields contradict each other");

impl Shape {
    /// Checks what was loaded for a filter of this many `tables`.
    fn loaded(tables: u64, buckets: u64, [size, iterations, expansion]: [u64; 3]) -> Option<Self> {
        let max_tables = if expansion == 0 { 1 } else { MAX_TABLES as u64 };
        let (size, iterations) = (size.try_into().ok()?, iterations.try_into().ok()?);
        Self::new(buckets, size, iterations, expansion.try_into().ok()?)
            .filter(|_| (1..=max_tables).contains(&tables))
    }

    fn options(self) -> [u16; 3] {
        [self.bucket_size.into(), self.max_iterations, self.expansion]
    }
}

impl CuckooFilter {
    pub(super) fn header(&self) -> Vec<u8> {
        let counts = [self.len, self.shape.buckets(0), self.removals, self.tables.len() as u64];
        let options = self.shape.options().map(u16::to_le_bytes);
        [counts.map(u64::to_le_bytes).as_flattened(), options.as_flattened()].concat()
    }

    /// The filter that a header describes, with every slot empty.
    pub(super) fn from_header(
        mut header: &[u8],
        may_use: impl FnOnce(usize) -> bool,
    ) -> Option<Self> {
        let mut count = || take(&mut header).map(u64::from_le_bytes);
        let (len, buckets, removals, tables) = (count()?, count()?, count()?, count()?);
        let mut option = || take(&mut header).map(u16::from_le_bytes).map(u64::from);
        let shape = Shape::loaded(tables, buckets, [option()?, option()?, option()?])?;
        let sizes = (0..tables as usize).map(|index| shape.table_bytes(index));
        let total = sizes.clone().fold(0, u64::saturating_add);
        if total > MAX_BYTES || !may_use(total.try_into().ok()?) {
            return None;
        }
        let tables = sizes.map(|bytes| Pages::new(bytes, |_| true).ok()).collect::<Option<_>>()?;
        Some(Self { tables, len, removals, shape })
    }
}

impl ExtensionValue for CuckooFilter {
    const NAME: &'static str = "MBbloomCF";
    const VERSION: u16 = 4;

    #[inline]
    fn heap_bytes(&self) -> usize {
        // Only equal tables can be many: ones that double reach the limit on size within 40.
        let tables = match self.shape.expansion {
            0 | 1 => self.tables.len() * self.tables[0].heap_bytes(),
            _ => self.tables.iter().map(Pages::heap_bytes).sum(),
        };
        size_class(size_of_val(&*self.tables)) + tables
    }

    fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64> {
        if cursor == 0 {
            let counts = [self.tables.len() as u64, self.shape.buckets(0), self.len, self.removals];
            counts.into_iter().for_each(|count| out.unsigned(count));
            self.shape.options().into_iter().for_each(|option| out.unsigned(option.into()));
        }
        SaveCursor::resume(cursor, self.tables.len(), out, |at, out| {
            if at.offset == 0 {
                out.unsigned(self.shape.buckets(at.part));
            }
            self.tables[at.part].save(at.offset, out)
        })
    }

    fn load(input: &mut dyn Input, version: u16) -> Result<Self, LoadError> {
        if version < Self::VERSION {
            return Err(LoadError::new(
                "a cuckoo filter is in an old format: save it with Redis 8",
            ));
        }
        let (tables, buckets) = (input.unsigned()?, input.unsigned()?);
        let (len, removals) = (input.unsigned()?, input.unsigned()?);
        let options = [input.unsigned()?, input.unsigned()?, input.unsigned()?];
        let shape = Shape::loaded(tables, buckets, options).ok_or(DAMAGED)?;
        let tables = (0..tables as usize).map(|index| {
            let (buckets, table) = (input.unsigned()?, Pages::load(input)?);
            let is_expected =
                buckets == shape.buckets(index) && table.len() as u64 == shape.table_bytes(index);
            if is_expected { Ok(table) } else { Err(DAMAGED) }
        });
        Ok(Self { tables: tables.collect::<Result<_, _>>()?, len, removals, shape })
    }

    fn prefetch(&self, item: &[u8]) {
        let entry = Entry::of(item);
        for (index, table) in self.tables.iter().enumerate().rev().take(PREFETCHED_TABLES) {
            table.prefetch(self.shape.bucket_start(index, entry.hash));
            table.prefetch(self.shape.bucket_start(index, entry.other_hash()));
        }
    }

    fn defragment(&mut self, cursor: u64, allocator: &mut Defragmenter<'_>) -> u64 {
        if cursor == 0 {
            allocator.offer_slice(&mut self.tables);
        }
        let Some(table) = self.tables.get_mut(cursor as usize) else { return 0 };
        table.defragment(allocator);
        (cursor + 1) % self.tables.len() as u64
    }
}
