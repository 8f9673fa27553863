//! A value as the commands that rebuild it, for a base file without RDB (`aof-use-rdb-preamble no`).

use std::task::{Poll, ready};

use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::stream::StreamId;
use ruddle_datatypes::{Hash, List, SortedSet, Stream};
use ruddle_keyspace::{EntryRef, StringRef, ValueRef};
use ruddle_resp::encode::{self, Sink};
use ruddle_resp::format_double;

use crate::rdb::encode::Cursor;
use crate::rdb::payload::StreamPieces;
use crate::rdb::write::Output;

const MEMBERS_PER_COMMAND: usize = 64;

impl Sink for Output {
    fn put(&mut self, bytes: &[u8]) {
        self.raw(bytes);
    }
}

/// Writes a command's first words, given how many more will follow.
fn open(out: &mut Output, words: &[&[u8]], more: usize) {
    encode::array_header(out, words.len() + more);
    words.iter().for_each(|word| encode::bulk(out, word));
}

pub(crate) fn command(out: &mut Output, words: &[&[u8]]) {
    open(out, words, 0);
}

fn with_elements(out: &mut Output, words: &[&[u8]], elements: &[Element<'_>]) {
    if !elements.is_empty() {
        open(out, words, elements.len());
        elements.iter().for_each(|element| encode::bulk(out, &element.text()));
    }
}

/// Writes more of an entry, and stops soon after `out` holds `full` bytes.
pub(crate) fn piece(
    entry: EntryRef<'_>,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    let key = entry.key();
    ready!(match entry.value() {
        ValueRef::String(string) => self::string(key, string, at, out, full),
        ValueRef::List(list) => self::list(key, list, at, out, full),
        ValueRef::Set(set) => at.scan(out, full, |cursor, out| {
            let mut members = Vec::new();
            let next = set.scan(cursor, |member| members.push(member));
            with_elements(out, &[b"SADD", key], &members);
            next
        }),
        ValueRef::SortedSet(set) => sorted_set(key, set, at, out, full),
        ValueRef::Hash(hash) => self::hash(key, hash, at, out, full),
        ValueRef::Stream(stream) if stream.groups().len() == 0 =>
            self::stream(key, stream, at, out, full),
        ValueRef::Stream(stream) => restore(key, stream, at, out, full),
    });
    if let Some(deadline) = entry.deadline() {
        with_elements(out, &[b"PEXPIREAT", key], &[deadline.into()]);
    }
    Poll::Ready(())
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

/// Writes the members numbered from the cursor up to `len`, a command's worth at a time.
fn by_rank(
    len: usize,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
    mut write: impl FnMut(std::ops::Range<usize>, &mut Output),
) -> Poll<()> {
    at.scan(out, full, |start, out| {
        let end = len.min(start as usize + MEMBERS_PER_COMMAND);
        write(start as usize..end, out);
        if end < len { end as u64 } else { 0 }
    })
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

fn sorted_set(
    key: &[u8],
    set: &SortedSet,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    by_rank(set.len(), at, out, full, |ranks, out| {
        open(out, &[b"ZADD", key], 2 * ranks.len());
        for entry in set.range(ranks) {
            encode::bulk(out, format_double(entry.score()).as_bytes());
            encode::bulk(out, &entry.member().text());
        }
    })
}

fn hash(key: &[u8], hash: &Hash, at: &mut Cursor, out: &mut Output, full: usize) -> Poll<()> {
    at.scan(out, full, |cursor, out| {
        let mut fields = Vec::new();
        let next = hash.scan(cursor, |field| fields.push(field));
        let pairs: Vec<_> = fields.iter().flat_map(|field| [field.name, field.value]).collect();
        with_elements(out, &[b"HSET", key], &pairs);
        for (name, deadline) in fields.iter().filter_map(|it| Some((it.name, it.deadline_ms?))) {
            with_elements(
                out,
                &[b"HPEXPIREAT", key],
                &[deadline.into(), b"FIELDS".into(), 1.into(), name],
            );
        }
        next
    })
}

fn stream(key: &[u8], stream: &Stream, at: &mut Cursor, out: &mut Output, full: usize) -> Poll<()> {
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

/// A stream with groups, as `RESTORE`: no other command can make an entry pending that has since been
/// deleted. The payload is made twice, first only to learn its length.
fn restore(
    key: &[u8],
    stream: &Stream,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    let room = full - out.len();
    let pieces = at.pieces.get_or_insert_with(|| Box::new(StreamPieces::new()));
    if !at.has_begun {
        let (piece, progress) = pieces.next(stream, room);
        at.position += piece.len() as u64;
        ready!(progress);
        open(out, &[b"RESTORE", key, b"0"], 1);
        encode::bulk_header(out, at.position as usize);
        (at.has_begun, **pieces) = (true, StreamPieces::new());
    }
    let (piece, progress) = pieces.next(stream, room);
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
            is_pending = piece(entry, &mut at, &mut out, before + 1000).is_pending();
            assert!(out.len() - before < 10_000);
        }
        let mut whole = Output::default();
        let payload = payload::of_value(entry, Dialect::Redis, Compression::Off).unwrap();
        command(&mut whole, &[b"RESTORE", b"stream", b"0", &payload]);
        assert!(payload.len() > 50_000 && out.uncompressed().starts_with(whole.uncompressed()));
    }
}
