use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::defrag::tests::MoveAll;

type Model = BTreeMap<u64, Vec<u8>>;

fn texts<'a>(elements: impl Iterator<Item = Element<'a>>) -> Vec<(u64, Vec<u8>)> {
    elements.map(|(index, value)| (index, value.text().to_vec())).collect()
}

fn check(array: &Array, model: &Model, range: Range<u64>) {
    assert_eq!(texts(array.iter()), Vec::from_iter(model.clone()));
    assert_eq!(array.count(), model.len());
    assert_eq!(array.len(), model.last_key_value().map_or(0, |(last, _)| last + 1));
    let found = array.get(range.start).map(|value| value.text().to_vec());
    assert_eq!(found.as_ref(), model.get(&range.start));

    let mut expected = Vec::from_iter(model.range(range.clone()).map(|(i, v)| (*i, v.clone())));
    assert_eq!(array.count_in(range.clone()), expected.len());
    assert_eq!(texts(array.range(range.clone())), expected);
    if let Some(sum) = array.fold_integers(range.clone(), 0, |a, b| Some(a.wrapping_add(b))) {
        let integers = expected.iter().map(|(_, text)| crate::number::parse_integer(text).unwrap());
        assert_eq!(sum, integers.fold(0, i64::wrapping_add));
    }
    expected.reverse();
    assert_eq!(texts(array.range_rev(range)), expected);

    let slices = Vec::from_iter(array.0.slices.iter_from(0));
    assert_eq!(array.0.slices_bytes, slices.iter().map(|(_, it)| it.heap_bytes()).sum::<usize>());
    assert!(slices.first().is_none_or(|(bound, _)| *bound == 0));
    assert!(slices.iter().all(|(bound, slice)| *bound <= slice.first_index()));
    assert!(slices.windows(2).all(|pair| pair[0].1.last_index() < pair[1].0));
}

fn random_value(rng: &mut Rng, style: u64) -> Vec<u8> {
    match if rng.u8(..40) == 0 { rng.u64(..6) } else { style } {
        0 => (rng.i64(..) >> rng.u32(..64)).to_string().into(),
        1 => format!("{}.{:02}", rng.i32(..) >> rng.u32(..32), rng.u8(..100)).into(),
        2 => vec![rng.u8(..); 5],
        3 => vec![rng.u8(..); rng.usize(..12)],
        4 => vec![rng.u8(..); rng.usize(..2 * slice::MAX_BYTES)],
        _ => Vec::new(),
    }
}

#[test]
fn behaves_like_a_tree_and_leaves_its_clones_alone() {
    for seed in 0..48 {
        let mut rng = Rng::with_seed(seed);
        let (mut array, mut model) = (Array::new(), Model::new());
        let mut clone = (array.clone(), model.clone());
        let (base, stride) =
            [(0, 1), (200, 3), (5, MAX_INDEX / 151), (MAX_INDEX - 150, 1)][seed as usize % 4];
        let mut step = 0_u64;
        for round in 0..500 {
            step = match round / 50 % 3 {
                0 => (step + 1) % 151,
                1 => (step + 150) % 151,
                _ => rng.u64(..151),
            };
            let index = base + step * stride;
            let range = index..index.saturating_add(rng.u64(..40).saturating_mul(stride));
            if rng.u8(..10) < [10, 7, 1, 6][round / 125] {
                let value = random_value(&mut rng, seed / 4 % 6);
                assert_eq!(array.set(index, &value), model.insert(index, value).is_none());
            } else if rng.u8(..12) > 0 {
                assert_eq!(array.remove(index), model.remove(&index).is_some());
            } else {
                let removed = model.extract_if(range.clone(), |_, _| true).count();
                assert_eq!(array.remove_range(range.clone()), removed);
            }
            if rng.u8(..40) == 0 {
                MoveAll::pass(&mut array);
                check(&clone.0, &clone.1, range.clone());
                clone = (array.clone(), model.clone());
            }
            check(&array, &model, range);
        }
    }
}

#[test]
fn every_string_comes_back_as_it_was_set() {
    let numbers = "0 -1 127 128 -128 -129 9223372036854775807 -9223372036854775808 0.0 1.50 -0.5 \
        -0.000000000000000001 28823037615171174.3 -2.88230376151711743";
    let others = "-0 -0.0 01 01.5 1. .5 -.5 1.2.3 1.5e3 +1.5 - 28823037615171174.4 \
        0.0000000000000000001 9223372036854775808";
    for (texts, is_number) in [(numbers, true), (others, false)] {
        for text in texts.split(' ').map(str::as_bytes) {
            let array = Array::from_iter([(3, text)]);
            let value = array.get(3).unwrap();
            assert_eq!((&*value.text(), !matches!(value, Value::Bytes(_))), (text, is_number));
        }
    }
}

#[test]
fn filling_in_either_direction_leaves_the_slices_full() {
    const COUNT: u64 = 40 * slice::MAX_LEN as u64;
    for stride in [1, 1 << 50] {
        let rising = Vec::from_iter((0..COUNT).map(|step| step * stride));
        let falling = Vec::from_iter(rising.iter().copied().rev());
        let into_a_gap = [&rising[..slice::MAX_LEN], &falling[..]].concat();
        for order in [rising, falling, into_a_gap] {
            assert_eq!(Array::from_iter(order.into_iter().map(|it| (it, "7"))).slice_count(), 40);
        }
    }
}

#[test]
fn thinning_out_gives_the_memory_back() {
    let mut array = Array::from_iter((0..6400).map(|index| (index, "7")));
    (0..6400).filter(|index| index % 16 != 0).for_each(|index| assert!(array.remove(index)));
    assert!(array.slice_count() <= 400 / (slice::MAX_LEN / 2) + 1, "{}", array.slice_count());
    assert_eq!(array.remove_range(0..u64::MAX), 400);
    assert_eq!(array.heap_bytes(), Array::new().heap_bytes());
}

#[test]
fn a_pass_of_the_defragmenter_reaches_all_the_memory() {
    for count in [1, 3000] {
        let mut array = Array::from_iter((0..count).map(|index| (index, format!("v{index}"))));
        assert_eq!(MoveAll::pass(&mut array), array.heap_bytes());
    }
}

#[test]
fn a_ring_that_changes_size_keeps_its_newest_elements() {
    for (removed, size, expected, next) in [
        (9, 3, "Xfg", 1),
        (9, 5, "fgXde", 3),
        (9, 8, "cdefgX", 6),
        (3, 8, "efgX", 4),
        (1, 3, "X", 1),
    ] {
        let mut ring = Array::new();
        ring.append_to_ring(5.try_into().unwrap(), &Vec::from_iter(b"abcdefg".chunks(1)));
        ring.remove(removed);
        assert_eq!(ring.append_to_ring(size.try_into().unwrap(), &[b"X"]), next);
        assert_eq!(
            texts(ring.iter()),
            Vec::from_iter((0..).zip(expected.bytes().map(|it| vec![it])))
        );
    }
}
