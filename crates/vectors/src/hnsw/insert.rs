//! Linking a new node.

use std::iter::zip;

use super::frontier::Visited;
use super::{Candidate, Graph};
use crate::store::{Node, Probe, Store};

impl Graph {
    /// Adds the store's last vector, which `probe` stands for, to the levels up to `top`.
    pub(crate) fn insert(&mut self, store: &Store, probe: Probe<'_>, top: usize, ef: usize) {
        if self.levels.is_empty() {
            self.push(top);
            return;
        }
        let starts = self.descend(store, probe, top);
        let mut found: Vec<Vec<Candidate>> = Vec::new();
        for level in (0..self.levels.len().min(top + 1)).rev() {
            let starts = found.last().unwrap_or(&starts);
            found.push(self.search_level(store, probe, level, starts, ef.max(self.m)));
        }
        found.reverse();

        let own_distance = store.estimate(probe, probe);
        let is_twin = |it: &&Candidate| {
            it.distance() == own_distance && probe.is_twin(store.probe(it.node()))
        };
        if let Some(&twin) = found[0].iter().rfind(is_twin) {
            let node = self.push(0);
            return self.chain(store, node, twin);
        }
        let node = self.push(top);
        for (level, candidates) in found.iter().enumerate() {
            self.connect(store, node, level, candidates);
        }
    }

    /// Puts `node` next to `twin` in their chain, or starts one.
    fn chain(&mut self, store: &Store, node: Node, twin: Candidate) {
        if let Some(next) = self.linked_twin(store, twin.node()) {
            self.unlink(twin.node(), next, 0);
            self.link(node, next, 0);
        }
        if !self.try_link(store, node, 0, twin) {
            self.force_link(node, twin.node(), 0);
        }
    }

    /// The latest of a node's neighbours that has the same vector.
    pub(super) fn linked_twin(&self, store: &Store, node: Node) -> Option<Node> {
        let probe = store.probe(node);
        self.links(node, 0).iter().copied().filter(|&link| probe.is_twin(store.probe(link))).max()
    }

    /// Gives `node` up to `m` links: first to candidates in different directions, and then to the nearest others,
    /// until it is half full.
    fn connect(&mut self, store: &Store, node: Node, level: usize, candidates: &[Candidate]) {
        let capacity = self.capacity(level);
        let mut directions: Vec<Probe<'_>> = Vec::with_capacity(self.m);
        for &candidate in candidates {
            if self.links(node, level).len() >= self.m.min(capacity * 3 / 4) {
                break;
            }
            let probe = store.probe(candidate.node());
            let is_behind =
                |&nearer: &Probe<'_>| store.estimate(nearer, probe) < candidate.distance();
            if !directions.iter().any(is_behind) && self.try_link(store, node, level, candidate) {
                directions.push(probe);
            }
        }
        for &candidate in candidates.iter().take(capacity) {
            if self.links(node, level).len() >= capacity / 2 {
                break;
            }
            self.try_link(store, node, level, candidate);
        }
        // All are full of nearer nodes. The newcomer must be reachable all the same.
        if let ([], Some(nearest)) = (self.links(node, level), candidates.first()) {
            self.force_link(node, nearest.node(), level);
        }
    }

    /// Links two nodes. If `host` is full, `node` goes into the middle of one of its links. Does nothing if
    /// `node` lacks the room for that.
    pub(super) fn force_link(&mut self, node: Node, host: Node, level: usize) {
        let links = self.links(node, level);
        if links.len() + 2 > self.capacity(level) || links.contains(&host) {
            return;
        }
        if !self.has_room(host, level) {
            let evicted = self.links(host, level)[node as usize % self.capacity(level)];
            self.unlink(host, evicted, level);
            if !self.links(node, level).contains(&evicted) {
                self.link(node, evicted, level);
            }
        }
        self.link(node, host, level);
    }

    /// Links `node` to `candidate`, unless that is full of better links.
    fn try_link(&mut self, store: &Store, node: Node, level: usize, candidate: Candidate) -> bool {
        let host = candidate.node();
        if self.links(node, level).contains(&host) {
            return true;
        }
        if !self.has_room(host, level) {
            let Some(evicted) = self.link_to_give_up(store, node, level, candidate) else {
                return false;
            };
            let links = self.links(node, level);
            if !links.contains(&evicted) && self.needs_bridge(evicted, [host, node], level) {
                if links.len() + 2 > self.m {
                    return false;
                }
                self.unlink(host, evicted, level);
                self.link(node, evicted, level);
            } else {
                self.unlink(host, evicted, level);
            }
        }
        self.link(node, host, level);
        true
    }

    /// Among the links of a full `host` that are longer than the one to `node` would be: the longest that
    /// leads past `node`, or else the longest.
    fn link_to_give_up(
        &self,
        store: &Store,
        node: Node,
        level: usize,
        host: Candidate,
    ) -> Option<Node> {
        let (links, mut lengths) = (self.links(host.node(), level), Vec::new());
        store.estimate_all(store.probe(host.node()), links, &mut lengths);
        let longer = zip(lengths, links).filter(|&(length, _)| length > host.distance());
        let mut longer = Vec::from_iter(longer.map(|(length, &link)| Candidate::new(length, link)));
        longer.sort_unstable();
        let probe = store.probe(node);
        let leads_past =
            |link: &&Candidate| store.estimate(probe, store.probe(link.node())) < link.distance();
        longer.iter().rev().find(leads_past).or(longer.last()).map(|link| link.node())
    }

    /// Whether `evicted` has few links, or no way of two links to either of `ends`.
    fn needs_bridge(&self, evicted: Node, ends: [Node; 2], level: usize) -> bool {
        let links = self.links(evicted, level);
        if links.len() <= self.capacity(level) / 4 {
            return true;
        }
        let mut near = Visited::new(self.len());
        ends.into_iter().for_each(|end| near.extend(self.links(end, level)));
        !links.iter().any(|&link| near.contains(link))
    }
}
