//! Several strings at once.

use ruddle_dispatch::prelude::*;

use super::set::{Condition, Options};

command! {
    name: "mget", arity: -2, flags: [READONLY, FAST], acl: [STRING], keys: [range(1, -1, 1, RO | ACCESS)],
    tips: ["request_policy:multi_shard"],
    syntax: "key [key ...]",
    summary: "Reads several strings.",
    run: mget,
}

fn mget(cx: &mut Context, args: Args) -> Outcome {
    cx.reply.array(args.len());
    cx.db.for_each_prefetched(
        args.rest(),
        |key| key,
        |db, key| {
            cx.reply.string_or_null(db.read_string(key).unwrap_or(None));
        },
    );
    Ok(())
}

command! {
    name: "mset", arity: -3, flags: [WRITE, DENYOOM], acl: [STRING], keys: [range(1, -1, 2, OW | UPDATE)],
    tips: ["request_policy:multi_shard", "response_policy:all_succeeded"],
    syntax: "key value [key value ...]",
    summary: "Writes several strings as one step.",
    run: mset,
}

fn mset(cx: &mut Context, args: Args) -> Outcome {
    set_all(cx, args.pairs()?);
    cx.reply.ok();
    Ok(())
}

fn set_all(cx: &mut Context, pairs: &[[&[u8]; 2]]) {
    cx.db.for_each_prefetched(
        pairs,
        |[key, _]| key,
        |db, [key, value]| db.open(key).set_string(value, None, Event::Set),
    );
}

command! {
    name: "msetnx", arity: -3, flags: [WRITE, DENYOOM], acl: [STRING], keys: [range(1, -1, 2, OW | INSERT)],
    syntax: "key value [key value ...]",
    summary: "Writes several strings if none of their keys exists.",
    run: msetnx,
}

fn msetnx(cx: &mut Context, args: Args) -> Outcome {
    let pairs = args.pairs()?;
    let are_absent = pairs.iter().all(|[key, _]| cx.db.peek(key).is_none());
    if are_absent {
        set_all(cx, pairs);
    }
    cx.reply.flag(are_absent);
    Ok(())
}

command! {
    name: "msetex", arity: -4, flags: [WRITE, DENYOOM], acl: [STRING], keys: [counted_pairs(1, OW | UPDATE)],
    tips: ["request_policy:multi_shard", "response_policy:all_succeeded"],
    syntax: "numkeys key value [key value ...] [NX|XX] \
        [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|KEEPTTL]",
    summary: "Writes several strings with one expiry, all or none.",
    run: msetex,
}

fn msetex(cx: &mut Context, mut args: Args) -> Outcome {
    let count = args.integer_or(1..=i32::MAX.into(), Error::InvalidKeyCount)? as usize;
    let (pairs, _) = args.take(count * 2).map_err(|_| Error::WrongPairCount)?.as_chunks();
    let options = Options::parse(cx, &mut args)?;
    if options.replies_old || options.comparison.is_some() {
        return Err(Error::Syntax);
    }
    let wants_present = match options.condition {
        Condition::Always => None,
        Condition::Absent => Some(false),
        Condition::Present => Some(true),
    };
    let deadline = options.deadline(cx.now(), args.command())?;
    let is_met = wants_present
        .is_none_or(|wanted| pairs.iter().all(|[key, _]| cx.db.peek(key).is_some() == wanted));
    for [key, value] in pairs.iter().filter(|_| is_met) {
        let mut open = cx.db.open(key);
        // The events come in the opposite order to SET's.
        let first = if deadline.is_some() { Event::Expire } else { Event::Set };
        open.set_string(value, options.expiry(&open, deadline), first);
        if deadline.is_some() {
            open.announce(Event::Set);
        }
        // As SETs, so that a server that has no MSETEX can follow.
        let mut effect = cx.effects.command("SET");
        effect.arg(key).arg(value);
        open.deadline().inspect(|deadline| _ = effect.arg("PXAT").arg(deadline));
    }
    cx.reply.flag(is_met);
    Ok(())
}
