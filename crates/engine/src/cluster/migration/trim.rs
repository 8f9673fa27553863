//! The keys of slots that are not this shard's: hiding them, telling replicas and snapshots which they are,
//! and deleting them in slices once they have left, or their import has failed.
//!
//! Each deletion is propagated as `UNLINK`, which every server can follow. The list of slots goes to
//! replicas as `REPLCONF capa "foreign-slots 5-9"`, which every server accepts and only Ruddle acts on.

use std::time::Instant;

use ruddle_cluster::{Slot, SlotSet};
use ruddle_dispatch::effects::{BatchKind, Targets};
use ruddle_dispatch::{Error, Outcome};
use ruddle_keyspace::Expired;
use ruddle_persistence::rdb::Loaded;

use crate::Engine;
use crate::info::Report;
use crate::persistence::AofPosition;
use crate::pipeline::SLICE;

const FIELD: &str = "foreign-slots";

/// Where Redis's snapshots have its running task.
const REDIS_FIELD: &str = "cluster-asm-task";

/// The keys of one `UNLINK`.
const BATCH_KEYS: usize = 32;

#[derive(Default)]
pub(super) struct Trimmer {
    /// The view's revision when the hidden slots were last taken from it.
    revision: Option<u64>,
    has_hidden_slots: bool,
    job: Option<Box<Job>>,
    started: u64,
    completed: u64,
    cancelled: u64,
}

struct Job {
    slots: SlotSet,
    /// Those that may still have keys, the next one last.
    left: Vec<Slot>,
    cursor: u64,
    keys: usize,
    trimmed: usize,
    /// The end of its deletions.
    aof_position: AofPosition,
}

impl Trimmer {
    #[inline]
    pub(super) fn has_work(&self) -> bool {
        self.has_hidden_slots || self.job.is_some()
    }

    pub(super) fn reset_stats(&mut self) {
        (self.started, self.completed, self.cancelled) = (0, 0, 0);
    }

    pub(super) fn report(&self, report: &mut Report) {
        let (keys, trimmed) = self.job.as_ref().map_or((0, 0), |job| (job.keys, job.trimmed));
        report.field("cluster_slot_migration_active_trim_running", usize::from(self.job.is_some()));
        report.field("cluster_slot_migration_active_trim_current_job_keys", keys);
        report.field("cluster_slot_migration_active_trim_current_job_trimmed", trimmed);
        report.field("cluster_slot_migration_stats_active_trim_started", self.started);
        report.field("cluster_slot_migration_stats_active_trim_completed", self.completed);
        report.field("cluster_slot_migration_stats_active_trim_cancelled", self.cancelled);
    }
}

impl Engine {
    /// Has the keyspace hide what the view does.
    pub(in crate::cluster) fn update_hidden_slots(&mut self) {
        let Some(member) = &mut self.cluster else { return };
        let (view, trimmer) = (&member.view, &mut member.migration.trimmer);
        if trimmer.revision.replace(view.revision()) != Some(view.revision()) {
            let hidden = view.hidden_slots();
            trimmer.has_hidden_slots = !hidden.is_empty() && !view.myself().is_replica();
            self.db.hide_slots(hidden.iter().collect());
        }
    }

    pub(super) fn advance_trim(&mut self) {
        let Some(member) = &mut self.cluster else { return };
        // A restarted node that is about to be replaced must leave its replication offset alone.
        if member.reviewed.is_none() || member.view.awaits_replicas() {
            return;
        }
        let (due, trimmer) = (member.view.slots_to_trim(), &mut member.migration.trimmer);
        if trimmer.job.take_if(|job| !(&job.slots - &due).is_empty()).is_some() {
            trimmer.cancelled += 1;
        }
        if trimmer.job.is_none() && !due.is_empty() {
            let mut left: Vec<_> = due.iter().collect();
            left.reverse();
            let keys = left.iter().map(|&slot| self.db.current().slot(slot).len()).sum();
            let aof_position = AofPosition::default();
            trimmer.job =
                Some(Box::new(Job { slots: due, left, cursor: 0, keys, trimmed: 0, aof_position }));
            trimmer.started += 1;
        }
        if self.pause.is_on() || self.has_write_backpressure() || self.is_loading() {
            return;
        }
        let (Some(mut job), started) = (self.migration().trimmer.job.take(), Instant::now()) else {
            return;
        };
        while let Some(&slot) = job.left.last().filter(|_| started.elapsed() < SLICE) {
            job.trimmed += self.trim_some(slot, &mut job.cursor);
            job.aof_position = self.aof_position();
            job.left.pop_if(|_| self.db.current().slot(slot).is_empty());
        }
        self.migration().is_behind |= !job.left.is_empty();
        if job.left.is_empty() && self.ensure_aof_synced(job.aof_position) {
            self.migration().trimmer.completed += 1;
            self.tell_cluster(|view| view.trimmed(&job.slots));
        } else {
            self.migration().trimmer.job = Some(job);
        }
    }

    /// Deletes at once what is left to trim of `slots`, which an operator is about to use again.
    pub(in crate::cluster) fn trim_now(&mut self, slots: &SlotSet) {
        let Some(due) = self.cluster.as_ref().map(|it| &it.view.slots_to_trim() & slots) else {
            return;
        };
        self.delete_keys_of(&due);
    }

    pub(super) fn delete_keys_of(&mut self, slots: &SlotSet) {
        for slot in slots.iter() {
            let mut cursor = 0;
            while !self.db.current().slot(slot).is_empty() {
                self.trim_some(slot, &mut cursor);
            }
        }
        self.end_partial_slots(slots);
    }

    /// Deletes some keys of a slot, and counts them.
    fn trim_some(&mut self, slot: Slot, cursor: &mut u64) -> usize {
        let (dict, mut keys) = (self.db.current().slot(slot), Vec::new());
        for _ in 0..BATCH_KEYS {
            *cursor = dict.scan(*cursor, |entry| keys.push(entry.key().to_vec()));
            if *cursor == 0 || keys.len() >= BATCH_KEYS {
                break;
            }
        }
        let expired = self.db.expired();
        self.db.set_expired(Expired::Kept);
        keys.retain(|key| self.db.remove(key));
        self.db.set_expired(expired);
        if !keys.is_empty() {
            self.publish_changes();
            let request: Vec<_> =
                [&b"UNLINK"[..]].into_iter().chain(keys.iter().map(Vec::as_slice)).collect();
            self.effects.record(self.db.selected(), Targets::all(), &request);
            self.end_batch(BatchKind::Independent);
        }
        keys.len()
    }

    pub(super) fn replicate_foreign_slots(&mut self, slots: &SlotSet) {
        self.keep_partial_slots(slots);
        self.replicate_slot_list(FIELD, slots);
    }

    pub(super) fn replicate_slot_list(&mut self, name: &str, slots: &SlotSet) {
        let capability = format!("{name} {}", slots.to_ranges(","));
        let request = [b"REPLCONF", &b"capa"[..], capability.as_bytes()];
        self.effects.record(self.db.selected(), Targets::REPLICAS, &request);
        self.end_batch(BatchKind::Independent);
    }

    /// Takes a capability from the primary's stream, if it is a list of foreign or partial slots.
    pub(crate) fn apply_foreign_slots(&mut self, capability: &[u8]) -> Outcome {
        if let Some(list) = capability.strip_prefix(FIELD.as_bytes()) {
            let slots = ranges(list.trim_ascii_start()).ok_or(Error::SlotOutOfRange)?;
            self.keep_partial_slots(&slots);
            self.tell_cluster(|view| view.set_foreign_slots(slots));
        }
        self.apply_partial_slots(capability)
    }

    /// Takes a Redis primary's report of its task: `id:source:target:operation:state:slots`.
    pub(in crate::cluster) fn apply_redis_task(&mut self, report: &[u8]) {
        if let [_, _, _, b"import", state, list] =
            report.split(|&it| it == b':').collect::<Vec<_>>()[..]
            && let Some(slots) = ranges(list)
        {
            let is_over = matches!(state, b"completed" | b"failed" | b"canceled");
            self.tell_cluster(|view| {
                let before = view.foreign_slots();
                view.set_foreign_slots(if is_over { before - &slots } else { before | &slots });
            });
        }
    }

    /// The field for a snapshot whose cut is now, if it will hold keys of foreign slots.
    pub(crate) fn foreign_slots_field(&self) -> Option<(&'static str, String)> {
        let slots = self.cluster.as_ref()?.view.foreign_slots();
        (!slots.is_empty()).then(|| (FIELD, slots.to_ranges(",")))
    }

    /// Takes the foreign slots of a snapshot that has been loaded.
    pub(crate) fn adopt_foreign_slots(&mut self, loaded: &Loaded) {
        let listed = loaded.field(FIELD).and_then(ranges).unwrap_or(SlotSet::EMPTY);
        // At start-up, commands may follow that `nodes.conf` knows more of.
        let is_start = self.cluster.as_ref().is_some_and(|member| member.reviewed.is_none());
        let is_sync = self.is_replica() && !is_start;
        self.tell_cluster(|view| {
            view.set_foreign_slots(if is_sync { listed } else { view.foreign_slots() | &listed });
        });
        self.adopt_partial_slots(loaded);
        loaded.field(REDIS_FIELD).inspect(|report| self.apply_redis_task(report));
    }
}

pub(super) fn ranges(list: &[u8]) -> Option<SlotSet> {
    SlotSet::from_ranges(str::from_utf8(list).ok()?)
}
