//! Member names that documents share.
//!
//! A [`Dictionary`] numbers up to 2048 names, and only ever grows. A document holds one dictionary,
//! and stores each name either as its number there or spelled out. A name is entered when it is seen
//! for the second time, so names that never recur cost nothing here.
//!
//! When a dictionary is full, new documents get a new one, and the old one is freed after its last
//! document. Once [`MAX_DICTIONARIES`] are in use, further names are spelled out.

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicUsize};
use std::sync::{Arc, OnceLock};

use foldhash::fast::RandomState;
use ruddle_datatypes::memory::size_class;

use super::arc_bytes;

pub(super) const MAX_NAMES: usize = 2048;
const MAX_NAME_BYTES: usize = 64;
const MAX_DICTIONARIES: usize = 16;
const PAGE_NAMES: usize = 64;
const SLOTS: usize = 2 * MAX_NAMES;
const SIGHTINGS: usize = 1024;

type Page = [OnceLock<Box<[u8]>>; PAGE_NAMES];

/// The dictionary of a document, if it has one.
pub(crate) type Names<'a> = Option<&'a Dictionary>;

/// Names by number, none of which needs an escape in JSON. One thread at a time adds to it.
pub(crate) struct Dictionary {
    pages: [OnceLock<Box<Page>>; MAX_NAMES / PAGE_NAMES],
    /// A hash table with linear probing, of each name's number plus one.
    slots: Box<[AtomicU16; SLOTS]>,
    hasher: RandomState,
    len: AtomicUsize,
    heap_bytes: AtomicUsize,
}

impl Dictionary {
    fn new() -> Arc<Self> {
        let heap_bytes = arc_bytes(size_of::<Self>()) + size_class(size_of::<[AtomicU16; SLOTS]>());
        Arc::new(Self {
            pages: Default::default(),
            slots: Box::new([const { AtomicU16::new(0) }; SLOTS]),
            hasher: RandomState::default(),
            len: AtomicUsize::new(0),
            heap_bytes: AtomicUsize::new(heap_bytes),
        })
    }

    #[inline]
    pub(super) fn name(&self, id: usize) -> &[u8] {
        let name = self.pages[id / PAGE_NAMES].get().and_then(|page| page[id % PAGE_NAMES].get());
        name.expect("a document refers only to names in its dictionary")
    }

    fn is_full(&self) -> bool {
        self.len.load(Relaxed) == MAX_NAMES
    }

    /// The number of `name`, or else the slot for it.
    #[inline]
    fn find(&self, name: &[u8], hash: u64) -> Result<usize, usize> {
        let mut slot = hash as usize % SLOTS;
        while let Some(id) = usize::from(self.slots[slot].load(Relaxed)).checked_sub(1) {
            if self.name(id) == name {
                return Ok(id);
            }
            slot = (slot + 1) % SLOTS;
        }
        Err(slot)
    }

    #[cold]
    fn add(&self, name: &[u8], slot: usize) -> usize {
        let id = self.len.fetch_add(1, Relaxed);
        let page = self.pages[id / PAGE_NAMES].get_or_init(|| {
            self.heap_bytes.fetch_add(size_class(size_of::<Page>()), Relaxed);
            Box::new([const { OnceLock::new() }; PAGE_NAMES])
        });
        page[id % PAGE_NAMES].get_or_init(|| name.into());
        self.heap_bytes.fetch_add(size_class(name.len()), Relaxed);
        self.slots[slot].store(id as u16 + 1, Relaxed);
        id
    }
}

/// The dictionaries of one server, or of one load.
#[derive(Clone, Default)]
pub(crate) struct NameTable {
    /// The last is for new documents.
    dictionaries: Vec<Arc<Dictionary>>,
    /// Hashes of names that were seen once. A later name takes an earlier one's place.
    sightings: Box<[u32]>,
}

impl NameTable {
    /// Numbers names in `dictionary`, or else in the one for new documents.
    #[inline]
    pub(crate) fn interner<'a>(
        &'a mut self,
        dictionary: Option<&'a Arc<Dictionary>>,
    ) -> Interner<'a> {
        let has_room = self.dictionaries.last().is_some_and(|last| !last.is_full());
        if !has_room && self.dictionaries.len() < MAX_DICTIONARIES {
            self.dictionaries.push(Dictionary::new());
            self.sightings = vec![0; SIGHTINGS].into();
        }
        let dictionary = dictionary.or(self.dictionaries.last()).expect("one has been made");
        Interner { dictionary, sightings: &mut self.sightings }
    }

    /// Takes over the dictionaries of a load that has ended.
    pub(crate) fn adopt(&mut self, loaded: &Self) {
        self.dictionaries.extend(loaded.dictionaries.iter().cloned());
        self.sightings = vec![0; SIGHTINGS].into();
    }

    /// Frees the dictionaries that no document holds.
    pub(crate) fn free_unused(&mut self) {
        self.dictionaries.retain(|dictionary| Arc::strong_count(dictionary) > 1);
        if self.dictionaries.is_empty() {
            *self = Self::default();
        }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        let each = self.dictionaries.iter().map(|dictionary| dictionary.heap_bytes.load(Relaxed));
        each.sum::<usize>() + size_class(size_of_val(&*self.sightings))
    }
}

/// Finds and enters names for one value that is being encoded.
pub(crate) struct Interner<'a> {
    pub(crate) dictionary: &'a Arc<Dictionary>,
    sightings: &'a mut [u32],
}

impl Interner<'_> {
    /// The number of a name that needs no escapes, if it has or now gets one.
    #[inline]
    pub(super) fn id(&mut self, name: &[u8]) -> Option<usize> {
        if name.len() > MAX_NAME_BYTES {
            return None;
        }
        let hash = self.dictionary.hasher.hash_one(name);
        self.dictionary.find(name, hash).map_or_else(|slot| self.sight(name, hash, slot), Some)
    }

    /// Each hash has two places, or two names of one document could keep displacing each other.
    fn sight(&mut self, name: &[u8], hash: u64, slot: usize) -> Option<usize> {
        let (mark, places) = ((hash >> 32) as u32 | 1, [hash >> 12, hash >> 22]);
        let places = places.map(|place| place as usize % SIGHTINGS);
        let is_repeated = places.iter().any(|&place| self.sightings[place] == mark);
        for place in places {
            self.sightings[place] = mark;
        }
        (is_repeated && !self.dictionary.is_full()).then(|| self.dictionary.add(name, slot))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_entered_when_it_recurs() {
        let mut table = NameTable::default();
        let mut interner = table.interner(None);
        let ids = [b"a", b"a", b"b", b"b", b"a"].map(|name| interner.id(name));
        assert_eq!(ids, [None, Some(0), None, Some(1), Some(0)]);
        assert_eq!(interner.dictionary.name(1), b"b");
    }

    #[test]
    fn the_table_is_bounded_and_frees_what_no_document_holds() {
        let (mut table, mut documents) = (NameTable::default(), Vec::new());
        for number in 0..2 * MAX_DICTIONARIES * MAX_NAMES {
            let (name, mut interner) = (format!("{number:064}"), table.interner(None));
            interner.id(name.as_bytes());
            interner.id(name.as_bytes());
            documents.push(Arc::clone(interner.dictionary));
        }
        table.free_unused();
        assert_eq!(table.dictionaries.len(), MAX_DICTIONARIES);
        assert!(table.heap_bytes() < 3 << 20);
        documents.truncate(1);
        table.free_unused();
        assert_eq!(table.dictionaries.len(), 1);
        documents.clear();
        table.free_unused();
        assert_eq!(table.heap_bytes(), 0);
    }
}
