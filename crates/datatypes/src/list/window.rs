//! A listpack with room to grow at both ends.
//!
//! ```text
//! | spare | header | entries | FF | spare |
//! ```
//!
//! A change moves whichever side of it is shorter, so a push or pop at the front moves the six
//! header bytes where a plain listpack would move the whole node.

use std::ops::Range;

use crate::defrag::Mover;
use crate::listpack::entry::Encoded;
use crate::listpack::{self, END, Element, HEADER_BYTES, Iter, OVERHEAD_BYTES, Position};
use crate::memory::size_class;
use crate::shared::Shared;

#[derive(Clone)]
pub(super) struct Window {
    buffer: Shared<Box<[u8]>>,
    start: u32,
    end: u32,
    count: u32,
    /// Sealing it has been tried since it last changed, and would save nothing.
    pub(super) resists_sealing: bool,
}

impl Window {
    pub(super) fn new(entries: &[u8], count: usize) -> Self {
        let size = entries.len() + OVERHEAD_BYTES;
        let mut buffer = vec![0; size_class(size)].into_boxed_slice();
        buffer[HEADER_BYTES..size - 1].copy_from_slice(entries);
        buffer[size - 1] = END;
        let mut window = Self {
            buffer: Shared::new(buffer),
            start: 0,
            end: 0,
            count: count as u32,
            resists_sealing: false,
        };
        window.set_used(0..size);
        window
    }

    /// Copies a valid listpack of `count` elements.
    pub(super) fn of_listpack(bytes: &[u8], count: usize) -> Self {
        Self::new(&bytes[HEADER_BYTES..bytes.len() - 1], count)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.count as usize
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.buffer.len()
    }

    pub(super) fn offer(&mut self, mover: &mut dyn Mover) {
        if let Some(buffer) = self.buffer.get_mut() {
            mover.offer_slice(buffer);
        }
    }

    #[inline]
    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.buffer[self.used()]
    }

    #[inline]
    pub(super) fn entries(&self) -> &[u8] {
        &self.buffer[self.used().start + HEADER_BYTES..self.used().end - 1]
    }

    #[inline]
    pub(super) fn iter(&self) -> Iter<'_> {
        Iter::new(self.entries(), Position::START)
    }

    /// Puts `element`, if there is one, in place of the elements numbered `range`.
    #[inline]
    pub(super) fn splice(&mut self, range: Range<usize>, element: Option<&[u8]>) {
        let encoded = element.map(|bytes| Encoded::new(Element::Bytes(bytes)));
        let bytes = self.iter().slice(self.len(), range.clone()).span();
        self.count = self.count - range.len() as u32 + u32::from(element.is_some());
        let gap = self.resize(bytes, encoded.as_ref().map_or(0, Encoded::size));
        if let Some(encoded) = encoded {
            encoded.write(gap);
        }
    }

    pub(super) fn split_off(&mut self, index: usize) -> Self {
        let bytes = self.iter().slice(self.len(), index..self.len()).span();
        let tail = Self::new(&self.as_bytes()[bytes.clone()], self.len() - index);
        *self = Self::new(&self.as_bytes()[HEADER_BYTES..bytes.start], index);
        tail
    }

    pub(super) fn append(&mut self, other: &Self) {
        let end = self.used().len() - 1;
        self.count += other.count;
        self.resize(end..end, other.entries().len()).copy_from_slice(other.entries());
    }

    /// Puts `size` bytes, for the caller to fill, in place of `range` of the listpack.
    #[inline]
    fn resize(&mut self, range: Range<usize>, size: usize) -> &mut [u8] {
        let Range { start: old_start, end: old_end } = self.used();
        let (front, back) = (old_start..old_start + range.start, old_start + range.end..old_end);
        let total = front.len() + size + back.len();
        let moves_front = front.len() - HEADER_BYTES < back.len() - 1;
        let start = if moves_front { old_end.checked_sub(total) } else { Some(old_start) };
        let capacity = self.buffer.len();
        let start = match start {
            Some(start) if start + total <= capacity && total >= capacity / 2 => {
                if !moves_front {
                    self.buffer.make_mut().copy_within(back.clone(), start + total - back.len());
                } else if front.len() > HEADER_BYTES {
                    self.buffer.make_mut().copy_within(front.clone(), start);
                }
                start
            }
            _ => self.reallocate(front.clone(), size, back, moves_front),
        };
        self.set_used(start..start + total);
        &mut self.buffer.make_mut()[start + front.len()..][..size]
    }

    /// Leaves all the spare room on the side that is growing, and returns the new start.
    #[cold]
    fn reallocate(
        &mut self,
        front: Range<usize>,
        gap: usize,
        back: Range<usize>,
        spare_in_front: bool,
    ) -> usize {
        let total = front.len() + gap + back.len();
        let mut buffer = vec![0; size_class(total)].into_boxed_slice();
        let start = if spare_in_front { buffer.len() - total } else { 0 };
        buffer[start..][..front.len()].copy_from_slice(&self.buffer[front.clone()]);
        buffer[start + front.len() + gap..start + total].copy_from_slice(&self.buffer[back]);
        self.buffer = Shared::new(buffer);
        start
    }

    #[inline]
    fn used(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    /// Says where in the buffer the listpack is, and writes its header there.
    #[inline]
    fn set_used(&mut self, used: Range<usize>) {
        self.end = u32::try_from(used.end).expect("a node holds less than 4 GiB");
        (self.start, self.resists_sealing) = (used.start as u32, false);
        let count = listpack::stored_count(self.len());
        let header = &mut self.buffer.make_mut()[used.start..][..HEADER_BYTES];
        header[..4].copy_from_slice(&(self.end - self.start).to_le_bytes());
        header[4..].copy_from_slice(&count.to_le_bytes());
    }
}
