//! The large form: a dict owns each member with its score, and a skiplist points at them in order.
#![allow(unsafe_code)]

use std::ops::Range;

use super::skiplist::Skiplist;
use crate::dict::{Dict, Entry, Record};
use crate::listpack::Element;
use crate::memory::size_class;

/// Every record of the dict is in the skiplist, and leaves it before being changed or freed.
pub(super) struct Indexed {
    records: Dict<Record<f64>>,
    order: Skiplist,
}

impl Indexed {
    /// A set of `members`, with room for `capacity`.
    pub(super) fn of<'a>(
        mut members: impl Iterator<Item = (f64, Element<'a>)>,
        capacity: usize,
    ) -> Box<Self> {
        const BATCH: usize = 16;
        let mut set =
            Box::new(Self { records: Dict::with_capacity(capacity), order: Skiplist::new() });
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
        // SAFETY: a dict never moves a record, and each method here takes a record out of the
        // skiplist before it changes or frees it.
        unsafe { self.order.insert(entry.get()) };
        old
    }

    pub(super) fn remove(&mut self, member: &[u8]) -> Option<f64> {
        let record = self.records.remove(member)?;
        self.order.remove(record.view());
        Some(record.view().meta())
    }

    pub(super) fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.order.remove_ranks(ranks, |record| drop(self.records.remove(record.key())));
    }
}
