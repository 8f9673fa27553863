//! The `ruddle-server` program: a server, and everything that belongs to owning a process.

mod cpu_list;
#[cfg(target_os = "linux")]
mod huge_pages;
mod jemalloc;
mod log;
mod oom_score;
mod supervisor;
mod sys;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{self, ExitCode};
use std::{env, fs, panic, thread};

use ruddle_config::{Config, Invocation, LogLevel, Restore, redact_arguments};
use ruddle_engine::Allocator;
use ruddle_server::program::{self, Executor, Host, Remote, Stop};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use self::oom_score::OomScore;
use self::supervisor::Supervisor;

/// Descriptors for everything but clients: listeners, data files, links and the log.
const RESERVED_FILES: usize = 32;
/// Those of an I/O thread's event loop.
const FILES_PER_THREAD: usize = 3;

/// Where a daemon's process id goes if `pidfile` is not set.
const DAEMON_PIDFILE: &str = "/var/run/redis.pid";

type Failure = Box<dyn std::error::Error>;

fn main() -> ExitCode {
    let args: Vec<_> = env::args_os().collect();
    if let Some(shown) = redact_arguments(&args) {
        sys::overwrite_arguments(&args, &shown);
    }
    #[cfg(target_os = "linux")]
    huge_pages::refuse_unasked();
    let outcome = match Invocation::parse(args) {
        Ok(Invocation::Serve(config)) => serve(*config),
        Ok(Invocation::Print(text)) => {
            writeln!(io::stdout(), "{}", text.trim_end()).map_err(Failure::from)
        }
        Ok(Invocation::Check(path)) => check(&path),
        Ok(Invocation::Restore(request, config)) => restore(&request, *config),
        Err(error) => Err(error.into()),
    };
    let Err(failure) = outcome else { return ExitCode::SUCCESS };
    log::fatal(&failure.to_string());
    ExitCode::FAILURE
}

fn check(path: &Path) -> Result<(), Failure> {
    // The exit status tells the verdict also to a reader that has stopped, such as `head`.
    program::check_file(path, &mut |line| _ = writeln!(io::stdout(), "{line}"))
}

fn restore(request: &Restore, mut config: Config) -> Result<(), Failure> {
    // The settings may be those of a running server, whose log is not ours to write.
    (config.general.logfile, config.general.syslog_enabled) = (None, false);
    (config.general.loglevel, config.sentinel_mode) = (LogLevel::Warning, false);
    log::install(&config)?;
    let keys = program::restore(request, config)?;
    Ok(writeln!(io::stdout(), "Wrote {keys} keys to {}", request.output.display())?)
}

fn serve(mut config: Config) -> Result<(), Failure> {
    log::install(&config)?;
    // A broken invariant on any thread must not leave the others serving.
    panic::set_hook(Box::new(|panic| {
        log::fatal(&format!("{panic}"));
        process::abort();
    }));

    let supervisor = Supervisor::find(config.general.supervised);
    let is_daemon = config.general.daemonize && supervisor.is_none();
    let cannot_detach = |error| format!("daemonize: {error}");
    let parent = is_daemon.then(sys::daemonize).transpose().map_err(cannot_detach)?;
    let version = env!("CARGO_PKG_VERSION");
    tracing::info!(
        "Ruddle {version} is starting, PID: {}, port: {}",
        process::id(),
        config.network.port
    );
    let client_capacity = fit_clients_to_file_limit(&mut config)?;
    cpu_list::place_background(&config);
    // Before the executor is pinned, so that this thread does not share its core.
    #[cfg(target_os = "linux")]
    huge_pages::start()?;
    cpu_list::place_executor(&config);

    let signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let pidfile = config.general.pidfile.as_ref().map(|file| config.path(file));
    let pidfile = pidfile.or_else(|| is_daemon.then(|| DAEMON_PIDFILE.into()));
    let host = Process {
        supervisor,
        pidfile: pidfile.clone(),
        client_capacity,
        oom_score: OomScore::default(),
    };
    let mut executor = Executor::start(config, Box::new(host))?;
    // Only now, so that a server whose port is taken leaves the file of the one that has it alone.
    if let Some(path) = &pidfile
        && let Err(error) = fs::write(path, format!("{}\n", process::id()))
    {
        tracing::warn!("cannot write the pidfile {}: {error}", path.display());
    }
    let remote = executor.remote();
    thread::Builder::new()
        .name("signals".into())
        .spawn(move || forward_signals(signals, &remote))?;
    // Before the data is loaded, which can take longer than an init script will wait.
    parent.map(sys::Parent::release).transpose().map_err(cannot_detach)?;
    executor.load().inspect_err(|_| pidfile.iter().for_each(|path| _ = fs::remove_file(path)))?;
    Ok(executor.run()?)
}

fn forward_signals(mut signals: Signals, remote: &Remote) {
    for signal in signals.forever() {
        let (name, reason) = match signal {
            SIGINT => ("SIGINT", Stop::Interrupt),
            SIGTERM => ("SIGTERM", Stop::Terminate),
            // Losing its terminal is no reason for a server to stop.
            _ => continue,
        };
        tracing::warn!("Received {name}, scheduling shutdown");
        remote.stop(reason);
    }
}

/// Raises the limit on open files to what `maxclients` needs, or else lowers `maxclients`. Returns
/// how many clients the limit allows.
fn fit_clients_to_file_limit(config: &mut Config) -> Result<usize, Failure> {
    let reserved = RESERVED_FILES + FILES_PER_THREAD * (config.network.io_threads - 1);
    let wanted = config.limits.maxclients + reserved;
    let limit = sys::raise_file_limit(wanted)?;
    if limit <= reserved {
        return Err(format!(
            "a limit of {limit} open files leaves none for clients (try ulimit -n {wanted})"
        )
        .into());
    }
    if limit < wanted {
        config.limits.maxclients = limit - reserved;
        tracing::warn!(
            "maxclients is lowered to {} by the limit of {limit} open files (try ulimit -n {wanted})",
            config.limits.maxclients
        );
    }
    Ok(limit - reserved)
}

struct Process {
    client_capacity: usize,
    supervisor: Option<Supervisor>,
    pidfile: Option<PathBuf>,
    oom_score: OomScore,
}

impl Host for Process {
    fn allocator(&self) -> Option<Box<dyn Allocator>> {
        Some(Box::new(jemalloc::Controls::default()))
    }

    fn supervisor(&self) -> Option<&'static str> {
        self.supervisor.as_ref().map(Supervisor::name)
    }

    fn ready(&self) {
        self.supervisor.iter().for_each(Supervisor::ready);
    }

    fn client_capacity(&self) -> usize {
        self.client_capacity
    }

    fn reconfigured(&self, config: &Config) {
        log::reconfigure(config);
    }

    fn cron(&self, config: &Config, is_replica: bool) {
        self.oom_score.update(config, is_replica);
    }

    fn stopped(&self) {
        self.supervisor.iter().for_each(Supervisor::stopping);
        if let Some(path) = &self.pidfile {
            // It is missing if it could not be written.
            let _ = fs::remove_file(path);
        }
        tracing::warn!("Ruddle is now ready to exit, bye bye");
        process::exit(0);
    }
}
