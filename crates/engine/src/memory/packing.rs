//! Keeping the process near `maxmemory` when the sizes of values shift.
//!
//! While sizes stay the same, new keys fill the holes that evicted ones leave. Once they shift, the
//! process grows as fast as it is written to, in two ways:
//!
//! - Pages stay for the last few keys on them. No share of the time keeps up with that, so each
//!   eviction takes some steps of a defragmenting pass, more as the waste grows.
//! - Pages that do empty are scattered, so the new sizes cannot use them. They go back to the system
//!   at once, rather than after the allocator's usual delay.

use std::mem;

use ruddle_datatypes::defrag::Mover;
use ruddle_keyspace::DefragPass;

use crate::Engine;

/// Waste is measured in such parts of `maxmemory`. An eviction takes a step for each but the first.
const PARTS: usize = 32;
const MOST_STEPS: usize = 4;

/// The allocator wastes about this much whatever the data is.
const LEAST_PART_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(crate) struct Packing {
    pass: DefragPass,
    /// What an eviction owes until the next cron.
    action: Option<Duty>,
    has_evicted: bool,
}

struct Duty {
    steps: usize,
    mover: Box<dyn Mover>,
}

impl Engine {
    /// Sets the pace by the present waste, if keys are being evicted.
    pub(crate) fn packing_cron(&mut self) {
        self.memory.packing.action = None;
        let is_wanted =
            mem::take(&mut self.memory.packing.has_evicted) && self.config.memory.maxmemory_defrag;
        let Some(allocator) = self.memory.allocator.as_ref().filter(|_| is_wanted) else { return };
        let usage = allocator.usage();
        let part_bytes = (self.memory.eviction.limit_bytes / PARTS).max(LEAST_PART_BYTES);
        if usage.dirty > part_bytes {
            allocator.purge_in_background();
        }
        let steps = (usage.wasted() / part_bytes).saturating_sub(1).min(MOST_STEPS);
        self.memory.packing.action = (steps > 0).then(|| Duty { steps, mover: allocator.mover() });
    }

    /// Does the share of one eviction.
    #[inline]
    pub(super) fn pack_after_eviction(&mut self) {
        let Packing { pass, action, has_evicted } = &mut self.memory.packing;
        *has_evicted = true;
        let Some(action) = action.as_mut().filter(|_| !self.db.is_walking()) else { return };
        for _ in 0..action.steps {
            if !pass.step(&mut self.db, &mut *action.mover) {
                *pass = DefragPass::default();
            }
        }
    }
}
