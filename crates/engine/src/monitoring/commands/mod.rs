//! The commands that read the slow log and the latency monitor.

pub(crate) mod latency;
pub(crate) mod slowlog;
