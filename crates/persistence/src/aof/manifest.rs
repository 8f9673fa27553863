//! The list of files that make up an AOF.
//!
//! ```text
//! file appendonly.aof.2.base.rdb seq 2 type b
//! file appendonly.aof.1.incr.aof seq 1 type h
//! file appendonly.aof.2.incr.aof seq 2 type i
//! ```
//!
//! Type `h` is history: no longer part of the data, and listed only until it has been removed.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use ruddle_datatypes::number::parse_integer;

use crate::{Cause, LoadError};

const MAX_LINE_BYTES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Listed {
    pub(crate) name: OsString,
    pub(crate) sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub(crate) base: Option<Listed>,
    pub(crate) incrementals: Vec<Listed>,
    pub(crate) history: Vec<Listed>,
}

impl Manifest {
    pub(crate) fn parse(text: &[u8]) -> Result<Self, LoadError> {
        let (mut manifest, mut offset) = (Self::default(), 0);
        for line in text.split_inclusive(|&byte| byte == b'\n') {
            manifest.add(line).map_err(|why| LoadError::at(offset, Cause::Malformed(why)))?;
            offset += line.len() as u64;
        }
        if manifest.is_empty() {
            return Err(LoadError::at(0, Cause::Malformed("Found an empty AOF manifest")));
        }
        // Removing history must never remove data.
        let live: HashSet<_> = manifest.live().map(|file| file.name.clone()).collect();
        manifest.history.retain(|old| !live.contains(&old.name));
        Ok(manifest)
    }

    fn add(&mut self, line: &[u8]) -> Result<(), &'static str> {
        const INVALID: &str = "Invalid AOF manifest file format";
        if line.len() > MAX_LINE_BYTES {
            return Err("The AOF manifest file contains too long line");
        }
        if line.starts_with(b"#") {
            return Ok(());
        }
        let fields = ruddle_resp::split_args(line.trim_ascii()).map_err(|_| INVALID)?;
        let (pairs, []) = fields.as_chunks::<2>() else { return Err(INVALID) };
        let field = |name: &str| {
            let pair = pairs.iter().find(|[key, _]| key.eq_ignore_ascii_case(name.as_bytes()));
            pair.map(|[_, value]| value.as_slice()).ok_or(INVALID)
        };
        let name = field("file")?;
        if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') {
            return Err("File can't be a path, just a filename");
        }
        // Half the range leaves room to count on.
        let sequence = parse_integer(field("seq")?).filter(|n| (1..i64::MAX / 2).contains(n));
        let sequence = sequence.ok_or(INVALID)?.unsigned_abs();
        let file = Listed { name: OsString::from_vec(name.to_vec()), sequence };
        match field("type")? {
            b"b" if self.base.is_some() => return Err("Found duplicate base file information"),
            b"b" => self.base = Some(file),
            b"i" if self.incrementals.last().is_some_and(|last| last.sequence >= sequence) => {
                return Err("Found a non-monotonic sequence number");
            }
            b"i" => self.incrementals.push(file),
            b"h" => self.history.push(file),
            _ => return Err("Unknown AOF file type"),
        }
        Ok(())
    }

    /// The files that hold the data, in the order in which they are loaded.
    pub(crate) fn live(&self) -> impl Iterator<Item = &Listed> {
        self.base.iter().chain(&self.incrementals)
    }

    /// Whether it names no data, as where there is no manifest.
    pub(crate) fn is_empty(&self) -> bool {
        self.live().next().is_none()
    }

    /// A file to follow `last`, with a name that no listed file has.
    pub(crate) fn successor(&self, last: Option<&Listed>, stem: &OsStr, suffix: &str) -> Listed {
        let mut sequence = last.map_or(0, |last| last.sequence);
        loop {
            sequence += 1;
            let mut name = stem.to_owned();
            name.push(format!(".{sequence}.{suffix}"));
            if self.live().chain(&self.history).all(|file| file.name != name) {
                return Listed { name, sequence };
            }
        }
    }

    pub(crate) fn to_text(&self) -> Vec<u8> {
        let mut text = Vec::new();
        let groups = [('b', self.base.as_slice()), ('h', &self.history), ('i', &self.incrementals)];
        for (kind, files) in groups {
            for Listed { name, sequence } in files {
                let name = name.as_bytes();
                let plain = name.iter().all(|b| b.is_ascii_graphic() && !b"\"'\\".contains(b));
                let (quote, name) = (if plain { "" } else { "\"" }, name.escape_ascii());
                writeln!(text, "file {quote}{name}{quote} seq {sequence} type {kind}")
                    .expect("a vector takes any write");
            }
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_fields_are_ignored_and_odd_names_survive() {
        let text =
            "# note\nfile \"a b\\n'\\xff\" seq 1 type b\nseq 3 file x type i startoffset 9\n";
        let manifest = Manifest::parse(text.as_bytes()).unwrap();
        assert_eq!(manifest.base.as_ref().unwrap().name.as_bytes(), b"a b\n'\xff");
        assert_eq!(manifest.incrementals, [Listed { name: "x".into(), sequence: 3 }]);
        assert_eq!(Manifest::parse(&manifest.to_text()).unwrap(), manifest);
    }

    #[test]
    fn faults_are_named() {
        for (text, fault) in [
            ("", "empty"),
            ("file a seq 1\n", "format"),
            ("file a seq 1 type b extra\n", "format"),
            ("file ../a seq 1 type b\n", "path"),
            ("file a seq 1 type x\n", "Unknown"),
            ("file a seq 1 type b\nfile b seq 2 type b\n", "offset 20: Found duplicate"),
            ("file a seq 2 type i\nfile b seq 1 type i\n", "monotonic"),
        ] {
            let error = Manifest::parse(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(fault), "{text}: {error}");
        }
    }
}
