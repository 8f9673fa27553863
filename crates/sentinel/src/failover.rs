//! The leader's work: choosing a replica, promoting it, and pointing the others at it.
//!
//! The promotion is the point of no return. From then on the leader announces the new address with
//! the failover's epoch, and any sentinel that hears of it finishes the job if the leader cannot.

use std::cmp::Reverse;

use crate::address::Address;
use crate::election::Tally;
use crate::group::{Group, Place};
use crate::info::Role;
use crate::local::Local;
use crate::peer::Contacts;
use crate::server::{Repointing, Server};
use crate::{Action, Epoch, LAST_EPOCH, Millis};

/// What a failover rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mandate {
    Election,
    /// `SENTINEL FAILOVER`.
    Command,
}

/// A replica is given by its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Electing,
    /// Waiting for the replicas' offsets as they are now.
    Choosing,
    RequestingHandover(usize),
    HandingOver(usize),
    Promoting(usize),
    AwaitingPromotion(usize),
    Repointing(usize),
}

impl Phase {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Electing => "wait_start",
            Self::Choosing => "select_slave",
            Self::RequestingHandover(_) | Self::Promoting(_) => "send_slaveof_noone",
            Self::HandingOver(_) | Self::AwaitingPromotion(_) => "wait_promotion",
            Self::Repointing(_) => "reconf_slaves",
        }
    }

    pub(crate) fn chosen(self) -> Option<usize> {
        match self {
            Self::Electing | Self::Choosing => None,
            Self::RequestingHandover(index)
            | Self::HandingOver(index)
            | Self::Promoting(index)
            | Self::AwaitingPromotion(index)
            | Self::Repointing(index) => Some(index),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Failover {
    pub(crate) epoch: Epoch,
    pub(crate) mandate: Mandate,
    pub(crate) phase: Phase,
    pub(crate) phase_since: Millis,
}

impl Group {
    /// Where clients are to write.
    pub(crate) fn current_address(&self) -> &Address {
        match self.failover {
            Some(Failover { phase: Phase::Repointing(index), .. }) => &self.replicas[index].address,
            _ => &self.primary.address,
        }
    }

    /// Whether the failover's next step depends on this replica's `INFO`.
    pub(crate) fn is_awaited(&self, index: usize) -> bool {
        let awaiting = [Phase::RequestingHandover, Phase::HandingOver, Phase::AwaitingPromotion];
        self.failover.is_some_and(|it| awaiting.iter().any(|phase| phase(index) == it.phase))
            || self.replicas[index].repointing.is_some_and(|it| it != Repointing::Done)
    }

    pub(crate) fn is_handing_over(&self) -> bool {
        let phase = self.failover.map(|failover| failover.phase);
        matches!(phase, Some(Phase::RequestingHandover(_) | Phase::HandingOver(_)))
    }

    pub(crate) fn start_failover(&mut self, local: &mut Local, mandate: Mandate) {
        self.raise_epoch(local, LAST_EPOCH.min(local.epoch + 1));
        let (epoch, phase_since) = (local.epoch, local.now);
        self.failover = Some(Failover { epoch, mandate, phase: Phase::Electing, phase_since });
        self.hold_back(local);
        self.alert(local, "+try-failover", Place::Primary);
        self.grant_vote(local, &local.id.clone(), epoch);
    }

    pub(crate) fn drop_failover(&mut self, local: &mut Local) {
        self.cancel_handover(local);
        self.failover = None;
        self.replicas.iter_mut().for_each(|replica| replica.repointing = None);
    }

    /// Returns whether the failover has entered another phase.
    pub(crate) fn step_failover(&mut self, local: &mut Local, contacts: &mut Contacts) -> bool {
        let Some(failover) = self.failover else { return false };
        let is_overdue = local.since(failover.phase_since) > self.options.failover_timeout;
        let next = match failover.phase {
            Phase::Electing => self.await_election(local, failover),
            Phase::Choosing => self.choose(local, failover),
            Phase::RequestingHandover(index) => self.request_handover(local, failover, index),
            Phase::HandingOver(index) => self.await_handover(local, failover, index),
            Phase::Promoting(index) => self.promote(local, index),
            Phase::AwaitingPromotion(index) => self.await_promotion(local, failover, index),
            Phase::Repointing(index) => {
                self.repoint(local, index, is_overdue);
                None
            }
        };
        let Some(phase) = next else {
            if is_overdue && self.failover.is_some() && failover.phase.chosen().is_some() {
                self.abort(local, "-failover-abort-slave-timeout");
            }
            return false;
        };
        self.failover = Some(Failover { phase, phase_since: local.now, ..failover });
        if let Phase::Repointing(_) = phase {
            self.send_hellos_now(local, contacts);
        }
        true
    }

    pub(crate) fn abort(&mut self, local: &mut Local, kind: &'static str) {
        self.alert(local, kind, Place::Primary);
        self.drop_failover(local);
    }

    fn await_election(&mut self, local: &mut Local, failover: Failover) -> Option<Phase> {
        let tally = match failover.mandate {
            Mandate::Election => self.tally(local, failover.epoch),
            Mandate::Command => Tally::Won,
        };
        let timeout = local.timings.election_timeout.min(self.options.failover_timeout);
        if tally != Tally::Won {
            if tally == Tally::Split {
                self.schedule_rerun(local);
            }
            if tally != Tally::Open || local.since(failover.phase_since) > timeout {
                self.abort(local, "-failover-abort-not-elected");
            }
            return None;
        }
        self.alert(local, "+elected-leader", Place::Primary);
        if local.crash_points.after_election {
            local.actions.push_back(Action::Crash);
        }
        self.alert(local, "+failover-state-select-slave", Place::Primary);
        self.replicas.iter_mut().for_each(|replica| replica.ask_info(local, &self.options, 0));
        Some(Phase::Choosing)
    }

    fn choose(&mut self, local: &mut Local, failover: Failover) -> Option<Phase> {
        let asked_at = failover.phase_since;
        let is_late = |replica: &Server| {
            replica.is_reachable() && replica.info_at().is_none_or(|at| at < asked_at)
        };
        if self.replicas.iter().any(is_late) && local.since(asked_at) < local.timings.ping_period {
            return None;
        }
        let Some(index) = self.best_replica(local, failover.mandate) else {
            self.abort(local, "-failover-abort-no-good-slave");
            return None;
        };
        self.alert(local, "+selected-slave", Place::Replica(index));
        self.notice(local, "+failover-state-send-slaveof-noone", Place::Replica(index));
        Some(self.way_to_promote(local, failover.mandate, index))
    }

    /// Of the replicas that answer and were in touch with the primary shortly before it failed: the
    /// one with the lowest priority number, then the most data, then the lowest run id. One that has
    /// yet to sync could empty all the others, so it is a last resort whatever its priority.
    /// One that has dropped commands reports the last priority, and never replaces a primary that is up.
    pub(crate) fn best_replica(&self, local: &Local, mandate: Mandate) -> Option<usize> {
        let is_handover = mandate == Mandate::Command && self.can_hand_over(local);
        let is_data_lost = self.replicas.iter().any(Server::holds_lost_data);
        let primary = &self.primary;
        let demoted_at = (primary.role == Role::Replica).then_some(primary.role_since);
        // A tilted sentinel finds a primary down long after it fell silent.
        let silent_at =
            primary.probe.waiting_since.map(|at| at.saturating_add(self.options.down_after));
        let failed_at = [primary.down_since, silent_at, demoted_at].into_iter().flatten().min();
        let outage = failed_at.map_or(0, |at| local.since(at));
        let max_link_down = outage.saturating_add(self.options.down_after.saturating_mul(10));
        let max_silence = local.timings.ping_period.saturating_mul(5);
        let max_info_age = match primary.is_down() {
            true => max_silence,
            false => local.timings.info_period.saturating_mul(3),
        };
        let fit = self.replicas.iter().enumerate().filter(|(_, replica)| {
            replica.is_reachable()
                && replica.following.priority != 0
                && (replica.following.has_synced() || failed_at.is_some())
                && (replica.following.link_down_for() <= max_link_down || replica.holds_lost_data())
                && !(is_handover && (replica.following.has_diverged || replica.role == Role::Primary))
                // It has copied the primary that lost the data.
                && !(is_data_lost && replica.following.is_link_up)
                && local.since(replica.probe.good_reply_at) <= max_silence
                && !local.is_due(replica.info_at(), max_info_age)
        });
        let furthest = fit.clone().map(|(_, replica)| replica.following.offset).max()?;
        let best = fit.min_by_key(|(_, Server { following, run_id, .. })| {
            let may_be_empty = !following.has_synced() && following.offset < furthest;
            let is_unlinked = is_handover && !following.is_link_up;
            let rank = (may_be_empty, is_unlinked, following.priority, Reverse(following.offset));
            (rank, run_id.is_none(), run_id)
        });
        best.map(|(index, _)| index)
    }

    fn promote(&mut self, local: &mut Local, index: usize) -> Option<Phase> {
        self.replicas[index].assign(local, &self.options, None).then(|| {
            self.notice(local, "+failover-state-wait-promotion", Place::Replica(index));
            Phase::AwaitingPromotion(index)
        })
    }

    fn await_promotion(
        &mut self,
        local: &mut Local,
        failover: Failover,
        index: usize,
    ) -> Option<Phase> {
        if self.replicas[index].role != Role::Primary {
            return None;
        }
        (self.config_epoch, local.is_unsaved) = (failover.epoch, true);
        self.alert(local, "+promoted-slave", Place::Replica(index));
        if local.crash_points.after_promotion {
            local.actions.push_back(Action::Crash);
        }
        self.alert(local, "+failover-state-reconf-slaves", Place::Primary);
        let promoted = self.replicas[index].address.clone();
        self.run_reconfig_script(local, "leader", &promoted);
        // Every write that the old primary takes from now on is lost.
        if failover.mandate == Mandate::Command || self.replicas[index].following.holds_lost_data {
            self.primary.assign(local, &self.options, Some(&promoted));
        }
        Some(Phase::Repointing(index))
    }

    /// Keeps `parallel-syncs` replicas busy, and ends the failover when none is left or time is up.
    fn repoint(&mut self, local: &mut Local, promoted: usize, is_overdue: bool) {
        let address = self.replicas[promoted].address.clone();
        let others = (0..self.replicas.len()).filter(|&index| index != promoted);
        others.clone().for_each(|index| self.track_repointing(local, index, &address));

        let is_busy = |&index: &usize| self.is_awaited(index) && !self.replicas[index].is_down();
        let mut busy = others.clone().filter(is_busy).count();
        for index in others.clone() {
            let replica = &mut self.replicas[index];
            if busy < self.options.parallel_syncs
                && replica.repointing.is_none()
                && replica.assign(local, &self.options, Some(&address))
            {
                replica.repointing = Some(Repointing::Told { at: local.now });
                busy += 1;
                self.notice(local, "+slave-reconf-sent", Place::Replica(index));
            }
        }

        let is_left = |it: &Server| it.repointing != Some(Repointing::Done) && !it.is_down();
        let left: Vec<_> = others.filter(|&index| is_left(&self.replicas[index])).collect();
        if is_overdue {
            self.alert(local, "+failover-end-for-timeout", Place::Primary);
        } else if !left.is_empty() {
            return;
        }
        self.alert(local, "+failover-end", Place::Primary);
        for index in left {
            let replica = &mut self.replicas[index];
            if replica.repointing.is_none() && replica.assign(local, &self.options, Some(&address))
            {
                self.notice(local, "+slave-reconf-sent-be", Place::Replica(index));
            }
        }
        self.switch_to(local, &address);
    }

    fn track_repointing(&mut self, local: &mut Local, index: usize, promoted: &Address) {
        loop {
            let replica = &mut self.replicas[index];
            let (next, kind) = match replica.repointing {
                Some(Repointing::Told { .. }) if replica.follows(local, promoted) => {
                    (Repointing::Syncing, "+slave-reconf-inprog")
                }
                Some(Repointing::Told { at }) if local.since(at) > local.timings.reconf_timeout => {
                    (Repointing::Done, "-slave-reconf-sent-timeout")
                }
                Some(Repointing::Syncing) if replica.following.is_link_up => {
                    (Repointing::Done, "+slave-reconf-done")
                }
                _ => return,
            };
            replica.repointing = Some(next);
            self.notice(local, kind, Place::Replica(index));
        }
    }

    pub(crate) fn run_reconfig_script(&self, local: &mut Local, role: &str, to: &Address) {
        if let Some(path) = &self.options.reconfig_script {
            let mut words = vec![path.clone(), self.name.clone(), role.into(), "start".into()];
            for address in [&self.primary.address, to] {
                words.extend([local.announced(address), address.port.to_string()]);
            }
            local.scripts.schedule(words);
        }
    }
}
