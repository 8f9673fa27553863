//! A list as RDB stores it: a sequence of nodes.

use super::node::Node;
use super::quicklist::Quicklist;
use super::window::Window;
use super::{List, ListLimits, Repr};
use crate::listpack::{self, Element, InvalidListpack};

/// What the bytes of a node are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeKind {
    /// One large element, as it is.
    Plain,
    /// A listpack.
    Packed,
}

/// The bytes of a node, as they are in memory.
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

impl List {
    /// The number of nodes. A list that is one listpack has one.
    #[doc(hidden)]
    #[must_use]
    pub fn node_count(&self) -> usize {
        match &self.0 {
            Repr::Packed(pack) => usize::from(!pack.is_empty()),
            Repr::Quick(quick) => quick.nodes().len(),
        }
    }

    /// Node number `index`, in O(1), so that a long list can be saved in pieces.
    #[doc(hidden)]
    #[must_use]
    pub fn node(&self, index: usize) -> Option<(NodeKind, NodeBytes<'_>)> {
        match &self.0 {
            Repr::Packed(pack) => (index < self.node_count())
                .then(|| (NodeKind::Packed, NodeBytes::Raw(pack.as_bytes()))),
            Repr::Quick(quick) => quick.nodes().get(index).map(Node::stored),
        }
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
        let mut visit_all = |elements: listpack::Iter<'_>, len: usize| {
            elements.zip((0..len).rev()).for_each(|(element, left)| visit(element, left));
        };
        match &self.0 {
            Repr::Packed(pack) if index == 0 => visit_all(pack.iter(), pack.len()),
            Repr::Packed(_) => {}
            Repr::Quick(quick) => match quick.nodes().get(index).map(Node::opened).as_deref() {
                Some(Node::Packed(window)) => visit_all(window.iter(), window.len()),
                Some(Node::Plain(bytes)) => visit(Element::Bytes(bytes), 0),
                Some(Node::Compressed { .. }) => unreachable!("the node was opened"),
                None => {}
            },
        }
    }
}

/// Puts a list together from stored nodes, front to back.
pub struct ListBuilder {
    quick: Box<Quicklist>,
    limits: ListLimits,
}

impl ListBuilder {
    /// Starts with no nodes.
    #[must_use]
    pub fn new(limits: ListLimits) -> Self {
        Self { quick: Box::default(), limits }
    }

    /// Copies a node in. An empty listpack is skipped.
    ///
    /// # Errors
    /// If a packed node is not a listpack.
    pub fn push_node(&mut self, kind: NodeKind, bytes: &[u8]) -> Result<(), InvalidListpack> {
        let node = match kind {
            NodeKind::Plain => Node::plain(bytes),
            NodeKind::Packed => match listpack::validate(bytes)? {
                (_, 0) => return Ok(()),
                (entries, count) => Node::Packed(Window::new(entries, count)),
            },
        };
        self.quick.push_node(node, self.limits);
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
