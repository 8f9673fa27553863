//! String values.

use std::mem;
use std::ops::{Deref, Range};
use std::sync::Arc;

use bytes::Bytes;
use ruddle_datatypes::defrag::{Defragment, Mover};
use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::memory::size_class;
use ruddle_datatypes::number::parse_integer;

use crate::large_string::{Frozen, LargeString};

/// From this length a string has its own allocation, which a reply refers to instead of copying.
pub(crate) const SHARED_MIN: usize = 16 * 1024;

/// A string that grows by more than this gets this much spare room, not its length again.
const MAX_SPARE: usize = 1024 * 1024;

/// From this length a write during a snapshot keeps the bytes that it replaces, not a whole copy.
const LARGE_MIN: usize = if cfg!(test) { 256 } else { 64 * 1024 };

/// A string in its own allocation: a long one, or one that is changed in place.
///
/// Replies that are still being sent may share the bytes. A change then copies them first.
#[derive(Clone, Default)]
pub struct RawString(Arc<Repr>);

const _: () = assert!(size_of::<Repr>() == size_of::<Vec<u8>>());

enum Repr {
    Small(Vec<u8>),
    Large(LargeString),
    Frozen(Box<Frozen>),
}

impl Repr {
    fn new(bytes: Vec<u8>) -> Self {
        if bytes.len() < LARGE_MIN {
            Self::Small(bytes)
        } else {
            Self::Large(LargeString::new(bytes))
        }
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Small(bytes) => bytes,
            Self::Large(large) => large,
            Self::Frozen(frozen) => frozen.whole(),
        }
    }

    #[inline]
    fn unshared(&mut self) -> Option<&mut Vec<u8>> {
        match self {
            Self::Small(bytes) => Some(bytes),
            Self::Large(large) => large.unshared(),
            Self::Frozen(_) => None,
        }
    }

    #[inline]
    fn make_mut(&mut self) -> &mut Vec<u8> {
        if self.unshared().is_none() {
            *self = self.clone();
        }
        self.unshared().expect("a copy is not shared")
    }
}

impl Default for Repr {
    fn default() -> Self {
        Self::Small(Vec::new())
    }
}

impl Clone for Repr {
    fn clone(&self) -> Self {
        Self::new(self.bytes().to_vec())
    }
}

impl RawString {
    /// Starts loading what leads to the bytes.
    #[inline]
    pub(crate) fn prefetch(&self) {
        ruddle_datatypes::memory::prefetch(Arc::as_ptr(&self.0));
    }

    /// The length in bytes.
    #[inline]
    #[must_use]
    pub fn len(&self) -> usize {
        match &*self.0 {
            Repr::Frozen(frozen) => frozen.len(),
            live => live.bytes().len(),
        }
    }

    /// Whether there are no bytes.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes, to change them in any way. All are copied first if a snapshot shares them.
    #[inline]
    pub fn bytes_mut(&mut self) -> &mut Vec<u8> {
        Arc::make_mut(&mut self.0).make_mut()
    }

    /// The bytes in `range`, to change them. The string is padded with zeroes to reach its end.
    #[inline]
    pub fn range_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        let end = range.end;
        self.extended(range, |bytes| bytes.resize(end, 0))
    }

    /// Adds to the end.
    #[inline]
    pub fn append(&mut self, tail: &[u8]) {
        let len = self.len();
        self.extended(len..len + tail.len(), |bytes| bytes.extend_from_slice(tail));
    }

    /// The bytes, for a reply to hold without a copy.
    #[must_use]
    pub fn share(&self) -> Bytes {
        Bytes::from_owner(self.clone())
    }

    /// The string as it is now, in O(1). A later write to a large string copies only the bytes that
    /// it replaces.
    ///
    /// Read the result with [`len`](Self::len) and [`StringRef::copy_to`]: to be seen as one slice,
    /// it has to make a whole copy.
    #[must_use]
    pub fn snapshot(&self) -> Self {
        match &*self.0 {
            Repr::Large(large) => Self(Arc::new(Repr::Frozen(Box::new(large.snapshot())))),
            _ => self.clone(),
        }
    }

    /// The heap memory that the string holds.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        size_class(2 * size_of::<usize>() + size_of::<Repr>())
            + match &*self.0 {
                Repr::Small(bytes) => size_class(bytes.capacity()),
                Repr::Large(large) => large.heap_bytes(),
                Repr::Frozen(frozen) => frozen.heap_bytes(),
            }
    }

    pub(crate) fn unshared(&mut self) -> Option<&mut [u8]> {
        Arc::get_mut(&mut self.0)?.unshared().map(Vec::as_mut_slice)
    }

    /// The bytes in `range`, after `fill` has made the string reach its end if it did not.
    #[inline]
    fn extended(&mut self, range: Range<usize>, fill: impl FnOnce(&mut Vec<u8>)) -> &mut [u8] {
        let len = range.end;
        let extend = |bytes: &mut Vec<u8>| {
            if len > bytes.capacity() {
                bytes.reserve_exact(size_class(len + bytes.len().min(MAX_SPARE)) - bytes.len());
            }
            if len > bytes.len() {
                fill(bytes);
            }
        };
        let repr = Arc::make_mut(&mut self.0);
        if let Repr::Small(bytes) = repr
            && len >= LARGE_MIN
        {
            *repr = Repr::Large(LargeString::new(mem::take(bytes)));
        }
        match (repr.unshared().is_some(), repr) {
            (false, Repr::Large(large)) => large.range_mut(range, extend),
            (_, repr) => {
                let bytes = repr.make_mut();
                extend(bytes);
                &mut bytes[range]
            }
        }
    }
}

/// Bytes that a reply or a snapshot shares stay where they are.
impl Defragment for RawString {
    fn defragment(&mut self, _: u64, mover: &mut dyn Mover) -> u64 {
        if let Some(bytes) = Arc::get_mut(&mut self.0).and_then(Repr::unshared) {
            mover.offer_vec(bytes);
        }
        0
    }
}

impl From<Vec<u8>> for RawString {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Repr::new(bytes)))
    }
}

/// A large argument of a request, without a copy. A change copies it if the feeds still share it.
impl From<Arc<Vec<u8>>> for RawString {
    fn from(bytes: Arc<Vec<u8>>) -> Self {
        Self(Arc::new(Repr::Large(LargeString::of_argument(bytes))))
    }
}

impl Deref for RawString {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.0.bytes()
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

    /// The length in bytes.
    #[inline]
    #[must_use]
    pub fn len(self) -> usize {
        if let Self::Raw(raw) = self { raw.len() } else { self.text().len() }
    }

    /// Whether there are no bytes.
    #[must_use]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Adds the bytes in `range` to `out`. This is how a [snapshot](RawString::snapshot) is read.
    pub fn copy_to(self, range: Range<usize>, out: &mut Vec<u8>) {
        if let Self::Raw(RawString(repr)) = self
            && let Repr::Frozen(frozen) = &**repr
        {
            frozen.copy_to(range, out);
        } else {
            out.extend_from_slice(&self.text()[range]);
        }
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
