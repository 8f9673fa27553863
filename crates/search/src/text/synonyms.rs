//! Groups of words that match each other.

use std::collections::BTreeMap;

use super::{SYNONYM_MARK, fold_case};

/// The groups that each word is in.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Synonyms {
    groups: BTreeMap<Vec<u8>, Vec<Vec<u8>>>,
    heap_bytes: usize,
}

impl Synonyms {
    /// The terms under which a word in lower case is also indexed: its groups, each behind [`SYNONYM_MARK`].
    #[inline]
    #[must_use]
    pub fn terms_of(&self, word: &[u8]) -> &[Vec<u8>] {
        self.groups.get(word).map_or(&[], Vec::as_slice)
    }

    /// Puts `word` in `group`.
    pub fn add(&mut self, group: &[u8], word: &[u8]) {
        let term = [&[SYNONYM_MARK], group].concat();
        let terms = self.groups.entry(fold_case(word).into_owned()).or_default();
        if !terms.contains(&term) {
            self.heap_bytes += word.len() + term.len() + 8 * size_of::<Vec<u8>>();
            terms.push(term);
        }
    }

    /// Each word, with its [terms](Self::terms_of).
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], &[Vec<u8>])> {
        self.groups.iter().map(|(word, terms)| (word.as_slice(), terms.as_slice()))
    }

    /// Whether there is no group.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// About the heap memory that it holds.
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }
}
