//! Copy-on-write pieces, and the containers that lists, streams and arrays build from them.
//!
//! A clone of a [`Shared`] points to the same allocation, and a write copies that allocation first
//! if a clone still does. Pieces nest: copying a block of pieces clones each, which shares it. So a
//! clone of a whole [`Deque`] or [`OrderedMap`] is O(1), and a write copies one path through it.
//!
//! An `Arc` would cost every piece an allocation and every access a pointer to follow. Here the
//! handle stays in place, and the count of owners is allocated by the first clone. A piece that was
//! never cloned costs one word, and one branch for each write. The count is freed by the first write
//! or defragmenting pass that finds the clones gone; until then no `heap_bytes` includes its 8 bytes.
#![allow(unsafe_code)]

mod deque;
mod map;

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

pub(crate) use deque::Deque;
pub(crate) use map::OrderedMap;

use crate::listpack::Listpack;
use crate::memory::size_class;

/// The owner of one allocation.
///
/// # Safety
///
/// Nothing changes the handle's own bytes through a shared reference, so that bitwise copies of it
/// can all be read for as long as none is changed or dropped.
pub(crate) unsafe trait Handle {
    /// A copy in an allocation of the same size, so that counts of memory stay right.
    fn duplicate(&self) -> Self;
}

// SAFETY: a pointer and a length.
unsafe impl Handle for Box<[u8]> {
    fn duplicate(&self) -> Self {
        self.clone()
    }
}

// SAFETY: a pointer.
unsafe impl Handle for Listpack {
    fn duplicate(&self) -> Self {
        self.clone()
    }
}

// SAFETY: a pointer and three numbers. The items, which may have cells, are behind the pointer.
unsafe impl<T: Clone> Handle for VecDeque<T> {
    fn duplicate(&self) -> Self {
        let mut copy = Self::with_capacity(self.capacity());
        copy.extend(self.iter().cloned());
        copy
    }
}

/// A `T` whose clones share its allocation until one of them is changed.
pub(crate) struct Shared<T> {
    /// Always initialised. The wrapper withdraws a `Box`'s claim to be the only pointer.
    handle: MaybeUninit<T>,
    /// How many hold a copy of `handle`. Null stands for one.
    owners: AtomicPtr<AtomicUsize>,
    crosses_threads_like: PhantomData<Arc<T>>,
}

impl<T> Shared<T> {
    #[inline]
    pub(crate) const fn new(handle: T) -> Self {
        Self::from_parts(MaybeUninit::new(handle), ptr::null_mut())
    }

    #[inline]
    const fn from_parts(handle: MaybeUninit<T>, owners: *mut AtomicUsize) -> Self {
        Self { handle, owners: AtomicPtr::new(owners), crosses_threads_like: PhantomData }
    }

    /// The value to change, unless a clone shares it.
    pub(crate) fn get_mut(&mut self) -> Option<&mut T> {
        let owners = self.owners.get_mut();
        // SAFETY: the count lives as long as any owner. At one, this is the only owner, and no
        // other can appear while it is borrowed mutably.
        unsafe {
            if let Some(count) = owners.as_ref() {
                if count.load(Acquire) > 1 {
                    return None;
                }
                drop(Box::from_raw(std::mem::take(owners)));
            }
            Some(self.handle.assume_init_mut())
        }
    }
}

impl<T: Handle> Shared<T> {
    /// The value to change, which is copied first if a clone shares it.
    #[inline]
    pub(crate) fn make_mut(&mut self) -> &mut T {
        if !self.owners.get_mut().is_null() {
            self.unshare();
        }
        // SAFETY: there is no count, so this is the only owner.
        unsafe { self.handle.assume_init_mut() }
    }

    #[cold]
    fn unshare(&mut self) {
        if self.get_mut().is_none() {
            *self = Self::new(self.duplicate());
        }
    }
}

impl<T: Handle> Clone for Shared<T> {
    fn clone(&self) -> Self {
        let mut owners = self.owners.load(Acquire);
        if owners.is_null() {
            let new = Box::into_raw(Box::new(AtomicUsize::new(1)));
            owners = match self.owners.compare_exchange(owners, new, AcqRel, Acquire) {
                Ok(_) => new,
                Err(of_another_thread) => {
                    // SAFETY: this box was never published.
                    drop(unsafe { Box::from_raw(new) });
                    of_another_thread
                }
            };
        }
        // SAFETY: `self` keeps the count alive. `Handle` allows the copy, and the count keeps every
        // copy from being changed or dropped while another is left.
        unsafe {
            (*owners).fetch_add(1, Relaxed);
            Self::from_parts(ptr::read(&self.handle), owners)
        }
    }
}

impl<T> Drop for Shared<T> {
    #[inline]
    fn drop(&mut self) {
        let owners = *self.owners.get_mut();
        // SAFETY: only the last owner frees the count and the value, and `AcqRel` puts that after
        // every read by the others.
        unsafe {
            if let Some(count) = owners.as_ref() {
                if count.fetch_sub(1, AcqRel) > 1 {
                    return;
                }
                drop(Box::from_raw(owners));
            }
            self.handle.assume_init_drop();
        }
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: it is initialised, and no other owner changes or drops it while this one lives.
        unsafe { self.handle.assume_init_ref() }
    }
}

impl<T: Default> Default for Shared<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

/// The most items in a block of a container. A write after a clone copies this many at each level.
const BLOCK_LEN: usize = if cfg!(test) { 4 } else { 128 };

type Block<T> = Shared<VecDeque<T>>;

#[inline]
fn ring_bytes<T>(ring: &VecDeque<T>) -> usize {
    size_class(ring.capacity() * size_of::<T>())
}

/// Gives back spare room. Capacities stay powers of two, so a full block has none.
#[inline]
fn shrink<T>(ring: &mut VecDeque<T>) {
    if ring.len() < ring.capacity() / 4 {
        ring.shrink_to((ring.len() * 2).next_power_of_two());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_copies_only_while_a_clone_lives() {
        let mut piece = Shared::new(Box::<[u8]>::from(*b"old"));
        let clone = piece.clone();
        assert!(piece.get_mut().is_none() && piece.as_ptr() == clone.as_ptr());
        piece.make_mut().copy_from_slice(b"new");
        assert_eq!((&piece[..], &clone[..]), (&b"new"[..], &b"old"[..]));

        let address = piece.as_ptr();
        drop(piece.clone());
        assert_eq!(piece.make_mut().as_ptr(), address);
    }

    #[test]
    fn the_last_owner_drops_the_items_on_whichever_thread() {
        let item = Arc::new(());
        for _ in 0..50 {
            let block = Shared::new(VecDeque::from([Arc::clone(&item)]));
            std::thread::scope(|scope| {
                for _ in 0..3 {
                    scope.spawn(|| block.clone().make_mut().push_back(Arc::clone(&item)));
                }
            });
            let clone = block.clone();
            let other = std::thread::spawn(move || drop(clone));
            drop(block);
            other.join().unwrap();
            assert_eq!(Arc::strong_count(&item), 1);
        }
    }
}
