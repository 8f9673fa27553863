//! Failover on request, which loses no write.
//!
//! The replica asks its primary to pause. The primary stops taking writes and tells its final
//! offset. Once the replica has applied that much, it stands for an election in which voters
//! overlook that the primary is alive. The primary's waiting clients are then redirected.

use crate::wire::{Body, Header};
use crate::{Action, Cluster, Kind, LinkId, Node, NodeId, Refusal, State, UnixMs};

/// Whose consent a manual failover needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failover {
    /// The primary's and a majority's.
    Agreed,
    /// A majority's.
    Force,
    /// Nobody's.
    Takeover,
}

pub(crate) struct Manual {
    stage: Stage,
    deadline: UnixMs,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// On the primary: paused for this replica.
    Yielding(NodeId),
    /// On the replica: waiting to reach the primary's final offset, once that is known.
    CatchingUp(Option<u64>),
    Standing,
}

impl Cluster {
    /// Starts taking the place of this replica's primary.
    pub fn fail_over(&mut self, how: Failover) -> Result<(), Refusal> {
        if !self.myself().is_replica() {
            return Err(Refusal::NotReplica);
        }
        let primary = self.my_primary().ok_or(Refusal::PrimaryUnknown)?;
        let link = primary.outbound.filter(|_| !primary.has_failed() && self.is_connected(primary));
        match how {
            Failover::Agreed if self.replication.has_diverged => {
                return Err(Refusal::Diverged);
            }
            Failover::Force if let Some(sound) = self.sounder_replica() => {
                return Err(Refusal::SounderReplica(sound.id));
            }
            Failover::Agreed => {
                self.send(&[link.ok_or(Refusal::PrimaryDown)?], Body::PauseRequest);
                self.begin_manual_failover(Stage::CatchingUp(None));
            }
            Failover::Force => self.begin_manual_failover(Stage::Standing),
            Failover::Takeover => {
                self.me().epoch = self.next_epoch();
                self.take_over();
            }
        }
        Ok(())
    }

    /// A Redis primary that has lost its data goes on serving. It is asked to pause meanwhile.
    pub(crate) fn replace_empty_redis_primary(&mut self) {
        let is_redis = |node: &&Node| node.is_other_program();
        if self.replication.primary_lost_data
            && self.settings.may_fail_over
            && self.manual.is_none()
            && let Some(primary) = self.my_primary().filter(is_redis)
            && let Some(link) = primary.outbound.filter(|_| self.is_connected(primary))
            && self.rank() == 0
            && self.sounder_replica().is_none()
        {
            tracing::warn!("node {primary} has restarted without its data");
            self.send(&[link], Body::PauseRequest);
            self.begin_manual_failover(Stage::Standing);
        }
    }

    fn begin_manual_failover(&mut self, stage: Stage) {
        tracing::info!("a manual failover begins");
        let deadline = self.now.saturating_add(self.settings.manual_failover_ms);
        (self.manual, self.election) = (Some(Manual { stage, deadline }), None);
    }

    pub(crate) fn end_manual_failover(&mut self) {
        if self.is_yielding() {
            self.actions.push_back(Action::Resume);
        }
        self.manual = None;
    }

    pub(crate) fn on_pause_request(&mut self, link: LinkId, request: &Header) {
        let replica = &self.nodes[&request.sender];
        if replica.primary != Some(self.my_id) || self.myself().is_replica() {
            return;
        }
        if self.active_task().is_some_and(|it| it.is_in_doubt() || it.state == State::Handoff) {
            tracing::warn!(
                "not handing over to node {replica} in the middle of a handoff of slots"
            );
        } else if !self.transfers.is_empty() && !request.tracks_open_slots() {
            tracing::warn!(
                "not handing over to node {replica}, which cannot know of the slots that are being \
                 moved; finish the move first"
            );
        } else {
            self.begin_manual_failover(Stage::Yielding(request.sender));
            let longest = self.settings.manual_failover_ms.saturating_mul(2);
            self.actions.push_back(Action::Pause(self.now.saturating_add(longest)));
            self.heartbeat(link, Kind::Ping);
        }
    }

    pub(crate) fn repeat_final_offset(&mut self) {
        if let Some(Stage::Yielding(replica)) = self.stage() {
            self.announce(|node| node.id == replica);
        }
    }

    pub(crate) fn on_paused(&mut self, header: &Header) {
        if self.myself().primary == Some(header.sender)
            && let Some(Manual { stage: Stage::CatchingUp(target), .. }) = &mut self.manual
        {
            *target = Some(header.offset);
        }
    }

    pub(crate) fn advance_manual_failover(&mut self) {
        let Some(manual) = &mut self.manual else { return };
        if self.now > manual.deadline {
            tracing::warn!("the manual failover has timed out");
            self.election = None;
            self.end_manual_failover();
        } else if manual.stage == Stage::CatchingUp(Some(self.replication.offset))
            && self.replication.last_contact.is_some()
            && !self.replication.has_diverged
        {
            manual.stage = Stage::Standing;
        }
    }

    pub(crate) fn is_yielding(&self) -> bool {
        matches!(self.stage(), Some(Stage::Yielding(_)))
    }

    pub(crate) fn is_cleared_to_stand(&self) -> bool {
        self.stage() == Some(Stage::Standing)
    }

    fn stage(&self) -> Option<Stage> {
        self.manual.as_ref().map(|manual| manual.stage)
    }
}
