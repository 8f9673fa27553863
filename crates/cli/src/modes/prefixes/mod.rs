//! `--prefixes`: where the memory goes.

mod tree;

use std::io::{self, Write};

use anyhow::{Context, Result};
use indicatif::{HumanBytes, HumanCount};
use ruddle_resp::Value;

use self::tree::{Row, Totals, Tree};
use super::keys::{count, ratio};
use super::scan::Scan;
use super::{KEYS_BAR, progress_bar};
use crate::format::report::{array, counted, object, printable};
use crate::format::{Printer, quote};
use crate::options::Options;
use crate::servers::Servers;
use crate::target::Target;

const LARGEST_SHOWN: usize = 10;
/// A longer prefix pushes its line out of the columns.
const MAX_PREFIX_COLUMNS: usize = 48;

/// The bytes and names of the largest keys, the largest first.
#[derive(Default)]
struct Largest(Vec<(u64, Vec<u8>)>);

impl Largest {
    fn offer(&mut self, key: &[u8], bytes: u64) {
        let rank = self.0.partition_point(|(other, _)| *other >= bytes);
        // SCAN may give a key twice.
        if rank < LARGEST_SHOWN && self.0.iter().all(|(_, other)| other != key) {
            self.0.insert(rank, (bytes, key.to_vec()));
            self.0.truncate(LARGEST_SHOWN);
        }
    }
}

pub(crate) fn run(target: &Target, options: &Options) -> Result<()> {
    let mut servers = Servers::holding_keys(target, options)?;
    let samples = options.memkeys_samples.unwrap_or(5).to_string();
    let bar = progress_bar(servers.key_count()?, KEYS_BAR);
    let (mut tree, mut largest) = (Tree::default(), Largest::default());
    Scan::new(options)?.walk_all(&mut servers, |connection, keys| {
        let usage = |&key| [&b"MEMORY"[..], b"USAGE", key, b"SAMPLES", samples.as_bytes()];
        connection.send_all(keys.iter().map(usage))?;
        for key in keys {
            if let Some(bytes) = count(&connection.receive()?).context("MEMORY USAGE failed")? {
                tree.insert(key, bytes);
                largest.offer(key, bytes);
            }
        }
        bar.inc(keys.len() as u64);
        Ok(())
    })?;
    drop(bar);

    let (all, rows) = (tree.totals().clone(), tree.into_rows());
    if options.output.is_json() {
        Printer::new(&options.output).print(&json(&all, &rows, &largest))?;
    } else {
        show(&all, &rows, &largest)?;
    }
    Ok(())
}

fn json(all: &Totals, rows: &[Row], largest: &Largest) -> Value {
    let key = |name: &[u8], bytes: u64| object! { "key": name, "bytes": bytes };
    let prefixes = rows.iter().map(|Row { depth, prefix, totals }| {
        object! {
            "prefix": prefix[..],
            "depth": depth,
            "keys": totals.keys,
            "bytes": totals.bytes,
            "lower_bound": totals.is_lower_bound,
            "largest": key(&totals.largest_key, totals.largest_bytes),
        }
    });
    object! {
        "keys": all.keys,
        "bytes": all.bytes,
        "prefixes": array(prefixes),
        "largest": array(largest.0.iter().map(|(bytes, name)| key(name, *bytes))),
    }
}

fn show(all: &Totals, rows: &[Row], largest: &Largest) -> io::Result<()> {
    let mut out = io::stdout().lock();
    writeln!(out, "{} in {}", counted(all.keys, "key"), HumanBytes(all.bytes))?;
    if rows.is_empty() {
        return Ok(());
    }
    let label = |row: &Row| "  ".repeat(row.depth) + &printable(&row.prefix);
    let widest = rows.iter().map(|row| label(row).chars().count()).max().unwrap_or(0);
    let width = widest.clamp("Prefix".len(), MAX_PREFIX_COLUMNS);
    writeln!(
        out,
        "\n{:width$} {:>12} {:>11} {:>6}  Largest key",
        "Prefix", "Keys", "Memory", "Share"
    )?;
    for row @ Row { totals, .. } in rows {
        writeln!(
            out,
            "{:width$} {:>12} {:>11} {:>5.1}%  {} ({})",
            label(row),
            format!("{}{}", HumanCount(totals.keys), if totals.is_lower_bound { "+" } else { "" }),
            HumanBytes(totals.bytes).to_string(),
            100.0 * ratio(totals.bytes, all.bytes),
            quote(&totals.largest_key),
            HumanBytes(totals.largest_bytes),
        )?;
    }
    writeln!(out, "\nLargest keys")?;
    for (bytes, key) in &largest.0 {
        writeln!(out, "{:>11}  {}", HumanBytes(*bytes).to_string(), quote(key))?;
    }
    Ok(())
}
