//! What a command is propagated as.
//!
//! A command that changed something is propagated as it was sent, unless its handler gives other
//! commands in its place: an absolute time for a relative one, `SREM` for `SPOP`. All that one request
//! causes is a [`PropagationBatch`], which reaches each reader whole, and inside `MULTI` if it is several
//! commands. A large argument reaches every reader by reference.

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
    /// The kinds of reader that a command goes to, as `redis.set_repl` knows them.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Targets: u8 {
        /// The append-only file.
        const AOF = 1 << 0;
        /// The replication stream.
        const REPLICAS = 1 << 1;
    }
}

/// Who has caused a command of a batch.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Request,
    Server,
}

struct Record {
    origin: Origin,
    db: DbIndex,
    targets: Targets,
    bytes: Range<usize>,
}

/// The commands that one request has caused.
#[derive(Default)]
pub struct PropagationBatch {
    /// The encoded commands that the two lists point into.
    bytes: Vec<u8>,
    /// The large arguments, each with the place in `bytes` that lacks it.
    large: Vec<(usize, Bytes)>,
    records: Vec<Record>,
    /// What the running handler has given in place of the request itself.
    replacements: Vec<Range<usize>>,
    /// The readers that a script has opted out of.
    pub muted: Targets,
}

impl PropagationBatch {
    /// Writes the commands for `target` to a reader that has the database `selected`. `None` makes
    /// the next command say it.
    #[inline]
    pub fn write_to(
        &self,
        out: &mut Writer,
        selected: &mut Option<DbIndex>,
        target: Targets,
        kind: BatchKind,
    ) {
        let wanted = || self.records.iter().filter(|record| record.targets.contains(target));
        let is_wrapped = kind == BatchKind::Atomic && wanted().nth(1).is_some();
        if is_wrapped {
            out.command(&["MULTI"]);
        }
        for record in wanted() {
            if selected.replace(record.db) != Some(record.db) {
                record.db.get().spell(|number| out.command(&[b"SELECT", number]));
            }
            self.write_command(record.bytes.clone(), out);
        }
        if is_wrapped {
            out.command(&["EXEC"]);
        }
    }

    /// Whether nothing has been added.
    #[inline]
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Whether the request has given the AOF a command of its own, and not only what
    /// [the server has added](Effects::record).
    #[must_use]
    pub fn has_own_writes(&self) -> bool {
        let mut own = self.records.iter().filter(|record| record.origin == Origin::Request);
        own.any(|record| record.targets.contains(Targets::AOF))
    }

    /// Makes way for the next request.
    #[inline]
    pub fn clear(&mut self) {
        self.records.clear();
        self.records.shrink_to(KEPT_BYTES / size_of::<Record>());
        self.large.clear();
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
    }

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

/// Where a handler says what its command is propagated as.
#[derive(Default)]
pub struct Effects {
    /// The kinds of reader whose feed is on.
    pub wanted: Targets,
    /// What the running request has caused so far.
    pub batch: PropagationBatch,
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
        let start = self.batch.bytes.len();
        let batch = self.is_on().then_some(&mut self.batch);
        let mut effect = Effect { batch, shared: &self.shared_arguments, start, argc: 0 };
        if let Some(batch) = &mut effect.batch {
            encode::array_header(&mut batch.bytes, 0);
        }
        effect.arg(name);
        effect
    }

    /// Propagates the running command as it was sent even if it changed no key.
    pub fn verbatim(&mut self, request: &[&[u8]]) {
        if self.is_on() {
            let bytes = self.encode(request);
            self.batch.replacements.push(bytes);
        }
    }

    /// Adds a command that the server itself makes, such as the `DEL` of an expired key.
    pub fn record(&mut self, db: DbIndex, targets: Targets, request: &[&[u8]]) {
        self.add(Origin::Server, db, targets, request);
    }

    fn add(&mut self, origin: Origin, db: DbIndex, targets: Targets, request: &[&[u8]]) {
        let targets = targets & self.wanted;
        if !targets.is_empty() {
            let bytes = self.encode(request);
            self.batch.records.push(Record { origin, db, targets, bytes });
        }
    }

    /// Adds what a handler gave to the batch, or else `own_argv` if that is given.
    #[inline]
    pub fn end_command(&mut self, db: DbIndex, targets: Targets, own_argv: Option<&[&[u8]]>) {
        let targets = (targets & self.wanted) - self.batch.muted;
        if !self.batch.replacements.is_empty() {
            self.batch.records.extend(self.batch.replacements.drain(..).map(|bytes| Record {
                origin: Origin::Request,
                db,
                targets,
                bytes,
            }));
        } else if let Some(request) = own_argv {
            self.add(Origin::Request, db, targets, request);
        }
    }

    fn encode(&mut self, request: &[&[u8]]) -> Range<usize> {
        let start = self.batch.bytes.len();
        encode::array_header(&mut self.batch.bytes, request.len());
        request.iter().for_each(|word| self.batch.push_argument(word, &self.shared_arguments));
        start..self.batch.bytes.len()
    }
}

/// How the commands of a batch belong together.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BatchKind {
    /// One transaction.
    Atomic,
    /// Deletions of unrelated keys, which in a cluster could not be one transaction.
    Independent,
}

/// A command being spelled out. See [`Effects::command`].
pub struct Effect<'a> {
    batch: Option<&'a mut PropagationBatch>,
    shared: &'a SharedArguments,
    start: usize,
    argc: usize,
}

impl Effect<'_> {
    /// Adds an argument.
    #[inline]
    pub fn arg(&mut self, word: impl Text) -> &mut Self {
        if let Some(batch) = &mut self.batch {
            word.spell(|word| batch.push_argument(word, self.shared));
            self.argc += 1;
        }
        self
    }

    /// `argv` is not iterated when nothing is propagated.
    #[inline]
    pub fn args(&mut self, argv: impl IntoIterator<Item: Text>) -> &mut Self {
        if self.batch.is_some() {
            argv.into_iter().for_each(|word| _ = self.arg(word));
        }
        self
    }
}

impl Drop for Effect<'_> {
    #[inline]
    fn drop(&mut self) {
        let Some(batch) = &mut self.batch else { return };
        let count = self.start + 1;
        self.argc.spell(|digits| match digits {
            [digit] => batch.bytes[count] = *digit,
            _ => {
                batch.bytes.splice(count..=count, digits.iter().copied());
                let moved = batch.large.iter_mut().rev().take_while(|(place, _)| *place > count);
                moved.for_each(|(place, _)| *place += digits.len() - 1);
            }
        });
        batch.replacements.push(self.start..batch.bytes.len());
    }
}
