//! Finding the start of an AOF, or of a generation in its history, that makes the data as it once stood.
//!
//! Nothing is run here. The answer is exact or there is none: a time is served only where the stamps
//! show that all before the cut ran earlier and all after it later.

use std::{iter, mem};

use ruddle_keyspace::{Entry, Keyspace, Layout};

use super::folder::{Folder, Part};
use super::reader::{CommandReader, Step};
use super::stamp::Stamp;
use crate::rdb::{self, Limits, LoadOptions};
use crate::{AnyInput, LoadError};

/// A moment in the life of an AOF.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// The start of this second since 1970.
    Second(i64),
    /// Before the last `FLUSHALL` or `FLUSHDB`. Flushes with no write between them count as one.
    LastFlush,
}

/// What it takes to read a base.
pub struct BaseSettings {
    /// The types that it may hold.
    pub limits: Limits,
    /// How many databases it may use.
    pub databases: u32,
}

/// The start of a command that is in no transaction, or of a transaction.
#[derive(Clone, Copy)]
struct Place {
    part: usize,
    offset: u64,
}

enum Record {
    Stamp(Stamp),
    Flush(Place),
    Write(Place),
}

impl Folder {
    /// The files to load for the data at `moment`, the last of them cut short. `None` if neither the
    /// AOF nor its history reaches that moment. It changes no file, and a server may be writing them.
    pub fn rewind(
        &self,
        moment: Moment,
        base: &BaseSettings,
    ) -> Result<Option<Vec<Part>>, LoadError> {
        let generations = iter::once(self.parts()).chain(self.history()?);
        let Moment::Second(second) = moment else { return before_last_flush(generations, base) };
        for (age, parts) in generations.enumerate() {
            let parts = parts?;
            if let Some(place) = start_of_second(&parts, base, second, age == 0)? {
                return Ok(Some(up_to(parts, place)));
            }
        }
        Ok(None)
    }
}

fn up_to(mut parts: Vec<Part>, Place { part, offset }: Place) -> Vec<Part> {
    parts.truncate(part + 1);
    parts[part].size = offset;
    parts
}

/// The last run of flushes in a generation.
#[derive(Default)]
struct Flushes {
    start: Option<Place>,
    has_writes_before: bool,
    has_writes_after: bool,
    /// The first and the last second that the generation notes.
    seconds: Option<(i64, i64)>,
}

impl Flushes {
    fn note(&mut self, record: Record) {
        match record {
            Record::Flush(place) if self.start.is_none() || self.has_writes_after => {
                self.start = Some(place);
                self.has_writes_before = mem::take(&mut self.has_writes_after);
            }
            Record::Write(_) => self.has_writes_after = true,
            Record::Stamp(Stamp::Second(second)) => {
                self.seconds = Some((self.seconds.map_or(second, |(first, _)| first), second));
            }
            Record::Stamp(Stamp::Stopped) => self.seconds = self.seconds.map(|it| (it.0, i64::MIN)),
            Record::Flush(_) | Record::Stamp(Stamp::Untimed) => {}
        }
    }
}

/// It goes back only as long as each generation ends where the next begins, since a gap may hide a flush.
fn before_last_flush(
    generations: impl Iterator<Item = Result<Vec<Part>, LoadError>>,
    base: &BaseSettings,
) -> Result<Option<Vec<Part>>, LoadError> {
    let (mut found, mut newer_start) = (None, None);
    for parts in generations {
        let (parts, mut flushes) = (parts?, Flushes::default());
        scan(&parts, base, &mut |record| flushes.note(record))?;
        let (first, last) = flushes.seconds.unwrap_or((i64::MAX, i64::MIN));
        let has_gap = newer_start.replace(first).is_some_and(|start| last < start);
        if has_gap || found.is_some() && flushes.has_writes_after {
            break;
        }
        if let Some(place) = flushes.start {
            found = Some(up_to(parts, place));
        }
        if flushes.has_writes_before {
            break;
        }
    }
    Ok(found)
}

/// Only the `is_live` files also speak for the time after their last stamp.
fn start_of_second(
    parts: &[Part],
    base: &BaseSettings,
    second: i64,
    is_live: bool,
) -> Result<Option<Place>, LoadError> {
    let (mut stamp, mut first_later) = (Stamp::Untimed, None);
    let (mut is_all_earlier, mut is_reached) = (false, false);
    let end = scan(parts, base, &mut |record| match record {
        Record::Stamp(Stamp::Second(noted)) if noted >= second => is_reached = true,
        Record::Stamp(noted) if !is_reached => {
            stamp = noted;
            is_all_earlier = match noted {
                Stamp::Second(_) => true,
                Stamp::Untimed => is_all_earlier,
                Stamp::Stopped => false,
            };
        }
        Record::Stamp(_) => {}
        Record::Flush(place) | Record::Write(place) if is_reached => {
            first_later.get_or_insert(place);
        }
        Record::Flush(_) | Record::Write(_) => is_all_earlier = matches!(stamp, Stamp::Second(_)),
    })?;
    Ok(first_later.or(end).filter(|_| is_all_earlier && (is_reached || is_live)))
}

/// Shows `visit` every record, and returns the end of the last whole one.
fn scan(
    parts: &[Part],
    base: &BaseSettings,
    visit: &mut dyn FnMut(Record),
) -> Result<Option<Place>, LoadError> {
    let mut end = None;
    for (index, part) in parts.iter().enumerate() {
        let input: &mut AnyInput<'_> = &mut part.input();
        let mut scan_part = || {
            if index == 0 && rdb::is_next(input)? {
                visit(Record::Stamp(pass_over_base(input, base)?));
            }
            visit(Record::Stamp(Stamp::Untimed));
            scan_commands(input, index, visit)
        };
        let offset = scan_part().map_err(|error| error.in_file(&part.path))?;
        end = Some(Place { part: index, offset });
        if offset < part.size {
            break;
        }
    }
    Ok(end)
}

/// Returns when the base was cut.
fn pass_over_base(input: &mut AnyInput<'_>, base: &BaseSettings) -> Result<Stamp, LoadError> {
    let (limits, each_entry) = (base.limits.clone(), &mut |entry: Entry| entry);
    let options = LoadOptions { limits, drop_expired: false, verify_checksum: false, each_entry };
    let loaded = rdb::check(input, &mut Keyspace::new(base.databases, Layout::Plain), options)?;
    let second = loaded.field("ctime").and_then(ruddle_datatypes::number::parse_integer);
    Ok(second.map_or(Stamp::Untimed, Stamp::Second))
}

fn scan_commands(
    input: &mut AnyInput<'_>,
    part: usize,
    visit: &mut dyn FnMut(Record),
) -> Result<u64, LoadError> {
    let (mut reader, mut transaction) = (CommandReader::default(), None);
    loop {
        let start = input.offset();
        let Step::Commands(batch) = reader.next(input)? else { return Ok(start) };
        let mut stamps = batch.stamps().peekable();
        for (index, (offset, argv)) in batch.iter().enumerate() {
            while let Some((_, stamp)) = stamps.next_if(|&(before, _)| before == index) {
                visit(Record::Stamp(stamp));
            }
            let is = |name: &str| argv[0].eq_ignore_ascii_case(name.as_bytes());
            let place = Place { part, offset: transaction.unwrap_or(offset) };
            if is("multi") {
                transaction = Some(offset);
            } else if is("exec") || is("discard") {
                transaction = None;
            } else if is("flushall") || is("flushdb") {
                visit(Record::Flush(place));
            } else if !is("select") {
                visit(Record::Write(place));
            }
        }
        stamps.for_each(|(_, stamp)| visit(Record::Stamp(stamp)));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::disk::{Access, Disk, SimulatedDisk};

    /// The keys that are written before `moment`. A number is a stamp, and a word in capitals a command.
    fn keys_at(moment: Moment, log: &str) -> Option<String> {
        let record = |word: &str| match word.parse::<i64>() {
            Ok(second) => format!("#TS:{second}\r\n"),
            _ if word == "-" => "#UNTIMED\r\n".into(),
            _ => format!("*1\r\n${}\r\n{word}\r\n", word.len()),
        };
        let (disk, text) = (SimulatedDisk::new(0), String::from_iter(log.split(' ').map(record)));
        let file = disk.open("data/log".as_ref(), Access::Create).unwrap();
        file.write_all_at(text.as_bytes(), 0).unwrap();
        let folder = Folder::new(Arc::new(disk), "data/folder".into(), "log");
        let parts = folder
            .rewind(moment, &BaseSettings { limits: Limits::default(), databases: 1 })
            .unwrap()?;
        Some(text[..parts[0].size as usize].chars().filter(char::is_ascii_lowercase).collect())
    }

    #[test]
    fn a_time_is_served_only_where_the_stamps_prove_it() {
        for (log, second, keys) in [
            ("10 a 11 b 13 c", 11, Some("a")),
            ("10 a 11 b 13 c", 12, Some("ab")),
            ("10 a 11 b 13 c", 99, Some("abc")),
            ("10 a 11 b 13 c", 10, None),
            ("a b", 99, None),
            ("a 10 b 12 c", 11, Some("ab")),
            ("10 a - b 20 c", 15, None),
            ("10 a - b 20 c", 21, Some("abc")),
            ("10 a - b", 99, None),
            ("10 a MULTI b 11 c EXEC d", 11, Some("a")),
            ("10 a MULTI b", 99, Some("a")),
            ("10 a 12 b 9 c", 11, Some("a")),
        ] {
            assert_eq!(keys_at(Moment::Second(second), log).as_deref(), keys, "{log} at {second}");
        }
    }

    #[test]
    fn the_last_flush_is_undone_with_its_transaction_and_its_repetitions() {
        for (log, keys) in [
            ("a b", None),
            ("a FLUSHALL b FLUSHDB c", Some("ab")),
            ("a FLUSHDB SELECT FLUSHDB 10 FLUSHALL b", Some("a")),
            ("a MULTI b FLUSHALL c EXEC", Some("a")),
        ] {
            assert_eq!(keys_at(Moment::LastFlush, log).as_deref(), keys, "{log}");
        }
    }
}
