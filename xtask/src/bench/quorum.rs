//! Quorum mode: writes beside the safest that a peer offers, reads beside a lone Ruddle, and failover.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ruddle_bench::{Load, Until};
use ruddle_harness::{Client, Process, Protocol, TIMEOUT, poll, request};

use super::report::significant;
use super::{Bench, Report, Target, median};
use crate::quorum::Quorum;

const KEYS: u64 = 100_000;
const WRITES: [(&str, &str); 2] = [
    ("SET", "SET key:{rand} val:{rand}"),
    // Each key is new, so that every lock is granted, and is a write.
    ("SET NX PX", "SET lck:{seq} val:{rand} NX PX 30000"),
];
const FSYNC_ALWAYS: [&str; 6] =
    ["--appendonly", "yes", "--appendfsync", "always", "--repl-diskless-sync-delay", "0"];

/// A load on a server, and the share of its commands that count.
struct Side(SocketAddr, Load, f64);

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    writes(bench, report)?;
    reads(bench, report)?;
    failover(bench, report)
}

/// Starts servers on all cores but the load's.
fn start<T>(bench: &Bench, servers: impl FnOnce() -> Result<T>) -> Result<T> {
    bench.on(&bench.all_cpus[1..], servers)
}

/// A quorum with its leader's address.
fn start_quorum(bench: &Bench) -> Result<(Quorum, SocketAddr)> {
    let quorum = start(bench, || Quorum::start(&bench.ruddle().binary, &[]))?;
    let leader = quorum.members[quorum.await_leader()?].address();
    Ok((quorum, leader))
}

/// The first peer as a primary, and its two replicas.
fn start_replicated(bench: &Bench) -> Result<[Process; 3]> {
    let server = || start(bench, || Process::start(&bench.contenders[1].binary, &FSYNC_ALWAYS));
    let servers = [server()?, server()?, server()?];
    let follow = request!["REPLICAOF", "127.0.0.1", servers[0].address().port()];
    servers[1..].iter().try_for_each(|replica| replica.client().try_ok(&follow).map(drop))?;
    let mut client = servers[0].client();
    let is_synced = || {
        client.try_ok(&request!["SET", "key", 1]).ok()?;
        (*client.try_ok(&request!["WAITAOF", 1, 2, 1000]).ok()?.items().get(1)? == 2).then_some(())
    };
    poll(TIMEOUT, is_synced).context("the replicas do not sync their AOFs")?;
    Ok(servers)
}

fn writes(bench: &Bench, report: &mut Report) -> Result<()> {
    let peer = format!("{} with WAITAOF", bench.contenders[1].name);
    report.table(["Thousands of writes a second", "Quorum", &peer, "Ratio", "Target"]);
    for (name, write) in WRITES {
        for (depth, pipeline) in [("unpipelined", 1), ("pipeline 16", 16)] {
            let name = format!("{name}, {depth}");
            if !bench.wants(&name) {
                continue;
            }
            let ((_quorum, leader), peers) = (start_quorum(bench)?, start_replicated(bench)?);
            // The peer's client waits once for a whole batch, and in the same round trip.
            let waited = format!("{write} ; ").repeat(pipeline) + "WAITAOF 1 1 0";
            // A template has one `{seq}`, so the keys of a batch need another difference.
            let waited =
                (0..pipeline).fold(waited, |it, n| it.replacen("lck:", &format!("l{n:02}:"), 1));
            let (keys, share) = (bench.scaled(KEYS), pipeline as f64 / (pipeline + 1) as f64);
            let ours = Side(leader, Load::new(write)?.pipeline(pipeline).keys(keys), 1.0);
            let theirs = Side(peers[0].address(), Load::new(&waited)?.keys(keys), share);
            compare(bench, report, name, [ours, theirs], 2.0)?;
        }
    }
    Ok(())
}

fn reads(bench: &Bench, report: &mut Report) -> Result<()> {
    let (name, keys) = ("GET, pipeline 16", bench.scaled(KEYS));
    if !bench.wants(name) {
        return Ok(());
    }
    let (_quorum, leader) = start_quorum(bench)?;
    let lone = start(bench, || Process::start(&bench.ruddle().binary, &[]))?;
    for address in [leader, lone.address()] {
        Load::new("SET key:{seq} val:{seq}")?.pipeline(16).run(address, Until::Sent(keys))?;
    }
    let load = Load::new("GET key:{rand}")?.pipeline(16).keys(keys);
    report.table(["Thousands of reads a second", "Quorum", "One server", "Ratio", "Target"]);
    let sides = [leader, lone.address()].map(|address| Side(address, load.clone(), 1.0));
    compare(bench, report, name.into(), sides, 0.7)
}

/// Lets two sides take turns, and judges the ratio of their median rates.
fn compare(
    bench: &Bench,
    report: &mut Report,
    name: String,
    sides: [Side; 2],
    least: f64,
) -> Result<()> {
    let mut players = Vec::new();
    for Side(address, load, share) in sides {
        players.push((load.connect(address)?, share, Vec::new()));
    }
    // Round 0 warms up.
    for round in 0..=bench.options.rounds {
        for (load, share, rates) in &mut players {
            let seen = load.run(Until::Elapsed(bench.turn_length())).context(name.clone())?;
            ensure!(seen.nulls == 0, "{name}: {} requests had no effect", seen.nulls);
            rates.extend((round > 0).then(|| seen.per_second() * *share / 1e3));
        }
    }
    let [ours, theirs] = [0, 1].map(|side| median(players[side].2.iter().copied()));
    let cells = vec![name, significant(ours), significant(theirs)];
    report.judged_row(cells, ours / theirs, "x", Target::AtLeast(least));
    Ok(())
}

fn failover(bench: &Bench, report: &mut Report) -> Result<()> {
    let name = "A write succeeds after the leader is killed";
    if !bench.wants(name) {
        return Ok(());
    }
    let ((mut quorum, _), mut seconds) = (start_quorum(bench)?, Vec::new());
    let write = |member: &Process| {
        let mut client = Client::try_connect(member.address(), Protocol::Resp2).ok()?;
        client.try_ok(&request!["SET", "key", 1]).ok()
    };
    for _ in 0..bench.options.rounds.min(10) {
        let leader = quorum.await_leader()?;
        // The kill comes while the followers hear from the leader all the time.
        let busy = Until::Elapsed(Duration::from_millis(200));
        Load::new(WRITES[0].1)?.keys(100).run(quorum.members[leader].address(), busy)?;
        let killed = Instant::now();
        quorum.members[leader].kill();
        poll(TIMEOUT, || quorum.members.iter().find_map(write))
            .context("no member takes a write")?;
        seconds.push(killed.elapsed().as_secs_f64());
        start(bench, || quorum.restart(leader))?;
    }
    report.table(["Time until", "Median", "Longest", "Target"]);
    let longest = seconds.iter().copied().fold(0.0, f64::max);
    let cells = vec![name.into(), format!("{} s", significant(median(seconds)))];
    report.judged_row(cells, longest, " s", Target::AtMost(1.5));
    Ok(())
}
