//! Reading the commands of an AOF.
//!
//! A transaction is handed out only once its `EXEC` has been read, so what a caller has run is
//! always a state that the writing server was in.

use std::ops::Range;
use std::sync::Arc;

use ruddle_resp::LARGE_ARGUMENT_BYTES;

use super::stamp::Stamp;
use super::tail::{self, TornTail};
use crate::{AnyInput, Cause, LoadError};

/// Enough to prefetch for, and few enough to stay in cache.
const BATCH_COMMANDS: usize = 64;
/// The marker, 20 digits and the carriage return.
const MAX_HEADER_BYTES: usize = 22;

/// Why bytes are not a whole command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stop {
    /// It may be one, if there are at least this many bytes.
    Needs(usize),
    /// What starts at this index cannot be part of one.
    Invalid(usize),
}

/// Reads `<marker><digits>\r\n` at `at`. Returns the number and the index after it.
#[inline]
pub(super) fn header(bytes: &[u8], at: usize, marker: u8) -> Result<(usize, usize), Stop> {
    let more = Stop::Needs(bytes.len() + 1);
    if *bytes.get(at).ok_or(more)? != marker {
        return Err(Stop::Invalid(at));
    }
    let mut number = 0_usize;
    for end in at + 1..at + MAX_HEADER_BYTES {
        match *bytes.get(end).ok_or(more)? {
            digit @ b'0'..=b'9' => {
                number = number.saturating_mul(10).saturating_add(usize::from(digit - b'0'));
            }
            b'\r' if end > at + 1 && *bytes.get(end + 1).ok_or(more)? == b'\n' => {
                return Ok((number, end + 2));
            }
            _ => break,
        }
    }
    Err(Stop::Invalid(at))
}

/// Reads the argument at `at`. The next thing starts two bytes after its end.
#[inline]
pub(super) fn argument(bytes: &[u8], at: usize) -> Result<Range<usize>, Stop> {
    let (len, start) = header(bytes, at, b'$')?;
    terminated(bytes, start..start.saturating_add(len))
}

/// Checks the end of line after an argument.
#[inline]
fn terminated(bytes: &[u8], Range { start, end }: Range<usize>) -> Result<Range<usize>, Stop> {
    match bytes.get(end..end.saturating_add(2)) {
        Some(b"\r\n") => Ok(start..end),
        Some(_) => Err(Stop::Invalid(end)),
        None => Err(Stop::Needs(end.saturating_add(2))),
    }
}

/// Reads the line of an annotation, such as `#TS:1700000000`. Returns the index after it.
pub(super) fn annotation(bytes: &[u8], at: usize) -> Result<usize, Stop> {
    const MAX_BYTES: usize = 1024;
    let line = &bytes[at..bytes.len().min(at + MAX_BYTES)];
    match memchr::memchr2(b'\n', 0, line) {
        Some(end) if line[end] == b'\n' => Ok(at + end + 1),
        None if line.len() < MAX_BYTES => Err(Stop::Needs(bytes.len() + 1)),
        _ => Err(Stop::Invalid(at)),
    }
}

/// What a [`CommandReader`] found next.
pub enum Step<'a> {
    /// Commands to run.
    Commands(Batch<'a>),
    /// The end of the file, after a whole command.
    End,
    /// The end of what is whole, and the commands of the transaction that was open there. What
    /// follows is the trace of an interrupted write, unless one of those is a damaged `EXEC`.
    Torn(TornTail, Batch<'a>),
}

/// Whole commands and transactions, borrowed from the input.
pub struct Batch<'a> {
    offset: u64,
    arguments: Vec<&'a [u8]>,
    commands: &'a [Command],
    large: &'a [LargeArgument],
    stamps: &'a [(usize, Stamp)],
}

impl<'a> Batch<'a> {
    /// Each command's offset in the file and its arguments, of which there is at least one.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &[&'a [u8]])> + Clone {
        let place =
            |c: &Command| (self.offset + c.start as u64, &self.arguments[c.arguments.clone()]);
        self.commands.iter().map(place)
    }

    /// What is noted of the time, each with the number of this batch's commands that come before it.
    pub(super) fn stamps(&self) -> impl Iterator<Item = (usize, Stamp)> {
        self.stamps.iter().copied().take_while(|&(before, _)| before <= self.commands.len())
    }

    /// The arguments that have an allocation of their own, which can be kept instead of a copy.
    pub fn large_arguments(&self) -> impl Iterator<Item = &Arc<Vec<u8>>> {
        self.large.iter().map(|argument| &argument.bytes)
    }
}

/// An argument that is left out of the input's buffer.
struct LargeArgument {
    /// Where the buffer lacks it.
    at: usize,
    /// Which of the batch's arguments it is.
    index: usize,
    bytes: Arc<Vec<u8>>,
}

struct Command {
    /// Counts large arguments too.
    start: usize,
    arguments: Range<usize>,
}

/// Splits an input into commands. All indexes count from the input's position.
#[derive(Default)]
pub struct CommandReader {
    arguments: Vec<Range<usize>>,
    commands: Vec<Command>,
    large: Vec<LargeArgument>,
    large_bytes: usize,
    /// Damage has been met, and judging it takes all the bytes in one buffer.
    buffers_all: bool,
    /// The last annotation, until a command follows it.
    trailer: Vec<u8>,
    stamps: Vec<(usize, Stamp)>,
    last_stamp: Stamp,
}

/// Why [`CommandReader::read_one`] read none.
enum ReadError {
    Syntax(Stop),
    Unreadable(Cause),
}

impl CommandReader {
    /// Reads on. Damage that is not at the very end is an error.
    pub fn next<'a>(&'a mut self, input: &'a mut AnyInput<'_>) -> Result<Step<'a>, LoadError> {
        self.arguments.clear();
        self.commands.clear();
        self.large.clear();
        self.stamps.clear();
        self.large_bytes = 0;
        let offset = input.offset();
        let failed = |cause| LoadError::at(offset, cause);
        if input.is_at_end().map_err(failed)? {
            return Ok(Step::End);
        }
        let (mut at, mut whole_bytes, mut whole_commands) = (0, 0, 0);
        let mut in_transaction = false;
        while in_transaction || whole_commands < BATCH_COMMANDS && at < input.buffered().len() {
            let (count, buffered) = (self.commands.len(), input.buffered().len());
            at = match self.read_one(input, at) {
                Ok(end) => end,
                Err(ReadError::Unreadable(cause)) => return Err(failed(cause)),
                Err(ReadError::Syntax(_)) if !self.large.is_empty() => {
                    self.large.drain(..).rev().for_each(|it| input.reattach(it.at, &it.bytes));
                    self.buffers_all = true;
                    return self.next(input);
                }
                // The next call meets it again, with nothing before it.
                Err(ReadError::Syntax(_)) if whole_bytes > 0 => break,
                Err(ReadError::Syntax(stop)) => {
                    let tail = tail::examine(input, at, stop)?;
                    return Ok(Step::Torn(tail, self.batch(offset, input.buffered(), count)));
                }
            };
            if let Some(command) = self.commands.get(count) {
                let name = &input.buffered()[self.arguments[command.arguments.start].clone()];
                let is = |word: &str| name.eq_ignore_ascii_case(word.as_bytes());
                in_transaction = is("multi") || in_transaction && !is("exec") && !is("discard");
            }
            if !in_transaction {
                (whole_bytes, whole_commands) = (at, self.commands.len());
                // Stopping at each refill keeps a batch of large commands small.
                if at > buffered || !self.large.is_empty() {
                    break;
                }
            }
        }
        Ok(Step::Commands(self.batch(offset, input.consume(whole_bytes), whole_commands)))
    }

    fn batch<'a>(&'a self, offset: u64, bytes: &'a [u8], count: usize) -> Batch<'a> {
        let commands = &self.commands[..count];
        let used = commands.last().map_or(0, |last| last.arguments.end);
        let mut arguments: Vec<_> =
            self.arguments[..used].iter().map(|range| &bytes[range.clone()]).collect();
        self.large.iter().for_each(|large| arguments[large.index] = &large.bytes);
        Batch { offset, arguments, commands, large: &self.large, stamps: &self.stamps }
    }

    /// After [`Step::End`]: the annotation that the file ends with, or nothing.
    pub fn trailer(&self) -> &[u8] {
        &self.trailer
    }

    /// The last that the file has noted of the time, as far as it is read.
    pub fn last_stamp(&self) -> Stamp {
        self.last_stamp
    }

    /// Reads the command or annotation at `start`, and returns the index after it.
    fn read_one(&mut self, input: &mut AnyInput<'_>, start: usize) -> Result<usize, ReadError> {
        let first_byte = |bytes: &[u8]| bytes.get(start).copied().ok_or(Stop::Needs(start + 1));
        if with_enough(input, first_byte)? == b'#' {
            let end = with_enough(input, |bytes| annotation(bytes, start))?;
            input.buffered()[start..end].trim_ascii_end().clone_into(&mut self.trailer);
            if let Some(stamp) = Stamp::parse(&self.trailer) {
                self.stamps.push((self.commands.len(), stamp));
                self.last_stamp = stamp;
            }
            return Ok(end);
        }
        self.trailer.clear();
        let (count, mut at) = with_enough(input, |bytes| header(bytes, start, b'*'))?;
        if count == 0 {
            return Err(ReadError::Syntax(Stop::Invalid(start)));
        }
        let (first, start) = (self.arguments.len(), start + self.large_bytes);
        for _ in 0..count {
            let range = match argument(input.buffered(), at) {
                Ok(range) => range,
                Err(_) => self.read_unbuffered_argument(input, at)?,
            };
            at = range.end + 2;
            self.arguments.push(range);
        }
        self.commands.push(Command { start, arguments: first..self.arguments.len() });
        Ok(at)
    }

    /// A large one is read into an allocation of its own, and its range is empty.
    #[cold]
    fn read_unbuffered_argument(
        &mut self,
        input: &mut AnyInput<'_>,
        at: usize,
    ) -> Result<Range<usize>, ReadError> {
        let (len, start) = with_enough(input, |bytes| header(bytes, at, b'$'))?;
        let may_detach =
            len >= LARGE_ARGUMENT_BYTES && !self.buffers_all && input.remaining().is_some();
        if may_detach
            && let Some(bytes) = input.detach(start, len).map_err(ReadError::Unreadable)?
        {
            let index = self.arguments.len();
            self.large.push(LargeArgument { at: start, index, bytes: Arc::new(bytes) });
            self.large_bytes += len;
            return with_enough(input, |bytes| terminated(bytes, start..start));
        }
        with_enough(input, |bytes| argument(bytes, at))
    }
}

/// Runs a parser, reading more for as long as it asks and there is more.
#[inline]
fn with_enough<T>(
    input: &mut AnyInput<'_>,
    parser: impl Fn(&[u8]) -> Result<T, Stop>,
) -> Result<T, ReadError> {
    loop {
        match parser(input.buffered()) {
            Err(stop @ Stop::Needs(count)) => {
                input.require(count).map_err(|cause| match cause {
                    Cause::Truncated => ReadError::Syntax(stop),
                    cause => ReadError::Unreadable(cause),
                })?
            }
            parsed => return parsed.map_err(ReadError::Syntax),
        }
    }
}
