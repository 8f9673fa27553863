//! `FAILOVER`: a primary changes places with a replica, and no acknowledged write is lost.
//!
//! It holds its writers, waits until the replica has acknowledged the whole stream, follows that
//! replica, and asks it in the `PSYNC` to take over.

use crate::{Action, Address, Millis, Node, Replica};

/// The arguments of `FAILOVER`.
#[derive(Clone, Debug, Default)]
pub struct FailoverRequest {
    /// The replica to promote; by default the first to catch up.
    pub target: Option<Address>,
    /// When to stop waiting for it.
    pub deadline: Option<Millis>,
    /// Whether to hand over at the deadline regardless.
    pub is_forced: bool,
}

/// Why a failover cannot begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverRefusal {
    /// One is under way.
    InProgress,
    /// This server is a replica.
    NotPrimary,
    /// It has no replicas.
    NoReplicas,
    /// To be forced it needs a target and a deadline.
    ForceIncomplete,
    /// The target is not one of its replicas.
    UnknownTarget,
    /// The target is still syncing.
    TargetNotOnline,
    /// Every replica that it could go to lacks some commands.
    Diverged,
}

/// How far a failover has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverState {
    /// There is none.
    None,
    /// Writes are held until a replica catches up.
    Waiting,
    /// The target is being asked to take over.
    HandingOver,
}

impl FailoverState {
    /// As INFO says it.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "no-failover",
            Self::Waiting => "waiting-for-sync",
            Self::HandingOver => "failover-in-progress",
        }
    }
}

pub(crate) enum Failover {
    Waiting(FailoverRequest),
    HandingOver,
}

impl<K: Copy + Ord> Node<K> {
    /// How far a failover has come.
    #[must_use]
    pub fn failover_state(&self) -> FailoverState {
        match self.failover {
            None => FailoverState::None,
            Some(Failover::Waiting(_)) => FailoverState::Waiting,
            Some(Failover::HandingOver) => FailoverState::HandingOver,
        }
    }

    /// Begins a failover.
    pub fn fail_over(&mut self, request: FailoverRequest) -> Result<(), FailoverRefusal> {
        if self.failover.is_some() {
            return Err(FailoverRefusal::InProgress);
        } else if self.upstream.is_some() {
            return Err(FailoverRefusal::NotPrimary);
        } else if self.replicas.is_empty() {
            return Err(FailoverRefusal::NoReplicas);
        } else if request.is_forced && (request.target.is_none() || request.deadline.is_none()) {
            return Err(FailoverRefusal::ForceIncomplete);
        }
        if let Some(target) = &request.target {
            let replica = self.replicas.values().find(|replica| replica.address().matches(target));
            if !replica.ok_or(FailoverRefusal::UnknownTarget)?.is_online() {
                return Err(FailoverRefusal::TargetNotOnline);
            }
        }
        if self.has_only_diverged_targets(&request) {
            return Err(FailoverRefusal::Diverged);
        }
        tracing::info!("FAILOVER requested: writes wait until a replica has caught up");
        if self.ready_target(&request).is_none() {
            self.request_acknowledgements();
        }
        self.failover = Some(Failover::Waiting(request));
        self.actions.push_back(Action::PauseWrites);
        Ok(())
    }

    /// Gives up a failover and stays, or is again, the primary.
    pub fn abort_failover(&mut self, cause: &str, now: Millis) {
        if self.failover.is_some() {
            tracing::warn!("FAILOVER aborted: {cause}");
            self.promote(now);
            self.end_failover();
        }
    }

    pub(crate) fn end_failover(&mut self) {
        if self.failover.take().is_some() {
            self.actions.push_back(Action::ResumeWrites);
        }
    }

    fn has_only_diverged_targets(&self, request: &FailoverRequest) -> bool {
        let is_meant =
            |it: &&Replica| request.target.as_ref().is_none_or(|to| to.matches(&it.address()));
        let mut targets = self.replicas.values().filter(is_meant).peekable();
        targets.peek().is_some() && targets.all(|replica| replica.has_diverged)
    }

    /// A replica that may be promoted and has acknowledged the whole stream.
    fn ready_target(&self, request: &FailoverRequest) -> Option<Address> {
        let has_caught_up = |it: &&Replica| it.is_sound() && it.acknowledged >= self.offset();
        (self.replicas.values().filter(has_caught_up).map(Replica::address))
            .find(|ready| request.target.as_ref().is_none_or(|target| target.matches(ready)))
    }

    pub(crate) fn advance_failover(&mut self, now: Millis) {
        let Some(Failover::Waiting(request)) = &self.failover else { return };
        if self.has_only_diverged_targets(request) {
            return self.abort_failover("the replica could not apply some commands", now);
        }
        let ready = self.ready_target(request);
        let is_late = request.deadline.is_some_and(|deadline| now >= deadline);
        match ready.or_else(|| request.target.clone().filter(|_| is_late && request.is_forced)) {
            Some(target) => {
                tracing::info!("Failing over to {target}");
                self.failover = Some(Failover::HandingOver);
                self.follow(target, now);
            }
            None if is_late => self.abort_failover("no replica caught up in time", now),
            None => {}
        }
    }
}
