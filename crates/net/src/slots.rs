//! A table with dense, reused indexes, whose keys go stale rather than name a later occupant.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Key {
    index: u32,
    generation: u32,
}

impl Key {
    #[inline]
    pub(crate) fn index(self) -> usize {
        self.index as usize
    }
}

#[derive(Debug)]
pub(crate) struct Slots<T> {
    slots: Vec<(u32, Option<T>)>,
    vacant: Vec<u32>,
}

impl<T> Default for Slots<T> {
    fn default() -> Self {
        Self { slots: Vec::new(), vacant: Vec::new() }
    }
}

impl<T> Slots<T> {
    pub(crate) fn len(&self) -> usize {
        self.slots.len() - self.vacant.len()
    }

    /// The index that the next value will get.
    pub(crate) fn next_index(&self) -> usize {
        self.vacant.last().map_or(self.slots.len(), |&index| index as usize)
    }

    pub(crate) fn insert(&mut self, value: T) -> Key {
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push((0, None));
            self.slots.len() as u32 - 1
        });
        let (generation, slot) = &mut self.slots[index as usize];
        *slot = Some(value);
        Key { index, generation: *generation }
    }

    pub(crate) fn remove(&mut self, key: Key) -> Option<T> {
        self.get(key)?;
        let (generation, slot) = &mut self.slots[key.index()];
        *generation = generation.wrapping_add(1);
        self.vacant.push(key.index);
        slot.take()
    }

    #[inline]
    pub(crate) fn get(&self, key: Key) -> Option<&T> {
        let (generation, slot) = self.slots.get(key.index())?;
        slot.as_ref().filter(|_| *generation == key.generation)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, key: Key) -> Option<&mut T> {
        let (generation, slot) = self.slots.get_mut(key.index())?;
        slot.as_mut().filter(|_| *generation == key.generation)
    }

    /// The key of whatever occupies `index` now.
    pub(crate) fn key_at(&self, index: usize) -> Option<Key> {
        let (generation, slot) = self.slots.get(index)?;
        slot.as_ref().map(|_| Key { index: index as u32, generation: *generation })
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        (0..self.slots.len()).filter_map(|index| self.key_at(index))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_key_does_not_reach_the_next_occupant() {
        let mut slots = Slots::default();
        let first = slots.insert('a');
        assert_eq!(slots.remove(first), Some('a'));
        let second = slots.insert('b');
        assert_eq!(first.index(), second.index());
        assert_eq!((slots.remove(first), slots.get(second), slots.len()), (None, Some(&'b'), 1));
    }
}
