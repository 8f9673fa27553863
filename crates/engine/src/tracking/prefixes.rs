//! Broadcast mode: who wants which prefixes, and the keys that have changed under each in this turn.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use ruddle_keyspace::DbIndex;

use crate::ClientId;

/// By the key's name.
type Changes = BTreeMap<Box<[u8]>, Change>;

/// Who has changed the keys with one name, and where.
pub(super) struct Change {
    /// The server stands for several.
    pub(super) writer: ClientId,
    first_db: DbIndex,
    other_dbs: BTreeSet<DbIndex>,
}

impl Change {
    pub(super) fn databases(&self) -> impl Iterator<Item = DbIndex> {
        [self.first_db].into_iter().chain(self.other_dbs.iter().copied())
    }
}

#[derive(Default)]
pub(super) struct Prefixes {
    /// No set is empty.
    clients: HashMap<Box<[u8]>, BTreeSet<ClientId>>,
    /// How many prefixes have each length. A write costs a lookup for each length, not each prefix.
    lengths: BTreeMap<usize, usize>,
    changes: BTreeMap<Box<[u8]>, Changes>,
}

impl Prefixes {
    pub(super) fn len(&self) -> usize {
        self.clients.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.clients.keys().map(|prefix| &**prefix)
    }

    pub(super) fn clients(&self, prefix: &[u8]) -> Vec<ClientId> {
        self.clients.get(prefix).into_iter().flatten().copied().collect()
    }

    pub(super) fn join(&mut self, prefix: &[u8], id: ClientId) {
        let clients = self.clients.entry(prefix.into()).or_default();
        *self.lengths.entry(prefix.len()).or_default() += usize::from(clients.is_empty());
        clients.insert(id);
    }

    pub(super) fn leave(&mut self, prefix: &[u8], id: ClientId) {
        if !self.clients.get_mut(prefix).is_some_and(|it| it.remove(&id) && it.is_empty()) {
            return;
        }
        self.clients.remove(prefix);
        self.changes.remove(prefix);
        if let Some(count @ 2..) = self.lengths.remove(&prefix.len()) {
            self.lengths.insert(prefix.len(), count - 1);
        }
    }

    pub(super) fn note(&mut self, db: DbIndex, key: &[u8], writer: ClientId) {
        for prefix in self.lengths.keys().map_while(|&length| key.get(..length)) {
            if self.clients.contains_key(prefix) {
                let changes = self.changes.entry(prefix.into()).or_default();
                let first = Change { writer, first_db: db, other_dbs: BTreeSet::new() };
                let change = changes.entry(key.into()).or_insert(first);
                if change.writer != writer {
                    change.writer = ClientId::SERVER;
                }
                if change.first_db != db {
                    change.other_dbs.insert(db);
                }
            }
        }
    }

    pub(super) fn take_changes(&mut self) -> BTreeMap<Box<[u8]>, Changes> {
        std::mem::take(&mut self.changes)
    }
}
