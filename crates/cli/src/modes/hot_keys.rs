//! `--hotkeys`: the server's own tracking, for a while, or under an LFU policy the counters that it has.

use std::io::{self, Write};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ruddle_resp::Value;

use super::keys::{self, HOT_KEYS_SHOWN};
use crate::connection::Connection;
use crate::format::quote;
use crate::options::Options;

const DEFAULT_WATCH: Duration = Duration::from_secs(5);

/// Each ranking of `HOTKEYS GET`, and its title.
const RANKINGS: [(&str, &str); 2] =
    [("by-cpu-time-us", "CPU time, in microseconds"), ("by-net-bytes", "traffic, in bytes")];

pub(crate) fn run(mut connection: Connection, options: &Options) -> Result<()> {
    // A user who may not run INFO may still run OBJECT FREQ.
    let info = connection.call(&["INFO", "memory"])?;
    let mut lines = info.as_str().unwrap_or_default().lines();
    match lines.find_map(|line| line.strip_prefix("maxmemory_policy:")) {
        Some(policy) if !policy.ends_with("lfu") => track(connection, options),
        _ => keys::most_frequent(connection, options),
    }
}

fn track(mut connection: Connection, options: &Options) -> Result<()> {
    ensure!(options.pattern == "*", "--hotkeys takes --pattern only under an LFU maxmemory-policy");
    let watch = options.interval.unwrap_or(DEFAULT_WATCH);
    // With DURATION, the server stops by itself if we are interrupted.
    let start = format!(
        "HOTKEYS START METRICS 2 CPU NET COUNT {HOT_KEYS_SHOWN} DURATION {}",
        watch.as_secs().saturating_add(1)
    );
    connection
        .query(&Vec::from_iter(start.split(' ')))
        .context("without an LFU maxmemory-policy, --hotkeys needs HOTKEYS START")?;
    let mut out = io::stdout().lock();
    writeln!(out, "# Tracking keys for {watch:?}. With -i 60 it would be a minute.")?;
    thread::sleep(watch);
    connection.query(&["HOTKEYS", "STOP"])?;
    let reply = connection.query(&["HOTKEYS", "GET"])?;
    let report = reply.as_slice().and_then(<[_]>::first).context("the results were reset")?;
    for (name, title) in RANKINGS {
        writeln!(out, "\nHottest keys by {title}")?;
        for [key, amount] in field(report, name).unwrap_or_default().as_chunks().0 {
            let key = quote(key.as_bytes().unwrap_or_default());
            writeln!(out, "{:>12}  {key}", amount.as_integer().unwrap_or(0))?;
        }
    }
    Ok(())
}

/// A list in a map, which RESP2 sends flat.
fn field<'a>(map: &'a Value, name: &str) -> Option<&'a [Value]> {
    let is_named = |key: &Value| key.as_str() == Some(name);
    match map {
        Value::Map(pairs) => pairs.iter().find(|(key, _)| is_named(key))?.1.as_slice(),
        flat => flat.as_slice()?.as_chunks().0.iter().find(|[key, _]| is_named(key))?[1].as_slice(),
    }
}
