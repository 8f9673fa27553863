//! A node of an express lane: for each node below it, the first member, its score, and the span.
//!
//! The three are kept in separate arrays, because a search by score reads only the scores and a
//! search by rank only the spans.

use super::{Edges, Member, Node, OfferRecord, Probe, leaf};
use crate::defrag::Mover;
use crate::dict::RecordRef;

/// Makes a node fill the allocator's class of 1280 bytes.
const WIDTH: usize = 31;

pub(super) struct Express {
    len: usize,
    scores: [f64; WIDTH],
    spans: [usize; WIDTH],
    firsts: [Member; WIDTH],
    nodes: [Option<Node>; WIDTH],
}

impl Express {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self {
            len: 0,
            scores: [0.0; WIDTH],
            spans: [0; WIDTH],
            firsts: [Member::NONE; WIDTH],
            nodes: [const { None }; WIDTH],
        })
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn first(&self) -> Member {
        self.firsts[0]
    }

    #[inline]
    pub(super) fn node(&self, index: usize) -> &Node {
        self.nodes[index].as_ref().expect("the first `len` places are filled")
    }

    #[inline]
    pub(super) fn node_mut(&mut self, index: usize) -> &mut Node {
        self.nodes[index].as_mut().expect("the first `len` places are filled")
    }

    /// The number of members below the nodes before `index`.
    #[inline]
    pub(super) fn span_before(&self, index: usize) -> usize {
        self.spans[..index].iter().sum()
    }

    /// The last node that starts before `probe`, or else the first. It starts loading.
    #[inline]
    pub(super) fn route(&self, probe: Probe<'_>) -> usize {
        let (scores, firsts) = (&self.scores[1..self.len], &self.firsts[1..self.len]);
        let index = match probe {
            Probe::BeforeScore(score) => scores.partition_point(|&first| first < score),
            Probe::After(score, _) => {
                let lower = scores.partition_point(|&first| first < score);
                let tied = scores[lower..].iter().take_while(|&&first| first == score).count();
                lower + probe.rank_among(&firsts[lower..lower + tied])
            }
            Probe::BeforeName(_) | Probe::AfterName(_) => probe.rank_among(firsts),
        };
        self.node(index).prefetch();
        index
    }

    /// The node that holds `rank`, and the rank within it. It starts loading.
    #[inline]
    pub(super) fn route_rank(&self, mut rank: usize) -> (usize, usize) {
        let mut index = 0;
        while rank >= self.spans[index] {
            rank -= self.spans[index];
            index += 1;
        }
        self.node(index).prefetch();
        (index, rank)
    }

    /// Returns the node's new right neighbour, if it had to split.
    pub(super) fn insert(
        &mut self,
        record: RecordRef<'_, f64>,
        edges: Edges,
        bytes: &mut usize,
    ) -> Option<Box<Self>> {
        // Sorted input, in either direction, needs no search, and its nodes are loaded already.
        let index = match self.scores[1..self.len] {
            [.., last] if edges.last && record.meta() > last => self.len - 1,
            [second, ..] if edges.first && record.meta() < second => 0,
            _ => self.route(Probe::after(record)),
        };
        let edges =
            Edges { first: edges.first && index == 0, last: edges.last && index + 1 == self.len };
        let split = self.node_mut(index).insert(record, edges, bytes);
        self.spans[index] += 1;
        if edges.first {
            self.refresh_first(index);
        }
        let split = split?;
        self.spans[index] -= split.span();
        if self.len < WIDTH {
            self.link(index + 1, split);
            return None;
        }

        let kept = match edges {
            Edges { first: true, .. } => 1,
            Edges { last: true, .. } => WIDTH - 1,
            _ => WIDTH / 2,
        };
        let mut right = Self::new();
        self.move_tail(kept, &mut right);
        match index.checked_sub(kept) {
            Some(index) => right.link(index + 1, split),
            None => self.link(index + 1, split),
        }
        Some(right)
    }

    /// Brings this node up to date after `count` members left the one at `index`.
    ///
    /// Neighbours join once they would fill no more than three quarters of a node. That keeps the
    /// nodes about 3/8 full at worst, and a joined node far from splitting again.
    pub(super) fn note_removal(&mut self, index: usize, count: usize, bytes: &mut usize) {
        self.spans[index] -= count;
        if self.spans[index] == 0 {
            *bytes -= self.unlink(index).own_bytes();
            return;
        }
        self.refresh_first(index);
        for left in [index, index.wrapping_sub(1)] {
            if left < self.len - 1 && self.can_join(left) {
                let span = self.spans[left + 1];
                let right = self.unlink(left + 1);
                *bytes -= right.own_bytes();
                self.node_mut(left).absorb(right);
                self.spans[left] += span;
            }
        }
    }

    /// As [`Node::defragment`], for the node below that holds `rank`.
    pub(super) fn defragment(
        &mut self,
        rank: usize,
        mover: &mut dyn Mover,
        offer: &mut OfferRecord<'_>,
    ) -> usize {
        let (index, rank) = self.route_rank(rank);
        let passed = self.node_mut(index).defragment(rank, mover, offer);
        self.refresh_first(index);
        passed
    }

    pub(super) fn link(&mut self, index: usize, node: Node) {
        let (moved, first) = (index..self.len, node.first());
        self.scores.copy_within(moved.clone(), index + 1);
        self.spans.copy_within(moved.clone(), index + 1);
        self.firsts.copy_within(moved, index + 1);
        self.nodes[index..=self.len].rotate_right(1);
        self.scores[index] = first.record().meta();
        self.spans[index] = node.span();
        self.firsts[index] = first;
        self.nodes[index] = Some(node);
        self.len += 1;
    }

    pub(super) fn unlink(&mut self, index: usize) -> Node {
        let moved = index + 1..self.len;
        self.scores.copy_within(moved.clone(), index);
        self.spans.copy_within(moved.clone(), index);
        self.firsts.copy_within(moved, index);
        self.nodes[index..self.len].rotate_left(1);
        self.len -= 1;
        self.nodes[self.len].take().expect("the first `len` places are filled")
    }

    /// Moves the nodes from `start` on to the end of `other`.
    pub(super) fn move_tail(&mut self, start: usize, other: &mut Self) {
        for (from, to) in (start..self.len).zip(other.len..) {
            other.scores[to] = self.scores[from];
            other.spans[to] = self.spans[from];
            other.firsts[to] = self.firsts[from];
            other.nodes[to] = self.nodes[from].take();
        }
        other.len += self.len - start;
        self.len = start;
    }

    #[inline]
    fn can_join(&self, left: usize) -> bool {
        match (self.node(left), self.node(left + 1)) {
            (Node::Express(a), Node::Express(b)) => a.len + b.len <= WIDTH * 3 / 4,
            _ => self.spans[left] + self.spans[left + 1] <= leaf::WIDTH * 3 / 4,
        }
    }

    #[inline]
    fn refresh_first(&mut self, index: usize) {
        let first = self.node(index).first();
        if !first.is_same(self.firsts[index]) {
            self.firsts[index] = first;
            self.scores[index] = first.record().meta();
        }
    }
}
