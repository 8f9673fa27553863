//! The slices of an array, in order.
//!
//! Each slice is filed under a *bound*, and covers the indexes from there up to the next one's. The
//! first bound is zero, so every index is covered unless there is no slice.

use std::mem;

use super::slice::Slice;
use crate::defrag::{Defragment, Mover};
use crate::memory::size_class;
use crate::shared::OrderedMap;

type Map = OrderedMap<u64, Slice>;

#[derive(Clone, Default)]
pub(super) enum Directory {
    #[default]
    Empty,
    One(Slice),
    Many(Box<Map>),
}

impl Directory {
    pub(super) fn len(&self) -> usize {
        self.map().map_or(self.only().iter().len(), Map::len)
    }

    /// Leaves out the slices' own bytes.
    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.map().map_or(0, |map| size_class(size_of::<Map>()) + map.heap_bytes())
    }

    #[inline]
    fn only(&self) -> Option<&Slice> {
        if let Self::One(slice) = self { Some(slice) } else { None }
    }

    #[inline]
    fn map(&self) -> Option<&Map> {
        if let Self::Many(map) = self { Some(map) } else { None }
    }

    /// The slice that covers an index, and its bound.
    #[inline]
    pub(super) fn covering(&self, index: u64) -> Option<(u64, &Slice)> {
        match self {
            Self::Empty => None,
            Self::One(slice) => Some((0, slice)),
            Self::Many(map) => map.floor(&index).map(|(bound, slice)| (*bound, slice)),
        }
    }

    #[inline]
    pub(super) fn covering_mut(&mut self, index: u64) -> Option<(u64, &mut Slice)> {
        match self {
            Self::Empty => None,
            Self::One(slice) => Some((0, slice)),
            Self::Many(map) => map.floor_mut(&index).map(|(bound, slice)| (*bound, slice)),
        }
    }

    /// The slice that covers an index and those after it, with their bounds.
    #[inline]
    pub(super) fn iter_from(&self, index: u64) -> impl Iterator<Item = (u64, &Slice)> {
        let many = self.map().into_iter().flat_map(move |map| map.iter_from_floor(&index));
        let many = many.map(|(bound, slice)| (*bound, slice));
        self.only().map(|slice| (0, slice)).into_iter().chain(many)
    }

    /// The slice that covers an index and those before it, last first.
    #[inline]
    pub(super) fn iter_back_from(&self, index: u64) -> impl Iterator<Item = &Slice> {
        let many = self.map().into_iter().flat_map(move |map| map.iter_back_from(&index));
        self.only().into_iter().chain(many.map(|(_, slice)| slice))
    }

    /// Adds a slice under a bound that no other has.
    pub(super) fn insert(&mut self, bound: u64, slice: Slice) {
        let mut map = match mem::take(self) {
            Self::Empty => return *self = Self::One(slice),
            Self::One(first) => {
                let mut map = Box::<Map>::default();
                map.insert(0, first);
                map
            }
            Self::Many(map) => map,
        };
        map.insert(bound, slice);
        *self = Self::Many(map);
    }

    /// Drops the slice under a bound. A neighbour then covers its indexes.
    pub(super) fn remove(&mut self, bound: u64) {
        let Self::Many(map) = self else { return *self = Self::Empty };
        map.remove(&bound);
        if bound == 0 || map.len() == 1 {
            let least = map.iter().next().map(|(least, _)| *least);
            let first = least.and_then(|least| map.remove(&least)).expect("there were two slices");
            if map.len() == 0 {
                *self = Self::One(first);
            } else {
                map.insert(0, first);
            }
        }
    }
}

impl Defragment for Directory {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        match self {
            Self::Empty => 0,
            Self::One(slice) => {
                slice.defragment(mover);
                0
            }
            Self::Many(map) => {
                if cursor == 0 {
                    mover.offer_box(map);
                }
                map.defragment_with(cursor, mover, Slice::defragment)
            }
        }
    }
}
