//! Looking into a list.

use std::ops::ControlFlow;

use ruddle_datatypes::list::{End, List};
use ruddle_datatypes::listpack::Element;
use ruddle_dispatch::prelude::*;

use super::{resolve_index, resolve_range};

command! {
    name: "llen", arity: 2, flags: [READONLY, FAST], acl: [LIST], keys: [at(1, RO)],
    syntax: "key",
    summary: "Counts the elements of a list.",
    run: llen,
}

fn llen(cx: &mut Context, mut args: Args) -> Outcome {
    cx.reply.count(cx.db.read::<List>(args.key()?)?.map_or(0, List::len));
    Ok(())
}

command! {
    name: "lindex", arity: 3, flags: [READONLY], acl: [LIST], keys: [at(1, RO | ACCESS)],
    syntax: "key index",
    summary: "Reads one element of a list.",
    run: lindex,
}

fn lindex(cx: &mut Context, mut args: Args) -> Outcome {
    if let Some(list) = cx.db.read::<List>(args.key()?)?
        && let Some(index) = resolve_index(args.integer()?, list.len())
    {
        list.for_each_in(End::Front, index..index + 1, |element| cx.reply.element(element));
    } else {
        cx.reply.null();
    }
    Ok(())
}

command! {
    name: "lrange", arity: 4, flags: [READONLY], acl: [LIST], keys: [at(1, RO | ACCESS)],
    syntax: "key start stop",
    summary: "Reads a run of elements of a list.",
    run: lrange,
}

fn lrange(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, start, stop) = (args.key()?, args.integer()?, args.integer()?);
    let Some(list) = cx.db.read::<List>(key)? else {
        cx.reply.array(0);
        return Ok(());
    };
    let range = resolve_range(start, stop, list.len());
    cx.reply.array(range.len());
    list.for_each_in(End::Front, range, |element| cx.reply.element(element));
    Ok(())
}

command! {
    name: "lpos", arity: -3, flags: [READONLY], acl: [LIST], keys: [at(1, RO | ACCESS)],
    syntax: "key element [RANK rank] [COUNT matches] [MAXLEN comparisons]",
    summary: "Finds where an element is in a list.",
    run: lpos,
}

fn lpos(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, needle) = (args.key()?, Element::parse(args.bytes()?));
    let (mut rank, mut count, mut max_len) = (1, None, usize::MAX);
    let limit = |args: &mut Args, name| {
        let limit = args.integer_or(0..=i64::MAX, Error::NegativeOption(name))?;
        Ok::<_, Error>(if limit == 0 { usize::MAX } else { limit as usize })
    };
    while let Some(option) = args.option() {
        match &*option {
            b"RANK" => rank = args.integer_in(-i64::MAX..=i64::MAX)?,
            b"COUNT" => count = Some(limit(&mut args, "COUNT")?),
            b"MAXLEN" => max_len = limit(&mut args, "MAXLEN")?,
            _ => return Err(Error::Syntax),
        }
        if rank == 0 {
            return Err(Error::ZeroRank);
        }
    }

    let (list, matches) = (cx.db.read::<List>(key)?, cx.reply.defer());
    let from = if rank > 0 { End::Front } else { End::Back };
    let (mut to_skip, mut seen, mut found) = (rank.unsigned_abs() - 1, 0, 0);
    if let Some(list) = list {
        list.scan(from, 0, |element| {
            seen += 1;
            if element == needle && to_skip > 0 {
                to_skip -= 1;
            } else if element == needle {
                cx.reply.count(if from == End::Front { seen - 1 } else { list.len() - seen });
                found += 1;
            }
            let is_done = found == count.unwrap_or(1) || seen == max_len;
            if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
    }
    if count.is_some() {
        cx.reply.finish_array(matches, found);
    } else if found == 0 {
        cx.reply.null();
    }
    Ok(())
}
