//! Tells a service manager how the server is doing.

use std::ffi::OsString;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, io};

use ruddle_config::Supervised;
use signal_hook::consts::SIGSTOP;

pub(crate) enum Supervisor {
    /// Listens on the datagram socket with this name.
    Systemd(OsString),
    /// Waits for the process to stop itself.
    Upstart,
}

impl Supervisor {
    pub(crate) fn find(setting: Supervised) -> Option<Self> {
        let systemd = env::var_os("NOTIFY_SOCKET").map(Self::Systemd);
        let upstart = env::var_os("UPSTART_JOB").map(|_| Self::Upstart);
        let (found, variable) = match setting {
            Supervised::No => return None,
            Supervised::Auto => return upstart.or(systemd),
            Supervised::Systemd => (systemd, "NOTIFY_SOCKET"),
            Supervised::Upstart => (upstart, "UPSTART_JOB"),
        };
        if found.is_none() {
            tracing::warn!("supervised is set, but there is no {variable} in the environment");
        }
        found
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Systemd(_) => "systemd",
            Self::Upstart => "upstart",
        }
    }

    pub(crate) fn ready(&self) {
        let told = match self {
            Self::Systemd(socket) => {
                notify(socket, "STATUS=Ready to accept connections\nREADY=1\n")
            }
            Self::Upstart => signal_hook::low_level::raise(SIGSTOP),
        };
        if let Err(error) = told {
            tracing::warn!("cannot tell the service manager that the server is ready: {error}");
        }
    }

    pub(crate) fn stopping(&self) {
        if let Self::Systemd(socket) = self {
            // It learns of the exit in a moment anyway.
            let _ = notify(socket, "STOPPING=1\n");
        }
    }
}

fn notify(socket: &OsString, state: &str) -> io::Result<()> {
    let address = match socket.as_encoded_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => {
            <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name)?
        }
        _ => SocketAddr::from_pathname(socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address).map(drop)
}
