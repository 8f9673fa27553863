//! Finding out what is allowed, and what was refused.

use super::sole_option;
use crate::acl::log::Entry;
use crate::engine::Nesting;
use crate::prelude::*;

const DEFAULT_LOG_ENTRIES: i64 = 10;

command! {
    name: "acl|cat", arity: -2, flags: [NOSCRIPT, LOADING, STALE], acl: [],
    syntax: "[category]",
    summary: "Names the categories, or the commands in one.",
    run: cat,
}

fn cat(cx: &mut Engine, args: Args) -> Outcome {
    match sole_option(args)? {
        None => cx.reply.bulks(cx.table.category_names()),
        Some(name) => {
            let unknown = || Error::UnknownCategory(name[..name.len().min(128)].to_vec());
            let members = cx.table.category(name).ok_or_else(unknown)?;
            cx.reply.bulks(members.iter().map(|command| command.name));
        }
    }
    Ok(())
}

command! {
    name: "acl|dryrun", arity: -4, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    syntax: "username command [argument ...]",
    summary: "Tells whether a user may run a command, without running it.",
    run: dryrun,
}

fn dryrun(cx: &mut Engine, mut args: Args) -> Outcome {
    let (name, argv) = (args.bytes()?, args.rest());
    let user = cx.acl.user(name).ok_or_else(|| Error::NoSuchUser(name.to_vec()))?;
    let command = cx.table.lookup(argv).ok_or_else(|| Error::NoSuchCommand(argv[0].to_vec()))?;
    if !command.accepts(argv.len()) {
        return Err(Error::WrongArity(command.name));
    }
    match user.check(command, argv, cx.db.selected()) {
        Ok(()) => cx.reply.ok(),
        Err(denial) => cx.reply.bulk(denial.explain(name, command, argv)),
    }
    Ok(())
}

command! {
    name: "acl|log", arity: -2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    syntax: "[count|RESET]",
    summary: "Returns the latest refusals and failed logins, or forgets them.",
    run: log,
}

fn log(cx: &mut Engine, args: Args) -> Outcome {
    let option = sole_option(args)?;
    if option.is_some_and(|option| option.eq_ignore_ascii_case(b"reset")) {
        cx.acl.log.entries.clear();
        cx.reply.ok();
        return Ok(());
    }
    let wanted = option.map_or(Ok(DEFAULT_LOG_ENTRIES), ruddle_dispatch::integer)?;
    let (now, reply) = (cx.now(), &mut cx.reply);
    let entries = cx.acl.log.entries.iter().take(usize::try_from(wanted).unwrap_or(0));
    reply.array(entries.len());
    for Entry { refused, id, count, created, updated, client_info } in entries {
        reply.map(10);
        reply.field("count").integer(*count as i64);
        reply.field("reason").bulk(refused.reason.name());
        reply.field("context").bulk(match refused.context {
            Nesting::None => "toplevel",
            Nesting::Transaction => "multi",
            Nesting::Script => "lua",
        });
        reply.field("object").bulk(&refused.object);
        reply.field("username").bulk(&refused.username);
        reply.field("age-seconds").double((now - updated) as f64 / 1000.0);
        reply.field("client-info").bulk(client_info);
        reply.field("entry-id").integer(*id as i64);
        reply.field("timestamp-created").integer(*created);
        reply.field("timestamp-last-updated").integer(*updated);
    }
    Ok(())
}
