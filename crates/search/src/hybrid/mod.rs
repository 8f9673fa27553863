//! FT.HYBRID: one ranking by text and one by vector, fused, and then the steps of an aggregation.
//!
//! The candidates are the first `WINDOW` documents of each ranking, as rows with a text score, a distance or
//! both. A shard sends its candidates with their fields, and the same fusion then runs over those of all shards.

mod request;

use std::collections::BTreeMap;
use std::time::Instant;

use ruddle_config::Scorer;
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{BlockingOutcome, Progress, Scope};
use ruddle_resp::{Protocol, Value as Reply, Writer};
use ruddle_vectors::Metric;

use self::request::{Fusion, HybridError, Method, Request};
use crate::aggregate::AggregateError;
use crate::aggregate::cursors::{self, Cursor, CursorOptions};
use crate::aggregate::output::{self, Style};
use crate::aggregate::plan::{Pipeline, Planner};
use crate::aggregate::run::{Counting, Documents, Results, Run, TimeLimit};
use crate::aggregate::shards::{self, Parts};
use crate::aggregate::steps::{Loaded, Step, bare};
use crate::aggregate::table::{Cell, Slot, Table};
use crate::commands::profile::{self, Profile};
use crate::commands::{gather, open};
use crate::expression::Value;
use crate::index::DocId;
use crate::query::profile::entries;
use crate::query::{Deadline, Extent, Match, Matches, Query, Top, Warning, normalized};
use crate::schema::{FieldKind, Schema};
use crate::{IndexId, Search};

command! {
    name: "ft.hybrid", arity: -4, flags: [READONLY, MODULE], acl: [],
    syntax: "index SEARCH query [SCORER scorer] [YIELD_SCORE_AS name] VSIM @field $parameter \
        [KNN count K k [EF_RUNTIME ef]|RANGE count RADIUS radius [EPSILON epsilon]] [FILTER query] [YIELD_SCORE_AS name] \
        [COMBINE RRF|LINEAR count [CONSTANT constant] [ALPHA alpha BETA beta] [WINDOW window] [YIELD_SCORE_AS name]] \
        [LOAD *|count field ...] [GROUPBY count property ... [REDUCE function count argument ... [AS name] ...]] \
        [APPLY expression AS name ...] [SORTBY count property [ASC|DESC] ...|NOSORT] [FILTER expression] \
        [LIMIT offset count] PARAMS count name value ... [TIMEOUT milliseconds]",
    summary: "Ranks documents by text and by vector, and fuses the two rankings.",
    run_or_block: |cx, mut args| run(cx, args.bytes()?, args, None),
}

/// A request, from the point where it has its candidates.
struct Plan {
    index: IndexId,
    pipeline: Pipeline,
    fusion: Fusion,
    /// How many documents the ranking by vector has at most.
    neighbors: usize,
    metric: Metric,
    is_text_normalized: bool,
    text_score: Slot,
    distance: Slot,
    similarity: Slot,
    score: Slot,
    style: Style,
    cursor: Option<CursorOptions>,
    limit: TimeLimit,
    started: Instant,
}

/// What is left to do once the index is no longer borrowed.
type Cursors = Option<([Cursor; 2], Vec<Warning>)>;

/// `args` are all that follows the index's name.
pub(crate) fn run<'a>(
    cx: &mut Context,
    name: &[u8],
    args: Args<'a>,
    mut profile: Option<Profile>,
) -> BlockingOutcome<'a> {
    let (started, scope, id) = (Instant::now(), cx.caller.scope(), open(cx, name)?);
    let request = Request::parse(args, cx.config)?;
    if request.cursor.is_some() && profile.is_some() {
        return Err(AggregateError::ProfiledCursor.into());
    }
    let index = &cx.states.get::<Search>()[id];
    let plan = Plan::new(&request, id, index.schema(), started)?;
    let by_text = Query::parse(request.text, index.schema(), &request.options)?;
    if by_text.has_vectors() {
        return Err(HybridError::VectorIn("SEARCH").into());
    }
    let by_vector = request.vector_query(index.schema())?;
    if scope == Scope::Cluster {
        return Ok(gather(args, move |cx, replies| plan.merge(cx, &replies)));
    }
    profile.iter_mut().for_each(Profile::parsed);

    let documents = Documents { index, db: cx.db };
    let Candidates { mut rows, warnings, profile } =
        plan.candidates([&by_text, &by_vector], documents, profile)?;
    let deadline = plan.limit.start();
    let run = plan.run(Some(documents), &deadline);
    if scope == Scope::Shard {
        run.load_ahead(0, &mut rows)?;
        shards::write_part(cx.reply, rows.len(), &warnings, &rows, profile);
        return Ok(Progress::Done);
    }
    let cursors = plan.answer(cx.reply, run, rows, warnings, Vec::from_iter(profile))?;
    drop((by_text, by_vector));
    open_cursors(cx, cursors)?;
    Ok(Progress::Done)
}

/// The first documents of both rankings on this server.
struct Candidates<'a> {
    rows: Table<'a>,
    warnings: Vec<Warning>,
    profile: Option<Reply>,
}

impl Plan {
    fn new(
        request: &Request<'_>,
        index: IndexId,
        schema: &Schema,
        started: Instant,
    ) -> Result<Self, Error> {
        let metric = match schema.field(request.vector.field).map(|field| field.kind) {
            Some(FieldKind::Vector(options)) => options.space.metric,
            Some(_) => {
                return Err(HybridError::NotVectorField(request.vector.field.to_vec()).into());
            }
            None => return Err(HybridError::UnknownField(request.vector.field.to_vec()).into()),
        };
        let mut planner = Planner::new(schema, request.options.dialect);
        let [text_score, distance, similarity, score] = [(); 4].map(|()| planner.slot());
        request.text_name.into_iter().for_each(|name| planner.name(name, text_score));
        let is_load = |step: &&Step<'_>| matches!(step, Step::Load(_) | Step::LoadAll);
        let by_default = Step::Load(
            [&b"@__key"[..], b"@__score"].map(|path| Loaded { path, alias: None }).into(),
        );
        let loads = request.steps.list.iter().filter(is_load);
        for step in loads.clone().chain(loads.clone().next().is_none().then_some(&by_default)) {
            let Step::Load(loaded) = step else {
                planner.add(step)?;
                continue;
            };
            for &field in loaded {
                match field.path {
                    b"@__score" if request.score_name.is_some() && field.alias.is_none() => {}
                    b"@__score" => planner.name(field.alias.unwrap_or(bare(field.path)), score),
                    [b'@' | b'$', ..] => planner.load(field)?,
                    other => return Err(HybridError::NoPrefix(other.to_vec()).into()),
                }
            }
        }
        request.vector.name.into_iter().for_each(|name| planner.name(name, similarity));
        request.score_name.into_iter().for_each(|name| planner.name(name, score));
        request
            .steps
            .list
            .iter()
            .filter(|step| !is_load(step))
            .try_for_each(|step| planner.add(step))?;
        let (fusion, limit) = (request.fusion, TimeLimit::of(&request.options));
        Ok(Self {
            index,
            pipeline: planner.finish(),
            fusion,
            neighbors: if let Extent::Nearest(k) = request.vector.extent {
                k.min(fusion.window)
            } else {
                fusion.window
            },
            metric,
            is_text_normalized: request.options.scorer == Scorer::Bm25StdNorm,
            text_score,
            distance,
            similarity,
            score,
            style: Style::default(),
            cursor: request.cursor,
            limit,
            started,
        })
    }

    fn run<'a>(&'a self, documents: Option<Documents<'a>>, deadline: &'a Deadline) -> Run<'a> {
        Run { pipeline: &self.pipeline, documents, deadline, counting: Counting::All }
    }

    fn candidates<'a>(
        &self,
        [by_text, by_vector]: [&Query<'_>; 2],
        Documents { index, db }: Documents<'_>,
        profile: Option<Profile>,
    ) -> Result<Candidates<'a>, Error> {
        let highest_first =
            |a: &Match, b: &Match| b.score.total_cmp(&a.score).then(a.doc.cmp(&b.doc));
        let (mut texts, mut vectors) = (by_text.run(index, db)?, by_vector.run(index, db)?);
        let (mut best, mut nearest) =
            (Top::new(self.fusion.window, highest_first), Top::new(self.neighbors, highest_first));
        texts.each_scored(|doc, score| best.offer(Match { doc, score }));
        vectors.docs().each_while(|doc| {
            vectors
                .distance(0, doc)
                .into_iter()
                .for_each(|distance| nearest.offer(Match { doc, score: -distance }));
            true
        });
        let mut found: BTreeMap<DocId, [Option<f64>; 2]> = BTreeMap::new();
        best.into_sorted()
            .iter()
            .for_each(|it| found.entry(it.doc).or_default()[0] = Some(it.score));
        nearest
            .into_sorted()
            .iter()
            .for_each(|it| found.entry(it.doc).or_default()[1] = Some(-it.score));
        let mut rows = Table::new(self.pipeline.width);
        for (at, (doc, [text_score, distance])) in found.into_iter().enumerate() {
            rows.push(doc, []);
            let (_, row) = rows.row_mut(at);
            (row[self.text_score], row[self.distance]) =
                (text_score.map(Value::Number), distance.map(Value::Number));
        }
        let mut warnings = [texts.finish()?, vectors.finish()?].concat();
        warnings.dedup();
        let profile = profile.map(|mut profile| {
            profile.prepared();
            let of = |matches: &Matches<'_>| {
                let mut profile = profile.clone();
                profile.step("Index", rows.len());
                let iterators = matches.profile(profile.detail);
                profile.finish(iterators, &warnings)
            };
            entries([("SEARCH", of(&texts)), ("VSIM", of(&vectors))])
        });
        Ok(Candidates { rows, warnings, profile })
    }

    /// Fills in the scores, and returns the places of the rows in each ranking.
    fn rank(&self, rows: &mut Table<'_>) -> [Vec<usize>; 2] {
        let ranking = |slot, sign: f64, most| {
            let mut found = Vec::from_iter(
                (0..rows.len()).filter_map(|at| Some((at, number(&rows.row(at).1[slot])?))),
            );
            found.sort_by(|left, right| (sign * left.1).total_cmp(&(sign * right.1)));
            found.truncate(most);
            found
        };
        let (mut by_text, mut by_vector) = (
            ranking(self.text_score, -1.0, self.fusion.window),
            ranking(self.distance, 1.0, self.neighbors),
        );
        if let Some(&(_, best)) = by_text.first().filter(|_| self.is_text_normalized) {
            by_text.iter_mut().for_each(|(_, score)| *score = normalized(*score, best));
        }
        by_vector
            .iter_mut()
            .for_each(|(_, distance)| *distance = similarity(*distance, self.metric));
        (0..rows.len()).for_each(|at| rows.row_mut(at).1[self.text_score] = None);
        for (side, (ranking, slot)) in
            [(&by_text, self.text_score), (&by_vector, self.similarity)].into_iter().enumerate()
        {
            for (ahead, &(at, own_score)) in ranking.iter().enumerate() {
                let share = match self.fusion.method {
                    Method::ReciprocalRank { constant } => 1.0 / (constant + (ahead + 1) as f64),
                    Method::Linear { weights } => weights[side] * own_score,
                };
                let (_, row) = rows.row_mut(at);
                row[slot] = Some(Value::Number(own_score));
                row[self.score] =
                    Some(Value::Number(number(&row[self.score]).unwrap_or(0.0) + share));
            }
        }
        [by_text, by_vector].map(|ranking| ranking.into_iter().map(|(at, _)| at).collect())
    }

    fn answer<'a>(
        &self,
        reply: &mut Writer,
        run: Run<'a>,
        mut rows: Table<'a>,
        mut warnings: Vec<Warning>,
        profiles: Vec<Reply>,
    ) -> Result<Cursors, Error> {
        let rankings = self.rank(&mut rows);
        let mut through_steps = |rows| -> Result<Results<'a>, Error> {
            let mut consumer = run.start();
            consumer.push_all(rows)?;
            let results = consumer.finish(|_, _| {})?;
            self.limit.check(run.deadline, &mut warnings)?;
            Ok(results)
        };
        if let Some(options) = self.cursor {
            let [by_text, by_vector] =
                rankings.map(|places| through_steps(rows.clone().select(&places)));
            let cursor = |results| {
                Cursor::of_rows(
                    self.index,
                    (&self.pipeline.layout, self.style),
                    &results,
                    options,
                    Vec::new(),
                )
            };
            return Ok(Some(([cursor(by_text?), cursor(by_vector?)], warnings)));
        }
        let score = |at: usize| number(&rows.row(at).1[self.score]);
        let mut places = Vec::from_iter((0..rows.len()).filter(|&at| score(at).is_some()));
        places.sort_by(|&left, &right| {
            score(right).unwrap_or(0.0).total_cmp(&score(left).unwrap_or(0.0))
        });
        let Results { rows, total } = through_steps(rows.select(&places))?;

        match reply.protocol() {
            _ if profiles.is_empty() => reply.map(4),
            Protocol::Resp3 => reply.map(5),
            // The profile has no name there.
            Protocol::Resp2 => reply.array(9),
        }
        reply.status("total_results");
        reply.count(total);
        reply.status("results");
        reply.array(rows.len());
        rows.rows().for_each(|(_, row)| {
            output::write_properties(reply, &self.pipeline.layout, self.style, row)
        });
        write_warnings(reply, &warnings);
        reply.status("execution_time");
        reply.double(self.started.elapsed().as_nanos() as f64 / 1e6);
        if !profiles.is_empty() {
            profile::write_tail(reply, profiles);
        }
        Ok(None)
    }

    fn merge(&self, cx: &mut Context, replies: &[Reply]) -> Outcome {
        let Parts { rows, warnings, profiles, .. } =
            shards::read_parts(replies, self.pipeline.width)?;
        let deadline = self.limit.start();
        let cursors = self.answer(cx.reply, self.run(None, &deadline), rows, warnings, profiles)?;
        open_cursors(cx, cursors)
    }
}

fn number(cell: &Cell<'_>) -> Option<f64> {
    cell.as_ref()?.to_number()
}

/// A distance as a score that is 1 for the same vector, and falls from there.
fn similarity(distance: f64, metric: Metric) -> f64 {
    match metric {
        Metric::L2 => 1.0 / (1.0 + distance),
        Metric::Cosine | Metric::InnerProduct => (2.0 - distance) / 2.0,
    }
}

/// `WITHCURSOR` fuses nothing: each ranking gets a cursor of its own.
fn open_cursors(cx: &mut Context, cursors: Cursors) -> Outcome {
    let Some((cursors, warnings)) = cursors else { return Ok(()) };
    let ids = cursors::open_both(cx, cursors)?;
    cx.reply.map(3);
    for (name, id) in ["SEARCH", "VSIM"].into_iter().zip(ids) {
        cx.reply.status(name);
        cx.reply.integer(id);
    }
    write_warnings(cx.reply, &warnings);
    Ok(())
}

fn write_warnings(reply: &mut Writer, warnings: &[Warning]) {
    reply.status("warnings");
    reply.array(warnings.len());
    warnings.iter().for_each(|warning| reply.status(warning.text()));
}
