//! What one node knows of another, or of itself.

use std::fmt;

use bitflags::bitflags;

use crate::wire::Marks;
use crate::{Epoch, LinkId, NodeId, Password, SlotSet, UnixMs};

bitflags! {
    /// The values are those of the bus.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Flags: u16 {
        const PRIMARY = 1 << 0;
        const REPLICA = 1 << 1;
        /// Silent for the node timeout, as far as we can tell.
        const SUSPECTED = 1 << 2;
        /// Suspected by a majority.
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        /// Known by its address alone; its id is made up.
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        /// Has yet to show that it knows us, so our pings ask it to let us in.
        const MEET = 1 << 7;
        /// A primary that is meant to have replicas, so that spare ones may move to it.
        const WANTS_REPLICAS = 1 << 8;
        const NO_FAILOVER = 1 << 9;
        /// Understands the extensions of a heartbeat. Older nodes drop one that has them.
        const EXTENSIONS = 1 << 10;
        /// Valkey says this of itself from version 8 on. We only read it in headers.
        const VALKEY = 1 << 11;
        /// Must show the password. Ruddle's own, and told only on links that have a key.
        const AUTHENTICATED = 1 << 15;
    }
}

impl Flags {
    pub(crate) const ROLE: Self = Self::PRIMARY.union(Self::REPLICA);
    pub(crate) const UNWELL: Self = Self::SUSPECTED.union(Self::FAILED);

    /// As `CLUSTER NODES` lists them.
    pub(crate) const NAMES: [(Self, &str); 8] = [
        (Self::MYSELF, "myself"),
        (Self::PRIMARY, "master"),
        (Self::REPLICA, "slave"),
        (Self::SUSPECTED, "fail?"),
        (Self::FAILED, "fail"),
        (Self::HANDSHAKE, "handshake"),
        (Self::NO_ADDRESS, "noaddr"),
        (Self::NO_FAILOVER, "nofailover"),
    ];
}

/// Whether a connection is encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// It is not.
    Tcp,
    /// It is.
    Tls,
}

impl Transport {
    /// Turns the plain and the TLS port into that of this transport and the other one, and back.
    pub(crate) fn own_first(self, [first, second]: [u16; 2]) -> [u16; 2] {
        match self {
            Self::Tcp => [first, second],
            Self::Tls => [second, first],
        }
    }
}

/// Where a node is. A port that it lacks is 0.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    /// Its IP address, or whatever it announces in place of one; empty if unknown.
    pub host: String,
    /// For clients.
    pub tcp_port: u16,
    /// For clients with TLS.
    pub tls_port: u16,
    /// For other nodes.
    pub bus_port: u16,
}

impl Address {
    /// The port for clients that use `transport`.
    #[must_use]
    pub fn port(&self, transport: Transport) -> u16 {
        transport.own_first([self.tcp_port, self.tls_port])[0]
    }
}

/// Whether a host or a name can stand in a line of `nodes.conf`, here and in Redis, and be read back.
pub(crate) fn is_word(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic() && !br#",="'\"#.contains(&byte))
}

/// A member of the cluster.
#[derive(Clone, Debug)]
pub struct Node {
    pub(crate) id: NodeId,
    /// Counts only while it has no primary. See [`Cluster::shard_of`](crate::Cluster::shard_of).
    pub(crate) shard: NodeId,
    pub(crate) flags: Flags,
    pub(crate) address: Address,
    pub(crate) hostname: String,
    pub(crate) name: String,
    /// Known from its heartbeats only, since Redis refuses a `nodes.conf` with a field for it.
    pub(crate) zone: String,
    /// Of a replica, if we know that node.
    pub(crate) primary: Option<NodeId>,
    /// The epoch of its claim to `slots`.
    pub(crate) epoch: Epoch,
    slots: Box<SlotSet>,
    slot_count: usize,
    pub(crate) offset: u64,
    /// Those of its latest message.
    pub(crate) marks: Marks,
    pub(crate) tracks_open_slots: bool,
    /// What a Redis node takes from the nodes that log in to it.
    pub(crate) secret: Option<Password>,

    pub(crate) outbound: Option<LinkId>,
    pub(crate) inbound: Option<LinkId>,
    /// The voters that suspect it, and when they last said so.
    pub(crate) reports: Vec<(NodeId, UnixMs)>,

    pub(crate) created: UnixMs,
    pub(crate) dialled: UnixMs,
    /// The first ping, or attempt to connect, that is still unanswered.
    pub(crate) pinged: Option<UnixMs>,
    /// When it last answered a ping, of ours or of a peer's.
    pub(crate) answered: UnixMs,
    /// When anything last came from it.
    pub(crate) heard: UnixMs,
    pub(crate) failed: UnixMs,
    /// When we last voted for one of its replicas, and for which.
    pub(crate) voted: Option<(UnixMs, NodeId)>,
    pub(crate) orphaned: Option<UnixMs>,
}

impl Node {
    pub(crate) fn new(id: NodeId, shard: NodeId, flags: Flags, now: UnixMs) -> Self {
        Self {
            id,
            shard,
            flags,
            address: Address::default(),
            hostname: String::new(),
            zone: String::new(),
            name: String::new(),
            primary: None,
            epoch: 0,
            slots: Box::new(SlotSet::EMPTY),
            slot_count: 0,
            offset: 0,
            marks: Marks::empty(),
            secret: None,
            tracks_open_slots: false,
            outbound: None,
            inbound: None,
            reports: Vec::new(),
            created: now,
            dialled: 0,
            pinged: None,
            answered: 0,
            heard: 0,
            failed: 0,
            voted: None,
            orphaned: None,
        }
    }

    /// Its name.
    #[must_use]
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// Where it is.
    #[must_use]
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// The host name that it announces for clients.
    #[must_use]
    pub fn hostname(&self) -> Option<&str> {
        Some(&*self.hostname).filter(|name| !name.is_empty())
    }

    /// Its availability zone, if it has told of one.
    #[must_use]
    pub fn zone(&self) -> Option<&str> {
        Some(&*self.zone).filter(|zone| !zone.is_empty())
    }

    /// The node that it follows.
    #[must_use]
    pub fn primary(&self) -> Option<NodeId> {
        self.primary
    }

    /// The slots that it owns.
    #[must_use]
    pub fn slots(&self) -> &SlotSet {
        &self.slots
    }

    /// How many those are.
    #[must_use]
    pub fn slot_count(&self) -> usize {
        self.slot_count
    }

    /// The epoch of its own claim to slots.
    #[must_use]
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Its replication offset, as it last told it.
    #[must_use]
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Whether it is known to take `CLUSTER SETSLOT` from its primary, which Redis does not.
    #[must_use]
    pub fn tracks_open_slots(&self) -> bool {
        self.tracks_open_slots
    }

    /// Whether it follows another node.
    #[must_use]
    pub fn is_replica(&self) -> bool {
        self.is(Flags::REPLICA)
    }

    /// Whether it has been silent towards us for the node timeout.
    #[must_use]
    pub fn is_suspected(&self) -> bool {
        self.is(Flags::SUSPECTED)
    }

    /// Whether it has spoken, and is Redis or Valkey.
    #[must_use]
    pub fn is_other_program(&self) -> bool {
        self.heard != 0 && !self.marks.contains(Marks::RUDDLE)
    }

    /// Whether a majority has found it silent.
    #[must_use]
    pub fn has_failed(&self) -> bool {
        self.is(Flags::FAILED)
    }

    /// Whether it has a say in failures and elections: a primary with slots.
    #[must_use]
    pub fn is_voter(&self) -> bool {
        self.is(Flags::PRIMARY) && self.slot_count > 0
    }

    /// Whether it is known by its address alone so far.
    #[must_use]
    pub fn is_in_handshake(&self) -> bool {
        self.is(Flags::HANDSHAKE)
    }

    /// Whether it has any of `flags`.
    pub(crate) fn is(&self, flags: Flags) -> bool {
        self.flags.bits() & flags.bits() != 0
    }

    /// Whether it is a full member other than ourselves.
    pub(crate) fn is_peer(&self) -> bool {
        !self.is(Flags::MYSELF.union(Flags::HANDSHAKE))
    }

    pub(crate) fn set_slots(&mut self, slots: SlotSet) {
        (self.slot_count, *self.slots) = (slots.len(), slots);
    }
}

/// For logs.
impl fmt::Display for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Address { host, tcp_port, tls_port, .. } = &self.address;
        let port = if *tcp_port == 0 { tls_port } else { tcp_port };
        match &*self.name {
            "" => write!(formatter, "{} ({host}:{port})", self.id),
            name => write!(formatter, "{} ({})", self.id, name.escape_debug()),
        }
    }
}
