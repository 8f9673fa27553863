//! Writing a value that a snapshot has frozen, in the same bytes as [`encode`] would have at the cut.

use std::task::Poll;

use ruddle_datatypes::freeze::{Demand, Freeze, FrozenSummary};
use ruddle_datatypes::{Array, Encoding, List, Stream};
use ruddle_keyspace::{FrozenValue, ValueRef};

use super::encode::{self, Cursor};
use super::format::{Version, kind};
use super::write::Output;

/// The type byte of a value.
#[inline]
pub(crate) fn kind_of(value: &FrozenValue<'_>, version: Version) -> u8 {
    match value {
        FrozenValue::Whole(value) => encode::kind_of(*value, version),
        FrozenValue::List(list) => encode::kind_of(ValueRef::List(list), version),
        FrozenValue::Stream(stream) => encode::kind_of(ValueRef::Stream(stream), version),
        FrozenValue::Hash(hash) => {
            encode::kind_of_hash(Encoding::Hashtable, summary(*hash).next_deadline, version)
        }
        FrozenValue::Array(_) => kind::ARRAY,
        FrozenValue::Set(_) => kind::SET,
        FrozenValue::SortedSet(_) => kind::ZSET,
    }
}

/// As [`encode::piece`].
#[inline]
pub(crate) fn piece(
    value: FrozenValue<'_>,
    kind: u8,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
) -> Poll<()> {
    let mut write =
        |value: ValueRef<'_>, at: &mut Cursor| encode::piece(value, kind, at, out, full);
    match value {
        FrozenValue::Whole(value) => write(value, at),
        FrozenValue::List(list) => releasing_list(list, at, write),
        FrozenValue::Stream(stream) => releasing_stream(stream, at, write),
        FrozenValue::Array(array) => releasing_array(array, at, write),
        FrozenValue::Hash(hash) => {
            let earliest_ms = summary(hash).next_deadline.unwrap_or(0);
            if !at.has_begun && kind == kind::HASH_EXPIRING {
                out.time_ms(earliest_ms);
            }
            members(hash, at, out, full, |field, out| encode::field(field, kind, earliest_ms, out))
        }
        FrozenValue::Set(set) => members(set, at, out, full, |member, out| out.element(member)),
        FrozenValue::SortedSet(set) => members(set, at, out, full, encode::scored_member),
    }
}

/// Has `write` write a piece, and drops the nodes that its cursor has passed. A busy queue would
/// otherwise be held twice by the end of its save.
pub(crate) fn releasing_list(
    list: &mut List,
    at: &mut Cursor,
    write: impl FnOnce(ValueRef<'_>, &mut Cursor) -> Poll<()>,
) -> Poll<()> {
    let written = write(ValueRef::List(list), at);
    if written.is_pending() {
        list.release_nodes(std::mem::take(&mut at.position) as usize);
    }
    written
}

/// As [`releasing_list`].
pub(crate) fn releasing_stream(
    stream: &mut Stream,
    at: &mut Cursor,
    write: impl FnOnce(ValueRef<'_>, &mut Cursor) -> Poll<()>,
) -> Poll<()> {
    let written = write(ValueRef::Stream(stream), at);
    if written.is_pending() {
        stream.release_nodes_before(at.id);
    }
    written
}

/// As [`releasing_list`].
pub(crate) fn releasing_array(
    array: &mut Array,
    at: &mut Cursor,
    write: impl FnOnce(ValueRef<'_>, &mut Cursor) -> Poll<()>,
) -> Poll<()> {
    let written = write(ValueRef::Array(array), at);
    if written.is_pending() {
        array.release_slices_before(at.position);
    }
    written
}

fn summary(collection: &impl Freeze) -> FrozenSummary {
    collection.frozen().expect("the collection is frozen")
}

fn members<C: Freeze>(
    collection: &mut C,
    at: &mut Cursor,
    out: &mut Output,
    full: usize,
    write: impl Fn(C::Member<'_>, &mut Output),
) -> Poll<()> {
    let len = summary(collection).len;
    if !std::mem::replace(&mut at.has_begun, true) {
        out.count(len);
    }
    let has_more = collection.read_frozen(|member| {
        write(member, out);
        at.position += 1;
        if out.len() < full { Demand::More } else { Demand::Enough }
    });
    if has_more {
        return Poll::Pending;
    }
    assert_eq!(at.position, len as u64, "a file must not have other members than it announces");
    Poll::Ready(())
}
