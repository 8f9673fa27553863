//! One node of a quicklist, in whichever form it has.

use std::borrow::Cow;
use std::ops::{ControlFlow, Range};

use super::sealed::{CommonPrefix, Sealed};
use super::window::Window;
use super::{End, ListLimits, NodeBytes, NodeKind, visit_from};
use crate::defrag::Mover;
use crate::listpack::{self, Element, InvalidListpack, OVERHEAD_BYTES};
use crate::lzf::{Compressor, decompress};
use crate::memory::size_class;
use crate::shared::Shared;

/// Below this size a node is not worth compressing.
const MIN_COMPRESSED_BYTES: usize = 48;
/// What compression has to save to be kept.
const MIN_SAVED_BYTES: usize = 8;
/// What Redis allows for an entry's tag and trailer when it asks whether one fits.
const ENTRY_OVERHEAD_BYTES: usize = 8;

#[derive(Clone)]
pub(super) enum Node {
    Packed(Window),
    Sealed(Sealed),
    Plain(Shared<Box<[u8]>>),
    Compressed { lzf: Shared<Box<[u8]>>, kind: NodeKind, raw_bytes: usize, count: u32 },
}

impl Node {
    pub(super) fn plain(element: impl Into<Box<[u8]>>) -> Self {
        Self::Plain(Shared::new(element.into()))
    }

    /// Copies an untrusted listpack in.
    pub(super) fn packed(bytes: &[u8]) -> Result<Self, InvalidListpack> {
        listpack::validate(bytes).map(|(entries, count)| Self::Packed(Window::new(entries, count)))
    }

    /// As [`packed`](Self::packed) and then [`seal`](Self::seal), with one pass and one copy less.
    pub(super) fn sealed(bytes: &[u8]) -> Result<Self, InvalidListpack> {
        let mut prefix = CommonPrefix::default();
        let (entries, count) = listpack::validate_with(bytes, |element| prefix.add(element))?;
        Ok(match Sealed::of_entries(entries, count, &prefix, size_class(bytes.len())) {
            Some(sealed) => Self::Sealed(sealed),
            None => {
                let mut window = Window::new(entries, count);
                window.resists_sealing = true;
                Self::Packed(window)
            }
        })
    }

    pub(super) fn holding(element: &[u8], limits: ListLimits) -> Self {
        if limits.is_plain(element) {
            return Self::plain(element);
        }
        let mut window = Window::new(&[], 0);
        window.splice(0..0, Some(element));
        Self::Packed(window)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Packed(window) => window.len(),
            Self::Sealed(sealed) => sealed.len(),
            Self::Plain(_) => 1,
            Self::Compressed { count, .. } => *count as usize,
        }
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        match self {
            Self::Packed(window) => window.heap_bytes(),
            Self::Sealed(sealed) => sealed.heap_bytes(),
            Self::Plain(bytes) | Self::Compressed { lzf: bytes, .. } => size_class(bytes.len()),
        }
    }

    /// The size of the listpack, if the node is one.
    #[inline]
    pub(super) fn packed_bytes(&self) -> Option<usize> {
        match self {
            Self::Packed(window) => Some(window.as_bytes().len()),
            Self::Sealed(sealed) => Some(sealed.listpack_bytes()),
            Self::Compressed { kind: NodeKind::Packed, raw_bytes, .. } => Some(*raw_bytes),
            _ => None,
        }
    }

    #[inline]
    pub(super) fn has_room_for(&self, element: &[u8], limits: ListLimits) -> bool {
        let fits =
            |bytes| limits.fits(bytes + element.len() + ENTRY_OVERHEAD_BYTES, self.len() + 1);
        !limits.is_plain(element) && self.packed_bytes().is_some_and(fits)
    }

    pub(super) fn can_merge(&self, other: &Self, limits: ListLimits) -> bool {
        self.packed_bytes().zip(other.packed_bytes()).is_some_and(|(left, right)| {
            limits.fits(left + right - OVERHEAD_BYTES, self.len() + other.len())
        })
    }

    /// The node as RDB stores it, which may have to be written in `scratch`.
    pub(super) fn stored<'a>(&'a self, scratch: &'a mut Vec<u8>) -> (NodeKind, NodeBytes<'a>) {
        match self {
            Self::Sealed(sealed) => {
                scratch.clear();
                sealed.write_listpack(scratch);
                (NodeKind::Packed, NodeBytes::Raw(scratch))
            }
            Self::Packed(window) => (NodeKind::Packed, NodeBytes::Raw(window.as_bytes())),
            Self::Plain(bytes) => (NodeKind::Plain, NodeBytes::Raw(bytes)),
            Self::Compressed { lzf, kind, raw_bytes, .. } => {
                (*kind, NodeBytes::Lzf { compressed: lzf, raw_bytes: *raw_bytes })
            }
        }
    }

    /// The node in a form that is neither sealed nor compressed.
    #[inline]
    pub(super) fn opened(&self) -> Cow<'_, Self> {
        let mut raw = Vec::new();
        let kind = match self {
            Self::Packed(_) | Self::Plain(_) => return Cow::Borrowed(self),
            Self::Sealed(sealed) => {
                sealed.write_listpack(&mut raw);
                NodeKind::Packed
            }
            Self::Compressed { lzf, kind, raw_bytes, .. } => {
                decompress(lzf, *raw_bytes, &mut raw).expect("the node was compressed here");
                *kind
            }
        };
        Cow::Owned(match kind {
            NodeKind::Packed => Self::Packed(Window::of_listpack(&raw, self.len())),
            NodeKind::Plain => Self::plain(raw),
        })
    }

    #[inline]
    pub(super) fn open(&mut self) {
        if matches!(self, Self::Sealed(_) | Self::Compressed { .. }) {
            *self = self.opened().into_owned();
        }
    }

    /// Visits the elements numbered `range`, which has some, starting at the end `from`.
    #[inline]
    pub(super) fn scan<B>(
        &self,
        range: Range<usize>,
        from: End,
        visit: &mut impl FnMut(Element<'_>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let opened;
        let node = match self {
            Self::Compressed { .. } => {
                opened = self.opened();
                &*opened
            }
            readable => readable,
        };
        match node {
            Self::Packed(window) => {
                visit_from(window.iter().slice(window.len(), range), from, visit)
            }
            Self::Sealed(sealed) => sealed.scan(range, from, visit),
            Self::Plain(bytes) => visit(Element::Bytes(bytes)),
            Self::Compressed { .. } => unreachable!("the node was opened"),
        }
    }

    pub(super) fn seal(&mut self) {
        if let Self::Packed(window) = self
            && !window.resists_sealing
        {
            match Sealed::new(window) {
                Some(sealed) => *self = Self::Sealed(sealed),
                None => window.resists_sealing = true,
            }
        }
    }

    /// Opens a node that is known to hold a listpack.
    #[inline]
    pub(super) fn window(&mut self) -> &mut Window {
        self.open();
        match self {
            Self::Packed(window) => window,
            _ => unreachable!("a plain node is only ever replaced whole"),
        }
    }

    pub(super) fn offer(&mut self, mover: &mut dyn Mover) {
        match self {
            Self::Packed(window) => window.offer(mover),
            Self::Sealed(sealed) => sealed.offer(mover),
            Self::Plain(bytes) | Self::Compressed { lzf: bytes, .. } => {
                if let Some(bytes) = bytes.get_mut() {
                    mover.offer_slice(bytes);
                }
            }
        }
    }

    pub(super) fn compress(&mut self) {
        let mut scratch = Vec::new();
        let (kind, NodeBytes::Raw(raw)) = self.stored(&mut scratch) else { return };
        if raw.len() < MIN_COMPRESSED_BYTES {
            return;
        }
        let mut lzf = Vec::with_capacity(raw.len());
        if Compressor::default().compress(raw, &mut lzf) && lzf.len() + MIN_SAVED_BYTES <= raw.len()
        {
            let (raw_bytes, count) = (raw.len(), self.len() as u32);
            *self = Self::Compressed { lzf: Shared::new(lzf[..].into()), kind, raw_bytes, count };
        }
    }
}
