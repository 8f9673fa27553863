//! Slots whose keys are stored, and are not this server's to show: they are arriving, or have left.
//!
//! Nothing lists, counts, draws, expires or evicts those keys. A lookup by name finds them, since routing
//! keeps clients away, and a snapshot holds them.

use crate::{Database, EntryRef, Keyspace, Slot, UnixMs};

impl Keyspace {
    /// Hides these slots, in rising order, and no others. The layout must be by slot.
    pub fn hide_slots(&mut self, slots: Vec<Slot>) {
        for database in self.databases.iter_mut().filter(|it| it.hidden != slots) {
            database.hidden.clone_from(&slots);
            // The sweeps have not looked at what was hidden.
            (database.timers.earliest, database.timers.earliest_swept) = (UnixMs::MIN, UnixMs::MIN);
        }
    }
}

impl Database {
    /// Whether a slot is hidden.
    #[inline]
    #[must_use]
    pub fn hides(&self, slot: Slot) -> bool {
        self.hides_shard(slot.index())
    }

    /// Whether a key is in a hidden slot.
    #[inline]
    #[must_use]
    pub fn hides_key(&self, key: &[u8]) -> bool {
        !self.hidden.is_empty() && self.hides(Slot::of(key))
    }

    #[inline]
    pub(crate) fn hides_shard(&self, index: usize) -> bool {
        self.hidden.binary_search_by_key(&index, |slot| slot.index()).is_ok()
    }

    /// The number of keys that are not hidden.
    #[must_use]
    pub fn visible_len(&self) -> usize {
        self.len() - self.hidden.iter().map(|&slot| self.slot(slot).len()).sum::<usize>()
    }

    /// No more than the number of visible keys that have a deadline.
    pub(crate) fn visible_expiring_keys(&self) -> usize {
        let hidden = self.hidden.iter().map(|&slot| self.slot(slot).flagged_len());
        self.expiring_keys().saturating_sub(hidden.sum())
    }

    /// Every entry that is not hidden.
    pub fn visible(&self) -> impl Iterator<Item = EntryRef<'_>> {
        self.visible_shards().flatten()
    }
}
