//! What the indexes do when the data changes, and with the time that the server gives them.

use std::fmt::Display;
use std::time::Instant;

use ruddle_datatypes::extension::{AnyValue, ExtensionValue};
use ruddle_dispatch::effects::{Effects, Targets};
use ruddle_dispatch::{Data, Definitions, FamilyState};
use ruddle_keyspace::{DatabaseChange, DbIndex, Event, Expired, Interest, KeyChange};

use super::Search;
use crate::document::Document;
use crate::schema::{Definition, SavedIndexes};
use crate::spelling::Dictionaries;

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
            managed.last_used = data.db.now();
            managed.recount(&mut self.heap_bytes);
        }
    }

    fn database_changed(&mut self, data: &mut Data<'_>, db: DbIndex, how: DatabaseChange) {
        match how {
            _ if db != Document::database() => {}
            DatabaseChange::Flushed => {
                self.remove_all(data.db);
                self.dictionaries = Dictionaries::default();
            }
            DatabaseChange::SwappedWith(other) if other == db => {}
            DatabaseChange::SwappedWith(_) | DatabaseChange::Loaded => {
                for id in Vec::from_iter(self.indexes.keys().copied()) {
                    self.reload(id, data.db);
                    if how != DatabaseChange::Loaded {
                        self.fill(id, data.db, data.config);
                    }
                }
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
            self.advance_scan(id, data.db, data.config, Some(until));
        }
    }

    fn cron(&mut self, data: &mut Data<'_>) {
        self.cursors.close_idle(data.db.now());
        // A replica does not see its primary's queries, so its indexes are idle only from its promotion.
        if data.db.expired() != Expired::Removed {
            self.indexes.values_mut().for_each(|managed| managed.last_used = data.db.now());
        }
    }

    fn remove_expired(&mut self, data: &mut Data<'_>, effects: &mut Effects) {
        let idle = self.indexes.iter().find(|(_, managed)| {
            let idle_ms = u64::try_from(data.db.now() - managed.last_used).ok();
            managed.index.schema().idle_limit_ms.is_some_and(|limit_ms| idle_ms > Some(limit_ms))
        });
        if let Some((&id, _)) = idle {
            self.delete_documents(id, data.db, data.config, effects, Targets::all());
            self.drop_index(id, data.db, |request| {
                effects.record(Document::database(), Targets::all(), request);
            });
        }
    }

    fn heap_bytes(&self) -> usize {
        self.heap_bytes + self.cursors.heap_bytes() + self.dictionaries.heap_bytes()
    }

    fn report(&self, field: &mut dyn FnMut(&'static str, &dyn Display)) {
        let indexes = self.indexes.values().map(|managed| &managed.index);
        let documents: usize = indexes.clone().map(|index| index.len()).sum();
        let failures: u64 = indexes.map(|index| index.failures(None).count).sum();
        field("search_number_of_indexes", &self.indexes.len());
        field("search_number_of_active_indexes_indexing", &self.scans.len());
        field("search_total_num_docs_in_indexes", &documents);
        field("search_used_memory_indexes", &self.heap_bytes);
        field("search_used_memory_cursors", &self.cursors.heap_bytes());
        field("search_global_total_user", &self.cursors.len());
        field("search_errors_indexing_failures", &failures);
    }

    fn definitions(&self) -> Option<Definitions> {
        let (mut values, saved) = (Vec::new(), self.saved_indexes());
        let commands = saved.0.iter().flat_map(Definition::commands);
        let commands = commands.chain(self.dictionaries.commands()).collect();
        if !self.dictionaries.is_empty() {
            values.push(AnyValue::new(self.dictionaries.clone()));
        }
        if !saved.0.is_empty() {
            values.push(AnyValue::new(saved));
        }
        (!values.is_empty()).then_some(Definitions { values, commands })
    }

    fn load_definitions(&mut self, data: &mut Data<'_>, values: &[AnyValue]) {
        self.dictionaries = values.iter().find_map(AnyValue::get).cloned().unwrap_or_default();
        let saved = values.iter().find_map(AnyValue::get::<SavedIndexes>);
        self.load_indexes(saved.map_or(&[], |saved| &saved.0), data);
    }
}
