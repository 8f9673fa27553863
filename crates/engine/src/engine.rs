//! The engine: what all subsystems share, and one field for each of them.

use std::collections::VecDeque;
use std::sync::Arc;

use ruddle_config::{Config, LoadError, Origin};
use ruddle_dispatch::effects::{Effects, Targets};
use ruddle_dispatch::{Family, States, Table};
use ruddle_keyspace::{DbIndex, Expired, Keyspace, Layout, UnixMs};
use ruddle_resp::Writer;

use crate::Clock;
use crate::acl::Acl;
use crate::admin::command::Descriptions;
use crate::admin::debug::switches::DebugSwitches;
use crate::blocking::Blocking;
use crate::changes::Changes;
use crate::clients::{Client, ClientFlags, ClientId, Clients};
use crate::cluster::{CompatibilitySampler, Member};
use crate::expiry::Expiry;
use crate::hotkeys::HotKeys;
use crate::info::Info;
use crate::links::Links;
use crate::memory::Memory;
use crate::migrate::Migrations;
use crate::modules::Modules;
use crate::monitoring::Monitoring;
use crate::monitoring::stats::Stats;
use crate::pause::Pause;
use crate::persistence::Persistence;
use crate::pipeline::handlers::{self, Handlers};
use crate::pipeline::{Action, NestedLoop, Preparer, Waker};
use crate::propagation::Feeds;
use crate::pubsub::PubSub;
use crate::quorum::{self, QuorumMode};
use crate::replication::Replication;
use crate::scripting::Scripting;
use crate::sentinel::{self, Watcher};
use crate::stopwatch::{Stopwatch, Tick};
use crate::tracking::Tracking;
use crate::transactions::watches::Watches;

/// What a command runs inside of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Nesting {
    #[default]
    None,
    Transaction,
    Script,
}

/// The state of one server.
///
/// The keyspace, the reply, the settings, the clock, the tables of commands and of clients, and the
/// streams of changes and of propagation are common to all subsystems. Each subsystem is one field,
/// whose own fields are private.
pub struct Engine {
    /// The keys, with the caller's database selected.
    pub(crate) db: Keyspace,
    /// Where the running command's reply goes.
    pub(crate) reply: Writer,
    /// What the running command is propagated as, where that is not the request itself.
    pub(crate) effects: Effects,
    pub(crate) config: Config,
    pub(crate) feeds: Feeds,
    /// What the families keep beside the keys.
    pub(crate) states: States,

    /// The client that commands are running for. Its output is in `reply` meanwhile.
    pub(crate) caller: ClientId,
    pub(crate) nesting: Nesting,

    pub(crate) table: Table,
    pub(crate) handlers: Handlers,
    pub(crate) descriptions: Descriptions,
    pub(crate) acl: Acl,
    pub(crate) clients: Clients,
    pub(crate) blocking: Blocking,
    pub(crate) pause: Pause,
    pub(crate) watches: Watches,
    /// Present in sentinel mode.
    pub(crate) sentinel: Option<Box<Watcher>>,
    pub(crate) pubsub: PubSub,
    pub(crate) tracking: Tracking,
    pub(crate) monitoring: Monitoring,
    pub(crate) hot_keys: HotKeys,
    pub(crate) info: Info,
    /// Forty hex digits that name this run of the server.
    pub(crate) run_id: String,
    pub(crate) expiry: Expiry,
    pub(crate) memory: Memory,
    pub(crate) scripting: Scripting,
    pub(crate) modules: Modules,
    pub(crate) persistence: Persistence,
    pub(crate) migrations: Migrations,
    pub(crate) replication: Replication,
    pub(crate) stats: Stats,
    /// `None` outside cluster mode.
    pub(crate) cluster: Option<Box<Member>>,
    /// `None` outside quorum mode.
    pub(crate) quorum: Option<Box<QuorumMode>>,
    pub(crate) compatibility: CompatibilitySampler,

    pub(crate) clock: Clock,
    /// [`now`](Self::now), in microseconds.
    pub(crate) now_us: i64,
    pub(crate) stopwatch: Stopwatch,
    /// When the last command ended, which is when the next of its window begins.
    pub(crate) tick: Tick,
    /// When `clock` was last read.
    pub(crate) clock_read: Tick,

    pub(crate) actions: VecDeque<Action>,
    pub(crate) links: Links,
    pub(crate) waker: Waker,
    pub(crate) preparer: Option<Preparer>,
    pub(crate) debug_switches: DebugSwitches,
    pub(crate) nested_loop: NestedLoop,
    pub(crate) changes: Changes,
}

impl Engine {
    /// A server with no keys and no clients. Fails on a faulty user or `rename-command`.
    pub fn new(config: Config, clock: Clock, families: &[Family]) -> Result<Self, LoadError> {
        Self::with_modules(config, clock, families, Modules::default())
    }

    /// As [`new`](Self::new), with modules.
    pub fn with_modules(
        config: Config,
        clock: Clock,
        families: &[Family],
        modules: Modules,
    ) -> Result<Self, LoadError> {
        quorum::check_settings(&config).map_err(|cause| Origin::CommandLine.error(cause))?;
        let built_in = handlers::declared_in(families)
            .filter(|(command, _)| sentinel::serves(&config, command));
        let (handlers, mut table) = Handlers::with_table(built_in.chain(modules.handlers()));
        crate::acl::unimplemented::rename_commands(&mut table, &config.renamed_commands)?;
        let acl = Acl::load(&config, &table)?;
        let db = if config.cluster.cluster_enabled {
            Keyspace::new(1, Layout::BySlot)
        } else {
            Keyspace::new(config.general.databases as u32, Layout::Plain)
        };
        let modules = modules.with_families(if config.sentinel_mode { &[] } else { families });
        let mut feeds = Feeds::default();
        let mut cx = Self {
            replication: Replication::new(&config, clock.now(), feeds.add(Targets::REPLICAS)),
            db,
            reply: Writer::default(),
            effects: Effects::default(),
            config,
            caller: ClientId::SERVER,
            nesting: Nesting::None,
            clients: Clients::new(clock.now()),
            blocking: Blocking::default(),
            pause: Pause::default(),
            watches: Watches::default(),
            sentinel: None,
            pubsub: PubSub::default(),
            tracking: Tracking::default(),
            monitoring: Monitoring::default(),
            hot_keys: HotKeys::default(),
            info: Info::new(),
            run_id: crate::machine::random_id(),
            expiry: Expiry::default(),
            memory: Memory::default(),
            scripting: Scripting::default(),
            persistence: Persistence::new(clock.now(), feeds.add(Targets::AOF)),
            migrations: Migrations::default(),
            stats: Stats::new(&table),
            cluster: None,
            quorum: None,
            compatibility: CompatibilitySampler::default(),
            now_us: 0,
            stopwatch: Stopwatch::new(),
            tick: Tick::default(),
            clock_read: Tick::default(),
            actions: VecDeque::new(),
            links: Links::default(),
            waker: Arc::new(|| {}),
            preparer: None,
            debug_switches: DebugSwitches::default(),
            nested_loop: NestedLoop::default(),
            changes: Changes::default(),
            modules,
            states: States::of(families),
            table,
            handlers,
            descriptions: Descriptions::default(),
            acl,
            feeds,
            clock,
        };
        cx.apply_config();
        cx.read_clock();
        if cx.config.sentinel_mode {
            cx.start_sentinel()?;
        }
        Ok(cx)
    }

    /// The time, which stands still during a command, a transaction or a script.
    #[inline]
    pub(crate) fn now(&self) -> UnixMs {
        self.db.now()
    }

    pub(crate) fn read_clock(&mut self) {
        self.now_us = self.clock.now_us();
        if let Some(quorum) = &mut self.quorum {
            self.now_us = quorum.time_us(self.now_us);
        }
        self.db.set_now(self.now_us / 1000);
        self.tick = self.stopwatch.read();
        self.clock_read = self.tick;
    }

    /// The time of an event between commands. A quorum's leader may be ahead of its wall clock.
    pub(crate) fn fresh_now(&self) -> UnixMs {
        self.clock.now().max(if self.is_leader() { self.now() } else { UnixMs::MIN })
    }

    /// Whether the command comes from a primary or the AOF, and so must be applied whatever our limits.
    pub(crate) fn is_replaying(&self) -> bool {
        self.db.expired() == Expired::Kept
    }

    pub(crate) fn mode_name(&self) -> &'static str {
        if self.config.sentinel_mode {
            "sentinel"
        } else if self.config.cluster.cluster_enabled {
            "cluster"
        } else {
            "standalone"
        }
    }

    /// Selects a database for the caller, or in a script for the rest of that script.
    pub(crate) fn select(&mut self, index: DbIndex) {
        self.db.select(index);
        if self.nesting != Nesting::Script {
            self.client_mut().db = index;
        }
    }

    /// Where a push that answers the running command goes: it is sent even if replies are off.
    pub(crate) fn push_output(&mut self) -> &mut Writer {
        let client = &mut self.clients[self.caller];
        if client.flags.intersects(ClientFlags::REPLY_MODES) {
            &mut client.output
        } else {
            &mut self.reply
        }
    }

    #[inline]
    pub(crate) fn client(&self) -> &Client {
        &self.clients[self.caller]
    }

    #[inline]
    pub(crate) fn client_mut(&mut self) -> &mut Client {
        &mut self.clients[self.caller]
    }
}
