//! What cluster mode costs: one node that owns every slot, beside the same program on its own.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use ruddle_harness::{cluster, wait_until};

use super::report::significant;
use super::turns::{self, Case, Fill};
use super::{Bench, Contender, Report, Server, Target};

/// For a server to finish resizing its tables.
const RESIZE_WAIT: Duration = Duration::from_secs(1);

const SET: &str = "SET key:{seq} val:{seq}";

fn start_node(bench: &Bench, contender: &Contender) -> Result<Server> {
    let server = bench.start(contender, &["--cluster-enabled", "yes"])?;
    server.run("CLUSTER ADDSLOTSRANGE 0 16383")?;
    wait_until("the node serves", || cluster::info(&server, "cluster_state") == "ok");
    Ok(server)
}

/// Ruddle standalone, Ruddle as a node, and each peer as a node.
fn start_all(bench: &Bench) -> Result<Vec<Server>> {
    let nodes = bench.contenders.iter().map(|contender| start_node(bench, contender));
    [bench.start(bench.ruddle(), &[])].into_iter().chain(nodes).collect()
}

fn table(bench: &Bench, report: &mut Report, title: &str) {
    let mut columns = bench.columns(title, &["Ratio", "Target"]);
    columns.insert(1, "Ruddle, standalone".into());
    report.table(columns);
}

fn row(report: &mut Report, name: &str, figures: &[f64], target: Target) {
    let cells = [name.into()].into_iter().chain(figures.iter().map(|&it| significant(it)));
    report.judged_row(cells.collect(), figures[1] / figures[0], "x", target);
}

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    throughput(bench, report)?;
    memory(bench, report)
}

fn throughput(bench: &Bench, report: &mut Report) -> Result<()> {
    let case = |name, request, pipeline| Case {
        pipeline,
        fill: Fill::Once(SET),
        ..Case::new(name, request)
    };
    let (get, set) = ("GET key:{rand}", "SET key:{rand} val:{rand}");
    let cases = [
        case("GET, pipeline 16", get, 16),
        case("SET, pipeline 16", set, 16),
        case("GET, pipeline 64", get, 64),
        case("SET, pipeline 64", set, 64),
    ];
    table(bench, report, "Thousands of requests a second");
    for case in cases.iter().filter(|case| bench.wants(case.name)) {
        row(
            report,
            case.name,
            &turns::rates(bench, case, start_all(bench)?)?,
            Target::AtLeast(0.9),
        );
    }
    Ok(())
}

/// Tables double at other sizes when there is one for each slot, so one number of keys would not tell.
/// What a node holds before its first key counts too.
fn memory(bench: &Bench, report: &mut Report) -> Result<()> {
    table(bench, report, "Bytes a key");
    for keys in [1_000_000, 1_500_000, 2_000_000].map(|keys| bench.scaled(keys)) {
        let name = format!("Memory at {keys} strings");
        if !bench.wants(&name) {
            continue;
        }
        let servers = start_all(bench)?;
        servers.iter().try_for_each(|server| server.fill(SET, keys))?;
        thread::sleep(RESIZE_WAIT);
        let programs = [bench.ruddle()].into_iter().chain(&bench.contenders);
        let cost = |(server, program): (&Server, &Contender)| {
            let idle = bench.start(program, &[])?.resident_bytes()?;
            Ok(server.resident_bytes()?.saturating_sub(idle) as f64 / keys as f64)
        };
        let bytes = servers.iter().zip(programs).map(cost).collect::<Result<Vec<_>>>()?;
        row(report, &name, &bytes, Target::AtMost(1.1));
    }
    Ok(())
}
