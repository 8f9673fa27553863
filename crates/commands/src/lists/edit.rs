//! Changing the inside of a list.

use ruddle_datatypes::list::{End, List};
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;

use super::{resolve_index, resolve_range};

command! {
    name: "lset", arity: 4, flags: [WRITE, DENYOOM], acl: [LIST], keys: [at(1, RW | UPDATE)],
    syntax: "key index element",
    summary: "Overwrites one element of a list.",
    run: lset,
}

fn lset(cx: &mut Context, mut args: Args) -> Outcome {
    let limits = limits::list(cx.config);
    let mut list = cx.db.write::<List>(args.key()?)?.ok_or(Error::NoSuchKey)?;
    let (index, element) = (args.integer()?, args.bytes()?);
    list.make_room(&[element], limits);
    let index = resolve_index(index, list.len()).ok_or(Error::IndexOutOfRange)?;
    list.set(index, element, limits);
    list.commit(Event::LSet);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "linsert", arity: 5, flags: [WRITE, DENYOOM], acl: [LIST], keys: [at(1, RW | INSERT)],
    syntax: "key BEFORE|AFTER pivot element",
    summary: "Adds an element next to the first that equals a pivot.",
    run: linsert,
}

fn linsert(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, limits) = (args.key()?, limits::list(cx.config));
    let side = match &*args.keyword()? {
        b"BEFORE" => End::Front,
        b"AFTER" => End::Back,
        _ => return Err(Error::Syntax),
    };
    let (pivot, element) = (args.bytes()?, args.bytes()?);
    let len = cx.db.write::<List>(key)?.map_or(0, |mut list| {
        list.make_room(&[element], limits);
        let Some(index) = list.index_of(pivot) else { return -1 };
        list.insert(index, side, element, limits);
        list.commit(Event::LInsert);
        list.len() as i64
    });
    cx.reply.integer(len);
    Ok(())
}

command! {
    name: "lrem", arity: 4, flags: [WRITE], acl: [LIST], keys: [at(1, RW | DELETE)],
    syntax: "key count element",
    summary: "Removes copies of an element: from the head, from the tail if the count is negative, or all if it is 0.",
    run: lrem,
}

fn lrem(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, count, element) =
        (args.key()?, args.integer_in(-i64::MAX..=i64::MAX)?, args.bytes()?);
    let (from, limits) = (if count < 0 { End::Back } else { End::Front }, limits::list(cx.config));
    let limit = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    let removed = cx.db.write::<List>(key)?.map_or(0, |mut list| {
        let removed = list.remove(from, element, limit, limits);
        list.commit_many(Event::LRem, removed);
        removed
    });
    cx.reply.count(removed);
    Ok(())
}

command! {
    name: "ltrim", arity: 4, flags: [WRITE], acl: [LIST], keys: [at(1, RW | DELETE)],
    syntax: "key start stop",
    summary: "Cuts a list down to a run of its elements.",
    run: ltrim,
}

fn ltrim(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, start, stop, limits) =
        (args.key()?, args.integer()?, args.integer()?, limits::list(cx.config));
    if let Some(mut list) = cx.db.write::<List>(key)? {
        let kept = resolve_range(start, stop, list.len());
        let removed = list.len() - kept.len();
        list.trim(kept, limits);
        list.commit_quietly(removed);
        // Redis tells of the trim even when it removed nothing.
        list.announce(Event::LTrim);
    }
    cx.reply.ok();
    Ok(())
}
