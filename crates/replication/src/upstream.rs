//! A replica's view of its primary.

use std::collections::VecDeque;

use crate::transfer::Transfer;
use crate::{Address, Millis, Offset, Position};

/// The state of the link to a primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    /// It waits for the next attempt.
    Down,
    /// It is being dialled.
    Connecting,
    /// The two are agreeing on what to send.
    Handshake,
    /// A snapshot is coming, or being loaded.
    Syncing,
    /// The stream is coming.
    Up,
}

impl LinkState {
    /// As `ROLE` says it.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Down => "connect",
            Self::Connecting => "connecting",
            Self::Handshake => "handshake",
            Self::Syncing => "sync",
            Self::Up => "connected",
        }
    }
}

/// How a snapshot relates to the data that it replaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// It continues the same history.
    Related,
    /// Somebody has pointed this server at this primary, and so asked for its data.
    Requested,
    /// The link came up by itself, and nothing says where the present data is from.
    Unknown,
    /// The link came up by itself, and the primary has another history than the present data.
    Unrelated,
}

/// A request of the handshake whose reply is awaited.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Asked {
    Ping,
    Auth,
    /// A `REPLCONF`, which any primary may refuse.
    Option,
    Psync,
}

#[derive(Debug)]
pub(crate) enum Phase {
    Down,
    Connecting,
    Handshake(VecDeque<Asked>),
    /// After `+FULLRESYNC`, and before the line that opens the snapshot.
    Announced(Position),
    Receiving(Position, Transfer),
    /// The host is finishing the load. Stream that comes meanwhile waits in `unread`.
    Loading(Position),
    Up,
}

/// The primary that a node follows.
#[derive(Debug)]
pub struct Upstream {
    /// Where it is.
    pub address: Address,
    /// When it last sent anything, or was dialled.
    pub heard: Millis,
    /// When the link last came up or went down, if it has ever been up.
    pub changed: Option<Millis>,
    /// The attempts to connect since the link was last up.
    pub attempts: u64,
    /// All attempts to connect.
    pub total_attempts: u64,
    /// How long the link was down, between times that it was up.
    pub outages_ms: Millis,
    pub(crate) phase: Phase,
    pub(crate) unread: Vec<u8>,
    pub(crate) dialled: Millis,
    pub(crate) last_heartbeat: Millis,
    /// The link has not been up since somebody asked for it.
    pub(crate) is_requested: bool,
    pub(crate) is_suspended: bool,
    pub(crate) durable: Option<Offset>,
}

impl Upstream {
    pub(crate) fn new(address: Address, is_requested: bool) -> Self {
        Self {
            address,
            heard: 0,
            changed: None,
            attempts: 0,
            total_attempts: 0,
            outages_ms: 0,
            phase: Phase::Down,
            unread: Vec::new(),
            dialled: 0,
            last_heartbeat: 0,
            is_requested,
            is_suspended: false,
            durable: None,
        }
    }

    /// The state of the link.
    #[inline]
    #[must_use]
    pub fn state(&self) -> LinkState {
        match self.phase {
            Phase::Down => LinkState::Down,
            Phase::Connecting => LinkState::Connecting,
            Phase::Handshake(_) => LinkState::Handshake,
            Phase::Announced(_) | Phase::Receiving(..) | Phase::Loading(_) => LinkState::Syncing,
            Phase::Up => LinkState::Up,
        }
    }

    /// While a snapshot is coming: the bytes so far, and its size if that is known.
    #[must_use]
    pub fn progress(&self) -> Option<(u64, Option<u64>)> {
        match &self.phase {
            Phase::Receiving(_, transfer) => Some((transfer.received_bytes, transfer.size())),
            _ => None,
        }
    }
}
