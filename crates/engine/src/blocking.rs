//! Clients that wait: *blocked* in a command that waits by its nature, or with a request *postponed*
//! by a pause or a slow disk.
//!
//! A blocked client keeps its request. When one of its keys changes, the request simply runs again,
//! after those that blocked before it; if it blocks again, the client keeps its place and its
//! deadline. So a blocking command is its non-blocking form with one more line, and is propagated by
//! the same code. It may also ask to run again at a given time.
//!
//! Waiters are indexed by key and by the type that they wait for, so a change to a key looks only at
//! clients that it can serve, however many others wait.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use ruddle_dispatch::{Error, Outcome, Timeout, Wake};
use ruddle_keyspace::{DatabaseChange, DbIndex, Event, Interest, KeyChange, Type, UnixMs};
use ruddle_resp::Mark;

use crate::changes::ChangeReader;
use crate::clients::{Client, ClientFlags, ClientId};
use crate::cluster::gather::GatherId;
use crate::engine::Nesting;
use crate::info::{Report, info_part};
use crate::key_map::{KeyMap, registration_bytes};
use crate::owned_request::OwnedRequest;
use crate::pipeline::Action;
use crate::replication::Quorum;
use crate::{Engine, Flow};

/// How soon a request is tried again if it could not run at the time that it asked for, as in a pause.
const RETRY_AGAIN_MS: i64 = 100;

/// What a client waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    /// Something to happen to one of its keys.
    Key(Wake),
    /// Its turn: the request has not run, and is admitted afresh by [`Engine::retry_postponed`].
    Postponed,
    /// Its writes to reach replicas or disks.
    Quorum(Quorum),
    /// The other shards of the cluster.
    Shards(GatherId),
    /// The change of a quorum's members that it asked for.
    Members,
    /// The shutdown that it asked for.
    Shutdown,
}

impl Wait {
    /// The type that a key must hold to end this wait, or `None` if any change to it may.
    fn awaited_type(self) -> Option<Type> {
        if let Self::Key(Wake::Value(wanted)) = self { Some(wanted) } else { None }
    }
}

pub(crate) struct Blocked {
    wait: Wait,
    request: OwnedRequest,
    keys: Vec<Box<[u8]>>,
    /// What its places in the keys' lines take.
    keys_bytes: usize,
    timeout: Timeout,
    retry_at: Option<UnixMs>,
    ticket: Ticket,
}

impl Blocked {
    pub(crate) fn heap_bytes(&self) -> usize {
        self.request.heap_bytes() + self.keys_bytes
    }
}

impl Blocked {
    pub(crate) fn request_bytes(&self) -> usize {
        self.request.heap_bytes()
    }
}

impl Client {
    /// What it waits for, if anything.
    #[inline]
    pub(crate) fn wait(&self) -> Option<Wait> {
        self.blocked.as_ref().map(|blocked| blocked.wait)
    }

    /// Whether it is in a blocking command, which `CLIENT UNBLOCK` or a change of role may end.
    pub(crate) fn is_blocked(&self) -> bool {
        matches!(self.wait(), Some(Wait::Key(_) | Wait::Quorum(_)))
    }

    /// One of the keys that it is blocked on. In a cluster they share a slot.
    pub(crate) fn awaited_key(&self) -> Option<&[u8]> {
        Some(self.blocked.as_ref()?.keys.first()?)
    }
}

/// A place in line.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket(u64);

/// Those who wait for one key.
#[derive(Default)]
struct Line {
    /// By [`Wait::awaited_type`], and then in order of arrival.
    clients: BTreeMap<(Option<Type>, Ticket), ClientId>,
    /// The key is among the ready ones, where it stands once however often it changes.
    is_ready: Cell<bool>,
}

impl Line {
    /// The longest waiting client from `start` on whose wait may end, now that the key holds `held`.
    fn next_to_serve(&self, held: Option<Type>, start: Ticket) -> Option<(Ticket, ClientId)> {
        let first_awaiting = |awaited| {
            let first = self.clients.range((awaited, start)..=(awaited, Ticket(u64::MAX))).next();
            first.map(|(&(_, ticket), &id)| (ticket, id))
        };
        [None, held].into_iter().filter_map(first_awaiting).min()
    }

    fn awaits_removal(&self) -> bool {
        self.clients.first_key_value().is_some_and(|((awaited, _), _)| awaited.is_none())
    }
}

#[derive(Default)]
pub(crate) struct Blocking {
    clients: BTreeMap<Ticket, ClientId>,
    /// Those of `clients` whose wait is [`Wait::Postponed`].
    postponed: BTreeMap<Ticket, ClientId>,
    by_key: KeyMap<Line>,
    deadlines: BTreeSet<(UnixMs, ClientId)>,
    /// When requests run again though none of their keys has changed.
    retries: BTreeSet<(UnixMs, ClientId)>,
    /// Awaited keys that have changed, in order.
    ready: VecDeque<(DbIndex, Box<[u8]>)>,
    last_ticket: Ticket,
    /// The lines that [await removal](Line::awaits_removal).
    removal_keys: usize,
    /// The blocked client whose request is running again, until it blocks again.
    retrying: Option<ClientId>,
    /// How often a waiter was looked at to see whether it can run.
    #[cfg(test)]
    examined: usize,
}

impl Blocking {
    #[inline]
    pub(crate) fn has_ready_keys(&self) -> bool {
        !self.ready.is_empty()
    }

    /// The blocked clients, longest waiting first.
    pub(crate) fn clients(&self) -> impl ExactSizeIterator<Item = ClientId> {
        self.clients.values().copied()
    }

    pub(crate) fn next_deadline(&self) -> Option<UnixMs> {
        self.deadlines.first().into_iter().chain(self.retries.first()).map(|&(time, _)| time).min()
    }

    /// Whether `id` was blocked, and its request is running again and has not blocked again.
    #[inline]
    pub(crate) fn is_retrying(&self, id: ClientId) -> bool {
        self.retrying == Some(id)
    }

    fn count_examined(&mut self, _waiters: usize) {
        #[cfg(test)]
        {
            self.examined += _waiters;
        }
    }

    fn signal(&mut self, db: DbIndex, key: &[u8]) {
        if self.by_key.get(db, key).is_some_and(|line| !line.is_ready.replace(true)) {
            self.ready.push_back((db, key.into()));
        }
    }

    fn signal_all(&mut self, db: DbIndex) {
        let fresh = self.by_key.in_database(db).filter(|(_, line)| !line.is_ready.replace(true));
        self.ready.extend(fresh.map(|(key, _)| (db, key.into())));
    }
}

/// Marks the keys that blocked clients wait on as ready, when they change.
pub(crate) struct AwaitedKeys;

impl ChangeReader for AwaitedKeys {
    fn key_changed(&self, cx: &mut Engine, change: KeyChange<'_>) {
        if change.event.changes_value()
            || matches!(change.event, Event::XGroupDestroy | Event::XNack)
        {
            cx.blocking.signal(change.db, change.key);
        }
    }

    fn database_changed(&self, cx: &mut Engine, db: DbIndex, _: DatabaseChange) {
        cx.blocking.signal_all(db);
    }

    fn observed_count(&self, cx: &Engine) -> usize {
        cx.blocking.by_key.len()
    }

    fn add_interest(&self, cx: &Engine, interest: &mut Interest) {
        cx.blocking.by_key.keys().for_each(|key| interest.add_key(key));
    }
}

impl Engine {
    /// Whether the running command may block. In a transaction or a script it answers at once instead.
    #[inline]
    pub(crate) fn may_block(&self) -> bool {
        self.nesting == Nesting::None && !self.client().flags.contains(ClientFlags::INTERNAL)
    }

    /// Whether the caller's request, which has just run, is waiting rather than over.
    #[inline]
    pub(crate) fn has_blocked(&self) -> bool {
        self.client().blocked.is_some() && !self.blocking.is_retrying(self.caller)
    }

    /// Makes the caller wait, and then run `request`. That is its own, but for anything that must
    /// keep its present meaning, as XREAD's `$`. The handler writes no reply.
    pub(crate) fn block(
        &mut self,
        wait: Wait,
        keys: &[&[u8]],
        timeout: Timeout,
        request: &[&[u8]],
    ) -> Outcome {
        let (id, blocking) = (self.caller, &mut self.blocking);
        if blocking.retrying.take_if(|retrying| *retrying == id).is_some() {
            return Ok(());
        }
        let keys_bytes = keys.iter().map(|key| registration_bytes(key)).sum();
        if !keys.is_empty() && !self.enforce_held_limits(keys_bytes) {
            return Ok(());
        }
        let Ok(request) = OwnedRequest::new(request, &self.effects.shared_arguments) else {
            self.input_out_of_memory(id);
            return Ok(());
        };
        let blocking = &mut self.blocking;
        blocking.last_ticket.0 += 1;
        let ticket = blocking.last_ticket;
        blocking.clients.insert(ticket, id);
        blocking.postponed.extend((wait == Wait::Postponed).then_some((ticket, id)));
        blocking.deadlines.extend(timeout.deadline().map(|deadline| (deadline, id)));
        for key in keys {
            self.db.interest().add_key(key);
            let line = blocking.by_key.get_or_default(self.db.selected(), key);
            blocking.removal_keys -= usize::from(line.awaits_removal());
            line.clients.insert((wait.awaited_type(), ticket), id);
            blocking.removal_keys += usize::from(line.awaits_removal());
        }
        let keys = keys.iter().map(|&key| key.into()).collect();
        self.clients[id].blocked = Some(Box::new(Blocked {
            wait,
            request,
            keys,
            keys_bytes,
            timeout,
            retry_at: None,
            ticket,
        }));
        Ok(())
    }

    /// Sets when a blocked client's request runs again if none of its keys changes before.
    pub(crate) fn set_retry(&mut self, id: ClientId, time: Option<UnixMs>) {
        let Some(blocked) = &mut self.clients[id].blocked else { return };
        if let Some(former) = std::mem::replace(&mut blocked.retry_at, time) {
            self.blocking.retries.remove(&(former, id));
        }
        self.blocking.retries.extend(time.map(|time| (time, id)));
    }

    /// Sets the caller's request aside, unrun, until [`retry_postponed`](Self::retry_postponed).
    #[cold]
    pub(crate) fn postpone(&mut self, request: &[&[u8]]) {
        let _ = self.block(Wait::Postponed, &[], Timeout::NEVER, request);
    }

    /// Takes a client out of every line that it stands in. Its connection is not told.
    pub(crate) fn withdraw(&mut self, id: ClientId) -> Option<Box<Blocked>> {
        self.set_retry(id, None);
        let (client, blocking) = (&mut self.clients[id], &mut self.blocking);
        let blocked = client.blocked.take()?;
        blocking.clients.remove(&blocked.ticket);
        blocking.postponed.remove(&blocked.ticket);
        blocked
            .timeout
            .deadline()
            .inspect(|&deadline| _ = blocking.deadlines.remove(&(deadline, id)));
        for key in &blocked.keys {
            blocking.by_key.retain_key(client.db, key, |line| {
                blocking.removal_keys -= usize::from(line.awaits_removal());
                line.clients.remove(&(blocked.wait.awaited_type(), blocked.ticket));
                blocking.removal_keys += usize::from(line.awaits_removal());
                !line.clients.is_empty()
            });
        }
        Some(blocked)
    }

    /// Ends a client's wait with an error, or else as if its time were up.
    pub(crate) fn unblock(&mut self, id: ClientId, error: Option<Error>) {
        let Some(blocked) = self.withdraw(id) else { return };
        self.clients[id].flags.remove(ClientFlags::ASKING);
        self.tracking.end_exception(id);
        if let Some(command) = self.clients[id].last_command {
            self.stats.count_call(command.id, 0, false);
            if error.is_some() {
                self.stats.count_failure(command.id);
            }
            self.log_if_slow(id, command, &blocked.request.argv(), Duration::ZERO);
        }
        let start = self.clients.output(id).mark();
        match (error, blocked.wait) {
            (Some(error), _) => {
                let text = error.text();
                self.stats.count_error(&text);
                self.clients.output(id).error(text);
            }
            (None, Wait::Quorum(quorum)) => self.tally(id, quorum).write(self.clients.output(id)),
            (
                None,
                Wait::Key(_) | Wait::Postponed | Wait::Shards(_) | Wait::Members | Wait::Shutdown,
            ) => self.clients.output(id).null_array(),
        }
        self.resume_after_reply(id, start);
    }

    /// Ends a client's wait with what `answer`, which runs as that client, replies.
    pub(crate) fn unblock_with(&mut self, id: ClientId, answer: impl FnOnce(&mut Self) -> Outcome) {
        let caller = self.caller;
        self.withdraw(id);
        self.switch_to(id);
        let start = self.reply.mark();
        if let Err(error) = answer(self) {
            self.reply.rollback(start);
            self.reply_error(&error);
        }
        self.switch_to(caller);
        self.resume_after_reply(id, start);
    }

    /// Drops the reply from `start` on if the client wants none.
    fn resume_after_reply(&mut self, id: ClientId, start: Mark) {
        let client = &mut self.clients[id];
        if client.flags.intersects(ClientFlags::REPLY_MODES) {
            client.output.rollback(start);
            client.flags.remove(ClientFlags::REPLY_SKIP);
        }
        self.resume(id);
    }

    /// Tells a client's connection that its wait is over.
    fn resume(&mut self, id: ClientId) {
        self.clients[id].last_active = self.now();
        self.actions.push_back(Action::Resume(id));
    }

    pub(crate) fn time_out_blocked_clients(&mut self) {
        while let Some(&(_, id)) =
            self.blocking.deadlines.first().filter(|(deadline, _)| *deadline < self.now())
        {
            self.unblock(id, None);
        }
        let now = self.now();
        while let Some(&(_, id)) = self.blocking.retries.first().filter(|(time, _)| *time <= now) {
            self.set_retry(id, Some(now + RETRY_AGAIN_MS));
            // A request that is being served is not postponed, and this one would write.
            if !self.pause.is_on() {
                let client = &self.clients[id];
                client.awaited_key().inspect(|key| self.blocking.signal(client.db, key));
            }
        }
    }

    /// Serves those who wait on keys that have changed, and those whom that wakes in turn.
    #[inline(never)]
    pub(crate) fn serve_blocked_clients(&mut self) {
        let caller = self.caller;
        while let Some((db, key)) = self.blocking.ready.pop_front() {
            self.blocking.by_key.get(db, &key).inspect(|line| line.is_ready.set(false));
            let mut next = Ticket::default();
            while let Some((ticket, id)) = self.next_to_serve(db, &key, next) {
                next = Ticket(ticket.0 + 1);
                self.blocking.count_examined(1);
                let client = &self.clients[id];
                if let Some(blocked) = client.blocked.as_ref().filter(|_| !client.is_closing()) {
                    self.retry(id, &blocked.request.clone());
                }
            }
        }
        self.switch_to(caller);
    }

    fn next_to_serve(&self, db: DbIndex, key: &[u8], start: Ticket) -> Option<(Ticket, ClientId)> {
        let line = self.blocking.by_key.get(db, key)?;
        let entry = self.db.database(db).get(key).filter(|&entry| !self.db.is_expired(entry));
        line.next_to_serve(entry.map(|entry| entry.value_type()), start)
    }

    fn retry(&mut self, id: ClientId, request: &OwnedRequest) {
        let argv = request.argv();
        self.switch_to(id);
        // A key may have expired during the transaction or script that wrote it.
        self.refresh_clock();
        self.blocking.retrying = Some(id);
        self.clients[id].flags.insert(ClientFlags::RERUNNING);
        let command = self.clients[id].last_command;
        self.with_large_arguments(request.large_arguments(), |cx| cx.run_request(command, &argv));
        self.clients[id].flags.remove(ClientFlags::RERUNNING);
        if self.blocking.retrying.take().is_some() {
            self.withdraw(id);
            self.resume(id);
        }
    }

    /// Admits again every request that was postponed, in the order that they came.
    pub(crate) fn retry_postponed(&mut self) {
        let line: Vec<_> = self.blocking.postponed.values().copied().collect();
        self.blocking.count_examined(line.len());
        for id in line {
            // It may have left during a long command of one before it.
            if self.is_postponed(id)
                && let Some(blocked) = self.withdraw(id)
            {
                let argv = blocked.request.argv();
                let flow = self.with_large_arguments(blocked.request.large_arguments(), |cx| {
                    cx.process(id, cx.table.lookup(&argv), &argv)
                });
                if flow != Flow::Closing {
                    self.resume(id);
                }
            }
        }
    }

    pub(crate) fn is_postponed(&self, id: ClientId) -> bool {
        let blocked = self.clients.get(id).and_then(|client| client.blocked.as_ref());
        blocked.is_some_and(|blocked| blocked.wait == Wait::Postponed)
    }
}

info_part!(Clients, info);

fn info(cx: &Engine, report: &mut Report) {
    let blocking = &cx.blocking;
    report.field("blocked_clients", blocking.clients.len());
    report.field("clients_in_timeout_table", blocking.deadlines.len());
    report.field("total_blocking_keys", blocking.by_key.len());
    report.field("total_blocking_keys_on_nokey", blocking.removal_keys);
}
#[cfg(test)]
mod tests {
    use ruddle_config::Config;

    use crate::{ClientId, Clock, Socketless};

    const WAITERS: usize = 500;

    /// Sends a request from a new client.
    fn send(engine: &mut Socketless, line: &str) -> ClientId {
        let client = engine.local_client();
        engine.send_line(client, line);
        client
    }

    fn with_waiters(lines: &[&str]) -> Socketless {
        let mut engine =
            Socketless::new(Config::default(), &Clock::stopped(), &[ruddle_commands::FAMILY]);
        send(&mut engine, "XGROUP CREATE events group $ MKSTREAM");
        send(&mut engine, "XREADGROUP GROUP group reader BLOCK 0 STREAMS events >");
        for line in lines.iter().flat_map(|line| [line; WAITERS]) {
            send(&mut engine, line);
        }
        assert_eq!(engine.blocking.clients().len(), 1 + lines.len() * WAITERS);
        engine
    }

    #[test]
    fn a_push_looks_only_at_the_waiter_that_it_serves() {
        let mut engine = with_waiters(&["BZPOPMIN jobs 0", "BLPOP jobs 0", "BLPOP other 0"]);
        (0..10).for_each(|_| _ = send(&mut engine, "RPUSH jobs a"));
        assert_eq!(engine.blocking.clients().len(), 1 + 3 * WAITERS - 10);
        assert_eq!(engine.blocking.examined, 10);
    }

    #[test]
    fn a_write_of_another_type_looks_at_no_waiter() {
        let mut engine = with_waiters(&["BLPOP jobs 0"]);
        (0..10).for_each(|_| _ = send(&mut engine, "INCR jobs"));
        assert_eq!(engine.blocking.examined, 0);
    }

    #[test]
    fn ending_a_pause_looks_only_at_the_requests_that_it_held() {
        let mut engine = with_waiters(&["BLPOP jobs 0"]);
        send(&mut engine, "CLIENT PAUSE 10000 WRITE");
        let writer = send(&mut engine, "SET key 1");
        send(&mut engine, "CLIENT UNPAUSE");
        engine.before_sleep();
        assert!(!engine.is_waiting(writer));
        assert_eq!(engine.blocking.examined, 1);
    }

    #[test]
    fn a_key_whose_removal_is_awaited_counts_once_until_its_last_such_waiter_leaves() {
        let mut engine = with_waiters(&["XREAD BLOCK 0 STREAMS events $"]);
        let second = send(&mut engine, "XREADGROUP GROUP group other BLOCK 0 STREAMS events >");
        assert_eq!(engine.blocking.removal_keys, 1);
        engine.disconnect(second);
        assert_eq!(engine.blocking.removal_keys, 1);
        send(&mut engine, "DEL events");
        assert_eq!((engine.blocking.removal_keys, engine.blocking.by_key.len()), (0, 1));
    }
}
