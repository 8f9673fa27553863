//! The part of `cargo xtask commands` that compares what the servers report: the fields of `INFO`,
//! `CLIENT INFO` and `MEMORY STATS`, and the settings. One of Redis's may be missing only if a row of
//! docs/compatibility.md names it.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, ensure};
use ruddle_harness::{Peer, Process, Reply, wait_until};

/// Gives every section of `INFO` something to say.
const ACTIVITY: [&str; 6] = [
    "SET string x EX 1000",
    "RPUSH list x",
    "SADD set x",
    "ZADD zset 1 x",
    "HSET hash x y",
    "HOTKEYS START METRICS 1 CPU",
];

/// Lines of `INFO` that are named after what clients have sent.
const BY_COMMAND: [&str; 3] = ["cmdstat_", "errorstat_", "latency_percentiles_"];

/// Each name, after the command that reports it.
type Names = BTreeSet<(&'static str, String)>;

pub(crate) fn compare(ruddle: &Path, page: &str) -> Result<()> {
    let (ours, reference) = (read(ruddle)?, read(&Peer::REFERENCE.binary()?)?);
    let server = Process::start(ruddle, &[])?;
    let mut client = server.client();
    let mut missing = 0;
    for (command, name) in reference.difference(&ours) {
        // A hidden setting is reported only when it is asked for by name.
        let is_hidden = *command == "CONFIG GET"
            && !client.ok(&format!("CONFIG GET {name}")).items().is_empty();
        if !is_hidden && !has_row(page, name) {
            println!("{command} lacks {name}, and docs/compatibility.md does not say so");
            missing += 1;
        }
    }
    println!("of {} fields and settings, {missing} are missing", reference.len());
    ensure!(missing == 0, "fields or settings are missing");
    Ok(())
}

/// From a primary with an AOF, its replica, and a cluster node.
fn read(binary: &Path) -> Result<Names> {
    let flags = ["--appendonly", "yes", "--key-memory-histograms", "yes"];
    let primary =
        Process::start(binary, &[&flags[..], &["--repl-diskless-sync-delay", "0"]].concat())?;
    let port = primary.address().port().to_string();
    let replica = Process::start(binary, &["--replicaof", "127.0.0.1", &port])?;
    let node = Process::start(binary, &["--cluster-enabled", "yes"])?;
    ACTIVITY.iter().for_each(|line| _ = primary.client().ok(line));
    wait_until("the replica is in sync", || replica.client().info("master_link_status") == "up");

    let mut names = Names::new();
    for server in [&primary, &replica, &node] {
        let mut client = server.client();
        let info = client.ok("INFO everything").text();
        let fields = info.lines().filter_map(|line| line.split(':').next());
        let fields = fields.filter(|name| !BY_COMMAND.iter().any(|it| name.starts_with(it)));
        names.extend(fields.map(|name| ("INFO", name.to_owned())));
        let description = client.ok("CLIENT INFO").text();
        let fields = description.split(' ').filter_map(|field| field.split('=').next());
        names.extend(fields.map(|name| ("CLIENT INFO", name.to_owned())));
        for (command, line) in [("MEMORY STATS", "MEMORY STATS"), ("CONFIG GET", "CONFIG GET *")] {
            let reply = client.ok(line);
            names.extend(reply.items().iter().step_by(2).map(Reply::text).map(|it| (command, it)));
        }
    }
    Ok(names)
}

/// Whether the first cell of a row has the name in backticks, or a part of it that ends in `_*` or `-*`.
fn has_row(page: &str, name: &str) -> bool {
    let cells = page.lines().filter_map(|row| row.strip_prefix("| ")?.split(" | ").next());
    let mut quoted = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    quoted.any(|quoted| match quoted.strip_suffix('*') {
        Some(prefix) => prefix.ends_with(['_', '-']) && name.starts_with(prefix),
        None => quoted == name,
    })
}
