//! A hash of each key's value that two kinds of server agree on.
//!
//! `DUMP` depends on encodings and `DEBUG DIGEST` is usually switched off, so values are read with
//! ordinary commands. They come a page at a time, so that a large one stalls no server, and the
//! pages of all keys in a batch share a round trip.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Instant;

use anyhow::{Context, Result};
use ruddle_resp::Value;

use crate::connection::{Connection, accepted};
use crate::info::Reply;
use crate::interrupt;

const PAGE_ELEMENTS: u64 = 500;
const PAGE_BYTES: u64 = 256 << 10;
/// Only Valkey takes a field's deadline beyond this, in the year 4199.
const LATEST_FIELD_DEADLINE_MS: i64 = (1 << 46) - 1;
const LAST_ARRAY_INDEX: u64 = u64::MAX - 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Fingerprint {
    /// `none` for a missing key.
    pub(super) kind: String,
    /// Negative for none.
    pub(super) deadline_ms: i64,
    /// The sum of the hashes of the value's parts, so their order of arrival does not count.
    sum: u64,
    pub(super) depth: Depth,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Depth {
    Whole,
    /// No command reads this type in a way that is the same on all servers.
    Opaque,
    /// The time ran out, or the key changed its type.
    Unfinished,
}

/// Whether hashes may have fields that expire, which takes a second command for each page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FieldDeadlines {
    Read,
    Skip,
}

/// The next thing to read of a value.
enum Page {
    String { offset: u64 },
    List { index: u64 },
    SortedSet { rank: u64 },
    Set { cursor: Vec<u8> },
    Hash { cursor: Vec<u8> },
    Deadlines { fields: Vec<Vec<u8>>, cursor: Vec<u8> },
    Entries { start: Vec<u8> },
    StreamState,
    Groups,
    Array { index: u64 },
    Json,
}

impl Page {
    fn first(kind: &str) -> Option<Self> {
        Some(match kind {
            "string" => Self::String { offset: 0 },
            "list" => Self::List { index: 0 },
            "zset" => Self::SortedSet { rank: 0 },
            "set" => Self::Set { cursor: b"0".into() },
            "hash" => Self::Hash { cursor: b"0".into() },
            "stream" => Self::Entries { start: b"-".into() },
            "array" => Self::Array { index: 0 },
            "ReJSON-RL" => Self::Json,
            _ => return None,
        })
    }

    fn command(&self, key: &[u8]) -> Vec<Vec<u8>> {
        let number = |number: u64| number.to_string().into_bytes();
        let on_key = |name: &str, rest: &[&[u8]]| {
            let name = name.split(' ').map(str::as_bytes);
            name.chain([key]).chain(rest.iter().copied()).map(Vec::from).collect::<Vec<_>>()
        };
        let (count, last) = (&number(PAGE_ELEMENTS), |first| number(first + PAGE_ELEMENTS - 1));
        match self {
            Self::String { offset } => {
                on_key("GETRANGE", &[&number(*offset), &number(offset + PAGE_BYTES - 1)])
            }
            Self::List { index } => on_key("LRANGE", &[&number(*index), &last(*index)]),
            Self::SortedSet { rank } => {
                on_key("ZRANGE", &[&number(*rank), &last(*rank), b"WITHSCORES"])
            }
            Self::Set { cursor } => on_key("SSCAN", &[cursor, b"COUNT", count]),
            Self::Hash { cursor } => on_key("HSCAN", &[cursor, b"COUNT", count]),
            Self::Deadlines { fields, .. } => {
                [on_key("HPEXPIRETIME", &[b"FIELDS", &number(fields.len() as u64)]), fields.clone()]
                    .concat()
            }
            Self::Entries { start } => on_key("XRANGE", &[start, b"+", b"COUNT", count]),
            Self::StreamState => on_key("XINFO STREAM", &[]),
            Self::Groups => on_key("XINFO GROUPS", &[]),
            Self::Array { index } => {
                on_key("ARSCAN", &[&number(*index), &number(LAST_ARRAY_INDEX), b"LIMIT", count])
            }
            Self::Json => on_key("JSON.GET", &[]),
        }
    }

    /// Adds the reply to the fingerprint, and returns what is left to read.
    fn absorb(
        self,
        reply: &Value,
        print: &mut Fingerprint,
        deadlines: FieldDeadlines,
    ) -> Option<Self> {
        let items = reply.items();
        let is_full = items.len() as u64 == PAGE_ELEMENTS;
        let unless_last = |cursor: &[u8]| (cursor != b"0").then(|| cursor.to_vec());
        match self {
            Self::String { offset } => {
                print.add((offset, reply.bytes()));
                (reply.bytes().len() as u64 == PAGE_BYTES)
                    .then_some(Self::String { offset: offset + PAGE_BYTES })
            }
            Self::List { index } => {
                print.add((index, Canonical(reply)));
                is_full.then_some(Self::List { index: index + PAGE_ELEMENTS })
            }
            Self::SortedSet { rank } => {
                for (member, score) in reply.pairs() {
                    // Servers spell a score differently, and some keep the sign of a zero.
                    let score = score.as_str().and_then(|it| it.parse::<f64>().ok());
                    print.add((member.bytes(), score.map(|it| (it + 0.0).to_bits())));
                }
                (items.len() as u64 == 2 * PAGE_ELEMENTS)
                    .then_some(Self::SortedSet { rank: rank + PAGE_ELEMENTS })
            }
            Self::Set { .. } => {
                items.get(1)?.items().iter().for_each(|member| print.add(member.bytes()));
                unless_last(items[0].bytes()).map(|cursor| Self::Set { cursor })
            }
            Self::Hash { .. } => {
                let (page, cursor) = (items.get(1)?, items[0].bytes());
                page.pairs().for_each(|(field, value)| print.add((field.bytes(), value.bytes())));
                if deadlines == FieldDeadlines::Skip || page.items().is_empty() {
                    return unless_last(cursor).map(|cursor| Self::Hash { cursor });
                }
                let fields = page.pairs().map(|(field, _)| field.bytes().to_vec()).collect();
                Some(Self::Deadlines { fields, cursor: cursor.to_vec() })
            }
            Self::Deadlines { fields, cursor } => {
                for (field, deadline) in fields.iter().zip(items) {
                    print.add((
                        field,
                        deadline.as_integer().map(|it| it.min(LATEST_FIELD_DEADLINE_MS)),
                    ));
                }
                unless_last(&cursor).map(|cursor| Self::Hash { cursor })
            }
            Self::Entries { .. } => {
                print.add(Canonical(reply));
                let last = items.last().and_then(|entry| entry.items().first()).filter(|_| is_full);
                Some(last.map_or(Self::StreamState, |id| Self::Entries {
                    start: [b"(", id.bytes()].concat(),
                }))
            }
            Self::StreamState => {
                print.add(reply.field("last-generated-id").map(Canonical));
                Some(Self::Groups)
            }
            Self::Groups => {
                // Redis's own replicas do not follow the other figures exactly.
                let names = ["name", "last-delivered-id", "pending"];
                items
                    .iter()
                    .for_each(|group| print.add(names.map(|it| group.field(it).map(Canonical))));
                None
            }
            Self::Array { .. } => {
                print.add(Canonical(reply));
                let last = items.last().filter(|_| is_full)?.items().first()?;
                let last = last
                    .as_integer()
                    .map(i64::cast_unsigned)
                    .or_else(|| last.as_str()?.parse().ok())?;
                (last < LAST_ARRAY_INDEX).then(|| Self::Array { index: last + 1 })
            }
            Self::Json => {
                print.add(reply.bytes());
                None
            }
        }
    }
}

impl Fingerprint {
    fn add(&mut self, part: impl Hash) {
        let mut hasher = DefaultHasher::new();
        part.hash(&mut hasher);
        self.sum = self.sum.wrapping_add(hasher.finish());
    }
}

/// Hashes a reply of strings, integers and arrays.
struct Canonical<'a>(&'a Value);

impl Hash for Canonical<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.0.as_bytes(), self.0.as_integer(), self.0.items().len()).hash(hasher);
        self.0.items().iter().for_each(|item| Canonical(item).hash(hasher));
    }
}

/// The fingerprint of each key. No page is begun after `until`.
pub(super) fn read(
    connection: &mut Connection,
    keys: &[Vec<u8>],
    deadlines: FieldDeadlines,
    until: Option<Instant>,
) -> Result<Vec<Fingerprint>> {
    connection
        .send_all(keys.iter().flat_map(|key| [[&b"TYPE"[..], key], [b"PEXPIRETIME", key]]))?;
    let (mut prints, mut open) = (Vec::new(), Vec::new());
    for index in 0..keys.len() {
        let kind = accepted(connection.receive()?)?.as_str().unwrap_or_default().to_owned();
        let deadline_ms = accepted(connection.receive()?)?.as_integer().unwrap_or(-1);
        let page = Page::first(&kind);
        let depth = if page.is_some() || kind == "none" { Depth::Whole } else { Depth::Opaque };
        open.extend(page.map(|page| (index, page)));
        prints.push(Fingerprint { kind, deadline_ms, sum: 0, depth });
    }
    while !open.is_empty() && until.is_none_or(|until| Instant::now() < until) {
        interrupt::check()?;
        connection.send_all(open.iter().map(|(index, page)| page.command(&keys[*index])))?;
        for (index, page) in std::mem::take(&mut open) {
            match connection.receive()? {
                Value::Error(text)
                    if text.starts_with(b"WRONGTYPE") || text == b"ERR no such key" =>
                {
                    prints[index].depth = Depth::Unfinished;
                }
                reply => {
                    let reply = accepted(reply)
                        .with_context(|| format!("Cannot read a {}", prints[index].kind))?;
                    open.extend(
                        page.absorb(&reply, &mut prints[index], deadlines).map(|it| (index, it)),
                    );
                }
            }
        }
    }
    open.iter().for_each(|(index, _)| prints[*index].depth = Depth::Unfinished);
    Ok(prints)
}
