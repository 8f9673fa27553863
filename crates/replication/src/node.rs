//! One server's part in replication: its state, its stream, and the passing of time.
//!
//! The rest of [`Node`] is by role: `serving` replicas, `following` a primary, `failover`, and
//! `restart`.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::failover::Failover;
use crate::restart::OpenStart;
use crate::{
    Address, Backlog, History, Id, Millis, Offset, Origin, Position, Replica, Settings, Upstream,
    encode,
};

/// How many of its former streams a node remembers.
const MAX_FORMER_ENDS: usize = 16;

/// Something for the host to do. `K` names a replica's connection.
#[derive(Debug, PartialEq, Eq)]
pub enum Action<K> {
    /// The node has become a primary, or a replica of another server than before.
    RoleChanged,
    /// [`Node::is_yielding`] may have changed.
    YieldChanged,

    /// Connect to the primary, and report [`Node::connected`] or [`Node::closed`].
    Dial(Address),
    /// Send this to the primary.
    Send(Bytes),
    /// Close the link, give up any load that has not [flushed](Node::flushed), and forget stream that
    /// was not [applied](Node::applied).
    HangUp,
    /// A snapshot follows. Load it beside the data, which stays until the snapshot is known to be sound.
    BeginLoad {
        /// Its size, if the primary says.
        size: Option<u64>,
        /// How it relates to the data that it replaces.
        origin: Origin,
    },
    /// The next bytes of the snapshot.
    Load(Bytes),
    /// That was all of it. Report [`Node::loaded`] once it is in place, or else [`Node::closed`].
    EndLoad,
    /// The link is up, and the stream follows.
    Online,
    /// The next bytes of the stream. Report each whole command or transaction as [`Node::applied`].
    Apply(Bytes),

    /// Send this to a replica, after what it has been sent so far.
    Reply(K, Bytes),
    /// Close a replica's connection once its output is sent. The node has forgotten it.
    Close(K),
    /// Close a replica's connection now. The node has forgotten it.
    Drop(K),

    /// Hold clients' writes, and expiry and eviction, for a failover.
    PauseWrites,
    /// The failover is over.
    ResumeWrites,
}

/// Whether a primary may add its periodic `PING` to the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pings {
    /// As usual.
    Sent,
    /// Not while somebody waits for a replica to reach a fixed offset.
    Held,
}

/// Counters for INFO.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Replicas that needed a snapshot.
    pub full_syncs: u64,
    /// Replicas that continued from the backlog.
    pub partial_syncs: u64,
    /// Replicas that asked to continue and could not.
    pub refused_partial_syncs: u64,
}

/// The replication state of one server. It starts as a primary without replicas.
pub struct Node<K> {
    /// The host may change them at any time.
    pub settings: Settings,
    /// The host may reset them.
    pub counters: Counters,
    /// When a primary of this data last started from a dump or from nothing. The host keeps it with the data.
    pub cold_start_ms: Option<Millis>,
    pub(crate) history: History,
    /// Where the data left the streams that `history` no longer names, the latest first.
    former_ends: VecDeque<Position>,
    /// The data lacks some of the stream's commands.
    pub(crate) has_diverged: bool,
    pub(crate) start: Option<OpenStart>,
    /// When a replica last said that it has data which was lost here, and can take over.
    pub(crate) yielded: Option<Millis>,
    /// Without one the stream is not recorded, so the history says nothing about the data.
    pub(crate) backlog: Option<Backlog>,
    pub(crate) replicas: BTreeMap<K, Replica>,
    pub(crate) upstream: Option<Upstream>,
    /// Where the data will be once a snapshot is loaded for which the host has [flushed](Self::flushed).
    pub(crate) loading: Option<Position>,
    pub(crate) failover: Option<Failover>,
    pub(crate) actions: VecDeque<Action<K>>,
    pub(crate) rng: fastrand::Rng,
    /// The last time at which the backlog had a use.
    pub(crate) backlog_used: Millis,
    pub(crate) last_ping: Millis,
    pub(crate) last_heartbeat: Millis,
}

impl<K: Copy + Ord> Node<K> {
    /// A node whose ids all follow from `seed`.
    #[must_use]
    pub fn new(settings: Settings, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            settings,
            counters: Counters::default(),
            cold_start_ms: None,
            history: History::starting_at(Position { id: Id::random(&mut rng), offset: 0 }),
            former_ends: VecDeque::new(),
            has_diverged: false,
            start: None,
            yielded: None,
            backlog: None,
            replicas: BTreeMap::new(),
            upstream: None,
            loading: None,
            failover: None,
            actions: VecDeque::new(),
            rng,
            backlog_used: 0,
            last_ping: 0,
            last_heartbeat: 0,
        }
    }

    /// The next thing for the host to do.
    pub fn next_action(&mut self) -> Option<Action<K>> {
        self.actions.pop_front()
    }

    /// The ids and offsets.
    #[must_use]
    pub fn history(&self) -> &History {
        &self.history
    }

    /// How much of the stream has been written or applied.
    #[inline]
    #[must_use]
    pub fn offset(&self) -> Offset {
        self.history.current.offset
    }

    /// The position to save with the data, if the stream is being recorded.
    #[must_use]
    pub fn position(&self) -> Option<Position> {
        self.backlog.as_ref().map(|_| self.history.current)
    }

    /// Where the data left its earlier streams, the latest first. They are saved with the data too.
    pub fn former_ends(&self) -> impl Iterator<Item = Position> {
        self.history.branch.into_iter().chain(self.former_ends.iter().copied())
    }

    /// The backlog, from when a replica has first needed it.
    #[inline]
    #[must_use]
    pub fn backlog(&self) -> Option<&Backlog> {
        self.backlog.as_ref()
    }

    /// The link to the primary; `None` on a primary.
    #[inline]
    #[must_use]
    pub fn upstream(&self) -> Option<&Upstream> {
        self.upstream.as_ref()
    }

    /// Whether [`write`](Self::write) wants the host's writes.
    #[must_use]
    pub fn records_writes(&self) -> bool {
        self.upstream.is_none() && self.backlog.is_some()
    }

    /// Adds whole commands to a primary's stream. A replica's own writes go nowhere.
    pub fn write(&mut self, commands: &[u8]) {
        if self.upstream.is_none() {
            self.extend(commands);
        }
    }

    /// As [`write`](Self::write), keeping large arguments by reference.
    pub fn write_shared(&mut self, commands: &ruddle_resp::Writer) {
        if self.upstream.is_none() {
            self.extend_with(|backlog| backlog.append_shared(commands));
        }
    }

    /// Takes up the position that was saved with the data. Call it at start-up, after any `follow`.
    pub fn restore(&mut self, position: Position, now: Millis) {
        self.start_history(position);
        self.backlog_used = now;
        if self.upstream.is_none() {
            // Replicas may have seen more of that stream than was saved.
            self.history.branch_to(Id::random(&mut self.rng));
        }
    }

    /// Takes up the [`former_ends`](Self::former_ends) that were saved with the data.
    pub fn restore_former_ends(&mut self, ends: impl Iterator<Item = Position>) {
        self.former_ends = ends.take(MAX_FORMER_ENDS).collect();
    }

    /// Takes a new id, so that nobody can continue from the old ones.
    pub fn change_id(&mut self) {
        let (id, offset) = (Id::random(&mut self.rng), self.offset());
        self.replace_history(Position { id, offset });
    }

    fn replace_history(&mut self, position: Position) {
        let ends = self.position().into_iter().chain(self.former_ends());
        self.former_ends = ends.take(MAX_FORMER_ENDS).collect();
        self.history = History::starting_at(position);
    }

    /// The data no longer follows from the stream. Any further sync is a full one.
    pub fn forget_history(&mut self) {
        self.drop_replicas();
        self.change_id();
        self.backlog = None;
    }

    /// Lets time pass. Call it several times a second.
    pub fn tick(&mut self, now: Millis, pings: Pings) {
        self.tick_restart(now);
        self.tick_upstream(now);
        self.tick_replicas(now);
        self.advance_failover(now);

        let may_ping = pings == Pings::Sent && self.failover.is_none();
        if self.replicas.is_empty() {
            self.last_ping = now;
        } else if may_ping && is_due(&mut self.last_ping, self.settings.ping_period_ms, now) {
            self.write(&encode(&[b"PING"]));
        }

        if self.upstream.is_some() || !self.replicas.is_empty() {
            self.backlog_used = now;
        } else if self.backlog.is_some()
            && self.settings.backlog_ttl_ms.is_some_and(|ttl| now - self.backlog_used > ttl)
        {
            tracing::info!("Replication backlog freed: no replica for repl-backlog-ttl seconds");
            self.forget_history();
        }
        self.trim_backlog();
    }

    /// Frees what no replica is waiting for, beyond `repl-backlog-size`.
    pub fn trim_backlog(&mut self) {
        let Some(backlog) = &mut self.backlog else { return };
        let kept = backlog.end().saturating_sub(self.settings.backlog_bytes as u64);
        let needed = self.replicas.values().filter_map(|replica| replica.taken);
        backlog.drop_before(needed.fold(kept, Offset::min));
    }

    pub(crate) fn extend(&mut self, bytes: &[u8]) {
        self.extend_with(|backlog| backlog.append(bytes));
    }

    pub(crate) fn extend_with(&mut self, append: impl FnOnce(&mut Backlog)) {
        if let Some(backlog) = &mut self.backlog {
            append(backlog);
            self.history.current.offset = backlog.end();
            self.trim_backlog();
        }
    }

    pub(crate) fn start_history(&mut self, position: Position) {
        self.drop_replicas();
        self.replace_history(position);
        self.has_diverged = false;
        self.backlog = Some(Backlog::starting_at(position.offset));
    }
}

/// Whether a period has passed since `last`, which then moves on. A clock that went back counts.
pub(crate) fn is_due(last: &mut Millis, period_ms: Millis, now: Millis) -> bool {
    let is_due = !(0..period_ms).contains(&(now - *last));
    if is_due {
        *last = now;
    }
    is_due
}
