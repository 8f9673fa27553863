//! Warming the cache for a batch of lookups. None of this changes any result.

use ruddle_datatypes::dict::{KeyHash, Lookahead};
use ruddle_datatypes::memory::prefetch_ends;

use crate::database::KnownSlot;
use crate::{DbIndex, EntryRef, Keyspace, Slot, StringRef, ValueRef};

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

    /// Starts loading the value under each key: all of a small one, and of a large one the given member,
    /// which may be any if there is none. The keys should be loaded first.
    pub fn prefetch_values<'a>(&self, keys: impl Iterator<Item = (DbIndex, &'a [u8], &'a [u8])>) {
        let mut found = [None; WINDOW];
        let mut previous: Option<(DbIndex, EntryRef<'_>)> = None;
        for (found, (db, key, member)) in found.iter_mut().zip(keys) {
            previous = previous
                .filter(|(last_db, entry)| *last_db == db && entry.key() == key)
                .or_else(|| Some((db, self.database(db).get(key)?)));
            let Some((_, entry)) = previous else { continue };
            *found = entry
                .value_unless_lent()
                .map(|value| (value, member, prefetch_first(value, member)));
        }
        let mut has_streams = false;
        for (value, member, hash) in found.into_iter().flatten() {
            prefetch_second(value, member, hash);
            has_streams |= matches!(value, ValueRef::Stream(_));
        }
        for (value, ..) in found.into_iter().flatten().take_while(|_| has_streams) {
            if let ValueRef::Stream(stream) = value {
                stream.prefetch_last_node();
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

#[inline(always)]
fn prefetch_first(value: ValueRef<'_>, member: &[u8]) -> KeyHash {
    match value {
        ValueRef::Hash(fields) => return fields.prefetch_bucket(member),
        ValueRef::Set(set) => return set.prefetch_bucket(member),
        ValueRef::SortedSet(set) => return set.prefetch_bucket(member),
        ValueRef::List(list) => list.prefetch(),
        ValueRef::Stream(stream) => stream.prefetch(),
        ValueRef::String(StringRef::Raw(string)) => string.prefetch(),
        ValueRef::Extension(value) => value.prefetch_self(),
        _ => {}
    }
    KeyHash::default()
}

/// `hash` is what the first step returned.
#[inline(always)]
fn prefetch_second(value: ValueRef<'_>, member: &[u8], hash: KeyHash) {
    match value {
        ValueRef::Hash(fields) => fields.prefetch_item(hash),
        ValueRef::Set(set) => set.prefetch_item(hash),
        ValueRef::SortedSet(set) => set.prefetch_item(hash),
        ValueRef::Stream(stream) => stream.prefetch_index(),
        ValueRef::String(StringRef::Raw(string)) => prefetch_ends(string),
        ValueRef::Extension(value) => value.prefetch(member),
        _ => {}
    }
}
