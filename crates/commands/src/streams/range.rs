//! Reading a stream by ID.

use ruddle_datatypes::stream::Stream;
use ruddle_dispatch::prelude::*;

use super::{id, reply_entries};

command! {
    name: "xlen", arity: 2, flags: [READONLY, FAST], acl: [STREAM], keys: [at(1, RO)],
    syntax: "key",
    summary: "Counts the entries of a stream.",
    run: xlen,
}

fn xlen(cx: &mut Context, mut args: Args) -> Outcome {
    cx.reply.count(cx.db.read::<Stream>(args.key()?)?.map_or(0, Stream::len));
    Ok(())
}

command! {
    name: "xrange", arity: -4, flags: [READONLY], acl: [STREAM], keys: [at(1, RO | ACCESS)],
    syntax: "key start end [COUNT count]",
    summary: "Reads the entries between two IDs, oldest first.",
    run: |cx, args| range(cx, args, Order::OldestFirst),
}

command! {
    name: "xrevrange", arity: -4, flags: [READONLY], acl: [STREAM], keys: [at(1, RO | ACCESS)],
    syntax: "key end start [COUNT count]",
    summary: "Reads the entries between two IDs, newest first.",
    run: |cx, args| range(cx, args, Order::NewestFirst),
}

#[derive(Clone, Copy)]
enum Order {
    OldestFirst,
    NewestFirst,
}

fn range(cx: &mut Context, mut args: Args, order: Order) -> Outcome {
    let (key, first, second) = (args.key()?, args.bytes()?, args.bytes()?);
    let ids = match order {
        Order::OldestFirst => id::start(first)?..=id::end(second)?,
        Order::NewestFirst => id::start(second)?..=id::end(first)?,
    };
    let mut count = usize::MAX;
    while args.flag("COUNT") {
        count = args.integer()?.max(0) as usize;
    }
    args.finish()?;
    match (cx.db.read::<Stream>(key)?, order) {
        (None, _) => cx.reply.array(0),
        (Some(_), _) if count == 0 => cx.reply.null_array(),
        (Some(stream), Order::OldestFirst) => {
            reply_entries(cx.reply, stream.range(ids).take(count))
        }
        (Some(stream), Order::NewestFirst) => {
            reply_entries(cx.reply, stream.range_rev(ids).take(count))
        }
    }
    Ok(())
}
