use crate::setting::{named, settings};
use crate::{MemoryLimit, OutputLimit, OutputLimits};

const DEFAULT_OUTPUT_LIMITS: OutputLimits = OutputLimits {
    normal: OutputLimit { hard_bytes: 0, soft_bytes: 0, soft_secs: 0 },
    replica: OutputLimit { hard_bytes: 256 << 20, soft_bytes: 64 << 20, soft_secs: 60 },
    pubsub: OutputLimit { hard_bytes: 32 << 20, soft_bytes: 8 << 20, soft_secs: 60 },
};

settings! {
    /// Limits on clients and their buffers.
    limits: Limits {
        /// How many clients may be connected at once.
        maxclients: usize = 10_000, named("maxclients").count().range(1, u32::MAX as i64);
        /// Seconds after which an idle client is closed; 0 for never.
        timeout_secs: u32 = 0, named("timeout");
        /// The longest argument of a request, and the longest string value.
        proto_max_bulk_len: usize = 512 << 20, named("proto-max-bulk-len").size().at_least(1 << 20);
        /// How much unprocessed input a client may have.
        client_query_buffer_limit: usize = 1 << 30,
            named("client-query-buffer-limit").size().at_least(1 << 20);
        /// How much unsent output a `normal`, `replica` or `pubsub` client may have: at once, and for
        /// so many seconds. 0 is no limit.
        client_output_buffer_limit: OutputLimits = DEFAULT_OUTPUT_LIMITS,
            named("client-output-buffer-limit");
        /// The memory of all clients together, above which the largest are closed; a percentage is of
        /// `maxmemory`. 0 is no limit.
        maxmemory_clients: MemoryLimit = MemoryLimit::NONE, named("maxmemory-clients");
        /// How many keys are remembered for client-side caching; 0 is no limit.
        tracking_table_max_keys: usize = 1_000_000, named("tracking-table-max-keys").count();
    }
}
