//! What a change in the cluster means for this server's role, its keys and its waiting clients.

use ruddle_cluster::{Action, Address, Replication, Slot, SlotSet, Transfer};
use ruddle_dispatch::effects::{BatchKind, Targets};
use ruddle_dispatch::{Error, Flags};
use ruddle_replication::LinkState;

use super::{Naming, transport};
use crate::Engine;
use crate::clients::{Client, ClientFlags};
use crate::pause::{Purpose, Scope};
use crate::pubsub::Topic;

impl Engine {
    pub(super) fn replication_progress(&self) -> Replication {
        let upstream = self.replication.upstream();
        let last_contact = upstream
            .and_then(|it| if it.state() == LinkState::Up { Some(it.heard) } else { it.changed });
        // Until a replica has synced, its offset is that of some other stream.
        let is_foreign = upstream.is_some() && last_contact.is_none();
        Replication {
            offset: if is_foreign { 0 } else { self.replication_offset() },
            last_contact,
            is_mid_command: self.nested_loop.is_active()
                || self.cluster.as_ref().is_some_and(|member| !member.pending_actions.is_empty()),
            has_keys: !self.db.current().is_empty() || self.is_loading(),
            has_diverged: self.replication.has_diverged(),
            primary_lost_data: self.replication.primary_lost_data()
                || self.replication.is_yielding(),
        }
    }

    /// Whether this replica has had its present primary's data since it started.
    pub(super) fn has_synced(&self) -> bool {
        self.replication_progress().last_contact.is_some()
    }

    pub(super) fn apply_cluster_actions(&mut self) {
        while let Some(action) =
            self.cluster.as_mut().and_then(|member| member.pending_actions.pop_front())
        {
            match action {
                Action::Follow(address) => {
                    // Those who are blocked get a redirect rather than a closed connection.
                    self.recheck_clients();
                    self.follow(&address.host, self.replication_port(&address));
                }
                Action::Unlink => self.drive(|node, now| node.suspend(now)),
                Action::Lead => self.become_primary(),
                Action::Pause(until) => self.pause_clients(Purpose::Failover, Scope::Writes, until),
                Action::Resume => self.unpause_clients(Purpose::Failover),
                Action::DropKeys(slots) if !self.is_replica() => self.drop_keys(&slots),
                Action::Replicate(slot, step) => self.replicate_slot_step(slot, step),
                Action::Migrate(step) => self.take_migration_step(step),
                _ => {}
            }
        }
        self.update_hidden_slots();
        self.review_partial_slots();
    }

    /// At start-up, a replica takes up its role before its data is loaded.
    pub(super) fn resume_role(&mut self) {
        if let Some(Action::Follow(address)) =
            self.cluster.as_mut().and_then(|it| it.view.next_action())
        {
            let port = self.replication_port(&address);
            let primary = ruddle_replication::Address { host: address.host, port };
            self.drive(|node, now| node.resume_following(primary, now));
        }
    }

    pub(super) fn replication_port(&self, address: &Address) -> u16 {
        address.port(transport(self.config.tls.tls_replication))
    }

    fn drop_keys(&mut self, slots: &SlotSet) {
        let is_lazy = self.config.memory.lazyfree_lazy_server_del;
        let name = if is_lazy { &b"UNLINK"[..] } else { b"DEL" };
        for slot in slots.iter() {
            let entries = self.db.current().slot(slot).iter();
            for key in entries.map(|entry| entry.key().to_vec()).collect::<Vec<_>>() {
                self.db.remove(&key);
                self.publish_changes();
                self.effects.record(self.db.selected(), Targets::all(), &[name, &key]);
                self.end_batch(BatchKind::Independent);
            }
        }
    }

    /// Lets go of the clients that wait for something which will no longer happen here.
    pub(super) fn recheck_clients(&mut self) {
        let Some(member) = &mut self.cluster else { return };
        let (view, revision) = (&member.view, member.view.revision());
        if member.reviewed.as_ref().is_some_and(|(reviewed, _)| *reviewed == revision) {
            return;
        }
        let slots = view.shard_slots();
        let before = member.reviewed.replace((revision, slots.clone()));
        let lost = before.map_or(SlotSet::EMPTY, |(_, before)| &before - slots);
        if !lost.is_empty() {
            member.usage.forget(&lost);
            self.end_shard_subscriptions(&lost);
        }
        let redirections = self.blocking.clients().filter_map(|id| {
            self.redirection_of_blocked(&self.clients[id]).map(|error| (id, error))
        });
        for (id, error) in redirections.collect::<Vec<_>>() {
            self.unblock(id, Some(error));
        }
    }

    fn redirection_of_blocked(&self, client: &Client) -> Option<Error> {
        let view = &self.cluster.as_ref()?.view;
        let slot = Slot::of(client.awaited_key()?);
        let may_read_replica = client.flags.contains(ClientFlags::READONLY)
            && !client.last_command?.flags.contains(Flags::WRITE);
        if !view.is_up() {
            Some(Error::ClusterDown)
        } else if view.myself().slots().contains(slot)
            || (may_read_replica && view.shard_slots().contains(slot))
            || (matches!(view.transfer(slot), Some(Transfer::From(_)))
                && (may_read_replica || !view.myself().is_replica()))
        {
            None
        } else {
            let naming = Naming::new(&self.config, client);
            let moved = |owner| Error::Moved(slot.index(), naming.endpoint(owner));
            Some(view.owner(slot).map_or(Error::SlotNotServed, moved))
        }
    }

    fn end_shard_subscriptions(&mut self, slots: &SlotSet) {
        const TOPIC: Topic = Topic::ShardChannel;
        let channels = self.pubsub.names(TOPIC).filter(|name| slots.contains(Slot::of(name)));
        for channel in channels.map(<[u8]>::to_vec).collect::<Vec<_>>() {
            for id in self.pubsub.subscribers(TOPIC, &channel).collect::<Vec<_>>() {
                self.pubsub.unsubscribe(&mut self.clients[id], TOPIC, &channel);
                let left = self.clients[id].subscribed(TOPIC).len();
                let output = self.clients.output(id);
                output.push(3);
                output.bulk("sunsubscribe");
                output.bulk(&channel);
                output.count(left);
            }
        }
    }
}
