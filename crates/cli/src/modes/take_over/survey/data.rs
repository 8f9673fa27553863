//! Types, commands, functions and scripts.

use std::collections::BTreeMap;

use anyhow::Result;
use ruddle_resp::Value;

use super::Severity::{Blocker, Warning};
use super::Survey;
use crate::connection::accepted;
use crate::format::quote;
use crate::format::report::{counted, printable};
use crate::info::Reply;
use crate::modes::scan::Scan;
use crate::modes::take_over::pair::{Pair, Side};
use crate::modes::{KEYS_BAR, progress_bar};
use crate::options::Options;

/// Every server has these, so no value is dumped to ask about them.
const OLDEST_TYPES: [&str; 7] = ["none", "string", "list", "set", "zset", "hash", "stream"];
/// Of so many keys of a type, the smallest is shown to the target.
const CANDIDATES: usize = 16;
const PROBE_KEY: &[u8] = b"ruddle-cli:take-over:probe";

impl Survey {
    pub(super) fn check_keys(&mut self, pair: &mut Pair, options: &Options) -> Result<()> {
        let Pair { source, target, .. } = pair;
        let bar = progress_bar(Some(source.first.key_count()), KEYS_BAR);
        let mut candidates: BTreeMap<String, Vec<(u32, Vec<u8>)>> = BTreeMap::new();
        for db in source.databases()? {
            if target.select(db).is_err() {
                self.add(
                    Blocker,
                    "settings",
                    format!("The source has keys in database {db}. Raise the target's databases"),
                );
            }
            source.select(db)?;
            Scan::of_all(options).walk(&mut source.server, |connection, keys| {
                connection.send_all(keys.iter().map(|key| [&b"TYPE"[..], key]))?;
                for key in keys {
                    let kind = printable(accepted(connection.receive()?)?.bytes());
                    if !OLDEST_TYPES.contains(&kind.as_str()) {
                        let known = candidates.entry(kind.clone()).or_default();
                        known.extend((known.len() < CANDIDATES).then(|| (db, key.to_vec())));
                    }
                    *self.keys_by_type.entry(kind).or_default() += 1;
                }
                bar.inc(keys.len() as u64);
                Ok(())
            })?;
        }
        self.keys_by_type.remove("none");

        for (kind, keys) in candidates {
            let Some((key, payload)) = dump_smallest(source, keys)? else { continue };
            // A value whose time is up is loaded and dropped, so this stores nothing.
            let probe = [&b"RESTORE"[..], PROBE_KEY, b"1", payload.bytes(), b"ABSTTL"];
            if let Err(error) = accepted(target.server.connection.call(&probe)?) {
                let keys = counted(self.keys_by_type[&kind], "key");
                self.add(
                    Blocker,
                    "types",
                    format!(
                        "The target cannot load the type {kind} ({keys}, such as {}): {error}",
                        quote(&key)
                    ),
                );
            }
        }
        let indexes = source.indexes()?;
        if !indexes.is_empty() && !target.has_command("FT.CREATE")? {
            self.add(
                Blocker,
                "types",
                format!("The target cannot have search indexes: {}", indexes.join(", ")),
            );
        }
        Ok(())
    }

    pub(super) fn check_commands(&mut self, Pair { source, target, .. }: &mut Pair) -> Result<()> {
        for (name, stats) in source.info("commandstats")?.lines("cmdstat_") {
            // A module calls its own commands by names such as `_FT.CREATE`.
            if stats.number("calls") > 0 && !name.starts_with('_') && !target.has_command(name)? {
                let (name, calls) = (name.replace('|', " ").to_uppercase(), stats.number("calls"));
                self.add(
                    Warning,
                    "commands",
                    format!("The target lacks {name}, which has had {}", counted(calls, "call")),
                );
            }
        }
        Ok(())
    }

    pub(super) fn check_scripts(&mut self, Pair { source, target, .. }: &mut Pair) -> Result<()> {
        if let scripts @ 1.. = source.first.number("number_of_cached_scripts") {
            let scripts = counted(scripts, "cached script");
            self.add(Warning, "scripts", format!("{scripts} will not be copied. EVALSHA gets NOSCRIPT until its client sends the script again"));
        }
        // Such a target is refused anyway, and would turn the trial down for the wrong reason.
        if target.first.text("role") != "master" || !target.definitions()?.is_empty() {
            return Ok(());
        }
        for library in source.server.query(&["FUNCTION", "LIST", "WITHCODE"])?.items() {
            let part = |name| library.field(name).map_or(&[][..], Reply::bytes);
            let name = part("library_name");
            let load = accepted(target.server.connection.call(&[
                b"FUNCTION",
                &b"LOAD"[..],
                part("library_code"),
            ])?);
            match load {
                Ok(_) => _ = target.server.query(&[b"FUNCTION", &b"DELETE"[..], name])?,
                Err(error) => self.add(
                    Blocker,
                    "functions",
                    format!("The target cannot load the library {}: {error}", quote(name)),
                ),
            }
        }
        Ok(())
    }
}

/// `None` if all of them have gone meanwhile.
fn dump_smallest(source: &mut Side, keys: Vec<(u32, Vec<u8>)>) -> Result<Option<(Vec<u8>, Value)>> {
    let mut sized = Vec::new();
    for (db, key) in keys {
        source.select(db)?;
        sized.push((source.server.query(&[b"MEMORY", &b"USAGE"[..], &key])?.count(), db, key));
    }
    sized.sort();
    for (_, db, key) in sized {
        source.select(db)?;
        let payload = source.server.query(&[&b"DUMP"[..], &key])?;
        if !payload.is_null() {
            return Ok(Some((key, payload)));
        }
    }
    Ok(None)
}
