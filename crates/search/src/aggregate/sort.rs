//! The rows that come first by a `SORTBY`, in memory for twice as many.

use std::cmp::Ordering;

use super::steps::Direction;
use super::table::{Cell, Slot, Table};
use crate::index::DocId;

/// Pruning a smaller table would cost more than it saves.
const FEWEST_PRUNED: usize = 64;

pub(super) struct Sorter<'a> {
    keys: &'a [(Slot, Direction)],
    limit: usize,
    rows: Table<'a>,
    /// Whether the row at `limit - 1` is the last of the first `limit`.
    is_pruned: bool,
}

impl<'a> Sorter<'a> {
    pub(super) fn new(keys: &'a [(Slot, Direction)], limit: usize, width: usize) -> Self {
        Self { keys, limit, rows: Table::new(width), is_pruned: false }
    }

    #[inline]
    pub(super) fn offer(&mut self, doc: DocId, row: &mut [Cell<'a>]) {
        let is_too_late = || compare(self.keys, (doc, row), self.rows.row(self.limit - 1)).is_ge();
        if self.limit == 0 || self.is_pruned && is_too_late() {
            return;
        }
        self.rows.push(doc, row.iter_mut().map(Option::take));
        if self.rows.len() / 2 >= self.limit.max(FEWEST_PRUNED / 2) {
            let first = self.first_places();
            (self.rows, self.is_pruned) = (std::mem::take(&mut self.rows).select(&first), true);
        }
    }

    fn order(&self, left: usize, right: usize) -> Ordering {
        compare(self.keys, self.rows.row(left), self.rows.row(right))
    }

    /// The places of the first `limit` rows, with the last of them last.
    fn first_places(&self) -> Vec<usize> {
        let mut places = Vec::from_iter(0..self.rows.len());
        if places.len() > self.limit {
            places.select_nth_unstable_by(self.limit - 1, |&left, &right| self.order(left, right));
            places.truncate(self.limit);
        }
        places
    }

    /// The rows in order, from `offset` on.
    pub(super) fn finish(self, offset: usize) -> Table<'a> {
        let mut places = self.first_places();
        places.sort_unstable_by(|&left, &right| self.order(left, right));
        self.rows.select(places.get(offset..).unwrap_or_default())
    }
}

/// A row that lacks a key comes last in either direction. Ties go by document, in the last key's direction.
#[inline]
fn compare<'a>(
    keys: &[(Slot, Direction)],
    (left_doc, left): (DocId, &[Cell<'a>]),
    (right_doc, right): (DocId, &[Cell<'a>]),
) -> Ordering {
    for &(slot, direction) in keys {
        let order = match (&left[slot], &right[slot]) {
            (Some(left), Some(right)) => direction.apply(left.sort_order(right)),
            (left, right) => left.is_none().cmp(&right.is_none()),
        };
        if order.is_ne() {
            return order;
        }
    }
    let order = left_doc.cmp(&right_doc);
    keys.last().map_or(order, |&(_, direction)| direction.apply(order))
}
