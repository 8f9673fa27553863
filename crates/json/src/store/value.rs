//! An owned value, and its edits.
//!
//! A *location* leads from a value to one within it, by the position in each container on the way.
//! An edit moves no value but those within the edited one.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use ruddle_datatypes::memory::size_class;

use super::builder::Builder;
use super::index::{Index, MIN_INDEXED_LEN, Marks};
use super::names::Names;
use super::number::Number;
use super::packed::{self, Decoded, Escapes, Name};
use super::piece::{Item, around, concatenate, packed_size};
use super::rope::Rope;
use super::view::{Container, Shape, Stored, ValueRef};
use super::{Kind, arc_bytes};
use crate::text::{escape_bytes, escapes_of};

#[derive(Clone)]
pub(crate) enum Value {
    Packed(Box<[u8]>),
    Large(Arc<Large>),
}

/// A value that is not packed.
#[derive(Clone)]
pub(crate) enum Large {
    String {
        text: Vec<u8>,
        /// How much longer escapes make it.
        escape_bytes: usize,
    },
    /// Never empty.
    Container { kind: Kind, rope: Rope, index: Option<Box<Index>> },
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a value of {} bytes", self.heap_bytes())
    }
}

impl Large {
    pub(super) fn string(text: &[u8], escapes: Escapes) -> Arc<Self> {
        let escape_bytes = if escapes == Escapes::None { 0 } else { escape_bytes(text) };
        Arc::new(Self::String { text: text.into(), escape_bytes })
    }

    /// With the `Arc` around it.
    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        arc_bytes(size_of::<Self>())
            + match self {
                Self::String { text, .. } => size_class(text.capacity()),
                Self::Container { rope, index, .. } => {
                    rope.heap_bytes() + index.as_ref().map_or(0, |index| index.heap_bytes())
                }
            }
    }

    /// See [`Value::overwrite`].
    pub(super) fn overwrite(this: &mut Arc<Self>, location: &[usize], new: &[u8]) -> bool {
        let [position, within @ ..] = location else { return false };
        let (Self::Container { kind, rope, .. }, mut is_done) = (Arc::make_mut(this), false) else {
            return false;
        };
        rope.edit(*position, &mut |piece, offset| {
            is_done = piece.overwrite(*kind, offset, within, new);
            None
        });
        is_done
    }
}

impl Value {
    pub(crate) fn number(number: Number) -> Self {
        let mut bytes = Vec::with_capacity(16);
        packed::push_number(&mut bytes, number);
        Self::Packed(bytes[..].into())
    }

    pub(crate) fn boolean(value: bool) -> Self {
        Self::Packed([packed::boolean(value)].into())
    }

    pub(crate) fn string(text: &[u8]) -> Self {
        let escapes = escapes_of(text);
        if !packed::holds_string(text.len()) {
            return Self::Large(Large::string(text, escapes));
        }
        let mut bytes = Vec::with_capacity(packed::HEADER_BYTES + text.len());
        packed::push_string(&mut bytes, text, escapes);
        Self::Packed(bytes.into())
    }

    pub(crate) fn empty(kind: Kind) -> Self {
        Self::Packed(packed::header(kind, 0, 0).into())
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        match self {
            Self::Packed(bytes) => size_class(bytes.len()),
            Self::Large(large) => large.heap_bytes(),
        }
    }

    #[inline]
    pub(super) fn packed(&self) -> Option<&[u8]> {
        if let Self::Packed(bytes) = self { Some(bytes) } else { None }
    }

    #[inline]
    pub(crate) fn with<'a>(&'a self, names: Names<'a>) -> ValueRef<'a> {
        let stored = match self {
            Self::Packed(bytes) => Stored::Packed(bytes),
            Self::Large(large) => Stored::Large(large),
        };
        ValueRef { stored, names }
    }

    fn container<'a>(&'a self, names: Names<'a>) -> Container<'a> {
        self.with(names).container().expect("only a container has entries")
    }

    /// Lends `change` the value at `location`.
    pub(crate) fn update(&mut self, location: &[usize], change: &mut dyn FnMut(&mut Self)) {
        let &[position, ref within @ ..] = location else { return change(self) };
        match self {
            Self::Packed(bytes) => {
                let (name, child) =
                    packed::entries(bytes).nth(position).expect("it is within the document");
                let mut child = Self::Packed(child.into());
                child.update(within, change);
                *self = splice_packed(bytes, position..position + 1, &[(name, &child)]);
            }
            Self::Large(large) => {
                if let Large::Container { kind, rope, .. } = Arc::make_mut(large) {
                    rope.edit(position, &mut |piece, offset| {
                        piece.update(*kind, offset, within, change)
                    });
                }
                self.pack_if_small();
            }
        }
    }

    #[inline]
    pub(crate) fn replace(&mut self, location: &[usize], new: &Self) {
        if !new.packed().is_some_and(|new| self.overwrite(location, new)) {
            self.update(location, &mut |value| *value = new.clone());
        }
    }

    /// As [`replace`](Self::replace), with no allocation if the number takes the old value's room.
    #[inline]
    pub(crate) fn replace_number(
        &mut self,
        location: &[usize],
        new: Number,
        scratch: &mut Vec<u8>,
    ) {
        scratch.clear();
        packed::push_number(scratch, new);
        if !self.overwrite(location, scratch) {
            self.update(location, &mut |value| *value = Self::Packed(scratch[..].into()));
        }
    }

    /// Replaces the value at `location` if the packed value `new` takes exactly its room.
    #[inline]
    fn overwrite(&mut self, location: &[usize], new: &[u8]) -> bool {
        match self {
            Self::Packed(bytes) => {
                let span = packed::locate(bytes, location);
                let fits = span.len() == new.len();
                if fits {
                    bytes[span].copy_from_slice(new);
                }
                fits
            }
            Self::Large(large) => Large::overwrite(large, location, new),
        }
    }

    /// Puts `items` in place of a container's entries at `positions`. It leaves an index alone.
    pub(crate) fn splice(&mut self, positions: Range<usize>, items: &[Item<'_>]) {
        match self {
            _ if positions.is_empty() && items.is_empty() => {}
            Self::Packed(bytes) => *self = splice_packed(bytes, positions, items),
            Self::Large(large) => {
                if let Large::Container { kind, rope, .. } = Arc::make_mut(large) {
                    rope.splice(*kind, positions, items);
                }
                self.pack_if_small();
            }
        }
    }

    /// Adds a member at the end of an object that has none of that name.
    pub(crate) fn add_member(&mut self, name: Name<'_>, value: &Self, names: Names<'_>) {
        let len = self.container(names).len();
        self.splice(len..len, &[(name, value)]);
        match self.index() {
            Some(Some(index)) => index.toggle(name.text(names), len),
            Some(None) if len + 1 >= MIN_INDEXED_LEN => {
                let built = Marks::new(self.container(names).names()).into_index();
                *self.index().expect("it is still large") = built;
            }
            _ => {}
        }
    }

    /// Removes an object's member. As in Redis, the last member takes its position.
    pub(crate) fn remove_member(&mut self, position: usize, names: Names<'_>) {
        let object = self.container(names);
        let last = object.len() - 1;
        let (removed, (name, moved)) =
            (object.entry(position).0.text(names).to_vec(), object.entry(last));
        let (name, moved) = (name.0.to_vec(), moved.stored.to_value());
        self.splice(last..last + 1, &[]);
        if position != last {
            self.splice(position..position + 1, &[(Name(&name), &moved)]);
        }
        match self.index() {
            Some(index) if last < MIN_INDEXED_LEN / 2 => *index = None,
            Some(Some(index)) => {
                index.toggle(&removed, position);
                if position != last {
                    index.toggle(Name(&name).text(names), last);
                    index.toggle(Name(&name).text(names), position);
                }
            }
            _ => {}
        }
    }

    /// Where a large container keeps its index.
    pub(super) fn index(&mut self) -> Option<&mut Option<Box<Index>>> {
        let Self::Large(large) = self else { return None };
        if let Large::Container { index, .. } = Arc::make_mut(large) { Some(index) } else { None }
    }

    /// Adds to a string.
    pub(crate) fn append(&mut self, more: &[u8]) {
        match self {
            Self::Packed(bytes) => {
                if let Decoded::String(text, _) = packed::decode(bytes) {
                    *self = Self::string(&[text, more].concat());
                }
            }
            Self::Large(large) => {
                let Large::String { text, escape_bytes } = Arc::make_mut(large) else { return };
                // Size classes grow by up to a quarter, which is enough for appending in linear time.
                text.reserve_exact(size_class(text.len() + more.len()) - text.len());
                text.extend_from_slice(more);
                *escape_bytes += crate::text::escape_bytes(more);
            }
        }
    }

    /// Applies a merge patch, as RFC 7396 defines it. Both have the patch's dictionary.
    pub(crate) fn merge(&mut self, patch: ValueRef<'_>) {
        let (Some(members), names) = (patch.object(), patch.names) else {
            *self = patch.stored.to_value();
            return;
        };
        if self.with(names).object().is_none() {
            *self = Self::empty(Kind::Object);
        }
        for (name, patch) in members.entries() {
            let position = self.container(names).find(name.text(names)).map(|found| found.0);
            match (position, patch.shape()) {
                (Some(position), Shape::Null) => self.remove_member(position, names),
                (None, Shape::Null) => {}
                (Some(position), Shape::Object(_)) => {
                    self.update(&[position], &mut |value| value.merge(patch))
                }
                (Some(position), _) => self.replace(&[position], &patch.stored.to_value()),
                (None, _) => {
                    let mut value = Self::Packed([packed::NULL].into());
                    value.merge(patch);
                    self.add_member(name, &value, names);
                }
            }
        }
    }

    /// Packs a container that has shrunk to well within the limits.
    pub(super) fn pack_if_small(&mut self) {
        let Self::Large(large) = self else { return };
        let Large::Container { kind, rope, .. } = &**large else { return };
        if rope.heap_bytes() > packed::MAX_BYTES * 3 / 4 || rope.len() > kind.max_packed_len() / 2 {
            return;
        }
        let mut entries = Vec::new();
        for (name, value) in self.container(None).entries() {
            entries.extend_from_slice(name.0);
            match value.stored {
                Stored::Packed(bytes) => entries.extend_from_slice(bytes),
                Stored::Number(number) => packed::push_number(&mut entries, number),
                Stored::Large(_) => return,
            }
        }
        let (kind, len) = (self.container(None).kind, self.container(None).len());
        if packed::holds_container(kind, len, entries.len()) {
            *self = Self::Packed(
                [&packed::header(kind, len, entries.len())[..], &entries].concat().into(),
            );
        }
    }
}

/// A packed container with `items` in place of its entries at `positions`.
fn splice_packed(container: &[u8], positions: Range<usize>, items: &[Item<'_>]) -> Value {
    let Decoded::Container { kind, len, .. } = packed::decode(container) else {
        unreachable!("only a container has entries")
    };
    let new_len = len - positions.len() + items.len();
    let (head, tail) = around(packed::entries(container), len, positions);
    if let Some(size) = packed_size(items).map(|size| head.len() + size + tail.len())
        && packed::holds_container(kind, new_len, size)
    {
        return Value::Packed(
            concatenate(&packed::header(kind, new_len, size), head, items, tail, size).into(),
        );
    }
    let mut builder = Builder::default();
    builder.push_entries(kind, head);
    items.iter().for_each(|(name, value)| builder.push(*name, value));
    builder.push_entries(kind, tail);
    Value::Large(Arc::new(Large::Container {
        kind,
        rope: Rope::new(builder.finish()),
        index: None,
    }))
}
