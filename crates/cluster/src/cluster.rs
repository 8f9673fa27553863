//! The state of a node, and the turn of events that drives it.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use fastrand::Rng;

use crate::auth::Auth;
use crate::election::Election;
use crate::failure::Health;
use crate::links::Links;
use crate::manual::Manual;
use crate::node::Flags;
use crate::restart::Restart;
use crate::slot_migration::Migrations;
use crate::wire::Marks;
use crate::{
    Address, Epoch, LinkId, MigrationStep, Node, NodeId, Scope, Settings, Slot, SlotSet, SlotStep,
    Transfer, UnixMs,
};

/// The period of all that is done by the clock.
const TICK_MS: i64 = 100;

/// Something that the host must do.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Connect to a bus port, and report [`connected`](Cluster::connected) or [`closed`](Cluster::closed).
    Dial(LinkId, Address),
    /// Send bytes on a link, as soon as it is connected.
    Send(LinkId, Bytes),
    /// Drop a link. No more is to be reported of it.
    Close(LinkId),
    /// Replicate the node at this address.
    Follow(Address),
    /// Stay a replica, but leave the address that was followed alone: the primary is not there.
    Unlink,
    /// Stop replicating, and keep the keys.
    Lead,
    /// Delete the keys of these slots, which another primary now serves.
    DropKeys(Box<SlotSet>),
    /// Put a step of a move in the replication stream, for [`apply_slot_step`](Cluster::apply_slot_step).
    Replicate(Slot, SlotStep),
    /// Take a step in an atomic slot migration.
    Migrate(MigrationStep),
    /// Take no writes until this time, or `Resume`.
    Pause(UnixMs),
    /// Take writes again.
    Resume,
    /// Pass a message on a channel to this node's subscribers.
    Deliver(Scope, Box<[u8]>, Box<[u8]>),
}

/// How far this node's replication has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct Replication {
    /// The bytes of the stream that it has made, or as a replica applied.
    pub offset: u64,
    /// When it last heard from its present primary while holding that one's data.
    pub last_contact: Option<UnixMs>,
    /// A long command is under way, or keeps a pause from taking hold, so the offset is not final.
    pub is_mid_command: bool,
    /// It holds any keys, or is loading some.
    pub has_keys: bool,
    /// It is a replica that has failed to apply some of the stream.
    pub has_diverged: bool,
    /// It is a replica that refuses to sync, since its primary has restarted without its data, or a
    /// primary that has been told so.
    pub primary_lost_data: bool,
}

/// How soon `nodes.conf` must be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// The change was learned from peers, and could be learned again.
    Soon,
    /// The change is this node's own word, such as a vote. No message leaves until it is on disk.
    Now,
}

/// One node's view of the cluster, and its part in the protocol.
pub struct Cluster {
    pub(crate) settings: Settings,
    pub(crate) now: UnixMs,
    pub(crate) replication: Replication,
    pub(crate) rng: Rng,

    pub(crate) my_id: NodeId,
    /// This node among them. No slot has two owners here, and every id that a node refers to is a key.
    pub(crate) nodes: BTreeMap<NodeId, Node>,
    /// Nodes that gossip may not bring back, and until when.
    pub(crate) forgotten: BTreeMap<NodeId, UnixMs>,
    /// The latest epoch that we have heard of.
    pub(crate) current_epoch: Epoch,
    pub(crate) last_vote_epoch: Epoch,
    pub(crate) transfers: BTreeMap<Slot, Transfer>,
    /// Slots that their owner has stopped claiming. Any claim wins them, whatever its epoch.
    pub(crate) disowned: Box<SlotSet>,

    pub(crate) migrations: Migrations,
    pub(crate) health: Health,
    pub(crate) election: Option<Election>,
    pub(crate) manual: Option<Manual>,
    pub(crate) restart: Restart,
    /// The keys that this replica has are those of a shard that it has left.
    pub(crate) has_foreign_keys: bool,
    /// What the shard was last told of this node's data, unless it has a new member since.
    pub(crate) announced_marks: Option<Marks>,
    pub(crate) links: Links,
    pub(crate) auth: Auth,

    /// What [`serves`](Self::serves) answers from.
    pub(crate) served: Box<SlotSet>,
    pub(crate) revision: u64,
    assessed_revision: u64,
    unsaved: Option<Urgency>,
    /// The primary that the host was last told to follow.
    upstream: Option<(NodeId, Address)>,
    pub(crate) ticks: u64,
    last_tick: UnixMs,
    pub(crate) actions: VecDeque<Action>,
}

impl Cluster {
    /// A new primary that knows nobody. Its id is drawn from `seed`.
    #[must_use]
    pub fn new(settings: Settings, seed: u64, now: UnixMs) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (id, shard) = (NodeId::random(&mut rng), NodeId::random(&mut rng));
        let myself = Node::new(id, shard, Flags::MYSELF | Flags::PRIMARY, now);
        Self::with_nodes(settings, rng, now, id, BTreeMap::from([(id, myself)]))
    }

    pub(crate) fn with_nodes(
        settings: Settings,
        rng: Rng,
        now: UnixMs,
        my_id: NodeId,
        nodes: BTreeMap<NodeId, Node>,
    ) -> Self {
        let mut cluster = Self {
            settings,
            now,
            replication: Replication::default(),
            rng,
            my_id,
            health: Health::at_start(now, nodes.len()),
            nodes,
            forgotten: BTreeMap::new(),
            current_epoch: 0,
            last_vote_epoch: 0,
            transfers: BTreeMap::new(),
            disowned: Box::new(SlotSet::EMPTY),
            migrations: Migrations::default(),
            election: None,
            manual: None,
            restart: Restart::default(),
            has_foreign_keys: false,
            announced_marks: None,
            links: Links::default(),
            auth: Auth::default(),
            served: Box::new(SlotSet::EMPTY),
            revision: 0,
            assessed_revision: 0,
            unsaved: Some(Urgency::Now),
            upstream: None,
            ticks: 0,
            last_tick: now - TICK_MS,
            actions: VecDeque::new(),
        };
        cluster.announce_myself();
        cluster
    }

    /// Puts new settings into force.
    pub fn configure(&mut self, settings: Settings) {
        if settings == self.settings {
            return;
        }
        if settings.address.host != self.settings.address.host {
            self.me().address.host.clear();
        }
        let before = std::mem::replace(&mut self.settings, settings);
        if before.password != self.settings.password {
            self.on_password_change(before.password);
        }
        self.announce_myself();
    }

    fn announce_myself(&mut self) {
        let Settings { mut address, hostname, name, zone, may_fail_over, .. } =
            self.settings.clone();
        let myself = self.me();
        if address.host.is_empty() {
            address.host = std::mem::take(&mut myself.address.host);
        }
        (myself.address, myself.hostname, myself.name) = (address, hostname, name);
        myself.zone = zone;
        myself.flags.set(Flags::NO_FAILOVER, !may_fail_over);
        self.changed(Urgency::Soon);
    }

    /// Sets the conditions under which the following calls happen.
    pub fn observe(&mut self, now: UnixMs, replication: Replication) {
        (self.now, self.replication) = (now, replication);
        self.me().offset = replication.offset;
        self.has_foreign_keys &= replication.last_contact.is_none();
    }

    /// When [`settle`](Self::settle) is next due if nothing else happens.
    #[must_use]
    pub fn deadline(&self) -> UnixMs {
        self.last_tick + TICK_MS
    }

    /// Whether [`settle`](Self::settle) has work at `now`, or the host has any left.
    #[must_use]
    pub fn is_due(&self, now: UnixMs) -> bool {
        self.is_tick_due(now)
            || self.assessed_revision != self.revision
            || self.manual.is_some()
            || self.has_actions()
    }

    /// Whether [`next_action`](Self::next_action) has any left.
    #[must_use]
    pub fn has_actions(&self) -> bool {
        !self.actions.is_empty()
    }

    /// A clock that was set back must not stop the ticks.
    fn is_tick_due(&self, now: UnixMs) -> bool {
        !(self.last_tick..self.deadline()).contains(&now)
    }

    /// Does what the time and the latest events call for.
    pub fn settle(&mut self) {
        let is_tick = self.is_tick_due(self.now);
        if is_tick {
            (self.last_tick, self.ticks) = (self.now, self.ticks + 1);
            self.tend_membership();
            self.check_authentication();
            self.tend_links();
            self.detect_failures();
            self.skip_middleman();
            self.consider_migrating();
            self.repeat_final_offset();
            self.announce_data_marks();
            self.replace_empty_redis_primary();
        }
        self.advance_manual_failover();
        self.advance_election();
        if is_tick || self.assessed_revision != self.revision {
            self.retarget_transfers();
            self.compare_with_replicas(is_tick);
            self.assess_health();
            self.tend_migrations();
            self.direct_replication();
            self.assessed_revision = self.revision;
        }
    }

    /// Tells the host whom to replicate, if that has changed.
    pub(crate) fn direct_replication(&mut self) {
        let wanted = self.my_primary().map(|primary| (primary.id, primary.address.clone()));
        if wanted == self.upstream {
            return;
        }
        self.actions.push_back(match &wanted {
            Some((_, address)) if address.host.is_empty() && self.upstream.is_none() => return,
            Some((_, address)) if address.host.is_empty() => Action::Unlink,
            Some((_, address)) => Action::Follow(address.clone()),
            None => Action::Lead,
        });
        self.upstream = wanted;
    }

    /// Whether [`to_conf`](Self::to_conf) has changed since it was [`saved`](Self::saved).
    #[must_use]
    pub fn unsaved(&self) -> Option<Urgency> {
        self.unsaved
    }

    /// The host has stored `nodes.conf`, or where the urgency was [`Soon`](Urgency::Soon) has begun to.
    pub fn saved(&mut self) {
        self.unsaved = None;
    }

    /// The next thing for the host to do. While a change of [`Urgency::Now`] is unsaved, messages are
    /// dropped: a node that cannot remember its word falls silent.
    pub fn next_action(&mut self) -> Option<Action> {
        let is_gagged = self.unsaved == Some(Urgency::Now);
        loop {
            match self.actions.pop_front()? {
                Action::Send(id, _) if is_gagged => {
                    if self.links.open.get(&id).is_some_and(|link| link.session.has_begun()) {
                        self.close(id);
                    }
                }
                action => return Some(action),
            }
        }
    }

    /// Follows every change to what `nodes.conf` holds.
    pub(crate) fn changed(&mut self, urgency: Urgency) {
        self.unsaved = self.unsaved.max(Some(urgency));
        self.reroute();
    }

    pub(crate) fn reroute(&mut self) {
        self.revision += 1;
        *self.served = if self.is_up() { self.myself().slots().clone() } else { SlotSet::EMPTY };
        self.transfers.keys().for_each(|&slot| self.served.remove(slot));
        if let Some(undecided) = self.undecided_slots() {
            *self.served = &*self.served - undecided;
        }
    }

    pub(crate) fn me(&mut self) -> &mut Node {
        self.known_mut(self.my_id)
    }

    /// A node that we are sure to know.
    pub(crate) fn known_mut(&mut self, id: NodeId) -> &mut Node {
        self.nodes.get_mut(&id).expect("the node is known")
    }

    /// The ids of the nodes that `wanted` takes, to act on each in turn.
    pub(crate) fn select(&self, wanted: impl Fn(&Node) -> bool) -> Vec<NodeId> {
        self.nodes.values().filter(|node| wanted(node)).map(|node| node.id).collect()
    }
}
