//! The fields of a schema.

use ruddle_vectors::{HnswOptions, Space};

use crate::document::Identifier;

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
