//! A hierarchical navigable small world (Malkov and Yashunin, 2016) whose links all go both ways.
//!
//! Every node is on level 0, with up to `2 * m` links. One in `m` of a level's nodes is also on the next,
//! with up to `m`. A search descends from the top, and on each level walks toward the query.
//!
//! Two-way links are what Redis's dump of a vector set must have. They also tell a node who points at it, so
//! removal leaves no tombstone: the node's neighbours are linked among themselves, and the last node takes its number.
//! The price is that a full node cannot drop a link without taking one from another node. So when it does,
//! for a newcomer, and the other node has no short way around, the newcomer becomes the bridge between them.
//!
//! Equal vectors, or *twins*, would fill each other's links and every walk that meets them. So only the first gets
//! the usual links. The others form a chain from it on level 0, and a tie never displaces a candidate.
//!
//! Nothing is drawn at random, and nothing depends on history that a dump leaves out. The same changes to
//! the same graph give the same graph.
//!
//! Each level is a table with a row for each of its nodes. On level 0 a node's row is its number.
//!
//! ```text
//! | count of links | its row on the level above | node | links |
//! ```

mod frontier;
mod insert;
mod remove;
mod restore;
mod search;

pub(crate) use self::frontier::Candidate;
pub(crate) use self::restore::{BrokenLinks, Restorer};
use crate::rows::{Rows, Writes, vec_bytes};
use crate::store::Node;

pub(crate) const M_RANGE: std::ops::RangeInclusive<usize> = 4..=4096;
pub(crate) const MAX_LEVEL: usize = 16;
pub(crate) const MAX_NODES: u32 = (1 << 31) - 1;

const COUNT: usize = 0;
const ABOVE: usize = 1;
const NODE: usize = 2;
const LINKS: usize = 3;
const NO_ROW: u32 = u32::MAX;

#[derive(Clone)]
pub(crate) struct Graph {
    m: usize,
    /// None is empty.
    levels: Vec<Rows<u32>>,
    /// The lowest node of the top level.
    entry: Node,
}

impl Graph {
    pub(crate) fn new(m: usize) -> Self {
        Self { m: m.clamp(*M_RANGE.start(), *M_RANGE.end()), levels: Vec::new(), entry: 0 }
    }

    pub(crate) fn m(&self) -> usize {
        self.m
    }

    pub(crate) fn len(&self) -> u32 {
        self.levels.first().map_or(0, Rows::len)
    }

    pub(crate) fn top_level(&self) -> usize {
        self.levels.len().saturating_sub(1)
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        vec_bytes(&self.levels) + self.levels.iter().map(Rows::heap_bytes).sum::<usize>()
    }

    /// The most links that a node can have on `level`.
    pub(crate) fn capacity(&self, level: usize) -> usize {
        if level == 0 { 2 * self.m } else { self.m }
    }

    /// The top level for a node that `seed` stands for.
    pub(crate) fn draw_level(&self, seed: u64) -> usize {
        // SplitMix64.
        let mut bits = seed.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        let odds = u64::MAX / (bits ^ bits >> 31).max(1);
        (odds.ilog(self.m as u64) as usize).min(MAX_LEVEL)
    }

    /// The highest level that `node` is on.
    pub(crate) fn level_of(&self, node: Node) -> usize {
        let (mut level, mut row) = (0, self.levels[0].row(node));
        while row[ABOVE] != NO_ROW {
            level += 1;
            row = self.levels[level].row(row[ABOVE]);
        }
        level
    }

    #[inline(always)]
    fn row_of(&self, node: Node, level: usize) -> u32 {
        self.levels[..level].iter().fold(node, |row, below| below.row(row)[ABOVE])
    }

    fn row_mut(&mut self, node: Node, level: usize) -> &mut [u32] {
        let row = self.row_of(node, level);
        self.levels[level].row_mut(row)
    }

    #[inline(always)]
    pub(crate) fn links(&self, node: Node, level: usize) -> &[Node] {
        let row = self.levels[level].row(self.row_of(node, level));
        &row[LINKS..][..row[COUNT] as usize]
    }

    fn has_room(&self, node: Node, level: usize) -> bool {
        self.links(node, level).len() < self.capacity(level)
    }

    /// Adds a node without links to the levels up to `top`.
    fn push(&mut self, top: usize) -> Node {
        let node = self.len();
        if top >= self.levels.len() {
            self.entry = node;
            self.levels.reserve_exact(top + 1 - self.levels.len());
            for level in self.levels.len()..=top {
                self.levels.push(Rows::new(LINKS + self.capacity(level), Writes::Scattered));
            }
        }
        let mut above = NO_ROW;
        for rows in self.levels[..=top].iter_mut().rev() {
            rows.push()[..LINKS].copy_from_slice(&[0, above, node]);
            above = rows.len() - 1;
        }
        node
    }

    fn link(&mut self, a: Node, b: Node, level: usize) {
        debug_assert!(a != b && !self.links(a, level).contains(&b));
        for (from, to) in [(a, b), (b, a)] {
            let row = self.row_mut(from, level);
            row[LINKS + row[COUNT] as usize] = to;
            row[COUNT] += 1;
        }
    }

    fn unlink(&mut self, a: Node, b: Node, level: usize) {
        for (from, to) in [(a, b), (b, a)] {
            let row = self.row_mut(from, level);
            replace_link(row, to, row[LINKS + row[COUNT] as usize - 1]);
            row[COUNT] -= 1;
        }
    }

    /// Removes a node that has no links, and gives its number to the last one.
    fn swap_remove_unlinked(&mut self, node: Node) {
        let last = self.len() - 1;
        let (top, last_top) = (self.level_of(node), self.level_of(last));
        let affects_entry = top.max(last_top) == self.top_level();
        for level in (1..=top).rev() {
            let row = self.row_of(node, level);
            self.levels[level].swap_remove(row);
            if row < self.levels[level].len() {
                let moved = self.levels[level].row(row)[NODE];
                self.row_mut(moved, level - 1)[ABOVE] = row;
            }
        }
        if node != last {
            for level in 0..=last_top {
                self.row_mut(last, level)[NODE] = node;
                for link in self.links(last, level).to_vec() {
                    replace_link(self.row_mut(link, level), last, node);
                }
            }
        }
        self.levels[0].swap_remove(node);
        self.levels.retain(|rows| rows.len() > 0);
        if affects_entry {
            self.entry = match &self.levels[..] {
                [_, .., top] => (0..top.len()).map(|row| top.row(row)[NODE]).min().unwrap_or(0),
                _ => 0,
            };
        }
    }
}

fn replace_link(row: &mut [u32], old: Node, new: Node) {
    *row[LINKS..].iter_mut().find(|link| **link == old).expect("links go both ways") = new;
}

#[cfg(test)]
impl Graph {
    /// Panics unless the links go both ways, and level 0 is in one piece.
    pub(crate) fn check(&self) {
        for (level, rows) in self.levels.iter().enumerate() {
            for (row, node) in (0..rows.len()).map(|row| (row, rows.row(row)[NODE])) {
                assert_eq!(self.row_of(node, level), row);
                assert!(level < self.top_level() || node >= self.entry);
                for &link in self.links(node, level) {
                    assert_ne!(link, node);
                    assert_eq!(
                        self.links(link, level).iter().filter(|&&back| back == node).count(),
                        1
                    );
                }
            }
        }
        if self.len() > 0 {
            assert_eq!(self.level_of(self.entry), self.top_level());
            let (mut reached, mut expanded) = (frontier::Visited::new(self.len()), 0);
            reached.extend(&[self.entry]);
            while let Some(&node) = reached.nodes().get(expanded) {
                reached.extend(self.links(node, 0));
                expanded += 1;
            }
            assert_eq!(expanded, self.len() as usize);
        }
    }
}
