//! Who has read each key since it last changed.
//!
//! A key and the sorted numbers of its readers are one allocation, in a dict that resizes in steps.
//! A client that goes is not searched for: its number is dropped when a list that has it grows long.

use ruddle_datatypes::dict::{Dict, Entry, Record};

/// Big-endian, so that bytes sort as numbers do.
type Number = [u8; 8];

/// A key and its readers.
pub(super) struct Read(Record);

impl Read {
    pub(super) fn key(&self) -> &[u8] {
        self.0.view().key()
    }

    pub(super) fn readers(&self) -> impl ExactSizeIterator<Item = u64> {
        numbers(self.0.view().value()).iter().map(|&number| u64::from_be_bytes(number))
    }
}

fn numbers(value: &[u8]) -> &[Number] {
    value.as_chunks().0
}

#[derive(Default)]
pub(super) struct Readers {
    keys: Dict<Record>,
    pairs: usize,
}

impl Readers {
    pub(super) fn key_count(&self) -> usize {
        self.keys.len()
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.keys.iter().map(|record| record.key())
    }

    /// The readers of each key, summed.
    pub(super) fn pair_count(&self) -> usize {
        self.pairs
    }

    pub(super) fn add(&mut self, key: &[u8], reader: u64, is_tracking: impl Fn(u64) -> bool) {
        let reader = reader.to_be_bytes();
        let mut entry = match self.keys.entry(key) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(entry) => {
                entry.insert(Record::new((), key, &reader));
                self.pairs += 1;
                return;
            }
        };
        let old = numbers(entry.get().value());
        let Err(place) = old.binary_search(&reader) else { return };
        let mut new = [&old[..place], &[reader], &old[place..]].concat();
        if new.len().is_power_of_two() {
            new.retain(|&number| is_tracking(u64::from_be_bytes(number)));
        }
        self.pairs = self.pairs - old.len() + new.len();
        entry.update(|record| record.set_value(new.as_flattened()));
    }

    pub(super) fn take(&mut self, key: &[u8]) -> Option<Read> {
        self.keys.remove(key).map(|record| self.taken(record))
    }

    pub(super) fn take_random(&mut self) -> Option<Read> {
        self.keys.remove_random().map(|record| self.taken(record))
    }

    fn taken(&mut self, record: Record) -> Read {
        let read = Read(record);
        self.pairs -= read.readers().len();
        read
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clients_that_come_and_go_do_not_pile_up() {
        let mut readers = Readers::default();
        for passer in (1..1000).rev() {
            for reader in [passer, 5000, passer] {
                readers.add(b"hot", reader, |it| it == passer || it == 5000);
            }
        }
        assert!(readers.pair_count() <= 4);
        let left: Vec<_> = readers.take(b"hot").unwrap().readers().collect();
        assert_eq!((left[0], left.last(), readers.pair_count()), (1, Some(&5000), 0));
    }
}
