//! The longest that big jobs hold the loop.
//!
//! One client sends requests back to back, so each of its round trips spans a whole turn of the loop
//! or more. No turn in it has used more CPU than the executor did over the round trip, nor more than
//! the time that passed; the smaller of the two is what counts.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use ruddle_bench::{Load, Until};

use super::report::significant;
use super::server::ThreadClock;
use super::{Bench, Report, Server, Target};

const LIMIT_MS: f64 = 5.0;
/// How long to go on watching before asking whether the job is done.
const STRETCH: Until = Until::Elapsed(Duration::from_millis(200));
const TIMEOUT: Duration = Duration::from_secs(120);

const HASH: &str = "HSET big fld:{seq} val:{seq}";

/// Name, fill, and a request that removes the collection and may be repeated.
const REMOVALS: &[(&str, &str, &str)] = &[
    ("Deleting a hash", HASH, "DEL big"),
    ("Overwriting a hash", HASH, "SET big value"),
    ("Expiring a hash", HASH, "PEXPIRE big 50 NX"),
    ("Deleting a set", "SADD big mem:{seq}", "DEL big"),
    ("Deleting a sorted set", "ZADD big {seq} mem:{seq}", "DEL big"),
    ("Deleting a list", "RPUSH big val:{seq}", "DEL big"),
    ("Deleting a stream", "XADD big * field val:{seq}", "DEL big"),
];

pub(super) struct Watch<'a> {
    server: &'a Server,
    executor: ThreadClock,
    longest_cpu: Duration,
    longest_wait: Duration,
}

impl<'a> Watch<'a> {
    pub(super) fn new(server: &'a Server) -> Result<Self> {
        let (longest_cpu, longest_wait) = Default::default();
        Ok(Self { server, executor: server.executor_clock()?, longest_cpu, longest_wait })
    }

    fn send(&mut self, load: Load, until: Until) -> Result<()> {
        let mut last = (Instant::now(), self.executor.read()?);
        let seen = load.connections(1).run_observed(self.server.address(), until, &mut || {
            let now = (Instant::now(), self.executor.read()?);
            self.longest_cpu = self.longest_cpu.max((now.0 - last.0).min(now.1 - last.1));
            last = now;
            Ok(())
        })?;
        self.longest_wait = self.longest_wait.max(seen.latency(1.0));
        Ok(())
    }

    /// Repeats `request` until `is_done`.
    pub(super) fn repeat(
        &mut self,
        request: &str,
        is_done: impl Fn() -> Result<bool>,
    ) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < TIMEOUT {
            self.send(Load::new(request)?, STRETCH)?;
            if is_done()? {
                return Ok(());
            }
        }
        anyhow::bail!("the job has not ended after {TIMEOUT:?}")
    }

    pub(super) fn longest_wait_ms(&self) -> f64 {
        self.longest_wait.as_secs_f64() * 1e3
    }

    pub(super) fn report(self, report: &mut Report, name: String, cpu_limit_ms: f64) {
        let [wait, cpu] = [self.longest_wait, self.longest_cpu].map(|it| it.as_secs_f64() * 1e3);
        let cells = vec![name, format!("{} ms", significant(wait))];
        report.judged_row(cells, cpu, " ms", Target::AtMost(cpu_limit_ms));
    }
}

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let (million, ten_million) = (bench.scaled(1_000_000), bench.scaled(10_000_000));
    let millions = |count: u64| format!("{} million", count as f64 / 1e6);
    report.table(["Job", "Longest wait", "Most CPU in a turn", "Target"]);

    if bench.wants("Growing") {
        let server = bench.start(bench.ruddle(), &[])?;
        let mut watch = Watch::new(&server)?;
        watch
            .send(Load::new("SET key:{seq} val:{seq}")?.pipeline(100), Until::Sent(ten_million))?;
        watch.report(report, format!("Growing to {} keys", millions(ten_million)), LIMIT_MS);
    }

    if bench.wants("keys expiring at once") {
        let server = bench.start(bench.ruddle(), &[])?;
        let deadline = SystemTime::UNIX_EPOCH.elapsed()? + Duration::from_secs(4);
        server
            .fill(&format!("SET key:{{seq}} val:{{seq}} PXAT {}", deadline.as_millis()), million)?;
        ensure!(SystemTime::UNIX_EPOCH.elapsed()? < deadline, "the keys expired as they were set");
        let mut watch = Watch::new(&server)?;
        watch.repeat("PING", || Ok(server.run("DBSIZE")?.integer() == 0))?;
        watch.report(report, format!("{} keys expiring at once", millions(million)), LIMIT_MS);
    }

    for &(name, fill, request) in REMOVALS.iter().filter(|(name, ..)| bench.wants(name)) {
        let server = bench.start(bench.ruddle(), &[])?;
        server.fill(fill, ten_million)?;
        let mut watch = Watch::new(&server)?;
        watch.repeat(request, || {
            Ok(server.client().try_info("memory", "lazyfreed_objects")? != "0")
        })?;
        watch.report(report, format!("{name} of {}", millions(ten_million)), LIMIT_MS);
    }
    Ok(())
}
