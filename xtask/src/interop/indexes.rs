//! Search indexes pass between Ruddle and Redis with its modules, in each way and both directions,
//! and answer queries alike.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use ruddle_harness::{Client, Peer, Process, Reply, cluster, wait_until};

use super::files::{rewrite_aof, start_on_copy};
use super::{Ruddle, script};

const FLAGS: [&str; 6] =
    ["--repl-diskless-sync-delay", "0", "--appendonly", "yes", "--appendfsync", "always"];

const WRITES: [&str; 12] = [
    "FT.CREATE books PREFIX 2 book: b: FILTER @year>0 LANGUAGE french LANGUAGE_FIELD l SCORE 0.5 SCORE_FIELD s \
     PAYLOAD_FIELD p STOPWORDS 1 le NOHL SCHEMA title TEXT WEIGHT 2.5 NOSTEM WITHSUFFIXTRIE SORTABLE UNF \
     note TEXT NOINDEX tags AS tag TAG SEPARATOR ; CASESENSITIVE INDEXEMPTY year NUMERIC INDEXMISSING SORTABLE \
     v VECTOR HNSW 10 TYPE FLOAT16 DIM 2 DISTANCE_METRIC IP M 5 EPSILON 0.5",
    "FT.CREATE people ON JSON TEMPORARY 9000 INDEXALL ENABLE SCHEMA $.tags[*] AS tag TAG $.home AS home GEO \
     $.faces[*] AS face VECTOR FLAT 6 TYPE UINT8 DIM 2 DISTANCE_METRIC COSINE",
    "FT.ALTER books SCHEMA ADD blurb TEXT",
    "FT.ALIASADD shelf people",
    "FT.ALIASUPDATE shelf books",
    "FT.SYNUPDATE books size big",
    "HSET book:1 title Dune blurb big tags A;b year 1965 v abcd",
    "HSET b:2 tags c year -1",
    r#"JSON.SET ann $ '{"tags":["x"],"home":"1,2","faces":[[1,2],[3,4]]}'"#,
    "FT.CREATE dropped PREFIX 1 gone SCHEMA t TEXT",
    "HSET gone t word",
    "FT.DROPINDEX dropped DD",
];

pub(super) fn run(ruddle: &Ruddle) -> Result<()> {
    let Some(redis) = redis()? else { return Ok(()) };
    for [from, to] in [[&redis, &ruddle.binary], [&ruddle.binary, &redis]] {
        by_files_and_replication(from, to)?;
        by_slot_migration(from, to)?;
    }
    Ok(())
}

pub(super) fn queries(ruddle: &Ruddle) -> Result<()> {
    compare(ruddle, "search_queries.py")
}

pub(super) fn aggregations(ruddle: &Ruddle) -> Result<()> {
    compare(ruddle, "search_aggregations.py")
}

/// Runs a script that is given the ports of Ruddle and of Redis.
fn compare(ruddle: &Ruddle, name: &str) -> Result<()> {
    let Some(redis) = redis()? else { return Ok(()) };
    let servers = [ruddle.start(&[])?, Process::start(&redis, &[])?];
    let ports = servers.each_ref().map(|server| server.address().port().to_string());
    script::run(script::command(name)?.args(ports))
}

fn redis() -> Result<Option<PathBuf>> {
    if !Peer::Modules.is_installed() {
        println!("skipped: the peer {} is not installed", Peer::Modules.name());
    }
    Peer::Modules.is_installed().then(|| Peer::Modules.binary()).transpose()
}

fn by_files_and_replication(from: &Path, to: &Path) -> Result<()> {
    let source = Process::start(from, &FLAGS)?;
    let (mut client, early) = (source.client(), follow(&source, to)?);
    WRITES.iter().for_each(|write| _ = client.ok(write));
    client.ok("SAVE");
    let late = follow(&source, to)?;
    ensure!(client.ok("WAIT 2 10000") == 2, "a replica is behind");
    let from_dump = start_on_copy(source.folder(), to, &[])?;
    let from_commands = start_on_copy(source.folder(), to, &FLAGS)?;
    rewrite_aof(&mut client)?;
    let from_rewrite = start_on_copy(source.folder(), to, &FLAGS)?;
    let expected = state(&mut client);
    for (way, copy) in [
        ("the replication stream", early),
        ("a full sync", late),
        ("a dump", from_dump),
        ("an AOF", from_commands),
        ("a rewritten AOF", from_rewrite),
    ] {
        let found = state(&mut copy.client());
        ensure!(found == expected, "after {way}:\n{found:?}\ninstead of\n{expected:?}");
    }
    Ok(())
}

fn by_slot_migration(from: &Path, to: &Path) -> Result<()> {
    let flags = ["--cluster-enabled", "yes", "--repl-diskless-sync-delay", "0"];
    let nodes @ [source, target] = &[Process::start(from, &flags)?, Process::start(to, &flags)?];
    cluster::form(&nodes[..1], 1);
    cluster::meet(target, source);
    cluster::wait_for_agreement(nodes);
    // Redis's search learns of the cluster a little later than its core does.
    wait_until("an index is made", || !source.client().run(WRITES[0]).is_error());
    target.client().ok("CLUSTER MIGRATION IMPORT 0 99");
    wait_until("the target has the index", || target.client().ok("FT._LIST").items().len() == 1);
    Ok(())
}

fn follow(primary: &Process, binary: &Path) -> Result<Process> {
    let replica = Process::start(binary, &[])?;
    replica.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.address().port()));
    wait_until("the link is up", || replica.client().info("master_link_status") == "up");
    Ok(replica)
}

fn state(client: &mut Client) -> Vec<Reply> {
    let mut state = Vec::new();
    for index in ["books", "people"] {
        let mut info = || client.ok(&format!("FT.INFO {index}"));
        wait_until("the index is full", || info().field("indexing").is_some_and(|it| *it == 0));
        let (info, fields) = (
            info(),
            ["index_options", "index_definition", "attributes", "stopwords_list", "num_docs"],
        );
        state.extend(fields.iter().filter_map(|name| info.field(name).cloned()));
    }
    for request in ["FT._LIST", "FT.TAGVALS shelf tag", "FT.TAGVALS people tag", "KEYS *"] {
        let mut reply = client.ok(request);
        reply.sort(1);
        state.push(reply);
    }
    let requests = [
        "FT.SYNDUMP shelf",
        "FT.SEARCH shelf 'dune @year:[0 2000]'",
        "FT.SEARCH people '@home:[1 2 5 km]'",
    ];
    state.extend(requests.map(|request| client.ok(request)));
    state
}
