//! `--profile`: a flame graph, sampled by perf and drawn by inferno.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use ruddle_bench::Load;
use ruddle_harness::workspace_root;

use super::Server;
use crate::tools;

const SECONDS: &str = "3";

/// Samples `server` under `load`. The samples stay beside the graph, for `perf report`.
pub(super) fn flame_graph(name: &str, server: &Server, load: &Load) -> Result<()> {
    let folder = workspace_root().join("target/profiles");
    fs::create_dir_all(&folder)?;
    let words = name.split(|letter: char| !letter.is_alphanumeric()).filter(|it| !it.is_empty());
    let stem = folder.join(words.collect::<Vec<_>>().join("-").to_lowercase());
    let [samples, stacks, folded, graph] =
        ["perf", "stacks", "folded", "svg"].map(|extension| stem.with_extension(extension));

    let perf = tools::debian("perf", "linux-perf")?;
    let running = load.spawn(server.address())?;
    tools::run(
        Command::new(&perf)
            .args(["record", "--quiet", "--freq", "1999", "--call-graph", "dwarf,8192"])
            .args(["--pid", &server.id().to_string(), "--output"])
            .arg(&samples)
            .args(["sleep", SECONDS]),
    )?;
    running.stop()?;

    convert(Command::new(&perf).args(["script", "--no-inline", "--input"]), &samples, &stacks)?;
    convert(Command::new("inferno-collapse-perf").arg("--kernel"), &stacks, &folded)
        .and_then(|()| {
            convert(Command::new("inferno-flamegraph").args(["--title", name]), &folded, &graph)
        })
        .context("cannot draw the flame graph (try `cargo install inferno`)")?;
    [stacks, folded].iter().try_for_each(fs::remove_file)?;
    println!("{name}: {}", graph.display());
    Ok(())
}

fn convert(command: &mut Command, input: &Path, output: &Path) -> Result<()> {
    tools::run(command.arg(input).stdout(File::create(output)?))
}
