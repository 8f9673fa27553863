//! The target of a migration. What the source sends runs as the commands of a client without a
//! connection, and so reaches the AOF and the replicas as any write does.
//!
//! The source deletes its keys on the strength of the target's claim. So the target claims nothing before
//! its working replicas have all that it has applied, and its AOF has been synced. With save points and no
//! AOF, it saves the snapshot's keys. The long waits come before the source pauses its writes.

use std::collections::VecDeque;
use std::time::Instant;

use ruddle_cluster::{Channel, Cluster, Slot, SlotSet, State};
use ruddle_dispatch::{Flags, Listed};
use ruddle_keyspace::Expired;
use ruddle_replication::Offset;

use crate::clients::ClientFlags;
use crate::inbox::{Inbox, Parsed};
use crate::persistence::{AofPosition, Purpose};
use crate::pipeline::SLICE;
use crate::{ClientId, Engine, Flow, Peer, Request};

/// The snapshot's link is not read while this much of it waits.
const SNAPSHOT_WINDOW_BYTES: usize = 2 << 20;

/// Nothing is applied while this much waits for a replica, which would else be dropped for its buffer.
const REPLICA_BACKLOG_BYTES: u64 = 8 << 20;

pub(super) struct Import {
    slots: SlotSet,
    client: ClientId,
    snapshot: Input,
    writes: Input,
    /// Set once the present input has been applied to its end.
    awaited: Option<Awaited>,
}

/// How far the disk and the replicas must get.
#[derive(Clone, Copy)]
struct Awaited {
    aof_position: AofPosition,
    offset: Offset,
    /// The keyspace's count of changes that the RDB file must have, if any.
    changes: Option<u64>,
}

/// The commands of one channel.
#[derive(Default)]
struct Input {
    chunks: VecDeque<Vec<u8>>,
    waiting_bytes: usize,
    inbox: Inbox,
    /// All that has gone into the inbox.
    taken_bytes: u64,
    is_closed: bool,
}

/// Why applying stops.
enum Stop {
    /// The channel's last command has come.
    End,
    /// Another attempt may do better.
    Failed(String),
    /// Another attempt would end the same way.
    Hopeless(String),
}

impl Import {
    fn input(&mut self, channel: Channel) -> &mut Input {
        if channel == Channel::Snapshot { &mut self.snapshot } else { &mut self.writes }
    }

    pub(super) fn add(&mut self, channel: Channel, bytes: &mut Vec<u8>) {
        if !bytes.is_empty() {
            self.input(channel).waiting_bytes += bytes.len();
            self.input(channel).chunks.push_back(std::mem::take(bytes));
        }
    }

    pub(super) fn end_snapshot_input(&mut self) {
        self.snapshot.is_closed = true;
    }

    pub(super) fn waiting_bytes(&self) -> usize {
        [&self.snapshot, &self.writes].iter().map(|it| it.waiting_bytes + it.inbox.len()).sum()
    }
}

impl Engine {
    pub(super) fn start_import(&mut self) {
        let Some(task) = self.cluster.as_ref().and_then(|it| it.view.active_task()) else { return };
        let flags = ClientFlags::INTERNAL | ClientFlags::AUTHENTICATED;
        let (slots, now) = ((*task.slots).clone(), self.now());
        let client = self.clients.add(Peer { fd: -1, ..Peer::default() }, flags, now);
        let ((snapshot, writes), migration) = (Default::default(), self.migration());
        migration.import =
            Some(Box::new(Import { slots, client, snapshot, writes, awaited: None }));
        migration.moved_bytes = 0;
    }

    pub(super) fn stop_import(&mut self) {
        if let Some(import) = self.migration().import.take() {
            self.clients.remove(import.client);
            if import.waiting_bytes() > SNAPSHOT_WINDOW_BYTES {
                self.db.free_later(import);
            }
        }
    }

    pub(super) fn advance_import(&mut self) {
        let Some(mut import) = self.migration().import.take() else { return };
        let channel = match self.task_state() {
            Some(State::AccumulateBuffer) => Some(Channel::Snapshot),
            Some(State::StreamingBuffer | State::WaitStreamEof) => Some(Channel::Main),
            _ => None,
        };
        if let Some(channel) = channel {
            self.advance_channel(&mut import, channel);
        }
        self.migration().import = Some(import);
        self.limit_import_input();
    }

    /// Reads from each link only while there is room for what it brings.
    pub(super) fn limit_import_input(&mut self) {
        let Some(migration) = self.cluster.as_mut().map(|it| &mut it.migration) else { return };
        let Some(import) = &migration.import else { return };
        migration.peak_input_bytes = migration.peak_input_bytes.max(import.waiting_bytes());
        let limit_bytes = self.config.limits.client_output_buffer_limit.replica.hard_bytes;
        let is_full = |channel| match channel {
            Channel::Snapshot => import.snapshot.waiting_bytes > SNAPSHOT_WINDOW_BYTES,
            _ => (1..import.writes.waiting_bytes as u64).contains(&limit_bytes),
        };
        for (&channel, &link) in &migration.links {
            self.links.set_suspended(link, is_full(channel));
        }
    }

    fn advance_channel(&mut self, import: &mut Import, channel: Channel) {
        if import.awaited.is_none() {
            match self.apply_input(import, channel) {
                // So little is left to sync while the source's writes are paused.
                Ok(()) if channel == Channel::Main => {
                    self.ensure_aof_synced(self.aof_position());
                }
                Ok(()) => {}
                Err(Stop::End) => {
                    import.awaited = Some(self.end_input(&import.slots, channel));
                    self.node().request_acknowledgements();
                }
                Err(Stop::Failed(cause)) => {
                    return self.tell_cluster(|view| view.fail_task(&cause));
                }
                Err(Stop::Hopeless(why)) => {
                    return self.tell_cluster(|view| view.cancel_task(&why));
                }
            }
        }
        if self.disk_fault().is_some() {
            return self.tell_cluster(|view| view.fail_task("This node cannot write to its disk"));
        }
        let is_storing = import.awaited.is_some()
            && matches!(self.snapshot_purpose(), Some(Purpose::Save | Purpose::Rewrite));
        let is_secured = import.awaited.take_if(|&mut it| self.has_secured(it)).is_some();
        let Input { taken_bytes, waiting_bytes, ref inbox, .. } = import.writes;
        let applied = taken_bytes.saturating_sub(inbox.len() as u64);
        self.migration().is_behind |= is_secured;
        match channel {
            Channel::Snapshot if is_secured => self.tell_cluster(|view| view.snapshot_applied()),
            Channel::Snapshot if is_storing => self.tell_cluster(Cluster::storing_snapshot),
            Channel::Snapshot => {}
            _ if is_secured => self.tell_cluster(|view| view.claim_imported_slots()),
            // An acknowledgement would have the source pause for a target that stands still.
            _ if import.awaited.is_some() || self.pause.is_on() => {}
            _ => self.tell_cluster(|view| view.stream_applied(applied, waiting_bytes)),
        }
    }

    fn end_input(&mut self, slots: &SlotSet, channel: Channel) -> Awaited {
        let mut changes = None;
        if channel == Channel::Snapshot {
            self.end_partial_slots(slots);
            if slots.iter().any(|slot| !self.db.current().slot(slot).is_empty()) {
                // A save that began after the last key, but before now, lists the slots as partial.
                self.db.count_changes(1);
                changes = Some(self.db.changes());
            }
        }
        Awaited { aof_position: self.aof_position(), offset: self.replication_offset(), changes }
    }

    fn has_secured(&mut self, Awaited { aof_position, offset, changes }: Awaited) -> bool {
        let is_on_disk =
            self.ensure_aof_synced(aof_position) && changes.is_none_or(|it| self.ensure_saved(it));
        let Some(view) = self.cluster.as_ref().map(|member| &member.view) else { return false };
        let replicas = view.replicas_of(view.myself().id());
        let working = replicas.filter(|it| !it.is_suspected() && !it.has_failed()).count();
        is_on_disk && self.replicas_at(offset) >= working
    }

    /// Applies what has come, for one slice.
    fn apply_input(&mut self, import: &mut Import, channel: Channel) -> Result<(), Stop> {
        let started = Instant::now();
        let Import { slots, client, snapshot, writes, .. } = import;
        let input = if channel == Channel::Snapshot { snapshot } else { writes };
        while !(self.pause.is_on() || self.has_write_backpressure())
            && self.disk_fault().is_none()
            && self.replica_backlog_bytes() < REPLICA_BACKLOG_BYTES
            && let Some(chunk) = input.chunks.pop_front()
        {
            if channel == Channel::Snapshot && input.taken_bytes == 0 {
                self.begin_partial_slots(slots);
            }
            input.waiting_bytes -= chunk.len();
            input.taken_bytes += chunk.len() as u64;
            self.migration().moved_bytes += chunk.len() as u64;
            input.inbox.add(&chunk);
            let applied = self.apply_inbox(&mut input.inbox, *client, slots, channel);
            self.make_room();
            if self.memory.is_out_of_memory() || input.inbox.is_out_of_memory {
                return Err(Stop::Hopeless(
                    "a lack of memory: the keys do not fit in maxmemory".into(),
                ));
            }
            applied?;
            if started.elapsed() >= SLICE {
                self.migration().is_behind = true;
                break;
            }
        }
        match input.is_closed && input.chunks.is_empty() {
            true => Err(Stop::Failed("RDB channel - Connection closed".into())),
            false => Ok(()),
        }
    }

    fn apply_inbox(
        &mut self,
        inbox: &mut Inbox,
        client: ClientId,
        slots: &SlotSet,
        channel: Channel,
    ) -> Result<(), Stop> {
        if inbox.is_out_of_memory {
            return Ok(());
        }
        let parsed = inbox.parse();
        self.db.set_expired(Expired::Kept);
        let large = inbox.large.whole().iter().map(|(_, argument)| argument);
        let outcome = self.with_large_arguments(large, |cx| {
            cx.run_imported(client, &inbox.argv(&parsed), &parsed, slots, channel)
        });
        self.reset_expiry();
        self.switch_to(ClientId::SERVER);
        inbox.drain_parsed();
        outcome?;
        parsed
            .fault
            .map_or(Ok(()), |it| Err(Stop::Failed(format!("The source's data is damaged: {it}"))))
    }

    fn run_imported(
        &mut self,
        client: ClientId,
        words: &[&[u8]],
        parsed: &Parsed,
        slots: &SlotSet,
        channel: Channel,
    ) -> Result<(), Stop> {
        let mut window = Vec::with_capacity(Request::WINDOW);
        for places in parsed.requests.chunks(Request::WINDOW) {
            window.clear();
            window.extend(
                places.iter().map(|(range, _)| Request::new(client, &words[range.clone()])),
            );
            self.prepare(&mut window);
            for (request, (range, _)) in window.iter().zip(places) {
                let argv = &words[range.clone()];
                if !is_to_be_run(request.command(), argv, slots, channel)? {
                    continue;
                }
                let errors = self.stats.error_replies();
                let flow = self.process_command(request);
                if self.stats.error_replies() != errors
                    || matches!(flow, Flow::Waiting | Flow::Closing)
                {
                    let reply = self.reply.contiguous().trim_ascii_end().to_vec();
                    let said = self.loggable_error(reply.strip_prefix(b"-").unwrap_or(&reply));
                    return Err(Stop::Hopeless(format!(
                        "an error in the source's {}: {said}",
                        name(argv)
                    )));
                }
                self.reply.clear();
            }
        }
        Ok(())
    }
}

/// A source may write to the slots and load its libraries and indexes, and do nothing else.
fn is_to_be_run(
    command: Option<Listed>,
    argv: &[&[u8]],
    slots: &SlotSet,
    channel: Channel,
) -> Result<bool, Stop> {
    let refusal = |why| Stop::Hopeless(format!("the source's {}, which {why}", name(argv)));
    let command =
        command.filter(|it| it.accepts(argv.len())).ok_or_else(|| refusal("is unknown here"))?;
    let end: &[u8] = if channel == Channel::Snapshot { b"SNAPSHOT-EOF" } else { b"STREAM-EOF" };
    match command.name {
        "cluster|syncslots" if argv[2].eq_ignore_ascii_case(end) => return Err(Stop::End),
        "cluster|syncslots" if argv[2].eq_ignore_ascii_case(b"CONF") => return Ok(false),
        "ping" | "multi" | "exec" => return Ok(false),
        "select" if argv[1] == b"0" => return Ok(false),
        "function|restore" => return Ok(true),
        "_ft._createifnx" | "_ft._alterifnx" | "_ft._restoreifnx" | "_ft.synupdate"
        | "_ft.aliasupdate" => {
            return Ok(true);
        }
        _ => {}
    }
    let (mut has_keys, mut has_strays) = (false, false);
    command.for_each_key(argv, |at, _| {
        (has_keys, has_strays) = (true, has_strays || !slots.contains(Slot::of(argv[at])));
    });
    let is_write = command.flags.contains(Flags::WRITE) && command.name != "migrate";
    if is_write && has_keys && !has_strays {
        Ok(true)
    } else {
        Err(refusal("is no write to the slots"))
    }
}

fn name(argv: &[&[u8]]) -> String {
    const SHOWN_BYTES: usize = 40;
    argv[0][..argv[0].len().min(SHOWN_BYTES)].escape_ascii().to_string()
}
