//! Removing keys, hash fields and streams' records of idempotent messages whose time is up.
//!
//! A lookup removes what it finds expired. The rest is found by a sweep over the entries that the
//! dicts flag as having a deadline. Each database knows a moment before which nothing in it
//! expires, and is not swept until then.

use ruddle_datatypes::{Hash, Stream};

use crate::{DbIndex, Event, Journal, KeyMut, Keyspace, UnixMs};

/// The entries that one step of a sweep looks at, and the fields that it removes from one hash.
const STEP_ENTRIES: usize = 64;
const STEP_FIELDS: usize = 64;

/// The records that one step removes from one stream.
const STEP_RECORDS: usize = 256;

/// The most expired fields that one command removes on its way.
const LOOKUP_FIELDS: usize = 1024;

/// The calls of the dict's scan in one step, which bounds it where entries with deadlines are far apart.
const STEP_SCANS: usize = 32;

/// What becomes of a key whose deadline has passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expired {
    /// It is removed, as on a primary.
    #[default]
    Removed,
    /// Reads do not see it, but only a write removes it: on a replica, or while writes are paused.
    Hidden,
    /// It is like any other key, for commands from a primary or from the AOF, which say when it goes.
    Kept,
}

/// What one step of a sweep found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sweep {
    /// Entries with a deadline that were looked at, and fields where many were due.
    pub checked: usize,
    /// Those among them that had expired, or had a field that had.
    pub expired: usize,
}

impl Keyspace {
    /// Some microseconds of sweeping. Returns `None` if nothing in any database can have expired.
    pub fn sweep(&mut self) -> Option<Sweep> {
        let (now, count) = (self.now(), self.databases.len());
        let index = (self.sweep_db..count).chain(0..self.sweep_db).find(|&index| {
            let timers = &self.databases[index].timers;
            timers.earliest < now
        })?;
        self.sweep_db = (index + 1) % count;
        Some(self.within(DbIndex(index as u32), Self::sweep_selected))
    }

    fn sweep_selected(&mut self) -> Sweep {
        let (now, db) = (self.now(), self.selected());
        let (mut sweep, mut earliest) = (Sweep::default(), UnixMs::MAX);
        let mut cursor = self.current().timers.cursor;
        let mut due = self.ledger.stale.borrow_mut();
        for _ in 0..STEP_SCANS {
            cursor = self.current().scan_expiring(cursor, |entry| {
                sweep.checked += 1;
                match entry.deadline().into_iter().chain(entry.inner_deadline()).min() {
                    Some(deadline) if deadline < now => {
                        sweep.expired += 1;
                        due.push(db, entry.key(), Event::Expired);
                    }
                    deadline => earliest = earliest.min(deadline.unwrap_or(earliest)),
                }
            });
            if cursor == 0 || sweep.checked >= STEP_ENTRIES {
                break;
            }
        }
        drop(due);
        let fields_before = self.ledger.stats.expired_fields;
        self.remove_stale();
        let fields = (self.ledger.stats.expired_fields - fields_before) as usize;
        // A hash may have more that are due. It is taken again next, rather than a whole pass later.
        if fields >= STEP_FIELDS {
            return Sweep { checked: sweep.checked + fields, expired: sweep.expired + fields };
        }

        let timers = &mut self.databases[db.get()].timers;
        timers.cursor = cursor;
        timers.earliest_swept = timers.earliest_swept.min(earliest);
        if cursor == 0 {
            timers.earliest = std::mem::replace(&mut timers.earliest_swept, UnixMs::MAX);
        }
        sweep
    }

    /// Removes the expired fields of the hash under `key`, if it is one. Where there are very many,
    /// most are left to the sweep, so that no command stalls.
    pub fn expire_fields(&mut self, key: &[u8]) {
        if self.expired() == Expired::Removed && self.has_expired_fields(key) {
            self.remove_expired(key, LOOKUP_FIELDS);
        }
    }

    /// Removes those of the `named` fields that have expired, before a write to them.
    #[inline]
    pub fn expire_named_fields<'n>(
        &mut self,
        key: &[u8],
        named: impl IntoIterator<Item = &'n [u8]>,
    ) {
        if self.current().hashes_with_expiring_fields() == 0
            || self.expired() == Expired::Kept
            || !self.has_expired_fields(key)
        {
            return;
        }
        let now = self.now();
        self.open_as_stored(key).expire_fields(|hash, removed| {
            for name in named {
                if hash.field(name).is_some_and(|field| field.is_expired(now)) && hash.remove(name)
                {
                    removed.push(name.to_vec());
                }
            }
        });
    }

    fn has_expired_fields(&self, key: &[u8]) -> bool {
        let entry = self.current().get(key).filter(|&entry| !self.is_expired(entry));
        let deadline = entry.and_then(|entry| entry.field_deadline());
        deadline.is_some_and(|deadline| deadline < self.now())
    }

    #[cold]
    pub(crate) fn remove_stale(&mut self) {
        let mut stale: Journal = self.ledger.stale.take();
        for change in stale.key_changes() {
            self.within(change.db, |keyspace| keyspace.remove_expired(change.key, STEP_FIELDS));
        }
        stale.clear();
        *self.ledger.stale.get_mut() = stale;
    }

    /// Removes the key if it has expired, or else up to `field_limit` of its fields that have.
    fn remove_expired(&mut self, key: &[u8], field_limit: usize) {
        let now = self.now();
        let mut open = self.open_as_stored(key);
        let Some(entry) = open.get() else { return };
        if entry.is_expired(now) {
            return open.expire();
        }
        if entry.field_deadline().is_some_and(|deadline| deadline < now) {
            open.expire_fields(|hash, removed| {
                hash.remove_expired(now, field_limit, |name| removed.push(name.to_vec()));
            });
        } else if entry.inner_deadline().is_some_and(|deadline| deadline < now) {
            // Each server drops its own, so this is neither counted nor propagated.
            open.update(|entry| {
                let idempotency = entry.stored_mut::<Stream>()?.as_mut()?.idempotency_mut();
                idempotency.map(|it| it.remove_expired(now, STEP_RECORDS))
            });
        }
    }
}

impl KeyMut<'_> {
    /// Lets `remove` take expired fields out of the hash and list them, and accounts for that.
    #[cold]
    fn expire_fields(&mut self, remove: impl FnOnce(&mut Hash, &mut Vec<Vec<u8>>)) {
        let mut fields = Vec::new();
        let emptied = self.update(|entry| {
            let hash = entry.stored_mut::<Hash>()?.as_mut()?;
            remove(hash, &mut fields);
            Some(hash.is_empty())
        });
        if !fields.is_empty() {
            self.ledger.stats.expired_fields += fields.len() as u64;
            let journal = self.ledger.journal.get_mut();
            journal.push_with_fields(self.ledger.db, self.key, Event::HExpired, fields);
        }
        if emptied == Some(Some(true)) {
            self.remove_quietly();
            self.announce(Event::Del);
        }
    }
}
