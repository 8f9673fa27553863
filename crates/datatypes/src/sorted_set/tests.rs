use std::collections::{HashMap, HashSet};

use fastrand::Rng;

use super::*;
use crate::defrag::tests::MoveAll;

const ALWAYS_PACKED: SortedSetLimits =
    SortedSetLimits { max_listpack_entries: usize::MAX, max_listpack_value: usize::MAX };
const NEVER_PACKED: SortedSetLimits =
    SortedSetLimits { max_listpack_entries: 0, max_listpack_value: 0 };

type Pair = (f64, Vec<u8>);

#[derive(Default)]
struct Model {
    sorted: Vec<Pair>,
    scores: HashMap<Vec<u8>, f64>,
}

impl Model {
    fn rank(&self, score: f64, name: &[u8]) -> usize {
        self.sorted.partition_point(|other| (other.0, &other.1[..]) < (score, name))
    }

    fn remove(&mut self, name: &[u8]) -> Option<f64> {
        let score = self.scores.remove(name)?;
        Some(self.sorted.remove(self.rank(score, name)).0)
    }

    fn insert(&mut self, name: &[u8], score: f64) -> Option<f64> {
        let old = self.remove(name);
        self.sorted.insert(self.rank(score, name), (score, name.to_vec()));
        self.scores.insert(name.to_vec(), score);
        old
    }
}

fn pairs<'a>(entries: impl Iterator<Item = Entry<'a>>) -> Vec<Pair> {
    entries.map(|entry| (entry.score(), entry.member().to_vec())).collect()
}

fn bound<T>(rng: &mut Rng, value: T) -> Bound<T> {
    match rng.u8(..9) {
        0 => Bound::Unbounded,
        1..5 => Bound::Included(value),
        _ => Bound::Excluded(value),
    }
}

/// Grows a set towards `names` members and shrinks it again, checking every answer on the way.
fn exercise(limits: SortedSetLimits, names: u32, score: fn(&mut Rng) -> f64) {
    let rng = &mut Rng::with_seed(u64::from(names));
    let name = |rng: &mut Rng| match rng.u32(..names) {
        number if number % 3 == 0 => number.to_string().into_bytes(),
        number => format!("member:{number}").into_bytes(),
    };
    let (mut set, mut model) = (SortedSet::new(), Model::default());
    let (steps, mut cursor) = ((names * 3).max(2000), 0);
    for step in 0..steps {
        cursor = set.defragment(cursor, &mut MoveAll::default());
        let (member, len) = (name(rng), model.sorted.len());
        match rng.u8(..40) + if step < steps * 2 / 3 { 0 } else { 24 } {
            0..30 => {
                let score = score(rng);
                assert_eq!(set.insert(&member, score, limits), model.insert(&member, score));
            }
            30 => {
                let scores = [score(rng), score(rng)].map(|score| bound(rng, score));
                let scores = (scores[0], scores[1]);
                let inside = (0..len).filter(|&rank| scores.contains(&model.sorted[rank].0));
                assert!(set.ranks_by_score(scores).eq(inside), "{scores:?}");
            }
            31 if len > 0 && model.sorted[0].0 == model.sorted[len - 1].0 => {
                let other = name(rng);
                let names = (bound(rng, &member[..]), bound(rng, &other[..]));
                let has = |name: &[u8]| RangeBounds::<[u8]>::contains(&names, name);
                let inside = (0..len).filter(|&rank| has(&model.sorted[rank].1));
                let direction =
                    if rng.bool() { Direction::Ascending } else { Direction::Descending };
                assert!(set.ranks_by_name(names, direction).eq(inside), "{names:?}");
            }
            31..35 => {
                let expected = model.scores.get(&member).map(|&at| (model.rank(at, &member), at));
                assert_eq!(set.rank(&member), expected);
                assert_eq!(set.score(&member), expected.map(|(_, score)| score));
            }
            35 => {
                let start = rng.usize(..=len);
                let mut entries = set.range(start..start + 150);
                let mut expected = model.sorted[start..len.min(start + 150)].iter().cloned();
                while entries.len() > 0 {
                    let count = rng.usize(..40);
                    assert!(expected.by_ref().take(count).eq(pairs(entries.by_ref().take(count))));
                    let back = pairs(entries.by_ref().rev().take(count));
                    assert!(expected.by_ref().rev().take(count).eq(back));
                }
                assert_eq!(expected.len(), 0);
            }
            60.. => {
                let start = if rng.bool() { 0 } else { rng.usize(..=len) };
                let end = start + rng.usize(..=len / 60 + 1);
                assert_eq!(set.remove_range(start..end), end.min(len) - start);
                for (_, name) in model.sorted.drain(start..end.min(len)) {
                    model.scores.remove(&name);
                }
            }
            _ => assert_eq!(set.remove(&member), model.remove(&member)),
        }
        assert_eq!(set.len(), model.sorted.len());
        if step % (steps / 12) == 0 {
            assert_eq!(pairs(set.iter()), model.sorted);
            assert_eq!(pairs(set.clone().iter()), model.sorted);
            let sorted: Vec<_> = set.iter().map(|entry| (entry.score(), entry.member())).collect();
            assert_eq!(pairs(SortedSet::from_sorted(&sorted, limits).iter()), model.sorted);
        }
    }
}

fn awkward_score(rng: &mut Rng) -> f64 {
    let score = match rng.u8(..6) {
        0 => [0.0, f64::INFINITY, f64::MAX, 5e-324, 9.3e18, 4e18][rng.usize(..6)],
        1 => f64::from_bits(rng.u64(..f64::INFINITY.to_bits())),
        2 => 1.0 + f64::EPSILON * f64::from(rng.u8(..)),
        3 => rng.f64(),
        _ => f64::from(rng.u8(..20)),
    };
    if rng.bool() { score } else { -score }
}

#[test]
fn a_listpack_matches_the_model() {
    exercise(ALWAYS_PACKED, 60, awkward_score);
    exercise(ALWAYS_PACKED, 60, |_| 7.5);
    exercise(ALWAYS_PACKED, 60, |rng| f64::from(rng.i32(..) >> rng.u8(8..32)) / 100.0);
    exercise(ALWAYS_PACKED, 8, |rng| (rng.i64(..) >> rng.u8(..64)) as f64);
}

#[test]
fn a_skiplist_matches_the_model() {
    exercise(NEVER_PACKED, 100, awkward_score);
    exercise(SortedSetLimits::default(), 7000, awkward_score);
    exercise(SortedSetLimits::default(), 5000, |rng| rng.f64());
    exercise(SortedSetLimits::default(), 5000, |_| 0.0);
}

fn of_numbers(numbers: impl Iterator<Item = u32>) -> SortedSet {
    let mut set = SortedSet::new();
    for number in numbers {
        set.insert(format!("{number:016}").as_bytes(), number.into(), SortedSetLimits::default());
    }
    set
}

#[test]
fn a_member_of_16_bytes_costs_about_60_and_gives_them_back() {
    const LEN: u32 = 70_000;
    let mut shuffled: Vec<u32> = (0..LEN).collect();
    Rng::with_seed(1).shuffle(&mut shuffled);
    let sets = [
        (of_numbers(shuffled.iter().copied()), 62),
        (of_numbers(0..LEN), 58),
        (of_numbers((0..LEN).rev()), 58),
    ];
    for (mut set, most_bytes) in sets {
        assert!(set.iter().map(Entry::score).eq((0..LEN).map(f64::from)));
        assert!(set.heap_bytes() / set.len() <= most_bytes, "{}", set.heap_bytes() / set.len());
        for number in shuffled.iter().filter(|&number| number % 100 != 0) {
            set.remove(format!("{number:016}").as_bytes());
        }
        assert!(set.iter().map(Entry::score).eq((0..LEN).step_by(100).map(f64::from)));
        assert!(set.heap_bytes() / set.len() < 150, "{}", set.heap_bytes() / set.len());
        assert_eq!(set.remove_range(0..usize::MAX), 700);
        assert!(set.iter().next().is_none());
    }
}

#[test]
fn either_limit_ends_the_listpack() {
    assert_eq!(of_numbers(0..128).encoding(), Encoding::Listpack);
    assert_eq!(of_numbers(0..129).encoding(), Encoding::Skiplist);
    for (len, encoding) in [(64, Encoding::Listpack), (65, Encoding::Skiplist)] {
        let mut set = of_numbers(0..3);
        set.insert(&vec![b'x'; len], 1.5, SortedSetLimits::default());
        assert_eq!((set.encoding(), set.len()), (encoding, 4));
    }
    assert!(size_of::<Option<SortedSet>>() <= 16);
}

#[test]
fn a_scan_visits_every_member() {
    for len in [5, 500] {
        let (set, mut seen) = (of_numbers(0..len), Vec::new());
        let mut cursor = set.scan(0, |entry| seen.push(entry.score() as u32));
        while cursor != 0 {
            cursor = set.scan(cursor, |entry| seen.push(entry.score() as u32));
        }
        seen.sort_unstable();
        assert!(seen.into_iter().eq(0..len));
    }
}

#[test]
fn samples_are_distinct_and_draws_reach_every_member() {
    for len in [5, 200] {
        let set = of_numbers(0..len);
        let distinct = |entries: Vec<Entry<'_>>| {
            entries.iter().map(|entry| entry.score() as u32).collect::<HashSet<_>>().len()
        };
        assert_eq!([4, 999].map(|count| distinct(set.sample(count))), [4, set.len()]);
        assert_eq!(distinct(set.draws().take(20_000).collect()), set.len());
    }
    assert!(SortedSet::new().draws().next().is_none());
}

#[test]
fn a_foreign_listpack_is_checked() {
    let load = |text: &str, limits| {
        let pack = text.split(' ').map(|word| Element::parse(word.as_bytes())).collect();
        SortedSet::from_listpack(pack, limits).map(|set| (set.encoding(), set.len()))
    };
    assert_eq!(load("b -inf a 1 c 1e+21", ALWAYS_PACKED), Ok((Encoding::Listpack, 3)));
    assert_eq!(load("a 1 b 1", NEVER_PACKED), Ok((Encoding::Skiplist, 2)));
    assert_eq!(load("a 1 b", ALWAYS_PACKED), Err(InvalidSortedSet::Score));
    assert_eq!(load("a nan", ALWAYS_PACKED), Err(InvalidSortedSet::Score));
    assert_eq!(load("b 1 a 1", ALWAYS_PACKED), Err(InvalidSortedSet::Order));
    assert_eq!(load("a 1 b 2 a 3", ALWAYS_PACKED), Err(InvalidSortedSet::Duplicate));
}
