//! Allocations that carry their own lengths, so that one word can own them.
//!
//! A length below 255 is one byte. A longer one is the byte 255 and then a `usize`.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::NonNull;

use crate::defrag::Mover;

const LONG: u8 = u8::MAX;

#[inline]
pub(crate) const fn length_size(length: usize) -> usize {
    if length < LONG as usize { 1 } else { 1 + size_of::<usize>() }
}

/// Writes `length` at `at`, and returns the address after it.
///
/// # Safety
///
/// `at` is valid for writing `length_size(length)` bytes.
#[inline]
pub(crate) unsafe fn write_length(at: NonNull<u8>, length: usize) -> NonNull<u8> {
    // SAFETY: the caller vouches for the room.
    unsafe {
        if length < usize::from(LONG) {
            at.write(length as u8);
        } else {
            at.write(LONG);
            at.add(1).cast().write_unaligned(length);
        }
        at.add(length_size(length))
    }
}

/// Reads the length at `at`, and returns it with the address after it.
///
/// # Safety
///
/// `write_length` wrote at `at`.
#[inline]
pub(crate) unsafe fn read_length(at: NonNull<u8>) -> (usize, NonNull<u8>) {
    // SAFETY: these are the bytes that `write_length` wrote.
    unsafe {
        match at.read() {
            LONG => (at.add(1).cast().read_unaligned(), at.add(1 + size_of::<usize>())),
            short => (usize::from(short), at.add(1)),
        }
    }
}

/// Copies `bytes` to `at`, and returns the address after them.
///
/// # Safety
///
/// `at` is valid for writing that many bytes, and does not overlap them.
#[inline]
pub(crate) unsafe fn write_bytes(at: NonNull<u8>, bytes: &[u8]) -> NonNull<u8> {
    // SAFETY: the caller vouches for the room.
    unsafe {
        at.copy_from_nonoverlapping(NonNull::from(bytes).cast(), bytes.len());
        at.add(bytes.len())
    }
}

#[inline]
fn layout(size: usize) -> Layout {
    Layout::from_size_align(size.max(8), 8).expect("a size that fits in memory")
}

/// `size` uninitialised bytes, aligned to 8.
#[inline]
pub(crate) fn allocate(size: usize) -> NonNull<u8> {
    // SAFETY: the layout is never empty.
    NonNull::new(unsafe { alloc::alloc(layout(size)) })
        .unwrap_or_else(|| alloc::handle_alloc_error(layout(size)))
}

/// # Safety
///
/// `start` came from `allocate(size)`, and is not used again.
#[inline]
pub(crate) unsafe fn free(start: NonNull<u8>, size: usize) {
    // SAFETY: the layout is the one that it was allocated with.
    unsafe { alloc::dealloc(start.as_ptr(), layout(size)) }
}

/// Offers an allocation to `mover`, and returns where it now is.
///
/// # Safety
///
/// As for `free`.
pub(crate) unsafe fn offer(start: NonNull<u8>, size: usize, mover: &mut dyn Mover) -> NonNull<u8> {
    // SAFETY: the layout is the one that it was allocated with.
    unsafe { mover.offer(start, layout(size)) }
}
