//! Client connections, as the executor sees them.
//!
//! ```text
//! shard: read, parse --Batch--> receive -> next_batch -> claim -> (run) -> finish
//!        write       <--------- flush <- send
//! ```
//!
//! A connection that has put requests in a batch is not read again until they have run. That one
//! rule is the back-pressure on input: a client can be no more than one read ahead of the executor,
//! and the rest waits in its socket. It also lets an `AUTH` lift the limits for what follows it.
//!
//! A client that stalls (it is blocked or postponed, or too far behind in reading its replies) is the
//! exception: it is read on and its requests are [`held`], up to the query buffer limit. If it
//! leaves meanwhile they still run, with their replies dropped, unless it was blocked or postponed.

mod batch;
mod connection;
mod held;
mod io_thread;
mod shard;
mod shards;
#[cfg(test)]
mod tests;
mod timing;
mod types;

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;
use std::{io, mem};

use ruddle_ae::{EventLoop, FileEvent};
use ruddle_resp::Writer;

pub use self::batch::Batch;
use self::held::Held;
use self::io_thread::{IoThread, Report};
use self::shard::Notice;
use self::shards::Shards;
pub use self::timing::StageTimes;
pub use self::types::{
    Access, Buffers, Claim, ConnectionEvent, ConnectionId, End, InputLimits, NewOwner, Standing,
};
use crate::Transport;
use crate::slots::Slots;

/// With this much unsent output, a client that may be throttled runs nothing until it reads. A few
/// bytes of requests can ask for gigabytes of replies, and this is what bounds them.
const THROTTLE_BYTES: usize = 64 * 1024 * 1024;

/// The same for a client that has yet to log in, whatever its other limits.
const UNAUTHENTICATED_THROTTLE_BYTES: usize = 16 * 1024;

/// The executor's record of one connection.
#[derive(Debug)]
struct Peer {
    standing: Standing,
    /// What its shard has last reported.
    buffers: Buffers,
    /// Large output on its way to an I/O thread.
    in_transit_bytes: usize,
    /// Requests that have come and that no claim has accounted for.
    unclaimed_bytes: usize,
    held: Option<Box<Held>>,
    activity: Activity,
    /// Its shard is waiting to be told to read on.
    is_lent: bool,
    /// Its socket has failed and is closed, but requests that were held have yet to run.
    is_gone: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Activity {
    Idle,
    /// Held requests are on their way to being claimed.
    Replaying,
    /// Between `claim` and `finish`.
    Running,
    /// Closed, or reported as ended: none of its requests will run.
    Over,
}

impl Peer {
    #[inline]
    fn is_stalled(&self) -> bool {
        let unsent_bytes = self.buffers.output_bytes + self.in_transit_bytes;
        self.standing.is_suspended
            || match self.standing.access {
                Access::Full => self.standing.may_throttle && unsent_bytes > THROTTLE_BYTES,
                Access::Unauthenticated => unsent_bytes > UNAUTHENTICATED_THROTTLE_BYTES,
            }
    }

    /// Tells its shard to read on, if that waits to be told. While a login may be what is suspended, the
    /// limits for what follows are open, so the shard only learns whether the client leaves.
    #[inline]
    fn release(&mut self, id: ConnectionId, shards: &mut Shards) {
        if self.is_lent {
            let Standing { access, is_suspended, .. } = self.standing;
            self.is_lent = is_suspended && access == Access::Unauthenticated;
            shards.release(id, (!self.is_lent).then_some(access));
        }
    }

    #[inline]
    fn buffers(&self) -> Buffers {
        Buffers {
            input_bytes: self.buffers.input_bytes
                + self.held.as_ref().map_or(0, |held| held.bytes()),
            output_bytes: self.buffers.output_bytes + self.in_transit_bytes,
        }
    }
}

/// All client connections of a server.
#[derive(Debug)]
pub struct Connections {
    shards: Shards,
    peers: Slots<Peer>,
    limits: InputLimits,
    report: Report,
    batches: VecDeque<Rc<Batch>>,
    to_replay: Vec<ConnectionId>,
    events: VecDeque<(ConnectionId, ConnectionEvent)>,
}

impl Connections {
    /// Starts `io_threads` threads to serve the sockets. With none, `event_loop` serves them.
    pub fn new(event_loop: &EventLoop, io_threads: usize, limits: InputLimits) -> io::Result<Self> {
        Ok(Self {
            shards: Shards::new(event_loop, io_threads, limits)?,
            peers: Slots::default(),
            limits,
            report: Report::default(),
            batches: VecDeque::new(),
            to_replay: Vec::new(),
            events: VecDeque::new(),
        })
    }

    /// Makes a connection of an accepted stream.
    pub fn adopt(&mut self, transport: Transport, standing: Standing) -> ConnectionId {
        let id = ConnectionId(self.peers.insert(Peer {
            standing,
            buffers: Buffers::default(),
            in_transit_bytes: 0,
            unclaimed_bytes: 0,
            held: None,
            activity: Activity::Idle,
            is_lent: false,
            is_gone: false,
        }));
        self.shards.adopt(id, transport, standing.access);
        id
    }

    /// Changes the limits on input for every connection.
    pub fn set_limits(&mut self, limits: InputLimits) {
        self.limits = limits;
        self.shards.set_limits(limits);
    }

    /// Notes an event for [`Source::Connection`](crate::Source::Connection).
    #[inline]
    pub fn on_file_event(&mut self, index: usize, event: FileEvent) {
        if let Shards::Local { shard, .. } = &mut self.shards {
            shard.on_file_event(index, event);
        }
    }

    /// Reads from the ready connections, or collects what the I/O threads have read, for
    /// [`next_batch`](Self::next_batch) and [`next_event`](Self::next_event).
    ///
    /// # Panics
    ///
    /// If an I/O thread has.
    pub fn receive(&mut self) {
        if !self.to_replay.is_empty() {
            self.replay();
        }
        self.shards.receive(&mut self.report);
        assert!(!self.report.has_failed, "an I/O thread has died");
        self.batches.extend(self.report.batches.drain(..).map(Rc::new));
        self.read_notices();
    }

    /// The batch to [`claim`](Self::claim) from, then to [`retire`](Self::retire). A nested turn gets
    /// the batch that the outer one is in the middle of, and so serves the rest of it.
    #[inline]
    pub fn next_batch(&mut self) -> Option<Rc<Batch>> {
        self.batches.front().cloned()
    }

    /// The next connection in `batch` whose requests may run. Each claim must be
    /// [`finish`](Self::finish)ed.
    #[inline]
    pub fn claim(&mut self, batch: &Batch) -> Option<Claim> {
        let is_replay = batch.shard.is_none();
        loop {
            let input = batch.inputs.get(batch.claimed.get())?;
            batch.claimed.set(batch.claimed.get() + 1);
            let peer = self.peers.get_mut(input.connection.0);
            let Some(peer) = peer.filter(|peer| peer.activity != Activity::Over) else { continue };
            let (connection, requests, place) =
                (input.connection, input.requests.clone(), input.place);
            if !is_replay {
                peer.is_lent = true;
                peer.unclaimed_bytes += input.wire_bytes;
            }
            let is_next = is_replay || peer.activity == Activity::Idle && peer.held.is_none();
            if is_next && !peer.is_stalled() {
                peer.activity = Activity::Running;
                let wire_bytes = mem::take(&mut peer.unclaimed_bytes);
                return Some(Claim { connection, requests, wire_bytes, place });
            }
            let held = peer.held.get_or_insert_default();
            let kept = if is_replay {
                peer.activity = Activity::Idle;
                held.push_front(batch, place, requests)
            } else {
                held.push_back(batch, place, requests)
            };
            match kept {
                Ok(()) => self.after_holding(connection),
                Err(_) => self.end(connection, End::OutOfMemory),
            }
        }
    }

    /// Ends a claim of which the first `consumed` requests have been dealt with. The rest come again
    /// in a later batch, once the connection is not suspended.
    #[inline]
    pub fn finish(&mut self, batch: &Batch, claim: Claim, consumed: usize, standing: Standing) {
        let peer = self.peers.get_mut(claim.connection.0);
        let Some(peer) = peer.filter(|peer| peer.activity != Activity::Over) else { return };
        (peer.activity, peer.standing) = (Activity::Idle, standing);
        let rest = claim.requests.start + consumed..claim.requests.end;
        if !rest.is_empty()
            && peer.held.get_or_insert_default().push_front(batch, claim.place, rest).is_err()
        {
            return self.end(claim.connection, End::OutOfMemory);
        }
        if peer.held.is_some() {
            self.after_holding(claim.connection);
        } else {
            peer.release(claim.connection, &mut self.shards);
        }
    }

    /// Takes back a batch in which nothing is left to claim.
    #[inline]
    pub fn retire(&mut self, batch: Rc<Batch>) {
        self.batches.pop_front_if(|first| Rc::ptr_eq(first, &batch));
        if let Some(batch) = Rc::into_inner(batch) {
            self.shards.give_back(batch);
        }
    }

    /// Revises what the last [`finish`](Self::finish) has said, when a wait has ended or changed.
    pub fn set_standing(&mut self, id: ConnectionId, standing: Standing) {
        if let Some(peer) = self.peers.get_mut(id.0) {
            peer.standing = standing;
            self.advance(id);
        }
    }

    /// Answers [`ConnectionEvent::Named`], and lets the connection's requests come.
    pub fn end_login(&mut self, id: ConnectionId, standing: Standing) {
        if let Some(peer) = self.peers.get_mut(id.0) {
            peer.is_lent = true;
            self.set_standing(id, standing);
        }
    }

    /// Sends the content of `output`, which is left empty.
    #[inline]
    pub fn send(&mut self, id: ConnectionId, output: &mut Writer) {
        match self.peers.get_mut(id.0) {
            Some(peer) if !peer.is_gone => peer.in_transit_bytes += self.shards.send(id, output),
            _ => output.clear(),
        }
        if let Shards::Local { shard, .. } = &mut self.shards
            && !shard.notices.is_empty()
        {
            mem::swap(&mut shard.notices, &mut self.report.notices);
            self.read_notices();
        }
    }

    /// Lets TCP gather a connection's small writes into fewer packets, at the cost of delay.
    pub fn gather_writes(&mut self, id: ConnectionId) {
        self.shards.gather_writes(id);
    }

    /// Closes a connection once its output is written. No more of its requests run.
    pub fn close(&mut self, id: ConnectionId) {
        if self.dismiss(id) {
            self.shards.close(id);
        }
    }

    /// Closes a connection and drops its output. No more of its requests run.
    pub fn abort(&mut self, id: ConnectionId) {
        if self.dismiss(id) {
            self.shards.abort(id);
        }
    }

    /// Gives a connection's stream to another owner. Its unrun input and unsent output are dropped.
    pub fn detach(&mut self, id: ConnectionId, owner: NewOwner) {
        if self.dismiss(id) {
            self.shards.detach(id, owner);
        }
    }

    /// Writes backlogs, or hands the I/O threads their orders. Call it last before sleeping.
    #[inline]
    pub fn flush(&mut self) {
        self.shards.flush();
    }

    /// Ends the I/O threads, once they have carried out their orders. Their connections are closed.
    pub fn wait_for_threads(&mut self) {
        if let Shards::Threads { threads, .. } = &mut self.shards {
            threads.iter_mut().for_each(IoThread::stop);
        }
    }

    /// The oldest event that has not been taken. It may be about a connection closed since.
    #[inline]
    pub fn next_event(&mut self) -> Option<(ConnectionId, ConnectionEvent)> {
        self.events.pop_front()
    }

    /// Whether the loop must not sleep.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.shards.has_work()
            || !self.batches.is_empty()
            || !self.to_replay.is_empty()
            || !self.events.is_empty()
    }

    /// What a connection holds. For one on an I/O thread this can be a turn behind.
    pub fn buffers(&self, id: ConnectionId) -> Buffers {
        self.peers.get(id.0).map(Peer::buffers).unwrap_or_default()
    }

    /// The thread that will serve the next connection; 0 is the executor.
    pub fn next_thread(&self) -> usize {
        self.shards.thread_of(self.peers.next_index())
    }

    /// The time spent since the last call.
    pub fn take_times(&mut self) -> StageTimes {
        self.shards.take_times()
    }

    /// Drops closing connections whose peers have stopped reading. I/O threads do this themselves.
    pub fn sweep(&mut self, now: Instant) {
        if let Shards::Local { shard, .. } = &mut self.shards {
            shard.sweep(now);
        }
    }

    #[inline]
    fn read_notices(&mut self) {
        if !self.report.notices.is_empty() {
            let mut notices = mem::take(&mut self.report.notices);
            notices.drain(..).for_each(|(id, notice)| self.on_notice(id, notice));
            self.report.notices = notices;
        }
    }

    fn on_notice(&mut self, id: ConnectionId, notice: Notice) {
        let Some(peer) = self.peers.get_mut(id.0) else { return };
        match notice {
            Notice::Gone if peer.activity != Activity::Over => {
                (peer.is_gone, peer.buffers, peer.in_transit_bytes) = (true, Buffers::default(), 0);
                self.advance(id);
            }
            Notice::Gone => drop(self.peers.remove(id.0)),
            _ if peer.activity == Activity::Over => {}
            Notice::Named(names) => self.events.push_back((id, ConnectionEvent::Named(names))),
            Notice::BlankLine => self.events.push_back((id, ConnectionEvent::BlankLine)),
            Notice::Buffers { buffers, handed_over_bytes } => {
                peer.buffers = buffers;
                peer.in_transit_bytes -= handed_over_bytes;
                self.after_holding(id);
            }
            // A client that leaves while it is blocked must not be handed what it was waiting for.
            Notice::Ended(end @ End::EndOfStream) if peer.standing.is_abandonable() => {
                self.end(id, end)
            }
            Notice::Ended(end @ (End::EndOfStream | End::Protocol(_))) => {
                let held = peer.held.get_or_insert_default();
                held.has_left = matches!(end, End::EndOfStream);
                held.end.get_or_insert(end);
                self.advance(id);
            }
            // Had we not held its requests, they would have run before a reply could fail.
            Notice::Ended(end @ End::Failed(_))
                if (peer.held.is_some() || peer.standing.resumes_soon)
                    && !peer.standing.is_abandonable() =>
            {
                let held = peer.held.get_or_insert_default();
                (held.has_left, held.end) = (true, Some(end));
            }
            Notice::Ended(end) => self.end(id, end),
        }
    }

    /// Reports a change in what a connection holds, and acts on it.
    fn after_holding(&mut self, id: ConnectionId) {
        let Some(peer) = self.peers.get(id.0) else { return };
        let buffers = peer.buffers();
        if peer.held.is_some() && buffers.input_bytes > self.limits.query_buffer_bytes {
            return self.end(id, End::QueryBufferLimit);
        }
        self.events.push_back((id, ConnectionEvent::Resized));
        self.advance(id);
    }

    /// Takes the next step for a connection that may have held requests.
    fn advance(&mut self, id: ConnectionId) {
        let peer = self.peers.get_mut(id.0);
        let Some(peer) = peer.filter(|peer| peer.activity == Activity::Idle) else { return };
        let (is_suspended, is_stalled) = (peer.standing.is_suspended, peer.is_stalled());
        if let Some(held) = &mut peer.held {
            if peer.standing.resumes_soon && held.has_left {
                self.events.push_back((id, ConnectionEvent::Left));
            }
            if peer.standing.is_abandonable() && held.has_left {
                return self.end(id, End::EndOfStream);
            } else if held.bytes() == 0 && !is_suspended {
                if let Some(end) = peer.held.take().and_then(|held| held.end) {
                    return self.end(id, end);
                }
            } else if !is_stalled {
                peer.activity = Activity::Replaying;
                return self.to_replay.push(id);
            }
        }
        peer.release(id, &mut self.shards);
    }

    fn replay(&mut self) {
        let mut batch = Batch::default();
        for id in self.to_replay.drain(..) {
            if let Some(held) = self.peers.get_mut(id.0).and_then(|peer| peer.held.as_mut()) {
                held.replay(id, &mut batch);
            }
        }
        self.batches.push_back(Rc::new(batch));
    }

    fn end(&mut self, id: ConnectionId, end: End) {
        self.give_up(id);
        self.events.push_back((id, ConnectionEvent::Ended(end)));
    }

    /// Gives a connection up for good. Returns whether its shard still has it.
    fn dismiss(&mut self, id: ConnectionId) -> bool {
        self.give_up(id);
        let is_gone = self.peers.get(id.0).is_some_and(|peer| peer.is_gone);
        if is_gone {
            self.peers.remove(id.0);
        }
        !is_gone
    }

    fn give_up(&mut self, id: ConnectionId) {
        if let Some(peer) = self.peers.get_mut(id.0) {
            (peer.activity, peer.held) = (Activity::Over, None);
        }
    }
}
