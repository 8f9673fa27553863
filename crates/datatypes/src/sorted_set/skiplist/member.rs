//! The list's pointer to a record.
//!
//! ```text
//! | hint: 16 bits | address: 48 bits |
//! ```
#![allow(unsafe_code)]

use std::ptr::{self, NonNull};

use crate::dict::{Item, Record, RecordRef};
use crate::memory::prefetch;

const ADDRESS_BITS: u32 = 48;

/// A record's address, which fits because the dict has checked it, and its leaf's hint at its score.
#[derive(Clone, Copy)]
pub(super) struct Member(u64);

impl Member {
    /// Fills unused places, and is never followed.
    pub(super) const NONE: Self = Self(0);

    #[inline]
    pub(super) fn new(record: RecordRef<'_, f64>, hint: u16) -> Self {
        Self::at(record.as_raw(), hint)
    }

    #[inline]
    pub(super) fn at(record: NonNull<u8>, hint: u16) -> Self {
        Self(record.as_ptr().expose_provenance() as u64 | u64::from(hint) << ADDRESS_BITS)
    }

    #[inline]
    pub(super) fn hint(self) -> u16 {
        (self.0 >> ADDRESS_BITS) as u16
    }

    #[inline]
    pub(super) fn is_same(self, other: Self) -> bool {
        self.address() == other.address()
    }

    #[inline]
    pub(super) fn record(&self) -> RecordRef<'_, f64> {
        let address = NonNull::new(self.address()).expect("only members of the list are followed");
        // SAFETY: the caller of `Skiplist::insert` keeps the record alive while the list has it,
        // and members do not leave the list's module.
        unsafe { Record::view_raw(address) }
    }

    /// Starts loading the score and the start of the name, which may lie in two cache lines.
    #[inline]
    pub(super) fn prefetch(&self) {
        prefetch(self.address());
        prefetch(self.address().wrapping_add(31));
    }

    #[inline]
    fn address(self) -> *mut u8 {
        ptr::with_exposed_provenance_mut((self.0 % (1 << ADDRESS_BITS)) as usize)
    }
}
