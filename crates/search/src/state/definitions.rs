//! Saving and loading the definitions of indexes. Their contents are built again from the keys.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ruddle_dispatch::Data;
use ruddle_keyspace::Keyspace;

use super::{IndexId, Search};
use crate::schema::{Definition, SavedIndexes};

/// How long the end of a load is put off for indexes to fill. One that needs longer refuses queries until it is full.
const FILLING_WHILE_LOADING: Duration = Duration::from_millis(500);

impl Search {
    pub(super) fn saved_indexes(&self) -> SavedIndexes {
        let mut aliases: BTreeMap<IndexId, Vec<Vec<u8>>> = BTreeMap::new();
        self.aliases
            .iter()
            .for_each(|(alias, &id)| aliases.entry(id).or_default().push(alias.clone()));
        let definitions = self.indexes.iter().map(|(id, managed)| Definition {
            schema: managed.index.schema().clone(),
            aliases: aliases.remove(id).unwrap_or_default(),
        });
        SavedIndexes(definitions.collect())
    }

    /// Adds an empty index with its aliases, unless there is one of its name.
    pub(crate) fn restore(
        &mut self,
        definition: &Definition,
        db: &mut Keyspace,
    ) -> Option<IndexId> {
        let Definition { schema, aliases } = definition;
        let id = (!self.is_index(&schema.name)).then(|| self.create(schema.clone(), db))?;
        aliases.iter().for_each(|alias| self.set_alias(alias, Some(id)));
        Some(id)
    }

    pub(super) fn load_indexes(&mut self, definitions: &[Definition], data: &mut Data<'_>) {
        self.remove_all(data.db);
        for definition in definitions {
            if let Some(id) = self.restore(definition, data.db) {
                self.reload(id, data.db);
            }
        }
        let until = Instant::now() + FILLING_WHILE_LOADING;
        while let Some(&id) = self.scans.keys().next().filter(|_| Instant::now() < until) {
            self.advance_scan(id, data.db, data.config, Some(until));
        }
    }
}

impl Definition {
    /// The commands that make the same.
    pub(crate) fn commands(&self) -> impl Iterator<Item = Vec<Vec<u8>>> {
        let command = |words: &[&[u8]]| Vec::from_iter(words.iter().map(|word| word.to_vec()));
        let name = &*self.schema.name;
        let (options, mut fields) = (self.schema.spell_options(), self.schema.spell_fields());
        let create =
            [command(&[b"_FT._CREATEIFNX", name]), options, fields.next().unwrap_or_default()]
                .concat();
        let additions = fields.map(move |fields| {
            [command(&[b"_FT._ALTERIFNX", name, b"SCHEMA", b"ADD"]), fields].concat()
        });
        let synonyms = self.schema.synonyms.iter().flat_map(move |(word, terms)| {
            terms.iter().map(move |term| {
                command(&[b"_FT.SYNUPDATE", name, &term[1..], b"SKIPINITIALSCAN", word])
            })
        });
        let aliases =
            self.aliases.iter().map(move |alias| command(&[b"_FT.ALIASUPDATE", alias, name]));
        [create].into_iter().chain(additions).chain(synonyms).chain(aliases)
    }
}
