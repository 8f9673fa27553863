//! The matches of a query as the first rows of a pipeline.

use super::run::Consumer;
use super::table::{Cell, Slot, Table};
use crate::expression::{ExpressionError, Value};
use crate::index::DocId;
use crate::query::{Docs, Match, Matches};

/// What the query itself puts in a row.
pub(super) struct Seeds {
    /// Each vector clause with its slot. `KNN` is the first.
    pub(super) distances: Vec<(usize, Slot)>,
    pub(super) score: Option<Slot>,
    pub(super) terms: Option<Slot>,
    pub(super) k: Option<usize>,
    /// Whether a score is a share of the best.
    pub(super) is_normalized: bool,
}

impl Seeds {
    /// Whether they depend on the matches of all shards, so that a shard can run no step.
    pub(super) fn are_global(&self) -> bool {
        self.k.is_some() || self.is_normalized
    }

    pub(super) fn width(&self) -> usize {
        let slots =
            self.distances.iter().map(|&(_, slot)| slot).chain(self.score).chain(self.terms);
        slots.max().map_or(0, |last| last + 1)
    }
}

/// The matches of a query, in the order in which they enter the pipeline.
pub(super) enum Found<'a> {
    Plain(Docs<'a>),
    /// With their terms by document, if those are wanted.
    Detailed(Vec<Match>, Vec<(DocId, Value<'a>)>),
}

impl<'a> Found<'a> {
    pub(super) fn new(matches: &mut Matches<'a>, seeds: &Seeds, is_profiled: bool) -> Self {
        let is_scored = seeds.score.is_some() || is_profiled;
        if !is_scored && seeds.terms.is_none() && seeds.k.is_none() {
            return Self::Plain(matches.docs());
        }
        let rewound = seeds.terms.map(|_| matches.rewound());
        let (all, mut terms) = (matches.collect(is_scored), Vec::new());
        if let Some(mut rewound) = rewound {
            let mut docs = Vec::from_iter(all.iter().map(|found| found.doc));
            docs.sort_unstable();
            for doc in docs {
                if matches.deadline.is_past_after(4) {
                    break;
                }
                let details = matches.details(&mut rewound, doc, false);
                terms.push((
                    doc,
                    Value::List(details.terms.iter().map(|term| Value::Borrowed(term.0)).collect()),
                ));
            }
        }
        Self::Detailed(all, terms)
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::Plain(docs) => docs.len(),
            Self::Detailed(all, _) => all.len(),
        }
    }

    fn each_while(&self, mut visit: impl FnMut(Match) -> bool) {
        match self {
            Self::Plain(docs) => docs.each_while(|doc| visit(Match { doc, score: 0.0 })),
            Self::Detailed(all, _) => _ = all.iter().all(|&found| visit(found)),
        }
    }

    #[inline]
    fn seed(&self, row: &mut [Cell<'a>], found: Match, seeds: &Seeds, matches: &Matches<'_>) {
        for &(clause, slot) in &seeds.distances {
            row[slot] = matches.distance(clause, found.doc).map(Value::Number);
        }
        if let Some(slot) = seeds.score {
            row[slot] = Some(Value::Number(found.score));
        }
        if let (Some(slot), Self::Detailed(_, terms)) = (seeds.terms, self) {
            row[slot] = terms
                .binary_search_by_key(&found.doc, |it| it.0)
                .ok()
                .map(|at| terms[at].1.clone());
        }
    }

    pub(super) fn feed(
        &self,
        consumer: &mut Consumer<'a>,
        seeds: &Seeds,
        matches: &Matches<'_>,
    ) -> Result<(), ExpressionError> {
        let (mut outcome, passes_all) = (Ok(()), consumer.need_not_count());
        self.each_while(|found| {
            self.seed(&mut consumer.row, found, seeds, matches);
            consumer.push(found.doc).unwrap_or_else(|error| {
                outcome = Err(error);
                false
            })
        });
        if passes_all {
            consumer.passed = self.len();
        }
        outcome
    }

    /// The rows before any step, `width` wide.
    pub(super) fn to_table(&self, width: usize, seeds: &Seeds, matches: &Matches<'_>) -> Table<'a> {
        let (mut table, mut row) = (Table::new(width), vec![None; width]);
        self.each_while(|found| {
            self.seed(&mut row, found, seeds, matches);
            table.push(found.doc, row.iter_mut().map(Option::take));
            true
        });
        table
    }
}
