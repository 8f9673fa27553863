//! Queries over labels, on one server or over a cluster.
//!
//! In a cluster each shard runs the request as far as the rows of each series, and answers with an array of
//! `[rows, key, label, value, ...]`. The rows are one string of little-endian timestamps and doubles, so no digit is
//! lost. The node that was asked then replies from those with the same code as from its own series.

use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{BlockingOutcome, Gather, Progress, Scope};
use ruddle_resp::{Protocol, Value, Writer};

use super::Words;
use super::group::Grouping;
use super::range::{OpenBucket, check_size, parse_query};
use super::reply::{self, Rows};
use super::selection::{Filter, ShownLabels};
use crate::keys::Identity;
use crate::{Direction, FamilyError, Query, Sample, Series, Timestamp};

/// A series that a filter has matched.
pub(super) trait Found {
    fn identity(&self) -> &Identity;

    fn rows(&self, query: &Query, row: impl FnMut(Timestamp, &[f64]));

    fn last(&self) -> Option<Sample>;
}

struct Local<'a> {
    identity: &'a Identity,
    series: &'a Series,
    latest: Option<Sample>,
}

impl Found for Local<'_> {
    fn identity(&self) -> &Identity {
        self.identity
    }

    fn rows(&self, query: &Query, row: impl FnMut(Timestamp, &[f64])) {
        query.run_with_latest(self.series, self.latest, row);
    }

    fn last(&self) -> Option<Sample> {
        self.latest.or(self.series.last())
    }
}

struct Remote<'a> {
    identity: Identity,
    rows: &'a [[u8; 8]],
}

impl<'a> Remote<'a> {
    fn parse(answer: &'a Value) -> Option<Self> {
        let parts: Vec<&[u8]> =
            answer.as_slice()?.iter().map(Value::as_bytes).collect::<Option<_>>()?;
        let [rows, key, ref labels @ ..] = parts[..] else { return None };
        let identity = Identity::new(key, labels.as_chunks().0.iter().copied());
        Some(Self { identity, rows: rows.as_chunks().0 })
    }
}

impl Found for Remote<'_> {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn rows(&self, query: &Query, mut row: impl FnMut(Timestamp, &[f64])) {
        let mut values = Vec::new();
        for words in self.rows.chunks_exact(1 + query.width()) {
            values.clear();
            values.extend(words[1..].iter().copied().map(f64::from_le_bytes));
            row(u64::from_le_bytes(words[0]), &values);
        }
    }

    fn last(&self) -> Option<Sample> {
        let &[timestamp, value] = self.rows else { return None };
        Some(Sample { timestamp: u64::from_le_bytes(timestamp), value: f64::from_le_bytes(value) })
    }
}

struct Request<'a> {
    filter: Filter<'a>,
    labels: ShownLabels<'a>,
    open: OpenBucket,
    /// `None` asks for the latest sample.
    query: Option<Query>,
    grouping: Option<Grouping<'a>>,
}

type Parser = for<'a> fn(Args<'a>) -> Result<Request<'a>, Error>;

impl<'a> Request<'a> {
    fn of_latest(args: Args<'a>) -> Result<Self, Error> {
        let words = Words(args.rest());
        let matchers = words.after("FILTER").ok_or(args.wrong_arity())?;
        let labels = ShownLabels::parse(words)?;
        Ok(Self {
            filter: Filter::parse(matchers)?,
            labels,
            open: OpenBucket::parse(words),
            query: None,
            grouping: None,
        })
    }

    fn of_range(args: Args<'a>, direction: Direction) -> Result<Self, Error> {
        let (mut query, words) = (parse_query(args, direction)?, Words(&args.rest()[2..]));
        let filter_at = words.position("FILTER").ok_or(FamilyError::MissingFilter)?;
        let labels = ShownLabels::parse(words)?;
        let (before_group, group) =
            words.0.split_at(words.position("GROUPBY").unwrap_or(words.0.len()));
        let filter = match before_group.get(filter_at + 1..) {
            None => return Err(FamilyError::GroupBeforeFilter.into()),
            Some([]) => return Err(FamilyError::EmptyFilter.into()),
            Some(matchers) => Filter::parse(matchers)?,
        };
        let grouping = match *group {
            [] => None,
            [_, label, keyword, reducer] if keyword.eq_ignore_ascii_case(b"REDUCE") => {
                Some(Grouping::new(label, reducer, &mut query)?)
            }
            _ => return Err(args.wrong_arity()),
        };
        if grouping.is_some() && query.width() > 1 {
            return Err(FamilyError::GroupOfSeveralAggregators.into());
        }
        Ok(Self { filter, labels, open: OpenBucket::parse(words), query: Some(query), grouping })
    }

    fn reply(&self, out: &mut Writer, found: &[impl Found]) {
        if let (Some(grouping), Some(query)) = (self.grouping, &self.query) {
            return grouping.reply(out, found, query, self.labels);
        }
        let names_aggregators = self.query.is_some() && out.protocol() == Protocol::Resp3;
        reply::entries(out, found.len());
        for series in found {
            reply::entry(out, series.identity().key(), 2 + usize::from(names_aggregators));
            self.labels.write(out, series.identity());
            let Some(query) = &self.query else {
                reply::sample_or_empty(out, series.last());
                continue;
            };
            if names_aggregators {
                let aggregators = query.aggregation.as_ref().map_or(&[][..], |it| &it.aggregators);
                reply::named_list(out, "aggregators", aggregators.iter().map(|it| it.name()));
            }
            let mut rows = Rows::begin(out);
            series.rows(query, |timestamp, values| rows.push(timestamp, values));
            rows.end();
        }
    }

    fn reply_as_shard(&self, out: &mut Writer, found: &[Local<'_>]) {
        out.array(found.len());
        for series in found {
            let mut rows = Vec::new();
            let mut push = |timestamp: Timestamp, values: &[f64]| {
                rows.push(timestamp.to_le_bytes());
                rows.extend(values.iter().map(|value| value.to_le_bytes()));
            };
            match &self.query {
                Some(query) => series.rows(query, push),
                None => series.last().into_iter().for_each(|it| push(it.timestamp, &[it.value])),
            }
            let parts = [rows.as_flattened(), series.identity.key()].into_iter();
            out.bulks(Vec::from_iter(parts.chain(series.identity.labels().flatten())));
        }
    }
}

/// The elements of all the shards' arrays, or the first error among them.
fn elements(answers: &[Value]) -> Result<impl Iterator<Item = &Value>, Error> {
    match answers.iter().find(|answer| answer.as_slice().is_none()) {
        None => Ok(answers.iter().filter_map(Value::as_slice).flatten()),
        Some(Value::Error(text)) => Err(Error::OfModule(text.clone())),
        Some(_) => Err(FamilyError::ShardAnswer.into()),
    }
}

fn owned(args: Args<'_>) -> Vec<Vec<u8>> {
    args.request().iter().map(|word| word.to_vec()).collect()
}

fn run<'a>(cx: &mut Context, args: Args<'a>, parse: Parser) -> BlockingOutcome<'a> {
    let (request, scope) = (parse(args)?, cx.caller.scope());
    if scope == Scope::Cluster {
        let (name, words) = (args.command(), owned(args));
        let merge = move |cx: &mut Context<'_>, answers: Vec<Value>| {
            let found: Option<Vec<_>> = elements(&answers)?.map(Remote::parse).collect();
            let mut found = found.ok_or(FamilyError::ShardAnswer)?;
            found.sort_by(|a, b| a.identity.cmp(&b.identity));
            let words = Vec::from_iter(words.iter().map(Vec::as_slice));
            parse(Args::new(name, &words, 1))?.reply(cx.reply, &found);
            Ok(())
        };
        return Ok(Progress::Gathering(Gather { request: owned(args), merge: Box::new(merge) }));
    }
    let matches = request.filter.series(cx.db, cx.states, cx.caller)?;
    if let Some(query) = &request.query {
        check_size(cx.db, query, request.open, matches.iter().copied())?;
    }
    let found = Vec::from_iter(matches.into_iter().map(|stored| Local {
        identity: &stored.identity,
        series: &stored.series,
        latest: request.open.of(cx.db, stored),
    }));
    if scope == Scope::Shard {
        request.reply_as_shard(cx.reply, &found);
    } else {
        request.reply(cx.reply, &found);
    }
    Ok(Progress::Done)
}

command! {
    name: "ts.mget", arity: -3, flags: [READONLY, MODULE, ANY_KEYS], acl: [],
    syntax: "[LATEST] [WITHLABELS | SELECTED_LABELS label [label ...]] FILTER matcher [matcher ...]",
    summary: "Reads the latest sample of each time series whose labels match.",
    run_or_block: |cx, args| run(cx, args, |args| Request::of_latest(args)),
}

command! {
    name: "ts.mrange", arity: -4, flags: [READONLY, MODULE, ANY_KEYS], acl: [],
    syntax: "from-timestamp to-timestamp [LATEST] [FILTER_BY_TS timestamp [timestamp ...]] [FILTER_BY_VALUE min max] [WITHLABELS | SELECTED_LABELS label [label ...]] [COUNT count] [[ALIGN alignment] AGGREGATION aggregators bucket-duration [BUCKETTIMESTAMP START|MID|END|-|~|+] [EMPTY]] FILTER matcher [matcher ...] [GROUPBY label REDUCE AVG|SUM|MIN|MAX|RANGE|COUNT|STD.P|STD.S|VAR.P|VAR.S|COUNTNAN|COUNTALL]",
    summary: "Reads a range of each time series whose labels match, or of groups of them.",
    run_or_block: |cx, args| run(cx, args, |args| Request::of_range(args, Direction::Forward)),
}

command! {
    name: "ts.mrevrange", arity: -4, flags: [READONLY, MODULE, ANY_KEYS], acl: [],
    syntax: "from-timestamp to-timestamp [LATEST] [FILTER_BY_TS timestamp [timestamp ...]] [FILTER_BY_VALUE min max] [WITHLABELS | SELECTED_LABELS label [label ...]] [COUNT count] [[ALIGN alignment] AGGREGATION aggregators bucket-duration [BUCKETTIMESTAMP START|MID|END|-|~|+] [EMPTY]] FILTER matcher [matcher ...] [GROUPBY label REDUCE AVG|SUM|MIN|MAX|RANGE|COUNT|STD.P|STD.S|VAR.P|VAR.S|COUNTNAN|COUNTALL]",
    summary: "Reads ranges as TS.MRANGE does, newest first.",
    run_or_block: |cx, args| run(cx, args, |args| Request::of_range(args, Direction::Reverse)),
}

command! {
    name: "ts.queryindex", arity: -2, flags: [READONLY, MODULE, ANY_KEYS], acl: [],
    syntax: "matcher [matcher ...]",
    summary: "Lists the keys of the time series whose labels match.",
    run_or_block: query_index,
}

fn query_index<'a>(cx: &mut Context, args: Args<'a>) -> BlockingOutcome<'a> {
    fn reply_keys(out: &mut Writer, keys: &[&[u8]]) {
        out.set(keys.len());
        keys.iter().for_each(|key| out.bulk(key));
    }

    let filter = Filter::parse(args.rest())?;
    if cx.caller.scope() != Scope::Cluster {
        reply_keys(cx.reply, &filter.keys(cx.db, cx.states, cx.caller));
        return Ok(Progress::Done);
    }
    let merge = |cx: &mut Context<'_>, answers: Vec<Value>| {
        let keys: Option<Vec<_>> = elements(&answers)?.map(Value::as_bytes).collect();
        let mut keys = keys.ok_or(FamilyError::ShardAnswer)?;
        keys.sort();
        reply_keys(cx.reply, &keys);
        Ok(())
    };
    Ok(Progress::Gathering(Gather { request: owned(args), merge: Box::new(merge) }))
}
