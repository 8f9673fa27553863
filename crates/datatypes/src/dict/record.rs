//! A key, a value and a few plain bytes in one allocation.
//!
//! ```text
//! | meta | key length | value length | key | value |
//! ```

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use super::Item;
use crate::defrag::{Defragment, Mover};
use crate::memory::size_class;
use crate::thin;

/// A dict item made of a key, a value of bytes and a small `M`, such as a score or a deadline.
pub struct Record<M: Copy = ()> {
    start: NonNull<u8>,
    meta: PhantomData<M>,
}

/// A borrowed [`Record`].
#[derive(Clone, Copy)]
pub struct RecordRef<'a, M: Copy = ()> {
    start: NonNull<u8>,
    record: PhantomData<&'a Record<M>>,
}

// SAFETY: a record owns its bytes and its `M`, and changes them only through `&mut self`.
unsafe impl<M: Copy + Send> Send for Record<M> {}
// SAFETY: as above.
unsafe impl<M: Copy + Sync> Sync for Record<M> {}

impl<M: Copy> Record<M> {
    /// Copies the three parts into one allocation.
    #[inline]
    #[must_use]
    pub fn new(meta: M, key: &[u8], value: &[u8]) -> Self {
        let start = thin::allocate(Self::size(key, value));
        // SAFETY: `size` counts exactly what is written here.
        unsafe {
            start.cast().write_unaligned(meta);
            let at = thin::write_length(start.add(size_of::<M>()), key.len());
            let at = thin::write_length(at, value.len());
            thin::write_bytes(thin::write_bytes(at, key), value);
        }
        Self { start, meta: PhantomData }
    }

    /// Borrows the record, to read its parts.
    #[inline]
    #[must_use]
    pub fn view(&self) -> RecordRef<'_, M> {
        RecordRef { start: self.start, record: PhantomData }
    }

    /// Changes the `M`. The record stays where it is.
    #[inline]
    pub fn set_meta(&mut self, meta: M) {
        // SAFETY: the allocation starts with an `M`.
        unsafe { self.start.cast().write_unaligned(meta) }
    }

    /// Changes the value, in place if its length is the same.
    #[inline]
    pub fn set_value(&mut self, value: &[u8]) {
        let (_, current) = self.view().parts();
        if current.len() == value.len() {
            // SAFETY: the old value is as long, and `&mut self` rules out an overlap.
            unsafe { thin::write_bytes(current.cast(), value) };
        } else {
            *self = Self::new(self.view().meta(), self.view().key(), value);
        }
    }

    #[inline]
    fn size(key: &[u8], value: &[u8]) -> usize {
        size_of::<M>()
            + thin::length_size(key.len())
            + thin::length_size(value.len())
            + key.len()
            + value.len()
    }
}

impl<'a, M: Copy> RecordRef<'a, M> {
    /// The `M`.
    #[inline]
    #[must_use]
    pub fn meta(self) -> M {
        // SAFETY: the allocation starts with an `M`.
        unsafe { self.start.cast().read_unaligned() }
    }

    /// The key.
    #[inline]
    #[must_use]
    pub fn key(self) -> &'a [u8] {
        // SAFETY: the record is borrowed for `'a`.
        unsafe { self.parts().0.as_ref() }
    }

    /// The value.
    #[inline]
    #[must_use]
    pub fn value(self) -> &'a [u8] {
        // SAFETY: the record is borrowed for `'a`.
        unsafe { self.parts().1.as_ref() }
    }

    /// The record's address, as [`Item::view_raw`] takes it, for an index beside the dict.
    #[doc(hidden)]
    #[inline]
    #[must_use]
    pub fn as_raw(self) -> NonNull<u8> {
        self.start
    }

    #[inline]
    fn parts(self) -> (NonNull<[u8]>, NonNull<[u8]>) {
        // SAFETY: this retraces what `Record::new` wrote.
        unsafe {
            let (key_len, at) = thin::read_length(self.start.add(size_of::<M>()));
            let (value_len, key) = thin::read_length(at);
            (
                NonNull::slice_from_raw_parts(key, key_len),
                NonNull::slice_from_raw_parts(key.add(key_len), value_len),
            )
        }
    }

    #[inline]
    fn size(self) -> usize {
        Record::<M>::size(self.key(), self.value())
    }
}

// SAFETY: the address is that of an owned, aligned allocation, and a view only reads it.
unsafe impl<M: Copy> Item for Record<M> {
    type Ref<'a>
        = RecordRef<'a, M>
    where
        M: 'a;

    #[inline]
    fn into_raw(self) -> NonNull<u8> {
        ManuallyDrop::new(self).start
    }

    #[inline]
    unsafe fn from_raw(raw: NonNull<u8>) -> Self {
        Self { start: raw, meta: PhantomData }
    }

    #[inline]
    unsafe fn view_raw<'a>(raw: NonNull<u8>) -> Self::Ref<'a> {
        RecordRef { start: raw, record: PhantomData }
    }

    #[inline]
    fn key_of<'a>(item: Self::Ref<'a>) -> &'a [u8]
    where
        Self: 'a,
    {
        item.key()
    }

    #[inline]
    fn heap_bytes_of(item: Self::Ref<'_>) -> usize {
        size_class(item.size())
    }
}

impl<M: Copy> Clone for Record<M> {
    fn clone(&self) -> Self {
        Self::new(self.view().meta(), self.view().key(), self.view().value())
    }
}

impl<M: Copy> Defragment for Record<M> {
    fn defragment(&mut self, _: u64, mover: &mut dyn Mover) -> u64 {
        // SAFETY: this is the size that `new` allocated, and the record is its only owner.
        self.start = unsafe { thin::offer(self.start, self.view().size(), mover) };
        0
    }
}

impl<M: Copy> Drop for Record<M> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this is the size that `new` allocated.
        unsafe { thin::free(self.start, self.view().size()) }
    }
}
