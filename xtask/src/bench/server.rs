//! The servers under measurement, and what the kernel knows of them.

use std::fs::{self, File};
use std::io;
use std::ops::{Deref, DerefMut};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ruddle_bench::{Load, Until};
use ruddle_harness::{Client, Peer, Process, Protocol, Reply};

/// An executable that takes redis-server's flags.
#[derive(Clone)]
pub(super) struct Contender {
    pub(super) name: String,
    pub(super) binary: PathBuf,
}

impl Contender {
    pub(super) fn ruddle(binary: PathBuf) -> Self {
        Self { name: "Ruddle".into(), binary }
    }

    /// A peer by its name, or any executable.
    pub(super) fn peer(path: &Path) -> Result<Self> {
        let Ok(peer) = path.to_string_lossy().parse::<Peer>() else {
            let name = path.file_name().unwrap_or_default().display().to_string();
            return Ok(Self { name, binary: path.into() });
        };
        let name = match peer {
            Peer::Redis7 => "Redis 7.0",
            Peer::Redis82 => "Redis 8.2",
            Peer::Redis86 => "Redis 8.6",
            Peer::Redis88 | Peer::Modules => "Redis 8.8",
            Peer::Valkey9 => "Valkey 9.1",
        };
        Ok(Self { name: name.into(), binary: peer.binary()? })
    }
}

/// A running contender.
pub(super) struct Server(Process);

impl Server {
    /// Starts it on the CPUs of the calling thread; see `Bench::start` and `Bench::on`.
    pub(super) fn start(contender: &Contender, flags: &[&str]) -> Result<Self> {
        Process::start(&contender.binary, flags).map(Self)
    }

    /// Runs a line in the syntax of transcripts, on a new connection. An error reply is a failure.
    pub(super) fn run(&self, line: &str) -> Result<Reply> {
        let mut client = Client::try_connect(self.address(), Protocol::Resp2)?;
        Ok(client.try_ok(&line.parse()?)?)
    }

    /// Sends a [template](ruddle_bench::Template) `count` times, in order and as fast as it goes.
    pub(super) fn fill(&self, template: &str, count: u64) -> Result<()> {
        let load = Load::new(template)?.in_bulk().keys(count);
        load.run(self.address(), Until::Sent(count)).with_context(|| template.to_owned())?;
        Ok(())
    }

    /// The memory that the process holds.
    pub(super) fn resident_bytes(&self) -> Result<u64> {
        self.status_bytes("VmRSS")
    }

    /// The CPU time of all threads, in the kernel too.
    pub(super) fn cpu_time(&self) -> Result<Duration> {
        Ok(self.0.cpu_time()?)
    }

    /// [`cpu_time`](Self::cpu_time) once the server has gone to sleep, which makes it exact.
    pub(super) fn settled_cpu_time(&self) -> Result<Duration> {
        let is_running = || -> io::Result<bool> {
            Ok(fs::read_to_string(format!("/proc/{}/stat", self.id()))?.contains(") R "))
        };
        let start = Instant::now();
        while is_running()? && start.elapsed() < Duration::from_millis(20) {}
        self.cpu_time()
    }

    /// The clock of the thread that runs commands, which is the process's first.
    pub(super) fn executor_clock(&self) -> io::Result<ThreadClock> {
        ThreadClock::open(format!("/proc/{0}/task/{0}", self.id()).as_ref())
    }
}

/// One thread's CPU time: exact while it sleeps, and up to a scheduler tick behind while it runs.
pub(super) struct ThreadClock(File);

impl ThreadClock {
    fn open(folder: &Path) -> io::Result<Self> {
        File::open(folder.join("schedstat")).map(Self)
    }

    pub(super) fn read(&self) -> io::Result<Duration> {
        let mut text = [0; 32];
        self.0.read_at(&mut text, 0)?;
        let digits = text.iter().take_while(|byte| byte.is_ascii_digit());
        Ok(Duration::from_nanos(digits.fold(0, |n, digit| n * 10 + u64::from(digit - b'0'))))
    }
}

impl From<Process> for Server {
    fn from(process: Process) -> Self {
        Self(process)
    }
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.0
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.0
    }
}
