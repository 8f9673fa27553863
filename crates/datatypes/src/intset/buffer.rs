//! The allocation behind an intset.
//!
//! The pointer is all there is: the size follows from the header that it points to, and the
//! capacity is that size's class. An empty intset points to a constant.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::NonNull;
use std::slice;

use super::HEADER_BYTES;
use crate::defrag::Mover;
use crate::memory::size_class;

/// The width and the count, little-endian.
type Header = [[u8; 4]; 2];

static EMPTY: Header = [[2, 0, 0, 0], [0; 4]];

/// Points to `EMPTY` if its count is zero, and otherwise owns an allocation of `layout(size)`
/// whose first `size` bytes are initialised.
pub(super) struct Buffer(NonNull<u8>);

// SAFETY: a buffer is the only owner of its bytes, like a `Box<[u8]>`.
unsafe impl Send for Buffer {}
// SAFETY: nothing is written through a shared reference.
unsafe impl Sync for Buffer {}

fn layout(size: usize) -> Layout {
    Layout::array::<u8>(size_class(size)).expect("an intset fits in the address space")
}

impl Buffer {
    pub(super) const fn new() -> Self {
        Self(NonNull::from_ref(&EMPTY).cast())
    }

    /// The bytes of each integer, and the number of integers.
    #[inline]
    pub(super) fn shape(&self) -> (usize, usize) {
        // SAFETY: every buffer starts with an initialised header, which needs no alignment.
        let [width, count] = unsafe { self.0.cast::<Header>().read() };
        (u32::from_le_bytes(width) as usize, u32::from_le_bytes(count) as usize)
    }

    #[inline]
    fn size(&self) -> usize {
        let (width, count) = self.shape();
        HEADER_BYTES + width * count
    }

    #[inline]
    pub(super) fn as_ptr(&self) -> *const u8 {
        self.0.as_ptr()
    }

    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        // SAFETY: the first `size` bytes are initialised, and live as long as `self`.
        unsafe { slice::from_raw_parts(self.0.as_ptr(), self.size()) }
    }

    /// The bytes after the header.
    #[inline]
    pub(super) fn body_mut(&mut self) -> &mut [u8] {
        let size = self.size();
        if size == HEADER_BYTES {
            return &mut [];
        }
        // SAFETY: this is not the constant, so the bytes are initialised and ours alone.
        unsafe { slice::from_raw_parts_mut(self.0.as_ptr().add(HEADER_BYTES), size - HEADER_BYTES) }
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        if self.size() == HEADER_BYTES { 0 } else { size_class(self.size()) }
    }

    /// Stores a new shape, and cuts the body or extends it with zeros to match.
    pub(super) fn reshape(&mut self, width: usize, count: usize) {
        assert!(matches!(width, 2 | 4 | 8));
        if count == 0 {
            *self = Self::new();
            return;
        }
        let stored_count = u32::try_from(count).expect("an intset has less than 2^32 members");
        let old_size = self.size();
        let new_size = width.saturating_mul(count).saturating_add(HEADER_BYTES);
        let (old, new) = (layout(old_size), layout(new_size.min(isize::MAX as usize)));
        // SAFETY: the constant is replaced by an allocation before any write; otherwise `old` is
        // the layout of the allocation. Bytes that growth exposes are zeroed, and the header
        // describes `new_size` bytes when the block ends.
        unsafe {
            let base = if old_size == HEADER_BYTES {
                alloc::alloc(new)
            } else if old != new {
                alloc::realloc(self.0.as_ptr(), old, new.size())
            } else {
                self.0.as_ptr()
            };
            self.0 = NonNull::new(base).unwrap_or_else(|| alloc::handle_alloc_error(new));
            if new_size > old_size {
                self.0.add(old_size).write_bytes(0, new_size - old_size);
            }
            self.0.cast::<Header>().write([width as u32, stored_count].map(u32::to_le_bytes));
        }
    }

    pub(super) fn offer(&mut self, mover: &mut dyn Mover) {
        if self.size() != HEADER_BYTES {
            // SAFETY: this is not the constant, so it owns an allocation of this layout.
            self.0 = unsafe { mover.offer(self.0, layout(self.size())) };
        }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.size() != HEADER_BYTES {
            // SAFETY: a buffer of this size owns an allocation of this layout.
            unsafe { alloc::dealloc(self.0.as_ptr(), layout(self.size())) }
        }
    }
}
