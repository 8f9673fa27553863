//! The commands that read a vector set without searching it.

use std::ops::Bound;

use foldhash::{HashMap, HashMapExt};
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Keyspace;

use crate::{FamilyError, Quantization, SetElement, VectorSet};

fn element<'a>(db: &'a Keyspace, key: &[u8], name: &[u8]) -> Result<Option<SetElement<'a>>, Error> {
    Ok(db.read_extension::<VectorSet>(key)?.and_then(|set| set.get(name)))
}

fn quantization_name(quantization: Quantization) -> &'static str {
    match quantization {
        Quantization::None => "f32",
        Quantization::Q8 => "int8",
        Quantization::Binary => "bin",
    }
}

command! {
    name: "vcard", arity: 2, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Counts the elements of a vector set.",
    run: |cx, mut args| {
        cx.reply.count(cx.db.read_extension(args.key()?)?.map_or(0, VectorSet::len));
        Ok(())
    },
}

command! {
    name: "vdim", arity: 2, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Returns the number of components of a vector set's vectors, after any projection.",
    run: |cx, mut args| {
        let set = cx.db.read_extension::<VectorSet>(args.key()?)?.ok_or(FamilyError::NoSuchKey)?;
        cx.reply.count(set.options().stored_dimensions());
        Ok(())
    },
}

command! {
    name: "vismember", arity: 3, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key element",
    summary: "Tells whether a vector set has an element.",
    run: |cx, mut args| {
        cx.reply.boolean(element(cx.db, args.key()?, args.bytes()?)?.is_some());
        Ok(())
    },
}

command! {
    name: "vgetattr", arity: 3, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key element",
    summary: "Returns the attributes of an element of a vector set.",
    run: |cx, mut args| {
        cx.reply.bulk_or_null(element(cx.db, args.key()?, args.bytes()?)?.and_then(SetElement::attributes));
        Ok(())
    },
}

command! {
    name: "vinfo", arity: 2, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Describes a vector set and its graph.",
    run: vinfo,
}

fn vinfo(cx: &mut Context, mut args: Args) -> Outcome {
    let Some(set) = cx.db.read_extension::<VectorSet>(args.key()?)? else {
        cx.reply.null_array();
        return Ok(());
    };
    let options = set.options();
    let numbers = [
        ("hnsw-m", options.m),
        ("vector-dim", options.stored_dimensions()),
        ("projection-input-dim", options.reduce_to.map_or(0, |_| options.dimensions)),
        ("size", set.len()),
        ("max-level", set.top_level()),
        ("attributes-count", set.with_attributes()),
        ("vset-uid", 0),
        ("hnsw-max-node-uid", set.last_id() as usize),
    ];
    cx.reply.map(1 + numbers.len());
    cx.reply.status("quant-type");
    cx.reply.status(quantization_name(options.quantization));
    for (name, number) in numbers {
        cx.reply.status(name);
        cx.reply.count(number);
    }
    Ok(())
}

command! {
    name: "vemb", arity: -3, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key element [RAW]",
    summary: "Returns what a vector set keeps of an element's vector.",
    run: vemb,
}

fn vemb(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name) = (args.key()?, args.bytes()?);
    let is_raw = args.flag("RAW");
    while args.flag("RAW") {}
    if !args.is_empty() {
        return Err(FamilyError::Invalid("option").into());
    }
    let set = cx.db.read_extension::<VectorSet>(key)?;
    match set.zip(set.and_then(|set| set.get(name))) {
        None => cx.reply.null(),
        Some((set, element)) if is_raw => {
            cx.reply.array(3 + usize::from(element.range().is_some()));
            cx.reply.status(quantization_name(set.options().quantization));
            cx.reply.bulk(element.stored());
            cx.reply.double(element.norm().into());
            element.range().into_iter().for_each(|range| cx.reply.double(range.into()));
        }
        Some((_, element)) => {
            let vector = element.vector();
            cx.reply.array(vector.len());
            vector.into_iter().for_each(|component| cx.reply.double(component.into()));
        }
    }
    Ok(())
}

command! {
    name: "vlinks", arity: -3, flags: [READONLY, MODULE, FAST], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key element [WITHSCORES]",
    summary: "Lists the neighbours of an element on each level of a vector set's graph, from the top down.",
    run: vlinks,
}

fn vlinks(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name, with_scores) = (args.key()?, args.bytes()?, args.flag("WITHSCORES"));
    args.finish().map_err(|_| Error::WrongArity("VLINKS"))?;
    let Some(element) = element(cx.db, key, name)? else {
        cx.reply.null();
        return Ok(());
    };
    cx.reply.array(element.top_level() + 1);
    for level in (0..=element.top_level()).rev() {
        // Collected first, so that the waits for their memory overlap.
        let names = Vec::from_iter(element.links(level).map(SetElement::name));
        if with_scores {
            cx.reply.map(names.len());
            for (name, score) in std::iter::zip(names, element.link_scores(level)) {
                cx.reply.bulk(name);
                cx.reply.double(score);
            }
        } else {
            cx.reply.bulks(names);
        }
    }
    Ok(())
}

command! {
    name: "vrange", arity: -4, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key start end [count]",
    summary: "Lists the elements of a vector set between two names, in the order of their bytes.",
    run: vrange,
}

fn vrange(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, start, end) = (args.key()?, args.bytes()?, args.bytes()?);
    let count = match args.len() {
        0 => -1,
        1 => args.integer().map_err(|_| FamilyError::Invalid("COUNT value"))?,
        _ => return Err(Error::WrongArity("VRANGE")),
    };
    let bounds = (parse_bound(start, "start range format")?, parse_bound(end, "end range format")?);
    if start == b"+" || end == b"-" {
        return Err(FamilyError::ReversedRange.into());
    }
    let elements = cx
        .db
        .read_extension::<VectorSet>(key)?
        .into_iter()
        .flat_map(|set| set.range(bounds.0, bounds.1));
    cx.reply.bulks(Vec::from_iter(
        elements.take(count.try_into().unwrap_or(usize::MAX)).map(SetElement::name),
    ));
    Ok(())
}

fn parse_bound<'a>(text: &'a [u8], what: &'static str) -> Result<Bound<&'a [u8]>, FamilyError> {
    match text {
        b"-" | b"+" => Ok(Bound::Unbounded),
        [b'[', name @ ..] if !name.is_empty() => Ok(Bound::Included(name)),
        [b'(', name @ ..] if !name.is_empty() => Ok(Bound::Excluded(name)),
        _ => Err(FamilyError::Invalid(what)),
    }
}

command! {
    name: "vrandmember", arity: -2, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key [count]",
    summary: "Returns random elements of a vector set. With a negative count they may repeat.",
    run: vrandmember,
}

fn vrandmember(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let count = match args.len() {
        0 => None,
        1 => Some(args.integer().map_err(|_| FamilyError::CountNotInteger)?),
        _ => return Err(Error::WrongArity("VRANDMEMBER")),
    };
    if count == Some(0) {
        cx.reply.array(0);
        return Ok(());
    }
    let set = cx.db.read_extension::<VectorSet>(key)?.filter(|set| !set.is_empty());
    let len = set.map_or(0, VectorSet::len);
    let name = |index: usize| set.and_then(|set| set.at(index)).map(SetElement::name);
    match count.map(|count| (count, usize::try_from(count.unsigned_abs()).unwrap_or(usize::MAX))) {
        None => cx.reply.bulk_or_null(name(fastrand::usize(..len.max(1)))),
        Some((..0, count)) if len > 0 => {
            let draws = std::iter::from_fn(|| name(fastrand::usize(..len)));
            cx.reply.array(count);
            limits::reply_repeating(cx.reply, cx.config, count, draws, |reply, name| {
                reply.bulk(name)
            })?;
        }
        Some((_, count)) => {
            cx.reply.bulks(Vec::from_iter(distinct_indexes(len, count).filter_map(name)))
        }
    }
    Ok(())
}

/// Up to `count` different numbers below `len`: the start of a shuffle that stores only what it has moved.
fn distinct_indexes(len: usize, count: usize) -> impl Iterator<Item = usize> {
    let mut moved = HashMap::with_capacity(count.min(len));
    (0..count.min(len)).map(move |at| {
        let (pick, first) = (fastrand::usize(at..len), moved.get(&at).copied().unwrap_or(at));
        moved.insert(pick, first).unwrap_or(pick)
    })
}
