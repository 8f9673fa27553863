//! Moving a structure's memory, so that an allocator gets whole pages back.
//!
//! A page stays in use while one allocation on it lives. Only the allocator knows which pages are
//! nearly empty, and only a structure knows what points to an allocation. So a structure offers each
//! of its allocations to a [`Mover`], and mends its pointers to those that moved.
#![allow(unsafe_code)]

#[cfg(test)]
pub(crate) mod tests;

use std::alloc::Layout;
use std::collections::VecDeque;
use std::mem;
use std::ptr::NonNull;

/// A larger allocation has whole pages of its own in common allocators, so a move gains nothing.
/// It is not offered, which also bounds the work of one step.
pub const MAX_MOVED_BYTES: usize = 16 * 1024;

/// The allocator's side: it decides what is worth moving, and moves it.
///
/// # Safety
///
/// [`relocate`](Self::relocate) must do as it says, and must not unwind.
pub unsafe trait Mover {
    /// Either returns `start`, or copies the allocation to a new one of the global allocator with the
    /// same layout, frees the old one and returns the new.
    ///
    /// # Safety
    ///
    /// `start` is a live allocation of the global allocator with this layout, whose size is not zero.
    /// From here on only the result is used to reach it.
    unsafe fn relocate(&mut self, start: NonNull<u8>, layout: Layout) -> NonNull<u8>;
}

/// A structure whose memory can be moved, a little at a time.
pub trait Defragment {
    /// Offers the few allocations at `cursor` to `mover`, and returns the next cursor. A pass starts and
    /// ends at 0, and the contents stay as they are.
    ///
    /// Any cursor is safe. If the structure changes during a pass, some allocations may be missed.
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64;
}

impl dyn Mover + '_ {
    /// Offers an allocation, unless it is empty or larger than [`MAX_MOVED_BYTES`], and returns where it
    /// now is.
    ///
    /// # Safety
    ///
    /// As for [`Mover::relocate`], but the size may be zero.
    #[must_use]
    pub unsafe fn offer<T>(&mut self, start: NonNull<T>, layout: Layout) -> NonNull<T> {
        match layout.size() {
            // SAFETY: the size is not zero, and the caller vouches for the rest.
            1..=MAX_MOVED_BYTES => unsafe { self.relocate(start.cast(), layout) }.cast(),
            _ => start,
        }
    }

    /// Offers a vector's own allocation.
    pub fn offer_vec<T>(&mut self, items: &mut Vec<T>) {
        let layout = Layout::array::<T>(items.capacity()).expect("a vector has this layout");
        let (start, len, capacity) = mem::take(items).into_raw_parts();
        // SAFETY: these are the parts of a vector, and moving its items' bytes moves the items.
        *items = unsafe {
            let start = self.offer(NonNull::new_unchecked(start), layout);
            Vec::from_raw_parts(start.as_ptr(), len, capacity)
        };
    }

    pub(crate) fn offer_slice<T>(&mut self, items: &mut Box<[T]>) {
        let mut vector = mem::take(items).into_vec();
        self.offer_vec(&mut vector);
        *items = vector.into_boxed_slice();
    }

    pub(crate) fn offer_ring<T>(&mut self, ring: &mut VecDeque<T>) {
        // Unrolling a ring takes time, so a large one is passed over before that.
        if ring.capacity() * size_of::<T>() <= MAX_MOVED_BYTES {
            let mut vector = mem::take(ring).into();
            self.offer_vec(&mut vector);
            *ring = vector.into();
        }
    }

    pub(crate) fn offer_box<T>(&mut self, boxed: &mut Box<T>) {
        let place = NonNull::from(boxed);
        // SAFETY: a box is an allocation of its type's layout. It is read out and written back without
        // a drop, and nothing in between unwinds.
        unsafe {
            let start = NonNull::new_unchecked(Box::into_raw(place.read()));
            place.write(Box::from_raw(self.offer(start, Layout::new::<T>()).as_ptr()));
        }
    }
}
