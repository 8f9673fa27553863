//! The cluster as this node sees it.

use std::iter;

use crate::{Cluster, Epoch, Node, NodeId, Slot, SlotSet, Transfer};

impl Cluster {
    /// Whether any command on `slot` may simply run: the cluster is up, and the slot is this node's
    /// and is not being moved.
    #[inline]
    #[must_use]
    pub fn serves(&self, slot: Slot) -> bool {
        self.served.contains(slot)
    }

    /// Whether keys are served at all.
    #[must_use]
    pub fn is_up(&self) -> bool {
        self.health.is_up
    }

    /// A number that changes whenever the way to any slot may have.
    #[must_use]
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The latest epoch that this node has heard of.
    #[must_use]
    pub fn current_epoch(&self) -> Epoch {
        self.current_epoch
    }

    /// This node.
    #[must_use]
    pub fn myself(&self) -> &Node {
        &self.nodes[&self.my_id]
    }

    /// The node that this one follows.
    #[must_use]
    pub fn my_primary(&self) -> Option<&Node> {
        self.node(self.myself().primary?)
    }

    /// The node with this id.
    #[must_use]
    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(&id)
    }

    /// All nodes, in the order of their ids.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = &Node> {
        self.nodes.values()
    }

    /// The nodes that follow `primary`.
    pub fn replicas_of(&self, primary: NodeId) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(move |node| node.primary == Some(primary))
    }

    /// The slots of this node, or of the one that it follows.
    #[must_use]
    pub fn shard_slots(&self) -> &SlotSet {
        self.my_primary().unwrap_or(self.myself()).slots()
    }

    /// The primary of a slot.
    #[must_use]
    pub fn owner(&self, slot: Slot) -> Option<&Node> {
        let mut likely_first = self.my_primary().into_iter().chain(self.nodes.values());
        likely_first.find(|node| node.slot_count() > 0 && node.slots().contains(slot))
    }

    /// Where a slot is being moved to or from.
    #[must_use]
    pub fn transfer(&self, slot: Slot) -> Option<Transfer> {
        self.transfers.get(&slot).copied()
    }

    /// The id that a primary shares with its replicas, and hands on to its successor.
    #[must_use]
    pub fn shard_of(&self, node: &Node) -> NodeId {
        // In the middle of a failover, two nodes can seem to follow each other.
        const LONGEST_CHAIN: usize = 4;
        let chain = iter::successors(Some(node), |node| self.node(node.primary?));
        chain.take(LONGEST_CHAIN).last().unwrap_or(node).shard
    }

    /// The epoch of a node's claim to its slots, or for a replica of its primary's.
    #[must_use]
    pub fn epoch_of(&self, node: &Node) -> Epoch {
        node.primary.and_then(|id| self.node(id)).unwrap_or(node).epoch
    }

    /// How many voters have lately said that they cannot reach a node.
    #[must_use]
    pub fn failure_reports(&self, node: &Node) -> usize {
        node.reports.len()
    }
}
