//! The fields of a schema.

use ruddle_vectors::{Element, HnswOptions, Metric, Space};

use crate::document::Identifier;

/// In the order of their numbers in a dump.
pub(super) const ELEMENTS: [(&str, Element); 6] = [
    ("FLOAT32", Element::F32),
    ("FLOAT64", Element::F64),
    ("BFLOAT16", Element::BF16),
    ("FLOAT16", Element::F16),
    ("INT8", Element::I8),
    ("UINT8", Element::U8),
];

/// In the order of their numbers in a dump.
pub(super) const METRICS: [(&str, Metric); 3] =
    [("L2", Metric::L2), ("IP", Metric::InnerProduct), ("COSINE", Metric::Cosine)];

/// A field's place in its schema.
pub type FieldId = usize;

/// A set of text fields, with one bit for each.
pub type FieldMask = u128;

/// A part of a document, and how it is indexed.
#[derive(Clone)]
pub struct Field {
    /// Its place in the schema.
    pub id: FieldId,
    /// What queries call it: the name after `AS`, or else its identifier.
    pub name: Vec<u8>,
    /// Where it is in a document.
    pub identifier: Identifier,
    /// Its type, with the options of that type.
    pub kind: FieldKind,
    /// `SORTABLE`: the index keeps its value.
    pub is_sortable: bool,
    /// `UNF`: that value is kept as it is, and not in lower case.
    pub is_unnormalized: bool,
    /// Off with `NOINDEX`: no query matches it.
    pub is_indexed: bool,
    /// `INDEXEMPTY`: an empty string is indexed, as the empty term or tag.
    pub indexes_empty: bool,
    /// `INDEXMISSING`: the index lists the documents that lack it.
    pub indexes_missing: bool,
    /// `WITHSUFFIXTRIE`, which changes no result, and is kept to be reported and saved.
    pub has_suffix_trie: bool,
}

/// The type of a field.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FieldKind {
    /// Words.
    Text(TextOptions),
    /// Strings that match as a whole.
    Tag(TagOptions),
    /// Numbers.
    Numeric,
    /// Places on the Earth.
    Geo,
    /// Vectors.
    Vector(VectorOptions),
}

/// The options of a text field.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TextOptions {
    /// Its bit in a [`FieldMask`].
    pub bit: u8,
    /// How many occurrences a word in it counts for.
    pub weight: f64,
    /// Off with `NOSTEM`.
    pub stems: bool,
}

/// The options of a tag field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TagOptions {
    /// What a string is split at. JSON has none by default.
    pub separator: Option<u8>,
    /// `CASESENSITIVE`: otherwise tags are indexed in lower case.
    pub is_case_sensitive: bool,
}

/// The options of a vector field.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct VectorOptions {
    /// The shape of its vectors, and its metric.
    pub space: Space,
    /// How it is searched.
    pub algorithm: Algorithm,
}

/// How a vector field is searched.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Algorithm {
    /// By comparing with every vector.
    Flat,
    /// Through a graph.
    Hnsw {
        /// How the graph is built.
        graph: HnswOptions,
        /// The `EF_RUNTIME` of a query that gives none.
        ef_runtime: usize,
        /// The `EPSILON` of a query that gives none.
        epsilon: f64,
    },
}

impl Field {
    /// A field with none of the options that all types have.
    pub(super) fn new(id: FieldId, name: &[u8], identifier: Identifier, kind: FieldKind) -> Self {
        Self {
            id,
            name: name.to_vec(),
            identifier,
            kind,
            is_sortable: false,
            is_unnormalized: false,
            is_indexed: true,
            indexes_empty: false,
            indexes_missing: false,
            has_suffix_trie: false,
        }
    }

    /// Its bit if it is an indexed text field, and otherwise the empty set.
    #[must_use]
    pub fn mask(&self) -> FieldMask {
        match self.kind {
            FieldKind::Text(options) if self.is_indexed => 1 << options.bit,
            _ => 0,
        }
    }
}

impl FieldKind {
    /// Its keyword in `FT.CREATE`.
    #[must_use]
    pub fn name(&self) -> &'static str {
        match self {
            Self::Text(_) => "TEXT",
            Self::Tag(_) => "TAG",
            Self::Numeric => "NUMERIC",
            Self::Geo => "GEO",
            Self::Vector(_) => "VECTOR",
        }
    }
}

impl VectorOptions {
    /// Its `TYPE`.
    #[must_use]
    pub fn element_name(&self) -> &'static str {
        ELEMENTS.iter().find(|(_, it)| *it == self.space.element).map_or("", |(name, _)| name)
    }

    /// Its `DISTANCE_METRIC`.
    #[must_use]
    pub fn metric_name(&self) -> &'static str {
        METRICS.iter().find(|(_, it)| *it == self.space.metric).map_or("", |(name, _)| name)
    }
}

impl Algorithm {
    /// Its keyword in `FT.CREATE`.
    #[must_use]
    pub fn name(&self) -> &'static str {
        match self {
            Self::Flat => "FLAT",
            Self::Hnsw { .. } => "HNSW",
        }
    }
}
