//! What an index holds: which keys, and which of their fields in which way.

mod arguments;
mod field;
mod parse;
mod parse_field;
mod rdb;
mod spell;

pub(crate) use self::arguments::BadArgument;
pub use self::field::{
    Algorithm, Field, FieldId, FieldKind, FieldMask, TagOptions, TextOptions, VectorOptions,
};
pub use self::parse::SchemaError;
pub(crate) use self::rdb::{Definition, SavedIndexes};
pub use crate::document::Identifier;
use crate::text::{Language, StopWords, Synonyms};

/// The most text fields of a schema that is not [wide](Schema::is_wide).
const MOST_NARROW_TEXT_FIELDS: usize = 32;

/// The type of the keys that an index holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Source {
    /// Hashes. A field's identifier is a field of the hash.
    #[default]
    Hash,
    /// JSON documents. A field's identifier is a path.
    Json,
}

impl Source {
    /// Its keyword in `FT.CREATE`.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Hash => "HASH",
            Self::Json => "JSON",
        }
    }
}

/// What the postings of an index record. `FT.CREATE` can switch each off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Records {
    /// Positions, without which a phrase is a plain intersection. Off with `NOOFFSETS`.
    pub positions: bool,
    /// Whether results may be highlighted. Off with `NOHL` or `NOOFFSETS`.
    pub highlights: bool,
    /// The fields that a term is in. Off with `NOFIELDS`.
    pub fields: bool,
    /// How often a term occurs. Off with `NOFREQS`.
    pub frequencies: bool,
}

impl Default for Records {
    fn default() -> Self {
        Self { positions: true, highlights: true, fields: true, frequencies: true }
    }
}

/// The definition of an index.
#[derive(Clone)]
pub struct Schema {
    /// The index's name.
    pub name: Vec<u8>,
    /// The type of its keys.
    pub source: Source,
    /// A key must start with one of these. There is at least one, which may be empty.
    pub prefixes: Vec<Vec<u8>>,
    /// The expression that a document must satisfy.
    pub filter: Option<Vec<u8>>,
    /// The language of a document that names none, and of a query that names none.
    pub language: Language,
    /// Where a document names its language.
    pub language_field: Option<Identifier>,
    /// The score of a document that has none.
    pub score: f64,
    /// Where a document has its score.
    pub score_field: Option<Identifier>,
    /// Where a document has its payload.
    pub payload_field: Option<Identifier>,
    /// What the postings record.
    pub records: Records,
    /// `MAXTEXTFIELDS`, or more than 32 text fields. It is kept to be reported and saved.
    pub is_wide: bool,
    /// `TEMPORARY`: the index and its documents are deleted once it was unused for this long.
    pub idle_limit_ms: Option<u64>,
    /// `SKIPINITIALSCAN`: the keys that were there before it are left out.
    pub skips_initial_scan: bool,
    /// `INDEXALL`, which changes nothing here, and is kept to be reported and saved.
    pub indexes_all: bool,
    /// The words that are not indexed.
    pub stop_words: StopWords,
    /// The groups of `FT.SYNUPDATE`.
    pub synonyms: Synonyms,
    /// Its fields. A [`FieldId`] is a place in this list.
    pub fields: Vec<Field>,
}

impl Schema {
    /// A schema of all hashes, with no fields and the default options.
    #[must_use]
    pub fn new(name: &[u8]) -> Self {
        Self {
            name: name.to_vec(),
            source: Source::Hash,
            prefixes: vec![Vec::new()],
            filter: None,
            language: Language::default(),
            language_field: None,
            score: 1.0,
            score_field: None,
            payload_field: None,
            records: Records::default(),
            is_wide: false,
            idle_limit_ms: None,
            skips_initial_scan: false,
            indexes_all: false,
            stop_words: StopWords::default(),
            synonyms: Synonyms::default(),
            fields: Vec::new(),
        }
    }

    /// The field that queries call `name`.
    #[must_use]
    pub fn field(&self, name: &[u8]) -> Option<&Field> {
        self.fields.iter().find(|field| field.name == name)
    }

    /// Adds fields that were [parsed](Self::parse_fields) for it.
    pub(crate) fn add_fields(&mut self, fields: Vec<Field>) {
        self.fields.extend(fields);
        self.is_wide |=
            self.fields.iter().any(|field| field.mask() >> MOST_NARROW_TEXT_FIELDS != 0);
    }

    /// Whether `key` has one of the prefixes.
    #[must_use]
    pub fn covers(&self, key: &[u8]) -> bool {
        self.prefixes.iter().any(|prefix| key.starts_with(prefix))
    }
}
