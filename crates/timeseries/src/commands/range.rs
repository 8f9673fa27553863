//! Reading one series, and the options of ranges.

use std::num::NonZeroU64;
use std::ops::RangeInclusive;

use ruddle_datatypes::number::{parse_double, parse_integer};
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Keyspace;

use super::reply::{self, Rows};
use super::{Words, read};
use crate::FamilyError::{self, Misplaced, MissingArguments, UnknownParameter, Unparsed};
use crate::keys::links;
use crate::{
    Aggregation, Aggregator, BucketTimestamp, Direction, Grid, Query, Sample, StoredSeries,
    Timestamp,
};

const MOST_AGGREGATORS: usize = 16;
/// `EMPTY` could otherwise turn two samples into a reply of any size.
const MOST_EMPTY_ROWS: u64 = 10_000_000;

/// Whether the destination of a compaction is read with the open bucket.
#[derive(Clone, Copy)]
pub(super) enum OpenBucket {
    Included,
    Left,
}

impl OpenBucket {
    pub(super) fn parse(words: Words<'_>) -> Self {
        if words.has("LATEST") { Self::Included } else { Self::Left }
    }

    #[inline]
    pub(super) fn of(self, db: &Keyspace, stored: &StoredSeries) -> Option<Sample> {
        match self {
            Self::Included => links::latest(db, stored),
            Self::Left => None,
        }
    }
}

/// Refuses a query that would give too many rows for no samples, over all of `series`.
pub(super) fn check_size<'a>(
    db: &Keyspace,
    query: &Query,
    open: OpenBucket,
    series: impl IntoIterator<Item = &'a StoredSeries>,
) -> Result<(), FamilyError> {
    if !query.aggregation.as_ref().is_some_and(|it| it.reports_empty) {
        return Ok(());
    }
    let rows = series.into_iter().map(|it| query.most_empty_rows(&it.series, open.of(db, it)));
    match rows.fold(0, u64::saturating_add) {
        ..=MOST_EMPTY_ROWS => Ok(()),
        _ => Err(FamilyError::TooManyBuckets(MOST_EMPTY_ROWS)),
    }
}

fn parse_timestamp(text: &[u8]) -> Option<Timestamp> {
    parse_integer(text)?.try_into().ok()
}

pub(super) fn parse_range(
    from: &[u8],
    to: &[u8],
) -> Result<RangeInclusive<Timestamp>, FamilyError> {
    let from = if from == b"-" { Some(0) } else { parse_timestamp(from) };
    let to = if to == b"+" { Some(i64::MAX as u64) } else { parse_timestamp(to) };
    Ok(from.ok_or(FamilyError::WrongFrom)?..=to.ok_or(FamilyError::WrongTo)?)
}

/// Reads what follows `AGGREGATION`.
pub(super) fn parse_buckets(words: &[&[u8]]) -> Result<(Vec<Aggregator>, Grid), FamilyError> {
    let [names, duration, ..] = *words else { return Err(Unparsed("AGGREGATION")) };
    let duration = parse_integer(duration).ok_or(Unparsed("AGGREGATION"))?;
    let mut aggregators = Vec::new();
    for name in names.split(|&byte| byte == b',') {
        if name.is_empty() && !names.is_empty() {
            return Err(FamilyError::EmptyAggregator);
        }
        if aggregators.len() == MOST_AGGREGATORS {
            return Err(FamilyError::TooManyAggregators);
        }
        aggregators.push(Aggregator::named(name).ok_or(FamilyError::UnknownAggregator)?);
    }
    let duration = u64::try_from(duration).ok().and_then(NonZeroU64::new);
    Ok((aggregators, Grid::new(duration.ok_or(FamilyError::BucketNotPositive)?, 0)))
}

/// Reads a range and its options, which are all that is left of `args`.
pub(super) fn parse_query(mut args: Args<'_>, direction: Direction) -> Result<Query, Error> {
    let ends = [args.bytes()?, args.bytes()?];
    let (range, words) = (parse_range(ends[0], ends[1])?, Words(args.rest()));
    if words.0.is_empty() {
        return Ok(Query { range, direction, ..Query::default() });
    }
    let limit = parse_count(words)?;
    let mut aggregation = parse_aggregation(words, &args)?;
    if let Some(text) = words.value("ALIGN", || args.wrong_arity())? {
        let is =
            |names: [&str; 2]| names.iter().any(|name| text.eq_ignore_ascii_case(name.as_bytes()));
        let (alignment, open_end) = if is(["start", "-"]) {
            (*range.start(), (ends[0] == b"-").then_some("start"))
        } else if is(["end", "+"]) {
            (*range.end(), (ends[1] == b"+").then_some("end"))
        } else {
            (parse_timestamp(text).ok_or(UnknownParameter("ALIGN"))?, None)
        };
        let aggregation = aggregation.as_mut().ok_or(FamilyError::AlignWithoutAggregation)?;
        if let Some(end) = open_end {
            return Err(FamilyError::AlignToOpenEnd(end).into());
        }
        aggregation.grid = aggregation.grid.aligned(alignment);
    }
    let values = words.after("FILTER_BY_VALUE").map(parse_values).transpose()?;
    let timestamps = words.after("FILTER_BY_TS").map(parse_timestamps).transpose()?;
    Ok(Query { range, direction, timestamps, values, aggregation, limit })
}

fn parse_count(words: Words<'_>) -> Result<usize, FamilyError> {
    // `count` also names an aggregator and a reducer.
    let takes_name = |word: &[u8]| {
        [&b"AGGREGATION"[..], b"REDUCE"].iter().any(|it| word.eq_ignore_ascii_case(it))
    };
    let is_option = |&at: &usize| {
        words.0[at].eq_ignore_ascii_case(b"COUNT") && (at == 0 || !takes_name(words.0[at - 1]))
    };
    let Some(at) = (0..words.0.len()).find(is_option) else { return Ok(usize::MAX) };
    let count = parse_integer(words.0.get(at + 1).ok_or(FamilyError::MissingCount)?)
        .ok_or(Unparsed("COUNT"))?;
    usize::try_from(count).ok().filter(|&count| count > 0).ok_or(FamilyError::InvalidCount)
}

fn parse_aggregation(words: Words<'_>, args: &Args<'_>) -> Result<Option<Aggregation>, Error> {
    let Some(at) = words.position("AGGREGATION") else { return Ok(None) };
    let (aggregators, grid) = parse_buckets(&words.0[at + 1..])?;
    let empty = words.position("EMPTY");
    if empty.is_some_and(|empty| empty != at + 3 && empty != at + 5) {
        return Err(Misplaced("EMPTY", "3rd or 5th").into());
    }
    if words.position("BUCKETTIMESTAMP").is_some_and(|option| option != at + 3 && option != at + 4)
    {
        return Err(Misplaced("BUCKETTIMESTAMP", "3rd or 4th").into());
    }
    let name =
        words.value("BUCKETTIMESTAMP", || args.wrong_arity())?.map(ruddle_dispatch::Keyword::new);
    let timestamp = match name.as_deref() {
        None | Some(b"START" | b"-") => BucketTimestamp::Start,
        Some(b"MID" | b"~") => BucketTimestamp::Middle,
        Some(b"END" | b"+") => BucketTimestamp::End,
        Some(_) => return Err(UnknownParameter("BUCKETTIMESTAMP").into()),
    };
    Ok(Some(Aggregation { aggregators, grid, timestamp, reports_empty: empty.is_some() }))
}

fn parse_values(words: &[&[u8]]) -> Result<RangeInclusive<f64>, FamilyError> {
    let [min, max, ..] = words else { return Err(MissingArguments("FILTER_BY_VALUE")) };
    Ok(parse_double(min).ok_or(Unparsed("MIN"))?..=parse_double(max).ok_or(Unparsed("MAX"))?)
}

fn parse_timestamps(words: &[&[u8]]) -> Result<Vec<Timestamp>, FamilyError> {
    let mut timestamps = Vec::from_iter(words.iter().map_while(|word| parse_timestamp(word)));
    timestamps.sort_unstable();
    if timestamps.is_empty() { Err(MissingArguments("FILTER_BY_TS")) } else { Ok(timestamps) }
}

command! {
    name: "ts.range", arity: -4, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key from-timestamp to-timestamp [LATEST] [FILTER_BY_TS timestamp [timestamp ...]] [FILTER_BY_VALUE min max] [COUNT count] [[ALIGN alignment] AGGREGATION aggregators bucket-duration [BUCKETTIMESTAMP START|MID|END|-|~|+] [EMPTY]]",
    summary: "Reads the samples of a time series between two times, or aggregates them in buckets.",
    run: |cx, args| range(cx, args, Direction::Forward),
}

command! {
    name: "ts.revrange", arity: -4, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key from-timestamp to-timestamp [LATEST] [FILTER_BY_TS timestamp [timestamp ...]] [FILTER_BY_VALUE min max] [COUNT count] [[ALIGN alignment] AGGREGATION aggregators bucket-duration [BUCKETTIMESTAMP START|MID|END|-|~|+] [EMPTY]]",
    summary: "Reads a range of a time series as TS.RANGE does, newest first.",
    run: |cx, args| range(cx, args, Direction::Reverse),
}

fn range(cx: &mut Context, mut args: Args, direction: Direction) -> Outcome {
    let stored = read(cx.db, args.key()?)?;
    let (query, open) = (parse_query(args, direction)?, OpenBucket::parse(Words(args.rest())));
    check_size(cx.db, &query, open, [stored])?;
    let mut rows = Rows::begin(cx.reply);
    query.run_with_latest(&stored.series, open.of(cx.db, stored), |timestamp, values| {
        rows.push(timestamp, values)
    });
    rows.end();
    Ok(())
}

command! {
    name: "ts.get", arity: -2, flags: [READONLY, MODULE], acl: [FAST], keys: [at(1, RO | ACCESS)],
    syntax: "key [LATEST]",
    summary: "Reads the latest sample of a time series.",
    run: get,
}

fn get(cx: &mut Context, mut args: Args) -> Outcome {
    if args.len() > 2 {
        return Err(args.wrong_arity());
    }
    let stored = read(cx.db, args.key()?)?;
    let latest = if args.flag("LATEST") { links::latest(cx.db, stored) } else { None };
    if !args.is_empty() {
        return Err(FamilyError::WrongThirdArgument.into());
    }
    reply::sample_or_empty(cx.reply, latest.or(stored.series.last()));
    Ok(())
}
