//! The entries of a large container, as a B-tree that is searched by position.
//!
//! Each node knows its entries and its heap bytes. All leaves are at one depth. Neighbours are joined
//! as soon as they fit in one piece, which keeps pieces half full on average.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ruddle_datatypes::memory::size_class;

use super::Kind;
use super::piece::{Item, Piece, Successors};

/// An edit during a save copies a node of this many slots at each level.
const MAX_SLOTS: usize = 32;

/// A node, with all below it.
#[derive(Clone, Default)]
pub(crate) struct Rope {
    slots: Box<[Slot]>,
    heap_bytes: usize,
}

pub(crate) struct Slot {
    /// The position, within the node, after this piece's last entry.
    end: usize,
    /// The length of the piece's JSON text if a save has measured it since its last edit, or else 0.
    pub(crate) text_bytes: AtomicU64,
    pub(crate) piece: Piece,
}

impl Slot {
    fn new(piece: Piece) -> Self {
        Self { end: 0, text_bytes: AtomicU64::new(0), piece }
    }
}

impl Clone for Slot {
    fn clone(&self) -> Self {
        Self {
            end: self.end,
            text_bytes: self.text_bytes.load(Relaxed).into(),
            piece: self.piece.clone(),
        }
    }
}

impl Rope {
    pub(super) fn new(pieces: Vec<Piece>) -> Self {
        let mut rope = Self::node(pieces.into_iter().map(Slot::new).collect());
        rope.fix_height();
        rope
    }

    fn node(mut slots: Box<[Slot]>) -> Self {
        let (mut end, mut heap_bytes) = (0, size_class(size_of_val(&*slots)));
        for slot in &mut slots {
            end += slot.piece.len();
            slot.end = end;
            heap_bytes += slot.piece.heap_bytes();
        }
        Self { slots, heap_bytes }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.slots.last().map_or(0, |slot| slot.end)
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    pub(crate) fn slots(&self) -> &[Slot] {
        &self.slots
    }

    /// The slot with `position`, and the offset in it. The end belongs to the last.
    #[inline]
    fn slot_of(&self, position: usize) -> (usize, usize) {
        let index = self.slots[..self.slots.len() - 1].partition_point(|slot| slot.end <= position);
        (index, position - index.checked_sub(1).map_or(0, |before| self.slots[before].end))
    }

    /// The leaf with `position`, and the offset in it.
    #[inline]
    pub(super) fn find(&self, mut position: usize) -> (&Piece, usize) {
        let mut node = self;
        loop {
            let (index, offset) = node.slot_of(position);
            match &node.slots[index].piece {
                Piece::Branch(child) => (node, position) = (child, offset),
                leaf => return (leaf, offset),
            }
        }
    }

    /// Puts `items` in place of the entries at `positions`. The rope is not empty.
    pub(super) fn splice(&mut self, kind: Kind, positions: Range<usize>, items: &[Item<'_>]) {
        let mut remaining = positions.len();
        loop {
            self.edit(positions.start, &mut |piece, offset| {
                let removed = remaining.min(piece.len() - offset);
                remaining -= removed;
                piece.splice(
                    kind,
                    offset..offset + removed,
                    if remaining == 0 { items } else { &[] },
                )
            });
            if remaining == 0 {
                return;
            }
        }
    }

    /// Lends `change` the leaf with `position` and the offset in it.
    #[inline]
    pub(super) fn edit(
        &mut self,
        position: usize,
        change: &mut impl FnMut(&mut Piece, usize) -> Successors,
    ) {
        self.edit_below(position, change);
        self.fix_height();
    }

    /// Leaves this node with any number of slots.
    fn edit_below(
        &mut self,
        position: usize,
        change: &mut impl FnMut(&mut Piece, usize) -> Successors,
    ) {
        let (index, offset) = self.slot_of(position);
        let Slot { piece, text_bytes, .. } = &mut self.slots[index];
        let (old_len, old_bytes) = (piece.len(), piece.heap_bytes());
        *text_bytes.get_mut() = 0;
        let successors = match piece {
            Piece::Branch(child) => {
                let child = Arc::make_mut(child);
                child.edit_below(offset, change);
                (!(1..=MAX_SLOTS).contains(&child.slots.len()))
                    .then(|| std::mem::take(child).split())
            }
            _ => change(piece, offset),
        };
        if let Some(pieces) = successors {
            let end = index + pieces.len();
            self.replace(index..index + 1, pieces);
            self.join_at(end);
            return self.join_at(index);
        }
        let (new_len, new_bytes) = (piece.len(), piece.heap_bytes());
        self.heap_bytes = self.heap_bytes + new_bytes - old_bytes;
        if new_len != old_len {
            self.slots[index..].iter_mut().for_each(|slot| slot.end = slot.end + new_len - old_len);
        }
        if new_bytes < old_bytes {
            self.join_at(index + 1);
            self.join_at(index);
        }
    }

    fn replace(&mut self, indexes: Range<usize>, pieces: impl IntoIterator<Item = Piece>) {
        let mut slots = std::mem::take(&mut self.slots).into_vec();
        slots.splice(indexes, pieces.into_iter().map(Slot::new));
        *self = Self::node(slots.into());
    }

    /// Joins the slot at `index` to the one before, if they fit in one.
    fn join_at(&mut self, index: usize) {
        if let Some([before, slot]) = self.slots.get(index.saturating_sub(1)..=index)
            && let Some(joined) = before.piece.joined(&slot.piece)
        {
            self.replace(index - 1..index + 1, [joined]);
        }
    }

    /// This node and the next as one. The margin keeps a node that has just split from being joined.
    pub(super) fn joined(&self, next: &Self) -> Option<Self> {
        let fits = self.slots.len() + next.slots.len() <= MAX_SLOTS * 3 / 4;
        fits.then(|| Self::node(self.slots.iter().chain(&next.slots).cloned().collect()))
    }

    /// As few branches as hold this node's slots, of about equal size.
    fn split(self) -> Vec<Piece> {
        let count = self.slots.len().div_ceil(MAX_SLOTS);
        let mut slots = self.slots.into_vec().into_iter();
        let branch = |remaining| {
            let each = slots.len().div_ceil(remaining);
            Piece::Branch(Arc::new(Self::node(slots.by_ref().take(each).collect())))
        };
        (1..=count).rev().map(branch).collect()
    }

    #[inline]
    fn fix_height(&mut self) {
        while self.slots.len() > MAX_SLOTS {
            *self = Self::node(std::mem::take(self).split().into_iter().map(Slot::new).collect());
        }
        while let [Slot { piece: Piece::Branch(child), .. }] = &*self.slots {
            *self = Self::clone(child);
        }
    }
}
