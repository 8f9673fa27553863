//! Clients that wait.
//!
//! A blocked client keeps its request. When one of its keys changes, the request simply runs again,
//! after those that blocked before it; if it blocks again, the client keeps its place and its
//! deadline. So a blocking command is its plain twin with one more line, and is propagated by the
//! same code.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};
use std::time::Duration;

use ruddle_datatypes::number::{parse_double, parse_integer};
use ruddle_keyspace::{DbIndex, Type, UnixMs};

use super::OwnedRequest;
use super::clients::{ClientFlags, ClientId, Clients};
use super::key_map::KeyMap;
use crate::context::Nesting;
use crate::engine::Action;
use crate::error::{Error, Outcome};
use crate::replication::Quorum;
use crate::{Context, Flow};

/// When a waiting client gives up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Timeout(Option<UnixMs>);

impl Timeout {
    pub(crate) const NEVER: Self = Self(None);

    /// Reads fractional seconds, as BLPOP takes them. Zero is never.
    pub(crate) fn seconds(text: &[u8], now: UnixMs) -> Result<Self, Error> {
        let millis = (parse_double(text).ok_or(Error::TimeoutNotFloat)? * 1000.0).ceil();
        if millis >= i64::MAX as f64 {
            Err(Error::TimeoutOutOfRange)
        } else {
            Self::after(millis as i64, now)
        }
    }

    /// Reads whole milliseconds, as XREAD and WAIT take them. Zero is never.
    pub(crate) fn millis(text: &[u8], now: UnixMs) -> Result<Self, Error> {
        Self::after(parse_integer(text).ok_or(Error::TimeoutNotInteger)?, now)
    }

    /// When the time is up, if ever.
    pub(crate) fn deadline(self) -> Option<UnixMs> {
        self.0
    }

    fn after(millis: i64, now: UnixMs) -> Result<Self, Error> {
        match millis {
            ..0 => Err(Error::TimeoutNegative),
            0 => Ok(Self::NEVER),
            _ => Ok(Self(Some(now.checked_add(millis).ok_or(Error::TimeoutOutOfRange)?))),
        }
    }
}

/// What a client waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    /// One of its keys to change and hold this type.
    Value(Type),
    /// One of its keys to change in any way, removal included.
    AnyChange,
    /// Its turn: the request has not run, and is admitted afresh by [`Context::retry_postponed`].
    Postponed,
    /// Its writes to reach replicas or disks.
    Quorum(Quorum),
    /// The shutdown that it asked for.
    Shutdown,
}

pub(crate) struct Blocked {
    pub(crate) wait: Wait,
    pub(crate) request: OwnedRequest,
    pub(crate) keys: Vec<Box<[u8]>>,
    timeout: Timeout,
    ticket: Ticket,
}

/// A place in line.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket(u64);

/// Those who wait for one key.
#[derive(Default)]
struct Line {
    clients: BTreeMap<Ticket, ClientId>,
    /// The key is among the ready ones, where it stands once however often it changes.
    is_ready: Cell<bool>,
}

#[derive(Default)]
pub(crate) struct Blocking {
    clients: BTreeMap<Ticket, ClientId>,
    by_key: KeyMap<Line>,
    deadlines: BTreeSet<(UnixMs, ClientId)>,
    /// Awaited keys that have changed, in order.
    ready: VecDeque<(DbIndex, Box<[u8]>)>,
    last_ticket: Ticket,
    any_change_waiters: usize,
    /// The blocked client whose request is running again, until it blocks again.
    retrying: Option<ClientId>,
}

impl Blocking {
    #[inline]
    pub(crate) fn has_keys(&self) -> bool {
        !self.by_key.is_empty()
    }

    #[inline]
    pub(crate) fn has_ready_keys(&self) -> bool {
        !self.ready.is_empty()
    }

    /// The blocked clients, longest waiting first.
    pub(crate) fn clients(&self) -> impl ExactSizeIterator<Item = ClientId> {
        self.clients.values().copied()
    }

    pub(crate) fn key_count(&self) -> usize {
        self.by_key.len()
    }

    /// The awaited keys whose removal would end a wait.
    pub(crate) fn removal_key_count(&self, clients: &Clients) -> usize {
        let waits =
            self.clients().filter_map(|id| Some((clients[id].db, clients[id].blocked.as_ref()?)));
        let keys = waits
            .filter(|(_, blocked)| blocked.wait == Wait::AnyChange)
            .flat_map(|(db, blocked)| blocked.keys.iter().map(move |key| (db, key)));
        keys.collect::<HashSet<_>>().len()
    }

    pub(crate) fn deadline_count(&self) -> usize {
        self.deadlines.len()
    }

    pub(crate) fn next_deadline(&self) -> Option<UnixMs> {
        self.deadlines.first().map(|&(deadline, _)| deadline)
    }

    /// Whether `id` was blocked, and its request is running again and has not blocked again.
    #[inline]
    pub(crate) fn is_retrying(&self, id: ClientId) -> bool {
        self.retrying == Some(id)
    }

    pub(crate) fn signal(&mut self, db: DbIndex, key: &[u8]) {
        if self.by_key.get(db, key).is_some_and(|line| !line.is_ready.replace(true)) {
            self.ready.push_back((db, key.into()));
        }
    }

    pub(crate) fn signal_all(&mut self, db: DbIndex) {
        let fresh = self.by_key.in_database(db).filter(|(_, line)| !line.is_ready.replace(true));
        self.ready.extend(fresh.map(|(key, _)| (db, key.into())));
    }
}

impl Context {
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
    /// keep today's meaning, as XREAD's `$`. The handler writes no reply.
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
        blocking.last_ticket.0 += 1;
        let ticket = blocking.last_ticket;
        blocking.clients.insert(ticket, id);
        blocking.any_change_waiters += usize::from(wait == Wait::AnyChange);
        blocking.deadlines.extend(timeout.0.map(|deadline| (deadline, id)));
        for key in keys {
            blocking.by_key.get_or_default(self.db.selected(), key).clients.insert(ticket, id);
        }
        let keys = keys.iter().map(|&key| key.into()).collect();
        self.clients[id].blocked = Some(Box::new(Blocked {
            wait,
            request: OwnedRequest::new(request),
            keys,
            timeout,
            ticket,
        }));
        Ok(())
    }

    /// Sets the caller's request aside, unrun, until [`retry_postponed`](Self::retry_postponed).
    #[cold]
    pub(crate) fn postpone(&mut self, request: &[&[u8]]) {
        let _ = self.block(Wait::Postponed, &[], Timeout::NEVER, request);
    }

    /// Takes a client out of every line that it stands in. Its connection is not told.
    pub(crate) fn withdraw(&mut self, id: ClientId) -> Option<Box<Blocked>> {
        let (client, blocking) = (&mut self.clients[id], &mut self.blocking);
        let blocked = client.blocked.take()?;
        blocking.clients.remove(&blocked.ticket);
        blocking.any_change_waiters -= usize::from(blocked.wait == Wait::AnyChange);
        blocked.timeout.0.inspect(|&deadline| _ = blocking.deadlines.remove(&(deadline, id)));
        for key in &blocked.keys {
            blocking.by_key.retain_key(client.db, key, |line| {
                line.clients.remove(&blocked.ticket);
                !line.clients.is_empty()
            });
        }
        Some(blocked)
    }

    /// Ends a client's wait with an error, or else as if its time were up.
    pub(crate) fn unblock(&mut self, id: ClientId, error: Option<Error>) {
        let Some(blocked) = self.withdraw(id) else { return };
        self.clients[id].flags.remove(ClientFlags::ASKING);
        if let Some(tracker) = self.tracking.of_mut(id) {
            tracker.has_exception = false;
        }
        if let Some(command) = self.clients[id].last_command {
            self.stats.of(command.id).calls += 1;
            self.stats.of(command.id).failed += u64::from(error.is_some());
            self.log_if_slow(id, command, &blocked.request.words(), Duration::ZERO);
        }
        let start = self.clients.output(id).mark();
        match (error, blocked.wait) {
            (Some(error), _) => {
                let text = error.text();
                self.stats.count_error(&text);
                self.clients.output(id).error(text);
            }
            (None, Wait::Quorum(quorum)) => self.tally(id, quorum).write(self.clients.output(id)),
            (None, Wait::Value(_) | Wait::AnyChange | Wait::Postponed | Wait::Shutdown) => {
                self.clients.output(id).null_array()
            }
        }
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
    }

    /// Serves those who wait on keys that have changed, and those whom that wakes in turn.
    #[inline(never)]
    pub(crate) fn serve_blocked_clients(&mut self) {
        let caller = self.caller;
        while let Some((db, key)) = self.blocking.ready.pop_front() {
            self.blocking.by_key.get(db, &key).inspect(|line| line.is_ready.set(false));
            let mut next = Ticket::default();
            while let Some((&ticket, &id)) = self
                .blocking
                .by_key
                .get(db, &key)
                .and_then(|line| line.clients.range(next..).next())
            {
                next = Ticket(ticket.0 + 1);
                let entry = self.db.database(db).get(&key);
                let held = entry.filter(|&it| !self.db.is_expired(it)).map(|it| it.value_type());
                let Some(blocked) = &self.clients[id].blocked else { continue };
                match (blocked.wait, held) {
                    _ if self.clients[id].is_closing() => {}
                    (Wait::AnyChange, _) => self.retry(id, &blocked.request.clone()),
                    (Wait::Value(wanted), Some(held)) if wanted == held => {
                        self.retry(id, &blocked.request.clone())
                    }
                    // The key is drained. Walking the rest of a long line for each push would be quadratic.
                    (_, None) if self.blocking.any_change_waiters == 0 => break,
                    _ => {}
                }
            }
        }
        self.switch_to(caller);
    }

    fn retry(&mut self, id: ClientId, request: &OwnedRequest) {
        let words = request.words();
        self.switch_to(id);
        // A key may have expired during the transaction or script that wrote it.
        self.refresh_clock();
        self.blocking.retrying = Some(id);
        self.clients[id].flags.insert(ClientFlags::RERUNNING);
        self.run_request(self.clients[id].last_command, &words);
        self.clients[id].flags.remove(ClientFlags::RERUNNING);
        if self.blocking.retrying.take().is_some() {
            self.withdraw(id);
            self.resume(id);
        }
    }

    /// Admits again every request that was postponed, in the order that they came.
    pub(crate) fn retry_postponed(&mut self) {
        let line: Vec<_> = self.blocking.clients().filter(|&id| self.is_postponed(id)).collect();
        for id in line {
            // It may have left during a long command of one before it.
            if self.is_postponed(id)
                && let Some(blocked) = self.withdraw(id)
            {
                let words = blocked.request.words();
                if self.process(id, self.table.lookup(&words), &words) != Flow::Closing {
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
