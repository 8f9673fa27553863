//! Indexing the keys that were there before an index, or before a change to its schema.
//!
//! A scan is safe beside writes: a key that changes meanwhile is indexed by that change, and to visit
//! a key that is up to date changes nothing.

use std::time::{Duration, Instant};

use ruddle_config::Config;
use ruddle_keyspace::Keyspace;

use super::{IndexId, Search};
use crate::document::Document;

/// Clients query straight after `FT.CREATE`. So a database with no more keys than this is indexed
/// within that command, and of a larger one as much as [`FIRST_SLICE`] allows.
const KEYS_INDEXED_AT_ONCE: usize = 256;
const FIRST_SLICE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Default)]
pub(super) struct Scan {
    shard: usize,
    cursor: u64,
    visited: usize,
}

impl Search {
    /// Begins a scan for an index, or begins it again.
    pub(crate) fn fill(&mut self, id: IndexId, db: &Keyspace, config: &Config) {
        self.scans.insert(id, Scan::default());
        let is_small = db.database(Document::database()).len() <= KEYS_INDEXED_AT_ONCE;
        self.advance_scan(id, db, config, (!is_small).then(|| Instant::now() + FIRST_SLICE));
    }

    /// Goes on with an index's scan, if it has one. It covers hidden slots too, which may be shown later.
    pub(super) fn advance_scan(
        &mut self,
        id: IndexId,
        db: &Keyspace,
        config: &Config,
        until: Option<Instant>,
    ) {
        let (Some(managed), Some(scan)) = (self.indexes.get_mut(&id), self.scans.get_mut(&id))
        else {
            return;
        };
        self.indexer.configure(config);
        let shards = db.database(Document::database()).shards();
        while let Some(shard) = shards.get(scan.shard) {
            scan.cursor = shard.scan(scan.cursor, |entry| {
                scan.visited += 1;
                if managed.index.schema().covers(entry.key()) {
                    managed.index.update(entry.key(), Some(entry), db.now(), &mut self.indexer);
                }
            });
            scan.shard += usize::from(scan.cursor == 0);
            if !shard.is_empty() && until.is_some_and(|until| Instant::now() >= until) {
                break;
            }
        }
        managed.recount(&mut self.heap_bytes);
        if scan.shard >= shards.len() {
            managed.is_loading = false;
            self.scans.remove(&id);
        }
    }

    /// The keys that an index's scan has yet to visit, which are none only if it has ended, and all the keys.
    pub(crate) fn progress(&self, id: IndexId, db: &Keyspace) -> (usize, usize) {
        let keys = db.database(Document::database()).len();
        (self.scans.get(&id).map_or(0, |scan| keys.saturating_sub(scan.visited).max(1)), keys)
    }
}
