//! The `BF.*` commands.
//!
//! A command that makes a filter is propagated with every option spelled out, since a replica's
//! defaults may differ.

use ruddle_config::{Config, ErrorRate};
use ruddle_datatypes::number::{parse_double, parse_integer};
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Keyspace;
use ruddle_resp::Protocol;

use super::{BloomFilter, BloomOptions, Flags};
use crate::FamilyError::{self, *};
use crate::arguments::{EXPANSIONS, MAX_CAPACITY, after_keyword, integer_in};
use crate::budget::Budget;
use crate::chunks::{self, ChunkError, HEADER_CURSOR};
use crate::{CHANGED, SketchError};

/// What Redis counts in `BF.INFO` beside the arrays.
const NOMINAL_FILTER_BYTES: usize = 32;
const NOMINAL_LAYER_BYTES: usize = 64;

fn defaults(config: &Config) -> BloomOptions {
    BloomOptions {
        capacity: config.sketches.bf_initial_size.into(),
        error_rate: config.sketches.bf_error_rate.get(),
        expansion: config.sketches.bf_expansion_factor,
    }
}

fn create(cx: &mut Context, key: &[u8], options: BloomOptions) -> Outcome {
    let budget = Budget::of(cx);
    let filter = BloomFilter::new_within(options, |bytes| budget.allows(bytes));
    let filter = filter.map_err(|error| match error {
        SketchError::TooLarge => FilterTooLarge,
        _ => FilterNotCreated,
    })?;
    cx.db.store_extension(key, filter, CHANGED);
    Ok(())
}

fn existing<'a>(db: &'a Keyspace, key: &[u8]) -> Result<&'a BloomFilter, Error> {
    Ok(db.read_extension(key)?.ok_or(NoFilter)?)
}

command! {
    name: "bf.reserve", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [FAST], keys: [at(1, RW | INSERT)],
    syntax: "key error_rate capacity [EXPANSION expansion] [NONSCALING]",
    summary: "Makes an empty Bloom filter.",
    run: reserve,
}

fn reserve(cx: &mut Context, mut args: Args) -> Outcome {
    if args.len() > 6 {
        return Err(args.wrong_arity());
    }
    let key = args.key()?;
    let rate = parse_double(args.bytes()?).ok_or(BloomBad("error rate"))?;
    let rate = ErrorRate::new(rate).ok_or(BloomOutOfRange("error rate", "(0.000000, 1.000000)"))?;
    let capacity = parse_integer(args.bytes()?).ok_or(BloomBad("capacity"))?;
    if !(1..=MAX_CAPACITY).contains(&capacity) {
        return Err(BloomOutOfRange("capacity", "[1, 1073741824]").into());
    }
    let is_non_scaling = after_keyword(args.rest(), "NONSCALING").is_some();
    let expansion = match after_keyword(args.rest(), "EXPANSION") {
        None if is_non_scaling => 0,
        None => cx.config.sketches.bf_expansion_factor,
        Some([]) => return Err(BloomNoExpansion.into()),
        Some([text, ..]) => match parse_integer(text).ok_or(BloomBad("expansion"))? {
            number if number != 0 && is_non_scaling => return Err(BloomCannotExpand.into()),
            number if !EXPANSIONS.contains(&number) => {
                return Err(BloomOutOfRange("expansion", "[0, 32768]").into());
            }
            number => number as u16,
        },
    };
    if cx.db.write_extension::<BloomFilter>(key)?.is_some() {
        return Err(FilterExists.into());
    }
    create(cx, key, BloomOptions { capacity: capacity as u64, error_rate: rate.get(), expansion })?;
    let mut effect = cx.effects.command("BF.RESERVE");
    effect.arg(key).arg(rate.get()).arg(capacity).arg("EXPANSION").arg(u64::from(expansion));
    cx.reply.ok();
    Ok(())
}

command! {
    name: "bf.add", arity: 3, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | INSERT)], member: 2,
    syntax: "key item",
    summary: "Adds an item to a Bloom filter, which is made if need be.",
    run: add,
}

fn add(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, budget) = (args.key()?, Budget::of(cx));
    if let Some(mut filter) = cx.db.write_extension::<BloomFilter>(key)? {
        let is_new = filter.insert_within(args.bytes()?, |bytes| budget.allows(bytes));
        let is_new = is_new.map_err(refusal)?;
        filter.commit_many(CHANGED, is_new.into());
        cx.reply.boolean(is_new);
        return Ok(());
    }
    let options = defaults(cx.config);
    create(cx, key, options)?;
    propagate_insert(cx, key, options, args.rest());
    add(cx, Args::new(args.command(), args.request(), 1))
}

fn refusal(error: SketchError) -> FamilyError {
    if error == SketchError::Full { BloomFull } else { BloomNotGrown }
}

fn propagate_insert(cx: &mut Context, key: &[u8], options: BloomOptions, items: &[&[u8]]) {
    let mut effect = cx.effects.command("BF.INSERT");
    effect.arg(key).arg("CAPACITY").arg(options.capacity).arg("ERROR").arg(options.error_rate);
    effect.arg("EXPANSION").arg(u64::from(options.expansion)).arg("ITEMS").args(items);
}

command! {
    name: "bf.madd", arity: -3, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | INSERT)], member: 2,
    syntax: "key item [item ...]",
    summary: "Adds items to a Bloom filter, which is made if need be.",
    run: |cx, mut args| add_all(cx, args.key()?, Some(defaults(cx.config)), args.rest()),
}

command! {
    name: "bf.insert", arity: -4, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | INSERT)], member: 3,
    syntax: "key [CAPACITY capacity] [ERROR error] [EXPANSION expansion] [NOCREATE] [NONSCALING] ITEMS item [item ...]",
    summary: "Adds items to a Bloom filter, and says how to make one that is missing.",
    run: insert,
}

fn insert(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let (mut options, mut may_create, mut is_non_scaling) = (defaults(cx.config), true, false);
    loop {
        let wrong_arity = args.wrong_arity();
        let word = args.optional().ok_or(wrong_arity)?;
        let mut value = || args.optional().ok_or_else(|| args.wrong_arity());
        // Redis tells the options apart by as few letters as it can, so abbreviations work.
        let letter = |index: usize| word.get(index).map_or(0, u8::to_ascii_uppercase);
        match (letter(0), letter(1), letter(2)) {
            (b'I', ..) => break,
            (b'C', ..) => {
                let capacity = integer_in(value()?, 1..=MAX_CAPACITY);
                options.capacity = capacity.ok_or(BadOption("capacity"))? as u64;
            }
            (b'E', b'R', _) => {
                let rate = parse_double(value()?).and_then(ErrorRate::new);
                options.error_rate = rate.ok_or(BadOption("error rate"))?.get();
            }
            (b'E', ..) => {
                let expansion = integer_in(value()?, EXPANSIONS);
                options.expansion = expansion.ok_or(BadOption("expansion"))? as u16;
            }
            (b'N', _, b'C') => may_create = false,
            (b'N', ..) => is_non_scaling = true,
            _ => return Err(UnknownArgument.into()),
        }
    }
    if args.is_empty() {
        return Err(args.wrong_arity());
    }
    if is_non_scaling {
        options.expansion = 0;
    }
    add_all(cx, key, may_create.then_some(options), args.rest())
}

/// `options` are for a filter that is missing; without them that is an error.
fn add_all(
    cx: &mut Context,
    key: &[u8],
    options: Option<BloomOptions>,
    items: &[&[u8]],
) -> Outcome {
    let (budget, is_missing) = (Budget::of(cx), cx.db.peek(key).is_none());
    let created = if is_missing { Some(options.ok_or(NoFilter)?) } else { None };
    if let Some(options) = created {
        create(cx, key, options)?;
    }
    let mut filter = cx.db.write_extension::<BloomFilter>(key)?.ok_or(NoFilter)?;
    let (len_before, array) = (filter.len(), cx.reply.defer());
    let (mut replies, mut first_refused) = (0, None);
    for (index, item) in items.iter().enumerate() {
        replies += 1;
        match filter.insert_within(item, |bytes| first_refused.is_none() && budget.allows(bytes)) {
            Ok(is_new) => cx.reply.boolean(is_new),
            Err(error) => {
                cx.reply.error(refusal(error).text());
                first_refused.get_or_insert(index);
                if error == SketchError::Full {
                    break;
                }
            }
        }
    }
    cx.reply.finish_array(array, replies);
    let added = filter.len().wrapping_sub(len_before) as usize;
    filter.commit_many(CHANGED, added);
    drop(filter);

    // Nothing was added after the first refusal. A replica, with other limits, might add more.
    let accepted = &items[..first_refused.unwrap_or(items.len())];
    if let Some(options) = created {
        propagate_insert(cx, key, options, accepted);
    } else if first_refused.is_some() && added > 0 {
        cx.effects.command("BF.MADD").arg(key).args(accepted);
    }
    Ok(())
}

command! {
    name: "bf.exists", arity: 3, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key item",
    summary: "Tells whether an item may have been added to a Bloom filter.",
    run: |cx, mut args| {
        let filter = cx.db.read_extension::<BloomFilter>(args.key()?).ok().flatten();
        let item = args.bytes()?;
        cx.reply.boolean(filter.is_some_and(|filter| filter.contains(item)));
        Ok(())
    },
}

command! {
    name: "bf.mexists", arity: -3, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key item [item ...]",
    summary: "Tells of each item whether it may have been added to a Bloom filter.",
    run: |cx, mut args| {
        let filter = cx.db.read_extension::<BloomFilter>(args.key()?).ok().flatten();
        cx.reply.array(args.len());
        for item in args.rest() {
            cx.reply.boolean(filter.is_some_and(|filter| filter.contains(item)));
        }
        Ok(())
    },
}

command! {
    name: "bf.card", arity: 2, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO)],
    syntax: "key",
    summary: "Counts the items that a Bloom filter took as new.",
    run: |cx, mut args| {
        let len = cx.db.read_extension(args.key()?)?.map_or(0, BloomFilter::len);
        cx.reply.integer(len.cast_signed());
        Ok(())
    },
}

command! {
    name: "bf.info", arity: -2, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO)],
    syntax: "key [CAPACITY | SIZE | FILTERS | ITEMS | EXPANSION]",
    summary: "Describes a Bloom filter.",
    run: info,
}

fn info(cx: &mut Context, mut args: Args) -> Outcome {
    if args.len() > 2 {
        return Err(args.wrong_arity());
    }
    let filter = existing(cx.db, args.key()?)?;
    let layers = filter.layers.len();
    let size = NOMINAL_FILTER_BYTES + layers * NOMINAL_LAYER_BYTES + filter.array_bytes();
    let is_scaling = !filter.flags.contains(Flags::NON_SCALING);
    let all = [
        ("CAPACITY", "Capacity", Some(filter.capacity())),
        ("SIZE", "Size", Some(size as u64)),
        ("FILTERS", "Number of filters", Some(layers as u64)),
        ("ITEMS", "Number of items inserted", Some(filter.len())),
        ("EXPANSION", "Expansion rate", is_scaling.then_some(filter.expansion.into())),
    ];
    let fields = if args.is_empty() {
        &all[..]
    } else {
        let index = all.iter().position(|field| args.flag(field.0)).ok_or(BloomUnknownField)?;
        &all[index..=index]
    };
    let is_named = fields.len() > 1 || cx.reply.protocol() == Protocol::Resp3;
    if is_named {
        cx.reply.map(fields.len());
    } else {
        cx.reply.array(1);
    }
    for (_, name, number) in fields {
        if is_named {
            cx.reply.status(name);
        }
        match number {
            Some(number) => cx.reply.integer(number.cast_signed()),
            None => cx.reply.null(),
        }
    }
    Ok(())
}

command! {
    name: "bf.debug", arity: -1, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Describes each layer of a Bloom filter.",
    run: debug,
}

fn debug(cx: &mut Context, args: Args) -> Outcome {
    let [key] = args.rest() else { return Err(args.wrong_arity()) };
    let filter = existing(cx.db, key)?;
    let width = if filter.flags.contains(Flags::WIDE_HASH) { 64 } else { 32 };
    cx.reply.array(1 + filter.layers.len());
    cx.reply.bulk(format!("size:{}", filter.len()));
    for layer in &filter.layers {
        cx.reply.bulk(format!(
            "bytes:{} bits:{} hashes:{} hashwidth:{width} capacity:{} size:{} ratio:{}",
            layer.array.len(),
            layer.bits,
            layer.hashes,
            layer.capacity,
            layer.len,
            six_digits(layer.error_rate),
        ));
    }
    Ok(())
}

/// A rate below 1, as C's `%g` writes it.
fn six_digits(rate: f64) -> String {
    let rounded = format!("{rate:.5e}");
    let (mantissa, exponent) = rounded.split_once('e').unwrap_or_default();
    match exponent.parse::<i32>().unwrap_or_default() {
        -4.. => rounded.parse().unwrap_or(rate).to_string(),
        exponent => {
            format!("{}e-{:02}", mantissa.trim_end_matches('0').trim_end_matches('.'), -exponent)
        }
    }
}

command! {
    name: "bf.scandump", arity: 3, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key iterator",
    summary: "Reads a Bloom filter in chunks, from iterator 0 until that comes back.",
    run: scandump,
}

fn scandump(cx: &mut Context, mut args: Args) -> Outcome {
    let filter = existing(cx.db, args.key()?)?;
    let chunk = match parse_integer(args.bytes()?).ok_or(BloomCursor(""))? {
        0 => Some((HEADER_CURSOR, filter.header())),
        cursor => chunks::read(filter.layers.iter().map(|layer| &layer.array), cursor),
    };
    chunks::reply(cx.reply, chunk.unwrap_or_default());
    Ok(())
}

command! {
    name: "bf.loadchunk", arity: 4, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | UPDATE)],
    syntax: "key iterator data",
    summary: "Rebuilds a Bloom filter from the chunks of BF.SCANDUMP.",
    run: loadchunk,
}

fn loadchunk(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, budget) = (args.key()?, Budget::of(cx));
    let (cursor, chunk) = (parse_integer(args.bytes()?).ok_or(BloomCursor("ERR "))?, args.bytes()?);
    if cursor == HEADER_CURSOR && cx.db.peek(key).is_none() {
        let filter = BloomFilter::from_header(chunk, |bytes| budget.allows(bytes));
        cx.db.store_extension(key, filter.ok_or(BloomBadChunk)?, CHANGED);
    } else {
        let mut filter = cx.db.write_extension::<BloomFilter>(key)?.ok_or(NoFilter)?;
        let arrays = filter.layers.iter_mut().map(|layer| &mut layer.array);
        chunks::write(arrays, cursor, chunk).map_err(|error| match error {
            ChunkError::BadCursor => BloomBadChunk,
            ChunkError::Outside => BloomChunkOutside,
            ChunkError::TooLong => BloomChunkTooLong,
        })?;
        filter.commit(CHANGED);
    }
    cx.reply.ok();
    Ok(())
}
