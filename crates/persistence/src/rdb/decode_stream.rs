//! Reading a stream with its consumer groups.
//!
//! The second layout added the counters behind a group's lag, the third a consumer's last
//! successful read, the fourth idempotent producers and the fifth pending entries without an owner.
//! What an older file lacks is estimated as Redis does.

use std::ops::RangeInclusive;

use ruddle_datatypes::Stream;
use ruddle_datatypes::stream::{
    Activity, Group, History, IdempotencyCounts, IdempotencyLimits, Pending, Progress, StreamId,
};

use super::format::kind;
use crate::{AnyInput, Cause};

fn id(input: &mut AnyInput<'_>) -> Result<StreamId, Cause> {
    Ok(StreamId::new(input.length()?, input.length()?))
}

fn require(condition: bool, fault: &'static str) -> Result<(), Cause> {
    if condition { Ok(()) } else { Err(Cause::Malformed(fault)) }
}

pub(super) fn stream(
    input: &mut AnyInput<'_>,
    kind: u8,
    scratch: &mut Vec<u8>,
) -> Result<Stream, Cause> {
    const BAD_NODE: &str = "a stream's node is damaged or out of order";
    let mut stream = Stream::new();
    for _ in 0..input.length()? {
        let base = input.string(scratch)?.try_into().map_err(|_| Cause::Malformed(BAD_NODE))?;
        let pushed = stream.push_node(StreamId::from_be_bytes(base), input.string(scratch)?);
        require(pushed.is_ok(), BAD_NODE)?;
    }
    let (stated_len, len) = (input.length()?, stream.len() as u64);
    // Early servers could miscount, and the entries themselves are what matters.
    require(
        stated_len == len || kind == kind::STREAM_1,
        "a stream's length is not the number of its entries",
    )?;
    let mut history = History::new(id(input)?, StreamId::MIN, len);
    if kind != kind::STREAM_1 {
        let _first_id = id(input)?;
        (history.max_deleted_id, history.entries_added) = (id(input)?, input.length()?);
    }
    require(stream.set_history(history).is_ok(), "a stream has an entry after its last ID")?;

    for _ in 0..input.length()? {
        let (name, last_delivered) = (input.owned_string()?, id(input)?);
        let entries_read = match kind {
            kind::STREAM_1 => stream.entries_up_to(last_delivered),
            _ => Some(input.length()?).filter(|&read| read != u64::MAX),
        };
        let group = group(input, kind, Progress::new(last_delivered, entries_read), scratch)?;
        require(stream.add_group(&name, group), "a consumer group is there twice")?;
    }
    if kind >= kind::STREAM_4 {
        producers(input, &mut stream, scratch)?;
    }
    Ok(stream)
}

fn limit(input: &mut AnyInput<'_>, range: RangeInclusive<u32>) -> Result<u32, Cause> {
    let limit = u32::try_from(input.length()?).ok().filter(|limit| range.contains(limit));
    limit.ok_or(Cause::Malformed("a stream's limit for idempotent producers is out of range"))
}

/// Redis writes these for every stream. One that has only the defaults stays a plain one, so that
/// older servers can still read it from us.
fn producers(
    input: &mut AnyInput<'_>,
    stream: &mut Stream,
    scratch: &mut Vec<u8>,
) -> Result<(), Cause> {
    let limits = IdempotencyLimits {
        duration_secs: limit(input, IdempotencyLimits::DURATIONS_SECS)?,
        max_records: limit(input, IdempotencyLimits::RECORD_COUNTS)?,
    };
    for _ in 0..input.length()? {
        let producer = input.owned_string()?;
        for _ in 0..input.length()? {
            scratch.clear();
            input.append_string(scratch)?;
            let idempotency = stream.idempotency_or(limits);
            let before = idempotency.record_count();
            idempotency.record(&producer, scratch, id(input)?);
            require(
                idempotency.record_count() > before,
                "a producer has a message twice, or more of them than its limit",
            )?;
        }
    }
    let counts = IdempotencyCounts { added: input.length()?, duplicates: input.length()? };
    if stream.idempotency().is_some() || (limits, counts) != Default::default() {
        *stream.idempotency_or(limits).counts_mut() = counts;
    }
    Ok(())
}

fn group(
    input: &mut AnyInput<'_>,
    kind: u8,
    progress: Progress,
    scratch: &mut Vec<u8>,
) -> Result<Group, Cause> {
    let mut deliveries = Vec::new();
    for _ in 0..input.length()? {
        deliveries.push((
            StreamId::from_be_bytes(input.array()?),
            input.time_ms()?,
            input.length()?,
        ));
    }
    deliveries.sort_unstable();

    let mut group = Group::new(progress);
    let mut holders = vec![None; deliveries.len()];
    for _ in 0..input.length()? {
        scratch.clear();
        input.append_string(scratch)?;
        let seen_ms = input.time_ms()?;
        let active_ms = if kind >= kind::STREAM_3 { input.time_ms()? } else { seen_ms };
        let activity = Activity::new(seen_ms, (active_ms != -1).then_some(active_ms));
        let consumer = group.add_consumer(scratch, activity);
        require(consumer.is_some(), "a consumer is there twice")?;
        for _ in 0..input.length()? {
            let id = StreamId::from_be_bytes(input.array()?);
            let index = deliveries.binary_search_by_key(&id, |&(id, ..)| id);
            let was_free =
                index.is_ok_and(|at| std::mem::replace(&mut holders[at], consumer).is_none());
            require(was_free, "a consumer holds an entry that is another's, or not pending")?;
        }
    }
    for (&(id, delivered_ms, deliveries), holder) in deliveries.iter().zip(holders) {
        let Some(consumer) = holder else { continue };
        let former = group.assign(id, Pending::new(consumer, delivered_ms, deliveries));
        require(former.is_none(), "an entry is pending twice")?;
    }
    for _ in 0..if kind >= kind::STREAM_5 { input.length()? } else { 0 } {
        let id = StreamId::from_be_bytes(input.array()?);
        let index = deliveries.binary_search_by_key(&id, |&(id, ..)| id);
        let was_free =
            index.is_ok_and(|at| group.assign(id, Pending::released(deliveries[at].2)).is_none());
        require(was_free, "a released entry is there twice, has a consumer, or is not pending")?;
    }
    require(group.pending_len() == deliveries.len(), "a pending entry has no consumer")?;
    Ok(group)
}
