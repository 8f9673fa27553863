//! `cargo xtask dist`: builds the release archive, and tries it away from the checkout.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use clap::{Arg, ValueHint};
use clap_complete::Shell;
use ruddle_harness::{Process, workspace_root};

use crate::tools;

const PROGRAMS: [&str; 2] = ["ruddle-server", "ruddle-cli"];

pub(crate) fn run() -> Result<()> {
    let root = workspace_root();
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.current_dir(root).args(["build", "--release", "--locked"]);
    tools::run(cargo.args(PROGRAMS.map(|program| format!("--package={program}"))))?;

    let target = root.join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()));
    let (version, arch, os) = (env!("CARGO_PKG_VERSION"), env::consts::ARCH, env::consts::OS);
    let name = format!("ruddle-{version}-{arch}-{os}");
    let staging = tempfile::tempdir()?;
    gather(&target.join("release"), &staging.path().join(&name))?;

    let archive = target.join(format!("{name}.tar.gz"));
    tools::run(Command::new("tar").current_dir(&staging).arg("-czf").arg(&archive).arg(&name))?;
    try_out(&archive, &name)?;
    println!("{}", archive.display());
    Ok(())
}

fn gather(built: &Path, folder: &Path) -> Result<()> {
    let root = workspace_root();
    let mut files = ["README.md", "LICENSE"].map(|it| (root.join(it), folder.join(it))).to_vec();
    files.extend(PROGRAMS.map(|it| (built.join(it), folder.join("bin").join(it))));
    for (source, into) in [("packaging", "etc"), ("examples", "examples"), ("docs", "docs")] {
        for file in tools::files_under(&root.join(source))? {
            let copy = folder.join(into).join(file.strip_prefix(root.join(source))?);
            files.push((file, copy));
        }
    }
    for (file, copy) in files {
        fs::create_dir_all(copy.parent().context("a file is in a folder")?)?;
        fs::copy(&file, copy).with_context(|| file.display().to_string())?;
    }
    write_completions(built, &folder.join("completions"))
}

fn write_completions(built: &Path, folder: &Path) -> Result<()> {
    fs::create_dir(folder)?;
    let mut server = server_flags(&built.join("ruddle-server"))?;
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut server, "ruddle-server", folder)?;
        let mut cli = Command::new(built.join("ruddle-cli"));
        let script = cli.args(["--completions", &shell.to_string()]).output()?;
        ensure!(script.status.success(), "ruddle-cli gave no completions for {shell}");
        let name = clap_complete::Generator::file_name(&shell, "ruddle-cli");
        fs::write(folder.join(name), script.stdout)?;
    }
    Ok(())
}

/// Every setting is a flag, so a running server is asked for their names.
fn server_flags(binary: &Path) -> Result<clap::Command> {
    let settings = Process::start(binary, &[])?.client().ok("CONFIG GET *");
    let mut names: Vec<_> = settings.items().iter().step_by(2).map(|name| name.text()).collect();
    names.sort();
    let file = |name: &'static str| Arg::new(name).value_hint(ValueHint::FilePath);
    Ok(clap::Command::new("ruddle-server")
        .version(env!("CARGO_PKG_VERSION"))
        .arg(file("file"))
        .arg(file("check").long("check"))
        .arg(Arg::new("sentinel").long("sentinel").action(clap::ArgAction::SetTrue))
        .args(names.into_iter().map(|name| Arg::new(name.clone()).long(name))))
}

/// Unpacks the archive, starts its server on its sample settings, and runs the lock example.
fn try_out(archive: &Path, name: &str) -> Result<()> {
    let elsewhere = tempfile::tempdir()?;
    tools::run(Command::new("tar").current_dir(&elsewhere).arg("-xzf").arg(archive))?;
    let unpacked = elsewhere.path().join(name);
    let settings = unpacked.join("etc/ruddle.toml").display().to_string();
    let mut server = Process::start(&unpacked.join("bin/ruddle-server"), &[])?;
    // The sample names port 6379, so the free one must come after it.
    let port = server.address().port().to_string();
    server.restart(&["--include", &settings, "--port", &port])?;

    let path = env::var_os("PATH").unwrap_or_default();
    let path = env::join_paths([unpacked.join("bin")].into_iter().chain(env::split_paths(&path)))?;
    let mut example = Command::new("sh");
    example.current_dir(&unpacked).env("PATH", path).arg("examples/lock.sh");
    tools::run(example.args(["-p", &port]))
}
