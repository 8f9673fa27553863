//! The `CMS.*` commands.

use ruddle_datatypes::number::{parse_double, parse_integer};
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Keyspace;

use super::{CountMin, Grid};
use crate::FamilyError::*;
use crate::arguments::{after_keyword, integer_in, reply_fields};
use crate::budget::Budget;
use crate::{CHANGED, SketchError};

fn existing<'a>(db: &'a Keyspace, key: &[u8]) -> Result<&'a CountMin, Error> {
    Ok(db.read_extension(key)?.ok_or(NoCountMin)?)
}

command! {
    name: "cms.initbydim", arity: 4, flags: [WRITE, DENYOOM, MODULE], acl: [FAST], keys: [at(1, RW | INSERT)],
    syntax: "key width depth",
    summary: "Makes a count-min sketch of a given size.",
    run: |cx, args| create(cx, args, grid_by_size),
}

fn grid_by_size(width: &[u8], depth: &[u8]) -> Result<Grid, Error> {
    let size = |text, name| integer_in(text, 1..=i64::MAX).ok_or(CountMinInvalid(name));
    Ok(Grid { width: size(width, "width")? as u64, depth: size(depth, "depth")? as u64 })
}

command! {
    name: "cms.initbyprob", arity: 4, flags: [WRITE, DENYOOM, MODULE], acl: [FAST], keys: [at(1, RW | INSERT)],
    syntax: "key error probability",
    summary: "Makes a count-min sketch whose counts exceed a given error only with a given probability.",
    run: |cx, args| create(cx, args, grid_by_error),
}

fn grid_by_error(error: &[u8], probability: &[u8]) -> Result<Grid, Error> {
    let fraction = |text, name| {
        parse_double(text).filter(|it| *it > 0.0 && *it < 1.0).ok_or(CountMinInvalid(name))
    };
    let width = 2.0 / fraction(error, "overestimation value")?;
    // In single precision, to arrive at Redis's depth: only sketches of one size can be merged.
    let depth = (fraction(probability, "prob value")? as f32).log10() / 0.5_f32.log10();
    Ok(Grid { width: width.ceil() as u64, depth: depth.ceil() as u64 })
}

fn create(
    cx: &mut Context,
    mut args: Args,
    read: fn(&[u8], &[u8]) -> Result<Grid, Error>,
) -> Outcome {
    let (key, budget) = (args.key()?, Budget::of(cx));
    if cx.db.peek(key).is_some() {
        return Err(CountMinExists.into());
    }
    let grid = read(args.bytes()?, args.bytes()?)?;
    let sketch = CountMin::new_within(grid, |bytes| budget.allows(bytes));
    let sketch = sketch.map_err(|error| match error {
        SketchError::TooLarge => CountMinTooLarge,
        _ => CountMinInvalid("init arguments"),
    })?;
    cx.db.store_extension(key, sketch, CHANGED);
    // Another system's logarithm might round otherwise.
    cx.effects.command("CMS.INITBYDIM").arg(key).arg(grid.width).arg(grid.depth);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "cms.incrby", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key item increment [item increment ...]",
    summary: "Raises the counts of items in a count-min sketch.",
    run: incrby,
}

fn incrby(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, pairs) = (args.key()?, args.pairs()?);
    let mut sketch = cx.db.write_extension::<CountMin>(key)?.ok_or(NoCountMin)?;
    let increment = |text| {
        u64::try_from(parse_integer(text).ok_or(CountMinNotNumber)?).map_err(|_| CountMinNegative)
    };
    pairs.iter().try_for_each(|[_, text]| increment(text).map(drop))?;
    cx.reply.array(pairs.len());
    for [item, text] in pairs {
        match sketch.add(item, increment(text)?) {
            u32::MAX => cx.reply.error(CountMinOverflow("INCRBY").text()),
            count => cx.reply.integer(count.into()),
        }
    }
    sketch.commit(CHANGED);
    Ok(())
}

command! {
    name: "cms.query", arity: -3, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key item [item ...]",
    summary: "Estimates the counts of items in a count-min sketch.",
    run: |cx, mut args| {
        let sketch = existing(cx.db, args.key()?)?;
        cx.reply.array(args.len());
        args.rest().iter().for_each(|item| cx.reply.integer(sketch.count(item).into()));
        Ok(())
    },
}

// Redis declares only the destination, so there neither ACL rules nor slots apply to the sources.
command! {
    name: "cms.merge", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [],
    keys: [at(1, RW | UPDATE), counted(2, RO | ACCESS)],
    syntax: "destination numkeys source [source ...] [WEIGHTS weight [weight ...]]",
    summary: "Replaces a count-min sketch with the weighted sum of others of its size.",
    run: merge,
}

fn merge(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let grid = existing(cx.db, key)?.grid;
    let count = parse_integer(args.bytes()?).ok_or(CountMinInvalid("numkeys"))?;
    let count = usize::try_from(count).ok().filter(|count| *count > 0).ok_or(CountMinNoSources)?;
    let weights = after_keyword(args.rest(), "WEIGHTS");
    match weights {
        None if args.len() != count => return Err(CountMinMiscounted("keys").into()),
        Some(weights) if weights.len() != count || args.len() != 2 * count + 1 => {
            return Err(CountMinMiscounted("keys/weights").into());
        }
        _ => {}
    }
    let mut sources = Vec::with_capacity(count);
    for (index, source) in args.take(count)?.iter().enumerate() {
        let weight = weights.map_or(Some(1), |weights| parse_integer(weights[index]));
        let weight = weight.ok_or(CountMinInvalid("weight value"))?;
        let source = existing(cx.db, source)?;
        if source.grid != grid {
            return Err(CountMinUnequal.into());
        }
        sources.push((source, weight));
    }
    let merged = CountMin::weighted_sum(&sources).map_err(|error| match error {
        SketchError::TooLarge => CountMinTooLarge,
        _ => CountMinOverflow("MERGE"),
    })?;
    let mut sketch = cx.db.write_extension::<CountMin>(key)?.ok_or(NoCountMin)?;
    *sketch = merged;
    sketch.commit(CHANGED);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "cms.info", arity: 2, flags: [READONLY, MODULE], acl: [FAST], keys: [at(1, RO)],
    syntax: "key",
    summary: "Gives the size of a count-min sketch, and the sum of its increments.",
    run: |cx, mut args| {
        let CountMin { grid, total, .. } = existing(cx.db, args.key()?)?;
        reply_fields(cx.reply, &[("width", grid.width), ("depth", grid.depth), ("count", *total)]);
        Ok(())
    },
}
