//! Making a series, and changing its settings.

use std::num::NonZeroU64;

use ruddle_config::{Config, DefaultCompaction, SeriesDuplicatePolicy, SeriesEncoding};
use ruddle_datatypes::number::{parse_double, parse_integer};
use ruddle_dispatch::effects::Effects;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Slot;

use super::{Words, write};
use crate::FamilyError::{self, Unparsed};
use crate::compaction::Rule;
use crate::keys::{Identity, Indexes, Label};
use crate::{
    ALTERED, Aggregator, CREATED, DuplicatePolicy, Encoding, Grid, Options, Series, StoredSeries,
};

/// The settings that a command names.
pub(super) struct Settings<'a> {
    labels: Option<&'a [Label<'a>]>,
    retention_ms: Option<u64>,
    chunk_bytes: Option<u32>,
    encoding: Option<Encoding>,
    policy: Option<DuplicatePolicy>,
    ignore: Option<(u64, f64)>,
}

impl<'a> Settings<'a> {
    pub(super) fn parse(words: Words<'a>, args: &Args<'_>) -> Result<Self, Error> {
        Ok(Self {
            labels: words.after("LABELS").map(parse_labels).transpose()?,
            retention_ms: integer_after(words, "RETENTION")?
                .map(|ms| u64::try_from(ms).map_err(|_| FamilyError::NegativeRetention))
                .transpose()?,
            chunk_bytes: integer_after(words, "CHUNK_SIZE")?.map(check_chunk_size).transpose()?,
            encoding: match words.value("ENCODING", || args.wrong_arity())? {
                Some(name) => {
                    Some(Encoding::named(name).ok_or(FamilyError::UnknownParameter("ENCODING"))?)
                }
                None => words.has("UNCOMPRESSED").then_some(Encoding::Uncompressed),
            },
            policy: policy_after(words, "DUPLICATE_POLICY")?,
            ignore: words.after("IGNORE").map(parse_ignore).transpose()?,
        })
    }

    fn applied_to(&self, options: Options) -> Options {
        let ignore = (options.ignore_max_time_diff_ms, options.ignore_max_value_diff);
        let (ignore_max_time_diff_ms, ignore_max_value_diff) = self.ignore.unwrap_or(ignore);
        Options {
            encoding: self.encoding.unwrap_or(options.encoding),
            chunk_bytes: self.chunk_bytes.unwrap_or(options.chunk_bytes),
            retention_ms: self.retention_ms.unwrap_or(options.retention_ms),
            ignore_max_time_diff_ms,
            ignore_max_value_diff,
        }
    }

    fn new_series(&self, key: &[u8], config: &Config) -> StoredSeries {
        let identity = Identity::new(key, self.labels.unwrap_or_default().iter().copied());
        let series = Series::new(self.applied_to(default_options(config)));
        StoredSeries::new(identity, series, Some(self.policy.unwrap_or(default_policy(config))))
    }
}

fn parse_labels<'a>(words: &'a [&'a [u8]]) -> Result<&'a [Label<'a>], FamilyError> {
    let (labels, _) = words.as_chunks();
    let is_valid = |[name, value]: &Label<'_>| {
        !name.is_empty() && !value.is_empty() && !value.iter().any(|byte| b"(),".contains(byte))
    };
    if labels.iter().all(is_valid) { Ok(labels) } else { Err(Unparsed("LABELS")) }
}

fn integer_after(words: Words<'_>, keyword: &'static str) -> Result<Option<i64>, FamilyError> {
    let parse =
        |rest: &[&[u8]]| rest.first().and_then(|word| parse_integer(word)).ok_or(Unparsed(keyword));
    words.after(keyword).map(parse).transpose()
}

fn check_chunk_size(bytes: i64) -> Result<u32, FamilyError> {
    let is_valid = |bytes: &u32| Options::CHUNK_BYTES.contains(bytes) && bytes.is_multiple_of(8);
    u32::try_from(bytes).ok().filter(is_valid).ok_or(FamilyError::ChunkSize)
}

#[inline]
pub(super) fn policy_after(
    words: Words<'_>,
    keyword: &str,
) -> Result<Option<DuplicatePolicy>, Error> {
    let Some(name) = words.value(keyword, || Unparsed("DUPLICATE_POLICY").into())? else {
        return Ok(None);
    };
    Ok(Some(DuplicatePolicy::named(name).ok_or(FamilyError::UnknownPolicy)?))
}

fn parse_ignore(words: &[&[u8]]) -> Result<(u64, f64), FamilyError> {
    let [time, value, ..] = words else { return Err(Unparsed("IGNORE")) };
    let (time, value) = parse_integer(time).zip(parse_double(value)).ok_or(Unparsed("IGNORE"))?;
    u64::try_from(time)
        .ok()
        .zip(Some(value).filter(|&it| it >= 0.0))
        .ok_or(FamilyError::NegativeIgnore)
}

fn default_options(config: &Config) -> Options {
    let defaults = &config.timeseries;
    Options {
        encoding: match defaults.encoding {
            SeriesEncoding::Compressed => Encoding::Compressed,
            SeriesEncoding::Uncompressed => Encoding::Uncompressed,
        },
        chunk_bytes: defaults.chunk_bytes,
        retention_ms: defaults.retention_ms,
        ignore_max_time_diff_ms: defaults.ignore_max_time_diff_ms,
        ignore_max_value_diff: defaults.ignore_max_value_diff.0,
    }
}

pub(super) fn default_policy(config: &Config) -> DuplicatePolicy {
    match config.timeseries.duplicate_policy {
        SeriesDuplicatePolicy::Block => DuplicatePolicy::Block,
        SeriesDuplicatePolicy::Last => DuplicatePolicy::Last,
        SeriesDuplicatePolicy::First => DuplicatePolicy::First,
        SeriesDuplicatePolicy::Min => DuplicatePolicy::Min,
        SeriesDuplicatePolicy::Max => DuplicatePolicy::Max,
        SeriesDuplicatePolicy::Sum => DuplicatePolicy::Sum,
    }
}

fn propagate_creation(effects: &mut Effects, stored: &StoredSeries) {
    let options = stored.series.options();
    let mut command = effects.command("TS.CREATE");
    command.arg(stored.identity.key()).arg("RETENTION").arg(options.retention_ms);
    command
        .arg("ENCODING")
        .arg(options.encoding.name())
        .arg("CHUNK_SIZE")
        .arg(u64::from(options.chunk_bytes));
    command.args(stored.policy.into_iter().flat_map(|policy| ["DUPLICATE_POLICY", policy.name()]));
    command.arg("IGNORE").arg(options.ignore_max_time_diff_ms).arg(options.ignore_max_value_diff);
    if stored.identity.has_labels() {
        command.arg("LABELS").args(stored.identity.labels().flatten());
    }
}

/// Makes the series that a command which adds a sample has not found, with the rules of `ts-compaction-policy`.
#[cold]
pub(super) fn create_for_sample(cx: &mut Context, key: &[u8], settings: &Settings<'_>) {
    let mut stored = settings.new_series(key, cx.config);
    propagate_creation(cx.effects, &stored);
    for default in &cx.config.timeseries.compaction_policy {
        let rule = create_destination(cx, &stored.identity, default);
        stored.rules.extend(rule);
    }
    cx.db.store_extension(key, stored, Event::Modified);
}

/// Makes none if its name is taken, or belongs to another slot of a cluster.
fn create_destination(
    cx: &mut Context,
    source: &Identity,
    default: &DefaultCompaction,
) -> Option<Rule> {
    let aggregator = Aggregator::named(default.aggregator.as_bytes())?;
    let grid = Grid::new(NonZeroU64::new(default.bucket_ms)?, default.alignment_ms);
    let (name, duration) = (aggregator.name().to_uppercase(), grid.duration().to_string());
    let alignment =
        if grid.alignment() == 0 { String::new() } else { format!("_{}", grid.alignment()) };
    let key = [source.key(), format!("_{name}_{duration}{alignment}").as_bytes()].concat();
    let is_elsewhere =
        cx.config.cluster.cluster_enabled && Slot::of(&key) != Slot::of(source.key());
    if is_elsewhere || cx.db.open(&key).get().is_some() {
        return None;
    }

    let added: [Label<'_>; 2] =
        [[b"aggregation", name.as_bytes()], [b"time_bucket", duration.as_bytes()]];
    let options = Options {
        encoding: Encoding::Uncompressed,
        chunk_bytes: cx.config.timeseries.chunk_bytes,
        retention_ms: default.retention_ms,
        ..Options::default()
    };
    let identity = Identity::new(&key, source.labels().chain(added));
    let mut destination =
        StoredSeries::new(identity, Series::new(options), Some(default_policy(cx.config)));
    destination.source = Some(source.key().into());
    propagate_creation(cx.effects, &destination);
    (cx.effects.command("TS.CREATERULE").arg(source.key()).arg(&key))
        .args(["AGGREGATION", &name, &duration])
        .arg(grid.alignment());
    cx.db.store_extension(&key, destination, Event::Modified);
    Some(Rule::new(&key, aggregator, grid))
}

command! {
    name: "ts.create", arity: -2, flags: [WRITE, DENYOOM, MODULE], acl: [FAST], keys: [at(1, RW | INSERT)],
    syntax: "key [RETENTION milliseconds] [ENCODING COMPRESSED|UNCOMPRESSED] [CHUNK_SIZE bytes] [DUPLICATE_POLICY BLOCK|FIRST|LAST|MIN|MAX|SUM] [IGNORE time-difference value-difference] [LABELS [label value ...]]",
    summary: "Makes an empty time series.",
    run: create,
}

fn create(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let settings = Settings::parse(Words(args.rest()), &args)?;
    if cx.db.open(key).get().is_some() {
        return Err(FamilyError::KeyExists.into());
    }
    let stored = settings.new_series(key, cx.config);
    propagate_creation(cx.effects, &stored);
    cx.db.store_extension(key, stored, CREATED);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "ts.alter", arity: -2, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | UPDATE)],
    syntax: "key [RETENTION milliseconds] [CHUNK_SIZE bytes] [DUPLICATE_POLICY BLOCK|FIRST|LAST|MIN|MAX|SUM] [IGNORE time-difference value-difference] [LABELS [label value ...]]",
    summary: "Changes the settings or replaces the labels of a time series.",
    run: alter,
}

fn alter(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, db) = (args.key()?, cx.db.selected());
    let settings = Settings::parse(Words(args.rest()), &args)?;
    let mut stored = write(cx.db, key)?;
    let options = settings.applied_to(stored.series.options());
    stored.series.set_options(options);
    stored.policy = settings.policy.or(stored.policy);
    if let Some(labels) = settings.labels {
        stored.identity = Identity::new(key, labels.iter().copied());
        cx.states.get::<Indexes>().of(db).insert(&stored.identity);
    }
    stored.commit(ALTERED);
    cx.reply.ok();
    Ok(())
}
