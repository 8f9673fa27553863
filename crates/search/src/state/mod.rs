//! A server's indexes: finding one by name, and keeping each in step with the keys.
//!
//! Only database 0 is indexed. A change to a key there updates the indexes that have one of its
//! prefixes before the next command runs. A key or field whose deadline has passed leaves an index
//! before that is next read, whether or not the keyspace has removed it yet.

mod observer;
mod prefixes;

use std::collections::BTreeMap;
use std::time::Instant;

use ruddle_config::Config;
use ruddle_dispatch::Error;
use ruddle_keyspace::{Keyspace, UnixMs};

use self::prefixes::Prefixes;
use crate::document::Document;
use crate::error::IndexError;
use crate::index::{Index, Indexer};
use crate::schema::Schema;

/// A database with no more keys than this is indexed within the command that asks for it, since
/// clients query straight after `FT.CREATE`.
const KEYS_INDEXED_AT_ONCE: usize = 1000;

/// An index with more documents is freed in the background.
const DOCUMENTS_FREED_AT_ONCE: usize = 64;

/// Names an index for as long as it exists, and never another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IndexId(u64);

/// A walk through the keys that were there before an index, or before a change to its schema.
#[derive(Clone, Copy, Default)]
pub(crate) struct Scan {
    cursor: u64,
    pub(crate) visited: usize,
}

/// An index with what the server knows about it.
pub(crate) struct Managed {
    pub(crate) index: Index,
    pub(crate) uses: u64,
    last_used: UnixMs,
    /// Its share of [`Search::heap_bytes`].
    counted_bytes: usize,
}

impl Managed {
    fn recount(&mut self, total_bytes: &mut usize) {
        let bytes = size_of::<Self>() + self.index.memory().total();
        *total_bytes = *total_bytes + bytes - std::mem::replace(&mut self.counted_bytes, bytes);
    }

    /// Updates the documents that have expired in whole or in part, while `has_time`.
    fn expire(
        &mut self,
        db: &Keyspace,
        indexer: &mut Indexer,
        has_time: impl Fn() -> bool,
    ) -> bool {
        let (database, mut has_changed) = (db.database(Document::database()), false);
        while let Some(key) = self.index.next_expired(db.now()).filter(|_| has_time()) {
            let key = key.to_vec();
            self.index.update(&key, database.get(&key), db.now(), indexer);
            has_changed = true;
        }
        has_changed
    }
}

/// The state of the search family.
#[derive(Default)]
pub struct Search {
    indexes: BTreeMap<IndexId, Box<Managed>>,
    names: BTreeMap<Vec<u8>, IndexId>,
    aliases: BTreeMap<Vec<u8>, IndexId>,
    prefixes: Prefixes,
    /// The indexes of the key that has just changed.
    affected: Vec<IndexId>,
    scans: BTreeMap<IndexId, Scan>,
    indexer: Indexer,
    created: u64,
    heap_bytes: usize,
}

impl Search {
    /// The index with this name or alias, ready to be read at the keyspace's time. It counts as a use.
    pub fn open(&mut self, name: &[u8], db: &Keyspace) -> Result<&Index, Error> {
        let id = self.find(name).ok_or_else(|| IndexError::NoSuchIndex(name.to_vec()))?;
        let managed = self.indexes.get_mut(&id).expect("a name leads to an index");
        (managed.uses, managed.last_used) = (managed.uses + 1, db.now());
        if managed.expire(db, &mut self.indexer, || true) {
            managed.recount(&mut self.heap_bytes);
        }
        Ok(&managed.index)
    }

    /// The index with this name or alias.
    #[must_use]
    pub fn find(&self, name: &[u8]) -> Option<IndexId> {
        self.names.get(name).or_else(|| self.aliases.get(name)).copied()
    }

    /// An index, unless it was dropped. To read its documents, [`open`](Self::open) it first.
    #[must_use]
    pub fn get(&self, id: IndexId) -> Option<&Index> {
        self.indexes.get(&id).map(|managed| &managed.index)
    }

    /// Adds an index whose name is free.
    pub(crate) fn create(&mut self, schema: Schema, db: &mut Keyspace) -> IndexId {
        self.created += 1;
        let id = IndexId(self.created);
        self.names.insert(schema.name.clone(), id);
        for prefix in &schema.prefixes {
            if self.prefixes.add(prefix, id) {
                db.interest().add_prefix(prefix);
            }
        }
        let index = Index::new(schema);
        let mut managed =
            Box::new(Managed { index, uses: 0, last_used: db.now(), counted_bytes: 0 });
        managed.recount(&mut self.heap_bytes);
        self.indexes.insert(id, managed);
        id
    }

    /// Drops an index with its aliases.
    pub(crate) fn remove(&mut self, id: IndexId, db: &mut Keyspace) {
        let Some(managed) = self.indexes.remove(&id) else { return };
        let schema = managed.index.schema();
        self.names.remove(&schema.name);
        self.aliases.retain(|_, target| *target != id);
        self.scans.remove(&id);
        schema.prefixes.iter().for_each(|prefix| self.prefixes.remove(prefix, id));
        self.heap_bytes -= managed.counted_bytes;
        free(managed.index, db);
    }

    /// Has an index take in the keys that are there: at once if they are few, and otherwise in slices.
    pub(crate) fn start_scan(&mut self, id: IndexId, db: &Keyspace, config: &Config) {
        self.scans.insert(id, Scan::default());
        if db.database(Document::database()).len() <= KEYS_INDEXED_AT_ONCE {
            self.scan(id, db, config, None);
        }
    }

    fn scan(&mut self, id: IndexId, db: &Keyspace, config: &Config, until: Option<Instant>) {
        let (Some(managed), Some(scan)) = (self.indexes.get_mut(&id), self.scans.get_mut(&id))
        else {
            return;
        };
        self.indexer.configure(config);
        let database = db.database(Document::database());
        loop {
            scan.cursor = database.scan(scan.cursor, |entry| {
                scan.visited += 1;
                if managed.index.schema().covers(entry.key()) {
                    managed.index.update(entry.key(), Some(entry), db.now(), &mut self.indexer);
                }
            });
            if scan.cursor == 0 || until.is_some_and(|until| Instant::now() >= until) {
                break;
            }
        }
        managed.recount(&mut self.heap_bytes);
        if scan.cursor == 0 {
            self.scans.remove(&id);
        }
    }
}

fn free(index: Index, db: &mut Keyspace) {
    if index.len() > DOCUMENTS_FREED_AT_ONCE {
        db.free_later(index);
    }
}
