use crate::setting::{named, settings};
use crate::values::choice;
use crate::{Config, Invalid, PrimaryAddress, Secret};

const MIN_BACKLOG_BYTES: usize = 16 << 10;

choice! {
    /// Whether a replica loads a snapshot straight from the socket.
    DisklessLoad {
        /// Only when there is no data. Otherwise it goes through a file, and is checked before the data goes.
        Disabled = "disabled",
        /// The same.
        OnEmptyDb = "on-empty-db",
        /// Always, keeping the old data until the new is whole.
        SwapDb = "swapdb",
    }
}

choice! {
    /// What happens when a command from the primary or the AOF fails.
    PropagationErrorBehavior {
        /// It is logged.
        Ignore = "ignore",
        /// The server stops.
        Panic = "panic",
        /// The server stops if it is a replica.
        PanicOnReplicas = "panic-on-replicas",
    }
}

settings! {
    /// Primaries and replicas.
    replication: Replication {
        /// The primary to follow. While running, use the `REPLICAOF` command.
        replicaof: Option<PrimaryAddress> = None, named("replicaof").alias("slaveof").immutable();
        /// The user that a replica logs in to its primary as.
        masteruser: Option<String> = None, named("masteruser").in_valkey("primaryuser").secret();
        /// The password that a replica gives its primary, and that the nodes of a cluster show each other.
        masterauth: Option<Secret> = None, named("masterauth").in_valkey("primaryauth").secret();
        /// Answer reads while the link to the primary is down.
        replica_serve_stale_data: bool = true, named("replica-serve-stale-data").alias("slave-serve-stale-data");
        /// Refuse clients' writes on a replica.
        replica_read_only: bool = true, named("replica-read-only").alias("slave-read-only");
        /// Leave eviction to the primary.
        replica_ignore_maxmemory: bool = true, named("replica-ignore-maxmemory").alias("slave-ignore-maxmemory");
        /// Load a snapshot from its file while the old data is still being freed, not after.
        replica_lazy_flush: bool = false, named("replica-lazy-flush").alias("slave-lazy-flush");
        /// Keep applying the primary's writes when they cannot be saved.
        replica_ignore_disk_write_errors: bool = false, named("replica-ignore-disk-write-errors");
        /// Refuse a primary that restarted empty, and save the data to a side file before a sync loses some.
        replica_save_unrelated_data: bool = true, named("replica-save-unrelated-data");
        /// Sentinel promotes the replica with the lowest number, but never one with 0.
        replica_priority: u32 = 100, named("replica-priority").alias("slave-priority");
        /// Let Sentinel show this replica to clients.
        replica_announced: bool = true, named("replica-announced");
        /// The address that the primary reports for this replica.
        replica_announce_ip: Option<String> = None, named("replica-announce-ip").alias("slave-announce-ip");
        /// The port that the primary reports for this replica; 0 for the real one.
        replica_announce_port: u16 = 0, named("replica-announce-port").alias("slave-announce-port").port();
        /// Send snapshots straight to replicas' sockets.
        repl_diskless_sync: bool = true, named("repl-diskless-sync");
        /// Seconds to wait for more replicas before such a transfer.
        repl_diskless_sync_delay_secs: u32 = 5, named("repl-diskless-sync-delay");
        /// Stop waiting once this many replicas have asked; 0 waits the whole delay.
        repl_diskless_sync_max_replicas: usize = 0, named("repl-diskless-sync-max-replicas");
        /// Whether a replica loads a snapshot straight from the socket.
        repl_diskless_load: DisklessLoad = DisklessLoad::Disabled,
            named("repl-diskless-load").frozen_while_loading();
        /// Seconds between a primary's pings.
        repl_ping_replica_period_secs: u32 = 10,
            named("repl-ping-replica-period").alias("repl-ping-slave-period").range(1, i32::MAX as i64);
        /// Seconds of silence after which a replication link is dropped.
        repl_timeout_secs: u32 = 60, named("repl-timeout").range(1, i32::MAX as i64);
        /// Let TCP gather the stream into fewer packets, at the cost of delay.
        repl_disable_tcp_nodelay: bool = false, named("repl-disable-tcp-nodelay");
        /// How much of the stream is kept for replicas that reconnect; at least 16 KB is.
        repl_backlog_size: usize = 1 << 20, named("repl-backlog-size").size().at_least(1).check(raise_backlog);
        /// Seconds without replicas after which the backlog is freed; 0 for never.
        repl_backlog_ttl_secs: u64 = 3600, named("repl-backlog-ttl").at_least(0);
        /// How much of the stream may wait on disk for a replica in a full sync; 0 keeps it in memory.
        repl_spill_limit: u64 = 8 << 30, named("repl-spill-limit").size();
        /// The newest RDB version that every Redis replica reads: 13 from Redis 8.6, 14 from 8.8.
        repl_redis_rdb_version: u32 = 12, named("repl-redis-rdb-version").range(12, 14);
        /// Refuse writes with fewer healthy replicas than this.
        min_replicas_to_write: usize = 0, named("min-replicas-to-write").alias("min-slaves-to-write");
        /// Seconds since its last acknowledgement within which a replica counts as healthy.
        min_replicas_max_lag_secs: u32 = 10, named("min-replicas-max-lag").alias("min-slaves-max-lag");
        /// What to do when a command from the primary or the AOF fails.
        propagation_error_behavior: PropagationErrorBehavior = PropagationErrorBehavior::Ignore,
            named("propagation-error-behavior");
    }
}

fn raise_backlog(config: &mut Config) -> Result<(), Invalid> {
    let size = &mut config.replication.repl_backlog_size;
    *size = MIN_BACKLOG_BYTES.max(*size);
    Ok(())
}
