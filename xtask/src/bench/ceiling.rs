//! What the executor could do behind more I/O threads than this machine has cores for.

use std::process::Command;

use anyhow::{Result, ensure};

use super::program::build_bench;
use super::{Bench, Report, Target, median};

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let mut executor = Command::new(build_bench(bench, "executor")?);
    // `ruddle-server` puts its heap on huge pages; this has the C library's allocator do so.
    executor.env("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1");
    let output = bench.on(&[bench.server_cpu], || Ok(executor.output()?))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let rates = String::from_utf8(output.stdout)?
        .lines()
        .map(str::parse)
        .collect::<Result<Vec<f64>, _>>()?;
    report.table(["Simulated: the executor alone", "Millions a second", "Target"]);
    let case = vec!["Unpipelined GET from 500 connections".into()];
    report.judged_row(case, median(rates) / 1e6, "", Target::AtLeast(5.0));
    Ok(())
}
