//! Who owns a slot, and who follows whom.
//!
//! A primary claims its slots, with an epoch, in every heartbeat. Where claims meet, the later epoch
//! wins, and whoever hears an outdated claim answers with the better one. A shard that loses its last
//! slot follows the winner, which is how a replaced primary and its other replicas find their place.

use crate::node::Flags;
use crate::restart::Restart;
use crate::wire::{Body, Claim, Header};
use crate::{Action, Cluster, Epoch, LinkId, Node, NodeId, SlotSet, Transfer, Urgency};

impl Cluster {
    pub(crate) fn learn_role_and_slots(&mut self, link: LinkId, header: &Header) {
        let (id, claim) = (header.sender, &header.claim);
        match header.primary {
            None => {
                self.on_claim(id, claim);
                self.resolve_collision(id, claim);
            }
            Some(primary) => self.on_following(id, primary, claim),
        }
        let claimant = self.nodes.get(&header.primary.unwrap_or(id));
        if claimant.is_some_and(|claimant| *claimant.slots() != claim.slots) {
            self.correct(link, id, claim);
        }
        self.hear_from_source(header);
    }

    /// Another node passes on the claim of `owner`.
    pub(crate) fn on_update(&mut self, owner: NodeId, claim: &Claim) {
        if self.nodes.get(&owner).is_some_and(|node| node.is_peer() && node.epoch < claim.epoch) {
            self.on_claim(owner, claim);
        }
    }

    fn on_claim(&mut self, id: NodeId, claim: &Claim) {
        let is_outdated = claim.epoch < self.nodes[&id].epoch;
        if !self.nodes[&id].is(Flags::PRIMARY) {
            self.make_primary(id);
        }
        if claim.epoch > self.nodes[&id].epoch {
            self.known_mut(id).epoch = claim.epoch;
            self.current_epoch = self.current_epoch.max(claim.epoch);
            self.concede_election(claim.epoch);
            self.changed(Urgency::Soon);
        }
        let held = self.nodes[&id].slots();
        if *held == claim.slots && self.disowned.is_empty() {
            return;
        }
        let mut won = &claim.slots - held;
        if !is_outdated {
            *self.disowned = &(&*self.disowned - held) | &(held - &claim.slots);
        }
        // While a slot is being imported, only the operator says which shard's it is.
        let shard = self.shard_of(&self.nodes[&id]);
        let is_foreign = shard != self.shard_of(self.myself());
        let is_import = |(_, it): &(_, &Transfer)| is_foreign && matches!(it, Transfer::From(_));
        for (&slot, _) in self.transfers.iter().filter(is_import) {
            if won.contains(slot) && self.owner(slot).is_some_and(|it| self.shard_of(it) != shard) {
                won.remove(slot);
            }
        }
        for rival in self.nodes.values().filter(|node| node.is_voter() && node.epoch >= claim.epoch)
        {
            if won.is_empty() {
                return;
            }
            won = &won - &(rival.slots() - &self.disowned);
        }
        if !won.is_empty() {
            self.yield_slots(id, &won, &claim.slots);
        }
    }

    /// Gives `won` to another node, and draws the consequences for our own shard.
    fn yield_slots(&mut self, winner: NodeId, won: &SlotSet, claimed: &SlotSet) {
        let leader = self.my_primary().unwrap_or(self.myself());
        let (leader_id, lost) = (leader.id, leader.slots() & won);
        let is_same_shard = self.nodes[&winner].shard == leader.shard;
        let is_successor = lost == *claimed || is_same_shard;
        self.assign(won, Some(winner));
        for (_, transfer) in self.transfers.iter_mut().filter(|(slot, _)| won.contains(**slot)) {
            if let Transfer::From(source) = transfer
                && !is_same_shard
            {
                *source = winner;
            }
        }
        if lost.is_empty() {
            return;
        }
        let trimmed = self.on_slots_lost(winner, &lost);
        // A target that was told too early that a slot is its own lacks the keys which are still here.
        // They stay, and the slot stays open, until an operator has moved them.
        let unfinished = self.migrating_to(winner, &lost);
        if self.nodes[&leader_id].slot_count() == 0
            && (is_same_shard
                || (unfinished.is_empty() && (is_successor || self.settings.may_migrate)))
        {
            self.follow(winner);
        } else if leader_id == self.my_id {
            tracing::info!("node {} has taken over slots{lost}", self.nodes[&winner]);
            let dropped = &(&lost - &unfinished) - &trimmed;
            self.actions.push_back(Action::DropKeys(Box::new(dropped)));
        }
    }

    /// `id` says that it is a replica of `primary`, whose claim it knows as `claim`.
    fn on_following(&mut self, id: NodeId, primary: NodeId, claim: &Claim) {
        let node = &self.nodes[&id];
        let known = self.nodes.get(&primary).filter(|it| !it.is_in_handshake());
        let is_same_shard = known.is_some_and(|it| self.shard_of(it) == self.shard_of(node));
        let primary = known.map(|it| it.id);
        if node.is_voter() && is_same_shard {
            // Two links are not in step: this was sent before the election that we already know of.
            if claim.epoch < node.epoch {
                return;
            }
            // It was replaced. Waiting to hear that from its successor would leave the slots unserved.
            primary.inspect(|&primary| self.on_update(primary, claim));
        }
        let node = &self.nodes[&id];
        if !node.is_replica() || primary.is_some_and(|primary| node.primary != Some(primary)) {
            self.make_replica(id, primary);
        }
    }

    /// Sends the sender of an outdated claim the one that beats it.
    fn correct(&mut self, link: LinkId, sender: NodeId, claim: &Claim) {
        if let Some(owner) = self.better_claimant(claim).filter(|owner| owner.id != sender) {
            let claim = Claim { epoch: owner.epoch, slots: owner.slots() - &self.disowned };
            self.send(&[link], Body::Update(owner.id, Box::new(claim)));
        }
    }

    /// A node that holds some of the slots of `claim` since a later epoch.
    pub(crate) fn better_claimant(&self, claim: &Claim) -> Option<&Node> {
        let contested = &claim.slots - &self.disowned;
        let mut later = self.nodes.values().filter(|it| it.is_voter() && it.epoch > claim.epoch);
        later.find(|node| !(node.slots() & &contested).is_empty())
    }

    /// Epochs that were taken without a vote can be equal. The node with the smaller id moves on.
    fn resolve_collision(&mut self, other: NodeId, claim: &Claim) {
        if self.myself().is_replica() || self.myself().epoch != claim.epoch {
            return;
        }
        let contested = self.myself().slots() & &claim.slots;
        if self.migrations.claimed_epoch == Some(claim.epoch) && !contested.is_empty() {
            // Ours is an import's, and the other may be that of a Redis replica's election.
            self.yield_slots(other, &contested, &claim.slots);
            self.changed(Urgency::Now);
            self.announce(|_| true);
        } else if self.my_id < other && self.takeover().is_none() && !self.is_rejoining() {
            // A node that may have been outbid unawares would win its slots back by this.
            self.me().epoch = self.next_epoch();
            self.changed(Urgency::Now);
        }
    }

    pub(crate) fn next_epoch(&mut self) -> Epoch {
        self.current_epoch = self.current_epoch.saturating_add(1);
        self.current_epoch
    }

    /// Takes the latest epoch without a vote, unless this node has it or its claim of imported slots is
    /// undecided. Returns whether it did.
    pub fn bump_epoch(&mut self) -> bool {
        let epoch = self.myself().epoch;
        let is_behind = (epoch == 0 || epoch != self.current_epoch) && self.takeover().is_none();
        if is_behind {
            self.me().epoch = self.next_epoch();
            self.changed(Urgency::Now);
        }
        is_behind
    }

    /// Takes `slots` from whoever has them, and gives them to `owner`.
    pub(crate) fn assign(&mut self, slots: &SlotSet, owner: Option<NodeId>) {
        let uses_replicas = self.nodes.values().any(|node| node.primary.is_some());
        for node in self.nodes.values_mut() {
            if Some(node.id) == owner {
                if node.slot_count() == 0 && uses_replicas {
                    node.flags.insert(Flags::WANTS_REPLICAS);
                }
                node.set_slots(node.slots() | slots);
            } else if node.slot_count() > 0 {
                node.set_slots(node.slots() - slots);
            }
        }
        *self.disowned = &*self.disowned - slots;
        self.changed(Urgency::Soon);
    }

    pub(crate) fn make_primary(&mut self, id: NodeId) {
        let had_primary = self.nodes[&id].primary.is_some();
        self.set_primary(id, None);
        let node = self.known_mut(id);
        node.flags = (node.flags - Flags::REPLICA) | Flags::PRIMARY;
        node.flags.set(Flags::WANTS_REPLICAS, had_primary);
        self.changed(Urgency::Soon);
    }

    fn make_replica(&mut self, id: NodeId, primary: Option<NodeId>) {
        if self.nodes[&id].slot_count() > 0 {
            self.assign(&self.nodes[&id].slots().clone(), None);
        }
        self.set_primary(id, primary);
        let node = self.known_mut(id);
        node.flags = (node.flags - Flags::PRIMARY - Flags::WANTS_REPLICAS) | Flags::REPLICA;
        if primary == self.myself().primary {
            self.announced_marks = None;
        }
        // After a restart, a primary has to know which replicas to wait for.
        self.changed(if primary == Some(self.my_id) { Urgency::Now } else { Urgency::Soon });
    }

    /// A primary wants replicas from when it gets one until its last one leaves on purpose.
    pub(crate) fn set_primary(&mut self, id: NodeId, primary: Option<NodeId>) {
        let shard = self.shard_of(&self.nodes[&primary.unwrap_or(id)]);
        let node = self.known_mut(id);
        node.shard = shard;
        let former = std::mem::replace(&mut node.primary, primary);
        for id in [former, primary].into_iter().flatten() {
            let has_replicas = self.replicas_of(id).next().is_some();
            self.known_mut(id).flags.set(Flags::WANTS_REPLICAS, has_replicas);
        }
    }

    /// Makes this node a replica of `primary`.
    pub(crate) fn follow(&mut self, primary: NodeId) {
        if self.myself().primary == Some(primary) {
            return;
        }
        tracing::info!("becoming a replica of node {}", self.nodes[&primary]);
        self.cancel_task("a change of role");
        if self.shard_of(&self.nodes[&primary]) != self.shard_of(self.myself()) {
            self.transfers.clear();
            self.has_foreign_keys = true;
        }
        self.restart = Restart::default();
        self.make_replica(self.my_id, Some(primary));
        self.changed(Urgency::Now);
        (self.election, self.replication.last_contact) = (None, None);
        self.direct_replication();
        self.end_manual_failover();
        self.announce(|_| true);
    }

    /// A cluster has no replicas of replicas: if our primary has become one, we follow its primary.
    pub(crate) fn skip_middleman(&mut self) {
        let above = self.my_primary().and_then(|primary| primary.primary);
        if let Some(above) = above.filter(|id| self.nodes[id].is(Flags::PRIMARY)) {
            self.follow(above);
        }
    }
}
