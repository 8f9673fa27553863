//! A short list: a [`Pack`] that knows how large it would be as a listpack.
//!
//! That size decides when the list becomes a quicklist, as it does in Redis.

use std::ops::Range;

use super::End;
use crate::defrag::Mover;
use crate::listpack::{Element, OVERHEAD_BYTES, entry};
use crate::pack::{Elements, Encoded, Pack};

/// The header is the size of the elements as a listpack's entries.
#[derive(Clone)]
pub(super) struct Packed(Pack<u32>);

#[inline]
fn entry_bytes<'a>(elements: impl IntoIterator<Item = Element<'a>>) -> usize {
    elements.into_iter().map(|element| entry::Encoded::new(element).size()).sum()
}

impl Packed {
    pub(super) const fn new() -> Self {
        Self(Pack::new())
    }

    /// Packs the `len` elements of a listpack.
    pub(super) fn of<'a>(len: usize, elements: impl Iterator<Item = Element<'a>>) -> Self {
        let (mut encoded, mut size) = (Vec::with_capacity(len), OVERHEAD_BYTES);
        for element in elements {
            encoded.push(Encoded::new(element));
            size += entry_bytes([element]);
        }
        let mut packed = Self(Pack::of(&encoded));
        packed.set_listpack_bytes(size);
        packed
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    #[inline]
    pub(super) fn iter(&self) -> Elements<'_> {
        self.0.iter()
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        self.0.0.prefetch();
    }

    pub(super) fn offer(&mut self, mover: &mut dyn Mover) {
        self.0.0.offer(mover);
    }

    #[inline]
    pub(super) fn listpack_bytes(&self) -> usize {
        OVERHEAD_BYTES + self.0.0.header().map_or(0, |&bytes| bytes as usize)
    }

    #[inline]
    fn set_listpack_bytes(&mut self, bytes: usize) {
        if let Some(header) = self.0.0.header_mut() {
            *header = (bytes - OVERHEAD_BYTES) as u32;
        }
    }

    /// Adds `elements` before element number `index`, or at the end.
    #[inline]
    pub(super) fn insert<'a>(
        &mut self,
        index: usize,
        elements: impl Iterator<Item = Element<'a>> + Clone,
    ) {
        let size = self.listpack_bytes() + entry_bytes(elements.clone());
        self.0.insert(index, elements.map(Encoded::new));
        self.set_listpack_bytes(size);
    }

    #[inline]
    pub(super) fn push(&mut self, end: End, elements: &[&[u8]]) {
        let index = if end == End::Front { 0 } else { self.len() };
        match (elements, end) {
            ([only], _) => self.insert(index, std::iter::once(Element::parse(only))),
            (_, End::Front) => self.insert(index, elements.iter().rev().map(|&it| it.into())),
            (_, End::Back) => self.insert(index, elements.iter().map(|&it| it.into())),
        }
    }

    pub(super) fn replace(&mut self, index: usize, element: &[u8]) {
        let (old, new) = (self.iter().get(index), Element::parse(element));
        let size = self.listpack_bytes() - entry_bytes([old]) + entry_bytes([new]);
        self.0.replace(index, new);
        self.set_listpack_bytes(size);
    }

    #[inline]
    pub(super) fn remove(&mut self, range: Range<usize>) {
        let size = self.listpack_bytes() - entry_bytes(self.iter().slice(range.clone()));
        self.0.remove(range);
        self.set_listpack_bytes(size);
    }

    /// Removes the first `limit` elements that equal `element`, seen from one end, and says how
    /// many it found.
    pub(super) fn remove_equal(&mut self, from: End, element: &[u8], limit: usize) -> usize {
        let needle = Element::parse(element);
        if self.iter().index_of(needle).is_none() {
            return 0;
        }
        let equal = self.iter().enumerate().filter(|&(_, it)| it == needle).map(|(index, _)| index);
        let mut indexes: Vec<_> = match from {
            End::Front => equal.take(limit).collect(),
            End::Back => equal.rev().take(limit).collect(),
        };
        indexes.sort_unstable();
        let size = self.listpack_bytes() - indexes.len() * entry_bytes([needle]);
        match indexes[..] {
            [] => {}
            [only] => self.0.remove(only..only + 1),
            _ => self.0 = self.0.without(&indexes),
        }
        self.set_listpack_bytes(size);
        indexes.len()
    }
}
