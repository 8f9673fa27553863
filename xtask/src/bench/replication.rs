//! Replication: a full sync under writes, and the cost of a replica.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ruddle_bench::{Load, Until};
use ruddle_harness::{Client, poll};

use super::report::significant;
use super::{Bench, Contender, Report, Server, Target, median};

const FLAGS: [&str; 2] = ["--repl-diskless-sync-delay", "0"];
const SYNCED_KEYS: u64 = 4_000_000;
const WRITES_PER_SECOND: f64 = 50_000.0;
const FILL: &str = "SET key:{seq} val:{seq}";
const WRITE: &str = "SET key:{rand} val:{rand}";
const SYNC_TIMEOUT: Duration = Duration::from_secs(600);

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    report.table(bench.columns("Replication", &["Figure", "Target"]));
    let cells = |name: &str, figures: &[f64]| {
        [name.to_owned()].into_iter().chain(figures.iter().map(|&it| significant(it))).collect()
    };
    if bench.wants("Full sync") {
        let syncs = bench.contenders.iter().map(|it| full_sync(bench, it).context(it.name.clone()));
        let (seconds, growth): (Vec<_>, Vec<_>) = syncs.collect::<Result<_>>()?;
        let ratio = seconds[0] / seconds[1];
        report.judged_row(cells("Full sync, seconds", &seconds), ratio, "x", Target::AtMost(1.0));
        let row = cells("Primary's peak memory over its size", &growth);
        report.judged_row(row, growth[0], "x", Target::AtMost(1.25));
    }
    for pipeline in [16, 64] {
        let name = format!("SET, pipeline {pipeline}, thousands a second");
        if bench.wants(&name) {
            let rates = replicated_writes(bench, pipeline)?;
            report.judged_row(cells(&name, &rates), rates[0] / rates[1], "x", Target::AtLeast(1.5));
        }
    }
    Ok(())
}

fn number(client: &mut Client, section: &str, field: &str) -> Option<u64> {
    client.try_info(section, field).ok()?.parse().ok()
}

/// Returns once the replica has all that the primary had when the link came up, or else has now.
fn catch_up(replica: &Server, primary: &Server, mut meanwhile: impl FnMut()) -> Result<()> {
    let (mut replica, mut primary, mut goal) = (replica.client(), primary.client(), None);
    poll(SYNC_TIMEOUT, || {
        meanwhile();
        replica.try_info("replication", "master_link_status").ok().filter(|it| it == "up")?;
        goal = goal.or_else(|| number(&mut primary, "replication", "master_repl_offset"));
        (number(&mut replica, "replication", "master_repl_offset")? >= goal?).then_some(())
    })
    .context("the replica does not catch up")
}

fn follow(replica: &Server, primary: &Server) -> Result<()> {
    replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.address().port())).map(drop)
}

/// The median seconds that a new replica takes, and the most that the primary's memory grows by.
fn full_sync(bench: &Bench, contender: &Contender) -> Result<(f64, f64)> {
    let (primary, keys) = (bench.start(contender, &FLAGS)?, bench.scaled(SYNCED_KEYS));
    primary.fill(FILL, keys)?;
    let load = Load::new(WRITE)?.pipeline(16).keys(keys).at_most_per_second(WRITES_PER_SECOND);
    let (before, mut client) = (primary.resident_bytes()?, primary.client());
    let (mut seconds, mut peak) = (Vec::new(), before);
    for round in 1..=bench.options.rounds.min(3) {
        let replica = Server::start(contender, &FLAGS)?;
        let (writers, started) = (load.spawn(primary.address())?, Instant::now());
        follow(&replica, &primary)?;
        catch_up(&replica, &primary, || {
            // The pages that a forked child no longer shares.
            let copied = number(&mut client, "persistence", "current_cow_size").unwrap_or(0);
            peak = peak.max(primary.resident_bytes().unwrap_or(0) + copied);
        })?;
        seconds.push(started.elapsed().as_secs_f64());
        writers.stop()?;
        ensure!(number(&mut client, "stats", "sync_full") == Some(round), "a sync was repeated");
    }
    Ok((median(seconds), peak as f64 / before as f64))
}

/// Each contender's thousands of writes a second, counted once its replica has applied them.
fn replicated_writes(bench: &Bench, pipeline: usize) -> Result<Vec<f64>> {
    let keys = bench.scaled(1_000_000);
    let load = Load::new(WRITE)?.pipeline(pipeline).keys(keys);
    let mut pairs = Vec::new();
    for contender in &bench.contenders {
        let (primary, replica) = (bench.start(contender, &FLAGS)?, bench.start(contender, &FLAGS)?);
        follow(&replica, &primary)?;
        catch_up(&replica, &primary, || ())?;
        primary.fill(FILL, keys)?;
        catch_up(&replica, &primary, || ())?;
        pairs.push((primary, replica, Vec::new()));
    }
    // Round 0 warms up.
    for round in 0..=bench.options.rounds {
        for (primary, replica, rates) in &mut pairs {
            let started = Instant::now();
            let seen = load.run(primary.address(), Until::Elapsed(bench.turn_length()))?;
            catch_up(replica, primary, || ())?;
            rates.extend(
                (round > 0).then(|| seen.requests as f64 / started.elapsed().as_secs_f64() / 1e3),
            );
        }
    }
    Ok(pairs.into_iter().map(|(_, _, rates)| median(rates)).collect())
}
