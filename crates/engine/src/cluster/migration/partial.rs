//! The slots of which only a part has arrived: a list may lack its tail, and a key its deadline.
//!
//! They are normally hidden, and then trimmed or completed. But a dump from the middle of an import, or a
//! replica that fell behind there, can outlast the handoff, and the node then owns such slots. So their
//! list travels with the data, in snapshots and in the replication stream, and not in `nodes.conf`. A
//! replica redirects their readers, and a primary deletes their keys before it serves.

use ruddle_cluster::{Node, Slot, SlotSet};
use ruddle_dispatch::{Error, Outcome};
use ruddle_persistence::rdb::Loaded;

use super::Migration;
use super::trim::ranges;
use crate::Engine;

const FIELD: &str = "partial-slots";

impl Migration {
    /// The primary moves a slot key by key, so it has nothing left of an import.
    pub(in crate::cluster) fn forget_partial_slot(&mut self, slot: Slot) {
        self.partial.remove(slot);
    }
}

impl Engine {
    pub(in crate::cluster) fn is_partial(&self, slot: Slot) -> bool {
        self.cluster.as_ref().is_some_and(|member| member.migration.partial.contains(slot))
    }

    /// Keys of `slots` are about to arrive.
    pub(super) fn begin_partial_slots(&mut self, slots: &SlotSet) {
        let partial = &self.migration().partial | slots;
        self.change_partial_slots(partial);
    }

    /// `slots` have all of their keys, or none.
    pub(super) fn end_partial_slots(&mut self, slots: &SlotSet) {
        let partial = &self.migration().partial - slots;
        self.change_partial_slots(partial);
    }

    fn change_partial_slots(&mut self, slots: SlotSet) {
        if slots != self.migration().partial {
            self.replicate_slot_list(FIELD, &slots);
            self.migration().partial = slots;
        }
    }

    /// Forgets the slots that have been trimmed: those that are no longer `foreign`, nor this node's.
    pub(super) fn keep_partial_slots(&mut self, foreign: &SlotSet) {
        if let Some(member) = &mut self.cluster {
            let kept = foreign | member.view.myself().slots();
            member.migration.partial = &member.migration.partial & &kept;
        }
    }

    /// Deletes the keys of the partial slots that this node owns.
    pub(in crate::cluster) fn review_partial_slots(&mut self) {
        let (is_replica, is_loading) = (self.is_replica(), self.is_loading());
        let Some(member) = &mut self.cluster else { return };
        let (view, partial) = (&member.view, &mut member.migration.partial);
        if partial.is_empty() {
            return;
        }
        // Such a primary trims and fills slots without a word, and a stale list would cost good keys.
        if view.my_primary().is_some_and(Node::is_other_program) {
            *partial = SlotSet::EMPTY;
        }
        // A restarted node that is about to be replaced must leave its replication offset alone.
        let is_staying = view.is_up() || (member.reviewed.is_some() && !view.awaits_replicas());
        let owned = &*partial & view.myself().slots();
        if is_staying && !is_replica && !is_loading && !owned.is_empty() {
            tracing::warn!(
                "deleting the keys of slots{owned}: this node's data is from the middle of their import"
            );
            self.delete_keys_of(&owned);
        }
    }

    /// Takes a capability from the primary's stream, if it is a list of partial slots.
    pub(super) fn apply_partial_slots(&mut self, capability: &[u8]) -> Outcome {
        if let Some((list, member)) =
            capability.strip_prefix(FIELD.as_bytes()).zip(self.cluster.as_mut())
        {
            member.migration.partial =
                ranges(list.trim_ascii_start()).ok_or(Error::SlotOutOfRange)?;
        }
        Ok(())
    }

    /// The field for a snapshot whose cut is now, if it will hold partial slots.
    pub(crate) fn partial_slots_field(&self) -> Option<(&'static str, String)> {
        let slots = &self.cluster.as_ref()?.migration.partial;
        (!slots.is_empty()).then(|| (FIELD, slots.to_ranges(",")))
    }

    /// Takes the partial slots of a snapshot that has been loaded.
    pub(super) fn adopt_partial_slots(&mut self, loaded: &Loaded) {
        if let Some(member) = &mut self.cluster {
            member.migration.partial =
                loaded.field(FIELD).and_then(ranges).unwrap_or(SlotSet::EMPTY);
        }
    }
}
