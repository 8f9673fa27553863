//! `ruddle-server --check`: reading a file as start-up would, and saying what is in it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;

use ruddle_dispatch::{Family, Table};
use ruddle_keyspace::{Entry, Keyspace, Layout, Type};
use ruddle_persistence::aof::{CommandReader, Folder, Part, Step, TornTail};
use ruddle_persistence::disk::{Disk, RealDisk};
use ruddle_persistence::rdb::{self, Limits, LoadOptions};
use ruddle_persistence::{AnyInput, Cause, LoadError};

use super::load::no_such_file;
use super::replay::{count_commands, may_be_torn, torn_too_early};
use crate::modules::types_of;
use crate::pipeline::handlers;

/// More than any server is given.
const DATABASES: u32 = 1 << 16;

/// Reports on an RDB file, an AOF file, or the AOF of a manifest or folder. It changes no file, and
/// fails where a server would not start.
pub fn check_file(path: &Path, families: &[Family]) -> Result<String, LoadError> {
    let commands = handlers::declared_in(families).map(|(command, _)| command);
    let table = Table::new(commands.filter(|command| command.group != "sentinel"));
    let limits = Limits { extension_types: types_of(families).collect(), ..Limits::default() };
    let (parts, mut lines) = (parts_of(path)?, Vec::new());
    for (index, part) in parts.iter().enumerate() {
        lines.push(format!("{}: {} bytes", part.path.display(), part.size));
        let checked = check_part(part, index == 0, &table, &limits, &mut lines);
        match checked.map_err(|error| error.in_file(&part.path))? {
            Some(tail) if !may_be_torn(&parts, index) => {
                return Err(torn_too_early(tail).in_file(&part.path));
            }
            Some(TornTail { offset, bytes }) => lines.push(format!(
                "  {bytes} bytes of an interrupted write from offset {offset} on, which start-up sets aside"
            )),
            None => {}
        }
    }
    lines.push("OK".into());
    Ok(lines.join("\n"))
}

fn is_manifest(path: &Path) -> bool {
    path.extension() == Some(OsStr::new("manifest"))
}

fn parts_of(path: &Path) -> Result<Vec<Part>, LoadError> {
    let fault = |cause: io::Error| LoadError::of_file(path, cause);
    if path.is_dir() {
        let disk: Arc<dyn Disk> = Arc::new(RealDisk);
        let [folder] = &Folder::all_in(&disk, path).map_err(fault)?[..] else {
            return Err(fault(io::Error::other("expected one AOF here; name a file")));
        };
        return folder.parts();
    }
    let part = Part::open(&RealDisk, path)?.ok_or_else(|| fault(no_such_file()))?;
    match (path.parent(), path.file_stem()) {
        (Some(folder), Some(stem)) if is_manifest(path) => {
            Folder::new(Arc::new(RealDisk), folder.into(), stem).parts()
        }
        _ => Ok(vec![part]),
    }
}

fn check_part(
    part: &Part,
    is_first: bool,
    table: &Table,
    limits: &Limits,
    lines: &mut Vec<String>,
) -> Result<Option<TornTail>, LoadError> {
    let input: &mut AnyInput<'_> = &mut part.input();
    let is_rdb = is_first && rdb::is_next(input)? || part.path.extension() == Some("rdb".as_ref());
    if is_rdb {
        check_rdb(input, limits.clone(), lines)?;
    }
    let (mut reader, mut commands) = (CommandReader::default(), 0_u64);
    let is_aof = is_rdb || matches!(input.buffered().first(), None | Some(b'*' | b'#' | 0));
    if !is_aof && is_first {
        return Err(LoadError::at(0, Cause::Malformed("this is neither an RDB file nor an AOF")));
    }
    let tail = loop {
        match reader.next(input)? {
            Step::Commands(batch) => commands += count_commands(table, &batch)?,
            Step::Torn(tail, unfinished) => {
                count_commands(table, &unfinished)?;
                break Some(tail);
            }
            Step::End => break None,
        }
    };
    if commands > 0 || !is_rdb {
        lines.push(format!("  {commands} commands"));
    }
    Ok(tail)
}

fn check_rdb(
    input: &mut AnyInput<'_>,
    limits: Limits,
    lines: &mut Vec<String>,
) -> Result<(), LoadError> {
    let mut keyspace = Keyspace::new(DATABASES, Layout::Plain);
    let mut counts = BTreeMap::from(Type::CORE.map(|kind| (kind, 0_u64)));
    // Only the keys are kept, to find one that is there twice.
    let each_entry = &mut |entry: Entry| {
        let entry = entry.view();
        *counts.entry(entry.value_type()).or_default() += 1;
        Entry::integer(entry.key(), 0, entry.deadline())
    };
    let options = LoadOptions { limits, drop_expired: false, verify_checksum: true, each_entry };
    let loaded = rdb::load(input, &mut keyspace, options)?;

    lines.push(format!("  RDB version {}", loaded.version));
    for (name, value) in &loaded.fields {
        lines.push(format!("  {}: {}", name.escape_ascii(), value.escape_ascii()));
    }
    for (index, database) in keyspace.databases().filter(|(_, database)| !database.is_empty()) {
        let (keys, expiring) = (database.len(), database.expiring_keys());
        lines.push(format!("  database {index}: {keys} keys, {expiring} with a deadline"));
    }
    let types =
        Vec::from_iter(counts.iter().map(|(kind, count)| format!("{} {count}", kind.name())));
    lines.push(format!("  keys by type: {}", types.join(", ")));
    lines.push(format!("  function libraries: {}", loaded.libraries.len()));
    Ok(())
}
