//! Open slots: those that a shard is moving to another, or from one.
//!
//! A move belongs to the shard, not to its primary of the moment. So the primary puts each step in its
//! replication stream, in order with the keys that leave and arrive, and all open slots in the snapshot
//! of a full sync. A list of them is written as Valkey's `cluster-slot-states`:
//!
//! ```text
//! 5><id of the target>,200<<id of the source>,
//! ```

use std::collections::BTreeMap;

use crate::node::Flags;
use crate::wire::{Gossip, Header};
use crate::{Action, Cluster, Node, NodeId, Slot, SlotChange, SlotSet, Urgency};

/// A slot that is being moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    /// From this shard to that node's.
    To(NodeId),
    /// From that node's shard to this one.
    From(NodeId),
}

impl Transfer {
    pub(crate) fn peer(self) -> NodeId {
        let (Self::To(peer) | Self::From(peer)) = self;
        peer
    }
}

/// A step of a move that a primary has taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotStep {
    /// The slot is open.
    Open(Transfer),
    /// It is not.
    Stable,
    /// It is not, and belongs to this node.
    Owner(NodeId),
}

impl SlotStep {
    /// The step that `change` spells, unless the name in it is no id.
    #[must_use]
    pub fn of(change: SlotChange<'_>) -> Option<Self> {
        Some(match change {
            SlotChange::Migrating(name) => Self::Open(Transfer::To(NodeId::parse(name)?)),
            SlotChange::Importing(name) => Self::Open(Transfer::From(NodeId::parse(name)?)),
            SlotChange::Stable => Self::Stable,
            SlotChange::Owner(name) => Self::Owner(NodeId::parse(name)?),
        })
    }
}

pub(crate) fn list<'a>(transfers: impl Iterator<Item = (&'a Slot, &'a Transfer)>) -> String {
    let item = |(slot, transfer): (&Slot, &Transfer)| match transfer {
        Transfer::To(id) => format!("{slot}>{id},"),
        Transfer::From(id) => format!("{slot}<{id},"),
    };
    transfers.map(item).collect()
}

pub(crate) fn parse_list(text: &str) -> Result<BTreeMap<Slot, Transfer>, String> {
    let item = |item: &str| {
        let (slot, id) = item.split_once(['<', '>'])?;
        let transfer = if item.contains('>') { Transfer::To } else { Transfer::From };
        Some((Slot::new(slot.parse::<u16>().ok()?)?, transfer(NodeId::parse(id.as_bytes())?)))
    };
    let fault = |item: &str| format!("{item:?} is not a slot that is being moved");
    text.split_terminator(',').map(|it| item(it).ok_or_else(|| fault(it))).collect()
}

impl Cluster {
    /// The list of open slots, for a replica's full sync.
    #[must_use]
    pub fn open_slots(&self) -> String {
        list(self.transfers.iter())
    }

    /// One of this node's slots whose keys are leaving one by one, if it has any.
    #[must_use]
    pub fn migrating_slot(&self) -> Option<Slot> {
        let mut open = self.transfers.iter().filter(|(_, it)| matches!(it, Transfer::To(_)));
        open.find(|(slot, _)| self.myself().slots().contains(**slot)).map(|(&slot, _)| slot)
    }

    /// On a replica: takes over the list that came with its primary's snapshot.
    pub fn set_open_slots(&mut self, text: &str) -> Result<(), String> {
        let transfers = parse_list(text)?;
        if self.myself().is_replica() && transfers != self.transfers {
            self.transfers = transfers;
            self.changed(Urgency::Now);
        }
        Ok(())
    }

    /// On a replica: takes a step from its primary's stream. Gossip may not yet have brought the node
    /// that it names, or may be ahead of the stream.
    pub fn apply_slot_step(&mut self, slot: Slot, step: SlotStep) {
        if !self.myself().is_replica() {
            return;
        }
        match step {
            SlotStep::Open(transfer) => _ = self.transfers.insert(slot, transfer),
            SlotStep::Stable => _ = self.transfers.remove(&slot),
            SlotStep::Owner(id) => {
                self.transfers.remove(&slot);
                let owner = self.shard_primary(id);
                if owner.is_some() || self.shard_slots().contains(slot) {
                    self.assign(&SlotSet::from_iter([slot]), owner);
                }
            }
        }
        self.changed(Urgency::Now);
    }

    /// Has the replicas told whether a slot is open now.
    pub(crate) fn replicate_transfer(&mut self, slot: Slot) {
        let step = self.transfer(slot).map_or(SlotStep::Stable, SlotStep::Open);
        self.actions.push_back(Action::Replicate(slot, step));
    }

    /// Ends the import of `slots`, whose owner is settled.
    pub(crate) fn end_imports(&mut self, slots: &SlotSet) {
        let is_over = |slot: &Slot, it: &mut Transfer| {
            slots.contains(*slot) && matches!(it, Transfer::From(_))
        };
        for (slot, _) in self.transfers.extract_if(.., is_over).collect::<Vec<_>>() {
            self.replicate_transfer(slot);
        }
    }

    /// Whether a primary of this shard may have keys: it owns slots, or is importing its first.
    pub(crate) fn holds_slots(&self, primary: &Node) -> bool {
        primary.is_voter() || self.is_importing()
    }

    fn is_importing(&self) -> bool {
        self.transfers.values().any(|it| matches!(it, Transfer::From(_)))
    }

    /// Those of `slots` that this shard is moving to that of `target`, and may still have keys of.
    pub(crate) fn migrating_to(&self, target: NodeId, slots: &SlotSet) -> SlotSet {
        let shard = |id| self.node(id).map(|node| self.shard_of(node));
        let leads_there =
            |it: &Transfer| matches!(*it, Transfer::To(id) if shard(id) == shard(target));
        let open =
            self.transfers.iter().filter(|(slot, it)| slots.contains(**slot) && leads_there(it));
        open.map(|(&slot, _)| slot).collect()
    }

    /// The node that leads the shard of `id` now.
    fn shard_primary(&self, id: NodeId) -> Option<NodeId> {
        let shard = self.shard_of(self.node(id)?);
        let primaries = self.nodes().filter(|it| it.is(Flags::PRIMARY) && it.shard == shard);
        primaries.max_by_key(|it| (it.is_voter(), it.epoch, it.id == id)).map(Node::id)
    }

    /// After a failover at the other end of a move, goes on with the new primary there.
    pub(crate) fn retarget_transfers(&mut self) {
        let mut successors = BTreeMap::new();
        let own = self.my_primary().unwrap_or(self.myself()).id;
        for peer in self.transfers.values().map(|it| it.peer()) {
            successors.entry(peer).or_insert_with(|| self.shard_primary(peer));
        }
        successors.retain(|peer, successor| successor.is_some_and(|it| it != *peer && it != own));
        if successors.is_empty() {
            return;
        }
        for Transfer::To(peer) | Transfer::From(peer) in self.transfers.values_mut() {
            *peer = successors.get(peer).copied().flatten().unwrap_or(*peer);
        }
        self.changed(Urgency::Soon);
    }

    /// A shard that is importing its first slot has no claim by which a failover in it would show.
    pub(crate) fn follow_slotless_successor(&mut self, sender: NodeId, gossip: &Gossip) {
        let (sender, leader) = (&self.nodes[&sender], self.my_primary().unwrap_or(self.myself()));
        if gossip.extensions.as_ref().is_some_and(|it| it.shard == Some(leader.shard))
            && sender.is(Flags::PRIMARY)
            && sender.epoch > leader.epoch
            && leader.slot_count() == 0
            && self.is_importing()
        {
            self.follow(sender.id);
        }
    }

    /// A Redis primary would never say that the slots which we know as open have been closed.
    pub(crate) fn forget_untracked_transfers(&mut self, header: &Header) {
        if !header.tracks_open_slots()
            && self.myself().primary == Some(header.sender)
            && !self.transfers.is_empty()
        {
            self.transfers.clear();
            self.changed(Urgency::Soon);
        }
    }
}
