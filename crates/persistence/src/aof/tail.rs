//! Telling an interrupted write from damage, and moving a torn tail to its own file.
//!
//! An interrupted write leaves a part of a command or transaction, perhaps followed by zeros or by
//! whatever the disk held, and then the end of the file. So it is damage if a valid command
//! follows the bytes that broke the syntax.
//!
//! A length that was damaged into a larger one breaks no syntax: it swallows the commands after it
//! and looks like a cut. A value that is really cut may hold text that looks like commands too.
//! These are told apart by whether the commands inside run to exactly the end of the file.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::reader::{Stop, annotation, argument, header};
use crate::disk::{Access, Disk, Draft, FileReader, naming, unused_sibling};
use crate::{AnyInput, Cause, LoadError};

/// Damage in the middle of a large file is found without reading the rest of it.
const FIRST_LOOK_BYTES: usize = 1 << 20;

/// The end of a file that holds no whole command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TornTail {
    /// Where it starts.
    pub offset: u64,
    /// Its size.
    pub bytes: u64,
}

/// Judges what follows the input's position, given that the command at index `start` met `stop`.
pub(super) fn examine(
    input: &mut AnyInput<'_>,
    start: usize,
    stop: Stop,
) -> Result<TornTail, LoadError> {
    let offset = input.offset();
    let damage = |at: usize| {
        let why = "Bad file format reading the append only file: valid commands follow the damage";
        Err(LoadError::at(offset + at as u64, Cause::Malformed(why)))
    };
    let mut wanted = input.buffered().len() + FIRST_LOOK_BYTES;
    loop {
        let whole =
            input.read_ahead(wanted).map_err(|cause| LoadError::at(offset, cause))? < wanted;
        let bytes = input.buffered();
        let mut search = Search { bytes, steps_left: bytes.len() * 4 };
        if let Stop::Invalid(at) = stop
            && search.has_command_from(at)
        {
            return damage(at);
        }
        if whole && search.has_run_to_the_end_after(start) {
            return damage(start);
        }
        if whole {
            return Ok(TornTail { offset, bytes: bytes.len() as u64 });
        }
        wanted *= 2;
    }
}

/// Candidates can overlap so as to take quadratic time. A search that runs out of steps answers
/// yes, which refuses the file and changes nothing.
struct Search<'a> {
    bytes: &'a [u8],
    steps_left: usize,
}

impl Search<'_> {
    fn has_command_from(&mut self, from: usize) -> bool {
        let mut stars = memchr::memchr_iter(b'*', &self.bytes[from..]);
        stars.any(|star| self.command_end(from + star).is_some() || self.steps_left == 0)
    }

    fn has_run_to_the_end_after(&mut self, mut at: usize) -> bool {
        let line_start = memchr::memmem::Finder::new(b"\r\n*");
        while let Some(found) = line_start.find(&self.bytes[at..]) {
            at += found + 2;
            while let Some(end) = self.command_end(at).or_else(|| self.annotation_end(at)) {
                at = end;
            }
            if at == self.bytes.len() || self.steps_left == 0 {
                return true;
            }
        }
        false
    }

    fn annotation_end(&self, at: usize) -> Option<usize> {
        (self.bytes.get(at) == Some(&b'#')).then(|| annotation(self.bytes, at).ok())?
    }

    fn command_end(&mut self, at: usize) -> Option<usize> {
        let (count, at) = header(self.bytes, at, b'*').ok()?;
        let name = argument(self.bytes, at).ok()?;
        let mut at = name.end + 2;
        if !(1..64).contains(&name.len()) || !self.bytes[name].iter().all(u8::is_ascii_graphic) {
            return None;
        }
        for _ in 0..count.checked_sub(1)? {
            self.steps_left = self.steps_left.checked_sub(1)?;
            at = argument(self.bytes, at).ok()?.end + 2;
        }
        Some(at)
    }
}

impl TornTail {
    /// Moves the tail of the file at `path` into a new file beside it, and returns that file's path.
    pub fn set_aside(self, disk: &Arc<dyn Disk>, path: &Path) -> io::Result<PathBuf> {
        let side = unused_sibling(&**disk, path, ".torn")?;
        let file = disk.open(path, Access::Update).map_err(naming(path))?;
        let mut draft = Draft::create(Arc::clone(disk), &side)?;
        io::copy(&mut FileReader::new(Arc::clone(&file), self.offset), &mut draft)?;
        draft.commit()?;
        file.truncate(self.offset).and_then(|()| file.sync()).map_err(naming(path))?;
        Ok(side)
    }
}
