//! Reading what is new in several streams, alone or as one of a group, and waiting for it.

use ruddle_datatypes::stream::{Entry, GroupMut, Pending, Stream, StreamId};
use ruddle_dispatch::keys::{ACCESS, KeyFlags, RO};
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{Block, BlockingOutcome, Keyword, Progress, Timeout, Wake};
use ruddle_keyspace::Type;
use ruddle_resp::{Deferred, Protocol, Writer};

use super::delivery::{Names, Turn, one_more};
use super::{id, limit_or_all, reply_entries, reply_entry, reply_id_and_fields};

/// A blocked read that claims looks again after its idle time even if nothing is pending, since an
/// entry can become so without waking it. This is the least that it waits then.
const MIN_CLAIM_RETRY_MS: i64 = 1000;

command! {
    name: "xread", arity: -4, flags: [READONLY, BLOCKING], acl: [STREAM],
    keys: [after("STREAMS", 1, -1, 2, RO | ACCESS)],
    find_keys: find_keys,
    syntax: "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id|$|+ [id|$|+ ...]",
    summary: "Reads the entries after given IDs, or waits for some.",
    run_or_block: xread,
}

fn xread<'a>(cx: &mut Context, args: Args<'a>) -> BlockingOutcome<'a> {
    let query = Query::parse(args, Reader::Alone, cx.now())?;
    let (streams, mut served) = (cx.reply.defer(), 0);
    for (key, text) in query.streams() {
        let stream = cx.db.read::<Stream>(key)?;
        let first = match text {
            b"$" => None,
            b"+" => stream.and_then(Stream::last_entry).map(|entry| entry.id()),
            b">" => return Err(Error::NewEntriesIdWithoutGroup),
            _ => id::exact(text)?.next(),
        };
        let Some((stream, first)) = stream.zip(first) else { continue };
        let mut entries = stream.range(first..=StreamId::MAX).take(query.count).peekable();
        if first <= stream.history().last_id && entries.peek().is_some() {
            reply_stream_name(cx.reply, key);
            reply_entries(cx.reply, entries);
            served += 1;
        }
    }
    let Some(timeout) = query.timeout.filter(|_| served == 0) else {
        finish_streams(cx.reply, streams, served);
        return Ok(Progress::Done);
    };

    // `$` has to go on meaning the ID that is last now.
    let last_id = |key| cx.db.peek_as::<Stream>(key).ok().flatten().map(|it| it.history().last_id);
    let mut request: Vec<_> = args.request().iter().map(|word| word.to_vec()).collect();
    for (id, key) in request.iter_mut().rev().zip(query.keys.iter().rev()) {
        if id == b"$" {
            *id = last_id(key).unwrap_or_default().text().to_vec();
        }
    }
    let block = Block::on(query.keys, Wake::Value(Type::Stream), timeout);
    Ok(Progress::Blocked(Block { request: Some(request), ..block }))
}

command! {
    name: "xreadgroup", arity: -7, flags: [WRITE, BLOCKING], acl: [STREAM],
    keys: [after("STREAMS", 4, -1, 2, RO | ACCESS)],
    find_keys: find_keys,
    syntax: "GROUP group consumer [COUNT count] [BLOCK milliseconds] [CLAIM min-idle-ms] [NOACK] STREAMS key [key ...] id|> [id|> ...]",
    summary: "Gives a consumer entries that its group has not read, or shows it those that it holds.",
    run_or_block: xreadgroup,
}

fn xreadgroup<'a>(cx: &mut Context, args: Args<'a>) -> BlockingOutcome<'a> {
    let now = cx.now();
    let query = Query::parse(args, Reader::InGroup, now)?;
    let (group, consumer) = query.member.ok_or(Error::MissingGroupOption)?;
    for (key, text) in query.streams() {
        if cx.db.read::<Stream>(key)?.and_then(|stream| stream.group(group)).is_none() {
            return Err(Error::NoStreamOrGroupToRead(key.to_vec(), group.to_vec()));
        }
        history_start(text)?;
    }

    let (streams, mut served, mut retry_at) = (cx.reply.defer(), 0, None);
    for (key, text) in query.streams() {
        let names = Names { key, group, consumer };
        let mut stream = cx.db.write::<Stream>(key)?.ok_or_else(|| names.no_group())?;
        let mut turn = Turn::begin(&mut stream, names, cx.effects, now)?;
        let mut group = stream.group_mut(group).ok_or_else(|| names.no_group())?;
        let start = cx.reply.mark();
        reply_stream_name(cx.reply, key);
        if let Some(first) = history_start(text)? {
            redeliver(cx.reply, &mut group, &mut turn, first, query.count, now);
        } else if deliver_new(cx.reply, &mut group, &mut turn, &query, now) {
            drop(group);
            stream.commit_quietly(1);
        } else {
            cx.reply.rollback(start);
            if let Some(min_idle_ms) = query.claim_idle_ms.filter(|_| query.timeout.is_some()) {
                let next = next_claim_time(&mut group, min_idle_ms, now);
                retry_at = Some(next.min(retry_at.unwrap_or(next)));
            }
            continue;
        }
        served += 1;
    }
    if let Some(timeout) = query.timeout.filter(|_| served == 0) {
        let block = Block::on(query.keys, Wake::AnyChange, timeout);
        return Ok(Progress::Blocked(Block { retry_at, ..block }));
    }
    finish_streams(cx.reply, streams, served);
    Ok(Progress::Done)
}

/// Where a consumer's own pending entries are to be read from, or `None` for new entries.
fn history_start(text: &[u8]) -> Result<Option<StreamId>, Error> {
    match text {
        b">" => Ok(None),
        b"$" => Err(Error::MeaninglessGroupId("$")),
        b"+" => Err(Error::MeaninglessGroupId("+")),
        _ => Ok(id::exact(text)?.next()),
    }
}

/// Replies with the entries that the query claims and then those that the group has not read, and says
/// whether there were any.
fn deliver_new(
    reply: &mut Writer,
    group: &mut GroupMut,
    turn: &mut Turn,
    query: &Query,
    now: UnixMs,
) -> bool {
    let (entries, pending) = (reply.defer(), Pending::new(turn.consumer, now, 1));
    let claim = |min_idle_ms| claim_idle(reply, group, turn, min_idle_ms, query.count, now);
    let claimed = query.claim_idle_ms.map_or(0, claim);
    let count = group.read_new(query.count - claimed, |group, entry| {
        if query.claim_idle_ms.is_some() {
            reply_entry_with_past(reply, &entry, 0, 0);
        } else {
            reply_entry(reply, &entry);
        }
        if query.awaits_acknowledgement {
            group.assign(entry.id(), pending);
            turn.delivered(group, entry.id(), pending);
        }
    });
    reply.finish_array(entries, claimed + count);
    if count > 0 {
        turn.propagate_progress(group);
    }
    claimed + count > 0
}

/// Gives the consumer up to `limit` pending entries that have idled, and says how many.
fn claim_idle(
    reply: &mut Writer,
    group: &mut GroupMut,
    turn: &mut Turn,
    min_idle_ms: i64,
    limit: usize,
    now: UnixMs,
) -> usize {
    let idle_ms = |pending: Pending| now.saturating_sub(pending.delivered_ms).max(0);
    let idle = group.claimable().take_while(|&(_, pending)| idle_ms(pending) >= min_idle_ms);
    let idle: Vec<_> = idle.take(limit).collect();
    for (entry, former) in &idle {
        reply_entry_with_past(reply, entry, idle_ms(*former), former.deliveries);
        let pending = Pending::new(turn.consumer, now, one_more(former.deliveries));
        group.assign(entry.id(), pending);
        turn.delivered(group, entry.id(), pending);
    }
    idle.len()
}

/// When a group in which no entry has idled for `min_idle_ms` may first have one.
fn next_claim_time(group: &mut GroupMut, min_idle_ms: i64, now: UnixMs) -> UnixMs {
    match group.claimable().next() {
        Some((_, longest_idle)) => longest_idle.delivered_ms.saturating_add(min_idle_ms),
        None => now.saturating_add(min_idle_ms.max(MIN_CLAIM_RETRY_MS)),
    }
}

/// An entry as `CLAIM` shows it, with its idle time and its deliveries before this one.
fn reply_entry_with_past(reply: &mut Writer, entry: &Entry, idle_ms: i64, deliveries: u64) {
    reply.array(4);
    reply_id_and_fields(reply, entry);
    reply.integer(idle_ms);
    reply.integer(deliveries as i64);
}

/// Replies with the entries that the consumer holds. One that was deleted has a null for its fields.
fn redeliver(
    reply: &mut Writer,
    group: &mut GroupMut,
    turn: &mut Turn,
    first: StreamId,
    count: usize,
    now: UnixMs,
) {
    let held: Vec<_> = group.consumer(turn.consumer).pending_from(first).take(count).collect();
    reply.array(held.len());
    for id in held {
        if let Some((entry, pending)) = group.entry(id).zip(group.pending(id)) {
            reply_entry(reply, &entry);
            let pending = Pending::new(turn.consumer, now, one_more(pending.deliveries));
            group.assign(id, pending);
            turn.propagate_claim(group, id, pending);
        } else {
            reply.array(2);
            reply.bulk(id.text());
            reply.null_array();
        }
    }
}

/// The streams are a map in RESP3, but in RESP2 an array of pairs rather than a flat one.
fn reply_stream_name(reply: &mut Writer, key: &[u8]) {
    if reply.protocol() == Protocol::Resp2 {
        reply.array(2);
    }
    reply.bulk(key);
}

fn finish_streams(reply: &mut Writer, streams: Deferred, count: usize) {
    match reply.protocol() {
        _ if count == 0 => reply.null_array(),
        Protocol::Resp2 => reply.finish_array(streams, count),
        Protocol::Resp3 => reply.finish_map(streams, count),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reader {
    Alone,
    InGroup,
}

struct Query<'a> {
    keys: &'a [&'a [u8]],
    ids: &'a [&'a [u8]],
    count: usize,
    timeout: Option<Timeout>,
    /// The group and the consumer.
    member: Option<(&'a [u8], &'a [u8])>,
    awaits_acknowledgement: bool,
    /// Pending entries that have been idle for this long come before new ones.
    claim_idle_ms: Option<i64>,
}

impl<'a> Query<'a> {
    fn parse(mut args: Args<'a>, reader: Reader, now: UnixMs) -> Result<Self, Error> {
        let (mut count, mut timeout, mut member, mut awaits_acknowledgement) =
            (usize::MAX, None, None, true);
        let mut claim_idle_ms = None;
        let only_in_group = |option| {
            (reader == Reader::InGroup).then_some(()).ok_or(Error::GroupOptionInXread(option))
        };
        loop {
            match &*args.keyword()? {
                b"COUNT" => count = limit_or_all(args.integer()?),
                b"BLOCK" => timeout = Some(Timeout::millis(args.bytes()?, now)?),
                b"GROUP" => {
                    member = Some((args.bytes()?, args.bytes()?));
                    only_in_group("GROUP")?;
                }
                b"NOACK" => {
                    awaits_acknowledgement = false;
                    only_in_group("NOACK")?;
                }
                b"CLAIM" if !args.is_empty() => {
                    only_in_group("CLAIM")?;
                    match args.integer_or(i64::MIN..=i64::MAX, Error::IdleTimeNotInteger)? {
                        ..0 => return Err(Error::NegativeIdleTime),
                        idle_ms => claim_idle_ms = Some(idle_ms),
                    }
                }
                b"STREAMS" if !args.is_empty() => break,
                _ => return Err(Error::Syntax),
            }
        }
        let (keys, ids) = args.rest().split_at(args.len() / 2);
        if keys.len() != ids.len() {
            let choices = if reader == Reader::Alone { ", '+', or '$'" } else { " or '>'" };
            return Err(Error::UnbalancedStreams(args.command(), choices));
        }
        Ok(Self { keys, ids, count, timeout, member, awaits_acknowledgement, claim_idle_ms })
    }

    fn streams(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        self.keys.iter().copied().zip(self.ids.iter().copied())
    }
}

/// Steps over the options, because a group or a consumer may itself be called `STREAMS`.
fn find_keys(request: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    let mut at = 1;
    while let Some(option) = request.get(at) {
        at += match &*Keyword::new(option) {
            b"NOACK" => 1,
            b"COUNT" | b"BLOCK" | b"CLAIM" => 2,
            b"GROUP" => 3,
            b"STREAMS" if (request.len() - at - 1).is_multiple_of(2) => {
                let count = (request.len() - at - 1) / 2;
                return (at + 1..=at + count).for_each(|position| visit(position, RO | ACCESS));
            }
            _ => return,
        };
    }
}
