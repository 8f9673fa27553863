//! Membership.
//!
//! A node joins by a handshake with any one member. Every heartbeat carries rumours about a tenth of
//! the other nodes, and a member's rumours are believed, so the rest learn of the newcomer from there.

use crate::node::Flags;
use crate::wire::{Body, Extensions, Gossip, Header, Marks, Rumour};
use crate::{Address, Cluster, Direction, Kind, LinkId, Node, NodeId, Urgency};

/// How far ahead of ours a peer's clock may be for its times to be believed.
const CLOCK_SKEW_MS: i64 = 500;

/// Bounds what strangers can make us hold and dial. Beyond it, they have to ask again.
const MOST_HANDSHAKES: usize = 2048;

impl Cluster {
    /// Matches a link with the sender of a message on it, and returns whether that is a member.
    /// Closes a link that leads to someone other than we thought.
    pub(crate) fn identify(&mut self, id: LinkId, header: &Header) -> bool {
        let link = &self.links.open[&id];
        let sender = self.nodes.get(&header.sender);
        let is_member = sender.is_some_and(Node::is_peer);
        match (link.node, link.direction) {
            // The id of a handshake is our own invention, and no node's.
            _ if sender.is_some_and(Node::is_in_handshake) => self.close(id),
            (Some(node), _) if self.nodes[&node].is_in_handshake() => {
                return self.finish_handshake(node, header, self.trust_from(id));
            }
            (Some(node), _) if node == header.sender => {}
            (Some(node), Direction::Outbound) => {
                self.close(id);
                let node = self.known_mut(node);
                tracing::warn!("node {} answers at the address of node {node}", header.sender);
                node.flags.insert(Flags::NO_ADDRESS);
                node.address = Address::default();
                self.changed(Urgency::Soon);
            }
            (Some(_), Direction::Inbound) => self.close(id),
            (None, _) if is_member => {
                self.known_mut(header.sender).inbound.inspect(|&old| self.close(old));
                let sender = self.known_mut(header.sender);
                sender.inbound = Some(id);
                sender.flags.remove(Flags::MEET);
                self.links.open.entry(id).and_modify(|link| link.node = Some(header.sender));
            }
            (None, _) => {}
        }
        is_member
    }

    /// Starts getting to know whoever is at `address`. `flags` says whether it must be asked to let us in.
    pub(crate) fn start_handshake(&mut self, address: Address, flags: Flags) {
        let pending = || self.nodes.values().filter(|node| node.is_in_handshake());
        let is_there = |node: &Node| {
            (&node.address.host, node.address.bus_port) == (&address.host, address.bus_port)
        };
        if !pending().any(is_there) && pending().count() < MOST_HANDSHAKES {
            let id = NodeId::random(&mut self.rng);
            self.add_node(id, address, flags | Flags::HANDSHAKE);
        }
    }

    fn finish_handshake(&mut self, provisional: NodeId, header: &Header, trust: Flags) -> bool {
        if self.nodes.contains_key(&header.sender) {
            let Node { address, flags, .. } = self.nodes[&provisional].clone();
            self.remove_node(provisional);
            if flags.contains(Flags::MEET) && trust.is_empty() {
                self.waive_password(header.sender);
            }
            let known = self.known_mut(header.sender);
            if known.is_peer() && known.is(Flags::NO_ADDRESS | Flags::UNWELL) {
                known.flags.insert(flags & Flags::MEET);
                self.relocate(header.sender, Address { host: address.host, ..header.address });
            }
            return false;
        }
        let Some(mut node) = self.nodes.remove(&provisional) else { return false };
        node.id = header.sender;
        node.flags = (node.flags - Flags::HANDSHAKE) | (header.flags & Flags::ROLE) | trust;
        if let Some(link) = node.outbound.and_then(|link| self.links.open.get_mut(&link)) {
            link.node = Some(node.id);
        }
        tracing::info!("node {node} has joined");
        self.nodes.insert(node.id, node);
        // A node that restarts without knowing anyone takes all the others for strangers.
        self.changed(Urgency::Now);
        true
    }

    fn add_node(&mut self, id: NodeId, address: Address, flags: Flags) {
        let mut node = Node::new(id, NodeId::random(&mut self.rng), flags, self.now);
        node.address = address;
        self.nodes.insert(id, node);
    }

    /// Drops a node and all that refers to it.
    pub(crate) fn remove_node(&mut self, id: NodeId) {
        let node = &self.nodes[&id];
        [node.outbound, node.inbound].into_iter().flatten().for_each(|link| self.close(link));
        self.set_primary(id, None);
        let Some(node) = self.nodes.remove(&id) else { return };
        for other in self.nodes.values_mut() {
            other.reports.retain(|(reporter, _)| *reporter != id);
            if other.primary.take_if(|primary| *primary == id).is_some() {
                other.shard = node.shard;
            }
        }
        self.transfers.retain(|_, transfer| transfer.peer() != id);
        if !node.is_in_handshake() {
            *self.disowned = &*self.disowned - node.slots();
            self.changed(Urgency::Soon);
        }
    }

    fn relocate(&mut self, id: NodeId, address: Address) {
        if self.nodes[&id].address == address || address.host.is_empty() {
            return;
        }
        self.nodes[&id].outbound.inspect(|&link| self.close(link));
        let node = self.known_mut(id);
        (node.address, node.dialled) = (address, 0);
        node.flags.remove(Flags::NO_ADDRESS);
        tracing::info!("node {node} has a new address");
        self.changed(Urgency::Soon);
    }

    /// Answers a node that we do not know, and lets it in if it asks.
    pub(crate) fn on_stranger(
        &mut self,
        link: LinkId,
        kind: Kind,
        header: &Header,
        gossip: &Gossip,
    ) {
        if kind == Kind::Meet && header.sender != self.my_id {
            self.start_handshake(self.address_of(link, header), self.trust_from(link));
            // It will soon be a member. Its news of new nodes speeds that up; its opinions can wait.
            gossip.rumours.iter().for_each(|rumour| self.discover(link, rumour));
        }
        self.answer(link, kind);
    }

    pub(crate) fn on_heartbeat(
        &mut self,
        link: LinkId,
        kind: Kind,
        header: &Header,
        gossip: Gossip,
    ) {
        let id = header.sender;
        match self.links.open[&link].direction {
            Direction::Outbound if kind == Kind::Pong => self.on_answer(id),
            Direction::Inbound if kind != Kind::Pong => {
                self.relocate(id, self.address_of(link, header))
            }
            _ => {}
        }
        self.known_mut(id).flags.set(Flags::NO_FAILOVER, header.flags.contains(Flags::NO_FAILOVER));
        self.learn_role_and_slots(link, header);
        for rumour in &gossip.rumours {
            self.weigh(link, id, rumour);
        }
        self.follow_slotless_successor(id, &gossip);
        // A node that understands extensions leaves them out until it knows that we do too.
        if gossip.extensions.is_some() || !header.marks.contains(Marks::EXTENSIONS) {
            self.apply_extensions(id, gossip.extensions.unwrap_or_default());
        }
        self.answer(link, kind);
    }

    /// Where the sender of a message on an inbound link is.
    fn address_of(&self, link: LinkId, header: &Header) -> Address {
        let mut address = header.address.clone();
        if address.host.is_empty() {
            address.host.clone_from(&self.links.open[&link].peer_host);
        }
        address
    }

    /// Replies to a ping. The address that it came to is how a node learns its own.
    fn answer(&mut self, link: LinkId, kind: Kind) {
        let Some(open) = self.links.open.get(&link).filter(|_| kind != Kind::Pong) else { return };
        let host = &self.myself().address.host;
        if self.settings.address.host.is_empty()
            && (kind == Kind::Meet || host.is_empty())
            && open.direction == Direction::Inbound
            && *host != open.local_host
        {
            self.me().address.host = open.local_host.clone();
            self.changed(Urgency::Soon);
        }
        self.heartbeat(link, Kind::Pong);
    }

    fn discover(&mut self, link: LinkId, rumour: &Rumour) {
        if !self.nodes.contains_key(&rumour.id)
            && !self.forgotten.contains_key(&rumour.id)
            && !rumour.flags.intersects(Flags::NO_ADDRESS | Flags::HANDSHAKE)
            && !rumour.address.host.is_empty()
        {
            let believed = Flags::ROLE | Flags::NO_FAILOVER | Flags::EXTENSIONS;
            let flags = rumour.flags & (believed | self.trust_from(link));
            self.add_node(rumour.id, rumour.address.clone(), flags);
            self.changed(Urgency::Soon);
        }
    }

    fn weigh(&mut self, link: LinkId, teller: NodeId, rumour: &Rumour) {
        match self.nodes.get(&rumour.id) {
            None => return self.discover(link, rumour),
            Some(node) if !node.is_peer() => return,
            Some(_) => self.weigh_trust(link, rumour),
        }
        let is_unwell = rumour.flags.intersects(Flags::UNWELL);
        self.on_report(teller, rumour.id, is_unwell);
        if is_unwell {
            return;
        }
        let (now, node) = (self.now, self.known_mut(rumour.id));
        // That it answered another node saves us a ping, which keeps the traffic of a large cluster low.
        // Only an answer to us clears a failure, so that ping is not saved.
        if node.pinged.is_none()
            && !node.has_failed()
            && node.reports.is_empty()
            && rumour.answered <= now + CLOCK_SKEW_MS
        {
            node.answered = node.answered.max(rumour.answered);
        }
        if node.is(Flags::UNWELL) && !rumour.flags.contains(Flags::NO_ADDRESS) {
            self.relocate(rumour.id, rumour.address.clone());
        }
    }

    fn apply_extensions(&mut self, sender: NodeId, extensions: Extensions) {
        let Extensions { hostname, name, zone, forgotten, shard, secret } = extensions;
        let node = self.known_mut(sender);
        node.zone = zone;
        node.secret = secret;
        let shard = shard.unwrap_or(node.shard);
        if (&hostname, &name, shard) != (&node.hostname, &node.name, node.shard) {
            (node.hostname, node.name, node.shard) = (hostname, name, shard);
            self.changed(Urgency::Soon);
        }
        for (id, seconds) in forgotten {
            if self.nodes.get(&id).is_some_and(Node::is_peer) && self.myself().primary != Some(id) {
                self.banish(id, i64::from(u32::try_from(seconds).unwrap_or(u32::MAX)) * 1000);
            }
        }
    }

    /// Forgets a node, and for a while asks every peer to do the same.
    pub(crate) fn banish(&mut self, id: NodeId, for_ms: i64) {
        tracing::info!("forgetting node {}", self.nodes[&id]);
        self.forgotten.insert(id, self.now.saturating_add(for_ms));
        self.remove_node(id);
    }

    /// Ends handshakes and bans whose time is up, and sends the pings that are due.
    pub(crate) fn tend_membership(&mut self) {
        const TICKS_PER_RANDOM_PING: u64 = 10;
        const DRAWS: usize = 5;
        let (now, timeout) = (self.now, self.settings.node_timeout_ms);
        self.forgotten.retain(|_, until| *until >= now);
        for id in
            self.select(|node| node.is_in_handshake() && now - node.created > timeout.max(1000))
        {
            tracing::info!("node {} did not answer the handshake", self.nodes[&id]);
            self.remove_node(id);
        }

        let is_idle = |node: &Node| node.is_peer() && node.pinged.is_none();
        let interval = self.settings.ping_interval_ms.unwrap_or(timeout / 2);
        let is_due = |node: &Node| !(-CLOCK_SKEW_MS..=interval).contains(&(now - node.answered));
        let mut due = self.select(|node| is_idle(node) && is_due(node));
        if self.ticks.is_multiple_of(TICKS_PER_RANDOM_PING) {
            let idle = self.select(|node| is_idle(node) && !is_due(node));
            let drawn = (0..DRAWS).filter_map(|_| self.rng.choice(&idle));
            due.extend(drawn.min_by_key(|id| self.nodes[id].answered));
        }
        due.into_iter().for_each(|id| self.ping(id));
    }

    pub(crate) fn ping(&mut self, id: NodeId) {
        let (now, node) = (self.now, self.known_mut(id));
        node.pinged.get_or_insert(now);
        let kind = if node.is(Flags::MEET) { Kind::Meet } else { Kind::Ping };
        node.outbound.inspect(|&link| self.heartbeat(link, kind));
    }

    /// Tells those peers that `wanted` takes how we stand, without waiting for the next ping.
    pub(crate) fn announce(&mut self, wanted: impl Fn(&Node) -> bool) {
        self.links_to(wanted).into_iter().for_each(|link| self.heartbeat(link, Kind::Pong));
    }

    pub(crate) fn heartbeat(&mut self, link: LinkId, kind: Kind) {
        let receiver = self.links.open[&link].node;
        let is_understood = receiver.is_some_and(|id| self.nodes[&id].is(Flags::EXTENSIONS));
        let extensions = is_understood.then(|| self.extensions());
        let mut rumours = self.rumours(receiver);
        if !self.links.open[&link].session.encrypts() && !self.awaits_key(link) {
            rumours.iter_mut().for_each(|rumour| rumour.flags.remove(Flags::AUTHENTICATED));
        }
        self.send(&[link], Body::Heartbeat(kind, Gossip { rumours, extensions }));
    }

    /// A random tenth of the peers, and all that we suspect, so that a majority can soon agree on those.
    fn rumours(&mut self, receiver: Option<NodeId>) -> Vec<Rumour> {
        const FEWEST: usize = 3;
        let (mut told, mut rest) = (Vec::new(), Vec::with_capacity(self.nodes.len()));
        for node in self.nodes.values().filter(|node| node.is_peer() && Some(node.id) != receiver) {
            if node.is_suspected() || (node.has_failed() && node.is_voter()) {
                told.push(node);
            } else if !node.is(Flags::NO_ADDRESS) && (node.outbound.is_some() || node.is_voter()) {
                rest.push(node);
            }
        }
        for _ in 0..(self.nodes.len() / 10).max(FEWEST).min(rest.len()) {
            told.push(rest.swap_remove(self.rng.usize(..rest.len())));
        }
        let rumour = |node: &Node| Rumour {
            id: node.id,
            address: node.address.clone(),
            flags: node.flags - Flags::MEET,
            pinged: node.pinged.unwrap_or(0),
            answered: node.answered,
        };
        told.into_iter().map(rumour).collect()
    }

    fn extensions(&self) -> Extensions {
        let seconds_left = |until: i64| (until - self.now).max(0).unsigned_abs() / 1000;
        Extensions {
            hostname: self.settings.hostname.clone(),
            name: self.settings.name.clone(),
            zone: self.settings.zone.clone(),
            forgotten: self
                .forgotten
                .iter()
                .map(|(&id, &until)| (id, seconds_left(until)))
                .collect(),
            shard: Some(self.shard_of(self.myself())),
            secret: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Action, Settings};

    #[test]
    fn an_answer_in_the_name_of_a_handshake_drops_its_link() {
        let mut cluster = Cluster::new(Settings::default(), 1, 0);
        cluster.meet([127, 0, 0, 1].into(), 7000, 17_000);
        cluster.settle();
        let handshake = cluster.nodes.values().find(|node| node.is_in_handshake()).unwrap();
        let (provisional, link) = (handshake.id, handshake.outbound.unwrap());
        cluster.connected(link);

        let mut other = Cluster::new(Settings::default(), 2, 0);
        other.me().id = provisional;
        let inbound = other.accepted("127.0.0.1".into(), "127.0.0.1".into());
        other.heartbeat(inbound, Kind::Pong);
        let Some(Action::Send(_, pong)) = other.actions.pop_back() else { panic!("it is silent") };
        cluster.received(link, &pong);
        assert_eq!(cluster.actions.pop_back(), Some(Action::Close(link)));
        assert!(cluster.nodes.values().all(|node| !node.is_peer()));
    }
}
