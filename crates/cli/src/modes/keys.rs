//! `--bigkeys`, `--memkeys` and `--hotkeys`: the keys that stand out.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anyhow::{Result, bail};
use indicatif::ProgressBar;
use ruddle_resp::Value;

use super::scan::Scan;
use super::{KEYS_BAR, progress_bar};
use crate::format::quote;
use crate::format::report::printable;
use crate::options::Options;
use crate::servers::Servers;
use crate::target::Target;

pub(super) const HOT_KEYS_SHOWN: usize = 16;

/// Each type, the command that gives its length, and what that counts.
const LENGTHS: [(&str, &str, &str); 6] = [
    ("string", "STRLEN", "bytes"),
    ("list", "LLEN", "items"),
    ("hash", "HLEN", "fields"),
    ("set", "SCARD", "members"),
    ("zset", "ZCARD", "members"),
    ("stream", "XLEN", "entries"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Measure {
    Length,
    Memory,
}

impl Measure {
    /// The command that measures a key, and the unit of its reply. A module's type has no length.
    fn command<'a>(
        self,
        kind: &str,
        key: &'a [u8],
        samples: &'a str,
    ) -> (Vec<&'a [u8]>, &'static str) {
        match LENGTHS.iter().find(|(name, ..)| self == Self::Length && *name == kind) {
            Some((_, command, unit)) => (vec![command.as_bytes(), key], unit),
            None => (vec![b"MEMORY", b"USAGE", key, b"SAMPLES", samples.as_bytes()], "bytes"),
        }
    }
}

#[derive(Default)]
struct TypeTotals {
    unit: &'static str,
    keys: u64,
    size: u64,
    biggest: Option<(String, u64)>,
}

/// Tells how far the walk is: by a bar at a terminal, else in front of each find.
struct Progress(ProgressBar);

impl Progress {
    fn start(servers: &mut Servers) -> Result<Self> {
        let total = servers.key_count()?;
        writeln!(
            io::stdout(),
            "\n# Scanning all keys. With -i 0.1 the scan pauses now and then.\n"
        )?;
        Ok(Self(progress_bar(total, KEYS_BAR)))
    }

    fn announce(&self, find: &str) -> io::Result<()> {
        let done = 100.0 * ratio(self.0.position(), self.0.length().unwrap_or(0)).min(1.0);
        self.0.suspend(|| writeln!(io::stdout(), "[{done:05.2}%] {find}"))
    }

    /// Starts the summary, and returns how many keys were seen.
    fn finish(self) -> io::Result<u64> {
        let sampled = self.0.position();
        self.0.finish_and_clear();
        writeln!(
            io::stdout(),
            "\n-------- summary -------\n\nSampled {sampled} keys in the keyspace!"
        )?;
        Ok(sampled)
    }
}

pub(crate) fn biggest(target: &Target, measure: Measure, options: &Options) -> Result<()> {
    let samples = options.memkeys_samples.unwrap_or(5).to_string();
    let mut servers = Servers::holding_keys(target, options)?;
    let progress = Progress::start(&mut servers)?;
    let mut types: BTreeMap<String, TypeTotals> = BTreeMap::new();
    let mut name_bytes = 0;
    Scan::new(options)?.walk_all(&mut servers, |connection, keys| {
        let kinds =
            connection.pipeline(&keys.iter().map(|key| vec![b"TYPE", *key]).collect::<Vec<_>>())?;
        let mut found = Vec::new();
        let mut commands = Vec::new();
        for (key, kind) in keys.iter().zip(&kinds) {
            if let Some(kind) = accept(kind)?.as_str().filter(|kind| *kind != "none") {
                let (command, unit) = measure.command(kind, key, &samples);
                commands.push(command);
                found.push((key, kind, unit));
            }
        }
        for ((key, kind, unit), size) in found.into_iter().zip(connection.pipeline(&commands)?) {
            let Some(size) = count(&size)? else { continue };
            let totals = types.entry(kind.to_owned()).or_default();
            (totals.unit, totals.keys, totals.size) = (unit, totals.keys + 1, totals.size + size);
            if totals.biggest.as_ref().is_none_or(|(_, most)| size > *most) {
                let key = quote(key);
                progress.announce(&format!(
                    "Biggest {kind:<6} found so far {key} with {size} {unit}"
                ))?;
                totals.biggest = Some((key, size));
            }
            name_bytes += key.len() as u64;
            progress.0.inc(1);
        }
        Ok(())
    })?;

    let sampled = progress.finish()?;
    let mut out = io::stdout().lock();
    let average = ratio(name_bytes, sampled);
    writeln!(out, "Total key length in bytes is {name_bytes} (avg len {average:.2})\n")?;
    for (kind, TypeTotals { unit, biggest, .. }) in &types {
        if let Some((key, size)) = biggest {
            writeln!(out, "Biggest {kind:>6} found {key} has {size} {unit}")?;
        }
    }
    writeln!(out)?;
    for (kind, &TypeTotals { unit, keys, size, .. }) in &types {
        let (share, average) = (100.0 * ratio(keys, sampled), ratio(size, keys));
        writeln!(
            out,
            "{keys} {kind}s with {size} {unit} ({share:05.2}% of keys, avg size {average:.2})"
        )?;
    }
    Ok(())
}

/// The keys with the highest counters of an LFU policy.
pub(super) fn most_frequent(mut servers: Servers, options: &Options) -> Result<()> {
    let progress = Progress::start(&mut servers)?;
    let mut top: Vec<(u64, String)> = Vec::new();
    Scan::new(options)?.walk_all(&mut servers, |connection, keys| {
        let commands: Vec<Vec<&[u8]>> =
            keys.iter().map(|key| vec![b"OBJECT", &b"FREQ"[..], key]).collect();
        for (key, counter) in keys.iter().zip(connection.pipeline(&commands)?) {
            let Some(counter) = count(&counter)? else { continue };
            let (rank, key) = (top.partition_point(|(other, _)| *other >= counter), quote(key));
            // SCAN may give a key twice.
            if counter > 0 && rank < HOT_KEYS_SHOWN && top.iter().all(|(_, other)| *other != key) {
                progress.announce(&format!("Hot key {key} found so far with counter {counter}"))?;
                top.insert(rank, (counter, key));
                top.truncate(HOT_KEYS_SHOWN);
            }
            progress.0.inc(1);
        }
        Ok(())
    })?;
    progress.finish()?;
    for (counter, key) in top {
        writeln!(io::stdout(), "hot key found with counter: {counter}\tkeyname: {key}")?;
    }
    Ok(())
}

/// Fails on an error, unless it only says that the key changed since it was scanned.
fn accept(reply: &Value) -> Result<&Value> {
    match reply {
        Value::Error(text) if !text.starts_with(b"WRONGTYPE") => {
            bail!("{}", printable(text))
        }
        _ => Ok(reply),
    }
}

pub(super) fn count(reply: &Value) -> Result<Option<u64>> {
    Ok(accept(reply)?.as_integer().and_then(|count| count.try_into().ok()))
}

pub(super) fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 / whole as f64 }
}
