//! Sentinels and servers of both kinds in one deployment, and the clients that follow them.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Result, ensure};
use ruddle_harness::{
    CONFIG_FILE, Client, Contents, Deployment, GROUP, Peer, Process, Protocol, Reply, Times,
    wait_until,
};

use super::{Ruddle, script};

const SENTINEL_FLAGS: [&str; 2] = [CONFIG_FILE, "--sentinel"];

pub(super) fn over_ruddle(ruddle: &Ruddle) -> Result<()> {
    let redis = Peer::REFERENCE.binary()?;
    survive_a_kill(&mut Deployment::start(&[&*ruddle.binary; 3], &[&*redis; 3])?)
}

pub(super) fn over_redis(ruddle: &Ruddle) -> Result<()> {
    let redis = Peer::REFERENCE.binary()?;
    survive_a_kill(&mut Deployment::start(&[&*redis; 3], &[&*ruddle.binary; 3])?)
}

/// Each kind in turn is the only one with the quorum to stand, and needs the others' votes to win.
pub(super) fn mixed(ruddle: &Ruddle) -> Result<()> {
    let (ours, redis, valkey) =
        (&*ruddle.binary, Peer::REFERENCE.binary()?, Peer::Valkey9.binary()?);
    for candidates in [&[0][..], &[1], &[0, 1, 2]] {
        let mut deployment = Deployment::start(&[&redis, ours, ours], &[ours, &redis, &valkey])?;
        for voter in (0..3).filter(|sentinel| !candidates.contains(sentinel)) {
            deployment.sentinels[voter].client().ok(&format!("SENTINEL SET {GROUP} quorum 4"));
        }
        survive_a_kill(&mut deployment)?;
        let leads = |it: &usize| deployment.sentinels[*it].log().contains("+elected-leader");
        let leaders: Vec<_> = (0..3).filter(leads).collect();
        ensure!(leaders.len() == 1 && candidates.contains(&leaders[0]), "{}", deployment.logs());
    }
    Ok(())
}

pub(super) fn hand_over(ruddle: &Ruddle) -> Result<()> {
    let ours = &*ruddle.binary;
    for peer in Peer::ALL {
        let theirs = peer.binary()?;
        for servers in [[&*theirs, &*theirs], [&*theirs, ours]] {
            let deployment = Deployment::start(&servers, &[ours])?;
            for _ in 0..2 {
                deployment.fail_over_under_writes()?;
                deployment.await_discovery()?;
            }
        }
        println!("{}: to its own kind, to Ruddle, and back, with no write lost", peer.name());
    }
    Ok(())
}

/// Redis's sentinels read neither `master_data_lost` nor `replica_diverged`.
pub(super) fn guard_data(ruddle: &Ruddle) -> Result<()> {
    let (ours, redis) = (&*ruddle.binary, Peer::REFERENCE.binary()?);
    let mut deployment = Deployment::start(&[ours; 3], &[&redis])?;
    deployment.set_down_after(3000)?;
    deployment.survive_an_empty_restart()?;

    let mut deployment = Deployment::start(&[ours; 3], &[&redis])?;
    let mut diverged = deployment.servers[1].client();
    diverged.ok("CONFIG SET replica-read-only no replica-priority 1");
    diverged.ok("SET list text");
    deployment.servers[0].client().ok("RPUSH list a");
    wait_until("it has diverged", || diverged.info("replica_diverged") == "1");
    ensure!(kill_primary(&mut deployment)? == 2, "the replica that has diverged was promoted");
    Ok(())
}

pub(super) fn survive_a_kill(deployment: &mut Deployment) -> Result<()> {
    let mut client = deployment.servers[0].client();
    client.ok("MSET [[ key# value# ]]*1000");
    assert_eq!(client.run("WAIT 2 0"), 2);
    let written = Contents::read(deployment.servers[0].address(), Times::Exact)?;
    let new = kill_primary(deployment)?;
    deployment.servers[0].restart(&[CONFIG_FILE])?;
    deployment.await_following(3 - new, new)?;
    deployment.await_following(0, new)?;
    for server in &deployment.servers {
        assert_eq!(Contents::read(server.address(), Times::Exact)?.difference(&written), None);
    }
    println!("server {new} took over, and all three hold the {} keys", written.len());
    Ok(())
}

fn kill_primary(deployment: &mut Deployment) -> Result<usize> {
    deployment.set_down_after(3000)?;
    deployment.servers[0].kill();
    let new = deployment.await_failover(0)?;
    deployment.set_down_after(30_000)?;
    Ok(new)
}

/// The scripts push to a list until they have written to two servers.
pub(super) fn clients(ruddle: &Ruddle) -> Result<()> {
    let mut deployment = Deployment::start(&[&*ruddle.binary; 3], &[&*ruddle.binary; 3])?;
    let ports: Vec<_> =
        deployment.sentinels.iter().map(|it| it.address().port().to_string()).collect();
    let start = |name| script::spawn(script::command(name)?.arg(GROUP).args(&ports));
    let writers = [start("sentinel_client.py")?, start("sentinel_client.cjs")?];
    let mut replica = deployment.servers[1].client();
    wait_until("both clients write", || replica.run("EXISTS redis-py ioredis") == 2);
    kill_primary(&mut deployment)?;
    writers.into_iter().try_for_each(script::Running::finish)
}

/// The way from Redis's sentinels to Ruddle's and back that docs/sentinel.md gives.
pub(super) fn swap(ruddle: &Ruddle) -> Result<()> {
    let redis = Peer::REFERENCE.binary()?;
    let mut deployment = Deployment::start(&[&*redis; 3], &[&*redis; 3])?;
    for binary in [&ruddle.binary, &redis] {
        for index in 0..3 {
            let sentinel = &mut deployment.sentinels[index];
            let id = sentinel.client().run("SENTINEL MYID");
            sentinel.restart_as(binary, &SENTINEL_FLAGS)?;
            assert_eq!(sentinel.client().run("SENTINEL MYID"), id);
            deployment.await_discovery()?;
        }
        let old = deployment.primary().expect("the sentinels agree");
        deployment.sentinels[0].client().ok(&format!("SENTINEL FAILOVER {GROUP}"));
        let new = deployment.await_failover(old)?;
        deployment.await_following(old, new)?;
        deployment.await_discovery()?;
    }
    Ok(())
}

pub(super) fn replies(ruddle: &Ruddle) -> Result<()> {
    let redis = Peer::REFERENCE.binary()?;
    let deployment = Deployment::start(&[&*redis; 2], &[&ruddle.binary, &redis])?;
    let port = deployment.servers[0].address().port().to_string();
    let lines = fs::read_to_string(script::folder().join("sentinel_requests.txt"))?;
    let [ours, theirs] = [0, 1].map(|index| &deployment.sentinels[index]);
    assert_eq!(command_names(ours), command_names(theirs));

    let (mut compared, mut differences) = (0, 0);
    for protocol in [Protocol::Resp2, Protocol::Resp3] {
        let connect = |sentinel: &Process| Client::try_connect(sentinel.address(), protocol);
        let mut clients = [connect(ours)?, connect(theirs)?];
        for line in lines.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            let [ours, theirs] =
                clients.each_mut().map(|it| mask_volatile(it.run(&line.replace("PORT", &port))));
            if ours != theirs {
                println!("{line}\n  Ruddle: {ours}\n  Redis:  {theirs}");
                differences += 1;
            }
            compared += 1;
        }
    }
    ensure!(differences == 0, "{differences} of {compared} replies differ");
    println!("{compared} replies are the same");
    Ok(())
}

fn command_names(sentinel: &Process) -> BTreeSet<String> {
    sentinel.client().ok("COMMAND LIST").items().iter().map(Reply::text).collect()
}

/// Hides the values that differ from moment to moment, or between any two sentinels.
fn mask_volatile(mut reply: Reply) -> Reply {
    let is_peer = reply.field("voted-leader").is_some();
    let varies = |name: &str| {
        [
            "link-pending-commands",
            "info-refresh",
            "role-reported-time",
            "slave-repl-offset",
            "id",
            "version",
        ]
        .contains(&name)
            || name.starts_with("last-")
            || (is_peer && ["name", "port", "runid"].contains(&name))
    };
    let mut is_hidden = false;
    for item in reply.items_mut() {
        *item = if is_hidden { Reply::Note("varies".into()) } else { mask_volatile(item.clone()) };
        is_hidden = item.as_bytes().is_some_and(|name| varies(&String::from_utf8_lossy(name)));
    }
    reply
}
