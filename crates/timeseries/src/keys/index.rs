//! The series of one database, by label.
//!
//! Each label has the series that carry it, in the order of their keys, which is the order of replies. A query
//! takes the shortest such list that its filter requires, and tries the other conditions on each series' own labels.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};
use ruddle_datatypes::memory::size_class;

use super::identity::pack;
use super::{Identity, Matcher};

/// The standard library does not tell a tree's memory. A node of 192 bytes holds 11 series, and one that
/// is filled in order ends up with 6.
const NODE_BYTES: usize = 192;
const SERIES_PER_NODE: usize = 6;

#[derive(Default)]
pub(crate) struct LabelIndex {
    /// Those that have labels.
    by_key: HashSet<Identity>,
    by_label: HashMap<Box<[u8]>, Carriers>,
    /// The memory of what `by_label` points to.
    list_bytes: usize,
}

/// The series with one label. Many labels, such as an id, have just one.
enum Carriers {
    One(Identity),
    Many(BTreeSet<Identity>),
}

impl Carriers {
    fn len(&self) -> usize {
        match self {
            Self::One(_) => 1,
            Self::Many(all) => all.len(),
        }
    }

    fn for_each<'a>(&'a self, mut visit: impl FnMut(&'a Identity)) {
        match self {
            Self::One(one) => visit(one),
            Self::Many(all) => all.iter().for_each(visit),
        }
    }

    fn heap_bytes(&self) -> usize {
        match self {
            Self::One(_) => 0,
            Self::Many(all) => all.len().div_ceil(SERIES_PER_NODE) * NODE_BYTES,
        }
    }
}

impl LabelIndex {
    /// Lists a series, in place of any other with its key.
    pub(crate) fn insert(&mut self, series: &Identity) {
        if self.by_key.get(series.key()).is_some_and(|listed| listed.is_same(series)) {
            return;
        }
        self.remove(series.key());
        if series.has_labels() {
            self.by_key.insert(series.clone());
        }
        for label in series.packed_labels() {
            let Some(carriers) = self.by_label.get_mut(label) else {
                self.list_bytes += size_class(label.len());
                self.by_label.insert(label.into(), Carriers::One(series.clone()));
                continue;
            };
            self.list_bytes -= carriers.heap_bytes();
            match carriers {
                Carriers::One(one) => {
                    *carriers = Carriers::Many([one.clone(), series.clone()].into())
                }
                Carriers::Many(all) => _ = all.insert(series.clone()),
            }
            self.list_bytes += carriers.heap_bytes();
        }
    }

    pub(super) fn remove(&mut self, key: &[u8]) {
        let Some(series) = self.by_key.take(key) else { return };
        for label in series.packed_labels() {
            let Some(carriers) = self.by_label.get_mut(label) else { continue };
            self.list_bytes -= carriers.heap_bytes();
            let is_left_empty = match carriers {
                Carriers::One(_) => true,
                Carriers::Many(all) => all.remove(key) && all.is_empty(),
            };
            if is_left_empty {
                self.list_bytes -= size_class(label.len());
                self.by_label.remove(label);
            } else {
                self.list_bytes += carriers.heap_bytes();
            }
        }
        if self.by_key.len() * 8 < self.by_key.capacity() {
            self.by_key.shrink_to_fit();
        }
        if self.by_label.len() * 8 < self.by_label.capacity() {
            self.by_label.shrink_to_fit();
        }
    }

    /// The series that meet all conditions, in the order of their keys.
    pub(crate) fn find(&self, filter: &[Matcher<'_>]) -> Vec<&Identity> {
        let candidates = filter.iter().enumerate().filter_map(|(index, matcher)| {
            let values = matcher.required_values()?.iter();
            let lists = values.filter_map(|value| self.by_label.get(&*pack([matcher.name, value])));
            Some((index, Vec::from_iter(lists)))
        });
        let total = |lists: &[&Carriers]| lists.iter().map(|list| list.len()).sum::<usize>();
        let Some((chosen, lists)) = candidates.min_by_key(|(_, lists)| total(lists)) else {
            return Vec::new();
        };
        let others = || filter[..chosen].iter().chain(&filter[chosen + 1..]);
        let mut found = Vec::with_capacity(total(&lists));
        for list in &lists {
            list.for_each(|series| {
                if others().all(|matcher| matcher.matches(series)) {
                    found.push(series);
                }
            });
        }
        if lists.len() > 1 {
            found.sort();
            found.dedup();
        }
        found
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let table =
            |capacity: usize, slot_bytes: usize| size_class(capacity * 8 / 7 * (slot_bytes + 1));
        table(self.by_key.capacity(), size_of::<Identity>())
            + table(self.by_label.capacity(), size_of::<(Box<[u8]>, Carriers)>())
            + self.list_bytes
    }
}
