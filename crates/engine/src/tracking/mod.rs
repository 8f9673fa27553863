//! Client-side caching: telling clients that what they have read has changed.
//!
//! By default the server remembers who has read each key, and tells them once. In broadcast mode it
//! remembers nothing, and tells a client of every key with one of its prefixes. As in Redis, a key
//! is known by its name alone, whatever its database.

pub(crate) mod commands;
mod prefixes;
mod readers;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use ruddle_dispatch::{Flags, Listed, WriterExt};
use ruddle_keyspace::{DatabaseChange, DbIndex, Event, Interest, KeyChange};
use ruddle_resp::Protocol;

use self::prefixes::Prefixes;
use self::readers::Readers;
use crate::changes::ChangeReader;
use crate::clients::{ClientFlags, ClientKind};
use crate::engine::Nesting;
use crate::info::{Report, info_part};
use crate::{ClientId, Engine};

/// The channel on which a RESP2 connection gets the invalidations that another redirects to it.
const CHANNEL: &str = "__redis__:invalidate";

/// The keys over `tracking-table-max-keys` that one step gives up, besides any that it has added.
const SHED_KEYS: usize = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Every key that it reads.
    #[default]
    Reads,
    /// Those read right after `CLIENT CACHING YES`.
    OptIn,
    /// All but those read right after `CLIENT CACHING NO`.
    OptOut,
    /// Every key with one of its prefixes.
    Broadcast,
}

/// One client's options of `CLIENT TRACKING`.
#[derive(Default)]
pub(crate) struct Tracker {
    mode: Mode,
    /// The number of the client that is told in its place.
    redirect: Option<u64>,
    is_redirect_broken: bool,
    /// It is not told of its own writes.
    is_no_loop: bool,
    /// `CLIENT CACHING` has made an exception of the next command or transaction.
    has_exception: bool,
    /// None begins with another.
    prefixes: BTreeSet<Box<[u8]>>,
}

impl Tracker {
    pub(crate) fn is_broadcast(&self) -> bool {
        self.mode == Mode::Broadcast
    }

    pub(crate) fn is_redirect_broken(&self) -> bool {
        self.is_redirect_broken
    }

    fn wants_reads(&self) -> bool {
        match self.mode {
            Mode::Reads => true,
            Mode::OptIn => self.has_exception,
            Mode::OptOut => !self.has_exception,
            Mode::Broadcast => false,
        }
    }
}

#[derive(Default)]
pub(crate) struct Tracking {
    /// By the client's number.
    trackers: BTreeMap<u64, (ClientId, Tracker)>,
    readers: Readers,
    prefixes: Prefixes,
    /// A whole database has changed, and clients have yet to be told.
    is_all_stale: bool,
}

impl Tracking {
    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        !self.trackers.is_empty()
    }

    pub(crate) fn of(&self, id: ClientId) -> Option<&Tracker> {
        self.trackers.get(&id.number()).map(|(_, tracker)| tracker)
    }

    /// As `CLIENT GETREDIR` has it: 0 for no other client, and -1 for no tracking.
    pub(crate) fn redirect_of(&self, id: ClientId) -> i64 {
        self.of(id).map_or(-1, |tracker| tracker.redirect.unwrap_or(0) as i64)
    }

    /// Ends the effect of a client's `CLIENT CACHING`.
    pub(crate) fn end_exception(&mut self, id: ClientId) {
        if let Some(tracker) = self.of_mut(id) {
            tracker.has_exception = false;
        }
    }

    fn of_mut(&mut self, id: ClientId) -> Option<&mut Tracker> {
        self.trackers.get_mut(&id.number()).map(|(_, tracker)| tracker)
    }
}

impl Engine {
    /// Starts to track for the caller, or changes how. The prefixes that it has already stay.
    pub(crate) fn start_tracking(&mut self, mut tracker: Tracker) {
        let (id, tracking) = (self.caller, &mut self.tracking);
        for prefix in &tracker.prefixes {
            tracking.prefixes.join(prefix, id);
            self.db.interest().add_prefix(prefix);
        }
        let added_bytes = tracker.prefixes.iter().map(|it| size_of_val(it) + it.len());
        self.clients[id].tracking_bytes += added_bytes.sum::<usize>();
        if let Some((_, old)) = tracking.trackers.remove(&id.number()) {
            let added = mem::replace(&mut tracker.prefixes, old.prefixes);
            tracker.prefixes.extend(added);
        }
        tracking.trackers.insert(id.number(), (id, tracker));
        self.clients[id].flags.insert(ClientFlags::TRACKING);
    }

    pub(crate) fn stop_tracking(&mut self, id: ClientId) {
        let Some((_, tracker)) = self.tracking.trackers.remove(&id.number()) else { return };
        tracker.prefixes.iter().for_each(|prefix| self.tracking.prefixes.leave(prefix, id));
        self.clients[id].tracking_bytes = 0;
        self.clients[id].flags.remove(ClientFlags::TRACKING);
        if !self.tracking.is_on() {
            self.forget_readers();
        }
    }

    fn forget_readers(&mut self) {
        /// Freeing this many costs less than waking the thread that frees.
        const FEW_KEYS: usize = 64;
        let readers = mem::take(&mut self.tracking.readers);
        if readers.key_count() > FEW_KEYS {
            self.db.free_later(readers);
        }
    }

    /// Follows a command of the caller's, once the changes that it made are published.
    #[inline(never)]
    pub(crate) fn track_command(&mut self, command: Listed, argv: &[&[u8]]) {
        let Tracking { trackers, readers, .. } = &mut self.tracking;
        let Some((id, tracker)) = trackers.get(&self.caller.number()) else { return };
        // A script is tracked by the commands that it runs, not by the keys that it is given.
        let is_read = command.flags & (Flags::READONLY | Flags::NESTING) == Flags::READONLY;
        if is_read && tracker.wants_reads() {
            command.for_each_key(argv, |position, _| {
                self.db.interest().add_key(argv[position]);
                readers.add(argv[position], id.number(), |reader| trackers.contains_key(&reader));
            });
            self.shed_readers(argv.len() + SHED_KEYS);
        }
        if !self.has_blocked() && !command.name.starts_with("client|") {
            self.end_caching_exception();
        }
    }

    /// Ends the effect of the caller's `CLIENT CACHING`, unless a transaction or script goes on.
    pub(crate) fn end_caching_exception(&mut self) {
        if self.nesting == Nesting::None && self.client().transaction.is_none() {
            self.tracking.end_exception(self.caller);
        }
    }

    /// Sends what has gathered during this turn of the event loop.
    pub(crate) fn finish_tracking_turn(&mut self) {
        self.shed_readers(SHED_KEYS);
        for (prefix, changes) in self.tracking.prefixes.take_changes() {
            for id in self.tracking.prefixes.clients(&prefix) {
                let is_no_loop = self.tracking.of(id).is_some_and(|it| it.is_no_loop);
                let keys: Vec<&[u8]> = changes
                    .iter()
                    .filter(|(_, change)| !(is_no_loop && change.writer == id))
                    .filter(|(key, change)| {
                        change.databases().any(|db| self.clients[id].may_see_key(db.get(), key))
                    })
                    .map(|(key, _)| &**key)
                    .collect();
                if !keys.is_empty() {
                    self.send_invalidation(id, Some(&keys));
                }
            }
        }
    }

    /// Keeps the table within its limit, by calling random keys changed.
    fn shed_readers(&mut self, most: usize) {
        let limit = self.config.limits.tracking_table_max_keys;
        let excess =
            if limit == 0 { 0 } else { self.tracking.readers.key_count().saturating_sub(limit) };
        for _ in 0..excess.min(most) {
            if let Some(record) = self.tracking.readers.take_random() {
                self.tell_readers(&record, ClientId::SERVER);
            }
        }
    }

    fn tell_readers(&mut self, read: &readers::Read, writer: ClientId) {
        for number in read.readers() {
            if let Some(&(id, ref tracker)) = self.tracking.trackers.get(&number)
                && tracker.mode != Mode::Broadcast
                && !(tracker.is_no_loop && id == writer)
            {
                self.send_invalidation(id, Some(&[read.key()]));
            }
        }
    }

    /// Invalidates some keys, or all, for a tracking client or the one that it redirects to.
    fn send_invalidation(&mut self, id: ClientId, keys: Option<&[&[u8]]>) {
        let Some(tracker) = self.tracking.of_mut(id) else { return };
        let target = match tracker.redirect.map(|number| (number, self.clients.numbered(number))) {
            None => id,
            Some((_, Some(other))) => other,
            Some((number, None)) => {
                tracker.is_redirect_broken = true;
                if self.clients[id].protocol() == Protocol::Resp3 {
                    let output = self.clients.output(id);
                    output.push(2);
                    output.bulk("tracking-redir-broken");
                    output.integer(number as i64);
                }
                return;
            }
        };
        let client = &self.clients[target];
        let heading: &[&str] = match client.protocol() {
            // A replica's connection carries the stream and nothing else.
            _ if client.is_closing() || client.kind() == Some(ClientKind::Replica) => return,
            Protocol::Resp3 => &["invalidate"],
            _ if tracker.redirect.is_some() && client.subscriptions.is_some() => {
                &["message", CHANNEL]
            }
            // It could not tell a push from a reply.
            _ => return,
        };
        let output = self.clients.output(target);
        output.push(heading.len() + 1);
        heading.iter().for_each(|word| output.bulk(word));
        match keys {
            Some(keys) => output.bulks(keys),
            None => output.null(),
        }
    }
}

/// Invalidates what clients have cached.
pub(crate) struct CachedKeys;

impl ChangeReader for CachedKeys {
    fn key_changed(&self, cx: &mut Engine, change: KeyChange<'_>) {
        if !(cx.tracking.is_on() && change.event.changes_value()) {
            return;
        }
        // The caller chose none of these, so `NOLOOP` must not hide them from it.
        let is_unasked = matches!(change.event, Event::Expired | Event::Evicted | Event::HExpired);
        let writer = if is_unasked { ClientId::SERVER } else { cx.caller };
        cx.tracking.prefixes.note(change.db, change.key, writer);
        if let Some(record) = cx.tracking.readers.take(change.key) {
            cx.tell_readers(&record, writer);
        }
    }

    fn database_changed(&self, cx: &mut Engine, _: DbIndex, _: DatabaseChange) {
        cx.tracking.is_all_stale = cx.tracking.is_on();
    }

    /// Makes every client drop its whole cache, once however many databases have changed.
    fn changes_ended(&self, cx: &mut Engine) {
        if mem::take(&mut cx.tracking.is_all_stale) {
            cx.forget_readers();
            let ids: Vec<_> = cx.tracking.trackers.values().map(|&(id, _)| id).collect();
            ids.into_iter().for_each(|id| cx.send_invalidation(id, None));
        }
    }

    fn observed_count(&self, cx: &Engine) -> usize {
        cx.tracking.readers.key_count() + cx.tracking.prefixes.len()
    }

    fn add_interest(&self, cx: &Engine, interest: &mut Interest) {
        cx.tracking.readers.keys().for_each(|key| interest.add_key(key));
        cx.tracking.prefixes.iter().for_each(|prefix| interest.add_prefix(prefix));
    }
}

info_part!(Clients, |cx, report| report.field("tracking_clients", cx.tracking.trackers.len()));
info_part!(Stats, stats);

fn stats(cx: &Engine, report: &mut Report) {
    report.field("tracking_total_keys", cx.tracking.readers.key_count());
    report.field("tracking_total_items", cx.tracking.readers.pair_count());
    report.field("tracking_total_prefixes", cx.tracking.prefixes.len());
}
