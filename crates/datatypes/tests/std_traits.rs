//! The collections through the standard traits, as a program outside the crate uses them.

use std::collections::VecDeque;

use ruddle_datatypes::dict::Dict;
use ruddle_datatypes::hash::Expiry;
use ruddle_datatypes::intset::Intset;
use ruddle_datatypes::list::End;
use ruddle_datatypes::listpack::{Element, Listpack};
use ruddle_datatypes::stream::{NewId, StreamId};
use ruddle_datatypes::{
    CompactString, Encoding, Hash, HashLimits, List, ListLimits, Set, SetLimits, SortedSet,
    SortedSetLimits, Stream, StreamLimits,
};

/// Integers, short strings, and strings that are larger than a list's node.
fn elements(count: usize) -> Vec<Vec<u8>> {
    let element = |index: usize| match index % 50 {
        49 => format!("{index:x<9000}"),
        kind if kind % 3 == 0 => index.to_string(),
        _ => format!("{index:-<40}"),
    };
    (0..count).map(|index| element(index).into_bytes()).collect()
}

fn list_with(elements: &[Vec<u8>], limits: ListLimits) -> List {
    let mut list = List::new();
    elements.iter().for_each(|element| list.push(End::Back, &[element], limits));
    list
}

#[test]
fn a_list_iterates_from_both_ends_in_every_encoding() {
    let mut rng = fastrand::Rng::with_seed(1);
    for count in [0, 1, 7, 300] {
        for limits in [ListLimits::default(), ListLimits::new(5, 0), ListLimits::new(5, 1)] {
            let mut expected = VecDeque::from(elements(count));
            let list = list_with(expected.make_contiguous(), limits);
            assert!((&list).into_iter().map(Vec::from).eq(expected.clone()));
            assert!(list.iter().rev().map(Vec::from).eq(expected.iter().rev().cloned()));

            let mut iter = list.iter();
            for _ in 0..count + 2 {
                assert_eq!(iter.len(), expected.len());
                if rng.bool() {
                    assert_eq!(iter.next().map(Vec::from), expected.pop_front());
                } else {
                    assert_eq!(iter.next_back().map(Vec::from), expected.pop_back());
                }
            }
        }
    }
}

#[test]
fn lists_are_equal_by_their_elements_in_order() {
    let elements = elements(300);
    let mut compressed = list_with(&elements, ListLimits::new(5, 1));
    let mut collected: List = elements.iter().collect();
    assert!(compressed.heap_bytes() < collected.heap_bytes());
    assert!(compressed == collected && collected == compressed.iter().collect());

    compressed.extend(["a", "b"]);
    assert!(compressed != collected);
    collected.extend([Element::from(b"a"), Element::from(b"b")]);
    assert!(compressed == collected);

    assert_ne!(List::from_iter(["a", "b"]), List::from_iter(["b", "a"]));
    assert_eq!(format!("{:?}", List::from_iter(["a", "7"])), r#"["a", "7"]"#);
}

#[test]
fn sets_are_equal_by_their_members_in_any_encoding() {
    let mut small = Set::from_iter(["2", "1", "2"]);
    assert_eq!((small.len(), small.encoding()), (2, Encoding::Intset));
    let mut large = Set::with_capacity(1000, SetLimits::default());
    large.extend(&small);
    assert_eq!(large.encoding(), Encoding::Hashtable);
    assert_eq!(small, large);
    assert_eq!(large, small);

    small.extend(["03"]);
    assert_ne!(large, small);
    large.extend(["3"]);
    assert_ne!(small, large);
    assert_eq!(Set::from_iter(elements(300)).len(), 300);
}

#[test]
fn hashes_are_equal_by_names_values_and_deadlines() {
    let mut small = Hash::from_iter([("name", "ada"), ("visits", "1"), ("visits", "2")]);
    assert_eq!(format!("{small:?}"), r#"{"name": "ada", "visits": "2"}"#);
    let mut large = Hash::with_capacity(1000, HashLimits::default());
    large.extend([("visits", "2")]);
    assert_ne!(large, small);
    large.extend([("name", "bob")]);
    assert_ne!(large, small);
    large.extend([("name", "ada")]);
    assert_eq!(large, small);

    small.insert_with(b"name", b"ada", Expiry::At(5), HashLimits::default());
    assert_ne!(large, small);
    large.extend(&small);
    assert_eq!((large.encoding(), large.next_deadline()), (Encoding::Hashtable, Some(5)));
    assert_eq!(small, large);
}

#[test]
fn sorted_sets_are_equal_by_members_and_scores() {
    let small = SortedSet::from_iter([("ann", 9.0), ("7", 2.5), ("ann", 1.0)]);
    assert_eq!(format!("{small:?}"), r#"{"ann": 1.0, "7": 2.5}"#);
    let mut large = SortedSet::with_capacity(1000, SortedSetLimits::default());
    large.extend(&small);
    assert_eq!(large.encoding(), Encoding::Skiplist);
    assert_eq!(small, large);

    large.extend([("7", 3.0)]);
    assert_ne!(small, large);
    assert_ne!(small, SortedSet::from_iter([("ann", 1.0), ("8", 2.5)]));
}

#[test]
#[should_panic = "a score is a number"]
fn a_sorted_set_collects_no_nan() {
    let _ = SortedSet::from_iter([("ann", f64::NAN)]);
}

#[test]
fn a_stream_iterates_over_its_live_entries() {
    let mut stream = Stream::new();
    assert!(stream.iter().next().is_none());
    for ms in 1..=10 {
        stream.append(NewId::InMillisecond(ms), &[b"a", b"b"], StreamLimits::new(0, 3)).unwrap();
    }
    for ms in [1, 4, 5, 6, 10] {
        stream.remove(StreamId::new(ms, 0));
    }
    assert_eq!(stream.iter().len(), 5);
    assert!((&stream).into_iter().map(|entry| entry.id().ms).eq([2, 3, 7, 8, 9]));
}

#[test]
fn intsets_listpacks_and_dicts_extend() {
    let mut integers = Intset::from_iter([5, 1 << 40]);
    integers.extend([5, -1]);
    assert!(integers.iter().eq([-1, 5, 1 << 40]));
    integers.remove(1 << 40);
    assert_eq!(integers, Intset::from_iter([5, -1]));
    assert_ne!(integers, Intset::from_iter([5]));

    let mut pack = Listpack::from_iter([Element::from(b"a")]);
    pack.extend([Element::from(b"7")]);
    assert_eq!(pack, Listpack::from_iter([Element::from(b"a"), Element::from(7)]));
    assert_ne!(pack, Listpack::from_iter([Element::from(b"a")]));

    let mut dict = Dict::new();
    dict.extend([b"a", b"b", b"a"].map(|key| CompactString::new(key)));
    assert!(dict.len() == 2 && dict.contains(b"b"));
}
