//! Sending replicas their snapshot and the stream.
//!
//! A replica is a client whose connection is handed a window of bytes at a time, from three places in
//! turn: its snapshot, the stream that has spilled, and the shared backlog.
//!
//! The stream piles up while a replica takes in its snapshot. Redis counts that against the replica's
//! output limit, drops the replica and starts over, perhaps for ever. Here it spills to disk until
//! the replica has caught up once.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io;
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use ruddle_config::OutputLimit;
use ruddle_persistence::rdb::{Dialect, Loaded, Unsupported, Version};
use ruddle_persistence::{Pending, Worker};
use ruddle_replication::{Contents, Introduction, Order, Reader, Stage, SyncRefusal, SyncRequest};

use super::spool::{Delivery, Piece, Spool, SpoolSink};
use crate::clients::ClientFlags;
use crate::persistence::Scope;
use crate::{Action, ClientId, Engine};

/// What a connection is given ahead of its socket, and what moves to or from the disk in one job.
const WINDOW_BYTES: usize = 1 << 20;

/// The stream spills once this much of it waits, or more if the backlog would hold it anyway.
const SPILL_AFTER_BYTES: usize = 4 << 20;

/// The least memory that the stream may take while it waits for the disk.
const SPILL_MEMORY_BYTES: u64 = 64 << 20;

#[derive(Default)]
pub(super) struct ReplicaFeeds {
    /// Of the last snapshot from a Redis primary; 0 if there was none.
    primary_rdb_version: u16,
    by_client: BTreeMap<ClientId, ReplicaFeed>,
    /// The snapshots that are being made, and who gets each.
    snapshots: Vec<(mpsc::Receiver<Delivery>, Vec<ClientId>)>,
    spill: Option<Arc<Spool>>,
    disk_thread: Option<Worker>,
}

#[derive(Default)]
struct ReplicaFeed {
    snapshot: Queue,
    is_snapshot_whole: bool,
    spilled: Queue,
    /// Bytes on their way back from the disk. They go before anything else.
    reading: Option<Pending<io::Result<Vec<Bytes>>>>,
    is_catching_up: bool,
    /// What its connection had written at the last check.
    written_bytes: u64,
}

#[derive(Default)]
struct Queue {
    pieces: VecDeque<Arc<Piece>>,
    bytes: u64,
}

impl Queue {
    fn push(&mut self, piece: Arc<Piece>) {
        self.bytes += piece.len() as u64;
        self.pieces.push_back(piece);
    }

    /// About a window's worth from the front.
    fn take_window(&mut self) -> Vec<Arc<Piece>> {
        let (before, mut taken) = (self.bytes, Vec::new());
        while before - self.bytes < WINDOW_BYTES as u64
            && let Some(piece) = self.pieces.pop_front()
        {
            self.bytes -= piece.len() as u64;
            taken.push(piece);
        }
        taken
    }
}

impl ReplicaFeeds {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.by_client.is_empty()
    }

    /// The spilled stream that the slowest replica has yet to be sent.
    pub(super) fn spilled_bytes(&self) -> u64 {
        self.by_client.values().map(|replica_feed| replica_feed.spilled.bytes).max().unwrap_or(0)
    }

    /// The part of that which has not reached the disk.
    pub(super) fn spilling_bytes(&self) -> usize {
        self.spill.as_ref().map_or(0, |spool| spool.memory_bytes())
    }
}

impl Engine {
    /// Makes the caller a replica.
    pub(crate) fn serve_replica(
        &mut self,
        introduction: Introduction,
        request: SyncRequest,
    ) -> Result<(), SyncRefusal> {
        let id = self.caller;
        self.drive(|node, now| node.sync(id, introduction, request, now))?;
        self.collect_counters();
        self.release_client(id);
        self.clients[id].flags.insert(ClientFlags::REPLICA | ClientFlags::REPLY_OFF);
        self.update_reply_limit();
        let is_catching_up = self.stage_of(id) == Some(Stage::Waiting);
        self.replication
            .replica_feeds
            .by_client
            .insert(id, ReplicaFeed { is_catching_up, ..ReplicaFeed::default() });
        if self.config.replication.repl_disable_tcp_nodelay {
            self.actions.push_back(Action::Gather(id));
        }
        Ok(())
    }

    #[inline]
    pub(super) fn remove_replica_feed(&mut self, id: ClientId) {
        let replica_feeds = &mut self.replication.replica_feeds;
        let Some(replica_feed) = replica_feeds.by_client.remove(&id) else { return };
        replica_feeds.snapshots.retain_mut(|(_, takers)| {
            takers.retain(|&taker| taker != id);
            !takers.is_empty()
        });
        // Closing a large file takes time.
        self.db.free_later(replica_feed);
        self.replication.node.replica_left(id);
    }

    /// Reports a blank line from a client, which is how a replica says that it is still loading.
    pub fn blank_line_read(&mut self, id: ClientId) {
        self.replication.node.heard_from(id, self.fresh_now());
    }

    pub(super) fn send_to_replica(&mut self, id: ClientId, bytes: Bytes) {
        self.replication.counters.output_bytes += bytes.len() as u64;
        self.clients.output(id).raw_shared(bytes);
    }

    /// Adds whole commands, which start by selecting their database, to the stream.
    pub(crate) fn pass_to_replicas(&mut self, commands: Bytes) {
        let feed = &mut self.feeds[self.replication.feed];
        if feed.is_on() {
            feed.bytes.raw_shared(commands);
            feed.db = None;
        }
    }

    fn stage_of(&self, id: ClientId) -> Option<Stage> {
        self.replication.node.replica(id).map(|replica| replica.stage)
    }

    fn replica_feed(&mut self, id: ClientId) -> &mut ReplicaFeed {
        self.replication
            .replica_feeds
            .by_client
            .get_mut(&id)
            .expect("each replica has its own feed")
    }

    fn replica_ids(&self) -> Vec<ClientId> {
        self.replication.node.replicas().map(|(id, _)| id).collect()
    }

    fn drop_replica(&mut self, id: ClientId, cause: &str) {
        self.drive(|node, _| node.drop_replica(id, cause));
    }

    /// Hands each replica's connection what it has room for.
    pub(super) fn feed_replicas(&mut self) {
        let now = self.now();
        if let Some(order) = self.node().snapshot_due(now).filter(|_| self.is_snapshot_free()) {
            self.begin_snapshot_for_replicas(order);
        }
        self.collect_snapshots();
        let mut spilled = HashMap::new();
        for id in self.replica_ids() {
            let fed = self.feed_replica(id).and_then(|()| self.spill(id, &mut spilled));
            match fed {
                Ok(()) => self.enforce_replica_limits(id),
                Err(error) => {
                    self.drop_replica(id, &format!("its data cannot be read back: {error}"))
                }
            }
        }
        self.replication.node.trim_backlog();
    }

    /// Hands over all of the stream that is in memory, whatever the window.
    pub(super) fn flush_to_replicas(&mut self) {
        for id in self.replica_ids() {
            while self.stage_of(id) == Some(Stage::Streaming)
                && !self.replica_feed(id).is_catching_up
                && let Some(bytes) = self.node().take_stream(id)
            {
                self.send_to_replica(id, bytes);
            }
        }
    }

    /// The version of RDB for an order, or why there is none.
    fn version_for(&self, order: Order) -> Result<Version, String> {
        let version = |dialect: Dialect| dialect.version_for(&self.db);
        let chosen = match (order.reader, version(Dialect::Redis70)) {
            _ if order.is_backup => version(self.rdb_dialect()),
            // Redis 7.0 must be able to read it if it can at all. Redis 7.4 looks the same.
            (Reader::Unknown, Ok(oldest)) => Ok(oldest),
            (Reader::Unknown | Reader::Redis8, Err(newest)) => {
                return self.version_for_redis(newest);
            }
            (Reader::Redis8 | Reader::Ruddle, _) => version(Dialect::Redis),
            (Reader::Valkey8, oldest) => oldest.map(|_| Version::COMMON),
            (Reader::Valkey9, _) => version(Dialect::Valkey),
        };
        chosen.map_err(|it| format!("its version of RDB cannot hold {}", it.data()))
    }

    /// Redis 8.0 to 8.8 have the same handshake, and each empties itself before it looks at a
    /// snapshot's version. So it is sent none that it is not known to read.
    fn version_for_redis(&self, newest: Unsupported) -> Result<Version, String> {
        let (needed, data) = (newest.redis_version(), newest.data());
        let readable = self.config.replication.repl_redis_rdb_version;
        let readable = readable.max(self.replication.replica_feeds.primary_rdb_version.into());
        if u32::from(needed.number()) <= readable {
            return Ok(needed);
        }
        Err(format!(
            "RDB version {readable} cannot hold {data}. \
             If every Redis replica reads version {needed}, set repl-redis-rdb-version {needed}"
        ))
    }

    /// Redis sends all its replicas the one version that it writes, so its other replicas read that.
    pub(super) fn note_primary_rdb_version(&mut self, loaded: &Loaded) {
        if let (Version::Redis(number), None) = (loaded.version, loaded.field("ruddle-ver")) {
            self.replication.replica_feeds.primary_rdb_version = number;
        }
    }

    fn begin_snapshot_for_replicas(&mut self, order: Order) {
        let (deliveries, receiver) = mpsc::channel();
        let sink = SpoolSink { spool: self.new_spool(), deliveries, waker: self.waker.clone() };
        let scope = match order.contents {
            Contents::Everything => Scope::Everything,
            Contents::Functions => Scope::Functions,
            Contents::Nothing => Scope::Nothing,
        };
        let begun = self.version_for(order).map_err(io::Error::other).and_then(|version| {
            tracing::info!("Starting a snapshot for replicas, in RDB version {version}");
            self.try_snapshot(version, scope, Box::new(sink))
        });
        match begun {
            Ok(false) => {}
            Ok(true) => {
                self.feeds[self.replication.feed].db = None;
                let takers = self.drive(|node, now| node.snapshot_began(order, now));
                self.replication.replica_feeds.snapshots.push((receiver, takers));
            }
            Err(error) => {
                tracing::warn!("Cannot make a snapshot for a replica: {error}");
                for id in self.replication.node.waiting_for(order) {
                    self.clients.output(id).error(format!("ERR cannot make a snapshot: {error}"));
                    self.replication.node.replica_left(id);
                    self.close_client(id);
                }
            }
        }
    }

    fn new_spool(&self) -> Arc<Spool> {
        Spool::new(self.persistence.disk(), self.config.path("."))
    }

    fn collect_snapshots(&mut self) {
        for (deliveries, takers) in std::mem::take(&mut self.replication.replica_feeds.snapshots) {
            loop {
                match deliveries.try_recv() {
                    Ok(Delivery::Piece(piece)) => {
                        takers
                            .iter()
                            .for_each(|&id| self.replica_feed(id).snapshot.push(piece.clone()));
                        continue;
                    }
                    Ok(Delivery::End) => takers.iter().for_each(|&id| {
                        self.replica_feed(id).is_snapshot_whole = true;
                        let size = self.replica_feed(id).snapshot.bytes;
                        self.drive(|node, now| node.snapshot_measured(id, size, now));
                    }),
                    Err(mpsc::TryRecvError::Disconnected) => {
                        takers
                            .iter()
                            .for_each(|&id| self.drop_replica(id, "its snapshot has failed"));
                    }
                    Err(mpsc::TryRecvError::Empty) => {
                        self.replication.replica_feeds.snapshots.push((deliveries, takers));
                    }
                }
                break;
            }
        }
    }

    fn unsent_bytes(&self, id: ClientId) -> usize {
        let client = &self.clients[id];
        client.traffic.unsent_bytes + client.traffic.held_bytes + client.output.len()
    }

    fn feed_replica(&mut self, id: ClientId) -> io::Result<()> {
        while self.unsent_bytes(id) < WINDOW_BYTES {
            let (stage, replica_feed) = (self.stage_of(id), self.replica_feed(id));
            if let Some(reading) = &replica_feed.reading {
                let Some(parts) = reading.poll() else { break };
                replica_feed.reading = None;
                parts?.into_iter().for_each(|part| self.send_to_replica(id, part));
                continue;
            }
            match stage {
                Some(Stage::Receiving) if !replica_feed.snapshot.pieces.is_empty() => {
                    let pieces = replica_feed.snapshot.take_window();
                    self.send_pieces(id, pieces)?;
                }
                Some(Stage::Receiving) if replica_feed.is_snapshot_whole => {
                    self.drive(|node, now| node.snapshot_sent(id, now));
                }
                Some(Stage::Streaming) if !replica_feed.spilled.pieces.is_empty() => {
                    let pieces = replica_feed.spilled.take_window();
                    self.send_pieces(id, pieces)?;
                }
                Some(Stage::Streaming) => match self.replication.node.take_stream(id) {
                    Some(bytes) => self.send_to_replica(id, bytes),
                    None => {
                        self.replica_feed(id).is_catching_up = false;
                        break;
                    }
                },
                _ => break,
            }
        }
        Ok(())
    }

    /// Whether [`feed_replica`](Self::feed_replica) would get anywhere, without anything else happening first.
    #[inline]
    pub(super) fn has_more_for_replicas(&self) -> bool {
        self.replication.replica_feeds.by_client.iter().any(|(&id, replica_feed)| {
            let has_more = match self.stage_of(id) {
                Some(Stage::Receiving) => {
                    replica_feed.snapshot.bytes != 0 || replica_feed.is_snapshot_whole
                }
                Some(Stage::Streaming) => {
                    replica_feed.spilled.bytes + self.replication.node.untaken_bytes(id) != 0
                }
                _ => false,
            };
            // A read that ended while the window was full has used up its wake-up.
            let is_ready = replica_feed.reading.as_ref().map_or(has_more, Pending::is_done);
            is_ready && self.stage_of(id).is_some() && self.unsent_bytes(id) < WINDOW_BYTES
        })
    }

    fn send_pieces(&mut self, id: ClientId, pieces: Vec<Arc<Piece>>) -> io::Result<()> {
        if let Some(parts) = pieces.iter().map(|it| it.in_memory()).collect::<Option<Vec<_>>>() {
            parts.into_iter().flatten().for_each(|part| self.send_to_replica(id, part));
        } else {
            let read = move || pieces.iter().map(|it| it.read()).collect::<io::Result<Vec<_>>>();
            let reading = self.disk_thread().run(move || Ok(read()?.concat()))?;
            self.replica_feed(id).reading = Some(reading);
        }
        Ok(())
    }

    fn disk_thread(&mut self) -> &mut Worker {
        let new = || Worker::new("ruddle-spill", self.waker.clone());
        self.replication.replica_feeds.disk_thread.get_or_insert_with(new)
    }

    fn may_spill(&self, id: ClientId) -> bool {
        let replica_feed = self.replication.replica_feeds.by_client.get(&id);
        self.config.replication.repl_spill_limit != 0
            && replica_feed.is_some_and(|it| it.is_catching_up)
    }

    /// Moves the oldest of the stream that waits for a syncing replica towards the disk. `spilled`
    /// has this turn's pieces by their distance from the end, for replicas of the same snapshot.
    fn spill(&mut self, id: ClientId, spilled: &mut HashMap<u64, Arc<Piece>>) -> io::Result<()> {
        let kept_bytes = SPILL_AFTER_BYTES.max(self.config.replication.repl_backlog_size) as u64;
        while self.may_spill(id)
            && let untaken = self.replication.node.untaken_bytes(id)
            && untaken > kept_bytes
        {
            let (node, mut parts) = (&mut self.replication.node, Vec::new());
            while untaken - node.untaken_bytes(id) < WINDOW_BYTES as u64 {
                parts.extend(node.take_stream(id));
            }
            let piece = match spilled.get(&untaken) {
                Some(piece) => Arc::clone(piece),
                None => self.store_in_background(parts)?,
            };
            spilled.insert(untaken, Arc::clone(&piece));
            self.replica_feed(id).spilled.push(piece);
        }
        Ok(())
    }

    fn store_in_background(&mut self, parts: Vec<Bytes>) -> io::Result<Arc<Piece>> {
        let spool =
            self.replication.replica_feeds.spill.clone().unwrap_or_else(|| self.new_spool());
        let piece = self.replication.replica_feeds.spill.insert(spool).add(parts);
        let unless_sent = Arc::downgrade(&piece);
        // A failure is logged, and then the limit on memory decides.
        self.disk_thread().run(move || unless_sent.upgrade().map(|piece| piece.store()))?;
        Ok(piece)
    }

    /// The memory that is held for a replica and not in its connection.
    pub(crate) fn bytes_held_for_replica(&self, id: ClientId) -> usize {
        let replica_feeds = &self.replication.replica_feeds;
        let spilled = replica_feeds
            .by_client
            .get(&id)
            .map_or(0, |replica_feed| replica_feed.spilled.bytes as usize);
        self.replication.node.untaken_bytes(id) as usize
            + spilled.min(replica_feeds.spilling_bytes())
    }

    /// The most of the stream that waits for any replica that has caught up once.
    pub(crate) fn replica_backlog_bytes(&self) -> u64 {
        let feeds = self.replication.replica_feeds.by_client.iter();
        let online = feeds.filter(|(_, it)| !it.is_catching_up);
        online.map(|(&id, _)| self.replication.node.untaken_bytes(id)).max().unwrap_or(0)
    }

    /// `client-output-buffer-limit` for a replica. It is never less than the backlog, which costs
    /// the same with the replica as without, nor than what a snapshot's window takes.
    pub(crate) fn replica_output_limit(&self, id: ClientId) -> OutputLimit {
        let limit = self.config.limits.client_output_buffer_limit.replica;
        let backlog_bytes = self.config.replication.repl_backlog_size as u64;
        let at_least =
            |least: u64| if limit.hard_bytes == 0 { 0 } else { limit.hard_bytes.max(least) };
        if self.may_spill(id) {
            let hard_bytes = at_least(backlog_bytes.saturating_add(SPILL_MEMORY_BYTES));
            OutputLimit { hard_bytes, ..OutputLimit::default() }
        } else if self.stage_of(id) == Some(Stage::Streaming) {
            OutputLimit { hard_bytes: at_least(backlog_bytes), ..limit }
        } else {
            OutputLimit {
                hard_bytes: at_least(backlog_bytes.max(4 * WINDOW_BYTES as u64)),
                ..limit
            }
        }
    }

    fn enforce_replica_limits(&mut self, id: ClientId) {
        if self.replica_feed(id).spilled.bytes > self.config.replication.repl_spill_limit {
            self.clients.count_output_limit_disconnection();
            self.drop_replica(id, "the writes that wait for its sync are over repl-spill-limit");
        } else {
            self.enforce_output_limit(id);
        }
    }

    /// Notes the replicas whose transfer is moving, or waits for us, and frees an idle spill.
    pub(super) fn check_replica_feeds(&mut self) {
        let super::Replication { node, replica_feeds, .. } = &mut self.replication;
        for (&id, replica_feed) in &mut replica_feeds.by_client {
            let traffic = &self.clients[id].traffic;
            let before = std::mem::replace(&mut replica_feed.written_bytes, traffic.written_bytes);
            if node.replica(id).is_some_and(|replica| replica.stage == Stage::Receiving)
                && (traffic.unsent_bytes == 0 || before != traffic.written_bytes)
            {
                node.heard_from(id, self.db.now());
            }
        }
        if replica_feeds.spilled_bytes() == 0
            && let Some(spool) = replica_feeds.spill.take()
        {
            self.db.free_later(spool);
        }
    }
}
