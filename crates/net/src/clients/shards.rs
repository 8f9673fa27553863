//! Reaches a connection's shard, wherever it runs.

use std::io;
use std::sync::Arc;

use ruddle_ae::EventLoop;
use ruddle_resp::Writer;

use super::batch::Batch;
use super::io_thread::{IoThread, Order, Report};
use super::shard::Shard;
use super::{Access, ConnectionId, InputLimits, StageTimes};
use crate::Transport;
use crate::mailbox::Mailbox;

#[derive(Debug)]
pub(super) enum Shards {
    /// One shard on the executor's thread. Calls take effect at once.
    Local { shard: Box<Shard>, spare: Vec<Batch> },
    /// One shard on each I/O thread. Calls take effect after the next flush.
    Threads { threads: Vec<IoThread>, inbox: Arc<Mailbox<Report>> },
}

impl Shards {
    pub(super) fn new(
        event_loop: &EventLoop,
        io_threads: usize,
        limits: InputLimits,
    ) -> io::Result<Self> {
        if io_threads == 0 {
            let shard = Box::new(Shard::new(event_loop.registry().clone(), 1, limits));
            return Ok(Self::Local { shard, spare: Vec::new() });
        }
        let inbox = Mailbox::new(event_loop.waker());
        let spawn = |index| IoThread::spawn((index, io_threads), limits, Arc::clone(&inbox));
        Ok(Self::Threads { threads: (0..io_threads).map(spawn).collect::<Result<_, _>>()?, inbox })
    }

    pub(super) fn adopt(&mut self, id: ConnectionId, transport: Transport, access: Access) {
        match self {
            Self::Local { shard, .. } => shard.adopt(id, transport, access),
            Self::Threads { threads, .. } => {
                of(threads, id).order(Order::Adopt(id, transport, access))
            }
        }
    }

    #[inline]
    pub(super) fn release(&mut self, id: ConnectionId, access: Option<Access>) {
        match self {
            Self::Local { shard, .. } => shard.release(id, access),
            Self::Threads { threads, .. } => of(threads, id).order(Order::Release(id, access)),
        }
    }

    /// Empties `output`, and returns how much of it a later notice will account for.
    #[inline]
    pub(super) fn send(&mut self, id: ConnectionId, output: &mut Writer) -> usize {
        match self {
            Self::Local { shard, .. } => {
                shard.send(id, output, 0);
                output.clear();
                0
            }
            Self::Threads { threads, .. } => of(threads, id).send(id, output),
        }
    }

    pub(super) fn close(&mut self, id: ConnectionId) {
        match self {
            Self::Local { shard, .. } => shard.close(id),
            Self::Threads { threads, .. } => of(threads, id).order(Order::Close(id)),
        }
    }

    pub(super) fn abort(&mut self, id: ConnectionId) {
        match self {
            Self::Local { shard, .. } => shard.abort(id),
            Self::Threads { threads, .. } => of(threads, id).order(Order::Abort(id)),
        }
    }

    pub(super) fn detach(&mut self, id: ConnectionId, owner: super::NewOwner) {
        match self {
            Self::Local { shard, .. } => shard.detach(id, &owner),
            Self::Threads { threads, .. } => of(threads, id).order(Order::Detach(id, owner)),
        }
    }

    pub(super) fn gather_writes(&mut self, id: ConnectionId) {
        match self {
            Self::Local { shard, .. } => shard.gather_writes(id),
            Self::Threads { threads, .. } => of(threads, id).order(Order::GatherWrites(id)),
        }
    }

    pub(super) fn set_limits(&mut self, limits: InputLimits) {
        match self {
            Self::Local { shard, .. } => shard.limits = limits,
            Self::Threads { threads, .. } => {
                threads.iter_mut().for_each(|thread| thread.order(Order::SetLimits(limits)));
            }
        }
    }

    /// Adds to the empty `report` what the shards have read and noticed.
    #[inline]
    pub(super) fn receive(&mut self, report: &mut Report) {
        match self {
            Self::Local { shard, spare } => {
                if shard.can_read() {
                    let mut batch = spare.pop().unwrap_or_default();
                    batch.shard = Some(0);
                    shard.fill(&mut batch);
                    report.batches.push(batch);
                }
                report.notices.append(&mut shard.notices);
            }
            Self::Threads { inbox, .. } => inbox.collect(report),
        }
    }

    #[inline]
    pub(super) fn give_back(&mut self, mut batch: Batch) {
        match (self, batch.shard) {
            (Self::Local { spare, .. }, Some(_)) => {
                batch.clear();
                spare.push(batch);
            }
            (Self::Threads { threads, .. }, Some(index)) => threads[index].give_back(batch),
            (_, None) => {}
        }
    }

    #[inline]
    pub(super) fn flush(&mut self) {
        match self {
            Self::Local { shard, .. } => shard.flush(),
            Self::Threads { threads, .. } => threads.iter_mut().for_each(IoThread::dispatch),
        }
    }

    #[inline]
    pub(super) fn has_work(&self) -> bool {
        match self {
            Self::Local { shard, .. } => {
                shard.can_read() || shard.can_flush() || !shard.notices.is_empty()
            }
            Self::Threads { .. } => false,
        }
    }

    pub(super) fn take_times(&self) -> StageTimes {
        let mut times = StageTimes::default();
        match self {
            Self::Local { shard, .. } => shard.timers.drain_into(&mut times),
            Self::Threads { threads, .. } => {
                threads.iter().for_each(|thread| thread.timers.drain_into(&mut times))
            }
        }
        times
    }

    /// The number of the thread that serves a connection; 0 is the executor.
    pub(super) fn thread_of(&self, index: usize) -> usize {
        match self {
            Self::Local { .. } => 0,
            Self::Threads { threads, .. } => index % threads.len() + 1,
        }
    }
}

#[inline]
fn of(threads: &mut [IoThread], id: ConnectionId) -> &mut IoThread {
    &mut threads[id.index() % threads.len()]
}
