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
        /// How many arguments of a command the slow log and `COMMANDLOG` keep.
        slowlog_entry_max_argc: usize = 32, named("slowlog-entry-max-argc").range(2, i32::MAX as i64);
        /// How many bytes of each argument they keep.
        slowlog_entry_max_string_len: usize = 128, named("slowlog-entry-max-string-len").at_least(1);
        /// From Valkey. Bytes from which a request enters `COMMANDLOG`; -1 turns that off.
        commandlog_request_larger_than: i64 = 1 << 20,
            named("commandlog-request-larger-than").at_least(-1).hidden();
        /// From Valkey. How many large requests are kept.
        commandlog_large_request_max_len: usize = 128, named("commandlog-large-request-max-len").count().hidden();
        /// From Valkey. Bytes from which a reply enters `COMMANDLOG`; -1 turns that off.
        commandlog_reply_larger_than: i64 = 1 << 20, named("commandlog-reply-larger-than").at_least(-1).hidden();
        /// From Valkey. How many commands with large replies are kept.
        commandlog_large_reply_max_len: usize = 128, named("commandlog-large-reply-max-len").count().hidden();
        /// Milliseconds from which `LATENCY` records an event; 0 turns it off.
        latency_monitor_threshold_ms: u64 = 0, named("latency-monitor-threshold").at_least(0);
        /// Keep a latency histogram for each command.
        latency_tracking: bool = true, named("latency-tracking");
        /// The percentiles in `INFO latencystats`.
        latency_tracking_info_percentiles: Vec<f64> = vec![50.0, 99.0, 99.9],
            named("latency-tracking-info-percentiles");
        /// Which changes to keys are published; `KEA` is most of them.
        notify_keyspace_events: KeyspaceEvents = KeyspaceEvents::empty(), named("notify-keyspace-events");
        /// Add histograms of the memory of collections to `INFO keysizes`. It can be turned on only at start-up.
        key_memory_histograms: bool = false, named("key-memory-histograms");
        /// An HTTP port for Prometheus metrics and a health check; 0 turns it off. Not in Redis.
        metrics_port: u16 = 0, named("metrics-port").port().immutable();
    }
}
