//! Runs the tests of the crates whose structures use `unsafe` under valgrind's memcheck.

use std::process::Command;

use anyhow::Result;
use ruddle_harness::workspace_root;

use crate::tools;

const PACKAGES: [&str; 3] = ["ruddle-datatypes", "ruddle-keyspace", "ruddle-scripting"];

/// Tagged pointers point into their blocks, so live data can look "possibly lost".
const FLAGS: &str = "--quiet --error-exitcode=1 --leak-check=full --show-leak-kinds=definite \
    --errors-for-leak-kinds=definite";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Run only the tests whose names contain this
    filter: Option<String>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    tools::debian("valgrind", "valgrind")?;
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(workspace_root()).args(["test", "--quiet", "--tests", "--profile=valgrind"]);
    cargo.arg(format!("--config=target.'cfg(all())'.runner='valgrind {FLAGS}'"));
    cargo.args(PACKAGES.map(|name| format!("--package={name}")));
    tools::run(cargo.args(&options.filter))
}
