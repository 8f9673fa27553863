//! One migration, as an operator sees it.

use super::End;
use crate::{NodeId, SlotSet, UnixMs};

/// Names a task at both of its ends. It has the form of a node's id.
pub type TaskId = NodeId;

/// Which end of a task this node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// The target.
    Import,
    /// The source.
    Export,
}

/// How far a task has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It has not started.
    None,
    /// The target logs in.
    Connecting,
    /// The target has asked for the slots.
    SyncSlotsReply,
    /// The target has asked for the snapshot.
    InitSnapshotChannel,
    /// The target applies the snapshot, and keeps the writes for later.
    AccumulateBuffer,
    /// The target applies the writes that it has kept.
    StreamingBuffer,
    /// The target applies writes as they come.
    WaitStreamEof,
    /// The target has claimed the slots, and waits for the source to yield them.
    Takeover,
    /// The source waits to be asked for the snapshot.
    WaitSnapshotChannel,
    /// The source waits for another snapshot to end.
    WaitSnapshot,
    /// The source sends the snapshot and the writes.
    SendBulkAndStream,
    /// The source sends the writes.
    SendStream,
    /// The source pauses writes. Its host is to send the last of them.
    Handoff,
    /// The source waits for the target's claim.
    StreamEof,
    /// The slots have moved.
    Completed,
    /// It was rolled back. The target will try again.
    Failed,
    /// It was rolled back for good.
    Canceled,
}

impl State {
    /// As `CLUSTER MIGRATION STATUS` shows it.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Connecting => "connecting",
            Self::SyncSlotsReply => "syncslots-reply",
            Self::InitSnapshotChannel => "init-rdbchannel",
            Self::AccumulateBuffer => "accumulate-buffer",
            Self::StreamingBuffer => "streaming-buffer",
            Self::WaitStreamEof => "wait-stream-eof",
            Self::Takeover => "takeover",
            Self::WaitSnapshotChannel => "wait-rdbchannel",
            Self::WaitSnapshot => "wait-bgsave-start",
            Self::SendBulkAndStream => "send-bulk-and-stream",
            Self::SendStream => "send-stream",
            Self::Handoff => "handoff",
            Self::StreamEof => "stream-eof",
            Self::Completed => "completed",
            Self::Failed => "failed",
            Self::Canceled => "canceled",
        }
    }

    /// How far the snapshot has got in this state.
    fn of_snapshot(self) -> &'static str {
        match self {
            Self::InitSnapshotChannel | Self::WaitSnapshot => "connecting",
            Self::AccumulateBuffer | Self::SendBulkAndStream => "rdbchannel-transfer",
            Self::StreamingBuffer | Self::WaitStreamEof | Self::Takeover => "completed",
            Self::SendStream | Self::Handoff | Self::StreamEof => "completed",
            _ => "none",
        }
    }
}

/// The move of some slots from one primary to another.
#[derive(Clone, Debug)]
pub struct Task {
    /// Its name.
    pub id: TaskId,
    /// What moves.
    pub slots: Box<SlotSet>,
    /// From which node.
    pub source: NodeId,
    /// To which node.
    pub target: NodeId,
    /// Which of them this is.
    pub operation: Operation,
    /// How far it has got.
    pub state: State,
    /// Why its last attempt ended, or nothing.
    pub last_error: String,
    /// How often it has started again.
    pub retries: u32,
    /// When it was asked for.
    pub created: UnixMs,
    /// When its last attempt began.
    pub started: Option<UnixMs>,
    /// When its state last changed.
    pub updated: UnixMs,
    /// When the other end last made progress.
    pub heard: UnixMs,
    /// When it ended.
    pub ended: Option<UnixMs>,
    /// How long the source paused writes.
    pub write_pause_ms: i64,
    /// An operator asked the source for it, so it gets one attempt.
    pub(super) is_invited: bool,
}

impl Task {
    pub(super) fn new(
        id: TaskId,
        operation: Operation,
        slots: SlotSet,
        [source, target]: [NodeId; 2],
        now: UnixMs,
    ) -> Self {
        Self {
            id,
            slots: Box::new(slots),
            source,
            target,
            operation,
            state: State::None,
            last_error: String::new(),
            retries: 0,
            created: now,
            started: None,
            updated: now,
            heard: now,
            ended: None,
            write_pause_ms: 0,
            is_invited: false,
        }
    }

    /// Whether the slots may have changed hands, so that one end alone cannot roll it back.
    #[must_use]
    pub fn is_in_doubt(&self) -> bool {
        matches!(self.state, State::StreamEof | State::Takeover)
    }

    /// Whether it is an import whose keys are arriving.
    pub(super) fn is_receiving(&self) -> bool {
        self.operation == Operation::Import && !matches!(self.state, State::None | State::Failed)
    }

    pub(super) fn end(&mut self, end: End, now: UnixMs) {
        let (state, cause) = match end {
            End::Completed => (State::Completed, None),
            End::Failed(cause) => (State::Failed, Some(cause)),
            End::Canceled(reason) => (State::Canceled, Some(format!("Cancelled due to {reason}"))),
        };
        let (own, snapshot) = (self.state.name(), self.state.of_snapshot());
        let error = cause.map(|it| format!("{it} (state: {own}, rdb_channel_state: {snapshot})"));
        let Self { id, slots, source, target, .. } = &*self;
        match &error {
            Some(error) => tracing::warn!("migration {id} of slots{slots} has stopped: {error}"),
            None => {
                tracing::info!("migration {id} has moved slots{slots} from {source} to {target}")
            }
        }
        (self.state, self.updated, self.last_error) = (state, now, error.unwrap_or_default());
    }
}
