//! Shell completions for both programs.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use clap::{Arg, ValueHint};
use clap_complete::Shell;
use ruddle_harness::Process;

pub(super) fn write(built: &Path, folder: &Path) -> Result<()> {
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
        .args(["check", "restore", "output"].map(|name| file(name).long(name)))
        .arg(Arg::new("until").long("until"))
        .arg(Arg::new("sentinel").long("sentinel").action(clap::ArgAction::SetTrue))
        .args(names.into_iter().map(|name| Arg::new(name.clone()).long(name))))
}
