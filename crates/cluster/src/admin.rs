//! What operators change. Nodes are named as the operator spelled them, for the error to quote.

use std::net::IpAddr;

use crate::node::Flags;
use crate::{
    Action, Address, Cluster, Epoch, Node, NodeId, Slot, SlotSet, SlotStep, Transfer, Urgency,
};

/// Why a request was not carried out, in Redis's words.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each text says it")]
pub enum Refusal {
    #[error("Unknown node {0}")]
    UnknownNode(String),
    #[error("I don't know about node {0}")]
    UnknownPartner(String),
    #[error("Slot {0} is already busy")]
    SlotBusy(Slot),
    #[error("Slot {0} is already unassigned")]
    SlotUnassigned(Slot),
    #[error("Slot {0} specified multiple times")]
    SlotRepeated(Slot),
    #[error("A replica cannot be given slots")]
    SlotsOnReplica,
    #[error("Please use SETSLOT only with masters.")]
    SetSlotOnReplica,
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(Slot),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(Slot),
    #[error("Target node is not a master")]
    PartnerIsReplica,
    #[error(
        "Can't assign hashslot {0} to a different node while I still hold keys for this hash slot."
    )]
    SlotHasKeys(Slot),
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("Can't forget my master!")]
    ForgetPrimary,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    NotEmpty,
    #[error("You should send CLUSTER FAILOVER to a replica")]
    NotReplica,
    #[error("I'm a replica but my master is unknown to me")]
    PrimaryUnknown,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    PrimaryDown,
    #[error(
        "This replica failed to apply some of its master's commands, so a failover would lose them"
    )]
    Diverged,
    #[error("This replica failed to apply some of its master's commands, fail over to {0} instead")]
    SounderReplica(NodeId),
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    NotAlone,
    #[error("Node config epoch is already non-zero")]
    EpochSet,
    #[error("slot migration not allowed on replica.")]
    MigrationOnReplica,
    #[error("all slot states must be STABLE to start a slot migration task.")]
    SlotsNotStable,
    #[error("slot has no owner: {0}")]
    NoOwner(Slot),
    #[error("slots belong to different source nodes")]
    SeveralSources,
    #[error("this node is already the owner of the slot range")]
    AlreadyOwnsRange,
    #[error("overlapping import exists for slot range: {0}-{1}")]
    ImportOverlaps(usize, usize),
    #[error("another ASM task is already in progress")]
    ImportBusy,
    #[error("Another ASM task is already in progress")]
    ExportBusy,
    #[error("This node is not the owner of the slots")]
    NotSource,
    #[error("No migration task with this id waits for its snapshot")]
    NoSuchExport,
    #[error("The task has ended on this node, and must be started anew")]
    TaskOver,
    #[error(
        "Slot {0} is currently in an active atomic slot migration. CLUSTER SETSLOT cannot be used at \
         this time. To perform a legacy slot migration instead, first cancel the ongoing task with \
         CLUSTER MIGRATION CANCEL"
    )]
    SetSlotInMigration(Slot),
    #[error("Slots are not served by this node.")]
    SlotsNotServed,
    #[error("Unknown node name: {0}")]
    UnknownTarget(NodeId),
    #[error("Target node can not be this node.")]
    TargetIsMyself,
    #[error(
        "The target is not known to be a Ruddle node. Run CLUSTER MIGRATION IMPORT on it instead"
    )]
    TargetNotRuddle,
    #[error("I am already migrating slot {0}.")]
    SlotMigrating(Slot),
}

/// A step in moving a slot, with the node that it names.
#[derive(Clone, Copy, Debug)]
pub enum SlotChange<'a> {
    /// Keys that are not here are to be asked of that node.
    Migrating(&'a [u8]),
    /// Clients that this node's owner sends here are served.
    Importing(&'a [u8]),
    /// Neither any more.
    Stable,
    /// The slot is that node's.
    Owner(&'a [u8]),
}

/// How much a reset forgets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reset {
    /// The other nodes, and all slots.
    Soft,
    /// Also the epochs and the node's own id.
    Hard,
}

fn quote(name: &[u8]) -> String {
    String::from_utf8_lossy(name).into_owned()
}

impl Cluster {
    /// The node whose id is `name`.
    pub fn named(&self, name: &[u8]) -> Result<&Node, Refusal> {
        let node = NodeId::parse(name).and_then(|id| self.nodes.get(&id));
        node.ok_or_else(|| Refusal::UnknownNode(quote(name)))
    }

    /// As [`named`](Self::named), but not the made-up id of a handshake, which is about to change.
    fn member(&self, name: &[u8]) -> Result<&Node, Refusal> {
        let node = self.named(name).ok().filter(|node| !node.is_in_handshake());
        node.ok_or_else(|| Refusal::UnknownNode(quote(name)))
    }

    /// Joins the cluster of the node at this address.
    pub fn meet(&mut self, ip: IpAddr, port: u16, bus_port: u16) {
        let [tcp_port, tls_port] = self.settings.transport.own_first([port, 0]);
        let address = Address { host: ip.to_string(), tcp_port, tls_port, bus_port };
        self.start_handshake(address, Flags::MEET);
    }

    /// Removes a node, here and through gossip everywhere.
    pub fn forget(&mut self, name: &[u8]) -> Result<(), Refusal> {
        let id = match self.named(name) {
            Ok(node) if node.id == self.my_id => return Err(Refusal::ForgetMyself),
            Ok(node) if Some(node.id) == self.myself().primary => {
                return Err(Refusal::ForgetPrimary);
            }
            Ok(node) => node.id,
            Err(_) if NodeId::parse(name).is_some_and(|id| self.forgotten.contains_key(&id)) => {
                return Ok(());
            }
            Err(unknown) => return Err(unknown),
        };
        self.banish(id, self.settings.forget_ms);
        self.changed(Urgency::Now);
        Ok(())
    }

    /// Makes this node a replica. A primary must have neither slots nor keys.
    pub fn replicate(&mut self, name: &[u8], keys: usize) -> Result<(), Refusal> {
        let (primary, myself) = (self.member(name)?, self.myself());
        if primary.id == myself.id {
            Err(Refusal::ReplicateMyself)
        } else if primary.is_replica() {
            Err(Refusal::ReplicateReplica)
        } else if !myself.is_replica() && (myself.slot_count() > 0 || keys > 0) {
            Err(Refusal::NotEmpty)
        } else {
            self.follow(primary.id);
            Ok(())
        }
    }

    /// Takes on slots that have no owner: all of them, or none.
    pub fn add_slots(&mut self, slots: impl IntoIterator<Item = Slot>) -> Result<(), Refusal> {
        let assigned = self.assigned();
        let slots =
            distinct(slots, |slot| assigned.contains(slot).then_some(Refusal::SlotBusy(slot)))?;
        if self.myself().is_replica() {
            return Err(Refusal::SlotsOnReplica);
        }
        self.decree(&slots, Some(self.my_id));
        Ok(())
    }

    /// Forgets who owns some slots: all of them, or none.
    pub fn delete_slots(&mut self, slots: impl IntoIterator<Item = Slot>) -> Result<(), Refusal> {
        let assigned = self.assigned();
        let check = |slot| (!assigned.contains(slot)).then_some(Refusal::SlotUnassigned(slot));
        self.decree(&distinct(slots, check)?, None);
        Ok(())
    }

    /// Gives up all of this node's slots.
    pub fn flush_slots(&mut self) {
        self.decree(&self.myself().slots().clone(), None);
    }

    fn decree(&mut self, slots: &SlotSet, owner: Option<NodeId>) {
        self.cancel_tasks("a change of the slots' owner", |it| !(&*it.slots & slots).is_empty());
        self.end_imports(slots);
        self.assign(slots, owner);
        self.changed(Urgency::Now);
    }

    fn assigned(&self) -> SlotSet {
        let owners = self.nodes.values().filter(|node| node.slot_count() > 0);
        owners.fold(SlotSet::EMPTY, |assigned, node| &assigned | node.slots())
    }

    /// Takes one step in moving a slot, of which this node holds so many `keys`.
    pub fn set_slot(
        &mut self,
        slot: Slot,
        change: SlotChange<'_>,
        keys: usize,
    ) -> Result<(), Refusal> {
        if self.myself().is_replica() {
            return Err(Refusal::SetSlotOnReplica);
        }
        if self.active_task().is_some_and(|task| task.slots.contains(slot)) {
            return Err(Refusal::SetSlotInMigration(slot));
        }
        let is_mine = self.myself().slots().contains(slot);
        let primary =
            |node: &Node| (!node.is_replica()).then_some(node.id).ok_or(Refusal::PartnerIsReplica);
        let partner =
            |name| primary(self.member(name).map_err(|_| Refusal::UnknownPartner(quote(name)))?);
        match change {
            SlotChange::Migrating(_) if !is_mine => return Err(Refusal::NotOwner(slot)),
            SlotChange::Importing(_) if is_mine => return Err(Refusal::AlreadyOwner(slot)),
            SlotChange::Migrating(name) => {
                _ = self.transfers.insert(slot, Transfer::To(partner(name)?))
            }
            SlotChange::Importing(name) => {
                _ = self.transfers.insert(slot, Transfer::From(partner(name)?))
            }
            SlotChange::Stable => _ = self.transfers.remove(&slot),
            SlotChange::Owner(name) => match primary(self.member(name)?)? {
                owner if is_mine && owner != self.my_id && keys > 0 => {
                    return Err(Refusal::SlotHasKeys(slot));
                }
                owner => {
                    self.finish_transfer(slot, owner, keys);
                    // Gossip would tell us again. Tools send this to every primary, for every slot.
                    if owner == self.my_id {
                        self.changed(Urgency::Now);
                    }
                    return Ok(());
                }
            },
        }
        self.replicate_transfer(slot);
        self.changed(Urgency::Now);
        Ok(())
    }

    fn finish_transfer(&mut self, slot: Slot, owner: NodeId, keys: usize) {
        let was_mine = self.myself().slots().contains(slot)
            || matches!(self.transfer(slot), Some(Transfer::To(_)));
        if was_mine || owner == self.my_id || self.transfer(slot).is_some() {
            self.actions.push_back(Action::Replicate(slot, SlotStep::Owner(owner)));
        }
        self.assign(&SlotSet::from_iter([slot]), Some(owner));
        match self.transfer(slot) {
            Some(Transfer::To(_)) if keys == 0 => _ = self.transfers.remove(&slot),
            Some(Transfer::From(_)) if owner == self.my_id => {
                self.transfers.remove(&slot);
                self.bump_epoch();
                self.announce(|_| true);
            }
            _ => {}
        }
        if self.transfer(slot).is_some() {
            self.replicate_transfer(slot);
        }
        // An open slot may have keys here that are nowhere else.
        let has_nothing = self.myself().slot_count() == 0 && self.transfers.is_empty();
        if was_mine && has_nothing && self.settings.may_migrate {
            self.follow(owner);
        }
    }

    /// Gives a new node its first epoch, so that a new cluster starts without collisions.
    pub fn set_epoch(&mut self, epoch: Epoch) -> Result<(), Refusal> {
        if self.nodes.len() > 1 {
            return Err(Refusal::NotAlone);
        }
        if self.myself().epoch != 0 {
            return Err(Refusal::EpochSet);
        }
        (self.me().epoch, self.current_epoch) = (epoch, self.current_epoch.max(epoch));
        self.changed(Urgency::Now);
        Ok(())
    }

    /// Leaves the cluster, as a primary without slots. The host deletes what keys it has.
    pub fn reset(&mut self, reset: Reset) {
        let was_replica = self.myself().is_replica();
        self.cancel_tasks("CLUSTER RESET", |_| true);
        self.cancel_task("CLUSTER RESET");
        self.end_manual_failover();
        self.select(|node| !node.is(Flags::MYSELF)).into_iter().for_each(|id| self.remove_node(id));
        self.make_primary(self.my_id);
        self.transfers.clear();
        self.flush_slots();
        self.forgotten.clear();
        if was_replica || reset == Reset::Hard {
            self.me().shard = NodeId::random(&mut self.rng);
        }
        if reset == Reset::Hard
            && let Some(mut myself) = self.nodes.remove(&self.my_id)
        {
            (self.current_epoch, self.last_vote_epoch, myself.epoch) = (0, 0, 0);
            myself.id = NodeId::random(&mut self.rng);
            self.my_id = myself.id;
            self.nodes.insert(myself.id, myself);
        }
        self.changed(Urgency::Now);
        self.direct_replication();
    }

    /// Squares the configuration with the slots that a primary found keys of at start-up, so that none
    /// is out of reach: it takes those without an owner, and marks those of others as being imported.
    pub fn account_for_keys(&mut self, filled: &SlotSet) {
        let mut strays = &(filled - self.myself().slots()) - self.foreign_slots();
        self.transfers.keys().for_each(|&slot| strays.remove(slot));
        if strays.is_empty() || self.myself().is_replica() {
            return;
        }
        let ownerless = &strays - &self.assigned();
        let foreign = &strays - &ownerless;
        for slot in foreign.iter() {
            let owner = self.owner(slot).map(|owner| (slot, Transfer::From(owner.id)));
            self.transfers.extend(owner);
            self.replicate_transfer(slot);
        }
        if !foreign.is_empty() {
            tracing::warn!(
                "found keys of other nodes' slots, which are now being imported:{foreign}"
            );
        }
        if !ownerless.is_empty() {
            tracing::info!("found keys of slots without an owner, and took those on:{ownerless}");
        }
        self.decree(&ownerless, Some(self.my_id));
    }
}

fn distinct(
    slots: impl IntoIterator<Item = Slot>,
    check: impl Fn(Slot) -> Option<Refusal>,
) -> Result<SlotSet, Refusal> {
    let mut set = SlotSet::EMPTY;
    for slot in slots {
        check(slot).map_or(Ok(()), Err)?;
        if !set.insert(slot) {
            return Err(Refusal::SlotRepeated(slot));
        }
    }
    Ok(set)
}
