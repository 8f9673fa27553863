//! Small dense ids for strings: the keys of documents, terms and tags.
//!
//! A name is stored once, under its id. The way back is a hash table of ids that grows by linear
//! hashing, one bucket for each new name, so no write waits for a resize. A new name takes the
//! lowest free id.

use std::hash::{BuildHasher, Hasher};

use foldhash::quality::RandomState;
use roaring::RoaringBitmap;
use ruddle_datatypes::CompactString;
use ruddle_datatypes::memory::prefetch;

use super::column::Column;

/// An id plus one, or 0 at the end of a chain.
type Link = u32;

/// How many names are looked for side by side.
pub(super) const BATCH_LEN: usize = 32;

#[derive(Default)]
struct Entry {
    name: Option<CompactString>,
    hash: u32,
    next: Link,
}

#[derive(Default)]
pub(super) struct Names {
    entries: Column<Entry>,
    /// The first link of each bucket. There are as many buckets as ids were ever in use at once.
    buckets: Column<Link>,
    /// The id after the highest that was ever in use.
    end: u32,
    free: RoaringBitmap,
    len: usize,
    name_bytes: usize,
    hasher: RandomState,
}

impl Names {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn end(&self) -> u32 {
        self.end
    }

    /// The name of `id`, which is empty if the id is free.
    #[inline]
    pub(super) fn name(&self, id: u32) -> &[u8] {
        self.entries.get(id).and_then(|entry| entry.name.as_deref()).unwrap_or_default()
    }

    #[inline]
    fn hash(&self, name: &[u8]) -> u32 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(name);
        hasher.finish() as u32
    }

    #[inline]
    fn bucket(&self, hash: u32) -> u32 {
        let mask = u32::MAX.unbounded_shr(self.end.leading_zeros());
        if hash & mask < self.end { hash & mask } else { hash & (mask >> 1) }
    }

    #[inline]
    pub(super) fn find(&self, name: &[u8]) -> Option<u32> {
        let hash = self.hash(name);
        let mut link = *self.buckets.get(self.bucket(hash))?;
        loop {
            let id = link.checked_sub(1)?;
            let entry = &self.entries[id];
            if entry.hash == hash && entry.name.as_deref() == Some(name) {
                return Some(id);
            }
            link = entry.next;
        }
    }

    /// Starts loading the bucket of a name.
    #[inline]
    pub(super) fn prefetch_bucket(&self, name: &[u8]) {
        self.buckets.prefetch(self.bucket(self.hash(name)));
    }

    #[inline]
    pub(super) fn prefetch_entry(&self, id: u32) {
        self.entries.prefetch(id);
    }

    /// Loads what [`find`](Self::find) will read for the first [`BATCH_LEN`] names, and passes on
    /// their likely ids. All the chains advance a step at a time, so their cache misses overlap.
    pub(super) fn prefetch<'a>(
        &self,
        names: impl Iterator<Item = &'a [u8]>,
        mut on_likely_id: impl FnMut(u32),
    ) {
        let (mut searches, mut len) = ([(0, 0); BATCH_LEN], 0);
        for (search, name) in searches.iter_mut().zip(names) {
            let hash = self.hash(name);
            *search = (hash, self.buckets.get(self.bucket(hash)).copied().unwrap_or(0));
            len += 1;
        }
        while len > 0 {
            for &(_, link) in &searches[..len] {
                self.entries.prefetch(link.wrapping_sub(1));
            }
            for at in 0..std::mem::take(&mut len) {
                let (hash, link) = searches[at];
                let Some(id) = link.checked_sub(1) else { continue };
                let entry = &self.entries[id];
                if entry.hash == hash {
                    prefetch(entry.name.as_deref().unwrap_or_default().as_ptr());
                    on_likely_id(id);
                } else {
                    searches[len] = (hash, entry.next);
                    len += 1;
                }
            }
        }
    }

    /// Adds a name that is not there, and returns its id.
    pub(super) fn add(&mut self, name: &[u8]) -> u32 {
        let id = self.free.min().unwrap_or(self.end);
        if !self.free.remove(id) {
            self.add_bucket();
        }
        let (hash, name) = (self.hash(name), CompactString::new(name));
        self.len += 1;
        self.name_bytes += name.heap_bytes();
        *self.entries.entry(id) = Entry { name: Some(name), hash, next: 0 };
        self.link(id);
        id
    }

    fn link(&mut self, id: u32) {
        let bucket = self.bucket(self.entries[id].hash);
        self.entries[id].next = std::mem::replace(&mut self.buckets[bucket], id + 1);
    }

    /// The new bucket takes its share of the one whose number is the same but for its top bit.
    fn add_bucket(&mut self) {
        let new = self.end;
        self.end = new.checked_add(1).expect("fewer than 2^32 names fit in memory");
        self.buckets.entry(new);
        let mut link = new.checked_ilog2().map_or(0, |top| self.buckets.take(new ^ (1 << top)));
        while let Some(id) = link.checked_sub(1) {
            link = self.entries[id].next;
            self.link(id);
        }
        let next_to_split = self.end ^ (1 << self.end.ilog2());
        self.entries.prefetch(self.buckets[next_to_split].wrapping_sub(1));
    }

    pub(super) fn remove(&mut self, id: u32) {
        let Entry { name, hash, next } = self.entries.take(id);
        self.len -= 1;
        self.name_bytes -= name.map_or(0, |name| name.heap_bytes());
        self.free.insert(id);
        let bucket = self.bucket(hash);
        let mut link = &mut self.buckets[bucket];
        while *link != id + 1 {
            let earlier = *link - 1;
            link = &mut self.entries[earlier].next;
        }
        *link = next;
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let free_bytes = super::doc_set::bitmap_bytes(self.end as usize - self.len, self.end);
        self.entries.heap_bytes() + self.buckets.heap_bytes() + self.name_bytes + free_bytes
    }
}
