//! Python and Node with the packages that a folder of scripts pins.
//!
//! Packages are installed at first use beside the peers, in a folder named after the pins, so a
//! changed pin installs afresh and nothing touches the repository or the system's own packages.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use ruddle_harness::Peer;

use crate::tools;

/// The clients need Node 20, which Debian 12 lacks.
const OLDEST_NODE: u32 = 20;
const NODE_TO_INSTALL: &str = "20.20.2";

pub(super) fn python(scripts: &Path) -> Result<Command> {
    let requirements = scripts.join("requirements.txt");
    let packages = installed("python", &fs::read(&requirements)?, |folder| {
        let mut pip = tools::pip_install()?;
        tools::run(pip.args(["--no-deps", "-r"]).arg(&requirements).arg("--target").arg(folder))
    })?;
    let mut python = Command::new("python3");
    python.env("PYTHONPATH", packages);
    python.envs([("PYTHONDONTWRITEBYTECODE", "1"), ("PYTHONUNBUFFERED", "1")]);
    Ok(python)
}

pub(super) fn node(scripts: &Path) -> Result<Command> {
    let own = (!has_recent_node()).then(|| tools::conda("nodejs", NODE_TO_INSTALL)).transpose()?;
    let node = || Command::new(own.as_ref().map_or("node".into(), |folder| folder.join("node")));
    let pins = fs::read(scripts.join("package-lock.json"))?;
    let packages = installed("node", &pins, |folder| {
        for file in ["package.json", "package-lock.json"] {
            fs::copy(scripts.join(file), folder.join(file))?;
        }
        let mut npm = Command::new("npm");
        if let Some(folder) = &own {
            npm = node();
            npm.arg(folder.join("npm"));
        }
        let quietly = ["--no-audit", "--no-fund", "--no-update-notifier", "--loglevel=error"];
        tools::run(npm.current_dir(folder).args(["ci", "--ignore-scripts"]).args(quietly))
    })?;
    let mut node = node();
    node.env("NODE_PATH", packages.join("node_modules"));
    Ok(node)
}

fn has_recent_node() -> bool {
    let major = |program| {
        let version = Command::new(program).arg("--version").output().ok()?.stdout;
        str::from_utf8(&version).ok()?.trim_start_matches('v').split('.').next()?.parse().ok()
    };
    major("node") >= Some(OLDEST_NODE) && major("npm").is_some()
}

/// The folder for these `pins`. It appears only once `install` has filled it.
fn installed(
    name: &str,
    pins: &[u8],
    install: impl FnOnce(&Path) -> Result<()>,
) -> Result<PathBuf> {
    let mut hasher = DefaultHasher::new();
    pins.hash(&mut hasher);
    let folder = Peer::folder().join(format!("{name}-{:016x}", hasher.finish()));
    if !folder.is_dir() {
        println!("installing into {}", folder.display());
        fs::create_dir_all(Peer::folder())?;
        let draft = tempfile::tempdir_in(Peer::folder())?;
        install(draft.path()).with_context(|| format!("cannot install the {name} packages"))?;
        // Another run may have won the race, with the same contents.
        fs::rename(&draft, &folder).or_else(|error| folder.is_dir().then_some(()).ok_or(error))?;
    }
    Ok(folder)
}
