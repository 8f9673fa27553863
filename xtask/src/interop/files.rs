//! RDB files, AOF folders and payloads, between Ruddle and its peers in both directions.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use ruddle_harness::{
    Client, Contents, Peer, Process, Times, copy_folder, crash_rounds, request, wait_until,
};

use super::Ruddle;
use super::writes::{Writes, send};

const AOF: [&str; 4] = ["--appendonly", "yes", "--appendfsync", "always"];
const RANDOM_ROUNDS: usize = 70;
const LIBRARY: &str = "#!lua name=kept\nredis.register_function('seven', function() return 7 end)";

/// Every type in every encoding. `@` tells apart the keys of two fillings.
const DATA: &[&str] = &[
    "MSET @text hello @empty '' @small 7 @medium -30000 @wide 5000000000 @binary \"\\x00\\xff\\r\\n\"",
    "SET @compressible \"abc\"*200000 PXAT 4102444800000",
    "MSET [[ @key:# value:# ]]*2000",
    "SETBIT @bits 70000 1",
    "PFADD @sparse a b c",
    "PFADD @dense [[ member# ]]*5000",
    "RPUSH @list:short a 1 -4096 70000",
    "RPUSH @list:long [[ element# # ]]*9000",
    "RPUSH @list:wide a \"x\"*20000 b",
    "SADD @set:integers 1 -70000 5000000000",
    "SADD @set:short a b 3",
    "SADD @set:long [[ member# ]]*9000",
    "ZADD @zset:short 1 a 2.5 b -inf c inf d",
    "ZADD @zset:long [[ #.5 member# ]]*9000",
    "GEOADD @places 13.361389 38.115556 palermo",
    "HSET @hash:short a 1 b two",
    "HSET @hash:long [[ field# value# ]]*9000",
    "PEXPIREAT @hash:long 4102444800123",
    "EVAL 'for i = 1, 500 do redis.call(\"XADD\", KEYS[1], i, \"n\", i, \"f\" .. i % 3, \"v\") end' 1 @stream",
    "XGROUP CREATE @stream idle $",
    "XGROUP CREATE @stream busy 0",
    "XGROUP CREATECONSUMER @stream busy new",
    "XREADGROUP GROUP busy first COUNT 5 STREAMS @stream >",
    "XREADGROUP GROUP busy second COUNT 5 STREAMS @stream >",
    "XACK @stream busy 2",
    "XDEL @stream 250",
    "XADD @stream:empty MAXLEN 0 5-5 a b",
    "SELECT 7",
    "SET @elsewhere 1",
    "SELECT 0",
];

const FIELD_EXPIRY: &[&str] = &[
    "HPEXPIREAT @hash:short 4102444800000 FIELDS 1 a",
    "HPEXPIREAT @hash:long 4102444800001 FIELDS 2 field1 field77",
    "HSETEX @hash:long PXAT 4102444900000 FIELDS 1 late value",
];

pub(super) fn fill(client: &mut Client, prefix: &str, has_field_expiry: bool) -> Result<()> {
    for line in DATA.iter().chain(FIELD_EXPIRY.iter().filter(|_| has_field_expiry)) {
        client.try_ok(&line.replace('@', prefix).parse()?)?;
    }
    client.try_ok(&request!["FUNCTION", "LOAD", "REPLACE", LIBRARY])?;
    Ok(())
}

/// A server with a dump of its data, and an AOF that has half of it in the base.
fn with_files(binary: &Path, flags: &[&str], has_field_expiry: bool) -> Result<Process> {
    let server = Process::start(binary, &[&AOF, flags].concat())?;
    let client = &mut server.client();
    fill(client, "a:", has_field_expiry)?;
    rewrite_aof(client)?;
    fill(client, "b:", has_field_expiry)?;
    client.try_ok(&request!["SAVE"])?;
    Ok(server)
}

pub(super) fn rewrite_aof(client: &mut Client) -> Result<()> {
    client.try_ok(&request!["BGREWRITEAOF"])?;
    await_rewrite(client);
    Ok(())
}

fn await_rewrite(client: &mut Client) {
    wait_until("the AOF is rewritten", || {
        ["aof_rewrite_in_progress", "aof_rewrite_scheduled"].iter().all(|it| client.info(it) == "0")
    });
}

pub(super) fn start_on_copy(folder: &Path, binary: &Path, flags: &[&str]) -> Result<Process> {
    let copy = tempfile::tempdir()?;
    copy_folder(folder, copy.path())?;
    Process::start_in(copy, binary, flags)
}

/// Returns the number of keys.
pub(super) fn compare(one: &Process, other: &Process) -> Result<usize> {
    let read = |server: &Process| Contents::read(server.address(), Times::Exact);
    let contents = read(one)?;
    if let Some(difference) = contents.difference(&read(other)?) {
        bail!("{difference:.2000}");
    }
    let [first, second] = [one, other].map(|server| {
        let libraries = server.client().run("FUNCTION LIST WITHCODE");
        let sources = libraries.items().iter().filter_map(|it| it.field("library_code"));
        sources.map(|source| source.text()).collect::<Vec<_>>()
    });
    ensure!(first == second, "the libraries differ");
    Ok(contents.len())
}

/// The peer that reads a peer's files for comparison. Redis 7.0 reports fewer fields of a stream.
fn reader_for(peer: Peer) -> Peer {
    if peer == Peer::Redis7 { Peer::Redis82 } else { peer }
}

pub(super) fn from_peers(ruddle: &Ruddle) -> Result<()> {
    for peer in Peer::ALL {
        for preamble in ["yes", "no"] {
            let flags = ["--aof-use-rdb-preamble", preamble];
            let source = with_files(&peer.binary()?, &flags, peer != Peer::Redis7)?;
            for (kind, flags) in [("dump", &[][..]), ("AOF", &AOF)] {
                let expected = start_on_copy(source.folder(), &reader_for(peer).binary()?, flags)?;
                let ours = start_on_copy(source.folder(), &ruddle.binary, flags)?;
                let case = format!("{}'s {kind}, preamble {preamble}", peer.name());
                println!("{case}: {} keys", compare(&ours, &expected).context(case.clone())?);
            }
        }
    }
    ruddle.dumps.as_deref().map_or(Ok(()), |folder| from_folder(ruddle, folder))
}

/// Each file gives what the peer of its family loads from it, or else is refused by both.
fn from_folder(ruddle: &Ruddle, folder: &Path) -> Result<()> {
    let (mut loaded, mut refused) = (0, 0);
    let redis = if Peer::Modules.is_installed() { Peer::Modules } else { Peer::REFERENCE };
    for file in folder.read_dir()? {
        let path = file?.path();
        if path.extension().is_none_or(|extension| extension != "rdb") {
            continue;
        }
        let (bytes, alone) = (fs::read(&path)?, tempfile::tempdir()?);
        let peer = if bytes.starts_with(b"VALKEY") { Peer::Valkey9 } else { redis };
        fs::write(alone.path().join("dump.rdb"), bytes)?;
        let start = |binary: &Path| start_on_copy(alone.path(), binary, &[]);
        let outcome = match (start(&ruddle.binary), start(&peer.binary()?)) {
            (Ok(ours), Ok(expected)) => {
                loaded += 1;
                compare_miscounted_streams(&ours, &expected)
                    .and_then(|()| compare(&ours, &expected).map(drop))
            }
            (Err(_), Err(_)) => {
                refused += 1;
                Ok(())
            }
            (Err(error), _) | (_, Err(error)) => Err(error),
        };
        outcome.with_context(|| path.display().to_string())?;
    }
    println!("{}: {loaded} files loaded alike, {refused} refused alike", folder.display());
    Ok(())
}

/// Redis keeps a stream's stored length even if it is wrong, and Ruddle counts. Such streams are
/// compared by their entries, and then removed.
fn compare_miscounted_streams(ours: &Process, theirs: &Process) -> Result<()> {
    let (mut ours, mut theirs) = (ours.client(), theirs.client());
    let streams = theirs.run("SCAN 0 COUNT 1000000 TYPE stream");
    for key in streams.items()[1].items().iter().filter_map(|key| key.as_bytes()) {
        let range = request!["XRANGE", key, "-", "+"];
        let entries = theirs.try_ok(&range)?;
        if theirs.try_ok(&request!["XLEN", key])? != entries.items().len() as i64 {
            println!("the peer miscounts the stream {}", key.escape_ascii());
            ensure!(ours.try_ok(&range)? == entries, "its entries differ");
            ours.try_ok(&request!["DEL", key])?;
            theirs.try_ok(&request!["DEL", key])?;
        }
    }
    Ok(())
}

pub(super) fn to_peers(ruddle: &Ruddle) -> Result<()> {
    for (peer, format, has_field_expiry, preamble) in [
        (Peer::Redis88, "redis", true, "yes"),
        (Peer::Redis88, "redis", true, "no"),
        (Peer::Redis82, "redis", true, "yes"),
        (Peer::Redis82, "valkey", false, "no"),
        (Peer::Valkey9, "valkey", true, "yes"),
        (Peer::Valkey9, "valkey", true, "no"),
        (Peer::Valkey9, "redis", false, "yes"),
        (Peer::Redis7, "redis-7.0", false, "yes"),
    ] {
        let flags = ["--rdb-format", format, "--aof-use-rdb-preamble", preamble];
        let ours = with_files(&ruddle.binary, &flags, has_field_expiry)?;
        for (kind, flags) in [("dump", &[][..]), ("AOF", &AOF)] {
            let strict = [flags, &["--sanitize-dump-payload", "yes"]].concat();
            let mut theirs = start_on_copy(ours.folder(), &peer.binary()?, &strict)?;
            if reader_for(peer) != peer {
                theirs.client().try_ok(&request!["SAVE"])?;
                theirs = start_on_copy(theirs.folder(), &reader_for(peer).binary()?, &[])?;
            }
            let case = format!("our {kind} as {format}, preamble {preamble}, in {}", peer.name());
            println!("{case}: {} keys", compare(&ours, &theirs).context(case.clone())?);
        }
    }
    Ok(())
}

/// Each peer's files are loaded by Ruddle, whose files are then loaded by Redis 8.8.
pub(super) fn of_random_writes(ruddle: &Ruddle) -> Result<()> {
    for peer in [Peer::Redis86, Peer::Redis88, Peer::Valkey9] {
        for preamble in ["yes", "no"] {
            let flags = ["--databases", "100", "--aof-use-rdb-preamble", preamble];
            let with_aof = [&flags[..], &["--appendonly", "yes"]].concat();
            let source = Process::start(&peer.binary()?, &with_aof)?;
            write_at_random(peer, &source, Writes::of_peer(peer, &source, &ruddle.start(&[])?)?)?;
            let case = format!("{}, preamble {preamble}", peer.name());

            let ours = start_on_copy(source.folder(), &ruddle.binary, &flags)?;
            // A load drops the sign of a small sorted set's -0, and an AOF lacks a few effects. So their
            // own server says what the files hold.
            let loaded = start_on_copy(source.folder(), &peer.binary()?, &flags)?;
            let keys = compare(&ours, &loaded).with_context(|| format!("the dump of {case}"))?;
            let replayed = start_on_copy(source.folder(), &ruddle.binary, &with_aof)?;
            let expected = start_on_copy(source.folder(), &peer.binary()?, &with_aof)?;
            compare(&replayed, &expected).with_context(|| format!("the AOF of {case}"))?;

            let client = &mut ours.client();
            client.try_ok(&request!["CONFIG", "SET", "appendonly", "yes"])?;
            await_rewrite(client);
            client.try_ok(&request!["SAVE"])?;
            for (kind, flags) in [("dump", &flags[..]), ("AOF", &with_aof)] {
                let back = start_on_copy(ours.folder(), &Peer::REFERENCE.binary()?, flags)?;
                compare(&ours, &back).with_context(|| format!("our {kind} of {case}"))?;
            }
            println!("{case}: {keys} keys");
        }
    }
    Ok(())
}

/// Leaves a dump, and an AOF that has half of the rounds in its base.
fn write_at_random(peer: Peer, server: &Process, mut writes: Writes) -> Result<()> {
    let is_flush = |word: &Vec<u8>| word.eq_ignore_ascii_case(b"FLUSHALL");
    for round in 0..RANDOM_ROUNDS {
        let mut requests = writes.round();
        requests.retain(|request| !request.argv.iter().any(is_flush));
        send(&mut server.client(), Some(peer), &requests)?;
        // Out of the next round's reach.
        server.client().try_ok(&request!["SWAPDB", 0, 20 + round])?;
        if round == RANDOM_ROUNDS / 2 {
            rewrite_aof(&mut server.client())?;
        }
    }
    server.client().try_ok(&request!["SAVE"])?;
    Ok(())
}

/// Moves all keys and libraries to a peer and back.
pub(super) fn migrate(ruddle: &Ruddle) -> Result<()> {
    for (peer, format) in [
        (Peer::Redis88, "redis"),
        (Peer::Redis82, "redis"),
        (Peer::Valkey9, "valkey"),
        (Peer::Redis7, "redis-7.0"),
    ] {
        let ours = ruddle.start(&["--rdb-format", format])?;
        let theirs = Process::start(&peer.binary()?, &["--sanitize-dump-payload", "yes"])?;
        fill(&mut ours.client(), "", peer != Peer::Redis7)?;
        // A lifetime travels as the time that is left.
        let before = Contents::read(ours.address(), Times::Masked)?;
        for (from, to) in [(&ours, &theirs), (&theirs, &ours)] {
            let (mut source, port) = (from.client(), to.address().port());
            let keys = source.try_ok(&request!["KEYS", "*"])?;
            let keys = keys.items().iter().filter_map(|key| key.as_bytes());
            source.try_ok(
                &request!["MIGRATE", "127.0.0.1", port, "", 0, 30_000, "KEYS"].with(keys),
            )?;
            ensure!(source.run("DBSIZE") == 0, "keys were left behind");
            let libraries = source.try_ok(&request!["FUNCTION", "DUMP"])?;
            source.try_ok(&request!["FUNCTION", "FLUSH"])?;
            to.client().try_ok(&request!["FUNCTION", "RESTORE"].with(libraries.as_bytes()))?;
        }
        let difference = before.difference(&Contents::read(ours.address(), Times::Masked)?);
        ensure!(difference.is_none(), "through {}: {difference:.2000?}", peer.name());
        ensure!(ours.client().run("FCALL seven 0") == 7, "the library did not come back");
    }
    Ok(())
}

pub(super) fn crashes(ruddle: &Ruddle) -> Result<()> {
    let crashes = crash_rounds(&ruddle.binary, ruddle.kills)?;
    println!(
        "{} kills, {} of them in the middle of writing a file; none of {} acknowledged writes lost",
        ruddle.kills, crashes.during_snapshots, crashes.writes
    );
    Ok(())
}
