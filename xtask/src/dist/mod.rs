//! `cargo xtask dist`: builds the archive, the .deb and the wheel, and tries each away from the checkout.

mod archive;
mod completions;
mod container;
mod deb;
mod wheel;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use ruddle_harness::{Process, Profile, build_program, workspace_root};

use crate::tools;

const PROGRAMS: [&str; 2] = ["ruddle-server", "ruddle-cli"];
const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Pack the two programs in this folder instead of building them
    #[arg(long, value_name = "FOLDER")]
    programs: Option<PathBuf>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let built = match &options.programs {
        Some(folder) => folder.canonicalize()?,
        None => {
            build_program("ruddle-server", Profile::Release)?;
            build_program("ruddle-cli", Profile::Release)?.with_file_name("")
        }
    };
    let target = env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into());
    let output = workspace_root().join(target).join("dist");
    fs::create_dir_all(&output)?;

    let staging = tempfile::tempdir()?;
    let release = archive::gather(&built, staging.path())?;
    let mut packages = vec![archive::build(&release, &output)?];
    container::try_entry_point(&release)?;
    if cfg!(target_os = "linux") {
        packages.extend([deb::build(&release, &output)?, wheel::build(&release, &output)?]);
    }
    packages.iter().for_each(|package| println!("{}", package.display()));
    Ok(())
}

/// Copies a file, or a folder with all that is in it, and makes the folders on the way.
fn copy(from: &Path, to: &Path) -> Result<()> {
    if from.is_dir() {
        let files = tools::files_under(from)?;
        return files.iter().try_for_each(|file| copy(file, &to.join(file.strip_prefix(from)?)));
    }
    fs::create_dir_all(to.parent().context("a file is in a folder")?)?;
    fs::copy(from, to).map(drop).with_context(|| from.display().to_string())
}

/// N in the oldest glibc 2.N that has every symbol that the programs ask for.
fn glibc_minor(release: &Path) -> Result<u32> {
    let mut objdump = Command::new(tools::debian("objdump", "binutils")?);
    objdump.arg("--private-headers").args(PROGRAMS.map(|it| release.join("bin").join(it)));
    let headers = String::from_utf8(objdump.output()?.stdout)?;
    let minor = |word: &str| word.strip_prefix("GLIBC_2.")?.split('.').next()?.parse().ok();
    headers.split_whitespace().filter_map(minor).max().context("the programs do not use glibc")
}

/// Runs the lock example with the client in `bin`.
fn take_lock(bin: &Path, server: &Process) -> Result<()> {
    let mut example = Command::new("sh");
    example.current_dir(bin).env("PATH", tools::path_with(bin)?);
    example.arg(workspace_root().join("examples/lock.sh"));
    tools::run(example.args(["-p", &server.address().port().to_string()]))
}

/// Starts an installed server on the sample settings that came with it.
fn start_on(settings: &Path, server: &Path) -> Result<Process> {
    let mut server = Process::start(server, &[])?;
    // The sample names port 6379, so the free one must come after it.
    let (settings, port) = (settings.display().to_string(), server.address().port().to_string());
    server.restart(&["--include", &settings, "--port", &port])?;
    Ok(server)
}
