//! The sections about clients, keys and the work done for them.

use super::{Report, info_part};
use crate::Context;
use crate::state::clients::{Client, ClientKind};
use crate::state::pause::Scope;
use crate::state::pubsub::Topic;

info_part!(Clients, clients);

fn clients(cx: &Context, report: &mut Report) {
    let is_counted = |client: &&Client| client.kind().is_some_and(|it| it != ClientKind::Replica);
    let peaks = cx.monitoring.rates.recent_peaks();
    report.field("connected_clients", cx.clients.iter().filter(is_counted).count());
    report.field("maxclients", cx.config.limits.maxclients);
    report.field("client_recent_max_input_buffer", peaks.input_bytes);
    report.field("client_recent_max_output_buffer", peaks.output_bytes);
    report.field("blocked_clients", cx.blocking.clients().len());
    report.field("pubsub_clients", cx.pubsub.clients);
    report.field("watching_clients", cx.watches.clients);
    report.field("clients_in_timeout_table", cx.blocking.deadline_count());
    report.field("total_watched_keys", cx.watches.key_count());
    report.field("total_blocking_keys", cx.blocking.key_count());
    report.field("total_blocking_keys_on_nokey", cx.blocking.removal_key_count());
    let (reason, actions, left_ms) = match cx.pause.widest() {
        Some((purpose, Scope::All, until)) => (purpose.name(), "all", until - cx.now()),
        Some((purpose, Scope::Writes, until)) => (purpose.name(), "write", until - cx.now()),
        None => ("none", "none", 0),
    };
    report.field("paused_reason", reason);
    report.field("paused_actions", actions);
    report.field("paused_timeout_milliseconds", left_ms.max(0));
}

info_part!(Stats, stats);

fn stats(cx: &Context, report: &mut Report) {
    traffic(cx, report);
    keys(cx, report);
    event_loop(cx, report);
    let stats = &cx.stats;
    report.field("pubsub_channels", cx.pubsub.names(Topic::Channel).len());
    report.field("pubsub_patterns", cx.pubsub.names(Topic::Pattern).len());
    report.field("pubsubshard_channels", cx.pubsub.names(Topic::ShardChannel).len());
    report.field("total_error_replies", stats.error_replies);
    for (reason, count) in ["auth", "cmd", "key", "channel"].into_iter().zip(stats.access_denied) {
        report.field(format_args!("acl_access_denied_{reason}"), count);
    }
    NEVER_HAPPENS.iter().for_each(|name| report.field(name, 0));
}

/// Redis's counts of what Ruddle never does. Dashboards expect them.
const NEVER_HAPPENS: [&str; 4] =
    ["latest_fork_usec", "total_forks", "reply_buffer_shrinks", "reply_buffer_expands"];

fn traffic(cx: &Context, report: &mut Report) {
    let (stats, rates) = (&cx.stats, &cx.monitoring.rates);
    let kilobytes = |counter| format!("{:.2}", rates.per_second(counter) / 1024.0);
    report.field("total_connections_received", stats.connections_received);
    report.field("total_commands_processed", stats.total_calls());
    report.field("instantaneous_ops_per_sec", rates.per_second(|it| it.commands) as u64);
    report.field("total_net_input_bytes", stats.input_bytes);
    report.field("total_net_output_bytes", stats.output_bytes);
    report.field("instantaneous_input_kbps", kilobytes(|it| it.input_bytes));
    report.field("instantaneous_output_kbps", kilobytes(|it| it.output_bytes));
    report.field("rejected_connections", stats.connections_rejected);
    for (prefix, threads) in [("total", &stats.io[..]), ("io_threaded", &stats.io[1..])] {
        let (reads, writes) =
            threads.iter().fold((0, 0), |(r, w), it| (r + it.reads, w + it.writes));
        report.field(format_args!("{prefix}_reads_processed"), reads);
        report.field(format_args!("{prefix}_writes_processed"), writes);
    }
    report.field("client_query_buffer_limit_disconnections", stats.input_limit_disconnections);
    report.field("client_output_buffer_limit_disconnections", stats.output_limit_disconnections);
}

fn event_loop(cx: &Context, report: &mut Report) {
    let (stats, rates) = (&cx.stats, &cx.monitoring.rates);
    let turns = rates.per_second(|it| it.turns);
    let mean_us = rates.per_second(|it| it.turn_ns) / turns.max(1.0) / 1000.0;
    report.field("eventloop_cycles", stats.turns);
    report.field("eventloop_duration_sum", stats.turn_ns / 1000);
    report.field("eventloop_duration_cmd_sum", stats.stage_times.execute.as_micros());
    report.field("instantaneous_eventloop_cycles_per_sec", turns as u64);
    report.field("instantaneous_eventloop_duration_usec", mean_us as u64);
}

fn keys(cx: &Context, report: &mut Report) {
    let (stats, keys) = (&cx.stats, cx.db.stats());
    report.field("expired_subkeys", keys.expired_fields);
    report.field("expired_keys", keys.expired_keys);
    report.field("expired_stale_perc", format_args!("{:.2}", stats.expired_share * 100.0));
    report.field("expired_time_cap_reached_count", stats.sweeps_cut_short);
    report.field("expire_cycle_cpu_milliseconds", stats.sweep_time.as_millis());
    let over_maxmemory = cx.eviction.over_since.map(|since| since.elapsed()).unwrap_or_default();
    report.field("evicted_keys", keys.evicted_keys);
    report.field("evicted_clients", stats.evicted_clients);
    report.field("evicted_scripts", stats.evicted_scripts);
    report
        .field("total_eviction_exceeded_time", (stats.over_maxmemory + over_maxmemory).as_millis());
    report.field("current_eviction_exceeded_time", over_maxmemory.as_millis());
    report.field("keyspace_hits", keys.hits.get());
    report.field("keyspace_misses", keys.misses.get());
    report.field("active_defrag_hits", keys.moves.moved.get());
    report.field("active_defrag_misses", keys.moves.left.get());
    report.field("active_defrag_key_hits", keys.moves.keys_moved.get());
    report.field("active_defrag_key_misses", keys.moves.keys_left.get());
    let defragmenting = cx.defrag.time_running();
    report.field("total_active_defrag_time", (stats.defrag_time + defragmenting).as_millis());
    report.field("current_active_defrag_time", defragmenting.as_millis());
}

info_part!(Keyspace, keyspace);

fn keyspace(cx: &Context, report: &mut Report) {
    for (index, database) in cx.db.databases().filter(|(_, database)| !database.is_empty()) {
        let (keys, expires) = (database.len(), database.expiring_keys());
        let (ttl, hashes) =
            (database.mean_ttl_ms(cx.now()), database.hashes_with_expiring_fields());
        report.field(
            format_args!("db{index}"),
            format_args!("keys={keys},expires={expires},avg_ttl={ttl},subexpiry={hashes}"),
        );
    }
}
