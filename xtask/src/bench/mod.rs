//! `cargo xtask bench`: Ruddle beside its peers, each figure beside its target.
//!
//! A suite is a module with a `run` function, a line in [`SUITES`], and a pair of markers in
//! docs/performance.md or measurements.md. It starts servers and loads through [`Bench`], and tells a [`Report`].

mod ceiling;
mod chart;
mod cluster;
mod complexity;
mod cost;
mod expiry;
mod failover;
mod json;
mod large_values;
mod memory;
mod migration;
mod observers;
mod overhead;
mod persistence;
mod profile;
mod program;
mod quorum;
mod replication;
mod report;
mod request_memory;
mod search;
mod server;
mod sketches;
mod slow_disk;
mod small_collections;
mod speed;
mod stalls;
mod sweep;
mod timeseries;
mod turns;
mod vectors;
mod ways;
mod writer;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ruddle_bench::{allowed_cpus, pin_thread};
use ruddle_harness::{Peer, Profile};

use self::report::{Report, Target};
use self::server::{Contender, Server};
use crate::Subject;

struct Suite {
    name: &'static str,
    summary: &'static str,
    run: fn(&Bench, &mut Report) -> Result<()>,
}

#[rustfmt::skip]
const SUITES: &[Suite] = &[
    Suite { name: "speed", summary: "GET, SET and locks at each pipeline depth", run: speed::strings },
    Suite { name: "collections", summary: "Writes into large collections", run: speed::collections },
    Suite { name: "scripts", summary: "Lua scripts", run: speed::scripts },
    Suite { name: "sweep", summary: "Every command, on small and large data in each encoding", run: sweep::run },
    Suite { name: "ways", summary: "Each way to call: TLS, Unix sockets, RESP3, scripts and more", run: ways::run },
    Suite { name: "ceiling", summary: "The executor alone, behind simulated I/O threads", run: ceiling::run },
    Suite { name: "persistence", summary: "Saving under load, loading, and the AOF", run: persistence::run },
    Suite { name: "large-values", summary: "Writing to a large value while it is saved", run: large_values::run },
    Suite { name: "slow-disk", summary: "Reads and shutdown while the disk is slow or stalled", run: slow_disk::run },
    Suite { name: "cluster", summary: "A cluster node beside a standalone server", run: cluster::run },
    Suite { name: "migration", summary: "Moving slots that hold a 1 GB key, under writes", run: migration::run },
    Suite { name: "observers", summary: "GET and SET beside a blocked and a tracking client, and under HOTKEYS", run: observers::run },
    Suite { name: "generator", summary: "The load generator's own ceiling", run: speed::generator },
    Suite { name: "memory", summary: "Process memory for an item of each shape", run: memory::per_item },
    Suite { name: "json", summary: "Process memory for a JSON document of each shape", run: json::run },
    Suite { name: "search", summary: "The CPU of indexed writes and of queries, and the memory of indexes", run: search::run },
    Suite { name: "sketches", summary: "Process memory for a sketch of each type", run: sketches::run },
    Suite { name: "timeseries", summary: "Process memory for time series of several lengths", run: timeseries::run },
    Suite { name: "vectors", summary: "VADD, VSIM and KNN at equal recall, and their memory", run: vectors::run },
    Suite { name: "eviction", summary: "Keeping to maxmemory, and hit rates", run: memory::eviction },
    Suite { name: "expiry", summary: "How late keys and fields expire", run: expiry::run },
    Suite { name: "defrag", summary: "Giving memory back after deletions", run: memory::defrag },
    Suite { name: "requests", summary: "The peak memory of one very large request", run: request_memory::run },
    Suite { name: "overhead", summary: "Idle connections, and I/O threads", run: overhead::run },
    Suite { name: "stalls", summary: "The longest turn of the loop during big jobs", run: stalls::run },
    Suite { name: "replication", summary: "A full sync under writes, and SET with a replica", run: replication::run },
    Suite { name: "complexity", summary: "Each command's cost at ten times the size", run: complexity::run },
    Suite { name: "failover", summary: "The time that sentinels take to replace a primary", run: failover::run },
    Suite { name: "quorum", summary: "Writes, reads and failover in quorum mode", run: quorum::run },
];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The suites to run; all of them by default
    #[arg(value_name = "SUITE")]
    suites: Vec<String>,
    /// List the suites
    #[arg(long)]
    list: bool,
    /// Run only the cases whose name contains this text; may be repeated
    #[arg(long, value_name = "TEXT")]
    filter: Vec<String>,
    /// Multiply the numbers of keys and the sizes of data by this
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// The length of a turn, for the first peer
    #[arg(long, default_value_t = 0.2)]
    seconds: f64,
    /// The turns that each server takes at each case
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u64).range(1..))]
    rounds: u64,
    /// Compare with this peer or executable; may be repeated [default: redis8.8, valkey9]
    #[arg(long, value_name = "PATH")]
    peer: Vec<PathBuf>,
    /// Put the results into the docs
    #[arg(long, conflicts_with_all = ["filter", "scale", "profile"])]
    write: bool,
    /// Compare nothing: write a flame graph of Ruddle at each throughput case chosen
    #[arg(long)]
    profile: bool,
}

/// What every suite works with. The suite's thread, and so every load, stays on one core.
struct Bench<'a> {
    options: &'a Options,
    /// Ruddle, then the peers.
    contenders: Vec<Contender>,
    server_cpu: usize,
    load_cpu: usize,
    all_cpus: Vec<usize>,
}

impl Bench<'_> {
    fn ruddle(&self) -> &Contender {
        &self.contenders[0]
    }

    /// The same bench with Redis and its modules as the only peer, or `None` if that is not installed.
    fn with_modules(&self) -> Result<Option<Self>> {
        if !Peer::Modules.is_installed() {
            println!("skipped: the peer {} is not installed", Peer::Modules.name());
            return Ok(None);
        }
        let peer = Contender::peer(Path::new(Peer::Modules.name()))?;
        let (contenders, all_cpus) = (vec![self.ruddle().clone(), peer], self.all_cpus.clone());
        Ok(Some(Self { contenders, all_cpus, ..*self }))
    }

    /// Starts a server with all its threads on one core, which is not the load's.
    fn start(&self, contender: &Contender, flags: &[&str]) -> Result<Server> {
        self.on(&[self.server_cpu], || Server::start(contender, flags))
    }

    /// Runs `start`, so that the threads and processes which it starts stay on `cpus`.
    fn on<T>(&self, cpus: &[usize], start: impl FnOnce() -> Result<T>) -> Result<T> {
        pin_thread(cpus)?;
        let started = start();
        pin_thread(&[self.load_cpu])?;
        started
    }

    /// Whether `--filter` lets this case run.
    fn wants(&self, case: &str) -> bool {
        let (filters, case) = (&self.options.filter, case.to_lowercase());
        filters.is_empty() || filters.iter().any(|text| case.contains(&text.to_lowercase()))
    }

    /// A number of keys or bytes, under `--scale`.
    fn scaled(&self, count: u64) -> u64 {
        ((count as f64 * self.options.scale) as u64).max(1)
    }

    fn turn_length(&self) -> Duration {
        Duration::from_secs_f64(self.options.seconds)
    }

    /// A table's header: `first`, a column for each contender, and `last`.
    fn columns(&self, first: &str, last: &[&str]) -> Vec<String> {
        let names = self.contenders.iter().map(|contender| contender.name.as_str());
        [first].into_iter().chain(names).chain(last.iter().copied()).map(str::to_owned).collect()
    }
}

/// The middle value, or NaN if there is none.
fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        len => values[(len - 1) / 2].midpoint(values[len / 2]),
    }
}

pub(crate) fn run(options: &Options, subject: &Subject) -> Result<()> {
    if options.list {
        SUITES.iter().for_each(|suite| println!("{:14}{}", suite.name, suite.summary));
        return Ok(());
    }
    let find = |name: &String| {
        let suite = SUITES.iter().find(|suite| suite.name == name);
        suite.with_context(|| format!("`{name}` is not a suite (try --list)"))
    };
    let suites: Vec<_> = match options.suites.as_slice() {
        [] => SUITES.iter().collect(),
        names => names.iter().map(find).collect::<Result<_>>()?,
    };
    ensure!(options.scale > 0.0 && options.seconds > 0.0, "--scale and --seconds must be positive");
    let bench = prepare(options, subject)?;

    let mut missed = Vec::new();
    for suite in suites {
        println!("\n## {}: {}", suite.name, suite.summary);
        let (mut report, start) = (Report::new(suite.name), Instant::now());
        (suite.run)(&bench, &mut report).with_context(|| format!("suite {}", suite.name))?;
        println!("\n({} took {:.0?})", suite.name, start.elapsed());
        if options.write {
            report.write()?;
        }
        missed.extend(report.into_missed());
    }
    ensure!(missed.is_empty(), "targets missed:\n  {}", missed.join("\n  "));
    Ok(())
}

fn prepare<'a>(options: &'a Options, subject: &Subject) -> Result<Bench<'a>> {
    let all_cpus = allowed_cpus()?;
    ensure!(all_cpus.len() >= 2, "the benchmarks need two cores");
    let mut contenders = vec![Contender::ruddle(subject.binary(Profile::Release)?)];
    let usual = [Peer::REFERENCE, Peer::Valkey9].map(|peer| PathBuf::from(peer.name()));
    for peer in if options.peer.is_empty() { &usual[..] } else { &options.peer } {
        contenders.push(Contender::peer(peer)?);
    }
    let (server_cpu, load_cpu) = (all_cpus[all_cpus.len() - 1], all_cpus[0]);
    pin_thread(&[load_cpu])?;
    Ok(Bench { options, contenders, server_cpu, load_cpu, all_cpus })
}
