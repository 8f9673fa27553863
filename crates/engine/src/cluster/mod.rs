//! Cluster mode: the host of the protocol's state machine, and what its decisions mean for clients.
//!
//! | Module | Holds |
//! |---|---|
//! | `route` | whether a request runs here, or where it belongs |
//! | `bus` | the state machine's links, on the engine's |
//! | `role_change` | following a primary, dropping keys, and sending waiting clients elsewhere |
//! | `open_slots` | telling replicas of the slots that are being moved |
//! | `migration` | moving slots atomically, with their keys |
//! | `gather` | running a query on every shard |
//! | `store` | `nodes.conf` |
//! | `slot_usage` | what each slot costs |
//! | `compatibility` | outside a cluster: counting what one would refuse |
//! | `commands` | `CLUSTER`, `ASKING` and the rest |

mod bus;
pub(crate) mod commands;
pub(crate) mod compatibility;
pub(crate) mod gather;
pub(crate) mod migration;
mod open_slots;
pub(crate) mod role_change;
mod route;
pub(crate) mod slot_usage;
mod store;

use std::collections::VecDeque;
use std::time::Duration;

use ruddle_cluster::{
    Action, Address, Cluster, DataSource, MigrationSettings, Node, Settings, SlotSet, Traffic,
    Transport,
};
use ruddle_config::{Config, EndpointType};
use ruddle_dispatch::Error;
use ruddle_dispatch::effects::Targets;

use self::bus::Bus;
pub(crate) use self::compatibility::CompatibilitySampler;
use self::gather::Gathers;
use self::migration::Migration;
use self::slot_usage::Usage;
use self::store::{Claim, Store};
use crate::clients::Client;
use crate::info::{Report, info_part};
use crate::{ApplyError, Engine};

/// What a server has in cluster mode.
pub(crate) struct Member {
    view: Cluster,
    bus: Bus,
    store: Store,
    usage: Usage,
    migration: Migration,
    gathers: Gathers,
    /// Actions that wait for the end of a long command, a transaction or a script.
    pending_actions: VecDeque<Action>,
    /// The view's revision and our shard's slots when clients were last checked against them. `None`
    /// until the data is loaded.
    reviewed: Option<(u64, SlotSet)>,
}

impl Member {
    pub(crate) fn reset_stats(&mut self) {
        self.usage.reset();
        self.migration.reset_stats();
        self.bus.overflows = 0;
        *self.view.traffic() = Traffic::default();
    }
}

impl Engine {
    pub(crate) fn reset_cluster_stats(&mut self) {
        self.compatibility.incompatible_count.set(0);
        if let Some(member) = &mut self.cluster {
            member.reset_stats();
        }
    }

    /// In cluster mode, claims and reads `nodes.conf`, or writes a new one. The error is for a person.
    pub fn join_cluster(&mut self) -> Result<(), String> {
        if !self.config.cluster.cluster_enabled {
            return Ok(());
        }
        if self.config.replication.replicaof.is_some() {
            return Err("replicaof is not allowed in cluster mode: use CLUSTER REPLICATE".into());
        }
        let seed = getrandom::u64().map_err(|error| format!("cannot draw a node id: {error}"))?;
        let path = self.config.path(&self.config.cluster.cluster_config_file);
        let (store, view) = Store::open(&path, settings(&self.config), seed, self.now())?;
        tracing::info!("this is cluster node {}", view.myself().id());
        self.cluster = Some(Box::new(Member {
            view,
            bus: Bus::default(),
            store,
            usage: Usage::default(),
            migration: Migration::new(self.feeds.add(Targets::REPLICAS)),
            gathers: Gathers::default(),
            pending_actions: VecDeque::new(),
            reviewed: None,
        }));
        self.configure_cluster();
        self.resume_role();
        Ok(())
    }

    /// Claims `nodes.conf` in a new `dir`, where a restart will look for it.
    pub(crate) fn claim_cluster_file(&self, new: &Config) -> Result<Option<Claim>, ApplyError> {
        let Some(member) = &self.cluster else { return Ok(None) };
        let claimed = member.store.claim_other(new.path(&new.cluster.cluster_config_file));
        claimed.map_err(|error| ApplyError { setting: "dir", cause: error.to_string() })
    }

    pub(crate) fn adopt_cluster_file(&mut self, claim: Option<Claim>) {
        let now = self.now();
        if let Some((member, claim)) = self.cluster.as_mut().zip(claim) {
            member.store.move_to(claim, &mut member.view, now);
        }
    }

    pub(crate) fn configure_cluster(&mut self) {
        self.compatibility.is_sampling = false;
        if let Some(member) = &mut self.cluster {
            member.view.configure(settings(&self.config));
            member
                .usage
                .set_counting(self.config.cluster.cluster_slot_stats_enabled.meters_requests());
        }
    }

    /// Stores what gossip has lately told, which would otherwise be written a little later.
    pub(crate) fn leave_cluster(&mut self) {
        if let Some(member) = &mut self.cluster
            && let Err(error) = member.store.save(&mut member.view)
        {
            tracing::warn!("cannot save the cluster's configuration: {error}");
        }
    }

    /// This server as a cluster's member, told of the present time and replication offset.
    pub(crate) fn member(&mut self) -> Result<&mut Member, Error> {
        let (now, replication) = (self.now(), self.replication_progress());
        let member = self.cluster.as_deref_mut().ok_or(Error::ClusterDisabled)?;
        member.view.observe(now, replication);
        Ok(member)
    }

    /// The cluster's share of a turn of the event loop.
    #[inline(never)]
    pub(crate) fn cluster_turn(&mut self) {
        self.read_clock();
        if self.cluster.as_ref().is_some_and(|member| member.reviewed.is_none()) {
            self.account_for_loaded_data();
        }
        let (now, Some(member)) = (self.now(), &mut self.cluster) else { return };
        let is_tick = now >= member.view.deadline();
        if member.view.is_due(now) || !member.pending_actions.is_empty() {
            _ = self.member().map(|member| member.view.settle());
            if is_tick {
                self.drop_overfull_bus_links();
                self.time_out_shard_links();
            }
            self.flush_cluster();
            self.recheck_clients();
        }
    }

    fn account_for_loaded_data(&mut self) {
        let filled = self.db.current().filled_slots().collect();
        let source = match self.persistence.has_started_from_aof() {
            true => DataSource::Log,
            false => DataSource::Snapshot,
        };
        if let Ok(member) = self.member() {
            member.view.account_for_keys(&filled);
            member.view.loaded(source);
        }
    }

    /// Whether this node has restarted, and a sync could take from a replica what it has lost itself.
    pub(crate) fn cluster_awaits_replicas(&mut self) -> bool {
        self.member().is_ok_and(|member| member.reviewed.is_none() || member.view.awaits_replicas())
    }

    /// How long the loop may sleep before [`cluster_turn`](Self::cluster_turn) has work.
    pub(crate) fn cluster_idle_time(&self) -> Option<Duration> {
        let view = &self.cluster.as_ref()?.view;
        let millis = if view.has_actions() { 0 } else { view.deadline() - self.now() };
        Some(Duration::from_millis(millis.max(0).unsigned_abs()))
    }
}

fn settings(config: &Config) -> Settings {
    let cluster = &config.cluster;
    let announced = |announced: u16, real: u16| if announced == 0 { real } else { announced };
    // Far enough from the limit that times can be added up.
    let millis = |millis: u64| millis.min(1 << 50) as i64;
    let cut_off_ms = cluster
        .cluster_node_timeout_ms
        .saturating_mul(cluster.cluster_replica_validity_factor.into())
        .saturating_add(u64::from(config.replication.repl_ping_replica_period_secs) * 1000);
    Settings {
        address: Address {
            host: cluster.cluster_announce_ip.clone().unwrap_or_default(),
            tcp_port: announced(cluster.cluster_announce_port, config.network.port),
            tls_port: announced(cluster.cluster_announce_tls_port, config.tls.tls_port),
            bus_port: announced(cluster.cluster_announce_bus_port, config.bus_port().unwrap_or(0)),
        },
        hostname: cluster.cluster_announce_hostname.clone().unwrap_or_default(),
        zone: config.general.availability_zone.clone().unwrap_or_default(),
        name: cluster.cluster_announce_human_nodename.clone().unwrap_or_default(),
        transport: transport(config.tls.tls_cluster),
        password: config.replication.masterauth.as_ref().map(|it| it.expose().into()),
        node_timeout_ms: millis(cluster.cluster_node_timeout_ms),
        ping_interval_ms: Some(millis(cluster.cluster_ping_interval_ms)).filter(|&it| it != 0),
        replica_validity_ms: (cluster.cluster_replica_validity_factor != 0)
            .then(|| millis(cut_off_ms)),
        may_fail_over: !cluster.cluster_replica_no_failover,
        may_migrate: cluster.cluster_allow_replica_migration,
        migration_barrier: cluster.cluster_migration_barrier,
        needs_full_coverage: cluster.cluster_require_full_coverage,
        forget_ms: millis(cluster.cluster_blacklist_ttl_secs.saturating_mul(1000)),
        manual_failover_ms: cluster.cluster_manual_failover_timeout_ms.into(),
        max_payload_bytes: config.limits.proto_max_bulk_len.max(512 << 20).saturating_mul(2),
        migration: MigrationSettings {
            user: config.replication.masteruser.clone(),
            max_lag_bytes: cluster.cluster_slot_migration_handoff_max_lag_bytes,
            pause_timeout_ms: millis(cluster.cluster_slot_migration_write_pause_timeout_ms),
            drain_timeout_ms: millis(cluster.cluster_slot_migration_sync_buffer_drain_timeout_ms),
            silence_timeout_ms: i64::from(config.replication.repl_timeout_secs) * 1000,
            archived_tasks: cluster.cluster_slot_migration_max_archived_tasks as usize,
        },
    }
}

fn transport(is_tls: bool) -> Transport {
    if is_tls { Transport::Tls } else { Transport::Tcp }
}

/// How nodes are named to one client.
#[derive(Clone, Copy)]
pub(crate) struct Naming {
    endpoint_type: EndpointType,
    /// The client is given the ports of the kind that it uses.
    transport: Transport,
}

impl Naming {
    pub(crate) fn new(config: &Config, client: &Client) -> Self {
        let endpoint_type = config.cluster.cluster_preferred_endpoint_type;
        Self { endpoint_type, transport: transport(client.peer.is_tls) }
    }

    /// `None` tells the client to use the host that it asked.
    pub(crate) fn host(self, node: &Node) -> Option<&str> {
        match self.endpoint_type {
            EndpointType::Ip => Some(&node.address().host),
            EndpointType::Hostname => Some(node.hostname().unwrap_or("?")),
            EndpointType::Unknown => None,
        }
    }

    pub(crate) fn port(self, node: &Node) -> u16 {
        node.address().port(self.transport)
    }

    fn endpoint(self, node: &Node) -> String {
        format!("{}:{}", self.host(node).unwrap_or_default(), self.port(node))
    }
}

info_part!(Cluster, |cx, report| report.flag("cluster_enabled", cx.cluster.is_some()));
info_part!(Clients, connections);
info_part!(Memory, |cx, report| report.field("mem_cluster_links", cx.bus_bytes()));

fn connections(cx: &Engine, report: &mut Report) {
    let peers = cx.cluster.as_ref().map_or(0, |member| member.view.nodes().len() - 1);
    report.field("cluster_connections", 2 * peers);
}
