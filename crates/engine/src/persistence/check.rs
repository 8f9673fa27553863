//! `ruddle-server --check`: reading a file as start-up would, and saying what is in it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;

use ruddle_dispatch::{Family, Table};
use ruddle_keyspace::{Entry, Keyspace, Layout, Type};
use ruddle_persistence::aof::{Batch, CommandReader, Folder, Part, Step, TornTail};
use ruddle_persistence::disk::{Disk, RealDisk};
use ruddle_persistence::rdb::{self, Limits, LoadOptions};
use ruddle_persistence::{AnyInput, Cause, LoadError};

use super::load::no_such_file;
use super::replay::{may_be_torn, resolve, torn_too_early};
use crate::modules::types_of;
use crate::pipeline::handlers;

/// More than any server is given.
const DATABASES: u32 = 1 << 16;

/// What has been found so far.
struct Report<'a> {
    print: &'a mut dyn FnMut(String),
    faults: u64,
}

impl Report<'_> {
    fn line(&mut self, line: String) {
        (self.print)(line);
    }

    fn fault(&mut self, fault: &LoadError) {
        self.faults += 1;
        self.line(format!("  cannot load: {fault}"));
    }
}

/// Reports on an RDB file, an AOF file, or the AOF of a manifest or folder, a line at a time. It lists
/// every key and command that cannot load, changes no file, and fails where a server would not start.
pub fn check_file(
    path: &Path,
    families: &[Family],
    print: &mut dyn FnMut(String),
) -> Result<(), LoadError> {
    let commands = handlers::declared_in(families).map(|(command, _)| command);
    let table = Table::new(commands.filter(|command| command.group != "sentinel"));
    let limits = Limits { extension_types: types_of(families).collect(), ..Limits::default() };
    let (parts, mut report) = (parts_of(path)?, Report { print, faults: 0 });
    for (index, part) in parts.iter().enumerate() {
        report.line(format!("{}: {} bytes", part.path.display(), part.size));
        let checked = check_part(part, index == 0, &table, &limits, &mut report);
        match checked.map_err(|error| error.in_file(&part.path))? {
            Some(tail) if !may_be_torn(&parts, index) => {
                return Err(torn_too_early(tail).in_file(&part.path));
            }
            Some(TornTail { offset, bytes }) => report.line(format!(
                "  {bytes} bytes of an interrupted write from offset {offset} on, which start-up sets aside"
            )),
            None => {}
        }
    }
    if report.faults > 0 {
        let why = format!("records that cannot load: {}", report.faults);
        return Err(LoadError::of_file(path, Cause::Refused(why)));
    }
    report.line("OK".into());
    Ok(())
}

/// The AOF that `path` is the folder or the manifest of, or `None` if it is neither.
pub(super) fn aof_at(path: &Path) -> Result<Option<Folder>, LoadError> {
    let fault = |cause: io::Error| LoadError::of_file(path, cause);
    let disk: Arc<dyn Disk> = Arc::new(RealDisk);
    if path.is_dir() {
        let one = <[Folder; 1]>::try_from(Folder::all_in(&disk, path).map_err(fault)?);
        let [folder] =
            one.map_err(|_| fault(io::Error::other("expected one AOF here; name a file")))?;
        return Ok(Some(folder));
    }
    let is_manifest = path.is_file() && path.extension() == Some(OsStr::new("manifest"));
    let place = path.parent().zip(path.file_stem()).filter(|_| is_manifest);
    Ok(place.map(|(folder, stem)| Folder::new(disk, folder.into(), stem)))
}

fn parts_of(path: &Path) -> Result<Vec<Part>, LoadError> {
    if let Some(folder) = aof_at(path)? {
        return folder.parts();
    }
    let part = Part::open(&RealDisk, path)?;
    Ok(vec![part.ok_or_else(|| LoadError::of_file(path, no_such_file()))?])
}

fn check_commands(table: &Table, batch: &Batch<'_>, report: &mut Report<'_>) -> u64 {
    for (offset, argv) in batch.iter() {
        if let Err(cause) = resolve(table, argv) {
            // Of an unknown command, the first argument is the best guess.
            let key = argv.get(1).map(|key| key.to_vec());
            report.fault(&LoadError { key, ..LoadError::at(offset, cause) });
        }
    }
    batch.iter().count() as u64
}

fn check_part(
    part: &Part,
    is_first: bool,
    table: &Table,
    limits: &Limits,
    report: &mut Report<'_>,
) -> Result<Option<TornTail>, LoadError> {
    let input: &mut AnyInput<'_> = &mut part.input();
    let is_rdb = is_first && rdb::is_next(input)? || part.path.extension() == Some("rdb".as_ref());
    if is_rdb {
        check_rdb(input, limits.clone(), report)?;
    }
    let (mut reader, mut commands) = (CommandReader::default(), 0_u64);
    let is_aof = is_rdb || matches!(input.buffered().first(), None | Some(b'*' | b'#' | 0));
    if !is_aof && is_first {
        return Err(LoadError::at(0, Cause::Malformed("this is neither an RDB file nor an AOF")));
    }
    let tail = loop {
        match reader.next(input)? {
            Step::Commands(batch) => commands += check_commands(table, &batch, report),
            Step::Torn(tail, unfinished) => {
                check_commands(table, &unfinished, report);
                break Some(tail);
            }
            Step::End => break None,
        }
    };
    if commands > 0 || !is_rdb {
        report.line(format!("  {commands} commands"));
    }
    Ok(tail)
}

fn check_rdb(
    input: &mut AnyInput<'_>,
    limits: Limits,
    report: &mut Report<'_>,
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
    let loaded = rdb::survey(input, &mut keyspace, options, &mut |fault| report.fault(&fault))?;

    report.line(format!("  RDB version {}", loaded.version));
    for (name, value) in &loaded.fields {
        report.line(format!("  {}: {}", name.escape_ascii(), value.escape_ascii()));
    }
    for (index, database) in keyspace.databases().filter(|(_, database)| !database.is_empty()) {
        let (keys, expiring) = (database.len(), database.expiring_keys());
        report.line(format!("  database {index}: {keys} keys, {expiring} with a deadline"));
    }
    let types =
        Vec::from_iter(counts.iter().map(|(kind, count)| format!("{} {count}", kind.name())));
    report.line(format!("  keys by type: {}", types.join(", ")));
    report.line(format!("  function libraries: {}", loaded.libraries.len()));
    Ok(())
}
