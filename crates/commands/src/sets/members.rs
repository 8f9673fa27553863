//! Adding, removing and finding the members of one set.

use ruddle_datatypes::Set;
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;

use super::{EMPTY, reply_members};
use crate::keys::scan::{self, Scan};

command! {
    name: "sadd", arity: -3, flags: [WRITE, DENYOOM, FAST], acl: [SET],
    keys: [at(1, RW | INSERT)], member: 2,
    syntax: "key member [member ...]",
    summary: "Puts members in a set, and counts those that are new.",
    run: sadd,
}

fn sadd(cx: &mut Context, mut args: Args) -> Outcome {
    let mut set = cx.db.write_or_create::<Set>(args.key()?)?;
    let added = set.insert_all(args.rest(), limits::set(cx.config));
    set.commit_many(Event::SAdd, added);
    cx.reply.count(added);
    Ok(())
}

command! {
    name: "srem", arity: -3, flags: [WRITE, FAST], acl: [SET],
    keys: [at(1, RW | DELETE)], member: 2,
    syntax: "key member [member ...]",
    summary: "Takes members out of a set, and counts those that it had.",
    run: srem,
}

fn srem(cx: &mut Context, mut args: Args) -> Outcome {
    let mut removed = 0;
    if let Some(mut set) = cx.db.write::<Set>(args.key()?)? {
        removed = args.rest().iter().filter(|&&member| set.remove(member)).count();
        set.commit_many(Event::SRem, removed);
    }
    cx.reply.count(removed);
    Ok(())
}

command! {
    name: "smove", arity: 4, flags: [WRITE, FAST], acl: [SET],
    keys: [at(1, RW | ACCESS | DELETE), at(2, RW | INSERT)], member: 3,
    syntax: "source destination member",
    summary: "Takes a member out of one set and puts it in another.",
    run: smove,
}

fn smove(cx: &mut Context, mut args: Args) -> Outcome {
    let (from, to, member) = (args.key()?, args.key()?, args.bytes()?);
    let destination_fits = cx.db.peek_as::<Set>(to).map(drop);
    let Some(mut source) = cx.db.write::<Set>(from)? else {
        cx.reply.flag(false);
        return Ok(());
    };
    destination_fits?;
    let found = if from == to { source.contains(member) } else { source.remove(member) };
    if found && from != to {
        source.commit(Event::SRem);
        drop(source);
        let mut destination = cx.db.write_or_create::<Set>(to)?;
        let added = destination.insert_all(&[member], limits::set(cx.config));
        destination.commit_many(Event::SAdd, added);
    }
    cx.reply.flag(found);
    Ok(())
}

command! {
    name: "sismember", arity: 3, flags: [READONLY, FAST], acl: [SET], keys: [at(1, RO)], member: 2,
    syntax: "key member",
    summary: "Tells whether a set has a member.",
    run: sismember,
}

fn sismember(cx: &mut Context, mut args: Args) -> Outcome {
    let set = cx.db.read::<Set>(args.key()?)?.unwrap_or(&EMPTY);
    cx.reply.flag(set.contains(args.bytes()?));
    Ok(())
}

command! {
    name: "smismember", arity: -3, flags: [READONLY, FAST], acl: [SET],
    keys: [at(1, RO | ACCESS)], member: 2,
    syntax: "key member [member ...]",
    summary: "Tells which of several members a set has.",
    run: smismember,
}

fn smismember(cx: &mut Context, mut args: Args) -> Outcome {
    let set = cx.db.read::<Set>(args.key()?)?.unwrap_or(&EMPTY);
    cx.reply.array(args.len());
    args.rest().iter().for_each(|&member| cx.reply.flag(set.contains(member)));
    Ok(())
}

command! {
    name: "scard", arity: 2, flags: [READONLY, FAST], acl: [SET], keys: [at(1, RO)],
    syntax: "key",
    summary: "Counts the members of a set.",
    run: scard,
}

fn scard(cx: &mut Context, mut args: Args) -> Outcome {
    cx.reply.count(cx.db.read::<Set>(args.key()?)?.map_or(0, Set::len));
    Ok(())
}

command! {
    name: "smembers", arity: 2, flags: [READONLY], acl: [SET], keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output_order"],
    syntax: "key",
    summary: "Reads a whole set.",
    run: smembers,
}

fn smembers(cx: &mut Context, mut args: Args) -> Outcome {
    reply_members(cx.reply, cx.db.read::<Set>(args.key()?)?.unwrap_or(&EMPTY));
    Ok(())
}

command! {
    name: "sscan", arity: -3, flags: [READONLY], acl: [SET], keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output"],
    syntax: "key cursor [MATCH pattern] [COUNT count]",
    summary: "Walks through a set, a few members a call.",
    run: sscan,
}

fn sscan(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, cursor) = (args.key()?, scan::cursor(&mut args)?);
    let Some(set) = cx.db.read::<Set>(key)? else {
        scan::reply_empty(cx.reply);
        return Ok(());
    };
    let scan = Scan::parse(args, scan::no_other_option)?;
    scan.reply(cx.reply, cursor, |cursor, page| {
        set.scan(cursor, |member| {
            if let Some(items) = page.offer(scan.matches(&member.text()), 1) {
                items.element(member);
            }
        })
    });
    Ok(())
}
