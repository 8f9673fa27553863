//! `cargo xtask conformance`: runs the Tcl suite of Redis 7.2.4, each unit against a new server.
//!
//! The suite is not ours and stays outside the repository. docs/conformance.md names each test that
//! is known not to pass; any other failure fails the run.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use ruddle_harness::{Process, Profile, workspace_root};

use crate::{Subject, tools};

const PAGE: &str = "docs/conformance.md";

/// The section of the page whose tests would spoil the rest of their unit by failing midway.
const SKIPPED_HEADING: &str = "Tests that are skipped";
const FAILING_HEADING: &str = "Tests that fail";

/// A unit in which no test ends for this long has hung.
const STALL_SECS: &str = "180";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Only these units, such as `type/list` or `expire`
    units: Vec<String>,
    /// A checkout of Redis 7.2.4
    #[arg(long, value_name = "DIR")]
    suite: PathBuf,
    /// Keep the output of each unit and of its server in this folder
    #[arg(long, value_name = "DIR")]
    logs: Option<PathBuf>,
    /// Also run the tests that docs/conformance.md lists as skipped
    #[arg(long)]
    no_skip: bool,
}

pub(crate) fn run(options: &Options, subject: &Subject) -> Result<()> {
    let units =
        if options.units.is_empty() { all_units(&options.suite)? } else { options.units.clone() };
    let page = fs::read_to_string(workspace_root().join(PAGE)).context(PAGE)?;
    let known = tools::listed(&page, FAILING_HEADING);
    let skipped = if options.no_skip { Vec::new() } else { tools::listed(&page, SKIPPED_HEADING) };
    let (tclsh, binary) = (tools::debian("tclsh", "tcl")?, subject.binary(Profile::Release)?);

    let (mut passed, mut total, mut units_with_tests, mut surprises) = (0, 0, 0, 0);
    for unit in &units {
        let output = run_unit(&tclsh, &binary, unit, &skipped, options)?;
        let tally = Tally::read(&output);
        if tally.total() > 0 {
            println!("{unit:<22} {:>4} of {}", tally.passed, tally.total());
        }
        for failure in tally.failures.iter().filter(|it| !known.contains(&it.test)) {
            println!("  failed: {}\n    {:.300}", failure.test, failure.cause);
            surprises += 1;
        }
        if !tally.has_finished {
            println!("  {unit} did not run to its end");
            surprises += 1;
        }
        passed += tally.passed;
        total += tally.total();
        units_with_tests += usize::from(tally.total() > 0);
    }
    println!("{passed} of {total} tests pass in {units_with_tests} units");
    ensure!(surprises == 0, "{surprises} failures are not listed in {PAGE}");
    Ok(())
}

/// The files of `tests/unit/type` and `tests/unit`. Those that need a server of their own run no test.
fn all_units(suite: &Path) -> Result<Vec<String>> {
    let mut units = Vec::new();
    for prefix in ["type/", ""] {
        let folder = suite.join("tests/unit").join(prefix);
        let files = tools::files_under(&folder).context("--suite must name a checkout of Redis")?;
        let names = files.iter().filter_map(|file| file.strip_prefix(&folder).ok()?.to_str());
        let names = names.filter_map(|name| name.strip_suffix(".tcl"));
        units
            .extend(names.filter(|name| !name.contains('/')).map(|name| format!("{prefix}{name}")));
    }
    Ok(units)
}

fn run_unit(
    tclsh: &Path,
    binary: &Path,
    unit: &str,
    skipped: &[&str],
    options: &Options,
) -> Result<String> {
    let server = Process::start(binary, &["--enable-protected-configs", "yes"])?;
    let output = Command::new(tclsh)
        .current_dir(&options.suite)
        .env("TERM", "dumb")
        .args(["tests/test_helper.tcl", "--host", "127.0.0.1"])
        .args(["--port", &server.address().port().to_string()])
        .args(["--single", &format!("unit/{unit}")])
        .args(["--durable", "--no-latency", "--timeout", STALL_SECS])
        .args(skipped.iter().flat_map(|test| ["--skiptest", test]))
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot run tclsh in {}", options.suite.display()))?;
    let output = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    if let Some(folder) = &options.logs {
        let file = folder.join(unit.replace('/', "-"));
        fs::create_dir_all(folder)?;
        fs::write(file.with_extension("log"), &output)?;
        fs::write(file.with_extension("server"), server.log())?;
    }
    Ok(output)
}

#[derive(Debug, Default, PartialEq)]
struct Tally<'a> {
    passed: usize,
    skipped: usize,
    failures: Vec<Failure<'a>>,
    has_finished: bool,
}

#[derive(Debug, PartialEq)]
struct Failure<'a> {
    test: &'a str,
    cause: &'a str,
}

impl<'a> Tally<'a> {
    fn read(output: &'a str) -> Self {
        let mut tally = Self::default();
        let mut lines = output.lines();
        while let Some(line) = lines.next() {
            match line.strip_prefix('[').and_then(|line| line.split_once("]: ")) {
                Some(("ok", _)) => tally.passed += 1,
                Some(("skip", _)) => tally.skipped += 1,
                Some(("err", title)) => {
                    let test = title.rsplit_once(" in tests/").map_or(title, |(test, _)| test);
                    let cause = lines.next().unwrap_or_default();
                    tally.failures.push(Failure { test: test.trim(), cause });
                }
                Some(("1/1 done", _)) => tally.has_finished = true,
                _ => {}
            }
        }
        tally
    }

    fn total(&self) -> usize {
        self.passed + self.skipped + self.failures.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_line_is_counted_once() {
        let output = "[ok]: one (1 ms)\n[skip]: two\n[ignore]: three: Not supported\n\
            [err]: four in five in tests/unit/quit.tcl\nExpected '1'\n[1/1 done]: unit/quit (0 seconds)\n\
            *** [err]: four in five in tests/unit/quit.tcl\n";
        let failures = vec![Failure { test: "four in five", cause: "Expected '1'" }];
        assert_eq!(
            Tally::read(output),
            Tally { passed: 1, skipped: 1, failures, has_finished: true }
        );
    }
}
