//! Reading fields: by name, all of them, by cursor or at random.

use ruddle_datatypes::hash::Field;
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;
use ruddle_resp::{Protocol, Writer};

use super::Live;
use crate::keys::scan::{self, Scan};
use crate::picks::Picks;

command! {
    name: "hget", arity: 3, flags: [READONLY, FAST], acl: [HASH],
    keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key field",
    summary: "Reads one field of a hash.",
    run: hget,
}

fn hget(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name) = (args.key()?, args.bytes()?);
    let hash = Live::find(cx.db, key)?;
    cx.reply.element_or_null(hash.and_then(|hash| hash.get(name)));
    Ok(())
}

command! {
    name: "hmget", arity: -3, flags: [READONLY, FAST], acl: [HASH],
    keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key field [field ...]",
    summary: "Reads several fields of a hash.",
    run: hmget,
}

fn hmget(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, names) = (args.key()?, args.rest());
    let hash = Live::find(cx.db, key)?;
    cx.reply.array(names.len());
    names.iter().for_each(|name| cx.reply.element_or_null(hash.and_then(|hash| hash.get(name))));
    Ok(())
}

command! {
    name: "hexists", arity: 3, flags: [READONLY, FAST], acl: [HASH], keys: [at(1, RO)], member: 2,
    syntax: "key field",
    summary: "Tells whether a hash has a field.",
    run: hexists,
}

fn hexists(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name) = (args.key()?, args.bytes()?);
    let hash = Live::find(cx.db, key)?;
    cx.reply.flag(hash.and_then(|hash| hash.get(name)).is_some());
    Ok(())
}

command! {
    name: "hstrlen", arity: 3, flags: [READONLY, FAST], acl: [HASH], keys: [at(1, RO)], member: 2,
    syntax: "key field",
    summary: "Counts the bytes that a field holds.",
    run: hstrlen,
}

fn hstrlen(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name) = (args.key()?, args.bytes()?);
    let value = Live::find(cx.db, key)?.and_then(|hash| hash.get(name));
    cx.reply.count(value.map_or(0, |value| value.text().len()));
    Ok(())
}

command! {
    name: "hlen", arity: 2, flags: [READONLY, FAST], acl: [HASH], keys: [at(1, RO)],
    syntax: "key",
    summary: "Counts the fields of a hash, with any that have expired but are not yet removed.",
    run: hlen,
}

fn hlen(cx: &mut Context, mut args: Args) -> Outcome {
    cx.reply.count(Live::find(cx.db, args.key()?)?.map_or(0, Live::len));
    Ok(())
}

command! {
    name: "hgetall", arity: 2, flags: [READONLY], acl: [HASH], keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output_order"],
    syntax: "key",
    summary: "Reads a whole hash.",
    run: hgetall,
}

fn hgetall(cx: &mut Context, args: Args) -> Outcome {
    reply_all(cx, args, Writer::map, |reply, field| {
        reply.element(field.name);
        reply.element(field.value);
    })
}

command! {
    name: "hkeys", arity: 2, flags: [READONLY], acl: [HASH], keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output_order"],
    syntax: "key",
    summary: "Lists the names of a hash's fields.",
    run: hkeys,
}

fn hkeys(cx: &mut Context, args: Args) -> Outcome {
    reply_all(cx, args, Writer::array, |reply, field| reply.element(field.name))
}

command! {
    name: "hvals", arity: 2, flags: [READONLY], acl: [HASH], keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output_order"],
    syntax: "key",
    summary: "Lists what a hash's fields hold.",
    run: hvals,
}

fn hvals(cx: &mut Context, args: Args) -> Outcome {
    reply_all(cx, args, Writer::array, |reply, field| reply.element(field.value))
}

fn reply_all(
    cx: &mut Context,
    mut args: Args,
    header: fn(&mut Writer, usize),
    write: impl Fn(&mut Writer, Field<'_>),
) -> Outcome {
    let Some(hash) = Live::find(cx.db, args.key()?)? else {
        header(cx.reply, 0);
        return Ok(());
    };
    header(cx.reply, if hash.hides_any() { hash.fields().count() } else { hash.stored.len() });
    hash.fields().for_each(|field| write(cx.reply, field));
    Ok(())
}

command! {
    name: "hscan", arity: -3, flags: [READONLY], acl: [HASH], keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output"],
    syntax: "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
    summary: "Walks through a hash, a few fields a call.",
    run: hscan,
}

fn hscan(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, cursor) = (args.key()?, scan::cursor(&mut args)?);
    let Some(hash) = Live::find(cx.db, key)? else {
        scan::reply_empty(cx.reply);
        return Ok(());
    };
    let mut with_values = true;
    let scan = Scan::parse(args, |option, _| {
        with_values = false;
        if option == b"NOVALUES" { Ok(()) } else { Err(Error::Syntax) }
    })?;
    scan.reply(cx.reply, cursor, |cursor, page| {
        hash.stored.scan(cursor, |field| {
            let is_wanted = hash.shows(&field) && scan.matches(&field.name.text());
            if let Some(items) = page.offer(is_wanted, 1 + usize::from(with_values)) {
                items.element(field.name);
                if with_values {
                    items.element(field.value);
                }
            }
        })
    });
    Ok(())
}

command! {
    name: "hrandfield", arity: -2, flags: [READONLY], acl: [HASH], keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output"],
    syntax: "key [count [WITHVALUES]]",
    summary: "Picks fields of a hash at random; a negative count allows repeats.",
    run: hrandfield,
}

fn hrandfield(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let picks = (!args.is_empty()).then(|| Picks::parse_with(args, "WITHVALUES")).transpose()?;
    let hash = Live::find(cx.db, key)?;
    let Some((picks, with_values)) = picks else {
        let field = hash.and_then(|hash| {
            let drawn = hash.stored.random().filter(|field| hash.shows(field));
            drawn.or_else(|| sample(hash, 1).pop())
        });
        cx.reply.element_or_null(field.map(|field| field.name));
        return Ok(());
    };
    let is_nested = with_values && cx.reply.protocol() == Protocol::Resp3;
    let width = 1 + usize::from(with_values && !is_nested);
    let write = |reply: &mut Writer, field: Field<'_>| {
        if is_nested {
            reply.array(2);
        }
        reply.element(field.name);
        if with_values {
            reply.element(field.value);
        }
    };
    let fields = match (hash, picks) {
        (None, _) => Vec::new(),
        (Some(hash), Picks::Distinct(count)) => sample(hash, count),
        (Some(hash), Picks::Repeating(count)) => match draws(hash) {
            Some(draws) => {
                cx.reply.array(count * width);
                return limits::reply_repeating(cx.reply, cx.config, count, draws, write);
            }
            None => Vec::new(),
        },
    };
    cx.reply.array(fields.len() * width);
    fields.into_iter().for_each(|field| write(cx.reply, field));
    Ok(())
}

/// How many fields are tried to find out whether most of a hash has expired.
const PROBES: usize = 32;

/// Up to `count` different fields that have not expired. On a replica some nearly always have.
fn sample(hash: Live<'_>, count: usize) -> Vec<Field<'_>> {
    if !hash.hides_any() {
        return hash.stored.sample(count);
    }
    let mut shown = hash.stored.sample(count.saturating_mul(2).saturating_add(PROBES));
    shown.retain(|field| hash.shows(field));
    if shown.len() < count {
        shown = hash.fields().collect();
    }
    let count = count.min(shown.len());
    fastrand::choose_multiple(shown, count)
}

/// Endless draws among the fields that have not expired, if there are any.
fn draws<'a>(hash: Live<'a>) -> Option<Box<dyn Iterator<Item = Field<'a>> + 'a>> {
    let shows = move |field: &Field<'_>| hash.shows(field);
    if !hash.hides_any() || hash.stored.draws().take(PROBES).filter(shows).count() >= PROBES / 2 {
        return Some(Box::new(hash.stored.draws().filter(shows)));
    }
    let shown: Vec<_> = hash.fields().collect();
    let last = shown.len().checked_sub(1)?;
    Some(Box::new(std::iter::repeat_with(move || shown[fastrand::usize(..=last)])))
}
