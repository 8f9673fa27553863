//! What the AOF and the replicas are told.
//!
//! A command that changed something is propagated in its own words, unless its handler gives other
//! ones: an absolute time for a relative one, `SREM` for `SPOP`. Keys that it found expired are
//! deleted first. All that one client command causes is a *unit*, which reaches a feed whole, and
//! inside `MULTI` if it is several commands. A large argument reaches every feed by reference.

use std::ops::Range;

use bitflags::bitflags;
use ruddle_keyspace::{DbIndex, SharedArguments};
use ruddle_resp::bytes::Bytes;
use ruddle_resp::{LARGE_ARGUMENT_BYTES, Writer, encode};

use crate::text::Text;

/// What a buffer keeps of its room between uses.
pub const KEPT_BYTES: usize = 64 * 1024;

/// Gives back the room that a burst has left in a buffer, but not what its contents are growing into.
pub fn trim(buffer: &mut Vec<u8>) {
    buffer.shrink_to(KEPT_BYTES.max(2 * buffer.len()));
}

bitflags! {
    /// The feeds that an effect goes to.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Targets: u8 {
        /// The append-only file.
        const AOF = 1 << 0;
        /// The replication stream.
        const REPLICAS = 1 << 1;
    }
}

/// The stream of commands for one kind of reader, until its owner takes them.
#[derive(Default)]
pub struct Feed {
    /// The commands, in RESP.
    pub bytes: Writer,
    /// The database that the reader has selected. `None` makes the next command say it.
    pub db: Option<DbIndex>,
}

impl Feed {
    fn select(&mut self, db: DbIndex) {
        if self.db.replace(db) != Some(db) {
            db.get().spell(|number| self.bytes.command(&[b"SELECT", number]));
        }
    }
}

struct Record {
    db: DbIndex,
    targets: Targets,
    bytes: Range<usize>,
}

/// The work in progress, which a nested turn of the event loop sets aside.
#[derive(Default)]
pub struct Unit {
    /// The encoded commands that the two lists point into.
    bytes: Vec<u8>,
    /// The large arguments, each with the place in `bytes` that lacks it.
    large: Vec<(usize, Bytes)>,
    records: Vec<Record>,
    /// What the running handler has given in place of its own words.
    replacements: Vec<Range<usize>>,
    /// The feeds that a script has opted out of.
    pub muted: Targets,
}

impl Unit {
    #[inline]
    fn push_argument(&mut self, argument: &[u8], shared: &SharedArguments) {
        if argument.len() < LARGE_ARGUMENT_BYTES {
            encode::bulk(&mut self.bytes, argument);
        } else {
            self.push_large_argument(argument, shared);
        }
    }

    #[cold]
    fn push_large_argument(&mut self, argument: &[u8], shared: &SharedArguments) {
        encode::bulk_header(&mut self.bytes, argument.len());
        self.large.push((self.bytes.len(), shared.share_or_copy(argument)));
        encode::bulk_end(&mut self.bytes);
    }

    #[inline]
    fn write_command(&self, Range { mut start, end }: Range<usize>, feed: &mut Writer) {
        let first = self.large.partition_point(|(place, _)| *place < start);
        for (place, argument) in self.large[first..].iter().take_while(|(place, _)| *place < end) {
            feed.raw(&self.bytes[start..*place]);
            feed.raw_shared(argument.clone());
            start = *place;
        }
        feed.raw(&self.bytes[start..end]);
    }
}

/// The writes on their way to the feeds.
#[derive(Default)]
pub struct Effects {
    /// The feeds that have a reader.
    pub wanted: Targets,
    /// What is to be appended to the AOF.
    pub aof: Feed,
    /// What is to be sent to the replicas.
    pub replicas: Feed,
    /// What the running request has caused so far.
    pub unit: Unit,
    /// The arguments that are propagated without a copy.
    pub shared_arguments: SharedArguments,
}

impl Effects {
    /// Whether anything is propagated at all.
    #[inline]
    pub fn is_on(&self) -> bool {
        !self.wanted.is_empty()
    }

    /// Propagates this command in place of the running one; a handler may give several. It is
    /// complete when the result is dropped, and costs a branch when nothing is propagated.
    #[inline]
    pub fn command(&mut self, name: impl Text) -> Effect<'_> {
        let start = self.unit.bytes.len();
        let unit = self.is_on().then_some(&mut self.unit);
        let mut effect = Effect { unit, shared: &self.shared_arguments, start, words: 0 };
        if let Some(unit) = &mut effect.unit {
            encode::array_header(&mut unit.bytes, 0);
        }
        effect.arg(name);
        effect
    }

    /// Propagates the running command in its own words even if it changed no key.
    pub fn verbatim(&mut self, request: &[&[u8]]) {
        if self.is_on() {
            let bytes = self.encode(request);
            self.unit.replacements.push(bytes);
        }
    }

    /// Adds a command that the server itself makes, such as the `DEL` of an expired key.
    pub fn record(&mut self, db: DbIndex, targets: Targets, request: &[&[u8]]) {
        let targets = targets & self.wanted;
        if !targets.is_empty() {
            let bytes = self.encode(request);
            self.unit.records.push(Record { db, targets, bytes });
        }
    }

    /// Adds what a handler gave to the unit, or else `own_words` if there are any.
    #[inline]
    pub fn end_command(&mut self, db: DbIndex, targets: Targets, own_words: Option<&[&[u8]]>) {
        let targets = (targets & self.wanted) - self.unit.muted;
        if !self.unit.replacements.is_empty() {
            self.unit.records.extend(self.unit.replacements.drain(..).map(|bytes| Record {
                db,
                targets,
                bytes,
            }));
        } else if let Some(request) = own_words {
            self.record(db, targets, request);
        }
    }

    /// Whether there is anything for [`end_unit`](Self::end_unit) to move.
    #[inline]
    pub fn has_unit(&self) -> bool {
        !self.unit.bytes.is_empty()
    }

    /// Moves the unit to the feeds, as a transaction unless its commands are `Independent`.
    pub fn end_unit(&mut self, kind: UnitKind) {
        let unit = &mut self.unit;
        for (target, feed) in
            [(Targets::AOF, &mut self.aof), (Targets::REPLICAS, &mut self.replicas)]
        {
            let wanted = || unit.records.iter().filter(|record| record.targets.contains(target));
            let is_wrapped = kind == UnitKind::Atomic && wanted().nth(1).is_some();
            if is_wrapped {
                feed.bytes.command(&["MULTI"]);
            }
            for record in wanted() {
                feed.select(record.db);
                unit.write_command(record.bytes.clone(), &mut feed.bytes);
            }
            if is_wrapped {
                feed.bytes.command(&["EXEC"]);
            }
        }
        unit.records.clear();
        unit.records.shrink_to(KEPT_BYTES / size_of::<Record>());
        unit.large.clear();
        unit.bytes.clear();
        unit.bytes.shrink_to(KEPT_BYTES);
    }

    fn encode(&mut self, request: &[&[u8]]) -> Range<usize> {
        let start = self.unit.bytes.len();
        encode::array_header(&mut self.unit.bytes, request.len());
        request.iter().for_each(|word| self.unit.push_argument(word, &self.shared_arguments));
        start..self.unit.bytes.len()
    }
}

/// How the commands of a unit belong together.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum UnitKind {
    /// One transaction.
    Atomic,
    /// Deletions of unrelated keys, which in a cluster could not be one transaction.
    Independent,
}

/// A command being spelled out. See [`Effects::command`].
pub struct Effect<'a> {
    unit: Option<&'a mut Unit>,
    shared: &'a SharedArguments,
    start: usize,
    words: usize,
}

impl Effect<'_> {
    /// Adds an argument.
    #[inline]
    pub fn arg(&mut self, word: impl Text) -> &mut Self {
        if let Some(unit) = &mut self.unit {
            word.spell(|word| unit.push_argument(word, self.shared));
            self.words += 1;
        }
        self
    }

    /// `words` is not iterated when nothing is propagated.
    #[inline]
    pub fn args(&mut self, words: impl IntoIterator<Item: Text>) -> &mut Self {
        if self.unit.is_some() {
            words.into_iter().for_each(|word| _ = self.arg(word));
        }
        self
    }
}

impl Drop for Effect<'_> {
    #[inline]
    fn drop(&mut self) {
        let Some(unit) = &mut self.unit else { return };
        let count = self.start + 1;
        self.words.spell(|digits| match digits {
            [digit] => unit.bytes[count] = *digit,
            _ => {
                unit.bytes.splice(count..=count, digits.iter().copied());
                let moved = unit.large.iter_mut().rev().take_while(|(place, _)| *place > count);
                moved.for_each(|(place, _)| *place += digits.len() - 1);
            }
        });
        unit.replacements.push(self.start..unit.bytes.len());
    }
}
