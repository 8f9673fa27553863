//! Bringing an index up to date with one key.

use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Range;

use foldhash::quality::RandomState;
use ruddle_config::Config;
use ruddle_datatypes::number::parse_double;
use ruddle_json::{TooCostly, View};
use ruddle_keyspace::{EntryRef, UnixMs};

use super::record::{Misfit, Record, json_number};
use super::tags::TagBuffers;
use super::terms::{Analysis, Analyzer};
use super::{DocId, FieldIndex, Index, TextSummary, Values, filter_of};
use crate::document::{Document, Identifier, Value};
use crate::schema::{Field, FieldId, FieldKind, Schema, TagOptions};
use crate::text::{Language, fold_case, split_tags};

/// After a larger document, the buffers are given back.
const KEPT_RECORD_BYTES: usize = 64 * 1024;

/// The documents that did not fit.
#[derive(Clone, Default)]
pub(crate) struct Failures {
    pub(crate) count: u64,
    /// The cause and the key of the latest.
    pub(crate) last: Option<(Vec<u8>, Vec<u8>)>,
}

/// What a document says of itself, beside its fields.
#[derive(Clone, Copy)]
struct Attributes {
    score: f64,
    language: Language,
}

/// The settings and buffers with which documents are indexed.
#[derive(Default)]
pub(crate) struct Indexer {
    min_stem_len: usize,
    multi_text_slop: u32,
    hasher: RandomState,
    buffers: Buffers,
}

#[derive(Default)]
struct Buffers {
    record: Record,
    analysis: Analysis,
    folded: Vec<u8>,
    folded_ranges: Vec<Range<usize>>,
    tags: TagBuffers,
}

impl Indexer {
    pub(crate) fn configure(&mut self, config: &Config) {
        self.min_stem_len = config.search.min_stem_len;
        self.multi_text_slop = config.search.multi_text_slop;
    }
}

impl Index {
    /// Makes the index agree with what a key now holds. The key has one of the schema's prefixes.
    pub(crate) fn update(
        &mut self,
        key: &[u8],
        entry: Option<EntryRef<'_>>,
        now: UnixMs,
        indexer: &mut Indexer,
    ) {
        self.keys.prefetch_bucket(key);
        let document = entry.and_then(|entry| Document::of(entry, self.schema.source, now));
        let deadline = entry.and_then(|entry| next_deadline(entry, now));
        let (Some(document), Some(deadline)) = (document, deadline) else {
            return self.remove(key, indexer);
        };
        match self.read(key, document, &mut indexer.buffers.record) {
            Ok(Some(attributes)) => self.store(key, attributes, deadline, indexer),
            Ok(None) => self.remove(key, indexer),
            Err((field, misfit)) => {
                self.count_failure(key, field, &misfit);
                self.remove(key, indexer);
            }
        }
        if indexer.buffers.record.size() > KEPT_RECORD_BYTES {
            indexer.buffers = Buffers::default();
        }
    }

    /// Reads a document, unless the filter keeps it out. A failure may be that of one field.
    fn read(
        &self,
        key: &[u8],
        document: Document<'_>,
        record: &mut Record,
    ) -> Result<Option<Attributes>, (Option<FieldId>, Misfit)> {
        let of_no_field = |error| (None, Misfit::from(error));
        if let Some(filter) = &self.filter
            && !filter.accepts(key, document).map_err(of_no_field)?
        {
            return Ok(None);
        }
        record.read(&self.schema, document).map_err(|(field, misfit)| (Some(field), misfit))?;
        Attributes::of(document, &self.schema).map(Some).map_err(of_no_field)
    }

    fn store(
        &mut self,
        key: &[u8],
        attributes: Attributes,
        deadline: UnixMs,
        indexer: &mut Indexer,
    ) {
        let doc = self.keys.find(key).unwrap_or_else(|| {
            let doc = self.keys.add(key);
            self.documents.insert(doc);
            doc
        });
        if self.schema.score_field.is_some() {
            *self.scores.entry(doc) = attributes.score as f32;
        }
        let deadline = (deadline < UnixMs::MAX).then_some(deadline as f64);
        self.deadlines.set(doc, deadline.as_slice());
        self.set_text(doc, attributes.language, indexer);
        for (field, index) in self.schema.fields.iter().zip(&mut self.fields) {
            index.set(doc, field, &mut indexer.buffers);
            if field.indexes_missing {
                index.set_missing(doc, !indexer.buffers.record.has(field.id));
            }
        }
    }

    pub(crate) fn remove(&mut self, key: &[u8], indexer: &mut Indexer) {
        let Some(doc) = self.keys.find(key) else { return };
        indexer.buffers.record.clear();
        self.deadlines.set(doc, &[]);
        self.set_text(doc, self.schema.language, indexer);
        for (field, index) in self.schema.fields.iter().zip(&mut self.fields) {
            index.set(doc, field, &mut indexer.buffers);
            index.set_missing(doc, false);
        }
        self.documents.remove(doc);
        self.keys.remove(doc);
    }

    fn count_failure(&mut self, key: &[u8], field: Option<FieldId>, misfit: &Misfit) {
        let of_field = field.map(|field| &mut self.fields[field].failures);
        for failures in of_field.into_iter().chain([&mut self.failures]) {
            failures.count += 1;
            failures.last = Some((misfit.text(), key.to_vec()));
        }
    }

    /// Positions run on from one field to the next, so all the text is indexed again if any changed.
    fn set_text(&mut self, doc: DocId, language: Language, indexer: &mut Indexer) {
        let Buffers { record, analysis, .. } = &mut indexer.buffers;
        let schema = &self.schema;
        let fields = schema.fields.iter().filter_map(|field| match field.kind {
            FieldKind::Text(options) if field.is_indexed => Some((field, options)),
            _ => None,
        });
        let (mut hasher, mut has_text) = (indexer.hasher.build_hasher(), false);
        for (field, _) in fields.clone() {
            for text in record.strings(field.id) {
                (field.id, text).hash(&mut hasher);
                has_text = true;
            }
        }
        (self.text_version, language.code()).hash(&mut hasher);
        let fingerprint = if has_text { hasher.finish().max(1) } else { 0 };
        let old = self.summaries.get(doc).copied().unwrap_or_default();
        if fingerprint == old.fingerprint {
            return;
        }
        for (field, options) in fields {
            let how =
                Analyzer { schema, field: options, language, min_stem_len: indexer.min_stem_len };
            for (place, text) in record.strings(field.id).enumerate() {
                if place > 0 {
                    analysis.skip_positions(indexer.multi_text_slop.saturating_sub(1));
                }
                match text {
                    [] if field.indexes_empty => self.terms.analyze_empty(options, analysis),
                    text => self.terms.analyze(text, how, analysis),
                }
            }
        }
        let (length, max_frequency) = self.terms.store(doc, schema, analysis);
        self.total_length = self.total_length + u64::from(length) - u64::from(old.length);
        *self.summaries.entry(doc) = TextSummary { fingerprint, length, max_frequency };
    }

    /// The key of a document whose deadline, or that of one of whose fields, is before `now`.
    pub(crate) fn next_expired(&self, now: UnixMs) -> Option<&[u8]> {
        self.deadlines.entries(..now as f64).next().map(|(_, doc)| self.key(doc))
    }

    /// Adds fields to the schema. No document has a value for them until it is updated.
    pub(crate) fn add_fields(&mut self, fields: Vec<Field>) {
        self.fields.extend(fields.iter().map(FieldIndex::new));
        self.schema.add_fields(fields);
        self.filter = filter_of(&self.schema);
    }

    /// Adds words to a synonym group. No document is found by the group until it is updated.
    pub(crate) fn add_synonyms(&mut self, group: &[u8], words: &[&[u8]]) {
        words.iter().for_each(|word| self.schema.synonyms.add(group, word));
        self.text_version += 1;
    }
}

impl FieldIndex {
    /// Each kind of index compares the values with those that it has, and does nothing if they are the same.
    fn set(&mut self, doc: DocId, field: &Field, buffers: &mut Buffers) {
        let mut strings = buffers.record.strings(field.id);
        if field.is_sortable && !matches!(field.kind, FieldKind::Numeric) {
            let first = strings.clone().next();
            let folded = first.filter(|_| !field.is_unnormalized).map(fold_case);
            self.sort_values.set(doc, folded.as_deref().or(first));
        }
        match (&mut self.values, &field.kind) {
            (Values::Numbers(numbers), _) => numbers.set(doc, buffers.record.numbers(field.id)),
            _ if !field.is_indexed => {}
            (Values::Tags(index), &FieldKind::Tag(TagOptions { separator, is_case_sensitive })) => {
                let Buffers { folded, folded_ranges, tags, .. } = buffers;
                folded.clear();
                folded_ranges.clear();
                for tag in strings.flat_map(|text| split_tags(text, separator)) {
                    let start = folded.len();
                    match tag {
                        [] if !field.indexes_empty && separator.is_some() => continue,
                        _ if is_case_sensitive => folded.extend_from_slice(tag),
                        _ if tag.is_ascii() => {
                            folded.extend(tag.iter().map(u8::to_ascii_lowercase))
                        }
                        _ => folded.extend_from_slice(&fold_case(tag)),
                    }
                    folded_ranges.push(start..folded.len());
                }
                index.set(doc, folded_ranges.iter().map(|range| &folded[range.clone()]), tags);
            }
            (Values::Vectors(vectors), _) => {
                let is_held = |blob| vectors.holds_only(doc, blob);
                if strings.len() != 1 || !strings.clone().all(is_held) {
                    vectors.remove(doc);
                    let outcome = strings.try_for_each(|blob| vectors.insert(doc, blob));
                    debug_assert!(outcome.is_ok(), "the record has checked its vectors");
                }
            }
            _ => {}
        }
    }

    fn set_missing(&mut self, doc: DocId, is_missing: bool) {
        match (self.missing.contains(doc), is_missing) {
            (false, true) => self.missing.insert(doc),
            (true, false) => self.missing.remove(doc),
            _ => {}
        }
    }
}

/// When the entry must be indexed again, because it or a field expires: never at `UnixMs::MAX`.
/// There is none if all its fields have expired.
fn next_deadline(entry: EntryRef<'_>, now: UnixMs) -> Option<UnixMs> {
    let of_fields = match entry.field_deadline() {
        Some(deadline) if deadline < now => {
            let fields = entry.stored::<ruddle_datatypes::Hash>()?.iter();
            let deadlines = fields.map(|field| field.deadline_ms.unwrap_or(UnixMs::MAX));
            deadlines.filter(|&deadline| deadline >= now).min()?
        }
        deadline => deadline.unwrap_or(UnixMs::MAX),
    };
    Some(entry.deadline().unwrap_or(UnixMs::MAX).min(of_fields))
}

impl Attributes {
    fn of(document: Document<'_>, schema: &Schema) -> Result<Self, TooCostly> {
        let first =
            |field: &Option<Identifier>| field.as_ref().map_or(Ok(None), |it| document.first(it));
        let score = first(&schema.score_field)?.and_then(|found| match found {
            Value::Field(element) => parse_double(&element.text()),
            Value::Json(value) => json_number(value),
        });
        let language = first(&schema.language_field)?.and_then(|found| match found {
            Value::Field(element) => Language::named(&element.text()),
            Value::Json(value) if let View::String(name) = value.view() => {
                Language::named(name.as_bytes())
            }
            Value::Json(_) => None,
        });
        Ok(Self {
            score: score.unwrap_or(schema.score),
            language: language.unwrap_or(schema.language),
        })
    }
}
