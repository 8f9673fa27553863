//! Field names that many small hashes share.
//!
//! Records of one kind have the same names in the same order, and those are often half their bytes.
//! A [`NameTable`] watches the hashes whose names change. Once several keys have shown it the same
//! list, it keeps that list, and later hashes point to it and hold only their values.
//!
//! A hash may use just the start of a list. So one that is built field by field joins a list early,
//! and then only follows it. A hash that leaves its list takes a copy of the names, and is offered to
//! the table again. Names that never repeat cost no memory, and while the table meets only
//! those it looks at just a sample.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use foldhash::fast::RandomState;

use crate::memory::size_class;
use crate::pack::{Elements, Pack};

/// A longer list is not shared, which bounds the work of indexing its prefixes.
pub(super) const MAX_NAMES: usize = 64;

/// Nor is a larger one, since a hash that uses only its first name keeps all of it alive.
const MAX_LIST_BYTES: usize = 2048;

/// Past either of these the oldest list is forgotten. Its hashes keep it.
const MAX_LISTS: usize = 1024;
const MAX_PREFIXES: usize = 14_000;

/// How many keys must show a list before it is kept. Fewer could not repay what keeping it costs.
const MIN_SIGHTINGS: u8 = 8;
const SIGHTING_SLOTS: usize = 1024;

/// After this many offers in a row that were not shared, one in every `SAMPLE_STEP` is looked at. The
/// step is prime, so that it does not keep time with an application's pattern of writes.
const PATIENCE: u32 = 256;
const SAMPLE_STEP: u32 = 17;

/// A list of names, which never changes. It is freed with its last user, on whichever thread.
pub(super) struct Names {
    pack: Pack,
    /// The memory of all the lists that its table has made.
    total_bytes: Arc<AtomicUsize>,
}

impl Names {
    #[inline]
    pub(super) fn iter(&self) -> Elements<'_> {
        self.pack.iter()
    }

    fn heap_bytes(&self) -> usize {
        const ARC_COUNTS: usize = 2 * size_of::<usize>();
        size_class(ARC_COUNTS + size_of::<Self>()) + self.pack.heap_bytes()
    }

    fn starts_with(&self, names: &Elements<'_>) -> bool {
        names.len() <= self.pack.len() && self.iter().slice(0..names.len()) == *names
    }

    fn prefixes(&self) -> impl Iterator<Item = Elements<'_>> {
        (1..=self.pack.len()).map(|len| self.iter().slice(0..len)).filter(is_worth_sharing)
    }
}

impl Drop for Names {
    fn drop(&mut self) {
        self.total_bytes.fetch_sub(self.heap_bytes(), Relaxed);
    }
}

/// A hash that shares its names holds a pointer in their place.
fn is_worth_sharing(names: &Elements<'_>) -> bool {
    (size_of::<Arc<Names>>() + 1..=MAX_LIST_BYTES).contains(&names.size())
}

/// How often a list that is not kept has been seen, by parts of its fingerprint and its last key's.
#[derive(Clone, Copy, Default)]
struct Sighting {
    list: u16,
    key: u8,
    count: u8,
}

/// The lists of names that the hashes of one keyspace may share.
#[derive(Default)]
pub struct NameTable {
    hasher: RandomState,
    /// Oldest first.
    lists: VecDeque<Arc<Names>>,
    /// For the fingerprint of each prefix of `lists`, the newest list that has it.
    by_prefix: HashMap<u64, Weak<Names>, RandomState>,
    sightings: Vec<Sighting>,
    /// Offers since the last that was shared.
    misses: u32,
    /// The memory of `lists`, `by_prefix` and `sightings`.
    index_bytes: usize,
    lists_bytes: Arc<AtomicUsize>,
}

impl NameTable {
    /// The heap memory of the table and of every list that is still in use, which no hash counts.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        self.index_bytes + self.lists_bytes.load(Relaxed)
    }

    /// Frees the lists that no hash uses.
    pub fn release_unused(&mut self) {
        let before = self.lists.len();
        for _ in 0..before {
            let Some(list) = self.lists.pop_front() else { break };
            if Arc::strong_count(&list) > 1 {
                self.lists.push_back(list);
            } else {
                self.unindex(&list);
            }
        }
        if self.lists.len() < before {
            self.lists.shrink_to(2 * self.lists.len());
            self.by_prefix.shrink_to(2 * self.by_prefix.len());
            self.count_index();
        }
    }

    /// Forgets every list. Those in use live on, and are counted until they go.
    pub fn clear(&mut self) {
        (self.lists, self.by_prefix, self.sightings, self.index_bytes) = Default::default();
        self.misses = 0;
    }

    /// Counts an offer of names, and says whether [`find_or_learn`](Self::find_or_learn) should see it.
    #[inline]
    pub(super) fn wants_offer(&mut self) -> bool {
        self.misses =
            if self.misses < PATIENCE + SAMPLE_STEP { self.misses + 1 } else { PATIENCE + 1 };
        self.misses <= PATIENCE + 1
    }

    /// A list that starts with `names`, which are those of the hash under `key`.
    pub(super) fn find_or_learn(&mut self, names: &Elements<'_>, key: &[u8]) -> Option<Arc<Names>> {
        if !is_worth_sharing(names) {
            return None;
        }
        let fingerprint = self.hasher.hash_one(names);
        let list = match self.by_prefix.get(&fingerprint) {
            Some(list) => list.upgrade().filter(|list| list.starts_with(names)),
            None => self.is_common(fingerprint, key).then(|| self.keep(names)),
        };
        list.inspect(|_| self.misses = 0)
    }

    /// Counts a sighting. One key that shows a list over and over counts once.
    fn is_common(&mut self, fingerprint: u64, key: &[u8]) -> bool {
        if self.sightings.is_empty() {
            self.sightings = vec![Sighting::default(); SIGHTING_SLOTS];
            self.count_index();
        }
        let (list, key) = ((fingerprint >> 48) as u16, self.hasher.hash_one(key) as u8);
        let slot = &mut self.sightings[fingerprint as usize % SIGHTING_SLOTS];
        if slot.list == list {
            slot.count += u8::from(slot.key != key);
            slot.key = key;
        } else if slot.count == 0 || fastrand::u8(..4) == 0 {
            // By chance, so that two lists which take turns at one slot cannot hold each other back.
            *slot = Sighting { list, key, count: 1 };
        }
        let is_common = slot.count == MIN_SIGHTINGS;
        slot.count %= MIN_SIGHTINGS;
        is_common
    }

    #[cold]
    fn keep(&mut self, names: &Elements<'_>) -> Arc<Names> {
        while (self.lists.len() >= MAX_LISTS || self.by_prefix.len() >= MAX_PREFIXES)
            && let Some(oldest) = self.lists.pop_front()
        {
            self.unindex(&oldest);
        }
        let pack = Pack::concat(std::slice::from_ref(names));
        let list = Arc::new(Names { pack, total_bytes: Arc::clone(&self.lists_bytes) });
        self.lists_bytes.fetch_add(list.heap_bytes(), Relaxed);
        for prefix in list.prefixes() {
            self.by_prefix.insert(self.hasher.hash_one(&prefix), Arc::downgrade(&list));
        }
        self.lists.push_back(Arc::clone(&list));
        self.count_index();
        list
    }

    fn unindex(&mut self, list: &Arc<Names>) {
        for fingerprint in list.prefixes().map(|prefix| self.hasher.hash_one(&prefix)) {
            if self.by_prefix.get(&fingerprint).is_some_and(|it| it.as_ptr() == Arc::as_ptr(list)) {
                self.by_prefix.remove(&fingerprint);
            }
        }
    }

    fn count_index(&mut self) {
        // The standard map has a power of two of buckets, each with one control byte.
        let capacity = self.by_prefix.capacity();
        let buckets = if capacity == 0 { 0 } else { capacity.next_power_of_two() };
        self.index_bytes = size_class(buckets * (size_of::<(u64, Weak<Names>)>() + 1))
            + size_class(self.lists.capacity() * size_of::<Arc<Names>>())
            + size_class(size_of_val(&self.sightings[..]));
    }
}
