//! Atomic slot migration between two nodes of one kind, while a client writes to one of the slots.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ruddle_harness::cluster::{self, Router};
use ruddle_harness::{Peer, Process, Reply, poll, request};

use super::report::significant;
use super::{Bench, Contender, Report, Server, Target, median};

/// The slots go back and forth, and the median time counts.
const MOVES: usize = 3;
const TIME_LIMIT: Duration = Duration::from_secs(600);
const PROBE_PERIOD: Duration = Duration::from_millis(1);

/// With the twelve digits of a number, a hundred bytes.
const TEXT: &str =
    "token=8f14e45fceea167a5a36dedd4bea2543,queue=default,class=SendReceipt,retries=3,v=1,id=";

/// A name, what adds an item but for its text, and the number of items.
const CASES: &[(&str, &str, u64)] = &[
    ("A list of 1 GB", "RPUSH b", 10_000_000),
    ("A hash of 1 GB", "HSET b field:{seq}", 8_500_000),
    ("Two million strings", "SET key:{seq}", 2_000_000),
];

struct Figures {
    seconds: f64,
    longest_wait_ms: f64,
}

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let peer = Contender::peer(Path::new(Peer::Redis88.name()))?;
    let mut waits = Vec::new();
    report.table(["Seconds to move", "Ruddle", &peer.name, "Ratio", "Target"]);
    for &(name, add, items) in CASES.iter().filter(|case| bench.wants(case.0)) {
        let fill =
            |server: &Server| server.fill(&format!("{add} {TEXT}{{seq}}"), bench.scaled(items));
        let ours = measure(bench, bench.ruddle(), fill).context(name)?;
        let theirs = measure(bench, &peer, fill).context(name)?;
        let cells = vec![name.into(), significant(ours.seconds), significant(theirs.seconds)];
        report.judged_row(cells, theirs.seconds / ours.seconds, "x", Target::AtLeast(2.0));
        waits.push((name, ours.longest_wait_ms, theirs.longest_wait_ms));
    }
    report.table(["The longest wait of a client", &peer.name, "Ruddle", "Target"]);
    for (name, ours, theirs) in waits {
        let cells = vec![name.into(), format!("{} ms", significant(theirs))];
        report.judged_row(cells, ours, " ms", Target::AtMost(100.0));
    }
    Ok(())
}

fn measure(
    bench: &Bench,
    contender: &Contender,
    fill: impl Fn(&Server) -> Result<()>,
) -> Result<Figures> {
    let flags =
        ["--cluster-enabled", "yes", "--cluster-allow-replica-migration", "no", "--save", ""];
    let start = || bench.on(&bench.all_cpus, || Server::start(contender, &flags));
    let nodes = [start()?, start()?];
    nodes[0].run("CLUSTER ADDSLOTSRANGE 0 16383")?;
    for (node, epoch) in nodes.iter().zip(1..) {
        node.run(&format!("CLUSTER SET-CONFIG-EPOCH {epoch}"))?;
    }
    cluster::meet(&nodes[1], &nodes[0]);
    cluster::wait_for_agreement(nodes.iter().map(|node| &**node));
    fill(&nodes[0])?;
    // A node that lost its last slot would become a replica, so each keeps one.
    move_slots(&nodes[0], &nodes[1], "16382 16382")?;

    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        let (mut writer, is_done) = (Router::new(nodes[0].address()), &is_done);
        let mut probes = vec![scope.spawn(move || {
            longest_wait(is_done, || drop(writer.call(&request!["INCR", "{b}count"])))
        })];
        probes.extend(nodes.iter().map(|node| node.client()).map(|mut client| {
            scope.spawn(move || longest_wait(is_done, || drop(client.ok("PING"))))
        }));
        let moves = (0..MOVES).map(|it| move_slots(&nodes[it % 2], &nodes[1 - it % 2], "0 16381"));
        let seconds = moves.collect::<Result<Vec<_>>>();
        is_done.store(true, Relaxed);
        let waits = probes.into_iter().map(|probe| probe.join().expect("a probe has failed"));
        let longest_wait_ms = waits.max().unwrap_or_default().as_secs_f64() * 1000.0;
        Ok(Figures { seconds: median(seconds?), longest_wait_ms })
    })
}

fn longest_wait(is_done: &AtomicBool, mut ask: impl FnMut()) -> Duration {
    let mut longest = Duration::ZERO;
    while !is_done.load(Relaxed) {
        let started = Instant::now();
        ask();
        longest = longest.max(started.elapsed());
        thread::sleep(PROBE_PERIOD);
    }
    longest
}

/// Returns the seconds until the target owned the slots, once the source has also freed their keys.
fn move_slots(source: &Process, target: &Process, slots: &str) -> Result<f64> {
    let id = target.client().ok(&format!("CLUSTER MIGRATION IMPORT {slots}")).text();
    let await_end = |node: &Process| {
        let mut client = node.client();
        let task = poll(TIME_LIMIT, || {
            let task =
                client.ok(&format!("CLUSTER MIGRATION STATUS ID {id}")).items().first()?.clone();
            (task.field("end_time")?.integer() > 0).then_some(task)
        });
        task.context("the migration does not end")
    };
    let task = await_end(target)?;
    ensure!(task.field("state").is_some_and(|it| it.text() == "completed"), "{task:?}");
    await_end(source)?;
    let mut client = source.client();
    let is_trimmed = || {
        let is_running = cluster::info(source, "cluster_slot_migration_active_trim_running") != "0";
        (!is_running && client.info_number("lazyfree_pending_objects") == 0).then_some(())
    };
    poll(TIME_LIMIT, is_trimmed).context("the source keeps its keys")?;
    let time_ms = |name| task.field(name).map_or(0, Reply::integer);
    Ok((time_ms("end_time") - time_ms("start_time")).max(1) as f64 / 1000.0)
}
