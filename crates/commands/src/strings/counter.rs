//! Strings as numbers.

use ruddle_datatypes::number::LongDouble;
use ruddle_dispatch::prelude::*;

command! {
    name: "incr", arity: 2, flags: [WRITE, DENYOOM, FAST], acl: [STRING], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key",
    summary: "Adds one to a counter, which starts at zero.",
    run: |cx, mut args| add(cx, args.key()?, 1),
}

command! {
    name: "decr", arity: 2, flags: [WRITE, DENYOOM, FAST], acl: [STRING], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key",
    summary: "Takes one from a counter, which starts at zero.",
    run: |cx, mut args| add(cx, args.key()?, -1),
}

command! {
    name: "incrby", arity: 3, flags: [WRITE, DENYOOM, FAST], acl: [STRING], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key increment",
    summary: "Adds an integer to a counter.",
    run: |cx, mut args| add(cx, args.key()?, args.integer()?),
}

command! {
    name: "decrby", arity: 3, flags: [WRITE, DENYOOM, FAST], acl: [STRING], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key decrement",
    summary: "Takes an integer from a counter.",
    run: |cx, mut args| add(cx, args.key()?, args.integer()?.checked_neg().ok_or(Error::DecrementOverflow)?),
}

fn add(cx: &mut Context, key: &[u8], step: i64) -> Outcome {
    let mut open = cx.db.open(key);
    let Some(current) = open.string()?.map_or(Some(0), |string| string.integer()) else {
        return Err(Error::NotInteger);
    };
    let Some(total) = current.checked_add(step) else { return Err(Error::IncrementOverflow) };
    open.update_integer(total, Event::IncrBy);
    cx.reply.integer(total);
    Ok(())
}

command! {
    name: "incrbyfloat", arity: 3, flags: [WRITE, DENYOOM, FAST], acl: [STRING], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key increment",
    summary: "Adds a floating-point number to a counter.",
    run: incrbyfloat,
}

fn incrbyfloat(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, step) = (args.key()?, args.bytes()?);
    let mut open = cx.db.open(key);
    let current =
        open.string()?.map_or(Some(LongDouble::ZERO), |string| LongDouble::parse(&string.text()));
    let (current, step) = current.zip(LongDouble::parse(step)).ok_or(Error::NotFloat)?;
    let total = current.checked_add(step).ok_or(Error::IncrementNotFinite)?.to_string();
    open.update_text(total.as_bytes(), Event::IncrByFloat);
    // As the result, since another machine may round otherwise.
    cx.effects.command("SET").arg(key).arg(&total).arg("KEEPTTL");
    cx.reply.bulk(total);
    Ok(())
}
