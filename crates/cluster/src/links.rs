//! Connections to other nodes.
//!
//! Two nodes have two links: each dials one, pings on it and is answered on it.

use std::collections::BTreeMap;
use std::mem;

use crate::auth::{Frame, Session};
use crate::node::Flags;
use crate::wire::{self, Body, Claim, Header, Malformed, Marks, Message, frame_len};
use crate::{Action, Cluster, Kind, Node, NodeId, Scope, UnixMs};

/// Names a link. It is never used again for another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(u64);

/// Who dialled a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// This node.
    Outbound,
    /// The other.
    Inbound,
}

impl Direction {
    /// The same link as its other end sees it.
    pub(crate) fn opposite(self) -> Self {
        match self {
            Self::Outbound => Self::Inbound,
            Self::Inbound => Self::Outbound,
        }
    }
}

/// A link whose other end is a known node.
#[derive(Clone, Copy, Debug)]
pub struct LinkInfo {
    /// The link.
    pub id: LinkId,
    /// Its other end.
    pub node: NodeId,
    /// Who dialled it.
    pub direction: Direction,
    /// When.
    pub created: UnixMs,
}

/// The messages that went over the bus, by the number of their [`Kind`].
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    /// From this node.
    pub sent: [u64; Kind::ALL.len()],
    /// To this node.
    pub received: [u64; Kind::ALL.len()],
}

pub(crate) struct Link {
    pub(crate) direction: Direction,
    /// Of an inbound link, once a known node has spoken on it.
    pub(crate) node: Option<NodeId>,
    /// The addresses of the ends of an inbound link.
    pub(crate) peer_host: String,
    pub(crate) local_host: String,
    pub(crate) created: UnixMs,
    pub(crate) session: Session,
    is_connected: bool,
    /// The start of a message.
    input: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Links {
    pub(crate) open: BTreeMap<LinkId, Link>,
    last_id: LinkId,
    traffic: Traffic,
    ignored: Option<Kind>,
}

impl Cluster {
    /// Takes on a connection to the bus port, from and to these IP addresses.
    pub fn accepted(&mut self, peer_host: String, local_host: String) -> LinkId {
        self.open(Direction::Inbound, None, peer_host, local_host)
    }

    /// A [`Dial`](Action::Dial) has succeeded.
    pub fn connected(&mut self, id: LinkId) {
        let Some(link) = self.links.open.get_mut(&id) else { return };
        link.is_connected = true;
        if let (Direction::Outbound, Some(node)) = (link.direction, link.node) {
            if self.awaits_key(id) {
                self.start_exchange(id);
            }
            self.ping(node);
        }
    }

    /// A link has ended, or could not be made.
    pub fn closed(&mut self, id: LinkId) {
        let Some(Link { node: Some(node), direction, .. }) = self.links.open.remove(&id) else {
            return;
        };
        let node = self.known_mut(node);
        match direction {
            Direction::Outbound => node.outbound = None,
            Direction::Inbound => node.inbound = None,
        }
    }

    /// Drops a link. If it is needed, it will be dialled again.
    pub fn close(&mut self, id: LinkId) {
        self.closed(id);
        self.actions.push_back(Action::Close(id));
    }

    /// Bytes have come in on a link. Any that are not a message end that link.
    pub fn received(&mut self, id: LinkId, bytes: &[u8]) {
        let Some(link) = self.links.open.get_mut(&id) else { return };
        let mut held = mem::take(&mut link.input);
        if !held.is_empty() {
            held.extend_from_slice(bytes);
        }
        let input = if held.is_empty() { bytes } else { &held };
        match (self.consume(id, input), self.links.open.get_mut(&id)) {
            (_, None) => {}
            (Ok(0), Some(link)) if !held.is_empty() => link.input = held,
            (Ok(used), Some(link)) => link.input = input[used..].to_vec(),
            (Err(cause), Some(link)) => {
                let peer = link.node.map_or_else(|| link.peer_host.clone(), |id| id.to_string());
                tracing::warn!("dropping the cluster bus link with {peer}: {cause}");
                self.close(id);
            }
        }
    }

    /// Acts on the whole frames in `input`, and returns their length.
    fn consume(&mut self, id: LinkId, input: &[u8]) -> Result<usize, Malformed> {
        let (mut rest, limit) = (input, wire::max_frame_bytes(self.settings.max_payload_bytes));
        while let Some(link) = self.links.open.get_mut(&id) {
            if let Some(cipher) = &mut link.session.receiving {
                let Some(frame) = cipher.decrypt(&mut rest, limit)? else { break };
                let mut frame = &frame[..];
                if !self.take_frame(id, &mut frame)? || !frame.is_empty() {
                    return Err(Malformed::Length);
                }
            } else if !self.take_frame(id, &mut rest)? {
                break;
            }
        }
        Ok(input.len() - rest.len())
    }

    /// Takes the first frame off `input` and acts on it, or returns `false` if it is not whole.
    fn take_frame(&mut self, id: LinkId, input: &mut &[u8]) -> Result<bool, Malformed> {
        if Frame::starts(input) {
            let Some(frame) = Frame::take(input)? else { return Ok(false) };
            return self.on_exchange(id, frame).map(|()| true);
        }
        // A stranger cannot make us hold a large message.
        let is_stranger = wire::sender(input).is_some_and(|it| !self.trusts(id, NodeId::parse(it)));
        let limit = if is_stranger { 0 } else { self.settings.max_payload_bytes };
        let Some(frame) = frame_len(input, limit)?.and_then(|length| input.split_off(..length))
        else {
            return Ok(false);
        };
        let message = Message::decode(frame, self.settings.transport)?;
        let kind = Kind::numbered(message.body.number());
        kind.inspect(|&kind| self.links.traffic.received[kind as usize] += 1);
        if kind.is_none() || kind != self.links.ignored {
            self.dispatch(id, message);
        }
        Ok(true)
    }

    fn dispatch(&mut self, link: LinkId, Message { header, body }: Message<'_>) {
        if !self.admit(link, &header) {
            return;
        }
        // The link may have been relayed, and so says nothing of where its dialler is. That one only
        // learns who is here.
        if self.links.open[&link].session.is_misdirected {
            if matches!(body, Body::Heartbeat(Kind::Ping | Kind::Meet, _)) {
                self.heartbeat(link, Kind::Pong);
            }
            return;
        }
        let is_member = self.identify(link, &header);
        if !self.links.open.contains_key(&link) {
            return;
        }
        if is_member {
            self.hear(&header);
        }
        match body {
            Body::Heartbeat(kind, gossip) if is_member => {
                self.on_heartbeat(link, kind, &header, gossip);
            }
            Body::Heartbeat(kind, gossip) => self.on_stranger(link, kind, &header, &gossip),
            _ if !is_member => {}
            Body::Fail(failed) => self.on_fail(header.sender, failed),
            Body::Publish { scope, channel, message } => {
                self.actions.push_back(Action::Deliver(scope, channel.into(), message.into()));
            }
            Body::VoteRequest => self.on_vote_request(link, &header),
            Body::Vote => self.on_vote(&header),
            Body::Update(owner, claim) => self.on_update(owner, &claim),
            Body::PauseRequest => self.on_pause_request(link, &header),
            Body::Other(..) => {}
        }
    }

    /// What any message from a member tells.
    fn hear(&mut self, header: &Header) {
        let now = self.now;
        self.current_epoch = self.current_epoch.max(header.current_epoch);
        let sender = self.known_mut(header.sender);
        (sender.heard, sender.offset, sender.marks) = (now, header.offset, header.marks);
        sender.tracks_open_slots = header.tracks_open_slots();
        if header.marks.contains(Marks::EXTENSIONS) {
            sender.flags.insert(Flags::EXTENSIONS);
        }
        if header.marks.contains(Marks::PAUSED) {
            self.on_paused(header);
        }
        self.forget_untracked_transfers(header);
    }

    /// Sends a message to the subscribers that other nodes have.
    pub fn publish(&mut self, scope: Scope, channel: &[u8], message: &[u8]) {
        let shard = self.shard_of(self.myself());
        let links = self.links_to(|node| scope == Scope::Cluster || self.shard_of(node) == shard);
        self.send(&links, Body::Publish { scope, channel, message });
    }

    /// The outbound links to those peers that `wanted` takes.
    pub(crate) fn links_to(&self, wanted: impl Fn(&Node) -> bool) -> Vec<LinkId> {
        let peers = self.nodes.values().filter(|node| node.is_peer() && wanted(node));
        peers.filter_map(|node| node.outbound).collect()
    }

    pub(crate) fn broadcast(&mut self, body: Body<'_>) {
        self.send(&self.links_to(|_| true), body);
    }

    pub(crate) fn send(&mut self, links: &[LinkId], body: Body<'_>) {
        if links.is_empty() {
            return;
        }
        self.links.traffic.sent[usize::from(body.number())] += links.len() as u64;
        let bytes = Message { header: self.header(&body), body }.encode(self.settings.transport);
        links.iter().for_each(|&link| self.transmit(link, bytes.clone()));
    }

    fn header(&self, body: &Body<'_>) -> Header {
        let myself = self.myself();
        let owner = self.my_primary().unwrap_or(myself);
        let mut marks = Marks::RUDDLE | self.data_marks();
        marks.set(Marks::EXTENSIONS, matches!(body, Body::Heartbeat(..)));
        marks.set(Marks::PAUSED, self.is_yielding() && !self.replication.is_mid_command);
        marks.set(Marks::MANUAL, matches!(body, Body::VoteRequest) && self.manual.is_some());
        Header {
            sender: myself.id,
            address: self.settings.address.clone(),
            flags: myself.flags,
            primary: myself.primary,
            current_epoch: self.current_epoch,
            claim: Claim { epoch: owner.epoch, slots: owner.slots().clone() },
            offset: self.replication.offset,
            is_up: self.is_up(),
            marks,
        }
    }

    /// Dials the nodes that we have no link to, and drops the links that seem stuck.
    pub(crate) fn tend_links(&mut self) {
        let (now, timeout) = (self.now, self.settings.node_timeout_ms);
        let redial_ms = (timeout / 10).min(1000);
        for id in self.select(|node| {
            node.outbound.is_none()
                && !node.is(Flags::MYSELF | Flags::NO_ADDRESS)
                && (node.heard >= node.dialled || (now - node.dialled).abs() >= redial_ms)
        }) {
            let link = self.open(Direction::Outbound, Some(id), String::new(), String::new());
            let node = self.known_mut(id);
            (node.outbound, node.dialled) = (Some(link), now);
            node.pinged.get_or_insert(now);
            let address = node.address.clone();
            self.actions.push_back(Action::Dial(link, address));
        }

        // The node may be well and only the connection broken. A new one has time to show that.
        let is_stuck = |node: &&Node| {
            node.pinged.is_some_and(|pinged| now - pinged > timeout / 2)
                && (now - node.heard > timeout / 2 || node.is(Flags::UNWELL))
                && now - node.dialled > timeout
        };
        let stuck = self.nodes.values().filter(is_stuck).filter_map(|node| node.outbound);
        stuck.collect::<Vec<_>>().into_iter().for_each(|link| self.close(link));
    }

    fn open(
        &mut self,
        direction: Direction,
        node: Option<NodeId>,
        peer_host: String,
        local_host: String,
    ) -> LinkId {
        let (created, is_connected) = (self.now, direction == Direction::Inbound);
        let (session, input) = (Session::default(), Vec::new());
        let link =
            Link { direction, node, peer_host, local_host, created, session, is_connected, input };
        self.links.last_id.0 += 1;
        self.links.open.insert(self.links.last_id, link);
        self.links.last_id
    }

    pub(crate) fn is_connected(&self, node: &Node) -> bool {
        node.outbound.is_some_and(|id| self.links.open[&id].is_connected && !self.awaits_key(id))
    }

    /// The links with known nodes.
    pub fn links(&self) -> impl Iterator<Item = LinkInfo> {
        self.links.open.iter().filter_map(|(&id, link)| {
            Some(LinkInfo {
                id,
                node: link.node?,
                direction: link.direction,
                created: link.created,
            })
        })
    }

    /// The memory that holds messages which have not come in whole, or wait for a key.
    #[must_use]
    pub fn buffer_bytes(&self) -> usize {
        let buffers = |link: &Link| link.input.capacity() + link.session.held_bytes;
        self.links.open.values().map(|link| size_of::<Link>() + buffers(link)).sum()
    }

    /// The counts of messages.
    pub fn traffic(&mut self) -> &mut Traffic {
        &mut self.links.traffic
    }

    /// For tests: acts as if messages of one kind were lost.
    pub fn ignore(&mut self, kind: Option<Kind>) {
        self.links.ignored = kind;
    }
}
