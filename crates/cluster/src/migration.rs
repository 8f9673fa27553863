//! Replica migration: a primary that has lost all its replicas is given a spare one.
//!
//! No message arranges this. Every replica applies one rule, which picks the same one of them
//! wherever the views agree: of the shards with the most replicas, the replica with the smallest id.

use std::collections::BTreeMap;

use crate::node::Flags;
use crate::{Cluster, Node, NodeId};

/// Leaves time for a failover to finish, after which the shard may have a replica again.
const DELAY_MS: i64 = 5000;

impl Cluster {
    pub(crate) fn consider_migrating(&mut self) {
        let Some(my_primary) = self.myself().primary else { return };
        let is_healthy = |node: &&Node| !node.is(Flags::UNWELL);
        let siblings = self.replicas_of(my_primary).filter(is_healthy).count();
        if !(self.settings.may_migrate && self.is_up())
            || siblings <= self.settings.migration_barrier.max(1)
        {
            self.nodes.values_mut().for_each(|node| node.orphaned = None);
            return;
        }

        let mut shards = BTreeMap::<NodeId, Vec<NodeId>>::new();
        for node in self.nodes.values().filter(|node| !node.has_failed()) {
            node.primary.inspect(|&primary| shards.entry(primary).or_default().push(node.id));
        }
        let mut orphan = None;
        for node in self.nodes.values_mut() {
            let is_orphaned = node.is_voter()
                && node.is(Flags::WANTS_REPLICAS)
                && !node.has_failed()
                && !shards.contains_key(&node.id);
            node.orphaned = is_orphaned.then(|| node.orphaned.unwrap_or(self.now));
            if node.orphaned.is_some_and(|since| self.now - since > DELAY_MS) {
                orphan.get_or_insert(node.id);
            }
        }
        shards.retain(|primary, _| !self.nodes[primary].has_failed());
        let most = shards.values().map(Vec::len).max();
        let spare = shards.values().filter(|replicas| Some(replicas.len()) == most).flatten().min();
        if let Some(orphan) = orphan.filter(|_| spare == Some(&self.my_id)) {
            tracing::info!("node {} has no replica left", self.nodes[&orphan]);
            self.follow(orphan);
        }
    }
}
