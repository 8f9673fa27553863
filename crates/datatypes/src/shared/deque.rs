//! A double-ended queue in copy-on-write blocks.
//!
//! ```text
//! | first: any length | full | full | ... | last: any length |
//! ```
//!
//! Only the outer blocks have room, so an index is found by division. The first block is held
//! directly: a short queue is one allocation, like a `VecDeque`.

use std::collections::VecDeque;
use std::mem;
use std::ops::{Index, IndexMut};

use super::{BLOCK_LEN, Block, Shared, ring_bytes, shrink};
use crate::defrag::Mover;
use crate::memory::size_class;

#[derive(Clone)]
pub(crate) struct Deque<T: Clone> {
    /// Empty only if `rest` is.
    first: Block<T>,
    /// Each has a capacity of `BLOCK_LEN`, and none is empty.
    rest: Block<Block<T>>,
    len: usize,
}

impl<T: Clone> Deque<T> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Leaves out whatever the items own.
    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        ring_bytes(&self.first)
            + ring_bytes(&self.rest)
            + self.rest.len() * size_class(BLOCK_LEN * size_of::<T>())
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> Option<&T> {
        match index.checked_sub(self.first.len()) {
            None => self.first.get(index),
            Some(index) => self.rest.get(index / BLOCK_LEN)?.get(index % BLOCK_LEN),
        }
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.first.iter().chain(self.rest.iter().flat_map(|block| block.iter()))
    }

    pub(crate) fn push_back(&mut self, item: T) {
        self.len += 1;
        if self.rest.is_empty() && self.first.len() < BLOCK_LEN {
            return self.first.make_mut().push_back(item);
        }
        let rest = self.rest.make_mut();
        if rest.back().is_none_or(|last| last.len() == BLOCK_LEN) {
            rest.push_back(Shared::new(VecDeque::with_capacity(BLOCK_LEN)));
        }
        rest.back_mut().expect("there is a last block").make_mut().push_back(item);
    }

    fn push_front(&mut self, item: T) {
        self.len += 1;
        if self.first.len() == BLOCK_LEN {
            self.rest.make_mut().push_front(mem::take(&mut self.first));
        }
        self.first.make_mut().push_front(item);
    }

    /// Moves the items between `index` and the nearer end.
    pub(crate) fn insert(&mut self, index: usize, item: T) {
        if index < self.len - index {
            let front = self.shift((0..index).rev(), item);
            self.push_front(front);
        } else {
            let back = self.shift(index..self.len, item);
            self.push_back(back);
        }
    }

    /// Moves the items between `index`, which must be there, and the nearer end.
    pub(crate) fn remove(&mut self, index: usize) -> T {
        assert!(index < self.len, "the index is within the queue");
        self.len -= 1;
        let item = if index <= self.len - index {
            let front = self.first.make_mut().pop_front().expect("the first block has an item");
            if self.first.is_empty() && !self.rest.is_empty() {
                self.first = self.rest.make_mut().pop_front().expect("there is another block");
            }
            self.shift(0..index, front)
        } else {
            let last = self.rest.make_mut().back_mut().unwrap_or(&mut self.first);
            let back = last.make_mut().pop_back().expect("the last block has an item");
            self.rest.make_mut().pop_back_if(|last| last.is_empty());
            self.shift((index..self.len).rev(), back)
        };
        self.release_spare_room();
        item
    }

    /// Puts `item` at the first of `indexes`, what was there at the next, and so on. Returns what
    /// was at the last.
    fn shift(&mut self, indexes: impl Iterator<Item = usize>, item: T) -> T {
        indexes.fold(item, |item, index| mem::replace(&mut self[index], item))
    }

    fn release_spare_room(&mut self) {
        if self.len <= BLOCK_LEN / 2 {
            for block in mem::take(&mut self.rest).make_mut() {
                self.first.make_mut().extend(block.make_mut().drain(..));
            }
            shrink(self.first.make_mut());
        } else {
            shrink(self.rest.make_mut());
        }
    }

    /// Offers the blocks that start at item number `index`, and returns that item. Passes over
    /// whatever a clone shares.
    pub(crate) fn defragment_at(&mut self, index: usize, mover: &mut dyn Mover) -> Option<&mut T> {
        let (block, offset) = match index.checked_sub(self.first.len()) {
            None => (self.first.get_mut()?, index),
            Some(index) => {
                let rest = self.rest.get_mut()?;
                if index == 0 {
                    mover.offer_ring(rest);
                }
                (rest.get_mut(index / BLOCK_LEN)?.get_mut()?, index % BLOCK_LEN)
            }
        };
        if offset == 0 {
            mover.offer_ring(block);
        }
        block.get_mut(offset)
    }
}

impl<T: Clone> Default for Deque<T> {
    fn default() -> Self {
        Self { first: Block::default(), rest: Block::default(), len: 0 }
    }
}

impl<T: Clone> Index<usize> for Deque<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        self.get(index).expect("the index is within the queue")
    }
}

impl<T: Clone> IndexMut<usize> for Deque<T> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        match index.checked_sub(self.first.len()) {
            None => &mut self.first.make_mut()[index],
            Some(at) => &mut self.rest.make_mut()[at / BLOCK_LEN].make_mut()[at % BLOCK_LEN],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_like_a_deque_and_leaves_its_clones_alone() {
        let mut rng = fastrand::Rng::with_seed(7);
        let (mut deque, mut model) = (Deque::default(), VecDeque::new());
        let mut clones = vec![(deque.clone(), model.clone()); 3];
        for round in 0..6000_u64 {
            let len = model.len();
            let index = [0, len, rng.usize(..=len)][rng.usize(..3)];
            if len == 0 || rng.u8(..10) < [7, 2, 5][round as usize / 100 % 3] {
                deque.insert(index, round);
                model.insert(index, round);
            } else {
                let index = index.min(len - 1);
                assert_eq!(Some(deque.remove(index)), model.remove(index));
            }
            if rng.u8(..20) == 0 {
                clones[rng.usize(..3)] = (deque.clone(), model.clone());
            }
            for (deque, model) in clones.iter().map(|it| (&it.0, &it.1)).chain([(&deque, &model)]) {
                assert!(deque.len() == model.len() && deque.iter().eq(model));
                assert_eq!(deque.get(index), model.get(index));
                let blocks = deque.rest.iter().chain([&deque.first]).map(|it| ring_bytes(it));
                assert_eq!(deque.heap_bytes(), ring_bytes(&deque.rest) + blocks.sum::<usize>());
            }
        }
    }
}
