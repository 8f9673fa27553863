use crate::MemoryLimit;
use crate::setting::{named, settings};
use crate::values::choice;

choice! {
    /// Which keys make room once `maxmemory` is reached.
    EvictionPolicy {
        /// The least recently used of those with an expiry.
        VolatileLru = "volatile-lru",
        /// The least often used of those with an expiry.
        VolatileLfu = "volatile-lfu",
        /// Any with an expiry.
        VolatileRandom = "volatile-random",
        /// Those that expire soonest.
        VolatileTtl = "volatile-ttl",
        /// The least recently modified of those with an expiry.
        VolatileLrm = "volatile-lrm",
        /// The least recently used.
        AllKeysLru = "allkeys-lru",
        /// The least often used.
        AllKeysLfu = "allkeys-lfu",
        /// Any.
        AllKeysRandom = "allkeys-random",
        /// The least recently modified.
        AllKeysLrm = "allkeys-lrm",
        /// None: writes are refused.
        NoEviction = "noeviction",
    }
}

impl EvictionPolicy {
    /// Whether keys keep a use counter rather than the time of their last use.
    pub fn is_lfu(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllKeysLfu)
    }

    /// Whether keys keep the time of their last change rather than of their last use.
    pub fn is_lrm(self) -> bool {
        matches!(self, Self::VolatileLrm | Self::AllKeysLrm)
    }
}

settings! {
    /// Eviction, expiry and freeing.
    memory: Memory {
        /// The memory for data, above which keys are evicted; 0 is no limit. A percentage, which Redis
        /// does not take, is of the container's limit or else the machine's memory.
        maxmemory: MemoryLimit = MemoryLimit::NONE, named("maxmemory").size();
        /// Which keys are evicted.
        maxmemory_policy: EvictionPolicy = EvictionPolicy::NoEviction, named("maxmemory-policy");
        /// How many keys are compared for each one evicted.
        maxmemory_samples: usize = 5, named("maxmemory-samples").range(1, 64);
        /// How long eviction may hold up commands; 100 is for as long as it takes.
        maxmemory_eviction_tenacity: u32 = 10, named("maxmemory-eviction-tenacity").range(0, 100);
        /// Defragment in step with eviction, so that the process stays near `maxmemory` when the sizes
        /// of values shift. Writes are slower meanwhile.
        maxmemory_defrag: bool = true, named("maxmemory-defrag");
        /// How slowly a key's use counter climbs.
        lfu_log_factor: u32 = 10, named("lfu-log-factor");
        /// Minutes of disuse that take one off a key's use counter; 0 for never.
        lfu_decay_time_mins: u32 = 1, named("lfu-decay-time");
        /// How much of a busy server's time a backlog of expired keys may take: a third at 1, five sixths at 10.
        active_expire_effort: u32 = 1, named("active-expire-effort").range(1, 10);
        /// Use idle time to finish resizing the key tables.
        activerehashing: bool = true, named("activerehashing");
        /// Propagate an eviction as `UNLINK`, not `DEL`. Large values are always freed in the background.
        lazyfree_lazy_eviction: bool = false, named("lazyfree-lazy-eviction");
        /// Propagate an expiry as `UNLINK`, not `DEL`.
        lazyfree_lazy_expire: bool = false, named("lazyfree-lazy-expire");
        /// Propagate a deletion that a command implies as `UNLINK`, not `DEL`.
        lazyfree_lazy_server_del: bool = false, named("lazyfree-lazy-server-del");
        /// Changes nothing: `DEL` always acts as `UNLINK`.
        lazyfree_lazy_user_del: bool = false, named("lazyfree-lazy-user-del");
        /// Make `FLUSHDB` and `FLUSHALL` default to `ASYNC` for a database under 4 MB too.
        lazyfree_lazy_user_flush: bool = false, named("lazyfree-lazy-user-flush");
        /// Let the allocator return freed memory to the system from a thread of its own.
        jemalloc_bg_thread: bool = true, named("jemalloc-bg-thread");
    }
}
