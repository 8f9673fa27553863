//! HyperLogLogs, which are strings of a special form.

use ruddle_datatypes::hyperloglog::{HyperLogLog, Registers};
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::{Keyspace, RawString, Write};

/// Opens a HyperLogLog to change it, or starts a new one. Any other string is left in its encoding.
fn write_or_create<'a>(db: &'a mut Keyspace, key: &'a [u8]) -> Result<Write<'a, RawString>, Error> {
    if let Some(entry) = db.peek(key) {
        HyperLogLog::open(&*entry.string()?.text())?;
    }
    let mut string = db.write_or_create::<RawString>(key)?;
    if string.is_new() {
        *string.bytes_mut() = HyperLogLog::new().into_bytes();
    }
    Ok(string)
}

fn absorb_all(union: &mut Registers, db: &Keyspace, keys: &[&[u8]]) -> Outcome {
    for key in keys {
        if let Some(string) = db.read_string(key)? {
            union.absorb(&HyperLogLog::open(&*string.text())?)?;
        }
    }
    Ok(())
}

command! {
    name: "pfadd", arity: -2, flags: [WRITE, DENYOOM, FAST], acl: [HYPERLOGLOG], keys: [at(1, RW | INSERT)],
    syntax: "key [element ...]",
    summary: "Shows elements to a HyperLogLog, and tells whether its estimate may have changed.",
    run: pfadd,
}

fn pfadd(cx: &mut Context, mut args: Args) -> Outcome {
    let sparse_max_bytes = cx.config.encoding.hll_sparse_max_bytes;
    let mut string = write_or_create(cx.db, args.key()?)?;
    let mut changes = usize::from(string.is_new());
    let mut sketch = HyperLogLog::open(string.bytes_mut())?;
    changes += sketch.add_all(args.rest(), sparse_max_bytes)?;
    string.commit_many(Event::PfAdd, changes);
    cx.reply.flag(changes > 0);
    Ok(())
}

command! {
    name: "pfcount", arity: -2, flags: [READONLY, MAY_REPLICATE], acl: [HYPERLOGLOG],
    keys: [range(1, -1, 1, RW | ACCESS)],
    syntax: "key [key ...]",
    summary: "Estimates how many distinct elements the HyperLogLogs have seen between them.",
    run: pfcount,
}

fn pfcount(cx: &mut Context, args: Args) -> Outcome {
    let count = match args.rest() {
        [key] => count_one(cx.db, key)?,
        keys => {
            let mut union = Registers::new();
            absorb_all(&mut union, cx.db, keys)?;
            union.count()
        }
    };
    cx.reply.integer(count as i64);
    Ok(())
}

/// The count is cached inside the string, so refreshing it is a write, though one with no event.
fn count_one(db: &mut Keyspace, key: &[u8]) -> Result<u64, Error> {
    let Some(string) = db.read_string(key)? else { return Ok(0) };
    let count = {
        let bytes = string.text();
        let sketch = HyperLogLog::open(&*bytes)?;
        match sketch.cached_count() {
            Some(count) => return Ok(count),
            None => sketch.count()?,
        }
    };
    if let Some(mut string) = db.write::<RawString>(key)? {
        HyperLogLog::open(string.bytes_mut())?.cache_count(count);
        string.commit_quietly(1);
    }
    Ok(count)
}

command! {
    name: "pfmerge", arity: -2, flags: [WRITE, DENYOOM], acl: [HYPERLOGLOG],
    keys: [at(1, RW | ACCESS | INSERT), range(2, -1, 1, RO | ACCESS)],
    syntax: "destination [source ...]",
    summary: "Adds to a HyperLogLog all that others have seen.",
    run: pfmerge,
}

fn pfmerge(cx: &mut Context, mut args: Args) -> Outcome {
    let mut union = Registers::new();
    absorb_all(&mut union, cx.db, args.rest())?;
    let mut string = write_or_create(cx.db, args.key()?)?;
    HyperLogLog::open(string.bytes_mut())?
        .merge(&union, cx.config.encoding.hll_sparse_max_bytes)?;
    string.commit(Event::PfAdd);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "pfdebug", arity: 3, flags: [WRITE, DENYOOM, ADMIN], acl: [HYPERLOGLOG], keys: [at(2, RW | ACCESS)],
    syntax: "GETREG | DECODE | ENCODING | TODENSE key",
    summary: "Shows the insides of a HyperLogLog, or makes it dense.",
    run: pfdebug,
}

fn pfdebug(cx: &mut Context, mut args: Args) -> Outcome {
    let (subcommand, key) = (args.keyword()?, args.key()?);
    let mut string = write_or_create(cx.db, key)?;
    if string.is_new() {
        return Err(Error::NoSuchHyperLogLog);
    }
    let mut sketch = HyperLogLog::open(string.bytes_mut())?;
    let mut converted = false;
    match &*subcommand {
        b"ENCODING" => cx.reply.status(if sketch.is_dense() { "dense" } else { "sparse" }),
        b"DECODE" => {
            let runs = sketch.runs().ok_or(Error::NotSparse)?.map(|run| match run.value {
                0 if run.encoded_bytes == 1 => format!("z:{}", run.len),
                0 => format!("Z:{}", run.len),
                value => format!("v:{value},{}", run.len),
            });
            cx.reply.bulk(runs.collect::<Vec<_>>().join(" "));
        }
        b"TODENSE" => {
            converted = sketch.make_dense()?;
            cx.reply.flag(converted);
        }
        b"GETREG" => {
            converted = sketch.make_dense()?;
            let mut registers = Registers::new();
            registers.absorb(&sketch)?;
            cx.reply.array(registers.values().len());
            registers.values().iter().for_each(|&value| cx.reply.integer(value.into()));
        }
        _ => return Err(Error::UnknownPfDebug(subcommand.sent.to_vec())),
    }
    string.commit_quietly(usize::from(converted));
    Ok(())
}

command! {
    name: "pfselftest", arity: 1, flags: [ADMIN], acl: [HYPERLOGLOG],
    syntax: "",
    summary: "Checks that the two forms of HyperLogLog agree, and estimate within their error.",
    run: pfselftest,
}

fn pfselftest(cx: &mut Context, _: Args) -> Outcome {
    /// Six standard errors.
    const TOLERANCE: f64 = 0.05;
    let (mut growing, mut dense) = (HyperLogLog::new(), HyperLogLog::new());
    dense.make_dense()?;
    for added in 1..=1u64 << 17 {
        growing.add(&added.to_le_bytes(), cx.config.encoding.hll_sparse_max_bytes)?;
        dense.add(&added.to_le_bytes(), 0)?;
        if added.is_power_of_two() {
            let count = dense.count()?;
            if count != growing.count()?
                || count.abs_diff(added) as f64 > (added as f64 * TOLERANCE).ceil()
            {
                return Err(Error::SelfTestFailed(added, count));
            }
        }
    }
    cx.reply.ok();
    Ok(())
}
