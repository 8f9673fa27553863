//! The cluster bus: carries the state machine's messages over the engine's links, and hands out its
//! other actions.

use ruddle_cluster::{Action, LinkId, Scope};

use crate::engine::Nesting;
use crate::pubsub::Topic;
use crate::{Engine, Link, LinkEvent, LinkMap, Role};

/// From this size a message is not copied for each of its receivers.
const SHARED_MESSAGE_BYTES: usize = 16 * 1024;

#[derive(Default)]
pub(crate) struct Bus {
    pub(super) links: LinkMap<LinkId>,
    /// The links that `cluster-link-sendbuf-limit` has ended.
    pub(super) overflows: u64,
}

impl Engine {
    pub(crate) fn bus_event(&mut self, link: Link, event: LinkEvent) {
        // A primary that is loading serves nobody, so its peers had better miss it and fail over.
        if matches!(event, LinkEvent::Accepted { .. }) && self.is_loading() && !self.is_replica() {
            return self.links.abort(link);
        }
        let Ok(member) = self.member() else { return self.links.abort(link) };
        match (event, member.bus.links.id(link)) {
            (LinkEvent::Accepted { local, peer }, _) => {
                let [peer, local] = [peer, local].map(|end| end.ip().to_canonical().to_string());
                member.bus.links.insert(member.view.accepted(peer, local), link);
            }
            (LinkEvent::Connected { .. }, Some(id)) => member.view.connected(id),
            (LinkEvent::Received(bytes), Some(id)) => member.view.received(id, &bytes),
            (LinkEvent::Closed(error), Some(id)) => {
                error.inspect(|error| tracing::debug!("a cluster bus link has failed: {error}"));
                member.bus.links.remove(id);
                member.view.closed(id);
            }
            _ => return,
        }
        self.flush_cluster();
    }

    /// Stores what the state machine has decided, and then acts on it.
    pub(crate) fn flush_cluster(&mut self) {
        let (now, Some(member)) = (self.now(), &mut self.cluster) else { return };
        member.store.keep_up(&mut member.view, now);
        while let Some(member) = &mut self.cluster
            && let Some(action) = member.view.next_action()
        {
            match action {
                Action::Dial(id, address) => {
                    member
                        .bus
                        .links
                        .insert(id, self.links.dial(Role::Bus, address.host, address.bus_port));
                }
                Action::Send(id, bytes) => match member.bus.links.link(id) {
                    Some(link) if bytes.len() < SHARED_MESSAGE_BYTES => {
                        self.links.send(link, &bytes)
                    }
                    Some(link) => self.links.send_with(link, |output| output.raw_shared(bytes)),
                    None => {}
                },
                Action::Close(id) => {
                    _ = member.bus.links.remove(id).map(|link| self.links.abort(link))
                }
                Action::Deliver(Scope::Cluster, channel, message) => {
                    self.deliver(Topic::Channel, &channel, &message);
                }
                Action::Deliver(Scope::Shard, channel, message) => {
                    let receivers = self.deliver(Topic::ShardChannel, &channel, &message);
                    self.count_shard_message(&channel, &message, receivers);
                }
                action => member.pending_actions.push_back(action),
            }
        }
        if self.nesting == Nesting::None && !self.nested_loop.is_active() {
            self.apply_cluster_actions();
        }
    }

    /// Passes a message on to the other nodes that may have subscribers, after so many here had it.
    pub(crate) fn publish_on_bus(
        &mut self,
        topic: Topic,
        channel: &[u8],
        message: &[u8],
        receivers: usize,
    ) {
        let scope = if topic == Topic::ShardChannel { Scope::Shard } else { Scope::Cluster };
        _ = self.member().map(|member| member.view.publish(scope, channel, message));
        if scope == Scope::Shard {
            self.count_shard_message(channel, message, receivers);
        }
    }

    pub(super) fn drop_overfull_bus_links(&mut self) {
        let limit = self.config.cluster.cluster_link_sendbuf_limit;
        let Some(member) = &mut self.cluster else { return };
        let queued = member.bus.links.iter().map(|(id, link)| (id, self.links.queued_bytes(link)));
        for (id, bytes) in queued.filter(|&(_, bytes)| limit != 0 && bytes as u64 > limit) {
            tracing::warn!(
                "dropping a cluster bus link: its {bytes} unsent bytes exceed cluster-link-sendbuf-limit"
            );
            member.bus.overflows += 1;
            member.view.close(id);
        }
    }

    /// The memory of the links' buffers.
    pub(crate) fn bus_bytes(&self) -> usize {
        self.cluster.as_ref().map_or(0, |member| {
            let queued = member.bus.links.iter().map(|(_, link)| self.links.queued_bytes(link));
            queued.sum::<usize>() + member.view.buffer_bytes()
        })
    }
}
