//! DEBUG DIGEST: a fingerprint of data that does not depend on its encoding. It has the value that
//! Redis computes, so it also tells whether a Redis and a Ruddle hold the same.
//!
//! Deadlines count only as present or absent, and consumer groups and arrays' cursors not at all.

use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::stream::StreamId;
use ruddle_datatypes::{Array, extension};
use ruddle_keyspace::{EntryRef, Type, ValueRef};
use ruddle_resp::format_double;
use sha1_smol::Sha1;

use crate::prelude::*;

#[derive(Clone, Copy, Default)]
struct Digest([u8; 20]);

impl Digest {
    fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(Sha1::from(bytes).digest().bytes())
    }

    /// Adds a part whose place among the others does not matter.
    fn add_unordered(&mut self, part: impl AsRef<[u8]>) {
        self.0.iter_mut().zip(Self::of(part).0).for_each(|(ours, theirs)| *ours ^= theirs);
    }

    fn add_in_order(&mut self, part: impl AsRef<[u8]>) {
        self.add_unordered(part);
        *self = Self::of(self.0);
    }

    fn of_pair(name: Element<'_>, value: &[u8]) -> Self {
        let mut digest = Self::default();
        digest.add_in_order(&*name.text());
        digest.add_in_order(value);
        digest
    }

    fn add_value(&mut self, entry: EntryRef<'_>) {
        self.add_in_order(type_number(entry.value_type()).to_be_bytes());
        match entry.value() {
            ValueRef::String(string) => self.add_in_order(&*string.text()),
            ValueRef::List(list) => list.for_each(|element| self.add_in_order(&*element.text())),
            ValueRef::Set(set) => set.iter().for_each(|member| self.add_unordered(&*member.text())),
            ValueRef::SortedSet(set) => set.iter().for_each(|entry| {
                self.add_unordered(Self::of_pair(entry.member(), &score_text(entry.score())).0);
            }),
            ValueRef::Hash(hash) => hash.iter().for_each(|field| {
                let mut digest = Self::of_pair(field.name, &field.value.text());
                if field.deadline_ms.is_some() {
                    digest.add_unordered("!!hexpire!!");
                }
                self.add_unordered(digest.0);
            }),
            ValueRef::Array(array) => self.add_array(array),
            ValueRef::Extension(value) => {
                let mut sequences = Sequences::default();
                value.digest(&mut sequences);
                self.add_unordered(sequences.ended.0);
            }
            ValueRef::Stream(stream) => {
                for entry in stream.range(StreamId::MIN..=StreamId::MAX) {
                    self.add_in_order(format!("{}.{}", entry.id().ms, entry.id().seq));
                    for (name, value) in entry.fields() {
                        self.add_in_order(&*name.text());
                        self.add_in_order(&*value.text());
                    }
                }
            }
        }
        if entry.deadline().is_some() {
            self.add_unordered("!!expire!!");
        }
    }

    /// Redis adds a part for each empty index, and so never finishes a very sparse array. For such a
    /// one, the length of each gap is added instead.
    fn add_array(&mut self, array: &Array) {
        const MAX_EMPTY_INDEXES: u64 = 100_000;
        let (is_very_sparse, mut next) =
            (array.len() - array.count() as u64 > MAX_EMPTY_INDEXES, 0);
        for (index, value) in array.iter() {
            if is_very_sparse {
                self.add_in_order(u64::to_be_bytes(index - next));
            } else {
                (next..index).for_each(|_| self.add_in_order("(null)"));
            }
            self.add_in_order(&*value.text());
            next = index + 1;
        }
    }

    fn hex(self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

/// The digest of an extension value.
#[derive(Default)]
struct Sequences {
    current: Digest,
    ended: Digest,
}

impl extension::Digest for Sequences {
    fn add(&mut self, part: &[u8]) {
        self.current.add_in_order(part);
    }

    fn end_sequence(&mut self) {
        self.ended.add_unordered(std::mem::take(&mut self.current).0);
    }
}

fn type_number(value_type: Type) -> u32 {
    match value_type {
        Type::String => 0,
        Type::List => 1,
        Type::Set => 2,
        Type::SortedSet => 3,
        Type::Hash => 4,
        Type::Extension(_) => 5,
        Type::Stream => 6,
        Type::Array => 7,
    }
}

/// A score as in replies, except that a whole number gets no more digits than it needs, and an
/// exponent in place of a long run of zeros.
fn score_text(score: f64) -> Vec<u8> {
    const LONG_RUN: &str = "00000000";
    let reply = format_double(score);
    let is_whole = reply.as_bytes().iter().all(|byte| b"-0123456789".contains(byte));
    match score.to_string() {
        _ if !is_whole => reply.as_bytes().into(),
        shortest if shortest.ends_with(LONG_RUN) => format!("{score:e}").replace('e', "e+").into(),
        shortest => shortest.into(),
    }
}

pub(super) fn of_everything(cx: &mut Engine, _: Args) -> Outcome {
    let mut whole = Digest::default();
    for (index, database) in cx.db.databases().filter(|(_, database)| !database.is_empty()) {
        whole.add_in_order((index.get() as u32).to_be_bytes());
        for entry in database.iter() {
            let mut digest = Digest::default();
            digest.add_in_order(entry.key());
            digest.add_value(entry);
            whole.add_unordered(digest.0);
        }
    }
    cx.reply.status(whole.hex());
    Ok(())
}

pub(super) fn of_values(cx: &mut Engine, args: Args) -> Outcome {
    cx.reply.array(args.len());
    for key in args.rest() {
        let mut digest = Digest::default();
        cx.db.current().get(key).inspect(|&entry| digest.add_value(entry));
        cx.reply.status(digest.hex());
    }
    Ok(())
}
