//! One index: its documents, and for each field the way from a value to the documents that have it.
//!
//! A document has a small id, which it keeps until it leaves, and which a later document then
//! takes. Every structure also lists what each document has in it, so an update or a removal
//! touches only those entries and leaves no garbage. All of them grow by small pieces.

mod column;
mod dictionary;
mod doc_set;
mod names;
mod numeric;
mod postings;
mod record;
mod tags;
mod terms;
#[cfg(test)]
mod tests;
mod update;
mod varint;

use roaring::RoaringBitmap;
use ruddle_vectors::VectorIndex;

use self::column::{Column, Strings};
pub use self::doc_set::DocSet;
use self::names::Names;
pub use self::numeric::NumericIndex;
pub use self::postings::{Cursor, Postings};
pub use self::tags::TagIndex;
pub use self::terms::TermIndex;
pub(crate) use self::update::{Failures, Indexer};
use crate::expression::Filter;
use crate::schema::{Algorithm, Field, FieldId, FieldKind, Schema};

/// A document of one index. Ids are small and dense, and that of a removed document is used again.
pub type DocId = u32;

/// What an index keeps of a field, to sort by.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SortValue<'a> {
    /// That of a numeric field.
    Number(f64),
    /// That of another, in lower case unless the field is unnormalized.
    Text(&'a [u8]),
}

#[derive(Clone, Copy, Default)]
struct TextSummary {
    /// A hash of all that the document's postings depend on, to tell that they need no update.
    fingerprint: u64,
    length: u32,
    max_frequency: u32,
}

enum Values {
    /// They are in the index's terms.
    Text,
    Tags(Box<TagIndex>),
    Numbers(NumericIndex),
    Vectors(Box<VectorIndex>),
}

struct FieldIndex {
    values: Values,
    sort_values: Strings,
    missing: DocSet,
    failures: Failures,
}

impl FieldIndex {
    fn new(field: &Field) -> Self {
        let values = match field.kind {
            FieldKind::Text(_) => Values::Text,
            FieldKind::Tag(_) => Values::Tags(Box::default()),
            FieldKind::Numeric | FieldKind::Geo => Values::Numbers(NumericIndex::default()),
            FieldKind::Vector(options) => Values::Vectors(Box::new(match options.algorithm {
                Algorithm::Flat => VectorIndex::flat(options.space),
                Algorithm::Hnsw { graph, .. } => VectorIndex::hnsw(options.space, graph),
            })),
        };
        let (sort_values, missing, failures) = Default::default();
        Self { values, sort_values, missing, failures }
    }

    fn value_bytes(&self) -> usize {
        match &self.values {
            Values::Text => 0,
            Values::Tags(tags) => size_of::<TagIndex>() + tags.heap_bytes(),
            Values::Numbers(numbers) => numbers.heap_bytes(),
            Values::Vectors(vectors) => size_of::<VectorIndex>() + vectors.heap_bytes(),
        }
    }
}

/// The memory of an index, by what it is for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Memory {
    pub(crate) key_bytes: usize,
    pub(crate) document_bytes: usize,
    pub(crate) text_bytes: usize,
    pub(crate) tag_bytes: usize,
    pub(crate) number_bytes: usize,
    pub(crate) vector_bytes: usize,
    pub(crate) sortable_bytes: usize,
}

impl Memory {
    pub(crate) fn total(self) -> usize {
        let field_bytes = self.text_bytes + self.tag_bytes + self.number_bytes + self.vector_bytes;
        self.key_bytes + self.document_bytes + self.sortable_bytes + field_bytes
    }
}

/// The documents that match a schema.
pub struct Index {
    schema: Schema,
    filter: Option<Filter>,
    keys: Names,
    documents: RoaringBitmap,
    /// Empty unless the schema has a field for them.
    scores: Column<f32>,
    /// Empty unless the schema has text.
    summaries: Column<TextSummary>,
    total_length: u64,
    terms: TermIndex,
    /// Changes with whatever else decides how text is indexed, and so changes every fingerprint.
    text_version: u64,
    fields: Vec<FieldIndex>,
    /// The first deadline of each document's key and fields.
    deadlines: NumericIndex,
    failures: Failures,
}

fn filter_of(schema: &Schema) -> Option<Filter> {
    let filter = schema.filter.as_ref().map(|text| Filter::new(text, schema));
    filter.transpose().expect("the filter was checked with its schema")
}

impl Index {
    /// An index with no documents. Panics if the schema has a filter that does not parse.
    #[must_use]
    pub fn new(schema: Schema) -> Self {
        Self {
            fields: schema.fields.iter().map(FieldIndex::new).collect(),
            filter: filter_of(&schema),
            schema,
            keys: Names::default(),
            documents: RoaringBitmap::new(),
            scores: Column::default(),
            summaries: Column::default(),
            total_length: 0,
            terms: TermIndex::default(),
            text_version: 0,
            deadlines: NumericIndex::default(),
            failures: Failures::default(),
        }
    }

    /// Its definition.
    #[must_use]
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// The number of documents.
    #[must_use]
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// Whether it has no document.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All its documents.
    #[must_use]
    pub fn documents(&self) -> &RoaringBitmap {
        &self.documents
    }

    /// A number above every id, to size a table by.
    #[must_use]
    pub fn id_limit(&self) -> DocId {
        self.keys.end()
    }

    /// The document of a key.
    #[must_use]
    pub fn find(&self, key: &[u8]) -> Option<DocId> {
        self.keys.find(key)
    }

    /// A document's key.
    #[inline]
    #[must_use]
    pub fn key(&self, doc: DocId) -> &[u8] {
        self.keys.name(doc)
    }

    /// A document's own score.
    #[inline]
    #[must_use]
    pub fn score(&self, doc: DocId) -> f32 {
        self.scores.get(doc).copied().unwrap_or(self.schema.score as f32)
    }

    /// The words of a document, each counted by its field's weight. Stop words do not count.
    #[inline]
    #[must_use]
    pub fn length(&self, doc: DocId) -> u32 {
        self.summaries.get(doc).map_or(0, |summary| summary.length)
    }

    /// The frequency of a document's commonest term.
    #[inline]
    #[must_use]
    pub fn max_frequency(&self, doc: DocId) -> u32 {
        self.summaries.get(doc).map_or(0, |summary| summary.max_frequency)
    }

    /// The sum of all documents' lengths.
    #[must_use]
    pub fn total_length(&self) -> u64 {
        self.total_length
    }

    /// What is kept of a document's field. Only sortable and numeric fields keep anything.
    #[inline]
    #[must_use]
    pub fn sort_value(&self, doc: DocId, field: FieldId) -> Option<SortValue<'_>> {
        match (&self.schema.fields[field].kind, &self.fields[field]) {
            (FieldKind::Numeric, FieldIndex { values: Values::Numbers(numbers), .. }) => {
                numbers.first(doc).map(SortValue::Number)
            }
            (_, field) => field.sort_values.get(doc).map(SortValue::Text),
        }
    }

    /// The terms of all its text fields.
    #[must_use]
    pub fn terms(&self) -> &TermIndex {
        &self.terms
    }

    /// The index of a field, if that is a tag field.
    #[must_use]
    pub fn tags(&self, field: FieldId) -> Option<&TagIndex> {
        match &self.fields[field].values {
            Values::Tags(tags) => Some(tags),
            _ => None,
        }
    }

    /// The index of a field, if that is a numeric or geo field and is not `NOINDEX`.
    #[must_use]
    pub fn numbers(&self, field: FieldId) -> Option<&NumericIndex> {
        match &self.fields[field].values {
            Values::Numbers(numbers) if self.schema.fields[field].is_indexed => Some(numbers),
            _ => None,
        }
    }

    /// The index of a field, if that is a vector field. Its labels are documents.
    #[must_use]
    pub fn vectors(&self, field: FieldId) -> Option<&VectorIndex> {
        match &self.fields[field].values {
            Values::Vectors(vectors) => Some(vectors),
            _ => None,
        }
    }

    /// The documents that lack a field, if that has `INDEXMISSING`.
    #[must_use]
    pub fn missing(&self, field: FieldId) -> &DocSet {
        &self.fields[field].missing
    }

    /// The documents that did not fit, because of one field or of any.
    pub(crate) fn failures(&self, field: Option<FieldId>) -> &Failures {
        field.map_or(&self.failures, |field| &self.fields[field].failures)
    }

    pub(crate) fn term_count(&self) -> usize {
        self.terms.len()
    }

    /// The number of pairs of a document and a term, a tag or a number.
    pub(crate) fn record_count(&self) -> usize {
        let of_fields = self.fields.iter().map(|field| match &field.values {
            Values::Text | Values::Vectors(_) => 0,
            Values::Tags(tags) => tags.records(),
            Values::Numbers(numbers) => numbers.len(),
        });
        self.terms.records() + of_fields.sum::<usize>()
    }

    pub(crate) fn memory(&self) -> Memory {
        let mut memory = Memory {
            key_bytes: self.keys.heap_bytes(),
            document_bytes: doc_set::bitmap_bytes(self.len(), self.id_limit())
                + self.scores.heap_bytes()
                + self.summaries.heap_bytes()
                + self.deadlines.heap_bytes()
                + self.fields.len() * (size_of::<Field>() + size_of::<FieldIndex>()),
            text_bytes: self.terms.heap_bytes() + self.schema.synonyms.heap_bytes(),
            ..Memory::default()
        };
        for field in &self.fields {
            memory.sortable_bytes += field.sort_values.heap_bytes();
            memory.document_bytes += field.missing.heap_bytes();
            *match field.values {
                Values::Text => continue,
                Values::Tags(_) => &mut memory.tag_bytes,
                Values::Numbers(_) => &mut memory.number_bytes,
                Values::Vectors(_) => &mut memory.vector_bytes,
            } += field.value_bytes();
        }
        memory
    }
}
