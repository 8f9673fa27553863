//! Removing keys, hash fields and streams' records of idempotent messages whose time is up.
//!
//! A lookup removes what it finds expired. The rest is found by a sweep. Each database knows a moment
//! before which nothing in it expires, and is not swept until then. Its dicts know the same of each
//! short stretch of their tables, so a pass reads only the entries that lie beside one that is due.

use ruddle_datatypes::{Hash, Stream};

use crate::{DbIndex, Event, Journal, KeyMut, Keyspace, UnixMs};

/// The entries that one step of a sweep looks at, and the fields that it removes from one hash.
const STEP_ENTRIES: usize = 64;
const STEP_FIELDS: usize = 64;

/// The records that one step removes from one stream.
const STEP_RECORDS: usize = 256;

/// The most expired fields that one command removes on its way.
const LOOKUP_FIELDS: usize = 1024;

/// The calls of the dict's scan in one step, which bounds it where few entries are due.
const STEP_SCANS: usize = 128;

/// The steps in a row that a value with very much to expire gets, before the other keys have their turn.
const MAX_REPEATS: u32 = 64;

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
    /// Entries with a deadline that were looked at.
    pub checked: usize,
    /// Those among them that had expired, or had a field that had.
    pub expired: usize,
}

impl Keyspace {
    /// Some microseconds of sweeping. Returns `None` if nothing is left that expired before `horizon`.
    ///
    /// A pass removes all that has expired by now. A horizon that stands still between calls keeps keys
    /// that expire every millisecond from causing one pass after another.
    pub fn sweep(&mut self, horizon: UnixMs) -> Option<Sweep> {
        let (horizon, count) = (horizon.min(self.now()), self.databases.len());
        let index = (self.sweep_db..count).chain(0..self.sweep_db).find(|&index| {
            let timers = &self.databases[index].timers;
            timers.earliest < horizon
        })?;
        self.sweep_db = (index + 1) % count;
        Some(self.within(DbIndex(index as u32), Self::sweep_selected))
    }

    fn sweep_selected(&mut self) -> Sweep {
        self.remove_stale();
        let (now, db) = (self.now(), self.selected());
        let (mut sweep, mut earliest) = (Sweep::default(), UnixMs::MAX);
        let (database, due) = (&mut self.databases[db.get()], self.ledger.stale.get_mut());
        let mut cursor = database.timers.cursor;
        for _ in 0..STEP_SCANS {
            let scan = database.scan_due(cursor, now, |entry| {
                sweep.expired += 1;
                due.push(db, entry.key(), Event::Expired);
            });
            (cursor, earliest) = (scan.cursor, earliest.min(scan.earliest));
            sweep.checked += scan.checked;
            if cursor == 0 || sweep.checked >= STEP_ENTRIES {
                break;
            }
        }

        // The values that stay report their next deadlines here, as they are updated.
        let swept = std::mem::replace(&mut database.timers.earliest_swept, UnixMs::MAX);
        self.remove_stale();
        let timers = &mut self.databases[db.get()].timers;
        if timers.earliest_swept < now && timers.repeats < MAX_REPEATS {
            (timers.earliest_swept, timers.repeats) = (swept, timers.repeats + 1);
            return sweep;
        }
        (timers.cursor, timers.repeats) = (cursor, 0);
        timers.earliest_swept = timers.earliest_swept.min(swept).min(earliest);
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

#[cfg(test)]
mod tests {
    use ruddle_datatypes::hash::HashLimits;

    use super::*;
    use crate::{Database, Layout};

    const FAR: UnixMs = 1_000_000;

    fn set(keyspace: &mut Keyspace, key: &str, deadline: UnixMs) {
        keyspace.open(key.as_bytes()).set_string(b"value", Some(deadline), Event::Set);
    }

    fn set_field(keyspace: &mut Keyspace, key: &str, field: &str, deadline: UnixMs) {
        let mut hash = keyspace.write_or_create::<Hash>(key.as_bytes()).unwrap();
        hash.insert(field.as_bytes(), b"value", HashLimits::default());
        hash.set_deadline(field.as_bytes(), Some(deadline));
        hash.commit(Event::HSet);
    }

    /// Sweeps to the end at `now`. Returns the entries that were looked at.
    fn sweep_at(keyspace: &mut Keyspace, now: UnixMs) -> usize {
        keyspace.set_now(now);
        std::iter::from_fn(|| keyspace.sweep(now)).map(|sweep| sweep.checked).sum()
    }

    fn len(keyspace: &Keyspace) -> usize {
        keyspace.databases().map(|(_, database)| Database::len(database)).sum()
    }

    #[test]
    fn a_near_deadline_is_found_without_reading_the_far_ones() {
        for layout in [Layout::Plain, Layout::BySlot] {
            let mut keyspace = Keyspace::new(3, layout);
            // It is there through every resize.
            set(&mut keyspace, "first", 10);
            for number in 0..40_000 {
                set(&mut keyspace, &format!("string:{number}"), FAR + number);
                set_field(&mut keyspace, &format!("hash:{number}"), "field", FAR + number);
            }
            set_field(&mut keyspace, "hash:7", "near", 20);
            keyspace.open(b"string:7").set_deadline(Some(30));
            keyspace.select(keyspace.index(2).unwrap());
            set(&mut keyspace, "elsewhere", 40);

            for (now, keys, fields) in [(11, 1, 0), (21, 1, 1), (31, 2, 1), (41, 3, 1)] {
                assert_eq!(sweep_at(&mut keyspace, now - 1), 0);
                assert!(sweep_at(&mut keyspace, now) < 100);
                let stats = keyspace.stats();
                assert_eq!((stats.expired_keys, stats.expired_fields), (keys, fields));
            }
        }
    }

    #[test]
    fn no_deadline_is_missed_while_tables_resize_under_the_sweep() {
        for (seed, layout) in [Layout::Plain, Layout::BySlot].into_iter().enumerate() {
            let mut random = fastrand::Rng::with_seed(seed as u64);
            let mut keyspace = Keyspace::new(1, layout);
            for now in (0..4_000).step_by(10) {
                // Past 32,768 keys a table has several segments.
                for _ in 0..if now % 2_000 < 500 { 1_000 } else { 3 } {
                    let (number, deadline) = (random.u32(..60_000), now + random.i64(0..1_500));
                    match random.u8(..64) {
                        0 => _ = keyspace.sweep(now),
                        1..16 => set_field(&mut keyspace, &format!("{{h}}{number}"), "f", deadline),
                        _ => set(&mut keyspace, &number.to_string(), deadline),
                    }
                }
                keyspace.set_now(now + 5);
                if now % 100 == 0 {
                    sweep_at(&mut keyspace, now + 5);
                    let mut entries = keyspace.current().iter();
                    assert!(
                        entries.all(|it| it.deadline().or(it.field_deadline()) >= Some(now + 5))
                    );
                }
            }
            sweep_at(&mut keyspace, FAR);
            assert_eq!(len(&keyspace), 0);
        }
    }

    #[test]
    fn a_hash_with_a_mass_of_expired_fields_does_not_hold_up_other_keys() {
        let mut keyspace = Keyspace::new(1, Layout::Plain);
        (0..20_000).for_each(|field| set_field(&mut keyspace, "large", &field.to_string(), 10));
        (0..1_000).for_each(|key| set(&mut keyspace, &key.to_string(), 10));
        keyspace.set_now(11);
        while keyspace.stats().expired_keys < 1_000 {
            keyspace.sweep(11).unwrap();
        }
        assert!(keyspace.stats().expired_fields < 5_000);
        sweep_at(&mut keyspace, 11);
        assert_eq!(len(&keyspace), 0);
    }

    #[test]
    fn what_expires_after_the_horizon_starts_no_pass() {
        let mut keyspace = Keyspace::new(1, Layout::Plain);
        set(&mut keyspace, "key", 10);
        keyspace.set_now(20);
        assert_eq!(keyspace.sweep(10), None);
        assert_eq!(keyspace.sweep(11), Some(Sweep { checked: 1, expired: 1 }));
    }
}
