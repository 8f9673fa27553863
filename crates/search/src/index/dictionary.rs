//! Names that can be listed in order, each with a value: the terms of an index, or a field's tags.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use ruddle_datatypes::memory::size_class;

use super::column::{Column, fit, tree_bytes, vec_bytes};
use super::names::Names;

const LEAF_LEN: usize = 64;

#[derive(Default)]
pub(super) struct Dictionary<T> {
    names: Names,
    pub(super) values: Column<T>,
    /// Runs of ids in the order of their names, each under a name that is not above its first.
    leaves: BTreeMap<Box<[u8]>, Vec<u32>>,
    leaf_bytes: usize,
}

impl<T: Default> Dictionary<T> {
    pub(super) fn len(&self) -> usize {
        self.names.len()
    }

    #[inline]
    pub(super) fn find(&self, name: &[u8]) -> Option<u32> {
        self.names.find(name)
    }

    #[inline]
    pub(super) fn name(&self, id: u32) -> &[u8] {
        self.names.name(id)
    }

    #[inline]
    pub(super) fn find_or_add(&mut self, name: &[u8]) -> u32 {
        self.find(name).unwrap_or_else(|| self.add(name))
    }

    /// Adds a name that is not there, with the default value.
    pub(super) fn add(&mut self, name: &[u8]) -> u32 {
        let id = self.names.add(name);
        self.values.entry(id);
        let leaf = self.leaves.range_mut::<[u8], _>((Unbounded, Included(name))).next_back();
        let Some((_, leaf)) = leaf else {
            self.add_leaf(Box::default(), vec![id]);
            return id;
        };
        let at = leaf.partition_point(|&other| self.names.name(other) < name);
        self.leaf_bytes -= vec_bytes(leaf);
        fit(leaf, leaf.len() + 1);
        leaf.insert(at, id);
        let upper = (leaf.len() > LEAF_LEN).then(|| leaf.split_off(LEAF_LEN / 2));
        fit(leaf, leaf.len());
        self.leaf_bytes += vec_bytes(leaf);
        if let Some(upper) = upper {
            self.add_leaf(self.names.name(upper[0]).into(), upper);
        }
        id
    }

    fn add_leaf(&mut self, bound: Box<[u8]>, leaf: Vec<u32>) {
        self.leaf_bytes += size_class(bound.len()) + vec_bytes(&leaf);
        self.leaves.insert(bound, leaf);
    }

    /// Removes a name, and returns its value. A leaf that this leaves small joins the one before it.
    pub(super) fn remove(&mut self, id: u32) -> T {
        let name = self.names.name(id);
        let mut leaves = self.leaves.range_mut::<[u8], _>((Unbounded, Included(name))).rev();
        let (bound, leaf) = leaves.next().expect("every name is in a leaf");
        leaf.retain(|&other| other != id);
        if leaf.len() < LEAF_LEN / 4
            && let Some((_, before)) = leaves.next()
            && (leaf.is_empty() || before.len() + leaf.len() <= LEAF_LEN)
        {
            self.leaf_bytes -= size_class(bound.len()) + vec_bytes(leaf) + vec_bytes(before);
            fit(before, before.len() + leaf.len());
            before.append(leaf);
            self.leaf_bytes += vec_bytes(before);
            let bound = bound.clone();
            self.leaves.remove(&bound);
        }
        self.names.remove(id);
        self.values.take(id)
    }

    /// The names that are not below `start`, in the order of their bytes.
    pub(super) fn from<'a>(
        &'a self,
        start: &[u8],
    ) -> impl Iterator<Item = (&'a [u8], &'a T)> + use<'a, T> {
        let first = self.leaves.range::<[u8], _>((Unbounded, Included(start))).next_back();
        let first = first.map_or(&[][..], |(_, leaf)| leaf);
        let first = &first[first.partition_point(|&id| self.name(id) < start)..];
        let later = self.leaves.range::<[u8], _>((Excluded(start), Unbounded));
        let ids = first.iter().chain(later.flat_map(|(_, leaf)| leaf));
        ids.map(|&id| (self.name(id), &self.values[id]))
    }

    /// Without what the values hold.
    pub(super) fn heap_bytes(&self) -> usize {
        self.names.heap_bytes()
            + self.values.heap_bytes()
            + tree_bytes(&self.leaves)
            + self.leaf_bytes
    }
}
