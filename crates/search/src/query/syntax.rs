//! A query as it was written, with its parameters filled in. It knows nothing of any index.

use std::borrow::Cow;
use std::ops::Bound;

pub(crate) use super::lexer::Affix;

/// Text from a query or a parameter, without its escapes.
pub(crate) type Text<'a> = Cow<'a, [u8]>;

/// A whole query.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Syntax<'a> {
    /// What documents must match. A query of nothing but stop words has none.
    pub(crate) filter: Option<Node<'a>>,
    /// `=>[KNN ...]`
    pub(crate) nearest: Option<Box<VectorClause<'a>>>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Node<'a> {
    /// `*`
    All,
    Word(Word<'a>),
    /// Words in quotes.
    Phrase(Vec<Text<'a>>),
    And(Vec<Self>),
    Or(Vec<Self>),
    Not(Box<Self>),
    Optional(Box<Self>),
    /// `@a|b:...`
    InFields(Vec<FieldName<'a>>, Box<Self>),
    /// `...=>{$name: value}`
    Attributed(Box<Self>, Vec<Attribute<'a>>),
    /// `@a:{x|y z}`. Each value is one word, or several that stand for one tag with spaces.
    Tags(FieldName<'a>, Vec<Vec<Word<'a>>>),
    Range(FieldName<'a>, Bound<f64>, Bound<f64>),
    Radius(FieldName<'a>, Circle<'a>),
    /// `@a:[WITHIN $shape]`
    Shape(FieldName<'a>),
    Missing(FieldName<'a>),
    VectorRange(Box<VectorClause<'a>>),
}

#[derive(Debug, PartialEq)]
pub(crate) struct Word<'a> {
    pub(crate) text: Text<'a>,
    pub(crate) form: Form,
}

/// How a word is compared with the terms of an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// As it is, and by its stem and its synonyms.
    Plain,
    /// Only as it is: a number, or a word in quotes.
    Verbatim,
    Affixed(Affix),
    /// With `*` and `?` as wildcards. Its text keeps its escapes.
    Wildcard,
    /// Within this many edits.
    Fuzzy(u8),
}

#[derive(Debug, PartialEq)]
pub(crate) struct FieldName<'a> {
    pub(crate) name: Text<'a>,
    /// Where its `@` is in the query.
    pub(crate) offset: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Attribute<'a> {
    pub(crate) name: &'a [u8],
    pub(crate) value: Text<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Circle<'a> {
    pub(crate) longitude: f64,
    pub(crate) latitude: f64,
    pub(crate) radius: f64,
    pub(crate) unit: &'a [u8],
}

/// A search among vectors.
#[derive(Debug, PartialEq)]
pub(crate) struct VectorClause<'a> {
    pub(crate) field: FieldName<'a>,
    pub(crate) extent: Extent,
    /// The name of the parameter that holds the vector.
    pub(crate) parameter: &'a [u8],
    pub(crate) blob: &'a [u8],
    /// `EF_RUNTIME 20` and the like, inside the brackets.
    pub(crate) settings: Vec<Attribute<'a>>,
    /// The name after `AS`.
    pub(crate) alias: Option<Text<'a>>,
    /// The attributes of a `KNN` clause. Those of a range are in the node above it.
    pub(crate) attributes: Vec<Attribute<'a>>,
}

/// Which vectors a clause asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Extent {
    Nearest(usize),
    Within(f64),
}

impl Circle<'_> {
    /// Its radius in metres, if its unit is known.
    pub(crate) fn radius_m(&self) -> Option<f64> {
        let units = [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)];
        let unit = units.iter().find(|(name, _)| self.unit.eq_ignore_ascii_case(name.as_bytes()));
        unit.map(|(_, metres)| self.radius * metres)
    }
}
