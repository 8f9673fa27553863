//! Streams.

mod add;
mod claim;
mod delete;
mod delivery;
mod group;
mod id;
mod idempotency;
mod info;
mod pending;
mod range;
mod read;
mod release;

use ruddle_datatypes::stream::{Entry, References};
use ruddle_dispatch::prelude::*;
use ruddle_resp::Writer;

fn reply_entry(reply: &mut Writer, entry: &Entry) {
    reply.array(2);
    reply_id_and_fields(reply, entry);
}

#[inline]
fn reply_id_and_fields(reply: &mut Writer, entry: &Entry) {
    let fields = entry.fields();
    reply.bulk(entry.id().text());
    reply.array(fields.len() * 2);
    for (name, value) in fields {
        reply.element(name);
        reply.element(value);
    }
}

/// Replies with an array of what `write` makes of each item.
fn reply_each<T>(
    reply: &mut Writer,
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Writer, T),
) {
    let array = reply.defer();
    let len = items.map(|item| write(reply, item)).count();
    reply.finish_array(array, len);
}

fn reply_entries<'a>(reply: &mut Writer, entries: impl Iterator<Item = Entry<'a>>) {
    reply_each(reply, entries, |reply, entry| reply_entry(reply, &entry));
}

/// The policy that a keyword in capitals names.
fn references_named(keyword: &[u8]) -> Option<References> {
    match keyword {
        b"KEEPREF" => Some(References::Keep),
        b"DELREF" => Some(References::Delete),
        b"ACKED" => Some(References::Respect),
        _ => None,
    }
}

/// A count for which 0, or less, means no limit.
fn limit_or_all(count: i64) -> usize {
    if count > 0 { count as usize } else { usize::MAX }
}
