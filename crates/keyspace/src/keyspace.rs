//! The set of databases, and the conditions that lookups happen under.

use crate::ledger::Ledger;
use crate::{
    Database, DatabaseChange, DbIndex, Entry, Expired, Interest, Journal, Stats, UnixMs, Usage,
};

/// How a database divides its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// One dict.
    Plain,
    /// A dict for each cluster slot.
    BySlot,
}

/// When a flush gives its memory back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flush {
    /// Before it returns.
    Now,
    /// On the background thread.
    Later,
}

/// All databases. Keys are looked up in the one that is [selected](Self::select).
pub struct Keyspace {
    pub(crate) databases: Box<[Database]>,
    pub(crate) ledger: Ledger,
    layout: Layout,
    counts_key_memory: bool,
    /// The memory of the databases that are not selected, and so cannot be changing.
    others_bytes: usize,
    /// The databases where the next sweep and the next rehash begin.
    pub(crate) sweep_db: usize,
    rehash_db: usize,
}

impl Keyspace {
    /// Empty databases, at least one.
    #[must_use]
    pub fn new(databases: u32, layout: Layout) -> Self {
        let databases = (0..databases.max(1)).map(|_| Database::new(layout)).collect();
        Self {
            databases,
            ledger: Ledger::default(),
            layout,
            counts_key_memory: false,
            others_bytes: 0,
            sweep_db: 0,
            rehash_db: 0,
        }
    }

    /// The database with this number, if there is one.
    #[must_use]
    pub fn index(&self, number: impl TryInto<u32>) -> Option<DbIndex> {
        number.try_into().ok().map(DbIndex).filter(|index| index.get() < self.databases.len())
    }

    /// Every database, in order.
    pub fn databases(&self) -> impl ExactSizeIterator<Item = (DbIndex, &Database)> {
        self.databases.iter().enumerate().map(|(index, database)| (DbIndex(index as u32), database))
    }

    /// One database.
    #[inline]
    #[must_use]
    pub fn database(&self, index: DbIndex) -> &Database {
        &self.databases[index.get()]
    }

    /// The selected database.
    #[inline]
    #[must_use]
    pub fn current(&self) -> &Database {
        self.database(self.ledger.db)
    }

    /// The number of the selected database.
    #[inline]
    #[must_use]
    pub fn selected(&self) -> DbIndex {
        self.ledger.db
    }

    /// Makes `index` the database that keys are looked up in.
    #[inline]
    pub fn select(&mut self, index: DbIndex) {
        if index != self.ledger.db {
            self.change_database(index);
        }
    }

    #[inline(never)]
    fn change_database(&mut self, index: DbIndex) {
        self.others_bytes = self.databases_bytes() - self.database(index).heap_bytes();
        self.ledger.db = index;
    }

    /// Runs `work` with another database selected.
    pub fn within<R>(&mut self, index: DbIndex, work: impl FnOnce(&mut Self) -> R) -> R {
        let selected = self.selected();
        self.select(index);
        let result = work(self);
        self.select(selected);
        result
    }

    /// The time that deadlines are compared with.
    #[inline]
    #[must_use]
    pub fn now(&self) -> UnixMs {
        self.ledger.now
    }

    /// Moves the time on. It stands still during a command, a transaction or a script.
    #[inline]
    pub fn set_now(&mut self, now: UnixMs) {
        self.ledger.now = now;
    }

    /// What becomes of a key whose deadline has passed.
    #[inline]
    #[must_use]
    pub fn expired(&self) -> Expired {
        self.ledger.expired
    }

    /// Sets what becomes of a key whose deadline has passed.
    #[inline]
    pub fn set_expired(&mut self, expired: Expired) {
        self.ledger.expired = expired;
    }

    /// What is recorded when a key is used.
    #[must_use]
    pub fn usage(&self) -> Usage {
        self.ledger.usage
    }

    /// Sets what is recorded when a key is used.
    pub fn set_usage(&mut self, usage: Usage) {
        self.ledger.usage = usage;
    }

    /// Stops or resumes the recording of uses, for `CLIENT NO-TOUCH`.
    #[inline]
    pub fn set_no_touch(&mut self, no_touch: bool) {
        self.ledger.no_touch = no_touch;
    }

    /// The keys whose changes the journal lists.
    #[inline]
    pub fn interest(&mut self) -> &mut Interest {
        &mut self.ledger.interest
    }

    /// Sets whether the journal names the hash fields that a command has changed.
    pub fn set_journals_fields(&mut self, is_on: bool) {
        self.ledger.noted_fields = is_on.then(Vec::new);
    }

    /// Sets whether the memory of each collection is counted, for [`Database::sizes`]. Turn it on only
    /// while there are no keys.
    pub fn set_counts_key_memory(&mut self, is_on: bool) {
        if std::mem::replace(&mut self.counts_key_memory, is_on) != is_on {
            self.databases.iter_mut().for_each(|it| it.timers.sizes.set_counts_memory(is_on));
        }
    }

    /// Whether [`drain_journal`](Self::drain_journal) has anything to do.
    #[inline]
    pub fn has_journal(&mut self) -> bool {
        !(self.ledger.journal.get_mut().is_empty() && self.ledger.stale.get_mut().is_empty())
    }

    /// Removes the expired keys that reads came across, then puts every change since the last call
    /// in `journal`, in place of what that held.
    pub fn drain_journal(&mut self, journal: &mut Journal) {
        self.remove_stale();
        journal.clear();
        std::mem::swap(journal, self.ledger.journal.get_mut());
    }

    /// The changes that commands have ever made. Expiry and eviction are not counted.
    #[inline]
    #[must_use]
    pub fn changes(&self) -> u64 {
        self.ledger.changes
    }

    /// Counts changes to something that is saved with the keys, such as a function library.
    pub fn count_changes(&mut self, changes: u64) {
        self.ledger.changes += changes;
    }

    /// The heap memory of all keys, values and tables, and of the field names that hashes share.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        self.databases_bytes() + self.ledger.names.heap_bytes()
    }

    /// Frees the shared field names that no hash uses any more.
    pub fn release_unused_names(&mut self) {
        self.ledger.names.release_unused();
    }

    #[inline]
    fn databases_bytes(&self) -> usize {
        self.others_bytes + self.current().heap_bytes()
    }

    /// The heap memory that the databases take even when empty.
    #[inline]
    #[must_use]
    pub fn fixed_bytes(&self) -> usize {
        self.databases.len() * (size_of::<Database>() + size_of_val(self.current().shards()))
    }

    /// The counters.
    #[must_use]
    pub fn stats(&self) -> &Stats {
        &self.ledger.stats
    }

    /// Sets the counters back to zero.
    pub fn reset_stats(&mut self) {
        self.ledger.stats = Stats::default();
    }

    /// The values waiting to be freed in the background.
    #[must_use]
    pub fn pending_frees(&self) -> u64 {
        self.ledger.freer.pending()
    }

    /// The values ever freed in the background.
    #[must_use]
    pub fn background_frees(&self) -> u64 {
        self.ledger.freer.freed()
    }

    /// Frees an entry that is in no database, in the background if it is large.
    pub fn discard(&mut self, entry: Entry) {
        self.ledger.discard(entry);
    }

    /// Drops anything on the background thread.
    pub fn free_later(&mut self, garbage: impl Send + 'static) {
        self.ledger.freer.free(Box::new(garbage), 1);
    }

    /// Empties one database.
    pub fn flush(&mut self, index: DbIndex, when: Flush) {
        self.empty(index, when, DatabaseChange::Flushed);
    }

    fn empty(&mut self, index: DbIndex, when: Flush, why: DatabaseChange) {
        self.remove_stale();
        self.ledger.journal.get_mut().push_database(index, why);
        self.ledger.names.clear();
        if self.database(index).is_empty() {
            return;
        }
        let old = self.within(index, |keyspace| {
            let mut empty = Database::new(keyspace.layout);
            empty.timers.sizes.set_counts_memory(keyspace.counts_key_memory);
            std::mem::replace(&mut keyspace.databases[index.get()], empty)
        });
        self.databases[index.get()].hidden.clone_from(&old.hidden);
        self.ledger.changes += old.len() as u64;
        let unwanted = match &mut self.ledger.walk {
            Some(walk) => walk.adopt_database(index, old),
            None => Some(old),
        };
        if let (Some(old), Flush::Later) = (unwanted, when) {
            let keys = old.len() as u64;
            self.ledger.freer.free(Box::new(old), keys);
        }
    }

    /// An empty keyspace of the same shape, time and kind of usage, to load a dump into.
    #[must_use]
    pub fn empty_like(&self) -> Self {
        let mut empty = Self::new(self.databases.len() as u32, self.layout);
        empty.set_counts_key_memory(self.counts_key_memory);
        let Ledger { now, usage, mark, .. } = self.ledger;
        (empty.ledger.now, empty.ledger.usage, empty.ledger.mark) = (now, usage, mark);
        empty
    }

    /// Flushes every database and takes those of `loaded`, which [`empty_like`](Self::empty_like) made.
    pub fn replace_contents(&mut self, loaded: Self, when: Flush) {
        assert_eq!(loaded.databases.len(), self.databases.len());
        (0..self.databases.len())
            .for_each(|index| self.empty(DbIndex(index as u32), when, DatabaseChange::Loaded));
        if loaded.ledger.mark != self.ledger.mark {
            let entries = loaded.databases.iter().flat_map(Database::iter);
            entries.for_each(|entry| entry.set_mark(self.ledger.mark));
        }
        let total = loaded.databases_bytes();
        self.ledger.names = loaded.ledger.names;
        let hidden = self.current().hidden.clone();
        self.databases = loaded.databases;
        self.hide_slots(hidden);
        self.others_bytes = total - self.current().heap_bytes();
    }

    /// Exchanges the contents of two databases.
    pub fn swap(&mut self, first: DbIndex, second: DbIndex) {
        self.remove_stale();
        let total = self.databases_bytes();
        self.databases.swap(first.get(), second.get());
        for (db, other) in
            [(first, second), (second, first)].into_iter().filter(|_| first != second)
        {
            self.ledger.journal.get_mut().push_database(db, DatabaseChange::SwappedWith(other));
        }
        if let Some(walk) = &mut self.ledger.walk {
            walk.swap(first, second);
        }
        self.others_bytes = total - self.current().heap_bytes();
        self.ledger.changes += 1;
    }

    /// Some tens of microseconds of the resizing that writes have left unfinished. Returns whether it found any.
    pub fn rehash(&mut self) -> bool {
        const DATABASES_CHECKED: usize = 16;
        for _ in 0..DATABASES_CHECKED.min(self.databases.len()) {
            let index = self.rehash_db;
            if self.within(DbIndex(index as u32), |keyspace| keyspace.databases[index].rehash()) {
                return true;
            }
            self.rehash_db = (index + 1) % self.databases.len();
        }
        false
    }
}
