//! Reading an array by its indexes.

use ruddle_datatypes::Array;
use ruddle_dispatch::prelude::*;
use ruddle_resp::Writer;

use super::{Listing, Span, parse_index, parse_limit, reply_elements, reply_value};

/// ARGETRANGE replies for empty indexes too, so the data does not bound its reply.
const MAX_RANGE_LEN: u64 = 1_000_000;

command! {
    name: "arget", arity: 3, flags: [READONLY, FAST], acl: [ARRAY], keys: [at(1, RO | ACCESS)],
    syntax: "key index",
    summary: "Returns the value at an index of an array.",
    run: arget,
}

fn arget(cx: &mut Context, mut args: Args) -> Outcome {
    let (array, index) = (cx.db.read::<Array>(args.key()?)?, parse_index(args.bytes()?)?);
    reply_value(cx.reply, array.and_then(|array| array.get(index)));
    Ok(())
}

command! {
    name: "armget", arity: -3, flags: [READONLY, FAST], acl: [ARRAY], keys: [at(1, RO | ACCESS)],
    syntax: "key index [index ...]",
    summary: "Returns the values at several indexes of an array.",
    run: armget,
}

fn armget(cx: &mut Context, mut args: Args) -> Outcome {
    let array = cx.db.read::<Array>(args.key()?)?;
    cx.reply.array(args.len());
    for index in args.rest() {
        let index = parse_index(index)?;
        reply_value(cx.reply, array.and_then(|array| array.get(index)));
    }
    Ok(())
}

command! {
    name: "argetrange", arity: 4, flags: [READONLY], acl: [ARRAY], keys: [at(1, RO | ACCESS)],
    syntax: "key start end",
    summary: "Returns a value or a null for each index of a range, backwards if the end comes first.",
    run: argetrange,
}

fn argetrange(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, span) = (args.key()?, Span::parse(&mut args)?);
    let array = cx.db.read::<Array>(key)?;
    if span.len() > MAX_RANGE_LEN {
        return Err(Error::ArrayRangeTooLong(MAX_RANGE_LEN));
    }
    cx.reply.array(span.len() as usize);
    reply_each_index(cx.reply, array, &span);
    Ok(())
}

/// A value or a null for each index of a span.
fn reply_each_index(reply: &mut Writer, array: Option<&Array>, span: &Span) {
    let mut replied = 0;
    if let Some(array) = array.filter(|_| span.len() > 0) {
        let first = if span.is_reversed { span.indexes.end - 1 } else { span.indexes.start };
        span.for_each(array, |index, value| {
            let place = index.abs_diff(first);
            (replied..place).for_each(|_| reply.null());
            reply_value(reply, Some(value));
            replied = place + 1;
        });
    }
    (replied..span.len()).for_each(|_| reply.null());
}

command! {
    name: "arscan", arity: -4, flags: [READONLY], acl: [ARRAY], keys: [at(1, RO | ACCESS)],
    syntax: "key start end [LIMIT limit]",
    summary: "Returns the elements of a range with their indexes, leaving out the gaps.",
    run: arscan,
}

fn arscan(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, span) = (args.key()?, Span::parse(&mut args)?);
    let limit = match args.len() {
        0 => usize::MAX,
        2 if args.flag("LIMIT") => parse_limit(&mut args)?,
        2 => return Err(Error::Syntax),
        _ => return Err(args.wrong_arity()),
    };
    match cx.db.read::<Array>(key)? {
        Some(array) => reply_elements(cx.reply, array, &span, (Listing::Pairs, limit), |_| true),
        None => cx.reply.array(0),
    }
    Ok(())
}

command! {
    name: "arlastitems", arity: -3, flags: [READONLY], acl: [ARRAY], keys: [at(1, RO | ACCESS)],
    syntax: "key count [REV]",
    summary: "Returns the values before an array's cursor: the newest last, or first with REV.",
    run: arlastitems,
}

fn arlastitems(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, count) =
        (args.key()?, args.integer_or(i64::MIN..=i64::MAX, Error::InvalidItemCount)?);
    if count <= 0 {
        cx.reply.array(0);
        return Ok(());
    }
    if args.len() > 1 {
        return Err(args.wrong_arity());
    }
    let is_reversed = args.flag("REV");
    args.finish()?;
    let array = cx.db.read::<Array>(key)?;
    let ranges = array.map(|array| array.newest_indexes(count as u64)).unwrap_or_default();
    let mut spans = ranges.map(|indexes| Span { indexes, is_reversed });
    if is_reversed {
        spans.reverse();
    }
    cx.reply.array(spans.iter().map(Span::len).sum::<u64>() as usize);
    spans.iter().for_each(|span| reply_each_index(cx.reply, array, span));
    Ok(())
}
