//! A replica's view of its primary.

use std::collections::VecDeque;

use crate::transfer::Transfer;
use crate::{Address, HEARTBEAT_MS, Holdings, Id, Intent, Millis, Offset, Position, Verdict};

/// The longest pause between full syncs that fail. Each costs the primary a snapshot.
const MAX_RETRY_MS: Millis = 60_000;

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
    /// It follows from the present data.
    Related,
    /// Somebody has pointed this server at this primary, and so asked for its data.
    Requested,
    /// The link came up by itself, and nothing says where the present data is from.
    Unknown,
    /// The link came up by itself, and the primary has another history than the present data.
    Unrelated,
    /// The primary has restarted, and may have lost some of the present data.
    Behind,
    /// This server was the primary, and has writes that its successor never got.
    Branched,
    /// The primary does not say what it has, and its stream is new and shorter than ours: a restart.
    Restarted {
        /// Its stream starts at 0, as after a start from an AOF, and it was not seen to lose data.
        may_be_whole: bool,
    },
}

/// Why a replica keeps its data from a primary that has lost it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// The primary has said so.
    Told,
    /// A snapshot of this stream has shown it.
    Seen(Id),
}

/// A request of the handshake whose reply is awaited.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Asked {
    Ping,
    Auth,
    /// A `REPLCONF`, which any primary may refuse.
    Option,
    Claim,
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
    /// Why the last attempt failed, until the link is up.
    pub last_error: Option<String>,
    /// The full syncs that have failed in a row, and when the last did.
    pub(crate) failed_syncs: Option<(u32, Millis)>,
    pub(crate) holdings: Option<Holdings>,
    /// What the primary has said of them on this connection.
    pub(crate) verdict: Option<Verdict>,
    pub(crate) refusal: Option<Refusal>,
    /// There has been a refusal since the link was last up. No later restart undoes that loss.
    pub(crate) has_refused: bool,
    /// Somebody has asked for this primary's data though it has lost some.
    pub(crate) accepts_loss: bool,
    pub(crate) phase: Phase,
    pub(crate) unread: Vec<u8>,
    pub(crate) dialled: Millis,
    pub(crate) last_heartbeat: Millis,
    /// The link has not been up since somebody asked for it.
    pub(crate) is_requested: bool,
    pub(crate) was_primary: bool,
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
            last_error: None,
            failed_syncs: None,
            holdings: None,
            verdict: None,
            refusal: None,
            has_refused: false,
            accepts_loss: false,
            phase: Phase::Down,
            unread: Vec::new(),
            dialled: 0,
            last_heartbeat: 0,
            is_requested,
            was_primary: false,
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

    /// Whether the replica refuses to sync, since the primary has lost data that it has.
    #[must_use]
    pub fn is_refused(&self) -> bool {
        self.refusal.is_some()
    }

    /// How long it will not dial, after full syncs that failed. The pause doubles with each.
    #[must_use]
    pub fn backoff_ms(&self, now: Millis) -> Millis {
        let Some((count, failed)) = self.failed_syncs else { return 0 };
        let pause_ms = (HEARTBEAT_MS << (count - 1).min(16)).min(MAX_RETRY_MS);
        if now < failed { 0 } else { (failed + pause_ms - now).max(0) }
    }

    pub(crate) fn refuse(&mut self, refusal: Refusal) {
        (self.refusal, self.has_refused) = (Some(refusal), true);
    }

    pub(crate) fn may_refuse(&self) -> bool {
        self.holdings.is_some_and(|holdings| holdings.intent != Intent::Follow)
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
