//! Deleting, renaming, moving and copying keys.

use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Keyspace;

use super::inspect::count_keys;

command! {
    name: "del", arity: -2, flags: [WRITE], acl: [KEYSPACE], keys: [range(1, -1, 1, RM | DELETE)],
    tips: ["request_policy:multi_shard", "response_policy:agg_sum"],
    syntax: "key [key ...]",
    summary: "Deletes keys. Large values are freed in the background.",
    run: |cx, args| count_keys(cx, args, Keyspace::remove),
}

command! {
    name: "unlink", arity: -2, flags: [WRITE, FAST], acl: [KEYSPACE], keys: [range(1, -1, 1, RM | DELETE)],
    tips: ["request_policy:multi_shard", "response_policy:agg_sum"],
    syntax: "key [key ...]",
    summary: "The same as DEL.",
    run: |cx, args| count_keys(cx, args, Keyspace::remove),
}

command! {
    name: "rename", arity: 3, flags: [WRITE], acl: [KEYSPACE], keys: [at(1, RW | ACCESS | DELETE), at(2, OW | UPDATE)],
    syntax: "key newkey",
    summary: "Gives a key another name, replacing whatever had that name.",
    run: rename,
}

fn rename(cx: &mut Context, mut args: Args) -> Outcome {
    let (from, to) = (args.key()?, args.key()?);
    cx.db.open(from).get().ok_or(Error::NoSuchKey)?;
    if from != to {
        cx.db.rename(from, to);
    }
    cx.reply.ok();
    Ok(())
}

command! {
    name: "renamenx", arity: 3, flags: [WRITE, FAST], acl: [KEYSPACE],
    keys: [at(1, RW | ACCESS | DELETE), at(2, OW | INSERT)],
    syntax: "key newkey",
    summary: "Gives a key another name, unless that name is taken.",
    run: renamenx,
}

fn renamenx(cx: &mut Context, mut args: Args) -> Outcome {
    let (from, to) = (args.key()?, args.key()?);
    cx.db.open(from).get().ok_or(Error::NoSuchKey)?;
    let is_free = cx.db.open(to).get().is_none();
    if is_free {
        cx.db.rename(from, to);
    }
    cx.reply.flag(is_free);
    Ok(())
}

command! {
    name: "move", arity: 3, flags: [WRITE, FAST], acl: [KEYSPACE], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key db",
    summary: "Moves a key to another database, unless it exists there.",
    run: move_key,
}

fn move_key(cx: &mut Context, mut args: Args) -> Outcome {
    if cx.config.cluster.cluster_enabled {
        return Err(Error::NotInCluster("MOVE"));
    }
    let (key, target) = (args.key()?, cx.database(&mut args)?);
    if target == cx.db.selected() {
        return Err(Error::SameObject);
    }
    cx.caller.note_cluster_incompatibility();
    let can_move =
        cx.db.open(key).get().is_some() && cx.db.within(target, |db| db.open(key).get().is_none());
    if can_move {
        cx.db.move_to(key, target);
    }
    cx.reply.flag(can_move);
    Ok(())
}

command! {
    name: "copy", arity: -3, flags: [WRITE, DENYOOM], acl: [KEYSPACE], keys: [at(1, RO | ACCESS), at(2, OW | UPDATE)],
    syntax: "source destination [DB db] [REPLACE]",
    summary: "Copies a value and its expiry to another key.",
    run: copy,
}

fn copy(cx: &mut Context, mut args: Args) -> Outcome {
    let (from, to) = (args.key()?, args.key()?);
    let (mut target, mut replaces) = (cx.db.selected(), false);
    while let Some(option) = args.option() {
        match &*option {
            b"REPLACE" => replaces = true,
            b"DB" => target = cx.database(&mut args)?,
            _ => return Err(Error::Syntax),
        }
    }
    if target.get() != 0 {
        cx.caller.note_cluster_incompatibility();
    }
    if from == to && target == cx.db.selected() {
        return Err(Error::SameObject);
    }
    let can_copy = cx.db.find(from).is_some()
        && (replaces || cx.db.within(target, |db| db.open(to).get().is_none()));
    if let Some(copy) =
        cx.db.peek(from).filter(|_| can_copy).map(|entry| entry.duplicate(to, entry.deadline()))
    {
        cx.db.usage().restore(copy.view(), None, None, cx.now());
        cx.db.within(target, |db| db.open(to).set_with_usage(copy, Event::CopyTo));
    }
    cx.reply.flag(can_copy);
    Ok(())
}
