//! Adding to the ends of a list.

use ruddle_datatypes::list::{End, List};
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;

command! {
    name: "lpush", arity: -3, flags: [WRITE, DENYOOM, FAST], acl: [LIST], keys: [at(1, RW | INSERT)],
    syntax: "key element [element ...]",
    summary: "Adds elements to the head of a list, making the list if need be.",
    run: |cx, args| push(cx, args, End::Front),
}

command! {
    name: "rpush", arity: -3, flags: [WRITE, DENYOOM, FAST], acl: [LIST], keys: [at(1, RW | INSERT)],
    syntax: "key element [element ...]",
    summary: "Adds elements to the tail of a list, making the list if need be.",
    run: |cx, args| push(cx, args, End::Back),
}

fn push(cx: &mut Context, mut args: Args, end: End) -> Outcome {
    let limits = limits::list(cx.config);
    let mut list = cx.db.write_or_create::<List>(args.key()?)?;
    list.push(end, args.rest(), limits);
    list.commit_many(push_event(end), args.len());
    cx.reply.count(list.len());
    Ok(())
}

command! {
    name: "lpushx", arity: -3, flags: [WRITE, DENYOOM, FAST], acl: [LIST], keys: [at(1, RW | INSERT)],
    syntax: "key element [element ...]",
    summary: "Adds elements to the head of a list that exists.",
    run: |cx, args| push_if_present(cx, args, End::Front),
}

command! {
    name: "rpushx", arity: -3, flags: [WRITE, DENYOOM, FAST], acl: [LIST], keys: [at(1, RW | INSERT)],
    syntax: "key element [element ...]",
    summary: "Adds elements to the tail of a list that exists.",
    run: |cx, args| push_if_present(cx, args, End::Back),
}

fn push_if_present(cx: &mut Context, mut args: Args, end: End) -> Outcome {
    let limits = limits::list(cx.config);
    let len = cx.db.write::<List>(args.key()?)?.map_or(0, |mut list| {
        list.push(end, args.rest(), limits);
        list.commit_many(push_event(end), args.len());
        list.len()
    });
    cx.reply.count(len);
    Ok(())
}

pub(super) fn push_event(end: End) -> Event {
    match end {
        End::Front => Event::LPush,
        End::Back => Event::RPush,
    }
}
