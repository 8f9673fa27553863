//! Finding the nearest vectors of a store: by a walk whose best are measured exactly, or by a scan where that is
//! as quick or the walk falls short.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use crate::hnsw::{Candidate, Graph};
use crate::kernels::vectorized;
use crate::store::{Certainty, Node, Probe, Store};

/// A scan of this many vectors costs about what a walk does for each unit of `ef`.
const SCANNED_PER_EF: usize = 8;

/// A scan passes about this many vectors that a cheap filter refuses while a walk expands one node.
const SCANNED_PER_EXPANSION: usize = 64;

/// A node and its exact distance.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Found {
    pub(crate) distance: f64,
    pub(crate) node: Node,
}

impl Eq for Found {}

impl Ord for Found {
    fn cmp(&self, other: &Self) -> Ordering {
        self.distance.total_cmp(&other.distance).then(self.node.cmp(&other.node))
    }
}

impl PartialOrd for Found {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Which nodes may be found.
#[derive(Clone, Copy)]
pub(crate) enum Filter<'a> {
    All,
    /// Asking costs less than a distance. A walk that finds too few gives way to a scan.
    Cheap(&'a dyn Fn(Node) -> bool),
    /// Asking costs more. A walk returns what it has once it has expanded `effort` nodes.
    Costly {
        accepts: &'a dyn Fn(Node) -> bool,
        effort: usize,
    },
}

/// One question to a store.
#[derive(Clone, Copy)]
pub(crate) struct Finder<'a> {
    pub(crate) store: &'a Store,
    /// Without it the answer is exact.
    pub(crate) graph: Option<&'a Graph>,
    pub(crate) probe: Probe<'a>,
}

impl Finder<'_> {
    /// The `k` nearest nodes, nearest first.
    pub(crate) fn nearest(self, k: usize, ef: usize, filter: Filter<'_>) -> Vec<Found> {
        let Self { store, probe, .. } = self;
        let (len, ef) = (store.len() as usize, ef.max(k));
        if k == 0 {
            return Vec::new();
        }
        let walked = self.graph_for(ef).and_then(|graph| match filter {
            Filter::All => Some(graph.search(store, probe, ef)).filter(|found| found.len() >= k),
            Filter::Cheap(accepts) => {
                let mut effort = 2 * ef + len / SCANNED_PER_EXPANSION;
                let found = graph.search_filtered(store, probe, ef, accepts, &mut effort);
                (effort > 0 && found.len() >= k).then_some(found)
            }
            Filter::Costly { accepts, mut effort } => {
                Some(graph.search_filtered(store, probe, ef, accepts, &mut effort))
            }
        });
        match walked {
            Some(candidates) => self.measure(&candidates, k),
            None => self.scan(k, f64::INFINITY, filter),
        }
    }

    /// The nodes no further than `radius`, nearest first. The walk widens until a good part of what it finds
    /// is further than that by the fraction `epsilon`.
    pub(crate) fn within(self, radius: f64, epsilon: f64) -> Vec<Found> {
        let Self { store, probe, .. } = self;
        let boundary = radius + radius.abs() * epsilon.max(0.0);
        let mut ef = 64;
        while let Some(graph) = self.graph_for(ef) {
            let candidates = graph.search(store, probe, ef);
            if candidates.get(ef / 2).is_some_and(|middle| f64::from(middle.distance()) > boundary)
            {
                let mut found = Vec::from_iter(candidates.iter().filter_map(|candidate| {
                    let node = candidate.node();
                    let distance =
                        store.distance_within(probe, node, radius, Certainty::Certain)?;
                    Some(Found { distance, node })
                }));
                found.sort_unstable();
                return found;
            }
            ef *= 4;
        }
        self.scan(usize::MAX, radius, Filter::All)
    }

    /// The graph, if a walk of this width is quicker than a scan.
    fn graph_for(&self, ef: usize) -> Option<&Graph> {
        self.graph.filter(|_| self.store.len() as usize > ef.saturating_mul(SCANNED_PER_EF))
    }

    /// The best `k` of a walk's candidates, by their exact distances.
    fn measure(self, candidates: &[Candidate], k: usize) -> Vec<Found> {
        /// Estimates err by similar amounts, so after this many that are clearly too far, the rest are too.
        const PATIENCE: usize = 3;
        let (mut best, mut misses) = (Best::new(k, f64::INFINITY), 0);
        let likely_best = &candidates[..k.min(candidates.len())];
        likely_best.iter().take(2).for_each(|first| self.store.prefetch_remainder(first.node()));
        for (at, node) in candidates.iter().map(|candidate| candidate.node()).enumerate() {
            if let Some(later) = likely_best.get(at + 2) {
                self.store.prefetch_remainder(later.node());
            }
            match self.store.distance_within(self.probe, node, best.limit, Certainty::Likely) {
                Some(distance) => {
                    best.add(Found { distance, node });
                    misses = 0;
                }
                None if misses == PATIENCE + k / 8 => break,
                None => misses += 1,
            }
        }
        best.found.into_sorted_vec()
    }

    fn scan(self, k: usize, radius: f64, filter: Filter<'_>) -> Vec<Found> {
        let mut best = Best::new(k, radius);
        vectorized(
            #[inline(always)]
            || {
                for node in 0..self.store.len() {
                    if !matches!(filter, Filter::Cheap(accepts) if !accepts(node))
                        && let Some(distance) = self.store.distance_within(
                            self.probe,
                            node,
                            best.limit,
                            Certainty::Certain,
                        )
                        && !matches!(filter, Filter::Costly { accepts, .. } if !accepts(node))
                    {
                        best.add(Found { distance, node });
                    }
                }
            },
        );
        best.found.into_sorted_vec()
    }
}

/// The `k` nearest so far.
struct Best {
    found: BinaryHeap<Found>,
    k: usize,
    /// Nothing further than this can be among them.
    limit: f64,
}

impl Best {
    fn new(k: usize, limit: f64) -> Self {
        Self { found: BinaryHeap::with_capacity(k.min(128)), k, limit }
    }

    fn add(&mut self, found: Found) {
        if self.found.len() < self.k {
            self.found.push(found);
        } else if let Some(mut worst) = self.found.peek_mut().filter(|worst| found < **worst) {
            *worst = found;
        }
        if let Some(worst) = self.found.peek().filter(|_| self.found.len() == self.k) {
            self.limit = worst.distance;
        }
    }
}
