//! What INFO says of replication.

use ruddle_keyspace::UnixMs;
use ruddle_replication::{Backlog, Id, LinkState, Upstream};

use crate::Engine;
use crate::info::{Decimal, Report, info_part};
use crate::monitoring::rates::Rate;

/// Everything here starts again at `CONFIG RESETSTAT`.
#[derive(Default)]
pub(crate) struct Counters {
    pub(super) input_bytes: u64,
    pub(super) output_bytes: u64,
    pub(super) unexpected_errors: u64,
    syncs: ruddle_replication::Counters,
    input_rate: Rate,
    output_rate: Rate,
}

impl Counters {
    pub(super) fn sample_rates(&mut self) {
        self.input_rate.sample(self.input_bytes);
        self.output_rate.sample(self.output_bytes);
    }

    pub(super) fn add(&mut self, more: ruddle_replication::Counters) {
        self.syncs.full_syncs += more.full_syncs;
        self.syncs.partial_syncs += more.partial_syncs;
        self.syncs.refused_partial_syncs += more.refused_partial_syncs;
    }
}

/// What a replica that has diverged reports as its priority, so that any sentinel chooses it last.
const LAST_PRIORITY: u32 = i32::MAX as u32;

info_part!(Replication, replication);

fn replication(cx: &Engine, report: &mut Report) {
    let node = &cx.replication.node;
    report.field("role", if cx.shows_as_replica() { "slave" } else { "master" });
    if cx.is_follower() {
        cx.report_follower(report);
    }
    if let Some(upstream) = node.upstream() {
        link(cx, upstream, report);
        replica(cx, report);
    }
    if node.is_yielding() {
        report.flag("yielding_to_replica", true);
    }
    report.field("connected_slaves", node.replicas().len());
    if let Some(good) = cx.good_replicas() {
        report.field("min_slaves_good_slaves", good);
    }
    for (index, (id, replica)) in node.replicas().enumerate() {
        let thread = cx.clients.get(id).map_or(0, |client| client.peer.io_thread);
        let (host, port) = (&replica.introduction.host, replica.introduction.port);
        let (state, offset) = (replica.state_name(), replica.acknowledged);
        let lag = if replica.is_online() { replica.lag_secs(cx.now()) } else { 0 };
        report.field(
            format_args!("slave{index}"),
            format_args!(
                "ip={host},port={port},state={state},offset={offset},lag={lag},io-thread={thread}"
            ),
        );
    }
    let (history, offset) = (node.history(), cx.replication_offset());
    report.field("master_failover_state", node.failover_state().name());
    report.field("master_replid", history.current.id);
    report.field("master_replid2", history.branch.map_or(Id::NONE, |branch| branch.id));
    report.field("master_repl_offset", offset);
    report.field("second_repl_offset", history.branch.map_or(-1, |it| it.offset as i64 + 1));
    let start = node.backlog().map(Backlog::start);
    report.flag("repl_backlog_active", start.is_some());
    report.field("repl_backlog_size", cx.config.replication.repl_backlog_size);
    report.field("repl_backlog_first_byte_offset", start.map_or(0, |start| start + 1));
    report.field("repl_backlog_histlen", start.map_or(0, |start| offset - start));
    report.field("repl_spilled_bytes", cx.replication.replica_feeds.spilled_bytes());
}

fn link(cx: &Engine, upstream: &Upstream, report: &mut Report) {
    let seconds_since = |then: UnixMs| (cx.now() - then).max(0) / 1000;
    let (is_up, offset) = (upstream.state() == LinkState::Up, cx.replication_offset());
    report.field("master_host", &upstream.address.host);
    report.field("master_port", upstream.address.port);
    report.link_state("master_link_status", is_up);
    report.field(
        "master_last_io_seconds_ago",
        if is_up { seconds_since(upstream.heard) } else { -1 },
    );
    report.flag("master_sync_in_progress", upstream.state() == LinkState::Syncing);
    report.field("slave_read_repl_offset", offset + cx.replication.applier.waiting_bytes() as u64);
    report.field("slave_repl_offset", offset);
    // These belong to Redis's sync over two connections.
    report.field("replica_full_sync_buffer_size", 0);
    report.field("replica_full_sync_buffer_peak", 0);
    report.field("master_current_sync_attempts", upstream.attempts);
    report.field("master_total_sync_attempts", upstream.total_attempts);
    if upstream.state() == LinkState::Syncing {
        let (read, total) = upstream.progress().unwrap_or_default();
        let percent = total.map_or(0.0, |total| 100.0 * read as f64 / total.max(1) as f64);
        let total = total.map_or(0, i128::from);
        report.field("master_sync_total_bytes", total);
        report.field("master_sync_read_bytes", read);
        report.field("master_sync_left_bytes", total - i128::from(read));
        report.field("master_sync_perc", format_args!("{percent:.2}"));
        report.field("master_sync_last_io_seconds_ago", seconds_since(upstream.heard));
    }
    let (since, mut outages) = (upstream.changed.map(seconds_since), upstream.outages_ms / 1000);
    if is_up {
        report.field("master_link_up_since_seconds", since.unwrap_or(0));
        // The executor serves every link.
        report.field("master_client_io_thread", 0);
    } else {
        report.field("master_link_down_since_seconds", since.unwrap_or(-1));
        outages += since.unwrap_or(0);
    }
    report.field("total_disconnect_time_sec", outages);
    report.flag("master_data_lost", cx.replication.primary_lost_data());
    if let Some(error) = &upstream.last_error {
        let backoff_secs = upstream.backoff_ms(cx.now()).unsigned_abs().div_ceil(1000);
        quoted_error(cx, "master_sync_last_error", error, report);
        report.field("master_sync_backoff_seconds", backoff_secs);
    }
}

fn replica(cx: &Engine, report: &mut Report) {
    let (own, applier) = (&cx.config.replication, &cx.replication.applier);
    let has_diverged = cx.replication.has_diverged();
    let is_last = has_diverged && own.replica_priority != 0;
    report.field("slave_priority", if is_last { LAST_PRIORITY } else { own.replica_priority });
    report.flag("slave_read_only", own.replica_read_only);
    report.flag("replica_announced", own.replica_announced);
    report.flag("replica_diverged", has_diverged);
    report.field("replica_failed_commands", applier.failures);
    if let Some((_, failure)) = &applier.last_failure {
        quoted_error(cx, "replica_last_failed_command", failure, report);
    }
}

/// A field that may quote any key, and so is only for a caller who may see them all.
fn quoted_error(cx: &Engine, name: &'static str, text: &str, report: &mut Report) {
    if cx.clients.get(cx.caller).is_some_and(|caller| caller.visible_keys().is_none()) {
        report.field(name, text.replace(char::is_control, " "));
    }
}

info_part!(Stats, stats);

fn stats(cx: &Engine, report: &mut Report) {
    let counters = &cx.replication.counters;
    let input_rate = counters.input_rate.per_second() / 1024.0;
    let output_rate = counters.output_rate.per_second() / 1024.0;
    report.field("total_net_repl_input_bytes", counters.input_bytes);
    report.field("total_net_repl_output_bytes", counters.output_bytes);
    report.field("instantaneous_input_repl_kbps", Decimal(input_rate, 2));
    report.field("instantaneous_output_repl_kbps", Decimal(output_rate, 2));
    report.field("sync_full", counters.syncs.full_syncs);
    report.field("sync_partial_ok", counters.syncs.partial_syncs);
    report.field("sync_partial_err", counters.syncs.refused_partial_syncs);
    report.field("slave_expires_tracked_keys", cx.replication.local_keys.len());
    report.field("unexpected_error_replies", counters.unexpected_errors);
}

info_part!(Server, shutdown);

fn shutdown(cx: &Engine, report: &mut Report) {
    if let Some(deadline) = cx.shutdown_deadline() {
        report.field("shutdown_in_milliseconds", (deadline - cx.now()).max(0));
    }
}

impl Engine {
    /// The part of the stream's memory that is kept even when no replica lags.
    pub(crate) fn backlog_bytes(&self) -> usize {
        let held = self.replication.node.backlog().map_or(0, Backlog::held_bytes);
        held.min(self.config.replication.repl_backlog_size)
    }
}

info_part!(Memory, memory);

fn memory(cx: &Engine, report: &mut Report) {
    let held = cx.replication.node.backlog().map_or(0, Backlog::held_bytes);
    let total = held + cx.replication.replica_feeds.spilling_bytes();
    report.field("mem_replication_backlog", cx.backlog_bytes());
    report.field("mem_total_replication_buffers", total);
    report.field("mem_replica_full_sync_buffer", 0);
}
