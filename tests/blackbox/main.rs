//! Tests of `ruddle-server` as its users meet it: a process, its sockets, its files and its log.

mod aggregation;
mod arrays;
mod bad_input;
mod cluster;
mod embedding;
mod host_features;
mod json;
mod key_listing;
mod layers;
mod limits;
mod listeners;
mod load;
mod lock;
mod manual;
mod modules;
mod operations;
mod persistence;
mod pipelines;
mod process;
#[cfg(feature = "quorum")]
mod quorum;
mod replication;
#[cfg(target_os = "linux")]
mod request_memory;
mod scripting;
mod search;
mod sentinel;
mod sketches;
mod stream_state;
mod support;
mod timeseries;
mod tls;
mod upgrades;
mod vectors;

use std::path::Path;

use ruddle_harness::Process;

fn binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_ruddle-server"))
}

/// A server of its own for one test, started with redis-server's flags.
#[track_caller]
fn start(flags: &[&str]) -> Process {
    Process::start(binary(), flags).expect("the server starts")
}
