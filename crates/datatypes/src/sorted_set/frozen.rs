//! Reading a large sorted set as it was at one moment, from its highest score down, while it changes.
//!
//! Writes are tracked by [`Cells`], as for any dict. The old records are kept in order, and merged
//! with those of the skiplist that no write has touched, since a set loads fastest from sorted input.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use super::skiplist::{Probe, Skiplist};
use crate::dict::{Cells, Dict, Item, READ_REACH, Record, RecordRef};
use crate::freeze::Demand;

/// A B-tree node of eleven entries takes 192 bytes, and holds six when scores only ascend.
const INDEX_BYTES_PER_RECORD: usize = 32;

pub(super) struct Frozen {
    len: usize,
    cells: Cells,
    /// The last member that the reader has passed. Those below it are unread.
    frontier: Option<(f64, Box<[u8]>)>,
    kept: BTreeSet<Kept>,
    kept_bytes: usize,
}

/// A record with a copy of its score, which settles most comparisons without a cache miss.
struct Kept(f64, Record<f64>);

impl Kept {
    fn is_above(&self, other: RecordRef<'_, f64>) -> bool {
        self.order(other.meta(), || other.key()).is_gt()
    }

    fn order<'a>(&self, score: f64, name: impl FnOnce() -> &'a [u8]) -> Ordering {
        let by_score = self.0.partial_cmp(&score).expect("a score is a number");
        by_score.then_with(|| self.1.view().key().cmp(name()))
    }

    fn heap_bytes(&self) -> usize {
        Record::heap_bytes_of(self.1.view()) + INDEX_BYTES_PER_RECORD
    }
}

impl Ord for Kept {
    fn cmp(&self, other: &Self) -> Ordering {
        self.order(other.0, || other.1.view().key())
    }
}

impl PartialOrd for Kept {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Kept {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Kept {}

fn is_below(frontier: Option<&(f64, Box<[u8]>)>, record: RecordRef<'_, f64>) -> bool {
    frontier.is_none_or(|(score, name)| (record.meta(), record.key()) < (*score, &**name))
}

fn keep(kept: &mut BTreeSet<Kept>, kept_bytes: &mut usize, record: Record<f64>) {
    let record = Kept(record.view().meta(), record);
    *kept_bytes += record.heap_bytes();
    kept.insert(record);
}

impl Frozen {
    pub(super) fn new(len: usize) -> Self {
        Self { len, cells: Cells::new(len), frontier: None, kept: BTreeSet::new(), kept_bytes: 0 }
    }

    /// The number of members at the cut.
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn kept_bytes(&self) -> usize {
        self.kept_bytes
    }

    /// Call it before `member` is added or given another score.
    #[inline(never)]
    pub(super) fn before_write(&mut self, records: &Dict<Record<f64>>, member: &[u8]) {
        self.cells.before_write(
            records,
            member,
            |record| is_below(self.frontier.as_ref(), record),
            |record| keep(&mut self.kept, &mut self.kept_bytes, record),
        );
    }

    /// Takes a record that has just left the set.
    #[inline(never)]
    pub(super) fn after_removal(&mut self, records: &Dict<Record<f64>>, record: Record<f64>) {
        if is_below(self.frontier.as_ref(), record.view())
            && !self.cells.is_written(records, record.view().key())
        {
            keep(&mut self.kept, &mut self.kept_bytes, record);
        }
    }

    /// Shows `visit` the next records. Returns whether there may be more.
    #[inline]
    pub(super) fn read(
        &mut self,
        records: &Dict<Record<f64>>,
        order: &Skiplist,
        mut visit: impl FnMut(RecordRef<'_, f64>) -> Demand,
    ) -> bool {
        let unread = match &self.frontier {
            None => records.len(),
            Some((score, name)) => {
                let is_still_there = records.get(name).is_some_and(|it| it.meta() == *score);
                order.rank(Probe::After(*score, name)) - usize::from(is_still_there)
            }
        };
        let mut present = order.range(0..unread).rev().peekable();
        let mut passed = None;
        for _ in 0..READ_REACH {
            let next = present.peek().copied();
            let is_kept_next =
                self.kept.last().is_some_and(|kept| next.is_none_or(|it| kept.is_above(it)));
            let demand = if is_kept_next && let Some(kept) = self.kept.pop_last() {
                self.kept_bytes -= kept.heap_bytes();
                visit(kept.1.view())
            } else if let Some(record) = present.next() {
                passed = Some(record);
                let is_written = self.cells.is_written(records, record.key());
                if is_written { Demand::More } else { visit(record) }
            } else {
                // Nothing is below this, whatever is written later.
                self.frontier = Some((f64::NEG_INFINITY, Box::default()));
                return false;
            };
            if demand == Demand::Enough {
                break;
            }
        }
        if let Some(record) = passed {
            self.frontier = Some((record.meta(), record.key().into()));
        }
        true
    }
}
