//! Connects `ruddle-replication`'s state machine to clients, keys and files.
//!
//! | Module | Holds |
//! |---|---|
//! | `feed` | sending replicas their snapshot and the stream, and the limits on that |
//! | `spool` | what waits for a slow replica, in memory or on disk |
//! | `full_sync`, `loader` | a replica taking in a snapshot |
//! | `apply` | a replica applying the stream |
//! | `admission` | what a role forbids |
//! | `waits` | `WAIT`, `WAITAOF`, and waiting for replicas at shutdown |
//! | `local_keys` | expiry of what clients write to a replica |
//! | `position` | keeping the place in the stream over a restart |
//! | `restart`, `side_files` | guarding a replica's data against a primary that has lost it |
//! | `commands`, `report` | `REPLICAOF`, `PSYNC` and the rest; INFO |

pub(crate) mod admission;
mod apply;
pub(crate) mod commands;
pub(crate) mod feed;
pub(crate) mod full_sync;
mod loader;
mod local_keys;
mod position;
mod redirect;
mod report;
mod restart;
mod side_files;
mod spool;
mod waits;

use std::collections::HashMap;
use std::mem;
use std::time::Duration;

use ruddle_config::{Config, PrimaryAddress};
use ruddle_dispatch::Error;
use ruddle_dispatch::effects::{self, BatchKind};
use ruddle_keyspace::UnixMs;
use ruddle_replication::{
    Action, Address, Credentials, Introduction, LinkState, Node, Offset, Pings, Reader, Settings,
    Upstream,
};

use self::apply::Applier;
use self::feed::ReplicaFeeds;
use self::full_sync::FullSync;
use self::local_keys::LocalKeys;
pub(crate) use self::local_keys::LocalWrites;
use self::report::Counters;
use self::restart::{LastChange, Succession};
pub(crate) use self::waits::Quorum;
use self::waits::Waits;
use crate::pause::{Purpose, Scope};
use crate::propagation::FeedId;
use crate::{ClientId, Engine, Link, LinkEvent, Role};

/// What the feed keeps of its room between turns.
const KEPT_FEED_BYTES: usize = 1 << 20;

pub(crate) struct Replication {
    feed: FeedId,
    counters: Counters,
    /// Use [`Engine::node`] to change it, so that its offset is up to date.
    node: Node<ClientId>,
    /// What clients that have yet to ask for a sync have said of themselves.
    introductions: HashMap<ClientId, Introduction>,
    /// The role or the settings may forbid some commands.
    is_restrictive: bool,
    is_writable_replica: bool,
    link: Option<Link>,
    replica_feeds: ReplicaFeeds,
    full_sync: FullSync,
    applier: Applier,
    waits: Waits,
    local_keys: LocalKeys,
    last_change: LastChange,
    succession: Succession,
}

impl Replication {
    /// The link to our primary, if this is a replica.
    pub(crate) fn upstream(&self) -> Option<&Upstream> {
        self.node.upstream()
    }

    /// What each connected replica can read.
    pub(crate) fn readers(&self) -> impl ExactSizeIterator<Item = Reader> {
        self.node.replicas().map(|(_, replica)| replica.introduction.reader)
    }

    pub(crate) fn reset_stats(&mut self) {
        self.counters = Counters::default();
    }

    pub(crate) fn new(config: &Config, now: UnixMs, feed: FeedId) -> Self {
        let seed = getrandom::u64().unwrap_or_else(|_| fastrand::u64(..));
        let mut node = Node::new(settings(config), seed);
        if let Some(PrimaryAddress { host, port }) = config.replication.replicaof.clone() {
            node.resume_following(Address { host, port }, now);
        }
        Self {
            feed,
            counters: Counters::default(),
            node,
            introductions: HashMap::new(),
            is_restrictive: false,
            is_writable_replica: false,
            link: None,
            replica_feeds: ReplicaFeeds::default(),
            full_sync: FullSync::default(),
            applier: Applier::default(),
            waits: Waits::default(),
            local_keys: LocalKeys::default(),
            last_change: LastChange::default(),
            succession: Succession::default(),
        }
    }

    /// The state of the link to the primary; `None` on a primary.
    #[inline]
    pub(crate) fn link_state(&self) -> Option<LinkState> {
        self.node.upstream().map(|upstream| upstream.state())
    }

    /// Whether this replica has dropped commands of its primary's since its last full sync.
    pub(crate) fn has_diverged(&self) -> bool {
        self.node.has_diverged()
    }

    /// Whether this replica refuses a full sync from a primary that came back without its data, and
    /// should take that primary's place.
    pub(crate) fn primary_lost_data(&self) -> bool {
        self.node.upstream().is_some_and(|upstream| upstream.is_refused())
    }

    /// Whether this replica has stopped applying the stream, since its disk fails.
    pub(crate) fn is_waiting_for_disk(&self) -> bool {
        self.applier.is_waiting_for_disk && self.applier.client.is_some()
    }

    /// Whether this primary serves no data, since a replica that has more waits to take over.
    pub(crate) fn is_yielding(&self) -> bool {
        self.node.is_yielding()
    }
}

fn settings(config: &Config) -> Settings {
    let own = &config.replication;
    let millis = |seconds: u64| i64::try_from(seconds).unwrap_or(i64::MAX).saturating_mul(1000);
    Settings {
        backlog_bytes: own.repl_backlog_size,
        backlog_ttl_ms: Some(millis(own.repl_backlog_ttl_secs)).filter(|&ttl| ttl != 0),
        timeout_ms: millis(own.repl_timeout_secs.into()),
        ping_period_ms: millis(own.repl_ping_replica_period_secs.into()),
        streams_snapshots: own.repl_diskless_sync,
        gathering_ms: millis(own.repl_diskless_sync_delay_secs.into()),
        gathering_replicas: Some(own.repl_diskless_sync_max_replicas).filter(|&count| count != 0),
        credentials: own.masterauth.as_ref().map(|password| Credentials {
            user: own.masteruser.clone(),
            password: password.expose().to_vec(),
        }),
        announced_port: config.announced_port(),
        announced_host: own.replica_announce_ip.clone(),
    }
}

impl Engine {
    /// Whether the server follows a primary.
    #[inline]
    #[must_use]
    pub fn is_replica(&self) -> bool {
        self.replication.node.upstream().is_some()
    }

    /// Whether clients see a replica: the server is one, or follows the leader of a quorum.
    pub(crate) fn shows_as_replica(&self) -> bool {
        self.is_replica() || self.is_follower()
    }

    /// The end of the stream that this server has written or applied.
    #[inline]
    pub(crate) fn replication_offset(&self) -> Offset {
        self.replication.node.offset() + self.feeds[self.replication.feed].bytes.len() as u64
    }

    /// Becomes a replica of this server.
    pub(crate) fn follow(&mut self, host: &str, port: u16) {
        if !self.is_replica() {
            self.note_demotion();
        }
        self.drive(|node, now| node.follow(Address { host: host.to_owned(), port }, now));
    }

    /// Stops being a replica.
    pub(crate) fn become_primary(&mut self) {
        self.drive(|node, now| node.promote(now));
    }

    /// Tells the state machine something, and does what it then asks.
    pub(crate) fn drive<T>(&mut self, event: impl FnOnce(&mut Node<ClientId>, UnixMs) -> T) -> T {
        // The event may end the stream, so what the running transaction has done must be in it.
        if !self.effects.batch.is_empty() {
            self.end_batch(BatchKind::Atomic);
        }
        let now = self.now();
        let outcome = event(self.node(), now);
        while let Some(action) = self.replication.node.next_action() {
            self.carry_out(action);
        }
        self.update_feed();
        outcome
    }

    /// The state machine, with every finished write in its stream.
    pub(crate) fn node(&mut self) -> &mut Node<ClientId> {
        let feed = &mut self.feeds[self.replication.feed].bytes;
        if !feed.is_empty() {
            self.replication.node.write_shared(feed);
            feed.clear();
            feed.trim(KEPT_FEED_BYTES);
        }
        &mut self.replication.node
    }

    fn update_feed(&mut self) {
        let is_wanted = self.replication.node.records_writes();
        match (self.feeds[self.replication.feed].is_on(), is_wanted) {
            (false, true) => self.start_feed(self.replication.feed),
            (true, false) => self.stop_feed(self.replication.feed),
            _ => {}
        }
    }

    fn carry_out(&mut self, action: Action<ClientId>) {
        match action {
            Action::RoleChanged => self.role_changed(),
            Action::YieldChanged => self.configure_replication(),
            Action::Dial(Address { host, port }) => {
                self.replication.link = Some(self.links.dial(Role::Primary, host, port));
            }
            Action::Send(bytes) => {
                self.replication.link.inspect(|&link| self.links.send(link, &bytes));
            }
            Action::HangUp => {
                self.replication.link.take().inspect(|&link| self.links.abort(link));
                self.abandon_full_sync();
                self.stop_applying();
            }
            Action::BeginLoad { size, origin } => self.begin_full_sync(size, origin),
            Action::Load(bytes) => self.replication.full_sync.add(bytes),
            Action::EndLoad => self.replication.full_sync.end(),
            Action::Online => {
                self.end_succession();
                self.start_applying();
            }
            Action::Apply(bytes) => self.replication.applier.add(bytes),
            Action::Reply(id, bytes) => self.send_to_replica(id, bytes),
            Action::Close(id) | Action::Drop(id) if self.clients.get(id).is_none() => {}
            Action::Close(id) => self.close_client(id),
            Action::Drop(id) => _ = self.kill_client(id),
            Action::PauseWrites => {
                self.pause_clients(Purpose::Failover, Scope::Writes, UnixMs::MAX)
            }
            Action::ResumeWrites => self.unpause_clients(Purpose::Failover),
        }
    }

    fn role_changed(&mut self) {
        let primary = self.replication.node.upstream().map(|upstream| upstream.address.clone());
        if primary.is_some() {
            self.note_changes();
            self.release_blocked_clients();
            if let Some(db) = self.feeds[self.replication.feed].db {
                self.replication.applier.db = db;
            }
        }
        // A cluster keeps its roles in its own file.
        if !self.config.cluster.cluster_enabled {
            self.config.replication.replicaof =
                primary.map(|Address { host, port }| PrimaryAddress { host, port });
        }
        self.configure_replication();
    }

    /// What they wait for can no longer happen here.
    pub(crate) fn release_blocked_clients(&mut self) {
        for id in self.blocking.clients().collect::<Vec<_>>() {
            if self.clients[id].is_blocked() && !self.redirect_blocked_client(id) {
                self.unblock(id, Some(Error::RoleChanged));
                self.close_client(id);
            }
        }
    }

    /// Takes up a change of the settings or the role.
    pub(crate) fn configure_replication(&mut self) {
        let (own, is_replica) = (&self.config.replication, self.is_replica());
        self.replication.node.settings = settings(&self.config);
        self.replication.node.end_backoff();
        self.replication.is_restrictive = self.shows_as_replica()
            || own.min_replicas_to_write != 0
            || self.replication.is_yielding();
        let is_writable = is_replica && !own.replica_read_only;
        if std::mem::replace(&mut self.replication.is_writable_replica, is_writable) != is_writable
        {
            self.renew_interest();
        }
        self.recheck_waits_soon();
        if !self.is_replaying() {
            self.reset_expiry();
        }
    }

    pub(crate) fn primary_link_event(&mut self, link: Link, event: LinkEvent) {
        match event {
            _ if self.replication.link != Some(link) => self.links.abort(link),
            LinkEvent::Connected { local, peer } => {
                self.replication.applier.set_ends(local, peer);
                let holdings = self.holdings();
                self.drive(|node, now| node.connected(holdings, now));
            }
            LinkEvent::Received(bytes) => {
                self.replication.counters.input_bytes += bytes.len() as u64;
                self.drive(|node, now| node.received(bytes.into(), now));
                self.apply_stream();
            }
            LinkEvent::Closed(Some(error)) => self.give_up_link(&error.to_string()),
            LinkEvent::Closed(None) => self.give_up_link("it has closed the connection"),
            LinkEvent::Accepted { .. } | LinkEvent::Written { .. } => {}
        }
    }

    fn give_up_link(&mut self, cause: &str) {
        self.drive(|node, now| node.closed(cause, now));
    }

    /// Forgets a client that is going. It may be in the middle of another's command.
    #[inline]
    pub(crate) fn leave_replication(&mut self, id: ClientId) {
        if !self.replication.introductions.is_empty() {
            self.replication.introductions.remove(&id);
        }
        if self.replication.applier.client == Some(id) && !self.nested_loop.is_active() {
            self.give_up_link("its client was closed here");
        }
        self.remove_replica_feed(id);
    }

    /// The work at the end of each turn.
    #[inline]
    pub(crate) fn replication_before_sleep(&mut self) {
        if self.is_replica() || self.replication.full_sync.is_active() {
            self.tend_link();
        }
        self.recheck_waits();
        if !self.feeds[self.replication.feed].bytes.is_empty()
            || !self.replication.replica_feeds.is_empty()
        {
            self.feed_replicas();
        }
    }

    fn tend_link(&mut self) {
        self.advance_full_sync();
        self.apply_stream();
        self.note_durable_offset();
        let Some(link) = self.replication.link else { return };
        let is_behind = self.replication.full_sync.is_full()
            || self.replication.applier.client.is_some() && self.must_postpone_stream();
        self.links.set_suspended(link, is_behind);
        if is_behind {
            self.replication.node.excuse_silence(self.db.now());
        }
    }

    pub(crate) fn replication_cron(&mut self) {
        self.check_replica_feeds();
        if !self.is_replica() {
            self.note_changes();
        }
        let is_offset_awaited = self.pause.is_for(Purpose::Failover) || self.is_shutdown_pending();
        let pings = if is_offset_awaited { Pings::Held } else { Pings::Sent };
        self.drive(|node, now| node.tick(now, pings));
        self.expire_local_keys();
    }

    pub(crate) fn trim_replication_buffers(&mut self) {
        self.feeds[self.replication.feed].bytes.trim(effects::KEPT_BYTES);
        self.replication.applier.trim_inbox();
    }

    /// How long the loop may sleep before replication has work.
    #[inline]
    pub(crate) fn replication_idle_time(&self) -> Option<Duration> {
        (self.has_more_for_replicas() || self.are_waits_in_doubt()).then_some(Duration::ZERO)
    }

    /// Moves the state machine's counts to where `CONFIG RESETSTAT` reaches them.
    fn collect_counters(&mut self) {
        self.replication.counters.add(mem::take(&mut self.replication.node.counters));
        self.replication.counters.sample_rates();
    }
}
