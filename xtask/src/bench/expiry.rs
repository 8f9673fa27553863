//! How late keys and fields that nobody asks for are removed and notified, beside many other deadlines.

use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::Result;

use super::report::significant;
use super::{Bench, Report, Server, Target};

const LIMIT_MS: f64 = 200.0;

/// So many keys, and as many fields, expire one after another.
const PROBES: u32 = 50;
const PROBE_GAP: Duration = Duration::from_millis(37);
const FIRST_PROBE: Duration = Duration::from_secs(1);

/// A probe that has not been notified after this long counts as this late.
const PATIENCE: Duration = Duration::from_secs(10);

const FAR_KEYS: &str = "SET key:{seq} val:{seq} EX 100000";

/// Name, the other data, how many times it is sent, and the server's mode.
#[rustfmt::skip]
const CASES: &[(&str, &str, u64, Mode)] = &[
    ("A million hashes with field deadlines", "HSETEX key:{seq} EX 100000 FIELDS 1 field val:{seq}", 1_000_000, Mode::Standalone),
    ("Ten million keys with deadlines", FAR_KEYS, 10_000_000, Mode::Standalone),
    ("A million in a cluster node", FAR_KEYS, 1_000_000, Mode::Cluster),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Standalone,
    Cluster,
}

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let title = format!("Most ms late, up to {}, beside", PATIENCE.as_millis());
    report.table(bench.columns(&title, &["Ruddle", "Target"]));
    for &(name, fill, count, mode) in CASES.iter().filter(|(name, ..)| bench.wants(name)) {
        let mut late_ms = Vec::new();
        for contender in &bench.contenders {
            let is_cluster = if mode == Mode::Cluster { "yes" } else { "no" };
            let server = bench.start(contender, &["--cluster-enabled", is_cluster])?;
            if mode == Mode::Cluster {
                server.run("CLUSTER ADDSLOTSRANGE 0 16383")?;
                while !server.run("CLUSTER INFO")?.text().contains("cluster_state:ok") {
                    thread::sleep(Duration::from_millis(100));
                }
            }
            server.fill(fill, bench.scaled(count))?;
            late_ms.push(most_late(&server)?.as_secs_f64() * 1e3);
        }
        let cells = [name.into()].into_iter().chain(late_ms.iter().map(|&it| significant(it)));
        report.judged_row(cells.collect(), late_ms[0], " ms", Target::AtMost(LIMIT_MS));
    }
    Ok(())
}

fn most_late(server: &Server) -> Result<Duration> {
    server.run("CONFIG SET notify-keyspace-events Exh")?;
    let mut listener = server.client();
    listener.run("PSUBSCRIBE __keyevent@0__:*expired");
    listener.set_timeout(PATIENCE)?;

    let start = SystemTime::UNIX_EPOCH.elapsed()? + FIRST_PROBE;
    let deadline = |probe: u32| start + PROBE_GAP * probe;
    for probe in 0..PROBES {
        let at_ms = deadline(probe).as_millis();
        server.run(&format!("SET string:{probe} value PXAT {at_ms}"))?;
        server.run(&format!("HSETEX hash:{probe} PXAT {at_ms} FIELDS 1 field value"))?;
    }
    let mut most = Duration::ZERO;
    for _ in 0..2 * PROBES {
        let Ok(message) = listener.try_read() else { return Ok(PATIENCE) };
        let key = message.items()[3].text();
        let probe = key.rsplit(':').next().unwrap_or_default().parse()?;
        most = most.max(SystemTime::UNIX_EPOCH.elapsed()?.saturating_sub(deadline(probe)));
        if most >= PATIENCE {
            return Ok(PATIENCE);
        }
    }
    Ok(most)
}
