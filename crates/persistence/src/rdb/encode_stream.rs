//! Writing a stream in pieces, in the oldest layout that holds it.

use std::task::{Poll, ready};

use ruddle_datatypes::Stream;
use ruddle_datatypes::stream::{Group, Idempotency, StreamId};

use super::encode::Cursor;
use super::format::kind;
use super::write::Output;

/// Where in a stream the next piece starts, beside the cursor's ID.
#[derive(Default)]
pub(super) struct Place {
    stage: Stage,
    /// The name of the group or the producer that is being written, or comes next.
    outer: Vec<u8>,
    /// As `outer`, of a consumer.
    inner: Vec<u8>,
}

/// The parts of a stream, in their order.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    #[default]
    Nodes,
    Group,
    GroupPending,
    Consumer,
    ConsumerPending,
    Released,
    Producer,
    Records,
}

/// The type byte of a stream. A newer file may have streams of an older layout.
pub(super) fn kind_of(stream: &Stream) -> u8 {
    match (stream.released_len(), stream.idempotency()) {
        (0, None) => kind::STREAM_3,
        (0, Some(_)) => kind::STREAM_4,
        _ => kind::STREAM_5,
    }
}

fn stream_id(id: StreamId, out: &mut Output) {
    out.length(id.ms);
    out.length(id.seq);
}

pub(super) fn stream(
    stream: &Stream,
    kind: u8,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    if !at.has_begun {
        out.count(stream.node_count());
    }
    if at.place.stage == Stage::Nodes {
        for (base, pack) in stream.nodes_from(at.id) {
            if out.len() >= full {
                at.id = base;
                return Poll::Pending;
            }
            out.string(&base.to_be_bytes());
            out.string(pack);
        }
        let history = stream.history();
        out.count(stream.len());
        stream_id(history.last_id, out);
        stream_id(stream.first_id(), out);
        stream_id(history.max_deleted_id, out);
        out.length(history.entries_added);
        out.count(stream.groups().len());
        at.place.stage = Stage::Group;
    }
    if at.place.stage < Stage::Producer {
        ready!(groups(stream, kind, at, out, full));
    }
    if kind < kind::STREAM_4 {
        return Poll::Ready(());
    }
    producers(stream.idempotency().unwrap_or(&Idempotency::default()), at, out, full)
}

fn groups(stream: &Stream, kind: u8, at: &mut Cursor, out: &mut Output, full: usize) -> Poll<()> {
    for (name, next) in stream.groups_from(&at.place.outer) {
        if at.place.stage == Stage::Group {
            name.clone_into(&mut at.place.outer);
        }
        ready!(group(name, next, kind, at, out, full));
        at.place.stage = Stage::Group;
    }
    Poll::Ready(())
}

fn group(
    name: &[u8],
    group: &Group,
    kind: u8,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    if out.len() >= full {
        return Poll::Pending;
    }
    if at.place.stage == Stage::Group {
        out.string(name);
        stream_id(group.progress().last_delivered, out);
        out.length(group.progress().entries_read.unwrap_or(u64::MAX));
        out.count(group.pending_len());
        (at.place.stage, at.id) = (Stage::GroupPending, StreamId::MIN);
    }
    if at.place.stage == Stage::GroupPending {
        for (id, pending) in group.pending_from(at.id) {
            if out.len() >= full {
                at.id = id;
                return Poll::Pending;
            }
            out.raw(&id.to_be_bytes());
            out.time_ms(pending.delivered_ms);
            out.length(pending.deliveries);
        }
        out.count(group.consumers().len());
        at.place.stage = Stage::Consumer;
        at.place.inner.clear();
    }
    if at.place.stage < Stage::Released {
        ready!(consumers(group, kind, at, out, full));
        if kind < kind::STREAM_5 {
            return Poll::Ready(());
        }
        out.count(group.released_len());
        (at.place.stage, at.position) = (Stage::Released, 0);
    }
    released(group, at, out, full)
}

fn consumers(group: &Group, kind: u8, at: &mut Cursor, out: &mut Output, full: usize) -> Poll<()> {
    for consumer in group.consumers_from(&at.place.inner) {
        if at.place.stage == Stage::Consumer {
            consumer.name().clone_into(&mut at.place.inner);
        }
        if out.len() >= full {
            return Poll::Pending;
        }
        if at.place.stage == Stage::Consumer {
            out.string(consumer.name());
            out.time_ms(consumer.activity().seen_ms);
            if kind >= kind::STREAM_3 {
                out.time_ms(consumer.activity().active_ms.unwrap_or(-1));
            }
            out.count(consumer.pending_len());
            (at.place.stage, at.id) = (Stage::ConsumerPending, StreamId::MIN);
        }
        for id in consumer.pending_from(at.id) {
            if out.len() >= full {
                at.id = id;
                return Poll::Pending;
            }
            out.raw(&id.to_be_bytes());
        }
        at.place.stage = Stage::Consumer;
    }
    Poll::Ready(())
}

fn released(group: &Group, at: &mut Cursor, out: &mut Output, full: usize) -> Poll<()> {
    for (place, id) in group.released_from(at.position) {
        if out.len() >= full {
            at.position = place;
            return Poll::Pending;
        }
        out.raw(&id.to_be_bytes());
    }
    Poll::Ready(())
}

fn producers(
    idempotency: &Idempotency,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    let place = &mut at.place;
    if place.stage < Stage::Producer {
        out.length(idempotency.limits().duration_secs.into());
        out.length(idempotency.limits().max_records.into());
        out.count(idempotency.producer_count());
        *place = Place { stage: Stage::Producer, ..Place::default() };
    }
    for (name, producer) in idempotency.producers_from(&place.outer) {
        if place.stage == Stage::Producer {
            out.string(name);
            out.count(producer.record_count());
            (place.stage, at.position) = (Stage::Records, 0);
        }
        for (position, entry, message) in producer.records_from(at.position) {
            if out.len() >= full {
                at.position = position;
                name.clone_into(&mut place.outer);
                return Poll::Pending;
            }
            out.string(message);
            stream_id(entry, out);
        }
        place.stage = Stage::Producer;
    }
    out.length(idempotency.counts().added);
    out.length(idempotency.counts().duplicates);
    Poll::Ready(())
}
