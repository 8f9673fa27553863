//! One data set of every type passes from Redis with its modules to Ruddle and back, by dump and by replication.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use ruddle_harness::{Process, wait_until};

use super::Ruddle;
use super::files::{compare, fill, start_on_copy};

const FLAGS: [&str; 2] = ["--repl-diskless-sync-delay", "0"];

/// Made once, beside the core types of [`fill`].
const CREATIONS: &[&str] = &[
    "JSON.SET doc:0 $ '{\"name\":\"first\",\"rounds\":[],\"big\":9007199254740993,\"half\":0.5}'",
    "FT.CREATE hashes PREFIX 1 item: SCHEMA title TEXT kind TAG round NUMERIC SORTABLE \
     v VECTOR HNSW 6 TYPE FLOAT32 DIM 2 DISTANCE_METRIC L2",
    "FT.CREATE documents ON JSON PREFIX 1 doc: SCHEMA $.name AS name TAG",
    "CMS.INITBYDIM counts 200 5",
    // With this decay no draw succeeds, so both servers arrive at one list.
    "TOPK.RESERVE top 10 100 3 1e-300",
    "TDIGEST.CREATE digest",
    "TS.CREATE series CHUNK_SIZE 128 LABELS kind any",
    "TS.CREATE means LABELS kind any",
    "TS.CREATERULE series means AGGREGATION avg 70",
];

/// Each round writes to every type. `@` is its number.
const WRITES: &[&str] = &[
    "ARSET array @000 a 7 2.5",
    "JSON.SET doc:@ $ '{\"name\":\"later\",\"list\":[@,null,true,\"x\"]}'",
    "JSON.ARRAPPEND doc:0 $.rounds @",
    "HSET item:@ title 'running shoes' kind shoe round @ v aa@Abb@A",
    "FT.SUGADD suggestions shoe@ @",
    "BF.MADD bloom [[ @-# ]]*300",
    "CF.INSERT cuckoo ITEMS [[ @-# ]]*300",
    "CMS.INCRBY counts [[ @-# # ]]*300",
    "TOPK.INCRBY top [[ @-# @# ]]*30",
    "TDIGEST.ADD digest [[ #.@ ]]*30",
    "TS.MADD [[ series @000# #.@ ]]*300",
    "VADD vectors VALUES 3 @ 2 -1 a@ SETATTR '{\"round\":@}'",
    "VADD vectors VALUES 3 -5 @ 3 b@",
];

/// What a comparison of the keys' contents does not show.
const QUESTIONS: &[&str] = &[
    "FT.SEARCH hashes 'run @kind:{shoe}' SORTBY round RETURN 1 round",
    "FT.SEARCH hashes '*=>[KNN 2 @v $q AS d]' PARAMS 2 q aa1Abb1A SORTBY d NOCONTENT DIALECT 2",
    "FT.SEARCH documents @name:{first}",
    "FT.SUGGET suggestions sho",
    "BF.MEXISTS bloom [[ 1-# 2-# 3-# 4-# 5-# ]]*300",
    "CF.MEXISTS cuckoo [[ 1-# 2-# 3-# 4-# 5-# ]]*300",
    "CMS.QUERY counts [[ 1-# 2-# 3-# 4-# 5-# ]]*300",
    "TS.MRANGE - + LATEST WITHLABELS FILTER kind=any",
    "VSIM vectors ELE a1",
    "VSIM vectors ELE b1 FILTER .round>1",
];

pub(super) fn run(ruddle: &Ruddle) -> Result<()> {
    let Some(redis) = super::redis_with_modules()? else { return Ok(()) };
    let origin = Process::start(&redis, &FLAGS)?;
    for line in CREATIONS {
        origin.client().try_ok(&line.parse()?)?;
    }
    write(&origin, 1)?;

    let ours = pass_dump(&origin, &ruddle.binary).context("Redis's dump")?;
    write(&ours, 2)?;
    let back = pass_dump(&ours, &redis).context("Ruddle's dump")?;

    let ours = pass_stream(&back, &ruddle.binary, 3).context("a replica of Redis")?;
    ours.client().ok("REPLICAOF NO ONE");
    pass_stream(&ours, &redis, 4).context("a replica of Ruddle").map(drop)
}

fn write(server: &Process, round: u32) -> Result<()> {
    let client = &mut server.client();
    fill(client, &format!("{round}:"), true)?;
    for line in WRITES {
        client.try_ok(&line.replace('@', &round.to_string()).parse()?)?;
    }
    Ok(())
}

fn pass_dump(from: &Process, to: &Path) -> Result<Process> {
    from.client().ok("SAVE");
    let loaded = start_on_copy(from.folder(), to, &FLAGS)?;
    check_alike(from, &loaded)?;
    Ok(loaded)
}

fn pass_stream(primary: &Process, to: &Path, round: u32) -> Result<Process> {
    let replica = Process::start(to, &FLAGS)?;
    replica.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.address().port()));
    wait_until("the full sync ends", || replica.client().info("master_link_status") == "up");
    check_alike(primary, &replica).context("the full sync")?;
    write(primary, round)?;
    let mut client = primary.client();
    client.ok("SET last write");
    wait_until("the replica has caught up", || client.ok("WAIT 1 100") == 1);
    check_alike(primary, &replica).context("the stream")?;
    Ok(replica)
}

fn check_alike(one: &Process, other: &Process) -> Result<()> {
    let mut clients = [one, other].map(Process::client);
    for client in &mut clients {
        for index in ["FT.INFO hashes", "FT.INFO documents"] {
            wait_until("the indexes are filled", || {
                client.ok(index).field("indexing").is_some_and(|it| *it == 0)
            });
        }
    }
    for question in QUESTIONS {
        let [first, second] = clients.each_mut().map(|client| client.ok(question));
        ensure!(first == second, "{question}:\n{first}\nagainst\n{second}");
    }
    println!("{} keys and {} queries agree", compare(one, other)?, QUESTIONS.len());
    Ok(())
}
