use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::defrag::tests::MoveAll;

const LIMITS: SetLimits =
    SetLimits { max_intset_entries: 24, max_listpack_entries: 16, max_listpack_value: 8 };

type Model = BTreeSet<Vec<u8>>;

fn contents<'a>(members: impl IntoIterator<Item = Element<'a>>) -> Model {
    let mut model = Model::new();
    members.into_iter().for_each(|member| assert!(model.insert(member.to_vec()), "a repeat"));
    model
}

/// Integers only, short strings too, or long strings too, by `kind`.
fn member(rng: &mut fastrand::Rng, kind: u64, range: u32) -> Vec<u8> {
    let number = rng.u32(..range);
    match rng.u64(..=kind % 3) {
        0 => format!("{number}"),
        1 => format!("0{number}"),
        _ => format!("{number:>9}"),
    }
    .into_bytes()
}

fn set_of(members: &[&str]) -> Set {
    let mut set = Set::new();
    set.insert_all(&members.iter().map(|it| it.as_bytes()).collect::<Vec<_>>(), LIMITS);
    set
}

#[test]
fn agrees_with_a_btree_set() {
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut set, mut model) = (Set::new(), Model::new());
        let range = rng.u32(2..80);
        for _ in 0..200 {
            let (one, other) = (member(&mut rng, seed, range), member(&mut rng, seed, range));
            match rng.u8(..20) {
                0 => {
                    let count = rng.usize(..6);
                    let left = model.len().saturating_sub(count);
                    set.pop(count, |member| assert!(model.remove(&*member.text())));
                    assert_eq!(model.len(), left);
                }
                1 => {
                    let count = rng.usize(..40) >> rng.u8(..4);
                    let sample = contents(set.sample(count));
                    assert!(sample.is_subset(&model) && sample.len() == count.min(model.len()));
                }
                2 => {
                    let added = set.insert_all(&[&one, &other], LIMITS);
                    let expected = [&one, &other].map(|it| usize::from(model.insert(it.clone())));
                    assert_eq!(added, expected.iter().sum());
                }
                3..8 => assert_eq!(set.remove(&*one), model.remove(&one)),
                _ => assert_eq!(set.insert(&*one, LIMITS), model.insert(one)),
            }
            assert_eq!(set.contains(&*other), model.contains(&other));
            assert_eq!((set.len(), set.iter().len()), (model.len(), model.len()));
        }
        MoveAll::pass(&mut set);
        assert_eq!(contents(&set.clone()), model, "seed {seed}");
        let (mut scanned, mut cursor) = (Vec::new(), 0);
        while {
            cursor = set.scan(cursor, |member| scanned.push(member));
            cursor != 0
        } {}
        assert_eq!(contents(scanned), model, "seed {seed}");
    }
}

#[test]
fn algebra_agrees_with_btree_sets() {
    for seed in 0..150 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let owned = [(); 4].map(|()| {
            let (mut set, kind) = (Set::new(), rng.u64(..3));
            for _ in 0..rng.usize(..90) >> rng.u8(..4) {
                set.insert(&*member(&mut rng, kind, 30), LIMITS);
            }
            set
        });
        let sets: Vec<&Set> = (0..rng.usize(1..7)).map(|_| &owned[rng.usize(..4)]).collect();
        let fold = |combine: fn(&Model, &Model) -> Model| {
            sets.iter().map(|&set| contents(set)).reduce(|a, b| combine(&a, &b)).unwrap()
        };
        assert_eq!(contents(&Set::intersection(&sets, LIMITS)), fold(|a, b| a & b));
        assert_eq!(contents(&Set::union(&sets, LIMITS)), fold(|a, b| a | b));
        assert_eq!(contents(&sets[0].difference(&sets[1..], LIMITS)), fold(|a, b| a - b));
    }
}

#[test]
fn algebra_of_sets_large_enough_to_prefetch() {
    let multiples = |step| {
        let mut set = Set::new();
        (0..30_010).step_by(step).for_each(|number: i64| _ = set.insert(number, LIMITS));
        set
    };
    let (twos, threes) = (multiples(2), multiples(3));
    let sixes = contents(&multiples(6));
    assert_eq!(contents(&Set::intersection(&[&twos, &threes], LIMITS)), sixes);
    assert_eq!(contents(&twos.difference(&[&threes], LIMITS)), &contents(&twos) - &sixes);
}

#[test]
fn converts_at_the_limits() {
    assert_eq!(size_of::<Option<Set>>(), 2 * size_of::<usize>());
    let grown = |count: i64, last: &[u8]| {
        let mut set = Set::new();
        (0..count).for_each(|number| _ = set.insert(number, LIMITS));
        set.insert(last, LIMITS);
        set.encoding()
    };
    assert_eq!(grown(23, b"-1"), Encoding::Intset);
    assert_eq!(grown(24, b"-1"), Encoding::Hashtable);
    assert_eq!(grown(15, b"12345678"), Encoding::Intset);
    assert_eq!(grown(15, b"abcdefgh"), Encoding::Listpack);
    assert_eq!(grown(16, b"a"), Encoding::Hashtable);
    assert_eq!(grown(1, b"abcdefghi"), Encoding::Hashtable);
    assert_eq!(set_of(&["123456789", "a"]).encoding(), Encoding::Hashtable);
    assert_eq!(set_of(&["a"; 17]).encoding(), Encoding::Hashtable);
}

#[test]
fn a_stored_listpack_with_a_repeat_is_refused() {
    let pack = |members: &[i64]| members.iter().map(|&it| Element::from(it)).collect();
    assert!(Set::from_listpack(pack(&[1, 2, 1]), LIMITS).is_err());
    assert_eq!(Set::from_listpack(pack(&[1, 2]), LIMITS).unwrap().len(), 2);
}

#[test]
fn random_members_are_evenly_drawn_in_every_form() {
    fastrand::seed(3);
    for last in ["4", "d", "a long one"] {
        let set = set_of(&["1", "2", "3", last]);
        let mut members: Vec<_> = set.draws().take(1000).map(Element::to_vec).collect();
        for _ in 0..500 {
            members.extend(set.sample(2).into_iter().map(Element::to_vec));
            set.clone().pop(1, |member| members.push(member.to_vec()));
            set.clone().pop(3, |member| members.push(member.to_vec()));
        }
        let mut counts = BTreeMap::new();
        members.into_iter().for_each(|member| *counts.entry(member).or_insert(0) += 1);
        assert!(counts.values().all(|count| (850..1150).contains(count)), "{counts:?}");
    }
    assert_eq!(Set::new().draws().next(), None);
}

#[test]
fn integers_are_stored_as_the_intset_that_redis_would_have() {
    for seed in 0..100 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut set, mut intset, limits) = (Set::new(), Intset::new(), SetLimits::default());
        let (around, bits) = (rng.choice([0, 32_700, i64::MIN, i64::MAX]).unwrap(), rng.u8(..64));
        for _ in 0..100 {
            let integer = around.saturating_add(rng.i64(..) >> rng.u8(bits..64));
            match intset.get(rng.usize(..2 * intset.len() + 1)) {
                Some(member) => assert!(set.remove(member) && intset.remove(member)),
                None => assert_eq!(set.insert(integer, limits), intset.insert(integer)),
            }
            assert_eq!(set.to_intset().unwrap().as_bytes(), intset.as_bytes());
            if rng.u8(..10) == 0 {
                set = Set::from_intset(intset.clone(), limits);
            }
        }
    }
}
