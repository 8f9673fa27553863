//! Keeping within `maxmemory`.
//!
//! `maxmemory` is compared with the keyspace's own count, not the allocator's. Buffers of clients,
//! replicas and the AOF are outside it, so they never push data out.

use std::time::{Duration, Instant};

use ruddle_config::{Config, EvictionPolicy};
use ruddle_dispatch::effects::BatchKind;
use ruddle_keyspace::{Among, Evictor, Expired, Order};

use crate::clients::ClientFlags;
use crate::{Engine, machine};

/// The evictions between two looks at the clock.
const EVICTIONS_PER_CHECK: u32 = 16;

#[derive(Default)]
pub(crate) struct Eviction {
    /// `maxmemory` in bytes; 0 is none.
    pub(super) limit_bytes: usize,
    evictor: Option<Evictor>,
    /// `None` is as long as it takes.
    slice: Option<Duration>,
    /// Whether memory was over the limit, with nothing to evict, when the running command was admitted.
    pub(super) is_out_of_memory: bool,
    /// A slice ran out before memory was under the limit.
    pub(super) is_behind: bool,
    /// Since when memory has been over the limit.
    pub(super) over_since: Option<Instant>,
}

impl Eviction {
    pub(crate) fn configure(&mut self, config: &Config) {
        use EvictionPolicy::*;
        let memory = &config.memory;
        self.limit_bytes = memory.maxmemory.bytes(machine::memory_bytes) as usize;
        let policy = match memory.maxmemory_policy {
            VolatileLru | VolatileLfu | VolatileLrm => {
                Some((Among::ExpiringKeys, Order::LeastUsed))
            }
            VolatileRandom => Some((Among::ExpiringKeys, Order::Random)),
            VolatileTtl => Some((Among::ExpiringKeys, Order::SoonestToExpire)),
            AllKeysLru | AllKeysLfu | AllKeysLrm => Some((Among::AllKeys, Order::LeastUsed)),
            AllKeysRandom => Some((Among::AllKeys, Order::Random)),
            NoEviction => None,
        };
        self.evictor =
            policy.map(|(among, order)| Evictor::new(among, order, memory.maxmemory_samples));
        // Redis's scale: 500 us at the default of 10, and 15% more for each step above.
        self.slice = match memory.maxmemory_eviction_tenacity {
            tenacity @ ..=10 => Some(Duration::from_micros(50) * tenacity),
            tenacity @ ..100 => {
                Some(Duration::from_micros(500).mul_f64(1.15f64.powi(tenacity as i32 - 10)))
            }
            _ => None,
        };
        self.is_out_of_memory = false;
        self.is_behind = self.limit_bytes != 0;
    }
}

impl Engine {
    /// What `maxmemory` limits: the data, and the server's own tables.
    #[inline]
    pub(crate) fn used_memory(&self) -> usize {
        self.db.heap_bytes() + self.family_bytes() + self.fixed_memory()
    }

    /// The memory of a server that has no keys and no clients.
    #[inline]
    pub(crate) fn fixed_memory(&self) -> usize {
        size_of::<Self>() + self.table.heap_bytes() + self.db.fixed_bytes()
    }

    /// Evicts for one slice at most, if memory is over the limit.
    #[inline]
    pub(crate) fn make_room(&mut self) {
        self.memory.eviction.is_out_of_memory = false;
        self.memory.eviction.is_behind = false;
        if self.memory.eviction.limit_bytes != 0
            && self.used_memory() > self.memory.eviction.limit_bytes
        {
            self.evict();
        }
        if !(self.memory.eviction.is_behind || self.memory.eviction.is_out_of_memory)
            && let Some(since) = self.memory.eviction.over_since.take()
        {
            self.memory.stats.over_maxmemory += since.elapsed();
        }
    }

    #[inline(never)]
    fn evict(&mut self) {
        if self.is_replica() && self.config.replication.replica_ignore_maxmemory {
            return;
        }
        // Where keys may not expire (writes are paused, or data is loading) they may not be evicted
        // either. A paused write is admitted again when the pause ends.
        if !self.is_replica() && self.db.expired() != Expired::Removed {
            return;
        }
        let (mut started, mut steps) = (None, 0);
        while self.used_memory() > self.memory.eviction.limit_bytes
            && !self.memory.eviction.is_behind
        {
            if !self
                .memory
                .eviction
                .evictor
                .as_mut()
                .is_some_and(|evictor| evictor.step(&mut self.db))
            {
                self.memory.eviction.is_out_of_memory = true;
                break;
            }
            self.pack_after_eviction();
            steps += 1;
            if steps % EVICTIONS_PER_CHECK == 0 {
                let spent = started.get_or_insert_with(Instant::now).elapsed();
                self.memory.eviction.is_behind =
                    self.memory.eviction.slice.is_some_and(|slice| spent >= slice);
            }
        }
        self.publish_changes();
        self.end_batch(BatchKind::Independent);
        if self.memory.eviction.is_behind || self.memory.eviction.is_out_of_memory {
            self.memory.eviction.over_since.get_or_insert_with(Instant::now);
        }
        if let Some(started) = started {
            self.note_latency("eviction-cycle", started.elapsed());
        }
        // What the caller is told of evicted keys comes before the reply to the command that follows.
        let client = &mut self.clients[self.caller];
        if !client.flags.intersects(ClientFlags::REPLY_MODES) {
            self.reply.append(&mut client.output);
        }
        self.tick = self.stopwatch.read();
    }
}
