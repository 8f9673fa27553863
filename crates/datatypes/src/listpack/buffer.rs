//! The allocation behind a listpack.
//!
//! The pointer is all there is: the length is the first four bytes that it points to, and the
//! capacity is that length's size class. An empty listpack points to a constant.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::slice;

use super::{END, HEADER_BYTES, OVERHEAD_BYTES};
use crate::defrag::Mover;
use crate::memory::size_class;

static EMPTY: [u8; OVERHEAD_BYTES] = [OVERHEAD_BYTES as u8, 0, 0, 0, 0, 0, END];

/// Points to `EMPTY` if its length is `OVERHEAD_BYTES`, and otherwise owns an allocation of
/// `layout(length)` whose first `length` bytes are initialised.
pub(super) struct Buffer(NonNull<u8>);

// SAFETY: a buffer is the only owner of its bytes, like a `Box<[u8]>`.
unsafe impl Send for Buffer {}
// SAFETY: nothing is written through a shared reference.
unsafe impl Sync for Buffer {}

fn layout(length: usize) -> Layout {
    Layout::array::<u8>(size_class(length)).expect("a listpack fits in the address space")
}

impl Buffer {
    pub(super) const fn new() -> Self {
        Self(NonNull::from_ref(&EMPTY).cast())
    }

    #[inline]
    fn len(&self) -> usize {
        // SAFETY: every buffer has at least `OVERHEAD_BYTES` initialised bytes.
        u32::from_le_bytes(unsafe { self.0.cast::<[u8; 4]>().read() }) as usize
    }

    #[inline]
    pub(super) fn as_ptr(&self) -> *const u8 {
        self.0.as_ptr()
    }

    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        // SAFETY: the first `len` bytes are initialised, and live as long as `self`.
        unsafe { slice::from_raw_parts(self.0.as_ptr(), self.len()) }
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        if self.len() == OVERHEAD_BYTES { 0 } else { size_class(self.len()) }
    }

    /// Puts `size` bytes, for the caller to fill, in place of `range`, and stores `count`.
    pub(super) fn splice(&mut self, range: Range<usize>, size: usize, count: u16) -> &mut [u8] {
        let old_len = self.len();
        assert!(HEADER_BYTES <= range.start && range.start <= range.end && range.end < old_len);
        let stored_len = u32::try_from((old_len - range.len()).saturating_add(size))
            .expect("a listpack holds less than 4 GiB");
        let new_len = stored_len as usize;
        if new_len == OVERHEAD_BYTES {
            *self = Self::new();
            return &mut [];
        }
        let (old, new) = (layout(old_len), layout(new_len));
        let checked =
            |at: *mut u8| NonNull::new(at).unwrap_or_else(|| alloc::handle_alloc_error(new));
        // SAFETY: the constant is replaced by an allocation before any write. The allocation grows
        // before the tail moves up and shrinks after it moves down, so every access is within the
        // larger of the two lengths. Bytes that the growth exposes are zeroed, and the header
        // holds the length that the allocation was last sized for when the block ends.
        unsafe {
            if old_len == OVERHEAD_BYTES {
                self.0 = checked(alloc::alloc(new));
                ptr::copy_nonoverlapping(EMPTY.as_ptr(), self.0.as_ptr(), OVERHEAD_BYTES);
            } else if new.size() > old.size() {
                self.0 = checked(alloc::realloc(self.0.as_ptr(), old, new.size()));
            }
            let base = self.0.as_ptr();
            if new_len != old_len {
                ptr::copy(base.add(range.end), base.add(range.start + size), old_len - range.end);
            }
            if new_len > old_len {
                ptr::write_bytes(base.add(range.end), 0, new_len - old_len);
            }
            if new.size() < old.size() {
                self.0 = checked(alloc::realloc(base, old, new.size()));
            }
            self.0.cast::<[u8; 4]>().write(stored_len.to_le_bytes());
            self.0.add(4).cast::<[u8; 2]>().write(count.to_le_bytes());
            slice::from_raw_parts_mut(self.0.as_ptr().add(range.start), size)
        }
    }

    pub(super) fn offer(&mut self, mover: &mut dyn Mover) {
        if self.len() != OVERHEAD_BYTES {
            // SAFETY: this is not the constant, so it owns an allocation of this layout.
            self.0 = unsafe { mover.offer(self.0, layout(self.len())) };
        }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.len() != OVERHEAD_BYTES {
            // SAFETY: a buffer of this length owns an allocation of this layout.
            unsafe { alloc::dealloc(self.0.as_ptr(), layout(self.len())) }
        }
    }
}
