//! The connections of one thread, and the ready lists that give each its turn.
//!
//! In a turn a connection gets one read and one write from its backlog, then goes to the back of the
//! list if it has more. That is all that keeps a flooding client from starving the others.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use ruddle_ae::{FileEvent, Registry};

use super::batch::Batch;
use super::connection::{Connection, Phase, Unparsed};
use super::timing::Timers;
use super::types::NewOwner;
use super::{Access, Buffers, ConnectionId, End, InputLimits};
use crate::channel::{Channel, Linger, Output};
use crate::{Source, Transport};

/// A batch is closed at this size, so that it is still in the cache when it runs.
const BATCH_BYTES: usize = 96 * 1024;
const BATCH_CONNECTIONS: usize = 256;

/// What a shard tells the executor, besides requests.
#[derive(Debug)]
pub(super) enum Notice {
    /// The buffers have these sizes, now that `handed_over_bytes` more output has been taken on.
    Buffers { buffers: Buffers, handed_over_bytes: usize },
    /// Blank lines have come, and no request.
    BlankLine,
    /// Its certificate has these names. It is not read until it is released.
    Named(Vec<Vec<u8>>),
    /// No more requests will come.
    Ended(End),
    /// The socket is closed and the id may be used again. This is the last notice.
    Gone,
}

#[derive(Debug)]
pub(super) struct Shard {
    registry: Registry,
    /// A connection's place is its index divided by `shard_count`.
    connections: Vec<Option<Connection>>,
    shard_count: usize,
    to_read: VecDeque<usize>,
    to_flush: VecDeque<usize>,
    to_parse: Vec<(usize, Unparsed)>,
    lingering: Vec<(ConnectionId, Linger)>,
    pub(super) limits: InputLimits,
    pub(super) notices: Vec<(ConnectionId, Notice)>,
    pub(super) timers: Arc<Timers>,
}

impl Shard {
    pub(super) fn new(registry: Registry, shard_count: usize, limits: InputLimits) -> Self {
        Self {
            registry,
            connections: Vec::new(),
            shard_count,
            to_read: VecDeque::new(),
            to_flush: VecDeque::new(),
            to_parse: Vec::new(),
            lingering: Vec::new(),
            limits,
            notices: Vec::new(),
            timers: Arc::default(),
        }
    }

    pub(super) fn adopt(&mut self, id: ConnectionId, transport: Transport, access: Access) {
        let place = id.index() / self.shard_count;
        if place >= self.connections.len() {
            self.connections.resize_with(place + 1, || None);
        }
        match Channel::open(transport, &self.registry, Source::Connection(place).token()) {
            Ok(channel) => self.connections[place] = Some(Connection::new(id, channel, access)),
            Err(error) => {
                self.notices.extend([(id, Notice::Ended(End::Failed(error))), (id, Notice::Gone)])
            }
        }
    }

    #[inline]
    pub(super) fn on_file_event(&mut self, place: usize, event: FileEvent) {
        if let Some(Some(connection)) = self.connections.get_mut(place) {
            connection.channel.note(event);
            self.schedule(place);
        }
    }

    #[inline]
    pub(super) fn can_read(&self) -> bool {
        !self.to_read.is_empty()
    }

    #[inline]
    pub(super) fn can_flush(&self) -> bool {
        !self.to_flush.is_empty()
    }

    pub(super) fn has_lingering(&self) -> bool {
        !self.lingering.is_empty()
    }

    /// Reads from the connections whose turn it is, then parses what came, into the empty `batch`.
    pub(super) fn fill(&mut self, batch: &mut Batch) {
        let start = Instant::now();
        tracing::trace_span!("read").in_scope(|| self.read(batch));
        let read = self.timers.read.add_since(start);
        tracing::trace_span!("parse").in_scope(|| self.parse(batch));
        self.timers.parse.add_since(read);
    }

    fn read(&mut self, batch: &mut Batch) {
        let mut batch_bytes = 0;
        while batch_bytes < BATCH_BYTES
            && self.to_parse.len() < BATCH_CONNECTIONS
            && let Some(place) = self.to_read.pop_front()
        {
            let Some(connection) = &mut self.connections[place] else { continue };
            // The entry may have been left by an earlier occupant of the place.
            if !std::mem::take(&mut connection.queued_to_read) || !connection.can_read() {
                continue;
            }
            match connection.read(batch) {
                Ok((unparsed, received)) => {
                    batch_bytes = batch.shared.len().max(batch_bytes + received);
                    self.to_parse.push((place, unparsed));
                }
                Err(end) => self.end(place, end),
            }
        }
    }

    fn parse(&mut self, batch: &mut Batch) {
        let mut to_parse = std::mem::take(&mut self.to_parse);
        for (place, unparsed) in to_parse.drain(..) {
            let Some(connection) = &mut self.connections[place] else { continue };
            // A login lifts the limits on requests, so it must come before the first is parsed.
            if let Some(names) = connection.channel.take_peer_names() {
                connection.await_login(batch, unparsed);
                self.notices.push((connection.id, Notice::Named(names)));
                self.settle(place, 0);
                continue;
            }
            match connection.parse(batch, unparsed, &self.limits) {
                Ok(was_blank) => {
                    if was_blank {
                        self.notices.push((connection.id, Notice::BlankLine));
                    }
                    self.settle(place, 0);
                }
                Err(end) => self.end(place, end),
            }
        }
        self.to_parse = to_parse;
    }

    /// Lets a connection be read again, now that its requests have run. Without `access`, what is read
    /// is not parsed until the next release.
    #[inline]
    pub(super) fn release(&mut self, id: ConnectionId, access: Option<Access>) {
        if let Some((place, connection)) = find(&mut self.connections, self.shard_count, id) {
            connection.release(access);
            self.schedule(place);
        }
    }

    /// Writes or queues `output`. If `handed_over_bytes` is not 0, the executor gets a receipt.
    #[inline]
    pub(super) fn send(
        &mut self,
        id: ConnectionId,
        output: &mut impl Output,
        handed_over_bytes: usize,
    ) {
        if let Some((place, connection)) = find(&mut self.connections, self.shard_count, id) {
            let written = connection.channel.send(output, &self.registry);
            self.after_write(place, written, handed_over_bytes);
        }
    }

    /// Makes one write on each connection that has a backlog and room for it.
    pub(super) fn flush(&mut self) {
        for _ in 0..self.to_flush.len() {
            let Some(place) = self.to_flush.pop_front() else { break };
            if let Some(connection) = &mut self.connections[place]
                && std::mem::take(&mut connection.queued_to_flush)
                && connection.channel.can_flush()
            {
                let written = connection.channel.flush(&self.registry).map(drop);
                self.after_write(place, written, 0);
            }
        }
    }

    /// Closes a connection once its output is written.
    pub(super) fn close(&mut self, id: ConnectionId) {
        if let Some((place, connection)) = find(&mut self.connections, self.shard_count, id) {
            connection.stop_reading(Phase::Closing);
            if connection.channel.has_output() {
                self.lingering.push((id, Linger::start(&connection.channel, Instant::now())));
            }
            self.settle(place, 0);
        }
    }

    pub(super) fn gather_writes(&mut self, id: ConnectionId) {
        if let Some((_, connection)) = find(&mut self.connections, self.shard_count, id) {
            connection.channel.gather_writes();
        }
    }

    /// Closes a connection now.
    pub(super) fn abort(&mut self, id: ConnectionId) {
        if let Some((place, _)) = find(&mut self.connections, self.shard_count, id) {
            self.remove(place);
        }
    }

    /// Gives a connection's transport away, or closes it if that fails.
    pub(super) fn detach(&mut self, id: ConnectionId, owner: &NewOwner) {
        let Some((place, _)) = find(&mut self.connections, self.shard_count, id) else { return };
        let Some(connection) = self.connections[place].take() else { return };
        self.notices.push((id, Notice::Gone));
        if let Ok(transport) = connection.channel.into_transport(&self.registry) {
            owner.0(transport);
        }
    }

    /// Drops closing connections whose peers have stopped reading.
    pub(super) fn sweep(&mut self, now: Instant) {
        for (id, mut linger) in std::mem::take(&mut self.lingering) {
            match find(&mut self.connections, self.shard_count, id) {
                Some((place, connection)) => match linger.has_expired(&connection.channel, now) {
                    true => self.remove(place),
                    false => self.lingering.push((id, linger)),
                },
                None => continue,
            }
        }
    }

    #[inline]
    fn after_write(&mut self, place: usize, written: io::Result<()>, handed_over_bytes: usize) {
        match written {
            Ok(()) => self.settle(place, handed_over_bytes),
            Err(error) => self.end(place, End::Failed(error)),
        }
    }

    /// Acts on whatever a read or a write has changed.
    #[inline]
    fn settle(&mut self, place: usize, handed_over_bytes: usize) {
        let Some(connection) = &mut self.connections[place] else { return };
        if connection.phase == Phase::Closing && !connection.channel.has_output() {
            return self.remove(place);
        }
        let buffers = connection.buffers();
        if buffers != connection.reported || handed_over_bytes > 0 {
            connection.reported = buffers;
            self.notices.push((connection.id, Notice::Buffers { buffers, handed_over_bytes }));
        }
        self.schedule(place);
    }

    #[inline]
    fn schedule(&mut self, place: usize) {
        let Some(connection) = &mut self.connections[place] else { return };
        if !connection.queued_to_read && connection.can_read() {
            connection.queued_to_read = true;
            self.to_read.push_back(place);
        }
        if !connection.queued_to_flush && connection.channel.can_flush() {
            connection.queued_to_flush = true;
            self.to_flush.push_back(place);
        }
    }

    #[cold]
    fn end(&mut self, place: usize, end: End) {
        let Some(connection) = &mut self.connections[place] else { return };
        let is_broken = matches!(end, End::Failed(_));
        let is_refusal = matches!(end, End::Protocol(_));
        connection.stop_reading(if is_refusal { Phase::Refused } else { Phase::Ended });
        self.notices.push((connection.id, Notice::Ended(end)));
        if is_broken {
            self.remove(place);
        } else {
            self.schedule(place);
        }
    }

    fn remove(&mut self, place: usize) {
        if let Some(connection) = self.connections[place].take() {
            self.notices.push((connection.id, Notice::Gone));
        }
    }
}

#[inline]
fn find(
    connections: &mut [Option<Connection>],
    shard_count: usize,
    id: ConnectionId,
) -> Option<(usize, &mut Connection)> {
    let place = if shard_count == 1 { id.index() } else { id.index() / shard_count };
    let connection = connections.get_mut(place)?.as_mut()?;
    (connection.id == id).then_some((place, connection))
}
