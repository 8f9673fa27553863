//! Reading a stream with its consumer groups.
//!
//! The second layout added the counters behind a group's lag, and the third a consumer's last
//! successful read. What an older file lacks is estimated as Redis does.

use ruddle_datatypes::Stream;
use ruddle_datatypes::stream::{Activity, Group, History, Pending, Progress, StreamId};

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
    Ok(stream)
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
        let active_ms = if kind == kind::STREAM_3 { input.time_ms()? } else { seen_ms };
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
    for ((id, delivered_ms, deliveries), holder) in deliveries.into_iter().zip(holders) {
        let consumer = holder.ok_or(Cause::Malformed("a pending entry has no consumer"))?;
        let former = group.assign(id, Pending::new(consumer, delivered_ms, deliveries));
        require(former.is_none(), "an entry is pending twice")?;
    }
    Ok(group)
}
