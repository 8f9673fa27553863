//! The large form of a hash: a dict of fields, and an index of those that have a deadline.
//!
//! A field with a deadline is a record with eight more bytes. Which kind a record is shows in a
//! spare bit of its address, so fields without one pay nothing. The index orders the addresses of
//! such records by deadline: expiring k fields visits k, and no name is stored twice.
#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::ptr::NonNull;

use super::{Expiry, Field};
use crate::defrag::{Defragment, Mover};
use crate::dict::{Dict, Entry, Frozen, Item, Record, RecordRef};
use crate::freeze::{Demand, FrozenSummary};
use crate::listpack::Element;
use crate::memory::size_class;

/// Records are aligned to 8, and the dict keeps the lowest bit for itself.
const EXPIRING_BIT: usize = 2;

/// A B-tree node of eleven entries takes 192 bytes, and holds six when deadlines only ascend.
const INDEX_BYTES_PER_FIELD: usize = 32;

#[derive(Clone)]
pub(super) enum Stored {
    Lasting(Record),
    Expiring(Record<i64>),
}

#[derive(Clone, Copy)]
pub(super) enum StoredRef<'a> {
    Lasting(RecordRef<'a>),
    Expiring(RecordRef<'a, i64>),
}

impl Stored {
    #[inline]
    fn new(name: &[u8], value: &[u8], deadline_ms: Option<i64>) -> Self {
        match deadline_ms {
            None => Self::Lasting(Record::new((), name, value)),
            Some(deadline_ms) => Self::Expiring(Record::new(deadline_ms, name, value)),
        }
    }
}

impl<'a> StoredRef<'a> {
    #[inline]
    fn parts(self) -> (&'a [u8], &'a [u8], Option<i64>) {
        match self {
            Self::Lasting(record) => (record.key(), record.value(), None),
            Self::Expiring(record) => (record.key(), record.value(), Some(record.meta())),
        }
    }

    #[inline]
    pub(super) fn field(self) -> Field<'a> {
        let (name, value, deadline_ms) = self.parts();
        Field { name: Element::Bytes(name), value: Element::Bytes(value), deadline_ms }
    }

    #[inline]
    fn timer(self) -> Option<Timer> {
        let Self::Expiring(record) = self else { return None };
        Some(Timer::of(record))
    }
}

// SAFETY: the address is a record's, or two bytes into one, so it is even and lasts as long.
unsafe impl Item for Stored {
    type Ref<'a> = StoredRef<'a>;

    #[inline]
    fn into_raw(self) -> NonNull<u8> {
        match self {
            Self::Lasting(record) => record.into_raw(),
            Self::Expiring(record) => record.into_raw().map_addr(|address| address | EXPIRING_BIT),
        }
    }

    #[inline]
    unsafe fn from_raw(raw: NonNull<u8>) -> Self {
        // SAFETY: this undoes `into_raw`, under the caller's promise.
        unsafe {
            match raw.addr().get() & EXPIRING_BIT {
                0 => Self::Lasting(Record::from_raw(raw)),
                _ => Self::Expiring(Record::from_raw(raw.sub(EXPIRING_BIT))),
            }
        }
    }

    #[inline]
    unsafe fn view_raw<'a>(raw: NonNull<u8>) -> StoredRef<'a> {
        // SAFETY: this undoes `into_raw`, under the caller's promise.
        unsafe {
            match raw.addr().get() & EXPIRING_BIT {
                0 => StoredRef::Lasting(Record::view_raw(raw)),
                _ => StoredRef::Expiring(Record::view_raw(raw.sub(EXPIRING_BIT))),
            }
        }
    }

    #[inline]
    fn key_of<'a>(item: Self::Ref<'a>) -> &'a [u8]
    where
        Self: 'a,
    {
        item.parts().0
    }

    #[inline]
    fn heap_bytes_of(item: StoredRef<'_>) -> usize {
        match item {
            StoredRef::Lasting(record) => Record::heap_bytes_of(record),
            StoredRef::Expiring(record) => Record::heap_bytes_of(record),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Timer {
    deadline_ms: i64,
    record: NonNull<u8>,
}

impl Timer {
    #[inline]
    fn of(record: RecordRef<'_, i64>) -> Self {
        Self { deadline_ms: record.meta(), record: record.as_raw() }
    }
}

// SAFETY: a timer is followed only by the table that owns its record, through `&mut self`.
unsafe impl Send for Timer {}
// SAFETY: as above.
unsafe impl Sync for Timer {}

/// Every timer points to an expiring record of `fields`: it is replaced when its record changes or moves.
pub(super) struct Table {
    fields: Dict<Stored>,
    timers: BTreeSet<Timer>,
    frozen: Option<Box<FrozenFields>>,
}

struct FrozenFields {
    fields: Frozen<Stored>,
    next_deadline: Option<i64>,
}

impl Table {
    pub(super) fn with_capacity(fields: usize) -> Self {
        Self { fields: Dict::with_capacity(fields), timers: BTreeSet::new(), frozen: None }
    }

    #[inline]
    pub(super) fn fields(&self) -> &Dict<Stored> {
        &self.fields
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        size_class(size_of::<Self>())
            + self.fields.heap_bytes()
            + self.timers.len() * INDEX_BYTES_PER_FIELD
    }

    #[inline]
    pub(super) fn next_deadline(&self) -> Option<i64> {
        self.timers.first().map(|timer| timer.deadline_ms)
    }

    pub(super) fn count_expired(&self, now_ms: i64) -> usize {
        self.timers.iter().take_while(|timer| timer.deadline_ms < now_ms).count()
    }

    /// Says whether the field is new.
    #[inline]
    pub(super) fn insert(&mut self, name: &[u8], value: &[u8], expiry: Expiry) -> bool {
        self.before_write(name);
        let (entry, added) = match self.fields.entry(name) {
            Entry::Vacant(vacant) => {
                (vacant.insert(Stored::new(name, value, expiry.applied_to(None))), true)
            }
            Entry::Occupied(mut entry) => {
                let timer = entry.get().timer().inspect(|timer| _ = self.timers.remove(timer));
                let deadline_ms = expiry.applied_to(timer.map(|timer| timer.deadline_ms));
                entry.update(|stored| match (stored, deadline_ms) {
                    (Stored::Lasting(record), None) => record.set_value(value),
                    (Stored::Expiring(record), Some(deadline_ms)) => {
                        record.set_meta(deadline_ms);
                        record.set_value(value);
                    }
                    (stored, _) => *stored = Stored::new(name, value, deadline_ms),
                });
                (entry, false)
            }
        };
        if let Some(timer) = entry.get().timer() {
            self.timers.insert(timer);
        }
        added
    }

    /// Says whether the field exists.
    pub(super) fn set_deadline(&mut self, name: &[u8], deadline_ms: Option<i64>) -> bool {
        self.before_write(name);
        let Entry::Occupied(mut entry) = self.fields.entry(name) else { return false };
        entry.get().timer().inspect(|timer| _ = self.timers.remove(timer));
        entry.update(|stored| match (&mut *stored, deadline_ms) {
            (Stored::Lasting(_), None) => {}
            (Stored::Expiring(record), Some(deadline_ms)) => record.set_meta(deadline_ms),
            (Stored::Lasting(old), _) => {
                *stored = Stored::new(name, old.view().value(), deadline_ms)
            }
            (Stored::Expiring(old), _) => *stored = Stored::new(name, old.view().value(), None),
        });
        self.timers.extend(entry.get().timer());
        true
    }

    pub(super) fn remove(&mut self, name: &[u8]) -> bool {
        let Entry::Occupied(entry) = self.fields.entry(name) else { return false };
        entry.get().timer().inspect(|timer| _ = self.timers.remove(timer));
        let removed = entry.remove();
        self.after_removal(removed);
        true
    }

    /// Removes the field that has the earliest deadline, showing its name to `removed`.
    pub(super) fn remove_earliest(&mut self, removed: impl FnOnce(&[u8])) {
        let Some(timer) = self.timers.pop_first() else { return };
        // SAFETY: the record is in `fields`, and its name is last used to look it up.
        let name = unsafe { Record::<i64>::view_raw(timer.record) }.key();
        removed(name);
        if let Entry::Occupied(entry) = self.fields.entry(name) {
            let removed = entry.remove();
            self.after_removal(removed);
        }
    }

    pub(super) fn freeze(&mut self) {
        let (fields, next_deadline) = (Frozen::new(&self.fields), self.next_deadline());
        self.frozen = Some(Box::new(FrozenFields { fields, next_deadline }));
    }

    #[inline]
    pub(super) fn frozen(&self) -> Option<FrozenSummary> {
        let FrozenFields { fields, next_deadline } = self.frozen.as_deref()?;
        let (len, kept_bytes) = (fields.len(), fields.kept_bytes());
        Some(FrozenSummary { len, next_deadline: *next_deadline, kept_bytes })
    }

    #[inline]
    pub(super) fn read_frozen(&mut self, mut visit: impl FnMut(Field<'_>) -> Demand) -> bool {
        let Some(frozen) = &mut self.frozen else { return false };
        frozen.fields.read(&self.fields, |stored| visit(stored.field()))
    }

    pub(super) fn thaw(&mut self) -> Option<Box<dyn Send>> {
        self.frozen.take().map(|frozen| frozen as _)
    }

    #[inline]
    fn before_write(&mut self, name: &[u8]) {
        if let Some(frozen) = &mut self.frozen {
            frozen.fields.before_write(&self.fields, name);
        }
    }

    #[inline]
    fn after_removal(&mut self, field: Stored) {
        if let Some(frozen) = &mut self.frozen {
            frozen.fields.after_removal(&self.fields, field);
        }
    }
}

impl Clone for Table {
    fn clone(&self) -> Self {
        let fields = self.fields.clone();
        let timers = fields.iter().filter_map(StoredRef::timer).take(self.timers.len()).collect();
        Self { fields, timers, frozen: None }
    }
}

impl Defragment for Table {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        self.fields.defragment_with(cursor, mover, |stored, mover| match stored {
            Stored::Lasting(record) => _ = record.defragment(0, mover),
            Stored::Expiring(record) => {
                let old = Timer::of(record.view());
                record.defragment(0, mover);
                let new = Timer::of(record.view());
                if new != old {
                    self.timers.remove(&old);
                    self.timers.insert(new);
                }
            }
        })
    }
}
