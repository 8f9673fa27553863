//! Building a graph from the lists of links in a dump, which cannot be trusted.

use foldhash::{HashMap, HashMapExt, HashSet};

use super::frontier::Visited;
use super::{COUNT, Graph, LINKS};
use crate::store::Node;

/// Why lists of links do not make a graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BrokenLinks;

/// Takes each node with its id and its links to other ids, which may be yet to come.
pub(crate) struct Restorer {
    graph: Graph,
    nodes: HashMap<u64, Node>,
    /// For each node and each of its levels, a count and so many ids.
    lists: Vec<u64>,
}

impl Restorer {
    pub(crate) fn new(m: usize) -> Self {
        Self { graph: Graph::new(m), nodes: HashMap::new(), lists: Vec::new() }
    }

    /// Adds a node. Its lists must follow, from level 0 to `top`.
    pub(crate) fn push_node(&mut self, id: u64, top: usize) -> Result<(), BrokenLinks> {
        let is_new = self.nodes.insert(id, self.graph.push(top)).is_none();
        if is_new { Ok(()) } else { Err(BrokenLinks) }
    }

    pub(crate) fn push_links(&mut self, ids: &[u64]) {
        self.lists.push(ids.len() as u64);
        self.lists.extend(ids);
    }

    pub(crate) fn finish(self) -> Result<Graph, BrokenLinks> {
        let Self { mut graph, nodes, lists } = self;
        let (mut lists, mut links, mut excess) = (&lists[..], Vec::new(), Vec::new());
        for node in 0..graph.len() {
            for level in 0..=graph.level_of(node) {
                let (&count, rest) = lists.split_first().ok_or(BrokenLinks)?;
                let ids;
                (ids, lists) = rest.split_at(count as usize);
                links.clear();
                for id in ids {
                    let is_on_level = |&link: &Node| level == 0 || graph.level_of(link) >= level;
                    links.push(nodes.get(id).copied().filter(is_on_level).ok_or(BrokenLinks)?);
                }
                let mut distinct = Visited::new(graph.len());
                distinct.extend(&[node]);
                distinct.extend(&links);
                if distinct.nodes().len() <= links.len() {
                    return Err(BrokenLinks);
                }
                // Redis lets a few nodes have more links than their level allows.
                let (kept, extra) = links.split_at(links.len().min(graph.capacity(level)));
                excess.extend(extra.iter().map(|&link| (link, node, level)));
                graph.set_links(node, level, kept);
            }
        }
        graph.drop_other_ends(&excess);
        graph.check_both_ways()?;
        excess.into_iter().for_each(|(node, host, level)| graph.force_link(node, host, level));
        Ok(graph)
    }
}

impl Graph {
    fn set_links(&mut self, node: Node, level: usize, links: &[Node]) {
        let row = self.row_mut(node, level);
        row[COUNT] = links.len() as u32;
        row[LINKS..][..links.len()].copy_from_slice(links);
    }

    fn drop_other_ends(&mut self, ends: &[(Node, Node, usize)]) {
        let dropped = HashSet::from_iter(ends.iter().copied());
        for (node, level) in HashSet::from_iter(ends.iter().map(|&(node, _, level)| (node, level)))
        {
            let mut links = self.links(node, level).to_vec();
            links.retain(|&link| !dropped.contains(&(node, link, level)));
            self.set_links(node, level, &links);
        }
    }

    /// No list has a node twice. So if each link upward has its way back, and as many go downward, those are they.
    fn check_both_ways(&self) -> Result<(), BrokenLinks> {
        let (mut upward, mut downward) = (0_u64, 0_u64);
        for node in 0..self.len() {
            for level in 0..=self.level_of(node) {
                self.links(node, level).iter().for_each(|&link| self.levels[0].prefetch(link));
                for &link in self.links(node, level) {
                    if link < node {
                        downward += 1;
                    } else if self.links(link, level).contains(&node) {
                        upward += 1;
                    } else {
                        return Err(BrokenLinks);
                    }
                }
            }
        }
        if upward == downward { Ok(()) } else { Err(BrokenLinks) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn restore(nodes: &[&[&[u64]]]) -> Result<Graph, BrokenLinks> {
        let mut restorer = Restorer::new(4);
        for (id, levels) in (0..).zip(nodes) {
            restorer.push_node(id, levels.len() - 1)?;
            levels.iter().for_each(|links| restorer.push_links(links));
        }
        restorer.finish()
    }

    #[test]
    fn broken_links_are_refused() {
        let graphs: [&[&[&[u64]]]; 6] = [
            &[&[&[1]], &[&[]]],
            &[&[&[]], &[&[0]]],
            &[&[&[0]]],
            &[&[&[7]]],
            &[&[&[1, 1]], &[&[0, 0]]],
            &[&[&[1], &[1]], &[&[0]]],
        ];
        for graph in graphs {
            assert!(restore(graph).is_err(), "{graph:?}");
        }
    }

    #[test]
    fn a_node_with_too_many_links_cuts_none_of_them_off() {
        let hub: &[&[u64]] = &[&Vec::from_iter(1..=12)];
        let leaf: &[&[u64]] = &[&[0]];
        restore(&[&[hub][..], &[leaf; 12]].concat()).unwrap().check();
    }
}
