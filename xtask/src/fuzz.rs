//! `cargo xtask fuzz`: runs the targets of `tests/fuzz` under libFuzzer.

use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::{env, fs};

use anyhow::{Result, ensure};
use ruddle_harness::workspace_root;

use crate::tools;

/// Coverage for libFuzzer, which needs no nightly compiler.
const RUSTFLAGS: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=3 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The targets to run; all if none is named
    targets: Vec<String>,
    /// How long each runs
    #[arg(long, default_value_t = 600)]
    seconds: u32,
    /// How many run at once
    #[arg(long, default_value = "1")]
    jobs: std::num::NonZeroUsize,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let folder = workspace_root().join("target/fuzzing");
    let fuzzer = build(&folder)?;
    let known =
        String::from_utf8(Command::new(&fuzzer).env_remove("FUZZ_TARGET").output()?.stdout)?;
    let mut targets: Vec<_> = known.lines().collect();
    for name in &options.targets {
        ensure!(targets.contains(&&**name), "no target {name}; there are {}", targets.join(", "));
    }
    targets
        .retain(|name| options.targets.is_empty() || options.targets.iter().any(|it| it == name));

    let mut failures = 0;
    for group in targets.chunks(options.jobs.get()) {
        let start = |name: &&str| start(&fuzzer, &folder.join(name), name, options.seconds);
        for (name, mut child) in
            group.iter().zip(group.iter().map(start).collect::<Result<Vec<_>>>()?)
        {
            let (is_clean, log) = (child.wait()?.success(), folder.join(name).join("log"));
            let text = String::from_utf8_lossy(&fs::read(&log)?).into_owned();
            match text.lines().rfind(|line| line.starts_with("Done ")).filter(|_| is_clean) {
                Some(summary) => println!("{name}: clean. {summary}"),
                None => println!("{name}: FAILED, see {}", log.display()),
            }
            failures += usize::from(!is_clean);
        }
    }
    ensure!(failures == 0, "{failures} targets have failed");
    Ok(())
}

fn build(folder: &Path) -> Result<PathBuf> {
    tools::debian("c++", "g++")?;
    let host =
        String::from_utf8(Command::new("rustc").args(["--print", "host-tuple"]).output()?.stdout)?;
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo
        .current_dir(workspace_root())
        .env("RUSTFLAGS", RUSTFLAGS)
        .env("CARGO_TARGET_DIR", folder.join("build"));
    cargo.args(["build", "--package=ruddle-fuzz", "--features=libfuzzer", "--profile=fuzz"]);
    // Naming the target keeps the flags away from build scripts.
    tools::run(cargo.args(["--target", host.trim()]))?;
    Ok(folder.join("build").join(host.trim()).join("fuzz/ruddle-fuzz"))
}

/// The corpus stays in `folder` for the next run, and a failing input is written beside it.
fn start(fuzzer: &Path, folder: &Path, target: &str, seconds: u32) -> Result<Child> {
    fs::create_dir_all(folder.join("corpus"))?;
    let mut command = Command::new(fuzzer);
    command.current_dir(folder).env("FUZZ_TARGET", target).env("FUZZ_CORPUS", "corpus");
    command.args(["corpus", "-max_len=8192", "-timeout=60", "-rss_limit_mb=2048", "-reload=0"]);
    command.arg(format!("-max_total_time={seconds}"));
    Ok(command.stderr(fs::File::create(folder.join("log"))?).spawn()?)
}
