//! The heaviest keys of a stream, in bounded memory.
//!
//! This is lossy counting. When the table is full its lighter half goes, and the heaviest of those
//! sets a floor: no absent key can have had more. A key ranks by what it has gathered since it came,
//! plus the floor at that time, so a heavy one cannot be pushed out by light ones that came earlier.
//! The floor stays below about a thousandth of the total, and a key's amount is short by no more.

use std::cmp::Reverse;

use foldhash::HashMap;
use ruddle_keyspace::DbIndex;

/// The most keys that can be asked for.
pub(super) const MAX_SHOWN: usize = 64;

/// The table is full at this many keys, or bytes of their names.
const MAX_KEYS: usize = 2048;
const MAX_NAME_BYTES: usize = 4 << 20;

#[derive(Clone, Copy)]
struct Counter {
    amount: u64,
    /// The most that it can have had before it came.
    missed: u64,
    /// Where the name was last used, which decides who may be shown it.
    db: DbIndex,
}

impl Counter {
    fn upper_bound(self) -> u64 {
        self.amount + self.missed
    }
}

#[derive(Default)]
pub(super) struct TopKeys {
    counters: HashMap<Box<[u8]>, Counter>,
    name_bytes: usize,
    floor: u64,
}

impl TopKeys {
    pub(super) fn add(&mut self, db: DbIndex, key: &[u8], amount: u64) {
        if let Some(counter) = self.counters.get_mut(key) {
            (counter.amount, counter.db) = (counter.amount + amount, db);
            return;
        }
        let len = self.counters.len();
        if len >= MAX_KEYS || len >= 2 * MAX_SHOWN && self.name_bytes >= MAX_NAME_BYTES {
            self.drop_lighter_half();
        }
        self.counters.insert(key.into(), Counter { amount, missed: self.floor, db });
        self.name_bytes += key.len();
    }

    fn drop_lighter_half(&mut self) {
        let mut all: Vec<_> = self.counters.drain().collect();
        let kept = all.len() / 2;
        let (_, (_, heaviest_dropped), _) =
            all.select_nth_unstable_by_key(kept, |(_, counter)| Reverse(counter.upper_bound()));
        self.floor = heaviest_dropped.upper_bound();
        all.truncate(kept);
        self.name_bytes = all.iter().map(|(key, _)| key.len()).sum();
        self.counters.extend(all);
    }

    /// The heaviest `count` keys of those that `is_wanted`, heaviest first.
    pub(super) fn top(
        &self,
        count: usize,
        is_wanted: impl Fn(DbIndex, &[u8]) -> bool,
    ) -> Vec<(&[u8], u64)> {
        let wanted = self.counters.iter().filter(|(key, counter)| is_wanted(counter.db, key));
        let mut top: Vec<_> = wanted.map(|(key, counter)| (&**key, counter.amount)).collect();
        top.sort_unstable_by_key(|&(key, amount)| Reverse((amount, key)));
        top.truncate(count);
        top
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_turn_hot_late_stand_out_from_many_others() {
        let mut keys = TopKeys::default();
        for index in 0..200_000 {
            keys.add(DbIndex::default(), format!("cold:{index}").as_bytes(), 10);
            for (name, period) in [("first", 100), ("second", 200), ("third", 400)] {
                if index >= 100_000 && index % period == 0 {
                    keys.add(DbIndex::default(), name.as_bytes(), 10);
                }
            }
        }
        let expected = [("first", 10_000), ("second", 5000), ("third", 2500)];
        for ((key, amount), (name, whole)) in keys.top(3, |_, _| true).into_iter().zip(expected) {
            assert_eq!(key, name.as_bytes());
            assert!(amount <= whole && whole - amount <= keys.floor, "{name}: {amount}");
        }
        assert!(keys.floor < 2000, "a thousandth of the total");
        assert!(keys.counters.len() <= MAX_KEYS);
    }

    #[test]
    fn long_names_fill_the_table_sooner() {
        let mut keys = TopKeys::default();
        (0..1000_u32)
            .for_each(|index| keys.add(DbIndex::default(), &index.to_le_bytes().repeat(4096), 1));
        assert!(keys.name_bytes <= MAX_NAME_BYTES);
    }
}
