//! Taking from the ends of a list, at once or when there is something to take.

use ruddle_datatypes::list::{End, List, ListLimits};
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{Block, BlockingOutcome, Progress, Timeout, Wake, limits};
use ruddle_keyspace::{Type, Write};
use ruddle_resp::Writer;

use super::parse_end;
use crate::multi_pop::MultiPop;

command! {
    name: "lpop", arity: -2, flags: [WRITE, FAST], acl: [LIST], keys: [at(1, RW | ACCESS | DELETE)],
    syntax: "key [count]",
    summary: "Takes elements from the head of a list.",
    run: |cx, args| pop(cx, args, End::Front),
}

command! {
    name: "rpop", arity: -2, flags: [WRITE, FAST], acl: [LIST], keys: [at(1, RW | ACCESS | DELETE)],
    syntax: "key [count]",
    summary: "Takes elements from the tail of a list.",
    run: |cx, args| pop(cx, args, End::Back),
}

fn pop(cx: &mut Context, mut args: Args, end: End) -> Outcome {
    let (key, limits) = (args.key()?, limits::list(cx.config));
    let count = match args.len() {
        0 => None,
        1 => Some(args.count()?),
        _ => return Err(args.wrong_arity()),
    };
    match (cx.db.write::<List>(key)?, count) {
        (None, None) => cx.reply.null(),
        (None, Some(_)) => cx.reply.null_array(),
        (Some(mut list), None) => take(&mut list, end, 1, limits, cx.reply),
        (Some(mut list), Some(count)) => {
            let count = count.min(list.len());
            cx.reply.array(count);
            take(&mut list, end, count, limits, cx.reply);
        }
    }
    Ok(())
}

command! {
    name: "blpop", arity: -3, flags: [WRITE, BLOCKING], acl: [LIST], keys: [range(1, -2, 1, RW | ACCESS | DELETE)],
    syntax: "key [key ...] timeout",
    summary: "Takes the head of the first list that exists, or waits for one.",
    run_or_block: |cx, args| blocking_pop(cx, args, End::Front),
}

command! {
    name: "brpop", arity: -3, flags: [WRITE, BLOCKING], acl: [LIST], keys: [range(1, -2, 1, RW | ACCESS | DELETE)],
    syntax: "key [key ...] timeout",
    summary: "Takes the tail of the first list that exists, or waits for one.",
    run_or_block: |cx, args| blocking_pop(cx, args, End::Back),
}

fn blocking_pop<'a>(cx: &mut Context, mut args: Args<'a>, end: End) -> BlockingOutcome<'a> {
    let (keys, limits) = (args.take(args.len() - 1)?, limits::list(cx.config));
    let timeout = Timeout::seconds(args.bytes()?, cx.now())?;
    for key in keys {
        if let Some(mut list) = cx.db.write::<List>(key)? {
            cx.reply.array(2);
            cx.reply.bulk(key);
            take(&mut list, end, 1, limits, cx.reply);
            cx.effects.command(pop_command(end)).arg(key);
            return Ok(Progress::Done);
        }
    }
    wait(keys, timeout)
}

command! {
    name: "lmpop", arity: -4, flags: [WRITE], acl: [LIST], keys: [counted(1, RW | ACCESS | DELETE)],
    syntax: "numkeys key [key ...] LEFT|RIGHT [COUNT count]",
    summary: "Takes elements from the first list that exists.",
    run: lmpop,
}

fn lmpop(cx: &mut Context, args: Args) -> Outcome {
    if !pop_from_first(cx, &MultiPop::parse(args, parse_end)?)? {
        cx.reply.null_array();
    }
    Ok(())
}

command! {
    name: "blmpop", arity: -5, flags: [WRITE, BLOCKING], acl: [LIST], keys: [counted(2, RW | ACCESS | DELETE)],
    syntax: "timeout numkeys key [key ...] LEFT|RIGHT [COUNT count]",
    summary: "Takes elements from the first list that exists, or waits for one.",
    run_or_block: blmpop,
}

fn blmpop<'a>(cx: &mut Context, mut args: Args<'a>) -> BlockingOutcome<'a> {
    let timeout = args.bytes()?;
    let pop = MultiPop::parse(args, parse_end)?;
    let timeout = Timeout::seconds(timeout, cx.now())?;
    if pop_from_first(cx, &pop)? { Ok(Progress::Done) } else { wait(pop.keys, timeout) }
}

/// Returns whether there was a list to pop from. If not, there is no reply yet.
fn pop_from_first(cx: &mut Context, pop: &MultiPop<End>) -> Result<bool, Error> {
    let limits = limits::list(cx.config);
    for key in pop.keys {
        if let Some(mut list) = cx.db.write::<List>(key)? {
            let count = pop.count.min(list.len());
            cx.reply.array(2);
            cx.reply.bulk(key);
            cx.reply.array(count);
            take(&mut list, pop.end, count, limits, cx.reply);
            cx.effects.command(pop_command(pop.end)).arg(key).arg(count);
            return Ok(true);
        }
    }
    Ok(false)
}

fn wait<'a>(keys: &'a [&'a [u8]], timeout: Timeout) -> BlockingOutcome<'a> {
    Ok(Progress::Blocked(Block::on(keys, Wake::Value(Type::List), timeout)))
}

/// Moves `count` elements, which the list has, to the reply.
fn take(list: &mut Write<List>, end: End, count: usize, limits: ListLimits, reply: &mut Writer) {
    if count > 0 {
        list.pop(end, count, limits, |element| reply.element(element));
        list.commit_many(pop_event(end), count);
    }
}

fn pop_command(end: End) -> &'static str {
    match end {
        End::Front => "LPOP",
        End::Back => "RPOP",
    }
}

pub(super) fn pop_event(end: End) -> Event {
    match end {
        End::Front => Event::LPop,
        End::Back => Event::RPop,
    }
}
