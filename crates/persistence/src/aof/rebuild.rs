//! A value as the commands that rebuild it, for a base file without RDB (`aof-use-rdb-preamble no`).

use std::task::{Poll, ready};

use ruddle_datatypes::freeze::{Demand, Freeze};
use ruddle_datatypes::hash::{Field, MAX_SETTABLE_DEADLINE_MS};
use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::stream::StreamId;
use ruddle_datatypes::{Array, List, Stream, sorted_set};
use ruddle_keyspace::{EntryRef, FrozenValue, StringRef, ValueRef};
use ruddle_resp::encode::{self, Sink};
use ruddle_resp::format_double;

use super::rebuild_stream;
use crate::rdb::encode::Cursor;
use crate::rdb::encode_frozen::{releasing_array, releasing_list, releasing_stream};
use crate::rdb::payload::Pieces;
use crate::rdb::write::Output;

const MEMBERS_PER_COMMAND: usize = 64;

impl Sink for Output {
    fn put(&mut self, bytes: &[u8]) {
        self.raw(bytes);
    }
}

/// Writes a command's first arguments, given how many more will follow.
fn open(out: &mut Output, argv: &[&[u8]], more: usize) {
    encode::array_header(out, argv.len() + more);
    argv.iter().for_each(|argument| encode::bulk(out, argument));
}

pub(crate) fn command(out: &mut Output, argv: &[&[u8]]) {
    open(out, argv, 0);
}

fn with_elements(out: &mut Output, argv: &[&[u8]], elements: &[Element<'_>]) {
    if !elements.is_empty() {
        open(out, argv, elements.len());
        elements.iter().for_each(|element| encode::bulk(out, &element.text()));
    }
}

/// Has [`piece`] write a large stream without `RESTORE`. Call it before the value's first piece.
pub(crate) fn keep_commands_small(value: &FrozenValue<'_>, at: &mut Cursor) {
    const RESTORED_BYTES: usize = 1 << 20;
    let stream: &Stream = match value {
        FrozenValue::Whole(ValueRef::Stream(stream)) => stream,
        FrozenValue::Stream(stream) => stream,
        _ => return,
    };
    at.stream_commands = (stream.heap_bytes() > RESTORED_BYTES).then(Box::default);
}

/// Writes more of a value under the key and deadline of `head`, and stops soon after `out` holds
/// `full` bytes.
pub(crate) fn piece(
    head: EntryRef<'_>,
    value: FrozenValue<'_>,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    let key = head.key();
    let mut write = |value: ValueRef<'_>, at: &mut Cursor| unchanging(key, value, at, out, full);
    ready!(match value {
        FrozenValue::Whole(value) => write(value, at),
        FrozenValue::List(list) => releasing_list(list, at, write),
        FrozenValue::Stream(stream) => releasing_stream(stream, at, write),
        FrozenValue::Array(array) => releasing_array(array, at, write),
        FrozenValue::Set(set) => Batch::new(b"SADD", key, out, full).fill(set, Batch::member),
        FrozenValue::SortedSet(set) =>
            Batch::new(b"ZADD", key, out, full).fill(set, Batch::scored_member),
        FrozenValue::Hash(hash) => Batch::new(b"HSET", key, out, full).fill(hash, Batch::field),
    });
    if let Some(deadline) = head.deadline() {
        with_elements(out, &[b"PEXPIREAT", key], &[deadline.into()]);
    }
    Poll::Ready(())
}

fn unchanging(
    key: &[u8],
    value: ValueRef<'_>,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    match value {
        ValueRef::String(string) => self::string(key, string, at, out, full),
        ValueRef::List(list) => self::list(key, list, at, out, full),
        ValueRef::Set(set) => Batch::new(b"SADD", key, out, full)
            .scan(at, |cursor, batch| set.scan(cursor, |member| batch.member(member))),
        ValueRef::SortedSet(set) => Batch::new(b"ZADD", key, out, full).scan(at, |start, batch| {
            let end = set.len().min(start as usize + MEMBERS_PER_COMMAND);
            set.range(start as usize..end).for_each(|entry| batch.scored_member(entry));
            if end < set.len() { end as u64 } else { 0 }
        }),
        ValueRef::Hash(hash) => Batch::new(b"HSET", key, out, full)
            .scan(at, |cursor, batch| hash.scan(cursor, |field| batch.field(field))),
        ValueRef::Array(array) => self::array(key, array, at, out, full),
        ValueRef::Stream(stream) if at.stream_commands.is_some() => {
            rebuild_stream::piece(key, stream, at, out, full)
        }
        ValueRef::Stream(stream)
            if stream.groups().len() == 0 && stream.idempotency().is_none() =>
        {
            self::stream(key, stream, at, out, full)
        }
        ValueRef::Stream(_) | ValueRef::Extension(_) => restore(key, value, at, out, full),
    }
}

/// Gathers members of one key into commands, for one piece.
struct Batch<'a> {
    command: &'static [u8],
    key: &'a [u8],
    out: &'a mut Output,
    full: usize,
    /// The arguments of the unfinished command, and how many they are.
    arguments: Output,
    count: usize,
    members: usize,
}

impl<'a> Batch<'a> {
    fn new(command: &'static [u8], key: &'a [u8], out: &'a mut Output, full: usize) -> Self {
        Self { command, key, out, full, arguments: Output::default(), count: 0, members: 0 }
    }

    fn scan(mut self, at: &mut Cursor, mut step: impl FnMut(u64, &mut Self) -> u64) -> Poll<()> {
        loop {
            at.position = step(at.position, &mut self);
            if at.position == 0 || self.is_full() {
                self.end_command();
                return if at.position == 0 { Poll::Ready(()) } else { Poll::Pending };
            }
        }
    }

    fn fill<C: Freeze>(
        mut self,
        frozen: &mut C,
        add: impl Fn(&mut Self, C::Member<'_>),
    ) -> Poll<()> {
        let has_more = frozen.read_frozen(|member| {
            add(&mut self, member);
            if self.is_full() { Demand::Enough } else { Demand::More }
        });
        self.end_command();
        if has_more { Poll::Pending } else { Poll::Ready(()) }
    }

    fn member(&mut self, member: Element<'_>) {
        self.add(&[&member.text()]);
    }

    fn scored_member(&mut self, entry: sorted_set::Entry<'_>) {
        self.add(&[format_double(entry.score()).as_bytes(), &entry.member().text()]);
    }

    fn field(&mut self, Field { name, value, deadline_ms, .. }: Field<'_>) {
        self.add(&[&name.text(), &value.text()]);
        // Redis would refuse a later one, which only Valkey can have set.
        if let Some(deadline) = deadline_ms.map(|at| at.min(MAX_SETTABLE_DEADLINE_MS)) {
            self.end_command();
            let rest = [deadline.into(), b"FIELDS".into(), 1.into(), name];
            with_elements(self.out, &[b"HPEXPIREAT", self.key], &rest);
        }
    }

    fn add(&mut self, member: &[&[u8]]) {
        member.iter().for_each(|part| encode::bulk(&mut self.arguments, part));
        (self.count, self.members) = (self.count + member.len(), self.members + 1);
        if self.members == MEMBERS_PER_COMMAND {
            self.end_command();
        }
    }

    fn is_full(&self) -> bool {
        self.out.len() + self.arguments.len() >= self.full
    }

    fn end_command(&mut self) {
        if std::mem::take(&mut self.members) > 0 {
            open(self.out, &[self.command, self.key], std::mem::take(&mut self.count));
            self.out.raw(self.arguments.uncompressed());
            self.arguments.clear();
        }
    }
}

fn string(
    key: &[u8],
    text: StringRef<'_>,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    if !std::mem::replace(&mut at.has_begun, true) {
        open(out, &[b"SET", key], 1);
        encode::bulk_header(out, text.len());
    }
    let start = at.position as usize;
    let end = text.len().min(start.saturating_add(full.saturating_sub(out.len())));
    out.raw_part(text, start..end);
    at.position = end as u64;
    if end < text.len() {
        return Poll::Pending;
    }
    encode::bulk_end(out);
    Poll::Ready(())
}

fn list(key: &[u8], list: &List, at: &mut Cursor, out: &mut Output, full: usize) -> Poll<()> {
    // The cursor is the number of a node, since finding an element's index would walk them all.
    at.scan(out, full, |node, out| {
        let mut index = 0_usize;
        list.for_each_in_node(node as usize, |element, following| {
            if index.is_multiple_of(MEMBERS_PER_COMMAND) {
                open(out, &[b"RPUSH", key], MEMBERS_PER_COMMAND.min(following + 1));
            }
            encode::bulk(out, &element.text());
            index += 1;
        });
        if node + 1 < list.node_count() as u64 { node + 1 } else { 0 }
    })
}

fn array(key: &[u8], array: &Array, at: &mut Cursor, out: &mut Output, full: usize) -> Poll<()> {
    ready!(Batch::new(b"ARMSET", key, out, full).scan(at, |start, batch| {
        for (added, (index, value)) in array.range(start..u64::MAX).enumerate() {
            if added == MEMBERS_PER_COMMAND || added > 0 && batch.is_full() {
                return index;
            }
            batch.add(&[itoa::Buffer::new().format(index).as_bytes(), &value.text()]);
        }
        0
    }));
    if array.next_index() > 0 {
        command(out, &[b"ARSEEK", key, itoa::Buffer::new().format(array.next_index()).as_bytes()]);
    }
    Poll::Ready(())
}

pub(super) fn stream(
    key: &[u8],
    stream: &Stream,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    if stream.is_empty() {
        command(out, &[b"XADD", key, b"MAXLEN", b"0", b"0-1", b"x", b"y"]);
    }
    for entry in stream.range(at.id..=StreamId::MAX) {
        if out.len() >= full {
            at.id = entry.id();
            return Poll::Pending;
        }
        let pairs: Vec<_> = entry.fields().flat_map(|(name, value)| [name, value]).collect();
        with_elements(out, &[b"XADD", key, &entry.id().text()], &pairs);
    }
    let history = stream.history();
    let (last, deleted) = (history.last_id.text(), history.max_deleted_id.text());
    let added = history.entries_added.to_string();
    command(
        out,
        &[b"XSETID", key, &last, b"ENTRIESADDED", added.as_bytes(), b"MAXDELETEDID", &deleted],
    );
    Poll::Ready(())
}

/// A value as `RESTORE`. That serves every extension type, and a stream with groups or producers: no
/// other command can refer to an entry that has since been deleted. The payload is made twice, first
/// only to learn its length.
fn restore(
    key: &[u8],
    value: ValueRef<'_>,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    let room = full.saturating_sub(out.len());
    let pieces = at.pieces.get_or_insert_with(|| Box::new(Pieces::new(room)));
    if !at.has_begun {
        let (piece, progress) = pieces.next(value);
        at.position += piece.len() as u64;
        ready!(progress);
        open(out, &[b"RESTORE", key, b"0"], 1);
        encode::bulk_header(out, at.position as usize);
        at.has_begun = true;
        pieces.rewind();
    }
    let (piece, progress) = pieces.next(value);
    out.raw(piece);
    progress.map(|()| encode::bulk_end(out))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rdb::tests::samples;
    use crate::rdb::{Compression, Dialect, payload};

    #[test]
    fn a_stream_with_groups_comes_in_small_pieces() {
        let entry = samples(4000).into_iter().find(|it| it.view().key() == b"stream").unwrap();
        let (entry, mut at, mut out) = (entry.view(), Cursor::default(), Output::default());
        let mut is_pending = true;
        while is_pending {
            let before = out.len();
            is_pending =
                piece(entry, FrozenValue::Whole(entry.value()), &mut at, &mut out, before + 1000)
                    .is_pending();
            assert!(out.len() - before < 10_000);
        }
        let mut whole = Output::default();
        let payload = payload::of_value(entry, Dialect::Redis, Compression::Off).unwrap();
        command(&mut whole, &[b"RESTORE", b"stream", b"0", &payload]);
        assert!(payload.len() > 50_000 && out.uncompressed().starts_with(whole.uncompressed()));
    }
}
