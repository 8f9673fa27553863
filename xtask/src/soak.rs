//! `cargo xtask soak`: everything at once for a long time, watching for what only shows then.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, anyhow, bail, ensure};
use ruddle_bench::Load;
use ruddle_harness::{Client, Contents, Process, Profile, Protocol, TIMEOUT, Times, poll, request};

use crate::diff::RandomLoad;
use crate::{Subject, table};

/// Large replies make the resident size swing by a third within seconds, so few samples would not do.
const SAMPLES: u32 = 1200;
const SAMPLES_BETWEEN_CUTS: u32 = 210;
/// How far the memory of the last quarter may be above that of the second.
const MAX_GROWTH: f64 = 1.1;
/// Keeps the soak from taking the whole machine.
const PAUSE: Duration = Duration::from_millis(50);

const FLAGS: &str = "--io-threads 3 --maxmemory 32mb --maxmemory-policy allkeys-lru --appendonly yes \
    --auto-aof-rewrite-min-size 16mb --notify-keyspace-events KEA --repl-diskless-sync-delay 0 \
    --activedefrag yes --active-defrag-ignore-bytes 1mb";

/// What clients send before they disconnect.
const ABANDONED_REQUESTS: [&str; 7] = [
    "PSUBSCRIBE __key*\r\n",
    "BLPOP nothing 0\r\n",
    "WATCH key\r\nMULTI\r\nSET key value\r\n",
    "HELLO 3\r\nCLIENT TRACKING ON BCAST\r\n",
    "MONITOR\r\n",
    "*2\r\n$3\r\nGET\r\n$100000\r\nhalf",
    "*x\r\n",
];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How long it runs
    #[arg(long, default_value_t = 20)]
    minutes: u64,
}

/// A server's memory at each sample, in bytes.
#[derive(Default)]
struct Memory {
    resident: Vec<u64>,
    /// As it would be with the data at exactly `maxmemory`.
    allocated: Vec<u64>,
}

impl Memory {
    fn sample(&mut self, server: &Process) -> Result<()> {
        self.resident.push(server.status_bytes("VmRSS")?);
        let mut client = Client::try_connect(server.address(), Protocol::Resp2)?;
        let report = client.try_ok(&request!["INFO", "memory"])?.text();
        let bytes = |field: &str| -> Result<u64> {
            let mut values = report.lines().filter_map(|it| it.strip_prefix(field));
            Ok(values.next().with_context(|| format!("INFO lacks {field}"))?.parse()?)
        };
        // The data dips whenever a huge value has evicted many keys and is then deleted.
        let as_if_full = bytes("allocator_allocated:")? + bytes("maxmemory:")?;
        self.allocated.push(as_if_full - bytes("used_memory:")?);
        Ok(())
    }

    /// The least that is allocated shows a leak, and the usual resident size shows fragmentation.
    fn check(&self, server: &str) -> Result<()> {
        for (what, samples, percentile) in
            [("least allocated", &self.allocated, 0), ("median resident", &self.resident, 50)]
        {
            let [early, late] =
                [1, 3].map(|it| percentile_of_quarter(samples, it, percentile) / 1024);
            println!("{server}, {what}: {early} kB in the second quarter, {late} kB in the last");
            ensure!(late as f64 <= early as f64 * MAX_GROWTH, "the {server}'s memory creeps");
        }
        Ok(())
    }
}

pub(crate) fn run(options: &Options, subject: &Subject) -> Result<()> {
    let (binary, flags) =
        (subject.binary(Profile::Release)?, Vec::from_iter(FLAGS.split_whitespace()));
    let servers = [Process::start(&binary, &flags)?, Process::start(&binary, &flags)?];
    let [primary, replica] = &servers;
    replica.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.address().port()));
    settle(primary, replica)?;
    let descriptors_before = servers.each_ref().map(descriptors);

    let memory = load_and_watch(&servers, Duration::from_secs(options.minutes * 60));
    for log in servers.each_ref().map(Process::log) {
        ensure!(!log.contains("panicked"), "a server has panicked:\n{log}");
    }
    let memory = memory?;
    settle(primary, replica)?;
    let mut client = primary.client();
    for field in [
        "total_commands_processed",
        "total_connections_received",
        "evicted_keys",
        "active_defrag_hits",
        "aof_rewrites",
        "sync_full",
        "sync_partial_ok",
    ] {
        println!("{field}: {}", client.info(field));
    }
    drop(client);

    for (index, name) in ["primary", "replica"].into_iter().enumerate() {
        memory[index].check(name)?;
        let (before, now) = (descriptors_before[index], || descriptors(&servers[index]));
        let is_back = poll(TIMEOUT, || (now() <= before).then_some(())).is_some();
        println!("{name}: {before} descriptors before, {} after", now());
        ensure!(is_back, "the {name} leaks descriptors");
    }
    compare(primary, replica)
}

fn load_and_watch(servers: &[Process; 2], duration: Duration) -> Result<[Memory; 2]> {
    let (primary, is_over) = (&servers[0], AtomicBool::new(false));
    let address = primary.address();
    let filler = Load::new("SET filler:{rand} {x*200} EX 86400")?.connections(4).pipeline(16);
    let filler = filler.at_most_per_second(5000.0).spawn(address)?;
    thread::scope(|scope| {
        let is_over = &is_over;
        let mut workers = vec![scope.spawn(|| connect_and_disconnect(address, is_over))];
        workers.extend(
            [1, 2].map(|seed| scope.spawn(move || send_random_commands(primary, seed, is_over))),
        );

        let (start, mut memory) = (Instant::now(), <[Memory; 2]>::default());
        let watched = (1..=SAMPLES).try_for_each(|sample| {
            thread::sleep((duration * sample / SAMPLES).saturating_sub(start.elapsed()));
            ensure!(workers.iter().all(|worker| !worker.is_finished()), "a client has failed");
            for (memory, server) in memory.iter_mut().zip(servers) {
                memory.sample(server)?;
            }
            if sample % SAMPLES_BETWEEN_CUTS == 0 {
                Client::try_connect(address, Protocol::Resp2)?.ok("CLIENT KILL TYPE replica");
            }
            Ok(())
        });
        is_over.store(true, Relaxed);
        for worker in workers {
            worker.join().map_err(|_| anyhow!("a client has panicked"))??;
        }
        filler.stop()?;
        watched.map(|()| memory)
    })
}

/// Commands of all families, directly, in transactions and in scripts, each round on a new connection.
fn send_random_commands(server: &Process, seed: u64, is_over: &AtomicBool) -> Result<()> {
    let mut load = RandomLoad::new(table::read(server)?, seed)?;
    while !is_over.load(Relaxed) {
        let mut round = load.round();
        // Memory would never fill.
        let flushes = |argument: &Vec<u8>| argument.to_ascii_uppercase().starts_with(b"FLUSH");
        round.retain(|request| !request.argv.iter().any(flushes));
        Client::try_connect(server.address(), Protocol::Resp2)?.try_pipeline(&round)?;
        thread::sleep(PAUSE);
    }
    Ok(())
}

fn connect_and_disconnect(address: SocketAddr, is_over: &AtomicBool) -> Result<()> {
    for request in ABANDONED_REQUESTS.iter().cycle().take_while(|_| !is_over.load(Relaxed)) {
        let mut socket = TcpStream::connect(address)?;
        socket.write_all(request.as_bytes())?;
        thread::sleep(PAUSE);
    }
    Ok(())
}

/// Waits until the replica has everything and neither has an AOF rewrite running or due. After a full
/// sync, the replica has no AOF open until its rewrite starts.
fn settle(primary: &Process, replica: &Process) -> Result<()> {
    let (mut ours, mut theirs) = (replica.client(), primary.client());
    let is_settled = || {
        let has_all = ours.info("master_link_status") == "up"
            && ours.info("master_repl_offset") == theirs.info("master_repl_offset");
        let is_idle = |client: &mut Client| {
            ["aof_rewrite_scheduled", "aof_rewrite_in_progress"]
                .iter()
                .all(|it| client.info(it) == "0")
        };
        (has_all && is_idle(&mut ours) && is_idle(&mut theirs)).then_some(())
    };
    poll(TIMEOUT, is_settled).ok_or_else(|| anyhow!("the replica does not catch up"))
}

fn compare(primary: &Process, replica: &Process) -> Result<()> {
    ensure!(
        replica.client().info("unexpected_error_replies") == "0",
        "the replica has refused a command"
    );
    let [theirs, ours] = [primary, replica].map(|it| Contents::read(it.address(), Times::Exact));
    let (theirs, ours) = (theirs?, ours?);
    if let Some(difference) = ours.difference(&theirs) {
        bail!("the replica differs from its primary in {difference}");
    }
    println!("the replica has the primary's {} keys", ours.len());
    Ok(())
}

fn descriptors(server: &Process) -> usize {
    fs::read_dir(format!("/proc/{}/fd", server.id())).map_or(usize::MAX, Iterator::count)
}

fn percentile_of_quarter(samples: &[u64], quarter: usize, percentile: usize) -> u64 {
    let mut samples = samples.chunks(samples.len() / 4).nth(quarter).unwrap_or_default().to_vec();
    samples.sort_unstable();
    samples[samples.len() * percentile / 100]
}
