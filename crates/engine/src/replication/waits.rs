//! Waiting for replicas: `WAIT`, `WAITAOF` and a shutdown.

use std::mem;

use ruddle_config::ShutdownFlags;
use ruddle_dispatch::{Error, Outcome, Timeout};
use ruddle_keyspace::UnixMs;
use ruddle_replication::{Offset, Replica};
use ruddle_resp::Writer;

use crate::blocking::Wait;
use crate::pause::{Purpose, Scope};
use crate::{ClientId, Engine};

/// Who must have a client's writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Quorum {
    /// This many replicas have applied them.
    Applied { replicas: i64 },
    /// This many replicas have them in a synced AOF, and perhaps this server too.
    Durable { is_local: bool, replicas: i64 },
}

/// Who has them.
#[derive(Clone, Copy)]
pub(crate) struct Tally {
    /// Only `WAITAOF` asks.
    is_local: Option<bool>,
    replicas: usize,
}

impl Tally {
    pub(crate) fn write(self, reply: &mut Writer) {
        if let Some(is_local) = self.is_local {
            reply.array(2);
            reply.integer(is_local.into());
        }
        reply.count(self.replicas);
    }

    fn meets(self, quorum: Quorum) -> bool {
        match quorum {
            Quorum::Durable { is_local: true, .. } if self.is_local != Some(true) => false,
            Quorum::Applied { replicas } | Quorum::Durable { replicas, .. } => {
                self.replicas as i64 >= replicas
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Waits {
    /// It may list clients that have stopped waiting.
    clients: Vec<ClientId>,
    /// A replica or the disk has moved on since the clients were looked at.
    pub(super) may_be_over: bool,
    wants_acknowledgements: bool,
    /// The shutdown that waits, and until when.
    shutdown: Option<(ShutdownFlags, UnixMs)>,
}

impl Engine {
    pub(crate) fn tally(&self, id: ClientId, quorum: Quorum) -> Tally {
        let (written, is_durable) =
            (self.clients[id].write_offset, matches!(quorum, Quorum::Durable { .. }));
        let has_it = |replica: &Replica| {
            let reached = if is_durable { replica.durable } else { Some(replica.acknowledged) };
            replica.is_sound() && reached >= Some(written)
        };
        Tally {
            is_local: is_durable.then(|| self.is_leader() || self.aof_holds_writes_of(id)),
            replicas: self.replication.node.replicas().filter(|(_, it)| has_it(it)).count()
                + self.followers_with_writes(),
        }
    }

    /// How many replicas have applied the stream up to `offset`.
    pub(crate) fn replicas_at(&self, offset: Offset) -> usize {
        let replicas = self.replication.node.replicas();
        replicas.filter(|(_, it)| it.is_sound() && it.acknowledged >= offset).count()
    }

    /// Answers the caller once its writes have a quorum, or its time is up.
    pub(crate) fn await_quorum(&mut self, quorum: Quorum, timeout: Timeout) -> Outcome {
        let tally = self.tally(self.caller, quorum);
        if tally.meets(quorum) || !self.may_block() {
            tally.write(&mut self.reply);
            return Ok(());
        }
        let waits = &mut self.replication.waits;
        waits.clients.push(self.caller);
        (waits.wants_acknowledgements, waits.may_be_over) = (true, true);
        self.block(Wait::Quorum(quorum), &[], timeout, &[])
    }

    /// `REPLCONF ACK`.
    pub(crate) fn replica_acknowledged(&mut self, offset: u64, durable: Option<u64>) {
        let id = self.caller;
        self.replication.waits.may_be_over = true;
        // A failover must not turn on this in the middle of another client's script.
        if self.nested_loop.is_active() || self.replication.node.replica(id).is_none() {
            self.replication.node.heard_from(id, self.db.now());
        } else {
            self.drive(|node, now| node.acknowledged(id, offset, durable, now));
        }
    }

    #[inline]
    pub(super) fn recheck_waits(&mut self) {
        if !self.replication.waits.clients.is_empty() {
            self.release_waiting_clients();
        }
        if let Some((flags, deadline)) = self.replication.waits.shutdown {
            self.recheck_shutdown(flags, deadline);
        }
    }

    /// Answers the clients whose quorum is reached, and asks replicas on behalf of the others.
    fn release_waiting_clients(&mut self) {
        // The offset stands still during a pause; replicas acknowledge each second anyway.
        if !self.pause.is_on() && mem::take(&mut self.replication.waits.wants_acknowledgements) {
            self.node().request_acknowledgements();
        }
        if !mem::take(&mut self.replication.waits.may_be_over) {
            return;
        }
        let mut waiting = mem::take(&mut self.replication.waits.clients);
        waiting.sort_unstable();
        waiting.dedup();
        waiting.retain(|&id| {
            let Some(Wait::Quorum(quorum)) = self.clients.get(id).and_then(|it| it.wait()) else {
                return false;
            };
            if matches!(quorum, Quorum::Durable { is_local: true, .. })
                && !self.config.aof.appendonly
                && !self.is_leader()
            {
                self.unblock(id, Some(Error::WaitAofWithoutAof));
            } else if self.tally(id, quorum).meets(quorum) {
                self.unblock(id, None);
            }
            self.clients[id].blocked.is_some()
        });
        self.replication.waits.clients = waiting;
    }

    /// Has the waiting clients looked at again before the loop sleeps.
    pub(super) fn recheck_waits_soon(&mut self) {
        self.replication.waits.may_be_over = true;
    }

    pub(super) fn are_waits_in_doubt(&self) -> bool {
        self.replication.waits.may_be_over && !self.replication.waits.clients.is_empty()
    }

    pub(crate) fn is_shutdown_pending(&self) -> bool {
        self.replication.waits.shutdown.is_some()
    }

    /// When a shutdown stops waiting.
    pub(super) fn shutdown_deadline(&self) -> Option<UnixMs> {
        self.replication.waits.shutdown.map(|(_, deadline)| deadline)
    }

    /// Puts a shutdown off while replicas lag, and says whether it did. Writes wait meanwhile.
    pub(crate) fn delay_shutdown(&mut self, flags: ShutdownFlags) -> bool {
        let timeout_ms = i64::from(self.config.general.shutdown_timeout_secs) * 1000;
        if flags.contains(ShutdownFlags::NOW)
            || timeout_ms == 0
            || self.nested_loop.is_active()
            || !self.has_work_before_shutdown()
        {
            return false;
        }
        tracing::info!("Waiting for replicas before shutting down.");
        let deadline = self.shutdown_deadline().unwrap_or(self.clock.now() + timeout_ms);
        self.replication.waits.shutdown = Some((flags, deadline));
        if !self.pause.is_on() {
            self.node().request_acknowledgements();
        }
        self.pause_clients(Purpose::Shutdown, Scope::Writes, UnixMs::MAX);
        true
    }

    fn has_work_before_shutdown(&mut self) -> bool {
        self.hand_over_for_shutdown() || self.node().lagging_replicas().next().is_some()
    }

    fn recheck_shutdown(&mut self, flags: ShutdownFlags, deadline: UnixMs) {
        if !self.has_work_before_shutdown() || self.clock.now() >= deadline {
            self.shut_down(flags | ShutdownFlags::NOW);
        }
    }

    /// Ends a pending shutdown without stopping: it was aborted, or the data could not be saved.
    pub(crate) fn cancel_shutdown(&mut self) {
        self.replication.waits.shutdown = None;
        self.unpause_clients(Purpose::Shutdown);
        for id in self.blocking.clients().collect::<Vec<_>>() {
            if self.clients[id].wait() == Some(Wait::Shutdown) {
                self.unblock(id, Some(Error::ShutdownFailed));
            }
        }
    }

    /// The server is stopping: logs what replicas lack, sends them what their sockets take, and leaves any primary.
    pub(crate) fn leave_replicas(&mut self) {
        self.replication.waits.shutdown = None;
        let offset = self.node().offset();
        for replica in self.replication.node.lagging_replicas() {
            tracing::warn!(
                "Lagging replica {} reported offset {} behind master, lag={}, state={}.",
                replica.address(),
                offset - replica.acknowledged,
                replica.lag_secs(self.now()),
                replica.state_name()
            );
        }
        self.flush_to_replicas();
        self.replication.link.take().inspect(|&link| self.links.abort(link));
        self.stop_applying();
    }
}
