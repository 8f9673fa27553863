//! How large one sketch may be on this server.

use ruddle_config::Config;
use ruddle_dispatch::{Caller, Context};

/// Any machine has this much, so the system is not asked.
const ALWAYS_AVAILABLE_BYTES: u64 = 1 << 20;

/// The limit on one sketch: `maxmemory`, or else the machine's memory. Pages are allocated at their
/// first write, so the allocator itself would refuse nothing until it is too late.
#[derive(Clone, Copy)]
pub(crate) struct Budget<'a> {
    config: &'a Config,
    caller: &'a dyn Caller,
    is_replaying: bool,
}

impl<'a> Budget<'a> {
    #[inline]
    pub(crate) fn of(cx: &Context<'a>) -> Self {
        Self { config: cx.config, caller: cx.caller, is_replaying: cx.is_replaying() }
    }

    /// What a primary or the AOF sends has passed a limit before.
    pub(crate) fn allows(self, bytes: usize) -> bool {
        let bytes = bytes as u64;
        if self.is_replaying || bytes <= ALWAYS_AVAILABLE_BYTES {
            return true;
        }
        let machine_bytes = self.caller.machine_bytes();
        let maxmemory = self.config.memory.maxmemory.bytes(|| machine_bytes);
        bytes <= machine_bytes && (maxmemory == 0 || bytes <= maxmemory)
    }
}
