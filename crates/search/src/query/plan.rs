//! A query in the terms of one schema: fields are found and checked, words are folded and joined by
//! their stems and synonyms, and attributes are applied. `FT.EXPLAIN` prints this tree.

use std::borrow::Cow;
use std::ops::Bound;

use super::options::{Expander, Filter};
use super::syntax::{self, Attribute, Circle, FieldName, Form, Syntax, Text, Word};
use super::vector::VectorSearch;
use super::{Dialect, MAX_DEPTH, QueryError, QueryOptions, parse_number};
use crate::schema::{Field, FieldKind, FieldMask, Schema};
use crate::text::{STEM_MARK, fold_case};

pub(super) const ALL_FIELDS: FieldMask = FieldMask::MAX;

type Planned<T> = Result<T, QueryError>;

pub(super) struct Node<'a> {
    pub(super) kind: Kind<'a>,
    /// The text fields that it looks in.
    pub(super) fields: FieldMask,
    pub(super) attributes: Attributes,
}

/// What `=>{...}` says of a node.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Attributes {
    pub(super) weight: f64,
    pub(super) slop: Option<u32>,
    pub(super) is_in_order: bool,
}

impl Default for Attributes {
    fn default() -> Self {
        Self { weight: 1.0, slop: None, is_in_order: false }
    }
}

pub(super) enum Kind<'a> {
    Nothing,
    All,
    /// A term or a pattern, as it was written.
    Word(Word<'a>),
    /// A term that was derived from a word.
    Expansion(Text<'a>),
    Phrase(Vec<Node<'a>>),
    And(Vec<Node<'a>>),
    Or(Vec<Node<'a>>),
    Not(Box<Node<'a>>),
    Optional(Box<Node<'a>>),
    Tags(&'a Field, Vec<Vec<Word<'a>>>),
    Range(&'a Field, Bound<f64>, Bound<f64>),
    Radius(&'a Field, Circle<'a>),
    Missing(&'a Field),
    Keys(&'a [&'a [u8]]),
    /// A place in [`Plan::vectors`].
    VectorRange(usize),
}

impl<'a> From<Kind<'a>> for Node<'a> {
    fn from(kind: Kind<'a>) -> Self {
        Self { kind, fields: ALL_FIELDS, attributes: Attributes::default() }
    }
}

pub(super) struct Plan<'a> {
    pub(super) root: Node<'a>,
    /// The ranges of vectors, after the `KNN` clause if there is one.
    pub(super) vectors: Vec<VectorSearch<'a>>,
}

impl<'a> Plan<'a> {
    pub(super) fn new(
        syntax: Syntax<'a>,
        schema: &'a Schema,
        options: &QueryOptions<'a>,
    ) -> Planned<Self> {
        let first_range = usize::from(syntax.nearest.is_some());
        let mut planner = Planner { schema, options, vectors: Vec::new(), first_range };
        let mut root = match syntax.filter {
            Some(filter) => planner.node(filter, planner.in_fields(), Vec::new())?,
            None if syntax.nearest.is_some() => Kind::All.into(),
            None => Kind::Nothing.into(),
        };
        if options.filters.len() > MAX_DEPTH {
            return Err(QueryError::TooManyFilters);
        }
        for filter in &options.filters {
            root = restricted(root, planner.filter(filter)?);
        }
        if let Some(keys) = options.in_keys {
            root = restricted(root, Kind::Keys(keys));
        }
        if let Some(mut clause) = syntax.nearest {
            let field = planner.typed(&clause.field, "VECTOR")?;
            let attributes = std::mem::take(&mut clause.attributes);
            let is_filtered = !matches!(root.kind, Kind::All);
            if let Some(field) = field {
                let search = planner.vector(*clause, field, attributes, is_filtered)?;
                planner.vectors.insert(0, search);
            }
        }
        Ok(Self { root, vectors: planner.vectors })
    }

    pub(super) fn nearest(&self) -> Option<&VectorSearch<'a>> {
        self.vectors.first().filter(|search| search.k().is_some())
    }
}

fn restricted<'a>(mut root: Node<'a>, filter: Kind<'a>) -> Node<'a> {
    match &mut root.kind {
        Kind::Nothing => root,
        Kind::And(nodes) => {
            nodes.insert(0, filter.into());
            root
        }
        Kind::All => filter.into(),
        _ => Kind::And(vec![filter.into(), root]).into(),
    }
}

fn folded(text: Text<'_>) -> Text<'_> {
    match fold_case(&text) {
        Cow::Owned(lower) => Cow::Owned(lower),
        Cow::Borrowed(_) => text,
    }
}

pub(super) fn bound_value(bound: Bound<f64>) -> f64 {
    match bound {
        Bound::Included(number) | Bound::Excluded(number) => number,
        Bound::Unbounded => f64::NAN,
    }
}

fn range(field: &Field, min: Bound<f64>, max: Bound<f64>) -> Planned<Kind<'_>> {
    let (low, high) = (bound_value(min), bound_value(max));
    if low > high {
        return Err(QueryError::BackwardRange(field.name.clone(), format!("{low:.6} {high:.6}")));
    }
    Ok(Kind::Range(field, min, max))
}

fn radius<'a>(field: &'a Field, circle: Circle<'a>) -> Planned<Kind<'a>> {
    Err(QueryError::BadCircle(match circle.radius_m() {
        None => "unit",
        _ if circle.longitude.abs() > 180.0 || circle.latitude.abs() > 90.0 => "lat/lon",
        Some(..=0.0) => "radius",
        Some(_) => return Ok(Kind::Radius(field, circle)),
    }))
}

fn parse_flag(text: &[u8]) -> Option<bool> {
    let is = |words: [&str; 2]| words.iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes()));
    is(["true", "1"]).then_some(true).or(is(["false", "0"]).then_some(false))
}

impl Attributes {
    pub(super) fn set(&mut self, Attribute { name, value }: &Attribute<'_>) -> Planned<()> {
        let invalid = || QueryError::BadAttribute(value.to_vec(), name.to_vec());
        match &*name.to_ascii_lowercase() {
            b"weight" => {
                self.weight = parse_number(value).filter(|&it| it >= 0.0).ok_or_else(invalid)?
            }
            b"inorder" => self.is_in_order = parse_flag(value).ok_or_else(invalid)?,
            b"slop" => {
                let slop = ruddle_datatypes::number::parse_integer(value).filter(|&it| it >= -1);
                self.slop = u32::try_from(slop.ok_or_else(invalid)?.min(u32::MAX.into())).ok();
            }
            b"phonetic" => {
                return Err(parse_flag(value).map_or_else(invalid, |_| QueryError::NoPhonetics));
            }
            _ => return Err(QueryError::UnknownAttribute(name.to_vec())),
        }
        Ok(())
    }
}

struct Planner<'a, 'o> {
    schema: &'a Schema,
    options: &'o QueryOptions<'a>,
    vectors: Vec<VectorSearch<'a>>,
    /// The place that the first of them has in the plan.
    first_range: usize,
}

impl<'a> Planner<'a, '_> {
    fn in_fields(&self) -> FieldMask {
        let masks = self
            .options
            .in_fields
            .iter()
            .map(|name| self.schema.field(name).map_or(0, Field::mask));
        masks.reduce(|all, mask| all | mask).unwrap_or(ALL_FIELDS)
    }

    /// The field, if it is of this type. If not, the first dialect matches nothing, and later ones fail.
    fn typed(&self, name: &FieldName<'_>, kind: &'static str) -> Planned<Option<&'a Field>> {
        match self.schema.field(&name.name) {
            Some(field) if field.kind.name() == kind => Ok(Some(field)),
            _ if self.options.dialect == Dialect::One => Ok(None),
            Some(_) => Err(QueryError::WrongFieldType(kind, name.offset, name.name.to_vec())),
            None => Err(QueryError::UnknownField(name.offset, name.name.to_vec())),
        }
    }

    fn filter(&self, filter: &Filter<'a>) -> Planned<Kind<'a>> {
        let (Filter::Range(name, ..) | Filter::Radius(name, _)) = *filter;
        match (self.schema.field(name), filter) {
            (Some(field), &Filter::Range(_, min, max)) if field.kind == FieldKind::Numeric => {
                range(field, min, max)
            }
            (Some(field), &Filter::Radius(_, circle)) if field.kind == FieldKind::Geo => {
                radius(field, circle)
            }
            _ if self.options.dialect == Dialect::One => Ok(Kind::Nothing),
            (None, _) => Err(QueryError::UnknownFilterField(name.to_vec())),
            (_, Filter::Range(..)) => Err(QueryError::WrongFilterField("numeric", name.to_vec())),
            (_, Filter::Radius(..)) => Err(QueryError::WrongFilterField("geo", name.to_vec())),
        }
    }

    fn nodes(&mut self, nodes: Vec<syntax::Node<'a>>, fields: FieldMask) -> Planned<Vec<Node<'a>>> {
        nodes.into_iter().map(|node| self.node(node, fields, Vec::new())).collect()
    }

    /// `written` are the attributes that follow the node.
    fn node(
        &mut self,
        node: syntax::Node<'a>,
        fields: FieldMask,
        mut written: Vec<Attribute<'a>>,
    ) -> Planned<Node<'a>> {
        let kind = match node {
            syntax::Node::Attributed(inner, mut first) => {
                first.append(&mut written);
                return self.node(*inner, fields, first);
            }
            syntax::Node::InFields(names, inner) => {
                let mut named = 0;
                for name in &names {
                    named |= self.typed(name, "TEXT")?.map_or(0, Field::mask);
                }
                return self.node(*inner, fields & named, written);
            }
            syntax::Node::And(nodes) => Kind::And(self.nodes(nodes, fields)?),
            syntax::Node::Or(nodes) => Kind::Or(self.nodes(nodes, fields)?),
            syntax::Node::Not(inner) => {
                Kind::Not(Box::new(self.node(*inner, fields, Vec::new())?))
            }
            syntax::Node::Optional(inner) => {
                Kind::Optional(Box::new(self.node(*inner, fields, Vec::new())?))
            }
            leaf => self.leaf(leaf, fields, &mut written)?,
        };
        let mut node = Node { fields, ..kind.into() };
        written.iter().try_for_each(|attribute| node.attributes.set(attribute))?;
        Ok(self.expanded(node))
    }

    fn leaf(
        &mut self,
        leaf: syntax::Node<'a>,
        fields: FieldMask,
        written: &mut Vec<Attribute<'a>>,
    ) -> Planned<Kind<'a>> {
        let term = |text, form| Kind::Word(Word { text: folded(text), form });
        Ok(match leaf {
            syntax::Node::All => Kind::All,
            syntax::Node::Word(word) if word.text.is_empty() => {
                let mut searched =
                    self.schema.fields.iter().filter(|field| field.mask() & fields != 0);
                if fields != ALL_FIELDS && !searched.any(|field| field.indexes_empty) {
                    return Err(QueryError::EmptyNotIndexed);
                }
                term(word.text, if word.form == Form::Plain { Form::Verbatim } else { word.form })
            }
            syntax::Node::Word(word) => term(word.text, word.form),
            syntax::Node::Phrase(words) => {
                let node = |text| Node { fields, ..term(text, Form::Verbatim).into() };
                Kind::Phrase(words.into_iter().map(node).collect())
            }
            syntax::Node::Tags(name, values) if let Some(field) = self.typed(&name, "TAG")? => {
                tags(field, values)?
            }
            syntax::Node::Range(name, min, max)
                if let Some(field) = self.typed(&name, "NUMERIC")? =>
            {
                range(field, min, max)?
            }
            syntax::Node::Radius(name, circle) if let Some(field) = self.typed(&name, "GEO")? => {
                radius(field, circle)?
            }
            syntax::Node::Shape(name) => self.typed(&name, "GEOSHAPE").map(|_| Kind::Nothing)?,
            syntax::Node::Missing(FieldName { name, offset }) => match self.schema.field(&name) {
                Some(field) if field.indexes_missing => Kind::Missing(field),
                Some(_) => return Err(QueryError::MissingNotIndexed(offset, name.to_vec())),
                None => return Err(QueryError::UnknownField(offset, name.to_vec())),
            },
            syntax::Node::VectorRange(clause)
                if let Some(field) = self.typed(&clause.field, "VECTOR")? =>
            {
                let search = self.vector(*clause, field, std::mem::take(written), false)?;
                self.vectors.push(search);
                Kind::VectorRange(self.first_range + self.vectors.len() - 1)
            }
            _ => Kind::Nothing,
        })
    }

    fn vector(
        &self,
        clause: syntax::VectorClause<'a>,
        field: &'a Field,
        attributes: Vec<Attribute<'a>>,
        is_filtered: bool,
    ) -> Planned<VectorSearch<'a>> {
        let search = VectorSearch::new(clause, field, attributes, is_filtered)?;
        match &search.alias {
            Some(name) if self.schema.field(name).is_some() => {
                Err(QueryError::DistanceInSchema(name.to_vec()))
            }
            Some(name) if self.vectors.iter().any(|other| other.alias == search.alias) => {
                Err(QueryError::RepeatedDistance(name.to_vec()))
            }
            _ => Ok(search),
        }
    }

    /// A plain word becomes the union of itself, its synonym groups and its stem.
    fn expanded(&self, node: Node<'a>) -> Node<'a> {
        let Kind::Word(Word { text, form: Form::Plain }) = &node.kind else { return node };
        if self.options.is_verbatim {
            return node;
        }
        let expansion = |text, fields| Node { fields, ..Kind::Expansion(text).into() };
        let groups = match self.options.expander {
            Expander::Stems => [].iter(),
            Expander::Synonyms | Expander::Both => self.schema.synonyms.terms_of(text).iter(),
        };
        let mut terms = Vec::with_capacity(3 + groups.len());
        terms.extend(groups.map(|group| expansion(Cow::Borrowed(&group[..]), node.fields)));
        let stems =
            |field: &&Field| matches!(field.kind, FieldKind::Text(options) if options.stems);
        let stemmed = match node.fields {
            _ if self.options.expander == Expander::Synonyms => 0,
            ALL_FIELDS => ALL_FIELDS,
            fields => {
                fields & self.schema.fields.iter().filter(stems).fold(0, |all, it| all | it.mask())
            }
        };
        if stemmed != 0 {
            let stem = self.options.language.unwrap_or(self.schema.language).stem(text);
            let marked = [&[STEM_MARK], stem.as_deref().unwrap_or(text)].concat();
            terms.extend(
                [marked].into_iter().chain(stem).map(|term| expansion(term.into(), stemmed)),
            );
        }
        if terms.is_empty() {
            return node;
        }
        let fields = node.fields;
        terms.insert(0, node);
        Node { fields, ..Kind::Or(terms).into() }
    }
}

fn tags<'a>(field: &'a Field, mut values: Vec<Vec<Word<'a>>>) -> Planned<Kind<'a>> {
    let is_empty = |words: &Vec<Word<'_>>| matches!(&words[..], [word] if word.text.is_empty());
    if !field.indexes_empty && values.iter().any(is_empty) {
        return Err(QueryError::EmptyNotIndexed);
    }
    if matches!(field.kind, FieldKind::Tag(options) if !options.is_case_sensitive) {
        for word in values.iter_mut().flatten() {
            word.text = folded(std::mem::take(&mut word.text));
        }
    }
    Ok(Kind::Tags(field, values))
}
