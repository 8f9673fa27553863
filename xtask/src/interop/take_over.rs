//! `ruddle-cli --take-over` moves a live Redis or Valkey to Ruddle, and its way back is followed.
//!
//! A client writes to every type throughout. What it was told `OK` for is then played to a third
//! server, which the other two must equal: a write that is lost or doubled shows as a difference.

use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ruddle_harness::{Contents, Peer, Process, Times, wait_until};

use super::Ruddle;
use super::cli::program;
use super::script::{self, Printed};

const FLAGS: [&str; 2] = ["--repl-diskless-sync-delay", "0"];

/// Values of several pages, scores that servers spell differently, and more than keys of database 0.
const START: [&str; 14] = [
    "MSET [[ key# # ]]*3000",
    r#"SET "\x00\xff\n" "x"*600000 EX 99999"#,
    "RPUSH list [[ # ]]*1200",
    "SADD set [[ m# ]]*1200",
    "SADD numbers [[ # ]]*100",
    "ZADD zset 0.1 a 1e21 b -inf c -0 d [[ #.3 m# ]]*1200",
    "HSET hash [[ f# # ]]*1200",
    "HEXPIRE hash 99999 FIELDS 1 f7",
    "XGROUP CREATE stream workers 0 MKSTREAM",
    r##"FUNCTION LOAD "#!lua name=l\nredis.register_function('f', function(k) return redis.call('INCR', k[1]) end)""##,
    "SCRIPT LOAD 'return 1'",
    "SELECT 3",
    "SET other 1",
    "SELECT 0",
];

/// Played over and over, with `%` for the number of the round.
const ROUND: [&str; 14] = [
    "INCR count",
    "SET new% % EX 99999",
    "APPEND log %",
    "RPUSH list %",
    "SADD set %",
    "ZINCRBY zset 0.1 m%",
    "HINCRBY hash count 1",
    "HSETEX hash EX 99999 FIELDS 1 g% %",
    "XADD stream %-1 f v",
    "XREADGROUP GROUP workers first STREAMS stream >",
    "PFADD visitors %",
    "SETBIT bits % 1",
    "GEOADD places 1.% 2.% p%",
    "FCALL f 1 called",
];

/// What only Redis 8.8 has of these: at the start, and in each round.
const REDIS_START: [&str; 2] = ["ARSET array 7 [[ # ]]*1200", "XCFGSET stream IDMP-DURATION 1000"];
const REDIS_ROUND: [&str; 1] = ["ARINSERT array %"];
const VECTOR_ROUND: &str = "VADD vectors VALUES 2 % 1 e%";

pub(super) fn redis(ruddle: &Ruddle) -> Result<()> {
    let mut round = [&ROUND[..], &REDIS_ROUND].concat();
    if !ruddle.start(&[])?.client().ok("COMMAND INFO VADD").items()[0].is_null() {
        round.push(VECTOR_ROUND);
    }
    there_and_back(ruddle, Peer::Redis88, &[&START[..], &REDIS_START].concat(), &round)
}

pub(super) fn valkey(ruddle: &Ruddle) -> Result<()> {
    there_and_back(ruddle, Peer::Valkey9, &START, &ROUND)
}

fn cli(line: &str) -> Result<Printed> {
    script::capture(Command::new(program()?).args(line.split(' ')).env_remove("REDISCLI_AUTH"), b"")
}

fn take_over(old: &Process, new: &Process, flags: &str) -> Result<Printed> {
    cli(&format!("-h 127.0.0.1 -p {} --take-over {} {flags}", new.address().port(), old.address()))
}

fn there_and_back(ruddle: &Ruddle, peer: Peer, start: &[&str], round: &[&str]) -> Result<()> {
    let (old, new) = (Process::start(&peer.binary()?, &FLAGS)?, ruddle.start(&FLAGS)?);
    let control = Process::start(&peer.binary()?, &[])?;
    for mut client in [old.client(), control.client()] {
        start.iter().for_each(|line| _ = client.ok(line));
    }
    program()?;

    let (is_over, written) = (AtomicBool::new(false), AtomicUsize::new(0));
    let line = |index: usize| {
        round[index % round.len()].replace('%', &(index / round.len() + 1).to_string())
    };
    let write = || {
        let mut clients = [old.client(), new.client()];
        while !is_over.load(Relaxed) {
            // At full speed, Redis adds vectors faster than a debug build can follow.
            if written.load(Relaxed).is_multiple_of(round.len()) {
                thread::sleep(Duration::from_millis(5));
            }
            match clients[0].run(&line(written.load(Relaxed))) {
                reply if !reply.is_error() => _ = written.fetch_add(1, Relaxed),
                reply
                    if reply.text().contains("READONLY") || reply.text().contains("read only") =>
                {
                    clients.swap(0, 1)
                }
                reply => panic!("{}: {}", line(written.load(Relaxed)), reply.text()),
            }
        }
    };
    let await_writes = || {
        let goal = written.load(Relaxed) + 20 * round.len();
        wait_until("the client writes", || written.load(Relaxed) > goal);
    };
    let moves = || {
        await_writes();
        let moved = take_over(&old, &new, "--yes")?;
        println!("{}", moved.output);
        ensure!(moved.is_success && new.client().info("role") == "master", "{moved:?}");
        ensure!(moved.output.contains("1 cached script"), "the report lacks the script");
        await_writes();
        let way_back = moved.output.lines().find_map(|line| line.strip_prefix("  ruddle-cli "));
        ensure!(
            cli(way_back.context("no way back is shown")?)?.is_success,
            "the way back is refused"
        );
        wait_until("they have changed back", || old.client().info("role") == "master");
        await_writes();
        Ok(())
    };
    thread::scope(|scope| {
        let writer = scope.spawn(write);
        let outcome = scope.spawn(moves).join();
        is_over.store(true, Relaxed);
        writer.join().and(outcome).ok().context("an assertion failed")?
    })?;

    let (written, mut client) = (written.into_inner(), control.client());
    (0..written).for_each(|index| _ = client.ok(&line(index)));
    let expected = Contents::read(control.address(), Times::Masked)?;
    let offset = |server: &Process| server.client().info("master_repl_offset");
    wait_until("Ruddle has caught up", || offset(&new) == offset(&old));
    for (name, server) in [(peer.name(), &old), ("Ruddle", &new)] {
        if let Some(difference) =
            Contents::read(server.address(), Times::Masked)?.difference(&expected)
        {
            bail!("{name} differs from the acknowledged writes in {difference}");
        }
    }
    let full_syncs = [&old, &new].map(|server| server.client().info_number("sync_full"));
    ensure!(full_syncs == [1, 0], "a change of places needed a full sync");
    println!("{}: there and back, {written} writes, none lost", peer.name());
    Ok(())
}

/// What Valkey has and Ruddle lacks is found by asking, and `--rdb` saves what only Valkey's format holds.
pub(super) fn report(ruddle: &Ruddle) -> Result<()> {
    let (old, new) = (Process::start(&Peer::Valkey9.binary()?, &FLAGS)?, ruddle.start(&[])?);
    let mut client = old.client();
    client.ok("HSETEX hash EX 99999 FIELDS 1 f v");
    client.ok("CLIENT IMPORT-SOURCE OFF");
    let report = take_over(&old, &new, "--dry-run")?;
    ensure!(
        report.is_success && report.output.contains("lacks CLIENT IMPORT-SOURCE"),
        "{report:?}"
    );

    let folder = tempfile::tempdir()?;
    let file = folder.path().join("dump.rdb");
    let saved = cli(&format!("-h 127.0.0.1 -p {} --rdb {}", old.address().port(), file.display()))?;
    ensure!(saved.is_success, "{saved:?}");
    let restored = Process::start_in(folder, &ruddle.binary, &[])?;
    ensure!(restored.client().run("HGET hash f") == "v", "the dump lacks the hash");
    Ok(())
}
