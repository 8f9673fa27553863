//! Clients that know only Sentinel, on a quorum whose leader is killed again and again.

use anyhow::{Context, Result};
use ruddle_harness::{Client, Process, Protocol, Request, TIMEOUT, poll, request};

use super::{Ruddle, script};
use crate::quorum::Quorum;

/// The locks and the jobs that each leader must serve before it is killed.
const PROGRESS: i64 = 5;

/// The scripts work until the key `stop` exists, and then check what they have seen.
pub(super) fn clients(ruddle: &Ruddle) -> Result<()> {
    let mut quorum = Quorum::start(&ruddle.binary, &["--quorum-simulate-disk-faults", "yes"])?;
    let ports: Vec<_> = quorum.members.iter().map(|it| it.address().port().to_string()).collect();
    let start = |name| script::spawn(script::command(name)?.arg("mymaster").args(&ports));
    let scripts = [start("quorum_lock.py")?, start("quorum_queue.cjs")?];
    for _ in 0..ruddle.kills {
        await_progress(&quorum)?;
        let leader = quorum.await_leader()?;
        quorum.members[leader].kill();
        // Two members must do, before the third is back.
        await_progress(&quorum)?;
        quorum.restart(leader)?;
    }
    await_number(&quorum, &request!["INCR", "stop"], 1)?;
    scripts.into_iter().try_for_each(script::Running::finish)?;
    println!("the leader was killed {} times", ruddle.kills);
    Ok(())
}

fn await_progress(quorum: &Quorum) -> Result<()> {
    for count in [request!["GET", "sections"], request!["ZCARD", "bull:jobs:completed"]] {
        let before = await_number(quorum, &count, 0)?;
        await_number(quorum, &count, before + PROGRESS)?;
    }
    Ok(())
}

/// Waits until the leader, whichever that is, answers with at least this number.
fn await_number(quorum: &Quorum, request: &Request, least: i64) -> Result<i64> {
    let ask = |address| Client::try_connect(address, Protocol::Resp2).ok()?.try_ok(request).ok();
    let number = || quorum.members.iter().find_map(|it| ask(it.address()))?.as_integer();
    poll(TIMEOUT * 4, || number().filter(|&number| number >= least)).with_context(|| {
        let logs: Vec<_> = quorum.members.iter().map(Process::log).collect();
        format!("{request} never reached {least}, but {:?}:\n{}", number(), logs.join("---\n"))
    })
}
