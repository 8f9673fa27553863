//! Bytes behind a single word.
//!
//! ```text
//! | length: 1 byte, or 9 from 255 up | bytes |
//! ```
#![allow(unsafe_code)]

use std::borrow::Borrow;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::NonNull;

use crate::defrag::{Defragment, Mover};
use crate::dict::Item;
use crate::memory::size_class;
use crate::thin;

/// An owned, binary-safe string that is one pointer wide and spends one byte on a short length.
///
/// ```
/// use ruddle_datatypes::CompactString;
///
/// let name = CompactString::new(b"stock-lock");
/// assert!(name.starts_with(b"stock"));
/// assert_eq!(size_of::<Option<CompactString>>(), size_of::<usize>());
/// ```
pub struct CompactString(NonNull<u8>);

// SAFETY: the string owns its bytes, and changes them only through `&mut self`.
unsafe impl Send for CompactString {}
// SAFETY: as above.
unsafe impl Sync for CompactString {}

impl CompactString {
    /// Copies `bytes`.
    #[inline]
    #[must_use]
    pub fn new(bytes: &[u8]) -> Self {
        let start = thin::allocate(Self::size(bytes));
        // SAFETY: the allocation has room for the length and the bytes.
        unsafe { thin::write_bytes(thin::write_length(start, bytes.len()), bytes) };
        Self(start)
    }

    /// The heap memory that the string holds.
    #[inline]
    #[must_use]
    pub fn heap_bytes(&self) -> usize {
        Self::heap_bytes_of(self)
    }

    #[inline]
    fn size(bytes: &[u8]) -> usize {
        thin::length_size(bytes.len()) + bytes.len()
    }
}

// SAFETY: the address is that of an owned, aligned allocation, and a view only reads it.
unsafe impl Item for CompactString {
    type Ref<'a> = &'a [u8];

    #[inline]
    fn into_raw(self) -> NonNull<u8> {
        ManuallyDrop::new(self).0
    }

    #[inline]
    unsafe fn from_raw(raw: NonNull<u8>) -> Self {
        Self(raw)
    }

    #[inline]
    unsafe fn view_raw<'a>(raw: NonNull<u8>) -> &'a [u8] {
        // SAFETY: `new` wrote a length and that many bytes, and the caller keeps them alive.
        unsafe {
            let (length, bytes) = thin::read_length(raw);
            std::slice::from_raw_parts(bytes.as_ptr(), length)
        }
    }

    #[inline]
    fn key_of<'a>(item: Self::Ref<'a>) -> &'a [u8]
    where
        Self: 'a,
    {
        item
    }

    #[inline]
    fn heap_bytes_of(item: &[u8]) -> usize {
        size_class(Self::size(item))
    }
}

impl Deref for CompactString {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the view borrows `self`, which owns the allocation.
        unsafe { Self::view_raw(self.0) }
    }
}

impl Defragment for CompactString {
    fn defragment(&mut self, _: u64, mover: &mut dyn Mover) -> u64 {
        // SAFETY: this is the size that `new` allocated, and the string is its only owner.
        self.0 = unsafe { thin::offer(self.0, Self::size(self), mover) };
        0
    }
}

impl Drop for CompactString {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this is the size that `new` allocated.
        unsafe { thin::free(self.0, Self::size(self)) }
    }
}

impl Clone for CompactString {
    fn clone(&self) -> Self {
        Self::new(self)
    }
}

impl From<&[u8]> for CompactString {
    fn from(bytes: &[u8]) -> Self {
        Self::new(bytes)
    }
}

impl AsRef<[u8]> for CompactString {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for CompactString {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl PartialEq for CompactString {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for CompactString {}

impl PartialOrd for CompactString {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for CompactString {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        (**self).cmp(other)
    }
}

impl std::hash::Hash for CompactString {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl std::fmt::Debug for CompactString {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "\"{}\"", self.escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_survive_on_both_sides_of_the_long_length() {
        for length in [0, 1, 7, 254, 255, 256, 70_000] {
            let bytes: Vec<u8> = (0..length).map(|index| index as u8).collect();
            let string = CompactString::new(&bytes);
            assert_eq!(*string.clone(), *bytes);
            assert!(string.heap_bytes() > length);
        }
    }

    #[test]
    fn compares_and_hashes_as_its_bytes() {
        let texts: [&[u8]; 5] = [b"", b"\0", b"a", &[b'a'; 300], b"\xff"];
        let strings = texts.map(CompactString::new);
        assert!(strings.is_sorted_by(|left, right| left < right));
        let set = std::collections::HashSet::from(strings);
        assert!(texts.iter().all(|&text| set.contains(text)) && !set.contains(&b"b"[..]));
    }
}
