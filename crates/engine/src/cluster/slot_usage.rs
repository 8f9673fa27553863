//! What each slot costs, for `CLUSTER SLOT-STATS`.

use ruddle_cluster::{Slot, SlotSet};
use ruddle_config::SlotStats;

use crate::Engine;
use crate::clients::ClientFlags;
use crate::stopwatch::Tick;

#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    pub(super) nanos: u64,
    pub(super) bytes_in: u64,
    /// To clients, subscribers and replicas.
    pub(super) bytes_out: u64,
}

/// The readings at the start of a request.
struct Meter {
    slot: Slot,
    started: Tick,
    request_bytes: usize,
    reply_bytes: usize,
    stream_offset: u64,
}

#[derive(Default)]
pub(crate) struct Usage {
    /// By slot. Empty until counting is first turned on.
    costs: Vec<Cost>,
    /// One for the running request, and above it those that are answered during a long one.
    meters: [Option<Meter>; 2],
}

impl Usage {
    pub(super) fn set_counting(&mut self, is_counting: bool) {
        if is_counting {
            self.costs.resize(Slot::COUNT, Cost::default());
        }
    }

    pub(crate) fn of(&self, slot: Slot) -> Cost {
        self.costs.get(slot.index()).copied().unwrap_or_default()
    }

    pub(crate) fn reset(&mut self) {
        self.costs.fill(Cost::default());
    }

    pub(super) fn forget(&mut self, slots: &SlotSet) {
        slots.iter().for_each(|slot| self.update(slot, |cost| *cost = Cost::default()));
    }

    fn update(&mut self, slot: Slot, change: impl FnOnce(&mut Cost)) {
        self.costs.get_mut(slot.index()).map(change);
    }
}

impl Engine {
    /// The slots that this node or its primary serves. `None` outside cluster mode.
    pub(crate) fn shard_slots(&self) -> Option<&SlotSet> {
        self.cluster.as_ref().map(|member| member.view.shard_slots())
    }

    #[inline(never)]
    pub(super) fn start_meter(&mut self, slot: Slot, argv: &[&[u8]]) {
        let stream_offset = self.replication_offset();
        let Some(member) = &mut self.cluster else { return };
        member.usage.meters[usize::from(self.nested_loop.is_active())] = Some(Meter {
            slot,
            started: self.tick,
            request_bytes: ruddle_resp::encode::command_len(argv),
            reply_bytes: self.reply.len(),
            stream_offset,
        });
        self.client_mut().flags.insert(ClientFlags::METERED);
    }

    /// A request that blocks runs more than once, and its own bytes count when it `is_over`.
    pub(super) fn stop_meter(&mut self, is_over: bool) {
        self.client_mut().flags.remove(ClientFlags::METERED);
        let stream_offset = self.replication_offset();
        let Some(member) = &mut self.cluster else { return };
        let Some(meter) = member.usage.meters[usize::from(self.nested_loop.is_active())].take()
        else {
            return;
        };
        let replicas = self.replication.readers().len();
        let streamed = stream_offset.saturating_sub(meter.stream_offset) as usize;
        let replied = self.reply.len().saturating_sub(meter.reply_bytes);
        let wanted = self.config.cluster.cluster_slot_stats_enabled;
        member.usage.update(meter.slot, |cost| {
            if wanted.contains(SlotStats::CPU) {
                cost.nanos += self.stopwatch.nanos(meter.started, self.tick);
            }
            if wanted.contains(SlotStats::NET) {
                cost.bytes_in += if is_over { meter.request_bytes as u64 } else { 0 };
                cost.bytes_out += (replied + streamed * replicas) as u64;
            }
        });
    }

    pub(super) fn count_shard_message(&mut self, channel: &[u8], message: &[u8], receivers: usize) {
        if let Some(member) = &mut self.cluster
            && self.config.cluster.cluster_slot_stats_enabled.contains(SlotStats::NET)
        {
            let bytes =
                ruddle_resp::encode::command_len(&[b"smessage", channel, message]) * receivers;
            member.usage.update(Slot::of(channel), |cost| cost.bytes_out += bytes as u64);
        }
    }
}
