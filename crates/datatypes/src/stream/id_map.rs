//! An ordered map from stream IDs, in the role of Redis's radix tree.
//!
//! IDs nearly always arrive in order and leave from the front, so this is a ring of sorted rings:
//! both of those are O(1) and leave the chunks full, where a B-tree would leave them half empty.
//! Anything else is two binary searches and a move within one chunk.

use std::collections::VecDeque;

use super::StreamId;
use crate::defrag::Mover;
use crate::memory::size_class;

const CHUNK_LEN: usize = if cfg!(test) { 4 } else { 128 };

type Chunk<V> = VecDeque<(StreamId, V)>;

/// No chunk is empty.
pub(super) struct IdMap<V> {
    chunks: VecDeque<Chunk<V>>,
    len: usize,
    chunk_heap_bytes: usize,
}

fn ring_bytes<T>(ring: &VecDeque<T>) -> usize {
    size_class(ring.capacity() * size_of::<T>())
}

fn shrink<T>(ring: &mut VecDeque<T>) {
    if ring.len() < ring.capacity() / 4 {
        ring.shrink_to(ring.len() * 2);
    }
}

impl<V> IdMap<V> {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Leaves out whatever the values own.
    pub(super) fn heap_bytes(&self) -> usize {
        ring_bytes(&self.chunks) + self.chunk_heap_bytes
    }

    pub(super) fn last(&self) -> Option<(StreamId, &V)> {
        self.chunks.back()?.back().map(|(id, value)| (*id, value))
    }

    pub(super) fn last_mut(&mut self) -> Option<(StreamId, &mut V)> {
        self.chunks.back_mut()?.back_mut().map(|(id, value)| (*id, value))
    }

    pub(super) fn get(&self, id: StreamId) -> Option<&V> {
        self.floor(id).filter(|(found, _)| *found == id).map(|(_, value)| value)
    }

    pub(super) fn get_mut(&mut self, id: StreamId) -> Option<&mut V> {
        self.floor_mut(id).filter(|(found, _)| *found == id).map(|(_, value)| value)
    }

    /// The item with the greatest ID up to `id`.
    pub(super) fn floor(&self, id: StreamId) -> Option<(StreamId, &V)> {
        let (at, after) = self.locate(id);
        self.chunks.get(at)?.get(after.checked_sub(1)?).map(|(id, value)| (*id, value))
    }

    pub(super) fn floor_mut(&mut self, id: StreamId) -> Option<(StreamId, &mut V)> {
        let (at, after) = self.locate(id);
        self.chunks.get_mut(at)?.get_mut(after.checked_sub(1)?).map(|(id, value)| (*id, value))
    }

    /// The items from `start` on, in order.
    pub(super) fn iter_from(&self, start: StreamId) -> impl Iterator<Item = (StreamId, &V)> {
        let (at, after) = start.previous().map_or((0, 0), |before| self.locate(before));
        let mut chunks = self.chunks.range(at..);
        let first = chunks.next().map(|chunk| chunk.range(after..));
        first.into_iter().flatten().chain(chunks.flatten()).map(|(id, value)| (*id, value))
    }

    /// The items up to `end`, last first.
    pub(super) fn iter_back_from(&self, end: StreamId) -> impl Iterator<Item = (StreamId, &V)> {
        let (at, after) = self.locate(end);
        let last = self.chunks.get(at).map(|chunk| chunk.range(..after));
        let items = self.chunks.range(..at).flatten().chain(last.into_iter().flatten());
        items.rev().map(|(id, value)| (*id, value))
    }

    /// Returns the value that `id` had before.
    pub(super) fn insert(&mut self, id: StreamId, value: V) -> Option<V> {
        let (mut at, mut after) = self.locate(id);
        if after > 0 && self.chunks[at][after - 1].0 == id {
            return Some(std::mem::replace(&mut self.chunks[at][after - 1].1, value));
        }
        if self.chunks.is_empty() {
            self.chunks.reserve_exact(1);
            self.add_chunk(0, Chunk::with_capacity(1));
        } else if after == CHUNK_LEN && at + 1 == self.chunks.len() {
            (at, after) = (at + 1, 0);
            self.add_chunk(at, Chunk::new());
        } else if self.chunks[at].len() == CHUNK_LEN {
            let upper = self.edit(at, |chunk| chunk.split_off(CHUNK_LEN / 2));
            self.add_chunk(at + 1, upper);
            if after > CHUNK_LEN / 2 {
                (at, after) = (at + 1, after - CHUNK_LEN / 2);
            }
        }
        self.edit(at, |chunk| chunk.insert(after, (id, value)));
        self.len += 1;
        None
    }

    /// Offers the chunk whose number is `cursor`, and lends its values to `visit`. Returns the next cursor.
    pub(super) fn defragment_with(
        &mut self,
        cursor: u64,
        mover: &mut dyn Mover,
        mut visit: impl FnMut(&mut V, &mut dyn Mover),
    ) -> u64 {
        if cursor == 0 {
            mover.offer_ring(&mut self.chunks);
        }
        let Some(chunk) = self.chunks.get_mut(cursor as usize) else { return 0 };
        mover.offer_ring(chunk);
        chunk.iter_mut().for_each(|(_, value)| visit(value, mover));
        (cursor + 1) % self.chunks.len() as u64
    }

    pub(super) fn remove(&mut self, id: StreamId) -> Option<V> {
        let (at, after) = self.locate(id);
        let index = after.checked_sub(1).filter(|&index| self.chunks[at][index].0 == id)?;
        let (_, value) = self.edit(at, |chunk| {
            let item = chunk.remove(index);
            shrink(chunk);
            item
        })?;
        self.len -= 1;
        if self.chunks[at].is_empty() {
            self.chunk_heap_bytes -= ring_bytes(&self.chunks[at]);
            self.chunks.remove(at);
            shrink(&mut self.chunks);
        }
        Some(value)
    }

    /// The chunk that `id` belongs in, and how many of its items have that ID or a smaller one.
    fn locate(&self, id: StreamId) -> (usize, usize) {
        let Some(last) = self.chunks.back() else { return (0, 0) };
        if last[last.len() - 1].0 <= id {
            return (self.chunks.len() - 1, last.len());
        }
        if self.chunks[0][0].0 == id {
            return (0, 1);
        }
        let at = self.chunks.partition_point(|chunk| chunk[0].0 <= id).saturating_sub(1);
        (at, self.chunks[at].partition_point(|(other, _)| *other <= id))
    }

    fn add_chunk(&mut self, at: usize, chunk: Chunk<V>) {
        self.chunk_heap_bytes += ring_bytes(&chunk);
        self.chunks.insert(at, chunk);
    }

    fn edit<T>(&mut self, at: usize, change: impl FnOnce(&mut Chunk<V>) -> T) -> T {
        let chunk = &mut self.chunks[at];
        self.chunk_heap_bytes -= ring_bytes(chunk);
        let result = change(chunk);
        self.chunk_heap_bytes += ring_bytes(chunk);
        result
    }
}

impl<V> Default for IdMap<V> {
    fn default() -> Self {
        Self { chunks: VecDeque::new(), len: 0, chunk_heap_bytes: 0 }
    }
}

/// Not derived, because a copy's rings have no spare room and so another size.
impl<V: Clone> Clone for IdMap<V> {
    fn clone(&self) -> Self {
        let chunks = self.chunks.clone();
        Self { len: self.len, chunk_heap_bytes: chunks.iter().map(ring_bytes).sum(), chunks }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn behaves_like_a_tree() {
        let mut rng = fastrand::Rng::with_seed(4);
        let (mut map, mut model) = (IdMap::default(), BTreeMap::new());
        for round in 0..6000 {
            let id = StreamId::new(rng.u64(..20), rng.u64(..3));
            if rng.u8(..10) < [8, 0, 5][round / 500 % 3] {
                assert_eq!(map.insert(id, round), model.insert(id, round));
            } else {
                assert_eq!(map.remove(id), model.remove(&id));
            }
            let id = StreamId::new(rng.u64(..21), rng.u64(..3));
            assert_eq!((map.len(), map.get(id)), (model.len(), model.get(&id)));
            assert!(map.iter_from(id).eq(model.range(id..).map(|(id, value)| (*id, value))));
            assert!(
                map.iter_back_from(id).eq(model.range(..=id).rev().map(|(id, value)| (*id, value)))
            );
            assert_eq!(map.chunk_heap_bytes, map.chunks.iter().map(ring_bytes).sum());
        }
    }
}
