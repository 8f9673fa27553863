//! Walking the graph toward a vector.

use super::frontier::{Beam, Frontier, Heaps, Visited};
use super::{Candidate, Graph};
use crate::store::{Node, Probe, Store};

/// The width of a walk on the levels that only lead down. A width of 1 is often trapped in the wrong cluster.
const DESCENT_WIDTH: usize = 3;

const SHORT_BATCH_LEN: usize = 16;

impl Graph {
    /// About the `ef` nodes nearest to `probe`, nearest first.
    pub(crate) fn search(&self, store: &Store, probe: Probe<'_>, ef: usize) -> Vec<Candidate> {
        self.search_level(store, probe, 0, &self.descend(store, probe, 0), ef)
    }

    /// As [`search`](Self::search), among the nodes that `accepts`. Each expanded node takes one from
    /// `effort`, and the walk ends early when none is left.
    pub(crate) fn search_filtered(
        &self,
        store: &Store,
        probe: Probe<'_>,
        ef: usize,
        accepts: &dyn Fn(Node) -> bool,
        effort: &mut usize,
    ) -> Vec<Candidate> {
        self.walk(store, probe, 0, &self.descend(store, probe, 0), Heaps::new(ef, accepts, effort))
    }

    /// The nodes from which to search `level`.
    pub(super) fn descend(&self, store: &Store, probe: Probe<'_>, level: usize) -> Vec<Candidate> {
        let distance = store.estimate(probe, store.probe(self.entry));
        let mut starts = vec![Candidate::new(distance, self.entry)];
        for above in (level + 1..self.levels.len()).rev() {
            starts = self.search_level(store, probe, above, &starts, DESCENT_WIDTH);
        }
        starts
    }

    pub(super) fn search_level(
        &self,
        store: &Store,
        probe: Probe<'_>,
        level: usize,
        starts: &[Candidate],
        ef: usize,
    ) -> Vec<Candidate> {
        if ef <= Beam::MAX_WIDTH {
            self.walk(store, probe, level, starts, Beam::new(ef))
        } else {
            self.walk(store, probe, level, starts, Heaps::new(ef, &|_| true, &mut { usize::MAX }))
        }
    }

    fn walk(
        &self,
        store: &Store,
        probe: Probe<'_>,
        level: usize,
        starts: &[Candidate],
        mut frontier: impl Frontier,
    ) -> Vec<Candidate> {
        let mut visited = Visited::new(store.len());
        for &start in starts {
            visited.extend(&[start.node()]);
            if start < frontier.limit() {
                frontier.add(start);
            }
        }
        let (mut estimates, mut near) = (Vec::with_capacity(64), Vec::with_capacity(64));
        while let Some(node) = frontier.next() {
            let known = visited.nodes().len();
            visited.extend(self.links(node, level));
            // A short batch leaves the memory idle, so the runner-up's neighbours join it.
            if visited.nodes().len() - known < SHORT_BATCH_LEN
                && let Some(node) = frontier.next()
            {
                visited.extend(self.links(node, level));
            }
            let new = &visited.nodes()[known..];
            store.estimate_all(probe, new, &mut estimates);

            // Few pass, and which ones cannot be predicted, so they are picked without a branch.
            let (limit, mut count) = (frontier.limit(), 0);
            near.resize(near.len().max(new.len()), limit);
            for (&distance, &node) in std::iter::zip(&estimates, new) {
                let candidate = Candidate::new(distance, node);
                near[count] = candidate;
                count += usize::from(candidate < limit);
            }
            for &candidate in &near[..count] {
                if candidate < frontier.limit() {
                    self.levels[0].prefetch(candidate.node());
                    frontier.add(candidate);
                }
            }
        }
        frontier.finish()
    }
}
