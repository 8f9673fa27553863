//! Memory: keeping within `maxmemory`, giving pages back, and reporting on it.

mod commands;
mod defrag;
mod eviction;
mod packing;
mod sample;

use std::cell::Cell;
use std::time::Duration;

use ruddle_keyspace::{UnixMs, Usage};

use self::defrag::Defrag;
use self::eviction::Eviction;
use self::packing::Packing;
use self::sample::Sample;
use crate::info::{Report, info_part};
use crate::{Allocator, Engine};

#[derive(Default)]
pub(crate) struct Memory {
    eviction: Eviction,
    defrag: Defrag,
    packing: Packing,
    allocator: Option<Box<dyn Allocator>>,
    allocator_name: Option<String>,
    /// The last that was taken.
    sample: Cell<Option<Sample>>,
    stats: MemoryStats,
}

/// Everything here starts again at `CONFIG RESETSTAT`.
#[derive(Default)]
struct MemoryStats {
    peak_memory: usize,
    peak_memory_time: UnixMs,
    /// What the keyspace had freed in the background when these counts began.
    earlier_background_frees: u64,
    /// The time spent over `maxmemory`, the present stretch aside.
    over_maxmemory: Duration,
    /// The time for which passes of the defragmenter ran, the present one aside.
    defrag_time: Duration,
}

impl Memory {
    /// `maxmemory` in bytes; 0 is none.
    #[inline]
    pub(crate) fn limit_bytes(&self) -> usize {
        self.eviction.limit_bytes
    }

    /// Whether memory was over the limit, with nothing to evict, when the running command was admitted.
    #[inline]
    pub(crate) fn is_out_of_memory(&self) -> bool {
        self.eviction.is_out_of_memory
    }

    /// Whether eviction has more to do at once.
    #[inline]
    pub(crate) fn is_behind(&self) -> bool {
        self.eviction.is_behind
    }
}

impl Engine {
    /// Lets `MEMORY`, `activedefrag` and `jemalloc-bg-thread` reach the process's allocator.
    pub fn set_allocator(&mut self, allocator: Box<dyn Allocator>) {
        self.memory.allocator_name = Some(allocator.name());
        self.memory.allocator = Some(allocator);
        self.apply_config();
    }

    /// Takes up a change of the settings.
    pub(crate) fn configure_memory(&mut self) {
        let memory = &self.config.memory;
        self.db.set_usage(if memory.maxmemory_policy.is_lfu() {
            Usage::Frequency {
                log_factor: memory.lfu_log_factor,
                decay_minutes: memory.lfu_decay_time_mins,
            }
        } else if memory.maxmemory_policy.is_lrm() {
            Usage::Modification
        } else {
            Usage::Recency
        });
        self.memory.eviction.configure(&self.config);
        if let Some(allocator) = &self.memory.allocator {
            allocator.set_background_thread(memory.jemalloc_bg_thread);
        }
    }

    #[inline]
    pub(crate) fn memory_before_sleep(&mut self) {
        if self.memory.is_behind() {
            self.make_room();
        }
        let (used, now) = (self.used_memory(), self.now());
        let stats = &mut self.memory.stats;
        if used > stats.peak_memory {
            (stats.peak_memory, stats.peak_memory_time) = (used, now);
        }
    }

    pub(crate) fn reset_memory_stats(&mut self) {
        let earlier_background_frees = self.db.background_frees();
        self.memory.stats = MemoryStats { earlier_background_frees, ..MemoryStats::default() };
    }
}

info_part!(Stats, stats);

fn stats(cx: &Engine, report: &mut Report) {
    let (stats, keys) = (&cx.memory.stats, cx.db.stats());
    let over_maxmemory =
        cx.memory.eviction.over_since.map(|since| since.elapsed()).unwrap_or_default();
    report.field("evicted_keys", keys.evicted_keys);
    report
        .field("total_eviction_exceeded_time", (stats.over_maxmemory + over_maxmemory).as_millis());
    report.field("current_eviction_exceeded_time", over_maxmemory.as_millis());
    report.field("active_defrag_hits", keys.moves.moved.get());
    report.field("active_defrag_misses", keys.moves.left.get());
    report.field("active_defrag_key_hits", keys.moves.keys_moved.get());
    report.field("active_defrag_key_misses", keys.moves.keys_left.get());
    let defragmenting = cx.memory.defrag.time_running();
    report.field("total_active_defrag_time", (stats.defrag_time + defragmenting).as_millis());
    report.field("current_active_defrag_time", defragmenting.as_millis());
}
