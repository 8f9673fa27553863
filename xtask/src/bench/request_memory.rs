//! The peak memory of one request: a very large argument, and requests that run into a limit.

use std::io::Write;

use anyhow::{Context, Result, ensure};
use ruddle_harness::{Client, Request, TIMEOUT, poll, request};

use super::report::significant;
use super::{Bench, Contender, Report, Server, Target};

const MB: u64 = 1 << 20;
const VALUE_BYTES: u64 = 500 * MB;
const ADDRESS_SPACE_BYTES: u64 = 2048 * MB;

/// No rewrite, and no limit that would drop the replica for one command.
#[rustfmt::skip]
const WITH_FEEDS: &[&str] = &[
    "--appendonly", "yes", "--auto-aof-rewrite-percentage", "0", "--repl-diskless-sync-delay", "0",
    "--client-output-buffer-limit", "replica 0 0 0",
];

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    large_arguments(bench, report)?;
    limits(bench, report)
}

/// Where a large argument goes.
#[derive(Clone, Copy)]
enum Route {
    /// To one server, as the last argument of this command.
    Command(&'static [&'static str]),
    IoThreads,
    Transaction,
    Primary,
    Replica,
    AofLoad,
    RdbLoad,
}

const SET: &[&str] = &["SET", "k"];

fn large_arguments(bench: &Bench, report: &mut Report) -> Result<()> {
    let cases = [
        ("SET", Route::Command(SET), 1.2),
        ("SET with I/O threads", Route::IoThreads, 1.2),
        ("SET inside MULTI", Route::Transaction, 1.2),
        ("SET with an AOF and a replica", Route::Primary, 2.0),
        ("SET on that replica", Route::Replica, 2.0),
        ("SET loaded from an AOF", Route::AofLoad, 1.2),
        ("SET loaded from an RDB file", Route::RdbLoad, 1.2),
        ("APPEND to a new key", Route::Command(&["APPEND", "k"]), 1.2),
        ("PUBLISH", Route::Command(&["PUBLISH", "news"]), 1.2),
        ("RPUSH", Route::Command(&["RPUSH", "k"]), 2.2),
        ("HSET", Route::Command(&["HSET", "k", "f"]), 2.2),
    ];
    let bytes = bench.scaled(VALUE_BYTES);
    let title = format!("Peak MB for an argument of {} MB", bytes / MB);
    report.table(bench.columns(&title, &["Of its size", "Target"]));
    for (name, route, most) in cases.into_iter().filter(|(name, ..)| bench.wants(name)) {
        let peaks = bench.contenders.iter().map(|it| peak_on_route(bench, it, route, bytes));
        let peaks = peaks.collect::<Result<Vec<_>>>().context(name)?;
        let cells = [name.into()].into_iter().chain(peaks.iter().copied().map(megabytes));
        let ratio = peaks[0] as f64 / bytes as f64;
        report.judged_row(cells.collect(), ratio, "x", Target::AtMost(most));
    }
    Ok(())
}

fn peak_on_route(bench: &Bench, contender: &Contender, route: Route, bytes: u64) -> Result<u64> {
    let flags = match route {
        Route::Command(_) | Route::Transaction | Route::RdbLoad => &[],
        Route::IoThreads => &["--io-threads", "4"][..],
        Route::Primary | Route::Replica | Route::AofLoad => WITH_FEEDS,
    };
    let mut server = bench.start(contender, flags)?;
    let mut client = server.client();
    match route {
        Route::Command(words) => send_large(&mut client, words, bytes)?,
        Route::IoThreads => send_large(&mut client, SET, bytes)?,
        Route::Transaction => {
            client.try_ok(&request!["MULTI"])?;
            send_large(&mut client, SET, bytes)?;
            client.try_ok(&request!["EXEC"])?;
        }
        Route::Primary | Route::Replica => {
            let replica = bench.start(contender, flags)?;
            replica.run(&format!("REPLICAOF 127.0.0.1 {}", server.address().port()))?;
            client.try_ok(&request!["SET", "synced", 1])?;
            let mut follower = replica.client();
            await_length(&mut follower, "synced", 1)?;
            send_large(&mut client, SET, bytes)?;
            await_length(&mut follower, "k", bytes)?;
            if matches!(route, Route::Replica) {
                return replica.status_bytes("VmHWM");
            }
        }
        Route::AofLoad | Route::RdbLoad => {
            send_large(&mut client, SET, bytes)?;
            if matches!(route, Route::RdbLoad) {
                client.try_ok(&request!["SAVE"])?;
            }
            server.restart(flags)?;
            await_length(&mut server.client(), "k", bytes)?;
        }
    }
    server.status_bytes("VmHWM")
}

/// Runs `words` with one more argument, of `bytes` that do not compress.
fn send_large(client: &mut Client, words: &[&str], bytes: u64) -> Result<()> {
    let mut piece = vec![0; MB as usize];
    fastrand::Rng::with_seed(1).fill(&mut piece);
    let mut socket = client.socket();
    let start: String = words.iter().map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
    write!(socket, "*{}\r\n{start}${bytes}\r\n", words.len() + 1)?;
    for sent in (0..bytes).step_by(piece.len()) {
        socket.write_all(&piece[..(bytes - sent).min(MB) as usize])?;
    }
    socket.write_all(b"\r\n")?;
    let reply = client.try_read()?;
    ensure!(!reply.is_error(), "{reply}");
    Ok(())
}

fn await_length(client: &mut Client, key: &str, bytes: u64) -> Result<()> {
    let length = |client: &mut Client| client.try_ok(&request!["STRLEN", key]).ok()?.as_integer();
    poll(TIMEOUT, || length(client).filter(|&length| length as u64 == bytes))
        .map(drop)
        .with_context(|| format!("{key} has not arrived"))
}

/// A request that asks for more than the process may have.
struct Excess {
    name: &'static str,
    /// The setting that stops it, its value, and that in MB.
    limit: (&'static str, &'static str, u64),
    start: Vec<u8>,
    /// What is then sent over and over, if anything.
    flood: &'static [u8],
}

fn excesses() -> Vec<Excess> {
    const OUTPUT: (&str, &str, u64) = ("--client-output-buffer-limit", "normal 64mb 0 0", 64);
    const INPUT: (&str, &str, u64) = ("--client-query-buffer-limit", "100mb", 100);
    let encoded = |request: Request| {
        let mut bytes = Vec::new();
        request.encode(&mut bytes);
        bytes
    };
    let lranges = format!("MULTI\r\n{}EXEC\r\n", "LRANGE list 0 -1\r\n".repeat(300));
    let mget = encoded(request!["MGET"].with(vec!["string"; 300_000]));
    let script = "local list, all = redis.call('LRANGE', 'list', 0, -1), {} \
        for i = 1, 300 do all[i] = list end return all";
    let excess = |name, limit, start, flood| Excess { name, limit, start, flood };
    vec![
        excess("EXEC of 300 LRANGEs of 10 MB", OUTPUT, lranges.into(), b""),
        excess("MGET of 3 GB", OUTPUT, mget, b""),
        excess("A script's reply of 3 GB", OUTPUT, encoded(request!["EVAL", script, 0]), b""),
        excess("A transaction of PINGs", INPUT, b"CLIENT REPLY OFF\r\nMULTI\r\n".into(), b"PING\n"),
        excess("A request of empty arguments", INPUT, b"*2000000000\r\n".into(), b"$0\r\n\r\n"),
        excess("A pipeline behind BLPOP", INPUT, b"BLPOP nothing 0\r\n".into(), b"GET k\n"),
    ]
}

fn limits(bench: &Bench, report: &mut Report) -> Result<()> {
    report.table(bench.columns("Growth in MB, capped at 2 GB", &["Of the limit", "Target"]));
    for excess in excesses().into_iter().filter(|excess| bench.wants(excess.name)) {
        let peaks = bench.contenders.iter().map(|it| growth_until_refusal(bench, it, &excess));
        let peaks = peaks.collect::<Result<Vec<_>>>().context(excess.name)?;
        let cells = peaks.iter().map(|peak| peak.map_or_else(|| "dies".into(), megabytes));
        let ratio = peaks[0].map_or(f64::INFINITY, |it| it as f64 / (excess.limit.2 * MB) as f64);
        let cells = [excess.name.into()].into_iter().chain(cells).collect();
        report.judged_row(cells, ratio, "x", Target::AtMost(2.5));
    }
    Ok(())
}

/// `None` if the server does not survive.
fn growth_until_refusal(
    bench: &Bench,
    contender: &Contender,
    excess: &Excess,
) -> Result<Option<u64>> {
    let server: Server = bench.start(contender, &[excess.limit.0, excess.limit.1])?;
    let mut client = server.client();
    client.try_ok(&request!["SET", "string", vec![b's'; 10_000]])?;
    for _ in 0..1000 {
        client.try_ok(&request!["RPUSH", "list", vec![b'l'; 10_000]])?;
    }
    server.cap_address_space(ADDRESS_SPACE_BYTES)?;
    let before = server.resident_bytes()?;

    let (mut socket, flood) = (client.socket(), excess.flood.repeat(100_000));
    socket.write_all(&excess.start)?;
    while !flood.is_empty() && socket.write_all(&flood).is_ok() {}
    while client.try_read().is_ok() {}
    if server.run("PING").is_err() {
        return Ok(None);
    }
    Ok(Some(server.status_bytes("VmHWM")?.saturating_sub(before)))
}

fn megabytes(bytes: u64) -> String {
    significant(bytes as f64 / MB as f64)
}
