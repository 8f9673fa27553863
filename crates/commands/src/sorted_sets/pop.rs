//! Taking members from either end, with or without waiting for one.
//!
//! Every pop that chooses among keys is propagated as a ZPOPMIN or ZPOPMAX of the key that it chose.

use ruddle_datatypes::SortedSet;
use ruddle_datatypes::sorted_set::Direction::{self, Ascending, Descending};
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{Block, BlockingOutcome, Progress, Timeout, Wake};
use ruddle_keyspace::{Type, Write};
use ruddle_resp::Writer;

use super::bounds::page;
use super::{Layout, for_each};

command! {
    name: "zpopmin", arity: -2, flags: [WRITE, FAST], acl: [SORTEDSET],
    keys: [at(1, RW | ACCESS | DELETE)],
    syntax: "key [count]",
    summary: "Takes out and returns the members with the lowest scores.",
    run: |cx, args| zpop(cx, args, Ascending),
}

command! {
    name: "zpopmax", arity: -2, flags: [WRITE, FAST], acl: [SORTEDSET],
    keys: [at(1, RW | ACCESS | DELETE)],
    syntax: "key [count]",
    summary: "Takes out and returns the members with the highest scores.",
    run: |cx, args| zpop(cx, args, Descending),
}

fn zpop(cx: &mut Context, mut args: Args, direction: Direction) -> Outcome {
    let key = args.key()?;
    let (count, layout) = match args.len() {
        0 => (1, Layout::Flat),
        1 => (args.count()?, Layout::of(true, cx.reply)),
        _ => return Err(Error::Syntax),
    };
    let mut set = cx.db.write_or_create::<SortedSet>(key)?;
    let count = count.min(set.len());
    layout.begin(cx.reply, count);
    pop(&mut set, direction, count, cx.reply, layout);
    Ok(())
}

command! {
    name: "bzpopmin", arity: -3, flags: [WRITE, BLOCKING, FAST], acl: [SORTEDSET],
    keys: [range(1, -2, 1, RW | ACCESS | DELETE)],
    syntax: "key [key ...] timeout",
    summary: "Takes the lowest-scored member of the first set that has any, or waits for one.",
    run_or_block: |cx, args| bzpop(cx, args, Ascending),
}

command! {
    name: "bzpopmax", arity: -3, flags: [WRITE, BLOCKING, FAST], acl: [SORTEDSET],
    keys: [range(1, -2, 1, RW | ACCESS | DELETE)],
    syntax: "key [key ...] timeout",
    summary: "Takes the highest-scored member of the first set that has any, or waits for one.",
    run_or_block: |cx, args| bzpop(cx, args, Descending),
}

fn bzpop<'a>(cx: &mut Context, mut args: Args<'a>, direction: Direction) -> BlockingOutcome<'a> {
    let keys = args.take(args.len() - 1)?;
    let timeout = Timeout::seconds(args.bytes()?, cx.now())?;
    for key in keys {
        if let Some(mut set) = cx.db.write::<SortedSet>(key)? {
            cx.reply.array(3);
            cx.reply.bulk(key);
            pop(&mut set, direction, 1, cx.reply, Layout::Flat);
            cx.effects.command(plain_pop(direction)).arg(key);
            return Ok(Progress::Done);
        }
    }
    wait(keys, timeout)
}

command! {
    name: "zmpop", arity: -4, flags: [WRITE], acl: [SORTEDSET],
    keys: [counted(1, RW | ACCESS | DELETE)],
    syntax: "numkeys key [key ...] MIN | MAX [COUNT count]",
    summary: "Takes members from one end of the first set that has any.",
    run: zmpop,
}

fn zmpop(cx: &mut Context, args: Args) -> Outcome {
    if !MultiPop::read(args)?.run(cx)? {
        cx.reply.null_array();
    }
    Ok(())
}

command! {
    name: "bzmpop", arity: -5, flags: [WRITE, BLOCKING], acl: [SORTEDSET],
    keys: [counted(2, RW | ACCESS | DELETE)],
    syntax: "timeout numkeys key [key ...] MIN | MAX [COUNT count]",
    summary: "Takes members from one end of the first set that has any, or waits for some.",
    run_or_block: bzmpop,
}

fn bzmpop<'a>(cx: &mut Context, mut args: Args<'a>) -> BlockingOutcome<'a> {
    let (timeout, request) = (args.bytes()?, MultiPop::read(args)?);
    let timeout = Timeout::seconds(timeout, cx.now())?;
    if request.run(cx)? { Ok(Progress::Done) } else { wait(request.keys, timeout) }
}

struct MultiPop<'a> {
    keys: &'a [&'a [u8]],
    direction: Direction,
    count: usize,
}

impl<'a> MultiPop<'a> {
    fn read(mut args: Args<'a>) -> Result<Self, Error> {
        let keys = args.integer_or(1..=i64::MAX, Error::KeyCountNotPositive)?;
        let keys = args.take(keys as usize)?;
        let direction = match &*args.keyword()? {
            b"MIN" => Ascending,
            b"MAX" => Descending,
            _ => return Err(Error::Syntax),
        };
        let count = if args.flag("COUNT") {
            args.integer_or(1..=i64::MAX, Error::CountNotPositive)?
        } else {
            1
        };
        args.finish()?;
        Ok(Self { keys, direction, count: count as usize })
    }

    /// Returns whether there was a set to pop from. If not, there is no reply yet.
    fn run(&self, cx: &mut Context) -> Result<bool, Error> {
        for key in self.keys {
            if let Some(mut set) = cx.db.write::<SortedSet>(key)? {
                let count = self.count.min(set.len());
                cx.reply.array(2);
                cx.reply.bulk(key);
                cx.reply.array(count);
                pop(&mut set, self.direction, count, cx.reply, Layout::Pairs);
                cx.effects.command(plain_pop(self.direction)).arg(key).arg(count);
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Moves the first `count` members in `direction` from the set into a reply that has been begun.
fn pop(
    set: &mut Write<'_, SortedSet>,
    direction: Direction,
    count: usize,
    reply: &mut Writer,
    layout: Layout,
) {
    let ranks = page(0..set.len(), direction, 0, count);
    for_each(set.range(ranks.clone()), direction, |entry| layout.write_entry(reply, entry));
    set.remove_range(ranks);
    set.commit_many(if direction == Ascending { Event::ZPopMin } else { Event::ZPopMax }, count);
}

fn plain_pop(direction: Direction) -> &'static str {
    if direction == Ascending { "ZPOPMIN" } else { "ZPOPMAX" }
}

fn wait<'a>(keys: &'a [&'a [u8]], timeout: Timeout) -> BlockingOutcome<'a> {
    Ok(Progress::Blocked(Block::on(keys, Wake::Value(Type::SortedSet), timeout)))
}
