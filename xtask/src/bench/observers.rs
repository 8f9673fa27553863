//! What one blocked and one tracking client cost everybody else, and what `HOTKEYS` does.

use anyhow::Result;
use ruddle_harness::{Client, wait_until};

use super::report::significant;
use super::turns::{self, Case, Fill};
use super::{Bench, Report, Server, Target};

const SET: &str = "SET key:{rand} val:{rand}";

/// Connects clients that observe keys which the load does not use.
fn observe(server: &Server) -> [Client; 2] {
    let (mut blocked, mut tracking) = (server.client(), server.client());
    blocked.send("BLPOP jobs 0");
    for line in ["HELLO 3", "CLIENT TRACKING ON", "GET settings"] {
        tracking.ok(line);
    }
    wait_until("the client is blocked", || server.client().info_number("blocked_clients") == 1);
    [blocked, tracking]
}

fn track_hot_keys(server: &Server) {
    server.client().ok("HOTKEYS START METRICS 2 CPU NET");
}

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    report.table(["Thousands of requests a second", "Alone", "Observed", "Ratio", "Target"]);
    compare(bench, report, "two clients", observe, 0.97)?;
    compare(bench, report, "HOTKEYS", track_hot_keys, 0.95)
}

/// Compares a server with one on which `observer` has run, and whose result is kept meanwhile.
fn compare<T>(
    bench: &Bench,
    report: &mut Report,
    title: &str,
    observer: fn(&Server) -> T,
    least_ratio: f64,
) -> Result<()> {
    let cases = [("GET", "GET key:{rand}"), ("SET", SET)];
    let cases =
        cases.map(|(command, request)| (format!("{command}, pipeline 64, {title}"), request));
    for (name, request) in cases.iter().filter(|(name, _)| bench.wants(name)) {
        let fill = Fill::Once("SET key:{seq} val:{seq}");
        let case = Case { pipeline: 64, fill, ..Case::new(name, request) };
        let servers = vec![bench.start(bench.ruddle(), &[])?, bench.start(bench.ruddle(), &[])?];
        let _observers = observer(&servers[1]);
        let rates = turns::rates(bench, &case, servers)?;
        let cells = [name.clone(), significant(rates[0]), significant(rates[1])];
        report.judged_row(cells.into(), rates[1] / rates[0], "x", Target::AtLeast(least_ratio));
    }
    Ok(())
}
