//! The `TDIGEST.*` commands.

use ruddle_datatypes::extension::ExtensionValue;
use ruddle_datatypes::number::{parse_double, parse_integer};
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Keyspace;

use super::{Centroid, TDigest};
use crate::CHANGED;
use crate::FamilyError::{self, *};
use crate::arguments::{after_keyword, reply_fields};
use crate::budget::Budget;

const DEFAULT_COMPRESSION: u64 = 100;

fn existing<'a>(db: &'a Keyspace, key: &[u8]) -> Result<&'a TDigest, Error> {
    Ok(db.read_extension(key)?.ok_or(NoDigest)?)
}

fn number(text: &[u8], name: &'static str) -> Result<f64, FamilyError> {
    parse_double(text).ok_or(DigestUnparsed(name))
}

fn positive(text: &[u8], name: &'static str) -> Result<u64, FamilyError> {
    match parse_integer(text).ok_or(DigestUnparsed(name))? {
        ..=0 => Err(DigestNeeds(name, "a positive integer")),
        number => Ok(number as u64),
    }
}

/// An empty digest, if there is memory for all that it can come to hold.
fn new_digest(budget: Budget, compression: u64) -> Option<TDigest> {
    let digest = TDigest::new(compression.try_into().ok()?).ok()?;
    budget.allows(digest.capacity() * size_of::<Centroid>()).then_some(digest)
}

command! {
    name: "tdigest.create", arity: -2, flags: [WRITE, DENYOOM, MODULE], acl: [FAST], keys: [at(1, RW | INSERT)],
    syntax: "key [COMPRESSION compression]",
    summary: "Makes an empty t-digest.",
    run: create,
}

fn create(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    if !matches!(args.len(), 0 | 2) {
        return Err(args.wrong_arity());
    }
    if cx.db.write_extension::<TDigest>(key)?.is_some() {
        return Err(DigestExists.into());
    }
    let compression = match args.rest() {
        [_, text] => {
            after_keyword(args.rest(), "COMPRESSION").ok_or(DigestKeyword)?;
            positive(text, "compression parameter")?
        }
        _ => DEFAULT_COMPRESSION,
    };
    let digest = new_digest(Budget::of(cx), compression).ok_or(DigestTooLarge)?;
    cx.db.store_extension(key, digest, CHANGED);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "tdigest.reset", arity: 2, flags: [WRITE, DENYOOM, MODULE], acl: [FAST], keys: [at(1, RW | DELETE)],
    syntax: "key",
    summary: "Empties a t-digest.",
    run: |cx, mut args| {
        let mut digest = cx.db.write_extension::<TDigest>(args.key()?)?.ok_or(NoDigest)?;
        digest.clear();
        digest.commit(CHANGED);
        cx.reply.ok();
        Ok(())
    },
}

command! {
    name: "tdigest.add", arity: -3, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | INSERT)],
    syntax: "key value [value ...]",
    summary: "Adds values to a t-digest.",
    run: add,
}

fn add(cx: &mut Context, mut args: Args) -> Outcome {
    let mut digest = cx.db.write_extension::<TDigest>(args.key()?)?.ok_or(NoDigest)?;
    let finite = |text: &&[u8]| match number(text, "val parameter")? {
        value if value.is_finite() => Ok(value),
        _ => Err(DigestNeeds("val parameter", "a finite number")),
    };
    let added = match args.rest() {
        [text] => digest.add(&[finite(text)?]),
        texts => digest.add(&texts.iter().map(finite).collect::<Result<Vec<_>, _>>()?),
    };
    added.map_err(|_| DigestOverflow)?;
    digest.commit(CHANGED);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "tdigest.merge", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [],
    keys: [at(1, RW | UPDATE), counted(2, RO | ACCESS)],
    syntax: "destination numkeys source [source ...] [COMPRESSION compression] [OVERRIDE]",
    summary: "Adds t-digests to another, or replaces that with their sum.",
    run: merge,
}

fn merge(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let old = cx.db.read_extension::<TDigest>(key)?;
    let count = positive(args.bytes()?, "numkeys")? as usize;
    let keys = args.take(count).map_err(|_| args.wrong_arity())?;
    let compression = match after_keyword(args.rest(), "COMPRESSION") {
        Some([]) => return Err(args.wrong_arity()),
        Some([text, ..]) => Some(positive(text, "compression parameter")?),
        None => None,
    };
    let is_override = after_keyword(args.rest(), "OVERRIDE").is_some();
    if !args.is_empty() && compression.is_none() && !is_override {
        return Err(DigestKeyword.into());
    }
    let old = old.filter(|_| !is_override);
    let sources = keys.iter().map(|key| existing(cx.db, key)).collect::<Result<Vec<_>, _>>()?;
    let greatest = sources.iter().fold(0, |greatest, source| source.compression.max(greatest));
    let compression = compression.unwrap_or(old.map_or(greatest, |old| old.compression).into());

    let mut merged = new_digest(Budget::of(cx), compression).ok_or(DigestDestinationTooLarge)?;
    for source in old.into_iter().chain(sources) {
        merged.merge(source).map_err(|_| DigestOverflow)?;
    }
    cx.db.store_extension(key, merged, CHANGED);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "tdigest.min", arity: 2, flags: [READONLY, MODULE], acl: [FAST], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Gives the least value of a t-digest.",
    run: |cx, mut args| {
        cx.reply.double(existing(cx.db, args.key()?)?.min());
        Ok(())
    },
}

command! {
    name: "tdigest.max", arity: 2, flags: [READONLY, MODULE], acl: [FAST], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Gives the greatest value of a t-digest.",
    run: |cx, mut args| {
        cx.reply.double(existing(cx.db, args.key()?)?.max());
        Ok(())
    },
}

command! {
    name: "tdigest.quantile", arity: -3, flags: [READONLY, MODULE], acl: [FAST], keys: [at(1, RO | ACCESS)],
    syntax: "key quantile [quantile ...]",
    summary: "Estimates the values at quantiles of a t-digest.",
    run: quantile,
}

fn quantile(cx: &mut Context, mut args: Args) -> Outcome {
    let mut quantiles = existing(cx.db, args.key()?)?.quantiles();
    cx.reply.array(args.len());
    for text in args.rest() {
        match number(text, "quantile")? {
            quantile @ 0.0..=1.0 => cx.reply.double(quantiles.at(quantile)),
            _ => return Err(DigestNotFraction("quantile").into()),
        }
    }
    Ok(())
}

command! {
    name: "tdigest.cdf", arity: -3, flags: [READONLY, MODULE], acl: [FAST], keys: [at(1, RO | ACCESS)],
    syntax: "key value [value ...]",
    summary: "Estimates the share of a t-digest's values that is below each given one.",
    run: |cx, mut args| {
        let digest = existing(cx.db, args.key()?)?;
        cx.reply.array(args.len());
        for text in args.rest() {
            cx.reply.double(digest.cdf(number(text, "cdf")?));
        }
        Ok(())
    },
}

/// The end that ranks are counted from.
#[derive(Clone, Copy)]
enum Order {
    Ascending,
    Descending,
}

command! {
    name: "tdigest.rank", arity: -3, flags: [READONLY, MODULE], acl: [FAST], keys: [at(1, RO | ACCESS)],
    syntax: "key value [value ...]",
    summary: "Estimates how many of a t-digest's values are below each given one.",
    run: |cx, args| rank(cx, args, Order::Ascending),
}

command! {
    name: "tdigest.revrank", arity: -3, flags: [READONLY, MODULE], acl: [FAST], keys: [at(1, RO | ACCESS)],
    syntax: "key value [value ...]",
    summary: "Estimates how many of a t-digest's values are above each given one.",
    run: |cx, args| rank(cx, args, Order::Descending),
}

fn rank(cx: &mut Context, mut args: Args, order: Order) -> Outcome {
    const OF_EMPTY_DIGEST: i64 = -2;
    const BEFORE_FIRST: i64 = -1;
    let digest = existing(cx.db, args.key()?)?;
    let len = digest.len().cast_signed();
    cx.reply.array(args.len());
    for text in args.rest() {
        let value = number(text, "value")?;
        let below = digest.cdf(value) * len as f64;
        // From either end, a half is rounded down.
        cx.reply.integer(match order {
            _ if digest.is_empty() => OF_EMPTY_DIGEST,
            Order::Ascending if value < digest.min => BEFORE_FIRST,
            Order::Descending if value > digest.max => BEFORE_FIRST,
            Order::Ascending => (below - 0.5).ceil() as i64,
            Order::Descending => len - below.round() as i64,
        });
    }
    Ok(())
}

command! {
    name: "tdigest.byrank", arity: -3, flags: [READONLY, MODULE], acl: [FAST], keys: [at(1, RO | ACCESS)],
    syntax: "key rank [rank ...]",
    summary: "Estimates the values at ranks of a t-digest, counted from the least.",
    run: |cx, args| by_rank(cx, args, Order::Ascending),
}

command! {
    name: "tdigest.byrevrank", arity: -3, flags: [READONLY, MODULE], acl: [FAST], keys: [at(1, RO | ACCESS)],
    syntax: "key reverse_rank [reverse_rank ...]",
    summary: "Estimates the values at ranks of a t-digest, counted from the greatest.",
    run: |cx, args| by_rank(cx, args, Order::Descending),
}

fn by_rank(cx: &mut Context, mut args: Args, order: Order) -> Outcome {
    let digest = existing(cx.db, args.key()?)?;
    let (len, mut quantiles) = (digest.len(), digest.quantiles());
    cx.reply.array(args.len());
    for text in args.rest() {
        let rank = parse_integer(text).ok_or(DigestUnparsed("rank"))?;
        let rank = u64::try_from(rank).map_err(|_| DigestNeeds("rank", "non negative"))?;
        cx.reply.double(match order {
            _ if digest.is_empty() => f64::NAN,
            Order::Ascending if rank >= len => f64::INFINITY,
            Order::Descending if rank >= len => f64::NEG_INFINITY,
            Order::Descending if rank == 0 => digest.max,
            Order::Ascending => quantiles.at(rank as f64 / len as f64),
            Order::Descending => quantiles.at((len - rank - 1) as f64 / len as f64),
        });
    }
    Ok(())
}

command! {
    name: "tdigest.trimmed_mean", arity: 4, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key low_cut_quantile high_cut_quantile",
    summary: "Estimates the mean of a t-digest's values between two quantiles.",
    run: trimmed_mean,
}

fn trimmed_mean(cx: &mut Context, mut args: Args) -> Outcome {
    let digest = existing(cx.db, args.key()?)?;
    let low = number(args.bytes()?, "low_cut_percentile")?;
    let high = number(args.bytes()?, "high_cut_percentile")?;
    if ![low, high].iter().all(|cut| (0.0..=1.0).contains(cut)) {
        return Err(DigestNotFraction("low_cut_percentile and high_cut_percentile").into());
    }
    if low >= high {
        return Err(DigestCutsReversed.into());
    }
    cx.reply.double(digest.trimmed_mean(low, high));
    Ok(())
}

command! {
    name: "tdigest.info", arity: 2, flags: [READONLY, MODULE], acl: [FAST], keys: [at(1, RO)],
    syntax: "key",
    summary: "Describes a t-digest.",
    run: info,
}

fn info(cx: &mut Context, mut args: Args) -> Outcome {
    let digest = existing(cx.db, args.key()?)?;
    let fields = [
        ("Compression", digest.compression.into()),
        ("Capacity", digest.capacity() as u64),
        ("Merged nodes", digest.centroids.len() as u64),
        ("Unmerged nodes", 0),
        ("Merged weight", digest.len),
        ("Unmerged weight", 0),
        ("Observations", digest.len),
        ("Total compressions", digest.passes),
        ("Memory usage", (size_of::<TDigest>() + digest.heap_bytes()) as u64),
    ];
    reply_fields(cx.reply, &fields);
    Ok(())
}
