//! What a dict can hold.
#![allow(unsafe_code)]

use std::ptr::NonNull;

/// A value that is a single owning pointer to an allocation with its key inside.
///
/// [`CompactString`](crate::CompactString) and [`Record`](super::Record) are ready-made items.
///
/// # Safety
///
/// `into_raw` must return an even address that stays valid until `from_raw` takes it back, and a
/// view must give no more access to the item than a shared reference would. No method may panic.
///
/// To clone an item, a dict calls `from_raw` while views may be alive, and forgets the result. So the
/// item must hold a raw pointer, not a `Box`, which would claim sole access.
pub unsafe trait Item: Sized {
    /// A borrow of the item. The dict packs its pointers, so it has no `&Self` to lend.
    type Ref<'a>: Copy
    where
        Self: 'a;

    /// Gives up the allocation.
    fn into_raw(self) -> NonNull<u8>;

    /// Takes the allocation back.
    ///
    /// # Safety
    ///
    /// `raw` came from `into_raw`, and is taken back once, when no view of it is left. A result that
    /// is only read and then forgotten does not count.
    unsafe fn from_raw(raw: NonNull<u8>) -> Self;

    /// Borrows an item that was given up.
    ///
    /// # Safety
    ///
    /// `raw` came from `into_raw`, and is not taken back during `'a`.
    unsafe fn view_raw<'a>(raw: NonNull<u8>) -> Self::Ref<'a>;

    /// The bytes that the item is found by. They must not change while it is in a dict.
    fn key_of<'a>(item: Self::Ref<'a>) -> &'a [u8]
    where
        Self: 'a;

    /// The heap memory that the item holds, which the dict adds to its own.
    fn heap_bytes_of(item: Self::Ref<'_>) -> usize;

    /// When the item is next due. One that has a deadline is *flagged* in its slot, and is found by
    /// [`Dict::scan_flagged`](super::Dict::scan_flagged) and [`Dict::scan_due`](super::Dict::scan_due).
    /// It may change only while the item is updated.
    #[doc(hidden)]
    #[inline]
    fn deadline_of(_item: Self::Ref<'_>) -> Option<i64> {
        None
    }
}
