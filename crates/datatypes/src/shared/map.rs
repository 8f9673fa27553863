//! An ordered map in copy-on-write blocks, in the role of Redis's radix tree.
//!
//! It is a B+ tree made for keys that nearly always arrive in order and leave from the front, as
//! stream IDs do. A block is a ring, so neither moves an item, and both ends are tried before a
//! binary search. The last block is left full when it overflows, where a B-tree would leave it half
//! empty. Blocks are never merged: one gives back its spare room, and goes when it is empty.

use std::borrow::Borrow;
use std::collections::{VecDeque, vec_deque};
use std::{iter, mem};

use super::{BLOCK_LEN, Block, Shared, ring_bytes, shrink};
use crate::defrag::Mover;
use crate::memory::prefetch;

#[derive(Clone)]
pub(crate) struct OrderedMap<K: Clone, V: Clone> {
    root: Tree<K, V>,
    len: usize,
    heap_bytes: usize,
}

/// Only a root can be empty, and then it is a leaf.
#[derive(Clone)]
enum Tree<K: Clone, V: Clone> {
    Leaf(Block<(K, V)>),
    /// Each subtree with its least key.
    Branch(Block<(K, Tree<K, V>)>),
}

/// Where a key is or would be.
struct Place<'a, K: Clone, V: Clone> {
    leaf: &'a VecDeque<(K, V)>,
    /// How many of the leaf's keys are that key or smaller.
    rank: usize,
    /// The subtree that ends just before the leaf.
    before: Option<&'a Tree<K, V>>,
    /// The first key after the leaf.
    after: Option<&'a K>,
}

enum Inserted<T, V> {
    Replaced(V),
    Added,
    /// The tree was full, and this one follows it now.
    Split(T),
}

/// How many of `items` have `key` or a smaller one.
#[inline]
fn rank<K: Borrow<Q>, Q: Ord + ?Sized, T>(items: &VecDeque<(K, T)>, key: &Q) -> usize {
    if items.back().is_none_or(|(last, _)| last.borrow() <= key) {
        items.len()
    } else if items[0].0.borrow() == key {
        1
    } else {
        items.partition_point(|(other, _)| other.borrow() <= key)
    }
}

/// Keeps the count of memory across a change to one block.
#[inline]
fn counted<T, R>(
    items: &mut VecDeque<T>,
    heap_bytes: &mut usize,
    change: impl FnOnce(&mut VecDeque<T>) -> R,
) -> R {
    *heap_bytes -= ring_bytes(items);
    let result = change(items);
    *heap_bytes += ring_bytes(items);
    result
}

/// Adds an item to a block, and returns the block that follows it if it had to split.
#[inline]
fn add<T>(
    items: &mut VecDeque<T>,
    (index, item): (usize, T),
    is_last: bool,
    heap_bytes: &mut usize,
) -> Option<Block<T>> {
    if items.len() < BLOCK_LEN {
        counted(items, heap_bytes, |items| {
            if items.capacity() == 0 {
                items.reserve_exact(1);
            }
            items.insert(index, item);
        });
        return None;
    }
    let kept = if is_last && index == BLOCK_LEN { BLOCK_LEN } else { BLOCK_LEN / 2 };
    let mut upper = items.split_off(kept);
    match index.checked_sub(kept) {
        Some(index) => upper.insert(index, item),
        None => items.insert(index, item),
    }
    *heap_bytes += ring_bytes(&upper);
    Some(Shared::new(upper))
}

#[inline]
fn take<T>(items: &mut VecDeque<T>, index: usize, heap_bytes: &mut usize) -> Option<T> {
    counted(items, heap_bytes, |items| {
        let item = items.remove(index);
        shrink(items);
        item
    })
}

impl<K: Ord + Clone, V: Clone> Tree<K, V> {
    #[inline]
    fn first_key(&self) -> Option<&K> {
        match self {
            Self::Leaf(items) => items.front().map(|(key, _)| key),
            Self::Branch(children) => children.front().map(|(key, _)| key),
        }
    }

    fn keyed(self) -> (K, Self) {
        (self.first_key().expect("a subtree is not empty").clone(), self)
    }

    #[inline]
    fn last(mut self: &Self) -> Option<&(K, V)> {
        loop {
            match self {
                Self::Leaf(items) => return items.back(),
                Self::Branch(children) => self = &children.back()?.1,
            }
        }
    }

    fn block_bytes(&self) -> usize {
        match self {
            Self::Leaf(items) => ring_bytes(items),
            Self::Branch(children) => ring_bytes(children),
        }
    }

    fn insert(&mut self, key: K, value: V, is_last: bool, bytes: &mut usize) -> Inserted<Self, V> {
        let upper = match self {
            Self::Leaf(items) => {
                let items = items.make_mut();
                let index = rank(items, &key);
                if index > 0 && items[index - 1].0 == key {
                    return Inserted::Replaced(mem::replace(&mut items[index - 1].1, value));
                }
                add(items, (index, (key, value)), is_last, bytes).map(Self::Leaf)
            }
            Self::Branch(children) => {
                let children = children.make_mut();
                let index = rank(children, &key).checked_sub(1).unwrap_or_else(|| {
                    children[0].0 = key.clone();
                    0
                });
                let is_last_child = is_last && index + 1 == children.len();
                match children[index].1.insert(key, value, is_last_child, bytes) {
                    Inserted::Split(upper) => {
                        add(children, (index + 1, upper.keyed()), is_last, bytes).map(Self::Branch)
                    }
                    done => return done,
                }
            }
        };
        upper.map_or(Inserted::Added, Inserted::Split)
    }

    fn remove<Q: Ord + ?Sized>(&mut self, key: &Q, bytes: &mut usize) -> Option<V>
    where
        K: Borrow<Q>,
    {
        match self {
            Self::Leaf(items) => {
                let index = rank(items, key).checked_sub(1)?;
                (items[index].0.borrow() == key).then_some(())?;
                take(items.make_mut(), index, bytes).map(|(_, value)| value)
            }
            Self::Branch(children) => {
                let index = rank(children, key).checked_sub(1)?;
                let children = children.make_mut();
                let (least, child) = &mut children[index];
                let value = child.remove(key, bytes)?;
                if let Some(first) = child.first_key() {
                    least.clone_from(first);
                } else {
                    *bytes -= child.block_bytes();
                    take(children, index, bytes);
                }
                Some(value)
            }
        }
    }

    fn for_each_mut(&mut self, visit: &mut impl FnMut(&mut V)) {
        match self {
            Self::Leaf(items) => items.make_mut().iter_mut().for_each(|(_, value)| visit(value)),
            Self::Branch(children) => {
                children.make_mut().iter_mut().for_each(|(_, child)| child.for_each_mut(visit));
            }
        }
    }

    /// The cursor's digits, in base `BLOCK_LEN` and from the lowest, are the path to a leaf.
    fn defragment(
        &mut self,
        cursor: u64,
        mover: &mut dyn Mover,
        visit: &mut impl FnMut(&mut V, &mut dyn Mover),
    ) -> u64 {
        const BASE: u64 = BLOCK_LEN as u64;
        match self {
            Self::Leaf(items) => {
                let Some(items) = items.get_mut() else { return 0 };
                mover.offer_ring(items);
                items.iter_mut().for_each(|(_, value)| visit(value, mover));
                0
            }
            Self::Branch(children) => {
                let Some(children) = children.get_mut() else { return 0 };
                if cursor == 0 {
                    mover.offer_ring(children);
                }
                let index = cursor % BASE;
                let Some((_, child)) = children.get_mut(index as usize) else { return 0 };
                match child.defragment(cursor / BASE, mover, visit) {
                    0 => (index + 1) % children.len() as u64,
                    below => below * BASE + index,
                }
            }
        }
    }
}

impl<K: Ord + Clone, V: Clone> OrderedMap<K, V> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Leaves out whatever the keys and values own.
    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    #[inline]
    pub(crate) fn last(&self) -> Option<(&K, &V)> {
        self.root.last().map(|(key, value)| (key, value))
    }

    /// Starts loading the last item of the root.
    #[inline]
    pub(crate) fn prefetch_last(&self) {
        match &self.root {
            Tree::Leaf(items) => items.back().into_iter().for_each(|last| prefetch(last)),
            Tree::Branch(children) => children.back().into_iter().for_each(|last| prefetch(last)),
        }
    }

    #[inline]
    pub(crate) fn last_mut(&mut self) -> Option<(&K, &mut V)> {
        let mut tree = &mut self.root;
        loop {
            match tree {
                Tree::Leaf(items) => {
                    return items.make_mut().back_mut().map(|(key, value)| (&*key, value));
                }
                Tree::Branch(children) => tree = &mut children.make_mut().back_mut()?.1,
            }
        }
    }

    #[inline]
    pub(crate) fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.floor(key).filter(|&(found, _)| found.borrow() == key).map(|(_, value)| value)
    }

    #[inline]
    pub(crate) fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let mut tree = &mut self.root;
        loop {
            match tree {
                Tree::Leaf(items) => {
                    let index = rank(items, key).checked_sub(1)?;
                    return (items[index].0.borrow() == key)
                        .then(|| &mut items.make_mut()[index].1);
                }
                Tree::Branch(children) => {
                    let index = rank(children, key).checked_sub(1)?;
                    tree = &mut children.make_mut()[index].1;
                }
            }
        }
    }

    /// The item with the greatest key up to `key`.
    #[inline]
    pub(crate) fn floor<Q: Ord + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        let Place { leaf, rank, .. } = self.locate(key);
        leaf.get(rank.checked_sub(1)?).map(|(key, value)| (key, value))
    }

    #[inline]
    pub(crate) fn floor_mut(&mut self, key: &K) -> Option<(&K, &mut V)> {
        let mut tree = &mut self.root;
        loop {
            match tree {
                Tree::Leaf(items) => {
                    let index = rank(items, key).checked_sub(1)?;
                    let (found, value) = &mut items.make_mut()[index];
                    return Some((found, value));
                }
                Tree::Branch(children) => {
                    let index = rank(children, key).checked_sub(1)?;
                    tree = &mut children.make_mut()[index].1;
                }
            }
        }
    }

    /// All the items, in order.
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (&K, &V)> {
        let mut items = self.root.first_key().map(|first| self.iter_from::<K>(first));
        (0..self.len).map(move |_| items.as_mut().and_then(Iterator::next).expect("it is counted"))
    }

    /// The items from `start` on, in order.
    #[inline]
    pub(crate) fn iter_from<'a, Q: Ord + ?Sized>(
        &'a self,
        start: &Q,
    ) -> impl Iterator<Item = (&'a K, &'a V)> + use<'a, K, V, Q>
    where
        K: Borrow<Q>,
    {
        let Place { leaf, rank, after, .. } = self.locate(start);
        let is_there = rank > 0 && leaf[rank - 1].0.borrow() == start;
        self.iter_on(leaf.range(rank - usize::from(is_there)..), after)
    }

    /// The items from the [`floor`](Self::floor) of `start` on, or all if there is none.
    #[inline]
    pub(crate) fn iter_from_floor<'a>(
        &'a self,
        start: &K,
    ) -> impl Iterator<Item = (&'a K, &'a V)> + use<'a, K, V> {
        let Place { leaf, rank, after, .. } = self.locate(start);
        self.iter_on(leaf.range(rank.saturating_sub(1)..), after)
    }

    /// The rest of a leaf, and the leaves from the key `after` it on.
    #[inline]
    fn iter_on<'a>(
        &'a self,
        mut items: vec_deque::Iter<'a, (K, V)>,
        mut after: Option<&'a K>,
    ) -> impl Iterator<Item = (&'a K, &'a V)> + use<'a, K, V> {
        iter::from_fn(move || {
            if items.len() == 0 {
                let next = self.locate::<K>(after?);
                (items, after) = (next.leaf.iter(), next.after);
            }
            items.next().map(|(key, value)| (key, value))
        })
    }

    /// The items up to `end`, last first.
    #[inline]
    pub(crate) fn iter_back_from<'a>(
        &'a self,
        end: &K,
    ) -> impl Iterator<Item = (&'a K, &'a V)> + use<'a, K, V> {
        let Place { leaf, rank, mut before, .. } = self.locate(end);
        let mut items = leaf.range(..rank);
        iter::from_fn(move || {
            if items.len() == 0 {
                let previous = self.locate(&before?.last()?.0);
                (items, before) = (previous.leaf.iter(), previous.before);
            }
            items.next_back().map(|(key, value)| (key, value))
        })
    }

    /// Returns the value that `key` had before.
    pub(crate) fn insert(&mut self, key: K, value: V) -> Option<V> {
        match self.root.insert(key, value, true, &mut self.heap_bytes) {
            Inserted::Replaced(former) => return Some(former),
            Inserted::Added => {}
            Inserted::Split(upper) => {
                let lower = mem::replace(&mut self.root, Tree::Leaf(Block::default()));
                self.root = Tree::Branch(Shared::new([lower.keyed(), upper.keyed()].into()));
                self.heap_bytes += self.root.block_bytes();
            }
        }
        self.len += 1;
        None
    }

    pub(crate) fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let value = self.root.remove(key, &mut self.heap_bytes)?;
        self.len -= 1;
        while let Tree::Branch(children) = &mut self.root
            && children.len() == 1
        {
            self.heap_bytes -= ring_bytes(children);
            self.root = children.make_mut().pop_front().expect("there is one child").1;
        }
        Some(value)
    }

    pub(crate) fn for_each_mut(&mut self, mut visit: impl FnMut(&mut V)) {
        self.root.for_each_mut(&mut visit);
    }

    /// Offers the leaf at `cursor`, lends its values to `visit`, and returns the next cursor. Passes
    /// over whatever a clone shares.
    pub(crate) fn defragment_with(
        &mut self,
        cursor: u64,
        mover: &mut dyn Mover,
        mut visit: impl FnMut(&mut V, &mut dyn Mover),
    ) -> u64 {
        self.root.defragment(cursor, mover, &mut visit)
    }

    #[inline]
    fn locate<Q: Ord + ?Sized>(&self, key: &Q) -> Place<'_, K, V>
    where
        K: Borrow<Q>,
    {
        let (mut tree, mut before, mut after) = (&self.root, None, None);
        loop {
            match tree {
                Tree::Leaf(leaf) => return Place { leaf, rank: rank(leaf, key), before, after },
                Tree::Branch(children) => {
                    let index = rank(children, key).saturating_sub(1);
                    before = index.checked_sub(1).map(|index| &children[index].1).or(before);
                    after = children.get(index + 1).map(|(least, _)| least).or(after);
                    tree = &children[index].1;
                }
            }
        }
    }
}

impl<K: Clone, V: Clone> Default for OrderedMap<K, V> {
    fn default() -> Self {
        Self { root: Tree::Leaf(Block::default()), len: 0, heap_bytes: 0 }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn checked_bytes(tree: &Tree<u8, usize>) -> usize {
        let Tree::Branch(children) = tree else { return tree.block_bytes() };
        assert!(children.iter().all(|(least, child)| child.first_key() == Some(least)));
        tree.block_bytes() + children.iter().map(|(_, child)| checked_bytes(child)).sum::<usize>()
    }

    #[test]
    fn behaves_like_a_tree_and_leaves_its_clones_alone() {
        let mut rng = fastrand::Rng::with_seed(4);
        let (mut map, mut model) = (OrderedMap::default(), BTreeMap::new());
        let mut clones = vec![(map.clone(), model.clone()); 2];
        for round in 0..6000 {
            let key = rng.u8(..90);
            if rng.u8(..10) < [8, 0, 5][round / 500 % 3] {
                assert_eq!(map.insert(key, round), model.insert(key, round));
            } else if rng.u8(..10) == 0 {
                let replace = |value: &mut usize| mem::replace(value, round);
                assert_eq!(map.get_mut(&key).map(replace), model.get_mut(&key).map(replace));
            } else {
                assert_eq!(map.remove(&key), model.remove(&key));
            }
            if rng.u8(..30) == 0 {
                clones[rng.usize(..2)] = (map.clone(), model.clone());
            }
            let key = rng.u8(..91);
            for (map, model) in clones.iter().map(|it| (&it.0, &it.1)).chain([(&map, &model)]) {
                assert_eq!((map.get(&key), map.last()), (model.get(&key), model.last_key_value()));
                assert!(map.iter().eq(model) && map.iter_from(&key).eq(model.range(key..)));
                assert!(map.iter_back_from(&key).eq(model.range(..=key).rev()));
                assert_eq!(map.heap_bytes(), checked_bytes(&map.root));
            }
        }
    }
}
