//! The index of a tag field.

use super::column::{Column, Strings};
use super::dictionary::Dictionary;
use super::{DocId, DocSet, varint};

/// Stands for several tags, where otherwise the id of the only one plus one stands.
const SEVERAL: u32 = u32::MAX;

/// Buffers that serve one document after another.
#[derive(Default)]
pub(super) struct TagBuffers {
    new: Vec<u32>,
    old: Vec<u32>,
    encoded: Vec<u8>,
}

/// The documents of each tag. Unless the field is case-sensitive, tags are in lower case.
#[derive(Default)]
pub struct TagIndex {
    tags: Dictionary<DocSet>,
    only_tag: Column<u32>,
    several_tags: Strings,
    set_bytes: usize,
    records: usize,
}

impl TagIndex {
    /// The documents that have `tag`, if any have.
    #[must_use]
    pub fn get(&self, tag: &[u8]) -> Option<&DocSet> {
        self.tags.find(tag).map(|id| &self.tags.values[id])
    }

    /// The tags that are not below `start`, in the order of their bytes.
    pub fn tags_from<'a>(
        &'a self,
        start: &[u8],
    ) -> impl Iterator<Item = (&'a [u8], &'a DocSet)> + use<'a> {
        self.tags.from(start)
    }

    /// The tags of a document, in no order.
    pub fn tags_of(&self, doc: DocId) -> impl Iterator<Item = &[u8]> {
        self.ids_of(doc).map(|id| self.tags.name(id))
    }

    fn ids_of(&self, doc: DocId) -> impl Iterator<Item = u32> {
        let (only, several) = match self.only_tag.get(doc) {
            Some(&SEVERAL) => (None, self.several_tags.get(doc)),
            only => (only.and_then(|only| only.checked_sub(1)), None),
        };
        only.into_iter().chain(varint::rising(several.unwrap_or_default()))
    }

    /// Gives a document these tags and no others.
    pub(super) fn set<'a>(
        &mut self,
        doc: DocId,
        tags: impl Iterator<Item = &'a [u8]> + Clone,
        TagBuffers { new, old, encoded }: &mut TagBuffers,
    ) {
        old.clear();
        old.extend(self.ids_of(doc));
        for &id in &*old {
            self.tags.prefetch_name(id);
            self.tags.values.prefetch(id);
        }
        self.tags.prefetch(tags.clone());
        new.clear();
        new.extend(tags.map(|tag| self.tags.find_or_add(tag)));
        new.sort_unstable();
        new.dedup();
        if new == old {
            return;
        }
        new.iter().chain(&*old).for_each(|&id| self.tags.values[id].prefetch());
        for &id in new.iter().filter(|id| old.binary_search(id).is_err()) {
            self.change(id, |docs| docs.insert(doc));
        }
        for &id in old.iter().filter(|id| new.binary_search(id).is_err()) {
            self.change(id, |docs| docs.remove(doc));
        }
        self.records = self.records + new.len() - old.len();
        self.several_tags.take(doc);
        *self.only_tag.entry(doc) = match new[..] {
            [] => 0,
            [only] => only + 1,
            _ => {
                encoded.clear();
                varint::write_rising(encoded, new.iter().copied());
                self.several_tags.set(doc, Some(encoded));
                SEVERAL
            }
        };
    }

    fn change(&mut self, id: u32, change: impl FnOnce(&mut DocSet)) {
        let docs = &mut self.tags.values[id];
        self.set_bytes -= docs.heap_bytes();
        change(docs);
        self.set_bytes += docs.heap_bytes();
        if docs.is_empty() {
            self.tags.remove(id);
        }
    }

    /// The number of pairs of a document and a tag.
    pub(super) fn records(&self) -> usize {
        self.records
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let forward_bytes = self.only_tag.heap_bytes() + self.several_tags.heap_bytes();
        self.tags.heap_bytes() + self.set_bytes + forward_bytes
    }
}
