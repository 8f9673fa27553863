//! Reading values where they lie.

use std::fmt;
use std::sync::Arc;

use super::Kind;
use super::index::Index;
use super::names::Names;
use super::number::Number;
use super::packed::{self, Decoded, Name};
use super::piece::Piece;
use super::rope::Rope;
use super::run::Numbers;
use super::value::{Large, Value};

/// A value within a document.
#[derive(Clone, Copy)]
pub struct ValueRef<'a> {
    pub(crate) stored: Stored<'a>,
    pub(crate) names: Names<'a>,
}

#[derive(Clone, Copy)]
pub(crate) enum Stored<'a> {
    /// Exactly the value's bytes.
    Packed(&'a [u8]),
    /// From a run, or from a path.
    Number(Number),
    Large(&'a Arc<Large>),
}

/// What a value is.
#[derive(Clone, Copy)]
pub enum View<'a> {
    /// `null`.
    Null,
    /// `true` or `false`.
    Bool(bool),
    /// A number that was written with no fraction or exponent.
    Integer(i64),
    /// Such a number above `i64::MAX`.
    Unsigned(u64),
    /// Any other number. It is finite.
    Float(f64),
    /// A string.
    String(&'a str),
    /// An array.
    Array(ArrayRef<'a>),
    /// An object.
    Object(ObjectRef<'a>),
}

/// As [`View`], without the cost of converting numbers and checking strings.
#[derive(Clone, Copy)]
pub(crate) enum Shape<'a> {
    Null,
    Bool(bool),
    Number(Number),
    String(&'a [u8]),
    Array(Container<'a>),
    Object(Container<'a>),
}

fn utf8(text: &[u8]) -> &str {
    str::from_utf8(text).expect("strings are checked before they are stored")
}

impl Stored<'_> {
    /// A copy, which shares a large value.
    pub(crate) fn to_value(self) -> Value {
        match self {
            Self::Packed(bytes) => Value::Packed(bytes.into()),
            Self::Number(number) => Value::number(number),
            Self::Large(large) => Value::Large(Arc::clone(large)),
        }
    }
}

impl<'a> ValueRef<'a> {
    /// Its type and contents.
    #[inline]
    #[must_use]
    pub fn view(self) -> View<'a> {
        match self.shape() {
            Shape::Null => View::Null,
            Shape::Bool(value) => View::Bool(value),
            Shape::Number(Number::Integer(number)) => View::Integer(number),
            Shape::Number(Number::Unsigned(number)) => View::Unsigned(number),
            Shape::Number(float) => View::Float(float.to_f64()),
            Shape::String(text) => View::String(utf8(text)),
            Shape::Array(array) => View::Array(ArrayRef(array)),
            Shape::Object(object) => View::Object(ObjectRef(object)),
        }
    }

    /// Appends its text, with no white space.
    #[inline]
    pub fn write_json(self, out: &mut Vec<u8>) {
        crate::text::write(self, out);
    }

    #[inline(always)]
    pub(crate) fn shape(self) -> Shape<'a> {
        let (kind, body) = match self.stored {
            Stored::Packed(bytes) => match packed::decode(bytes) {
                Decoded::Null => return Shape::Null,
                Decoded::Bool(value) => return Shape::Bool(value),
                Decoded::Number(number) => return Shape::Number(number),
                Decoded::String(text, _) => return Shape::String(text),
                Decoded::Container { kind, len, entries } => (kind, Body::Packed { len, entries }),
            },
            Stored::Number(number) => return Shape::Number(number),
            Stored::Large(large) => match &**large {
                Large::String { text, .. } => return Shape::String(text),
                Large::Container { kind, rope, index } => {
                    (*kind, Body::Large(rope, index.as_deref()))
                }
            },
        };
        let container = Container { kind, body, names: self.names };
        if kind == Kind::Array { Shape::Array(container) } else { Shape::Object(container) }
    }

    #[inline]
    pub(crate) fn container(self) -> Option<Container<'a>> {
        if let Shape::Array(container) | Shape::Object(container) = self.shape() {
            Some(container)
        } else {
            None
        }
    }

    #[inline]
    pub(crate) fn array(self) -> Option<Container<'a>> {
        self.container().filter(|container| container.kind == Kind::Array)
    }

    #[inline]
    pub(crate) fn object(self) -> Option<Container<'a>> {
        self.container().filter(|container| container.kind == Kind::Object)
    }

    #[inline]
    pub(crate) fn number(self) -> Option<Number> {
        if let Shape::Number(number) = self.shape() { Some(number) } else { None }
    }

    #[inline]
    pub(crate) fn string(self) -> Option<&'a [u8]> {
        if let Shape::String(text) = self.shape() { Some(text) } else { None }
    }

    /// The value that `location` leads to.
    #[inline]
    pub(crate) fn at(self, location: &[usize]) -> Self {
        location.iter().fold(self, |value, &position| {
            value.container().expect("a location leads through containers").entry(position).1
        })
    }

    /// The location here with the names and indexes that `location` has in `before`.
    pub(crate) fn relocate(
        mut self,
        mut before: ValueRef<'_>,
        location: &[usize],
    ) -> Option<Vec<usize>> {
        let steps = location.iter().map(|&position| {
            let (old, new) = (before.container()?, self.container()?);
            let (name, found);
            (name, before) = old.entry(position);
            (found, self) = match (old.kind, new.kind) {
                (Kind::Object, Kind::Object) => new.find(name.text(old.names))?,
                (Kind::Array, Kind::Array) if position < new.len() => {
                    (position, new.entry(position).1)
                }
                _ => return None,
            };
            Some(found)
        });
        steps.collect()
    }

    /// The memory that it takes within its document.
    #[inline]
    pub(crate) fn stored_bytes(self) -> usize {
        match self.stored {
            Stored::Packed(bytes) => bytes.len(),
            Stored::Number(number) => packed::number_size(number),
            Stored::Large(large) => large.heap_bytes(),
        }
    }

    /// The order of an object's members does not count, and `1` is not `1.0`.
    #[inline]
    pub(crate) fn equals(self, other: ValueRef<'_>) -> bool {
        match (self.shape(), other.shape()) {
            (Shape::Null, Shape::Null) => true,
            (Shape::Bool(left), Shape::Bool(right)) => left == right,
            (Shape::Number(left), Shape::Number(right)) => {
                let is_same_type = left.integer().is_some() == right.integer().is_some();
                is_same_type && left.compare(right).is_eq()
            }
            (Shape::String(left), Shape::String(right)) => left == right,
            (Shape::Array(left), Shape::Array(right))
            | (Shape::Object(left), Shape::Object(right)) => left.equals(right),
            _ => false,
        }
    }
}

impl fmt::Display for ValueRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.write_json(&mut text);
        f.write_str(utf8(&text))
    }
}

impl fmt::Debug for ValueRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// An array or an object.
#[derive(Clone, Copy)]
pub(crate) struct Container<'a> {
    pub(crate) kind: Kind,
    body: Body<'a>,
    names: Names<'a>,
}

#[derive(Clone, Copy)]
enum Body<'a> {
    Packed { len: usize, entries: &'a [u8] },
    Large(&'a Rope, Option<&'a Index>),
}

impl<'a> Container<'a> {
    #[inline]
    pub(crate) fn len(self) -> usize {
        match self.body {
            Body::Packed { len, .. } => len,
            Body::Large(rope, _) => rope.len(),
        }
    }

    #[inline]
    pub(crate) fn entries(self) -> Entries<'a> {
        self.entries_from(0)
    }

    /// `position` is at most the length.
    #[inline]
    pub(crate) fn entries_from(self, position: usize) -> Entries<'a> {
        let cursor = match self.body {
            Body::Packed { entries, .. } => Cursor::packed(self.kind, entries, position),
            Body::Large(..) => Cursor::Single(None),
        };
        Entries { container: self, cursor, position, len: self.len() }
    }

    #[inline]
    pub(crate) fn entry(self, position: usize) -> (Name<'a>, ValueRef<'a>) {
        let (name, stored) = match self.body {
            Body::Packed { entries, .. } => Cursor::packed(self.kind, entries, position).entry(),
            Body::Large(rope, _) => {
                let (piece, offset) = rope.find(position);
                piece.entry(self.kind, offset)
            }
        };
        (name, ValueRef { stored, names: self.names })
    }

    pub(crate) fn values(self) -> impl ExactSizeIterator<Item = ValueRef<'a>> {
        self.entries().map(|(_, value)| value)
    }

    pub(crate) fn names(self) -> impl ExactSizeIterator<Item = &'a [u8]> {
        self.members().map(|(name, _)| name)
    }

    pub(crate) fn members(self) -> impl ExactSizeIterator<Item = (&'a [u8], ValueRef<'a>)> {
        self.entries().map(|(name, value)| (name.text(value.names), value))
    }

    /// The position and value of an object's member.
    #[inline]
    pub(crate) fn find(self, wanted: &[u8]) -> Option<(usize, ValueRef<'a>)> {
        let matching = |(position, (name, value)): (usize, (Name<'a>, ValueRef<'a>))| {
            (name.text(self.names) == wanted).then_some((position, value))
        };
        match self.body {
            Body::Packed { entries: rest, .. } => {
                let value = |bytes| ValueRef { stored: Stored::Packed(bytes), names: self.names };
                let entries = packed::Entries { kind: Kind::Object, rest };
                entries.map(|(name, bytes)| (name, value(bytes))).enumerate().find_map(matching)
            }
            Body::Large(_, None) => self.entries().enumerate().find_map(matching),
            Body::Large(_, Some(index)) => index
                .candidates(wanted)
                .map(|position| (position, self.entry(position)))
                .find_map(matching),
        }
    }

    fn equals(self, other: Container<'_>) -> bool {
        self.len() == other.len()
            && match self.kind {
                Kind::Array => {
                    self.values().zip(other.values()).all(|(left, right)| left.equals(right))
                }
                Kind::Object => self.members().all(|(name, left)| {
                    other.find(name).is_some_and(|(_, right)| left.equals(right))
                }),
            }
    }
}

/// A place within a packed container or a leaf.
#[derive(Clone, Copy)]
enum Cursor<'a> {
    Packed(packed::Entries<'a>),
    Run(Numbers<'a>),
    Single(Option<(Name<'a>, &'a Arc<Large>)>),
}

impl<'a> Cursor<'a> {
    #[inline]
    fn packed(kind: Kind, rest: &'a [u8], offset: usize) -> Self {
        let mut entries = packed::Entries { kind, rest };
        entries.by_ref().take(offset).for_each(drop);
        Self::Packed(entries)
    }

    #[inline]
    fn leaf(piece: &'a Piece, kind: Kind, offset: usize) -> Self {
        match piece {
            Piece::Packed { bytes, .. } => Self::packed(kind, bytes, offset),
            Piece::Run(run) => Self::Run(run.numbers(offset)),
            Piece::Large { name, value } => Self::Single(Some((Name(name), value))),
            Piece::Branch(_) => unreachable!("a rope finds only its leaves"),
        }
    }

    #[inline(always)]
    fn next(&mut self) -> Option<(Name<'a>, Stored<'a>)> {
        match self {
            Self::Packed(entries) => {
                entries.next().map(|(name, bytes)| (name, Stored::Packed(bytes)))
            }
            Self::Run(numbers) => {
                numbers.next().map(|number| (Name::default(), Stored::Number(number)))
            }
            Self::Single(entry) => entry.take().map(|(name, large)| (name, Stored::Large(large))),
        }
    }

    #[inline(always)]
    fn entry(mut self) -> (Name<'a>, Stored<'a>) {
        self.next().expect("a position is within its container")
    }
}

impl Piece {
    #[inline]
    pub(super) fn entry(&self, kind: Kind, offset: usize) -> (Name<'_>, Stored<'_>) {
        Cursor::leaf(self, kind, offset).entry()
    }
}

/// A container's entries in order.
pub(crate) struct Entries<'a> {
    container: Container<'a>,
    cursor: Cursor<'a>,
    position: usize,
    len: usize,
}

impl<'a> Entries<'a> {
    fn first_of_next_leaf(&mut self) -> Option<(Name<'a>, Stored<'a>)> {
        let Body::Large(rope, _) = self.container.body else { return None };
        let (piece, offset) = (self.position < self.len).then(|| rope.find(self.position))?;
        self.cursor = Cursor::leaf(piece, self.container.kind, offset);
        self.cursor.next()
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = (Name<'a>, ValueRef<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let (name, stored) = match self.cursor.next() {
            Some(entry) => entry,
            None => self.first_of_next_leaf()?,
        };
        self.position += 1;
        Some((name, ValueRef { stored, names: self.container.names }))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len - self.position, Some(self.len - self.position))
    }
}

impl ExactSizeIterator for Entries<'_> {}

/// An array within a document.
#[derive(Clone, Copy)]
pub struct ArrayRef<'a>(Container<'a>);

impl<'a> ArrayRef<'a> {
    /// How many elements it has.
    #[inline]
    #[must_use]
    pub fn len(self) -> usize {
        self.0.len()
    }

    /// Whether it has none.
    #[must_use]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The element at `index`.
    #[must_use]
    pub fn get(self, index: usize) -> Option<ValueRef<'a>> {
        (index < self.len()).then(|| self.0.entry(index).1)
    }

    /// Its elements.
    #[inline]
    pub fn iter(self) -> impl ExactSizeIterator<Item = ValueRef<'a>> {
        self.0.values()
    }
}

/// An object within a document.
#[derive(Clone, Copy)]
pub struct ObjectRef<'a>(Container<'a>);

impl<'a> ObjectRef<'a> {
    /// How many members it has.
    #[inline]
    #[must_use]
    pub fn len(self) -> usize {
        self.0.len()
    }

    /// Whether it has none.
    #[must_use]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The member of that name.
    #[must_use]
    pub fn get(self, name: &str) -> Option<ValueRef<'a>> {
        self.0.find(name.as_bytes()).map(|(_, value)| value)
    }

    /// Its names and values.
    pub fn iter(self) -> impl ExactSizeIterator<Item = (&'a str, ValueRef<'a>)> {
        self.0.members().map(|(name, value)| (utf8(name), value))
    }
}
