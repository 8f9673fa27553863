//! XINFO: describing a stream, its groups and their consumers.

use ruddle_datatypes::stream::{
    Consumer, Entry, Group, Idempotency, IdempotencyLimits, Stream, StreamId,
};
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{container, help, limits};
use ruddle_resp::Writer;

use super::group::no_group;
use super::{limit_or_all, reply_each, reply_entries, reply_entry};

/// How much of each list `FULL` shows unless it is given a count.
const DEFAULT_FULL_COUNT: usize = 10;

command! {
    name: "xinfo", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Describes streams, groups and consumers.",
    run: container,
}

command! {
    name: "xinfo|help", arity: 2, flags: [LOADING, STALE], acl: [STREAM],
    syntax: "",
    summary: "Lists the subcommands.",
    run: help,
}

command! {
    name: "xinfo|stream", arity: -3, flags: [READONLY], acl: [STREAM], keys: [at(2, RO | ACCESS)],
    syntax: "key [FULL [COUNT count]]",
    summary: "Describes a stream, and with FULL all that it holds.",
    run: stream,
}

fn stream(cx: &mut Context, mut args: Args) -> Outcome {
    let stream = cx.db.read::<Stream>(args.key()?)?.ok_or(Error::NoSuchKey)?;
    let full_count = match args.len() {
        0 => None,
        1 if args.flag("FULL") => Some(DEFAULT_FULL_COUNT),
        3 if args.flag("FULL") && args.flag("COUNT") => match args.integer()? {
            ..0 => Some(DEFAULT_FULL_COUNT),
            count => Some(limit_or_all(count)),
        },
        _ => return Err(args.wrong_subcommand_use()),
    };

    let (reply, history) = (&mut *cx.reply, stream.history());
    reply.map(if full_count.is_some() { 15 } else { 16 });
    reply.field("length").count(stream.len());
    reply.field("radix-tree-keys").count(stream.node_count());
    reply.field("radix-tree-nodes").count(stream.node_count() + 1);
    reply.field("last-generated-id").bulk(history.last_id.text());
    reply.field("max-deleted-entry-id").bulk(history.max_deleted_id.text());
    reply.field("entries-added").integer(history.entries_added as i64);
    reply.field("recorded-first-entry-id").bulk(stream.first_id().text());
    reply_idempotency(reply, stream.idempotency(), limits::idempotency(cx.config));
    let mut entries = stream.range(StreamId::MIN..=StreamId::MAX);
    if let Some(count) = full_count {
        reply_entries(reply.field("entries"), entries.take(count));
        reply_each(reply.field("groups"), stream.groups(), |reply, (name, group)| {
            reply_whole_group(reply, stream, name, group, count);
        });
    } else {
        reply.field("groups").count(stream.groups().len());
        reply_entry_or_null(reply.field("first-entry"), entries.next());
        reply_entry_or_null(reply.field("last-entry"), stream.last_entry());
    }
    Ok(())
}

command! {
    name: "xinfo|groups", arity: 3, flags: [READONLY], acl: [STREAM], keys: [at(2, RO | ACCESS)],
    syntax: "key",
    summary: "Describes the groups of a stream.",
    run: groups,
}

fn groups(cx: &mut Context, mut args: Args) -> Outcome {
    let stream = cx.db.read::<Stream>(args.key()?)?.ok_or(Error::NoSuchKey)?;
    reply_each(cx.reply, stream.groups(), |reply, (name, group)| {
        reply.map(6);
        reply.field("name").bulk(name);
        reply.field("consumers").count(group.consumers().len());
        reply.field("pending").count(group.pending_len());
        reply_progress(reply, stream, group);
    });
    Ok(())
}

command! {
    name: "xinfo|consumers", arity: 4, flags: [READONLY], acl: [STREAM], keys: [at(2, RO | ACCESS)],
    tips: ["nondeterministic_output"],
    syntax: "key group",
    summary: "Describes the consumers of a group.",
    run: consumers,
}

fn consumers(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name, now) = (args.key()?, args.bytes()?, cx.now());
    let stream = cx.db.read::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    let group = stream.group(name).ok_or_else(|| no_group(key, name))?;
    reply_each(cx.reply, group.consumers(), |reply, consumer| {
        let activity = consumer.activity();
        reply.map(4);
        reply.field("name").bulk(consumer.name());
        reply.field("pending").count(consumer.pending_len());
        reply.field("idle").integer(now.saturating_sub(activity.seen_ms).max(0));
        reply.field("inactive").integer(activity.active_ms.map_or(-1, |at| now.saturating_sub(at)));
    });
    Ok(())
}

/// Writes six fields of a map. A stream without the state shows the limits that it would take.
fn reply_idempotency(reply: &mut Writer, state: Option<&Idempotency>, defaults: IdempotencyLimits) {
    let limits = state.map_or(defaults, Idempotency::limits);
    reply.field("idmp-duration").integer(limits.duration_secs.into());
    reply.field("idmp-maxsize").integer(limits.max_records.into());
    reply.field("pids-tracked").count(state.map_or(0, Idempotency::producer_count));
    reply.field("iids-tracked").count(state.map_or(0, Idempotency::record_count));
    reply.field("iids-added").integer(state.map_or(0, |it| it.counts().added as i64));
    reply.field("iids-duplicates").integer(state.map_or(0, |it| it.counts().duplicates as i64));
}

/// Writes three fields of a map.
fn reply_progress(reply: &mut Writer, stream: &Stream, group: &Group) {
    let progress = group.progress();
    reply.field("last-delivered-id").bulk(progress.last_delivered.text());
    let entries_read = progress.entries_read.map(|read| read as i64);
    for (name, number) in [("entries-read", entries_read), ("lag", stream.lag(progress))] {
        match number {
            Some(number) => reply.field(name).integer(number),
            None => reply.field(name).null(),
        }
    }
}

fn reply_whole_group(
    reply: &mut Writer,
    stream: &Stream,
    name: &[u8],
    group: &Group,
    count: usize,
) {
    reply.map(8);
    reply.field("name").bulk(name);
    reply_progress(reply, stream, group);
    reply.field("pel-count").count(group.pending_len());
    reply.field("nacked-count").count(group.released_len());
    let pending = group.pending_from(StreamId::MIN).take(count);
    reply_each(reply.field("pending"), pending, |reply, (id, pending)| {
        reply.array(4);
        reply.bulk(id.text());
        reply.bulk(group.holder(pending).unwrap_or_default());
        reply.integer(pending.delivered_ms);
        reply.integer(pending.deliveries as i64);
    });
    reply_each(reply.field("consumers"), group.consumers(), |reply, consumer| {
        reply_whole_consumer(reply, group, consumer, count);
    });
}

fn reply_whole_consumer(reply: &mut Writer, group: &Group, consumer: &Consumer, count: usize) {
    reply.map(5);
    reply.field("name").bulk(consumer.name());
    reply.field("seen-time").integer(consumer.activity().seen_ms);
    reply.field("active-time").integer(consumer.activity().active_ms.unwrap_or(-1));
    reply.field("pel-count").count(consumer.pending_len());
    let held = consumer.pending_from(StreamId::MIN).filter_map(|id| Some((id, group.pending(id)?)));
    reply_each(reply.field("pending"), held.take(count), |reply, (id, pending)| {
        reply.array(3);
        reply.bulk(id.text());
        reply.integer(pending.delivered_ms);
        reply.integer(pending.deliveries as i64);
    });
}

fn reply_entry_or_null(reply: &mut Writer, entry: Option<Entry>) {
    match entry {
        Some(entry) => reply_entry(reply, &entry),
        None => reply.null(),
    }
}
