//! What a walk remembers: the nodes that it has seen, the best so far, and those yet to be expanded.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::store::Node;

/// A node and its estimated distance, in one word that sorts by distance and then by node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Candidate(u64);

/// Set in a [`Beam`] on a candidate whose links were followed. Hence a graph's limit of 2³¹ nodes.
const EXPANDED: u64 = 1;

impl Candidate {
    const FURTHEST: Self = Self(u64::MAX);

    #[inline(always)]
    pub(crate) fn new(distance: f32, node: Node) -> Self {
        let bits = distance.to_bits();
        let ordered = bits ^ ((bits.cast_signed() >> 31).cast_unsigned() | 1 << 31);
        Self(u64::from(ordered) << 32 | u64::from(node) << 1)
    }

    /// The first of all candidates at this distance.
    #[inline(always)]
    fn before_ties(self) -> Self {
        Self(self.0 >> 32 << 32)
    }

    #[inline(always)]
    pub(crate) fn node(self) -> Node {
        self.0 as u32 >> 1
    }

    #[inline(always)]
    pub(crate) fn distance(self) -> f32 {
        let ordered = (self.0 >> 32) as u32;
        f32::from_bits(ordered ^ ((!ordered.cast_signed() >> 31).cast_unsigned() | 1 << 31))
    }
}

pub(super) trait Frontier {
    /// Only a candidate before this one is worth adding.
    fn limit(&self) -> Candidate;

    fn add(&mut self, candidate: Candidate);

    /// The nearest node whose links are yet to be followed, unless the walk is over.
    fn next(&mut self) -> Option<Node>;

    /// The best candidates, nearest first.
    fn finish(self) -> Vec<Candidate>;
}

/// One sorted array, which is the quickest frontier while moving a part of it is cheap.
pub(super) struct Beam {
    best: Vec<Candidate>,
    width: usize,
    /// All before this place are expanded.
    cursor: usize,
}

impl Beam {
    pub(super) const MAX_WIDTH: usize = 2048;

    pub(super) fn new(width: usize) -> Self {
        Self { best: Vec::with_capacity(width), width, cursor: 0 }
    }
}

impl Frontier for Beam {
    #[inline(always)]
    fn limit(&self) -> Candidate {
        self.best.get(self.width - 1).map_or(Candidate::FURTHEST, |worst| worst.before_ties())
    }

    #[inline(always)]
    fn add(&mut self, candidate: Candidate) {
        self.best.truncate(self.width - 1);
        let at = self.best.partition_point(|&other| other < candidate);
        self.best.insert(at, candidate);
        self.cursor = self.cursor.min(at);
    }

    #[inline(always)]
    fn next(&mut self) -> Option<Node> {
        loop {
            let candidate = self.best.get_mut(self.cursor)?;
            self.cursor += 1;
            if candidate.0 & EXPANDED == 0 {
                candidate.0 |= EXPANDED;
                return Some(candidate.node());
            }
        }
    }

    fn finish(mut self) -> Vec<Candidate> {
        self.best.iter_mut().for_each(|candidate| candidate.0 &= !EXPANDED);
        self.best
    }
}

/// Two heaps, for a wide walk, or one that passes through nodes which may not be among its results.
pub(super) struct Heaps<'a> {
    best: BinaryHeap<Candidate>,
    pending: BinaryHeap<Reverse<Candidate>>,
    width: usize,
    accepts: &'a dyn Fn(Node) -> bool,
    /// How many more nodes may be expanded.
    effort: &'a mut usize,
}

impl<'a> Heaps<'a> {
    pub(super) fn new(
        width: usize,
        accepts: &'a dyn Fn(Node) -> bool,
        effort: &'a mut usize,
    ) -> Self {
        Self { best: BinaryHeap::new(), pending: BinaryHeap::new(), width, accepts, effort }
    }
}

impl Frontier for Heaps<'_> {
    #[inline]
    fn limit(&self) -> Candidate {
        let is_full = self.best.len() == self.width;
        self.best.peek().filter(|_| is_full).map_or(Candidate::FURTHEST, |it| it.before_ties())
    }

    fn add(&mut self, candidate: Candidate) {
        self.pending.push(Reverse(candidate));
        if !(self.accepts)(candidate.node()) {
            return;
        }
        if self.best.len() < self.width {
            self.best.push(candidate);
        } else if let Some(mut worst) = self.best.peek_mut() {
            *worst = candidate;
        }
    }

    fn next(&mut self) -> Option<Node> {
        let Reverse(nearest) =
            self.pending.pop().filter(|nearest| nearest.0.before_ties() <= self.limit())?;
        *self.effort = self.effort.checked_sub(1)?;
        Some(nearest.node())
    }

    fn finish(self) -> Vec<Candidate> {
        let mut best = self.best.into_vec();
        best.sort_unstable();
        best
    }
}

thread_local! {
    /// The bits of the last [`Visited`], all clear, so that a walk does not pay for the size of its graph.
    static SPARE_BITS: Cell<Vec<u64>> = const { Cell::new(Vec::new()) };
}

/// A set of nodes: a bit for each node of the graph, and a list by which to clear them.
pub(super) struct Visited {
    bits: Vec<u64>,
    nodes: Vec<Node>,
}

impl Visited {
    pub(super) fn new(graph_len: u32) -> Self {
        let mut bits = SPARE_BITS.take();
        bits.resize(bits.len().max(graph_len.div_ceil(64) as usize), 0);
        Self { bits, nodes: Vec::with_capacity(1024) }
    }

    /// The members, in the order of their arrival.
    #[inline(always)]
    pub(super) fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    #[inline(always)]
    pub(super) fn contains(&self, node: Node) -> bool {
        self.bits[node as usize / 64] >> (node % 64) & 1 == 1
    }

    /// Adds those of `nodes` that are new, without a branch that depends on them.
    #[inline(always)]
    pub(super) fn extend(&mut self, nodes: &[Node]) {
        let start = self.nodes.len();
        self.nodes.extend_from_slice(nodes);
        let (added, bits) = (&mut self.nodes[start..], &mut self.bits[..]);
        let mut count = 0;
        for &node in nodes {
            let (word, bit) = (&mut bits[node as usize / 64], 1 << (node % 64));
            added[count] = node;
            count += usize::from(*word & bit == 0);
            *word |= bit;
        }
        self.nodes.truncate(start + count);
    }
}

impl Drop for Visited {
    fn drop(&mut self) {
        self.nodes.iter().for_each(|&node| self.bits[node as usize / 64] = 0);
        SPARE_BITS.set(std::mem::take(&mut self.bits));
    }
}
