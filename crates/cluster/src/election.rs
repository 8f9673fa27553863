//! How a replica replaces its primary.
//!
//! It starts a new epoch and asks every voter for its vote. A voter gives one vote in an epoch, and
//! stores that before it answers, so at most one replica wins the epoch. The winner claims its
//! primary's slots with it. Replicas with less data wait longer before they ask, and one that has
//! diverged from its primary leaves the election to a sound one.

use std::collections::BTreeSet;

use crate::node::Flags;
use crate::restart::Restart;
use crate::wire::{Body, Header, Marks};
use crate::{Cluster, Epoch, LinkId, Node, NodeId, UnixMs, Urgency};

/// Lets the news of the failure reach the voters. As much again, at random, keeps replicas apart.
const DELAY_MS: i64 = 500;

/// The wait for each replica that has more data.
const RANK_DELAY_MS: i64 = 1000;

/// The least time that votes are waited for; otherwise that is two node timeouts.
const SHORTEST_BALLOT_MS: i64 = 2000;

pub(crate) enum Election {
    /// The replica's data is too old for it to stand.
    Barred,
    /// It will stand at `start`, and later by its rank.
    Planned {
        start: UnixMs,
    },
    Open {
        start: UnixMs,
        epoch: Epoch,
        votes: BTreeSet<NodeId>,
    },
}

impl Cluster {
    pub(crate) fn advance_election(&mut self) {
        let (now, is_manual) = (self.now, self.is_cleared_to_stand());
        let may_stand = self.my_primary().is_some_and(|primary| {
            let is_called_for = primary.has_failed()
                && self.settings.may_fail_over
                && !(primary.marks.contains(Marks::LOST_DATA) && self.has_no_data())
                && self.sounder_replica().is_none();
            self.holds_slots(primary) && (is_manual || is_called_for)
        });
        if !may_stand {
            self.election = None;
            return;
        }
        let ballot_ms = self.settings.timeouts(2).max(SHORTEST_BALLOT_MS);
        match &self.election {
            Some(Election::Open { start, epoch, votes }) if now - start <= ballot_ms => {
                if votes.len() >= self.quorum() {
                    tracing::info!("won the election of epoch {epoch}");
                    self.me().epoch = *epoch;
                    self.take_over();
                }
            }
            // Redis's voters refuse a second ballot for one primary until this much later.
            Some(Election::Open { start, .. }) if now - start <= ballot_ms.saturating_mul(2) => {}
            _ if is_manual => self.stand(),
            Some(Election::Barred) if self.has_stale_data() => {}
            _ if self.has_stale_data() => {
                tracing::warn!(
                    "not taking over: this replica was cut off for longer than \
                     cluster-replica-validity-factor allows; CLUSTER FAILOVER FORCE overrides that"
                );
                self.election = Some(Election::Barred);
            }
            Some(Election::Planned { start }) => {
                if now >= start + self.rank() as i64 * RANK_DELAY_MS {
                    self.stand();
                }
            }
            _ => {
                let start = now + DELAY_MS + self.rng.i64(0..DELAY_MS);
                self.election = Some(Election::Planned { start });
                let primary = self.myself().primary;
                self.announce(|node| node.primary == primary);
            }
        }
    }

    fn has_shard_keys(&self) -> bool {
        self.replication.has_keys && !self.has_foreign_keys
    }

    fn has_no_data(&self) -> bool {
        !self.has_shard_keys() && self.replication.last_contact.is_none()
    }

    /// What other nodes need to know of this one's data to choose a primary.
    pub(crate) fn data_marks(&self) -> Marks {
        let mut marks = Marks::empty();
        if self.myself().is_replica() {
            marks.set(Marks::HAS_KEYS, self.has_shard_keys());
            marks.set(Marks::STALE, self.has_stale_data() || self.has_no_data());
            marks.set(Marks::DIVERGED, self.replication.has_diverged);
            marks.set(Marks::REFUSES_SYNC, self.replication.primary_lost_data);
        } else {
            marks.set(Marks::LOST_DATA, self.restart.has_lost_data);
        }
        marks
    }

    /// Tells the shard at once of a change in those. A primary asks for keys only after its restart.
    pub(crate) fn announce_data_marks(&mut self) {
        let marks = self.data_marks() - Marks::HAS_KEYS;
        if self.announced_marks.replace(marks) != Some(marks)
            && let Some(primary) = self.myself().primary
        {
            self.announce(|node| node.id == primary || node.primary == Some(primary));
        }
    }

    /// If this replica has diverged: another of the same primary that has not, and could take over.
    pub(crate) fn sounder_replica(&self) -> Option<&Node> {
        let primary = self.myself().primary?;
        let is_sound = |node: &&Node| {
            !node.is(Flags::MYSELF | Flags::UNWELL | Flags::NO_FAILOVER)
                && !node.marks.intersects(Marks::DIVERGED | Marks::STALE)
                && (node.offset > 0 || node.marks.contains(Marks::RUDDLE))
        };
        self.replication.has_diverged.then(|| self.replicas_of(primary).find(is_sound))?
    }

    /// The time that it took to find the primary failed does not count, and data of any age is
    /// better than what a primary has that asks to be replaced.
    fn has_stale_data(&self) -> bool {
        if self.my_primary().is_some_and(|primary| primary.marks.contains(Marks::LOST_DATA)) {
            return false;
        }
        self.settings.replica_validity_ms.is_some_and(|validity| {
            let limit = validity.saturating_add(self.settings.node_timeout_ms);
            self.replication.last_contact.is_none_or(|contact| self.now - contact > limit)
        })
    }

    /// How many other replicas of our primary have a better right to take over.
    pub(crate) fn rank(&self) -> usize {
        let is_ahead = |node: &&Node| {
            node.offset > self.replication.offset
                && !node.is(Flags::NO_FAILOVER | Flags::FAILED)
                && (self.replication.has_diverged || !node.marks.contains(Marks::DIVERGED))
        };
        self.myself().primary.map_or(0, |id| self.replicas_of(id).filter(is_ahead).count())
    }

    fn stand(&mut self) {
        // The target of a migration to or from this shard may have taken the next epoch, unheard.
        self.next_epoch();
        let epoch = self.next_epoch();
        tracing::info!("standing for election in epoch {epoch}");
        self.election = Some(Election::Open { start: self.now, epoch, votes: BTreeSet::new() });
        self.changed(Urgency::Now);
        self.broadcast(Body::VoteRequest);
    }

    /// Some node has a claim of `claimed`. A ballot for that epoch or an earlier one is lost, and
    /// there is no need to sit it out.
    pub(crate) fn concede_election(&mut self, claimed: Epoch) {
        self.election.take_if(|it| matches!(it, Election::Open { epoch, .. } if *epoch <= claimed));
    }

    pub(crate) fn on_vote(&mut self, header: &Header) {
        // Once a manual failover has timed out, the primary takes writes again.
        self.advance_manual_failover();
        if let Some(Election::Open { epoch, votes, .. }) = &mut self.election
            && header.current_epoch == *epoch
            && self.nodes[&header.sender].is_voter()
        {
            votes.insert(header.sender);
            self.advance_election();
        }
    }

    pub(crate) fn on_vote_request(&mut self, link: LinkId, request: &Header) {
        if !self.myself().is_voter() {
            return;
        }
        let (candidate, epoch) = (&self.nodes[&request.sender], request.current_epoch);
        match self.judge(candidate, request) {
            Ok(primary) => {
                tracing::info!("voting for node {candidate} in epoch {epoch}");
                self.last_vote_epoch = epoch;
                self.known_mut(primary).voted = Some((self.now, request.sender));
                self.changed(Urgency::Now);
                self.send(&[link], Body::Vote);
            }
            Err(cause) => tracing::info!("no vote for node {candidate} in epoch {epoch}: {cause}"),
        }
    }

    /// The primary that a candidate may replace, or why it may not.
    fn judge(&self, candidate: &Node, request: &Header) -> Result<NodeId, &'static str> {
        let primary = candidate.primary.filter(|&primary| Some(primary) == request.primary);
        let primary =
            &self.nodes[&primary.ok_or("it is not known as a replica of that primary")?];
        let is_manual = request.marks.contains(Marks::MANUAL);
        // The same candidate may ask again: where many primaries fail together, ballots cut each
        // other short.
        let is_recent_rival = |(time, chosen): (UnixMs, NodeId)| {
            chosen != candidate.id && self.now - time < self.settings.timeouts(2)
        };
        let has_failed =
            primary.has_failed() || (primary.id == self.my_id && self.restart.has_lost_data);
        if request.current_epoch < self.current_epoch {
            Err("a later epoch has begun")
        } else if self.last_vote_epoch >= request.current_epoch {
            Err("the vote of this epoch is given")
        } else if !is_manual && !has_failed {
            Err("its primary has not failed")
        } else if !is_manual && primary.voted.is_some_and(is_recent_rival) {
            Err("another replica of its primary has just had a vote")
        } else if self.better_claimant(&request.claim).is_some() {
            Err("some of its primary's slots have a later owner")
        } else {
            Ok(primary.id)
        }
    }

    /// Becomes a primary with the slots of the one that this node followed.
    pub(crate) fn take_over(&mut self) {
        let Some(slots) = self.my_primary().map(|primary| primary.slots().clone()) else { return };
        tracing::info!("now the primary of slots{slots}");
        self.make_primary(self.my_id);
        self.assign(&slots, Some(self.my_id));
        self.changed(Urgency::Now);
        (self.election, self.restart) = (None, Restart::default());
        self.end_manual_failover();
        self.direct_replication();
        self.end_imports(&slots);
        self.health.release();
        self.assess_health();
        self.announce(|_| true);
    }
}
