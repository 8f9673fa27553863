//! Tells replicas of the slots that are being moved, as Valkey does: each step is `CLUSTER SETSLOT` in
//! the stream, and a snapshot lists the open slots in a field.
//!
//! Redis takes that command from a primary for an error. So while any replica might, the step goes as
//! `REPLCONF capa "setslot 3300 MIGRATING <id>"`, which every server accepts and only Ruddle acts on.

use ruddle_cluster::{Slot, SlotStep, Transfer};
use ruddle_dispatch::effects::{BatchKind, Targets};
use ruddle_persistence::rdb::Loaded;
use ruddle_replication::Reader;

use crate::Engine;

const SNAPSHOT_FIELD: &str = "cluster-slot-states";

impl Engine {
    pub(super) fn replicate_slot_step(&mut self, slot: Slot, step: SlotStep) {
        let change = match step {
            SlotStep::Open(Transfer::To(id)) => format!("{slot} MIGRATING {id}"),
            SlotStep::Open(Transfer::From(id)) => format!("{slot} IMPORTING {id}"),
            SlotStep::Stable => format!("{slot} STABLE"),
            SlotStep::Owner(id) => format!("{slot} NODE {id}"),
        };
        let capability = format!("setslot {change}");
        let request: Vec<_> = if self.do_replicas_take_setslot() {
            ["CLUSTER", "SETSLOT"].into_iter().chain(change.split(' ')).map(str::as_bytes).collect()
        } else {
            vec![b"REPLCONF", b"capa", capability.as_bytes()]
        };
        self.effects.record(self.db.selected(), Targets::REPLICAS, &request);
        self.end_batch(BatchKind::Independent);
    }

    /// The shard's replicas count even while they are away, since they may continue from the backlog.
    fn do_replicas_take_setslot(&self) -> bool {
        let Some(view) = self.cluster.as_ref().map(|member| &member.view) else { return false };
        let members = || view.replicas_of(view.myself().id());
        let mut connected = self.replication.readers();
        members().all(|node| node.tracks_open_slots())
            && connected.len() <= members().count()
            && connected.all(|it| matches!(it, Reader::Ruddle | Reader::Valkey8 | Reader::Valkey9))
    }

    /// The field for a snapshot whose cut is now, if any slot is open.
    pub(crate) fn open_slots_field(&self) -> Option<(&'static str, String)> {
        let list = self.cluster.as_ref()?.view.open_slots();
        (!list.is_empty()).then_some((SNAPSHOT_FIELD, list))
    }

    /// Takes over the open slots of the primary whose snapshot has been loaded.
    pub(crate) fn adopt_open_slots(&mut self, loaded: &Loaded) {
        let list = String::from_utf8_lossy(loaded.field(SNAPSHOT_FIELD).unwrap_or_default());
        if let Some(Err(cause)) = self.cluster.as_mut().map(|it| it.view.set_open_slots(&list)) {
            tracing::warn!("cannot read the open slots in the primary's snapshot: {cause}");
        }
    }
}
