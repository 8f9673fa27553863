//! The query language, from text to the documents that match.
//!
//! ```text
//! text --lexer, parser--> syntax --plan--> Query --build--> matcher --score--> Matches
//!                                 schema            index
//! ```
//!
//! [`Query::parse`] finds the mistakes in a query, and [`Query::run`] starts it on an index.

mod build;
mod deadline;
mod docs;
pub(crate) mod error;
mod explain;
mod lexer;
mod matcher;
mod matches;
mod number;
pub(crate) mod options;
mod parser;
mod pattern;
mod plan;
pub(crate) mod profile;
mod proximity;
mod score;
mod score_report;
mod syntax;
mod top;
mod vector;

use ruddle_keyspace::Keyspace;

pub(crate) use self::deadline::Deadline;
pub(crate) use self::docs::Docs;
pub(crate) use self::error::QueryError;
pub(crate) use self::matches::{Details, Match, Matches, Warning, normalized};
pub(crate) use self::number::{format_general, parse_bound, parse_number, write_stored};
pub(crate) use self::options::{Dialect, Parameters, QueryOptions};
pub(crate) use self::pattern::expand_fuzzy;
use self::plan::{Kind, Node, Plan};
pub(crate) use self::syntax::{Attribute, Extent};
use self::syntax::{FieldName, Form, Syntax, VectorClause, Word};
pub(crate) use self::top::Top;
use crate::index::Index;
use crate::schema::{FieldMask, Schema};

/// How deep parentheses, `-`, `~` and `@field:` may nest. Also how many filters may stand beside a query.
const MAX_DEPTH: usize = 128;

/// How many words and signs a query may have.
const MAX_TOKENS: usize = 250_000;

/// How long a query may be, with the value of a parameter in the place of each use.
const MAX_BYTES: usize = 16 << 20;

/// How many `KNN` and `VECTOR_RANGE` clauses a query may have.
const MAX_VECTOR_CLAUSES: usize = 1024;

/// How many terms all the patterns of a query may stand for.
const MAX_TERMS: usize = 250_000;

/// A query that fits a schema.
pub(crate) struct Query<'a> {
    plan: Plan<'a>,
    options: &'a QueryOptions<'a>,
}

impl<'a> Query<'a> {
    pub(crate) fn parse(
        text: &'a [u8],
        schema: &'a Schema,
        options: &'a QueryOptions<'a>,
    ) -> Result<Self, QueryError> {
        let stop_words = (!options.keeps_stop_words).then_some(&schema.stop_words);
        let syntax = parser::parse(text, options.dialect, &options.parameters, stop_words)?;
        Ok(Self { plan: Plan::new(syntax, schema, options)?, options })
    }

    /// The search among the vectors of `field` that the parameter of this name is the centre of,
    /// within the matches of `filter`. Its distances are those of clause 0.
    pub(crate) fn of_vectors(
        [field, parameter]: [&'a [u8]; 2],
        extent: Extent,
        attributes: Vec<Attribute<'a>>,
        filter: Option<&'a [u8]>,
        schema: &'a Schema,
        options: &'a QueryOptions<'a>,
    ) -> Result<Self, QueryError> {
        let blob = options.parameters.get(parameter);
        let clause = Box::new(VectorClause {
            field: FieldName { name: field.into(), offset: 0 },
            extent,
            parameter,
            blob: blob.ok_or_else(|| QueryError::NoSuchParameter(parameter.to_vec()))?,
            settings: Vec::new(),
            alias: None,
            attributes: Vec::new(),
        });
        let (dialect, parameters) = (options.dialect, &options.parameters);
        let filter =
            parser::parse(filter.unwrap_or(b"*"), dialect, parameters, Some(&schema.stop_words))?
                .filter;
        let syntax = match (extent, filter) {
            (Extent::Nearest(_), filter) => {
                Syntax { filter, nearest: Some(Box::new(VectorClause { attributes, ..*clause })) }
            }
            (Extent::Within(_), filter) => {
                let range = syntax::Node::Attributed(
                    Box::new(syntax::Node::VectorRange(clause)),
                    attributes,
                );
                let filter = match filter {
                    None | Some(syntax::Node::All) => range,
                    Some(filter) => syntax::Node::And(vec![range, filter]),
                };
                Syntax { filter: Some(filter), nearest: None }
            }
        };
        Ok(Self { plan: Plan::new(syntax, schema, options)?, options })
    }

    /// Whether it has a `KNN` or `VECTOR_RANGE` clause.
    pub(crate) fn has_vectors(&self) -> bool {
        !self.plan.vectors.is_empty()
    }

    /// Starts it on the index whose schema it was parsed with.
    pub(crate) fn run(
        &'a self,
        index: &'a Index,
        db: &'a Keyspace,
    ) -> Result<Matches<'a>, QueryError> {
        Matches::new(self, index, db)
    }

    /// How many neighbours its `KNN` clause asks for. That clause's place is 0.
    pub(crate) fn k(&self) -> Option<usize> {
        self.plan.nearest()?.k()
    }

    /// The names under which it yields distances, each with its clause's place for [`Matches::distance`].
    pub(crate) fn distance_names(&self) -> impl Iterator<Item = (&[u8], usize)> {
        let clauses = self.plan.vectors.iter().enumerate();
        clauses.filter_map(|(place, search)| Some((search.alias.as_deref()?, place)))
    }

    /// Its words in lower case, without stop words, tags and patterns, each with the fields it is sought in.
    pub(crate) fn terms(&self) -> Vec<(&[u8], FieldMask)> {
        fn add<'q>(node: &'q Node<'_>, terms: &mut Vec<(&'q [u8], FieldMask)>) {
            match &node.kind {
                Kind::Word(Word { text, form: Form::Plain | Form::Verbatim }) => {
                    terms.push((text, node.fields))
                }
                Kind::And(nodes) | Kind::Or(nodes) | Kind::Phrase(nodes) => {
                    nodes.iter().for_each(|it| add(it, terms))
                }
                Kind::Not(node) | Kind::Optional(node) => add(node, terms),
                _ => {}
            }
        }
        let mut terms = Vec::new();
        add(&self.plan.root, &mut terms);
        terms
    }

    /// The text of `FT.EXPLAIN`.
    pub(crate) fn explain(&self, index: &Index) -> Vec<u8> {
        explain::explain(&self.plan, index)
    }
}
