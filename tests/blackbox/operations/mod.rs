//! What an operator relies on: limits on memory, seeing inside, and running as a service.

mod caching;
mod defrag;
mod hot_keys;
mod info;
mod key_sizes;
mod memory;
mod metrics;
mod modes;
mod monitor;
mod service;
