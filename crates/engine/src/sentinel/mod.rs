//! Sentinel mode: gives the [`Sentinel`] state machine its links, its file, its log and its subscribers.

pub(crate) mod commands;
mod strangers;
mod system;

use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

use ruddle_config::{Config, Directive, LoadError, Origin};
use ruddle_dispatch::{Command, Error, Outcome};
use ruddle_keyspace::UnixMs;
use ruddle_sentinel::{Action, Event, Identity, Level, LinkId, Sentinel};

use self::system::{Scripts, System};
use crate::info::{Report, info_part};
use crate::pubsub::Topic;
use crate::{Engine, Link, LinkEvent, LinkMap, Role};

/// What a sentinel has in common with a data server. It declares its own `PUBLISH` and `ROLE`.
const COMMON_COMMANDS: [&str; 12] = [
    "acl",
    "auth",
    "client",
    "command",
    "hello",
    "info",
    "ping",
    "psubscribe",
    "punsubscribe",
    "shutdown",
    "subscribe",
    "unsubscribe",
];

/// The rest after the file could not be written.
const SAVE_RETRY_MS: UnixMs = 1000;

/// The exit status of `SENTINEL SIMULATE-FAILURE`.
const SIMULATED_CRASH: i32 = 99;

/// Whether a server with these settings has a command.
pub(crate) fn serves(config: &Config, command: &Command) -> bool {
    let container = command.name.split('|').next().unwrap_or_default();
    match command.group {
        "sentinel" => config.sentinel_mode,
        "quorum" => !config.quorum.members.is_empty(),
        _ if config.sentinel_mode => {
            COMMON_COMMANDS.contains(&container)
                && !matches!(command.name, "client|no-touch" | "client|capa")
        }
        _ => true,
    }
}

pub(crate) struct Watcher {
    machine: Sentinel,
    links: LinkMap<LinkId>,
    scripts: Scripts,
    save_failed_at: Option<UnixMs>,
}

impl Watcher {
    pub(crate) fn idle_time(&self) -> Duration {
        Duration::from_millis(self.machine.idle_ms())
    }
}

/// Leaves out each `monitor` line of a flag or an included file whose primary `file` also names. The
/// sentinel has copied it there, and only that copy follows failovers.
fn without_superseded_monitors<'a>(lines: &'a [Directive], file: &Path) -> Vec<&'a Directive> {
    let is_in_file = |line: &Directive| match &line.origin {
        Origin::File { path, .. } => std::path::absolute(path).is_ok_and(|path| path == file),
        _ => false,
    };
    let monitored = |line: &'a Directive| match &line.words[..] {
        [keyword, name, ..] if keyword.eq_ignore_ascii_case(b"monitor") => Some(name),
        _ => None,
    };
    let stored: HashSet<_> =
        lines.iter().filter(|it| is_in_file(it)).filter_map(monitored).collect();
    let is_superseded =
        |it| !is_in_file(it) && monitored(it).is_some_and(|name| stored.contains(name));
    lines.iter().filter(|&line| !is_superseded(line)).collect()
}

info_part!(Sentinel, info);

fn info(cx: &Engine, report: &mut Report) {
    let Some(summary) = cx.sentinel.as_ref().map(|it| it.machine.summary()) else { return };
    for (name, count) in summary.counts {
        report.field(format_args!("sentinel_{name}"), count);
    }
    for (number, line) in summary.groups.iter().enumerate() {
        report.field(format_args!("master{number}"), line);
    }
}

impl Engine {
    /// Starts from the `sentinel` lines. A sentinel that cannot write its file could vote twice.
    pub(crate) fn start_sentinel(&mut self) -> Result<(), LoadError> {
        let config = &self.config;
        let refuse = |cause: String| Origin::CommandLine.error(cause);
        let Some(path) = config.file.as_ref().map(|file| file.path.clone()) else {
            let usage = "(try ruddle-server sentinel.conf --sentinel)";
            return Err(refuse(format!("a sentinel needs a file to keep its state in {usage}")));
        };
        if config.replication.replicaof.is_some() || config.cluster.cluster_enabled {
            return Err(refuse(
                "a sentinel holds no data: remove replicaof and cluster-enabled".into(),
            ));
        }
        let tls_port =
            Some(config.tls.tls_port).filter(|it| config.tls.tls_replication && *it != 0);
        let identity = Identity {
            port: tls_port.unwrap_or(config.network.port),
            password: config.get("requirepass").filter(|password| !password.is_empty()),
        };
        let directives = without_superseded_monitors(&config.sentinel, &path);
        let lines: Vec<_> = directives.iter().map(|line| line.words.clone()).collect();
        let system = Box::new(System { dir: config.general.dir.clone() });
        let seed = getrandom::u64().map_err(|cause| refuse(format!("no randomness: {cause}")))?;
        let machine = Sentinel::new(&lines, identity, system, seed, self.now())
            .map_err(|error| directives[error.index].origin.error(format!("sentinel {error}")))?;

        tracing::info!("Sentinel ID is {}", machine.id());
        self.config.sentinel = machine.lines().into_iter().map(Directive::new).collect();
        self.config.rewrite().map_err(|cause| {
            refuse(format!("a sentinel must be able to write {}: {cause}", path.display()))
        })?;
        if !self.config.network.protected_mode && !self.has_password() {
            tracing::warn!(
                "Whoever reaches this sentinel can force a failover and change its settings. \
                 Set requirepass, or remove `protected-mode no` from {}",
                path.display()
            );
        }
        self.sentinel = Some(Box::new(Watcher {
            machine,
            links: LinkMap::default(),
            scripts: Scripts::default(),
            save_failed_at: None,
        }));
        self.watcher().machine.saved();
        Ok(())
    }

    /// The sentinel, brought up to the present.
    ///
    /// # Panics
    ///
    /// Outside sentinel mode, where there is no command or link that leads here.
    pub(crate) fn watcher(&mut self) -> &mut Watcher {
        let now = self.now();
        let watcher = self.sentinel.as_mut().expect("the server is a sentinel");
        watcher.machine.set_time(now);
        watcher
    }

    /// Writes the file and syncs it to disk.
    pub(crate) fn save_sentinel(&mut self) -> Outcome {
        let lines = self.watcher().machine.lines();
        self.config.sentinel = lines.into_iter().map(Directive::new).collect();
        let failed_at = self.rewrite_config().is_err().then(|| self.now());
        self.watcher().save_failed_at = failed_at;
        if failed_at.is_some() {
            tracing::warn!("Sentinel cannot save its state, and gives no vote until it can");
            return Err(Error::SentinelNotSaved);
        }
        tracing::info!("Sentinel new configuration saved on disk");
        self.watcher().machine.saved();
        Ok(())
    }

    /// Writes the file if it is behind, unless that has only just failed.
    pub(crate) fn keep_sentinel_saved(&mut self) {
        let now = self.now();
        let is_resting = |at| (at..at + SAVE_RETRY_MS).contains(&now);
        if !self.watcher().save_failed_at.is_some_and(is_resting) {
            while self.watcher().machine.needs_saving() && self.save_sentinel().is_ok() {}
        }
    }

    /// The end of a turn. Nothing that the sentinel sends or publishes gets ahead of its file.
    pub(crate) fn run_sentinel(&mut self) {
        self.read_clock();
        let Watcher { machine, scripts, .. } = self.watcher();
        scripts.reap(machine);
        machine.tick();
        self.keep_sentinel_saved();
        while let Some(action) = self.watcher().machine.next_action() {
            self.act_for_sentinel(action);
        }
    }

    fn act_for_sentinel(&mut self, action: Action) {
        let Some(watcher) = &mut self.sentinel else { return };
        match action {
            Action::Dial { link: id, host, port } => {
                let link = self.links.dial(Role::Sentinel, host, port);
                watcher.links.insert(id, link);
            }
            Action::Send(id, argv) => {
                if let Some(link) = watcher.links.link(id) {
                    self.links.send_with(link, |output| output.command(&argv));
                }
            }
            Action::Close(id) => {
                if let Some(link) = watcher.links.remove(id) {
                    self.links.abort(link);
                }
            }
            Action::Event(Event { level, kind, text }) => {
                match level {
                    Level::Debug => return tracing::trace!("{kind} {text}"),
                    Level::Verbose => tracing::debug!("{kind} {text}"),
                    Level::Notice => tracing::info!("{kind} {text}"),
                    Level::Warning => tracing::warn!("{kind} {text}"),
                }
                self.deliver(Topic::Channel, kind.as_bytes(), text.as_bytes());
            }
            Action::Warn(text) => tracing::warn!("{text}"),
            Action::RunScript(id, argv) => {
                watcher.scripts.start(&mut watcher.machine, id, &argv, &self.config.general.dir);
            }
            Action::KillScript(id) => watcher.scripts.kill(id),
            Action::Crash => {
                tracing::warn!("Sentinel CRASH because of SENTINEL simulate-failure");
                std::process::exit(SIMULATED_CRASH);
            }
        }
    }

    pub(crate) fn sentinel_link_event(&mut self, link: Link, event: LinkEvent) {
        let Watcher { machine, links, .. } = self.watcher();
        let Some(id) = links.id(link) else { return };
        match event {
            LinkEvent::Connected { local, peer } => machine.connected(id, local.ip(), peer.ip()),
            LinkEvent::Received(bytes) => machine.received(id, &bytes),
            LinkEvent::Closed(_) => machine.closed(id),
            LinkEvent::Accepted { .. } | LinkEvent::Written { .. } => {}
        }
    }
}
