//! Ruddle in the confinement of a hardened systemd unit or a container.
//!
//! The filter is that of Debian's redis units and of `packaging/ruddle.service`. A call outside it
//! kills the server, which then fails whatever the scenario asks of it next.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use ruddle_harness::{
    CONFIG_FILE, Certificates, Deployment, Port, Process, poll, wait_until, workspace_root,
};
use tempfile::TempDir;

use super::{Ruddle, script};
use crate::tools;

const UNIT_LINES: &str =
    "SystemCallFilter=@system-service\nSystemCallFilter=~@privileged @resources\n";
const SIGSYS: i32 = 31;

/// A shell script that stands in for the server's executable.
struct Wrapper(TempDir);

impl Wrapper {
    fn new(command: impl FnOnce(&Path) -> Result<String>) -> Result<Self> {
        let wrapper = Self(tempfile::tempdir()?);
        let text = format!("#!/bin/sh\nexec {} \"$@\"\n", command(wrapper.0.path())?);
        fs::write(wrapper.path(), text)?;
        fs::set_permissions(wrapper.path(), Permissions::from_mode(0o755))?;
        Ok(wrapper)
    }

    fn filtered(program: &Path) -> Result<Self> {
        let denied = &system_calls("@privileged")? | &system_calls("@resources")?;
        let allowed = Vec::from_iter(&system_calls("@system-service")? - &denied);
        Self::new(|folder| {
            let (names, script) =
                (folder.join("allowed"), script::folder().join("seccomp_exec.py"));
            fs::write(&names, allowed.join("\n"))?;
            let program = std::path::absolute(program)?;
            Ok(format!(
                "python3 '{}' '{}' '{}'",
                script.display(),
                names.display(),
                program.display()
            ))
        })
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("ruddle-server")
    }
}

/// The calls in one of systemd's groups and in those that it includes.
fn system_calls(group: &str) -> Result<BTreeSet<String>> {
    let mut command = Command::new(tools::debian("systemd-analyze", "systemd")?);
    let output = command.args(["syscall-filter", group]).output()?;
    ensure!(output.status.success(), "systemd-analyze does not know {group}");
    let mut calls = BTreeSet::new();
    for line in String::from_utf8(output.stdout)?.lines().skip(1).map(str::trim) {
        match line.chars().next() {
            None | Some('#') => {}
            Some('@') => calls.extend(system_calls(line)?),
            Some(_) => calls.extend([line.to_owned()]),
        }
    }
    Ok(calls)
}

pub(super) fn server(ruddle: &Ruddle) -> Result<()> {
    let unit = fs::read_to_string(workspace_root().join("packaging/ruddle.service"))?;
    ensure!(unit.contains(UNIT_LINES), "ruddle.service has another filter");
    let nice = Wrapper::filtered(&tools::debian("nice", "coreutils")?)?;
    let status = Command::new(nice.path()).arg("true").status()?;
    ensure!(status.signal() == Some(SIGSYS), "the filter let setpriority through ({status})");

    let (wrapper, certificates) = (Wrapper::filtered(&ruddle.binary)?, Certificates::new()?);
    let start = |lines: &str| -> Result<(Process, Port)> {
        let (folder, tls_port) = (tempfile::tempdir()?, Port::reserve()?);
        let common = "aclfile users.acl\nappendonly yes\nio-threads 2\npidfile server.pid\n\
                      unixsocket server.sock\nunixsocketperm 770\nserver-cpulist 0\nbio-cpulist 0\n\
                      activedefrag yes\nmaxmemory 50%\ntls-replication yes\nrepl-diskless-sync-delay 0";
        for (name, text) in [(CONFIG_FILE, &*format!("{common}\n{lines}\n")), ("users.acl", "")] {
            fs::write(folder.path().join(name), text)?;
            // Another user's file tempts a call of fchown. Only root can set that up.
            let _ = chown(folder.path().join(name), Some(1), Some(1));
        }
        let tls = certificates.flags(&tls_port);
        let flags: Vec<_> = [CONFIG_FILE].into_iter().chain(tls.iter().map(|it| &**it)).collect();
        Ok((Process::start_in(folder, &wrapper.path(), &flags)?, tls_port))
    };
    let (primary, tls_port) = start("")?;
    let mut client = primary.client();
    client.ok("MSET [[ key# \"x\"*1000 ]]*20000");
    let (replica, _port) = start(&format!("replicaof localhost {}", tls_port.address().port()))?;
    wait_until("the replica has the keys", || replica.client().run("DBSIZE") == 20_000);

    for line in [
        "SAVE",
        "BGREWRITEAOF",
        "ACL SETUSER ann on >secret",
        "ACL SAVE",
        "ACL LOAD",
        "CONFIG SET maxclients 500 hz 20",
        "CONFIG REWRITE",
        "EVAL \"return redis.call('GET', KEYS[1])\" 1 key1",
        "MEMORY PURGE",
        "INFO everything",
    ] {
        client.ok(line);
    }
    wait_until("the rewrite ends", || client.info_number("aof_rewrite_in_progress") == 0);
    client.ok("BGSAVE");
    wait_until("the save ends", || client.info_number("rdb_bgsave_in_progress") == 0);
    // Not every kernel has huge pages, but by then the thread that asks for them has had its turn.
    let has_huge_pages = || {
        let sizes = fs::read_to_string(format!("/proc/{}/smaps_rollup", primary.id())).ok()?;
        let line = sizes.lines().find(|line| line.starts_with("AnonHugePages:"))?;
        (!line.ends_with(" 0 kB")).then_some(())
    };
    println!("huge pages: {}", poll(Duration::from_secs(5), has_huge_pages).is_some());
    client.ok("FLUSHALL ASYNC");

    for mut server in [replica, primary] {
        server.signal("TERM")?;
        let status = server.wait()?;
        ensure!(status.success(), "the server ended with {status}:\n{}", server.log());
    }
    Ok(())
}

pub(super) fn sentinel(ruddle: &Ruddle) -> Result<()> {
    let wrapper = Wrapper::filtered(&ruddle.binary)?;
    let binary = wrapper.path();
    let binaries = [&*binary; 3];
    super::sentinel::survive_a_kill(&mut Deployment::start(&binaries, &binaries)?)
}

pub(super) fn cluster(ruddle: &Ruddle) -> Result<()> {
    let wrapper = Wrapper::filtered(&ruddle.binary)?;
    super::cluster::of_ruddle(&Ruddle {
        binary: wrapper.path(),
        dumps: None,
        earlier: None,
        ..*ruddle
    })
}

/// The configuration and `nodes.conf` are each mounted alone, and the ACL file's folder is read-only.
pub(super) fn mounts(ruddle: &Ruddle) -> Result<()> {
    let mounts = format!(
        "for file in {CONFIG_FILE} nodes.conf; do mount --bind $file $file; done; \
         mount --bind -o ro etc etc; mount --bind users.acl etc/users.acl; mount -t tmpfs none /proc"
    );
    let server = std::path::absolute(&ruddle.binary)?;
    let wrapper = Wrapper::new(|_| {
        let shell = format!("sh -ec '{mounts}; exec \"$0\" \"$@\"'");
        Ok(format!("unshare --map-root-user --mount {shell} '{}'", server.display()))
    })?;
    let folder = tempfile::tempdir()?;
    fs::create_dir(folder.path().join("etc"))?;
    for name in ["nodes.conf", "users.acl", "etc/users.acl"] {
        fs::write(folder.path().join(name), "")?;
    }
    fs::write(folder.path().join(CONFIG_FILE), "aclfile etc/users.acl\nmaxmemory 50%\n")?;
    let flags = [CONFIG_FILE, "--cluster-enabled", "yes"];
    let server = Process::start_in(folder, &wrapper.path(), &flags)?;
    let mut client = server.client();
    ensure!(client.info_number("maxmemory") > 0, "maxmemory 50% is no limit without /proc");
    for (change, store, file, text) in [
        ("CONFIG SET hz 20", "CONFIG REWRITE", CONFIG_FILE, "hz 20"),
        ("ACL SETUSER ann on", "ACL SAVE", "users.acl", "user ann on"),
        ("CLUSTER ADDSLOTSRANGE 5 10", "CLUSTER SAVECONFIG", "nodes.conf", " 5-10"),
    ] {
        client.ok(change);
        client.ok(store);
        ensure!(fs::read_to_string(server.folder().join(file))?.contains(text), "{file} is stale");
    }
    Ok(())
}
