//! The programs in `crates/server/benches`, which measure what `ruddle-server` cannot show.

use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use ruddle_harness::cargo;

use super::Bench;

/// Builds one as a release is built, and returns its path.
pub(super) fn build_bench(bench: &Bench, name: &str) -> Result<PathBuf> {
    let mut build = cargo();
    build.args(["build", "--release", "--package", "ruddle-server", "--bench", name]);
    build.arg("--message-format=json-render-diagnostics").stderr(Stdio::inherit());
    let output = bench.on(&bench.all_cpus, || Ok(build.output()?))?;
    ensure!(output.status.success(), "cannot build {name}");
    let messages = serde_json::Deserializer::from_slice(&output.stdout);
    let mut messages = messages.into_iter::<serde_json::Value>().map_while(Result::ok);
    let message = messages.find(|message| message["target"]["name"] == name);
    let path = message.as_ref().and_then(|message| message["executable"].as_str());
    Ok(path.with_context(|| format!("cargo did not say where {name} is"))?.into())
}
