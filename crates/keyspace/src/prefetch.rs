//! Warming the cache for a batch of lookups. None of this changes any result.

use ruddle_datatypes::dict::Lookahead;
use ruddle_datatypes::{Hash, Set, SortedSet};

use crate::database::KnownSlot;
use crate::{DbIndex, EntryRef, Keyspace, Slot, Stored, ValueRef};

/// The most lookups that are prepared together.
const WINDOW: usize = 32;

impl Keyspace {
    /// The way to a key, for [`Lookahead::load`].
    #[inline(always)]
    #[must_use]
    pub fn lookahead(&self, db: DbIndex, key: &[u8]) -> Lookahead<'_> {
        let database = self.database(db);
        database.shards()[database.shard_of(key)].lookahead(key)
    }

    /// Keeps the slot of `key`, for lookups of this very slice. Call
    /// [`forget_slot`](Self::forget_slot) before its bytes can change.
    #[inline]
    pub fn remember_slot(&mut self, key: &[u8], slot: Slot) {
        debug_assert_eq!(slot, Slot::of(key));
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

    /// Starts loading one member of the collection under each key. The keys should be loaded first.
    pub fn prefetch_members<'a>(
        &self,
        members: impl Iterator<Item = (DbIndex, &'a [u8], &'a [u8])>,
    ) {
        let mut found = [None; WINDOW];
        let mut previous: Option<(DbIndex, EntryRef<'_>)> = None;
        for (found, (db, key, member)) in found.iter_mut().zip(members) {
            previous = previous
                .filter(|(last_db, entry)| *last_db == db && entry.key() == key)
                .or_else(|| Some((db, self.database(db).get(key)?)));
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
                let mut batch = [Lookahead::default(); WINDOW];
                for (lookahead, item) in batch.iter_mut().zip(window) {
                    *lookahead = self.lookahead(self.selected(), key(item));
                }
                Lookahead::load(&mut batch[..window.len()]);
            }
            window.iter().for_each(|item| act(self, item));
        }
    }
}
