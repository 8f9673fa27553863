use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::defrag::tests::MoveAll;

const ALL: RangeInclusive<StreamId> = StreamId::MIN..=StreamId::MAX;
const NEW: Activity = Activity { seen_ms: 0, active_ms: None };

type Row = (StreamId, Vec<Vec<u8>>);

fn row(entry: Entry<'_>) -> Row {
    (entry.id(), entry.fields().flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect())
}

fn numbered(count: u64, limits: StreamLimits) -> Stream {
    let mut stream = Stream::new();
    for ms in 1..=count {
        stream.append(NewId::InMillisecond(ms), &[b"name", b"value"], limits).unwrap();
    }
    stream
}

fn id(ms: u64) -> StreamId {
    StreamId::new(ms, 0)
}

fn reloaded(stream: &Stream) -> Stream {
    let mut copy = Stream::new();
    stream.nodes_from(StreamId::MIN).for_each(|(base, bytes)| copy.push_node(base, bytes).unwrap());
    copy.set_history(stream.history()).unwrap();
    stream.groups().for_each(|(name, group)| assert!(copy.add_group(name, group.clone())));
    copy
}

/// A stream with one group, as plain maps.
#[derive(Clone, Default)]
struct Model {
    entries: BTreeMap<StreamId, Vec<Vec<u8>>>,
    pending: BTreeMap<StreamId, &'static [u8]>,
    delivered: StreamId,
}

fn step(rng: &mut Rng, stream: &mut Stream, model: &mut Model) {
    let last = stream.history().last_id;
    let some_id = StreamId::new(last.ms.saturating_sub(rng.u64(..12)), rng.u64(..2));
    let name: &[u8] = if rng.bool() { b"ann" } else { b"bob" };
    match rng.u8(..24) {
        0..3 => assert_eq!(stream.remove(some_id), model.entries.remove(&some_id).is_some()),
        3 => {
            let references =
                [References::Keep, References::Delete, References::Respect][rng.usize(..3)];
            let needed = |id| id > model.delivered || model.pending.contains_key(&id);
            let old = model.entries.range(..some_id).map(|(id, _)| *id);
            let gone: Vec<_> =
                old.filter(|&id| references != References::Respect || !needed(id)).collect();
            assert_eq!(
                stream.trim(Threshold::MinId(some_id), Precision::Exact, references),
                gone.len()
            );
            model.entries.retain(|id, _| !gone.contains(id));
            model.pending.retain(|id, _| references != References::Delete || !gone.contains(id));
        }
        4 => {
            let max = rng.usize(..30);
            stream.trim(Threshold::MaxLen(max), Precision::Exact, References::Keep);
            while model.entries.len() > max {
                model.entries.pop_first();
            }
        }
        5..8 => {
            let mut group = stream.group_mut(b"group").unwrap();
            let consumer = group.add_consumer(name, NEW).or(group.find_consumer(name)).unwrap();
            let unread = model.entries.keys().filter(|&&id| id > model.delivered);
            let expected: Vec<_> = unread.take(3).copied().collect();
            let count = group.read_new(3, |group, entry| {
                group.assign(entry.id(), Pending { consumer, delivered_ms: 0, deliveries: 1 });
            });
            assert_eq!(count, expected.len());
            model.pending.extend(expected.iter().map(|&id| (id, name)));
            model.delivered = expected.last().copied().unwrap_or(model.delivered);
        }
        8..11 => {
            let was_pending = stream.group_mut(b"group").unwrap().acknowledge(some_id);
            assert_eq!(was_pending, model.pending.remove(&some_id).is_some());
        }
        11 => {
            stream.group_mut(b"group").unwrap().remove_consumer(name);
            model.pending.retain(|_, holder| *holder != name);
        }
        12 => *stream = if rng.bool() { reloaded(stream) } else { stream.clone() },
        13 => {
            let fits = model.entries.keys().all(|&id| id <= some_id);
            assert_eq!(
                stream.set_history(History { last_id: some_id, ..stream.history() }).is_ok(),
                fits
            );
        }
        _ => {
            let words: [&[u8]; 4] = [b"a", b"7", b"", &[b'x'; 130]];
            let fields: Vec<_> =
                (0..rng.usize(1..3) * 2).map(|at| words[rng.usize(..2 + at % 2 * 2)]).collect();
            let now_ms = last.ms + rng.u64(..2);
            let id =
                stream.append(NewId::Auto { now_ms }, &fields, StreamLimits::new(400, 5)).unwrap();
            assert!(id > last);
            model.entries.insert(id, fields.iter().map(|field| field.to_vec()).collect());
        }
    }
}

#[test]
fn behaves_like_maps() {
    let mut rng = Rng::with_seed(5);
    let (mut stream, mut model) = (Stream::new(), Model::default());
    stream.add_group(b"group", Group::default());
    for _ in 0..5000 {
        step(&mut rng, &mut stream, &mut model);
        MoveAll::pass(&mut stream);
        let first_id = model.entries.keys().next().copied().unwrap_or_default();
        assert_eq!((stream.len(), stream.first_id()), (model.entries.len(), first_id));
        let start = id(first_id.ms + rng.u64(..8));
        for range in [ALL, start..=id(start.ms + rng.u64(..8))] {
            let expected =
                model.entries.range(range.clone()).map(|(id, fields)| (*id, fields.clone()));
            assert!(stream.range(range.clone()).map(row).eq(expected.clone()));
            assert!(stream.range_rev(range).map(row).eq(expected.rev()));
        }
        let group = stream.group(b"group").unwrap();
        let holders = group
            .pending_from(StreamId::MIN)
            .map(|(id, it)| (id, group.consumer(it.consumer).name()));
        assert!(holders.eq(model.pending.iter().map(|(id, name)| (*id, *name))));
        assert_eq!(
            group.consumers().map(Consumer::pending_len).sum::<usize>(),
            model.pending.len()
        );
    }
    stream.remove_group(b"group");
    stream.set_history(History { last_id: StreamId::MAX, ..stream.history() }).unwrap();
    stream.trim(Threshold::MinId(StreamId::MAX), Precision::Exact, References::Keep);
    assert!(stream.heap_bytes() <= Stream::new().heap_bytes() + 128);
}

/// All that can be read of a stream.
fn contents(stream: &Stream) -> String {
    let groups = stream.groups().map(|(name, group)| {
        let consumers = group.consumers().map(|it| {
            (it.name(), it.activity(), it.pending_from(StreamId::MIN).collect::<Vec<_>>())
        });
        let pending: Vec<_> = group.pending_from(StreamId::MIN).collect();
        (name, group.progress(), pending, consumers.collect::<Vec<_>>())
    });
    let nodes: Vec<_> = stream.nodes_from(StreamId::MIN).collect();
    format!("{:?}", (stream, stream.heap_bytes(), nodes, groups.collect::<Vec<_>>()))
}

#[test]
fn a_snapshot_stays_as_it_was_whatever_happens_to_the_stream() {
    let mut rng = Rng::with_seed(9);
    let (mut stream, mut model) = (Stream::new(), Model::default());
    stream.add_group(b"group", Group::default());
    let mut snapshots = vec![(stream.snapshot(), contents(&stream)); 2];
    for now_ms in 0..4000 {
        step(&mut rng, &mut stream, &mut model);
        let (group_name, name) = ([rng.u8(..12)], [rng.u8(..30)]);
        // These groups need no entry of the model's.
        stream.add_group(&group_name, Group::new(Progress::new(StreamId::MAX, None)));
        let mut group = stream.group_mut(&group_name).unwrap();
        let consumer = group.add_consumer(&name, NEW).or(group.find_consumer(&name)).unwrap();
        group.activity_mut(consumer).seen_ms = now_ms;
        group.assign(id(9000 + rng.u64(..40)), Pending::new(consumer, now_ms, 1));
        group.acknowledge(id(9000 + rng.u64(..60)));
        group.remove_consumer(&[rng.u8(..60)]);
        drop(group);
        if rng.u8(..40) == 0 {
            stream.remove_group(&group_name);
        }
        MoveAll::pass(&mut stream);
        if rng.u8(..20) == 0 {
            let taken = (stream.snapshot(), contents(&stream));
            let (old, expected) = std::mem::replace(&mut snapshots[rng.usize(..2)], taken);
            assert_eq!(contents(&old), expected);
        }
    }
    assert!(stream.range(ALL).map(row).eq(model.entries));
}

#[test]
fn a_write_after_a_snapshot_copies_one_node() {
    let mut stream = numbered(1005, StreamLimits::new(0, 10));
    let snapshot = stream.snapshot();
    assert_eq!(MoveAll::pass(&mut stream), size_class(size_of::<Inner>()));
    stream.append(NewId::InMillisecond(2000), &[b"a", b"b"], StreamLimits::new(0, 10)).unwrap();
    let pairs = stream.nodes_from(StreamId::MIN).zip(snapshot.nodes_from(StreamId::MIN));
    let copied = pairs.filter(|(new, old)| new.1.as_ptr() != old.1.as_ptr()).map(|(new, _)| new.0);
    assert_eq!(copied.collect::<Vec<_>>(), [id(1001)]);
}

#[test]
fn shelves_waste_little_and_come_apart_when_entries_go() {
    let mut stream = numbered(20_000, StreamLimits::new(0, 120));
    let stored: usize = stream.nodes_from(StreamId::MIN).map(|(_, bytes)| bytes.len()).sum();
    assert!(stream.0.log.nodes.iter().any(|it| matches!(it.1, Node::Shelved(_))));
    assert!(stream.heap_bytes() < stored + stored / 10);

    let mut rng = Rng::with_seed(1);
    let mut left: Vec<_> = (1..=20_000).map(id).collect();
    while left.len() > 10 {
        let start = if rng.u8(..4) == 0 { left.len() - 10 } else { rng.usize(..left.len()) };
        for gone in left.drain(start..left.len().min(start + rng.usize(1..1500))) {
            assert!(stream.remove(gone));
        }
        assert!(stream.range(ALL).map(|entry| entry.id()).eq(left.iter().copied()));
        assert!(!matches!(stream.0.log.nodes.last(), Some((_, Node::Shelved(_)))));
    }
    left.iter().for_each(|&gone| assert!(stream.remove(gone)));
    assert_eq!(stream.0.log.heap_bytes(), stream.0.log.nodes.heap_bytes());
}

#[test]
fn an_approximate_trim_drops_whole_nodes_up_to_its_limit() {
    let mut stream = numbered(35, StreamLimits::new(0, 10));
    let mut trim = |limit| {
        stream.trim(Threshold::MaxLen(7), Precision::WholeNodes { limit }, References::Keep)
    };
    assert_eq!([trim(9), trim(19), trim(usize::MAX), trim(usize::MAX)], [0, 10, 10, 0]);
}

#[test]
fn lag_is_unknown_while_a_deletion_lies_ahead() {
    let mut stream = numbered(5, StreamLimits::default());
    stream.add_group(b"group", Group::default());
    let read = |stream: &mut Stream, count| {
        stream.group_mut(b"group").unwrap().read_new(count, |_, _| {});
        stream.lag(stream.group(b"group").unwrap().progress())
    };
    assert_eq!(read(&mut stream, 1), Some(4));
    stream.remove(id(3));
    assert_eq!(read(&mut stream, 1), None);
    assert_eq!(read(&mut stream, 9), Some(0));
}

#[test]
fn a_damaged_node_is_refused_or_reads_the_same_both_ways() {
    let mut stream = numbered(3, StreamLimits::default());
    stream
        .append(NewId::InMillisecond(4), &[b"a", b"1", b"b", b"2"], StreamLimits::default())
        .unwrap();
    let (base, bytes) = stream.nodes_from(StreamId::MIN).next().unwrap();
    for (at, byte) in (0..bytes.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
        let (mut damaged, mut copy) = (bytes.to_vec(), Stream::new());
        damaged[at] = byte;
        if copy.push_node(base, &damaged).is_ok() {
            let mut rows: Vec<_> = copy.range_rev(ALL).map(row).collect();
            rows.reverse();
            assert!(copy.range(ALL).map(row).eq(rows.iter().cloned()));
            assert!(rows.iter().all(|(id, _)| copy.remove(*id)) && copy.is_empty());
        }
    }
}
