//! A server's indexes: finding one by name, and keeping each in step with the keys.
//!
//! Only database 0 is indexed. A change to a key there updates the indexes that have one of its
//! prefixes before the next command runs. A key or field whose deadline has passed leaves an index
//! before that is next read, whether or not the keyspace has removed it yet.

mod definitions;
mod fill;
mod observer;
mod prefixes;

use std::collections::BTreeMap;

use ruddle_config::Config;
use ruddle_dispatch::Error;
use ruddle_dispatch::effects::{Effects, Targets};
use ruddle_keyspace::{Keyspace, UnixMs};

use self::fill::Scan;
use self::prefixes::Prefixes;
use crate::aggregate::cursors::Cursors;
use crate::document::Document;
use crate::error::IndexError;
use crate::index::{Index, Indexer};
use crate::schema::Schema;
use crate::spelling::Dictionaries;

/// An index with more documents is freed in the background.
const DOCUMENTS_FREED_AT_ONCE: usize = 64;

/// Names an index for as long as it exists, and never another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IndexId(u64);

/// An index with what the server knows about it.
struct Managed {
    index: Index,
    uses: u64,
    /// When it was last read or written.
    last_used: UnixMs,
    /// It was whole before the keys were replaced, and so must not answer until it is whole again.
    is_loading: bool,
    /// Its share of [`Search::heap_bytes`].
    counted_bytes: usize,
}

impl Managed {
    fn recount(&mut self, total_bytes: &mut usize) {
        let bytes = size_of::<Self>() + self.index.memory().total();
        *total_bytes = *total_bytes + bytes - std::mem::replace(&mut self.counted_bytes, bytes);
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
    pub(crate) cursors: Cursors,
    pub(crate) dictionaries: Dictionaries,
}

impl std::ops::Index<IndexId> for Search {
    type Output = Index;

    /// Panics if the index was dropped.
    fn index(&self, id: IndexId) -> &Index {
        &self.indexes[&id].index
    }
}

impl Search {
    /// The index with this name or alias, ready to be read at the keyspace's time. It counts as a use.
    pub fn open(&mut self, name: &[u8], db: &Keyspace) -> Result<&Index, Error> {
        let id = self.find(name).ok_or_else(|| IndexError::NoSuchIndex(name.to_vec()))?;
        self.prepare(id, db);
        let managed = &self.indexes[&id];
        if managed.is_loading { Err(IndexError::StillLoading.into()) } else { Ok(&managed.index) }
    }

    /// Counts a use of an index, and updates the documents that have expired in whole or in part.
    pub(crate) fn prepare(&mut self, id: IndexId, db: &Keyspace) {
        let Some(managed) = self.indexes.get_mut(&id) else { return };
        (managed.uses, managed.last_used) = (managed.uses + 1, db.now());
        while let Some(key) = managed.index.next_expired(db.now()).map(<[u8]>::to_vec) {
            let entry = db.database(Document::database()).get(&key);
            managed.index.update(&key, entry, db.now(), &mut self.indexer);
            managed.recount(&mut self.heap_bytes);
        }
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

    /// Whether this is an index's own name.
    pub(crate) fn is_index(&self, name: &[u8]) -> bool {
        self.names.contains_key(name)
    }

    pub(crate) fn names(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.names.keys().map(Vec::as_slice)
    }

    pub(crate) fn uses(&self, id: IndexId) -> u64 {
        self.indexes[&id].uses
    }

    pub(crate) fn set_alias(&mut self, alias: &[u8], target: Option<IndexId>) {
        match target {
            Some(id) => self.aliases.insert(alias.to_vec(), id),
            None => self.aliases.remove(alias),
        };
    }

    /// Changes an index's schema.
    pub(crate) fn change(&mut self, id: IndexId, change: impl FnOnce(&mut Index)) {
        if let Some(managed) = self.indexes.get_mut(&id) {
            change(&mut managed.index);
            managed.recount(&mut self.heap_bytes);
        }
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
        let mut managed = Box::new(Managed {
            index,
            uses: 0,
            last_used: db.now(),
            is_loading: false,
            counted_bytes: 0,
        });
        managed.recount(&mut self.heap_bytes);
        self.indexes.insert(id, managed);
        id
    }

    /// Deletes an index's documents. The deletions are propagated to `targets` in the indexed database,
    /// whichever is selected.
    pub(crate) fn delete_documents(
        &mut self,
        id: IndexId,
        db: &mut Keyspace,
        config: &Config,
        effects: &mut Effects,
        targets: Targets,
    ) {
        self.advance_scan(id, db, config, None);
        let index = &self[id];
        db.within(Document::database(), |db| {
            for key in index.documents().iter().map(|doc| index.key(doc)) {
                if !db.current().hides_key(key) && db.remove(key) {
                    effects.record(Document::database(), targets, &[b"DEL", key]);
                }
            }
        });
    }

    /// Drops an index, and gives `propagate` the command that does the same.
    pub(crate) fn drop_index(
        &mut self,
        id: IndexId,
        db: &mut Keyspace,
        propagate: impl FnOnce(&[&[u8]]),
    ) {
        propagate(&[b"_FT._DROPINDEXIFX", &self[id].schema().name, b"_FORCEKEEPDOCS"]);
        db.count_changes(1);
        self.remove(id, db);
    }

    fn remove_all(&mut self, db: &mut Keyspace) {
        while let Some(&id) = self.indexes.keys().next() {
            self.remove(id, db);
        }
    }

    /// Forgets an index and its aliases.
    fn remove(&mut self, id: IndexId, db: &mut Keyspace) {
        let Some(managed) = self.indexes.remove(&id) else { return };
        let schema = managed.index.schema();
        self.names.remove(&schema.name);
        self.aliases.retain(|_, target| *target != id);
        self.scans.remove(&id);
        self.cursors.close_those_of(id);
        schema.prefixes.iter().for_each(|prefix| self.prefixes.remove(prefix, id));
        self.heap_bytes -= managed.counted_bytes;
        free(managed.index, db);
    }

    /// Empties an index whose keys were all replaced, to be filled in slices.
    fn reload(&mut self, id: IndexId, db: &mut Keyspace) {
        let Some(managed) = self.indexes.get_mut(&id) else { return };
        let empty = Index::new(managed.index.schema().clone());
        free(std::mem::replace(&mut managed.index, empty), db);
        managed.recount(&mut self.heap_bytes);
        managed.is_loading = true;
        self.scans.insert(id, Scan::default());
    }
}

fn free(index: Index, db: &mut Keyspace) {
    if index.len() > DOCUMENTS_FREED_AT_ONCE {
        db.free_later(index);
    }
}
