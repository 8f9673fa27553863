use std::collections::{HashMap, HashSet};
use std::ptr::NonNull;

use super::*;
use crate::CompactString;
use crate::defrag::Defragment;
use crate::defrag::tests::MoveAll;

fn key(number: usize) -> Vec<u8> {
    format!("key:{number}").into_bytes()
}

#[test]
fn follows_a_map_through_growing_and_shrinking() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut dict = Dict::<Record<u32>>::new();
    let (mut model, mut cursor) = (HashMap::new(), 0);
    for insert_percent in [90, 5, 70, 0] {
        for round in 0..30_000 {
            let key = key(random.usize(..5_000));
            if random.u32(..100) < insert_percent {
                let value = vec![7; random.usize(..300)];
                let old = dict.insert(Record::new(round, &key, &value));
                let old = old.map(|old| (old.view().meta(), old.view().value().to_vec()));
                assert_eq!(old, model.insert(key, (round, value)));
            } else {
                assert_eq!(dict.remove(&key).is_some(), model.remove(&key).is_some());
            }
            cursor = dict.defragment_with(cursor, &mut MoveAll::default(), |record, mover| {
                _ = record.defragment(0, mover)
            });
            assert_eq!(dict.len(), model.len());
        }
        let contents = |dict: &Dict<Record<u32>>| -> HashMap<_, _> {
            dict.iter()
                .map(|item| (item.key().to_vec(), (item.meta(), item.value().to_vec())))
                .collect()
        };
        assert_eq!(contents(&dict), model);
        assert_eq!(contents(&dict.clone()), model);
        assert_eq!(dict.item_bytes, dict.iter().map(Record::heap_bytes_of).sum());
    }
    while dict.rehash(100) {}
    assert!(dict.table_bytes() < 2048, "{} bytes for {} items", dict.table_bytes(), dict.len());
}

#[test]
fn a_scan_sees_every_lasting_item_while_the_table_resizes() {
    for growing in [true, false] {
        let passing = 1_000..80_000;
        let start = if growing { 0..passing.start } else { 0..passing.end };
        let mut dict: Dict<_> = start.map(|number| CompactString::new(&key(number))).collect();
        let (mut seen, mut cursor, mut passing) = (HashSet::new(), 0, passing);
        loop {
            cursor = dict.scan(cursor, |item| _ = seen.insert(item.to_vec()));
            if cursor == 0 {
                break;
            }
            for key in passing.by_ref().take(40).map(key) {
                drop(if growing {
                    dict.insert(CompactString::new(&key))
                } else {
                    dict.remove(&key)
                });
            }
        }
        assert!((0..1_000).all(|number| seen.contains(&key(number))));
    }
}

#[test]
fn random_items_are_evenly_drawn_even_in_mid_resize() {
    fastrand::seed(2);
    let mut dict = Dict::new();
    let mut keys = (0..).map(|number| CompactString::new(&key(number)));
    while dict.len() < 120 || !dict.is_resizing() {
        dict.insert(keys.next().unwrap());
    }
    // These move some of the buckets.
    for key in keys.take(3) {
        dict.insert(key);
    }
    assert!(dict.is_resizing());
    let mut draws = HashMap::new();
    for _ in 0..dict.len() * 400 {
        *draws.entry(dict.random().unwrap()).or_insert(0) += 1;
    }
    assert_eq!(draws.len(), dict.len());
    assert!(draws.values().all(|count| (200..600).contains(count)), "{draws:?}");
}

/// A record that is flagged when its meta says so.
#[derive(Clone)]
struct Flagged(Record<bool>);

// SAFETY: everything but the flag is left to `Record`.
unsafe impl Item for Flagged {
    type Ref<'a> = RecordRef<'a, bool>;

    fn into_raw(self) -> NonNull<u8> {
        self.0.into_raw()
    }

    unsafe fn from_raw(raw: NonNull<u8>) -> Self {
        // SAFETY: the caller's promise is the one that `Record` asks for.
        Self(unsafe { Record::from_raw(raw) })
    }

    unsafe fn view_raw<'a>(raw: NonNull<u8>) -> Self::Ref<'a> {
        // SAFETY: as above.
        unsafe { Record::view_raw(raw) }
    }

    fn key_of<'a>(item: Self::Ref<'a>) -> &'a [u8]
    where
        Self: 'a,
    {
        item.key()
    }

    fn heap_bytes_of(item: Self::Ref<'_>) -> usize {
        Record::heap_bytes_of(item)
    }

    fn deadline_of(item: Self::Ref<'_>) -> Option<i64> {
        item.meta().then_some(0)
    }
}

/// Recounts everything that the dict keeps a running count of.
fn assert_counts(dict: &Dict<Flagged>) {
    let (mut links, mut len) = (0, 0);
    for table in dict.resize.iter().map(|resize| &resize.table).chain([&dict.table]) {
        let (mut position, mut flagged) = (0, 0);
        while position < table::END {
            if let Some(head) = table.bucket(position) {
                links += head.chain().count() - 1;
                assert!(head.chain().all(|bucket| bucket.link().is_none() || bucket.len() == 8));
                assert!(head.chain().skip(1).all(|bucket| bucket.len() >= 2));
                for slot in head.chain().flat_map(Bucket::own_slots) {
                    assert_eq!(slot.is_flagged(), dict.view(slot).meta());
                    flagged += usize::from(slot.is_flagged());
                    len += 1;
                }
            }
            if table.bucket_end(position) == table.segment_end(position) {
                assert_eq!(table.deadlines(position).map_or(0, |it| it.items), flagged);
                flagged = 0;
            }
            position = table.bucket_end(position);
        }
    }
    assert_eq!((links, len), (dict.links, dict.len()));
    assert_eq!(dict.flagged_len(), dict.iter().filter(|item| item.meta()).count());
    assert_eq!(dict.item_bytes, dict.iter().map(Flagged::heap_bytes_of).sum());
}

#[test]
fn every_operation_keeps_the_counts_and_the_flags() {
    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut dict = Dict::<Flagged>::new();
        let mut model = HashMap::new();
        for step in 0..1_200 {
            // Every length up to 40, to pass through each way of comparing keys.
            let number = random.usize(..400);
            let key = format!("{number:0width$}", width = number % 41).into_bytes();
            let (flag, value) = (random.u8(..4) == 0, vec![step as u8; random.usize(..3) * 130]);
            let growing = step % 600 < 350;
            match (random.u16(..200), dict.entry(&key)) {
                (0, _) => {
                    // Past 32768 items a table has several segments.
                    dict.reserve(if seed % 8 == 0 { 70_000 } else { random.usize(..2_000) });
                }
                (1, _) => _ = dict.rehash(random.usize(..50)),
                (2, _) => dict = dict.clone(),
                (3..100, Entry::Occupied(mut entry)) => {
                    entry.update(|item| {
                        item.0.set_meta(flag);
                        item.0.set_value(&value);
                    });
                    assert!(model.insert(key.clone(), (flag, value)).is_some());
                }
                (_, Entry::Occupied(entry)) if growing => {
                    entry.vacate().1.insert(Flagged(Record::new(flag, &key, &value)));
                    assert!(model.insert(key.clone(), (flag, value)).is_some());
                }
                (_, Entry::Vacant(entry)) if growing => {
                    entry.insert(Flagged(Record::new(flag, &key, &value)));
                    assert!(model.insert(key.clone(), (flag, value)).is_none());
                }
                _ => match dict.remove_random() {
                    Some(item) => assert!(model.remove(item.0.view().key()).is_some()),
                    None => assert!(model.is_empty()),
                },
            }
            let found = dict.get(&key).map(|item| (item.meta(), item.value().to_vec()));
            assert_eq!(found.as_ref(), model.get(&key), "seed {seed}");
            if step % 97 == 0 {
                assert_counts(&dict);
                let (mut seen, mut cursor) = (HashSet::new(), 0);
                while {
                    cursor = dict.scan_flagged(cursor, |item| _ = seen.insert(item.key()));
                    cursor != 0
                } {}
                let flagged = model.iter().filter(|(_, (flag, _))| *flag).map(|(key, _)| &key[..]);
                assert_eq!(seen, flagged.collect(), "seed {seed}");
            }
        }
    }
}

#[test]
fn a_panic_in_an_update_leaves_the_item_in_place() {
    let mut dict: Dict<_> = [Flagged(Record::new(false, b"key", b"old"))].into_iter().collect();
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        let Entry::Occupied(mut entry) = dict.entry(b"key") else { return };
        entry.update(|item| {
            *item = Flagged(Record::new(true, b"key", b"longer"));
            std::panic::resume_unwind(Box::new(()));
        });
    }));
    assert!(outcome.is_err());
    assert_eq!(dict.get(b"key").unwrap().value(), b"longer");
    assert_counts(&dict);
}

#[test]
fn any_cursor_leads_to_the_end_of_a_scan() {
    for len in [0, 1, 135] {
        let dict: Dict<_> = (0..len).map(|number| CompactString::new(&key(number))).collect();
        for start in [1, table::END - 1, table::END, u64::MAX] {
            let cursors = std::iter::successors(Some(start), |&at| Some(dict.scan(at, drop)));
            assert!(cursors.take(200).any(|cursor| cursor == 0));
        }
    }
}

#[test]
fn keys_that_differ_in_one_byte_are_told_apart() {
    for length in 0..40 {
        let key = vec![1; length];
        assert!(same_bytes(&key, &key.clone()) && !same_bytes(&key, &vec![1; length + 1]));
        for index in 0..length {
            let mut other = key.clone();
            other[index] = 2;
            assert!(!same_bytes(&key, &other), "byte {index} of {length}");
        }
    }
}

#[test]
fn a_copy_finds_every_item_at_any_stage_of_growing_and_shrinking() {
    let mut dict = Dict::<Record>::new();
    for step in 0..1200_u32 {
        match step.checked_sub(600) {
            None => drop(dict.insert(Record::new((), &step.to_le_bytes(), b""))),
            Some(key) => drop(dict.remove(&key.to_le_bytes())),
        }
        let copy = dict.clone();
        assert_eq!((copy.len(), copy.iter().count()), (dict.len(), dict.len()));
        assert!(dict.iter().all(|record| copy.contains(record.key())), "{step}");
    }
}
