//! Finding, installing and running outside programs.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use ruddle_harness::Peer;

/// Runs a command to its end with its output shown.
pub(crate) fn run(command: &mut Command) -> Result<()> {
    let name = command.get_program().display().to_string();
    let status = command.stdin(Stdio::null()).status().context(format!("cannot run {name}"))?;
    ensure!(status.success(), "{name} failed ({status})");
    Ok(())
}

fn on_path(program: &str) -> Option<PathBuf> {
    let folders = env::var_os("PATH")?;
    env::split_paths(&folders).map(|folder| folder.join(program)).find(|path| path.is_file())
}

/// `PATH`, with `folder` first.
pub(crate) fn path_with(folder: &Path) -> Result<OsString> {
    let path = env::var_os("PATH").unwrap_or_default();
    Ok(env::join_paths([folder.to_owned()].into_iter().chain(env::split_paths(&path)))?)
}

/// Finds `program`, installing the Debian `package` if it is missing.
pub(crate) fn debian(program: &str, package: &str) -> Result<PathBuf> {
    if on_path(program).is_none() {
        apt_install(package)?;
    }
    on_path(program).with_context(|| format!("{package} did not bring {program}"))
}

fn apt_install(package: &str) -> Result<()> {
    let apt = |arguments: &[&str]| {
        run(Command::new("apt-get").env("DEBIAN_FRONTEND", "noninteractive").args(arguments))
    };
    apt(&["update", "-qq"])
        .and_then(|()| apt(&["install", "-qq", "--yes", "--no-install-recommends", package]))
        .with_context(|| format!("install the Debian package {package}"))
}

/// The folder with the programs of a conda-forge `package`, which is installed beside the peers.
pub(crate) fn conda(package: &str, version: &str) -> Result<PathBuf> {
    conda_environment(&format!("{package}-{version}"), &[&format!("{package}={version}")])
}

/// As [`conda`], for packages that must be installed together.
pub(crate) fn conda_environment(name: &str, packages: &[&str]) -> Result<PathBuf> {
    let prefix = Peer::folder().join(name);
    // An environment cannot be moved into place, so a mark tells that it is whole.
    let mark = prefix.join("installed");
    if !mark.exists() {
        let micromamba = on_path("micromamba")
            .with_context(|| format!("install micromamba, which brings {name}"))?;
        run(Command::new(micromamba)
            .args(["create", "--quiet", "--yes", "--override-channels", "--channel=conda-forge"])
            .arg("--prefix")
            .arg(&prefix)
            .args(packages))?;
        fs::write(mark, "")?;
    }
    Ok(prefix.join("bin"))
}

/// A `pip install` that still needs its target and requirements.
pub(crate) fn pip_install() -> Result<Command> {
    let probe = Command::new("python3").args(["-m", "pip", "--version"]).output();
    if !probe.is_ok_and(|probe| probe.status.success()) {
        apt_install("python3-pip")?;
    }
    let mut pip = Command::new("python3");
    pip.args(["-m", "pip", "install", "--quiet", "--disable-pip-version-check"]);
    pip.env("PIP_ROOT_USER_ACTION", "ignore");
    Ok(pip)
}

/// Every file below `folder`, in order of name.
pub(crate) fn files_under(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).with_context(|| folder.display().to_string())? {
        match entry?.path() {
            path if path.is_dir() => files.extend(files_under(&path)?),
            path => files.push(path),
        }
    }
    files.sort();
    Ok(files)
}

/// What stands between backticks in the first column of the tables under a Markdown `## heading`.
pub(crate) fn listed<'a>(page: &'a str, heading: &str) -> Vec<&'a str> {
    let section = page.lines().skip_while(|line| line.strip_prefix("## ") != Some(heading));
    let rows = section.skip(1).take_while(|line| !line.starts_with("## "));
    let cells = rows.filter_map(|row| row.strip_prefix("| ")?.split(" | ").next());
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect()
}
