//! Warming the cache for a batch of lookups.
//!
//! A lookup in a large database is two cache misses, one after the other. Taking each step for all
//! the keys of a batch before the next lets their misses overlap. None of this changes any result.

use ruddle_datatypes::dict::{Dict, KeyHash};
use ruddle_datatypes::{Hash, Set, SortedSet};

use crate::database::KnownSlot;
use crate::{DbIndex, Entry, EntryRef, Keyspace, Slot, Stored, ValueRef};

/// The most lookups that are prepared together.
const WINDOW: usize = 32;

/// A key whose lookup is being prepared.
#[derive(Clone, Copy, Debug, Default)]
pub struct Probe {
    db: DbIndex,
    shard: u32,
    hash: KeyHash,
    is_chained: bool,
}

impl Keyspace {
    /// Hashes a key, for [`prefetch_bucket_of`](Self::prefetch_bucket_of).
    #[inline(always)]
    #[must_use]
    pub fn probe(&self, db: DbIndex, key: &[u8]) -> Probe {
        let database = self.database(db);
        let shard = database.shard_of(key);
        let hash = database.shards()[shard].hash(key);
        Probe { db, shard: shard as u32, hash, is_chained: false }
    }

    /// First step: starts loading the key's bucket.
    #[inline]
    #[must_use]
    pub fn prefetch_bucket(&self, db: DbIndex, key: &[u8]) -> Probe {
        let probe = self.probe(db, key);
        self.prefetch_bucket_of(&probe);
        probe
    }

    /// A step before all others, in a cluster, whose one database has a dict for each slot: starts
    /// loading the key's dict.
    #[inline]
    #[must_use]
    pub fn prefetch_dict(&self, key: &[u8]) -> Probe {
        let slot = Slot::of(key);
        self.current().slot(slot).prefetch_self();
        Probe { db: self.selected(), shard: slot.index() as u32, ..Probe::default() }
    }

    /// After [`prefetch_dict`](Self::prefetch_dict): hashes the key with that dict's seed.
    #[inline]
    pub fn finish_probe(&self, probe: &mut Probe, key: &[u8]) {
        probe.hash = self.probed(probe).hash(key);
    }

    /// The first step for a key that is hashed. It does best in a loop of its own: a prefetch holds
    /// up the CPU while the page tables are walked, and only those close together overlap.
    #[inline]
    pub fn prefetch_bucket_of(&self, probe: &Probe) {
        self.probed(probe).prefetch_bucket(probe.hash);
    }

    /// Keeps the slot that `probe` found for `key`, for lookups of this very slice. Call
    /// [`forget_slot`](Self::forget_slot) before its bytes can change.
    #[inline]
    pub fn remember_slot(&mut self, key: &[u8], probe: &Probe) {
        let slot = Slot::wrapping(probe.shard as u16);
        self.databases[0].known_slot =
            KnownSlot { address: key.as_ptr().addr(), len: key.len(), slot };
    }

    /// Undoes [`remember_slot`](Self::remember_slot).
    #[inline]
    pub fn forget_slot(&mut self) {
        self.databases[0].known_slot.address = 0;
    }

    /// As [`Slot::of`], but free for a key that is [remembered](Self::remember_slot).
    #[inline]
    #[must_use]
    pub fn slot_of(&self, key: &[u8]) -> Slot {
        self.databases[0].slot_of(key)
    }

    /// Second step: starts loading the entry.
    #[inline(always)]
    pub fn prefetch_entry(&self, probe: &mut Probe) {
        probe.is_chained = self.probed(probe).prefetch_item(probe.hash);
    }

    /// Third step, which does something for the few keys that lie down a chain.
    #[inline]
    pub fn prefetch_chained(&self, probe: &Probe) {
        if probe.is_chained {
            self.probed(probe).prefetch_chained(probe.hash);
        }
    }

    /// After those steps: starts loading one member of the collection under each key.
    pub fn prefetch_members<'a>(&self, members: impl Iterator<Item = (Probe, &'a [u8], &'a [u8])>) {
        let mut found = [None; WINDOW];
        let mut previous: Option<(DbIndex, EntryRef<'_>)> = None;
        for (found, (probe, key, member)) in found.iter_mut().zip(members) {
            previous = previous
                .filter(|(db, entry)| *db == probe.db && entry.key() == key)
                .or_else(|| Some((probe.db, self.probed(&probe).get(key)?)));
            let Some((_, entry)) = previous else { continue };
            *found = None
                .or_else(|| {
                    entry
                        .stored::<Hash>()
                        .map(|hash| (hash.as_value(), hash.prefetch_bucket(member)))
                })
                .or_else(|| {
                    entry.stored::<Set>().map(|set| (set.as_value(), set.prefetch_bucket(member)))
                })
                .or_else(|| {
                    entry
                        .stored::<SortedSet>()
                        .map(|set| (set.as_value(), set.prefetch_bucket(member)))
                });
        }
        for (value, hash) in found.into_iter().flatten() {
            match value {
                ValueRef::Hash(fields) => fields.prefetch_item(hash),
                ValueRef::Set(set) => set.prefetch_item(hash),
                ValueRef::SortedSet(set) => set.prefetch_item(hash),
                _ => {}
            }
        }
    }

    /// Calls `act` for each item in order, with the keys of the next few already on their way.
    #[inline]
    pub fn for_each_prefetched<T>(
        &mut self,
        items: &[T],
        key: impl Fn(&T) -> &[u8],
        mut act: impl FnMut(&mut Self, &T),
    ) {
        for window in items.chunks(WINDOW) {
            if window.len() > 1 {
                let mut probes = [Probe::default(); WINDOW];
                let probes = &mut probes[..window.len()];
                for (probe, item) in probes.iter_mut().zip(window) {
                    *probe = self.prefetch_bucket(self.selected(), key(item));
                }
                probes.iter_mut().for_each(|probe| self.prefetch_entry(probe));
                probes.iter().for_each(|probe| self.prefetch_chained(probe));
            }
            window.iter().for_each(|item| act(self, item));
        }
    }

    #[inline]
    fn probed(&self, probe: &Probe) -> &Dict<Entry> {
        &self.database(probe.db).shards()[probe.shard as usize]
    }
}
