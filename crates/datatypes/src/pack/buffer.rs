//! The allocation behind a small collection: an `H`, and then bytes.
//!
//! The handle holds the length and a count, so the allocation needs no header for them, and its
//! capacity is the length's size class. The handle has 15 bytes and no alignment, so that an enum of
//! forms is two words. A buffer without bytes has no allocation, and no `H` either.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ops::Range;
use std::ptr::NonNull;
use std::slice;

use crate::defrag::Mover;
use crate::memory::{prefetch, prefetch_ends, size_class};

/// The largest count that a buffer keeps.
pub(crate) const MAX_COUNT: usize = (1 << 24) - 1;

/// No setting keeps a collection compact past this size.
pub(crate) const MAX_BYTES: usize = 1 << 30;

/// Unless `len` is zero, `start` owns an allocation of `layout(len)`, in which an `H` and all the
/// bytes after it are initialised.
#[repr(C, packed)]
pub(crate) struct Buffer<H: Default = ()> {
    count: [u8; 3],
    len: u32,
    start: NonNull<H>,
}

// SAFETY: a buffer is the only owner of its `H` and its bytes, like a `Box`.
unsafe impl<H: Default + Send> Send for Buffer<H> {}
// SAFETY: a shared buffer gives only shared references.
unsafe impl<H: Default + Sync> Sync for Buffer<H> {}

impl<H: Default> Buffer<H> {
    pub(crate) const fn new() -> Self {
        Self { count: [0; 3], len: 0, start: NonNull::dangling() }
    }

    #[inline]
    fn layout(len: usize) -> Layout {
        Layout::from_size_align(size_class(size_of::<H>() + len), align_of::<H>())
            .expect("a buffer fits in the address space")
    }

    /// The number of items, which is the owner's to keep.
    #[inline]
    pub(crate) fn count(&self) -> usize {
        let [low, middle, high] = self.count;
        u32::from_le_bytes([low, middle, high, 0]) as usize
    }

    #[inline]
    pub(crate) fn set_count(&mut self, count: usize) {
        assert!(count <= MAX_COUNT, "a collection leaves its compact form before this");
        let [low, middle, high, _] = (count as u32).to_le_bytes();
        self.count = [low, middle, high];
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    /// Whether so many more items, of so many bytes in all, may be added.
    #[inline]
    pub(crate) fn has_room_for(&self, items: usize, bytes: usize) -> bool {
        self.count().saturating_add(items) <= MAX_COUNT
            && self.len().saturating_add(bytes) <= MAX_BYTES
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        if self.len == 0 { 0 } else { size_class(size_of::<H>() + self.len()) }
    }

    #[inline]
    pub(crate) fn header(&self) -> Option<&H> {
        // SAFETY: there is an `H` whenever there are bytes.
        if self.len > 0 { Some(unsafe { { self.start }.as_ref() }) } else { None }
    }

    #[inline]
    pub(crate) fn header_mut(&mut self) -> Option<&mut H> {
        // SAFETY: as in `header`, and `self` is borrowed uniquely.
        if self.len > 0 { Some(unsafe { { self.start }.as_mut() }) } else { None }
    }

    /// Not null, even where `start` dangles.
    #[inline]
    fn first_byte(&self) -> *mut u8 {
        self.start.as_ptr().wrapping_add(1).cast()
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: `len` bytes are initialised there, and live as long as `self`.
        unsafe { slice::from_raw_parts(self.first_byte(), self.len()) }
    }

    #[inline]
    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and `self` is borrowed uniquely.
        unsafe { slice::from_raw_parts_mut(self.first_byte(), self.len()) }
    }

    /// Starts loading both ends into the cache.
    #[inline]
    pub(crate) fn prefetch(&self) {
        prefetch(self.start.as_ptr());
        prefetch_ends(self.bytes());
    }

    /// Cuts the bytes, or adds some for the caller to fill. The first bytes bring a default `H`.
    #[inline]
    pub(crate) fn resize(&mut self, len: usize) {
        if len == 0 {
            *self = Self::new();
        } else if size_class(size_of::<H>() + len) == self.heap_bytes() {
            self.len = u32::try_from(len).expect("a buffer holds less than 4 GiB");
        } else {
            self.reallocate(len);
        }
    }

    /// An allocator moves between size classes anyway, and its `realloc` is slower at it than this.
    fn reallocate(&mut self, len: usize) {
        let stored_len = u32::try_from(len).expect("a buffer holds less than 4 GiB");
        let (layout, kept) = (Self::layout(len), size_of::<H>() + self.len().min(len));
        let header = (self.len == 0).then(H::default);
        // SAFETY: `len` is not zero. The new allocation gets an `H`, the old one's if there is one, and
        // every byte after that. The old one has the layout of its length, and is not used again.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout))
                .unwrap_or_else(|| alloc::handle_alloc_error(layout));
            if let Some(header) = header {
                start.cast().write(header);
            } else {
                start.copy_from_nonoverlapping(self.start.cast(), kept);
                alloc::dealloc(self.start.as_ptr().cast(), Self::layout(self.len()));
            }
            start.add(kept).write_bytes(0, layout.size() - kept);
            (self.start, self.len) = (start.cast(), stored_len);
        }
    }

    /// Makes a gap of `size` bytes before each offset, for the caller to fill. The offsets ascend.
    #[inline]
    pub(crate) fn open<const N: usize>(&mut self, gaps: [(usize, usize); N]) {
        let (mut end, mut shift) = (self.len(), gaps.iter().map(|(_, size)| size).sum::<usize>());
        self.resize(end + shift);
        for (offset, size) in gaps.into_iter().rev() {
            if offset < end {
                self.bytes_mut().copy_within(offset..end, offset + shift);
            }
            (end, shift) = (offset, shift - size);
        }
    }

    /// Removes the bytes of `ranges`, which ascend.
    #[inline]
    pub(crate) fn close<const N: usize>(&mut self, ranges: [Range<usize>; N]) {
        let (len, mut shift) = (self.len(), 0);
        for (index, range) in ranges.iter().enumerate() {
            let end = ranges.get(index + 1).map_or(len, |next| next.start);
            shift += range.len();
            if range.end < end {
                self.bytes_mut().copy_within(range.end..end, range.end - shift);
            }
        }
        self.resize(len - shift);
    }

    pub(crate) fn offer(&mut self, mover: &mut dyn Mover) {
        if self.len > 0 {
            // SAFETY: the allocation has this layout, and moving an `H`'s bytes moves it.
            self.start = unsafe { mover.offer(self.start, Self::layout(self.len())) };
        }
    }
}

impl<H: Default + Clone> Clone for Buffer<H> {
    fn clone(&self) -> Self {
        let mut copy = Self::new();
        copy.resize(self.len());
        copy.count = self.count;
        copy.bytes_mut().copy_from_slice(self.bytes());
        if let Some((new, old)) = copy.header_mut().zip(self.header()) {
            new.clone_from(old);
        }
        copy
    }
}

impl<H: Default> Drop for Buffer<H> {
    #[inline]
    fn drop(&mut self) {
        if self.len > 0 {
            // SAFETY: there is an `H` in an allocation of this layout, and neither is used again.
            unsafe {
                self.start.drop_in_place();
                alloc::dealloc(self.start.as_ptr().cast(), Self::layout(self.len()));
            }
        }
    }
}
