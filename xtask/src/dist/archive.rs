//! The release as a folder, from which every package is made, and its archive.

use std::env::consts::{ARCH, OS};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ruddle_harness::workspace_root;

use super::{PROGRAMS, VERSION, completions, copy, start_on, take_lock};
use crate::tools;

/// Makes the release's folder in `staging`.
pub(super) fn gather(built: &Path, staging: &Path) -> Result<PathBuf> {
    let (root, release) = (workspace_root(), staging.join(format!("ruddle-{VERSION}-{ARCH}-{OS}")));
    for program in PROGRAMS {
        copy(&built.join(program), &release.join("bin").join(program))?;
    }
    for name in ["README.md", "CHANGELOG.md", "LICENSE", "docs", "examples"] {
        copy(&root.join(name), &release.join(name))?;
    }
    for name in ["ruddle.toml", "ruddle.service", "sentinel.conf"] {
        copy(&root.join("packaging").join(name), &release.join("etc").join(name))?;
    }
    let unit = fs::read_to_string(release.join("etc/ruddle.service"))?;
    fs::write(release.join("etc/ruddle-sentinel.service"), sentinel_unit(&unit)?)?;
    completions::write(built, &release.join("completions"))?;
    Ok(release)
}

/// A sentinel is confined as a server is, so its unit is made from the server's.
fn sentinel_unit(server_unit: &str) -> Result<String> {
    let changes = [("data server", "sentinel"), ("ruddle.toml", "sentinel.conf --sentinel")];
    changes.into_iter().try_fold(server_unit.to_owned(), |unit, (old, new)| {
        ensure!(unit.contains(old), "ruddle.service no longer says {old}");
        Ok(unit.replace(old, new))
    })
}

pub(super) fn build(release: &Path, output: &Path) -> Result<PathBuf> {
    let (staging, name) = release.parent().zip(release.file_name()).context("no folder")?;
    let archive = output.join(format!("{}.tar.gz", name.display()));
    tools::run(Command::new("tar").current_dir(staging).arg("-czf").arg(&archive).arg(name))?;

    let elsewhere = tempfile::tempdir()?;
    tools::run(Command::new("tar").current_dir(&elsewhere).arg("-xzf").arg(&archive))?;
    let unpacked = elsewhere.path().join(name);
    let server = start_on(&unpacked.join("etc/ruddle.toml"), &unpacked.join("bin/ruddle-server"))?;
    take_lock(&unpacked.join("bin"), &server)?;
    Ok(archive)
}
