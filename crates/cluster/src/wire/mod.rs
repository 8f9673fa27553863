//! The messages of the cluster bus. Numbers are big-endian, and text is padded with zeros.
//!
//! Every message opens with the sender's view of itself, in 2,256 bytes:
//!
//! ```text
//!    0 "RCmb"          4 length: u32     8 version: u16 = 1   10 client port: u16
//!   12 kind: u16      14 rumours: u16   16 current epoch: u64 24 config epoch: u64
//!   32 offset: u64    40 id: 40         80 slots: 2048      2128 primary: 40
//! 2168 host: 46     2214 extensions: u16                    2216 unused: 30
//! 2246 other client port: u16         2248 bus port: u16    2250 node flags: u16
//! 2252 is down: u8  2253 marks: u8    2254 unused: 1       2255 more marks: u8
//! ```
//!
//! A heartbeat goes on with rumours of 104 bytes each, and then extensions:
//!
//! ```text
//! | id: 40 | pinged: u32 s | answered: u32 s | host: 46 | client port | bus port | flags | other port | 0: u16 |
//! | length, a multiple of 8 that counts these 8 bytes: u32 | type: u16 | 0: u16 | data |
//! ```
//!
//! The first client port is that of the bus's own transport, plain or TLS. The last byte of the header
//! is Ruddle's own, and other servers ignore it.

mod decode;
mod encode;
#[cfg(test)]
mod tests;

use bitflags::bitflags;

pub(crate) use self::decode::{Malformed, frame_len, max_frame_bytes, sender};
use crate::node::Flags;
use crate::{Address, Epoch, NodeId, Password, SlotSet, UnixMs};

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const HEADER_BYTES: usize = 2256;
const RUMOUR_BYTES: usize = 104;
const HOST_BYTES: usize = 46;

/// The types of extension. Any other is skipped.
mod extension {
    pub(super) const HOSTNAME: u16 = 0;
    pub(super) const NAME: u16 = 1;
    pub(super) const FORGOTTEN: u16 = 2;
    pub(super) const SHARD: u16 = 3;
    /// Redis 8's. Valkey has an IP address under this number, which never has the form of an id.
    pub(super) const SECRET: u16 = 4;
    /// Valkey's.
    pub(super) const ZONE: u16 = 8;
}

/// What a message is for, numbered as on the bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A heartbeat that asks for one in return.
    Ping,
    /// A heartbeat that does not.
    Pong,
    /// A ping that also asks to be let in.
    Meet,
    /// A majority has found a node silent.
    Fail,
    /// For the subscribers of a channel.
    Publish,
    /// A replica stands for election.
    VoteRequest,
    /// A primary votes for it.
    Vote,
    /// Corrects an outdated claim to slots.
    Update,
    /// A replica asks its primary to pause for a manual failover.
    PauseRequest,
    /// From one Redis module to another.
    Module,
    /// For the subscribers of a shard channel.
    PublishShard,
}

impl Kind {
    /// Every kind in the order of their numbers, with its name in `CLUSTER INFO`.
    pub const ALL: [(Self, &str); 11] = [
        (Self::Ping, "ping"),
        (Self::Pong, "pong"),
        (Self::Meet, "meet"),
        (Self::Fail, "fail"),
        (Self::Publish, "publish"),
        (Self::VoteRequest, "auth-req"),
        (Self::Vote, "auth-ack"),
        (Self::Update, "update"),
        (Self::PauseRequest, "mfstart"),
        (Self::Module, "module"),
        (Self::PublishShard, "publishshard"),
    ];

    /// The kind with this number.
    #[must_use]
    pub fn numbered(number: impl TryInto<usize>) -> Option<Self> {
        Self::ALL.get(number.try_into().ok()?).map(|&(kind, _)| kind)
    }
}

/// Which nodes a published message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// All.
    Cluster,
    /// Those of the publisher's shard.
    Shard,
}

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Marks: u16 {
        /// The sender takes no writes, so its offset is final.
        const PAUSED = 1 << 0;
        /// Vote even though the primary is alive.
        const MANUAL = 1 << 1;
        /// The sender understands extensions, whether or not this message has any.
        const EXTENSIONS = 1 << 2;
        /// The sender knows the key exchange and the marks below.
        const RUDDLE = 1 << 8;
        /// A primary that waits to be replaced, since a replica has data that it lost.
        const LOST_DATA = 1 << 9;
        /// A replica that has keys of its shard.
        const HAS_KEYS = 1 << 10;
        /// A replica that keeps its keys rather than sync with a primary that came back empty.
        const REFUSES_SYNC = 1 << 11;
        /// A replica that has failed to apply some of its primary's commands.
        const DIVERGED = 1 << 12;
        /// A replica that was cut off for too long to take over unasked.
        const STALE = 1 << 13;
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Message<'a> {
    pub(crate) header: Header,
    pub(crate) body: Body<'a>,
}

/// The sender as it sees itself. A replica gives the claim of its primary.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Header {
    pub(crate) sender: NodeId,
    pub(crate) address: Address,
    pub(crate) flags: Flags,
    pub(crate) primary: Option<NodeId>,
    pub(crate) current_epoch: Epoch,
    pub(crate) claim: Claim,
    pub(crate) offset: u64,
    pub(crate) is_up: bool,
    pub(crate) marks: Marks,
}

impl Header {
    /// Whether the sender, as a primary or a replica, shares open slots through replication.
    pub(crate) fn tracks_open_slots(&self) -> bool {
        self.marks.contains(Marks::RUDDLE) || self.flags.contains(Flags::VALKEY)
    }
}

/// That a primary has owned some slots since an epoch.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Claim {
    pub(crate) epoch: Epoch,
    pub(crate) slots: SlotSet,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Body<'a> {
    /// Its kind is `Ping`, `Pong` or `Meet`.
    Heartbeat(Kind, Gossip),
    Fail(NodeId),
    Publish {
        scope: Scope,
        channel: &'a [u8],
        message: &'a [u8],
    },
    VoteRequest,
    Vote,
    Update(NodeId, Box<Claim>),
    PauseRequest,
    /// A module's message, or one of a later version of Redis. It only shows that the sender lives.
    Other(u16, &'a [u8]),
}

impl Body<'_> {
    pub(crate) fn number(&self) -> u16 {
        let kind = match *self {
            Self::Heartbeat(kind, _) => kind,
            Self::Fail(_) => Kind::Fail,
            Self::Publish { scope: Scope::Cluster, .. } => Kind::Publish,
            Self::Publish { scope: Scope::Shard, .. } => Kind::PublishShard,
            Self::VoteRequest => Kind::VoteRequest,
            Self::Vote => Kind::Vote,
            Self::Update(..) => Kind::Update,
            Self::PauseRequest => Kind::PauseRequest,
            Self::Other(number, _) => return number,
        };
        kind as u16
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Gossip {
    pub(crate) rumours: Vec<Rumour>,
    pub(crate) extensions: Option<Extensions>,
}

/// What the sender knows of a third node. Times are cut to seconds.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Rumour {
    pub(crate) id: NodeId,
    pub(crate) address: Address,
    pub(crate) flags: Flags,
    pub(crate) pinged: UnixMs,
    pub(crate) answered: UnixMs,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Extensions {
    pub(crate) hostname: String,
    pub(crate) name: String,
    pub(crate) zone: String,
    /// Nodes to forget, each for so many more seconds.
    pub(crate) forgotten: Vec<(NodeId, u64)>,
    pub(crate) shard: Option<NodeId>,
    pub(crate) secret: Option<Password>,
}
