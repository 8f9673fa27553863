//! The Debian package. Its scripts are in `packaging/debian`.

use std::env::consts::ARCH;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use ruddle_harness::workspace_root;

use super::{VERSION, copy, glibc_minor, start_on, take_lock};
use crate::tools;

/// Where the files of the release go.
const PLACES: [(&str, &str); 14] = [
    ("bin", "usr/bin"),
    ("etc/ruddle.toml", "etc/ruddle/ruddle.toml"),
    ("etc/sentinel.conf", "etc/ruddle/sentinel.conf"),
    ("README.md", "usr/share/doc/ruddle/README.md"),
    ("CHANGELOG.md", "usr/share/doc/ruddle/CHANGELOG.md"),
    ("LICENSE", "usr/share/doc/ruddle/copyright"),
    ("docs", "usr/share/doc/ruddle/docs"),
    ("examples", "usr/share/doc/ruddle/examples"),
    ("completions/ruddle-server.bash", "usr/share/bash-completion/completions/ruddle-server"),
    ("completions/ruddle-cli.bash", "usr/share/bash-completion/completions/ruddle-cli"),
    ("completions/ruddle-server.fish", "usr/share/fish/vendor_completions.d/ruddle-server.fish"),
    ("completions/ruddle-cli.fish", "usr/share/fish/vendor_completions.d/ruddle-cli.fish"),
    ("completions/_ruddle-server", "usr/share/zsh/vendor-completions/_ruddle-server"),
    ("completions/_ruddle-cli", "usr/share/zsh/vendor-completions/_ruddle-cli"),
];

pub(super) fn build(release: &Path, output: &Path) -> Result<PathBuf> {
    let staging = tempfile::tempdir()?;
    let root = staging.path().join("root");
    for (from, to) in PLACES {
        copy(&release.join(from), &root.join(to))?;
    }
    let units = root.join("lib/systemd/system");
    fs::create_dir_all(&units)?;
    for name in ["ruddle.service", "ruddle-sentinel.service"] {
        let unit = fs::read_to_string(release.join("etc").join(name))?;
        fs::write(units.join(name), unit.replace("/usr/local/bin/", "/usr/bin/"))?;
    }
    let architecture = match ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => other,
    };
    copy(&workspace_root().join("packaging/debian"), &root.join("DEBIAN"))?;
    let control = fs::read_to_string(root.join("DEBIAN/control"))?
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", architecture)
        .replace("@GLIBC@", &format!("2.{}", glibc_minor(release)?));
    fs::write(root.join("DEBIAN/control"), control)?;

    let package = output.join(format!("ruddle_{VERSION}_{architecture}.deb"));
    let dpkg = tools::debian("dpkg-deb", "dpkg")?;
    tools::run(
        Command::new(&dpkg).args(["--root-owner-group", "--build"]).arg(root).arg(&package),
    )?;

    let unpacked = staging.path().join("unpacked");
    tools::run(Command::new(dpkg).arg("--extract").arg(&package).arg(&unpacked))?;
    let bin = unpacked.join("usr/bin");
    take_lock(
        &bin,
        &start_on(&unpacked.join("etc/ruddle/ruddle.toml"), &bin.join("ruddle-server"))?,
    )?;
    Ok(package)
}
