//! Internal: the chores that need another server or a quiet machine, run as `cargo xtask`.
//!
//! Ruddle is only ever a binary here, so any build of it, or any other server, can be the subject.

mod bench;
mod commands;
mod conformance;
mod cross;
mod dev;
mod diff;
mod dist;
mod faults;
mod fuzz;
mod interop;
mod peers;
mod quorum;
mod reported_names;
mod soak;
mod table;
mod tools;
mod transcripts;
mod valgrind;
mod valkey_commands;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use ruddle_harness::{Peer, Profile, ruddle_binary};

/// Chores of the Ruddle workspace; docs/development.md has the details.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
struct Arguments {
    #[command(subcommand)]
    task: Task,
    #[command(flatten)]
    subject: Subject,
}

#[derive(Subcommand)]
enum Task {
    /// Install Redis 7.0, 8.2, 8.6 and 8.8, and Valkey 9.1 to compare with
    Peers,
    /// Start a local deployment with sentinels, a local cluster or a local quorum
    Dev(dev::Options),
    /// Measure speed and memory beside Redis 8.8 and Valkey 9.1
    Bench(bench::Options),
    /// Play tests/transcripts to Ruddle, or record them from Redis
    Transcripts(transcripts::Options),
    /// Run unmodified clients, job queues, tools and servers against Ruddle
    Interop(interop::Options),
    /// Compare arity, flags, ACL categories and key positions with Redis 8.8
    Commands(commands::Options),
    /// Send random commands to Ruddle and Redis 8.8, and shrink any difference
    Diff(diff::Options),
    /// Run the Tcl test suite of Redis 7.2.4 against Ruddle
    Conformance(conformance::Options),
    /// Build the archive, the .deb and the wheel, and try each outside the checkout
    Dist(dist::Options),
    /// Build for another platform, and run the tests there if it can be emulated
    Cross(cross::Options),
    /// Run everything at once for a long time, and watch memory, descriptors and a replica
    Soak(soak::Options),
    /// Check that quorum mode stays linearizable through kills, partitions and other faults
    Faults(faults::Options),
    /// Fuzz the parsers and sequences of commands
    Fuzz(fuzz::Options),
    /// Run the tests of the crates with unsafe structures under valgrind
    Valgrind(valgrind::Options),
}

/// The server under test.
#[derive(clap::Args)]
struct Subject {
    /// Test this executable, or this peer (redis8.8, valkey9), instead of building ruddle-server
    #[arg(long, global = true, value_name = "PATH")]
    server: Option<PathBuf>,
}

impl Subject {
    fn binary(&self, profile: Profile) -> Result<PathBuf> {
        let Some(path) = &self.server else { return ruddle_binary(profile) };
        path.to_string_lossy().parse().map_or_else(|_| Ok(path.clone()), Peer::binary)
    }
}

fn main() -> ExitCode {
    let Arguments { task, subject } = Arguments::parse();
    let outcome = match task {
        Task::Peers => peers::install(),
        Task::Dev(options) => dev::run(&options, &subject),
        Task::Bench(options) => bench::run(&options, &subject),
        Task::Transcripts(options) => transcripts::run(&options, &subject),
        Task::Interop(options) => interop::run(&options, &subject),
        Task::Commands(options) => {
            let of_valkey = valkey_commands::run(&subject);
            commands::run(&options, &subject).and(of_valkey)
        }
        Task::Dist(options) => dist::run(&options),
        Task::Cross(options) => cross::run(&options),
        Task::Faults(options) => faults::run(&options, &subject),
        Task::Fuzz(options) => fuzz::run(&options),
        Task::Valgrind(options) => valgrind::run(&options),
        Task::Soak(options) => soak::run(&options, &subject),
        Task::Diff(options) => diff::run(&options, &subject),
        Task::Conformance(options) => conformance::run(&options, &subject),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
