//! Iterating over a list.

use std::borrow::Cow;
use std::iter::{Flatten, FusedIterator};
use std::ops::Range;
use std::{fmt, vec};

use super::node::Node;
use super::{List, Repr};
use crate::listpack::{self, Element};
use crate::pack::Elements;

impl List {
    /// The elements, front to back. Integers and the elements in the middle of a long list may be
    /// copied, and the others are borrowed. [`for_each`](Self::for_each) allocates for no element.
    #[must_use]
    pub fn iter(&self) -> Iter<'_> {
        let nodes = Nodes { list: self, indexes: 0..self.node_count() };
        Iter { elements: nodes.flatten(), left: self.len() }
    }
}

impl<'a> IntoIterator for &'a List {
    type Item = Cow<'a, [u8]>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

/// The elements of a list.
#[derive(Clone)]
pub struct Iter<'a> {
    elements: Flatten<Nodes<'a>>,
    left: usize,
}

impl<'a> Iterator for Iter<'a> {
    type Item = Cow<'a, [u8]>;

    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        self.elements.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl DoubleEndedIterator for Iter<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        self.elements.next_back()
    }
}

impl ExactSizeIterator for Iter<'_> {}

impl FusedIterator for Iter<'_> {}

impl fmt::Debug for Iter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").field("left", &self.left).finish_non_exhaustive()
    }
}

/// The nodes of a list, each decompressed only when it is reached.
#[derive(Clone)]
struct Nodes<'a> {
    list: &'a List,
    indexes: Range<usize>,
}

impl<'a> Nodes<'a> {
    fn elements(&self, index: usize) -> NodeElements<'a> {
        let node = match &self.list.0 {
            Repr::Packed(pack) => return NodeElements::Short(pack.iter()),
            Repr::Quick(quick) => &quick.nodes()[index],
        };
        let mut elements = Vec::new();
        match node {
            Node::Packed(window) => return NodeElements::Packed(window.iter()),
            Node::Plain(bytes) => elements.push(Cow::Borrowed(&bytes[..])),
            Node::Sealed(_) | Node::Compressed { .. } => {
                self.list.for_each_in_node(index, |it, _| elements.push(it.to_vec().into()));
            }
        }
        NodeElements::Unpacked(elements.into_iter())
    }
}

impl<'a> Iterator for Nodes<'a> {
    type Item = NodeElements<'a>;

    fn next(&mut self) -> Option<Self::Item> {
        self.indexes.next().map(|index| self.elements(index))
    }
}

impl DoubleEndedIterator for Nodes<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.indexes.next_back().map(|index| self.elements(index))
    }
}

#[derive(Clone)]
enum NodeElements<'a> {
    Short(Elements<'a>),
    Packed(listpack::Iter<'a>),
    Unpacked(vec::IntoIter<Cow<'a, [u8]>>),
}

impl<'a> Iterator for NodeElements<'a> {
    type Item = Cow<'a, [u8]>;

    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Short(elements) => elements.next().map(to_bytes),
            Self::Packed(elements) => elements.next().map(to_bytes),
            Self::Unpacked(elements) => elements.next(),
        }
    }
}

impl DoubleEndedIterator for NodeElements<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        match self {
            Self::Short(elements) => elements.next_back().map(to_bytes),
            Self::Packed(elements) => elements.next_back().map(to_bytes),
            Self::Unpacked(elements) => elements.next_back(),
        }
    }
}

fn to_bytes(element: Element<'_>) -> Cow<'_, [u8]> {
    match element {
        Element::Bytes(bytes) => Cow::Borrowed(bytes),
        Element::Integer(_) => Cow::Owned(element.to_vec()),
    }
}
