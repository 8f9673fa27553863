//! What INFO says of commands, errors and the event loop.

use crate::Engine;
use crate::info::{Decimal, Report, info_part};

info_part!(Commandstats, commandstats);

fn commandstats(cx: &Engine, report: &mut Report) {
    for (command, stats) in cx.stats.used_commands(&cx.table) {
        let (calls, usec, rejected, failed) =
            (stats.calls, stats.nanos / 1000, stats.rejected, stats.failed);
        let mean = stats.nanos as f64 / 1000.0 / calls.max(1) as f64;
        let slow = cx.stats.slow_calls_by_command.get(command).map_or(String::new(), |slow| {
            let (count, sum, max) = (slow.count, millis(slow.sum_us), millis(slow.max_us));
            format!(",slowlog_count={count},slowlog_time_ms_sum={sum},slowlog_time_ms_max={max}")
        });
        report.field(
            format_args!("cmdstat_{command}"),
            format_args!("calls={calls},usec={usec},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}{slow}"),
        );
    }
}

fn millis(micros: u64) -> Decimal {
    Decimal(micros as f64 / 1000.0, 2)
}

info_part!(Errorstats, errorstats);

fn errorstats(cx: &Engine, report: &mut Report) {
    for (code, count) in &cx.stats.errors_by_code {
        report.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

info_part!(Latencystats, latencystats);

fn latencystats(cx: &Engine, report: &mut Report) {
    let settings = &cx.config.monitoring;
    for (command, stats) in cx.stats.used_commands(&cx.table).filter(|_| settings.latency_tracking)
    {
        let Some(histogram) = stats.latency.histogram() else { continue };
        let percentiles = settings.latency_tracking_info_percentiles.iter().map(|&percent| {
            format!("p{percent}={:.3}", histogram.value_at_percentile(percent) as f64 / 1000.0)
        });
        report.field(
            format_args!("latency_percentiles_usec_{command}"),
            percentiles.collect::<Vec<_>>().join(","),
        );
    }
}

info_part!(Stages, stages);

fn stages(cx: &Engine, report: &mut Report) {
    for (stage, time) in cx.stats.stage_times.named() {
        report.field(format_args!("stage_{stage}_usec"), time.as_micros());
    }
}

info_part!(Stats, stats);

fn stats(cx: &Engine, report: &mut Report) {
    let stats = &cx.stats;
    report.field("total_commands_processed", stats.total_calls());
    report.field("instantaneous_ops_per_sec", stats.call_rate.per_second() as u64);
    report.field("total_error_replies", stats.error_replies);
    report.field("slowlog_commands_count", stats.slow_calls.count);
    report.field("slowlog_commands_time_ms_max", millis(stats.slow_calls.max_us));
    report.field("slowlog_commands_time_ms_sum", millis(stats.slow_calls.sum_us));
    report.field("io_threaded_total_prefetch_batches", stats.prefetch_batches);
    report.field("io_threaded_total_prefetch_entries", stats.prefetch_entries);
    let turns = stats.turn_rate.per_second();
    let mean_us = stats.turn_ns_rate.per_second() / turns.max(1.0) / 1000.0;
    report.field("eventloop_cycles", stats.turns);
    report.field("eventloop_duration_sum", stats.turn_ns / 1000);
    report.field("eventloop_duration_cmd_sum", stats.stage_times.execute.as_micros());
    report.field("instantaneous_eventloop_cycles_per_sec", turns as u64);
    report.field("instantaneous_eventloop_duration_usec", mean_us as u64);
}
