//! Removing a node, and mending the hole that it leaves.

use std::collections::hash_map::Entry;
use std::iter::zip;

use foldhash::{HashMap, HashMapExt};

use super::{Candidate, Graph};
use crate::store::{Node, Store};

/// Mending compares every pair of orphans, so those of a node with very many links are mended in groups.
const GROUP_LEN: usize = 64;

impl Graph {
    /// Removes `node`, and gives its number to the last one. The store must do the same afterwards.
    pub(crate) fn swap_remove(&mut self, store: &Store, node: Node) {
        if let Some(heir) = self.linked_twin(store, node) {
            self.hand_links_over(node, heir);
        }
        for level in 0..=self.level_of(node) {
            let orphans = self.links(node, level).to_vec();
            orphans.iter().for_each(|&orphan| self.levels[0].prefetch(orphan));
            orphans.iter().for_each(|&orphan| self.unlink(node, orphan, level));
            // The groups overlap by one, which joins them.
            for start in (0..orphans.len().saturating_sub(1)).step_by(GROUP_LEN - 1) {
                let group = &orphans[start..orphans.len().min(start + GROUP_LEN)];
                self.rejoin(store, group, level);
                self.replenish(store, group, level);
            }
        }
        self.swap_remove_unlinked(node);
    }

    /// Moves the links of `node` on level 0 to its twin, as far as that has room.
    fn hand_links_over(&mut self, node: Node, heir: Node) {
        for link in self.links(node, 0).to_vec() {
            let is_new = link != heir && !self.links(heir, 0).contains(&link);
            if is_new && self.has_room(heir, 0) {
                self.unlink(node, link, 0);
                self.link(heir, link, 0);
            }
        }
    }

    /// Links the orphans that have no way of one or two links to each other, by the shortest links that do it.
    fn rejoin(&mut self, store: &Store, orphans: &[Node], level: usize) {
        let mut parts = Parts::new(orphans.len());
        let mut reached_from = HashMap::with_capacity(orphans.len() * (self.m + 1));
        reached_from.extend(orphans.iter().copied().zip(0..));
        for (index, &orphan) in orphans.iter().enumerate() {
            for &link in self.links(orphan, level) {
                match reached_from.entry(link) {
                    Entry::Occupied(other) => _ = parts.join(index, *other.get()),
                    Entry::Vacant(entry) => _ = entry.insert(index),
                }
            }
            if parts.count == 1 {
                return;
            }
        }

        let mut pairs = Vec::new();
        for (a, b) in (0..orphans.len()).flat_map(|a| (0..a).map(move |b| (a, b))) {
            if parts.of[a] != parts.of[b] {
                pairs.push((
                    store.estimate(store.probe(orphans[a]), store.probe(orphans[b])),
                    a,
                    b,
                ));
            }
        }
        pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
        for &(_, a, b) in &pairs {
            if self.has_room(orphans[a], level)
                && self.has_room(orphans[b], level)
                && parts.join(a, b)
            {
                self.link(orphans[a], orphans[b], level);
            }
        }
        for &(_, a, b) in &pairs {
            if parts.join(a, b) {
                self.make_room(orphans[a], level);
                self.make_room(orphans[b], level);
                self.link(orphans[a], orphans[b], level);
            }
        }
    }

    /// If `node` is full, drops its link to the neighbour that has the most.
    fn make_room(&mut self, node: Node, level: usize) {
        let richest =
            self.links(node, level).iter().max_by_key(|&&link| self.links(link, level).len());
        if let Some(&richest) = richest.filter(|_| !self.has_room(node, level)) {
            self.unlink(node, richest, level);
        }
    }

    /// Gives each orphan that has few links left one to the nearest of the others.
    fn replenish(&mut self, store: &Store, orphans: &[Node], level: usize) {
        let mut distances = Vec::new();
        for &orphan in orphans {
            let links = self.links(orphan, level);
            if links.len() >= self.capacity(level) / 2 {
                continue;
            }
            store.estimate_all(store.probe(orphan), orphans, &mut distances);
            let nearest = zip(&distances, orphans)
                .filter(|&(_, &other)| {
                    other != orphan && self.has_room(other, level) && !links.contains(&other)
                })
                .map(|(&distance, &other)| Candidate::new(distance, other))
                .min();
            if let Some(nearest) = nearest {
                self.link(orphan, nearest.node(), level);
            }
        }
    }
}

/// A partition of a few items.
struct Parts {
    of: Vec<usize>,
    count: usize,
}

impl Parts {
    fn new(len: usize) -> Self {
        Self { of: (0..len).collect(), count: len }
    }

    /// Returns whether `a` and `b` were apart.
    fn join(&mut self, a: usize, b: usize) -> bool {
        let (kept, ended) = (self.of[a], self.of[b]);
        if kept != ended {
            self.of.iter_mut().filter(|part| **part == ended).for_each(|part| *part = kept);
            self.count -= 1;
        }
        kept != ended
    }
}
