//! Reads while the disk is slow or stalled, and the data changes in every way that cannot wait.
//!
//! The disk is `slow_disk.c`, a library that is preloaded into the server.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, anyhow, ensure};
use ruddle_harness::{TIMEOUT, poll};

use super::large_values::job;
use super::persistence::start_for_saving;
use super::stalls::Watch;
use super::writer::{Source, Writer};
use super::{Bench, Contender, Report, Server, Target};

const JOBS: u64 = 5_000_000;
/// Of each kind: fields of a hash, keys that expire, and keys to evict.
const ITEMS: u64 = 500_000;
const CPU_LIMIT_MS: f64 = 10.0;
/// An executor that waits for the disk uses no CPU, so the wait has a limit too. It leaves room for
/// the pauses of a shared host.
const WAIT_LIMIT_MS: f64 = 100.0;
const SHUTDOWN_LIMIT_SECONDS: f64 = 5.0;

struct Disk {
    name: &'static str,
    file: SlowFile,
    /// Zero is a stall.
    bytes_per_second: u64,
    /// How long each of the six changes is watched.
    stage: Duration,
    shutdown: &'static str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum SlowFile {
    Snapshot,
    Aof,
}

const DISKS: &[Disk] = &[
    Disk {
        name: "A snapshot's disk stalled for a minute",
        file: SlowFile::Snapshot,
        bytes_per_second: 0,
        stage: Duration::from_secs(10),
        shutdown: "SHUTDOWN NOSAVE",
    },
    Disk {
        name: "A snapshot's disk at 30 MB/s",
        file: SlowFile::Snapshot,
        bytes_per_second: 30_000_000,
        stage: Duration::from_secs(2),
        shutdown: "SHUTDOWN SAVE",
    },
    Disk {
        name: "The AOF's sync stalled, under everysec",
        file: SlowFile::Aof,
        bytes_per_second: 0,
        stage: Duration::from_secs(2),
        shutdown: "SHUTDOWN NOSAVE NOW FORCE",
    },
];

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let ruddle = with_slow_disk(bench.ruddle(), folder.path())?;
    for disk in DISKS.iter().filter(|disk| bench.wants(disk.name)) {
        report.table([disk.name, "Longest wait", "Figure", "Target"]);
        measure(bench, report, &ruddle, disk).context(disk.name)?;
    }
    Ok(())
}

/// Builds the library in `folder`, beside a script that starts the contender with it.
fn with_slow_disk(contender: &Contender, folder: &Path) -> Result<Contender> {
    fs::write(folder.join("disk.c"), include_str!("slow_disk.c"))?;
    let flags = ["-shared", "-fPIC", "-O2", "-o", "disk.so", "disk.c"];
    let built = Command::new("cc").args(flags).current_dir(folder).status().context("cc")?;
    ensure!(built.success(), "slow_disk.c does not compile");
    std::os::unix::fs::symlink(fs::canonicalize(&contender.binary)?, folder.join("server"))?;
    let binary = folder.join("start");
    fs::write(
        &binary,
        "#!/bin/sh\nLD_PRELOAD=\"${0%/*}/disk.so\" exec \"${0%/*}/server\" \"$@\"\n",
    )?;
    fs::set_permissions(&binary, fs::Permissions::from_mode(0o755))?;
    Ok(Contender { name: contender.name.clone(), binary })
}

fn measure(bench: &Bench, report: &mut Report, ruddle: &Contender, disk: &Disk) -> Result<()> {
    let flags = ["--rdbcompression", "no", "--auto-aof-rewrite-percentage", "0"];
    let mut server = start_for_saving(bench, ruddle, &flags)?;
    let (items, length) = (bench.scaled(ITEMS), disk.stage.mul_f64(bench.options.scale.min(1.0)));
    // A replica expires nothing, so the keys with a short life stay until it is promoted.
    let mut primary = Writer::connect(&server, Source::Primary)?;
    primary.fill(bench.scaled(JOBS), |n| format!("RPUSH jobs {}", job(n)))?;
    primary.fill(items, |n| format!("HSET hash field:{n} old; SET cached:{n} value EX 86400"))?;
    primary.fill(items, |n| format!("SET brief:{n} value PX {}", length.as_millis()))?;
    slow_down(bench, &server, disk)?;

    let mut longest_wait_ms = 0.0_f64;
    let mut stage = |name: &str, change: &mut (dyn FnMut() -> Result<()> + Send)| {
        ensure!(is_behind(&server, disk)?, "the disk has caught up before: {name}");
        let watch = watch_reads(&server, change).context(name.to_owned())?;
        longest_wait_ms = longest_wait_ms.max(watch.longest_wait_ms());
        watch.report(report, name.to_owned(), CPU_LIMIT_MS);
        Ok(())
    };
    let counts = |field: &str| {
        let is_counted = || server.client().try_info("stats", field).ok().filter(|it| it != "0");
        poll(TIMEOUT, is_counted).map(drop).with_context(|| format!("{field} stays 0"))
    };
    let rest = || thread::sleep(length);

    let mut rng = fastrand::Rng::with_seed(1);
    stage("A primary's stream arrives", &mut || {
        let mut write = || format!("HSET hash field:{} {}", rng.u64(..items), rng.u32(..));
        repeat_for(length, || primary.send((0..100).map(|_| write())).map(drop))
    })?;
    stage("Keys expire", &mut || {
        server.run("REPLICAOF NO ONE")?;
        rest();
        counts("expired_keys")
    })?;
    stage("A BLMOVE is served", &mut || {
        let (mut worker, mut producer) = (server.client(), server.client());
        repeat_for(length, || {
            worker.try_send(&"BLMOVE inbox jobs LEFT RIGHT 0".parse()?)?;
            while producer.try_info("clients", "blocked_clients")? == "0" {}
            producer.try_ok(&"RPUSH inbox job".parse()?)?;
            ensure!(worker.try_read()? == "job", "the job was not moved");
            Ok(())
        })
    })?;
    stage("A script writes an undeclared key", &mut || {
        let mut client = server.client();
        let request = r#"EVAL 'return redis.call("LMOVE", "jobs", "jobs", "LEFT", "RIGHT")' 0"#;
        repeat_for(length, || Ok(client.try_ok(&request.parse()?).map(drop)?))
    })?;
    stage("Keys are evicted", &mut || {
        let limit = server.client().info_number("used_memory") - items * 24;
        server.run(&format!("CONFIG SET maxmemory-policy volatile-random maxmemory {limit}"))?;
        rest();
        counts("evicted_keys")?;
        server.run("CONFIG SET maxmemory 0").map(drop)
    })?;
    stage("FLUSHALL runs", &mut || server.run("FLUSHALL").map(|_| rest()))?;
    let cells = |name: &str| vec![name.to_owned(), String::new()];
    let target = Target::AtMost(WAIT_LIMIT_MS);
    report.judged_row(cells("The longest of those waits"), longest_wait_ms, " ms", target);

    if disk.file == SlowFile::Snapshot {
        server.run("BGSAVE SCHEDULE")?;
    }
    let (started, mut client) = (Instant::now(), server.client());
    client.try_send(&disk.shutdown.parse()?)?;
    ensure!(server.wait().context(disk.shutdown)?.success(), "{} failed", disk.shutdown);
    let (seconds, target) = (started.elapsed().as_secs_f64(), SHUTDOWN_LIMIT_SECONDS);
    report.judged_row(cells(disk.shutdown), seconds, " s", Target::AtMost(target));
    Ok(())
}

/// Makes the disk slow, and gives it work.
fn slow_down(bench: &Bench, server: &Server, disk: &Disk) -> Result<()> {
    let rule = server.folder().join("slow-disk");
    if disk.file == SlowFile::Snapshot {
        // Less data has to keep the disk busy for as long.
        let rate = disk.bytes_per_second as f64 * bench.options.scale.min(1.0);
        fs::write(rule, format!("rdb {rate}"))?;
        return server.run("BGSAVE").map(drop);
    }
    server.run("CONFIG SET appendfsync everysec appendonly yes")?;
    let is_on = || {
        let mut client = server.client();
        let fields = ["aof_rewrite_scheduled", "aof_rewrite_in_progress"];
        fields.iter().all(|field| client.info(field) == "0").then_some(())
    };
    poll(TIMEOUT, is_on).context("the AOF does not start")?;
    Ok(fs::write(rule, "aof 0")?)
}

/// Whether the disk still has work to do. A stalled sync has until the end.
fn is_behind(server: &Server, disk: &Disk) -> Result<bool> {
    Ok(disk.file == SlowFile::Aof
        || server.client().try_info("persistence", "rdb_bgsave_in_progress")? == "1")
}

/// Reads back to back for as long as `change` runs.
fn watch_reads<'a>(
    server: &'a Server,
    change: &mut (dyn FnMut() -> Result<()> + Send),
) -> Result<Watch<'a>> {
    let mut watch = Watch::new(server)?;
    thread::scope(|scope| {
        let change = scope.spawn(change);
        watch.repeat("LINDEX jobs 0", || Ok(change.is_finished()))?;
        change.join().map_err(|_| anyhow!("the writer's thread panicked"))?
    })?;
    Ok(watch)
}

fn repeat_for(length: Duration, mut step: impl FnMut() -> Result<()>) -> Result<()> {
    let started = Instant::now();
    while started.elapsed() < length {
        step()?;
    }
    Ok(())
}
