//! A set of slots: a bit for each, the lowest first. This is also its form on the bus.

use std::fmt;
use std::iter;
use std::ops::{BitAnd, BitOr, RangeInclusive, Sub};

use crate::Slot;

/// Some of the 16,384 slots.
#[derive(Clone, PartialEq, Eq)]
pub struct SlotSet(pub(crate) [u8; Self::BYTES]);

impl SlotSet {
    pub(crate) const BYTES: usize = Slot::COUNT / 8;

    /// No slot.
    pub const EMPTY: Self = Self([0; Self::BYTES]);

    /// Whether `slot` is in the set.
    #[inline]
    #[must_use]
    pub fn contains(&self, slot: Slot) -> bool {
        self.0[slot.index() / 8 % Self::BYTES] >> (slot.index() % 8) & 1 != 0
    }

    /// Adds a slot, and returns whether it is new.
    pub fn insert(&mut self, slot: Slot) -> bool {
        let is_new = !self.contains(slot);
        self.0[slot.index() / 8] |= 1 << (slot.index() % 8);
        is_new
    }

    /// Takes a slot out.
    pub fn remove(&mut self, slot: Slot) {
        self.0[slot.index() / 8] &= !(1 << (slot.index() % 8));
    }

    /// The number of slots.
    #[must_use]
    pub fn len(&self) -> usize {
        self.words().map(|word| word.count_ones() as usize).sum()
    }

    /// Whether there are none.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        *self == Self::EMPTY
    }

    /// The slots in order.
    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.ranges().flatten().filter_map(Slot::new)
    }

    /// The runs of neighbouring slot numbers, in order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<usize>> {
        let mut end = 0;
        iter::from_fn(move || {
            let start = self.first_from(end, 0)?;
            end = self.first_from(start, u64::MAX).unwrap_or(Slot::COUNT);
            Some(start..=end - 1)
        })
    }

    /// Each run as `0-99` or `101-101`, with `separator` between them.
    #[must_use]
    pub fn to_ranges(&self, separator: &str) -> String {
        let runs = self.ranges().map(|range| format!("{}-{}", range.start(), range.end()));
        runs.collect::<Vec<_>>().join(separator)
    }

    /// Reads what [`to_ranges`](Self::to_ranges) has written, with commas or spaces.
    #[must_use]
    pub fn from_ranges(text: &str) -> Option<Self> {
        let mut set = Self::EMPTY;
        for run in text.split_terminator([',', ' ']) {
            let (first, last) = run.split_once('-')?;
            for number in first.parse::<u16>().ok()?..=last.parse().ok()? {
                set.insert(Slot::new(number)?).then_some(())?;
            }
        }
        Some(set)
    }

    /// The first position from `start` whose bit differs from those of `background`.
    fn first_from(&self, start: usize, background: u64) -> Option<usize> {
        let (mut index, mut wanted) = (start / 64, u64::MAX << (start % 64));
        while let Some(&word) = self.0.as_chunks().0.get(index) {
            let differing = (u64::from_le_bytes(word) ^ background) & wanted;
            if differing != 0 {
                return Some(index * 64 + differing.trailing_zeros() as usize);
            }
            (index, wanted) = (index + 1, u64::MAX);
        }
        None
    }

    fn words(&self) -> impl Iterator<Item = u64> {
        self.0.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word))
    }

    fn combine(&self, other: &Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        let mut result = Self::EMPTY;
        let pairs = self.words().zip(other.words());
        for (word, (ours, theirs)) in result.0.as_chunks_mut().0.iter_mut().zip(pairs) {
            *word = operation(ours, theirs).to_le_bytes();
        }
        result
    }
}

impl BitAnd for &SlotSet {
    type Output = SlotSet;

    fn bitand(self, other: Self) -> SlotSet {
        self.combine(other, |ours, theirs| ours & theirs)
    }
}

impl BitOr for &SlotSet {
    type Output = SlotSet;

    fn bitor(self, other: Self) -> SlotSet {
        self.combine(other, |ours, theirs| ours | theirs)
    }
}

impl Sub for &SlotSet {
    type Output = SlotSet;

    fn sub(self, other: Self) -> SlotSet {
        self.combine(other, |ours, theirs| ours & !theirs)
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = Self::EMPTY;
        slots.into_iter().for_each(|slot| _ = set.insert(slot));
        set
    }
}

/// As in `CLUSTER NODES`, each run after a space: ` 0-99 101`.
impl fmt::Display for SlotSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ranges().try_for_each(|range| match range.into_inner() {
            (first, last) if first == last => write!(formatter, " {first}"),
            (first, last) => write!(formatter, " {first}-{last}"),
        })
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "[{self} ]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(numbers: impl IntoIterator<Item = usize>) -> SlotSet {
        numbers.into_iter().filter_map(Slot::new).collect()
    }

    #[test]
    fn runs_cross_words_and_reach_both_ends() {
        let slots = set([0].into_iter().chain(60..=200).chain([202]).chain(16_320..16_384));
        assert_eq!(slots.to_string(), " 0 60-200 202 16320-16383");
        assert_eq!(slots.len(), slots.iter().count());
        assert_eq!(set(0..Slot::COUNT).to_string(), " 0-16383");
        assert_eq!(SlotSet::EMPTY.to_string(), "");
    }

    #[test]
    fn sets_combine() {
        let (low, high) = (set(0..100), set(50..150));
        assert_eq!(&low & &high, set(50..100));
        assert_eq!(&low | &high, set(0..150));
        assert_eq!(&low - &high, set(0..50));
    }
}
