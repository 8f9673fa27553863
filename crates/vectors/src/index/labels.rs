//! Which nodes a label has, and which label a node has. A label's nodes form a doubly linked list.

use std::iter;

use crate::rows::{Rows, Writes};
use crate::store::{Link, Node};

#[derive(Clone, Copy, Default)]
struct Owner {
    label: u32,
    previous: Link,
    next: Link,
}

#[derive(Clone)]
pub(super) struct Labels {
    /// By label.
    first: Rows<Link>,
    /// By node.
    owners: Rows<Owner>,
}

impl Labels {
    pub(super) fn new() -> Self {
        Self { first: Rows::new(1, Writes::Scattered), owners: Rows::new(1, Writes::Scattered) }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.first.heap_bytes() + self.owners.heap_bytes()
    }

    #[inline]
    pub(super) fn label_of(&self, node: Node) -> u32 {
        self.owners.row(node)[0].label
    }

    pub(super) fn nodes(&self, label: u32) -> impl Iterator<Item = Node> {
        let first = if label < self.first.len() { self.first.row(label)[0].node() } else { None };
        iter::successors(first, |&node| self.owners.row(node)[0].next.node())
    }

    /// Gives the next node to `label`.
    pub(super) fn push(&mut self, label: u32) {
        while self.first.len() <= label {
            self.first.push();
        }
        let (this, next) = (Link::to(self.owners.len()), self.first.row(label)[0]);
        let owner = Owner { label, previous: Link::default(), next };
        self.owners.push()[0] = owner;
        self.point_neighbors(owner, this, this);
    }

    /// Removes `node`, and gives its number to the last one.
    pub(super) fn swap_remove(&mut self, node: Node) {
        let removed = self.owners.row(node)[0];
        self.point_neighbors(removed, removed.next, removed.previous);
        self.owners.swap_remove(node);
        if node < self.owners.len() {
            self.point_neighbors(self.owners.row(node)[0], Link::to(node), Link::to(node));
        }
        if self.owners.len() == 0 {
            *self = Self::new();
        }
    }

    /// Sets the link that leads forward to `owner`'s place, and the one that leads back to it.
    fn point_neighbors(&mut self, owner: Owner, forward: Link, back: Link) {
        match owner.previous.node() {
            Some(previous) => self.owners.row_mut(previous)[0].next = forward,
            None => self.first.row_mut(owner.label)[0] = forward,
        }
        if let Some(next) = owner.next.node() {
            self.owners.row_mut(next)[0].previous = back;
        }
    }
}
