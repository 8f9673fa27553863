//! Quorum mode, on three processes. Random faults and the linearizability check are `cargo xtask`'s.

mod clients;
mod failover;
mod files;
mod operation;

use std::ops::{Index, IndexMut};

use ruddle_harness::{Client, Process, Protocol, Reply, TIMEOUT, poll, request, wait_until};

use crate::start;

struct Quorum {
    members: Vec<Process>,
    flags: Vec<String>,
    /// The members that are killed or stopped.
    absent: Vec<usize>,
}

/// One field of INFO, unless the member closes the connection first.
fn field(member: &Process, name: &str) -> Option<String> {
    let mut client = Client::try_connect(member.address(), Protocol::Resp2).ok()?;
    client.try_call(&request!["AUTH", "default", PASSWORD]).ok()?;
    client.try_info("quorum", name).ok()
}

/// A server without a password takes any.
const PASSWORD: &str = "secret";

/// For a test that waits for an election. The others allow a loaded machine longer stalls.
const QUICK: [&str; 2] = ["--quorum-election-timeout", "1200"];

impl Quorum {
    fn start_quick(flags: &[&str]) -> Self {
        Self::start(&[&QUICK, flags].concat())
    }

    fn start(flags: &[&str]) -> Self {
        Self::found((0..3).map(|_| start(&[])).collect(), flags)
    }

    /// Starts these servers again, as members.
    fn found(mut members: Vec<Process>, flags: &[&str]) -> Self {
        members.iter_mut().for_each(Process::kill);
        let flags = flags.iter().map(|&flag| flag.into()).collect();
        let mut quorum = Self { absent: (0..members.len()).collect(), members, flags };
        (0..quorum.members.len()).for_each(|at| quorum.restart(at));
        wait_until("all members vote", || {
            quorum.members.iter().all(|it| field(it, "quorum_voters").as_deref() == Some("3"))
        });
        quorum
    }

    fn restart(&mut self, at: usize) {
        let addresses: Vec<_> = self.members.iter().map(|it| it.address().to_string()).collect();
        let addresses = addresses.join(" ");
        let mut flags = vec!["--quorum-members", &addresses];
        flags.extend(["--quorum-election-timeout", "4000", "--quorum-timeout", "20000"]);
        flags.extend(self.flags.iter().map(String::as_str));
        self.members[at].restart(&flags).unwrap();
        self.absent.retain(|&absent| absent != at);
    }

    fn kill(&mut self, at: usize) {
        self.members[at].kill();
        self.absent.push(at);
    }

    fn stop(&mut self, at: usize) {
        self.members[at].signal("STOP").unwrap();
        self.absent.push(at);
    }

    fn resume(&mut self, at: usize) {
        self.members[at].signal("CONT").unwrap();
        self.absent.retain(|&absent| absent != at);
    }

    fn present(&self) -> impl Iterator<Item = usize> {
        (0..self.members.len()).filter(|at| !self.absent.contains(at))
    }

    /// Waits for a member that serves.
    #[track_caller]
    fn leader(&self) -> usize {
        let leads = |&at: &usize| field(&self[at], "quorum_is_leader").as_deref() == Some("1");
        poll(TIMEOUT, || self.present().find(leads)).expect("some member leads")
    }

    /// The leader, and then two others.
    fn roles(&self) -> [usize; 3] {
        let leader = self.leader();
        [leader, (leader + 1) % 3, (leader + 2) % 3]
    }

    #[track_caller]
    fn client(&self) -> Client {
        self[self.leader()].client()
    }

    /// Waits until every member that runs has the leader's data.
    #[track_caller]
    fn wait_until_equal(&self) {
        let digest = |at: usize| self[at].client().try_call(&request!["DEBUG", "DIGEST"]).ok();
        wait_until("all members have the same data", || {
            let wanted = digest(self.leader());
            wanted.is_some() && self.present().all(|at| digest(at) == wanted)
        });
    }

    /// Hands the lead to a member, and returns a client of that.
    #[track_caller]
    fn fail_over_to(&self, at: usize) -> Client {
        let request =
            request!["FAILOVER", "TO", "127.0.0.1", self[at].address().port().to_string()];
        wait_until("the chosen member leads", || {
            let leader = self.leader();
            if leader != at {
                // It is refused while an earlier one goes on.
                let _ = self[leader].client().try_call(&request);
            }
            leader == at
        });
        self[at].client()
    }
}

impl Index<usize> for Quorum {
    type Output = Process;

    fn index(&self, at: usize) -> &Process {
        &self.members[at]
    }
}

impl IndexMut<usize> for Quorum {
    fn index_mut(&mut self, at: usize) -> &mut Process {
        &mut self.members[at]
    }
}

/// A client that accepts a follower's stale data.
fn reader(member: &Process) -> Client {
    let mut client = member.client();
    client.ok("READONLY");
    client
}

#[track_caller]
fn assert_reply(reply: &Reply, expected: &str) {
    assert_eq!(reply.to_string(), expected);
}
