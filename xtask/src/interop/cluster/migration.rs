//! Atomic slot migration among Ruddle and Redis nodes, while redis-py and valkey-glide write to the slots.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ruddle_harness::cluster::{self, wait_for_agreement};
use ruddle_harness::{Peer, Process, Reply, poll, request, wait_until};

use crate::interop::{Ruddle, script};

/// They hold the tags `{3560}` and `{b}`, and belong to the first of three shards.
const SLOTS: &str = "0 4000";

/// A gigabyte takes minutes on a debug build.
const TIME_LIMIT: Duration = Duration::from_secs(900);

const ELEMENT_BYTES: usize = 1000;
const SMALL_KEYS: usize = 2000;

#[rustfmt::skip]
const FLAGS: &[&str] = &[
    "--cluster-enabled", "yes", "--cluster-node-timeout", "60000", "--cluster-ping-interval", "200",
    "--repl-diskless-sync-delay", "0", "--appendonly", "yes", "--auto-aof-rewrite-percentage", "0",
    "--client-output-buffer-limit", "replica 0 0 0",
];

pub(in crate::interop) fn between_ruddles(ruddle: &Ruddle) -> Result<()> {
    there_and_back(ruddle, [&ruddle.binary; 5])
}

/// Each end has a replica of the other kind.
pub(in crate::interop) fn with_redis(ruddle: &Ruddle) -> Result<()> {
    let (redis, own) = (&*Peer::Redis88.binary()?, &*ruddle.binary);
    there_and_back(ruddle, [redis, own, own, own, redis])
}

pub(in crate::interop) fn with_kills(ruddle: &Ruddle) -> Result<()> {
    let (redis, own) = (&*Peer::Redis88.binary()?, &*ruddle.binary);
    for (name, ends) in [
        ("Ruddle to Ruddle", [own, own]),
        ("Redis to Ruddle", [redis, own]),
        ("Ruddle to Redis", [own, redis]),
    ] {
        println!("{name}");
        kill_each_end(ruddle, ends).context(name)?;
    }
    Ok(())
}

fn there_and_back(ruddle: &Ruddle, binaries: [&Path; 5]) -> Result<()> {
    let mut nodes = start(&binaries)?;
    let before = fill(&nodes[0], ruddle.large_key_mb);
    under_load(&mut nodes, "strict", |nodes| {
        for (from, to) in [(0, 1), (1, 0)] {
            import(&nodes[to]);
            await_completion(&nodes[to])?;
            wait_for_agreement(&*nodes);
            for holder in [to, to + 3] {
                assert_holds(&nodes[holder], &before)?;
            }
            [from, from + 3].iter().try_for_each(|&index| await_no_keys(&nodes[index]))?;
        }
        Ok(())
    })
}

fn kill_each_end(ruddle: &Ruddle, [source, target]: [&Path; 2]) -> Result<()> {
    let mut nodes = start(&[source, target, &ruddle.binary])?;
    let before = fill(&nodes[0], ruddle.large_key_mb);
    under_load(&mut nodes, "tolerant", |nodes| {
        nodes[0].client().ok("CONFIG SET rdb-key-save-delay 3000");
        // A target forgets its task in a restart. It tries again by itself when its source is back.
        for victim in [1, 0] {
            import(&nodes[1]);
            wait_until("keys arrive", || stores_keys(&nodes[1]));
            ensure!(status(&nodes[1], "state") != "completed", "it was too late to kill a node");
            nodes[victim].kill();
            nodes[victim].restart(FLAGS)?;
            let is_loaded = || (nodes[victim].client().info("loading") == "0").then_some(());
            poll(TIME_LIMIT, is_loaded).context("the node does not load its AOF")?;
            if victim == 1 {
                wait_for_agreement(&*nodes);
                clear_leftovers(&nodes[1], target == ruddle.binary)?;
            }
        }
        await_completion(&nodes[1])?;
        wait_for_agreement(&*nodes);
        assert_holds(&nodes[1], &before)?;
        await_no_keys(&nodes[0])
    })
}

/// Ruddle deletes by itself what had arrived before its restart. Redis may open those slots instead.
fn clear_leftovers(target: &Process, is_ruddle: bool) -> Result<()> {
    if !is_ruddle {
        target.client().ok("FLUSHALL");
        for slot in [0, 3300] {
            target.client().ok(&format!("CLUSTER SETSLOT {slot} STABLE"));
        }
    }
    await_no_keys(target)
}

fn start(binaries: &[&Path]) -> Result<Vec<Process>> {
    let nodes: Vec<_> =
        binaries.iter().map(|it| Process::start(it, FLAGS)).collect::<Result<_>>()?;
    cluster::form(&nodes, 3);
    Ok(nodes)
}

fn under_load(
    nodes: &mut [Process],
    mode: &str,
    change: impl FnOnce(&mut [Process]) -> Result<()>,
) -> Result<()> {
    let (folder, port) = (tempfile::tempdir()?, nodes[2].address().port().to_string());
    let mut writers = Vec::new();
    for name in ["redis-py", "valkey-glide"] {
        let mut command = script::command("migration_writer.py")?;
        writers.push(script::spawn(command.args([name, &port]).arg(folder.path()).arg(mode))?);
        wait_until(&format!("{name} is writing"), || folder.path().join(name).exists());
    }
    change(nodes)?;
    fs::write(folder.path().join("stop"), "")?;
    writers.into_iter().try_for_each(script::Running::finish)
}

/// Writes a large list, a large stream with all that one can have, and small keys. Returns their [`survey`].
fn fill(node: &Process, large_key_mb: usize) -> Vec<Reply> {
    let mut client = node.client();
    let element = |number: usize| format!("{number:0ELEMENT_BYTES$}");
    for megabyte in 0..large_key_mb {
        let numbers = megabyte * 1000..(megabyte + 1) * 1000;
        client.pipeline(
            &numbers.map(|it| request!["RPUSH", "{b}large", element(it)]).collect::<Vec<_>>(),
        );
    }
    let small = (0..SMALL_KEYS).map(|it| request!["SET", format!("{{3560}}{it}"), element(it)]);
    client.pipeline(&small.collect::<Vec<_>>());
    client.ok("XADD {b}stream IDMP producer message * a 1");
    let ids = client.pipeline(&vec![request!["XADD", "{b}stream", "*", "a", element(0)]; 1500]);
    for write in [
        "XCFGSET {b}stream IDMP-DURATION 80000",
        "XADD {b}stream IDMP producer again * a 1",
        "XGROUP CREATE {b}stream group 0",
        "XREADGROUP GROUP group reader COUNT 20 STREAMS {b}stream >",
        &format!("XDEL {{b}}stream {}", ids[100].text()),
        &format!("XNACK {{b}}stream group FAIL IDS 1 {}", ids[3].text()),
        "HSETEX {b}hash PXAT 5000000000000 FIELDS 1 field value",
        "ZADD {b}ranks 1.5 a 2 b",
        "ARSET {b}array 70000 a b",
        "SET {b}string value PXAT 5000000000000",
    ] {
        client.ok(write);
    }
    survey(node)
}

fn survey(node: &Process) -> Vec<Reply> {
    let mut client = node.client();
    client.ok("READONLY");
    let stream = client.run("XINFO STREAM {b}stream");
    let fields =
        ["length", "last-generated-id", "entries-added", "max-deleted-entry-id", "iids-tracked"];
    let pending = client.run("XPENDING {b}stream group");
    let reads = [
        "LLEN {b}large",
        "LINDEX {b}large 777",
        "LINDEX {b}large -1",
        "GET {3560}1999",
        "XINFO GROUPS {b}stream",
        "HPEXPIRETIME {b}hash FIELDS 1 field",
        "ZRANGE {b}ranks 0 -1 WITHSCORES",
        "PEXPIRETIME {b}string",
        "ARGET {b}array 70001",
    ];
    let facts = fields.iter().filter_map(|name| stream.field(name).cloned());
    facts.chain([pending]).chain(reads.map(|read| client.run(read))).collect()
}

fn assert_holds(node: &Process, expected: &[Reply]) -> Result<()> {
    let is_equal = || (survey(node) == expected).then_some(());
    poll(ruddle_harness::TIMEOUT, is_equal).with_context(|| {
        let difference = survey(node).into_iter().zip(expected).find(|(it, other)| it != *other);
        format!("{} has other data: {difference:?}", node.address())
    })
}

fn import(target: &Process) {
    target.client().ok(&format!("CLUSTER MIGRATION IMPORT {SLOTS}"));
}

fn status(node: &Process, field: &str) -> String {
    let tasks = node.client().ok("CLUSTER MIGRATION STATUS ALL");
    tasks.items().first().and_then(|task| task.field(field)).map_or(String::new(), Reply::text)
}

fn await_completion(target: &Process) -> Result<()> {
    let has_ended = || {
        let tasks = target.client().ok("CLUSTER MIGRATION STATUS ALL");
        let is_hopeless = tasks.items().first()?.field("retries")?.integer() > 120;
        Some(status(target, "state"))
            .filter(|it| it == "completed" || it == "canceled" || is_hopeless)
    };
    let state = poll(TIME_LIMIT, has_ended).unwrap_or_default();
    ensure!(state == "completed", "the import has not completed: {}", status(target, "last_error"));
    Ok(())
}

fn stores_keys(node: &Process) -> bool {
    node.client().ok("INFO keyspace").text().contains("db0")
}

fn await_no_keys(node: &Process) -> Result<()> {
    let is_empty = || (!stores_keys(node)).then_some(());
    poll(ruddle_harness::TIMEOUT, is_empty)
        .with_context(|| format!("{} keeps keys", node.address()))
}
