use std::path::PathBuf;

use crate::setting::{named, settings};
use crate::values::choice;
use crate::{Config, Invalid, SlotStats};

choice! {
    /// How redirects and `CLUSTER SLOTS` name a node.
    EndpointType {
        /// By address.
        Ip = "ip",
        /// By its announced host name.
        Hostname = "hostname",
        /// Not at all: the client reuses the host that it asked.
        Unknown = "unknown-endpoint",
    }
}

settings! {
    /// Cluster mode.
    cluster: Cluster {
        /// Run as a node of a cluster.
        cluster_enabled: bool = false, named("cluster-enabled").immutable();
        /// The file in which the node keeps its view of the cluster.
        cluster_config_file: PathBuf = "nodes.conf".into(), named("cluster-config-file").immutable();
        /// The port of the cluster bus; 0 for the client port plus 10000.
        cluster_port: u16 = 0, named("cluster-port").port().immutable();
        /// Milliseconds of silence after which a node is suspected to have failed.
        cluster_node_timeout_ms: u64 = 15_000, named("cluster-node-timeout").at_least(0);
        /// For tests: milliseconds between pings; 0 for half the node timeout.
        cluster_ping_interval_ms: u64 = 0, named("cluster-ping-interval").at_least(0).hidden();
        /// A replica cut off for this many node timeouts does not take over; 0 lets it always.
        cluster_replica_validity_factor: u32 = 10,
            named("cluster-replica-validity-factor").alias("cluster-slave-validity-factor");
        /// Never take over from a failed primary unasked.
        cluster_replica_no_failover: bool = false,
            named("cluster-replica-no-failover").alias("cluster-slave-no-failover");
        /// Let replicas move to primaries that have none.
        cluster_allow_replica_migration: bool = true, named("cluster-allow-replica-migration");
        /// How many replicas a primary keeps when one moves away.
        cluster_migration_barrier: usize = 1, named("cluster-migration-barrier");
        /// Stop serving while any slot has no node.
        cluster_require_full_coverage: bool = true, named("cluster-require-full-coverage");
        /// Answer reads while the cluster is down.
        cluster_allow_reads_when_down: bool = false, named("cluster-allow-reads-when-down");
        /// Serve shard channels while the cluster is down.
        cluster_allow_pubsubshard_when_down: bool = true, named("cluster-allow-pubsubshard-when-down");
        /// How much unsent output a bus link may have; 0 is no limit.
        cluster_link_sendbuf_limit: u64 = 0, named("cluster-link-sendbuf-limit").size();
        /// The address that this node gives out.
        cluster_announce_ip: Option<String> = None, named("cluster-announce-ip").check(check_address);
        /// The client port that this node gives out; 0 for the real one.
        cluster_announce_port: u16 = 0, named("cluster-announce-port").port();
        /// The TLS port that this node gives out; 0 for the real one.
        cluster_announce_tls_port: u16 = 0, named("cluster-announce-tls-port").port();
        /// The bus port that this node gives out; 0 for the real one.
        cluster_announce_bus_port: u16 = 0, named("cluster-announce-bus-port").port();
        /// The host name that this node gives out.
        cluster_announce_hostname: Option<String> = None,
            named("cluster-announce-hostname").check(check_hostname);
        /// A name for this node in logs.
        cluster_announce_human_nodename: Option<String> = None, named("cluster-announce-human-nodename");
        /// How redirects name a node.
        cluster_preferred_endpoint_type: EndpointType = EndpointType::Ip,
            named("cluster-preferred-endpoint-type");
        /// From Valkey. Seconds for which gossip cannot bring back a forgotten node.
        cluster_blacklist_ttl_secs: u64 = 60, named("cluster-blacklist-ttl").count().hidden();
        /// From Valkey. Milliseconds that a manual failover may take.
        cluster_manual_failover_timeout_ms: u32 = 5000, named("cluster-manual-failover-timeout").at_least(1).hidden();
        /// Outside a cluster: the percentage of requests that are checked for what a cluster would refuse.
        cluster_compatibility_sample_ratio: u32 = 0, named("cluster-compatibility-sample-ratio").range(0, 100);
        /// How far the target of a slot migration may be behind when the source pauses writes.
        cluster_slot_migration_handoff_max_lag_bytes: u64 = 1 << 20,
            named("cluster-slot-migration-handoff-max-lag-bytes").size();
        /// Milliseconds for which a slot migration may pause writes.
        cluster_slot_migration_write_pause_timeout_ms: u64 = 10_000,
            named("cluster-slot-migration-write-pause-timeout").count();
        /// Milliseconds in which a migration's target must catch up, unless twice its snapshot's time is more.
        cluster_slot_migration_sync_buffer_drain_timeout_ms: u64 = 60_000,
            named("cluster-slot-migration-sync-buffer-drain-timeout").count().hidden();
        /// How many slot migrations that have ended are remembered.
        cluster_slot_migration_max_archived_tasks: u32 = 32,
            named("cluster-slot-migration-max-archived-tasks").at_least(1).hidden();
        /// What `CLUSTER SLOT-STATS` shows besides keys: CPU time, traffic, memory, or with `yes` all three.
        cluster_slot_stats_enabled: SlotStats = SlotStats::empty(), named("cluster-slot-stats-enabled");
    }
}

/// The bus has 45 bytes for it, and it stands in the other nodes' files.
fn check_address(config: &mut Config) -> Result<(), Invalid> {
    let address = config.cluster.cluster_announce_ip.as_deref().unwrap_or_default();
    let is_allowed = |c: u8| c.is_ascii_alphanumeric() || b"-_.:%".contains(&c);
    if address.len() > 45 || !address.bytes().all(is_allowed) {
        return Err("must be an IP address or a host name of at most 45 characters".into());
    }
    Ok(())
}

fn check_hostname(config: &mut Config) -> Result<(), Invalid> {
    let name = config.cluster.cluster_announce_hostname.as_deref().unwrap_or_default();
    if name.len() >= 256 {
        return Err("Hostnames must be less than 256 characters".into());
    }
    if !name.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-' || c == b'.') {
        return Err("Hostnames may only contain alphanumeric characters, hyphens or dots".into());
    }
    Ok(())
}
