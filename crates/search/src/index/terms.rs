//! The index of all the text fields of a schema.
//!
//! Beside the postings of each term, it lists the terms of each document, so that a document is
//! really removed, from just the postings that have it. A word remembers the term of its stem, so
//! the stemmer runs once for each distinct word.

use std::borrow::Cow;

use super::column::Strings;
use super::dictionary::Dictionary;
use super::names::BATCH_LEN;
use super::{DocId, Postings, postings, varint};
use crate::schema::{FieldMask, Schema, TextOptions};
use crate::text::{Language, STEM_MARK, tokenize};

/// What a stem counts for, beside the word itself.
const STEM_WEIGHT: f32 = 0.2;

type TermId = u32;

/// A word's stem in the index's own language: the term plus two, or one of the constants.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Stem(u32);

impl Stem {
    const UNKNOWN: Self = Self(0);
    const ITSELF: Self = Self(1);

    fn term(self) -> Option<TermId> {
        self.0.checked_sub(2)
    }
}

#[derive(Default)]
struct Term {
    postings: Postings,
    stem: Stem,
    /// The words that remember this term as their stem, which keep it even without postings.
    stem_of: u32,
}

#[derive(Clone, Copy)]
struct Occurrence {
    term: TermId,
    position: u32,
    weight: u32,
    field_bit: u8,
}

/// The text of one document while it is indexed. Its buffers serve one document after another.
#[derive(Default)]
pub(super) struct Analysis {
    occurrences: Vec<Occurrence>,
    last_position: u32,
    length: u32,
    terms: Vec<TermId>,
    /// The terms that the document had and no longer has.
    dropped: Vec<TermId>,
    entry: Vec<u8>,
    block: Vec<u8>,
}

impl Analysis {
    /// Leaves a gap, so that no phrase runs from one value of a field into the next.
    pub(super) fn skip_positions(&mut self, count: u32) {
        self.last_position = self.last_position.saturating_add(count);
    }
}

/// How one string is to be indexed.
#[derive(Clone, Copy)]
pub(super) struct Analyzer<'a> {
    pub(super) schema: &'a Schema,
    pub(super) field: TextOptions,
    pub(super) language: Language,
    pub(super) min_stem_len: usize,
}

/// The postings of each term.
#[derive(Default)]
pub struct TermIndex {
    terms: Dictionary<Term>,
    terms_of_docs: Strings,
    postings_bytes: usize,
    records: usize,
}

impl TermIndex {
    /// The postings of `term`, if any document has it.
    #[must_use]
    pub fn get(&self, term: &[u8]) -> Option<&Postings> {
        let postings = &self.terms.values[self.terms.find(term)?].postings;
        (!postings.is_empty()).then_some(postings)
    }

    /// The terms that are not below `start`, in the order of their bytes. Those of stems and of
    /// synonym groups are among them, behind their marks.
    pub fn terms_from<'a>(
        &'a self,
        start: &[u8],
    ) -> impl Iterator<Item = (&'a [u8], &'a Postings)> + use<'a> {
        let terms = self.terms.from(start).map(|(name, term)| (name, &term.postings));
        terms.filter(|(_, postings)| !postings.is_empty())
    }

    /// Adds the words of `text` to a document's analysis, which must then be [stored](Self::store).
    pub(super) fn analyze(&mut self, text: &[u8], how: Analyzer<'_>, analysis: &mut Analysis) {
        let words = tokenize(text).map(|token| token.term);
        let mut words = words.filter(|word| !how.schema.stop_words.contains(word)).peekable();
        let mut batch = Vec::with_capacity(BATCH_LEN);
        while words.peek().is_some() {
            batch.clear();
            batch.extend(words.by_ref().take(BATCH_LEN));
            self.terms.prefetch(batch.iter().map(|word| &**word));
            self.analyze_words(&batch, how, analysis);
        }
    }

    fn analyze_words(
        &mut self,
        words: &[Cow<'_, [u8]>],
        how: Analyzer<'_>,
        analysis: &mut Analysis,
    ) {
        let weight = (how.field.weight as u32).max(1);
        let stem_weight = ((how.field.weight as f32 * STEM_WEIGHT) as u32).max(1);
        for name in words {
            let word = self.terms.find_or_add(name);
            analysis.skip_positions(1);
            analysis.length = analysis.length.saturating_add(weight);
            let (position, field_bit) = (analysis.last_position, how.field.bit);
            let mut add = |term, weight| {
                analysis.occurrences.push(Occurrence { term, position, weight, field_bit });
            };
            add(word, weight);
            if how.field.stems
                && name.len() >= how.min_stem_len
                && let Some(stem) = self.stem(word, how)
            {
                self.terms.values.prefetch(stem);
                add(stem, stem_weight);
            }
            for group in how.schema.synonyms.terms_of(name) {
                add(self.terms.find_or_add(group), weight);
            }
        }
    }

    /// Adds the empty term to a document's analysis.
    pub(super) fn analyze_empty(&mut self, field: TextOptions, analysis: &mut Analysis) {
        let (term, weight) = (self.terms.find_or_add(b""), (field.weight as u32).max(1));
        analysis.skip_positions(1);
        analysis.length = analysis.length.saturating_add(weight);
        let (position, field_bit) = (analysis.last_position, field.bit);
        analysis.occurrences.push(Occurrence { term, position, weight, field_bit });
    }

    #[inline]
    fn stem(&mut self, word: TermId, how: Analyzer<'_>) -> Option<TermId> {
        let (known, is_remembered) =
            (self.terms.values[word].stem, how.language == how.schema.language);
        if is_remembered && known != Stem::UNKNOWN {
            return known.term();
        }
        let stem = how.language.stem(self.terms.name(word));
        let stem = stem.map(|stem| self.terms.find_or_add(&[&[STEM_MARK], &*stem].concat()));
        if is_remembered {
            self.terms.values[word].stem = stem.map_or(Stem::ITSELF, |stem| Stem(stem + 2));
            stem.inspect(|&stem| self.terms.values[stem].stem_of += 1);
        }
        stem
    }

    /// Gives a document the text that was analyzed and no other, and clears the analysis. Returns
    /// the document's length and the frequency of its commonest term.
    pub(super) fn store(
        &mut self,
        doc: DocId,
        schema: &Schema,
        analysis: &mut Analysis,
    ) -> (u32, u32) {
        let Analysis { occurrences, terms, dropped, entry, block, .. } = analysis;
        let old = self.terms_of_docs.take(doc);
        let old = varint::rising(old.as_deref().unwrap_or_default());
        old.clone().for_each(|term| self.terms.values.prefetch(term));
        occurrences.sort_unstable_by_key(|it| u64::from(it.term) << 32 | u64::from(it.position));
        let mut max_frequency = 0;
        terms.clear();
        terms.extend(occurrences.iter().map(|it| it.term));
        terms.dedup();
        terms.iter().for_each(|&term| self.terms.values[term].postings.prefetch(doc));
        for same in occurrences.chunk_by(|a, b| a.term == b.term) {
            let frequency = same.iter().fold(0u32, |sum, it| sum.saturating_add(it.weight));
            let fields = same.iter().fold(0, |mask: FieldMask, it| mask | 1 << it.field_bit);
            let positions = if schema.records.positions { same } else { &[] };
            let recorded = if schema.records.frequencies { frequency } else { 1 };
            entry.clear();
            postings::encode(entry, recorded, fields, positions.iter().map(|it| it.position));
            self.set(same[0].term, doc, Some(entry), block);
            max_frequency = frequency.max(max_frequency);
        }
        let mut kept = terms.iter().peekable();
        dropped.clear();
        for term in old {
            self.records -= 1;
            while kept.next_if(|&&other| other < term).is_some() {}
            if kept.peek() != Some(&&term) {
                self.terms.values[term].postings.prefetch(doc);
                dropped.push(term);
            }
        }
        for &term in &*dropped {
            self.set(term, doc, None, block);
            self.remove_if_unused(term);
        }
        self.records += terms.len();
        entry.clear();
        varint::write_rising(entry, terms.iter().copied());
        self.terms_of_docs.set(doc, (!entry.is_empty()).then_some(entry));
        occurrences.clear();
        analysis.last_position = 0;
        (std::mem::take(&mut analysis.length), max_frequency)
    }

    #[inline]
    fn set(&mut self, term: TermId, doc: DocId, entry: Option<&[u8]>, scratch: &mut Vec<u8>) {
        let postings = &mut self.terms.values[term].postings;
        self.postings_bytes -= postings.heap_bytes();
        postings.set(doc, entry, scratch);
        self.postings_bytes += postings.heap_bytes();
    }

    fn remove_if_unused(&mut self, mut id: TermId) {
        while self.terms.values[id].postings.is_empty() && self.terms.values[id].stem_of == 0 {
            let term = self.terms.remove(id);
            self.postings_bytes -= term.postings.heap_bytes();
            let Some(stem) = term.stem.term() else { return };
            self.terms.values[stem].stem_of -= 1;
            id = stem;
        }
    }

    pub(super) fn len(&self) -> usize {
        self.terms.len()
    }

    /// The number of pairs of a document and a term.
    pub(super) fn records(&self) -> usize {
        self.records
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.terms.heap_bytes() + self.terms_of_docs.heap_bytes() + self.postings_bytes
    }
}
