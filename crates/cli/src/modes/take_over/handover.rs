//! The steps that change the servers, and undoing them.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use indicatif::HumanBytes;
use ruddle_resp::Value;

use super::pair::{PATIENCE, Pair, Side, poll};
use crate::connection::accepted;
use crate::info::{Info, Reply};
use crate::interrupt;
use crate::modes::progress_bar;
use crate::servers::Server;
use crate::target::Target;

/// How long after the pause limit the source may take to connect to the target and log in.
const CONNECT_ALLOWANCE: Duration = Duration::from_secs(2);

/// The newest RDB version that Redis reads, from each release on.
const RDB_VERSIONS: [((u32, u32), &str); 2] = [((8, 8), "14"), ((8, 6), "13")];

/// The last step that was begun, which may or may not have taken effect.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    None,
    Replicate,
    Failover,
}

/// Settings that were changed, with the values that they had.
#[derive(Default)]
struct Replaced(Vec<(&'static str, Vec<u8>)>);

impl Replaced {
    fn set(&mut self, side: &mut Side, name: &'static str, value: &[u8]) -> Result<()> {
        self.0.push((name, side.setting(name)?));
        side.server.query(&[b"CONFIG", &b"SET"[..], name.as_bytes(), value]).map(drop)
    }

    fn restore(&self, side: &mut Side) -> Result<()> {
        self.0.iter().try_for_each(|(name, value)| Self::default().set(side, name, value))
    }

    /// Gives `follower` our own login to `leader`, unless the one that it has will do.
    fn allow_to_follow(&mut self, follower: &mut Side, leader: &Side) -> Result<()> {
        let (user, password) = (follower.setting("masteruser")?, follower.setting("masterauth")?);
        let credentials = match password.is_empty() {
            true => Vec::new(),
            false => [user, password].into_iter().filter(|it| !it.is_empty()).collect(),
        };
        let ours = &leader.server.target;
        let trial = Server::connect(&Target { credentials, ..ours.clone() });
        if trial.and_then(|mut it| it.query(&["REPLCONF", "capa", "eof"])).is_ok() {
            return Ok(());
        }
        let (user, password): (&[u8], &[u8]) = match &ours.credentials[..] {
            // Without a password a replica would not log in at all, and this user takes any.
            [user, password] => (user, if password.is_empty() { b"none" } else { password }),
            [password] => (b"", password),
            _ => (b"", b""),
        };
        self.set(follower, "masteruser", user)?;
        self.set(follower, "masterauth", password)
    }
}

pub(super) struct Handover {
    pause_limit: Duration,
    step: Step,
    on_source: Replaced,
    on_target: Replaced,
    /// The host and port under which the source lists the target as its replica.
    replica: (String, String),
}

impl Handover {
    pub(super) fn new(pause_limit: Duration) -> Self {
        let (on_source, on_target, replica) = Default::default();
        Self { pause_limit, step: Step::None, on_source, on_target, replica }
    }

    /// Makes the target a replica, and returns once the source counts it as one.
    pub(super) fn sync(&mut self, pair: &mut Pair) -> Result<()> {
        self.on_target.allow_to_follow(&mut pair.target, &pair.source)?;
        // For the way back: should the source need a full sync, it can read this much.
        if let Some((_, version)) = RDB_VERSIONS.iter().find(|it| pair.source.level() >= it.0) {
            self.on_target.set(&mut pair.target, "repl-redis-rdb-version", version.as_bytes())?;
        }
        let others = replicas(&pair.source.info("replication")?);
        let port = announced_port(&mut pair.target)?;
        // The survey and the question may have taken a long time.
        if let Some(contents) = pair.target.contents()? {
            bail!("The target now has {contents}");
        }
        interrupt::check()?;
        self.step = Step::Replicate;
        pair.target.server.query(&[
            "REPLICAOF",
            &pair.source_host,
            &pair.source_port.to_string(),
        ])?;

        let bar = progress_bar(None, "{spinner} {msg}, {elapsed}");
        let mut last_listed = Instant::now();
        poll(Duration::MAX, || {
            interrupt::check()?;
            let (link, source) =
                (pair.target.info("replication")?, pair.source.info("replication")?);
            let error = link.text("master_sync_last_error");
            ensure!(error.is_empty(), "The target cannot sync from the source: {error}");
            bar.set_message(match link.number("master_sync_read_bytes") {
                0 => "Waiting for the source's snapshot".into(),
                bytes => format!("{} received", HumanBytes(bytes)),
            });
            let mut listed = source.numbered("slave").map(|(_, line)| line);
            let ours = listed.find(|it| it.text("port") == port && !others.contains(&place(it)));
            let Some(ours) = ours else {
                ensure!(last_listed.elapsed() < PATIENCE, "The target does not reach the source");
                return Ok(false);
            };
            (last_listed, self.replica) = (Instant::now(), place(&ours));
            Ok(ours.text("state") == "online"
                && link.text("master_link_status") == "up"
                && link.text("master_replid") == source.text("master_replid"))
        })?;
        pair.catch_up()
    }

    /// On success the target is the primary and the source takes no writes.
    pub(super) fn change_places(&mut self, pair: &mut Pair) -> Result<()> {
        // A replica ignores its limit, and a primary would at once evict keys or refuse writes.
        let memory = pair.target.info("memory")?;
        let (used, limit) = (memory.number("used_memory"), memory.number("maxmemory"));
        // A cache that was full at the same limit is meant to evict.
        let is_as_before = (1..=limit).contains(&pair.source.first.number("maxmemory"))
            && memory.text("maxmemory_policy") != "noeviction";
        ensure!(
            limit == 0 || used <= limit || is_as_before,
            "The data takes {} on the target, whose maxmemory is {}",
            HumanBytes(used),
            HumanBytes(limit)
        );
        self.on_source.allow_to_follow(&mut pair.source, &pair.target)?;
        pair.catch_up()?;

        let ((host, port), limit_ms) =
            (&self.replica, self.pause_limit.as_millis().max(1).to_string());
        let reply = pair
            .source
            .server
            .connection
            .call(&["FAILOVER", "TO", host, port, "TIMEOUT", &limit_ms]);
        // A refusal may be about somebody else's failover, which is not ours to abort.
        if !matches!(reply, Ok(Value::Error(_))) {
            self.step = Step::Failover;
        }
        reply.and_then(accepted).context("The source's FAILOVER failed")?;
        // The source's timeout covers the catching up, but not its connecting to the target.
        // Ctrl-C is not heeded here: an abort just as the target is promoted would leave two primaries.
        let has_changed = poll(self.pause_limit.saturating_add(CONNECT_ALLOWANCE), || {
            let source = pair.source.info("replication")?;
            let is_over = source.text("master_failover_state") == "no-failover";
            if source.text("role") == "slave"
                && pair.target.info("replication")?.text("role") == "master"
            {
                return Ok(true);
            }
            ensure!(!is_over, "The source has called the change of places off; its log says why");
            Ok(false)
        })?;
        ensure!(
            has_changed,
            "The source cannot reach the target at {host}:{port}, or cannot log in"
        );
        Ok(())
    }

    /// Once the source follows the target, the host and port under which it is listed there.
    pub(super) fn source_as_replica(&self, pair: &mut Pair) -> Result<(String, String)> {
        let (port, mut found) = (announced_port(&mut pair.source)?, None);
        poll(PATIENCE, || {
            let info = pair.target.info("replication")?;
            let mut listed = info.numbered("slave").map(|(_, line)| line);
            found = listed.find(|it| it.text("port") == port && it.text("state") == "online");
            Ok(found.is_some())
        })?;
        Ok(place(&found.context("The source does not follow the target yet")?))
    }

    /// Puts both servers back as they were, and tells how they now stand.
    pub(super) fn undo(&self, pair: &mut Pair) -> String {
        let (source, target) = (pair.source.server.to_string(), pair.target.server.to_string());
        if let Err(error) = self.restore_source(&mut pair.source) {
            let kept = match self.step {
                Step::None => "has none of its data",
                _ => {
                    "keeps its copy of the data. Ask both for their ROLE; if the source is gone, \
                      REPLICAOF NO ONE makes the target a primary"
                }
            };
            return format!(
                "The source {source} may not be serving: {error:#}.\nThe target {target} {kept}."
            );
        }
        let state = match self.restore_target(&mut pair.target) {
            Ok(()) => "is as it was before".into(),
            Err(error) => format!("was not put back as it was: {error:#}"),
        };
        format!(
            "The source {source} is still the primary, and is serving.\nThe target {target} {state}."
        )
    }

    fn restore_source(&self, source: &mut Side) -> Result<()> {
        reconnect(source)?;
        if self.step == Step::Failover {
            // This is refused if the failover has ended.
            source.server.connection.call(&["FAILOVER", "ABORT"])?;
        }
        ensure!(source.info("replication")?.text("role") == "master", "it is now a replica");
        self.on_source.restore(source)
    }

    /// Only for when the source is known to have the data.
    fn restore_target(&self, target: &mut Side) -> Result<()> {
        reconnect(target)?;
        if self.step >= Step::Replicate {
            let is_replica = target.info("replication")?.text("role") == "slave";
            ensure!(
                is_replica || target.contents()?.is_none(),
                "it has become a primary too, and keeps its data in case a client has written to it"
            );
            target.server.query(&["REPLICAOF", "NO", "ONE"])?;
            poll(PATIENCE, || Ok(target.info("persistence")?.number("loading") == 0))?;
            target.server.query(&["FLUSHALL"])?;
            target.server.query(&["FUNCTION", "FLUSH"])?;
        }
        self.on_target.restore(target)
    }
}

/// A connection that has failed, or was left midway, may have replies that were never read.
fn reconnect(side: &mut Side) -> Result<()> {
    let fresh = Side::connect(&side.server.target)?;
    ensure!(fresh.first.text("run_id") == side.first.text("run_id"), "it has restarted");
    side.server = fresh.server;
    Ok(())
}

/// The port that a server gives its primary.
fn announced_port(side: &mut Side) -> Result<String> {
    let own = if side.setting("tls-replication")? == b"yes" { "tls-port" } else { "port" };
    let reply = side.server.query(&["CONFIG", "GET", "replica-announce-port", own])?;
    let ports =
        ["replica-announce-port", own].map(|name| reply.field(name).and_then(|it| it.as_str()));
    let port = ports.into_iter().flatten().find(|port| *port != "0");
    // A server that let the kernel choose has the port only here.
    Ok(port.unwrap_or(side.first.text("tcp_port")).into())
}

fn replicas(info: &Info) -> Vec<(String, String)> {
    info.numbered("slave").map(|(_, line)| place(&line)).collect()
}

fn place(replica: &Info) -> (String, String) {
    (replica.text("ip").into(), replica.text("port").into())
}
