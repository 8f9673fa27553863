//! The source's end of a migration.

use std::collections::BTreeSet;

use super::handshake::Request;
use super::{Channel, EPOCH_LEAP, End, MigrationStep, Operation, State, Task, TaskId};
use crate::wire::Marks;
use crate::{Cluster, NodeId, Refusal, SlotSet, Urgency};

/// Asks the other nodes whether the target has claimed the slots. One that knows of the claim sends it
/// ahead of its answer to a ping, so an answer alone means no.
#[derive(Default)]
pub(super) struct Poll {
    asked: BTreeSet<NodeId>,
    answered: BTreeSet<NodeId>,
}

impl Cluster {
    /// Has each target import its slots from this node, in turn: all are queued, or none.
    pub fn queue_exports(&mut self, exports: Vec<(SlotSet, NodeId)>) -> Result<(), Refusal> {
        let pending = self.migrations.active.iter().chain(&self.migrations.queued);
        let mut busy = pending.fold(SlotSet::EMPTY, |busy, task| &busy | &task.slots);
        for (slots, target) in &exports {
            match self.source_of(slots) {
                Ok(source) if source == self.my_id => {}
                Err(refusal @ (Refusal::MigrationOnReplica | Refusal::SlotsNotStable)) => {
                    return Err(refusal);
                }
                _ => return Err(Refusal::SlotsNotServed),
            }
            match self.node(*target).filter(|node| !node.is_in_handshake()) {
                None => return Err(Refusal::UnknownTarget(*target)),
                Some(node) if node.id == self.my_id => return Err(Refusal::TargetIsMyself),
                Some(node) if node.is_replica() => return Err(Refusal::PartnerIsReplica),
                Some(node) if !node.marks.contains(Marks::RUDDLE) => {
                    return Err(Refusal::TargetNotRuddle);
                }
                Some(_) => {}
            }
            if let Some(slot) = (&busy & slots).iter().next() {
                return Err(Refusal::SlotMigrating(slot));
            }
            busy = &busy | slots;
        }
        for (slots, target) in exports {
            let id = TaskId::random(&mut self.rng);
            let task = Task::new(id, Operation::Export, slots, [self.my_id, target], self.now);
            self.migrations.queued.push_back(Task { is_invited: true, ..task });
        }
        self.tend_migrations();
        Ok(())
    }

    pub(super) fn invite_next_target(&mut self) {
        // The last target may not have heard yet that its task is complete.
        const REST_MS: i64 = 100;
        let last_end = self.migrations.archive.front().and_then(|task| task.ended);
        if last_end.is_some_and(|ended| (0..REST_MS).contains(&(self.now - ended))) {
            return;
        }
        let Some(task) = self.migrations.queued.pop_front() else { return };
        let (request, target) =
            (Request::with_slots("IMPORT", task.id, &task.slots, "+OK"), task.target);
        self.migrations.active = Some(task);
        self.enter(State::Connecting);
        self.open_channel(Channel::Invitation, target, vec![request]);
    }

    /// `CLUSTER SYNCSLOTS SYNC`: a target asks for slots.
    pub fn export(&mut self, id: TaskId, target: NodeId, slots: SlotSet) -> Result<(), Refusal> {
        if self.source_of(&slots)? != self.my_id {
            return Err(Refusal::NotSource);
        }
        let node = self.node(target).filter(|node| node.is_peer());
        let shard = self.shard_of(node.ok_or(Refusal::UnknownTarget(target))?);
        let is_same = |task: &Task| task.id == id && task.operation == Operation::Export;
        let mut task = Task::new(id, Operation::Export, slots, [self.my_id, target], self.now);
        match self.active_task() {
            Some(invited) if is_same(invited) && invited.state == State::Connecting => {
                if (&invited.slots, invited.target) != (&task.slots, target) {
                    return Err(Refusal::ExportBusy);
                }
                (task.created, task.is_invited) = (invited.created, true);
            }
            Some(earlier) if is_same(earlier) && !earlier.is_in_doubt() => {
                self.fail_task("The target has started again");
            }
            Some(_) => return Err(Refusal::ExportBusy),
            None => {}
        }
        let archive = &mut self.migrations.archive;
        if let Some(at) = archive.iter().position(is_same) {
            if archive[at].state != State::Failed || archive[at].is_invited {
                return Err(Refusal::TaskOver);
            }
            (task.created, task.retries) = (archive[at].created, archive[at].retries + 1);
            archive.remove(at);
        }
        tracing::info!("migration {id} exports slots{} to {target}", task.slots);
        self.migrations.active = Some(Task { started: Some(self.now), ..task });
        (self.migrations.attempt.handshake, self.migrations.attempt.peer_shard) =
            (None, Some(shard));
        self.enter(State::WaitSnapshotChannel);
        Ok(())
    }

    /// `CLUSTER SYNCSLOTS RDBCHANNEL`. The host is then to start a snapshot as soon as it can.
    pub fn snapshot_requested(&mut self, id: TaskId) -> Result<(), Refusal> {
        let task = self.active_task().filter(|task| task.state == State::WaitSnapshotChannel);
        if task.is_none_or(|task| task.id != id) {
            return Err(Refusal::NoSuchExport);
        }
        self.enter(State::WaitSnapshot);
        Ok(())
    }

    /// The host has made the snapshot's cut, and sends the writes from there on.
    pub fn snapshot_started(&mut self) {
        self.advance(State::WaitSnapshot, State::SendBulkAndStream);
    }

    /// The host has sent `SNAPSHOT-EOF`.
    pub fn snapshot_sent(&mut self) {
        self.advance(State::SendBulkAndStream, State::SendStream);
    }

    /// `CLUSTER SYNCSLOTS ACK`, from a target that is this far behind.
    pub fn target_acknowledged(&mut self, lag_bytes: u64) {
        self.task_progressed();
        if self.task_state() == Some(State::SendStream)
            && lag_bytes <= self.settings.migration.max_lag_bytes
            && self.manual.is_none()
            && self.is_up()
        {
            self.enter(State::Handoff);
            self.pause_writes();
        }
    }

    /// `CLUSTER SYNCSLOTS ACK`, from a target that is putting the snapshot on its disk. Its time to catch
    /// up starts afterwards.
    pub fn target_is_storing(&mut self) {
        self.advance(State::SendStream, State::SendStream);
    }

    /// The host has paused writes, and sent the last of them and `STREAM-EOF`.
    pub fn stream_ended(&mut self) {
        self.advance(State::Handoff, State::StreamEof);
    }

    fn advance(&mut self, from: State, to: State) {
        if self.task_state() == Some(from) {
            self.enter(to);
        }
    }

    pub(super) fn tend_export(&mut self) {
        let Some(task) = self.active_task() else { return };
        let (target, settings) = (self.node(task.target), &self.settings.migration);
        let snapshot_ms = task.started.map_or(0, |started| task.updated - started);
        let drain_timeout_ms = settings.drain_timeout_ms.max(2 * snapshot_ms);
        match task.state {
            State::StreamEof => self.await_claim(),
            _ if !(&*task.slots - self.myself().slots()).is_empty() => {
                self.cancel_task("a change of the slots' owner");
            }
            _ if target.is_none_or(|it| it.has_failed() || it.is_replica()) => {
                self.fail_task("The target has failed, or is no primary");
            }
            State::SendStream if self.now - task.updated > drain_timeout_ms => {
                self.fail_task(&format!(
                    "The target did not catch up within {drain_timeout_ms} ms"
                ));
            }
            _ => {}
        }
    }

    /// The target will get nothing more, and may or may not have claimed the slots.
    pub(super) fn start_poll(&mut self) {
        if self.migrations.attempt.poll.is_none() {
            self.migrations.attempt.poll = Some(Poll::default());
            self.step(MigrationStep::Disconnect);
        }
    }

    pub(crate) fn note_answer_to_poll(&mut self, id: NodeId) {
        if let Some(poll) =
            self.migrations.attempt.poll.as_mut().filter(|it| it.asked.contains(&id))
        {
            poll.answered.insert(id);
        }
    }

    fn await_claim(&mut self) {
        if self.limit_pause() {
            self.migrations.attempt.poll = None;
            self.start_poll();
        }
        let (Some(task), Some(poll)) = (self.active_task(), &self.migrations.attempt.poll) else {
            return;
        };
        let (target, is_overdue) = (task.target, self.migrations.attempt.is_overdue);
        let has_answered = |id| id == self.my_id || poll.answered.contains(&id);
        let votes = self.nodes().filter(|node| node.is_voter() && has_answered(node.id)).count();
        // A Redis target serves at once, so its claim gets all the time to spread.
        let holds_back = self.node(target).is_none_or(|it| it.marks.contains(Marks::RUDDLE));
        // The leap raises the epoch of all our slots, so it would undo a failover that we had missed.
        let is_leader = votes >= self.quorum() && self.is_up();
        if is_leader && (has_answered(target) || is_overdue || holds_back) {
            return self.keep_slots();
        }
        let unasked = self.select(|node| {
            (node.is_voter() || node.id == target)
                && node.is_peer()
                && node.pinged.is_none()
                && !poll.asked.contains(&node.id)
        });
        unasked.iter().for_each(|&id| self.ping(id));
        self.migrations.attempt.poll.get_or_insert_default().asked.extend(unasked);
    }

    fn keep_slots(&mut self) {
        self.current_epoch = self.current_epoch.saturating_add(EPOCH_LEAP);
        self.me().epoch = self.current_epoch;
        self.changed(Urgency::Now);
        self.announce(|_| true);
        let timeout_ms = self.settings.migration.pause_timeout_ms;
        self.end_task(End::Failed(match self.migrations.attempt.is_overdue {
            true => format!(
                "Write pause timeout during slot handoff: destination did not take ownership \
                 within {timeout_ms} ms."
            ),
            false => "Main channel - The target left during the handoff".into(),
        }));
    }
}
