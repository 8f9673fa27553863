//! Which keys the journal must list changes of.
//!
//! A client that waits on one key should not slow writes to the others. So the keys and prefixes that
//! anyone observes set one bit each in a small filter, and a change is journalled only if its key finds
//! a bit set. A false match costs a needless record and nothing else. Bits are never cleared one by
//! one: the owner starts again from an empty filter when this one has gone stale.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;

/// 4 KB, which stays in the first-level cache.
const WORDS: usize = 512;

/// Each length of prefix costs every change a hash. Past this many, journalling all is cheaper.
const MAX_PREFIX_LENGTHS: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Breadth {
    #[default]
    Nothing,
    Filtered,
    Everything,
}

/// The keys whose changes are observed, in any database.
#[derive(Default)]
pub struct Interest {
    breadth: Breadth,
    /// Empty until the first key or prefix is added.
    bits: Vec<u64>,
    hasher: RandomState,
    prefix_lengths: Vec<usize>,
    added: usize,
}

impl Interest {
    /// Observes every key, and reads that miss too.
    pub fn add_everything(&mut self) {
        self.breadth = Breadth::Everything;
    }

    /// Observes one key.
    pub fn add_key(&mut self, key: &[u8]) {
        self.added += 1;
        if self.breadth != Breadth::Everything {
            let (word, bit) = self.place(key);
            self.bits.resize(WORDS, 0);
            self.bits[word] |= bit;
            self.breadth = Breadth::Filtered;
        }
    }

    /// Observes every key that starts with `prefix`.
    pub fn add_prefix(&mut self, prefix: &[u8]) {
        self.add_key(prefix);
        match self.prefix_lengths.len() {
            _ if self.prefix_lengths.contains(&prefix.len()) => {}
            MAX_PREFIX_LENGTHS => self.add_everything(),
            _ => self.prefix_lengths.push(prefix.len()),
        }
    }

    /// How many keys and prefixes were added, repeats included.
    #[must_use]
    pub fn added(&self) -> usize {
        self.added
    }

    #[inline]
    pub(crate) fn is_in_everything(&self) -> bool {
        self.breadth == Breadth::Everything
    }

    /// Whether `key` may be observed.
    #[inline]
    pub(crate) fn covers(&self, key: &[u8]) -> bool {
        self.breadth != Breadth::Nothing && self.matches(key)
    }

    #[inline(never)]
    fn matches(&self, key: &[u8]) -> bool {
        let mut prefixes = self.prefix_lengths.iter().filter_map(|&length| key.get(..length));
        self.is_in_everything() || self.has(key) || prefixes.any(|prefix| self.has(prefix))
    }

    #[inline]
    fn has(&self, name: &[u8]) -> bool {
        let (word, bit) = self.place(name);
        self.bits[word] & bit != 0
    }

    #[inline]
    fn place(&self, name: &[u8]) -> (usize, u64) {
        let hash = self.hasher.hash_one(name);
        ((hash / 64) as usize % WORDS, 1 << (hash % 64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covered(interest: &Interest, prefix: &str) -> usize {
        (0..1000).filter(|index| interest.covers(format!("{prefix}{index}").as_bytes())).count()
    }

    #[test]
    fn what_was_added_is_covered_and_little_else() {
        let mut interest = Interest::default();
        assert_eq!(covered(&interest, "key:"), 0);
        (0..1000).for_each(|index| interest.add_key(format!("key:{index}").as_bytes()));
        assert_eq!(covered(&interest, "key:"), 1000);
        // About 30 are expected.
        assert!(covered(&interest, "other:") < 150);
    }

    #[test]
    fn a_prefix_covers_its_keys_however_many_lengths_there_are() {
        let mut interest = Interest::default();
        for length in 1..10 {
            interest.add_prefix(format!("{length}").repeat(length).as_bytes());
            for earlier in 1..=length {
                assert_eq!(covered(&interest, &format!("{earlier}").repeat(earlier)), 1000);
            }
        }
    }
}
