//! The large form: a dict owns each member with its score, and a skiplist points at them in order.
#![allow(unsafe_code)]

use std::ops::Range;

use super::frozen::Frozen;
use super::skiplist::Skiplist;
use crate::defrag::{Defragment, Mover};
use crate::dict::{Dict, Entry, Record, RecordRef};
use crate::freeze::{Demand, FrozenSummary};
use crate::listpack::Element;
use crate::memory::size_class;

/// Every record of the dict is in the skiplist, and leaves it before being changed or freed.
pub(super) struct Indexed {
    records: Dict<Record<f64>>,
    order: Skiplist,
    frozen: Option<Box<Frozen>>,
}

impl Indexed {
    /// A set of `members`, with room for `capacity`.
    pub(super) fn of<'a>(
        mut members: impl Iterator<Item = (f64, Element<'a>)>,
        capacity: usize,
    ) -> Box<Self> {
        const BATCH: usize = 16;
        let mut set = Box::new(Self {
            records: Dict::with_capacity(capacity),
            order: Skiplist::new(),
            frozen: None,
        });
        let mut batch = Vec::new();
        loop {
            batch.extend(members.by_ref().take(BATCH));
            if batch.is_empty() {
                return set;
            }
            for (_, member) in &batch {
                set.records.prefetch_bucket(set.records.hash(&member.text()));
            }
            for (score, member) in batch.drain(..) {
                set.update(&member.text(), |_| Some(score));
            }
        }
    }

    #[inline]
    pub(super) fn records(&self) -> &Dict<Record<f64>> {
        &self.records
    }

    #[inline]
    pub(super) fn order(&self) -> &Skiplist {
        &self.order
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        size_class(size_of::<Self>()) + self.records.heap_bytes() + self.order.heap_bytes()
    }

    #[inline]
    pub(super) fn update(
        &mut self,
        member: &[u8],
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Option<f64> {
        if let Some(frozen) = &mut self.frozen {
            frozen.before_write(&self.records, member);
        }
        let (entry, old) = match self.records.entry(member) {
            Entry::Vacant(vacant) => (vacant.insert(Record::new(decide(None)?, member, b"")), None),
            Entry::Occupied(mut occupied) => {
                let old = occupied.get().meta();
                let Some(new) = decide(Some(old)).filter(|&new| new != old) else {
                    return Some(old);
                };
                self.order.remove(occupied.get());
                occupied.update(|record| record.set_meta(new));
                (occupied, Some(old))
            }
        };
        // SAFETY: a dict moves no record by itself, and each method here takes a record out of the
        // skiplist before it changes or frees it.
        unsafe { self.order.insert(entry.get()) };
        old
    }

    pub(super) fn remove(&mut self, member: &[u8]) -> Option<f64> {
        let record = self.records.remove(member)?;
        self.order.remove(record.view());
        let score = record.view().meta();
        if let Some(frozen) = &mut self.frozen {
            frozen.after_removal(&self.records, record);
        }
        Some(score)
    }

    pub(super) fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.order.remove_ranks(ranks, |record| {
            let removed = self.records.remove(record.key());
            if let (Some(frozen), Some(removed)) = (&mut self.frozen, removed) {
                frozen.after_removal(&self.records, removed);
            }
        });
    }

    pub(super) fn freeze(&mut self) {
        self.frozen = Some(Box::new(Frozen::new(self.records.len())));
    }

    #[inline]
    pub(super) fn frozen(&self) -> Option<FrozenSummary> {
        let frozen = self.frozen.as_ref()?;
        Some(FrozenSummary {
            len: frozen.len(),
            next_deadline: None,
            kept_bytes: frozen.kept_bytes(),
        })
    }

    #[inline]
    pub(super) fn read_frozen(
        &mut self,
        mut visit: impl FnMut(super::Entry<'_>) -> Demand,
    ) -> bool {
        let Some(frozen) = &mut self.frozen else { return false };
        frozen.read(&self.records, &self.order, |record| visit(super::Entry::of_record(record)))
    }

    pub(super) fn thaw(&mut self) -> Option<Box<dyn Send>> {
        self.frozen.take().map(|frozen| frozen as _)
    }
}

/// The first part of a pass takes the dict's table. The second takes the skiplist, and each record
/// where its pointer is at hand; its cursor is a rank above those of the dict.
impl Defragment for Indexed {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        const FIRST_RANK: u64 = 1 << Dict::<Record<f64>>::CURSOR_BITS;
        let Some(rank) = cursor.checked_sub(FIRST_RANK) else {
            return match self.records.defragment_with(cursor, mover, |_, _| {}) {
                0 => FIRST_RANK,
                next => next,
            };
        };
        let offer_record = |record: RecordRef<'_, f64>, mover: &mut dyn Mover| {
            let Entry::Occupied(mut entry) = self.records.entry(record.key()) else {
                unreachable!("the dict has every member of the skiplist")
            };
            entry.update(|record| record.defragment(0, mover));
            entry.get().as_raw()
        };
        // SAFETY: the address is that of the same record in the dict, which keeps it as before.
        let next = unsafe { self.order.defragment(rank as usize, mover, offer_record) };
        next.map_or(0, |rank| FIRST_RANK + rank as u64)
    }
}
