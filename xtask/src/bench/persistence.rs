//! Saving under load, loading, and the cost of the AOF.

use std::fs;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ruddle_bench::Load;
use ruddle_harness::{Client, Process};

use super::report::significant;
use super::server::Contender;
use super::turns::{self, Case};
use super::{Bench, Report, Server, Target, median};

const KEYS: u64 = 4_000_000;
const ROUNDS: usize = 3;

/// A hundred bytes, of which about half repeat, as in a small record.
const VALUE: &str = "user={rand};session={rand};cart={rand};seen={rand};state=active;plan=premium";

const EVERY_SECOND: &[&str] =
    &["--appendonly", "yes", "--appendfsync", "everysec", "--auto-aof-rewrite-percentage", "0"];

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    // Targets are set against the first peer.
    let pair = &bench.contenders[..2];
    let header = |first| [first, pair[0].name.as_str(), pair[1].name.as_str(), "Figure", "Target"];
    if bench.wants("save and load") {
        report.table(header("BGSAVE under writes, and loading"));
        save_and_load(bench, report, pair)?;
    }
    let case = |name, pipeline| Case {
        pipeline,
        flags: EVERY_SECOND,
        target: 1.8,
        ..Case::new(name, "SET key:{rand} val:{rand}")
    };
    let cases = [case("SET with AOF, pipeline 16", 16), case("SET with AOF, pipeline 64", 64)];
    turns::compare(bench, report, &cases).map(drop)
}

fn cells(name: &str, figures: [f64; 2]) -> Vec<String> {
    [name.into()].into_iter().chain(figures.map(significant)).collect()
}

/// The executor has a core to itself, or its pauses would be the time slices of whatever shared it.
/// The thread or child that saves has a third core if there is one, and else the load's.
pub(super) fn start_for_saving(
    bench: &Bench,
    contender: &Contender,
    flags: &[&str],
) -> Result<Server> {
    let spare = bench.all_cpus.iter().find(|it| ![bench.server_cpu, bench.load_cpu].contains(it));
    let [own, other] = [&bench.server_cpu, spare.unwrap_or(&bench.load_cpu)].map(usize::to_string);
    let cpus = ["--server_cpulist", &own, "--bio_cpulist", &other, "--bgsave_cpulist", &other];
    bench.on(&bench.all_cpus, || Server::start(contender, &[&cpus, flags].concat()))
}

/// One background save.
struct Save {
    seconds: f64,
    /// The most memory that the server and any child held, over what it held before.
    growth: f64,
    /// The longest that the server says it stopped for the save: its fork, or one of its slices.
    pause_ms: f64,
    longest_wait_ms: f64,
    thousands_of_writes: f64,
}

fn save_and_load(bench: &Bench, report: &mut Report, pair: &[Contender]) -> Result<()> {
    let (keys, dump) = (bench.scaled(KEYS), tempfile::NamedTempFile::new()?);
    let mut saves = Vec::new();
    for contender in pair {
        let server = start_for_saving(bench, contender, &[])?;
        server.fill(&format!("SET key:{{seq}} {VALUE}"), keys)?;
        let load = Load::new(&format!("SET key:{{rand}} {VALUE}"))?.pipeline(16).keys(keys);
        saves.push((0..ROUNDS).map(|_| save(&server, &load)).collect::<Result<Vec<_>>>()?);
        fs::copy(server.folder().join("dump.rdb"), dump.path())?;
    }
    let of = |figure: fn(&Save) -> f64| [0, 1].map(|side| median(saves[side].iter().map(figure)));
    let growth = of(|save| save.growth);
    let row = cells("Peak memory over memory before", growth);
    report.judged_row(row, growth[0], "x", Target::AtMost(1.15));
    let mut ratio_row = |name, figures: [f64; 2], limit| {
        report.judged_row(
            cells(name, figures),
            figures[0] / figures[1],
            "x",
            Target::AtMost(limit),
        );
    };
    ratio_row("Longest pause, ms", of(|save| save.pause_ms), 0.2);
    ratio_row("Seconds to save", of(|save| save.seconds), 1.0);
    for (name, figures) in [
        ("Longest wait of a writer, ms", of(|save| save.longest_wait_ms)),
        ("Thousands of writes a second meanwhile", of(|save| save.thousands_of_writes)),
    ] {
        report.row(cells(name, figures).into_iter().chain([String::new(), String::new()]));
    }

    // Both load the peer's file.
    let mut loads = [Vec::new(), Vec::new()];
    for side in [0, 1].repeat(ROUNDS) {
        let folder = tempfile::tempdir()?;
        fs::copy(dump.path(), folder.path().join("dump.rdb"))?;
        let started = Instant::now();
        let start = || Process::start_in(folder, &pair[side].binary, &[]);
        let server = bench.on(&bench.all_cpus, start)?;
        loads[side].push(started.elapsed().as_secs_f64());
        ensure!(server.client().run("DBSIZE") == keys as i64, "keys are missing after the load");
    }
    let seconds = loads.map(median);
    let row = cells("Seconds to start and load", seconds);
    report.judged_row(row, seconds[1] / seconds[0], "x", Target::AtLeast(1.5));
    Ok(())
}

fn save(server: &Server, load: &Load) -> Result<Save> {
    let client = &mut server.client();
    // Resets the peak to what is resident now.
    fs::write(format!("/proc/{}/clear_refs", server.id()), "5")?;
    let (before, writers) = (server.resident_bytes()?, load.spawn(server.address())?);
    let seconds = background_save(client)?.as_secs_f64();
    let seen = writers.stop()?;
    let peak = server.status_bytes("VmHWM")? + client.info_number("rdb_last_cow_size");
    let slice_us = client.try_info("persistence", "snapshot_longest_pause_usec").ok();
    let pause_us = slice_us.unwrap_or_else(|| client.info("latest_fork_usec"));
    Ok(Save {
        seconds,
        growth: peak as f64 / before as f64,
        pause_ms: pause_us.parse::<f64>()? / 1e3,
        longest_wait_ms: seen.latency(1.0).as_secs_f64() * 1e3,
        thousands_of_writes: seen.per_second() / 1e3,
    })
}

pub(super) fn background_save(client: &mut Client) -> Result<Duration> {
    let started = Instant::now();
    client.try_ok(&"BGSAVE".parse()?)?;
    while client.try_info("persistence", "rdb_bgsave_in_progress")? != "0" {
        thread::sleep(Duration::from_millis(10));
    }
    ensure!(client.info("rdb_last_bgsave_status") == "ok", "the save failed");
    Ok(started.elapsed())
}
