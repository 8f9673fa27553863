//! Replication between Ruddle and its peers, in both directions.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use anyhow::{Context, Result, bail, ensure};
use ruddle_harness::{Client, Contents, Peer, Process, Request, Times, wait_until};

use super::Ruddle;
use crate::diff::RandomLoad;
use crate::{table, tools};

const FLAGS: [&str; 4] = ["--repl-diskless-sync-delay", "0", "--repl-backlog-size", "64mb"];

/// The rounds before the replica joins, and after. The link is cut in the middle of the latter.
const ROUNDS: [usize; 2] = [20, 80];

/// Writes that the random rules lack. A primary that does not know one just refuses it.
const MORE_WRITES: [&str; 11] = [
    "FUNCTION FLUSH",
    "FUNCTION LOAD \"#!lua name=a\\nredis.register_function('a', function() return 1 end)\"",
    "FUNCTION LOAD \"#!lua name=b\\nredis.register_function('b', function(k) redis.call('INCR', k[1]) end)\"",
    "FUNCTION DELETE a",
    "FCALL b 1 called",
    "MSETEX 3 m1 a m2 b m3 c EX 1000000",
    "SET m1 changed IFEQ a",
    "DELIFEQ m2 b",
    "DELEX m3 IFEQ c",
    "HSETEX mh NX EX 1000000 FIELDS 1 f v",
    "SORT l1 ALPHA STORE sorted",
];

/// Writes of Redis 8.8, which are sent only if both servers have them.
const NEWER_WRITES: [&str; 8] = [
    "INCREX counted",
    "XADD once IDMP producer message 1-0 f v",
    "XCFGSET once IDMP-MAXSIZE 50",
    "XIDMPRECORD once producer other 1-0",
    "XGROUP CREATE once workers 0",
    "XREADGROUP GROUP workers first STREAMS once >",
    "XNACK once workers FAIL IDS 1 1-0",
    "XREADGROUP GROUP workers second CLAIM 0 STREAMS once >",
];

/// Writes whose expiry the primary must pass on.
const BRIEF_WRITES: [&str; 2] = ["SET brief v PX 1", "HSETEX brief-fields PX 1 FIELDS 1 f v"];

/// Writes that need a cluster or a second server, or are only sent by one.
const UNTRIED_WRITES: [&str; 4] = ["cluster", "migrate", "restore-asking", "trimslots"];

/// Options and spellings of numbers that Redis 8.2 takes and Valkey does not.
const REDIS_ONLY_ARGUMENTS: [&str; 9] =
    ["0x10", "0x1p3", "KEEPREF", "DELREF", "ACKED", "DIFF", "DIFF1", "ANDOR", "ONE"];

pub(super) fn from_redis7(ruddle: &Ruddle) -> Result<()> {
    replicate(&Peer::Redis7.binary()?, &ruddle.binary, Roles::UnclampingPrimary)
}

pub(super) fn from_redis8(ruddle: &Ruddle) -> Result<()> {
    replicate(&Peer::Redis82.binary()?, &ruddle.binary, Roles::PeerPrimary)
}

pub(super) fn from_valkey9(ruddle: &Ruddle) -> Result<()> {
    replicate(&Peer::Valkey9.binary()?, &ruddle.binary, Roles::UnclampingPrimary)
}

pub(super) fn to_redis8(ruddle: &Ruddle) -> Result<()> {
    replicate(&ruddle.binary, &Peer::Redis82.binary()?, Roles::RuddlePrimary)
}

pub(super) fn to_valkey9(ruddle: &Ruddle) -> Result<()> {
    replicate(&ruddle.binary, &Peer::Valkey9.binary()?, Roles::ValkeyReplica)
}

pub(super) fn to_ruddle(ruddle: &Ruddle) -> Result<()> {
    replicate(&ruddle.binary, &ruddle.binary, Roles::RuddlePrimary)
}

#[derive(Clone, Copy)]
enum Roles {
    PeerPrimary,
    /// Without `ENTRIESREAD`: unlike Redis 8, Redis 7 and Valkey take a number above the stream's count.
    UnclampingPrimary,
    RuddlePrimary,
    /// With the settings and limits that docs/replication.md gives for that.
    ValkeyReplica,
}

/// Plays every write command that both servers have, and compares them after each round.
fn replicate(primary: &Path, replica: &Path, roles: Roles) -> Result<()> {
    // Redis and Valkey leave a few effects out of their streams, so their own replicas drift too.
    // One of those, fed the same bytes by the replica under test, shows what the stream really says.
    let control = match roles {
        Roles::PeerPrimary | Roles::UnclampingPrimary => Some(Process::start(primary, &FLAGS)?),
        Roles::RuddlePrimary | Roles::ValkeyReplica => None,
    };
    let (primary, replica) = (Process::start(primary, &FLAGS)?, Process::start(replica, &FLAGS)?);
    let (mut commands, known) = (table::read(&primary)?, table::read(&replica)?);
    commands.retain(|name, _| known.contains_key(name));
    let newer_writes = if commands.contains_key("xnack") { &NEWER_WRITES[..] } else { &[] };
    let lines = || MORE_WRITES.iter().chain(newer_writes);
    let mut load = RandomLoad::new(commands, 1)?;
    for name in load.unused_writes() {
        let is_sent = lines().any(|line| line.to_lowercase().starts_with(name));
        ensure!(is_sent || UNTRIED_WRITES.contains(&name), "the load lacks {name}");
    }
    let more_writes = lines().map(|line| line.parse()).collect::<Result<Vec<Request>, _>>()?;
    let unknown_arguments: &[&str] = match roles {
        Roles::PeerPrimary | Roles::RuddlePrimary => &[],
        Roles::UnclampingPrimary => &["ENTRIESREAD"],
        Roles::ValkeyReplica => {
            primary.client().ok("CONFIG SET rdb-format valkey");
            &REDIS_ONLY_ARGUMENTS
        }
    };
    let is_unknown = |argument: &Vec<u8>| {
        unknown_arguments.iter().any(|it| argument.eq_ignore_ascii_case(it.as_bytes()))
    };

    let ([before, after], mut sent, mut drifted) = (ROUNDS, 0, 0);
    for round in 0..before + after {
        let mut requests = load.round();
        requests.retain(|request| !request.argv.iter().any(is_unknown));
        requests.splice(..0, more_writes.iter().cloned());
        let (first_half, second_half) = requests.split_at(requests.len() / 2);
        let mut writer = primary.client();
        writer.try_pipeline(first_half)?;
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
        writer.try_pipeline(second_half)?;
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

fn hand_over(from: &Process, to: &Process) {
    let (mut old, mut new) = (from.client(), to.client());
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
    server.client().ok(MORE_WRITES[1]);
    for (option, keys) in [("--rdb", 20000), ("--functions-rdb", 0)] {
        let folder = tempfile::tempdir()?;
        let mut cli = Command::new(tools::debian("redis-cli", "redis-tools")?);
        cli.args(["-h", "127.0.0.1", "-p", &server.address().port().to_string(), option]);
        tools::run(cli.arg(folder.path().join("dump.rdb")))?;
        let restored = Process::start_in(folder, &Peer::Redis82.binary()?, &[])?;
        ensure!(restored.client().run("DBSIZE") == keys, "{option} has the wrong keys");
        ensure!(restored.client().run("FCALL a 0") == 1, "{option} lacks the function");
    }
    Ok(())
}
