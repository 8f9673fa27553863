//! A query that is under way on one index.

use ruddle_config::{OnTimeout, Scorer};
use ruddle_keyspace::Keyspace;
use ruddle_resp::Value;
use ruddle_vectors::Neighbor;

use super::build::{Builder, intersection, of_neighbors};
use super::docs::{Docs, END};
use super::matcher::{Kind, Matcher};
use super::profile::{Detail, READS, entries, profile, status};
use super::score::Scoring;
use super::syntax::Extent;
use super::vector::Policy;
use super::{Deadline, Query, QueryError, plan};
use crate::index::{DocId, Index};

/// Tells the documents that are this server's to show, unless all are.
pub(super) type Shown<'i> = Option<Box<dyn Fn(DocId) -> bool + 'i>>;

/// Why an answer may lack some matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Warning {
    Timeout,
    PatternCut,
}

impl Warning {
    pub(crate) fn text(self) -> &'static str {
        match self {
            Self::Timeout => "Timeout limit was reached",
            Self::PatternCut => "Max prefix expansions limit was reached",
        }
    }
}

/// A document that matches.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Match {
    pub(crate) doc: DocId,
    pub(crate) score: f64,
}

/// What is known of a match beyond its id.
pub(crate) struct Details<'i> {
    /// Before [`Matches::final_score`].
    pub(crate) score: f64,
    /// The terms by which it matches, with their inverse frequencies.
    pub(crate) terms: Vec<(&'i [u8], f64)>,
    pub(crate) report: Option<Value>,
}

/// A score as a share of the best.
pub(crate) fn normalized(score: f64, best: f64) -> f64 {
    if best == 0.0 { score } else { score / best }
}

/// The matches of a query, but for those in hidden slots. Read them once, by [`collect`](Self::collect),
/// [`each_scored`](Self::each_scored) or [`docs`](Self::docs), and then [`finish`](Self::finish).
pub(crate) struct Matches<'i> {
    index: &'i Index,
    root: Matcher<'i>,
    scoring: Scoring<'i>,
    shown: Shown<'i>,
    /// What each vector clause has found, by id. `KNN` is the first.
    neighbors: Vec<Vec<Neighbor>>,
    /// How `KNN` found its documents, and whether it had a filter.
    nearest: Option<(Policy, bool)>,
    pub(crate) deadline: Deadline,
    on_timeout: OnTimeout,
    has_cut_pattern: bool,
    best_score: f64,
}

/// A matcher that has not moved, to look again at a few documents.
pub(crate) struct Rewound<'i>(Matcher<'i>);

impl<'i> Matches<'i> {
    pub(super) fn new(
        query: &'i Query<'i>,
        index: &'i Index,
        db: &'i Keyspace,
    ) -> Result<Self, QueryError> {
        let Query { plan, options } = query;
        let deadline = Deadline::after_ms(options.timeout_ms);
        let shown = index.shown(db).map(|shown| Box::new(shown) as _);
        let by_id = |mut found: Vec<Neighbor>| {
            found.sort_unstable_by_key(|neighbor| neighbor.label);
            found
        };
        let mut neighbors = Vec::with_capacity(plan.vectors.len());
        for search in &plan.vectors {
            neighbors.push(match search.extent {
                Extent::Within(radius) if !deadline.is_past_after(index.len()) => {
                    by_id(search.within(index, radius)?)
                }
                _ => Vec::new(),
            });
        }
        let mut builder = Builder {
            index,
            options,
            deadline: &deadline,
            neighbors: &neighbors,
            expansions: 0,
            has_cut_pattern: false,
        };
        let (mut root, mut nearest) = (builder.node(&plan.root)?, None);
        let has_cut_pattern = builder.has_cut_pattern;
        if let Some(search) = plan.nearest() {
            let is_filtered = !matches!(plan.root.kind, plan::Kind::All);
            let filter = is_filtered.then(|| root.clone().into_docs(index, &deadline));
            let (found, policy) = search.nearest(
                index,
                search.k().unwrap_or(0),
                filter.as_ref(),
                &shown,
                &deadline,
            )?;
            neighbors[0] = by_id(found);
            let found = of_neighbors(&neighbors[0]);
            root = if is_filtered { intersection(vec![found, root], None, 1.0) } else { found };
            nearest = Some((policy, is_filtered));
        }
        Ok(Self {
            index,
            root,
            scoring: Scoring::new(index, db, options),
            shown,
            neighbors,
            nearest,
            deadline,
            on_timeout: options.on_timeout,
            has_cut_pattern,
            best_score: 0.0,
        })
    }

    /// All of them: nearest first for `KNN`, and otherwise by id. Scores are 0 unless `is_scored`.
    pub(crate) fn collect(&mut self, is_scored: bool) -> Vec<Match> {
        let mut all = Vec::new();
        if is_scored {
            self.each_scored(|doc, score| all.push(Match { doc, score }));
            all.iter_mut().for_each(|it| it.score = self.final_score(it.score));
        } else {
            let docs = self.docs();
            all.reserve(docs.len());
            docs.each_while(|doc| {
                all.push(Match { doc, score: 0.0 });
                true
            });
        }
        if self.nearest.is_some() {
            let distance = |it: &Match| self.nearest_distance(it.doc).unwrap_or(f64::INFINITY);
            all.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
        }
        all
    }

    /// Visits each by id, with its score before [`final_score`](Self::final_score).
    #[inline]
    pub(crate) fn each_scored(&mut self, mut visit: impl FnMut(DocId, f64)) {
        let mut doc = self.root.seek(0, &self.deadline);
        while doc != END && !self.deadline.is_past_after(1) {
            if self.shown.as_ref().is_none_or(|shown| shown(doc)) {
                let score = self.scoring.score(&self.root, doc);
                if score > self.best_score {
                    self.best_score = score;
                }
                visit(doc, score);
            }
            doc = self.root.seek(doc + 1, &self.deadline);
        }
    }

    /// All of them as a set, which is quicker than scoring.
    pub(crate) fn docs(&mut self) -> Docs<'i> {
        let docs = std::mem::replace(&mut self.root, Matcher::nothing())
            .into_docs(self.index, &self.deadline);
        match &self.shown {
            Some(shown) => docs.filter(|doc| !self.deadline.is_past_after(1) && shown(doc)),
            None => docs,
        }
    }

    /// Whether all have the same score.
    pub(crate) fn has_constant_score(&self) -> bool {
        self.scoring.is_constant(&self.root)
    }

    /// The highest score that [`each_scored`](Self::each_scored) has met.
    pub(crate) fn best_score(&self) -> f64 {
        self.best_score
    }

    pub(crate) fn final_score(&self, score: f64) -> f64 {
        if self.scoring.scorer == Scorer::Bm25StdNorm {
            normalized(score, self.best_score)
        } else {
            score
        }
    }

    /// A document's distance in a vector clause, by its place in [`Query::distance_names`].
    #[inline]
    pub(crate) fn distance(&self, clause: usize, doc: DocId) -> Option<f64> {
        let found = &self.neighbors[clause];
        found
            .binary_search_by_key(&doc, |neighbor| neighbor.label)
            .ok()
            .map(|at| found[at].distance)
    }

    /// A document's distance in the `KNN` clause.
    pub(crate) fn nearest_distance(&self, doc: DocId) -> Option<f64> {
        self.nearest.and_then(|_| self.distance(0, doc))
    }

    /// Call it before the matches are read.
    pub(crate) fn rewound(&self) -> Rewound<'i> {
        Rewound(self.root.clone())
    }

    /// Looks again at a match, which is not below any that `rewound` was used for.
    pub(crate) fn details(
        &mut self,
        rewound: &mut Rewound<'i>,
        doc: DocId,
        has_report: bool,
    ) -> Details<'i> {
        let Rewound(root) = rewound;
        root.matches(doc, &Deadline::after_ms(0));
        let mut terms = Vec::new();
        root.each_term(doc, &mut |term| terms.push((term.name, term.idf)));
        let report = has_report.then(|| self.scoring.report(root, doc, self.best_score));
        Details { score: self.scoring.score(root, doc), terms, report }
    }

    /// Its `Iterators profile`, once it was read with scores.
    pub(crate) fn profile(&self, detail: Detail) -> Value {
        let Some((policy, is_filtered)) = self.nearest else { return profile(&self.root, detail) };
        let mode = match policy {
            _ if !is_filtered => "STANDARD_KNN",
            Policy::Scan => "HYBRID_ADHOC_BF",
            Policy::Search => "HYBRID_BATCHES",
        };
        let mut parts = vec![
            ("Type", status("VECTOR")),
            (READS, Value::Integer(self.root.matched as i64)),
            ("Vector search mode", status(mode)),
        ];
        if let Kind::And(both) = &self.root.kind {
            parts.extend(
                both.children.last().map(|filter| ("Child iterator", profile(filter, detail))),
            );
        }
        entries(parts)
    }

    /// Fails if the time ran out, unless the server is set to give what it has.
    pub(crate) fn finish(&self) -> Result<Vec<Warning>, QueryError> {
        if self.deadline.is_past() && self.on_timeout == OnTimeout::Fail {
            return Err(QueryError::Timeout);
        }
        let warnings = [
            (self.deadline.is_past(), Warning::Timeout),
            (self.has_cut_pattern, Warning::PatternCut),
        ];
        Ok(warnings
            .into_iter()
            .filter_map(|(applies, warning)| applies.then_some(warning))
            .collect())
    }
}
