//! `--hotkeys`: the server's own tracking, for a while, or under an LFU policy the counters that it has.

use std::cmp::Reverse;
use std::io::{self, Write};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ruddle_resp::Value;

use super::keys::{self, HOT_KEYS_SHOWN};
use crate::format::quote;
use crate::info::{Info, Reply};
use crate::options::Options;
use crate::servers::Servers;
use crate::target::Target;

const DEFAULT_WATCH: Duration = Duration::from_secs(5);

/// Each ranking of `HOTKEYS GET`, and its title.
const RANKINGS: [(&str, &str); 2] =
    [("by-cpu-time-us", "CPU time, in microseconds"), ("by-net-bytes", "traffic, in bytes")];

pub(crate) fn run(target: &Target, options: &Options) -> Result<()> {
    let mut servers = Servers::holding_keys(target, options)?;
    // A user who may not run INFO may still run OBJECT FREQ.
    let info = Info::parse(&servers.all[0].connection.call(&["INFO", "memory"])?);
    match info.text("maxmemory_policy") {
        policy if policy.is_empty() || policy.ends_with("lfu") => {
            keys::most_frequent(servers, options)
        }
        _ => track(servers, options),
    }
}

/// The command that starts tracking. The server stops by itself, even if we are interrupted.
pub(super) fn start_command(watch: Duration) -> Vec<String> {
    let seconds = watch.as_secs().saturating_add(1);
    let line = format!("HOTKEYS START METRICS 2 CPU NET COUNT {HOT_KEYS_SHOWN} DURATION {seconds}");
    line.split(' ').map(Into::into).collect()
}

/// The keys and amounts of one ranking in a report of `HOTKEYS GET`.
pub(super) fn ranking<'a>(report: &'a Value, name: &str) -> impl Iterator<Item = (&'a [u8], u64)> {
    let ranked = report.field(name).into_iter().flat_map(Reply::pairs);
    ranked.map(|(key, amount)| (key.bytes(), amount.count()))
}

fn track(mut servers: Servers, options: &Options) -> Result<()> {
    ensure!(options.pattern == "*", "--hotkeys takes --pattern only under an LFU maxmemory-policy");
    let watch = options.interval.unwrap_or(DEFAULT_WATCH);
    for server in &mut servers.all {
        let started = server.query(&start_command(watch));
        started.context("without an LFU maxmemory-policy, --hotkeys needs HOTKEYS START")?;
    }
    let mut out = io::stdout().lock();
    writeln!(out, "# Tracking keys for {watch:?}. With -i 60 it would be a minute.")?;
    thread::sleep(watch);
    let mut reports = Vec::new();
    for server in &mut servers.all {
        server.query(&["HOTKEYS", "STOP"])?;
        let reply = server.query(&["HOTKEYS", "GET"])?;
        reports.push(reply.items().first().context("the results were reset")?.clone());
    }
    for (name, title) in RANKINGS {
        writeln!(out, "\nHottest keys by {title}")?;
        let mut ranked: Vec<_> = reports.iter().flat_map(|it| ranking(it, name)).collect();
        ranked.sort_by_key(|(_, amount)| Reverse(*amount));
        for (key, amount) in ranked.into_iter().take(HOT_KEYS_SHOWN) {
            writeln!(out, "{amount:>12}  {}", quote(key))?;
        }
    }
    Ok(())
}
