//! The source of a migration. The target's two connections are clients here, and each is handed a
//! window of bytes at a time.

use std::collections::VecDeque;
use std::io;
use std::sync::mpsc::{self, Receiver, SyncSender, TryRecvError};

use bytes::Bytes;
use ruddle_cluster::{Channel, Slot, SlotSet, State};
use ruddle_dispatch::{Flags, Table};
use ruddle_keyspace::UnixMs;
use ruddle_persistence::Waker;
use ruddle_persistence::rdb::payload;
use ruddle_persistence::snapshot::Sink;
use ruddle_resp::Writer;

use crate::clients::ClientFlags;
use crate::inbox::Inbox;
use crate::pause::Purpose;
use crate::persistence::Purpose as SnapshotPurpose;
use crate::{ClientId, Engine};

/// What a connection is given ahead of its socket.
const WINDOW_BYTES: usize = 1 << 20;

/// The parcels of the snapshot that may wait for the window. Beyond them the walk pauses.
const WAITING_PARCELS: usize = 8;

/// How often a target that waits for the snapshot to start is shown that this node lives.
const KEEPALIVE_MS: i64 = 1000;

pub(super) struct Export {
    slots: SlotSet,
    main: ClientId,
    /// Until the snapshot has been sent.
    snapshot_client: Option<ClientId>,
    /// `None` follows the last parcel.
    parcels: Option<Receiver<Option<Bytes>>>,
    /// The last turn left parcels for want of room.
    is_window_full: bool,
    /// The feed, which has the writes to all slots.
    inbox: Inbox,
    /// Those to the slots, until the window has room.
    writes: VecDeque<Writer>,
    waiting_bytes: usize,
    /// The size of all writes since the cut.
    offset: u64,
    keepalive: UnixMs,
}

struct ParcelSink {
    parcels: SyncSender<Option<Bytes>>,
    waker: Waker,
}

impl ParcelSink {
    fn send(&self, parcel: Option<Bytes>) -> io::Result<()> {
        self.parcels.send(parcel).map_err(|_| io::ErrorKind::BrokenPipe)?;
        (self.waker)();
        Ok(())
    }
}

impl Sink for ParcelSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.send(Some(Bytes::copy_from_slice(bytes)))
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.send(None)
    }
}

impl Export {
    /// Empties the feed, and keeps the commands that write to the slots. The target shows no key before
    /// it has them all, so they need no transactions.
    fn collect_writes(&mut self, feed: &mut Writer, table: &Table) {
        if feed.is_empty() {
            return;
        }
        feed.pieces().for_each(|piece| self.inbox.add(piece));
        feed.clear();
        let (parsed, mut kept) = (self.inbox.parse(), Writer::default());
        let (words, mut lookup) = (self.inbox.argv(&parsed), table.lookups());
        for (range, _) in &parsed.requests {
            let (argv, mut is_wanted) = (&words[range.clone()], false);
            if let Some(command) = lookup(argv).filter(|it| it.flags.contains(Flags::WRITE)) {
                command.for_each_key(argv, |at, _| {
                    is_wanted |= self.slots.contains(Slot::of(argv[at]))
                });
            }
            if is_wanted {
                kept.command(argv);
            }
        }
        self.inbox.drain_parsed();
        self.offset += kept.len() as u64;
        self.queue(kept);
    }

    fn queue(&mut self, bytes: Writer) {
        self.waiting_bytes += bytes.len();
        self.writes.extend(Some(bytes).filter(|it| !it.is_empty()));
    }
}

impl Engine {
    /// Makes the caller the main channel of the task that has just begun.
    pub(in crate::cluster) fn start_export(&mut self, slots: SlotSet) {
        self.adopt_channel("RDBCHANNELSYNCSLOTS");
        let (main, keepalive, migration) = (self.caller, self.now(), self.migration());
        migration.moved_bytes = 0;
        migration.export = Some(Box::new(Export {
            slots,
            main,
            snapshot_client: None,
            parcels: None,
            is_window_full: false,
            inbox: Inbox::default(),
            writes: VecDeque::new(),
            waiting_bytes: 0,
            offset: 0,
            keepalive,
        }));
    }

    /// Makes the caller the snapshot's channel. It is answered when the snapshot starts.
    pub(in crate::cluster) fn await_export_snapshot(&mut self) {
        let id = self.caller;
        self.clients[id].flags.insert(ClientFlags::REPLY_OFF | ClientFlags::NO_EVICT);
        self.migration().export.iter_mut().for_each(|it| it.snapshot_client = Some(id));
    }

    fn adopt_channel(&mut self, reply: &str) {
        self.client_mut().flags.insert(ClientFlags::REPLY_OFF | ClientFlags::NO_EVICT);
        self.push_output().status(reply);
    }

    /// Whether the caller is a channel of the running export.
    pub(in crate::cluster) fn is_export_channel(&mut self) -> bool {
        let id = self.caller;
        self.migration()
            .export
            .as_ref()
            .is_some_and(|it| it.main == id || it.snapshot_client == Some(id))
    }

    /// `CLUSTER SYNCSLOTS ACK`.
    pub(in crate::cluster) fn export_acknowledged(&mut self, state: &[u8], applied: u64) {
        let id = self.caller;
        if let Some(export) = self.migration().export.as_ref().filter(|it| it.main == id) {
            let lag_bytes = export.offset.saturating_sub(applied);
            self.tell_cluster(|view| match state == State::AccumulateBuffer.name().as_bytes() {
                true => view.target_is_storing(),
                false => view.target_acknowledged(lag_bytes),
            });
        }
    }

    pub(super) fn stop_export(&mut self) {
        let Some(export) = self.migration().export.take() else { return };
        let feed = self.migration().feed;
        self.stop_feed(feed);
        self.feeds[feed].bytes = Writer::default();
        if self.snapshot_purpose() == Some(SnapshotPurpose::Migration) {
            self.cancel_snapshot();
        }
        for id in [export.main].into_iter().chain(export.snapshot_client) {
            if self.clients.get(id).is_some() {
                self.kill_client(id);
            }
        }
        if export.waiting_bytes > WINDOW_BYTES {
            self.db.free_later(export.writes);
        }
    }

    pub(super) fn advance_export(&mut self) {
        let Some(mut export) = self.migration().export.take() else { return };
        if let Err((channel, cause)) = self.serve_target(&mut export) {
            self.tell_cluster(|view| view.channel_closed(channel, &cause));
        }
        self.migration().export = Some(export);
    }

    fn serve_target(&mut self, export: &mut Export) -> Result<(), (Channel, String)> {
        for (channel, id) in
            [(Channel::Main, Some(export.main)), (Channel::Snapshot, export.snapshot_client)]
        {
            let (now, Some(id)) = (self.now(), id) else { continue };
            let client = self.clients.get_mut(id).filter(|client| !client.is_closing());
            // The task has timeouts of its own, so `timeout` must not close them.
            client.ok_or_else(|| (channel, "Connection closed".to_owned()))?.last_active = now;
        }
        if let Some(id) = export.snapshot_client {
            let sent = match export.parcels {
                None => self.start_slot_snapshot(export, id),
                Some(_) => self.send_snapshot(export, id),
            };
            sent.map_err(|error| (Channel::Snapshot, format!("The snapshot has failed: {error}")))?;
        }
        self.send_writes(export).map_err(|cause| (Channel::Main, cause.to_owned()))
    }

    fn start_slot_snapshot(&mut self, export: &mut Export, id: ClientId) -> io::Result<()> {
        if !self.is_snapshot_free() {
            if !(0..KEEPALIVE_MS).contains(&(self.now() - export.keepalive)) {
                export.keepalive = self.now();
                self.clients.output(id).raw(b"\n");
            }
            return Ok(());
        }
        let (parcels, receiver) = mpsc::sync_channel(WAITING_PARCELS);
        let sink = ParcelSink { parcels, waker: self.waker.clone() };
        self.snapshot_slots(export.slots.iter(), Box::new(sink))?;
        export.parcels = Some(receiver);
        let feed = self.migration().feed;
        self.start_feed(feed);
        self.clients.output(id).status("SLOTSSNAPSHOT");
        if self.scripting.library_sources().next().is_some() {
            let all =
                payload::of_libraries(self.scripting.library_sources(), self.rdb_compression());
            self.clients.output(id).command(&[&b"FUNCTION"[..], b"RESTORE", &all, b"REPLACE"]);
        }
        // A shard that has just been added has none of the indexes that all the others have.
        for command in self.family_definitions().iter().flat_map(|it| &it.commands) {
            self.clients.output(id).command(command);
        }
        self.tell_cluster(ruddle_cluster::Cluster::snapshot_started);
        Ok(())
    }

    fn send_snapshot(&mut self, export: &mut Export, id: ClientId) -> io::Result<()> {
        export.is_window_full = false;
        while let Some(parcels) = &export.parcels {
            if !self.has_window(id) {
                export.is_window_full = true;
                break;
            }
            match parcels.try_recv() {
                Ok(Some(parcel)) => {
                    self.migration().moved_bytes += parcel.len() as u64;
                    self.clients.output(id).raw_shared(parcel);
                    self.tell_cluster(ruddle_cluster::Cluster::task_progressed);
                }
                Ok(None) => {
                    self.clients.output(id).command(&["CLUSTER", "SYNCSLOTS", "SNAPSHOT-EOF"]);
                    self.close_client(id);
                    (export.snapshot_client, export.parcels) = (None, None);
                    self.tell_cluster(ruddle_cluster::Cluster::snapshot_sent);
                }
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return Err(io::Error::other("it was stopped")),
            }
        }
        Ok(())
    }

    fn send_writes(&mut self, export: &mut Export) -> Result<(), &'static str> {
        let feed = self.migration().feed;
        export.collect_writes(&mut self.feeds[feed].bytes, &self.table);
        let limit_bytes = self.config.limits.client_output_buffer_limit.replica.hard_bytes;
        if export.inbox.is_out_of_memory || (1..export.waiting_bytes as u64).contains(&limit_bytes)
        {
            return Err("The writes that wait are over client-output-buffer-limit for replicas");
        }
        if self.task_state() == Some(State::Handoff) && self.pause.is_for(Purpose::Migration) {
            let mut end = Writer::default();
            end.command(&["CLUSTER", "SYNCSLOTS", "STREAM-EOF"]);
            export.queue(end);
            self.stop_feed(feed);
            self.tell_cluster(ruddle_cluster::Cluster::stream_ended);
        }
        while self.has_window(export.main)
            && let Some(mut writes) = export.writes.pop_front()
        {
            export.waiting_bytes -= writes.len();
            self.migration().moved_bytes += writes.len() as u64;
            self.clients.output(export.main).append(&mut writes);
        }
        Ok(())
    }

    fn has_window(&self, id: ClientId) -> bool {
        self.clients.get(id).is_some_and(|client| self.output_bytes(client) < WINDOW_BYTES)
    }

    /// Whether a connection has taken its window since the last turn, and more waits for it.
    pub(super) fn has_more_for_target(&self) -> bool {
        self.cluster.as_ref().and_then(|it| it.migration.export.as_ref()).is_some_and(|export| {
            (export.is_window_full && export.snapshot_client.is_some_and(|id| self.has_window(id)))
                || (export.waiting_bytes > 0 && self.has_window(export.main))
        })
    }

    /// The writes that the target has yet to be sent.
    pub(in crate::cluster) fn export_buffer_bytes(&self) -> usize {
        self.cluster.as_ref().and_then(|it| it.migration.export.as_ref()).map_or(0, |export| {
            export.waiting_bytes
                + self.clients.get(export.main).map_or(0, |it| self.output_bytes(it))
        })
    }
}
