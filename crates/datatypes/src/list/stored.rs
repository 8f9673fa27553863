//! A list as RDB stores it: a sequence of nodes.

use std::ops::ControlFlow;

use super::node::Node;
use super::quicklist::{Quicklist, SEALED_DEPTH};
use super::{End, List, ListLimits, Repr};
use crate::listpack::{self, Element, InvalidListpack};

/// What the bytes of a node are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeKind {
    /// One large element, as it is.
    Plain,
    /// A listpack.
    Packed,
}

/// The bytes of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeBytes<'a> {
    /// Not compressed.
    Raw(&'a [u8]),
    /// Compressed with LZF, which RDB takes as it is.
    Lzf {
        /// The compressed bytes.
        compressed: &'a [u8],
        /// The size that they expand to.
        raw_bytes: usize,
    },
}

impl NodeBytes<'_> {
    fn raw_len(self) -> usize {
        match self {
            Self::Raw(raw) => raw.len(),
            Self::Lzf { raw_bytes, .. } => raw_bytes,
        }
    }
}

impl List {
    /// The number of nodes. A list that is one listpack has one.
    #[doc(hidden)]
    #[must_use]
    pub fn node_count(&self) -> usize {
        match &self.0 {
            Repr::Packed(pack) => usize::from(pack.len() > 0),
            Repr::Quick(quick) => quick.nodes().len(),
        }
    }

    /// Node number `index`, found in O(1), so that a long list can be saved in pieces. Its bytes may
    /// have to be written in `scratch`.
    #[doc(hidden)]
    #[must_use]
    pub fn node<'a>(
        &'a self,
        index: usize,
        scratch: &'a mut Vec<u8>,
    ) -> Option<(NodeKind, NodeBytes<'a>)> {
        match &self.0 {
            Repr::Packed(pack) if index < self.node_count() => {
                scratch.clear();
                listpack::Writer::write_all(scratch, pack.iter());
                Some((NodeKind::Packed, NodeBytes::Raw(scratch)))
            }
            Repr::Packed(_) => None,
            Repr::Quick(quick) => Some(quick.nodes().get(index)?.stored(scratch)),
        }
    }

    /// The size of all nodes as RDB stores them, before compression.
    #[doc(hidden)]
    #[must_use]
    pub fn stored_bytes(&self) -> usize {
        let Repr::Quick(quick) = &self.0 else {
            return self.node(0, &mut Vec::new()).map_or(0, |(_, bytes)| bytes.raw_len());
        };
        let unpacked = |node: &Node| node.stored(&mut Vec::new()).1.raw_len();
        quick.nodes().iter().map(|node| node.packed_bytes().unwrap_or_else(|| unpacked(node))).sum()
    }

    /// Drops the first `count` nodes of a list that is being saved, so that it no longer holds what
    /// the original has popped. At least one node must be left.
    #[doc(hidden)]
    pub fn release_nodes(&mut self, count: usize) {
        if let Repr::Quick(quick) = &mut self.0 {
            (0..count).for_each(|_| drop(quick.take_node(0)));
        }
    }

    /// Visits the elements of node number `index`, if there is one, front to back. Each comes with
    /// the number of those that follow it in the node.
    #[doc(hidden)]
    pub fn for_each_in_node(&self, index: usize, mut visit: impl FnMut(Element<'_>, usize)) {
        let mut visit_counted = |element: Element<'_>, left: &mut usize| {
            *left -= 1;
            visit(element, *left);
        };
        match &self.0 {
            Repr::Packed(pack) if index == 0 => {
                let mut left = pack.len();
                pack.iter().for_each(|element| visit_counted(element, &mut left));
            }
            Repr::Packed(_) => {}
            Repr::Quick(quick) => {
                let Some(node) = quick.nodes().get(index) else { return };
                let mut left = node.len();
                let _: ControlFlow<()> = node.scan(0..left, End::Front, &mut |element| {
                    visit_counted(element, &mut left);
                    ControlFlow::Continue(())
                });
            }
        }
    }
}

/// Puts a list together from stored nodes, front to back.
pub struct ListBuilder {
    quick: Box<Quicklist>,
    limits: ListLimits,
    expected_nodes: usize,
}

impl ListBuilder {
    /// Starts with no nodes.
    #[must_use]
    pub fn new(limits: ListLimits) -> Self {
        Self { quick: Box::default(), limits, expected_nodes: 0 }
    }

    /// Says how many nodes will come in all, so that the inner ones take their final form at once.
    /// A wrong count changes no element.
    pub fn expect_nodes(&mut self, count: usize) {
        self.expected_nodes = count;
    }

    /// Copies a node in. An empty listpack is skipped.
    ///
    /// # Errors
    /// If a packed node is not a listpack.
    pub fn push_node(&mut self, kind: NodeKind, bytes: &[u8]) -> Result<(), InvalidListpack> {
        let inner = SEALED_DEPTH..self.expected_nodes.saturating_sub(SEALED_DEPTH);
        let is_sealed =
            self.limits.compress_depth() == 0 && inner.contains(&self.quick.nodes().len());
        let node = match kind {
            NodeKind::Plain => Node::plain(bytes),
            NodeKind::Packed if is_sealed => Node::sealed(bytes)?,
            NodeKind::Packed => Node::packed(bytes)?,
        };
        if node.len() > 0 {
            self.quick.push_node(node, self.limits);
        }
        Ok(())
    }

    /// The list, as one listpack if it fits in one.
    #[must_use]
    pub fn finish(self) -> List {
        let mut list = List(Repr::Quick(self.quick));
        list.pack_if(|bytes, count| self.limits.fits(bytes, count));
        list
    }
}
