//! Full nodes, side by side in one allocation.
//!
//! An allocator rounds a node of a few kilobytes up by as much as a quarter. So once a run of full
//! nodes happens to fill a size class, it moves to a *shelf* of that size. A shelf is read-only:
//! before one of its nodes changes or goes, all of them move out again, so it never holds dead bytes.

use std::ops::Range;
use std::sync::Arc;

use super::StreamId;
use super::log::Log;
use super::node::Node;
use crate::memory::size_class;

/// These bound the work of making a shelf and of taking it apart.
const MAX_NODES: usize = 16;
const MAX_BYTES: usize = 64 * 1024;

/// A shelf wastes at most one part in so many.
const TIGHTNESS: usize = 20;

/// One node's place on a shelf.
#[derive(Clone)]
pub(super) struct Shelved {
    shelf: Arc<[u8]>,
    place: Range<u32>,
}

fn shelf_heap_bytes(len: usize) -> usize {
    const ARC_COUNTS: usize = 2 * size_of::<usize>();
    size_class(ARC_COUNTS + len)
}

impl Shelved {
    #[inline]
    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.shelf[self.place.start as usize..self.place.end as usize]
    }

    /// The first node answers for the whole shelf.
    pub(super) fn heap_bytes(&self) -> usize {
        if self.place.start == 0 { shelf_heap_bytes(self.shelf.len()) } else { 0 }
    }

    fn is_beside(&self, node: &Node) -> bool {
        matches!(node, Node::Shelved(other) if Arc::ptr_eq(&self.shelf, &other.shelf))
    }
}

impl Log {
    /// Shelves the newest nodes if that pays. Another node must follow, since the last may grow.
    pub(super) fn shelve(&mut self) {
        let loose = || {
            let newest = self.nodes.iter_back_from(&StreamId::MAX).take(MAX_NODES);
            newest.take_while(|(_, node)| matches!(node, Node::Loose { .. }))
        };
        let len: usize = loose().map(|(_, node)| node.as_bytes().len()).sum();
        let held: usize = loose().map(|(_, node)| node.heap_bytes()).sum();
        let needed = shelf_heap_bytes(len);
        if len > MAX_BYTES || needed >= held || needed - len > len / TIGHTNESS {
            return;
        }
        let (bases, parts): (Vec<_>, Vec<_>) =
            loose().map(|(&base, node)| (base, node.as_bytes())).unzip();
        let (shelf, mut end) = (Arc::<[u8]>::from(parts.concat()), 0);
        for base in bases {
            self.change_node(base, |node| {
                let start = end;
                end += node.as_bytes().len() as u32;
                *node = Node::Shelved(Shelved { shelf: Arc::clone(&shelf), place: start..end });
            });
        }
    }

    /// If the node at `base` is on a shelf, takes that shelf apart.
    pub(super) fn unshelve(&mut self, base: StreamId) {
        let Some(Node::Shelved(shelved)) = self.nodes.get(&base) else { return };
        let is_beside = |(_, node): &(&StreamId, &Node)| shelved.is_beside(node);
        let before = self.nodes.iter_back_from(&base).skip(1).take_while(is_beside);
        let neighbours = before.chain(self.nodes.iter_from(&base).take_while(is_beside));
        for base in neighbours.map(|(&base, _)| base).collect::<Vec<_>>() {
            self.change_node(base, |node| _ = node.loosen());
        }
    }
}
