//! FT.PROFILE: a query's results, with how they were found.

use std::time::{Duration, Instant};

use ruddle_dispatch::BlockingOutcome;
use ruddle_dispatch::prelude::*;
use ruddle_resp::{Protocol, Value, Writer};

use super::{find, search};
use crate::query::profile::{Detail, entries, status};
use crate::query::{QueryError, Warning};
use crate::{aggregate, hybrid};

command! {
    name: "ft.profile", arity: -5, flags: [READONLY, MODULE], acl: [],
    syntax: "index SEARCH|AGGREGATE|HYBRID [LIMITED] QUERY query [option ...]",
    summary: "Runs a query, and reports what each part of it did.",
    run_or_block: profile,
}

fn profile<'a>(cx: &mut Context, mut args: Args<'a>) -> BlockingOutcome<'a> {
    let (name, command) = (args.bytes()?, args.keyword()?);
    find(cx, name)?;
    let run = match &*command {
        b"SEARCH" => search::run,
        b"AGGREGATE" => aggregate::run,
        b"HYBRID" => hybrid::run,
        _ => return Err(QueryError::NothingToProfile.into()),
    };
    let detail = if args.flag("LIMITED") { Detail::Limited } else { Detail::Full };
    if !args.flag("QUERY") {
        return Err(QueryError::ProfileWithoutQuery.into());
    }
    run(cx, name, args, Some(Profile::start(detail)))
}

/// What one server measures of a query.
#[derive(Clone)]
pub(crate) struct Profile {
    pub(crate) detail: Detail,
    start: Instant,
    last_lap: Instant,
    times: Vec<(&'static str, Value)>,
    steps: Vec<Value>,
}

fn milliseconds(time: Duration) -> Value {
    Value::Double(time.as_nanos() as f64 / 1e6)
}

impl Profile {
    fn start(detail: Detail) -> Self {
        let start = Instant::now();
        Self { detail, start, last_lap: start, times: Vec::new(), steps: Vec::new() }
    }

    fn lap(&mut self) -> Value {
        let now = Instant::now();
        milliseconds(now - std::mem::replace(&mut self.last_lap, now))
    }

    /// Notes that the query is parsed.
    pub(crate) fn parsed(&mut self) {
        let time = self.lap();
        self.times.push(("Parsing time", time));
    }

    /// Notes that its terms are looked up and its vectors searched.
    pub(crate) fn prepared(&mut self) {
        let time = self.lap();
        self.times.push(("Pipeline creation time", time));
    }

    /// Notes that a step has ended, and has given this many results.
    pub(crate) fn step(&mut self, name: &str, results: usize) {
        let (time, results) = (self.lap(), Value::Integer(results as i64));
        self.steps.push(entries([
            ("Type", status(name)),
            ("Time", time),
            ("Results processed", results),
        ]));
    }

    /// This server's entry among the shards.
    pub(crate) fn finish(self, iterators: Value, warnings: &[Warning]) -> Value {
        let warnings = warnings
            .iter()
            .map(|warning| warning.text())
            .chain(warnings.is_empty().then_some("None"));
        let details = [
            ("Warning", Value::Array(warnings.map(status).collect())),
            ("Iterators profile", iterators),
            ("Result processors profile", Value::Array(self.steps)),
        ];
        let total = ("Total profile time", milliseconds(self.start.elapsed()));
        entries([total].into_iter().chain(self.times).chain(details))
    }
}

/// What stands before the results in a profile's reply.
pub(crate) fn write_head(reply: &mut Writer) {
    if reply.protocol() == Protocol::Resp3 {
        reply.map(2);
        reply.status("Results");
    } else {
        reply.array(2);
    }
}

/// What stands after them.
pub(crate) fn write_tail(reply: &mut Writer, shards: Vec<Value>) {
    if reply.protocol() == Protocol::Resp3 {
        reply.status("Profile");
    }
    reply.value(&entries([("Shards", Value::Array(shards)), ("Coordinator", entries([]))]));
}
