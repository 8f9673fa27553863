//! The commands that read the command logs and the latency monitor.

mod command_log;
pub(crate) mod latency;
