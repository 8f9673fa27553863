use fastrand::Rng;

use super::*;
use crate::hash::{Expiry, Field};
use crate::sorted_set::Entry;
use crate::{Hash, Set, SortedSet};

/// Reads a frozen collection between bursts of `write`, which is told whether to favour growth.
/// The bursts are long enough to resize the table in both directions.
fn read_under_writes<C: Freeze, M>(
    collection: &mut C,
    random: &mut Rng,
    mut write: impl FnMut(&mut C, &mut Rng, bool),
    describe: impl Fn(C::Member<'_>) -> M,
) -> Vec<M> {
    assert!(collection.freeze());
    let (mut read, mut has_more) = (Vec::new(), true);
    let (stride, burst) = (random.usize(1..60), [2, 20, 600][random.usize(..3)]);
    while has_more {
        let grows = random.u8(..3) == 0;
        (0..random.usize(..burst)).for_each(|_| write(collection, random, grows));
        let enough = read.len() + stride;
        has_more = collection.read_frozen(|member| {
            read.push(describe(member));
            if read.len() < enough { Demand::More } else { Demand::Enough }
        });
    }
    (0..50).for_each(|_| write(collection, random, true));
    assert!(!collection.read_frozen(|_| panic!("the cut has been read")));
    let summary = collection.frozen().unwrap();
    assert_eq!((summary.len, summary.kept_bytes), (read.len(), 0));
    assert!(collection.thaw().is_some() && collection.frozen().is_none());
    read
}

fn name(random: &mut Rng) -> Vec<u8> {
    format!("m{}", random.u32(..1500)).into_bytes()
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

#[test]
fn a_frozen_hash_is_read_as_it_was() {
    let write = |hash: &mut Hash, random: &mut Rng, grows: bool| match random.u8(..8) {
        _ if grows => {
            let expiry = [Expiry::Never, Expiry::Keep, Expiry::At(random.i64(1..99))];
            let value = vec![random.u8(..); random.usize(1..3)];
            hash.insert_with(&name(random), &value, expiry[random.usize(..3)], Default::default());
        }
        0 => _ = hash.set_deadline(&name(random), random.bool().then(|| random.i64(1..99))),
        1 => _ = hash.remove_expired(random.i64(1..99), 5, |_| {}),
        _ => _ = hash.remove(&name(random)),
    };
    let describe = |it: Field<'_>| (it.name.to_vec(), it.value.to_vec(), it.deadline_ms);
    for seed in 0..30 {
        let (random, mut hash) = (&mut Rng::with_seed(seed), Hash::new());
        (0..1500).for_each(|_| write(&mut hash, random, true));
        let at_cut = sorted(hash.iter().map(describe).collect());
        assert!(sorted(read_under_writes(&mut hash, random, write, describe)) == at_cut, "{seed}");
    }
}

#[test]
fn a_frozen_set_is_read_as_it_was() {
    let write = |set: &mut Set, random: &mut Rng, grows: bool| match random.u8(..8) {
        _ if grows => _ = set.insert(&name(random)[..], Default::default()),
        0 => set.pop(random.usize(..20), |_| {}),
        _ => _ = set.remove(&name(random)[..]),
    };
    for seed in 0..30 {
        let (random, mut set) = (&mut Rng::with_seed(seed), Set::new());
        (0..300 + 40 * seed).for_each(|_| write(&mut set, random, true));
        let at_cut = sorted(set.iter().map(|member| member.to_vec()).collect());
        let read = read_under_writes(&mut set, random, write, |member| member.to_vec());
        assert!(sorted(read) == at_cut, "seed {seed}");
    }
}

#[test]
fn a_frozen_sorted_set_is_read_as_it_was_and_in_order() {
    let write = |set: &mut SortedSet, random: &mut Rng, grows: bool| match random.u8(..8) {
        _ if grows => {
            let scores = [f64::NEG_INFINITY, -0.0, 0.0, f64::INFINITY, random.i8(..).into()];
            set.insert(&name(random), scores[random.usize(..20).min(4)], Default::default());
        }
        0 => {
            let start = random.usize(..=set.len());
            set.remove_range(start..start + random.usize(..10));
        }
        _ => _ = set.remove(&name(random)),
    };
    let describe = |entry: Entry<'_>| (entry.score().to_bits(), entry.member().to_vec());
    for seed in 0..30 {
        let (random, mut set) = (&mut Rng::with_seed(seed), SortedSet::new());
        (0..1000).for_each(|_| write(&mut set, random, true));
        let at_cut: Vec<_> = set.iter().rev().map(describe).collect();
        assert!(read_under_writes(&mut set, random, write, describe) == at_cut, "seed {seed}");
    }
}

#[test]
fn a_write_keeps_about_one_member_and_a_clone_keeps_none() {
    let mut hash = Hash::new();
    let set = |hash: &mut Hash, n: u32| hash.insert(&n.to_be_bytes(), b"12", Default::default());
    (0..50_000).for_each(|number| _ = set(&mut hash, number));
    assert!(hash.freeze());
    (0..1000).for_each(|number| _ = set(&mut hash, number));
    assert!((24_000..34_000).contains(&hash.frozen().unwrap().kept_bytes));
    assert!(hash.clone().frozen().is_none() && !Hash::new().freeze());
}
