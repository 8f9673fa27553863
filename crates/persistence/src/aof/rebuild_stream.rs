//! A large stream with groups or producers as small commands, which a slot migration needs: one `RESTORE`
//! would hold the target for as long as it takes to decode, and could be longer than it accepts.
//!
//! Only an entry that exists can be made pending or recorded, and it may have been deleted since. So all
//! of that comes first, each on a stand-in entry that is then trimmed, and the real entries follow.
//! No command carries when a consumer was last seen, or the counts of a stream's duplicates.

use std::task::{Poll, ready};

use ruddle_datatypes::Stream;
use ruddle_datatypes::stream::{Group, StreamId};

use super::rebuild::{self, command};
use crate::rdb::encode::Cursor;
use crate::rdb::write::Output;

/// How far the groups and producers have been written.
#[derive(Default)]
pub(crate) struct Place {
    stage: Stage,
    /// The name of the group or the producer that is being written.
    outer: Vec<u8>,
    /// The consumer that comes next.
    consumer: Vec<u8>,
    id: StreamId,
    position: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    #[default]
    Group,
    Consumers,
    Pending,
    Released,
    Producers,
    Entries,
}

/// Writes more of a stream, and stops soon after `out` holds `full` bytes.
pub(super) fn piece(
    key: &[u8],
    stream: &Stream,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    let place = &mut **at.stream_commands.get_or_insert_default();
    let mut writer = Writer { key, place, out, full };
    ready!(writer.groups(stream));
    ready!(writer.producers(stream));
    ready!(rebuild::stream(key, stream, at, out, full));
    // Last, since a group cannot have read more than has been added.
    for (name, group) in stream.groups() {
        let progress = group.progress();
        let read = progress.entries_read.map_or("-1".into(), |count| count.to_string());
        let id = progress.last_delivered.text();
        command(out, &[b"XGROUP", b"SETID", key, name, &id, b"ENTRIESREAD", read.as_bytes()]);
    }
    Poll::Ready(())
}

struct Writer<'a> {
    key: &'a [u8],
    place: &'a mut Place,
    out: &'a mut Output,
    full: usize,
}

impl Writer<'_> {
    fn has_room(&self) -> Poll<()> {
        if self.out.len() < self.full { Poll::Ready(()) } else { Poll::Pending }
    }

    fn groups(&mut self, stream: &Stream) -> Poll<()> {
        if self.place.stage >= Stage::Producers {
            return Poll::Ready(());
        }
        for (name, group) in stream.groups_from(&self.place.outer.clone()) {
            name.clone_into(&mut self.place.outer);
            ready!(self.group(name, group));
            *self.place = Place::default();
        }
        self.place.stage = Stage::Producers;
        if let Some(limits) = stream.idempotency().map(|it| it.limits()) {
            let [secs, records] =
                [limits.duration_secs, limits.max_records].map(|it| it.to_string());
            let (secs, records) = (secs.as_bytes(), records.as_bytes());
            let request = [b"XCFGSET", self.key, b"IDMP-DURATION", secs, b"IDMP-MAXSIZE", records];
            self.with_stand_in(b"0-1", &request);
        }
        Poll::Ready(())
    }

    fn group(&mut self, name: &[u8], group: &Group) -> Poll<()> {
        let key = self.key;
        if self.place.stage == Stage::Group {
            ready!(self.has_room());
            command(self.out, &[b"XGROUP", b"CREATE", key, name, b"0", b"MKSTREAM"]);
            self.place.stage = Stage::Consumers;
        }
        if self.place.stage == Stage::Consumers {
            for consumer in group.consumers_from(&self.place.consumer.clone()) {
                consumer.name().clone_into(&mut self.place.consumer);
                ready!(self.has_room());
                command(self.out, &[b"XGROUP", b"CREATECONSUMER", key, name, consumer.name()]);
            }
            self.place.stage = Stage::Pending;
        }
        if self.place.stage == Stage::Pending {
            for (id, pending) in group.pending_from(self.place.id) {
                self.place.id = id;
                ready!(self.has_room());
                let Some(holder) = group.holder(pending) else { continue };
                let (time, count) =
                    (pending.delivered_ms.to_string(), pending.deliveries.to_string());
                let (id, time, count) = (&*id.text(), time.as_bytes(), count.as_bytes());
                let claim: [&[u8]; 6] = [b"XCLAIM", key, name, holder, b"0", id];
                let options: [&[u8]; 6] =
                    [b"TIME", time, b"RETRYCOUNT", count, b"FORCE", b"JUSTID"];
                self.with_stand_in(id, &[claim, options].concat());
            }
            self.place.stage = Stage::Released;
        }
        for (position, id) in group.released_from(self.place.position) {
            self.place.position = position;
            ready!(self.has_room());
            let count = group.pending(id).map_or(0, |it| it.deliveries).to_string();
            let (id, count) = (&*id.text(), count.as_bytes());
            let release =
                [b"XNACK", key, name, b"FAIL", b"IDS", b"1", id, b"RETRYCOUNT", count, b"FORCE"];
            self.with_stand_in(id, &release);
        }
        Poll::Ready(())
    }

    fn producers(&mut self, stream: &Stream) -> Poll<()> {
        let idempotency = stream.idempotency().filter(|_| self.place.stage == Stage::Producers);
        let first = self.place.outer.clone();
        for (name, producer) in idempotency.into_iter().flat_map(|it| it.producers_from(&first)) {
            name.clone_into(&mut self.place.outer);
            for (position, id, message) in producer.records_from(self.place.position) {
                self.place.position = position;
                ready!(self.has_room());
                let id = &*id.text();
                self.with_stand_in(id, &[b"XIDMPRECORD", self.key, name, message, id]);
            }
            self.place.position = 0;
        }
        self.place.stage = Stage::Entries;
        Poll::Ready(())
    }

    /// Writes `request` between the commands that give the empty stream this one entry, and take it away.
    fn with_stand_in(&mut self, id: &[u8], request: &[&[u8]]) {
        command(self.out, &[b"XADD", self.key, id, b"x", b"y"]);
        command(self.out, request);
        command(self.out, &[b"XTRIM", self.key, b"MAXLEN", b"0"]);
        command(self.out, &[b"XSETID", self.key, b"0-0"]);
    }
}
