//! Adding and deleting samples.

use ruddle_config::Config;
use ruddle_datatypes::number::{parse_double, parse_integer};
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::{Keyspace, WriteExtension};

use super::create::{Settings, create_for_sample, default_policy, policy_after};
use super::range::parse_range;
use super::{Words, peek, write};
use crate::keys::links::{self, Updates};
use crate::{
    ADDED, AddError, Added, DECREMENTED, DELETED, DuplicatePolicy, FamilyError, INCREMENTED,
    Sample, StoredSeries, Timestamp,
};

impl From<AddError> for FamilyError {
    fn from(error: AddError) -> Self {
        match error {
            AddError::TooOld => Self::TooOld,
            AddError::Duplicate => Self::Duplicate,
        }
    }
}

#[inline]
fn parse_timestamp(text: &[u8], now: UnixMs) -> Result<Timestamp, FamilyError> {
    let number = if text == b"*" { Some(now) } else { parse_integer(text) };
    let Some(number) = number else { return Err(FamilyError::InvalidTimestamp) };
    number.try_into().map_err(|_| FamilyError::NegativeTimestamp)
}

/// Reads a finite number as JSON spells it, or NaN.
#[inline]
fn parse_value(text: &[u8]) -> Option<f64> {
    const MOST_EXACT_DIGITS: usize = 15;
    const POWERS_OF_TEN: [f64; MOST_EXACT_DIGITS] =
        [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14];

    let mut rest = text.strip_prefix(b"-").unwrap_or(text);
    let (is_negative, starts_with_zero, mut number) =
        (rest.len() < text.len(), rest.starts_with(b"0"), 0);
    let whole = take_digits(&mut rest, &mut number);
    if whole == 0 || (whole > 1 && starts_with_zero) {
        let is_nan =
            matches!(text, [b'+' | b'-', name @ ..] | name if name.eq_ignore_ascii_case(b"nan"));
        return is_nan.then_some(f64::NAN);
    }
    let mut decimals = 0;
    if let [b'.', fraction @ ..] = rest {
        rest = fraction;
        decimals = Some(take_digits(&mut rest, &mut number)).filter(|&count| count > 0)?;
    }
    if rest.is_empty() && whole + decimals <= MOST_EXACT_DIGITS {
        // Both are exact, so the quotient is rounded once, and correctly.
        let magnitude = number as f64 / POWERS_OF_TEN[decimals];
        return Some(if is_negative { -magnitude } else { magnitude });
    }
    str::from_utf8(text).ok()?.parse().ok().filter(|value: &f64| value.is_finite())
}

/// Appends the leading digits of `text` to `number`, and counts them.
#[inline]
fn take_digits(text: &mut &[u8], number: &mut i64) -> usize {
    let before = text.len();
    while let [digit @ b'0'..=b'9', rest @ ..] = *text {
        (*number, *text) = (number.wrapping_mul(10).wrapping_add((digit - b'0').into()), rest);
    }
    before - text.len()
}

#[inline]
fn parse_sample(timestamp: &[u8], value: &[u8], now: UnixMs) -> Result<Sample, FamilyError> {
    let Some(value) = parse_value(value) else { return Err(FamilyError::InvalidValue) };
    Ok(Sample { timestamp: parse_timestamp(timestamp, now)?, value })
}

#[inline]
fn policy_of(stored: &StoredSeries, config: &Config) -> DuplicatePolicy {
    stored.policy.unwrap_or_else(|| default_policy(config))
}

/// Adds a sample, and commits `event` unless that has to wait for the updates that it returns.
#[inline]
fn add_and_commit(
    mut stored: WriteExtension<'_, StoredSeries>,
    sample: Sample,
    policy: DuplicatePolicy,
    event: Event,
) -> (Result<Added, AddError>, Option<Updates>) {
    let mut updates = Updates::new();
    let added = stored.add(sample, policy, &mut updates);
    if is_change(&added) && updates.is_empty() {
        stored.commit(event);
        return (added, None);
    }
    (added, Some(updates))
}

#[inline]
fn is_change<E>(added: &Result<Added, E>) -> bool {
    matches!(added, Ok(Added::Appended | Added::Upserted))
}

/// As in Redis, the event follows those of the destinations, and comes for a sample that was not taken too.
fn commit_late(db: &mut Keyspace, key: &[u8], is_change: bool, event: Event) {
    if !is_change {
        db.open(key).announce(event);
    } else if let Ok(mut stored) = write(db, key) {
        stored.commit(event);
    }
}

#[inline]
fn reply_timestamp(cx: &mut Context, added: Added, sample: Sample) {
    let timestamp = if let Added::Ignored(latest) = added { latest } else { sample.timestamp };
    cx.reply.integer(timestamp.cast_signed());
}

command! {
    name: "ts.add", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | INSERT)],
    syntax: "key timestamp value [RETENTION milliseconds] [ENCODING COMPRESSED|UNCOMPRESSED] [CHUNK_SIZE bytes] [DUPLICATE_POLICY BLOCK|FIRST|LAST|MIN|MAX|SUM] [ON_DUPLICATE BLOCK|FIRST|LAST|MIN|MAX|SUM] [IGNORE time-difference value-difference] [LABELS label value [label value ...]]",
    summary: "Adds a sample to a time series, which it makes if need be.",
    run: add,
}

fn add(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    add_to(cx, key, args).inspect_err(|_| commit_late(cx.db, key, false, ADDED))
}

#[inline]
fn add_to(cx: &mut Context, key: &[u8], mut args: Args) -> Outcome {
    let (timestamp, value) = (args.bytes()?, args.bytes()?);
    let (sample, mut words) = (parse_sample(timestamp, value, cx.now())?, Words(args.rest()));
    let stored = match cx.db.write_extension::<StoredSeries>(key) {
        Ok(Some(stored)) => stored,
        Err(_) => return Err(FamilyError::NotSeries.into()),
        absent => {
            drop(absent);
            create_for_sample(cx, key, &Settings::parse(words, &args)?);
            words = Words(&[]);
            write(cx.db, key)?
        }
    };
    let chosen = policy_after(words, "ON_DUPLICATE")?;
    let policy = chosen.unwrap_or_else(|| policy_of(&stored, cx.config));
    let is_own_policy = Some(policy) == stored.policy;
    let (added, updates) = add_and_commit(stored, sample, policy, ADDED);
    if let Some(updates) = updates.filter(|_| added.is_ok()) {
        links::apply(cx.db, key, updates);
        commit_late(cx.db, key, is_change(&added), ADDED);
    }
    if cx.effects.is_on() && is_change(&added) {
        let mut command = cx.effects.command("TS.ADD");
        command.arg(key).arg(sample.timestamp).arg(value);
        if !is_own_policy {
            command.args(["ON_DUPLICATE", policy.name()]);
        }
    }
    reply_timestamp(cx, added.map_err(FamilyError::from)?, sample);
    Ok(())
}

command! {
    name: "ts.madd", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [range(1, -1, 3, RW | INSERT)],
    syntax: "key timestamp value [key timestamp value ...]",
    summary: "Adds samples to existing time series, and replies for each.",
    run: madd,
}

/// A sample of `TS.MADD` that was taken.
#[derive(Clone, Copy)]
struct Taken {
    timestamp: Timestamp,
    /// The server's policy, if that was used.
    default_policy: Option<DuplicatePolicy>,
}

fn madd(cx: &mut Context, args: Args) -> Outcome {
    let (triples, []) = args.rest().as_chunks::<3>() else { return Err(args.wrong_arity()) };
    let (config, reply, mut taken) = (cx.config, &mut *cx.reply, Vec::with_capacity(triples.len()));
    reply.array(triples.len());
    cx.db.for_each_prefetched(
        triples,
        |[key, ..]| key,
        |db, &triple| {
            let outcome = add_one_of_many(db, config, triple);
            match &outcome {
                Ok((timestamp, _)) => reply.integer(timestamp.cast_signed()),
                Err(error) => reply.error(error.text()),
            }
            taken.push(outcome.ok().and_then(|(_, taken)| taken));
        },
    );
    for ([key, ..], taken) in triples.iter().zip(&taken) {
        commit_late(cx.db, key, taken.is_some(), ADDED);
    }
    if cx.effects.is_on() {
        propagate_many(cx, triples, &taken);
    }
    Ok(())
}

/// Returns the timestamp to reply with.
#[inline]
fn add_one_of_many(
    db: &mut Keyspace,
    config: &Config,
    [key, timestamp, value]: [&[u8]; 3],
) -> Result<(Timestamp, Option<Taken>), FamilyError> {
    let (sample, mut updates) = (parse_sample(timestamp, value, db.now())?, Updates::new());
    let mut stored = write(db, key).map_err(|_| FamilyError::NotSeries)?;
    let policy = policy_of(&stored, config);
    let taken = Taken {
        timestamp: sample.timestamp,
        default_policy: stored.policy.is_none().then_some(policy),
    };
    if let Added::Ignored(latest) = stored.add(sample, policy, &mut updates)? {
        return Ok((latest, None));
    }
    drop(stored);
    if !updates.is_empty() {
        links::apply(db, key, updates);
    }
    Ok((sample.timestamp, Some(taken)))
}

fn propagate_many(cx: &mut Context, triples: &[[&[u8]; 3]], taken: &[Option<Taken>]) {
    let samples =
        || triples.iter().zip(taken).filter_map(|(triple, &taken)| Some((triple, taken?)));
    if samples().any(|(_, taken)| taken.default_policy.is_some()) {
        for ([key, _, value], taken) in samples() {
            let policy =
                taken.default_policy.into_iter().flat_map(|it| ["ON_DUPLICATE", it.name()]);
            cx.effects.command("TS.ADD").arg(key).arg(taken.timestamp).arg(value).args(policy);
        }
    } else if samples().next().is_some() {
        let mut command = cx.effects.command("TS.MADD");
        for ([key, _, value], taken) in samples() {
            command.arg(key).arg(taken.timestamp).arg(value);
        }
    }
}

command! {
    name: "ts.incrby", arity: -3, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | UPDATE)],
    syntax: "key addend [TIMESTAMP timestamp] [RETENTION milliseconds] [ENCODING COMPRESSED|UNCOMPRESSED] [CHUNK_SIZE bytes] [DUPLICATE_POLICY BLOCK|FIRST|LAST|MIN|MAX|SUM] [IGNORE time-difference value-difference] [LABELS label value [label value ...]]",
    summary: "Adds a sample that is the latest value of a time series plus a number.",
    run: |cx, args| step(cx, args, 1.0, INCREMENTED),
}

command! {
    name: "ts.decrby", arity: -3, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | UPDATE)],
    syntax: "key subtrahend [TIMESTAMP timestamp] [RETENTION milliseconds] [ENCODING COMPRESSED|UNCOMPRESSED] [CHUNK_SIZE bytes] [DUPLICATE_POLICY BLOCK|FIRST|LAST|MIN|MAX|SUM] [IGNORE time-difference value-difference] [LABELS label value [label value ...]]",
    summary: "Adds a sample that is the latest value of a time series less a number.",
    run: |cx, args| step(cx, args, -1.0, DECREMENTED),
}

fn parse_step(text: &[u8], words: Words<'_>, now: UnixMs) -> Result<(f64, Timestamp), Error> {
    let step = parse_double(text).ok_or(FamilyError::InvalidStep)?;
    let timestamp = words.value("TIMESTAMP", || FamilyError::InvalidTimestamp.into())?;
    Ok((step, parse_timestamp(timestamp.unwrap_or(b"*"), now)?))
}

fn step(cx: &mut Context, mut args: Args, sign: f64, event: Event) -> Outcome {
    let (key, text, now) = (args.key()?, args.bytes()?, cx.now());
    let words = Words(args.rest());
    let stored = match cx.db.write_extension::<StoredSeries>(key) {
        Ok(Some(stored)) => stored,
        Err(_) => return Err(FamilyError::WrongType.into()),
        absent => {
            drop(absent);
            parse_step(text, words, now)?;
            create_for_sample(cx, key, &Settings::parse(words, &args)?);
            write(cx.db, key)?
        }
    };
    let (step, timestamp) = parse_step(text, words, now)?;
    let last = stored.series.last().unwrap_or_default();
    if timestamp < last.timestamp {
        return Err(FamilyError::StepInPast.into());
    }
    if last.value.is_nan() {
        return Err(FamilyError::StepFromNan.into());
    }
    let sample = Sample { timestamp, value: last.value + sign * step };
    let (added, updates) = add_and_commit(stored, sample, DuplicatePolicy::Last, event);
    if let Some(updates) = updates {
        links::apply(cx.db, key, updates);
        commit_late(cx.db, key, is_change(&added), event);
    }
    if is_change(&added) {
        cx.effects.command(args.request()[0]).arg(key).arg(text).arg("TIMESTAMP").arg(timestamp);
    }
    reply_timestamp(cx, added.map_err(FamilyError::from)?, sample);
    Ok(())
}

command! {
    name: "ts.del", arity: 4, flags: [WRITE, MODULE], acl: [], keys: [at(1, RW | DELETE)],
    syntax: "key from-timestamp to-timestamp",
    summary: "Deletes the samples of a time series between two times.",
    run: delete,
}

fn delete(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let range = parse_range(args.bytes()?, args.bytes()?)?;
    // A bucket that has lost samples to retention cannot be computed again.
    let stored = peek(cx.db, key)?;
    let retained_from = stored.series.retained_from();
    if links::rules(cx.db, stored)
        .any(|rule| rule.grid.bucket(*range.start()).first < retained_from)
    {
        return Err(FamilyError::DeletionBeyondRetention.into());
    }
    let mut updates = Updates::new();
    let removed = write(cx.db, key)?.remove(range, &mut updates);
    links::apply(cx.db, key, updates);
    commit_late(cx.db, key, removed > 0, DELETED);
    cx.reply.count(removed);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::parse_value;

    #[test]
    fn short_decimals_are_read_as_the_standard_library_reads_them() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let whole = rng.i64(..) >> rng.u32(..64);
            let text = format!("{whole}.{:01$}", rng.u64(..) >> rng.u32(..64), rng.usize(1..9));
            assert_eq!(parse_value(text.as_bytes()), text.parse().ok(), "{text}");
        }
    }
}
