//! Handing pending entries to another consumer.

use ruddle_datatypes::stream::{GroupMut, Pending, Progress, Stream, StreamId};
use ruddle_dispatch::Text;
use ruddle_dispatch::prelude::*;
use ruddle_resp::Writer;

use super::delivery::{Names, Turn, one_more};
use super::pending::has_idled;
use super::{id, reply_entry};

/// How many pending entries XAUTOCLAIM looks at for each that it is asked for.
const ATTEMPTS_PER_CLAIM: usize = 10;
const MAX_AUTOCLAIM_COUNT: i64 = i64::MAX / 16;

command! {
    name: "xclaim", arity: -6, flags: [WRITE, FAST], acl: [STREAM], keys: [at(1, RW | UPDATE)],
    tips: ["nondeterministic_output"],
    syntax: "key group consumer min-idle-ms id [id ...] [IDLE ms] [TIME unix-milliseconds] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]",
    summary: "Gives pending entries to a consumer, if they have been idle long enough.",
    run: xclaim,
}

fn xclaim(cx: &mut Context, mut args: Args) -> Outcome {
    let (names, now) =
        (Names { key: args.key()?, group: args.bytes()?, consumer: args.bytes()? }, cx.now());
    // A primary has settled the time already, and its clock may be ahead of ours.
    let latest_ms = if cx.is_replaying() { UnixMs::MAX } else { now };
    let stream = cx.db.read_to_write::<Stream>(names.key)?;
    let mut stream =
        stream.filter(|it| it.group(names.group).is_some()).ok_or_else(|| names.no_group())?;
    let mut claim = Claim::parse(&mut args, "XCLAIM", now)?;
    let ids = args.take(args.rest().iter().take_while(|text| id::exact(text).is_ok()).count())?;
    let last_id = claim.read_options(args, latest_ms)?;

    let mut turn = Turn::begin(&mut stream, names, cx.effects, now)?;
    let mut group = stream.group_mut(names.group).ok_or_else(|| names.no_group())?;
    let progress = group.progress();
    turn.last_delivered = progress.last_delivered.max(last_id);
    group.set_progress(Progress::new(turn.last_delivered, progress.entries_read));
    let (entries, mut claimed, mut changes) = (cx.reply.defer(), 0, 0);
    for text in ids {
        let attempt = claim.attempt(cx.reply, &mut group, &mut turn, id::exact(text)?, text);
        claimed += usize::from(attempt == Attempt::Claimed);
        changes += usize::from(attempt != Attempt::Passed);
    }
    cx.reply.finish_array(entries, claimed);
    if changes == 0 && group.progress() != progress {
        turn.propagate_progress(&group);
        changes = 1;
    }
    drop(group);
    stream.commit_quietly(changes);
    Ok(())
}

command! {
    name: "xautoclaim", arity: -6, flags: [WRITE, FAST], acl: [STREAM], keys: [at(1, RW | DELETE)],
    tips: ["nondeterministic_output"],
    syntax: "key group consumer min-idle-ms start [COUNT count] [JUSTID]",
    summary: "Scans a group's pending entries and gives the idle ones to a consumer.",
    run: xautoclaim,
}

fn xautoclaim(cx: &mut Context, mut args: Args) -> Outcome {
    let (names, now) =
        (Names { key: args.key()?, group: args.bytes()?, consumer: args.bytes()? }, cx.now());
    let mut claim = Claim::parse(&mut args, "XAUTOCLAIM", now)?;
    let (start, mut count) = (id::start(args.bytes()?)?, 100);
    while let Some(option) = args.option() {
        match &*option {
            b"COUNT" => {
                count = args.integer_or(1..=MAX_AUTOCLAIM_COUNT, Error::AutoclaimCount)? as usize
            }
            b"JUSTID" => claim.only_ids = true,
            _ => return Err(Error::Syntax),
        }
    }

    let mut stream = cx.db.read_to_write::<Stream>(names.key)?.ok_or_else(|| names.no_group())?;
    let mut turn = Turn::begin(&mut stream, names, cx.effects, now)?;
    let mut group = stream.group_mut(names.group).ok_or_else(|| names.no_group())?;
    let next_from = |group: &GroupMut, id| group.pending_from(id).next().map(|(id, _)| id);
    // The cursor comes first in the reply but is known last.
    let mut entries = cx.reply.for_part();
    let (mut cursor, mut claimed, mut deleted) = (next_from(&group, start), 0, Vec::new());
    for _ in 0..count * ATTEMPTS_PER_CLAIM {
        let Some(id) = cursor.filter(|_| claimed + deleted.len() < count) else { break };
        match claim.attempt(&mut entries, &mut group, &mut turn, id, id) {
            Attempt::Claimed => claimed += 1,
            Attempt::Dropped => deleted.push(id),
            Attempt::Passed => {}
        }
        cursor = id.next().and_then(|id| next_from(&group, id));
    }
    drop(group);
    stream.commit_quietly(claimed + deleted.len());

    cx.reply.array(3);
    cx.reply.bulk(cursor.unwrap_or_default().text());
    cx.reply.array(claimed);
    cx.reply.append(&mut entries);
    cx.reply.bulks(deleted.iter().map(|id| id.text()));
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Attempt {
    Claimed,
    /// The entry was deleted from the stream, so it is no longer pending either.
    Dropped,
    Passed,
}

/// The terms on which entries change hands.
struct Claim {
    now: UnixMs,
    min_idle_ms: i64,
    delivered_ms: UnixMs,
    deliveries: Option<u64>,
    /// Claims an entry even if it is not pending.
    is_forced: bool,
    /// Replies without the fields, which then does not count as a delivery.
    only_ids: bool,
}

impl Claim {
    fn parse(args: &mut Args, command: &'static str, now: UnixMs) -> Result<Self, Error> {
        let invalid = Error::InvalidClaimArgument("min-idle-time", command);
        let min_idle_ms = args.integer_or(i64::MIN..=i64::MAX, invalid)?.max(0);
        Ok(Self {
            now,
            min_idle_ms,
            delivered_ms: now,
            deliveries: None,
            is_forced: false,
            only_ids: false,
        })
    }

    /// Reads XCLAIM's options, and returns its `LASTID`.
    fn read_options(&mut self, mut args: Args, latest_ms: UnixMs) -> Result<StreamId, Error> {
        let integer = |args: &mut Args, name| {
            args.integer_or(i64::MIN..=i64::MAX, Error::InvalidClaimArgument(name, "XCLAIM"))
        };
        let mut last_id = StreamId::MIN;
        while let Some(option) = args.option() {
            match (&*option, args.rest()) {
                (b"FORCE", _) => self.is_forced = true,
                (b"JUSTID", _) => self.only_ids = true,
                (b"IDLE", [_, ..]) => {
                    self.delivered_ms = self.now.saturating_sub(integer(&mut args, "IDLE option")?)
                }
                (b"TIME", [_, ..]) => self.delivered_ms = integer(&mut args, "TIME option")?,
                (b"RETRYCOUNT", [_, ..]) => {
                    self.deliveries = integer(&mut args, "RETRYCOUNT option")?.try_into().ok()
                }
                (b"LASTID", [_, ..]) => last_id = id::exact(args.bytes()?)?,
                _ => return Err(Error::UnknownClaimOption(option.sent.to_vec())),
            }
        }
        // A client's clock may differ from ours, which is no reason to fail its claim.
        if !(0..=latest_ms).contains(&self.delivered_ms) {
            self.delivered_ms = self.now;
        }
        Ok(last_id)
    }

    /// Tries one entry, and replies with it if it changes hands.
    fn attempt(
        &self,
        reply: &mut Writer,
        group: &mut GroupMut,
        turn: &mut Turn,
        id: StreamId,
        spelling: impl Text,
    ) -> Attempt {
        let (entry, former_deliveries) = match (group.entry(id), group.pending(id)) {
            (None, Some(pending)) => {
                turn.propagate_claim(group, spelling, pending);
                group.acknowledge(id);
                return Attempt::Dropped;
            }
            (Some(entry), Some(pending)) if has_idled(pending, self.min_idle_ms, self.now) => {
                (entry, pending.deliveries)
            }
            (Some(entry), None) if self.is_forced => (entry, 1),
            _ => return Attempt::Passed,
        };
        let counted = if self.only_ids { former_deliveries } else { one_more(former_deliveries) };
        let deliveries = self.deliveries.unwrap_or(counted);
        let pending = Pending::new(turn.consumer, self.delivered_ms, deliveries);
        group.assign(id, pending);
        turn.delivered(group, spelling, pending);
        if self.only_ids {
            reply.bulk(id.text());
        } else {
            reply_entry(reply, &entry);
        }
        Attempt::Claimed
    }
}
