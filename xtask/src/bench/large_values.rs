//! One large value that is written at full speed while it is saved.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use fastrand::Rng;
use ruddle_harness::{Peer, TIMEOUT, poll};

use super::persistence::{background_save, start_for_saving};
use super::report::significant;
use super::writer::{Source, Writer};
use super::{Bench, Contender, Report, Server, Target, median};

const MEMBERS: u64 = 5_000_000;
const SAVES: usize = 5;
const PIPELINE: usize = 16;
const LIMIT_MS: f64 = 10.0;
/// Five million bits this far apart make a bitmap of 512 MB.
const BIT_SPACING: u64 = 858;
/// Redis's longest wait is its fork. Its saves are ended after this time, which can only flatter it.
const PEER_SAVE: Duration = Duration::from_millis(400);

/// The primary comes first, since it loads the value.
const SOURCES: [Source; 3] = [Source::Primary, Source::Client, Source::Script];

struct Value {
    name: &'static str,
    /// Adds the member with this number.
    add: fn(u64) -> String,
    /// Changes the value and keeps its size, given that size.
    change: fn(&mut Rng, u64) -> String,
}

const VALUES: &[Value] = &[
    Value {
        name: "List",
        add: |n| format!("RPUSH big {}", job(n)),
        change: |rng, len| format!("RPUSH big {}; LPOP big", job(rng.u64(..len))),
    },
    Value {
        name: "Hash",
        add: |n| format!("HSET big field:{n} value:{n:010}"),
        change: |rng, len| format!("HSET big field:{} value:{:010}", rng.u64(..len), rng.u32(..)),
    },
    Value {
        name: "Set",
        add: |n| format!("SADD big member:{n}"),
        change: |rng, len| format!("SREM big member:{0}; SADD big member:{0}", rng.u64(..len)),
    },
    Value {
        name: "Sorted set",
        add: |n| format!("ZADD big {} member:{n}", Rng::with_seed(n).u32(..)),
        change: |rng, len| format!("ZADD big {} member:{}", rng.u32(..), rng.u64(..len)),
    },
    Value {
        name: "Stream",
        add: |n| format!("XADD big * event {n:016}"),
        change: |rng, len| format!("XADD big MAXLEN ~ {len} * event {:016}", rng.u32(..)),
    },
    Value {
        name: "Bitmap",
        add: |n| format!("SETBIT big {} 1", n * BIT_SPACING),
        change: |rng, len| format!("SETBIT big {} {}", rng.u64(..len * BIT_SPACING), rng.u8(..2)),
    },
];

/// A hundred bytes, of which about half repeat from job to job.
pub(super) fn job(number: u64) -> String {
    let token = Rng::with_seed(number).u128(..);
    format!("id={number:012},token={token:032x},queue=default,class=SendReceipt,retries=3,v=1")
}

/// The medians of one writer's saves.
struct Figures {
    longest_wait_ms: f64,
    /// The most that was resident, over what was before the first save.
    growth: f64,
}

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let peer = Contender::peer(Path::new(Peer::Redis88.name()))?;
    let mut memory = Vec::new();
    report.table(["The writer's longest wait during BGSAVE", &peer.name, "Ruddle", "Target"]);
    for value in VALUES.iter().filter(|value| bench.wants(value.name)) {
        let ours = measure(bench, bench.ruddle(), value, |server| {
            background_save(&mut server.client()).map(drop)
        });
        let ours = ours.context(value.name)?;
        let theirs = measure(bench, &peer, value, begin_and_end_save).context(value.name)?;
        for ((source, ours), theirs) in SOURCES.iter().zip(ours).zip(theirs) {
            let name = format!("{}, by {}", value.name, source.name());
            let cells = vec![name.clone(), format!("{} ms", significant(theirs.longest_wait_ms))];
            let target = Target::AtMost(theirs.longest_wait_ms.min(LIMIT_MS));
            report.judged_row(cells, ours.longest_wait_ms, " ms", target);
            memory.push((name, ours.growth));
        }
    }
    report.table(["Peak memory over memory before", "Ruddle", "Target"]);
    for (name, growth) in memory {
        report.judged_row(vec![name], growth, "x", Target::AtMost(1.15));
    }
    Ok(())
}

/// The figures of each of [`SOURCES`].
fn measure(
    bench: &Bench,
    contender: &Contender,
    value: &Value,
    save: fn(&Server) -> Result<()>,
) -> Result<Vec<Figures>> {
    let (server, len) = (start_for_saving(bench, contender, &[])?, bench.scaled(MEMBERS));
    let (mut rng, mut before, mut figures) = (Rng::with_seed(1), 0, Vec::new());
    for source in SOURCES {
        let mut writer = Writer::connect(&server, source)?;
        if source == Source::Primary {
            writer.fill(len, value.add)?;
            ensure!(server.run("EXISTS big")?.integer() == 1, "the value was not made");
            before = server.resident_bytes()?;
        }
        let (mut waits_ms, mut peaks) = (Vec::new(), Vec::new());
        for _ in 0..SAVES {
            // Resets the peak to what is resident now.
            fs::write(format!("/proc/{}/clear_refs", server.id()), "5")?;
            let batch = || writer.send((0..PIPELINE).map(|_| (value.change)(&mut rng, len)));
            waits_ms.push(longest_during(|| save(&server), batch)?.as_secs_f64() * 1e3);
            peaks.push(server.status_bytes("VmHWM")? as f64 / before as f64);
        }
        figures.push(Figures { longest_wait_ms: median(waits_ms), growth: median(peaks) });
    }
    Ok(figures)
}

/// Repeats `batch` from before `job` starts until it has ended, and returns the longest.
fn longest_during(
    job: impl FnOnce() -> Result<()> + Send,
    mut batch: impl FnMut() -> Result<Duration>,
) -> Result<Duration> {
    batch()?;
    thread::scope(|scope| {
        let job = scope.spawn(job);
        let mut longest = batch()?;
        while !job.is_finished() {
            longest = longest.max(batch()?);
        }
        job.join().map_err(|_| anyhow!("the save's thread panicked"))?.map(|()| longest)
    })
}

/// Lets Redis save for [`PEER_SAVE`], then ends its child as Redis itself would.
fn begin_and_end_save(server: &Server) -> Result<()> {
    let mut client = server.client();
    client.try_ok(&"BGSAVE".parse()?)?;
    let mut has_ended =
        || client.try_info("persistence", "rdb_bgsave_in_progress").ok().filter(|it| it == "0");
    if poll(PEER_SAVE, &mut has_ended).is_none() {
        let log = server.log();
        let (_, rest) = log.rsplit_once("saving started by pid ").context("no child is logged")?;
        let child: u32 = rest.lines().next().unwrap_or_default().parse()?;
        Command::new("kill").args(["-USR1", &child.to_string()]).status()?;
    }
    poll(TIMEOUT, has_ended).map(drop).context("the save does not end")
}
