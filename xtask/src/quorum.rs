//! Three members of a quorum that reach each other directly, for scenarios and benchmarks.

use std::path::Path;

use anyhow::{Context, Result};
use ruddle_harness::{Client, Process, Protocol, TIMEOUT, poll};

pub(crate) struct Quorum {
    pub(crate) members: Vec<Process>,
    flags: Vec<String>,
}

impl Quorum {
    /// Returns once every member follows the leader.
    pub(crate) fn start(binary: &Path, flags: &[&str]) -> Result<Self> {
        // Each starts alone first, since the list of members needs all their ports.
        let members = (0..3).map(|_| Process::start(binary, &[])).collect::<Result<Vec<_>>>()?;
        let addresses: Vec<_> = members.iter().map(|it| it.address().to_string()).collect();
        let mut all_flags = vec!["--quorum-members".to_owned(), addresses.join(" ")];
        all_flags.extend(flags.iter().map(|&flag| flag.to_owned()));
        let mut quorum = Self { members, flags: all_flags };
        quorum.members.iter_mut().for_each(Process::kill);
        (0..quorum.members.len()).try_for_each(|at| quorum.restart(at))?;
        quorum.await_leader()?;
        Ok(quorum)
    }

    pub(crate) fn restart(&mut self, at: usize) -> Result<()> {
        self.members[at].restart(&self.flags.iter().map(String::as_str).collect::<Vec<_>>())
    }

    /// Waits until one member leads and all others follow, and returns that one.
    pub(crate) fn await_leader(&self) -> Result<usize> {
        let field = |member: &Process, name| {
            Client::try_connect(member.address(), Protocol::Resp2)
                .ok()?
                .try_info("quorum", name)
                .ok()
        };
        let has = |member: &Process, name| field(member, name).is_some_and(|it| it == "1");
        let leader = || {
            let is_whole = self.members.iter().all(|it| has(it, "quorum_has_leader"));
            self.members.iter().position(|it| is_whole && has(it, "quorum_is_leader"))
        };
        poll(TIMEOUT, leader).with_context(|| {
            let logs: Vec<_> = self.members.iter().map(Process::log).collect();
            format!("the members have no leader:\n{}", logs.join("---\n"))
        })
    }
}
