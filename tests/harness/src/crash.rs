//! Killing a server again and again while it writes, saves and rewrites.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::{Client, Process, Protocol, TIMEOUT, poll, request};

const WRITERS: usize = 4;
const FILLER_KEYS: usize = 3000;
const FLAGS: [&str; 6] =
    ["--appendonly", "yes", "--appendfsync", "always", "--auto-aof-rewrite-min-size", "1"];

/// What a run of [`crash_rounds`] went through.
#[derive(Clone, Copy, Debug, Default)]
pub struct Crashes {
    /// The transactions that were acknowledged, and so found again.
    pub writes: i64,
    /// The kills that left a save or a rewrite half done.
    pub during_snapshots: usize,
}

/// Kills a server under `appendfsync always` so many times. After each, it must start, hold every
/// acknowledged transaction and no part of another, and have a sound RDB file or none.
pub fn crash_rounds(binary: &Path, rounds: usize) -> Result<Crashes> {
    let mut server = Process::start(binary, &FLAGS)?;
    server.client().try_ok(&format!("MSET [[ filler:# value:# ]]*{FILLER_KEYS}").parse()?)?;
    server.client().try_ok(&"HSET large [[ filler-field:# value:# ]]*6000".parse()?)?;
    let (address, mut crashes) = (server.address(), Crashes::default());
    let acknowledged: [AtomicI64; WRITERS] = Default::default();
    let total = || acknowledged.iter().map(|count| count.load(Relaxed)).sum::<i64>();

    for round in 0..rounds {
        thread::scope(|scope| {
            let before = total();
            // Each ends with an error when the server dies.
            for (writer, acknowledged) in acknowledged.iter().enumerate() {
                scope.spawn(move || write(address, writer, acknowledged));
            }
            scope.spawn(move || take_snapshots(address, round));
            let has_written = poll(TIMEOUT, || (total() > before).then_some(()));
            // Spreads the kills over the steps of a snapshot.
            thread::sleep(Duration::from_micros(round as u64 * 37_199 % 90_000));
            server.kill();
            has_written.context("no write was acknowledged")
        })?;
        crashes.during_snapshots += usize::from(remove_drafts(server.folder())?);
        let dump = server.folder().join("dump.rdb");
        if dump.exists() {
            let check = Command::new(binary).arg("--check").arg(dump).output()?;
            ensure!(check.status.success(), "{}", String::from_utf8_lossy(&check.stderr));
        }
        server.restart(&FLAGS).with_context(|| format!("round {round}"))?;
        verify(&server, &acknowledged).with_context(|| format!("round {round}"))?;
    }
    Ok(Crashes { writes: total(), ..crashes })
}

fn write(address: SocketAddr, writer: usize, acknowledged: &AtomicI64) -> Result<()> {
    let mut client = Client::try_connect(address, Protocol::Resp2)?;
    let transaction = [
        request!["MULTI"],
        request!["INCR", format!("count:{writer}")],
        request!["HINCRBY", "large", writer, 1],
        request!["EXEC"],
    ];
    loop {
        let replies = client.try_pipeline(&transaction)?;
        acknowledged.store(replies[3].items()[0].integer(), Relaxed);
    }
}

fn take_snapshots(address: SocketAddr, round: usize) -> Result<()> {
    let mut client = Client::try_connect(address, Protocol::Resp2)?;
    for command in ["BGREWRITEAOF", "BGSAVE"].iter().cycle().skip(round % 2) {
        while client.try_call(&request![command])?.is_error() {
            thread::sleep(Duration::from_millis(1));
        }
    }
    Ok(())
}

/// Removes the temporary files of interrupted saves, and returns whether there were any.
fn remove_drafts(folder: &Path) -> Result<bool> {
    let mut found = false;
    for file in folder.read_dir()?.chain(folder.join("appendonlydir").read_dir()?) {
        let file = file?;
        if file.file_name().as_encoded_bytes().starts_with(b"temp-") {
            std::fs::remove_file(file.path())?;
            found = true;
        }
    }
    Ok(found)
}

fn verify(server: &Process, acknowledged: &[AtomicI64]) -> Result<()> {
    let mut client = server.client();
    for (writer, acknowledged) in acknowledged.iter().enumerate() {
        let count = client.try_ok(&request!["INCRBY", format!("count:{writer}"), 0])?.integer();
        let twin = client.try_ok(&request!["HINCRBY", "large", writer, 0])?.integer();
        // One more may have been written and not yet acknowledged.
        let known = acknowledged.swap(count, Relaxed);
        ensure!((known..=known + 1).contains(&count), "{known} acknowledged, {count} found");
        ensure!(count == twin, "half a transaction: {count} and {twin}");
    }
    let keys = client.try_ok(&request!["DBSIZE"])?.integer();
    ensure!(keys as usize == FILLER_KEYS + 1 + WRITERS, "{keys} keys are left");
    Ok(())
}
