use std::collections::VecDeque;

use fastrand::Rng;

use super::*;
use crate::defrag::tests::MoveAll;
use crate::memory::size_class;

fn random_element(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..30) {
        0 => vec![b'L'; 9000],
        1..4 => vec![b'm'; 700],
        4..12 => rng.i16(-3..3).to_string().into_bytes(),
        _ => vec![rng.u8(b'a'..b'd'); rng.usize(..3) * 30],
    }
}

fn contents(list: &List, from: End, range: Range<usize>) -> Vec<Vec<u8>> {
    let mut elements = Vec::new();
    list.for_each_in(from, range, |element| elements.push(element.to_vec()));
    elements
}

fn reloaded(list: &List, limits: ListLimits) -> List {
    let mut builder = ListBuilder::new(limits);
    for index in 0..list.node_count() {
        let mut scratch = Vec::new();
        let (kind, bytes) = list.node(index, &mut scratch).unwrap();
        let bytes = match bytes {
            NodeBytes::Raw(bytes) => bytes.to_vec(),
            NodeBytes::Lzf { compressed, raw_bytes } => {
                let mut raw = Vec::new();
                crate::lzf::decompress(compressed, raw_bytes, &mut raw).unwrap();
                raw
            }
        };
        builder.push_node(kind, &bytes).unwrap();
    }
    builder.finish()
}

fn check_nodes(list: &List, limits: ListLimits) {
    let quick = match &list.0 {
        Repr::Packed(pack) => return assert_eq!(pack.listpack_bytes(), list.stored_bytes().max(7)),
        Repr::Quick(quick) => quick,
    };
    let (nodes, depth) = (quick.nodes(), limits.compress_depth());
    let fixed = size_class(size_of::<Quicklist>()) + nodes.heap_bytes();
    assert_eq!(list.heap_bytes(), fixed + nodes.iter().map(Node::heap_bytes).sum::<usize>());
    for (at, node) in nodes.iter().enumerate() {
        assert!(node.len() > 0);
        if let (NodeKind::Packed, NodeBytes::Raw(bytes)) = node.stored(&mut Vec::new()) {
            assert_eq!(listpack::validate(bytes).map(|(_, count)| count), Ok(node.len()));
            assert_eq!(node.packed_bytes(), Some(bytes.len()));
        }
        let inner = depth > 0 && at >= depth && at + depth < nodes.len();
        match node.stored(&mut Vec::new()).1 {
            NodeBytes::Lzf { .. } => assert!(inner),
            NodeBytes::Raw(bytes) => assert!(!inner || bytes.len() < 700),
        }
    }
}

fn step(rng: &mut Rng, list: &mut List, model: &mut VecDeque<Vec<u8>>, limits: ListLimits) {
    let end = if rng.bool() { End::Front } else { End::Back };
    let (element, len) = (random_element(rng), model.len());
    match rng.u8(..40) {
        0..8 if len > 0 => {
            let index = rng.usize(..len);
            list.insert(index, end, &element, limits);
            model.insert(index + usize::from(end == End::Back), element);
        }
        8..12 if len > 0 => {
            let index = rng.usize(..len);
            list.set(index, &element, limits);
            model[index] = element;
        }
        12..20 => {
            let mut expected = (0..rng.usize(..5))
                .filter_map(
                    |_| if end == End::Front { model.pop_front() } else { model.pop_back() },
                )
                .collect::<VecDeque<_>>();
            list.pop(end, expected.len(), limits, |got| {
                assert_eq!(Some(got.to_vec()), expected.pop_front())
            });
            assert!(expected.is_empty());
        }
        20..23 => {
            let limit = rng.choice([1, 2, usize::MAX]).unwrap();
            let mut found: Vec<_> = (0..len).filter(|&index| model[index] == element).collect();
            assert_eq!(list.index_of(&element), found.first().copied());
            if end == End::Back {
                found.reverse();
            }
            found.truncate(limit);
            found.sort_unstable();
            found.iter().rev().for_each(|&index| drop(model.remove(index)));
            assert_eq!(list.remove(end, &element, limit, limits), found.len());
        }
        23 => {
            let range = rng.usize(..=len / 3)..rng.usize(len / 2..=len);
            list.trim(range.clone(), limits);
            *model = model.range(range).cloned().collect();
        }
        25 if len > 0 => {
            list.rotate(End::Front, end, limits);
            model.rotate_left(usize::from(end == End::Back));
        }
        24 => *list = reloaded(list, limits),
        _ => {
            let second = random_element(rng);
            list.push(end, &[&element, &second], limits);
            for element in [element, second] {
                if end == End::Front { model.push_front(element) } else { model.push_back(element) }
            }
        }
    }
}

#[test]
fn behaves_like_a_deque() {
    let mut rng = Rng::with_seed(3);
    for (size, depth, steps) in
        [(-2, 0, 2000), (-1, 1, 400), (4, 0, 2000), (5, 2, 400), (0, 0, 400)]
    {
        let limits = ListLimits::new(size, depth);
        let (mut list, mut model) = (List::new(), VecDeque::new());
        for _ in 0..steps {
            step(&mut rng, &mut list, &mut model, limits);
            MoveAll::pass(&mut list);
            assert_eq!(list.len(), model.len());
            assert!(model.iter().eq(&contents(&list, End::Front, 0..usize::MAX)));
            let skip = rng.usize(..model.len() + 2);
            assert!(model.iter().skip(skip).take(7).eq(&contents(
                &list,
                End::Front,
                skip..skip + 7
            )));
            assert!(model.iter().rev().skip(skip).take(7).eq(&contents(
                &list,
                End::Back,
                skip..skip + 7
            )));
            check_nodes(&list, limits);
        }
    }
}

#[test]
fn converts_past_the_limit_and_back_at_half() {
    let (mut list, limits) = (List::new(), ListLimits::new(4, 0));
    list.push(End::Back, &[b"a", b"b", b"c", b"d"], limits);
    assert_eq!(list.encoding(), Encoding::Listpack);
    list.push(End::Back, &[b"e"], limits);
    list.pop(End::Back, 2, limits, |_| {});
    assert_eq!(list.encoding(), Encoding::Quicklist);
    list.pop(End::Back, 1, limits, |_| {});
    assert_eq!(list.encoding(), Encoding::Listpack);
}

#[test]
fn a_long_list_wastes_under_a_byte_an_element() {
    assert_eq!(size_of::<Option<List>>(), 16);
    for end in [End::Front, End::Back] {
        let mut list = List::new();
        for number in 0..50_000_u128 {
            list.push(end, &[&number.to_le_bytes()], ListLimits::default());
        }
        assert!(list.heap_bytes() < 50_000 * 37 / 2, "{}", list.heap_bytes());
    }
}

#[test]
fn nodes_that_barely_compress_come_back_whole() {
    let mut rng = Rng::with_seed(6);
    let (mut list, limits) = (List::new(), ListLimits::new(1, 1).with_plain_threshold(1));
    let mut model = Vec::new();
    for _ in 0..1500 {
        let mut element: Vec<_> = (0..rng.usize(48..120)).map(|_| rng.u8(..)).collect();
        let (len, repeated) = (element.len(), rng.usize(..20));
        element.copy_within(1..1 + repeated, rng.usize(..=len - repeated));
        list.push(End::Back, &[&element], limits);
        model.push(element);
    }
    assert_eq!(contents(&list, End::Front, 0..usize::MAX), model);
}

#[test]
fn a_first_repeat_just_where_the_output_is_full_is_no_trouble() {
    let element: Vec<u8> = (0..192).chain(1..7).collect();
    let (mut list, limits) = (List::new(), ListLimits::new(1, 1).with_plain_threshold(1));
    list.push(End::Back, &[&element[..]; 3], limits);
    assert_eq!(contents(&list, End::Front, 1..2), [element]);
}

#[test]
fn a_snapshot_stays_as_it_was_whatever_happens_to_the_list() {
    let mut rng = Rng::with_seed(8);
    for (size, depth) in [(-1, 0), (2, 0), (3, 1)] {
        let limits = ListLimits::new(size, depth);
        let (mut list, mut model) = (List::new(), VecDeque::new());
        let mut snapshots = vec![(list.snapshot(), model.clone()); 2];
        for _ in 0..1000 {
            step(&mut rng, &mut list, &mut model, limits);
            MoveAll::pass(&mut list);
            check_nodes(&list, limits);
            if rng.u8(..10) == 0 {
                let taken = (list.snapshot(), model.clone());
                let (old, expected) = std::mem::replace(&mut snapshots[rng.usize(..2)], taken);
                let mut by_node = Vec::new();
                for index in 0..old.node_count() {
                    old.for_each_in_node(index, |element, _| by_node.push(element.to_vec()));
                }
                assert_eq!(expected, by_node);
                check_nodes(&old, limits);
            }
        }
        assert_eq!(model, contents(&list, End::Front, 0..usize::MAX));
    }
}

#[test]
fn a_write_after_a_snapshot_copies_one_node() {
    let (mut list, limits) = (List::new(), ListLimits::new(10, 0));
    (0..1000).for_each(|_| list.push(End::Back, &[b"job"], limits));
    let (snapshot, heap_bytes) = (list.snapshot(), list.heap_bytes());
    assert_eq!(MoveAll::pass(&mut list), size_class(size_of::<Quicklist>()));
    list.set(555, b"new", limits);
    let address = |list: &List, index: usize| {
        let Repr::Quick(quick) = &list.0 else { unreachable!() };
        match &quick.nodes()[index] {
            Node::Packed(window) => window.as_bytes().as_ptr(),
            Node::Sealed(sealed) => sealed.as_ptr(),
            _ => unreachable!(),
        }
    };
    let copied = (0..100).filter(|&index| address(&list, index) != address(&snapshot, index));
    assert_eq!((copied.collect::<Vec<_>>(), snapshot.heap_bytes()), (vec![55], heap_bytes));
    drop(snapshot);
    assert_eq!(MoveAll::pass(&mut list), list.heap_bytes());
}

#[test]
fn the_middle_of_a_long_list_stores_a_common_prefix_once() {
    for end in [End::Front, End::Back] {
        let (mut list, limits) = (List::new(), ListLimits::default());
        let job = |number: usize| format!("job:{}", 1_000_000 + number).into_bytes();
        (0..50_000).for_each(|number| list.push(end, &[&job(number)], limits));
        assert!(list.heap_bytes() < 50_000 * 6, "{}", list.heap_bytes());
        assert_eq!(reloaded(&list, limits), list);
        assert_eq!(list.remove(end, &job(20_000), 1, limits), 1);
        let expected = (0..50_000).rev().filter(|&number| number != 20_000).map(job);
        assert!(expected.eq(contents(&list, end, 0..usize::MAX)));
    }
}

#[test]
fn a_list_that_is_trimmed_to_one_sealed_node_becomes_short() {
    let mut list = List::new();
    (0..100).for_each(|_| list.push(End::Back, &[b"the same job"], ListLimits::new(10, 0)));
    list.trim(50..60, ListLimits::default());
    assert_eq!((list.encoding(), list.len()), (Encoding::Listpack, 10));
}

#[test]
fn a_node_that_gains_nothing_by_sealing_is_tried_again_only_after_a_change() {
    let limits = ListLimits::default();
    let resists = |node: &Node| matches!(node, Node::Packed(window) if window.resists_sealing);
    let mut node = Node::holding(b"1000", limits);
    (0..2_000).for_each(|_| node.window().splice(0..0, Some(b"1000")));
    node.seal();
    assert!(resists(&node));
    node.window().splice(0..1, None);
    assert!(!resists(&node));
}

#[test]
fn nodes_sealed_while_loading_equal_those_sealed_afterwards() {
    let shapes: [fn(usize) -> String; 5] = [
        |it| format!("mem:{it:012}"),
        |it| format!("k{it}"),
        |it| (it * 977).to_string(),
        |it| format!("{}{it}", "x".repeat(it % 200)),
        |it| format!("a-prefix-longer-than-two-words:{it}"),
    ];
    for shape in shapes {
        let (limits, mut list) = (ListLimits::default(), List::new());
        (0..12_000).for_each(|it| list.push(End::Back, &[shape(it).as_bytes()], limits));
        let nodes = |list: &List| -> Vec<Vec<u8>> {
            let raw = |index| match list.node(index, &mut Vec::new()) {
                Some((NodeKind::Packed, NodeBytes::Raw(bytes))) => bytes.to_vec(),
                other => panic!("{other:?}"),
            };
            (0..list.node_count()).map(raw).collect()
        };
        let stored = nodes(&list);
        assert!(stored.len() > 4);
        let [unannounced, announced, overstated] = [0, stored.len(), usize::MAX].map(|count| {
            let mut builder = ListBuilder::new(limits);
            builder.expect_nodes(count);
            for node in &stored {
                let mut damaged = node.clone();
                damaged[node.len() - 2] ^= 0x40;
                damaged[4] ^= 1;
                assert!(builder.push_node(NodeKind::Packed, &damaged).is_err());
                builder.push_node(NodeKind::Packed, &[7, 0, 0, 0, 0, 0, 0xFF]).unwrap();
                builder.push_node(NodeKind::Packed, node).unwrap();
            }
            builder.finish()
        });
        assert_eq!(announced.heap_bytes(), unannounced.heap_bytes());
        assert!([unannounced, announced, overstated].iter().all(|list| nodes(list) == stored));
    }
}
