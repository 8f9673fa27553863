use crate::setting::{named, settings};

settings! {
    /// Lua scripts and functions.
    scripting: Scripting {
        /// Milliseconds after which a running script makes others get `BUSY` and can be killed; 0 for never.
        busy_reply_threshold_ms: u64 = 5000, named("busy-reply-threshold").alias("lua-time-limit").at_least(0);
        /// The memory that a Lua interpreter may hold; a script that needs more fails. 0 is no limit.
        /// Not in Redis.
        lua_memory_limit: usize = 1 << 30, named("lua-memory-limit").size();
    }
}
