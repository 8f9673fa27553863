//! `cargo xtask cross`: builds for a platform that this machine is not, with a toolchain from
//! conda-forge, and runs the tests there if it can be emulated.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use ruddle_harness::{Peer, workspace_root};

use crate::tools;

#[derive(clap::Args)]
pub(crate) struct Options {
    platform: Platform,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Platform {
    /// Link a program that embeds the server, for macOS on Apple silicon
    Apple,
    /// Run the unit tests and the transcripts for aarch64 Linux, under qemu-user
    Arm,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    match options.platform {
        Platform::Apple => link_for_apple(),
        Platform::Arm => test_on_arm(),
    }
}

/// A cargo that uses nothing of the toolchain that runs xtask, and has a target folder of its own.
fn cargo_of(toolchain: &Path, platform: &str) -> Result<Command> {
    let mut cargo = Command::new(toolchain.join("cargo"));
    cargo.current_dir(workspace_root()).env("PATH", tools::path_with(toolchain)?);
    cargo.env("CARGO", toolchain.join("cargo")).env("RUSTC", toolchain.join("rustc"));
    cargo.env("CARGO_TARGET_DIR", workspace_root().join("target/cross").join(platform));
    Ok(cargo)
}

fn link_for_apple() -> Result<()> {
    let packages = ["rust=1.96.0", "rust-std-aarch64-apple-darwin=1.96.0"];
    let toolchain = tools::conda_environment("rust-apple", &packages)?;
    let zig = Peer::folder().join("zigbuild");
    let zigbuild = zig.join("bin/cargo-zigbuild");
    if !zigbuild.exists() {
        let packages = ["cargo-zigbuild==0.24.1", "ziglang==0.15.2"];
        tools::run(tools::pip_install()?.args(packages).arg("--target").arg(&zig))?;
    }
    fs::copy(zigbuild, toolchain.join("cargo-zigbuild"))?;

    let mut cargo = cargo_of(&toolchain, "apple")?;
    cargo.env("PYTHONPATH", zig).args(["zigbuild", "--target", "aarch64-apple-darwin"]);
    cargo.args(["--package", "ruddle-server", "--example", "embedded", "--no-default-features"]);
    tools::run(cargo.args(["--features", "json,search,sketches,timeseries,vectors"]))
}

/// The tests that start a program by its path are left out, since the kernel cannot run it.
fn test_on_arm() -> Result<()> {
    const TARGET: &str = "aarch64-unknown-linux-gnu";
    let toolchain = tools::conda_environment("rust-source", &["rust=1.95.0", "rust-src=1.95.0"])?;
    let linker = tools::debian("aarch64-linux-gnu-g++", "g++-aarch64-linux-gnu")?;
    let emulator = tools::debian("qemu-aarch64", "qemu-user")?;
    let runner = format!("{} -L /usr/aarch64-linux-gnu", emulator.display());
    let cargo = |arguments: &[&str]| {
        let mut cargo = cargo_of(&toolchain, "arm")?;
        cargo.env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER", &linker);
        cargo.env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER", &runner);
        // conda-forge has no standard library of this version for that target, so it is built too.
        cargo.env("RUSTC_BOOTSTRAP", "1").args(arguments).args(["-Zbuild-std", "--target", TARGET]);
        tools::run(cargo.args(["--workspace", "--exclude", "xtask"]))
    };

    cargo(&["build", "--bin", "ruddle-server"])?;
    let built = workspace_root().join("target/cross/arm").join(TARGET).join("debug");
    let (server, emulated) = (built.join("ruddle-server"), built.join("emulated-server"));
    fs::write(&emulated, format!("#!/bin/sh\nexec {runner} {server:?} \"$@\"\n"))?;
    fs::set_permissions(&emulated, Permissions::from_mode(0o755))?;
    let mut xtask = Command::new(std::env::current_exe()?);
    let transcripts = tools::run(xtask.args(["transcripts", "--server"]).arg(emulated));
    cargo(&["test", "--lib", "--no-fail-fast"]).and(transcripts)
}
