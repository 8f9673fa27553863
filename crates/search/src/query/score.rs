//! The scorers. Each adds up the leaves by which a document matches, times the weights above them.
//!
//! Constants are single-precision where Redis's are, so that scores agree to the last digit.

use ruddle_config::Scorer;
use ruddle_keyspace::Keyspace;

use super::QueryOptions;
use super::matcher::{Alternatives, Kind, Matcher, Origin};
use super::proximity::Positions;
use crate::document::Document;
use crate::index::{DocId, Index};

const K1: f32 = 1.2;

/// The inverse frequency of a term that is in `matching` of `total` documents.
pub(super) fn idf(scorer: Scorer, total: usize, matching: usize) -> f64 {
    if is_okapi(scorer) {
        (1.0 + (total.saturating_sub(matching) as f64 + 0.5) / (matching as f64 + 0.5)).ln()
    } else {
        (1 + (total + 1) / matching.max(1)).ilog2().into()
    }
}

fn is_okapi(scorer: Scorer) -> bool {
    matches!(scorer, Scorer::Bm25Std | Scorer::Bm25StdNorm | Scorer::Bm25StdTanh)
}

/// How a leaf of a matcher is in a document.
#[derive(Clone, Copy)]
pub(super) enum Leaf<'m> {
    /// A term or a tag.
    Term {
        name: &'m [u8],
        frequency: f64,
        idf: f64,
    },
    All,
    /// A condition that has no terms, and counts once or not at all.
    Condition {
        frequency: f64,
    },
}

impl<'m> Leaf<'m> {
    #[inline]
    pub(super) fn of(kind: &'m Kind<'_>) -> Self {
        match kind {
            Kind::Term(term) => Self::Term {
                name: term.name,
                frequency: term.cursor.frequency().into(),
                idf: term.idf,
            },
            Kind::Set(_, Origin::Tag { name, idf }) => {
                Self::Term { name, frequency: 1.0, idf: *idf }
            }
            Kind::Set(_, Origin::All) => Self::All,
            Kind::Range(..)
            | Kind::Set(_, Origin::Range(_) | Origin::Radius | Origin::Missing(_)) => {
                Self::Condition { frequency: 1.0 }
            }
            _ => Self::Condition { frequency: 0.0 },
        }
    }

    #[inline]
    pub(super) fn frequency_and_idf(self) -> (f64, f64) {
        match self {
            Self::Term { frequency, idf, .. } => (frequency, idf),
            Self::All => (1.0, 1.0),
            Self::Condition { frequency } => (frequency, 1.0),
        }
    }
}

/// Scores the documents of one query.
pub(super) struct Scoring<'i> {
    pub(super) scorer: Scorer,
    pub(super) index: &'i Index,
    db: &'i Keyspace,
    pub(super) average_length: f64,
    pub(super) tanh_factor: u32,
    pub(super) payload: &'i [u8],
    positions: Positions,
}

impl<'i> Scoring<'i> {
    pub(super) fn new(index: &'i Index, db: &'i Keyspace, options: &QueryOptions<'i>) -> Self {
        Self {
            scorer: options.scorer,
            index,
            db,
            average_length: index.total_length() as f64 / index.len().max(1) as f64,
            tanh_factor: options.tanh_factor,
            payload: options.payload,
            positions: Positions::default(),
        }
    }

    /// Whether all the documents that `root` matches have the same score.
    pub(super) fn is_constant(&self, root: &Matcher<'_>) -> bool {
        let is_uniform = self.index.schema().score_field.is_none();
        match self.scorer {
            scorer if is_okapi(scorer) => {
                !has_terms(root) || is_uniform && self.average_length == 0.0 && has_one_way(root)
            }
            Scorer::DocScore => is_uniform,
            _ => false,
        }
    }

    /// The score of `doc`, on which `root` stands. That of `BM25STD.NORM` is yet to be divided by the best.
    #[inline]
    pub(super) fn score(&mut self, root: &Matcher<'_>, doc: DocId) -> f64 {
        let own = f64::from(self.index.score(doc));
        match self.scorer {
            Scorer::Bm25Std | Scorer::Bm25StdNorm => own * self.sum(root, doc),
            Scorer::Bm25StdTanh => {
                (1.0 / f64::from(self.tanh_factor) * (own * self.sum(root, doc))).tanh()
            }
            Scorer::Bm25 => own * self.sum(root, doc) / self.spread(root, doc) as f64,
            Scorer::TfIdf | Scorer::TfIdfDocNorm => match self.norm(doc) {
                0 => 0.0,
                norm => own * self.sum(root, doc) / f64::from(norm) / self.spread(root, doc) as f64,
            },
            Scorer::DisMax => self.sum(root, doc),
            Scorer::DocScore => own,
            Scorer::Hamming => {
                self.differing_bits(doc).map_or(0.0, |bits| 1.0 / (bits as f64 + 1.0))
            }
        }
    }

    /// The weighted sum of the leaves of `node`.
    #[inline]
    pub(super) fn sum(&self, node: &Matcher<'_>, doc: DocId) -> f64 {
        let k1 = f64::from(K1);
        match self.scorer {
            Scorer::Bm25Std | Scorer::Bm25StdNorm | Scorer::Bm25StdTanh => {
                let length = f64::from(0.75 * self.index.length(doc) as f32);
                let relative_length =
                    if length == 0.0 { 0.0 } else { length / self.average_length };
                let saturation = k1 * (0.25 + relative_length);
                sum(
                    node,
                    doc,
                    &|a, b| a + b,
                    &|leaf, weight| match (leaf, leaf.frequency_and_idf()) {
                        (Leaf::Condition { .. }, _) => 0.0,
                        (_, (frequency, idf)) => {
                            weight * idf * frequency * f64::from(K1 + 1.0)
                                / (frequency + saturation)
                        }
                    },
                )
            }
            Scorer::Bm25 => sum(node, doc, &|a, b| a + b, &|leaf, weight| {
                let (frequency, idf) = leaf.frequency_and_idf();
                weight * idf * frequency / (frequency + k1 * (0.5 + 0.5 * self.average_length))
            }),
            Scorer::DisMax => {
                sum(node, doc, &f64::max, &|leaf, weight| weight * leaf.frequency_and_idf().0)
            }
            _ => sum(node, doc, &|a, b| a + b, &|leaf, weight| {
                let (frequency, idf) = leaf.frequency_and_idf();
                weight * frequency * idf
            }),
        }
    }

    /// What TF-IDF divides the frequencies by.
    pub(super) fn norm(&self, doc: DocId) -> u32 {
        if self.scorer == Scorer::TfIdf {
            self.index.max_frequency(doc)
        } else {
            self.index.length(doc)
        }
    }

    /// How far apart the outermost clauses stand in `doc`.
    pub(super) fn spread(&mut self, root: &Matcher<'_>, doc: DocId) -> u64 {
        match &root.kind {
            Kind::And(intersection) => self.positions.spread(intersection.children.iter(), doc),
            Kind::Or(union) if !matches!(union.alternatives, Alternatives::Pattern(..)) => {
                self.positions.spread(union.children_on(doc), doc)
            }
            Kind::Optional(child, _) if child.is_on(doc) => self.spread(child, doc),
            _ => 1,
        }
    }

    /// In how many bits the payloads of `doc` and of the query differ, if they are equally long.
    pub(super) fn differing_bits(&self, doc: DocId) -> Option<u64> {
        let schema = self.index.schema();
        let document = Document::open(self.db, self.index.key(doc), schema.source)?;
        let payload = document.field(schema.payload_field.as_ref()?.text())?;
        let payload = payload.text();
        let bits = payload.iter().zip(self.payload).map(|(a, b)| u64::from((a ^ b).count_ones()));
        (!payload.is_empty() && payload.len() == self.payload.len()).then(|| bits.sum())
    }
}

/// `unite` joins the scores of a union's children.
#[inline(always)]
fn sum(
    node: &Matcher<'_>,
    doc: DocId,
    unite: &impl Fn(f64, f64) -> f64,
    leaf: &impl Fn(Leaf<'_>, f64) -> f64,
) -> f64 {
    match &node.kind {
        Kind::And(_) | Kind::Or(_) | Kind::Optional(..) => sum_children(node, doc, unite, leaf),
        kind => leaf(Leaf::of(kind), node.weight),
    }
}

fn sum_children(
    node: &Matcher<'_>,
    doc: DocId,
    unite: &impl Fn(f64, f64) -> f64,
    leaf: &impl Fn(Leaf<'_>, f64) -> f64,
) -> f64 {
    let score = |child| sum(child, doc, unite, leaf);
    match &node.kind {
        Kind::And(intersection) => {
            node.weight * intersection.children.iter().map(score).fold(0.0, |a, b| a + b)
        }
        Kind::Or(union) if matches!(union.alternatives, Alternatives::Pattern(..)) => {
            node.weight * union.children_on(doc).next().map_or(0.0, score)
        }
        Kind::Or(union) => node.weight * union.children_on(doc).map(score).fold(0.0, unite),
        Kind::Optional(child, _) if child.is_on(doc) => score(child),
        _ => 0.0,
    }
}

/// Whether any leaf counts for BM25.
fn has_terms(node: &Matcher<'_>) -> bool {
    match &node.kind {
        Kind::And(intersection) => intersection.children.iter().any(has_terms),
        Kind::Or(union) => union.children.iter().any(has_terms),
        Kind::Optional(child, _) => has_terms(child),
        kind => matches!(kind, Kind::Term(_) | Kind::Set(_, Origin::Tag { .. } | Origin::All)),
    }
}

/// Whether every match has the same tags and no terms.
fn has_one_way(node: &Matcher<'_>) -> bool {
    match &node.kind {
        Kind::And(intersection) => intersection.children.iter().all(has_one_way),
        Kind::Term(_) | Kind::Or(_) | Kind::Optional(..) => !has_terms(node),
        _ => true,
    }
}
