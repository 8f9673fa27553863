//! Failure detection.
//!
//! A node that leaves a ping unanswered for the node timeout is *suspected*. Suspicions travel as
//! rumours, and whoever finds that a majority of the voters share its own declares the node *failed*.

use crate::node::Flags;
use crate::wire::{Body, Marks};
use crate::{Cluster, Node, NodeId, Slot, UnixMs, Urgency};

/// How long a primary that has restarted waits to hear whether it was replaced.
const RESTART_DELAY_MS: i64 = 2000;

/// The same after a partition is the node timeout, within these bounds.
const REJOIN_DELAY_MS: [i64; 2] = [500, 5000];

/// Whether this node serves keys.
pub(crate) struct Health {
    pub(crate) is_up: bool,
    /// As a primary, it does not come up before this time.
    held_until: UnixMs,
}

impl Health {
    pub(crate) fn at_start(now: UnixMs, nodes: usize) -> Self {
        Self { is_up: false, held_until: if nodes > 1 { now + RESTART_DELAY_MS } else { now } }
    }

    /// A node that has just taken over has nothing to wait for.
    pub(crate) fn release(&mut self) {
        self.held_until = 0;
    }
}

impl Cluster {
    /// The voters that make a majority.
    pub(crate) fn quorum(&self) -> usize {
        self.nodes.values().filter(|node| node.is_voter()).count() / 2 + 1
    }

    /// Whether this node is back from a restart or a minority, and may yet hear that it was replaced.
    pub(crate) fn is_rejoining(&self) -> bool {
        !self.health.is_up && self.now < self.health.held_until
    }

    pub(crate) fn detect_failures(&mut self) {
        let (now, timeout) = (self.now, self.settings.node_timeout_ms);
        let report_life = self.settings.timeouts(2);
        for node in self.nodes.values_mut().filter(|node| !node.reports.is_empty()) {
            node.reports.retain(|(_, time)| now - time <= report_life);
        }
        // A pong can be stuck behind other messages, so any message is a sign of life.
        let silent = self.select(|node| {
            node.pinged.is_some_and(|pinged| now - pinged.max(node.heard) > timeout)
                && node.is_peer()
                && !node.is(Flags::UNWELL)
        });
        for &id in &silent {
            let node = self.known_mut(id);
            tracing::info!("node {node} does not answer");
            node.flags.insert(Flags::SUSPECTED);
            self.reroute();
            self.fail_if_agreed(id);
        }
        // A failover waits for the voters to agree, so they do not leave that to their next pings.
        let holds_up_slots = |id| self.nodes[id].is_voter() && self.nodes[id].is_suspected();
        if self.myself().is_voter() && silent.iter().any(holds_up_slots) {
            self.announce(|node| node.is_voter() && !node.is(Flags::UNWELL));
        }
    }

    /// `teller` says whether it finds `id` unwell.
    pub(crate) fn on_report(&mut self, teller: NodeId, id: NodeId, is_unwell: bool) {
        let counts = is_unwell && self.nodes[&teller].is_voter();
        let (now, node) = (self.now, self.known_mut(id));
        node.reports.retain(|(reporter, _)| *reporter != teller);
        if counts {
            node.reports.push((teller, now));
            self.fail_if_agreed(id);
        }
    }

    fn fail_if_agreed(&mut self, id: NodeId) {
        let node = &self.nodes[&id];
        if node.is_suspected()
            && node.reports.len() + usize::from(self.myself().is_voter()) >= self.quorum()
        {
            tracing::warn!("node {node} has failed: a majority cannot reach it");
            self.mark_failed(id);
            self.broadcast(Body::Fail(id));
        }
    }

    pub(crate) fn on_fail(&mut self, teller: NodeId, id: NodeId) {
        if let Some(node) = self.nodes.get(&id).filter(|node| node.is_peer() && !node.has_failed())
        {
            tracing::warn!("node {node} has failed, says node {}", self.nodes[&teller]);
            self.mark_failed(id);
        }
    }

    fn mark_failed(&mut self, id: NodeId) {
        let (now, node) = (self.now, self.known_mut(id));
        (node.flags, node.failed) = ((node.flags - Flags::SUSPECTED) | Flags::FAILED, now);
        self.changed(Urgency::Soon);
    }

    /// A node has answered our ping.
    pub(crate) fn on_answer(&mut self, id: NodeId) {
        self.note_answer_to_poll(id);
        let (now, grace) = (self.now, self.settings.timeouts(2));
        let node = self.known_mut(id);
        (node.answered, node.pinged) = (now, None);
        // A failed primary's replicas get time to finish their election.
        let may_be_replaced = node.has_failed()
            && ((node.is_voter() && now - node.failed <= grace)
                || node.marks.contains(Marks::LOST_DATA));
        if node.is(Flags::UNWELL) && !may_be_replaced {
            tracing::info!("node {node} answers again");
            node.flags.remove(Flags::UNWELL);
            self.changed(Urgency::Soon);
        }
    }

    /// Decides whether this node serves keys: not in a minority, and not with slots that nobody serves.
    pub(crate) fn assess_health(&mut self) {
        let (now, timeout) = (self.now, self.settings.node_timeout_ms);
        // A ping leaves up to half a timeout into a silence, so this is that much sooner than suspicion.
        let is_cut_off = |node: &Node| {
            node.is(Flags::UNWELL)
                || node.pinged.is_some_and(|pinged| {
                    now - pinged > timeout / 2
                        && now - node.heard.max(node.answered).max(node.created) > timeout
                })
        };
        let (mut voters, mut reachable, mut heard, mut covered) = (0, 0, 0, 0);
        for node in self.nodes.values().filter(|node| node.is_voter()) {
            voters += 1;
            reachable += usize::from(!is_cut_off(node));
            heard += usize::from(node.heard != 0 || node.is(Flags::MYSELF));
            covered += if node.has_failed() { 0 } else { node.slot_count() };
        }
        let has_majority = reachable > voters / 2;
        if !has_majority && voters > 0 {
            let [least, most] = REJOIN_DELAY_MS;
            self.health.held_until = now + timeout.clamp(least, most);
        }
        let is_covered = covered == Slot::COUNT || !self.settings.needs_full_coverage;
        let is_informed = self.health.is_up
            || self.myself().is_replica()
            || (heard > voters / 2 && now >= self.health.held_until);
        let is_up = has_majority && is_covered && is_informed && !self.awaits_replicas();
        if is_up == self.health.is_up {
            return;
        }
        match (is_up, has_majority) {
            (true, _) => tracing::info!("the cluster is up"),
            (false, true) if is_covered => {
                tracing::warn!("not serving until a replica has taken over")
            }
            (false, true) => tracing::warn!("the cluster is down: some slots have no working node"),
            (false, false) => tracing::warn!("the cluster is down: no majority is within reach"),
        }
        self.health.is_up = is_up;
        self.reroute();
    }
}
