//! The order of INFO's fields, for the two sections whose fields come from many subsystems. Fields that
//! are not listed follow.

/// The place of each listed field.
pub(super) struct Order(foldhash::HashMap<&'static [u8], usize>);

impl Order {
    pub(super) fn new(names: &[&'static str]) -> Self {
        Self(names.iter().map(|name| name.as_bytes()).zip(0..).collect())
    }

    /// Sorts the lines of `text` from `start` on.
    pub(super) fn apply(&self, text: &mut String, start: usize) {
        let written = text.split_off(start);
        let mut lines = Vec::with_capacity(2 * self.0.len());
        lines.resize(self.0.len(), "");
        let mut rest = &*written;
        while let Some(colon) = memchr::memchr(b':', rest.as_bytes()) {
            let value_len = rest.as_bytes()[colon..].iter().take_while(|&&it| it != b'\n').count();
            let line;
            (line, rest) = rest.split_at(colon + value_len + 1);
            match self.0.get(&line.as_bytes()[..colon]) {
                Some(&place) => lines[place] = line,
                None => lines.push(line),
            }
        }
        text.extend(lines);
    }
}

#[rustfmt::skip]
pub(super) const CLIENTS: &[&str] = &[
    "connected_clients", "maxclients", "client_recent_max_input_buffer", "client_recent_max_output_buffer",
    "blocked_clients", "pubsub_clients", "watching_clients", "clients_in_timeout_table", "active_clients",
    "total_watched_keys",
    "total_blocking_keys", "total_blocking_keys_on_nokey", "paused_reason", "paused_actions",
    "paused_timeout_milliseconds",
];

#[rustfmt::skip]
pub(super) const STATS: &[&str] = &[
    "total_connections_received", "total_commands_processed", "instantaneous_ops_per_sec", "total_net_input_bytes",
    "total_net_output_bytes", "instantaneous_input_kbps", "instantaneous_output_kbps", "rejected_connections",
    "total_reads_processed", "total_writes_processed", "io_threaded_reads_processed",
    "io_threaded_writes_processed", "client_query_buffer_limit_disconnections",
    "client_output_buffer_limit_disconnections", "expired_subkeys", "expired_subkeys_active", "expired_keys",
    "expired_keys_active", "expired_stale_perc",
    "expired_time_cap_reached_count", "expire_cycle_cpu_milliseconds", "evicted_keys", "evicted_clients",
    "evicted_scripts", "total_eviction_exceeded_time", "current_eviction_exceeded_time", "keyspace_hits",
    "keyspace_misses", "active_defrag_hits", "active_defrag_misses", "active_defrag_key_hits",
    "active_defrag_key_misses", "total_active_defrag_time", "current_active_defrag_time", "eventloop_cycles",
    "eventloop_duration_sum", "eventloop_duration_cmd_sum", "instantaneous_eventloop_cycles_per_sec",
    "instantaneous_eventloop_duration_usec", "pubsub_channels", "pubsub_patterns", "pubsubshard_channels",
    "total_error_replies",
];
