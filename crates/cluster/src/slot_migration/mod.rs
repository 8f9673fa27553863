//! Atomic slot migration, in Redis 8.8's protocol. The target pulls, over two connections to the
//! source's client port. Each line below follows `CLUSTER SYNCSLOTS`, unless it is a reply or data:
//!
//! ```text
//! channel    target                            source
//! main       CONF NODE-ID <id>            ->
//! main       SYNC <task> <first> <last>.. ->   +RDBCHANNELSYNCSLOTS
//! snapshot   RDBCHANNEL <task>            ->   +SLOTSSNAPSHOT
//! snapshot                                <-   the keys, as commands; SNAPSHOT-EOF
//! main                                    <-   the writes to the slots since the snapshot's cut
//! main       ACK <state> <bytes applied>  ->   pauses writes once the target is close
//! main                                    <-   STREAM-EOF
//! bus        claims the slots             ->   yields them, and deletes its keys
//! ```
//!
//! Between `STREAM-EOF` and the claim, the source cannot know who owns the slots. A Redis source resumes
//! after a timeout, and loses what it then accepts if the claim still comes. These rules close that gap:
//!
//! 1. The target serves the slots only once it has heard that the source has yielded them.
//! 2. The source resumes only once a majority has answered it without news of a claim or a successor.
//! 3. It then leaps ahead by [`EPOCH_LEAP`] epochs, which no claim of that attempt can beat.
//! 4. The target keeps the epoch of its claim until then, across a restart too.
//! 5. A claim is made without a vote, so an election beats it: that skips an epoch, and wins a tie.
//!
//! Keys that a node holds of slots that are not its own yet, or not any more, are *hidden*. The set of
//! those slots is in `nodes.conf`, in snapshots and in the replication stream. So whichever node of the
//! shard leads after a crash deletes those keys.

mod export;
mod handshake;
mod import;
mod task;

use std::collections::VecDeque;

use bytes::Bytes;

use self::export::Poll;
use self::handshake::Handshake;
pub use self::handshake::{CAPABILITY, INTERNAL_USER};
pub use self::task::{Operation, State, Task, TaskId};
use crate::{Action, Address, Cluster, Epoch, NodeId, Refusal, Slot, SlotSet, UnixMs, Urgency};

/// More than twice the epochs that a cluster goes through while a target catches up.
const EPOCH_LEAP: Epoch = 1000;

/// A connection to another node's client port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Channel {
    /// From the target: carries the writes one way and acknowledgements the other.
    Main,
    /// From the target: carries the keys.
    Snapshot,
    /// From a source that was told to move slots: asks the target to import them.
    Invitation,
}

/// Something that the host must do for a migration.
#[derive(Debug, PartialEq, Eq)]
pub enum MigrationStep {
    /// Connect, and report what [comes](Cluster::channel_received) or [the end](Cluster::channel_closed).
    Dial(Channel, Address),
    /// Send bytes, as soon as the channel is connected.
    Send(Channel, Bytes),
    /// Close all channels, and drop the snapshot and whatever has not been sent or applied.
    Disconnect,
    /// Take no writes until `Resume`.
    Pause,
    /// Take writes again.
    Resume,
    /// Put this in the replication stream, for [`set_foreign_slots`](Cluster::set_foreign_slots).
    ReplicateForeignSlots(Box<SlotSet>),
}

/// The `cluster-slot-migration-*` settings, and those that a migration shares with replication.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MigrationSettings {
    /// The user to log in to a Ruddle node as, with the bus's password.
    pub user: Option<String>,
    /// How far the target may be behind when the source pauses writes.
    pub max_lag_bytes: u64,
    /// How long writes may be paused.
    pub pause_timeout_ms: i64,
    /// How long the target may take to catch up, unless twice the snapshot's time is longer.
    pub drain_timeout_ms: i64,
    /// How long the other end may make no progress.
    pub silence_timeout_ms: i64,
    /// How many tasks that have ended are remembered.
    pub archived_tasks: usize,
}

impl Default for MigrationSettings {
    fn default() -> Self {
        Self {
            user: None,
            max_lag_bytes: 1 << 20,
            pause_timeout_ms: 10_000,
            drain_timeout_ms: 60_000,
            silence_timeout_ms: 60_000,
            archived_tasks: 32,
        }
    }
}

pub(crate) struct Migrations {
    active: Option<Task>,
    attempt: Attempt,
    /// Exports that an operator has asked for, and whose turn has not come.
    queued: VecDeque<Task>,
    /// The latest first.
    archive: VecDeque<Task>,
    /// The slots whose keys here are not this shard's, unless it owns them or has them open.
    pub(crate) foreign: Box<SlotSet>,
    /// The epoch in which this node last claimed slots that it had imported.
    pub(crate) claimed_epoch: Option<Epoch>,
}

impl Default for Migrations {
    fn default() -> Self {
        let (active, attempt, queued, archive) = Default::default();
        let foreign = Box::new(SlotSet::EMPTY);
        Self { active, attempt, queued, archive, foreign, claimed_epoch: None }
    }
}

/// What the active task forgets when it starts again.
#[derive(Default)]
struct Attempt {
    handshake: Option<Handshake>,
    /// The shard of the other end.
    peer_shard: Option<NodeId>,
    /// When writes were paused, while they are.
    paused: Option<UnixMs>,
    /// The handoff has outlasted the pause, so the slots alone are refused.
    is_overdue: bool,
    /// On the target: the current epoch at its first acknowledgement.
    first_epoch: Option<Epoch>,
    /// On the target: its last acknowledgement.
    acknowledged: Option<(UnixMs, u64)>,
    /// On the source: who has answered since it lost touch with the target.
    poll: Option<Poll>,
}

/// How a task ends.
enum End {
    Completed,
    /// An import starts again, and an export may be asked for again.
    Failed(String),
    Canceled(String),
}

impl Cluster {
    /// The task that is under way.
    #[must_use]
    pub fn active_task(&self) -> Option<&Task> {
        self.migrations.active.as_ref()
    }

    /// The active task, those that wait, and those that have ended, the latest first.
    pub fn tasks(&self) -> impl Iterator<Item = &Task> {
        let Migrations { active, queued, archive, .. } = &self.migrations;
        active.iter().chain(queued).chain(archive)
    }

    /// Cancels the tasks that `is_meant` takes, and counts them. It is too late for one whose slots may
    /// have changed hands.
    pub fn cancel_tasks(&mut self, reason: &str, is_meant: impl Fn(&Task) -> bool) -> usize {
        let (meant, kept) = self.migrations.queued.drain(..).partition::<Vec<_>, _>(&is_meant);
        self.migrations.queued = kept.into();
        let mut count = meant.len();
        meant.into_iter().for_each(|task| self.archive(task, End::Canceled(reason.into())));
        if self.active_task().is_some_and(|task| is_meant(task) && !task.is_in_doubt()) {
            self.cancel_task(reason);
            count += 1;
        }
        count
    }

    /// Rolls the active task back, since the host cannot go on with it. An import starts again.
    pub fn fail_task(&mut self, cause: &str) {
        match self.task_state() {
            Some(State::StreamEof) => self.start_poll(),
            Some(State::Takeover | State::Failed) | None => {}
            Some(_) => self.end_task(End::Failed(cause.into())),
        }
    }

    /// The other end has sent data, or taken some.
    pub fn task_progressed(&mut self) {
        if let Some(task) = &mut self.migrations.active {
            task.heard = self.now;
        }
    }

    /// A channel, dialled or accepted, has ended before its time.
    pub fn channel_closed(&mut self, channel: Channel, cause: &str) {
        if channel != Channel::Invitation || self.migrations.attempt.handshake.is_some() {
            self.fail_task(&format!("{} - {cause}", channel.name()));
        }
    }

    /// Whether nobody may use a slot, since its handoff is undecided. A source still serves reads
    /// while its writes are paused.
    #[must_use]
    pub fn is_undecided(&self, slot: Slot) -> bool {
        self.undecided_slots().is_some_and(|slots| slots.contains(slot))
    }

    pub(crate) fn undecided_slots(&self) -> Option<&SlotSet> {
        let overdue = self.active_task().filter(|_| self.migrations.attempt.is_overdue);
        self.takeover().or(overdue).map(|task| &*task.slots)
    }

    /// The slots whose keys no client may see, and that neither expire nor are evicted.
    #[must_use]
    pub fn hidden_slots(&self) -> SlotSet {
        let mut hidden = &*self.migrations.foreign - self.shard_slots();
        self.transfers.keys().for_each(|&slot| hidden.remove(slot));
        hidden
    }

    /// The slots whose keys the host must delete, and then report as [`trimmed`](Self::trimmed).
    #[must_use]
    pub fn slots_to_trim(&self) -> SlotSet {
        match self.active_task() {
            _ if self.myself().is_replica() => SlotSet::EMPTY,
            Some(task) if task.is_receiving() => &self.hidden_slots() - &task.slots,
            _ => self.hidden_slots(),
        }
    }

    /// These slots have no keys left, here or in the AOF.
    pub fn trimmed(&mut self, slots: &SlotSet) {
        self.change_foreign_slots(&*self.migrations.foreign - slots);
    }

    /// The slots that would be [hidden](Self::hidden_slots) if this shard did not own them.
    #[must_use]
    pub fn foreign_slots(&self) -> &SlotSet {
        &self.migrations.foreign
    }

    /// Takes over the [`foreign_slots`](Self::foreign_slots) of a primary or a snapshot.
    pub fn set_foreign_slots(&mut self, slots: SlotSet) {
        if slots != *self.migrations.foreign {
            let has_grown = !(&slots - &self.migrations.foreign).is_empty();
            *self.migrations.foreign = slots;
            self.changed(if has_grown { Urgency::Now } else { Urgency::Soon });
        }
    }

    fn change_foreign_slots(&mut self, slots: SlotSet) {
        if slots != *self.migrations.foreign {
            self.set_foreign_slots(slots.clone());
            self.step(MigrationStep::ReplicateForeignSlots(Box::new(slots)));
        }
    }

    /// Does what the time and the cluster's changes mean for the tasks.
    pub(crate) fn tend_migrations(&mut self) {
        if self.myself().is_replica() {
            self.cancel_tasks("a change of role", |_| true);
            return self.cancel_task("a change of role");
        }
        if !self.migrations.foreign.is_empty() {
            self.change_foreign_slots(self.hidden_slots());
        }
        let Some(task) = self.active_task() else { return self.invite_next_target() };
        let timeout_ms = self.settings.migration.silence_timeout_ms;
        let is_waiting = matches!(task.state, State::None | State::WaitSnapshot)
            && self.migrations.attempt.handshake.is_none();
        if !task.is_in_doubt() && !is_waiting && self.now - task.heard > timeout_ms {
            self.fail_task(&format!("No progress for {timeout_ms} ms"));
        }
        match self.active_task().map(|task| task.operation) {
            Some(Operation::Import) => self.tend_import(),
            Some(Operation::Export) => self.tend_export(),
            None => {}
        }
    }

    /// This primary has lost slots to `winner`. Returns those whose keys will be trimmed.
    pub(crate) fn on_slots_lost(&mut self, winner: NodeId, lost: &SlotSet) -> SlotSet {
        let Some(task) = self.active_task().filter(|task| task.is_in_doubt()) else {
            return SlotSet::EMPTY;
        };
        let (moved, shard) = (&*task.slots & lost, self.shard_of(&self.nodes[&winner]));
        if moved.is_empty() || shard == self.shard_of(self.myself()) {
            return SlotSet::EMPTY;
        }
        let is_done = task.operation == Operation::Export
            && Some(shard) == self.migrations.attempt.peer_shard;
        self.change_foreign_slots(&*self.migrations.foreign | &moved);
        self.end_task(match is_done {
            true => End::Completed,
            false => End::Failed(format!("Node {winner} has taken the slots")),
        });
        self.announce(|_| true);
        moved
    }

    /// The one node that owns all of `slots`, if they can be moved.
    fn source_of(&self, slots: &SlotSet) -> Result<NodeId, Refusal> {
        if self.myself().is_replica() {
            return Err(Refusal::MigrationOnReplica);
        }
        if !self.transfers.is_empty() {
            return Err(Refusal::SlotsNotStable);
        }
        let first = slots.iter().next().ok_or(Refusal::SeveralSources)?;
        let source = self.owner(first).ok_or(Refusal::NoOwner(first))?;
        match (slots - source.slots()).iter().next() {
            None => Ok(source.id),
            Some(slot) if self.owner(slot).is_none() => Err(Refusal::NoOwner(slot)),
            Some(_) => Err(Refusal::SeveralSources),
        }
    }

    fn task_state(&self) -> Option<State> {
        self.active_task().map(|task| task.state)
    }

    fn enter(&mut self, state: State) {
        if let Some(task) = &mut self.migrations.active {
            (task.state, task.updated, task.heard) = (state, self.now, self.now);
        }
    }

    fn step(&mut self, step: MigrationStep) {
        self.actions.push_back(Action::Migrate(step));
    }

    fn pause_writes(&mut self) {
        self.migrations.attempt.paused = Some(self.now);
        self.step(MigrationStep::Pause);
    }

    fn resume_writes(&mut self) {
        if let Some((since, task)) =
            self.migrations.attempt.paused.take().zip(self.migrations.active.as_mut())
        {
            if task.operation == Operation::Export {
                task.write_pause_ms = self.now - since;
            }
            self.step(MigrationStep::Resume);
        }
    }

    /// Ends a pause that has had its time, and returns whether it did.
    fn limit_pause(&mut self) -> bool {
        let timeout_ms = self.settings.migration.pause_timeout_ms;
        let is_over = self.migrations.attempt.paused.is_some_and(|it| self.now - it >= timeout_ms);
        if is_over {
            self.migrations.attempt.is_overdue = true;
            self.reroute();
            self.resume_writes();
        }
        is_over
    }

    /// Ends the active task for good, whatever its state.
    pub fn cancel_task(&mut self, reason: &str) {
        self.end_task(End::Canceled(reason.into()));
    }

    fn end_task(&mut self, end: End) {
        self.resume_writes();
        let Some(mut task) = self.migrations.active.take() else { return };
        self.migrations.attempt = Attempt::default();
        self.step(MigrationStep::Disconnect);
        if task.state == State::Takeover {
            self.changed(Urgency::Now);
        }
        if task.operation == Operation::Import && matches!(end, End::Failed(_)) {
            task.end(end, self.now);
            self.migrations.active = Some(task);
        } else {
            self.archive(task, end);
        }
        self.reroute();
    }

    fn archive(&mut self, mut task: Task, end: End) {
        task.end(end, self.now);
        task.ended = Some(self.now);
        self.migrations.archive.push_front(task);
        self.migrations.archive.truncate(self.settings.migration.archived_tasks);
    }
}
