//! Looking keys up without changing them.

use crate::{EntryRef, Event, Expired, Keyspace, Stored, StringRef, WrongType};

/// The random entries that are tried before a search is given up or made in order.
const DRAWS: usize = 100;

impl Keyspace {
    /// The collection under `key`. Counts as a use, and as a hit or a miss.
    #[inline]
    pub fn read<T: Stored>(&self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.find(key).map(|entry| entry.stored().ok_or(WrongType)).transpose()
    }

    /// The string under `key`. Counts as a use, and as a hit or a miss.
    #[inline(always)]
    pub fn read_string(&self, key: &[u8]) -> Result<Option<StringRef<'_>>, WrongType> {
        self.find(key).map(EntryRef::string).transpose()
    }

    /// The entry under `key`. Counts as a use, and as a hit or a miss.
    #[inline]
    #[must_use]
    pub fn find(&self, key: &[u8]) -> Option<EntryRef<'_>> {
        self.inspect(key).inspect(|&entry| self.ledger.touch(entry))
    }

    /// The entry under `key`, for a question about it such as TTL. Counts as a hit or a miss, but not as a use.
    #[inline]
    #[must_use]
    pub fn inspect(&self, key: &[u8]) -> Option<EntryRef<'_>> {
        let found = self.peek(key);
        self.ledger.count_read(key, found.is_some());
        found
    }

    /// The collection under `key`, for a check before a write. Counts as nothing.
    #[inline]
    pub fn peek_as<T: Stored>(&self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.peek(key).map(|entry| entry.stored().ok_or(WrongType)).transpose()
    }

    /// The entry under `key`. Counts as nothing.
    #[inline]
    #[must_use]
    pub fn peek(&self, key: &[u8]) -> Option<EntryRef<'_>> {
        self.current().get(key).filter(|&entry| self.is_live(entry))
    }

    /// Records a use of `key` even for a client that leaves no trace, and returns whether it exists.
    pub fn touch(&self, key: &[u8]) -> bool {
        self.inspect(key).inspect(|&entry| self.ledger.usage.touch(entry, self.now())).is_some()
    }

    /// Whether an entry is to be treated as gone.
    #[inline]
    #[must_use]
    pub fn is_expired(&self, entry: EntryRef<'_>) -> bool {
        self.ledger.is_expired(entry)
    }

    /// Whether an entry of the selected database is to be seen. If not, it is put down for removal.
    #[inline]
    #[must_use]
    pub fn is_live(&self, entry: EntryRef<'_>) -> bool {
        let expired = self.ledger.is_expired(entry);
        if expired && self.ledger.expired == Expired::Removed {
            self.ledger.stale.borrow_mut().push(self.ledger.db, entry.key(), Event::Expired);
        }
        !expired
    }

    /// A random entry that is live and whose key `is_wanted`, if there is one. Where a hundred draws find
    /// none, it is the first from a random place on, so the time grows as such entries get rarer.
    pub fn random_where(&self, is_wanted: impl Fn(&[u8]) -> bool) -> Option<EntryRef<'_>> {
        let database = self.current();
        let is_wanted = |entry: &EntryRef<'_>| is_wanted(entry.key()) && !self.is_expired(*entry);
        let first_from = |mut cursor| loop {
            let mut found = Vec::new();
            cursor = database.scan(cursor, |entry| found.extend(Some(entry).filter(is_wanted)));
            if cursor == 0 || !found.is_empty() {
                return fastrand::choice(found);
            }
        };
        let drawn = (0..DRAWS).map_while(|_| database.random()).find(is_wanted);
        drawn.or_else(|| first_from(fastrand::u64(..))).or_else(|| first_from(0))
    }

    /// A random entry that is live. The expired ones that it draws are removed; where they may not be,
    /// it gives one of them after a hundred draws.
    pub fn random(&mut self) -> Option<EntryRef<'_>> {
        let draws = if self.ledger.expired == Expired::Removed { usize::MAX } else { DRAWS };
        for _ in 0..draws {
            let entry = self.current().random()?;
            if self.is_live(entry) {
                let key = entry.key().to_vec();
                return self.current().get(&key);
            }
            self.remove_stale();
        }
        // Nearly every key has expired. Like Redis on a replica, name one of those rather than search on.
        self.current().random()
    }
}
