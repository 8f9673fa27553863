//! Names that can be listed in order, each with a value: the terms of an index, or a field's tags.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use ruddle_datatypes::CompactString;

use super::column::{Column, fit, prefetch_all, tree_bytes, vec_bytes};
use super::names::Names;

const LEAF_LEN: usize = 64;

/// The first bytes of a name, padded with zeros. Where heads differ they are in the order of their
/// names, so most comparisons need not fetch a name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(Rust, packed(4))]
struct Head(u64);

impl Head {
    #[inline]
    fn of(name: &[u8]) -> Self {
        let padded = || std::array::from_fn(|at| name.get(at).copied().unwrap_or(0));
        Self(u64::from_be_bytes(name.first_chunk().copied().unwrap_or_else(padded)))
    }
}

type Leaf = Vec<(Head, u32)>;

/// A name in parts that sort as it does, so that a short one takes no allocation.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct LeafKey {
    head: Head,
    /// Tells zeros in the name from padding.
    head_len: u8,
    rest: CompactString,
}

impl LeafKey {
    #[inline]
    fn of(name: &[u8]) -> Self {
        let (head, rest) = name.split_at(name.len().min(size_of::<Head>()));
        Self { head: Head::of(head), head_len: head.len() as u8, rest: CompactString::new(rest) }
    }
}

/// How many names of a leaf are below `name`.
fn place(leaf: &Leaf, names: &Names, name: &[u8]) -> usize {
    prefetch_all(leaf);
    let head = Head::of(name);
    let start = leaf.partition_point(|&(other, _)| other < head);
    let tied = leaf[start..].iter().take_while(|&&(other, _)| other == head);
    let tied_len = tied.inspect(|&&(_, id)| names.prefetch_entry(id)).count();
    start + leaf[start..][..tied_len].partition_point(|&(_, id)| names.name(id) < name)
}

#[derive(Default)]
pub(super) struct Dictionary<T> {
    names: Names,
    pub(super) values: Column<T>,
    /// Runs of ids in the order of their names, each under a name that is not above its first.
    leaves: BTreeMap<LeafKey, Leaf>,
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

    /// Loads the ids and the values of a batch of names: see [`Names::prefetch`].
    #[inline]
    pub(super) fn prefetch<'a>(&self, names: impl Iterator<Item = &'a [u8]>) {
        self.names.prefetch(names, |id| self.values.prefetch(id));
    }

    #[inline]
    pub(super) fn prefetch_name(&self, id: u32) {
        self.names.prefetch_entry(id);
    }

    #[inline]
    pub(super) fn find_or_add(&mut self, name: &[u8]) -> u32 {
        self.find(name).unwrap_or_else(|| self.add(name))
    }

    /// Adds a name that is not there, with the default value.
    pub(super) fn add(&mut self, name: &[u8]) -> u32 {
        let id = self.names.add(name);
        self.values.entry(id);
        let slot = (Head::of(name), id);
        let Some((_, leaf)) = self.leaves.range_mut(..=LeafKey::of(name)).next_back() else {
            self.add_leaf(LeafKey::of(b""), vec![slot]);
            return id;
        };
        let at = place(leaf, &self.names, name);
        self.leaf_bytes -= vec_bytes(leaf);
        fit(leaf, leaf.len() + 1);
        leaf.insert(at, slot);
        let upper = (leaf.len() > LEAF_LEN).then(|| leaf.split_off(LEAF_LEN / 2));
        fit(leaf, leaf.len());
        self.leaf_bytes += vec_bytes(leaf);
        if let Some(upper) = upper {
            self.add_leaf(LeafKey::of(self.names.name(upper[0].1)), upper);
        }
        id
    }

    fn add_leaf(&mut self, bound: LeafKey, leaf: Leaf) {
        self.leaf_bytes += bound.rest.heap_bytes() + vec_bytes(&leaf);
        self.leaves.insert(bound, leaf);
    }

    /// Removes a name, and returns its value. A leaf that this leaves small joins the one before it.
    pub(super) fn remove(&mut self, id: u32) -> T {
        let name = self.names.name(id);
        let mut leaves = self.leaves.range_mut(..=LeafKey::of(name)).rev();
        let (bound, leaf) = leaves.next().expect("every name is in a leaf");
        prefetch_all(leaf);
        let at = leaf.iter().position(|&(_, other)| other == id);
        leaf.remove(at.expect("a name is in the leaf that its order gives"));
        if leaf.len() < LEAF_LEN / 4
            && let Some((_, before)) = leaves.next()
            && (leaf.is_empty() || before.len() + leaf.len() <= LEAF_LEN)
        {
            self.leaf_bytes -= bound.rest.heap_bytes() + vec_bytes(leaf) + vec_bytes(before);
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
        let key = LeafKey::of(start);
        let first = self.leaves.range(..=&key).next_back();
        let first = first.map_or(&[][..], |(_, leaf)| &leaf[place(leaf, &self.names, start)..]);
        let later = self.leaves.range((Excluded(key), Unbounded));
        let ids = first.iter().chain(later.flat_map(|(_, leaf)| leaf));
        ids.map(|&(_, id)| (self.name(id), &self.values[id]))
    }

    /// Without what the values hold.
    pub(super) fn heap_bytes(&self) -> usize {
        self.names.heap_bytes()
            + self.values.heap_bytes()
            + tree_bytes(&self.leaves)
            + self.leaf_bytes
    }
}
