//! The processes of one quorum, or of one primary with its replicas and sentinels.

use std::collections::BTreeSet;
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ruddle_harness::{
    CONFIG_FILE, Client, Process, Protocol, Reply, Request, copy_folder, request,
};

use super::clients::Discovery;
use super::network::{Network, password};
use super::{Mode, wait_for};

pub(super) const SENTINEL_NAME: &str = "mymaster";
pub(super) const LEAST_MEMBERS: usize = 3;
pub(super) const MOST_MEMBERS: usize = 5;

/// While a file of one of these names is in a member's folder, its simulated disk has that fault.
pub(super) const DISK_FAULTS: [&str; 2] = ["fault-full", "fault-stall"];

/// How long a server may take to answer a question about itself.
const ASK_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) fn connect(address: SocketAddr, timeout: Duration) -> Option<Client> {
    let mut client = Client::try_connect(address, Protocol::Resp2).ok()?;
    client.set_timeout(timeout).ok().map(|()| client)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Condition {
    Running,
    Stopped,
    /// It has had SIGTERM.
    Ending,
    Killed,
    /// It is no member, and has no files.
    Spare,
}

pub(super) struct Server {
    pub(super) process: Process,
    pub(super) condition: Condition,
}

pub(super) struct Group {
    pub(super) mode: Mode,
    pub(super) election: Duration,
    pub(super) servers: Vec<Server>,
    /// The servers that are to be members. [`Group::settle`] makes it so.
    pub(super) members: BTreeSet<usize>,
    sentinels: Vec<Process>,
    pub(super) network: Network,
}

impl Group {
    pub(super) fn start(binary: &Path, mode: Mode, election: Duration) -> Result<Self> {
        let size = if mode == Mode::Quorum { MOST_MEMBERS } else { LEAST_MEMBERS };
        let (network, members) = (Network::start(size)?, (0..LEAST_MEMBERS).collect());
        let (servers, sentinels) = Default::default();
        let mut group = Self { mode, election, servers, members, sentinels, network };
        for at in 0..size {
            let process = Process::start_from(binary, &group.config(at), &[])?;
            group.network.route(at, process.address());
            group.servers.push(Server { process, condition: Condition::Running });
        }
        (LEAST_MEMBERS..size).try_for_each(|at| group.retire(at))?;
        if mode == Mode::Sentinel {
            (0..size).try_for_each(|at| group.start_sentinel(binary, at))?;
        }
        Ok(group)
    }

    fn config(&self, at: usize) -> String {
        let (port, password) = (self.network.address(at).port(), password(at));
        let common = format!(
            "replica-announce-ip 127.0.0.1\nreplica-announce-port {port}\n\
             masteruser default\nmasterauth {password}\n"
        );
        let own = match self.mode {
            Mode::Quorum => {
                let members = self.members.iter().filter(|&&it| it != at).chain([&at]);
                let members: BTreeSet<_> =
                    members.map(|&it| self.network.address(it).to_string()).collect();
                let election_ms = self.election.as_millis();
                format!(
                    "quorum-members \"{}\"\nquorum-election-timeout {election_ms}\n\
                     quorum-timeout {}\nquorum-log-size 64kb\nquorum-simulate-disk-faults yes\n",
                    Vec::from_iter(members).join(" "),
                    election_ms * 8,
                )
            }
            // As safe as ordinary replication can be set up.
            Mode::Sentinel => {
                let follow = format!("replicaof 127.0.0.1 {}\n", self.network.address(0).port());
                "appendonly yes\nappendfsync always\nrepl-diskless-sync-delay 0\n".to_owned()
                    + if at == 0 { "" } else { &follow }
            }
        };
        common + &own
    }

    /// A sentinel shares the cuts of the server that has its number.
    fn start_sentinel(&mut self, binary: &Path, at: usize) -> Result<()> {
        let (port, election_ms) = (self.network.address(0).port(), self.election.as_millis());
        let config = format!(
            "sentinel monitor {SENTINEL_NAME} 127.0.0.1 {port} 2\n\
             sentinel auth-user {SENTINEL_NAME} default\n\
             sentinel auth-pass {SENTINEL_NAME} {}\n\
             sentinel down-after-milliseconds {SENTINEL_NAME} {election_ms}\n\
             sentinel failover-timeout {SENTINEL_NAME} {}\n",
            password(at),
            election_ms * 4,
        );
        let sentinel = Process::start_from(binary, &config, &["--sentinel"])?;
        let periods = "tilt-trigger 600000 info-period 300 publish-period 200 ask-period 100";
        sentinel.client().try_ok(&format!("SENTINEL DEBUG {periods}").parse()?)?;
        self.sentinels.push(sentinel);
        Ok(())
    }

    pub(super) fn discovery(&self) -> Discovery {
        match self.mode {
            Mode::Quorum => {
                Discovery::Members(self.servers.iter().map(|it| it.process.address()).collect())
            }
            Mode::Sentinel => {
                Discovery::Sentinels(self.sentinels.iter().map(Process::address).collect())
            }
        }
    }

    pub(super) fn those(&self, conditions: &[Condition]) -> Vec<usize> {
        let all = 0..self.servers.len();
        all.filter(|&at| conditions.contains(&self.servers[at].condition)).collect()
    }

    /// The folder of a member's log and snapshot.
    pub(super) fn folder(&self, at: usize) -> PathBuf {
        self.servers[at].process.folder().join("quorum")
    }

    fn client(&self, at: usize) -> Option<Client> {
        let Server { process, condition: Condition::Running } = &self.servers[at] else {
            return None;
        };
        connect(process.address(), ASK_TIMEOUT)
    }

    /// A running server's reply, unless that is an error.
    pub(super) fn ask(&self, at: usize, request: &Request) -> Option<Reply> {
        self.client(at)?.try_ok(request).ok()
    }

    /// Sends a request, and waits only briefly for its reply, so that the next fault can meet its work.
    pub(super) fn tell(&self, at: usize, request: &Request) -> bool {
        let reply = |mut client: Client| {
            client.try_send(request).ok()?;
            client.set_timeout(self.election / 10).ok()?;
            Some(client.try_read())
        };
        self.client(at).and_then(reply).is_some_and(|it| !it.is_ok_and(|it| it.is_error()))
    }

    /// A running server that takes itself for the leader or primary.
    pub(super) fn leader(&self) -> Option<usize> {
        let role = |at| self.client(at)?.try_info("replication", "role").ok();
        (0..self.servers.len()).find(|&at| role(at).is_some_and(|role| role == "master"))
    }

    pub(super) fn kill(&mut self, at: usize) -> Result<()> {
        self.check_alive(at)?;
        self.servers[at].process.kill();
        self.servers[at].condition = Condition::Killed;
        Ok(())
    }

    pub(super) fn signal(&mut self, at: usize, name: &str, condition: Condition) -> Result<()> {
        self.servers[at].condition = condition;
        self.servers[at].process.signal(name)
    }

    pub(super) fn restart(&mut self, at: usize) -> Result<()> {
        if self.mode == Mode::Quorum {
            fs::write(self.servers[at].process.folder().join(CONFIG_FILE), self.config(at))?;
        }
        self.servers[at].condition = Condition::Running;
        self.servers[at].process.restart(&[CONFIG_FILE])
    }

    fn retire(&mut self, at: usize) -> Result<()> {
        self.kill(at)?;
        self.servers[at].condition = Condition::Spare;
        Ok(fs::remove_dir_all(self.folder(at))?)
    }

    fn check_alive(&mut self, at: usize) -> Result<()> {
        let Server { process, condition } = &mut self.servers[at];
        match (condition, process.exit_status()) {
            (Condition::Running | Condition::Stopped, Some(status)) => {
                bail!("server {at} has ended by itself ({status})")
            }
            _ => Ok(()),
        }
    }

    /// Ends every fault.
    pub(super) fn heal(&mut self) -> Result<()> {
        self.network.heal();
        for at in 0..self.servers.len() {
            self.check_alive(at)?;
            // Most are not there.
            DISK_FAULTS.iter().for_each(|name| drop(fs::remove_file(self.folder(at).join(name))));
        }
        for at in self.those(&[Condition::Stopped]) {
            self.signal(at, "CONT", Condition::Running)?;
        }
        for at in self.those(&[Condition::Ending]) {
            let status =
                self.servers[at].process.wait().context(format!("server {at} had SIGTERM"))?;
            ensure!(status.success(), "server {at} had SIGTERM, and ended with {status}");
        }
        let ended = self.those(&[Condition::Ending, Condition::Killed]);
        ended.into_iter().try_for_each(|at| self.restart(at))
    }

    /// Waits until the group is whole, and ends the servers that have left it.
    pub(super) fn settle(&mut self) -> Result<()> {
        wait_for("the group is whole", || {
            if let Err(error) = (0..self.servers.len()).try_for_each(|at| self.check_alive(at)) {
                return Some(Err(error));
            }
            let is_whole = match self.mode {
                Mode::Quorum => self.change_members().is_some() && self.all_vote(),
                Mode::Sentinel => self.all_replicate(),
            };
            if !is_whole {
                // Each look costs every member a few connections.
                thread::sleep(self.election / 2);
            }
            is_whole.then_some(Ok(()))
        })??;
        let mut left = self.those(&[Condition::Running]);
        left.retain(|at| !self.members.contains(at));
        left.into_iter().try_for_each(|at| self.retire(at))
    }

    /// Asks the leader for each change that the members still need, as faults may have undone it.
    pub(super) fn change_members(&self) -> Option<()> {
        let leader = self.leader()?;
        let listed = self.ask(leader, &request!["QUORUM", "MEMBERS"])?;
        for at in 0..self.servers.len() {
            let address = self.network.address(at).to_string();
            let is_there = |it: &Reply| it.field("address").is_some_and(|it| it.text() == address);
            let change = match (listed.items().iter().any(is_there), self.members.contains(&at)) {
                (false, true) => "ADD",
                (true, false) => "REMOVE",
                _ => continue,
            };
            self.tell(leader, &request!["QUORUM", change, address]);
        }
        Some(())
    }

    fn all_vote(&self) -> bool {
        let size = self.members.len();
        let wanted = [format!("quorum_members:{size}"), format!("quorum_voters:{size}")];
        self.members.iter().all(|&at| {
            let info =
                self.ask(at, &request!["INFO", "quorum"]).map_or(String::new(), |it| it.text());
            let has = |line: &str| info.lines().any(|it| it == line);
            wanted.iter().all(|it| has(it))
                && (has("quorum_role:leader") || has("quorum_role:follower"))
        })
    }

    fn all_replicate(&self) -> bool {
        let replicas = |at| self.client(at)?.try_info("replication", "connected_slaves").ok();
        let knows_all = |sentinel: &Process| {
            let info = connect(sentinel.address(), ASK_TIMEOUT)?.try_ok(&request!["INFO"]).ok()?;
            info.text().contains("slaves=2,sentinels=3").then_some(())
        };
        self.leader().and_then(replicas).is_some_and(|count| count == "2")
            && self.sentinels.iter().all(|it| knows_all(it).is_some())
    }

    /// Waits until all members have the same data, once the clients have ended.
    pub(super) fn await_equal_data(&self) -> Result<()> {
        wait_for("all members have the same data", || {
            let digests = self.members.iter().map(|&at| self.ask(at, &request!["DEBUG", "DIGEST"]));
            (digests.collect::<Option<BTreeSet<_>>>()?.len() == 1).then_some(())
        })
    }

    pub(super) fn check_logs(&self) -> Result<()> {
        match self.servers.iter().position(|it| it.process.log().contains("panicked at")) {
            Some(at) => bail!("a thread of server {at} has panicked"),
            None => Ok(()),
        }
    }

    /// Ends the servers, and copies their `INFO`, logs and files to `folder`.
    pub(super) fn keep_evidence(&mut self, folder: &Path) -> Result<()> {
        for at in 0..self.servers.len() {
            let info = self.ask(at, &request!["INFO", "everything"]).map(|it| it.text());
            fs::write(folder.join(format!("server-{at}.info")), info.unwrap_or_default())?;
        }
        self.servers.iter_mut().for_each(|server| server.process.kill());
        for (at, Server { process, .. }) in self.servers.iter().enumerate() {
            fs::write(folder.join(format!("server-{at}.log")), process.log())?;
            copy_folder(process.folder(), &folder.join(format!("server-{at}")))?;
        }
        Ok(())
    }
}
