//! Plays each transcript in this folder as a test named after its path, such as `lists/blocking`.

use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use libtest_mimic::{Arguments, Trial};
use ruddle_harness::Process;
use ruddle_harness::transcript::Transcript;

fn main() -> Result<ExitCode> {
    let trials = Transcript::list()?.into_iter().map(|(name, path)| {
        Trial::test(name, move || play(&path).map_err(|error| format!("{error:#}").into()))
    });
    Ok(libtest_mimic::run(&Arguments::from_args(), trials.collect()).exit_code())
}

fn play(path: &Path) -> Result<()> {
    let server = Path::new(env!("CARGO_BIN_EXE_ruddle-server"));
    Transcript::load(path)?.check(|flags| Process::start(server, flags))
}
