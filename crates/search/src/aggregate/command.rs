//! FT.AGGREGATE: its options, and its three ways to run: on one server, as a shard, and over shards.

use std::rc::Rc;

use ruddle_config::{Config, Scorer};
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{BlockingOutcome, Progress, Scope};
use ruddle_resp::{Protocol, Value as Reply, Writer};

use super::AggregateError;
use super::cursors::{self, Cursor, CursorOptions, Keys};
use super::output::{self, Style};
use super::plan::{End, Pipeline, Planner};
use super::run::{Counting, Documents, Results, Run, Sink, TimeLimit};
use super::shards::{self, Parts};
use super::source::{Found, Seeds};
use super::steps::Steps;
use super::table::{Cell, Slot, Table};
use crate::commands::profile::{self, Profile};
use crate::commands::{gather, open};
use crate::expression::Value;
use crate::query::options::argument;
use crate::query::{Dialect, Matches, Query, QueryError, QueryOptions, Warning, normalized};
use crate::schema::{Schema, Source};
use crate::{IndexId, Search};

command! {
    name: "ft.aggregate", arity: -3, flags: [READONLY, MODULE], acl: [],
    syntax: "index query [VERBATIM] [SCORER scorer] [ADDSCORES] [WITHCOUNT] [LOAD *|count field [AS name] ...] \
        [GROUPBY count property ... [REDUCE function count argument ... [AS name] ...] ...] \
        [SORTBY count property [ASC|DESC] ... [MAX count]] [APPLY expression AS name ...] [FILTER expression ...] \
        [LIMIT offset count] [WITHCURSOR [COUNT count] [MAXIDLE milliseconds]] [TIMEOUT milliseconds] \
        [PARAMS count name value ...] [DIALECT dialect]",
    summary: "Loads, computes, filters, groups and sorts the matches of a query.",
    run_or_block: |cx, mut args| run(cx, args.bytes()?, args, None),
}

struct Request<'a> {
    options: QueryOptions<'a>,
    steps: Steps<'a>,
    adds_scores: bool,
    delivery: Delivery,
}

/// How results reach the client.
#[derive(Clone, Copy)]
struct Delivery {
    style: Style,
    counting: Counting,
    cursor: Option<CursorOptions>,
}

impl<'a> Request<'a> {
    fn parse(mut args: Args<'a>, config: &Config) -> Result<Self, Error> {
        let delivery =
            Delivery { style: Style::default(), counting: Counting::UpToLimit, cursor: None };
        let options = QueryOptions::new(config);
        let mut request = Self { options, steps: Steps::default(), adds_scores: false, delivery };
        let count = args.len();
        while let Some(option) = args.option() {
            let position = count - args.len();
            if !request.read(&option, &mut args, config)? {
                return Err(QueryError::UnknownArgument(option.sent.to_vec(), position).into());
            }
        }
        if request.delivery.style.expands {
            request.options.dialect = request.options.dialect.max(Dialect::Three);
        }
        Ok(request)
    }

    fn read(&mut self, option: &[u8], args: &mut Args<'a>, config: &Config) -> Result<bool, Error> {
        let Delivery { style, counting, cursor } = &mut self.delivery;
        match option {
            b"WITHCURSOR" => *cursor = Some(CursorOptions::read(args, config)?),
            b"FORMAT" => match &*argument(args, "FORMAT")?.to_ascii_uppercase() {
                format @ (b"STRING" | b"EXPAND") => style.expands = format == b"EXPAND",
                other => return Err(QueryError::UnknownFormat(other.to_vec()).into()),
            },
            b"TIMEOUT" | b"PARAMS" | b"DIALECT" | b"BM25STD_TANH_FACTOR" => {
                _ = self.options.read(option, args)?
            }
            _ if self.steps.read(option, args, config)? => {}
            // What follows is of the query, and comes before the steps.
            _ if self.steps.have_begun() => return Ok(false),
            b"ADDSCORES" => self.adds_scores = true,
            b"WITHCOUNT" => *counting = Counting::All,
            b"WITHOUTCOUNT" => *counting = Counting::UpToLimit,
            b"NOCONTENT" => style.omits_content = true,
            b"WITHSCORES" => style.has_scores = true,
            b"WITHPAYLOADS" => style.has_payloads = true,
            b"WITHSORTKEYS" => style.has_sort_keys = true,
            _ => return Ok(self.options.read(option, args)?),
        }
        Ok(true)
    }

    fn plan(&self, query: &Query<'_>, schema: &Schema) -> Result<(Pipeline, Seeds), Error> {
        let (mut planner, style) =
            (Planner::new(schema, self.options.dialect), self.delivery.style);
        let mut distances = Vec::new();
        for (name, clause) in query.distance_names() {
            let slot = planner.slot();
            planner.name(name, slot);
            distances.push((clause, slot));
        }
        let score = (self.adds_scores || style.has_scores).then(|| planner.slot());
        if let Some(slot) = score {
            planner.show_score(slot);
            if self.adds_scores {
                planner.name(b"__score", slot);
            }
        }
        if style.has_payloads {
            planner.show_payload();
        }
        self.steps.list.iter().try_for_each(|step| planner.add(step))?;
        let pipeline = planner.finish();
        let is_normalized = self.options.scorer == Scorer::Bm25StdNorm && score.is_some();
        let seeds =
            Seeds { distances, score, terms: pipeline.matched_terms, k: query.k(), is_normalized };
        Ok((pipeline, seeds))
    }
}

/// `args` are the query and its options.
pub(crate) fn run<'a>(
    cx: &mut Context,
    name: &[u8],
    mut args: Args<'a>,
    mut profile: Option<Profile>,
) -> BlockingOutcome<'a> {
    let (text, scope, id) = (args.bytes()?, cx.caller.scope(), open(cx, name)?);
    let request = Request::parse(args, cx.config)?;
    let (index, delivery) = (&cx.states.get::<Search>()[id], request.delivery);
    if delivery.style.expands && cx.reply.protocol() == Protocol::Resp2 {
        return Err(QueryError::CannotExpand("RESP3").into());
    } else if delivery.style.expands && index.schema().source != Source::Json {
        return Err(QueryError::CannotExpand("JSON").into());
    } else if delivery.cursor.is_some() && profile.is_some() {
        return Err(AggregateError::ProfiledCursor.into());
    }
    let query = Query::parse(text, index.schema(), &request.options)?;
    let (pipeline, seeds) = request.plan(&query, index.schema())?;
    let limit = TimeLimit::of(&request.options);
    if scope == Scope::Cluster {
        let merger = Merger { index: id, pipeline, seeds, delivery, limit };
        return Ok(gather(args, move |cx, replies| merger.merge(cx, &replies)));
    }
    profile.iter_mut().for_each(Profile::parsed);

    let (pipeline, mut matches) = (Rc::new(pipeline), query.run(index, cx.db)?);
    profile.iter_mut().for_each(Profile::prepared);
    let found = Found::new(&mut matches, &seeds, profile.is_some());
    profile.iter_mut().for_each(|profile| profile.step("Index", found.len()));
    let documents = Some(Documents { index, db: cx.db });
    let run = Run {
        pipeline: &pipeline,
        documents,
        deadline: &matches.deadline,
        counting: delivery.counting,
    };
    let end_profile = |profile: Profile, warnings: &[Warning]| {
        let iterators = matches.profile(profile.detail);
        profile.finish(iterators, warnings)
    };
    let cursor = if scope == Scope::Shard {
        let ((count, rows), warnings) =
            (shard_part(run, &found, &seeds, &matches)?, matches.finish()?);
        shards::write_part(
            cx.reply,
            count,
            &warnings,
            &rows,
            profile.map(|it| end_profile(it, &warnings)),
        );
        None
    } else if let Some(options) = delivery.cursor.filter(|_| pipeline.is_streaming()) {
        let keys = Keys::new(
            pipeline.clone(),
            index,
            &found.to_table(seeds.width(), &seeds, &matches),
            limit,
        );
        Some(Cursor::of_keys(id, keys, delivery.style, options, matches.finish()?))
    } else {
        let mut consumer = run.start();
        found.feed(&mut consumer, &seeds, &matches)?;
        let results =
            consumer.finish(|step, rows| profile.iter_mut().for_each(|it| it.step(step, rows)))?;
        let warnings = matches.finish()?;
        let profiles = Vec::from_iter(profile.map(|it| end_profile(it, &warnings)));
        delivery.send(cx.reply, id, &pipeline, &results, warnings, profiles)
    };
    drop((found, matches));
    cursor.map_or(Ok(()), |cursor| cursors::begin(cx, cursor))?;
    Ok(Progress::Done)
}

impl Delivery {
    /// Replies, with the shards' profiles if there are any, or else returns the cursor to begin.
    fn send(
        self,
        reply: &mut Writer,
        index: IndexId,
        pipeline: &Pipeline,
        results: &Results<'_>,
        warnings: Vec<Warning>,
        profiles: Vec<Reply>,
    ) -> Option<Cursor> {
        if let Some(options) = self.cursor {
            return Some(Cursor::of_rows(
                index,
                (&pipeline.layout, self.style),
                results,
                options,
                warnings,
            ));
        }
        if !profiles.is_empty() {
            profile::write_head(reply);
        }
        let rows = results.rows.rows().map(|(_, row)| row);
        output::write(reply, (&pipeline.layout, self.style), results.total, rows, &warnings);
        if !profiles.is_empty() {
            profile::write_tail(reply, profiles);
        }
        None
    }
}

/// A shard runs the first stage, and sends its groups' states or its first rows.
fn shard_part<'a>(
    run: Run<'a>,
    found: &Found<'a>,
    seeds: &Seeds,
    matches: &Matches<'_>,
) -> Result<(usize, Table<'a>), Error> {
    if seeds.are_global() {
        let mut rows = found.to_table(run.pipeline.width, seeds, matches);
        run.load_ahead(0, &mut rows)?;
        if seeds.is_normalized {
            rescale_scores(&mut rows, seeds, |share| share * matches.best_score());
        }
        return Ok((rows.len(), rows));
    }
    let mut consumer = run.start();
    consumer.keep_skipped_rows();
    found.feed(&mut consumer, seeds, matches)?;
    Ok((consumer.passed, consumer.into_partial()?))
}

fn rescale_scores(rows: &mut Table<'_>, seeds: &Seeds, rescale: impl Fn(f64) -> f64) {
    for at in 0..rows.len() {
        if let Some(Some(Value::Number(score))) =
            seeds.score.map(|slot| &mut rows.row_mut(at).1[slot])
        {
            *score = rescale(*score);
        }
    }
}

/// The rest of a request that waits for the shards.
struct Merger {
    index: IndexId,
    pipeline: Pipeline,
    seeds: Seeds,
    delivery: Delivery,
    limit: TimeLimit,
}

impl Merger {
    fn merge(&self, cx: &mut Context, replies: &[Reply]) -> Outcome {
        let Self { pipeline, seeds, delivery, .. } = self;
        let width = match &pipeline.stages[0].end {
            End::Group(grouping) if !seeds.are_global() => {
                grouping.keys.len() + grouping.reducers.len()
            }
            _ => pipeline.width,
        };
        let Parts { count, mut warnings, mut rows, profiles } = shards::read_parts(replies, width)?;
        let deadline = self.limit.start();
        let mut consumer =
            Run { pipeline, documents: None, deadline: &deadline, counting: delivery.counting }
                .start();
        if seeds.are_global() {
            consumer.push_all(self.settle_seeds(rows))?;
        } else if let Sink::Groups(groups) = &mut consumer.sink {
            rows.rows().for_each(|(_, row)| groups.merge(row));
        } else {
            _ = (0..rows.len()).all(|at| {
                let (doc, row) = rows.row_mut(at);
                consumer.row.swap_with_slice(row);
                consumer.accept(doc)
            });
            consumer.passed = count;
        }
        let results = consumer.finish(|_, _| {})?;
        self.limit.check(&deadline, &mut warnings)?;
        let cursor = delivery.send(cx.reply, self.index, pipeline, &results, warnings, profiles);
        cursor.map_or(Ok(()), |cursor| cursors::begin(cx, cursor))
    }

    /// Keeps the nearest of all shards, and makes scores shares of the best of those.
    fn settle_seeds<'a>(&self, mut rows: Table<'a>) -> Table<'a> {
        let number = |row: &[Cell<'_>], slot: Slot| row[slot].as_ref().and_then(Value::to_number);
        if let (Some(k), Some(&(_, slot))) = (self.seeds.k, self.seeds.distances.first()) {
            let distance = |at| number(rows.row(at).1, slot).unwrap_or(f64::INFINITY);
            let mut places = Vec::from_iter(0..rows.len());
            places.sort_by(|&left, &right| distance(left).total_cmp(&distance(right)));
            places.truncate(k);
            rows = rows.select(&places);
        }
        if let Some(slot) = self.seeds.score.filter(|_| self.seeds.is_normalized) {
            let best = rows.rows().filter_map(|(_, row)| number(row, slot)).fold(0.0, f64::max);
            rescale_scores(&mut rows, &self.seeds, |score| normalized(score, best));
        }
        rows
    }
}
