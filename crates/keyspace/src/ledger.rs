//! The bookkeeping that every lookup and change shares.

use std::cell::{Cell, RefCell};

use ruddle_datatypes::Hash;
use ruddle_datatypes::hash::NameTable;

use crate::freer::Freer;
use crate::snapshot::Walk;
use crate::value::Form;
use crate::{DbIndex, Entry, EntryRef, Event, Expired, Interest, Journal, Moves, UnixMs, Usage};

/// From these sizes a value is freed in the background. A collection this big is many allocations;
/// a string is one, and slow to free only when its pages go back to the system.
const LARGE_COLLECTION_BYTES: usize = 64 * 1024;
const LARGE_STRING_BYTES: usize = 4 * 1024 * 1024;

/// Counters for INFO.
#[derive(Clone, Debug, Default)]
pub struct Stats {
    /// Reads that found their key.
    pub hits: Cell<u64>,
    /// Reads that did not.
    pub misses: Cell<u64>,
    /// Keys removed at their deadline.
    pub expired_keys: u64,
    /// Hash fields removed at theirs.
    pub expired_fields: u64,
    /// Keys removed to make room.
    pub evicted_keys: u64,
    /// The work of defragmenting.
    pub moves: Moves,
}

#[derive(Default)]
pub(crate) struct Ledger {
    pub(crate) now: UnixMs,
    pub(crate) db: DbIndex,
    pub(crate) expired: Expired,
    pub(crate) usage: Usage,
    pub(crate) no_touch: bool,
    /// The keys that the journal lists. Expiry and eviction are listed regardless, to be propagated.
    pub(crate) interest: Interest,
    /// The fields that the next commit names. `None` unless the journal lists them.
    pub(crate) noted_fields: Option<Vec<Vec<u8>>>,
    /// The mark of entries that no snapshot is waiting for.
    pub(crate) mark: bool,
    pub(crate) walk: Option<Box<Walk>>,
    pub(crate) changes: u64,
    pub(crate) stats: Stats,
    /// Reads add to it too: misses, and keys that they found expired.
    pub(crate) journal: RefCell<Journal>,
    /// Expired keys that reads have passed over, to be removed before anything else changes.
    pub(crate) stale: RefCell<Journal>,
    pub(crate) freer: Freer,
    /// The field names that small hashes share, in all databases.
    pub(crate) names: NameTable,
    pub(crate) shared_arguments: crate::SharedArguments,
}

impl Ledger {
    #[inline]
    pub(crate) fn is_expired(&self, entry: EntryRef<'_>) -> bool {
        entry.is_expired(self.now) && self.expired != Expired::Kept
    }

    #[inline]
    pub(crate) fn touch(&self, entry: EntryRef<'_>) {
        if !self.no_touch {
            self.usage.touch(entry, self.now);
        }
    }

    #[inline]
    pub(crate) fn count_read(&self, key: &[u8], found: bool) {
        let counter = if found { &self.stats.hits } else { &self.stats.misses };
        counter.set(counter.get() + 1);
        if !found && self.interest.is_in_everything() {
            self.journal.borrow_mut().push(self.db, key, Event::KeyMiss);
        }
    }

    #[inline]
    pub(crate) fn announce(&mut self, key: &[u8], event: Event) {
        if self.interest.covers(key) {
            self.journal.get_mut().push(self.db, key, event);
        }
    }

    /// Journals a value of an extension type as it comes to a key or leaves it, since a family may
    /// keep an index of those.
    #[inline]
    pub(crate) fn announce_if_extension(&mut self, key: &[u8], entry: EntryRef<'_>) {
        if entry.form() == Form::Extension {
            self.journal.get_mut().push(self.db, key, Event::ExtensionMoved);
        }
    }

    /// Lets a hash that arrives whole, from a dump or a copy, share its field names.
    #[inline]
    pub(crate) fn share_names(&mut self, entry: &mut Entry) {
        if let Some(mut hash) = entry.stored_mut::<Hash>().and_then(Option::take) {
            hash.share_names(&mut self.names, entry.view().key());
            *entry.stored_mut().expect("the entry is a hash's") = Some(hash);
        }
    }

    /// Whether a running snapshot still needs the entry as it was at the cut.
    #[inline]
    pub(crate) fn is_unsaved(&self, entry: EntryRef<'_>) -> bool {
        entry.mark() != self.mark
    }

    /// Runs before an entry of the selected database is changed.
    #[inline]
    pub(crate) fn before_change(&mut self, entry: &mut Entry) {
        if self.is_unsaved(entry.view()) {
            self.with_walk(|walk, ledger| walk.before_change(entry, ledger));
        }
    }

    /// Disposes of an entry that has left the selected database for good.
    #[inline]
    pub(crate) fn retire(&mut self, entry: Entry) {
        if self.is_unsaved(entry.view()) {
            self.with_walk(|walk, ledger| walk.adopt(entry, ledger));
        } else {
            self.discard(entry);
        }
    }

    #[inline(never)]
    pub(crate) fn with_walk(&mut self, work: impl FnOnce(&mut Walk, &mut Self)) {
        let mut walk = self.walk.take().expect("an entry is unsaved only during a walk");
        work(&mut walk, self);
        self.walk = Some(walk);
    }

    #[inline]
    pub(crate) fn discard(&mut self, entry: Entry) {
        let large = match entry.view().form() {
            Form::Inline | Form::Integer => return,
            Form::Raw => LARGE_STRING_BYTES,
            _ => LARGE_COLLECTION_BYTES,
        };
        if entry.view().heap_bytes() >= large {
            self.freer.free(Box::new(entry), 1);
        }
    }
}
