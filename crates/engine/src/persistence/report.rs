//! `INFO persistence`.

use std::time::{Duration, Instant};

use super::{Loading, Persistence, Purpose};
use crate::Engine;
use crate::info::{Decimal, Report, info_part};

info_part!(Persistence, info);

info_part!(Stats, |cx, report| {
    report.field("dump_payload_sanitizations", cx.persistence.checked_payloads);
});

fn seconds(duration: Option<Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs() as i64)
}

/// Nothing is forked, so the fields about copy-on-write are zero.
fn info(cx: &Engine, report: &mut Report) {
    let Persistence { loading, saves, aof, job, .. } = &cx.persistence;
    report.flag("loading", loading.is_some());
    report.flag("async_loading", cx.is_loading_aside());
    for name in ["current_cow_peak", "current_cow_size", "current_cow_size_age"] {
        report.field(name, 0);
    }
    let total = job.as_ref().map_or(0, |job| job.keys as u64);
    let done = if cx.db.is_walking() { cx.db.snapshot_progress().min(total) } else { total };
    let percent = 100.0 * done as f64 / total.max(1) as f64;
    report.field("current_fork_perc", Decimal(percent, 2));
    report.field("current_save_keys_processed", done);
    report.field("current_save_keys_total", total);
    report.field("snapshot_longest_pause_usec", cx.persistence.longest_pause.as_micros());
    report.field("snapshot_kept_bytes", cx.snapshot_kept_bytes());

    let saving =
        job.as_ref().filter(|job| !matches!(job.purpose, Purpose::Rewrite | Purpose::Quorum));
    report.field("rdb_changes_since_last_save", cx.unsaved_changes());
    report.flag("rdb_bgsave_in_progress", saving.is_some() || saves.is_starting());
    report.field("rdb_last_save_time", saves.last_ms / 1000);
    report.outcome("rdb_last_bgsave_status", saves.failed_ms.is_none());
    report.field("rdb_last_bgsave_time_sec", seconds(saves.last_duration));
    report.field("rdb_current_bgsave_time_sec", seconds(saving.map(|job| job.started.elapsed())));
    report.field("rdb_saves", cx.persistence.rdb_saves);
    report.field("rdb_saves_consecutive_failures", saves.failures);
    report.field("rdb_last_cow_size", 0);
    report.field("rdb_last_load_keys_expired", cx.persistence.expired_keys);
    report.field("rdb_last_load_keys_loaded", cx.persistence.loaded_keys);

    let log = aof.log.as_ref().filter(|log| log.is_recording());
    let is_scheduled = aof.is_rewrite_scheduled
        || !aof.is_rewriting() && log.is_some_and(|log| log.needs_rewrite());
    let rewriting = aof.rewrite_started.as_ref().map(Instant::elapsed);
    report.flag("aof_enabled", cx.config.aof.appendonly);
    report.flag("aof_rewrite_in_progress", rewriting.is_some());
    report.flag("aof_rewrite_scheduled", is_scheduled);
    report.field("aof_last_rewrite_time_sec", seconds(aof.last_rewrite_duration));
    report.field("aof_current_rewrite_time_sec", seconds(rewriting));
    let has_failed = aof.failures > 0;
    report.outcome("aof_last_bgrewrite_status", !has_failed);
    report.field("aof_rewrites", cx.persistence.aof_rewrites);
    report.field("aof_rewrites_consecutive_failures", aof.failures);
    let has_failed = log.is_some_and(|log| log.fault().is_some());
    report.outcome("aof_last_write_status", !has_failed);
    for name in ["aof_last_cow_size", "module_fork_in_progress", "module_fork_last_cow_size"] {
        report.field(name, 0);
    }
    if let Some(log) = log {
        report.field("aof_current_size", log.total_bytes());
        report.field("aof_base_size", aof.settled_bytes);
        report.flag("aof_pending_rewrite", is_scheduled);
        report.field(
            "aof_buffer_length",
            log.buffered_bytes() + cx.feeds[cx.persistence.feed].bytes.len(),
        );
        report.flag("aof_pending_bio_fsync", log.is_syncing());
        report.field("aof_delayed_fsync", log.overdue_syncs());
    }
    if let Some(loading) = loading {
        progress(loading, report);
    }
}

fn progress(loading: &Loading, report: &mut Report) {
    let left_bytes = loading.total_bytes.saturating_sub(loading.loaded_bytes);
    let pace = loading.started.elapsed().as_secs_f64() / loading.loaded_bytes.max(1) as f64;
    report.field("loading_start_time", loading.started_ms / 1000);
    report.field("loading_total_bytes", loading.total_bytes);
    report.field("loading_rdb_used_mem", 0);
    report.field("loading_loaded_bytes", loading.loaded_bytes);
    report.field("loading_loaded_perc", format_args!("{:.2}", loading.percent()));
    report.field("loading_eta_seconds", (left_bytes as f64 * pace).ceil() as u64);
}
