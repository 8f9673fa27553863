//! A server on a thread of the calling program.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use ruddle_config::{Config, Setting};
use ruddle_engine::Clock;
use ruddle_engine::modules::Modules;

use crate::Error;
use crate::executor::{Executor, Host, Port};
use crate::module::{self, Module};
use crate::remote::{Remote, Stop};

/// As much as a main thread has, so that scripts may nest as deeply as in the program.
const STACK_BYTES: usize = 8 * 1024 * 1024;

/// Settings that act on the whole process, which an embedded server does not own.
const PROCESS_SETTINGS: [&str; 7] = [
    "daemonize",
    "supervised",
    "pidfile",
    "logfile",
    "syslog-enabled",
    "server-cpulist",
    "bio-cpulist",
];

/// The settings of a server that has yet to start.
///
/// They are Redis's defaults, except that it listens on a free port of 127.0.0.1 and has no save
/// points. It loads its files only if `dir`, `dbfilename`, `save` or `appendonly` is set.
///
/// ```
/// let server = ruddle_server::Server::builder()
///     .set("maxmemory", "100mb")
///     .set("requirepass", "secret")
///     .stopped_clock()
///     .start()?;
/// server.advance_clock(std::time::Duration::from_secs(60));
/// # Ok::<(), ruddle_server::Error>(())
/// ```
#[must_use = "a builder does nothing until it is started"]
pub struct Builder {
    config: Config,
    port: Port,
    is_clock_stopped: bool,
    modules: Modules,
    uses_files: bool,
    first_mistake: Option<String>,
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("config", &self.config).finish_non_exhaustive()
    }
}

impl Builder {
    /// Changes a setting, by its name in `redis.conf`. A mistake is reported by [`start`](Self::start).
    pub fn set(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        let mistake = match Setting::find(name).map(Setting::name) {
            Some(name) if PROCESS_SETTINGS.contains(&name) => {
                Some(format!("{name}: an embedded server leaves this to the program around it"))
            }
            known => {
                if known == Some("port") {
                    self.port = Port::Configured;
                }
                self.uses_files |= match known {
                    Some("dir" | "dbfilename") => true,
                    Some("save") => !value.as_ref().is_empty(),
                    Some("appendonly") => value.as_ref().eq_ignore_ascii_case(b"yes"),
                    _ => false,
                };
                self.config.set(name, value).err().map(|error| error.to_string())
            }
        };
        self.first_mistake = self.first_mistake.or(mistake);
        self
    }

    /// Adds a module. A clash of names is reported by [`start`](Self::start).
    pub fn module(mut self, module: impl Module + 'static) -> Self {
        let (manifest, hooks) = module::adapt(module);
        let added = self.modules.add(manifest, hooks, crate::FAMILIES);
        self.first_mistake = self.first_mistake.or(added.err());
        self
    }

    /// Makes the server's time stand still, except for [`Server::advance_clock`].
    pub fn stopped_clock(mut self) -> Self {
        self.is_clock_stopped = true;
        self
    }

    /// Starts the server, and returns once it has loaded its data and is listening.
    pub fn start(self) -> Result<Server, Error> {
        if let Some(mistake) = self.first_mistake {
            return Err(Error::Settings(mistake));
        }
        let clock = if self.is_clock_stopped { Clock::stopped() } else { Clock::system() };
        let (listening, started) = mpsc::channel();
        let executor_clock = clock.clone();
        let is_tls_only = matches!(self.port, Port::Configured) && self.config.network.port == 0;
        let scheme = if is_tls_only { "rediss" } else { "redis" };
        let run = move || {
            let mut executor = Executor::start_with(
                self.config,
                self.port,
                executor_clock,
                self.modules,
                Box::new(Embedded),
            )?;
            let address = executor.address().ok_or_else(|| {
                Error::Settings("an embedded server needs a TCP port and a bind address".into())
            })?;
            if self.uses_files {
                executor.load()?;
            }
            // The receiver is waiting below.
            let _ = listening.send((address, executor.remote()));
            executor.run()
        };
        let thread =
            thread::Builder::new().name("ruddle".into()).stack_size(STACK_BYTES).spawn(run)?;
        match started.recv() {
            Ok((address, remote)) => Ok(Server {
                address: reachable(address),
                scheme,
                clock,
                remote,
                thread: Some(thread),
            }),
            Err(_) => {
                Err(join(thread).expect_err("a server that has run has reported its address"))
            }
        }
    }
}

struct Embedded;

impl Host for Embedded {}

/// A running server. Dropping it stops the server and waits for its threads.
#[derive(Debug)]
#[must_use = "dropping a server stops it"]
pub struct Server {
    address: SocketAddr,
    scheme: &'static str,
    clock: Clock,
    remote: Remote,
    thread: Option<JoinHandle<Result<(), Error>>>,
}

impl Server {
    /// Starts an empty server on a free port of 127.0.0.1.
    pub fn start() -> Result<Self, Error> {
        Self::builder().start()
    }

    /// A server whose settings can be changed before it starts.
    pub fn builder() -> Builder {
        let mut config = Config::default();
        config.network.bind = vec!["127.0.0.1".into()];
        config.snapshot.save.clear();
        Builder {
            config,
            port: Port::AnyFree,
            is_clock_stopped: false,
            modules: Modules::default(),
            uses_files: false,
            first_mistake: None,
        }
    }

    /// Where clients connect. It is the TLS port only if the server was started with `port 0`.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The address as `redis://127.0.0.1:port`, which most client libraries take. The TLS port has
    /// `rediss://`.
    pub fn url(&self) -> String {
        format!("{}://{}", self.scheme, self.address)
    }

    /// Moves the server's clock forward. Commands sent after this see keys expired accordingly, and
    /// blocked clients time out.
    pub fn advance_clock(&self, by: Duration) {
        self.clock.advance(by);
        self.remote.wake();
    }

    /// Serves until a client sends `SHUTDOWN`, for a program that is nothing but a server with modules.
    ///
    /// # Panics
    ///
    /// Panics if the server's thread has panicked.
    pub fn wait(mut self) -> Result<(), Error> {
        self.thread.take().map_or(Ok(()), join)
    }

    /// Stops the server as dropping it does, and returns the error that ended it early, if one did.
    ///
    /// # Panics
    ///
    /// Panics if the server's thread has panicked.
    pub fn stop(self) -> Result<(), Error> {
        self.remote.stop(Stop::Dropped);
        self.wait()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.remote.stop(Stop::Dropped);
        if let Some(Ok(Err(error))) = self.thread.take().map(JoinHandle::join) {
            tracing::error!("the server had stopped: {error}");
        }
    }
}

fn join(thread: JoinHandle<Result<(), Error>>) -> Result<(), Error> {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Turns "every address" into one that can be connected to.
fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}
