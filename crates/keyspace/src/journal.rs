//! The changes that the owner of a keyspace has yet to act on.

use crate::{DbIndex, Event};

/// One thing that happened to the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// To one key.
    Key(KeyChange<'a>),
    /// To all the keys of a database at once. They are not listed one by one.
    Database(DbIndex, DatabaseChange),
}

/// How a database came to have other contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DatabaseChange {
    /// It was emptied.
    Flushed,
    /// It has traded contents with this one, which has a record of its own.
    SwappedWith(DbIndex),
    /// It was emptied and has taken the keys of a dump.
    Loaded,
}

/// One thing that happened to one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyChange<'a> {
    /// The key's database.
    pub db: DbIndex,
    /// The key.
    pub key: &'a [u8],
    /// What happened.
    pub event: Event,
    /// The hash fields that it happened to. Those that expired are always listed, and others
    /// [on request](crate::Keyspace::set_journals_fields).
    pub fields: &'a [Vec<u8>],
}

/// Changes in order, with their keys in one buffer that is used again and again.
#[derive(Default)]
pub struct Journal {
    records: Vec<Record>,
    keys: Vec<u8>,
}

enum Record {
    Key { db: DbIndex, event: Event, key_len: usize, fields: Vec<Vec<u8>> },
    Database(DbIndex, DatabaseChange),
}

/// What a cleared journal keeps of its buffers.
const KEPT_RECORDS: usize = 1024;
const KEPT_BYTES: usize = 64 * 1024;

impl Journal {
    /// Whether nothing has happened.
    #[inline]
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// The changes, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        self.records.iter().scan(self.keys.as_slice(), |keys, record| match *record {
            Record::Key { db, event, key_len, ref fields } => {
                Some(Change::Key(KeyChange { db, key: keys.split_off(..key_len)?, event, fields }))
            }
            Record::Database(db, how) => Some(Change::Database(db, how)),
        })
    }

    /// The changes to single keys, oldest first.
    pub fn key_changes(&self) -> impl Iterator<Item = KeyChange<'_>> {
        self.iter().filter_map(|change| match change {
            Change::Key(change) => Some(change),
            Change::Database(..) => None,
        })
    }

    #[inline(never)]
    pub(crate) fn push(&mut self, db: DbIndex, key: &[u8], event: Event) {
        self.push_with_fields(db, key, event, Vec::new());
    }

    pub(crate) fn push_with_fields(
        &mut self,
        db: DbIndex,
        key: &[u8],
        event: Event,
        fields: Vec<Vec<u8>>,
    ) {
        self.keys.extend_from_slice(key);
        self.records.push(Record::Key { db, event, key_len: key.len(), fields });
    }

    /// Adds fields to the last change.
    pub(crate) fn name_fields(&mut self, names: Vec<Vec<u8>>) {
        if let Some(Record::Key { fields, .. }) = self.records.last_mut() {
            *fields = names;
        }
    }

    pub(crate) fn push_database(&mut self, db: DbIndex, how: DatabaseChange) {
        self.records.push(Record::Database(db, how));
    }

    pub(crate) fn clear(&mut self) {
        self.records.clear();
        self.records.shrink_to(KEPT_RECORDS);
        self.keys.clear();
        self.keys.shrink_to(KEPT_BYTES);
    }
}
