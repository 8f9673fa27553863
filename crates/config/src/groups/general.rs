use std::io;
use std::path::PathBuf;

use crate::setting::{named, settings};
use crate::values::choice;
use crate::{Config, Invalid, ShutdownFlags};

choice! {
    /// The least severe messages that are logged.
    LogLevel {
        /// Everything.
        Debug = "debug",
        /// Events of single connections too.
        Verbose = "verbose",
        /// What an operator wants to know.
        Notice = "notice",
        /// Only trouble.
        Warning = "warning",
        /// No log at all.
        Nothing = "nothing",
    }
}

choice! {
    /// The form of a log line.
    LogFormat {
        /// A line for people. Valkey calls it `legacy`.
        Text = "text" | "legacy",
        /// One JSON object a line.
        Json = "json",
    }
}

choice! {
    /// The service manager that is told when the server is ready.
    Supervised {
        /// Upstart, by stopping the process.
        Upstart = "upstart",
        /// systemd, through `NOTIFY_SOCKET`.
        Systemd = "systemd",
        /// Whichever the environment shows.
        Auto = "auto",
        /// None.
        No = "no",
    }
}

choice! {
    /// The facility of messages sent to syslog.
    SyslogFacility {
        /// `LOG_USER`.
        User = "user",
        /// `LOG_LOCAL0`.
        Local0 = "local0",
        /// `LOG_LOCAL1`.
        Local1 = "local1",
        /// `LOG_LOCAL2`.
        Local2 = "local2",
        /// `LOG_LOCAL3`.
        Local3 = "local3",
        /// `LOG_LOCAL4`.
        Local4 = "local4",
        /// `LOG_LOCAL5`.
        Local5 = "local5",
        /// `LOG_LOCAL6`.
        Local6 = "local6",
        /// `LOG_LOCAL7`.
        Local7 = "local7",
    }
}

choice! {
    /// The values of `oom-score-adj`.
    OomScoreAdj {
        /// Off.
        No = "no",
        /// Relative to the score at start-up.
        Relative = "yes" | "relative",
        /// As given.
        Absolute = "absolute",
    }
}

settings! {
    /// The process, its directory and its log.
    general: General {
        /// The directory of data files, and the base of every relative path.
        dir: PathBuf = std::env::current_dir().unwrap_or_else(|_| ".".into()),
            named("dir").directory().protected().frozen_while_loading().check(resolve_dir);
        /// How many numbered databases there are.
        databases: usize = 16, named("databases").range(1, 1_000_000).immutable();
        /// How many times a second background work runs, kept between 1 and 500.
        hz: u32 = 10, named("hz").check(clamp_hz);
        /// From Valkey. Where the server runs, for clients that prefer a replica near them.
        availability_zone: Option<String> = None, named("availability-zone").hidden();
        /// Detach from the terminal at start-up.
        daemonize: bool = false, named("daemonize").immutable();
        /// The service manager to notify when ready.
        supervised: Supervised = Supervised::No, named("supervised").immutable();
        /// A file that holds the process id while the server runs.
        pidfile: Option<PathBuf> = None, named("pidfile").immutable();
        /// The least severe messages to log.
        loglevel: LogLevel = LogLevel::Notice, named("loglevel");
        /// The log's file; empty for standard output.
        logfile: Option<PathBuf> = None, named("logfile").immutable();
        /// Log lines as text or as JSON objects. Not in Redis.
        log_format: LogFormat = LogFormat::Text, named("log-format");
        /// Keep keys and arguments out of the log.
        hide_user_data_from_log: bool = false, named("hide-user-data-from-log");
        /// Also send the log to syslog.
        syslog_enabled: bool = false, named("syslog-enabled").immutable();
        /// The program name given to syslog.
        syslog_ident: String = "redis".into(), named("syslog-ident").immutable();
        /// The facility given to syslog.
        syslog_facility: SyslogFacility = SyslogFacility::Local0, named("syslog-facility").immutable();
        /// The CPUs for the executor and I/O threads, such as `0-7:2,9`.
        server_cpulist: Option<String> = None, named("server-cpulist").alias("server_cpulist").immutable();
        /// The CPUs for background threads.
        bio_cpulist: Option<String> = None, named("bio-cpulist").alias("bio_cpulist").immutable();
        /// Tell Linux how readily to kill the process when memory runs out, by `oom-score-adj-values`.
        oom_score_adj: OomScoreAdj = OomScoreAdj::No, named("oom-score-adj");
        /// The score as a primary and as a replica. The third is for child processes, of which there are none.
        oom_score_adj_values: [i64; 3] = [0, 200, 800], named("oom-score-adj-values");
        /// Seconds that a shutdown waits for replicas to catch up.
        shutdown_timeout_secs: u32 = 10, named("shutdown-timeout");
        /// The `SHUTDOWN` options that SIGINT stands for.
        shutdown_on_sigint: ShutdownFlags = ShutdownFlags::empty(), named("shutdown-on-sigint");
        /// The `SHUTDOWN` options that SIGTERM stands for.
        shutdown_on_sigterm: ShutdownFlags = ShutdownFlags::empty(), named("shutdown-on-sigterm");
        /// Accepted for the four modules of Redis 8, which are built in. Other C modules cannot be loaded.
        loadmodule: Vec<String> = Vec::new(), named("loadmodule").immutable().hidden().check(check_module);
    }
}

fn clamp_hz(config: &mut Config) -> Result<(), Invalid> {
    config.general.hz = config.general.hz.clamp(1, 500);
    Ok(())
}

fn resolve_dir(config: &mut Config) -> Result<(), Invalid> {
    let dir = config.general.dir.canonicalize().map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => Invalid::from("No such file or directory"),
        _ => error.to_string().into(),
    })?;
    if !dir.is_dir() {
        return Err("Not a directory".into());
    }
    config.general.dir = dir;
    Ok(())
}

fn check_module(config: &mut Config) -> Result<(), Invalid> {
    const BUILT_IN: [&str; 4] = ["rejson", "redisearch", "redisbloom", "redistimeseries"];
    let [path, arguments @ ..] = &config.general.loadmodule[..] else { return Ok(()) };
    if !std::path::Path::new(path)
        .file_stem()
        .is_some_and(|stem| BUILT_IN.iter().any(|it| stem == *it))
    {
        let cause = "not supported by Ruddle. C modules cannot be loaded; Rust modules are linked in \
                     through the embedding API.";
        return Err(cause.into());
    }
    match arguments {
        [] => Ok(()),
        _ => {
            Err("a built-in module takes no arguments; use its settings, such as search-timeout"
                .into())
        }
    }
}
