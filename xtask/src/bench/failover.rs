//! How long a deployment of one kind takes no writes after its primary is killed.

use std::time::Instant;

use anyhow::{Context, Result};
use ruddle_harness::{Deployment, TIMEOUT, poll, request};

use super::report::significant;
use super::{Bench, Contender, Report, Target, median};

const DOWN_AFTER_MS: u64 = 2000;

/// Seconds from the kill.
struct Times {
    writable: f64,
    replicated: f64,
}

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let mut samples: Vec<Vec<Times>> = bench.contenders.iter().map(|_| Vec::new()).collect();
    for _ in 0..bench.options.rounds.min(5) {
        for (contender, samples) in bench.contenders.iter().zip(&mut samples) {
            samples.push(bench.on(&bench.all_cpus, || fail_over(contender))?);
        }
    }
    report.table(bench.columns("Seconds from the kill until", &["Ratio", "Target"]));
    let mut row = |name: &str, time: fn(&Times) -> f64| {
        let medians: Vec<_> = samples.iter().map(|times| median(times.iter().map(time))).collect();
        let best_peer = medians[1..].iter().copied().fold(f64::INFINITY, f64::min);
        let cells = [name.into()].into_iter().chain(medians.iter().copied().map(significant));
        report.judged_row(cells.collect(), medians[0] / best_peer, "x", Target::AtMost(1.0));
    };
    row("A write succeeds", |times| times.writable);
    row("The other replica follows", |times| times.replicated);
    Ok(())
}

fn fail_over(contender: &Contender) -> Result<Times> {
    let binaries = [&*contender.binary; 3];
    let mut deployment = Deployment::start(&binaries, &binaries)?;
    deployment.set_down_after(DOWN_AFTER_MS)?;
    let killed = Instant::now();
    deployment.servers[0].kill();

    let new = deployment.await_failover(0)?;
    let write = || deployment.servers[new].client().try_ok(&request!["SET", "key", 1]).ok();
    poll(TIMEOUT, write).context("the new primary takes no write")?;
    let writable = killed.elapsed().as_secs_f64();
    deployment.await_following(3 - new, new)?;
    Ok(Times { writable, replicated: killed.elapsed().as_secs_f64() })
}
