//! What an operator relies on: limits on memory, seeing inside, and running as a service.

mod caching;
mod defrag;
mod info;
mod memory;
mod metrics;
mod modes;
mod monitor;
mod service;
