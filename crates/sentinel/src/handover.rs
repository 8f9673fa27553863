//! `SENTINEL FAILOVER` of a primary that is up: the primary itself changes places with the replica.
//!
//! It is sent `FAILOVER TO`, so it holds its writers until the replica has the whole stream, and no
//! stall or crash of this sentinel can let it acknowledge a write that the replica lacks. If that does
//! not succeed the failover is given up, since promoting the replica anyway would lose writes.

use ruddle_resp::Value;

use crate::Millis;
use crate::failover::{Failover, Mandate, Phase};
use crate::group::{Group, Place};
use crate::info::{Info, Role};
use crate::link::{Question, warn_if_refused};
use crate::local::Local;

/// The longest that writers wait for the replica.
const MAX_HOLD_MS: Millis = 10_000;

/// What the primary has made of `FAILOVER`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Handover {
    Asked,
    Running,
    Failed,
}

impl Group {
    /// Whether the primary may still be taking writes. One that has only lost its link for a moment may.
    pub(crate) fn can_hand_over(&self, local: &Local) -> bool {
        let primary = &self.primary;
        let is_gone = !primary.probe.slot.is_connected()
            && primary.probe.silence(local) > local.timings.ping_period.saturating_mul(2);
        primary.role == Role::Primary && !primary.is_down() && !is_gone
    }

    /// The phase that follows the choice of a replica.
    pub(crate) fn way_to_promote(&self, local: &Local, mandate: Mandate, index: usize) -> Phase {
        match mandate {
            Mandate::Command if self.can_hand_over(local) => Phase::RequestingHandover(index),
            _ => Phase::Promoting(index),
        }
    }

    /// Other sentinels' hellos wait with the writers, and their pings behind those. They must not find
    /// the primary down for it.
    fn hold_ms(&self) -> Millis {
        (self.options.down_after / 2).min(self.options.failover_timeout).clamp(1, MAX_HOLD_MS)
    }

    /// The replica's host as the primary spells it, once the two are linked.
    fn host_known_to_primary(&self, local: &mut Local, index: usize) -> Option<String> {
        let replica = self.replicas.get(index).filter(|it| it.following.is_link_up)?;
        let text = String::from_utf8_lossy(&self.primary.info.as_ref()?.0);
        let mut listed = Info::parse(&text).replicas.into_iter();
        let found = listed.find(|&(host, port)| local.denotes(host, port, &replica.address));
        found.map(|(host, _)| host.into())
    }

    pub(crate) fn request_handover(
        &mut self,
        local: &mut Local,
        failover: Failover,
        index: usize,
    ) -> Option<Phase> {
        if !self.can_hand_over(local) {
            return Some(Phase::Choosing);
        }
        let (host, hold_ms) = (self.host_known_to_primary(local, index), self.hold_ms());
        let (Some(host), Some(link)) = (host, self.primary.probe.slot.ready(1)) else {
            if local.since(failover.phase_since) > local.timings.reconf_timeout {
                self.give_up_handover(local, "the replica is not linked to it");
            }
            return None;
        };
        let (port, hold_ms) = (self.replicas[index].address.port.to_string(), hold_ms.to_string());
        let arguments = ["TO", &host, &port, "TIMEOUT", &hold_ms].map(str::as_bytes);
        let words = [&[self.options.command("FAILOVER")], &arguments[..]].concat();
        link.ask(local, Question::Handover, &words);
        self.primary.handover = Some(Handover::Asked);
        self.notice(local, "+failover-state-handover", Place::Replica(index));
        Some(Phase::HandingOver(index))
    }

    pub(crate) fn handover_answered(&mut self, local: &mut Local, reply: &Value) {
        warn_if_refused(local, &self.primary.address, "FAILOVER", reply);
        if let Some(handover) = &mut self.primary.handover {
            let is_refused = matches!(reply, Value::Error(_));
            *handover = if is_refused { Handover::Failed } else { Handover::Running };
        }
    }

    pub(crate) fn await_handover(
        &mut self,
        local: &mut Local,
        failover: Failover,
        index: usize,
    ) -> Option<Phase> {
        let is_done = self.replicas[index].role == Role::Primary;
        if is_done || self.primary.is_down() {
            self.primary.handover = None;
            return Some(if is_done { Phase::Promoting(index) } else { Phase::Choosing });
        }
        let limit = self.hold_ms().saturating_add(local.timings.ping_period.saturating_mul(5));
        if self.primary.handover == Some(Handover::Failed) {
            self.give_up_handover(local, "it has refused, or the replica did not catch up in time");
        } else if local.since(failover.phase_since) > limit {
            self.give_up_handover(local, "the replica has not taken over in time");
        }
        None
    }

    fn give_up_handover(&mut self, local: &mut Local, cause: &str) {
        let primary = local.name_of(&self.primary.address);
        local.warn(format!("{primary} stays the primary, so that no write is lost: {cause}"));
        self.abort(local, "-failover-abort-handover");
    }

    /// Ends a handover that may still be running. A primary that cannot reach its replica would hold
    /// its writers for good.
    pub(crate) fn cancel_handover(&mut self, local: &mut Local) {
        if self.primary.handover.take().is_some_and(|handover| handover != Handover::Failed)
            && let Some(link) = self.primary.probe.slot.link.as_mut()
        {
            link.ask(local, Question::Unheeded, &[self.options.command("FAILOVER"), b"ABORT"]);
        }
    }
}
