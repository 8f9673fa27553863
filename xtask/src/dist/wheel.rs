//! The Python wheel: both programs, and the package in `packaging/python`.

use std::env::consts::ARCH;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use ruddle_harness::workspace_root;

use super::{VERSION, copy, glibc_minor};
use crate::tools;

pub(super) fn build(release: &Path, output: &Path) -> Result<PathBuf> {
    let (source, staging) = (workspace_root().join("packaging/python"), tempfile::tempdir()?);
    let (root, name) = (staging.path().join("root"), format!("ruddle-{VERSION}"));
    for file in ["__init__.py", "pytest_plugin.py", "py.typed"] {
        copy(&source.join("ruddle").join(file), &root.join("ruddle").join(file))?;
    }
    copy(&release.join("bin"), &root.join(format!("{name}.data/scripts")))?;
    let about = root.join(format!("{name}.dist-info"));
    copy(&release.join("LICENSE"), &about.join("licenses/LICENSE"))?;
    let tag = format!("py3-none-manylinux_2_{}_{ARCH}", glibc_minor(release)?);
    let metadata = fs::read_to_string(source.join("METADATA"))?.replace("@VERSION@", VERSION);
    fs::write(about.join("METADATA"), metadata)?;
    let format =
        format!("Wheel-Version: 1.0\nGenerator: xtask\nRoot-Is-Purelib: false\nTag: {tag}\n");
    fs::write(about.join("WHEEL"), format)?;
    fs::write(about.join("entry_points.txt"), "[pytest11]\nruddle = ruddle.pytest_plugin\n")?;

    let environment = staging.path().join("environment");
    tools::run(Command::new("python3").args(["-m", "venv"]).arg(&environment))?;
    let path = tools::path_with(&environment.join("bin"))?;
    let python = |arguments: &[&str]| {
        let mut python = Command::new(environment.join("bin/python"));
        python.current_dir(&staging).env("PATH", &path).arg("-m").args(arguments);
        python
    };
    let install = ["pip", "install", "--quiet", "--disable-pip-version-check"];
    tools::run(python(&install).args(["wheel", "pytest", "redis"]))?;
    tools::run(python(&["wheel", "pack", "--dest-dir"]).arg(output).arg(root))?;

    let wheel = output.join(format!("{name}-{tag}.whl"));
    tools::run(python(&install).arg(&wheel))?;
    copy(&source.join("test_wheel.py"), &staging.path().join("test_wheel.py"))?;
    copy(&release.join("examples/lock.sh"), &staging.path().join("lock.sh"))?;
    tools::run(&mut python(&["pytest", "--quiet", "test_wheel.py"]))?;
    Ok(wheel)
}
