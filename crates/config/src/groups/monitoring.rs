use crate::KeyspaceEvents;
use crate::setting::{named, settings};

settings! {
    /// The slow log, latency, notifications and metrics.
    monitoring: Monitoring {
        /// Microseconds from which a command enters the slow log; -1 turns it off.
        slowlog_log_slower_than_us: i64 = 10_000,
            named("slowlog-log-slower-than").in_valkey("commandlog-execution-slower-than").at_least(-1);
        /// How many commands the slow log keeps.
        slowlog_max_len: usize = 128,
            named("slowlog-max-len").in_valkey("commandlog-slow-execution-max-len").at_least(0);
        /// Milliseconds from which `LATENCY` records an event; 0 turns it off.
        latency_monitor_threshold_ms: u64 = 0, named("latency-monitor-threshold").at_least(0);
        /// Keep a latency histogram for each command.
        latency_tracking: bool = true, named("latency-tracking");
        /// The percentiles in `INFO latencystats`.
        latency_tracking_info_percentiles: Vec<f64> = vec![50.0, 99.0, 99.9],
            named("latency-tracking-info-percentiles");
        /// Which changes to keys are published; `KEA` is most of them.
        notify_keyspace_events: KeyspaceEvents = KeyspaceEvents::empty(), named("notify-keyspace-events");
        /// An HTTP port for Prometheus metrics and a health check; 0 turns it off. Not in Redis.
        metrics_port: u16 = 0, named("metrics-port").port().immutable();
    }
}
