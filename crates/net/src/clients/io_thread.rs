//! A shard on a thread of its own.
//!
//! In each turn the thread posts one [`Report`] of all that it has read, and the executor posts one
//! [`Parcel`] of all that it has to say. A waker makes a system call only for a thread that sleeps,
//! so under load a whole batch crosses for the price of a lock.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, mem};

use bytes::Buf;
use ruddle_ae::{EventLoop, FileEvent, Handler};
use ruddle_resp::Writer;

use super::batch::Batch;
use super::shard::{Notice, Shard};
use super::timing::Timers;
use super::{Access, ConnectionId, InputLimits};
use crate::mailbox::Mailbox;
use crate::{Source, Transport};

/// How many batches a thread may have with the executor. A busy script pins one, so there must be
/// another for the clients that are to be told so.
const BATCHES: usize = 3;

/// Output up to this size is copied into the parcel; more is handed over in its own buffer.
const COPY_BYTES: usize = 16 * 1024;

/// A parcel's buffer that has grown past this is given back rather than reused.
const KEPT_BYTES: usize = 1024 * 1024;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) enum Order {
    Adopt(ConnectionId, Transport, Access),
    Release(ConnectionId, Option<Access>),
    /// Send the next so many of the parcel's bytes.
    SendCopied(ConnectionId, usize),
    Send(ConnectionId, Writer),
    Close(ConnectionId),
    Abort(ConnectionId),
    Detach(ConnectionId, super::NewOwner),
    GatherWrites(ConnectionId),
    SetLimits(InputLimits),
    Stop,
}

/// From the executor to one thread.
#[derive(Debug, Default)]
struct Parcel {
    orders: Vec<Order>,
    bytes: Vec<u8>,
    spent: Vec<Batch>,
}

/// From all threads to the executor.
#[derive(Debug, Default)]
pub(super) struct Report {
    pub(super) batches: Vec<Batch>,
    pub(super) notices: Vec<(ConnectionId, Notice)>,
    /// A thread has died, and its clients cannot be served.
    pub(super) has_failed: bool,
}

/// The executor's handle to a thread. Dropping it writes what the sockets take and ends the thread.
#[derive(Debug)]
pub(super) struct IoThread {
    draft: Parcel,
    inbox: Arc<Mailbox<Parcel>>,
    pub(super) timers: Arc<Timers>,
    thread: Option<JoinHandle<()>>,
}

impl IoThread {
    pub(super) fn spawn(
        (index, count): (usize, usize),
        limits: InputLimits,
        executor: Arc<Mailbox<Report>>,
    ) -> io::Result<Self> {
        let mut event_loop = EventLoop::new()?;
        let inbox = Mailbox::new(event_loop.waker());
        let shard = Shard::new(event_loop.registry().clone(), count, limits);
        let timers = Arc::clone(&shard.timers);
        let new_batch = || {
            let mut batch = Batch::default();
            batch.shard = Some(index);
            batch
        };
        let mut worker = Worker {
            shard,
            inbox: Arc::clone(&inbox),
            executor,
            parcel: Parcel::default(),
            spare: std::iter::repeat_with(new_batch).take(BATCHES).collect(),
        };
        let thread =
            thread::Builder::new().name(format!("io_thd_{}", index + 1)).spawn(move || {
                event_loop.run(&mut worker).expect("an I/O thread cannot wait for events");
            })?;
        Ok(Self { draft: Parcel::default(), inbox, timers, thread: Some(thread) })
    }

    #[inline]
    pub(super) fn order(&mut self, order: Order) {
        self.draft.orders.push(order);
    }

    /// Takes the content of `output`. Returns how much of it the thread will give a receipt for.
    #[inline]
    pub(super) fn send(&mut self, id: ConnectionId, output: &mut Writer) -> usize {
        let len = output.len();
        if len <= COPY_BYTES && output.chunk().len() == len {
            self.draft.bytes.extend_from_slice(output.chunk());
            self.order(Order::SendCopied(id, len));
            output.clear();
            0
        } else {
            let empty = Writer::new(output.protocol());
            self.order(Order::Send(id, mem::replace(output, empty)));
            len
        }
    }

    pub(super) fn give_back(&mut self, batch: Batch) {
        self.draft.spent.push(batch);
    }

    /// Posts what has been ordered since the last time.
    #[inline]
    pub(super) fn dispatch(&mut self) {
        let draft = &mut self.draft;
        if draft.orders.is_empty() && draft.spent.is_empty() {
            return;
        }
        self.inbox.post(|waiting| {
            if waiting.orders.is_empty() && waiting.spent.is_empty() {
                mem::swap(waiting, draft);
            } else {
                waiting.orders.append(&mut draft.orders);
                waiting.bytes.append(&mut draft.bytes);
                waiting.spent.append(&mut draft.spent);
            }
        });
    }

    pub(super) fn stop(&mut self) {
        if let Some(thread) = self.thread.take() {
            self.order(Order::Stop);
            self.dispatch();
            // A panic has been printed and reported already.
            let _ = thread.join();
        }
    }
}

impl Drop for IoThread {
    fn drop(&mut self) {
        self.stop();
    }
}

struct Worker {
    shard: Shard,
    inbox: Arc<Mailbox<Parcel>>,
    executor: Arc<Mailbox<Report>>,
    parcel: Parcel,
    spare: Vec<Batch>,
}

impl Worker {
    fn obey(&mut self, event_loop: &mut EventLoop) {
        self.inbox.collect(&mut self.parcel);
        let mut bytes = &self.parcel.bytes[..];
        for order in self.parcel.orders.drain(..) {
            match order {
                Order::Adopt(id, transport, access) => self.shard.adopt(id, transport, access),
                Order::Release(id, access) => self.shard.release(id, access),
                Order::SendCopied(id, len) => {
                    let mut output;
                    (output, bytes) = bytes.split_at(len);
                    self.shard.send(id, &mut output, 0);
                }
                Order::Send(id, mut output) => {
                    let len = output.len();
                    self.shard.send(id, &mut output, len);
                }
                Order::Close(id) => self.shard.close(id),
                Order::Abort(id) => self.shard.abort(id),
                Order::Detach(id, owner) => self.shard.detach(id, &owner),
                Order::GatherWrites(id) => self.shard.gather_writes(id),
                Order::SetLimits(limits) => self.shard.limits = limits,
                Order::Stop => event_loop.stop(),
            }
        }
        self.parcel.bytes.clear();
        self.parcel.bytes.shrink_to(KEPT_BYTES);
        for mut batch in self.parcel.spent.drain(..) {
            batch.clear();
            self.spare.push(batch);
        }
    }

    fn timed_write(&mut self, write: impl FnOnce(&mut Self)) {
        let start = Instant::now();
        tracing::trace_span!("reply").in_scope(|| write(self));
        self.shard.timers.write.add_since(start);
    }

    fn read(&mut self) -> Option<Batch> {
        let batch = self.spare.last_mut().filter(|_| self.shard.can_read())?;
        self.shard.fill(batch);
        if batch.inputs.is_empty() {
            batch.clear();
            return None;
        }
        self.spare.pop()
    }
}

impl Handler for Worker {
    fn on_file_event(&mut self, _: &mut EventLoop, event: FileEvent) {
        if let Source::Connection(place) = Source::of(event.token) {
            self.shard.on_file_event(place, event);
        }
    }

    fn on_wake(&mut self, event_loop: &mut EventLoop) {
        self.timed_write(|worker| worker.obey(event_loop));
    }

    fn before_sleep(&mut self, event_loop: &mut EventLoop) {
        let batch = self.read();
        if self.shard.can_flush() {
            self.timed_write(|worker| worker.shard.flush());
        }
        if self.shard.has_lingering() {
            self.shard.sweep(Instant::now());
            event_loop.limit_sleep(SWEEP_INTERVAL);
        }
        if batch.is_some() || !self.shard.notices.is_empty() {
            self.executor.post(|report| {
                report.batches.extend(batch);
                report.notices.append(&mut self.shard.notices);
            });
        }
        if self.shard.can_flush() || self.shard.can_read() && !self.spare.is_empty() {
            event_loop.limit_sleep(Duration::ZERO);
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if thread::panicking() {
            self.executor.post(|report| report.has_failed = true);
        }
    }
}
