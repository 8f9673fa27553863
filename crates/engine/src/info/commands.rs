//! The sections that have a line for each command or error.

use super::{Report, info_part};
use crate::Context;

info_part!(Commandstats, commandstats);

fn commandstats(cx: &Context, report: &mut Report) {
    for (command, stats) in cx.stats.used_commands(&cx.table) {
        let (calls, usec, rejected, failed) =
            (stats.calls, stats.nanos / 1000, stats.rejected, stats.failed);
        let mean = stats.nanos as f64 / 1000.0 / calls.max(1) as f64;
        report.field(
            format_args!("cmdstat_{command}"),
            format_args!("calls={calls},usec={usec},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"),
        );
    }
}

info_part!(Errorstats, errorstats);

fn errorstats(cx: &Context, report: &mut Report) {
    for (code, count) in &cx.stats.errors_by_code {
        report.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

info_part!(Latencystats, latencystats);

fn latencystats(cx: &Context, report: &mut Report) {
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
