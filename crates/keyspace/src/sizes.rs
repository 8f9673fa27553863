//! How many keys of each type have about which size.
//!
//! The write path takes an entry out of these counts before it changes, and puts it back after, so
//! they are exact at all times for an increment and a decrement. A value that is out with a write guard
//! is not counted.

use ruddle_datatypes::{Hash, List, Set, SortedSet};

use crate::value::Form;
use crate::{EntryRef, RawString, Type};

/// The types that are counted, in the order of their rows. [`measure`] has an arm for each.
const TYPES: [Type; 5] = [Type::String, Type::List, Type::Set, Type::SortedSet, Type::Hash];

/// The row of an entry's type, and its length: the bytes of a string, or the members of a collection.
#[inline(always)]
fn measure(entry: EntryRef<'_>) -> Option<(usize, usize)> {
    match entry.form() {
        Form::Inline => Some((0, entry.inline().len())),
        _ => measure_other(entry),
    }
}

#[inline]
fn measure_other(entry: EntryRef<'_>) -> Option<(usize, usize)> {
    Some(match entry.form() {
        Form::Integer => (0, decimal_len(entry.integer()?)),
        Form::Raw => (0, entry.stored::<RawString>()?.len()),
        Form::List => (1, entry.stored::<List>()?.len()),
        Form::Set => (2, entry.stored::<Set>()?.len()),
        Form::SortedSet => (3, entry.stored::<SortedSet>()?.len()),
        Form::Hash => (4, entry.stored::<Hash>()?.len()),
        _ => return None,
    })
}

#[inline]
fn decimal_len(number: i64) -> usize {
    (number.unsigned_abs() | 1).ilog10() as usize + 1 + usize::from(number < 0)
}

/// Counts of sizes. The first bucket is for 0, and each other one starts at a power of two.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Histogram([isize; usize::BITS as usize + 1]);

impl Default for Histogram {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Histogram {
    #[inline(always)]
    fn count(&mut self, size: usize, change: isize) {
        self.0[(usize::BITS - size.leading_zeros()) as usize] += change;
    }

    /// The least size and the count of each bucket that is not empty, smallest first.
    pub fn buckets(&self) -> impl Iterator<Item = (usize, usize)> {
        let filled = self.0.iter().enumerate().filter(|&(_, &count)| count != 0);
        filled.map(|(index, &count)| (index.checked_sub(1).map_or(0, |it| 1 << it), count as usize))
    }
}

/// Allocated with the first key, since most databases never have one.
#[derive(Debug, Default, PartialEq, Eq)]
struct Rows(Option<Box<[Histogram; TYPES.len()]>>);

impl Rows {
    #[inline(always)]
    fn count(&mut self, row: usize, size: usize, change: isize) {
        match &mut self.0 {
            Some(rows) => rows[row].count(size, change),
            None => self.count_first(row, size, change),
        }
    }

    #[cold]
    fn count_first(&mut self, row: usize, size: usize, change: isize) {
        self.0.insert(Box::default())[row].count(size, change);
    }

    fn iter(&self) -> impl Iterator<Item = (Type, &Histogram)> {
        self.0.iter().flat_map(|rows| TYPES.into_iter().zip(rows.iter()))
    }
}

/// The histograms of one database.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct KeySizes {
    lengths: Rows,
    /// `None` unless memory is counted.
    memory: Option<Rows>,
}

impl KeySizes {
    /// Of the bytes of strings and the members of collections.
    pub fn lengths(&self) -> impl Iterator<Item = (Type, &Histogram)> {
        self.lengths.iter()
    }

    /// Of the heap memory of collections, [if that is counted](crate::Keyspace::set_counts_key_memory).
    pub fn memory(&self) -> impl Iterator<Item = (Type, &Histogram)> {
        self.memory.iter().flat_map(Rows::iter)
    }

    pub(crate) fn set_counts_memory(&mut self, is_on: bool) {
        self.memory = is_on.then(Rows::default);
    }

    #[inline(always)]
    pub(crate) fn add(&mut self, entry: EntryRef<'_>) {
        self.count(entry, 1);
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, entry: EntryRef<'_>) {
        self.count(entry, -1);
    }

    #[inline(always)]
    fn count(&mut self, entry: EntryRef<'_>, change: isize) {
        let Some((row, len)) = measure(entry) else { return };
        self.lengths.count(row, len, change);
        if row != 0 && self.memory.is_some() {
            self.count_memory(row, entry, change);
        }
    }

    #[inline(never)]
    fn count_memory(&mut self, row: usize, entry: EntryRef<'_>, change: isize) {
        if let Some(memory) = &mut self.memory {
            memory.count(row, entry.heap_bytes(), change);
        }
    }

    /// Runs work from outside the write path, which may change an entry's memory.
    pub(crate) fn around<R>(
        &mut self,
        entry: &mut crate::Entry,
        work: impl FnOnce(&mut crate::Entry) -> R,
    ) -> R {
        if self.memory.is_none() {
            return work(entry);
        }
        self.remove(entry.view());
        let result = work(entry);
        self.add(entry.view());
        result
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_number_is_as_long_as_its_text() {
        for number in [0, 1, 9, 10, 99, 100, -1, -9, -10, 9_999_999, i64::MIN, i64::MAX] {
            assert_eq!(super::decimal_len(number), number.to_string().len());
        }
    }
}
