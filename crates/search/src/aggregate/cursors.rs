//! Cursors: the rest of an aggregation, kept for FT.CURSOR to read in batches.
//!
//! A pipeline that neither groups, sorts nor limits keeps the names of the keys that matched, and runs
//! on each batch when it is read. Any other has run to its end, and keeps its rows.
//!
//! A cursor belongs to its index and not to a connection. Each use needs the right to read that index.

use std::collections::BTreeMap;
use std::rc::Rc;

use ruddle_config::Config;
use ruddle_datatypes::memory::size_class;
use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{container, help};

use super::AggregateError;
use super::output::{self, Style};
use super::plan::{Layout, Pipeline};
use super::run::{Counting, Documents, Results, Run, TimeLimit};
use super::table::Table;
use crate::commands::{find, open};
use crate::index::Index;
use crate::query::error::NOT_CONVERTED;
use crate::query::options::argument;
use crate::query::{QueryError, Warning};
use crate::{IndexId, Search};

const DEFAULT_BATCH_ROWS: usize = 1000;

type CursorId = i64;

#[derive(Clone, Copy)]
pub(crate) struct CursorOptions {
    batch_rows: usize,
    idle_limit_ms: u64,
}

impl CursorOptions {
    /// Reads what follows `WITHCURSOR`.
    pub(crate) fn read(args: &mut Args<'_>, config: &Config) -> Result<Self, QueryError> {
        let longest_ms = config.search.cursor_max_idle_ms;
        let mut options = Self { batch_rows: DEFAULT_BATCH_ROWS, idle_limit_ms: longest_ms };
        let positive = |args: &mut Args<'_>, option| {
            let number = parse_integer(argument(args, option)?)
                .ok_or(QueryError::BadArguments(option, NOT_CONVERTED))?;
            let number = u32::try_from(number).ok().filter(|&number| number > 0);
            number.ok_or(QueryError::BadArguments(option, "Value is outside acceptable bounds"))
        };
        loop {
            if args.flag("COUNT") {
                options.batch_rows = positive(args, "COUNT")? as usize;
            } else if args.flag("MAXIDLE") {
                options.idle_limit_ms = longest_ms.min(positive(args, "MAXIDLE")?.into());
            } else {
                return Ok(options);
            }
        }
    }
}

pub(crate) struct Cursor {
    index: IndexId,
    source: Source,
    /// The first row or key that is unread.
    next: usize,
    style: Style,
    options: CursorOptions,
    /// For its next batch.
    warnings: Vec<Warning>,
    last_used: UnixMs,
    heap_bytes: usize,
}

enum Source {
    Rows { rows: Table<'static>, layout: Layout, total: usize },
    Keys(Keys),
}

/// The matches of a query, by name, since the id of a document that leaves is given to another.
pub(super) struct Keys {
    pipeline: Rc<Pipeline>,
    names: Vec<u8>,
    ends: Vec<usize>,
    /// The scores and distances of each.
    seeds: Table<'static>,
    limit: TimeLimit,
}

impl Keys {
    pub(super) fn new(
        pipeline: Rc<Pipeline>,
        index: &Index,
        seeds: &Table<'_>,
        limit: TimeLimit,
    ) -> Self {
        let mut names = Vec::new();
        let ends = seeds.rows().map(|(doc, _)| {
            names.extend_from_slice(index.key(doc));
            names.len()
        });
        let ends = ends.collect();
        names.shrink_to_fit();
        Self { pipeline, names, ends, seeds: seeds.to_static(), limit }
    }

    fn name(&self, at: usize) -> &[u8] {
        &self.names[at.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[at]]
    }
}

impl Cursor {
    pub(super) fn of_keys(
        index: IndexId,
        keys: Keys,
        style: Style,
        options: CursorOptions,
        warnings: Vec<Warning>,
    ) -> Self {
        Self::new(index, Source::Keys(keys), style, options, warnings)
    }

    pub(crate) fn of_rows(
        index: IndexId,
        (layout, style): (&Layout, Style),
        results: &Results<'_>,
        options: CursorOptions,
        warnings: Vec<Warning>,
    ) -> Self {
        let source = Source::Rows {
            rows: results.rows.to_static(),
            layout: layout.clone(),
            total: results.total,
        };
        Self::new(index, source, style, options, warnings)
    }

    fn new(
        index: IndexId,
        source: Source,
        style: Style,
        options: CursorOptions,
        warnings: Vec<Warning>,
    ) -> Self {
        let source_bytes = match &source {
            Source::Rows { rows, layout, .. } => rows.heap_bytes() + layout.heap_bytes(),
            Source::Keys(Keys { pipeline, names, ends, seeds, .. }) => {
                let name_bytes = size_class(names.capacity()) + size_class(size_of_val(&ends[..]));
                name_bytes + seeds.heap_bytes() + pipeline.heap_bytes()
            }
        };
        let heap_bytes = size_of::<Self>() + source_bytes;
        Self { index, source, next: 0, style, options, warnings, last_used: 0, heap_bytes }
    }

    fn is_idle(&self, now: UnixMs) -> bool {
        u64::try_from(now - self.last_used)
            .is_ok_and(|idle_ms| idle_ms > self.options.idle_limit_ms)
    }

    /// Replies with its next rows, and returns whether it may have more.
    fn write_batch(&mut self, cx: &mut Context) -> Result<bool, Error> {
        let (wanted, mut warnings) = (self.options.batch_rows, std::mem::take(&mut self.warnings));
        let keys = match &mut self.source {
            Source::Keys(keys) => &*keys,
            Source::Rows { rows, layout, total } => {
                let range = self.next..rows.len().min(self.next + wanted);
                let batch = range.clone().map(|at| rows.row(at).1);
                output::write(
                    cx.reply,
                    (layout, self.style),
                    std::mem::take(total),
                    batch,
                    &warnings,
                );
                self.next = range.end;
                return Ok(range.len() == wanted);
            }
        };
        let (index, deadline) = (&cx.states.get::<Search>()[self.index], keys.limit.start());
        let (is_shown, documents) = (index.shown(cx.db), Some(Documents { index, db: cx.db }));
        let run = Run {
            pipeline: &keys.pipeline,
            documents,
            deadline: &deadline,
            counting: Counting::All,
        };
        let mut consumer = run.start();
        while consumer.passed < wanted && self.next < keys.ends.len() && !deadline.is_past_after(1)
        {
            if let Some(doc) = index
                .find(keys.name(self.next))
                .filter(|&doc| is_shown.as_ref().is_none_or(|is_shown| is_shown(doc)))
            {
                let (seeds, passed) = (keys.seeds.row(self.next).1, consumer.passed);
                consumer.row[..seeds.len()].clone_from_slice(seeds);
                if !consumer.push(doc)? && consumer.passed == passed {
                    // The time ran out within this row, so the next batch starts with it.
                    break;
                }
            }
            self.next += 1;
        }
        let Results { rows, total } = consumer.finish(|_, _| {})?;
        keys.limit.check(&deadline, &mut warnings)?;
        output::write(
            cx.reply,
            (&keys.pipeline.layout, self.style),
            total,
            rows.rows().map(|(_, row)| row),
            &warnings,
        );
        Ok(total == wanted || self.next < keys.ends.len())
    }
}

/// The open cursors of a server.
#[derive(Default)]
pub(crate) struct Cursors {
    open: BTreeMap<CursorId, Cursor>,
    counts: BTreeMap<IndexId, usize>,
    heap_bytes: usize,
}

impl Cursors {
    pub(crate) fn len(&self) -> usize {
        self.open.len()
    }

    pub(crate) fn count_of(&self, index: IndexId) -> usize {
        self.counts.get(&index).copied().unwrap_or(0)
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    /// Closes those that were not read in time, and returns how many.
    pub(crate) fn close_idle(&mut self, now: UnixMs) -> usize {
        self.close_where(|cursor| cursor.is_idle(now))
    }

    pub(crate) fn close_those_of(&mut self, index: IndexId) {
        if self.count_of(index) > 0 {
            self.close_where(|cursor| cursor.index == index);
        }
    }

    fn close_where(&mut self, is_closed: impl Fn(&Cursor) -> bool) -> usize {
        let ids = Vec::from_iter(
            self.open.iter().filter(|(_, cursor)| is_closed(cursor)).map(|(&id, _)| id),
        );
        ids.iter().for_each(|&id| _ = self.take(id));
        ids.len()
    }

    fn take(&mut self, id: CursorId) -> Option<Cursor> {
        let cursor = self.open.remove(&id)?;
        self.heap_bytes -= cursor.heap_bytes;
        match self.count_of(cursor.index) {
            1 => self.counts.remove(&cursor.index),
            count => self.counts.insert(cursor.index, count - 1),
        };
        Some(cursor)
    }

    fn put(&mut self, id: CursorId, cursor: Cursor, now: UnixMs) {
        self.heap_bytes += cursor.heap_bytes;
        *self.counts.entry(cursor.index).or_default() += 1;
        self.open.insert(id, Cursor { last_used: now, ..cursor });
    }

    /// An id for a new cursor, unless its index has as many as it may.
    fn admit(
        &mut self,
        index: IndexId,
        now: UnixMs,
        config: &Config,
    ) -> Result<CursorId, AggregateError> {
        let limit = config.search.index_cursor_limit;
        if self.count_of(index) >= limit
            && (self.close_idle(now) == 0 || self.count_of(index) >= limit)
        {
            return Err(AggregateError::TooManyCursors(limit));
        }
        loop {
            // Some clients keep an id in 32 bits.
            let id = fastrand::i32(1..).into();
            if !self.open.contains_key(&id) {
                return Ok(id);
            }
        }
    }
}

/// Opens both cursors or neither, and reads nothing of them.
pub(crate) fn open_both(
    cx: &mut Context,
    [first, second]: [Cursor; 2],
) -> Result<[CursorId; 2], AggregateError> {
    let (cursors, now) = (&mut cx.states.get::<Search>().cursors, cx.db.now());
    let first_id = cursors.admit(first.index, now, cx.config)?;
    cursors.put(first_id, first, now);
    let second_id =
        cursors.admit(second.index, now, cx.config).inspect_err(|_| _ = cursors.take(first_id))?;
    cursors.put(second_id, second, now);
    Ok([first_id, second_id])
}

/// Opens a cursor, and replies with its first batch.
pub(super) fn begin(cx: &mut Context, cursor: Cursor) -> Outcome {
    let id = cx.states.get::<Search>().cursors.admit(cursor.index, cx.db.now(), cx.config)?;
    advance(cx, id, cursor)
}

/// Replies with a batch and the id to go on with. After its last batch or an error, the cursor is closed.
fn advance(cx: &mut Context, id: CursorId, mut cursor: Cursor) -> Outcome {
    cx.reply.array(2);
    let has_more = cursor.write_batch(cx)?;
    cx.reply.integer(if has_more { id } else { 0 });
    if has_more {
        cx.states.get::<Search>().cursors.put(id, cursor, cx.db.now());
    }
    Ok(())
}

/// Takes the cursor that a request names out of the table. One of another index is not found.
fn take(cx: &mut Context, name: &[u8], id: CursorId) -> Result<Option<Cursor>, Error> {
    let (index, search) = (open(cx, name)?, cx.states.get::<Search>());
    let is_ours = search.cursors.open.get(&id).is_some_and(|cursor| cursor.index == index);
    Ok(is_ours
        .then(|| search.cursors.take(id))
        .flatten()
        .filter(|cursor| !cursor.is_idle(cx.db.now())))
}

fn name_and_id<'a>(args: &mut Args<'a>) -> Result<(&'a [u8], CursorId), Error> {
    let Ok(&[name, id]) = args.take(2) else { return Err(args.wrong_arity()) };
    Ok((name, parse_integer(id).ok_or(AggregateError::BadCursorId)?))
}

command! {
    name: "ft.cursor", arity: -2, flags: [READONLY, MODULE], acl: [],
    syntax: "",
    summary: "Reads and closes the cursors of aggregations.",
    run: container,
}

command! {
    name: "ft.cursor|help", arity: 2, flags: [READONLY, MODULE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run: help,
}

command! {
    name: "ft.cursor|read", arity: -3, flags: [READONLY, MODULE], acl: [],
    tips: ["request_policy:special"],
    syntax: "index cursor [COUNT count]",
    summary: "Returns the next rows of a cursor.",
    run: read,
}

fn read(cx: &mut Context, mut args: Args) -> Outcome {
    let (name, id) = name_and_id(&mut args)?;
    let count = match *args.rest() {
        [option, count, ..] if option.eq_ignore_ascii_case(b"COUNT") => {
            let number = parse_integer(count).and_then(|count| u32::try_from(count).ok());
            number.ok_or_else(|| AggregateError::BadCursorCount(count.to_vec()))?
        }
        [other, _, ..] => return Err(AggregateError::UnknownCursorArgument(other.to_vec()).into()),
        _ => 0,
    };
    let mut cursor = take(cx, name, id)?.ok_or(AggregateError::NoCursorToRead(id))?;
    if count > 0 {
        cursor.options.batch_rows = count as usize;
    }
    advance(cx, id, cursor)
}

command! {
    name: "ft.cursor|del", arity: -3, flags: [READONLY, MODULE], acl: [],
    tips: ["request_policy:special"],
    syntax: "index cursor",
    summary: "Closes a cursor.",
    run: |cx, mut args| {
        let (name, id) = name_and_id(&mut args)?;
        take(cx, name, id)?.ok_or(AggregateError::NoCursorToDelete)?;
        cx.reply.ok();
        Ok(())
    },
}

command! {
    name: "ft.cursor|gc", arity: -2, flags: [READONLY, MODULE], acl: [],
    syntax: "index cursor",
    summary: "Closes the cursors that were idle for too long, and returns how many.",
    run: |cx, mut args| {
        find(cx, name_and_id(&mut args)?.0)?;
        cx.reply.count(cx.states.get::<Search>().cursors.close_idle(cx.db.now()));
        Ok(())
    },
}
