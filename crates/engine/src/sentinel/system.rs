//! What a sentinel needs of the operating system: host names, and processes for its scripts.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{self, Path, PathBuf};
use std::process::{Child, Command, Stdio};

use ruddle_sentinel::{Environment, Exit, ScriptId, Sentinel};

/// The end of a script that cannot be started, which is not tried again.
const NOT_STARTED: Exit = Exit::Status(2);

pub(super) struct System {
    /// Where relative paths start.
    pub(super) dir: PathBuf,
}

impl Environment for System {
    fn resolve(&mut self, name: &str) -> Option<IpAddr> {
        let found = (name, 0).to_socket_addrs().ok()?;
        found.min_by_key(SocketAddr::is_ipv6).map(|address| address.ip())
    }

    fn is_executable(&self, path: &str) -> bool {
        let file = self.dir.join(path).metadata();
        file.is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    }
}

/// The scripts that are running.
#[derive(Default)]
pub(super) struct Scripts(HashMap<ScriptId, Child>);

impl Scripts {
    pub(super) fn start(
        &mut self,
        machine: &mut Sentinel,
        id: ScriptId,
        argv: &[String],
        dir: &Path,
    ) {
        let Some((program, arguments)) = argv.split_first() else { return };
        let started = path::absolute(dir.join(program)).and_then(|program| {
            Command::new(program).args(arguments).current_dir(dir).stdin(Stdio::null()).spawn()
        });
        match started {
            Ok(child) => {
                machine.script_started(id, child.id());
                self.0.insert(id, child);
            }
            Err(cause) => {
                tracing::warn!("cannot run {program}: {cause}");
                machine.script_ended(id, NOT_STARTED);
            }
        }
    }

    pub(super) fn kill(&mut self, id: ScriptId) {
        if let Some(Err(cause)) = self.0.get_mut(&id).map(Child::kill) {
            tracing::warn!("cannot kill a script: {cause}");
        }
    }

    /// Reports those that have ended.
    pub(super) fn reap(&mut self, machine: &mut Sentinel) {
        self.0.retain(|&id, child| {
            let exit = match child.try_wait() {
                Ok(None) => return true,
                Ok(Some(status)) => {
                    status.code().map(Exit::Status).or(status.signal().map(Exit::Signal))
                }
                Err(_) => None,
            };
            machine.script_ended(id, exit.unwrap_or(NOT_STARTED));
            false
        });
    }
}
