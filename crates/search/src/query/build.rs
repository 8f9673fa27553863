//! Turns a plan into a matcher over one index: terms are looked up, patterns are expanded, and what
//! can match nothing is left out.

use std::borrow::Cow;

use ruddle_datatypes::geohash::Point;
use ruddle_vectors::Neighbor;

use super::docs::{Docs, DocsCursor};
use super::matcher::{Alternatives, Intersection, Kind, Matcher, Origin, Range, Term, Union};
use super::plan::{self, ALL_FIELDS, Node};
use super::proximity::Proximity;
use super::score::idf;
use super::syntax::{Circle, Form, Word};
use super::{Deadline, MAX_TERMS, QueryError, QueryOptions, pattern};
use crate::index::{DocSet, Index, NumericIndex, Postings};
use crate::schema::{Field, FieldMask};
use crate::text::SYNONYM_MARK;

type Built<'i> = Result<Matcher<'i>, QueryError>;

pub(super) struct Builder<'i, 'b> {
    pub(super) index: &'i Index,
    pub(super) options: &'b QueryOptions<'i>,
    pub(super) deadline: &'b Deadline,
    /// What each vector clause has found, by id.
    pub(super) neighbors: &'b [Vec<Neighbor>],
    /// How many terms all patterns have come to.
    pub(super) expansions: usize,
    /// Whether a pattern had more terms than it may stand for.
    pub(super) has_cut_pattern: bool,
}

pub(super) fn of_neighbors(neighbors: &[Neighbor]) -> Matcher<'static> {
    let docs = Docs::Listed(neighbors.iter().map(|neighbor| neighbor.label).collect());
    Matcher::of_set(docs, Origin::Vectors, 1.0)
}

/// As in Redis, the weight of a group is lost where only one of its members is left.
pub(super) fn intersection(
    mut children: Vec<Matcher<'_>>,
    proximity: Option<Proximity>,
    weight: f64,
) -> Matcher<'_> {
    match children.iter().map(|child| child.estimate).min() {
        None | Some(0) => Matcher::nothing(),
        Some(_) if children.len() == 1 => children.swap_remove(0),
        Some(estimate) => {
            Matcher::new(Kind::And(Intersection::new(children, proximity)), estimate, weight)
        }
    }
}

fn union<'i>(
    mut children: Vec<Matcher<'i>>,
    alternatives: Alternatives<'i>,
    weight: f64,
) -> Matcher<'i> {
    children.retain(|child| child.estimate > 0);
    if children.len() < 2 {
        return children.pop().unwrap_or_else(Matcher::nothing);
    }
    let estimate = children.iter().map(|child| child.estimate).sum();
    Matcher::new(Kind::Or(Union::new(children, alternatives)), estimate, weight)
}

impl<'i> Builder<'i, '_> {
    pub(super) fn node(&mut self, node: &'i Node<'i>) -> Built<'i> {
        let (index, plan::Attributes { weight, slop, is_in_order }) = (self.index, node.attributes);
        let all = || DocsCursor::new(Docs::all(index));
        // One more than there are keeps a node that lists all documents from leading an intersection.
        let most = index.len() + 1;
        Ok(match &node.kind {
            plan::Kind::And(nodes) => {
                let proximity = Proximity::new(
                    slop.or(self.options.slop),
                    is_in_order || self.options.is_in_order,
                );
                intersection(self.nodes(nodes)?, proximity, weight)
            }
            plan::Kind::Phrase(nodes) => {
                intersection(self.nodes(nodes)?, Proximity::new(Some(0), true), weight)
            }
            plan::Kind::Or(nodes) => union(self.nodes(nodes)?, Alternatives::Clauses, weight),
            plan::Kind::Not(negated) => {
                Matcher::new(Kind::Not(Box::new(self.node(negated)?), all()), most, weight)
            }
            plan::Kind::Optional(inner) => {
                let mut child = Box::new(self.node(inner)?);
                child.weight = weight;
                Matcher::new(Kind::Optional(child, all()), most, weight)
            }
            _ if self.deadline.is_past_after(1) => Matcher::nothing(),
            _ => self.leaf(node)?,
        })
    }

    fn nodes(&mut self, nodes: &'i [Node<'i>]) -> Result<Vec<Matcher<'i>>, QueryError> {
        let mut matchers = Vec::with_capacity(nodes.len());
        for node in nodes {
            matchers.push(self.node(node)?);
        }
        Ok(matchers)
    }

    fn leaf(&mut self, node: &'i Node<'i>) -> Built<'i> {
        let (index, weight) = (self.index, node.attributes.weight);
        Ok(match &node.kind {
            plan::Kind::All => Matcher::of_set(Docs::all(index), Origin::All, 1.0),
            plan::Kind::Word(Word { text, form: Form::Plain | Form::Verbatim })
            | plan::Kind::Expansion(text) => match index.terms().get(text) {
                Some(postings) => self.term(text, postings, node.fields, weight),
                None => Matcher::nothing(),
            },
            plan::Kind::Word(word) => {
                let words = |start: &[u8]| {
                    let terms = index.terms().terms_from(start);
                    terms.filter(|(name, _)| {
                        name.first().is_some_and(|&first| first != SYNONYM_MARK)
                    })
                };
                self.pattern(word, words, weight, |builder, name, postings| {
                    builder.term(name, postings, node.fields, 1.0)
                })?
            }
            plan::Kind::Tags(field, values) => self.tags(field, values, weight)?,
            &plan::Kind::Range(field, min, max) if let Some(numbers) = index.numbers(field.id) => {
                let count: usize = numbers.range((min, max)).map(<[_]>::len).sum();
                self.deadline.is_past_after(count / 64);
                Matcher::new(
                    Kind::Range(numbers, Range { bounds: (min, max) }, index.id_limit()),
                    count,
                    1.0,
                )
            }
            plan::Kind::Radius(field, circle) if let Some(places) = index.numbers(field.id) => {
                Matcher::of_set(self.within(places, circle), Origin::Radius, 1.0)
            }
            plan::Kind::Missing(field) => {
                Matcher::of_set(index.missing(field.id).into(), Origin::Missing(field), 0.0)
            }
            plan::Kind::Keys(keys) => {
                let docs =
                    Docs::of_unsorted(keys.iter().filter_map(|key| index.find(key)).collect());
                Matcher::of_set(docs, Origin::Keys, 1.0)
            }
            &plan::Kind::VectorRange(place) => of_neighbors(&self.neighbors[place]),
            _ => Matcher::nothing(),
        })
    }

    fn term(
        &self,
        name: &'i [u8],
        postings: &'i Postings,
        fields: FieldMask,
        weight: f64,
    ) -> Matcher<'i> {
        if fields == 0 {
            return Matcher::nothing();
        }
        let idf = idf(self.options.scorer, self.index.len(), postings.len());
        let fields = (fields != ALL_FIELDS).then_some(fields);
        Matcher::new(
            Kind::Term(Term { name, cursor: postings.cursor(), fields, idf }),
            postings.len(),
            weight,
        )
    }

    fn tag(&self, name: Cow<'i, [u8]>, docs: &'i DocSet, weight: f64) -> Matcher<'i> {
        let idf = idf(self.options.scorer, self.index.len(), docs.len());
        Matcher::of_set(docs.into(), Origin::Tag { name, idf }, weight)
    }

    fn tags(&mut self, field: &Field, values: &'i [Vec<Word<'i>>], weight: f64) -> Built<'i> {
        let Some(tags) = self.index.tags(field.id) else { return Ok(Matcher::nothing()) };
        let weight = if self.options.scores_tags { weight } else { 0.0 };
        let mut children = Vec::with_capacity(values.len());
        for words in values {
            let name: Cow<'_, [u8]> = match &words[..] {
                [Word { text, form: Form::Plain | Form::Verbatim }] => Cow::Borrowed(text),
                [word] => {
                    let tag =
                        |builder: &Self, name, docs| builder.tag(Cow::Borrowed(name), docs, 1.0);
                    children.push(self.pattern(
                        word,
                        |start| tags.tags_from(start),
                        weight,
                        tag,
                    )?);
                    continue;
                }
                _ => Vec::from_iter(words.iter().map(|word| &*word.text)).join(&b' ').into(),
            };
            children.extend(tags.get(&name).map(|docs| self.tag(name, docs, weight)));
        }
        Ok(union(children, Alternatives::Tags, weight))
    }

    fn pattern<T, I: Iterator<Item = (&'i [u8], T)>>(
        &mut self,
        word: &'i Word<'i>,
        from: impl Fn(&[u8]) -> I,
        weight: f64,
        matcher: impl Fn(&Self, &'i [u8], T) -> Matcher<'i>,
    ) -> Built<'i> {
        if matches!(word.form, Form::Affixed(_)) && word.text.len() < self.options.min_prefix {
            return Ok(Matcher::nothing());
        }
        let (mut children, mut is_cut) = (Vec::new(), false);
        pattern::expand(word, from, self.deadline, |name, value| {
            is_cut = children.len() == self.options.max_expansions;
            if !is_cut {
                children.push(matcher(self, name, value));
            }
            !is_cut && self.expansions + children.len() <= MAX_TERMS
        });
        self.has_cut_pattern |= is_cut;
        self.expansions += children.len();
        if self.expansions > MAX_TERMS {
            return Err(QueryError::TooManyTerms);
        }
        Ok(union(children, Alternatives::Pattern(word.form, &word.text), weight))
    }

    fn within(&self, places: &NumericIndex, circle: &Circle<'_>) -> Docs<'i> {
        let (Some(center), Some(radius_m)) =
            (Point::new(circle.longitude, circle.latitude), circle.radius_m())
        else {
            return Docs::NONE;
        };
        let docs = Vec::from_iter(
            places.within(center, radius_m).take_while(|_| !self.deadline.is_past_after(4)),
        );
        Docs::of_runs([&docs[..]].into_iter(), docs.len(), self.index.id_limit())
    }
}
