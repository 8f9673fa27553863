//! Servers as child processes, each with a port and a scratch folder of its own.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;
use std::{env, io, thread};

use anyhow::{Context, Result, bail, ensure};
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use crate::{Client, Protocol, TIMEOUT, poll, request};

const LOG_FILE: &str = "output.log";

/// The folder of the workspace's `Cargo.toml`.
pub fn workspace_root() -> &'static Path {
    let harness = Path::new(env!("CARGO_MANIFEST_DIR"));
    harness.ancestors().nth(2).expect("the harness lies two folders deep")
}

/// Copies all that is in one folder into another, but for a server's log.
pub fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for file in from.read_dir()? {
        let file = file?;
        if file.file_type()?.is_dir() {
            copy_folder(&file.path(), &to.join(file.file_name()))?;
        } else if file.file_name() != LOG_FILE {
            fs::copy(file.path(), to.join(file.file_name()))?;
        }
    }
    Ok(())
}

/// How `ruddle-server` is built.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    /// Quick to build, with overflow checks and debug assertions.
    Debug,
    /// What users run.
    Release,
}

/// Cargo, to be run in the workspace by a program that cargo has started.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.current_dir(workspace_root());
    // Build scripts watch these, so what the outer cargo set would force a rebuild each time.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    cargo
}

/// The `ruddle-server` named by `$RUDDLE_SERVER`, or else one built now from this workspace.
pub fn ruddle_binary(profile: Profile) -> Result<PathBuf> {
    if let Some(path) = env::var_os("RUDDLE_SERVER") {
        return Ok(path.into());
    }
    build_program("ruddle-server", profile)
}

/// Builds the program of a package of this workspace, and returns its path.
pub fn build_program(package: &str, profile: Profile) -> Result<PathBuf> {
    let mut cargo = cargo();
    cargo.args(["build", "--package", package]);
    let (name, folder) = match profile {
        Profile::Debug => ("dev", "debug"),
        Profile::Release => ("release", "release"),
    };
    ensure!(cargo.args(["--profile", name]).status()?.success(), "cannot build {package}");
    let target = env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into());
    Ok(workspace_root().join(target).join(folder).join(package))
}

/// A free loopback port.
///
/// On Linux a socket that is bound but not listening keeps the kernel from handing the port to
/// anyone else, yet lets a server bind it. So parallel tests never collide, even over a restart.
pub struct Port {
    address: SocketAddr,
    _reservation: Option<Socket>,
}

impl Port {
    /// Finds a port and holds it until dropped.
    pub fn reserve() -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into())?;
        let address = socket.local_addr()?.as_socket().expect("an IPv4 socket has an IP address");
        Ok(Self { address, _reservation: cfg!(target_os = "linux").then_some(socket) })
    }

    /// The port on 127.0.0.1.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

/// A running Ruddle, Redis or Valkey. Dropping it kills the server and removes its folder.
pub struct Process {
    child: Child,
    binary: PathBuf,
    port: Port,
    /// The default, 10000 above `port`, might be taken or out of range.
    bus_port: Option<Port>,
    folder: TempDir,
}

impl Process {
    /// Starts a server with redis-server's `flags` and returns once it serves. Unless the flags
    /// say otherwise it saves nothing and allows `DEBUG`. The first may name a configuration file.
    pub fn start(binary: &Path, flags: &[&str]) -> Result<Self> {
        Self::start_in(tempfile::tempdir()?, binary, flags)
    }

    /// Like [`Process::start`], in a folder that may already hold data files.
    pub fn start_in(folder: TempDir, binary: &Path, flags: &[&str]) -> Result<Self> {
        let binary = std::path::absolute(binary)?;
        let port = Port::reserve()?;
        let bus_port = flags.contains(&"--cluster-enabled").then(Port::reserve).transpose()?;
        let child = spawn(&binary, &port, bus_port.as_ref(), folder.path(), flags)?;
        let mut process = Self { child, binary, port, bus_port, folder };
        process.wait_until_serving()?;
        Ok(process)
    }

    /// Kills the server if it still runs, and starts it again on the same port and folder.
    pub fn restart(&mut self, flags: &[&str]) -> Result<()> {
        self.kill();
        self.child =
            spawn(&self.binary, &self.port, self.bus_port.as_ref(), self.folder.path(), flags)?;
        self.wait_until_serving()
    }

    /// Like [`Process::restart`], with another program in the server's place.
    pub fn restart_as(&mut self, binary: &Path, flags: &[&str]) -> Result<()> {
        self.binary = std::path::absolute(binary)?;
        self.restart(flags)
    }

    /// Where a server that was started with `--cluster-enabled` listens for other nodes.
    #[track_caller]
    pub fn bus_address(&self) -> SocketAddr {
        self.bus_port.as_ref().expect("the server is in cluster mode").address()
    }

    fn wait_until_serving(&mut self) -> Result<()> {
        let outcome = poll(TIMEOUT * 4, || {
            if let Ok(Some(status)) = self.child.try_wait() {
                return Some(Err(status));
            }
            let mut client = Client::try_connect(self.address(), Protocol::Resp2).ok()?;
            let reply = client.try_call(&request!["PING"]).ok()?;
            (!reply.as_bytes()?.starts_with(b"LOADING")).then_some(Ok(()))
        });
        let name = self.binary.display();
        match outcome {
            Some(Ok(())) => Ok(()),
            Some(Err(status)) => bail!("{name} did not start ({status}):\n{}", self.log()),
            None => bail!("{name} does not answer:\n{}", self.log()),
        }
    }

    /// Where the server listens.
    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// A new RESP2 connection.
    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.address())
    }

    /// The server's working folder.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The program that runs.
    pub fn binary(&self) -> &Path {
        &self.binary
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// A size from `/proc/PID/status`, such as `VmHWM`, the most that was ever resident.
    pub fn status_bytes(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        let kilobytes = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
        Ok(kilobytes.with_context(|| format!("the process has no {field}"))? * 1024)
    }

    /// Limits the address space of the process, as `ulimit -v` does. An allocation past it fails.
    #[cfg(target_os = "linux")]
    #[allow(unsafe_code)]
    pub fn cap_address_space(&self, bytes: u64) -> io::Result<()> {
        let limit = libc::rlimit { rlim_cur: bytes, rlim_max: bytes };
        let id = self.id() as libc::pid_t;
        // SAFETY: the new limit is valid for the call, and the old one is not asked for.
        match unsafe { libc::prlimit(id, libc::RLIMIT_AS, &limit, std::ptr::null_mut()) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Only Linux can limit another process.
    #[cfg(not(target_os = "linux"))]
    pub fn cap_address_space(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// The CPU time of all its threads, in the kernel too, and of those that have ended.
    #[cfg(target_os = "linux")]
    #[allow(unsafe_code)]
    pub fn cpu_time(&self) -> io::Result<Duration> {
        let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: each call only writes to the variable that it is lent.
        let is_read = unsafe {
            libc::clock_getcpuclockid(self.id() as libc::pid_t, &raw mut clock) == 0
                && libc::clock_gettime(clock, &raw mut time) == 0
        };
        let time = Duration::new(time.tv_sec as u64, time.tv_nsec as u32);
        is_read.then_some(time).ok_or_else(|| io::Error::other("the process has ended"))
    }

    /// Only Linux has a clock for another process.
    #[cfg(not(target_os = "linux"))]
    pub fn cpu_time(&self) -> io::Result<Duration> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// All that the server has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder().join(LOG_FILE)).unwrap_or_default()).into()
    }

    /// Sends a signal, named as for kill(1): `TERM`, `INT`, `STOP`.
    pub fn signal(&self, name: &str) -> Result<()> {
        let script = format!("kill -s {name} {}", self.id());
        ensure!(Command::new("sh").args(["-c", &script]).status()?.success(), "{script} failed");
        Ok(())
    }

    /// How the server has ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok()?
    }

    /// Waits for the server to end by itself.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        poll(TIMEOUT, || self.exit_status()).context("the server is still running")
    }

    /// Ends the server as `kill -9` does.
    pub fn kill(&mut self) {
        // Both fail only if the child is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!("--- output of {} ---\n{}", self.binary.display(), self.log());
        }
    }
}

fn spawn(
    binary: &Path,
    port: &Port,
    bus_port: Option<&Port>,
    folder: &Path,
    flags: &[&str],
) -> Result<Child> {
    let log = File::options().create(true).append(true).open(folder.join(LOG_FILE))?;
    let (file, flags) =
        flags.split_at(usize::from(flags.first().is_some_and(|it| !it.starts_with('-'))));
    Command::new(binary)
        .current_dir(folder)
        .args(file)
        .args(["--bind", "127.0.0.1", "--port", &port.address().port().to_string()])
        .args(["--save", "", "--enable-debug-command", "yes"])
        .args(
            bus_port
                .iter()
                .flat_map(|it| ["--cluster-port".into(), it.address().port().to_string()]),
        )
        .args(flags)
        .stdin(Stdio::null())
        .stdout(log.try_clone()?)
        .stderr(log)
        .spawn()
        .with_context(|| format!("cannot run {}", binary.display()))
}
