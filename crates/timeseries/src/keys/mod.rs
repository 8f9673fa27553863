//! Series under keys: their names, labels and rules, and how those follow what happens to keys.

mod filter;
mod identity;
mod index;
pub(crate) mod links;
mod stored;

use std::mem;

use ruddle_dispatch::{Data, FamilyState};
use ruddle_keyspace::{Database, DatabaseChange, DbIndex, Event, Expired, KeyChange, Keyspace};

pub(crate) use self::filter::Matcher;
pub(crate) use self::identity::{Identity, Label};
use self::index::LabelIndex;
pub use self::stored::StoredSeries;

/// The label index of each database, as far as any is in use.
#[derive(Default)]
pub(crate) struct Indexes(Vec<LabelIndex>);

impl Indexes {
    pub(crate) fn of(&mut self, db: DbIndex) -> &mut LabelIndex {
        if self.0.len() <= db.get() {
            self.0.resize_with(db.get() + 1, LabelIndex::default);
        }
        &mut self.0[db.get()]
    }

    fn clear(&mut self, keyspace: &mut Keyspace, db: DbIndex) {
        if let Some(index) = self.0.get_mut(db.get()).filter(|index| index.heap_bytes() > 0) {
            keyspace.free_later(mem::take(index));
        }
    }

    /// Takes note of what is now under `key`, expired or not.
    fn update(&mut self, keyspace: &mut Keyspace, db: DbIndex, key: &[u8]) {
        let entry = keyspace.database(db).get(key);
        let Some(stored) = entry.and_then(|entry| entry.extension::<StoredSeries>().ok()) else {
            return self.0.get_mut(db.get()).into_iter().for_each(|index| index.remove(key));
        };
        let was_renamed = stored.has_had_key.replace(true);
        if stored.identity.key() == key {
            return self.of(db).insert(&stored.identity);
        }
        // A replica sees the keys that have expired and its primary does not, and both must do the same.
        let expired = keyspace.expired();
        keyspace.set_expired(Expired::Kept);
        keyspace.within(db, |keyspace| links::take_name(keyspace, key, was_renamed));
        keyspace.set_expired(expired);
        self.update(keyspace, db, key);
    }

    fn fill(&mut self, keyspace: &mut Keyspace, db: DbIndex) {
        let database = keyspace.database(db);
        if has_only_core_types(database) {
            return;
        }
        let mut misnamed = Vec::new();
        for entry in database.iter() {
            let Ok(stored) = entry.extension::<StoredSeries>() else { continue };
            if stored.identity.key() == entry.key() {
                stored.has_had_key.set(true);
                self.of(db).insert(&stored.identity);
            } else {
                misnamed.push(entry.key().to_vec());
            }
        }
        misnamed.iter().for_each(|key| self.update(keyspace, db, key));
    }
}

/// Tells without a walk that most databases have no series.
fn has_only_core_types(database: &Database) -> bool {
    let counts = database.sizes().lengths().flat_map(|(_, histogram)| histogram.buckets());
    counts.map(|(_, count)| count).sum::<usize>() == database.len()
}

impl FamilyState for Indexes {
    #[inline]
    fn key_changed(&mut self, data: &mut Data<'_>, change: KeyChange<'_>) {
        if matches!(change.event, Event::ExtensionMoved) {
            self.update(data.db, change.db, change.key);
        }
    }

    fn database_changed(&mut self, data: &mut Data<'_>, db: DbIndex, change: DatabaseChange) {
        match change {
            DatabaseChange::Flushed => self.clear(data.db, db),
            DatabaseChange::Loaded => {
                self.clear(data.db, db);
                self.fill(data.db, db);
            }
            // Both databases are told of, and one swap must result.
            DatabaseChange::SwappedWith(other)
                if other.get() > db.get() && db.get() < self.0.len() =>
            {
                self.of(other);
                self.0.swap(db.get(), other.get());
            }
            DatabaseChange::SwappedWith(_) => {}
        }
    }

    fn heap_bytes(&self) -> usize {
        self.0.iter().map(LabelIndex::heap_bytes).sum()
    }
}
