//! A long list: a ring of nodes, none of them empty.
//!
//! The nodes sit in arrays rather than a chain, so finding an index reads their counts from
//! consecutive memory. They fill, split and merge where Redis's do, because that decides when
//! `OBJECT ENCODING` goes back to `listpack`.

use std::mem;
use std::ops::{ControlFlow, Range};

use super::node::Node;
use super::window::Window;
use super::{End, ListLimits, without};
use crate::defrag::{Defragment, Mover};
use crate::listpack::Element;
use crate::memory::size_class;
use crate::shared::Deque;

/// This many nodes at each end are not sealed.
pub(super) const SEALED_DEPTH: usize = 2;

/// Overwriting elements may swell a node past its limit, but past this size it splits.
const MAX_SWOLLEN_BYTES: usize = 1 << 20;

#[derive(Clone, Default)]
pub(super) struct Quicklist {
    nodes: Deque<Node>,
    len: usize,
    node_heap_bytes: usize,
}

impl Quicklist {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        size_class(size_of::<Self>()) + self.nodes.heap_bytes() + self.node_heap_bytes
    }

    #[inline]
    pub(super) fn nodes(&self) -> &Deque<Node> {
        &self.nodes
    }

    pub(super) fn push_node(&mut self, node: Node, limits: ListLimits) {
        self.add_end_node(End::Back, node, limits);
    }

    /// Also seals the third node from that end. A list whose length hovers reopens only the second.
    fn add_end_node(&mut self, end: End, node: Node, limits: ListLimits) {
        let last = self.nodes.len();
        self.add_node(if end == End::Front { 0 } else { last }, node);
        if limits.compress_depth() == 0 && last >= 2 * SEALED_DEPTH {
            self.edit(
                if end == End::Front { SEALED_DEPTH } else { last - SEALED_DEPTH },
                Node::seal,
            );
        }
        self.settle(0..0, limits);
    }

    #[inline]
    pub(super) fn push(&mut self, end: End, element: &[u8], limits: ListLimits) {
        let at = if end == End::Front { 0 } else { self.nodes.len().wrapping_sub(1) };
        match self.nodes.get(at) {
            Some(node) if node.has_room_for(element, limits) => {
                let offset = if end == End::Front { 0 } else { node.len() };
                self.edit(at, |node| node.window().splice(offset..offset, Some(element)));
            }
            _ => self.add_end_node(end, Node::holding(element, limits), limits),
        }
    }

    /// Adds `element` on the given side of element number `index`.
    pub(super) fn insert(&mut self, index: usize, side: End, element: &[u8], limits: ListLimits) {
        let (at, offset) = self.locate(index);
        let offset = offset + usize::from(side == End::Back);
        let node_len = self.nodes[at].len();
        let has_room =
            |at| self.nodes.get(at).is_some_and(|node| node.has_room_for(element, limits));
        let place = if has_room(at) {
            Some((at, offset))
        } else if offset == node_len && has_room(at + 1) {
            Some((at + 1, 0))
        } else if offset == 0 && at > 0 && has_room(at - 1) {
            Some((at - 1, self.nodes[at - 1].len()))
        } else {
            None
        };
        if let Some((at, offset)) = place {
            self.edit(at, |node| node.window().splice(offset..offset, Some(element)));
        } else if offset == 0 || offset == node_len {
            self.add_node(at + usize::from(offset > 0), Node::holding(element, limits));
        } else {
            self.split(at, offset);
            if limits.is_plain(element) {
                self.add_node(at + 1, Node::holding(element, limits));
            } else if side == End::Back {
                self.edit(at + 1, |node| node.window().splice(0..0, Some(element)));
                self.merge_around(at, limits);
            } else {
                self.edit(at, |node| node.window().splice(offset..offset, Some(element)));
                self.merge_around(at + 1, limits);
            }
        }
        self.settle(at.saturating_sub(3)..at + 4, limits);
    }

    pub(super) fn set(&mut self, index: usize, element: &[u8], limits: ListLimits) {
        let (mut at, offset) = self.locate(index);
        let size = self.nodes[at].packed_bytes();
        if !limits.is_plain(element) && size.is_some_and(|bytes| bytes < MAX_SWOLLEN_BYTES) {
            self.edit(at, |node| node.window().splice(offset..offset + 1, Some(element)));
            return self.settle(at..at + 1, limits);
        }
        if self.nodes[at].len() == 1 {
            self.insert(index, End::Back, element, limits);
            self.take_node(at);
            return self.settle(at.saturating_sub(1)..at + 2, limits);
        }
        if offset + 1 < self.nodes[at].len() {
            self.split(at, offset + 1);
        }
        if offset > 0 {
            self.split(at, offset);
            at += 1;
        }
        self.take_node(at);
        self.add_node(at, Node::holding(element, limits));
        self.merge_around(at, limits);
        self.settle(at.saturating_sub(3)..at + 4, limits);
    }

    /// Removes `count` elements, which must be there, from one end.
    #[inline]
    pub(super) fn discard(&mut self, end: End, mut count: usize, limits: ListLimits) {
        let node_count = self.nodes.len();
        while count > 0 {
            let at = if end == End::Front { 0 } else { self.nodes.len() - 1 };
            let node_len = self.nodes[at].len();
            if count < node_len {
                let range = if end == End::Front { 0..count } else { node_len - count..node_len };
                self.edit(at, |node| node.window().splice(range, None));
                break;
            }
            self.take_node(at);
            count -= node_len;
        }
        if self.nodes.len() < node_count {
            self.settle(0..0, limits);
        }
    }

    pub(super) fn remove(
        &mut self,
        from: End,
        element: &[u8],
        limit: usize,
        limits: ListLimits,
    ) -> usize {
        let (old_len, node_count) = (self.len, self.nodes.len());
        let mut visited = 0;
        while visited < node_count && old_len - self.len < limit {
            let at = if from == End::Front { visited } else { node_count - 1 - visited };
            visited += 1;
            if matches!(&self.nodes[at], Node::Sealed(sealed) if !sealed.contains(element)) {
                continue;
            }
            let rest = match &*self.nodes[at].opened() {
                Node::Packed(window) => {
                    without(window.entries(), from, element, limit - (old_len - self.len))
                        .map(|(entries, removed)| Window::new(&entries, window.len() - removed))
                }
                Node::Plain(bytes) => (***bytes == *element).then(|| Window::new(&[], 0)),
                Node::Sealed(_) | Node::Compressed { .. } => unreachable!("the node was opened"),
            };
            if let Some(rest) = rest {
                self.edit(at, |node| *node = Node::Packed(rest));
                self.compress_inner(at, limits);
            }
        }
        if self.len < old_len {
            self.drop_empty_nodes(from, visited);
            self.settle(0..0, limits);
        }
        old_len - self.len
    }

    /// Visits the elements from number `index`, which must be there, away from the end `from`.
    #[inline]
    pub(super) fn scan<B>(
        &self,
        from: End,
        index: usize,
        visit: &mut impl FnMut(Element<'_>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let (mut at, offset) = self.locate(index);
        let mut first = Some(offset);
        while let Some(node) = self.nodes.get(at) {
            let range = first.take().map_or(0..node.len(), |at| from.onward(at, node.len()));
            node.scan(range, from, visit)?;
            at = if from == End::Front { at + 1 } else { at.wrapping_sub(1) };
        }
        ControlFlow::Continue(())
    }

    /// The node that holds element number `index`, and its number within that node.
    #[inline]
    fn locate(&self, index: usize) -> (usize, usize) {
        let mut lens = self.nodes.iter().map(Node::len);
        let found = if index < self.len / 2 {
            let mut end = 0;
            lens.enumerate().find_map(|(at, len)| {
                end += len;
                (index < end).then(|| (at, index - (end - len)))
            })
        } else {
            let (mut at, mut start) = (self.nodes.len(), self.len);
            let found = lens.rfind(|len| {
                (at, start) = (at - 1, start - len);
                index >= start
            });
            found.map(|_| (at, index - start))
        };
        found.expect("the index is within the list")
    }

    #[inline]
    fn edit<T>(&mut self, at: usize, change: impl FnOnce(&mut Node) -> T) -> T {
        let node = &mut self.nodes[at];
        let (len, heap_bytes) = (node.len(), node.heap_bytes());
        let result = change(node);
        self.len = self.len - len + node.len();
        self.node_heap_bytes = self.node_heap_bytes - heap_bytes + node.heap_bytes();
        result
    }

    fn add_node(&mut self, at: usize, node: Node) {
        self.len += node.len();
        self.node_heap_bytes += node.heap_bytes();
        self.nodes.insert(at, node);
    }

    pub(super) fn take_node(&mut self, at: usize) -> Node {
        let node = self.nodes.remove(at);
        self.len -= node.len();
        self.node_heap_bytes -= node.heap_bytes();
        node
    }

    /// Drops the emptied ones among the `count` nodes at one end, without moving any others.
    fn drop_empty_nodes(&mut self, end: End, count: usize) {
        let last = self.nodes.len() - 1;
        let at = |depth| if end == End::Front { depth } else { last - depth };
        let mut empty = count;
        for depth in (0..count).rev() {
            if self.nodes[at(depth)].len() == 0 {
                continue;
            }
            empty -= 1;
            if empty > depth {
                let node = mem::replace(&mut self.nodes[at(depth)], Node::plain([]));
                self.nodes[at(depth)] = mem::replace(&mut self.nodes[at(empty)], node);
            }
        }
        for depth in 0..empty {
            self.take_node(if end == End::Front { 0 } else { last - depth });
        }
    }

    fn split(&mut self, at: usize, offset: usize) {
        let tail = self.edit(at, |node| node.window().split_off(offset));
        self.add_node(at + 1, Node::Packed(tail));
    }

    fn merge_around(&mut self, mut at: usize, limits: ListLimits) {
        if at >= 2 && self.merge(at - 2, limits) {
            at -= 1;
        }
        self.merge(at + 1, limits);
        if at >= 1 && self.merge(at - 1, limits) {
            at -= 1;
        }
        self.merge(at, limits);
    }

    /// Joins the node after `at` to it, if the two fit in one.
    fn merge(&mut self, at: usize, limits: ListLimits) -> bool {
        let fits =
            self.nodes.get(at + 1).is_some_and(|next| self.nodes[at].can_merge(next, limits));
        if fits {
            let mut next = self.take_node(at + 1);
            self.edit(at, |node| node.window().append(next.window()));
        }
        fits
    }

    /// After nodes came, went or were `touched`: opens those near the ends, and compresses those
    /// that are not.
    fn settle(&mut self, touched: Range<usize>, limits: ListLimits) {
        let (count, depth) = (self.nodes.len(), limits.compress_depth());
        if depth == 0 {
            return;
        }
        for at in 0..depth.min(count) {
            self.edit(at, Node::open);
            self.edit(count - 1 - at, Node::open);
        }
        // A change in the middle adds up to two nodes, which can push two out of an end's depth.
        let inward = if touched.is_empty() { 0..1 } else { 0..2 };
        let edges = inward.flat_map(|step| [depth + step, count.saturating_sub(depth + step + 1)]);
        for at in touched.chain(edges) {
            self.compress_inner(at, limits);
        }
    }

    fn compress_inner(&mut self, at: usize, limits: ListLimits) {
        let depth = limits.compress_depth();
        if depth > 0 && at >= depth && at + depth < self.nodes.len() {
            self.edit(at, Node::compress);
        }
    }
}

/// The cursor is the number of a node.
impl Defragment for Quicklist {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        if let Some(node) = self.nodes.defragment_at(cursor as usize, mover) {
            node.offer(mover);
        }
        if cursor < self.nodes.len().saturating_sub(1) as u64 { cursor + 1 } else { 0 }
    }
}
