//! Plays each transcript in this folder as a test named after its path, such as `lists/blocking`.

use std::path::Path;
use std::process::ExitCode;

use libtest_mimic::{Arguments, Failed, Trial};
use ruddle_harness::Process;
use ruddle_harness::transcript::Transcript;

fn main() -> ExitCode {
    let transcripts = Transcript::list().expect("the transcripts are there");
    let trials = transcripts.into_iter().map(|(name, path)| Trial::test(name, move || play(&path)));
    libtest_mimic::run(&Arguments::from_args(), trials.collect()).exit_code()
}

fn play(path: &Path) -> Result<(), Failed> {
    let server = Path::new(env!("CARGO_BIN_EXE_ruddle-server"));
    Transcript::load(path)
        .and_then(|transcript| transcript.check(|flags| Process::start(server, flags)))
        .map_err(|error| format!("{error:#}").into())
}
