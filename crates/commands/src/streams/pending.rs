//! The entries that a group has delivered and not yet heard back about.

use ruddle_datatypes::stream::{Group, Pending, Stream, StreamId};
use ruddle_dispatch::integer;
use ruddle_dispatch::prelude::*;
use ruddle_resp::Writer;

use super::{id, reply_each};

command! {
    name: "xack", arity: -4, flags: [WRITE, FAST], acl: [STREAM], keys: [at(1, RW | UPDATE)],
    syntax: "key group id [id ...]",
    summary: "Marks entries as dealt with by a group.",
    run: xack,
}

fn xack(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, group, mut acknowledged) = (args.key()?, args.bytes()?, 0);
    if let Some(mut stream) = cx.db.read_to_write::<Stream>(key)? {
        if let Some(mut group) = stream.group_mut(group) {
            acknowledged = id::all_exact(args.rest())?.filter(|&id| group.acknowledge(id)).count();
        }
        stream.commit_quietly(acknowledged);
    }
    cx.reply.count(acknowledged);
    Ok(())
}

command! {
    name: "xpending", arity: -3, flags: [READONLY], acl: [STREAM], keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output"],
    syntax: "key group [[IDLE min-idle-ms] start end count [consumer]]",
    summary: "Sums up or lists the entries that a group has yet to acknowledge.",
    run: xpending,
}

fn xpending(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name, now) = (args.key()?, args.bytes()?, cx.now());
    let filter = match args.len() {
        0 => None,
        3..=6 => Some(Filter::parse(args)?),
        _ => return Err(Error::Syntax),
    };
    let group = cx.db.read::<Stream>(key)?.and_then(|stream| stream.group(name));
    let group = group.ok_or_else(|| Error::NoStreamOrGroup(key.to_vec(), name.to_vec()))?;
    let Some(filter) = filter else {
        reply_summary(cx.reply, group);
        return Ok(());
    };
    match filter.consumer.map(|name| group.find_consumer(name)) {
        None => filter.reply(cx.reply, group, group.pending_from(filter.start), now),
        Some(None) => cx.reply.array(0),
        Some(Some(consumer)) => {
            let held = group.consumer(consumer).pending_from(filter.start);
            filter.reply(
                cx.reply,
                group,
                held.filter_map(|id| Some((id, group.pending(id)?))),
                now,
            );
        }
    }
    Ok(())
}

fn reply_summary(reply: &mut Writer, group: &Group) {
    let bounds = group.pending_bounds();
    reply.array(4);
    reply.count(group.pending_len());
    reply.bulk_or_null(bounds.as_ref().map(|ids| ids.start().text()));
    reply.bulk_or_null(bounds.as_ref().map(|ids| ids.end().text()));
    if bounds.is_none() {
        return reply.null_array();
    }
    reply_each(reply, group.consumers().filter(|it| it.pending_len() > 0), |reply, consumer| {
        reply.array(2);
        reply.bulk(consumer.name());
        reply.bulk_integer(consumer.pending_len() as i64);
    });
}

/// Whether an entry has gone undelivered for `min_idle_ms`. Any has for 0, even if the clock went back,
/// and one without an owner has for any time.
pub(super) fn has_idled(pending: Pending, min_idle_ms: i64, now: UnixMs) -> bool {
    min_idle_ms == 0
        || pending.consumer.is_none()
        || now.saturating_sub(pending.delivered_ms) >= min_idle_ms
}

struct Filter<'a> {
    min_idle_ms: i64,
    start: StreamId,
    end: StreamId,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Filter<'a> {
    fn parse(mut args: Args<'a>) -> Result<Self, Error> {
        let min_idle_ms = if args.flag("IDLE") { args.integer()? } else { 0 };
        let (start, end, count) = (args.bytes()?, args.bytes()?, args.bytes()?);
        let count = integer(count)?.max(0) as usize;
        Ok(Self {
            min_idle_ms,
            count,
            start: id::start(start)?,
            end: id::end(end)?,
            consumer: args.optional(),
        })
    }

    fn reply(
        &self,
        reply: &mut Writer,
        group: &Group,
        candidates: impl Iterator<Item = (StreamId, Pending)>,
        now: UnixMs,
    ) {
        let matches = candidates
            .take_while(|&(id, _)| id <= self.end)
            .filter(|&(_, pending)| has_idled(pending, self.min_idle_ms, now));
        reply_each(reply, matches.take(self.count), |reply, (id, pending)| {
            reply.array(4);
            reply.bulk(id.text());
            reply.bulk(group.holder(pending).unwrap_or_default());
            let idle_ms = now.saturating_sub(pending.delivered_ms).max(0);
            reply.integer(if pending.consumer.is_some() { idle_ms } else { -1 });
            reply.integer(pending.deliveries as i64);
        });
    }
}
