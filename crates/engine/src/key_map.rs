//! A map from the keys of any database.

use foldhash::HashMap;
use ruddle_keyspace::DbIndex;

/// About what it costs to note one client under a key or channel: the name in the map and with the
/// client, the places of both in their tables, and a node of the tree that holds the name's clients.
pub(crate) fn registration_bytes(name: &[u8]) -> usize {
    const TABLES_BYTES: usize = 336;
    TABLES_BYTES + 2 * name.len()
}

pub(crate) struct KeyMap<V> {
    /// No inner map is empty.
    databases: HashMap<DbIndex, HashMap<Box<[u8]>, V>>,
}

impl<V> Default for KeyMap<V> {
    fn default() -> Self {
        Self { databases: HashMap::default() }
    }
}

impl<V: Default> KeyMap<V> {
    pub(crate) fn len(&self) -> usize {
        self.databases.values().map(HashMap::len).sum()
    }

    pub(crate) fn get(&self, db: DbIndex, key: &[u8]) -> Option<&V> {
        self.databases.get(&db)?.get(key)
    }

    pub(crate) fn get_or_default(&mut self, db: DbIndex, key: &[u8]) -> &mut V {
        self.databases.entry(db).or_default().entry(key.into()).or_default()
    }

    /// Changes a key's value, and removes it if `keep` then says no.
    pub(crate) fn retain_key(
        &mut self,
        db: DbIndex,
        key: &[u8],
        keep: impl FnOnce(&mut V) -> bool,
    ) {
        let Some(keys) = self.databases.get_mut(&db) else { return };
        if keys.get_mut(key).is_some_and(|value| !keep(value)) {
            keys.remove(key);
            if keys.is_empty() {
                self.databases.remove(&db);
            }
        }
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.databases.values().flat_map(HashMap::keys).map(|key| &**key)
    }

    pub(crate) fn in_database(&self, db: DbIndex) -> impl Iterator<Item = (&[u8], &V)> {
        self.databases.get(&db).into_iter().flatten().map(|(key, value)| (&**key, value))
    }
}
