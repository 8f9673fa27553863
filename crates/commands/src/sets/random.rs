//! Members at random. What SPOP chose is propagated as a plain removal.

use ruddle_datatypes::Set;
use ruddle_dispatch::limits;
use ruddle_dispatch::prelude::*;
use ruddle_resp::Writer;

use super::{EMPTY, reply_members};
use crate::picks::Picks;

/// The members in one propagated SREM, so that no replica is sent a huge request.
const MEMBERS_PER_EFFECT: usize = 1024;

command! {
    name: "spop", arity: -2, flags: [WRITE, FAST], acl: [SET], keys: [at(1, RW | ACCESS | DELETE)],
    tips: ["nondeterministic_output"],
    syntax: "key [count]",
    summary: "Takes members out of a set at random.",
    run: spop,
}

fn spop(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let count = match args.len() {
        0 => None,
        1 => Some(args.count()?),
        _ => return Err(Error::Syntax),
    };
    let Some(mut set) = cx.db.write::<Set>(key)? else {
        match count {
            Some(_) => cx.reply.set(0),
            None => cx.reply.null(),
        }
        return Ok(());
    };
    if count.is_some_and(|count| count >= set.len()) {
        reply_members(cx.reply, &set);
        set.commit_many(Event::SPop, set.len());
        set.delete_key();
        let is_lazy = cx.config.memory.lazyfree_lazy_server_del;
        cx.effects.command(if is_lazy { "UNLINK" } else { "DEL" }).arg(key);
        return Ok(());
    }
    count.inspect(|&count| cx.reply.set(count));
    let count = count.unwrap_or(1);
    for done in (0..count).step_by(MEMBERS_PER_EFFECT) {
        let mut effect = cx.effects.command("SREM");
        effect.arg(key);
        set.pop((count - done).min(MEMBERS_PER_EFFECT), |member| {
            cx.reply.element(member);
            effect.arg(member);
        });
    }
    set.commit_many(Event::SPop, count);
    Ok(())
}

command! {
    name: "srandmember", arity: -2, flags: [READONLY], acl: [SET], keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output"],
    syntax: "key [count]",
    summary: "Picks members of a set at random; a negative count allows repeats.",
    run: srandmember,
}

fn srandmember(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let picks = match args.len() {
        0 => None,
        1 => Some(Picks::parse(&mut args)?),
        _ => return Err(Error::Syntax),
    };
    let set = cx.db.read::<Set>(key)?.unwrap_or(&EMPTY);
    match picks {
        None => cx.reply.element_or_null(set.random()),
        Some(Picks::Repeating(count)) if !set.is_empty() => {
            cx.reply.array(count);
            limits::reply_repeating(cx.reply, cx.config, count, set.draws(), Writer::element)?;
        }
        Some(Picks::Repeating(count) | Picks::Distinct(count)) => {
            let members = set.sample(count);
            cx.reply.array(members.len());
            members.into_iter().for_each(|member| cx.reply.element(member));
        }
    }
    Ok(())
}
