//! Atomic slot migration: the host of the state machine's tasks. `ruddle_cluster` describes the protocol.
//!
//! | Module | Holds |
//! |---|---|
//! | `export` | the source: a snapshot of the slots and their writes, sent to two clients |
//! | `import` | the target: applying what comes on two links |
//! | `partial` | the slots of which only a part has arrived, and which must never be served |
//! | `trim` | hiding and deleting the keys of slots that are not this shard's |
//!
//! All of it is done in slices at the end of a turn, and never inside a command.

mod export;
mod import;
mod partial;
mod trim;

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use ruddle_cluster::{Channel, MigrationStep, NodeId, Operation, SlotSet, State};
use ruddle_keyspace::{DatabaseChange, DbIndex, KeyChange, UnixMs};

use self::export::Export;
use self::import::Import;
use self::trim::Trimmer;
use super::Member;
use crate::changes::ChangeReader;
use crate::info::{Report, info_part};
use crate::pause::{Purpose, Scope};
use crate::propagation::FeedId;
use crate::{ClientId, Engine, Link, LinkEvent, Role};

pub(super) struct Migration {
    feed: FeedId,
    /// The channels that this node has dialled.
    links: BTreeMap<Channel, Link>,
    /// The clients that are other nodes, each with the id that it has given.
    pub(super) peers: HashMap<ClientId, Option<NodeId>>,
    export: Option<Box<Export>>,
    import: Option<Box<Import>>,
    trimmer: Trimmer,
    /// The slots whose import has begun, and whose snapshot has not been applied to its end.
    partial: SlotSet,
    /// What the active task has sent or applied.
    moved_bytes: u64,
    peak_input_bytes: usize,
    /// The last turn's slice ran out before its work did.
    is_behind: bool,
}

impl Migration {
    pub(super) fn new(feed: FeedId) -> Self {
        Self {
            feed,
            links: BTreeMap::new(),
            peers: HashMap::new(),
            export: None,
            import: None,
            trimmer: Trimmer::default(),
            partial: SlotSet::EMPTY,
            moved_bytes: 0,
            peak_input_bytes: 0,
            is_behind: false,
        }
    }

    pub(super) fn reset_stats(&mut self) {
        self.peak_input_bytes = 0;
        self.trimmer.reset_stats();
    }
}

impl Member {
    /// The fields of `CLUSTER INFO`.
    pub(super) fn report_migration(&self, report: &mut Report) {
        let task = self.view.active_task();
        report.field("cluster_slot_migration_active_tasks", usize::from(task.is_some()));
        self.migration.trimmer.report(report);
        if task.is_some() {
            report.field("cluster_slot_migration_active_task_bytes", self.migration.moved_bytes);
        }
    }
}

impl Engine {
    /// Panics outside cluster mode.
    fn migration(&mut self) -> &mut Migration {
        &mut self.cluster.as_mut().expect("only a cluster's member migrates").migration
    }

    /// Tells the state machine something. What it asks for is done at the next `flush_cluster`.
    fn tell_cluster(&mut self, event: impl FnOnce(&mut ruddle_cluster::Cluster)) {
        _ = self.member().map(|member| event(&mut member.view));
    }

    fn task_state(&self) -> Option<State> {
        self.cluster.as_ref()?.view.active_task().map(|task| task.state)
    }

    pub(crate) fn cluster_knows_secret(&self, secret: &[u8]) -> bool {
        self.cluster.as_ref().is_some_and(|member| member.view.knows_secret(secret))
    }

    pub(super) fn take_migration_step(&mut self, step: MigrationStep) {
        match step {
            MigrationStep::Dial(channel, address) => {
                let port = self.replication_port(&address);
                let link = self.links.dial(Role::Migration, address.host, port);
                self.migration().links.insert(channel, link);
                if channel == Channel::Main {
                    self.start_import();
                }
            }
            MigrationStep::Send(channel, bytes) => {
                let link = self.migration().links.get(&channel).copied();
                link.inspect(|&link| self.links.send(link, &bytes));
            }
            MigrationStep::Disconnect => {
                for link in std::mem::take(&mut self.migration().links).into_values() {
                    self.links.abort(link);
                }
                self.stop_import();
                self.stop_export();
            }
            MigrationStep::Pause => {
                self.pause_clients(Purpose::Migration, Scope::Writes, UnixMs::MAX);
            }
            MigrationStep::Resume => self.unpause_clients(Purpose::Migration),
            MigrationStep::ReplicateForeignSlots(slots) => self.replicate_foreign_slots(&slots),
        }
    }

    pub(crate) fn migration_link_event(&mut self, link: Link, event: LinkEvent) {
        let mut links = self.migration().links.iter();
        let Some((&channel, _)) = links.find(|(_, it)| **it == link) else {
            return self.links.abort(link);
        };
        match event {
            LinkEvent::Received(mut bytes) => {
                let Ok(member) = self.member() else { return };
                let replies = bytes.len() - member.view.channel_received(channel, &bytes).len();
                bytes.drain(..replies);
                member.migration.import.iter_mut().for_each(|it| it.add(channel, &mut bytes));
                // A long command reads links, and has no turn that would apply this.
                self.limit_import_input();
            }
            // The source closes this one once it has sent all, some of which may wait to be applied.
            LinkEvent::Closed(_)
                if channel == Channel::Snapshot
                    && self.task_state() != Some(State::InitSnapshotChannel) =>
            {
                self.migration().import.iter_mut().for_each(|it| it.end_snapshot_input());
            }
            LinkEvent::Closed(error) => {
                let cause = error.map_or("Connection closed".into(), |it| it.to_string());
                self.tell_cluster(|view| view.channel_closed(channel, &cause));
            }
            _ => return,
        }
        self.flush_cluster();
    }

    #[inline]
    pub(crate) fn is_migration_busy(&self) -> bool {
        self.cluster.as_ref().is_some_and(|member| {
            let Migration { export, import, trimmer, .. } = &member.migration;
            export.is_some() || import.is_some() || trimmer.has_work()
        })
    }

    /// One slice of each kind of work.
    #[inline(never)]
    pub(crate) fn migration_turn(&mut self) {
        self.read_clock();
        // A task that a command has ended must not go on.
        self.flush_cluster();
        self.migration().is_behind = false;
        self.advance_export();
        self.advance_import();
        self.flush_cluster();
        self.advance_trim();
        self.flush_cluster();
    }

    /// How long the loop may sleep before [`migration_turn`](Self::migration_turn) has work.
    #[inline]
    pub(crate) fn migration_idle_time(&self) -> Option<Duration> {
        /// Not all that a migration waits for wakes the loop: the AOF, a socket's room, another save.
        const POLL: Duration = Duration::from_millis(1);
        let member = self.cluster.as_ref().filter(|_| self.is_migration_busy())?;
        let is_due = member.migration.is_behind || self.has_more_for_target();
        Some(if is_due { Duration::ZERO } else { POLL })
    }
}

/// Cancels the tasks whose keys have been flushed or replaced.
pub(crate) struct Flushes;

impl ChangeReader for Flushes {
    fn key_changed(&self, _: &mut Engine, _: KeyChange<'_>) {}

    fn database_changed(&self, cx: &mut Engine, _: DbIndex, how: DatabaseChange) {
        let reason = if matches!(how, DatabaseChange::Flushed) { "FLUSHALL" } else { "a reload" };
        cx.tell_cluster(|view| {
            view.cancel_tasks(reason, |task| {
                task.operation == Operation::Import || task.started.is_some()
            });
        });
    }
}

info_part!(Memory, memory);

fn memory(cx: &Engine, report: &mut Report) {
    let migration = cx.cluster.as_ref().map(|member| &member.migration);
    let input_bytes =
        migration.and_then(|it| it.import.as_ref()).map_or(0, |it| it.waiting_bytes());
    report.field("mem_cluster_slot_migration_output_buffer", cx.export_buffer_bytes());
    report.field("mem_cluster_slot_migration_input_buffer", input_bytes);
    let peak_bytes = migration.map_or(0, |it| it.peak_input_bytes);
    report.field("mem_cluster_slot_migration_input_buffer_peak", peak_bytes);
}
