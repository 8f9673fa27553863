//! Reading a whole string, and changing its key in the same step.

use ruddle_dispatch::prelude::*;

use crate::keys::expire::{TimeOption, expire_at};

command! {
    name: "get", arity: 2, flags: [READONLY, FAST], acl: [STRING], keys: [at(1, RO | ACCESS)],
    syntax: "key",
    summary: "Reads a string.",
    run: get,
}

fn get(cx: &mut Context, mut args: Args) -> Outcome {
    cx.reply.string_or_null(cx.db.read_string(args.key()?)?);
    Ok(())
}

command! {
    name: "getdel", arity: 2, flags: [WRITE, FAST], acl: [STRING], keys: [at(1, RW | ACCESS | DELETE)],
    syntax: "key",
    summary: "Reads a string and deletes it.",
    run: getdel,
}

fn getdel(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let mut open = cx.db.open(key);
    cx.reply.string_or_null(open.read_string()?);
    if open.remove(Event::Del) {
        cx.effects.command("DEL").arg(key);
    }
    Ok(())
}

command! {
    name: "getex", arity: -2, flags: [WRITE, FAST], acl: [STRING], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|PERSIST]",
    summary: "Reads a string and changes when it expires.",
    run: getex,
}

fn getex(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, now) = (args.key()?, cx.now());
    let (mut time, mut persist) = (None, false);
    while let Some(option) = args.option() {
        match &*option {
            b"PERSIST" if time.is_none() => persist = true,
            _ if !persist => time = Some(TimeOption::parse(&option, time, &mut args)?),
            _ => return Err(Error::Syntax),
        }
    }
    let removes_past = cx.removes_past_deadlines();
    let mut open = cx.db.open(key);
    let string = open.read_string()?;
    cx.reply.string_or_null(string);
    if string.is_none() {
        return Ok(());
    }
    if let Some(time) = time {
        let deadline = time.deadline(now, args.command())?;
        expire_at(&mut open, cx.effects, deadline, removes_past && deadline <= now, &[]);
    } else if persist && open.deadline().is_some() {
        open.set_deadline(None);
        cx.effects.command("PERSIST").arg(key);
    }
    Ok(())
}
