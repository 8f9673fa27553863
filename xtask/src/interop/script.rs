//! Running the Python and Node scripts of `xtask/interop`, and other clients.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ruddle_harness::{poll, workspace_root};

use super::packages;

/// Only a client that hangs takes this long, even against a debug build on a loaded machine.
const TIME_LIMIT: Duration = Duration::from_secs(600);

pub(super) fn folder() -> PathBuf {
    workspace_root().join("xtask/interop")
}

/// The command that runs a `.py` or `.cjs` file of [`folder`] with the packages that are pinned beside it.
pub(super) fn command(name: &str) -> Result<Command> {
    let path = folder().join(name);
    let scripts = path.parent().context("a script is in a folder")?;
    let mut command = match name.rsplit('.').next() {
        Some("py") => packages::python(scripts)?,
        Some("cjs") => packages::node(scripts)?,
        _ => bail!("{name} is neither a Python nor a Node script"),
    };
    command.arg(path);
    Ok(command)
}

/// Runs a command with its output shown, and fails unless it succeeds in time.
pub(super) fn run(command: &mut Command) -> Result<()> {
    spawn(command)?.finish()
}

/// What a command has printed.
#[derive(Debug)]
pub(super) struct Printed {
    pub(super) is_success: bool,
    pub(super) output: String,
    pub(super) errors: String,
}

/// Runs a command that reads `input`, whether or not it succeeds.
pub(super) fn capture(command: &mut Command, input: &[u8]) -> Result<Printed> {
    let folder = tempfile::tempdir()?;
    let [source, output, errors] = ["in", "out", "err"].map(|name| folder.path().join(name));
    fs::write(&source, input)?;
    command
        .stdin(File::open(source)?)
        .stdout(File::create(&output)?)
        .stderr(File::create(&errors)?);
    let is_success = start(command)?.wait()?.success();
    let text = |path| fs::read(path).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Ok(Printed { is_success, output: text(output)?, errors: text(errors)? })
}

/// Starts a command that runs beside the scenario.
pub(super) fn spawn(command: &mut Command) -> Result<Running> {
    start(command.stdin(Stdio::null()))
}

fn start(command: &mut Command) -> Result<Running> {
    let mut name = command.get_program().display().to_string();
    name.extend(command.get_args().map(|argument| format!(" {}", argument.display())));
    let child = command.process_group(0).spawn();
    Ok(Running { child: child.with_context(|| format!("cannot run {name}"))?, name })
}

/// A running command. Dropping it kills the command and the workers that it started.
pub(super) struct Running {
    child: Child,
    name: String,
}

impl Running {
    /// Waits for the command to succeed.
    pub(super) fn finish(mut self) -> Result<()> {
        let status = self.wait()?;
        ensure!(status.success(), "{} failed ({status})", self.name);
        Ok(())
    }

    fn wait(&mut self) -> Result<ExitStatus> {
        poll(TIME_LIMIT, || self.child.try_wait().ok()?)
            .with_context(|| format!("{} did not end in {TIME_LIMIT:?}", self.name))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Both fail only if nothing is left to end.
        let kill_group = format!("kill -s KILL -- -{} 2>/dev/null", self.child.id());
        let _ = Command::new("sh").args(["-c", &kill_group]).status();
        let _ = self.child.wait();
    }
}
