//! The names and attributes of a set's elements, by node, by name and in the order of their names.
//!
//! Names are found by linear hashing, with one bucket for each element: a change splits or merges one bucket, so
//! no command pays for a resize. Their order is a list of sorted blocks of nodes. Clones share all of it.

use std::hash::BuildHasher;
use std::iter;
use std::ops::Bound;
use std::sync::Arc;

use foldhash::fast::RandomState;

use crate::rows::{Rows, Writes, arc_bytes, vec_bytes};
use crate::store::{Link, Node};

/// A block of the order is halved when it outgrows this.
const BLOCK_LEN: usize = 256;

#[derive(Clone, Default)]
pub(super) struct Member {
    name: Option<Arc<[u8]>>,
    attributes: Option<Arc<[u8]>>,
    /// Redis's number for the node, which a dump keeps.
    pub(super) id: u64,
    /// The length of the vector, which is stored at length 1.
    pub(super) norm: f32,
    hash: u32,
    next_in_bucket: Link,
}

impl Member {
    pub(super) fn name(&self) -> &[u8] {
        self.name.as_deref().unwrap_or_default()
    }

    pub(super) fn attributes(&self) -> Option<&[u8]> {
        self.attributes.as_deref()
    }
}

#[derive(Clone)]
pub(super) struct Members {
    members: Rows<Member>,
    buckets: Rows<Link>,
    hasher: RandomState,
    /// None is empty.
    order: Vec<Arc<[Node]>>,
    /// The heap bytes of the names, the attributes and the blocks.
    piece_bytes: usize,
    with_attributes: usize,
}

impl Members {
    pub(super) fn new() -> Self {
        Self {
            members: Rows::new(1, Writes::Scattered),
            buckets: Rows::new(1, Writes::Scattered),
            hasher: RandomState::default(),
            order: Vec::new(),
            piece_bytes: 0,
            with_attributes: 0,
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.members.heap_bytes()
            + self.buckets.heap_bytes()
            + vec_bytes(&self.order)
            + self.piece_bytes
    }

    pub(super) fn with_attributes(&self) -> usize {
        self.with_attributes
    }

    #[inline]
    pub(super) fn get(&self, node: Node) -> &Member {
        &self.members.row(node)[0]
    }

    pub(super) fn prefetch(&self, node: Node) {
        self.members.prefetch(node);
    }

    pub(super) fn get_mut(&mut self, node: Node) -> &mut Member {
        &mut self.members.row_mut(node)[0]
    }

    pub(super) fn find(&self, name: &[u8]) -> Option<Node> {
        let hash = self.hasher.hash_one(name) as u32;
        let is_it = |member: &Member| member.hash == hash && member.name() == name;
        (self.buckets.len() > 0)
            .then(|| self.chain(self.bucket_of(hash)).find(|&node| is_it(self.get(node))))?
    }

    /// Gives the next node to a name that has none.
    pub(super) fn push(&mut self, name: &[u8]) -> Node {
        let (node, hash) = (self.members.len(), self.hasher.hash_one(name) as u32);
        self.members.push()[0] = Member { name: Some(name.into()), hash, ..Member::default() };
        self.piece_bytes += arc_bytes::<u8>(name.len());
        self.buckets.push();
        if let Some(top_bit) = node.checked_ilog2() {
            let split = self.take_chain(node - (1 << top_bit));
            self.add_to_buckets(split);
        }
        self.add_to_buckets(Link::to(node));
        let (block, at) = self.position(name);
        self.edit_block(block, |nodes| nodes.insert(at, node));
        node
    }

    /// Empty attributes are none.
    pub(super) fn set_attributes(&mut self, node: Node, attributes: &[u8]) {
        let new = (!attributes.is_empty()).then(|| attributes.into());
        if let Some(old) = std::mem::replace(&mut self.get_mut(node).attributes, new) {
            self.piece_bytes -= arc_bytes::<u8>(old.len());
            self.with_attributes -= 1;
        }
        if !attributes.is_empty() {
            self.piece_bytes += arc_bytes::<u8>(attributes.len());
            self.with_attributes += 1;
        }
    }

    /// Removes `node`, and gives its number to the last one.
    pub(super) fn swap_remove(&mut self, node: Node) {
        self.set_attributes(node, b"");
        self.piece_bytes -= arc_bytes::<u8>(self.get(node).name().len());
        let (block, at) = self.position_of(node);
        self.edit_block(block, |nodes| _ = nodes.remove(at));
        self.redirect(node, self.get(node).next_in_bucket);
        let last = self.members.len() - 1;
        if node != last {
            let (block, at) = self.position_of(last);
            Arc::make_mut(&mut self.order[block])[at] = node;
            self.redirect(last, Link::to(node));
        }
        self.members.swap_remove(node);
        let merged = self.take_chain(last);
        self.buckets.swap_remove(last);
        self.add_to_buckets(merged);
    }

    /// The nodes in the order of their names, from `start` on.
    pub(super) fn ordered_from(&self, start: Bound<&[u8]>) -> impl Iterator<Item = Node> + use<'_> {
        let (block, at) = match start {
            Bound::Unbounded => (0, 0),
            Bound::Included(name) | Bound::Excluded(name) => match self.find(name) {
                None => self.position(name),
                Some(node) => {
                    let (block, at) = self.position_of(node);
                    (block, at + usize::from(matches!(start, Bound::Excluded(_))))
                }
            },
        };
        self.order[block..].iter().flat_map(|block| block.iter().copied()).skip(at)
    }

    fn bucket_of(&self, hash: u32) -> u32 {
        let mask = self.buckets.len().next_power_of_two() - 1;
        if hash & mask < self.buckets.len() { hash & mask } else { hash & mask >> 1 }
    }

    fn chain(&self, bucket: u32) -> impl Iterator<Item = Node> {
        iter::successors(self.buckets.row(bucket)[0].node(), |&node| {
            self.get(node).next_in_bucket.node()
        })
    }

    fn take_chain(&mut self, bucket: u32) -> Link {
        std::mem::take(&mut self.buckets.row_mut(bucket)[0])
    }

    fn add_to_buckets(&mut self, mut chain: Link) {
        while let Some(node) = chain.node() {
            let bucket = self.bucket_of(self.get(node).hash);
            let first = std::mem::replace(&mut self.buckets.row_mut(bucket)[0], chain);
            chain = std::mem::replace(&mut self.get_mut(node).next_in_bucket, first);
        }
    }

    /// Changes the link that leads to `node`.
    fn redirect(&mut self, node: Node, to: Link) {
        let bucket = self.bucket_of(self.get(node).hash);
        match self.chain(bucket).take_while(|&other| other != node).last() {
            Some(before) => self.get_mut(before).next_in_bucket = to,
            None => self.buckets.row_mut(bucket)[0] = to,
        }
    }

    /// Looking for the number reads no name, each of which would be a wait for memory.
    fn position_of(&self, node: Node) -> (usize, usize) {
        let block = self.block_of(self.get(node).name());
        let at = self.order[block].iter().position(|&other| other == node);
        (block, at.expect("every node is in the order"))
    }

    /// The block and the place in it of the first name that is not before `name`, or else of the end.
    fn position(&self, name: &[u8]) -> (usize, usize) {
        let block = self.block_of(name);
        let nodes = self.order.get(block).map_or(&[][..], |nodes| &nodes[..]);
        (block, nodes.partition_point(|&node| self.get(node).name() < name))
    }

    fn block_of(&self, name: &[u8]) -> usize {
        let others = &self.order[..self.order.len().saturating_sub(1)];
        others.partition_point(|block| self.get(block[block.len() - 1]).name() < name)
    }

    fn edit_block(&mut self, block: usize, edit: impl FnOnce(&mut Vec<Node>)) {
        let old = self.order.get(block);
        let mut nodes = Vec::with_capacity(old.map_or(1, |old| old.len() + 1));
        if let Some(old) = old {
            self.piece_bytes -= arc_bytes::<Node>(old.len());
            nodes.extend_from_slice(old);
        }
        let replaced = block..block + usize::from(old.is_some());
        edit(&mut nodes);
        let new = nodes.chunks(if nodes.len() > BLOCK_LEN { BLOCK_LEN / 2 + 1 } else { BLOCK_LEN });
        self.piece_bytes += new.clone().map(|nodes| arc_bytes::<Node>(nodes.len())).sum::<usize>();
        self.order.splice(replaced, new.map(Arc::from));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn names_follow_a_model() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut members, mut model) = (Members::new(), BTreeSet::new());
        for step in 0..4000 {
            let name = random.u32(..1200).to_string().into_bytes();
            assert_eq!(members.find(&name).is_some(), model.contains(&name));
            if let Some(node) = members.find(&name) {
                assert_eq!(members.get(node).attributes(), Some(&name[..]));
                members.swap_remove(node);
                model.remove(&name);
            } else {
                let node = members.push(&name);
                members.set_attributes(node, &name);
                model.insert(name.clone());
            }
            if step % 100 == 0 {
                let later = members.ordered_from(Bound::Excluded(&name)).count();
                assert_eq!(later, model.iter().filter(|other| **other > name).count());
                let ordered = members.ordered_from(Bound::Included(&name));
                assert!(
                    ordered.map(|node| members.get(node).name()).eq(model.range(name.clone()..))
                );
            }
        }
        assert!(members.order.len() > 2);
        model.iter().for_each(|name| members.swap_remove(members.find(name).unwrap()));
        assert_eq!((members.piece_bytes, members.with_attributes), (0, 0));
    }
}
