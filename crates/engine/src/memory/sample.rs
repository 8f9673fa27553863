//! The figures of memory that are slow to get: from `/proc`, from the allocator, and from every table.
//!
//! Together they take ten times as long as the rest of INFO. So INFO and MEMORY use them again for a tenth of a
//! second, which is as old as Redis's are, unless the data has grown or shrunk meanwhile.

use std::time::{Duration, Instant};

use crate::Engine;
use crate::machine::{self, AllocatorUsage};

const MAX_AGE: Duration = Duration::from_millis(100);
const MAX_DRIFT_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
pub(super) struct Sample {
    taken: Instant,
    /// `used_memory` at that time.
    used_bytes: usize,
    pub(super) resident_bytes: usize,
    pub(super) system_bytes: usize,
    pub(super) allocator: Option<AllocatorUsage>,
    /// The tables of keys that are being resized, and the memory of those that they are leaving.
    pub(super) resizing_tables: usize,
    pub(super) outgoing_table_bytes: usize,
}

impl Sample {
    pub(super) fn recent(cx: &Engine) -> Self {
        let is_recent = |kept: &Self| {
            kept.taken.elapsed() < MAX_AGE
                && kept.used_bytes.abs_diff(cx.used_memory()) < MAX_DRIFT_BYTES
        };
        cx.memory.sample.get().filter(is_recent).unwrap_or_else(|| Self::fresh(cx))
    }

    fn fresh(cx: &Engine) -> Self {
        let shards = cx.db.databases().flat_map(|(_, database)| database.shards());
        let outgoing = shards.filter_map(|shard| shard.outgoing_table_bytes());
        let (resizing_tables, outgoing_table_bytes) =
            outgoing.fold((0, 0), |(count, sum), bytes| (count + 1, sum + bytes));
        let sample = Self {
            taken: Instant::now(),
            used_bytes: cx.used_memory(),
            resident_bytes: machine::resident_bytes() as usize,
            system_bytes: machine::physical_bytes() as usize,
            allocator: cx.memory.allocator.as_ref().map(|allocator| allocator.usage()),
            resizing_tables,
            outgoing_table_bytes,
        };
        cx.memory.sample.set(Some(sample));
        sample
    }
}
