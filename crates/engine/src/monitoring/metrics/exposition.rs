//! The metrics, in Prometheus's text format.
//!
//! Most are fields of INFO under the names that `redis_exporter` gives them, so that dashboards and
//! alerts made for it keep working. Those with no counterpart in Redis begin with `ruddle_`.

use std::fmt::{Display, Write};

use crate::monitoring::stats::CommandStats;
use crate::{Engine, REDIS_VERSION, info};

/// The field of INFO, the metric's name after `redis_`, and its help. One ending in `_total` is a counter.
#[rustfmt::skip]
const FROM_INFO: &[(&str, &str, &str)] = &[
    ("uptime_in_seconds", "uptime_in_seconds", "Time since start-up."),
    ("connected_clients", "connected_clients", "Connected clients."),
    ("blocked_clients", "blocked_clients", "Clients that wait in a blocking command or a pause."),
    ("tracking_clients", "tracking_clients", "Clients that use client-side caching."),
    ("maxclients", "config_maxclients", "The limit on clients."),
    ("used_memory", "memory_used_bytes", "Memory that counts toward maxmemory."),
    ("used_memory_rss", "memory_used_rss_bytes", "Resident memory of the process."),
    ("used_memory_peak", "memory_used_peak_bytes", "The most memory used."),
    ("used_memory_dataset", "memory_used_dataset_bytes", "Memory of keys and values."),
    ("used_memory_lua", "memory_used_lua_bytes", "Memory of the interpreter for EVAL."),
    ("maxmemory", "memory_max_bytes", "The limit on memory; 0 is none."),
    ("mem_fragmentation_ratio", "mem_fragmentation_ratio", "Resident memory over used memory."),
    ("mem_clients_normal", "mem_clients_normal", "Bytes held for clients other than replicas."),
    ("lazyfree_pending_objects", "lazyfree_pending_objects", "Values waiting to be freed."),
    ("loading", "loading_dump_file", "Whether data is being loaded."),
    ("rdb_changes_since_last_save", "rdb_changes_since_last_save", "Changes that no snapshot holds."),
    ("rdb_bgsave_in_progress", "rdb_bgsave_in_progress", "Whether a snapshot is being saved."),
    ("rdb_last_save_time", "rdb_last_save_timestamp_seconds", "When a snapshot was last saved."),
    ("rdb_last_bgsave_status", "rdb_last_bgsave_status", "Whether the last snapshot succeeded."),
    ("aof_enabled", "aof_enabled", "Whether the AOF is on."),
    ("aof_rewrite_in_progress", "aof_rewrite_in_progress", "Whether the AOF is being rewritten."),
    ("aof_last_bgrewrite_status", "aof_last_bgrewrite_status", "Whether the last rewrite succeeded."),
    ("aof_last_write_status", "aof_last_write_status", "Whether the last write to the AOF succeeded."),
    ("aof_current_size", "aof_current_size_bytes", "The size of the AOF."),
    ("total_connections_received", "connections_received_total", "Connections accepted."),
    ("rejected_connections", "rejected_connections_total", "Connections turned away."),
    ("total_commands_processed", "commands_processed_total", "Commands run."),
    ("total_net_input_bytes", "net_input_bytes_total", "Bytes read from clients."),
    ("total_net_output_bytes", "net_output_bytes_total", "Bytes written to clients."),
    ("expired_keys", "expired_keys_total", "Keys removed at their deadline."),
    ("evicted_keys", "evicted_keys_total", "Keys removed to keep within maxmemory."),
    ("evicted_clients", "evicted_clients_total", "Clients closed to keep within maxmemory-clients."),
    ("keyspace_hits", "keyspace_hits_total", "Reads that found their key."),
    ("keyspace_misses", "keyspace_misses_total", "Reads that did not."),
    ("pubsub_channels", "pubsub_channels", "Channels with a subscriber."),
    ("pubsub_patterns", "pubsub_patterns", "Patterns with a subscriber."),
    ("acl_access_denied_auth", "acl_access_denied_auth_total", "Failed logins."),
    ("acl_access_denied_cmd", "acl_access_denied_cmd_total", "Refusals of a command."),
    ("acl_access_denied_key", "acl_access_denied_key_total", "Refusals of a key."),
    ("acl_access_denied_channel", "acl_access_denied_channel_total", "Refusals of a channel."),
    ("sync_full", "replica_resyncs_full", "Full syncs served."),
    ("sync_partial_ok", "replica_partial_resync_accepted", "Partial syncs served."),
    ("sync_partial_err", "replica_partial_resync_denied", "Partial syncs refused."),
    ("connected_slaves", "connected_slaves", "Connected replicas."),
    ("master_repl_offset", "master_repl_offset", "The position in the replication stream."),
    ("master_link_status", "master_link_up", "Whether this replica is in touch with its primary."),
    ("master_data_lost", "master_data_lost", "Whether this replica refuses a primary that lost its data."),
    ("replica_diverged", "replica_diverged", "Whether this replica lacks commands of its primary."),
    ("replica_failed_commands", "replica_failed_commands_total", "Commands from the primary that failed."),
    ("master_last_io_seconds_ago", "master_last_io_seconds_ago", "Time since the primary was heard."),
    ("used_cpu_sys", "cpu_sys_seconds_total", "CPU time in the kernel."),
    ("used_cpu_user", "cpu_user_seconds_total", "CPU time outside the kernel."),
    ("cluster_enabled", "cluster_enabled", "Whether this is a node of a cluster."),
    ("sentinel_masters", "sentinel_masters", "Primaries that this sentinel watches."),
    ("sentinel_tilt", "sentinel_tilt", "Whether this sentinel distrusts its clock."),
];

/// The same for the fields that start with `quorum_`, and metrics that start with `ruddle_quorum_`.
#[rustfmt::skip]
const FROM_QUORUM_INFO: &[(&str, &str, &str)] = &[
    ("is_leader", "is_leader", "Whether this member leads."),
    ("has_leader", "has_leader", "Whether this member knows a leader."),
    ("term", "term", "The term of the latest election."),
    ("voters", "voters", "Members that vote."),
    ("commit_index", "commit_index", "The last committed entry of the log."),
    ("apply_lag", "apply_lag_entries", "Committed entries that this member's data lacks."),
    ("max_lag", "max_lag_entries", "On the leader, the entries that the slowest member lacks."),
    ("log_bytes", "log_bytes", "The size of the log since its snapshot."),
    ("disk_status", "disk_status", "Whether the log can be written in time."),
    ("last_snapshot_status", "last_snapshot_status", "Whether the log's last snapshot succeeded."),
    ("held_bytes", "held_bytes", "Replies and writes that wait for a majority."),
    ("commits", "commits_total", "Turns whose writes were committed."),
    ("commit_usec", "commit_usec_total", "The time for which those have waited."),
    ("commit_p50_usec", "commit_p50_usec", "The median of those waits."),
    ("commit_p99_usec", "commit_p99_usec", "Their 99th percentile."),
    ("rebuilds", "rebuilds_total", "Loads of the log's snapshot."),
    ("closed_clients", "closed_clients_total", "Clients closed without the reply that was held for them."),
];

/// The upper bounds of the latency buckets. They are the same for every command and at every scrape.
const BUCKETS_US: [u64; 10] = [1, 4, 16, 64, 256, 1024, 4096, 16_384, 65_536, 262_144];

#[derive(Default)]
struct Page {
    text: String,
    /// The name of the family that is being written.
    family: String,
}

impl Page {
    fn family(&mut self, name: &str, help: &str) -> &mut Self {
        self.typed_family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help)
    }

    fn typed_family(&mut self, name: &str, kind: &str, help: &str) -> &mut Self {
        let _ = write!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}\n");
        name.clone_into(&mut self.family);
        self
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.suffixed_sample("", labels, value);
    }

    fn suffixed_sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        self.text.extend([&self.family, suffix]);
        for (index, (name, value)) in labels.iter().enumerate() {
            self.text.extend([if index == 0 { "{" } else { "," }, name, "=\""]);
            for character in value.chars() {
                match character {
                    '"' | '\\' => self.text.extend(['\\', character]),
                    '\n' => self.text.push_str("\\n"),
                    _ => self.text.push(character),
                }
            }
            self.text.push('"');
        }
        let _ = writeln!(self.text, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }
}

pub(super) fn text(cx: &Engine) -> String {
    let mut page = Page::default();
    add_server(cx, &mut page);
    add_databases(cx, &mut page);
    add_commands(cx, &mut page);
    page.text
}

fn add_server(cx: &Engine, page: &mut Page) {
    page.family("redis_up", "Always 1.").sample(&[], 1);
    let identity = [
        ("redis_version", REDIS_VERSION),
        ("ruddle_version", env!("CARGO_PKG_VERSION")),
        ("redis_mode", cx.mode_name()),
        ("role", if cx.shows_as_replica() { "slave" } else { "master" }),
        ("run_id", &cx.run_id),
        ("maxmemory_policy", cx.config.memory.maxmemory_policy.name()),
    ];
    page.family("redis_instance_info", "What this server is.").sample(&identity, 1);

    let numbers = info::numbers(cx);
    for &(field, name, help) in FROM_INFO {
        let Some(value) = numbers.get(field) else { continue };
        page.family(&format!("redis_{name}"), help).sample(&[], value);
    }

    for &(field, name, help) in FROM_QUORUM_INFO {
        let Some(value) = numbers.get(&format!("quorum_{field}")) else { continue };
        page.family(&format!("ruddle_quorum_{name}"), help).sample(&[], value);
    }

    let slowlog = &cx.monitoring.command_logs[crate::monitoring::Measure::Microseconds];
    page.family("redis_slowlog_length", "Commands in the slow log.")
        .sample(&[], slowlog.entries.len());
    page.family("ruddle_slow_commands_total", "Commands that have entered the slow log.")
        .sample(&[], slowlog.total);
    page.family("ruddle_stage_seconds_total", "Time spent in each stage, on all threads.");
    for (stage, time) in cx.stats.stage_times.named() {
        page.sample(&[("stage", stage)], time.as_secs_f64());
    }
    page.family("redis_errors_total", "Error replies, by their first word.");
    for (code, count) in &cx.stats.errors_by_code {
        page.sample(&[("err", code)], count);
    }
}

fn add_databases(cx: &Engine, page: &mut Page) {
    let shown =
        cx.db.databases().filter(|(index, database)| index.get() == 0 || !database.is_empty());
    let shown: Vec<_> = shown.map(|(index, database)| (format!("db{index}"), database)).collect();
    page.family("redis_db_keys", "Keys.");
    shown.iter().for_each(|(name, database)| page.sample(&[("db", name)], database.len()));
    page.family("redis_db_keys_expiring", "Keys with a deadline.");
    shown
        .iter()
        .for_each(|(name, database)| page.sample(&[("db", name)], database.expiring_keys()));
}

fn add_commands(cx: &Engine, page: &mut Page) {
    let used: Vec<_> = cx.stats.used_commands(&cx.table).collect();
    let mut add = |name, help, value: fn(&CommandStats) -> f64| {
        page.family(name, help);
        used.iter().for_each(|(command, stats)| page.sample(&[("cmd", command)], value(stats)));
    };
    add("redis_commands_total", "Calls.", |it| it.calls as f64);
    add("redis_commands_duration_seconds_total", "Time spent running.", |it| it.nanos as f64 / 1e9);
    add("redis_commands_rejected_calls_total", "Calls refused before running.", |it| {
        it.rejected as f64
    });
    add("redis_commands_failed_calls_total", "Calls that ended in an error.", |it| {
        it.failed as f64
    });

    page.typed_family("redis_commands_latencies_usec", "histogram", "How long calls took.");
    for &(command, stats) in &used {
        let Some(histogram) = stats.latency.histogram() else { continue };
        let (mut count, mut from_ns) = (0, 0);
        for bound_us in BUCKETS_US {
            let to_ns = histogram.highest_equivalent(bound_us * 1000);
            count += histogram.count_between(from_ns, to_ns);
            from_ns = to_ns + 1;
            page.suffixed_sample(
                "_bucket",
                &[("cmd", command), ("le", &bound_us.to_string())],
                count,
            );
        }
        page.suffixed_sample("_bucket", &[("cmd", command), ("le", "+Inf")], histogram.len());
        page.suffixed_sample("_sum", &[("cmd", command)], stats.nanos / 1000);
        page.suffixed_sample("_count", &[("cmd", command)], histogram.len());
    }
}
