//! What the indexes do when the data changes, and with the time that the server gives them.

use std::time::Instant;

use ruddle_dispatch::{Data, FamilyState};
use ruddle_keyspace::{DatabaseChange, DbIndex, Event, Interest, KeyChange};

use super::{Search, free};
use crate::document::Document;
use crate::index::Index;

impl FamilyState for Search {
    fn key_changed(&mut self, data: &mut Data<'_>, change: KeyChange<'_>) {
        // Each event that does not change a value comes with one that does.
        let is_echo = !change.event.changes_value() || change.event == Event::New;
        if self.indexes.is_empty() || change.db != Document::database() || is_echo {
            return;
        }
        self.prefixes.find(change.key, &mut self.affected);
        if self.affected.is_empty() {
            return;
        }
        self.indexer.configure(data.config);
        let entry = data.db.database(change.db).get(change.key);
        for id in &self.affected {
            let managed = self.indexes.get_mut(id).expect("a prefix leads to an index");
            managed.index.update(change.key, entry, data.db.now(), &mut self.indexer);
            managed.recount(&mut self.heap_bytes);
        }
    }

    fn database_changed(&mut self, data: &mut Data<'_>, db: DbIndex, how: DatabaseChange) {
        if db != Document::database() {
            return;
        }
        for id in Vec::from_iter(self.indexes.keys().copied()) {
            if how == DatabaseChange::Flushed {
                self.remove(id, data.db);
            } else if let Some(managed) = self.indexes.get_mut(&id) {
                let empty = Index::new(managed.index.schema().clone());
                free(std::mem::replace(&mut managed.index, empty), data.db);
                managed.recount(&mut self.heap_bytes);
                self.start_scan(id, data.db, data.config);
            }
        }
    }

    fn add_interest(&self, interest: &mut Interest) {
        self.prefixes.iter().for_each(|prefix| interest.add_prefix(prefix));
    }

    fn observed_count(&self) -> usize {
        self.prefixes.iter().len()
    }

    fn has_work(&self) -> bool {
        !self.scans.is_empty()
    }

    fn work(&mut self, data: &mut Data<'_>, until: Instant) {
        if let Some(&id) = self.scans.keys().next() {
            self.scan(id, data.db, data.config, Some(until));
        }
    }

    fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }
}
