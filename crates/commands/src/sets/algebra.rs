//! Intersection, union and difference. A missing key is an empty set.

use ruddle_datatypes::{Set, SetLimits};
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Keyspace;

use super::{EMPTY, discard, reply_members};

type Operation = fn(&[&Set], SetLimits) -> Set;

fn difference(sets: &[&Set], limits: SetLimits) -> Set {
    sets[0].difference(&sets[1..], limits)
}

fn read_all<'a>(db: &'a Keyspace, keys: &[&[u8]]) -> Result<Vec<&'a Set>, Error> {
    keys.iter().map(|key| Ok(db.read::<Set>(key)?.unwrap_or(&EMPTY))).collect()
}

command! {
    name: "sinter", arity: -2, flags: [READONLY], acl: [SET], keys: [range(1, -1, 1, RO | ACCESS)],
    tips: ["nondeterministic_output_order"],
    syntax: "key [key ...]",
    summary: "Lists the members that all the sets have.",
    run: sinter,
}

fn sinter(cx: &mut Context, args: Args) -> Outcome {
    let members: Vec<_> = Set::common_members(&read_all(cx.db, args.rest())?).collect();
    cx.reply.set(members.len());
    members.into_iter().for_each(|member| cx.reply.element(member));
    Ok(())
}

command! {
    name: "sintercard", arity: -3, flags: [READONLY], acl: [SET], keys: [counted(1, RO | ACCESS)],
    syntax: "numkeys key [key ...] [LIMIT limit]",
    summary: "Counts the members that all the sets have, up to a limit.",
    run: sintercard,
}

fn sintercard(cx: &mut Context, mut args: Args) -> Outcome {
    let count = args.integer_or(1..=i64::MAX, Error::KeyCountNotPositive)?;
    let keys = args.take(count as usize).map_err(|_| Error::MoreKeysThanArguments)?;
    let mut limit = 0;
    while args.flag("LIMIT") {
        limit = args.integer_or(0..=i64::MAX, Error::NegativeLimit)? as usize;
    }
    args.finish()?;
    let common = Set::common_members(&read_all(cx.db, keys)?);
    cx.reply.count(common.take(if limit == 0 { usize::MAX } else { limit }).count());
    Ok(())
}

command! {
    name: "sunion", arity: -2, flags: [READONLY], acl: [SET], keys: [range(1, -1, 1, RO | ACCESS)],
    tips: ["nondeterministic_output_order"],
    syntax: "key [key ...]",
    summary: "Lists the members that any of the sets has.",
    run: |cx, args| reply(cx, args, Set::union),
}

command! {
    name: "sdiff", arity: -2, flags: [READONLY], acl: [SET], keys: [range(1, -1, 1, RO | ACCESS)],
    tips: ["nondeterministic_output_order"],
    syntax: "key [key ...]",
    summary: "Lists the members that only the first set has.",
    run: |cx, args| reply(cx, args, difference),
}

fn reply(cx: &mut Context, args: Args, operation: Operation) -> Outcome {
    // A result that is not kept gains nothing from a listpack, which is slow to fill.
    let mut limits = limits::set(cx.config);
    limits.max_listpack_entries = 0;
    let result = operation(&read_all(cx.db, args.rest())?, limits);
    reply_members(cx.reply, &result);
    discard(cx, result);
    Ok(())
}

command! {
    name: "sinterstore", arity: -3, flags: [WRITE, DENYOOM], acl: [SET],
    keys: [at(1, OW | UPDATE), range(2, -1, 1, RO | ACCESS)],
    syntax: "destination key [key ...]",
    summary: "Stores the members that all the sets have.",
    run: |cx, args| store(cx, args, Set::intersection, Event::SInterStore),
}

command! {
    name: "sunionstore", arity: -3, flags: [WRITE, DENYOOM], acl: [SET],
    keys: [at(1, OW | UPDATE), range(2, -1, 1, RO | ACCESS)],
    syntax: "destination key [key ...]",
    summary: "Stores the members that any of the sets has.",
    run: |cx, args| store(cx, args, Set::union, Event::SUnionStore),
}

command! {
    name: "sdiffstore", arity: -3, flags: [WRITE, DENYOOM], acl: [SET],
    keys: [at(1, OW | UPDATE), range(2, -1, 1, RO | ACCESS)],
    syntax: "destination key [key ...]",
    summary: "Stores the members that only the first set has.",
    run: |cx, args| store(cx, args, difference, Event::SDiffStore),
}

fn store(cx: &mut Context, mut args: Args, operation: Operation, event: Event) -> Outcome {
    let destination = args.key()?;
    let result = operation(&read_all(cx.db, args.rest())?, limits::set(cx.config));
    cx.reply.count(result.len());
    cx.db.store(destination, result, event);
    Ok(())
}
