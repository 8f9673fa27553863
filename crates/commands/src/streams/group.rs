//! XGROUP: making, moving and removing groups and their consumers.

use ruddle_datatypes::stream::{Activity, Group, Progress, Stream};
use ruddle_dispatch::effects::Effects;
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{container, help};
use ruddle_keyspace::{Keyspace, Write};

use super::id;

command! {
    name: "xgroup", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Manages the consumer groups of a stream.",
    run: container,
}

command! {
    name: "xgroup|help", arity: 2, flags: [LOADING, STALE], acl: [STREAM],
    syntax: "",
    summary: "Lists the subcommands.",
    run: help,
}

command! {
    name: "xgroup|create", arity: -5, flags: [WRITE, DENYOOM], acl: [STREAM], keys: [at(2, RW | INSERT)],
    syntax: "key group id|$ [MKSTREAM] [ENTRIESREAD entries-read]",
    summary: "Makes a group that reads on from an ID.",
    run: create,
}

fn create(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name, position) = (args.key()?, args.bytes()?, args.bytes()?);
    let (has_too_many, mut may_create, mut entries_read) = (args.len() > 3, false, None);
    while !args.is_empty() {
        if args.flag("MKSTREAM") {
            may_create = true;
        } else {
            entries_read = parse_entries_read(&mut args)?;
        }
    }
    let mut stream = if may_create { cx.db.write_or_create(key)? } else { open(cx.db, key)? };
    if has_too_many {
        return Err(args.wrong_subcommand_use());
    }
    let last_delivered =
        if position == b"$" { stream.history().last_id } else { id::exact(position)? };
    let (asked, entries_read) = (entries_read, at_most_added(entries_read, &stream));
    if !stream.add_group(name, Group::new(Progress::new(last_delivered, entries_read))) {
        return Err(Error::GroupExists);
    }
    stream.commit(Event::XGroupCreate);
    propagate_if_lowered(cx.effects, args, asked, entries_read);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "xgroup|setid", arity: -5, flags: [WRITE], acl: [STREAM], keys: [at(2, RW | UPDATE)],
    syntax: "key group id|$ [ENTRIESREAD entries-read]",
    summary: "Sets the ID that a group reads on from.",
    run: setid,
}

fn setid(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name, position) = (args.key()?, args.bytes()?, args.bytes()?);
    let (has_too_many, mut entries_read) = (args.len() > 2, None);
    while !args.is_empty() {
        entries_read = parse_entries_read(&mut args)?;
    }
    let mut stream = open(cx.db, key)?;
    let last_id = stream.history().last_id;
    let (asked, entries_read) = (entries_read, at_most_added(entries_read, &stream));
    let mut group = stream.group_mut(name).ok_or_else(|| no_group(key, name))?;
    if has_too_many {
        return Err(args.wrong_subcommand_use());
    }
    let last_delivered = if position == b"$" { last_id } else { id::bound(position, 0)? };
    group.set_progress(Progress::new(last_delivered, entries_read));
    drop(group);
    stream.commit(Event::XGroupSetId);
    propagate_if_lowered(cx.effects, args, asked, entries_read);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "xgroup|destroy", arity: 4, flags: [WRITE], acl: [STREAM], keys: [at(2, RW | DELETE)],
    syntax: "key group",
    summary: "Removes a group with its consumers and pending entries.",
    run: destroy,
}

fn destroy(cx: &mut Context, mut args: Args) -> Outcome {
    let mut stream = open(cx.db, args.key()?)?;
    let existed = stream.remove_group(args.bytes()?);
    stream.commit_many(Event::XGroupDestroy, existed.into());
    cx.reply.flag(existed);
    Ok(())
}

command! {
    name: "xgroup|createconsumer", arity: 5, flags: [WRITE, DENYOOM], acl: [STREAM], keys: [at(2, RW | INSERT)],
    syntax: "key group consumer",
    summary: "Adds a consumer to a group.",
    run: create_consumer,
}

fn create_consumer(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name, consumer) = (args.key()?, args.bytes()?, args.bytes()?);
    let activity = Activity::new(cx.now(), None);
    let mut stream = open(cx.db, key)?;
    let added =
        stream.group_mut(name).ok_or_else(|| no_group(key, name))?.add_consumer(consumer, activity);
    stream.commit_many(Event::XGroupCreateConsumer, added.is_some().into());
    cx.reply.flag(added.is_some());
    Ok(())
}

command! {
    name: "xgroup|delconsumer", arity: 5, flags: [WRITE], acl: [STREAM], keys: [at(2, RW | DELETE)],
    syntax: "key group consumer",
    summary: "Removes a consumer and forgets the entries that it holds.",
    run: delete_consumer,
}

fn delete_consumer(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name, consumer) = (args.key()?, args.bytes()?, args.bytes()?);
    let mut stream = open(cx.db, key)?;
    let held = stream.group_mut(name).ok_or_else(|| no_group(key, name))?.remove_consumer(consumer);
    stream.commit_many(Event::XGroupDelConsumer, held.is_some().into());
    cx.reply.count(held.unwrap_or(0));
    Ok(())
}

fn open<'a>(db: &'a mut Keyspace, key: &'a [u8]) -> Result<Write<'a, Stream>, Error> {
    db.write(key)?.ok_or(Error::GroupNeedsStream)
}

pub(super) fn no_group(key: &[u8], group: &[u8]) -> Error {
    Error::NoGroup(group.to_vec(), key.to_vec())
}

/// Reads `ENTRIESREAD` and its value, of which -1 means unknown.
fn parse_entries_read(args: &mut Args) -> Result<Option<u64>, Error> {
    if !args.flag("ENTRIESREAD") || args.is_empty() {
        return Err(args.wrong_subcommand_use());
    }
    match args.integer()? {
        ..-1 => Err(Error::InvalidEntriesRead),
        read => Ok(read.try_into().ok()),
    }
}

fn at_most_added(entries_read: Option<u64>, stream: &Stream) -> Option<u64> {
    entries_read.map(|read| read.min(stream.history().entries_added))
}

/// Valkey and Redis 7 would keep the number of entries read that was `asked` for.
fn propagate_if_lowered(effects: &mut Effects, args: Args, asked: Option<u64>, kept: Option<u64>) {
    if let Some(kept) = kept.filter(|_| asked != kept) {
        let (head, options) = args.request().split_at(5);
        let may_create = options.iter().find(|word| word.eq_ignore_ascii_case(b"MKSTREAM"));
        let mut effect = effects.command("XGROUP");
        effect.args(&head[1..]).args(may_create).arg("ENTRIESREAD").arg(kept as i64);
    }
}
