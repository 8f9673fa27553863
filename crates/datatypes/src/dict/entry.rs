//! Changing a dict through the result of one lookup.

use std::mem::ManuallyDrop;

use super::bucket::{Place, Slot};
use super::table::{END, Table};
use super::{Dict, Item, KeyHash};
use crate::defrag::Mover;

/// The place of one key in a dict.
pub enum Entry<'a, T: Item> {
    /// The key has an item.
    Occupied(Occupied<'a, T>),
    /// The key has none.
    Vacant(Vacant<'a, T>),
}

/// A key that has an item.
pub struct Occupied<'a, T: Item> {
    dict: &'a mut Dict<T>,
    hash: KeyHash,
    place: Place,
    slot: Slot,
}

/// A key that has no item.
pub struct Vacant<'a, T: Item> {
    dict: &'a mut Dict<T>,
    hash: KeyHash,
}

impl<T: Item> Dict<T> {
    /// Looks `key` up in order to change it, and moves a running resize one step on.
    #[inline]
    pub fn entry(&mut self, key: &[u8]) -> Entry<'_, T> {
        if self.resize.is_some() {
            self.resize_step();
        }
        let hash = self.hash(key);
        match self.find(hash, key) {
            Some((place, slot)) => Entry::Occupied(Occupied { dict: self, hash, place, slot }),
            None => Entry::Vacant(Vacant { dict: self, hash }),
        }
    }

    /// As `Defragment::defragment` for the table's own memory. The items at `cursor` are lent to
    /// `visit`, which may move them but must keep their keys.
    #[doc(hidden)]
    pub fn defragment_with(
        &mut self,
        cursor: u64,
        mover: &mut dyn Mover,
        mut visit: impl FnMut(&mut T, &mut dyn Mover),
    ) -> u64 {
        let position = cursor % END;
        let (bucket, next) = self.step(position);
        if bucket.is_some() {
            self.prefetch_from(next);
            self.table_at_mut(position).0.offer_chain(position, mover);
            let (hash, mut rank) = (KeyHash::at(position), 0);
            while let Some((place, slot)) = self.bucket(position).and_then(|it| it.nth(rank)) {
                Occupied { dict: self, hash, place, slot }.update(|item| visit(item, mover));
                rank += 1;
            }
        }
        next % END
    }

    /// The table that holds `position`, and the count of linked buckets.
    #[inline]
    pub(super) fn table_at_mut(&mut self, position: u64) -> (&mut Table, &mut usize) {
        match &mut self.resize {
            Some(resize) if position < resize.frontier => (&mut resize.table, &mut self.links),
            _ => (&mut self.table, &mut self.links),
        }
    }

    /// Adds an item whose key is not here, however full the table is.
    #[inline(always)]
    pub(super) fn place(&mut self, hash: KeyHash, item: T) -> (Place, Slot) {
        let (slot, deadline) = self.adopt(item);
        let (table, links) = self.table_at_mut(hash.position());
        let place = table.bucket_mut(hash.position()).push(hash.tag(), slot, links);
        if let Some(deadline) = deadline {
            table.add_deadline(hash.position(), deadline);
        }
        self.len += 1;
        (place, slot)
    }

    /// Takes `item` into the dict's counts, and returns the slot that must now be stored, and its deadline.
    #[inline]
    fn adopt(&mut self, item: T) -> (Slot, Option<i64>) {
        let raw = item.into_raw();
        // SAFETY: the item was given up just now, and the view ends with this function.
        let view = unsafe { T::view_raw(raw) };
        let deadline = T::deadline_of(view);
        let slot = Slot::new(raw, deadline.is_some());
        self.item_bytes += T::heap_bytes_of(view);
        self.flagged += usize::from(slot.is_flagged());
        (slot, deadline)
    }

    /// Undoes [`adopt`](Self::adopt).
    ///
    /// # Safety
    ///
    /// `slot` is one of this dict's, and is overwritten or removed before the dict is used again.
    #[inline]
    unsafe fn disown(&mut self, slot: Slot) -> T {
        self.item_bytes -= T::heap_bytes_of(self.view(slot));
        self.flagged -= usize::from(slot.is_flagged());
        // SAFETY: the caller gives up the slot, which owned the item.
        unsafe { T::from_raw(slot.address()) }
    }
}

impl<'a, T: Item> Occupied<'a, T> {
    /// The item.
    #[inline]
    #[must_use]
    pub fn get(&self) -> T::Ref<'_> {
        self.dict.view(self.slot)
    }

    /// The item, for as long as the dict was borrowed.
    #[inline]
    #[must_use]
    pub fn into_ref(self) -> T::Ref<'a> {
        let dict: &'a Dict<T> = self.dict;
        dict.view(self.slot)
    }

    /// Lends the item to `change`, which may reallocate it but must keep its key.
    #[inline]
    pub fn update<R>(&mut self, change: impl FnOnce(&mut T) -> R) -> R {
        /// Puts the item back even if `change` panics, so that the slot never dangles.
        struct Loan<'o, 'a, T: Item>(&'o mut Occupied<'a, T>, ManuallyDrop<T>);

        impl<T: Item> Drop for Loan<'_, '_, T> {
            #[inline(always)]
            fn drop(&mut self) {
                // SAFETY: the field is not used again.
                let item = unsafe { ManuallyDrop::take(&mut self.1) };
                self.0.store(item);
            }
        }

        // SAFETY: the loan overwrites the slot when it ends, and holds the dict until then.
        let item = unsafe { self.dict.disown(self.slot) };
        change(&mut Loan(self, ManuallyDrop::new(item)).1)
    }

    /// Swaps the item for one with the same key.
    #[inline]
    pub fn replace(&mut self, item: T) -> T {
        self.update(|current| std::mem::replace(current, item))
    }

    /// Takes the item out.
    #[inline]
    pub fn remove(self) -> T {
        self.vacate().0
    }

    /// Takes the item out and keeps the key's place.
    #[inline]
    pub fn vacate(self) -> (T, Vacant<'a, T>) {
        let Self { dict, hash, place, slot } = self;
        let (table, links) = dict.table_at_mut(hash.position());
        table.bucket_mut(hash.position()).remove(place, links);
        if slot.is_flagged() {
            table.remove_deadline(hash.position());
        }
        dict.len -= 1;
        // SAFETY: the slot has just left its chain.
        let item = unsafe { dict.disown(slot) };
        dict.shrink_if_sparse();
        (item, Vacant { dict, hash })
    }

    #[inline]
    fn store(&mut self, item: T) {
        let (slot, deadline) = self.dict.adopt(item);
        if slot != self.slot || deadline.is_some() {
            let position = self.hash.position();
            let (table, _) = self.dict.table_at_mut(position);
            if slot != self.slot {
                table.bucket_mut(position).replace(self.place, slot);
            }
            if std::mem::replace(&mut self.slot, slot).is_flagged() {
                table.remove_deadline(position);
            }
            if let Some(deadline) = deadline {
                table.add_deadline(position, deadline);
            }
        }
    }
}

impl<'a, T: Item> Vacant<'a, T> {
    /// Adds an item, which must have the key that was looked up.
    #[inline]
    pub fn insert(self, item: T) -> Occupied<'a, T> {
        let Self { dict, hash } = self;
        dict.grow_if_full();
        let (place, slot) = dict.place(hash, item);
        Occupied { dict, hash, place, slot }
    }
}
