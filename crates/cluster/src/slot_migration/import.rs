//! The target's end of a migration.

use super::handshake::{Request, sync_slots};
use super::{Channel, EPOCH_LEAP, End, MigrationStep, Operation, State, Task, TaskId};
use crate::wire::{Header, Marks};
use crate::{Cluster, NodeId, Refusal, SlotSet, Urgency};

const RETRY_MS: i64 = 1000;
const ACKNOWLEDGE_MS: i64 = 100;

impl Cluster {
    /// Starts to take slots from their owner. `id` is given if the owner has asked for that.
    pub fn import(&mut self, slots: SlotSet, id: Option<TaskId>) -> Result<TaskId, Refusal> {
        let source = self.source_of(&slots)?;
        if source == self.my_id {
            return Err(Refusal::AlreadyOwnsRange);
        }
        if let Some(task) = self.active_task() {
            let mut ranges = slots.ranges();
            let overlap = ranges.find(|range| {
                task.slots.ranges().any(|it| it.start() <= range.end() && range.start() <= it.end())
            });
            return Err(match overlap.filter(|_| task.operation == Operation::Import) {
                Some(range) => Refusal::ImportOverlaps(*range.start(), *range.end()),
                None => Refusal::ImportBusy,
            });
        }
        let (is_invited, id) = (id.is_some(), id.unwrap_or_else(|| TaskId::random(&mut self.rng)));
        let task = Task::new(id, Operation::Import, slots, [source, self.my_id], self.now);
        self.migrations.active = Some(Task { is_invited, ..task });
        self.tend_import();
        Ok(id)
    }

    pub(super) fn tend_import(&mut self) {
        let Some(task) = self.active_task() else { return };
        let source = self.node(task.source);
        match task.state {
            State::Failed if task.is_invited => {
                let cause = task.last_error.clone();
                self.cancel_task(&format!("a failure: {cause}"));
            }
            State::Failed if (0..RETRY_MS).contains(&(self.now - task.updated)) => {}
            State::None | State::Failed => self.start_import(),
            // An operator has removed the source, so its word will never come.
            State::Takeover if source.is_none() => self.end_task(End::Completed),
            State::Takeover => _ = self.limit_pause(),
            _ if source.is_none_or(|it| !(&*task.slots - it.slots()).is_empty()) => {
                self.fail_task("The slots have changed hands");
            }
            _ if source.is_some_and(|it| it.has_failed()) => {
                self.fail_task("The source has failed")
            }
            _ => {}
        }
    }

    /// Starts an attempt, once the keys of any earlier one are gone.
    fn start_import(&mut self) {
        let Some(slots) = self.active_task().map(|task| task.slots.clone()) else { return };
        if !(&*self.migrations.foreign & &slots).is_empty() {
            return;
        }
        let source = match self.source_of(&slots) {
            Ok(source) if source != self.my_id => source,
            Err(Refusal::SlotsNotStable) => return,
            _ => return self.cancel_task("a change of the slots' owner"),
        };
        let Some(task) = &mut self.migrations.active else { return };
        task.retries += u32::from(task.started.replace(self.now).is_some());
        task.source = source;
        tracing::info!("migration {} imports slots{slots} from {source}", task.id);
        let requests = vec![
            Request::new("CONF", &["NODE-ID".into(), self.my_id.to_string()], "+OK"),
            Request::with_slots("SYNC", task.id, &slots, "+RDBCHANNELSYNCSLOTS"),
        ];
        self.migrations.attempt.peer_shard = Some(self.shard_of(&self.nodes[&source]));
        self.enter(State::Connecting);
        self.open_channel(Channel::Main, source, requests);
    }

    pub(super) fn ask_for_snapshot(&mut self) {
        let Some(task) = self.active_task() else { return };
        let request = Request::new("RDBCHANNEL", &[task.id.to_string()], "+SLOTSSNAPSHOT");
        let (source, foreign) = (task.source, &*self.migrations.foreign | &task.slots);
        self.change_foreign_slots(foreign);
        self.enter(State::InitSnapshotChannel);
        self.open_channel(Channel::Snapshot, source, vec![request]);
    }

    /// The host has applied the snapshot, and waits for a save or a rewrite, which may take long. Only a
    /// Ruddle source can be told to wait for that.
    pub fn storing_snapshot(&mut self) {
        let Some(task) = self.active_task().filter(|it| it.state == State::AccumulateBuffer) else {
            return;
        };
        let is_ruddle = self.node(task.source).is_some_and(|it| it.marks.contains(Marks::RUDDLE));
        if is_ruddle && !(0..ACKNOWLEDGE_MS).contains(&(self.now - task.heard)) {
            self.task_progressed();
            let request = sync_slots("ACK", &[State::AccumulateBuffer.name().into(), "0".into()]);
            self.step(MigrationStep::Send(Channel::Main, request));
        }
    }

    /// The host has applied the snapshot, and its disk and replicas have it too.
    pub fn snapshot_applied(&mut self) {
        if self.task_state() == Some(State::AccumulateBuffer) {
            self.migrations.attempt.first_epoch = Some(self.current_epoch);
            self.enter(State::StreamingBuffer);
        }
    }

    /// The host has applied `offset` bytes of writes, and holds `waiting_bytes` more.
    pub fn stream_applied(&mut self, offset: u64, waiting_bytes: usize) {
        if self.task_state() == Some(State::StreamingBuffer) && waiting_bytes == 0 {
            self.enter(State::WaitStreamEof);
        }
        let Some(state @ (State::StreamingBuffer | State::WaitStreamEof)) = self.task_state()
        else {
            return;
        };
        let last = self.migrations.attempt.acknowledged;
        let has_moved = last.is_none_or(|(_, before)| before != offset);
        if has_moved {
            self.task_progressed();
        }
        if has_moved || last.is_some_and(|(at, _)| !(0..ACKNOWLEDGE_MS).contains(&(self.now - at)))
        {
            self.migrations.attempt.acknowledged = Some((self.now, offset));
            let request = sync_slots("ACK", &[state.name().into(), offset.to_string()]);
            self.step(MigrationStep::Send(Channel::Main, request));
        }
    }

    /// The host has applied all up to `STREAM-EOF`, and its AOF and replicas have it too.
    pub fn claim_imported_slots(&mut self) {
        self.tend_import();
        let (Some(task), Some(first_epoch)) =
            (self.active_task(), self.migrations.attempt.first_epoch)
        else {
            return;
        };
        if task.state == State::Takeover {
            return;
        }
        // The replica may be winning the very epoch that the claim would take.
        if self.manual.is_some() {
            return self.fail_task("A manual failover is under way");
        }
        if self.current_epoch.saturating_sub(first_epoch) >= EPOCH_LEAP / 2 {
            return self.fail_task("The source may have given up the handoff");
        }
        let slots = task.slots.clone();
        self.enter(State::Takeover);
        self.pause_writes();
        self.me().epoch = self.next_epoch();
        self.migrations.claimed_epoch = Some(self.myself().epoch);
        self.assign(&slots, Some(self.my_id));
        self.change_foreign_slots(&*self.migrations.foreign - &slots);
        self.changed(Urgency::Now);
        self.announce(|_| true);
        // A Redis source would otherwise say that it has yielded only in its next heartbeat.
        self.active_task().map(|task| task.source).inspect(|&source| self.ping(source));
    }

    /// The import whose slots this node has claimed, and does not know to be its own yet.
    pub(crate) fn takeover(&self) -> Option<&Task> {
        self.active_task().filter(|task| task.state == State::Takeover)
    }

    /// Goes on with a [`takeover`](Self::takeover) after a restart.
    pub(crate) fn resume_takeover(&mut self, id: TaskId, source: NodeId, slots: SlotSet) {
        let task = Task::new(id, Operation::Import, slots, [source, self.my_id], self.now);
        self.migrations.active = Some(Task { started: Some(self.now), ..task });
        self.migrations.attempt.peer_shard = self.node(source).map(|it| self.shard_of(it));
        self.migrations.claimed_epoch = Some(self.myself().epoch);
        self.enter(State::Takeover);
    }

    /// Completes the import if this heartbeat shows that the source's shard has yielded.
    pub(crate) fn hear_from_source(&mut self, header: &Header) {
        let Some(task) = self.takeover() else { return };
        let shard = self.node(header.sender).map(|node| self.shard_of(node));
        let has_yielded = match header.primary {
            Some(primary) => header.sender == task.source && primary == self.my_id,
            None => {
                (header.sender == task.source || shard == self.migrations.attempt.peer_shard)
                    && (&header.claim.slots & &task.slots).is_empty()
            }
        };
        if has_yielded {
            self.end_task(End::Completed);
        }
    }
}
