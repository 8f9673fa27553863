use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::defrag::tests::MoveAll;

const ALL: RangeInclusive<StreamId> = StreamId::MIN..=StreamId::MAX;
const NEW: Activity = Activity { seen_ms: 0, active_ms: None };

const FEW_RECORDS: IdempotencyLimits = IdempotencyLimits { duration_secs: 1, max_records: 3 };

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
    copy.0.idempotency.clone_from(&stream.0.idempotency);
    copy
}

/// A stream with one group, as plain maps.
#[derive(Clone, Default)]
struct Model {
    entries: BTreeMap<StreamId, Vec<Vec<u8>>>,
    /// The holder of each, which is empty for a released one.
    pending: BTreeMap<StreamId, &'static [u8]>,
    /// The IDs in the order of their last release, whether or not they still have no owner.
    releases: Vec<StreamId>,
    /// The entry, the producer and the message of each record, by producer and then oldest first.
    records: Vec<(StreamId, u8, u8)>,
    delivered: StreamId,
    is_set_by_hand: bool,
}

/// The invariants that the module's opening states, and the count of memory.
fn check_invariants(stream: &Stream, is_set_by_hand: bool) {
    let (log, mut previous, mut live_ids) = (&stream.0.log, None, Vec::new());
    for (&base, node) in log.nodes.iter() {
        assert!(previous < Some(base) && node.counts().0 > 0);
        assert!(Node::from_bytes(base, node.as_bytes()).is_ok());
        live_ids.extend(node.entries(base).filter(Entry::is_live).map(|entry| entry.id()));
        previous = Some(node.last_id(base));
    }
    assert!(previous <= Some(log.history.last_id));
    assert_eq!(
        (log.len, log.first_id),
        (live_ids.len(), live_ids.first().copied().unwrap_or_default())
    );
    let node_bytes: usize = log.nodes.iter().map(|(_, node)| node.heap_bytes()).sum();
    assert_eq!(log.heap_bytes(), log.nodes.heap_bytes() + node_bytes);

    for (_, group) in stream.groups() {
        let progress = group.progress();
        let unread = live_ids.iter().filter(|&&id| id > progress.last_delivered).count();
        if let Some(lag) = stream.lag(progress).filter(|_| !is_set_by_hand) {
            assert_eq!(lag, unread as i64, "{progress:?} in {live_ids:?} of {stream:?}");
        }
        let mut held = Vec::new();
        for consumer in group.consumers() {
            let holder = group.find_consumer(consumer.name()).unwrap();
            held.extend(consumer.pending_from(StreamId::MIN).map(|id| (id, Some(holder))));
        }
        held.extend(group.released_from(0).map(|(_, id)| (id, None)));
        held.sort_by_key(|&(id, _)| id);
        assert_eq!(group.pending_len(), held.len());
        assert!(group.pending_from(StreamId::MIN).map(|(id, it)| (id, it.consumer)).eq(held));

        let mut owned: Vec<_> =
            group.pending_from(StreamId::MIN).filter(|(_, it)| it.consumer.is_some()).collect();
        owned.sort_by_key(|(_, it)| it.delivered_ms);
        let released = group.released_from(0).map(|(_, id)| id);
        let expected = released.chain(owned.iter().map(|&(id, _)| id));
        assert!(group.clone().pending_by_idle_time().map(|(id, _)| id).eq(expected));
    }
    assert_eq!(stream.released_len(), stream.groups().map(|(_, it)| it.released_len()).sum());
    stream.idempotency().inspect(|idempotency| idempotency.check_invariants());
}

/// A trim of any kind. An approximate one may stop early, and must say where.
fn trim(rng: &mut Rng, stream: &mut Stream, model: &mut Model, asked: Threshold) {
    let references = [References::Keep, References::Delete, References::Respect][rng.usize(..3)];
    let limit = if rng.bool() { usize::MAX } else { rng.usize(..12) };
    let precision = if rng.bool() { Precision::Exact } else { Precision::WholeNodes { limit } };
    let (removed, replay) = stream.trim_for_replay(asked, precision, references);
    let needed = |id| id > model.delivered || model.pending.contains_key(&id);
    let to_go = |threshold| -> Vec<_> {
        let ids = model.entries.keys().copied();
        let ids = ids.filter(|&id| references != References::Respect || !needed(id));
        match threshold {
            Threshold::MinId(min) => ids.take_while(|&id| id < min).collect(),
            Threshold::MaxLen(max) => ids.take(model.entries.len().saturating_sub(max)).collect(),
        }
    };
    let mut gone = to_go(asked);
    // As in Redis, a `MaxLen` goes no further than the node in which it could have been met.
    let may_stop_early = match (precision, references, asked) {
        (_, References::Respect, Threshold::MaxLen(_)) => true,
        (Precision::Exact, ..) => false,
        _ => limit < usize::MAX || references == References::Keep,
    };
    assert!(removed == gone.len() || (may_stop_early && removed < gone.len()));
    gone.truncate(removed);
    if precision != Precision::Exact {
        assert!(removed <= limit);
        assert_eq!(to_go(replay), gone);
    }
    model.entries.retain(|id, _| !gone.contains(id));
    model.pending.retain(|id, _| references != References::Delete || !gone.contains(id));
}

fn step(rng: &mut Rng, stream: &mut Stream, model: &mut Model) {
    let last = stream.history().last_id;
    let some_id = StreamId::new(last.ms.saturating_sub(rng.u64(..12)), rng.u64(..2));
    let name: &[u8] = if rng.bool() { b"ann" } else { b"bob" };
    match rng.u8(..34) {
        0..3 => assert_eq!(stream.remove(some_id), model.entries.remove(&some_id).is_some()),
        3 => trim(rng, stream, model, Threshold::MinId(some_id)),
        4 => {
            let max = rng.usize(..30);
            trim(rng, stream, model, Threshold::MaxLen(max));
        }
        5..8 => {
            let mut group = stream.group_mut(b"group").unwrap();
            let consumer = group.add_consumer(name, NEW).or(group.find_consumer(name)).unwrap();
            let unread = model.entries.keys().filter(|&&id| id > model.delivered);
            let expected: Vec<_> = unread.take(3).copied().collect();
            let needs_ack = rng.bool();
            let count = group.read_new(3, |group, entry| {
                if needs_ack {
                    group.assign(entry.id(), Pending::new(consumer, rng.i64(..4), 1));
                }
            });
            assert_eq!(count, expected.len());
            model.pending.extend(expected.iter().filter(|_| needs_ack).map(|&id| (id, name)));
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
        13 if model.is_set_by_hand => {
            let fits = model.entries.keys().all(|&id| id <= some_id);
            assert_eq!(
                stream.set_history(History { last_id: some_id, ..stream.history() }).is_ok(),
                fits
            );
        }
        14..17 if model.entries.contains_key(&some_id) => {
            stream.group_mut(b"group").unwrap().assign(some_id, Pending::released(1));
            model.pending.insert(some_id, b"");
            model.releases.retain(|&id| id != some_id);
            model.releases.push(some_id);
        }
        17 => {
            let mut group = stream.group_mut(b"group").unwrap();
            let consumer = group.add_consumer(name, NEW).or(group.find_consumer(name)).unwrap();
            let first = group.claimable().next().map(|(entry, _)| entry.id());
            assert_eq!(
                first.is_some(),
                model.pending.keys().any(|id| model.entries.contains_key(id))
            );
            if let Some(id) = first {
                group.assign(id, Pending::new(consumer, rng.i64(..4), 2));
                model.pending.insert(id, name);
            }
        }
        18..22 => {
            let (producer, message) = (rng.u8(..3), rng.u8(..6));
            stream.idempotency_or(FEW_RECORDS).record(&[producer], &[message], some_id);
            model.records.retain(|it| (it.1, it.2) != (producer, message));
            if model.records.iter().filter(|it| it.1 == producer).count() == 3 {
                model.records.remove(model.records.iter().position(|it| it.1 == producer).unwrap());
            }
            model.records.push((some_id, producer, message));
            model.records.sort_by_key(|it| it.1);
        }
        22 => {
            let idempotency = stream.idempotency_or(FEW_RECORDS);
            idempotency.remove_expired(idempotency.deadline_of(some_id), usize::MAX);
            let mut has_live = [false; 3];
            model.records.retain(|&(entry, producer, _)| {
                has_live[usize::from(producer)] |= entry.ms >= some_id.ms;
                has_live[usize::from(producer)]
            });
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
    (0..40).for_each(|seed| follow_the_model(seed, seed % 4 == 0));
}

fn follow_the_model(seed: u64, is_set_by_hand: bool) {
    let mut rng = Rng::with_seed(seed);
    let (mut stream, mut model) = (Stream::new(), Model { is_set_by_hand, ..Model::default() });
    stream.add_group(b"group", Group::default());
    for _ in 0..300 {
        step(&mut rng, &mut stream, &mut model);
        check_invariants(&stream, is_set_by_hand);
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
            .map(|(id, it)| (id, group.holder(it).unwrap_or_default()));
        assert!(holders.eq(model.pending.iter().map(|(id, name)| (*id, *name))));
        assert_eq!(
            group.consumers().map(Consumer::pending_len).sum::<usize>() + group.released_len(),
            model.pending.len()
        );
        let is_released = |id: &StreamId| model.pending.get(id).is_some_and(|it| it.is_empty());
        let released = model.releases.iter().copied().filter(is_released);
        assert!(group.released_from(0).map(|(_, id)| id).eq(released));
        assert_eq!(records(&stream), model.records);
    }
    stream.0.idempotency = None;
    stream.remove_group(b"group");
    stream.set_history(History { last_id: StreamId::MAX, ..stream.history() }).unwrap();
    stream.trim(Threshold::MinId(StreamId::MAX), Precision::Exact, References::Keep);
    assert!(stream.heap_bytes() <= Stream::new().heap_bytes() + 128);
}

fn records(stream: &Stream) -> Vec<(StreamId, u8, u8)> {
    let mut records = Vec::new();
    for (name, producer) in stream.idempotency().into_iter().flat_map(|it| it.producers_from(b"")) {
        records.extend(producer.records_from(0).map(|it| (it.1, name[0], it.2[0])));
    }
    records
}

#[test]
fn a_stream_pays_for_no_producers_and_no_claims_until_it_has_them() {
    let sizes = [size_of::<Inner>(), size_of::<Group>()].map(size_class);
    assert_eq!((sizes, size_of::<Pending>()), ([224, 320], 24));

    let mut stream = Stream::new();
    let idempotency = stream.idempotency_or(IdempotencyLimits::default());
    (0..100).for_each(|number| idempotency.record(b"producer", &[number; 1000], id(1)));
    assert!(stream.heap_bytes() > 100_000);
    stream.idempotency_mut().unwrap().remove_expired(i64::MAX, usize::MAX);
    assert!(stream.heap_bytes() < 1500);
}

/// All that can be read of a stream.
fn contents(stream: &Stream) -> String {
    let groups = stream.groups().map(|(name, group)| {
        let consumers = group.consumers().map(|it| {
            (it.name(), it.activity(), it.pending_from(StreamId::MIN).collect::<Vec<_>>())
        });
        let pending: Vec<_> = group.pending_from(StreamId::MIN).collect();
        let released: Vec<_> = group.released_from(0).collect();
        (name, group.progress(), pending, released, consumers.collect::<Vec<_>>())
    });
    let nodes: Vec<_> = stream.nodes_from(StreamId::MIN).collect();
    format!(
        "{:?}",
        (stream, stream.heap_bytes(), nodes, records(stream), groups.collect::<Vec<_>>())
    )
}

#[test]
fn a_snapshot_stays_as_it_was_whatever_happens_to_the_stream() {
    let mut rng = Rng::with_seed(9);
    let (mut stream, mut model) = (Stream::new(), Model::default());
    stream.add_group(b"group", Group::default());
    let mut snapshots = vec![(stream.snapshot(), contents(&stream)); 2];
    for now_ms in 0..2000 {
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
        check_invariants(&stream, true);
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
fn a_stored_node_with_no_live_entry_is_skipped() {
    let stream = numbered(4, StreamLimits::new(0, 2));
    let mut emptied = stream.0.log.nodes.get(&id(1)).unwrap().clone();
    emptied.delete(&emptied.entries(id(1)).map(|entry| entry.position()).collect::<Vec<_>>());
    let mut copy = Stream::new();
    copy.push_node(id(1), emptied.as_bytes()).unwrap();
    copy.push_node(id(3), stream.nodes_from(id(3)).next().unwrap().1).unwrap();
    assert_eq!((copy.node_count(), copy.len(), copy.first_id()), (1, 2, id(3)));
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
