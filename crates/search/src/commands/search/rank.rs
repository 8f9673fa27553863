//! Finds the first matches in the order of a search, and counts them all.

use std::borrow::Cow;
use std::cmp::Ordering;

use ruddle_config::Scorer;
use ruddle_dispatch::Scope;
use ruddle_json::{ValueRef, View};
use ruddle_keyspace::Keyspace;

use super::request::{Direction, Request};
use crate::document::{Document, Value};
use crate::index::{DocId, Index, NumericIndex, SortValue};
use crate::query::{Docs, Matches, Query, QueryError, Top};
use crate::schema::{Field, FieldKind, Schema};

/// What the matches are sorted by. Those that are equal are in the order of their ids.
#[derive(Clone, Copy)]
pub(super) enum Order<'a> {
    Score,
    Field(&'a Field, Direction),
    /// That of a vector clause.
    Distance(usize, Direction),
}

impl<'a> Order<'a> {
    pub(super) fn new(
        request: &Request<'_>,
        query: &Query<'_>,
        schema: &'a Schema,
    ) -> Result<Self, QueryError> {
        let Some((name, direction)) = request.sort_by else { return Ok(Self::Score) };
        match (query.distance_names().find(|&(distance, _)| distance == name), schema.field(name)) {
            (Some((_, clause)), _) => Ok(Self::Distance(clause, direction)),
            (None, Some(field)) => Ok(Self::Field(field, direction)),
            (None, None) => Err(QueryError::UnknownSortField(name.to_vec())),
        }
    }
}

pub(super) enum SortKey<'a> {
    Number(f64),
    Text(Cow<'a, [u8]>),
    Missing,
}

impl SortKey<'_> {
    /// A document that lacks the field is last in both directions.
    #[inline]
    pub(super) fn compare(&self, other: &Self, direction: Direction) -> Ordering {
        let order = match (self, other) {
            // Adding zero makes -0 and 0 one value.
            (Self::Number(a), Self::Number(b)) => (a + 0.0).total_cmp(&(b + 0.0)),
            (Self::Text(a), Self::Text(b)) => a.cmp(b),
            (Self::Number(_), Self::Text(_)) => Ordering::Less,
            (Self::Text(_), Self::Number(_)) => Ordering::Greater,
            _ => return matches!(self, Self::Missing).cmp(&matches!(other, Self::Missing)),
        };
        direction.apply(order)
    }

    fn of_json(json: ValueRef<'_>) -> SortKey<'_> {
        match json.view() {
            View::String(text) => SortKey::Text(text.as_bytes().into()),
            View::Bool(flag) => SortKey::Text(if flag { &b"true"[..] } else { b"false" }.into()),
            View::Integer(number) => SortKey::Number(number as f64),
            View::Unsigned(number) => SortKey::Number(number as f64),
            View::Float(number) => SortKey::Number(number),
            View::Array(items) => items.iter().next().map_or(SortKey::Missing, Self::of_json),
            View::Null | View::Object(_) => SortKey::Missing,
        }
    }
}

impl Direction {
    #[inline]
    fn apply(self, order: Ordering) -> Ordering {
        if self == Self::Descending { order.reverse() } else { order }
    }
}

pub(super) struct Ranked<'a> {
    pub(super) doc: DocId,
    /// Before [`Matches::final_score`], and 0 if it was not computed.
    pub(super) score: f64,
    pub(super) key: SortKey<'a>,
}

/// Whether every match must be scored, and not just those of the page.
pub(super) fn is_scored(
    request: &Request<'_>,
    order: Order<'_>,
    matches: &Matches<'_>,
    scope: Scope,
) -> bool {
    let shows_scores = request.layout.has_scores || scope == Scope::Shard;
    let needs_best = shows_scores && request.options.scorer == Scorer::Bm25StdNorm;
    !request.page.is_empty()
        && (needs_best || matches!(order, Order::Score) && !matches.has_constant_score())
}

/// The number of matches, and the first `limit` of them.
pub(super) fn rank<'a>(
    matches: &mut Matches<'_>,
    index: &'a Index,
    db: &'a Keyspace,
    order: Order<'_>,
    is_scored: bool,
    limit: usize,
) -> Result<(usize, Vec<Ranked<'a>>), QueryError> {
    let unsorted = |(doc, score)| Ranked { doc, score, key: SortKey::Missing };
    let mut total = 0;
    if let (Order::Score, true) = (order, is_scored) {
        let mut top = Top::new(limit, |a: &(DocId, f64), b: &(DocId, f64)| {
            b.1.total_cmp(&a.1).then(a.0.cmp(&b.0))
        });
        matches.each_scored(|doc, score| {
            total += 1;
            top.offer((doc, score));
        });
        return Ok((total, top.into_sorted().into_iter().map(unsorted).collect()));
    }
    let mut scores = Vec::new();
    let docs = if is_scored {
        matches.each_scored(|doc, score| scores.push((doc, score)));
        Docs::Listed(scores.iter().map(|&(doc, _)| doc).collect())
    } else {
        matches.docs()
    };
    let mut outcome = Ok(());
    let mut ranked = match order {
        _ if limit == 0 => Vec::new(),
        Order::Score => {
            let mut first = Vec::with_capacity(limit.min(docs.len()));
            docs.each_while(|doc| {
                first.push(unsorted((doc, 0.0)));
                first.len() < limit
            });
            first
        }
        Order::Distance(clause, direction) => by_key(&docs, matches, direction, limit, 1, |doc| {
            matches.distance(clause, doc).map_or(SortKey::Missing, SortKey::Number)
        }),
        Order::Field(field, direction) if field.is_sortable || field.kind == FieldKind::Numeric => {
            let walked = index.numbers(field.id).filter(|_| field.kind == FieldKind::Numeric);
            walked.and_then(|numbers| by_walking(&docs, numbers, direction, limit)).unwrap_or_else(
                || {
                    by_key(&docs, matches, direction, limit, 1, |doc| {
                        match index.sort_value(doc, field.id) {
                            Some(SortValue::Number(number)) => SortKey::Number(number),
                            Some(SortValue::Text(text)) => SortKey::Text(text.into()),
                            None => SortKey::Missing,
                        }
                    })
                },
            )
        }
        Order::Field(field, direction) => by_key(&docs, matches, direction, limit, 16, |doc| {
            let document = Document::open(db, index.key(doc), index.schema().source);
            let found = document.map_or(Ok(None), |document| document.first(&field.identifier));
            match found.map_err(|error| outcome = Err(error)).unwrap_or_default() {
                Some(Value::Field(ruddle_datatypes::listpack::Element::Bytes(text))) => {
                    SortKey::Text(text.into())
                }
                Some(Value::Field(other)) => SortKey::Text(other.to_vec().into()),
                Some(Value::Json(json)) => SortKey::of_json(json),
                None => SortKey::Missing,
            }
        }),
    };
    outcome?;
    for it in &mut ranked {
        it.score =
            scores.binary_search_by_key(&it.doc, |&(doc, _)| doc).map_or(0.0, |at| scores[at].1);
    }
    Ok((docs.len(), ranked))
}

/// `steps` is what one key costs, for the deadline.
#[inline]
fn by_key<'a>(
    docs: &Docs<'_>,
    matches: &Matches<'_>,
    direction: Direction,
    limit: usize,
    steps: usize,
    mut key_of: impl FnMut(DocId) -> SortKey<'a>,
) -> Vec<Ranked<'a>> {
    let mut top = Top::new(limit, |a: &Ranked<'a>, b: &Ranked<'a>| {
        a.key.compare(&b.key, direction).then(direction.apply(a.doc.cmp(&b.doc)))
    });
    docs.each_while(|doc| {
        top.offer(Ranked { doc, score: 0.0, key: key_of(doc) });
        !matches.deadline.is_past_after(steps)
    });
    top.into_sorted()
}

/// Where many documents match, the first are found soonest by reading the field's index in order.
/// It gives up once it has read as many as there are matches.
fn by_walking<'a>(
    docs: &Docs<'_>,
    numbers: &NumericIndex,
    direction: Direction,
    limit: usize,
) -> Option<Vec<Ranked<'a>>> {
    let count = docs.len();
    if numbers.is_multi_valued()
        || limit.saturating_mul(numbers.len()) >= count.saturating_mul(count) / 2
    {
        return None;
    }
    let (mut rising, mut falling) = (numbers.entries(..), numbers.entries(..).rev());
    let entries: &mut dyn Iterator<Item = _> =
        if direction == Direction::Ascending { &mut rising } else { &mut falling };
    let matching = entries.take(count).filter(|&(_, doc)| docs.contains(doc)).take(limit);
    let first = Vec::from_iter(matching.map(|(number, doc)| Ranked {
        doc,
        score: 0.0,
        key: SortKey::Number(number),
    }));
    (first.len() == limit).then_some(first)
}
