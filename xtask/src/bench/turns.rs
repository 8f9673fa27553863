//! Comparing throughput: the servers take turns at the very same requests.
//!
//! A turn is a number of requests rather than a time, so that every server passes through the same
//! states: a faster one does not meet a fuller table. The others are stopped meanwhile, so that
//! none does its background work in another's turn.

use anyhow::{Context, Result};
use ruddle_bench::{Load, Measurement, Until};

use super::chart::Chart;
use super::report::significant;
use super::{Bench, Report, Server, Target, median, profile};

/// One workload.
#[derive(Clone, Copy)]
pub(super) struct Case<'a> {
    pub(super) name: &'a str,
    /// A [template](ruddle_bench::Template), in which `{sha}` stands for the digest of `script`.
    pub(super) request: &'a str,
    pub(super) pipeline: usize,
    /// The bound of `{rand}`, and the number of times that `fill` is sent.
    pub(super) keys: u64,
    pub(super) fill: Fill<'a>,
    pub(super) script: Option<&'a str>,
    pub(super) flags: &'a [&'a str],
    /// The least ratio to the faster peer.
    pub(super) target: f64,
}

/// A template that makes the data for a case.
#[derive(Clone, Copy)]
pub(super) enum Fill<'a> {
    None,
    Once(&'a str),
    /// For a case that uses its data up.
    EachTurn(&'a str),
}

impl<'a> Case<'a> {
    /// At pipeline 16 over a million keys, on an empty server, and no slower than the peers.
    pub(super) const fn new(name: &'a str, request: &'a str) -> Self {
        let (pipeline, keys, fill) = (16, 1_000_000, Fill::None);
        Self { name, request, pipeline, keys, fill, script: None, flags: &[], target: 1.0 }
    }

    /// Gives a new server what the case needs.
    fn prepare(&self, server: &Server, keys: u64) -> Result<Load> {
        if let Fill::Once(template) | Fill::EachTurn(template) = self.fill {
            server.fill(template, keys)?;
        }
        let mut request = self.request.to_owned();
        if let Some(script) = self.script {
            let digest = server.run(&format!("SCRIPT LOAD '{script}'"))?;
            request = request.replace("{sha}", &digest.text());
        }
        Ok(Load::new(&request)?.pipeline(self.pipeline).keys(keys))
    }
}

struct Turn {
    seen: Measurement,
    cpu_ns_per_request: f64,
}

fn take_turn(server: &Server, load: &Load, until: Until) -> Result<Turn> {
    let before = server.cpu_time()?;
    let seen = load.run(server.address(), until)?;
    let cpu = server.cpu_time()?.saturating_sub(before);
    Ok(Turn { cpu_ns_per_request: cpu.as_nanos() as f64 / seen.requests as f64, seen })
}

/// The turns of each contender.
fn measure(bench: &Bench, case: &Case) -> Result<Vec<Vec<Turn>>> {
    let servers = bench.contenders.iter().map(|contender| bench.start(contender, case.flags));
    play(bench, case, servers.collect::<Result<_>>()?)
}

/// The thousands of requests a second of servers that the suite has set up itself.
pub(super) fn rates(bench: &Bench, case: &Case, servers: Vec<Server>) -> Result<Vec<f64>> {
    Ok(play(bench, case, servers)?.iter().map(|turns| rate(turns)).collect())
}

fn rate(turns: &[Turn]) -> f64 {
    median(turns.iter().map(|turn| turn.seen.per_second() / 1e3))
}

fn play(bench: &Bench, case: &Case, servers: Vec<Server>) -> Result<Vec<Vec<Turn>>> {
    let keys = bench.scaled(case.keys);
    let mut players = Vec::new();
    for server in servers {
        let load =
            case.prepare(&server, keys).with_context(|| server.binary().display().to_string())?;
        server.signal("STOP")?;
        players.push((server, load, Vec::new()));
    }
    // Round 0 warms up, and its first turn, which is a peer's, settles the number of requests.
    let (mut until, mut sent) = (Until::Elapsed(bench.turn_length()), 0);
    for round in 0..=bench.options.rounds {
        for place in 1..=players.len() {
            let index = (place + round as usize) % players.len();
            let (server, load, turns) = &mut players[index];
            server.signal("CONT")?;
            if let (Fill::EachTurn(template), 1..) = (case.fill, round) {
                server.fill(template, keys)?;
            }
            let turn = take_turn(server, &load.clone().starting_at(round * sent), until)
                .with_context(|| server.binary().display().to_string())?;
            server.signal("STOP")?;
            sent = turn.seen.requests / load.commands();
            until = Until::Sent(sent);
            turns.extend((round > 0).then_some(turn));
        }
    }
    Ok(players.into_iter().map(|(_, _, turns)| turns).collect())
}

/// Reports each case's throughput, CPU per request and latency, and returns the first as a chart.
pub(super) fn compare(bench: &Bench, report: &mut Report, cases: &[Case]) -> Result<Chart> {
    let mut chart = Chart::new(bench, "Thousands of requests a second, on one core");
    let mut details = Vec::new();
    report.table(bench.columns("Thousands of requests a second", &["Ratio", "Target"]));
    for case in cases.iter().filter(|case| bench.wants(case.name)) {
        if bench.options.profile {
            let server = bench.start(bench.ruddle(), case.flags)?;
            let load = case.prepare(&server, bench.scaled(case.keys))?;
            profile::flame_graph(case.name, &server, &load)?;
            continue;
        }
        let servers = measure(bench, case).context(case.name.to_owned())?;
        let rates: Vec<_> = servers.iter().map(|turns| rate(turns)).collect();
        let cells = [case.name.into()].into_iter().chain(rates.iter().map(|&it| significant(it)));
        let ratio = rates[0] / rates[1..].iter().copied().fold(0.0, f64::max);
        report.judged_row(cells.collect(), ratio, "x", Target::AtLeast(case.target));
        chart.add(case.name, &rates);
        details.push(
            [case.name.into()].into_iter().chain(servers.iter().map(|it| costs(it))).collect(),
        );
    }
    report.table(bench.columns("CPU ns a request; p50 / p99 / p99.9 µs", &[]));
    details.into_iter().for_each(|row: Vec<_>| report.row(row));
    Ok(chart)
}

fn costs(turns: &[Turn]) -> String {
    let cpu = median(turns.iter().map(|turn| turn.cpu_ns_per_request));
    let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|quantile| {
        median(turns.iter().map(|turn| turn.seen.latency(quantile).as_secs_f64() * 1e6))
    });
    format!("{cpu:.0}; {p50:.0} / {p99:.0} / {p999:.0}")
}
