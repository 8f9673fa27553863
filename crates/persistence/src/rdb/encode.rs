//! Writing values, whole or in pieces.
//!
//! A compact value is one string, a listpack or an intset. A large value is written up to a given
//! size of output at a time; a [`Cursor`] says where to go on, and the value must not change meanwhile.

use std::task::Poll;

use ruddle_datatypes::hash::Field;
use ruddle_datatypes::list::{NodeBytes, NodeKind};
use ruddle_datatypes::stream::StreamId;
use ruddle_datatypes::{Encoding, Hash, List, Set, SortedSet, sorted_set};
use ruddle_keyspace::{StringRef, ValueRef};

use super::encode_stream::{self, Place};
use super::format::{Version, kind, node, prefix};
use super::payload::Pieces;
use super::write::Output;
use super::{array, extension};
use crate::aof::rebuild_stream;

/// How far a value has been written.
#[derive(Default)]
pub(crate) struct Cursor {
    pub(crate) has_begun: bool,
    /// A dict's scan cursor, an array's index, or a count of nodes, members or bytes.
    pub(crate) position: u64,
    pub(crate) id: StreamId,
    /// For a value that is written as a command's payload.
    pub(crate) pieces: Option<Box<Pieces>>,
    pub(super) place: Place,
    /// For a stream that is written as small commands.
    pub(crate) stream_commands: Option<Box<rebuild_stream::Place>>,
}

impl Cursor {
    /// Goes on with a scan until it ends or `out` is `full`.
    pub(crate) fn scan(
        &mut self,
        out: &mut Output,
        full: usize,
        mut step: impl FnMut(u64, &mut Output) -> u64,
    ) -> Poll<()> {
        while out.len() < full {
            self.position = step(self.position, out);
            if self.position == 0 {
                return Poll::Ready(());
            }
        }
        Poll::Pending
    }
}

/// The type byte of a value.
#[inline]
pub(crate) fn kind_of(value: ValueRef<'_>, version: Version) -> u8 {
    let is_old = version == Version::REDIS_7_0;
    match value {
        ValueRef::String(_) => kind::STRING,
        ValueRef::List(_) => kind::LIST_OF_LISTPACKS,
        ValueRef::Set(set) => match set.encoding() {
            Encoding::Intset => kind::SET_INTSET,
            Encoding::Listpack if !is_old => kind::SET_LISTPACK,
            _ => kind::SET,
        },
        ValueRef::SortedSet(set) if set.encoding() == Encoding::Listpack => kind::ZSET_LISTPACK,
        ValueRef::SortedSet(_) => kind::ZSET,
        ValueRef::Hash(hash) => kind_of_hash(hash.encoding(), hash.next_deadline(), version),
        ValueRef::Stream(_) if is_old => kind::STREAM_2,
        ValueRef::Stream(stream) => encode_stream::kind_of(stream),
        ValueRef::Array(_) => kind::ARRAY,
        ValueRef::Extension(_) => kind::MODULE,
    }
}

pub(super) fn kind_of_hash(encoding: Encoding, next_deadline: Option<i64>, version: Version) -> u8 {
    match (encoding, next_deadline, version) {
        (Encoding::Listpack, ..) => kind::HASH_LISTPACK,
        (_, None, _) => kind::HASH,
        (_, Some(_), Version::Valkey(_)) => kind::HASH_EXPIRING_22,
        (Encoding::ListpackEx, ..) => kind::HASH_EXPIRING_LISTPACK,
        _ => kind::HASH_EXPIRING,
    }
}

/// Writes a whole value as `kind`.
pub(crate) fn whole(value: ValueRef<'_>, kind: u8, out: &mut Output) {
    let written = piece(value, kind, &mut Cursor::default(), out, usize::MAX);
    debug_assert!(written.is_ready());
}

/// Writes more of a value as `kind`, and stops soon after `out` holds `full` bytes.
pub(crate) fn piece(
    value: ValueRef<'_>,
    kind: u8,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    let written = match value {
        ValueRef::String(string) => self::string(string, at, out, full),
        ValueRef::List(list) => {
            out.with_scratch(|out, scratch| self::list(list, at, out, full, scratch))
        }
        ValueRef::Set(set) => self::set(set, kind, at, out, full),
        ValueRef::SortedSet(set) => sorted_set(set, at, out, full),
        ValueRef::Hash(hash) => self::hash(hash, kind, at, out, full),
        ValueRef::Stream(stream) => encode_stream::stream(stream, kind, at, out, full),
        ValueRef::Array(array) => array::piece(array, at, out, full),
        ValueRef::Extension(value) => extension::piece(value, at, out, full),
    };
    at.has_begun = true;
    written
}

fn string(string: StringRef<'_>, at: &mut Cursor, out: &mut Output, full: usize) -> Poll<()> {
    let (len, room) = (string.len(), full.saturating_sub(out.len()).max(1024));
    if !at.has_begun && len <= room {
        out.element(string.element());
        return Poll::Ready(());
    }
    let start = at.position as usize;
    let end = len.min(start.saturating_add(room));
    out.fragment(string, start..end);
    at.position = end as u64;
    if end < len { Poll::Pending } else { Poll::Ready(()) }
}

fn list(
    list: &List,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
    scratch: &mut Vec<u8>,
) -> Poll<()> {
    if !at.has_begun {
        out.count(list.node_count());
    }
    while let Some((kind, bytes)) = list.node(at.position as usize, scratch) {
        if out.len() >= full {
            return Poll::Pending;
        }
        out.length(if kind == NodeKind::Plain { node::PLAIN } else { node::PACKED });
        match bytes {
            NodeBytes::Raw(bytes) => out.string(bytes),
            NodeBytes::Lzf { compressed, raw_bytes } => {
                out.byte(prefix::LZF);
                out.count(compressed.len());
                out.count(raw_bytes);
                out.raw(compressed);
            }
        }
        at.position += 1;
    }
    Poll::Ready(())
}

fn set(set: &Set, kind: u8, at: &mut Cursor, out: &mut Output, full: usize) -> Poll<()> {
    if kind != kind::SET
        && out.string_written_by(|it| set.write_listpack(it) || set.write_intset(it))
    {
        return Poll::Ready(());
    }
    if !at.has_begun {
        out.count(set.len());
    }
    at.scan(out, full, |cursor, out| set.scan(cursor, |member| out.element(member)))
}

/// From the highest score down, the order in which Redis rebuilds a skiplist fastest.
fn sorted_set(set: &SortedSet, at: &mut Cursor, out: &mut Output, full: usize) -> Poll<()> {
    if out.string_written_by(|bytes| set.write_listpack(bytes)) {
        return Poll::Ready(());
    }
    if !at.has_begun {
        out.count(set.len());
    }
    for entry in set.range(0..set.len() - at.position as usize).rev() {
        if out.len() >= full {
            return Poll::Pending;
        }
        scored_member(entry, out);
        at.position += 1;
    }
    Poll::Ready(())
}

#[inline]
pub(super) fn scored_member(entry: sorted_set::Entry<'_>, out: &mut Output) {
    out.element(entry.member());
    out.raw(&entry.score().to_le_bytes());
}

fn hash(hash: &Hash, kind: u8, at: &mut Cursor, out: &mut Output, full: usize) -> Poll<()> {
    let earliest_ms = hash.next_deadline().unwrap_or(0);
    if !at.has_begun {
        if let kind::HASH_EXPIRING | kind::HASH_EXPIRING_LISTPACK = kind {
            out.time_ms(earliest_ms);
        }
        if matches!(kind, kind::HASH_LISTPACK | kind::HASH_EXPIRING_LISTPACK)
            && out.string_written_by(|bytes| hash.write_listpack(bytes))
        {
            return Poll::Ready(());
        }
        out.count(hash.len());
    }
    at.scan(out, full, |cursor, out| hash.scan(cursor, |it| field(it, kind, earliest_ms, out)))
}

#[inline]
pub(super) fn field(field: Field<'_>, kind: u8, earliest_ms: i64, out: &mut Output) {
    if kind == kind::HASH_EXPIRING {
        out.length(field.deadline_ms.map_or(0, |deadline| deadline.abs_diff(earliest_ms) + 1));
    }
    out.element(field.name);
    out.element(field.value);
    if kind == kind::HASH_EXPIRING_22 {
        out.time_ms(field.deadline_ms.unwrap_or(-1));
    }
}
