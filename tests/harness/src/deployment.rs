//! A primary, its replicas and their sentinels, of any mix of Ruddle, Redis and Valkey.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::{Process, Reply, TIMEOUT, poll, request};

/// The name under which the primary is watched.
pub const GROUP: &str = "shop";

/// The file of every process here, in its own folder.
pub const CONFIG_FILE: &str = "node.conf";

/// Long enough for a few elections to fail.
const LIMIT: Duration = TIMEOUT.saturating_mul(4);

/// Servers and the sentinels that watch them.
pub struct Deployment {
    /// The first starts as the primary.
    pub servers: Vec<Process>,
    /// Their quorum is a majority.
    pub sentinels: Vec<Process>,
}

impl Process {
    /// Starts a server from a [`CONFIG_FILE`] with this text.
    pub fn start_from(binary: &Path, config: &str, flags: &[&str]) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join(CONFIG_FILE), config)?;
        Self::start_in(folder, binary, &[&[CONFIG_FILE], flags].concat())
    }
}

impl Deployment {
    /// Returns once the replicas are in sync and every sentinel knows every other process.
    ///
    /// No stall of a loaded machine is taken for a failure until [`set_down_after`](Self::set_down_after).
    pub fn start(servers: &[&Path], sentinels: &[&Path]) -> Result<Self> {
        let config = "repl-diskless-sync-delay 0\n";
        let primary = Process::start_from(servers[0], config, &[])?;
        let port = primary.address().port();
        let mut deployment = Self { servers: vec![primary], sentinels: Vec::new() };
        for binary in &servers[1..] {
            let config = format!("{config}replicaof 127.0.0.1 {port}\n");
            deployment.servers.push(Process::start_from(binary, &config, &[])?);
        }
        (1..servers.len()).try_for_each(|replica| deployment.await_following(replica, 0))?;

        let quorum = sentinels.len() / 2 + 1;
        let config = format!(
            "sentinel monitor {GROUP} 127.0.0.1 {port} {quorum}\n\
             sentinel failover-timeout {GROUP} 10000\n"
        );
        for binary in sentinels {
            let sentinel = Process::start_from(binary, &config, &["--sentinel"])?;
            sentinel.client().try_ok(&request!["SENTINEL", "DEBUG", "tilt-trigger", 600_000])?;
            deployment.sentinels.push(sentinel);
        }
        deployment.await_discovery()?;
        Ok(deployment)
    }

    /// Waits until every sentinel is in touch with every replica and every other sentinel.
    pub fn await_discovery(&self) -> Result<()> {
        let is_known = |instance: &Reply| {
            let field = |name| instance.field(name).map(Reply::text).unwrap_or_default();
            field("flags") == "sentinel"
                || (field("flags") == "slave" && field("master-link-status") == "ok")
        };
        let knows = |sentinel: &Process, kind: &str, count: usize| {
            let listed = sentinel.client().call(&request!["SENTINEL", kind, GROUP]);
            listed.items().iter().filter(|instance| is_known(instance)).count() == count
        };
        let knows_all = |sentinel: &Process| {
            knows(sentinel, "REPLICAS", self.servers.len() - 1)
                && knows(sentinel, "SENTINELS", self.sentinels.len() - 1)
        };
        poll(LIMIT, || self.sentinels.iter().all(knows_all).then_some(()))
            .with_context(|| format!("the sentinels do not find everybody:\n{}", self.logs()))
    }

    /// Sets how long a server may be silent.
    pub fn set_down_after(&self, milliseconds: u64) -> Result<()> {
        let set = request!["SENTINEL", "SET", GROUP, "down-after-milliseconds", milliseconds];
        self.sentinels.iter().try_for_each(|it| Ok(it.client().try_ok(&set).map(drop)?))
    }

    /// The server that every sentinel names as the primary, if they agree.
    pub fn primary(&self) -> Option<usize> {
        let mut named = self.sentinels.iter().map(|sentinel| {
            let ask = request!["SENTINEL", "GET-MASTER-ADDR-BY-NAME", GROUP];
            let port = sentinel.client().call(&ask).items().get(1)?.text();
            self.servers.iter().position(|server| server.address().port().to_string() == port)
        });
        let first = named.next()?;
        first.filter(|_| named.all(|other| other == first))
    }

    /// Waits until the sentinels agree on another primary than `old`, and returns it.
    pub fn await_failover(&self, old: usize) -> Result<usize> {
        poll(LIMIT, || self.primary().filter(|new| *new != old))
            .with_context(|| format!("there was no failover:\n{}", self.logs()))
    }

    /// Waits until one server's link to another is up.
    pub fn await_following(&self, replica: usize, primary: usize) -> Result<()> {
        let port = self.servers[primary].address().port().to_string();
        let follows = || {
            // A sentinel closes clients' connections when it changes a server's role.
            let field = |name| self.servers[replica].client().try_info("replication", name).ok();
            (field("master_port")? == port && field("master_link_status")? == "up").then_some(())
        };
        poll(LIMIT, follows).with_context(|| {
            format!("server {replica} does not follow {primary}:\n{}", self.servers[replica].log())
        })
    }

    /// Runs `SENTINEL FAILOVER` on the first sentinel while a client counts on the primary, and checks
    /// that the new primary has every increment that was acknowledged. Returns the new primary.
    pub fn fail_over_under_writes(&self) -> Result<usize> {
        let old = self.primary().context("the sentinels disagree")?;
        let mut writer = self.servers[old].client();
        let mut acknowledged = writer.try_ok(&request!["INCR", "count"])?.integer();
        self.sentinels[0].client().try_ok(&request!["SENTINEL", "FAILOVER", GROUP])?;
        let started = Instant::now();
        while let Ok(count) = writer.try_ok(&request!["INCR", "count"]) {
            acknowledged = count.integer();
            ensure!(started.elapsed() < LIMIT, "the primary stays:\n{}", self.logs());
        }
        let new = self.await_failover(old)?;
        self.await_following(old, new)?;
        let count = self.servers[new].client().try_ok(&request!["GET", "count"])?.text();
        ensure!(count == acknowledged.to_string(), "{count} of {acknowledged} writes are left");
        Ok(new)
    }

    /// Restarts the first server, which saves nothing, and checks that every server ends up with the
    /// data that it had.
    pub fn survive_an_empty_restart(&mut self) -> Result<()> {
        let mut client = self.servers[0].client();
        client.try_ok(&request!["SET", "precious", "1"])?;
        client.try_ok(&request!["WAIT", self.servers.len() - 1, 0])?;
        self.servers[0].restart(&[CONFIG_FILE])?;
        let new = self.await_failover(0)?;
        for server in (0..self.servers.len()).filter(|&server| server != new) {
            self.await_following(server, new)?;
            let value = self.servers[server].client().call(&request!["GET", "precious"]);
            ensure!(value == "1", "server {server} has lost the data:\n{}", self.logs());
        }
        Ok(())
    }

    /// All that the sentinels have logged.
    pub fn logs(&self) -> String {
        self.sentinels.iter().map(Process::log).collect::<Vec<_>>().join("---\n")
    }
}
