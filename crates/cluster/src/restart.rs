//! A primary that restarts with less data than one of its replicas has.
//!
//! Back before it was found failed, it would serve what it loaded, and a full sync would take the rest
//! from its replicas too. So it first hears from them. If one has more, the primary declares itself
//! failed, serves neither clients nor replicas, and waits to be replaced by the usual election.
//! A Redis primary does none of that, so a replica that has found it empty forces a failover.

use crate::node::Flags;
use crate::wire::{Body, Marks};
use crate::{Cluster, Node, UnixMs};

/// How long a primary that has some keys waits for its replicas to speak. One that has none waits
/// until they have failed.
const PATIENCE_MS: i64 = 2000;

/// How often it repeats that it has failed, for the nodes that it had no link to.
const TICKS_PER_REMINDER: u64 = 5;

/// Where a node's data has come from at start-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataSource {
    /// A snapshot, if there was one. It lacks all that was written after it.
    Snapshot,
    /// A log of the writes, which may well have more than any replica.
    Log,
}

#[derive(Default)]
pub(crate) struct Restart {
    /// The start-up, until the replicas have been compared with it.
    unchecked: Option<(DataSource, UnixMs)>,
    pub(crate) has_lost_data: bool,
}

impl Cluster {
    /// The host has loaded its data, and will serve it unless [`awaits_replicas`](Self::awaits_replicas).
    pub fn loaded(&mut self, source: DataSource) {
        self.restart.unchecked = Some((source, self.now));
    }

    /// Whether a replica has, or may have, data that this primary has lost. It must not sync any.
    #[must_use]
    pub fn awaits_replicas(&self) -> bool {
        let is_awaited = |replica: &Node| match self.restart.unchecked {
            Some(_) if replica.heard != 0 => self.has_what_was_lost(replica),
            Some(_) if !self.replication.has_keys => !self.is_gone(replica),
            Some((DataSource::Snapshot, _)) => self.has_just_started(),
            _ => false,
        };
        self.holds_slots(self.myself())
            && (self.restart.has_lost_data || self.replicas_of(self.my_id).any(is_awaited))
    }

    fn has_just_started(&self) -> bool {
        self.restart.unchecked.is_some_and(|(_, since)| self.now - since < PATIENCE_MS)
    }

    /// A failure that `nodes.conf` tells of may be long over.
    fn is_gone(&self, replica: &Node) -> bool {
        replica.has_failed() && !self.has_just_started()
    }

    fn has_what_was_lost(&self, replica: &Node) -> bool {
        let is_ahead = replica.offset > self.replication.offset;
        let refuses_sync = replica.marks.contains(Marks::REFUSES_SYNC);
        let admits_loss = self.replication.primary_lost_data;
        match self.restart.unchecked {
            _ if self.is_gone(replica) => false,
            _ if refuses_sync && (!self.replication.has_keys || admits_loss) => true,
            Some((source, _)) if self.replication.has_keys => {
                source == DataSource::Snapshot && is_ahead && !replica.is(Flags::NO_FAILOVER)
            }
            Some(_) if replica.marks.contains(Marks::RUDDLE) => {
                replica.marks.contains(Marks::HAS_KEYS)
            }
            Some(_) => is_ahead,
            None => false,
        }
    }

    pub(crate) fn compare_with_replicas(&mut self, is_tick: bool) {
        let better = self.replicas_of(self.my_id).find(|it| self.has_what_was_lost(it));
        let better =
            better.filter(|_| !self.myself().is_replica() && self.holds_slots(self.myself()));
        let (has_lost_data, had_lost_data) = (better.is_some(), self.restart.has_lost_data);
        if let Some(replica) = better.filter(|_| !had_lost_data) {
            tracing::warn!(
                "replica {replica} has data that this node lost in its restart, so this node waits \
                 to be replaced; if no replica does that, run CLUSTER FAILOVER FORCE on that one, \
                 or CLUSTER RESET to give its data up"
            );
        }
        self.restart.has_lost_data = has_lost_data;
        if has_lost_data {
            if !had_lost_data || (is_tick && self.ticks.is_multiple_of(TICKS_PER_REMINDER)) {
                self.broadcast(Body::Fail(self.my_id));
            }
        } else if self.is_up() {
            self.restart.unchecked = None;
        }
    }
}
