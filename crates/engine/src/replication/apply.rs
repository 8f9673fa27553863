//! A replica applying its primary's stream.
//!
//! The commands run as a client without a connection, in prefetched windows like any other's. The
//! offset moves only past whole commands and whole transactions, so a link that breaks in the middle
//! of one is asked for all of it again.

use std::collections::VecDeque;
use std::mem;
use std::net::SocketAddr;

use bytes::Bytes;
use ruddle_config::PropagationErrorBehavior;
use ruddle_dispatch::effects;
use ruddle_keyspace::{DbIndex, Expired, UnixMs};
use ruddle_replication::{Node, Offset};

use crate::clients::ClientFlags;
use crate::inbox::{Inbox, Parsed};
use crate::persistence::AofPosition;
use crate::{ClientId, Engine, Flow, Peer, Request};

/// What the inbox keeps of its room.
const KEPT_BYTES: usize = 1 << 20;

/// How many places in the AOF are remembered with their offsets, while they wait for a sync.
const MAX_UNSYNCED: usize = 1024;

#[derive(Default)]
pub(super) struct Applier {
    /// The primary's client, while the link is up.
    pub(super) client: Option<ClientId>,
    /// The database that the stream has selected. It outlives the link.
    pub(super) db: DbIndex,
    /// The commands that have failed since start-up, and the last of them.
    pub(super) failures: u64,
    pub(super) last_failure: Option<(UnixMs, String)>,
    ends: Peer,
    inbox: Inbox,
    must_acknowledge: bool,
    unsynced: VecDeque<(AofPosition, Offset)>,
    has_reported_disk: bool,
    pub(super) is_waiting_for_disk: bool,
}

impl Inbox {
    /// Passes the first `count` bytes on to the backlog. Returns how many they were on the wire.
    fn drain_applied(&mut self, count: usize, node: &mut Node<ClientId>) -> usize {
        let wire_bytes = if self.large.is_empty() {
            node.applied(&self.bytes[..count]);
            count
        } else {
            let encoded = self.large.drain_encoded(&self.bytes[..count]);
            node.applied_shared(&encoded);
            encoded.len()
        };
        self.bytes.drain(..count);
        wire_bytes
    }
}

impl Applier {
    pub(super) fn trim_inbox(&mut self) {
        effects::trim(&mut self.inbox.bytes);
    }

    pub(super) fn set_ends(&mut self, local: SocketAddr, peer: SocketAddr) {
        let (address, local_address) = (peer.to_string().into(), local.to_string().into());
        self.ends = Peer { address, local_address, fd: -1, ..Peer::default() };
    }

    pub(super) fn add(&mut self, bytes: Bytes) {
        self.inbox.add(&bytes);
    }

    /// What has come and is not applied yet.
    pub(super) fn waiting_bytes(&self) -> usize {
        self.inbox.len()
    }
}

impl Engine {
    pub(super) fn start_applying(&mut self) {
        let flags = ClientFlags::PRIMARY | ClientFlags::INTERNAL | ClientFlags::AUTHENTICATED;
        let applier = &mut self.replication.applier;
        let id = self.clients.add(applier.ends.clone(), flags, self.db.now());
        (self.clients[id].db, applier.client) = (applier.db, Some(id));
    }

    pub(super) fn stop_applying(&mut self) {
        let applier = &mut self.replication.applier;
        applier.inbox = Inbox::default();
        applier.unsynced.clear();
        if let Some(id) = applier.client.take().filter(|&id| self.clients.get(id).is_some()) {
            self.kill_client(id);
        }
    }

    /// `REPLCONF GETACK`.
    pub(crate) fn acknowledge_soon(&mut self) {
        self.replication.applier.must_acknowledge = true;
    }

    /// Whether the stream has to wait: clients are paused, or it could not be kept on disk.
    pub(super) fn must_postpone_stream(&mut self) -> bool {
        let is_disk_failing = self.disk_fault().is_some();
        let may_ignore = self.config.replication.replica_ignore_disk_write_errors;
        let was_failing =
            mem::replace(&mut self.replication.applier.has_reported_disk, is_disk_failing);
        if is_disk_failing && !was_failing {
            tracing::warn!(
                "The primary's writes cannot be saved, and {}; see replica-ignore-disk-write-errors",
                if may_ignore { "are applied all the same" } else { "wait until they can" }
            );
        }
        self.replication.applier.is_waiting_for_disk = is_disk_failing && !may_ignore;
        self.pause.is_on()
            || self.is_aof_backlogged()
            || self.replication.applier.is_waiting_for_disk
    }

    /// Applies every whole command that has come.
    pub(super) fn apply_stream(&mut self) {
        let Some(id) = self.replication.applier.client else { return };
        if self.clients.get(id).is_none_or(|client| client.is_closing()) {
            return self.give_up_link("its client was closed here");
        }
        if self.replication.applier.inbox.is_out_of_memory {
            return self.give_up_link("there is no memory for one of its commands");
        }
        if !self.replication.applier.inbox.has_news || self.must_postpone_stream() {
            return;
        }
        let mut inbox = mem::take(&mut self.replication.applier.inbox);
        let parsed = inbox.parse();
        self.db.set_expired(Expired::Kept);
        let large = inbox.large.whole().iter().map(|(_, argument)| argument);
        let applied = self
            .with_large_arguments(large, |cx| cx.run_requests(id, &inbox.argv(&parsed), &parsed));
        self.reset_expiry();
        self.switch_to(ClientId::SERVER);

        let wire_bytes = inbox.drain_applied(applied, &mut self.replication.node);
        self.note_changes();
        if applied > 0 {
            inbox.bytes.shrink_to(KEPT_BYTES);
        }
        (inbox.queued, inbox.has_news) = (inbox.queued - applied, false);
        let (now, client) = (self.now(), &mut self.clients[id]);
        (client.last_active, client.traffic.unparsed_bytes) = (now, inbox.len());
        client.traffic.read_bytes += wire_bytes as u64;
        (self.replication.applier.db, self.replication.applier.inbox) = (client.db, inbox);

        if let Some(fault) = parsed.fault {
            // Continuing would bring the same bytes again.
            self.note_failure(format!("the stream is damaged: {fault}"));
            self.drive(|node, _| node.forget_history());
            self.give_up_link("its stream is damaged");
        } else if mem::take(&mut self.replication.applier.must_acknowledge) {
            self.note_durable_offset();
            self.drive(|node, _| node.acknowledge());
        }
    }

    /// Returns the end of the last request that left no transaction open.
    fn run_requests(&mut self, id: ClientId, argv: &[&[u8]], parsed: &Parsed) -> usize {
        let (mut window, mut applied) = (Vec::with_capacity(Request::WINDOW), 0);
        for places in parsed.requests.chunks(Request::WINDOW) {
            window.clear();
            window.extend(places.iter().map(|(range, _)| Request::new(id, &argv[range.clone()])));
            self.prepare(&mut window);
            for (request, (range, end)) in window.iter().zip(places) {
                let errors = self.stats.error_replies();
                match self.process_command(request) {
                    // Its reply is dropped, so there is no turn to end.
                    Flow::Continue | Flow::Yield => {}
                    Flow::Closing => return applied,
                    Flow::Waiting => {
                        self.kill_client(id);
                        return applied;
                    }
                }
                if self.stats.error_replies() != errors {
                    self.note_failed_command(argv[range.start]);
                }
                self.reply.clear();
                if self.clients[id].transaction.is_none() {
                    applied = *end;
                }
            }
        }
        applied
    }

    #[cold]
    fn note_failed_command(&mut self, name: &[u8]) {
        const SHOWN_BYTES: usize = 160;
        let name = name[..name.len().min(SHOWN_BYTES)].escape_ascii();
        let mut lines = self.reply.contiguous().split(|&byte| byte == b'\n');
        if let Some(error) = lines.find_map(|line| line.strip_prefix(b"-")) {
            let error = error.trim_ascii_end().to_vec();
            let failure = format!("{name}: {}", self.loggable_error(&error));
            self.note_failure(failure);
        }
    }

    fn note_failure(&mut self, failure: String) {
        self.replication.node.diverged();
        let (now, applier) = (self.db.now(), &mut self.replication.applier);
        applier.must_acknowledge = true;
        applier.failures += 1;
        self.replication.counters.unexpected_errors += 1;
        // Each is counted; a flood of them is logged once a second.
        if applier.last_failure.as_ref().is_none_or(|(then, _)| then / 1000 != now / 1000) {
            tracing::warn!(
                "== CRITICAL == This replica cannot apply a command from its master, so their data \
                 may differ ({} so far). {failure}",
                applier.failures
            );
        }
        let behavior = self.config.replication.propagation_error_behavior;
        assert!(
            behavior == PropagationErrorBehavior::Ignore,
            "stopping as propagation-error-behavior asks: {failure}"
        );
        applier.last_failure = Some((now, failure));
    }

    /// Works out how much of the stream is in the synced part of the AOF, for the primary's `WAITAOF`.
    pub(super) fn note_durable_offset(&mut self) {
        let Some(durable) =
            self.aof_durable().filter(|_| self.replication.applier.client.is_some())
        else {
            return self.replication.node.set_durable(None);
        };
        let newest = (self.aof_position(), self.replication.node.offset());
        let unsynced = &mut self.replication.applier.unsynced;
        let is_full = unsynced.len() >= MAX_UNSYNCED;
        unsynced.pop_back_if(|last| is_full || last.0 == newest.0);
        unsynced.push_back(newest);
        while let Some((_, offset)) = unsynced.pop_front_if(|(position, _)| *position <= durable) {
            self.replication.node.set_durable(Some(offset));
        }
    }

    /// More of the AOF has reached the disk.
    pub(crate) fn aof_synced(&mut self) {
        self.replication.waits.may_be_over = true;
        if self.replication.applier.client.is_some() && !self.nested_loop.is_active() {
            self.note_durable_offset();
            self.drive(|node, _| node.acknowledge());
        }
    }
}
