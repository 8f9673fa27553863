//! Fields as counters. Counting keeps a field's deadline.

use ruddle_datatypes::hash::Expiry;
use ruddle_datatypes::listpack::Element;
use ruddle_datatypes::number::LongDouble;
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;

use super::write_or_create;

command! {
    name: "hincrby", arity: 4, flags: [WRITE, DENYOOM, FAST], acl: [HASH],
    keys: [at(1, RW | ACCESS | UPDATE)], member: 2,
    syntax: "key field increment",
    summary: "Adds an integer to a field, which starts from 0.",
    run: hincrby,
}

fn hincrby(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name, step) = (args.key()?, args.bytes()?, args.integer()?);
    let mut hash = write_or_create(cx.db, key, [name])?;
    let total = hash.update_integer(name, limits::hash(cx.config), |value| {
        let current = value.map_or(Some(0), Element::integer).ok_or(Error::FieldNotInteger)?;
        current.checked_add(step).ok_or(Error::IncrementOverflow)
    })?;
    hash.note_fields([name]);
    hash.commit_fields(Event::HIncrBy, 1);
    cx.reply.integer(total);
    Ok(())
}

command! {
    name: "hincrbyfloat", arity: 4, flags: [WRITE, DENYOOM, FAST], acl: [HASH],
    keys: [at(1, RW | ACCESS | UPDATE)], member: 2,
    syntax: "key field increment",
    summary: "Adds a decimal number to a field, which starts from 0.",
    run: hincrbyfloat,
}

fn hincrbyfloat(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name) = (args.key()?, args.bytes()?);
    let step = LongDouble::parse(args.bytes()?).ok_or(Error::NotFloat)?;
    if !step.is_finite() {
        return Err(Error::ValueNotFinite);
    }
    let mut hash = write_or_create(cx.db, key, [name])?;
    let current = match hash.get(name) {
        Some(value) => LongDouble::parse(&value.text()).ok_or(Error::FieldNotFloat)?,
        None => LongDouble::ZERO,
    };
    let total = current.checked_add(step).ok_or(Error::IncrementNotFinite)?.to_string();
    hash.insert_with(name, total.as_bytes(), Expiry::Keep, limits::hash(cx.config));
    hash.note_fields([name]);
    hash.commit_fields(Event::HIncrByFloat, 1);
    // A replica on another kind of CPU could round the sum differently.
    cx.effects.command("HSETEX").arg(key).args(["KEEPTTL", "FIELDS", "1"]).arg(name).arg(&total);
    cx.reply.bulk(total);
    Ok(())
}
