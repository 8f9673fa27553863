//! What a server costs when it does nothing, and what I/O threads take off the executor.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ruddle_bench::{Load, Until};
use ruddle_harness::{Client, Protocol, request};

use super::report::significant;
use super::{Bench, Report, Server, Target, median};

const IDLE_TIME: Duration = Duration::from_secs(3);

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    if bench.wants("idle") {
        idle(bench, report)?;
    }
    if bench.wants("io-threads") {
        io_threads(bench, report)?;
    }
    Ok(())
}

fn idle(bench: &Bench, report: &mut Report) -> Result<()> {
    let count = bench.scaled(10_000);
    let (mut bytes, mut percents) = (Vec::new(), Vec::new());
    for contender in &bench.contenders {
        let server = bench.start(contender, &["--maxclients", &(count + 100).to_string()])?;
        server.run("GET key")?;
        let before = server.resident_bytes()?;
        let connect = |_| {
            let mut client = Client::try_connect(server.address(), Protocol::Resp2)?;
            client.try_ok(&request!["GET", "key"]).map(|_| client)
        };
        let clients = (0..count).map(connect).collect::<Result<Vec<_>, _>>();
        let _clients = clients.with_context(|| format!("try ulimit -n {}", 2 * count))?;

        let (cpu, start) = (server.cpu_time()?, Instant::now());
        thread::sleep(IDLE_TIME);
        percents.push(100.0 * (server.cpu_time()? - cpu).div_duration_f64(start.elapsed()));
        bytes.push(server.resident_bytes()?.saturating_sub(before) as f64 / count as f64);
    }
    let peers = bench.contenders[1..].iter().map(|peer| peer.name.clone());
    let title = format!("With {count} idle connections");
    report.table([title].into_iter().chain(peers).chain(["Ruddle", "Target"].map(Into::into)));
    for (name, figures, unit, limit) in
        [("Bytes a connection", bytes, "", 2000.0), ("CPU, of one core", percents, "%", 1.0)]
    {
        let peers = figures[1..].iter().map(|&it| format!("{}{unit}", significant(it)));
        let cells = [name.into()].into_iter().chain(peers).collect();
        report.judged_row(cells, figures[0], unit, Target::AtMost(limit));
    }
    Ok(())
}

fn io_threads(bench: &Bench, report: &mut Report) -> Result<()> {
    let keys = bench.scaled(1_000_000);
    let start = |threads: &str| {
        let start = || Server::start(bench.ruddle(), &["--io-threads", threads]);
        let server = bench.on(&bench.all_cpus[1..], start)?;
        server.fill("SET key:{seq} val:{seq}", keys).map(|()| (server, Vec::new()))
    };
    let (mut servers, load) = ([start("1")?, start("2")?], Load::new("GET key:{rand}")?.keys(keys));
    for _ in 0..bench.options.rounds {
        for (server, turns) in &mut servers {
            let executor = server.executor_clock()?;
            let before = executor.read()?;
            let seen = load.run(server.address(), Until::Elapsed(bench.turn_length()))?;
            turns.push((executor.read()? - before).as_nanos() as f64 / seen.requests as f64);
        }
    }
    let [one, two] = servers.map(|(_, turns)| median(turns));
    report.table(["Executor's CPU, ns", "`io-threads 1`", "`io-threads 2`", "Ratio", "Target"]);
    let cells = vec!["GET, unpipelined".into(), significant(one), significant(two)];
    report.judged_row(cells, two / one, "x", Target::AtMost(1.0 / 3.0));
    Ok(())
}
