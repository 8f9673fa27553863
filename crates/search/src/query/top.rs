//! The first few of many items, without sorting them all.

use std::cmp::Ordering;

/// Collects items, and whenever it holds twice its limit keeps the first half. Most items then cost
/// one comparison with the last of those.
pub(crate) struct Top<T, C> {
    items: Vec<T>,
    limit: usize,
    /// Whether the item at `limit - 1` is the last of the first `limit`.
    is_pruned: bool,
    compare: C,
}

impl<T, C: Fn(&T, &T) -> Ordering> Top<T, C> {
    /// Keeps the `limit` items that come first by `compare`.
    pub(crate) fn new(limit: usize, compare: C) -> Self {
        Self { items: Vec::with_capacity(2 * limit.min(64)), limit, is_pruned: false, compare }
    }

    #[inline]
    pub(crate) fn offer(&mut self, item: T) {
        if self.limit == 0
            || self.is_pruned && (self.compare)(&item, &self.items[self.limit - 1]).is_ge()
        {
            return;
        }
        self.items.push(item);
        if self.items.len() / 2 >= self.limit {
            self.prune();
        }
    }

    fn prune(&mut self) {
        self.items.select_nth_unstable_by(self.limit - 1, &self.compare);
        self.items.truncate(self.limit);
        self.is_pruned = true;
    }

    pub(crate) fn into_sorted(mut self) -> Vec<T> {
        self.items.sort_unstable_by(&self.compare);
        self.items.truncate(self.limit);
        self.items
    }
}
