//! What XREADGROUP, XCLAIM and XAUTOCLAIM share: one consumer's turn at a group.
//!
//! What these commands do depends on the time, so none is propagated in its own words. Each change
//! to a pending entry becomes an `XCLAIM` that states the result, and each move of the group an
//! `XGROUP SETID`.

use ruddle_datatypes::stream::{Activity, ConsumerId, Group, Pending, Stream, StreamId};
use ruddle_dispatch::Text;
use ruddle_dispatch::effects::Effects;
use ruddle_dispatch::prelude::*;
use ruddle_keyspace::Write;

/// Where a count of deliveries stops. `XNACK FATAL` sets it.
pub(super) const MAX_DELIVERIES: u64 = i64::MAX as u64;

/// A count of deliveries after one more.
pub(super) fn one_more(deliveries: u64) -> u64 {
    if deliveries == MAX_DELIVERIES { deliveries } else { deliveries.wrapping_add(1) }
}

/// The three names that these commands take.
#[derive(Clone, Copy)]
pub(super) struct Names<'a> {
    pub(super) key: &'a [u8],
    pub(super) group: &'a [u8],
    pub(super) consumer: &'a [u8],
}

impl Names<'_> {
    pub(super) fn no_group(self) -> Error {
        Error::NoStreamOrGroup(self.key.to_vec(), self.group.to_vec())
    }
}

pub(super) struct Turn<'a> {
    names: Names<'a>,
    effects: &'a mut Effects,
    now: UnixMs,
    pub(super) consumer: ConsumerId,
    /// Where a replica has the group. Each `XCLAIM` says so, and `XGROUP SETID` moves it.
    pub(super) last_delivered: StreamId,
    /// The consumer is new, and nothing that was propagated would make it on a replica.
    is_unannounced: bool,
}

impl<'a> Turn<'a> {
    /// Finds or makes the consumer, and notes that it was seen.
    pub(super) fn begin(
        stream: &mut Write<Stream>,
        names: Names<'a>,
        effects: &'a mut Effects,
        now: UnixMs,
    ) -> Result<Self, Error> {
        let mut group = stream.group_mut(names.group).ok_or_else(|| names.no_group())?;
        let known = group.find_consumer(names.consumer);
        let consumer = known
            .or_else(|| group.add_consumer(names.consumer, Activity::new(now, None)))
            .expect("a consumer is either there or can be added");
        group.activity_mut(consumer).seen_ms = now;
        let last_delivered = group.progress().last_delivered;
        drop(group);
        if known.is_none() {
            stream.commit(Event::XGroupCreateConsumer);
        }
        Ok(Self { names, effects, now, consumer, last_delivered, is_unannounced: known.is_none() })
    }

    /// Notes that the consumer now holds the entry `id`, as `pending` says.
    pub(super) fn delivered(&mut self, group: &mut Group, id: impl Text, pending: Pending) {
        group.activity_mut(self.consumer).active_ms = Some(self.now);
        self.propagate_claim(group, id, pending);
    }

    /// On a replica this makes the entry pending, or, if the entry is deleted, ends its being so.
    pub(super) fn propagate_claim(&mut self, group: &Group, id: impl Text, pending: Pending) {
        let Some(holder) = group.holder(pending) else {
            // Only a deleted entry is passed on without an owner.
            self.effects.command("XACK").args([self.names.key, self.names.group]).arg(id);
            return;
        };
        self.is_unannounced &= pending.consumer != Some(self.consumer);
        let mut claim = self.effects.command("XCLAIM");
        claim.args([self.names.key, self.names.group, holder, b"0"]).arg(id);
        claim
            .arg("TIME")
            .arg(pending.delivered_ms)
            .arg("RETRYCOUNT")
            .arg(pending.deliveries as i64);
        claim.args(["FORCE", "JUSTID", "LASTID"]).arg(self.last_delivered);
    }

    pub(super) fn propagate_progress(&mut self, group: &Group) {
        let progress = group.progress();
        let mut move_group = self.effects.command("XGROUP");
        move_group
            .arg("SETID")
            .args([self.names.key, self.names.group])
            .arg(progress.last_delivered);
        move_group.arg("ENTRIESREAD").arg(progress.entries_read.map_or(-1, |read| read as i64));
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if self.is_unannounced {
            let Names { key, group, consumer } = self.names;
            self.effects.command("XGROUP").arg("CREATECONSUMER").args([key, group, consumer]);
        }
    }
}
