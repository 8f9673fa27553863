//! Replication between Ruddle and its peers, in both directions.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use anyhow::{Context, Result, bail, ensure};
use ruddle_harness::{Client, Contents, Peer, Process, Times, wait_until};

use super::Ruddle;
use super::writes::{Writes, send};
use crate::tools;

const FLAGS: [&str; 4] = ["--repl-diskless-sync-delay", "0", "--repl-backlog-size", "64mb"];

/// The rounds before the replica joins, and after. The link is cut in the middle of the latter.
const ROUNDS: [usize; 2] = [20, 80];

/// Writes whose expiry the primary must pass on.
const BRIEF_WRITES: [&str; 2] = ["SET brief v PX 1", "HSETEX brief-fields PX 1 FIELDS 1 f v"];

pub(super) fn from(ruddle: &Ruddle, peer: Peer) -> Result<()> {
    replicate(Some(peer), None, ruddle)
}

pub(super) fn to(ruddle: &Ruddle, peer: Peer) -> Result<()> {
    replicate(None, Some(peer), ruddle)
}

pub(super) fn to_ruddle(ruddle: &Ruddle) -> Result<()> {
    replicate(None, None, ruddle)
}

/// Plays every write command that the replica can take, and compares the two after each round. A
/// server that is no peer is Ruddle.
fn replicate(upstream: Option<Peer>, downstream: Option<Peer>, ruddle: &Ruddle) -> Result<()> {
    let start = |peer: Option<Peer>| match peer {
        Some(peer) => Process::start(&peer.binary()?, &FLAGS),
        None => ruddle.start(&FLAGS),
    };
    // Redis and Valkey leave a few effects out of their streams, so their own replicas drift too.
    // One of those, fed the same bytes by the replica under test, shows what the stream really says.
    let control = upstream.map(|peer| start(Some(peer))).transpose()?;
    let (primary, replica) = (start(upstream)?, start(downstream)?);
    match downstream {
        Some(Peer::Valkey9) => _ = primary.client().ok("CONFIG SET rdb-format valkey"),
        Some(Peer::Redis88) => _ = primary.client().ok("CONFIG SET repl-redis-rdb-version 14"),
        _ => {}
    }
    let mut load = match upstream {
        Some(peer) => Writes::of_peer(peer, &primary, &replica)?,
        None => Writes::for_replica(downstream, &primary, &replica)?,
    };

    let ([before, after], mut sent, mut drifted) = (ROUNDS, 0, 0);
    for round in 0..before + after {
        let requests = load.round();
        let (first_half, second_half) = requests.split_at(requests.len() / 2);
        let mut writer = primary.client();
        send(&mut writer, upstream, first_half)?;
        if round == before {
            follow(&replica, &primary);
            compare(&replica, &primary).context("after the full sync")?;
            // Until Redis has reaped its child, a FLUSHALL makes it drop the replica.
            let mut watcher = primary.client();
            wait_until("the sync is over", || watcher.info("rdb_bgsave_in_progress") == "0");
            if let Some(control) = &control {
                follow(control, &replica);
                compare(control, &replica).context("after the control's full sync")?;
            }
        } else if round == before + after / 2 {
            ensure!(
                primary.client().ok("CLIENT KILL TYPE replica") == 1,
                "there is no link to cut"
            );
        }
        send(&mut writer, upstream, second_half)?;
        let mut writer = primary.client();
        BRIEF_WRITES.iter().for_each(|line| _ = writer.run(line));
        wait_until("the brief keys are gone", || writer.run("EXISTS brief brief-fields") == 0);
        sent += requests.len();
        if round >= before {
            let mut outcome = compare(&replica, &primary);
            if let (Err(_), Some(control)) = (&outcome, &control) {
                outcome = check_errors(&replica).and_then(|()| compare(control, &replica));
                drifted += 1;
            }
            outcome.with_context(|| format!("after round {round}"))?;
        }
    }
    let syncs = ["sync_full", "sync_partial_ok"].map(|field| primary.client().info_number(field));
    println!("{sent} requests; {} full sync, {} partial", syncs[0], syncs[1]);
    if drifted != 0 {
        println!(
            "after {drifted} of {after} rounds the peer's own replica differs from it in the same way"
        );
    }
    ensure!(
        syncs == [1, 1],
        "there should be one sync of each kind.\nThe primary:\n{}\nThe replica:\n{}",
        primary.log(),
        replica.log()
    );
    Ok(())
}

fn follow(replica: &Process, primary: &Process) {
    replica.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.address().port()));
}

fn check_errors(replica: &Process) -> Result<()> {
    if replica.client().info_number("unexpected_error_replies") != 0 {
        let log = replica.log();
        bail!(
            "the replica refuses a command: {}",
            log.lines().find(|it| it.contains("CRITICAL")).unwrap_or(&log)
        );
    }
    Ok(())
}

fn compare(replica: &Process, primary: &Process) -> Result<()> {
    let (mut ours, mut theirs) = (replica.client(), primary.client());
    wait_until("the replica has caught up", || {
        ours.info("master_link_status") == "up"
            && ours.info("master_repl_offset") == theirs.info("master_repl_offset")
    });
    check_errors(replica)?;
    let contents = |server: &Process| Contents::read(server.address(), Times::Exact);
    if let Some(difference) = contents(replica)?.difference(&contents(primary)?) {
        bail!("the replica differs from its primary in {difference}");
    }
    let libraries = |client: &mut Client| client.ok("FUNCTION LIST").items().len();
    ensure!(libraries(&mut ours) == libraries(&mut theirs), "the functions differ");
    Ok(())
}

/// Redis 8.2 would empty itself for a snapshot that it cannot read, so it is sent none.
pub(super) fn spare_older_redis(ruddle: &Ruddle) -> Result<()> {
    let (primary, replica) =
        (ruddle.start(&FLAGS)?, Process::start(&Peer::Redis82.binary()?, &FLAGS)?);
    primary.client().ok("XADD orders IDMP producer message * f v");
    replica.client().ok("SET kept 1");
    follow(&replica, &primary);
    wait_until("the replica has been refused twice", || {
        replica.log().matches("set repl-redis-rdb-version 13").count() >= 2
    });
    ensure!(replica.client().run("EXISTS kept") == 1, "the replica has lost its data");
    primary.client().ok("DEL orders");
    compare(&replica, &primary)
}

/// The steps of docs/replication.md, while a client counts.
pub(super) fn move_in_and_back(ruddle: &Ruddle) -> Result<()> {
    for peer in Peer::ALL {
        let (old, new) = (Process::start(&peer.binary()?, &FLAGS)?, ruddle.start(&FLAGS)?);
        let old_replica = Process::start(&peer.binary()?, &FLAGS)?;
        old.client().ok("DEBUG POPULATE 1000");
        for replica in [&old_replica, &new] {
            follow(replica, &old);
            compare(replica, &old)?;
        }
        let is_over = AtomicBool::new(false);
        let acknowledged = thread::scope(|scope| {
            let counter = scope.spawn(|| count([&old, &new], &is_over));
            let handed_over =
                scope.spawn(|| [(&old, &new), (&new, &old)].map(|(a, b)| hand_over(a, b)));
            let outcome = handed_over.join();
            is_over.store(true, Relaxed);
            outcome.and_then(|_| counter.join()).ok().context("the handover has failed")
        })?;
        ensure!(
            old.client().run("GET count").text() == acknowledged.to_string(),
            "a write is lost"
        );
        compare(&new, &old)?;
        compare(&old_replica, &old)?;
        let full_syncs = [&old, &new].map(|server| server.client().info_number("sync_full"));
        ensure!(full_syncs == [2, 0], "a handover needed a full sync");
        println!("{}: there and back, {acknowledged} writes, none lost", peer.name());
    }
    Ok(())
}

/// A primary and its replica of an earlier release restart as this one in turn, while a client counts.
pub(super) fn upgrade(ruddle: &Ruddle, earlier: &Path) -> Result<()> {
    let flags = [&FLAGS[..], &["--appendonly", "yes"]].concat();
    let (mut primary, mut replica) =
        (Process::start(earlier, &flags)?, Process::start(earlier, &flags)?);
    primary
        .client()
        .ok(r#"EVAL "for n = 1, 1000 do redis.call('HSET', 'key:' .. n, 'n', n) end" 0"#);
    follow(&replica, &primary);
    compare(&replica, &primary)?;
    let mut acknowledged = 0;
    for _ in 0..2 {
        let is_over = AtomicBool::new(false);
        let port = primary.address().port().to_string();
        replica.client().send("SHUTDOWN");
        replica.wait()?;
        acknowledged = primary.client().ok("INCR count").integer().unsigned_abs();
        replica.restart_as(
            &ruddle.binary,
            &[&flags[..], &["--replicaof", "127.0.0.1", &port]].concat(),
        )?;
        compare(&replica, &primary)?;
        acknowledged += thread::scope(|scope| {
            let counter = scope.spawn(|| count([&primary, &replica], &is_over));
            let outcome = scope.spawn(|| hand_over(&primary, &replica)).join();
            is_over.store(true, Relaxed);
            outcome.and_then(|()| counter.join()).ok().context("the handover has failed")
        })?;
        std::mem::swap(&mut primary, &mut replica);
        ensure!(
            primary.client().run("GET count").text() == acknowledged.to_string(),
            "a write is lost"
        );
    }
    println!("both servers are upgraded; {acknowledged} writes, none lost");
    compare(&replica, &primary)
}

fn hand_over(from: &Process, to: &Process) {
    let (mut old, mut new) = (from.client(), to.client());
    // A replica can have caught up before its primary has taken note.
    let online = format!("port={},state=online", to.address().port());
    wait_until("the replica is online", || old.ok("INFO replication").text().contains(&online));
    old.ok(&format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 20000", to.address().port()));
    wait_until("they have changed places", || {
        old.info("master_failover_state") == "no-failover" && new.info("role") == "master"
    });
    let count = new.run("GET count");
    wait_until("the new primary takes writes", || new.run("GET count") != count);
}

/// Increments a key on whichever server takes writes. Returns how many were acknowledged.
fn count(servers: [&Process; 2], is_over: &AtomicBool) -> u64 {
    let (mut clients, mut acknowledged) = (servers.map(Process::client), 0);
    while !is_over.load(Relaxed) {
        match clients[0].run("INCR count") {
            reply if reply.is_error() => clients.swap(0, 1),
            _ => acknowledged += 1,
        }
    }
    acknowledged
}

/// `redis-cli --rdb` and `--functions-rdb` make files that Redis loads.
pub(super) fn back_up(ruddle: &Ruddle) -> Result<()> {
    let server = ruddle.start(&FLAGS)?;
    server.client().ok("DEBUG POPULATE 20000");
    server.client().ok(
        "FUNCTION LOAD \"#!lua name=a\\nredis.register_function('a', function() return 1 end)\"",
    );
    for (option, keys) in [("--rdb", 20000), ("--functions-rdb", 0)] {
        let folder = tempfile::tempdir()?;
        let mut cli = Command::new(tools::debian("redis-cli", "redis-tools")?);
        cli.args(["-h", "127.0.0.1", "-p", &server.address().port().to_string(), option]);
        tools::run(cli.arg(folder.path().join("dump.rdb")))?;
        let restored = Process::start_in(folder, &Peer::REFERENCE.binary()?, &[])?;
        ensure!(restored.client().run("DBSIZE") == keys, "{option} has the wrong keys");
        ensure!(restored.client().run("FCALL a 0") == 1, "{option} lacks the function");
    }
    Ok(())
}
