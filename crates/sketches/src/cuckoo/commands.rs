//! The `CF.*` commands.
//!
//! Making a filter is propagated as `CF.RESERVE` with every option spelled out, and an item that was
//! refused is not propagated, since a replica's settings may differ.

use std::ops::RangeInclusive;

use ruddle_config::Config;
use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Keyspace;
use ruddle_resp::{Protocol, Writer};

use super::format::HEADER_BYTES;
use super::{CuckooFilter, CuckooOptions, MAX_TABLES};
use crate::FamilyError::*;
use crate::arguments::{EXPANSIONS, MAX_CAPACITY, after_keyword, reply_fields};
use crate::budget::Budget;
use crate::chunks::{self, HEADER_CURSOR};
use crate::{CHANGED, SketchError};

/// What Redis counts in `CF.INFO` beside the slots.
const NOMINAL_FILTER_BYTES: usize = 40;
const NOMINAL_TABLE_BYTES: usize = 16;

fn defaults(config: &Config) -> CuckooOptions {
    CuckooOptions {
        capacity: config.sketches.cf_initial_size.into(),
        bucket_size: config.sketches.cf_bucket_size,
        max_iterations: config.sketches.cf_max_iterations,
        expansion: config.sketches.cf_expansion_factor,
    }
}

fn create(cx: &mut Context, key: &[u8], options: CuckooOptions) -> Outcome {
    let budget = Budget::of(cx);
    let filter = CuckooFilter::new_within(options, |bytes| budget.allows(bytes));
    cx.db.store_extension(key, filter.map_err(|_| FilterTooLarge)?, CHANGED);
    let mut effect = cx.effects.command("CF.RESERVE");
    effect.arg(key).arg(options.capacity).arg("BUCKETSIZE").arg(u64::from(options.bucket_size));
    effect.arg("MAXITERATIONS").arg(u64::from(options.max_iterations));
    effect.arg("EXPANSION").arg(u64::from(options.expansion));
    Ok(())
}

fn existing<'a>(db: &'a Keyspace, key: &[u8]) -> Result<&'a CuckooFilter, Error> {
    Ok(db.read_extension(key)?.ok_or(NoFilter)?)
}

/// As in Redis, a key of another type holds no items.
fn any<'a>(db: &'a Keyspace, key: &[u8]) -> Option<&'a CuckooFilter> {
    db.read_extension(key).ok().flatten()
}

fn checked_capacity(capacity: i64, bucket_size: u8) -> Option<u64> {
    (2 * i64::from(bucket_size)..=MAX_CAPACITY).contains(&capacity).then_some(capacity as u64)
}

command! {
    name: "cf.reserve", arity: -3, flags: [WRITE, DENYOOM, MODULE], acl: [FAST], keys: [at(1, RW | INSERT)],
    syntax: "key capacity [BUCKETSIZE bucketsize] [MAXITERATIONS maxiterations] [EXPANSION expansion]",
    summary: "Makes an empty cuckoo filter.",
    run: reserve,
}

fn reserve(cx: &mut Context, mut args: Args) -> Outcome {
    args.pairs()?;
    let key = args.key()?;
    let capacity = parse_integer(args.bytes()?).ok_or(BadOption("capacity"))?;
    let option = |name, range: RangeInclusive<i64>, default: u16| {
        let Some(rest) = after_keyword(args.rest(), name) else { return Ok(default) };
        match rest.first().and_then(|text| parse_integer(text)) {
            Some(number) if range.contains(&number) => Ok(number as u16),
            Some(_) => Err(CuckooOutOfRange(name, *range.start(), *range.end())),
            None => Err(CuckooUnparsed(name)),
        }
    };
    let defaults = defaults(cx.config);
    let max_iterations = option("MAXITERATIONS", 1..=65_535, defaults.max_iterations)?;
    let bucket_size = option("BUCKETSIZE", 1..=255, defaults.bucket_size.into())? as u8;
    let expansion = option("EXPANSION", EXPANSIONS, defaults.expansion)?;
    let capacity =
        checked_capacity(capacity, bucket_size).ok_or(CuckooCapacity("2 * BUCKETSIZE"))?;
    if cx.db.write_extension::<CuckooFilter>(key)?.is_some() {
        return Err(FilterExists.into());
    }
    create(cx, key, CuckooOptions { capacity, bucket_size, max_iterations, expansion })?;
    cx.reply.ok();
    Ok(())
}

/// What to do with an item that seems to be in the filter already.
#[derive(Clone, Copy, PartialEq)]
enum Duplicates {
    Add,
    Skip,
}

/// Whether an item was added, or why it could not be.
type Insertion = Result<bool, SketchError>;

/// Adds `items`, and has `report` tell of each. `options` are for a filter that is missing; without
/// them that is an error.
#[inline]
fn add_all(
    cx: &mut Context,
    key: &[u8],
    options: Option<CuckooOptions>,
    duplicates: Duplicates,
    items: &[&[u8]],
    report: impl Fn(&mut Writer, Insertion) -> Outcome,
) -> Outcome {
    let budget = Budget::of(cx);
    let max_tables = if cx.is_replaying() {
        MAX_TABLES + 1
    } else {
        cx.config.sketches.cf_max_expansions as usize
    };
    let mut found = cx.db.write_extension::<CuckooFilter>(key)?;
    let is_new = found.is_none();
    if is_new {
        drop(found);
        let options = options.ok_or(NoFilter)?;
        if max_tables == 1 {
            return Err(CuckooAtMaxExpansions.into());
        }
        create(cx, key, options)?;
        found = cx.db.write_extension(key)?;
    }
    let mut filter = found.ok_or(NoFilter)?;
    if filter.tables.len() >= max_tables {
        return Err(CuckooAtMaxExpansions.into());
    }
    let (mut added, mut refused) = (0, Vec::new());
    for (index, item) in items.iter().enumerate() {
        let insertion = if duplicates == Duplicates::Skip && filter.contains(item) {
            Ok(false)
        } else {
            filter.insert_within(item, max_tables, |bytes| budget.allows(bytes)).map(|()| true)
        };
        report(cx.reply, insertion)?;
        match insertion {
            Ok(is_added) => added += usize::from(is_added),
            Err(_) => refused.push(index),
        }
    }
    filter.commit_many(CHANGED, added);
    if added > 0 && (is_new || !refused.is_empty()) {
        let name = if duplicates == Duplicates::Skip { "CF.INSERTNX" } else { "CF.INSERT" };
        let accepted = (0..items.len()).filter(|index| refused.binary_search(index).is_err());
        cx.effects.command(name).arg(key).arg("ITEMS").args(accepted.map(|index| items[index]));
    }
    Ok(())
}

command! {
    name: "cf.add", arity: 3, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | INSERT)], member: 2,
    syntax: "key item",
    summary: "Adds an item to a cuckoo filter, which is made if need be.",
    run: |cx, args| add(cx, args, Duplicates::Add),
}

command! {
    name: "cf.addnx", arity: 3, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | INSERT)], member: 2,
    syntax: "key item",
    summary: "Adds an item to a cuckoo filter, unless it seems to be there.",
    run: |cx, args| add(cx, args, Duplicates::Skip),
}

fn add(cx: &mut Context, mut args: Args, duplicates: Duplicates) -> Outcome {
    add_all(cx, args.key()?, Some(defaults(cx.config)), duplicates, args.rest(), |reply, result| {
        let refusal = |error| if error == SketchError::Full { CuckooFull } else { CuckooNotGrown };
        reply.boolean(result.map_err(refusal)?);
        Ok(())
    })
}

command! {
    name: "cf.insert", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | INSERT)], member: 3,
    syntax: "key [CAPACITY capacity] [NOCREATE] ITEMS item [item ...]",
    summary: "Adds items to a cuckoo filter, and says how to make one that is missing.",
    run: |cx, args| insert(cx, args, Duplicates::Add),
}

command! {
    name: "cf.insertnx", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | INSERT)], member: 3,
    syntax: "key [CAPACITY capacity] [NOCREATE] ITEMS item [item ...]",
    summary: "Adds the items that do not seem to be in a cuckoo filter.",
    run: |cx, args| insert(cx, args, Duplicates::Skip),
}

fn insert(cx: &mut Context, mut args: Args, duplicates: Duplicates) -> Outcome {
    let key = args.key()?;
    let (mut options, mut may_create) = (defaults(cx.config), true);
    loop {
        let word = args.optional().ok_or_else(|| args.wrong_arity())?;
        // Redis tells the options apart by their first letters, so abbreviations work.
        match word.first().map(u8::to_ascii_uppercase) {
            Some(b'I') => break,
            Some(b'N') => may_create = false,
            Some(b'C') => {
                let text = args.optional().ok_or_else(|| args.wrong_arity())?;
                let capacity = parse_integer(text).ok_or(BadOption("capacity"))?;
                options.capacity = checked_capacity(capacity, options.bucket_size)
                    .ok_or(CuckooCapacity("cf-bucket-size * 2"))?;
            }
            _ => return Err(UnknownArgument.into()),
        }
    }
    if args.is_empty() {
        return Err(args.wrong_arity());
    }
    let is_boolean = duplicates == Duplicates::Add && cx.reply.protocol() == Protocol::Resp3;
    cx.reply.array(args.len());
    add_all(cx, key, may_create.then_some(options), duplicates, args.rest(), |reply, result| {
        if is_boolean {
            reply.boolean(result.is_ok());
        } else {
            reply.integer(result.map_or(-1, i64::from));
        }
        Ok(())
    })
}

command! {
    name: "cf.exists", arity: 3, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key item",
    summary: "Tells whether an item may be in a cuckoo filter.",
    run: |cx, mut args| {
        let (filter, item) = (any(cx.db, args.key()?), args.bytes()?);
        cx.reply.boolean(filter.is_some_and(|filter| filter.contains(item)));
        Ok(())
    },
}

command! {
    name: "cf.mexists", arity: -3, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key item [item ...]",
    summary: "Tells of each item whether it may be in a cuckoo filter.",
    run: |cx, mut args| {
        let filter = any(cx.db, args.key()?);
        cx.reply.array(args.len());
        for item in args.rest() {
            cx.reply.boolean(filter.is_some_and(|filter| filter.contains(item)));
        }
        Ok(())
    },
}

command! {
    name: "cf.count", arity: 3, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key item",
    summary: "Estimates how many times an item is in a cuckoo filter.",
    run: |cx, mut args| {
        let (filter, item) = (any(cx.db, args.key()?), args.bytes()?);
        cx.reply.count(filter.map_or(0, |filter| filter.count(item)));
        Ok(())
    },
}

command! {
    name: "cf.del", arity: 3, flags: [WRITE, MODULE, FAST], acl: [], keys: [at(1, RW | DELETE)], member: 2,
    syntax: "key item",
    summary: "Removes an item from a cuckoo filter, once.",
    run: |cx, mut args| {
        let filter = cx.db.write_extension::<CuckooFilter>(args.key()?).ok().flatten();
        let mut filter = filter.ok_or(CuckooNoneToDeleteFrom)?;
        let is_removed = filter.remove(args.bytes()?);
        filter.commit_many(CHANGED, is_removed.into());
        cx.reply.boolean(is_removed);
        Ok(())
    },
}

// Redis declares this a read, so there it can make a replica differ from its primary.
command! {
    name: "cf.compact", arity: -1, flags: [WRITE, MODULE, FAST], acl: [], keys: [at(1, RW | UPDATE)],
    syntax: "key",
    summary: "Moves a cuckoo filter's items into its older tables, and frees those that this empties.",
    run: |cx, args| {
        let [key] = args.rest() else { return Err(args.wrong_arity()) };
        let filter = cx.db.write_extension::<CuckooFilter>(key).ok().flatten();
        let mut filter = filter.ok_or(CuckooNoneToCompact)?;
        filter.compact();
        filter.commit(CHANGED);
        cx.reply.ok();
        Ok(())
    },
}

command! {
    name: "cf.info", arity: 2, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO)],
    syntax: "key",
    summary: "Describes a cuckoo filter.",
    run: info,
}

fn info(cx: &mut Context, mut args: Args) -> Outcome {
    let filter = existing(cx.db, args.key()?)?;
    let (tables, shape) = (filter.tables.len(), filter.shape);
    let size = NOMINAL_FILTER_BYTES + tables * NOMINAL_TABLE_BYTES + filter.table_bytes();
    let fields = [
        ("Size", size as u64),
        ("Number of buckets", shape.buckets(0)),
        ("Number of filters", tables as u64),
        ("Number of items inserted", filter.len),
        ("Number of items deleted", filter.removals),
        ("Bucket size", shape.bucket_size.into()),
        ("Expansion rate", shape.expansion.into()),
        ("Max iterations", shape.max_iterations.into()),
    ];
    reply_fields(cx.reply, &fields);
    Ok(())
}

command! {
    name: "cf.debug", arity: -1, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Describes a cuckoo filter in one line.",
    run: debug,
}

fn debug(cx: &mut Context, args: Args) -> Outcome {
    let [key] = args.rest() else { return Err(args.wrong_arity()) };
    let CuckooFilter { tables, len, removals, shape } = existing(cx.db, key)?;
    cx.reply.bulk(format!(
        "bktsize:{} buckets:{} items:{len} deletes:{removals} filters:{} max_iterations:{} expansion:{}",
        shape.bucket_size,
        shape.buckets(0),
        tables.len(),
        shape.max_iterations,
        shape.expansion,
    ));
    Ok(())
}

command! {
    name: "cf.scandump", arity: 3, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key iterator",
    summary: "Reads a cuckoo filter in chunks, from iterator 0 until that comes back.",
    run: scandump,
}

fn scandump(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let cursor = args.integer_or(0..=i64::MAX, CuckooCursor.into())?;
    let filter = existing(cx.db, key)?;
    let chunk = match cursor {
        _ if filter.is_empty() => None,
        0 => Some((HEADER_CURSOR, filter.header())),
        _ => chunks::read(filter.tables.iter(), cursor),
    };
    if let Some(chunk) = chunk {
        chunks::reply(cx.reply, chunk);
    } else {
        cx.reply.array(2);
        cx.reply.integer(0);
        cx.reply.null();
    }
    Ok(())
}

command! {
    name: "cf.loadchunk", arity: 4, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | UPDATE)],
    syntax: "key iterator data",
    summary: "Rebuilds a cuckoo filter from the chunks of CF.SCANDUMP.",
    run: loadchunk,
}

fn loadchunk(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, budget) = (args.key()?, Budget::of(cx));
    let cursor = parse_integer(args.bytes()?).filter(|cursor| *cursor != 0).ok_or(CuckooCursor)?;
    let chunk = args.bytes()?;
    if cursor == HEADER_CURSOR {
        if cx.db.write_extension::<CuckooFilter>(key)?.is_some() {
            return Err(FilterExists.into());
        }
        if chunk.len() != HEADER_BYTES {
            return Err(CuckooHeaderLength.into());
        }
        let filter = CuckooFilter::from_header(chunk, |bytes| budget.allows(bytes));
        cx.db.store_extension(key, filter.ok_or(CuckooBadHeader)?, CHANGED);
    } else {
        let mut filter = cx.db.write_extension::<CuckooFilter>(key)?.ok_or(NoFilter)?;
        if chunk.is_empty() || chunks::write(filter.tables.iter_mut(), cursor, chunk).is_err() {
            return Err(CuckooBadChunk.into());
        }
        filter.commit(CHANGED);
    }
    cx.reply.ok();
    Ok(())
}
