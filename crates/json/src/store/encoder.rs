//! Makes a value from its parts, in the order of its text.
//!
//! Everything is packed into one buffer as it comes. A container that outgrows the limits hands its
//! entries to a [`Builder`] from then on, so each byte is copied a fixed number of times.

use std::collections::HashMap;
use std::sync::Arc;

use super::Kind;
use super::builder::Builder;
use super::index::Marks;
use super::names::{Interner, Names};
use super::number::Number;
use super::packed::{self, Entries, Escapes, HEADER_BYTES, Name};
use super::rope::Rope;
use super::value::{Large, Value};

/// A value that has been given: a large one, or else `None` for one at the end of the buffer.
pub(crate) type Encoded = Option<Arc<Large>>;

pub(crate) struct Encoder<'a> {
    out: &'a mut Vec<u8>,
    interner: Option<Interner<'a>>,
}

/// A container that takes entries.
pub(crate) struct Open {
    kind: Kind,
    /// Where its header is in the buffer.
    start: usize,
    /// Where the entry that is being given starts.
    entry: usize,
    /// Where that entry's value starts.
    value: usize,
    len: usize,
    /// A Bloom filter of its names, while it is packed.
    seen: u128,
    builder: Option<Box<Builder>>,
}

impl<'a> Encoder<'a> {
    /// Without an interner, all names are spelled out.
    #[inline]
    pub(crate) fn new(out: &'a mut Vec<u8>, interner: Option<Interner<'a>>) -> Self {
        out.clear();
        Self { out, interner }
    }

    fn names(&self) -> Names<'a> {
        self.interner.as_ref().map(|interner| &**interner.dictionary)
    }

    #[inline]
    pub(crate) fn finish(self, root: Encoded) -> Value {
        root.map_or_else(|| Value::Packed(self.out[..].into()), Value::Large)
    }

    #[inline]
    pub(crate) fn null(&mut self) -> Encoded {
        self.out.push(packed::NULL);
        None
    }

    #[inline]
    pub(crate) fn boolean(&mut self, value: bool) -> Encoded {
        self.out.push(packed::boolean(value));
        None
    }

    #[inline]
    pub(crate) fn number(&mut self, number: Number) -> Encoded {
        packed::push_number(self.out, number);
        None
    }

    #[inline]
    pub(crate) fn string(&mut self, text: &[u8], escapes: Escapes) -> Encoded {
        if !packed::holds_string(text.len()) {
            return Some(Large::string(text, escapes));
        }
        packed::push_string(self.out, text, escapes);
        None
    }

    /// Opens an array that is known to hold `len` numbers.
    pub(crate) fn open_numbers(&mut self, len: usize) -> Open {
        let mut array = self.open(Kind::Array);
        if len > Kind::Array.max_packed_len() / 2 {
            self.begin_pieces(&mut array);
        }
        array
    }

    #[inline]
    pub(crate) fn open(&mut self, kind: Kind) -> Open {
        let start = self.out.len();
        self.out.extend_from_slice(&[0; HEADER_BYTES]);
        let entry = self.out.len();
        Open { kind, start, entry, value: entry, len: 0, seen: 0, builder: None }
    }

    /// Begins an object's entry.
    #[inline]
    pub(crate) fn name(&mut self, object: &mut Open, text: &[u8], escapes: Escapes) {
        let ends = text
            .first()
            .zip(text.last())
            .map_or(0, |(&first, &last)| 7 * usize::from(first) + 19 * usize::from(last));
        let bit = 1 << ((ends + 43 * text.len()) % 128);
        if object.seen & bit != 0 && object.builder.is_none() {
            self.check_for_duplicate(object, text);
        }
        object.seen |= bit;
        self.push_name(text, escapes);
        object.value = self.out.len();
    }

    /// Duplicates are rare, and are left to the code that resolves them for large objects.
    fn check_for_duplicate(&mut self, object: &mut Open, text: &[u8]) {
        let mut earlier =
            Entries { kind: Kind::Object, rest: &self.out[object.start + HEADER_BYTES..] };
        if earlier.any(|(name, _)| name.text(self.names()) == text) {
            self.begin_pieces(object);
        }
    }

    /// Writes a name alone.
    #[inline]
    pub(crate) fn push_name(&mut self, text: &[u8], escapes: Escapes) {
        let interner = self.interner.as_mut().filter(|_| escapes == Escapes::None);
        match interner.and_then(|interner| interner.id(text)) {
            Some(id) => Name::push_id(self.out, id),
            None => Name::push_text(self.out, text, escapes),
        }
    }

    /// Ends an entry, whose value has just been given.
    #[inline]
    pub(crate) fn end_entry(&mut self, container: &mut Open, value: Encoded) {
        container.len += 1;
        let entry_bytes = self.out.len() - container.start - HEADER_BYTES;
        let fits = packed::holds_container(container.kind, container.len, entry_bytes);
        if value.is_some() || container.builder.is_some() || !fits {
            self.move_entry(container, value);
        }
        (container.entry, container.value) = (self.out.len(), self.out.len());
    }

    /// A whole entry of an array.
    #[inline]
    pub(crate) fn number_entry(&mut self, array: &mut Open, number: Number) {
        if let Some(builder) = &mut array.builder {
            builder.push_number(number);
        } else {
            let value = self.number(number);
            self.end_entry(array, value);
        }
    }

    /// Moves the container's whole entries to a builder, with nothing after them in the buffer.
    fn begin_pieces(&mut self, container: &mut Open) {
        let first = container.start + HEADER_BYTES;
        container.builder.get_or_insert_default().push_entries(container.kind, &self.out[first..]);
        self.out.truncate(first);
        container.entry = first;
    }

    fn move_entry(&mut self, container: &mut Open, value: Encoded) {
        let (first, builder) =
            (container.start + HEADER_BYTES, container.builder.get_or_insert_default());
        builder.push_entries(container.kind, &self.out[first..container.entry]);
        let name = Name(&self.out[container.entry..container.value]);
        match value {
            Some(large) => builder.push_large(name, large),
            None => builder.push_packed(name, &self.out[container.value..]),
        }
        self.out.truncate(first);
    }

    #[inline]
    pub(crate) fn close(&mut self, Open { kind, start, len, builder, .. }: Open) -> Encoded {
        if let Some(builder) = builder {
            self.out.truncate(start);
            return self.close_large(kind, *builder);
        }
        let header = packed::header(kind, len, self.out.len() - start - HEADER_BYTES);
        self.out[start..][..HEADER_BYTES].copy_from_slice(&header);
        None
    }

    fn close_large(&mut self, kind: Kind, builder: Builder) -> Encoded {
        let rope = Rope::new(builder.finish());
        let mut value = Value::Large(Arc::new(Large::Container { kind, rope, index: None }));
        if let Some(object) = value.with(self.names()).object() {
            let marks = Marks::new(object.names());
            if marks.has_duplicates(|position| object.entry(position).0.text(self.names())) {
                // A name stays where it first stood, with its last value.
                let mut last: HashMap<_, _> = object
                    .entries()
                    .map(|(name, value)| (name.text(self.names()), value))
                    .collect();
                let mut builder = Builder::default();
                for (name, _) in object.entries() {
                    if let Some(value) = last.remove(name.text(self.names())) {
                        builder.push(name, &value.stored.to_value());
                    }
                }
                return self.close_large(kind, builder);
            }
            *value.index().expect("it is a large container") = marks.into_index();
        }
        value.pack_if_small();
        match value {
            Value::Large(large) => Some(large),
            Value::Packed(bytes) => {
                self.out.extend_from_slice(&bytes);
                None
            }
        }
    }
}
