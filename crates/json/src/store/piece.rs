//! The pieces of a large container, each with one or more of its entries.

use std::ops::Range;
use std::sync::Arc;

use ruddle_datatypes::memory::size_class;

use super::builder::Builder;
use super::packed::{self, Decoded, Entries, Name};
use super::rope::Rope;
use super::run::{self, Run};
use super::value::{Large, Value};
use super::{Kind, arc_bytes};

/// A lookup within a packed piece passes its entries one by one.
pub(super) const MAX_PACKED_ENTRIES: usize = 64;

/// An entry to be stored.
pub(crate) type Item<'a> = (Name<'a>, &'a Value);

/// The pieces that take an edited one's place, or `None` if it stays.
pub(super) type Successors = Option<Vec<Piece>>;

#[derive(Clone)]
pub(crate) enum Piece {
    Packed {
        len: u16,
        bytes: Arc<[u8]>,
    },
    Run(Run),
    /// One entry, whose value is not packed.
    Large {
        name: Box<[u8]>,
        value: Arc<Large>,
    },
    /// An inner node of the rope.
    Branch(Arc<Rope>),
}

impl Piece {
    #[inline]
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Packed { len, .. } | Self::Run(Run { len, .. }) => usize::from(*len),
            Self::Large { .. } => 1,
            Self::Branch(rope) => rope.len(),
        }
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        match self {
            Self::Packed { bytes, .. } | Self::Run(Run { bytes, .. }) => arc_bytes(bytes.len()),
            Self::Large { name, value } => size_class(name.len()) + value.heap_bytes(),
            Self::Branch(rope) => arc_bytes(size_of::<Rope>()) + rope.heap_bytes(),
        }
    }

    /// This piece and the next as one, if that is not too large.
    pub(super) fn joined(&self, next: &Self) -> Option<Self> {
        match (self, next) {
            (Self::Packed { len, bytes }, Self::Packed { len: more, bytes: following }) => {
                let fits = holds(usize::from(len + more), bytes.len() + following.len());
                fits.then(|| Self::Packed {
                    len: len + more,
                    bytes: [&**bytes, following].concat().into(),
                })
            }
            (Self::Run(run), Self::Run(next)) => {
                let fits =
                    run.cell == next.cell && run.bytes.len() + next.bytes.len() <= run::MAX_BYTES;
                fits.then(|| Self::Run(Run::new(run.cell, &[&*run.bytes, &next.bytes].concat())))
            }
            (Self::Branch(rope), Self::Branch(next)) => {
                rope.joined(next).map(Arc::new).map(Self::Branch)
            }
            _ => None,
        }
    }

    /// Puts `items` in place of the entries at `offsets`.
    pub(super) fn splice(
        &mut self,
        kind: Kind,
        offsets: Range<usize>,
        items: &[Item<'_>],
    ) -> Successors {
        let new_len = self.len() - offsets.len() + items.len();
        if new_len == 0 {
            return Some(Vec::new());
        }
        let mut builder = Builder::default();
        let push_items = |builder: &mut Builder| {
            items.iter().for_each(|(name, value)| builder.push(*name, value))
        };
        match self {
            Self::Packed { len, bytes } => {
                let (head, tail) =
                    around(Entries { kind, rest: bytes }, usize::from(*len), offsets);
                if let Some(size) = packed_size(items).map(|size| head.len() + size + tail.len())
                    && holds(new_len, size)
                {
                    (*len, *bytes) =
                        (new_len as u16, concatenate(&[], head, items, tail, size).into());
                    return None;
                }
                builder.push_entries(kind, head);
                push_items(&mut builder);
                builder.push_entries(kind, tail);
            }
            Self::Run(run) => {
                if let Some(bytes) = splice_cells(run, &offsets, items) {
                    if bytes.len() <= run::MAX_BYTES {
                        *run = Run::new(run.cell, &bytes);
                        return None;
                    }
                    let width = run.cell.width();
                    let each = new_len.div_ceil(new_len.div_ceil(run::MAX_BYTES / width));
                    let runs = bytes.chunks(each * width).map(|bytes| Run::new(run.cell, bytes));
                    return Some(runs.map(Self::Run).collect());
                }
                run.numbers(0).take(offsets.start).for_each(|number| builder.push_number(number));
                push_items(&mut builder);
                run.numbers(offsets.end).for_each(|number| builder.push_number(number));
            }
            Self::Large { name, value } => {
                if offsets.start == 1 {
                    builder.push_large(Name(name), Arc::clone(value));
                }
                push_items(&mut builder);
                if offsets.end == 0 {
                    builder.push_large(Name(name), Arc::clone(value));
                }
            }
            Self::Branch(_) => unreachable!("a rope edits only its leaves"),
        }
        Some(builder.finish())
    }

    /// As [`Value::update`], from the entry at `offset`.
    pub(super) fn update(
        &mut self,
        kind: Kind,
        offset: usize,
        within: &[usize],
        change: &mut dyn FnMut(&mut Value),
    ) -> Successors {
        // The value is moved out, since a second reference would have it copied.
        let (name, mut value) =
            match std::mem::replace(self, Self::Packed { len: 0, bytes: Arc::default() }) {
                Self::Large { name, value } => (name, Value::Large(value)),
                piece => {
                    let (name, stored) = piece.entry(kind, offset);
                    let (name, mut value) = (Box::<[u8]>::from(name.0), stored.to_value());
                    value.update(within, change);
                    *self = piece;
                    return self.splice(kind, offset..offset + 1, &[(Name(&name), &value)]);
                }
            };
        value.update(within, change);
        match value {
            Value::Large(value) => {
                *self = Self::Large { name, value };
                None
            }
            Value::Packed(bytes) => {
                Some(vec![Self::Packed { len: 1, bytes: [name, bytes].concat().into() }])
            }
        }
    }

    /// As [`Value::overwrite`], from the entry at `offset`.
    pub(super) fn overwrite(
        &mut self,
        kind: Kind,
        offset: usize,
        within: &[usize],
        new: &[u8],
    ) -> bool {
        match self {
            Self::Packed { bytes, .. } => {
                let span = Entries { kind, rest: bytes }.locate(offset, within);
                let fits = span.len() == new.len();
                if fits {
                    Arc::make_mut(bytes)[span].copy_from_slice(new);
                }
                fits
            }
            Self::Run(run) => {
                matches!(packed::decode(new), Decoded::Number(number) if run.set(offset, number))
            }
            Self::Large { value, .. } => Large::overwrite(value, within, new),
            Self::Branch(_) => unreachable!("a rope edits only its leaves"),
        }
    }
}

fn holds(len: usize, size: usize) -> bool {
    len <= MAX_PACKED_ENTRIES && size <= packed::MAX_BYTES
}

/// The bytes before and after `positions`, of `len` entries.
#[inline]
pub(super) fn around(entries: Entries<'_>, len: usize, positions: Range<usize>) -> (&[u8], &[u8]) {
    if positions.start == len {
        return (entries.rest, &[]);
    }
    let span = entries.span(positions);
    (&entries.rest[..span.start], &entries.rest[span.end..])
}

/// The size of `items`, if all are packed.
pub(super) fn packed_size(items: &[Item<'_>]) -> Option<usize> {
    items.iter().map(|(name, value)| Some(name.0.len() + value.packed()?.len())).sum()
}

/// `header`, and then `size` bytes of entries: packed `items` between `head` and `tail`.
pub(super) fn concatenate(
    header: &[u8],
    head: &[u8],
    items: &[Item<'_>],
    tail: &[u8],
    size: usize,
) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(header.len() + size);
    bytes.extend_from_slice(header);
    bytes.extend_from_slice(head);
    for (name, value) in items {
        bytes.extend_from_slice(name.0);
        bytes.extend_from_slice(value.packed().expect("only packed items have a size"));
    }
    bytes.extend_from_slice(tail);
    bytes
}

/// The run's bytes with `items` at `offsets`, if its cells hold them.
fn splice_cells(run: &Run, offsets: &Range<usize>, items: &[Item<'_>]) -> Option<Vec<u8>> {
    let width = run.cell.width();
    let mut bytes = Vec::with_capacity(run.bytes.len() + (items.len() + 1) * size_of::<u64>());
    bytes.extend_from_slice(&run.bytes[..offsets.start * width]);
    for (_, value) in items {
        let Decoded::Number(number) = packed::decode(value.packed()?) else { return None };
        run.cell.push(&mut bytes, number)?;
    }
    bytes.extend_from_slice(&run.bytes[offsets.end * width..]);
    Some(bytes)
}
