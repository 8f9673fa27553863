//! How a replica replaces its primary.
//!
//! It starts a new epoch and asks every voter for its vote. A voter gives one vote in an epoch, and
//! stores that before it answers, so at most one replica wins the epoch. The winner claims its
//! primary's slots with it. Replicas with less data wait longer before they ask.

use std::collections::BTreeSet;

use crate::node::Flags;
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
            primary.is_voter()
                && (is_manual || (primary.has_failed() && self.settings.may_fail_over))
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

    /// The time that it took to find the primary failed does not count.
    fn has_stale_data(&self) -> bool {
        self.settings.replica_validity_ms.is_some_and(|validity| {
            let limit = validity.saturating_add(self.settings.node_timeout_ms);
            self.replication.last_contact.is_none_or(|contact| self.now - contact > limit)
        })
    }

    /// How many other replicas of our primary have a better right to take over.
    fn rank(&self) -> usize {
        let is_ahead = |node: &&Node| {
            node.offset > self.replication.offset && !node.is(Flags::NO_FAILOVER | Flags::FAILED)
        };
        self.myself().primary.map_or(0, |id| self.replicas_of(id).filter(is_ahead).count())
    }

    fn stand(&mut self) {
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
        if request.current_epoch < self.current_epoch {
            Err("a later epoch has begun")
        } else if self.last_vote_epoch >= request.current_epoch {
            Err("the vote of this epoch is given")
        } else if !is_manual && !primary.has_failed() {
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
        self.election = None;
        self.end_manual_failover();
        self.direct_replication();
        self.health.release();
        self.assess_health();
        self.announce(|_| true);
    }
}
