//! From a key to the indexes that have one of its prefixes, however many indexes there are.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::IndexId;

#[derive(Default)]
pub(super) struct Prefixes {
    indexes: HashMap<Vec<u8>, Vec<IndexId>>,
    /// How many prefixes have each length.
    lengths: BTreeMap<usize, usize>,
}

impl Prefixes {
    /// Returns whether the prefix is new.
    pub(super) fn add(&mut self, prefix: &[u8], id: IndexId) -> bool {
        let indexes = self.indexes.entry(prefix.to_vec()).or_default();
        indexes.push(id);
        *self.lengths.entry(prefix.len()).or_default() += 1;
        indexes.len() == 1
    }

    pub(super) fn remove(&mut self, prefix: &[u8], id: IndexId) {
        if let Some(indexes) = self.indexes.get_mut(prefix) {
            indexes.retain(|&other| other != id);
            if indexes.is_empty() {
                self.indexes.remove(prefix);
            }
        }
        self.lengths.entry(prefix.len()).and_modify(|count| *count -= 1);
        self.lengths.retain(|_, count| *count > 0);
    }

    /// Puts each index of `key` in `found`, once.
    pub(super) fn find(&self, key: &[u8], found: &mut Vec<IndexId>) {
        found.clear();
        let prefixes = self.lengths.keys().map_while(|&length| key.get(..length));
        found.extend(prefixes.filter_map(|prefix| self.indexes.get(prefix)).flatten());
        found.sort_unstable();
        found.dedup();
    }

    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.indexes.keys().map(Vec::as_slice)
    }
}
