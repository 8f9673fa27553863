//! String values.

use std::ops::Deref;
use std::sync::Arc;

use bytes::Bytes;
use ruddle_datatypes::defrag::{Defragment, Mover};
use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::memory::size_class;
use ruddle_datatypes::number::parse_integer;

/// From this length a string has its own allocation, which a reply refers to instead of copying.
pub(crate) const SHARED_MIN: usize = 16 * 1024;

/// A string that grows by more than this gets this much spare room, not its length again.
const MAX_SPARE: usize = 1024 * 1024;

/// A string in its own allocation: a long one, or one that is changed in place.
///
/// Replies that are still being sent may share the bytes. A change then copies them first.
#[derive(Clone, Default)]
pub struct RawString(Arc<Vec<u8>>);

impl RawString {
    /// The bytes, to change them.
    #[inline]
    pub fn bytes_mut(&mut self) -> &mut Vec<u8> {
        Arc::make_mut(&mut self.0)
    }

    /// The bytes, padded with zeroes to at least `len`.
    pub fn grown_to(&mut self, len: usize) -> &mut [u8] {
        let bytes = self.with_room_for(len);
        bytes.resize(len.max(bytes.len()), 0);
        bytes
    }

    /// Adds to the end.
    pub fn append(&mut self, tail: &[u8]) {
        self.with_room_for(self.len() + tail.len()).extend_from_slice(tail);
    }

    /// The bytes, for a reply or a snapshot to hold without a copy.
    #[must_use]
    pub fn share(&self) -> Bytes {
        Bytes::from_owner(self.clone())
    }

    /// The heap memory that the string holds.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        size_class(2 * size_of::<usize>() + size_of::<Vec<u8>>()) + size_class(self.0.capacity())
    }

    pub(crate) fn unshared(&mut self) -> Option<&mut [u8]> {
        Arc::get_mut(&mut self.0).map(Vec::as_mut_slice)
    }

    fn with_room_for(&mut self, len: usize) -> &mut Vec<u8> {
        let bytes = self.bytes_mut();
        if len > bytes.capacity() {
            bytes.reserve_exact(size_class(len + bytes.len().min(MAX_SPARE)) - bytes.len());
        }
        bytes
    }
}

/// Bytes that a reply is being sent from stay where they are.
impl Defragment for RawString {
    fn defragment(&mut self, _: u64, mover: &mut dyn Mover) -> u64 {
        if let Some(bytes) = Arc::get_mut(&mut self.0) {
            mover.offer_vec(bytes);
        }
        0
    }
}

impl From<Vec<u8>> for RawString {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Arc::new(bytes))
    }
}

impl Deref for RawString {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<[u8]> for RawString {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// A borrowed string value, in the form that it is stored in.
#[derive(Clone, Copy)]
pub enum StringRef<'a> {
    /// Bytes inside the entry.
    Inline(&'a [u8]),
    /// A number.
    Integer(i64),
    /// Bytes in their own allocation.
    Raw(&'a RawString),
}

impl<'a> StringRef<'a> {
    /// The string as bytes or as a number.
    #[inline]
    #[must_use]
    pub fn element(self) -> Element<'a> {
        match self {
            Self::Inline(bytes) => Element::Bytes(bytes),
            Self::Integer(number) => Element::Integer(number),
            Self::Raw(raw) => Element::Bytes(raw),
        }
    }

    /// The bytes. A number is printed, without allocating.
    #[inline]
    #[must_use]
    pub fn text(self) -> impl Deref<Target = [u8]> + 'a {
        self.element().text()
    }

    /// The number that the string spells, if any.
    #[inline]
    #[must_use]
    pub fn integer(self) -> Option<i64> {
        match self.element() {
            Element::Bytes(bytes) => parse_integer(bytes),
            Element::Integer(number) => Some(number),
        }
    }

    /// The bytes by reference, if they are long enough for that to beat a copy.
    #[inline]
    #[must_use]
    pub fn share(self) -> Option<Bytes> {
        match self {
            Self::Raw(raw) if raw.len() >= SHARED_MIN => Some(raw.share()),
            _ => None,
        }
    }
}
