//! Finds the arguments of requests in a buffer, without copying them.
//!
//! A request that is whole is read in one pass. Of one that is cut short the parser remembers only
//! how far it has checked; later calls go on from there without recording anything, and when the
//! last byte has come a second pass over the headers records the arguments. The cost stays linear
//! however the bytes arrive, and the parser owns no memory.

use std::fmt;
use std::ops::Range;

use crate::{LARGE_ARGUMENT_BYTES, inline, parse_canonical_integer};

/// The longest inline request, and the longest line that may hold a length.
const MAX_LINE_BYTES: usize = 64 * 1024;
const MAX_ARGUMENTS: usize = i32::MAX as usize;
const MAX_UNAUTHENTICATED_ARGUMENTS: usize = 10;
const MAX_UNAUTHENTICATED_BULK_BYTES: usize = 16 * 1024;

/// How large a request may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestLimits {
    arguments: usize,
    bulk_bytes: usize,
    /// The limit that no login lifts. It decides which of two errors a long argument gets.
    configured_bulk_bytes: usize,
}

impl RequestLimits {
    /// Limits each argument to `max_bulk_bytes` (Redis's `proto-max-bulk-len`).
    pub const fn new(max_bulk_bytes: usize) -> Self {
        // Leaves room to add a length to a position without overflow.
        let bytes = if max_bulk_bytes < usize::MAX / 4 { max_bulk_bytes } else { usize::MAX / 4 };
        Self { arguments: MAX_ARGUMENTS, bulk_bytes: bytes, configured_bulk_bytes: bytes }
    }

    /// The tighter limits for a client that has yet to log in: ten arguments of 16 KB.
    #[must_use]
    pub fn unauthenticated(self) -> Self {
        Self {
            arguments: MAX_UNAUTHENTICATED_ARGUMENTS,
            bulk_bytes: self.bulk_bytes.min(MAX_UNAUTHENTICATED_BULK_BYTES),
            ..self
        }
    }
}

impl Default for RequestLimits {
    /// Redis's default: 512 MB for an argument.
    fn default() -> Self {
        Self::new(512 * 1024 * 1024)
    }
}

/// Why a stream is not a request. It is displayed in Redis's words, without the `ERR` code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProtocolError {
    /// An inline request is longer than 64 KB.
    InlineTooLong,
    /// An inline request has a quote that does not close properly.
    UnbalancedQuotes,
    /// The line with the number of arguments does not end within 64 KB.
    CountLineTooLong,
    /// The number of arguments is not a number, or too large.
    InvalidCount,
    /// There are more arguments than a client may send before it logs in.
    UnauthenticatedCount,
    /// The line with an argument's length does not end within 64 KB.
    LengthLineTooLong,
    /// An argument starts with this byte instead of `$`.
    ExpectedBulk(u8),
    /// An argument's length is not a number, negative or over the limit.
    InvalidLength,
    /// An argument is longer than a client may send before it logs in.
    UnauthenticatedLength,
}

impl fmt::Display for ProtocolError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Protocol error: ")?;
        formatter.write_str(match *self {
            Self::InlineTooLong => "too big inline request",
            Self::UnbalancedQuotes => "unbalanced quotes in request",
            Self::CountLineTooLong => "too big mbulk count string",
            Self::InvalidCount => "invalid multibulk length",
            Self::UnauthenticatedCount => "unauthenticated multibulk length",
            Self::LengthLineTooLong => "too big bulk count string",
            Self::InvalidLength => "invalid bulk length",
            Self::UnauthenticatedLength => "unauthenticated bulk length",
            Self::ExpectedBulk(byte) => {
                return write!(formatter, "expected '$', got '{}'", char::from(byte));
            }
        })
    }
}

impl std::error::Error for ProtocolError {}

/// The state of one stream of requests, in RESP or inline.
#[derive(Clone, Debug, Default)]
pub struct RequestParser {
    /// Bytes of the unfinished request that are known to be whole elements; 0 before its count.
    checked: usize,
    /// Arguments before `checked`.
    found: u32,
    /// Arguments still to come after `checked`.
    missing: u32,
    /// Bytes after `checked` that are known to hold no end of line.
    searched: u32,
}

impl RequestParser {
    /// A parser at the start of a request.
    pub const fn new() -> Self {
        Self { checked: 0, found: 0, missing: 0, searched: 0 }
    }

    /// How many arguments of the unfinished request have come whole.
    #[inline]
    pub fn pending_arguments(&self) -> usize {
        self.found as usize
    }

    /// Whether the unfinished `request` ends inside an argument that
    /// [`LargeArguments`](crate::LargeArguments) would detach.
    pub fn awaits_large_argument(&self, request: &[u8]) -> bool {
        self.awaited_large_argument(request).is_some()
    }

    /// Where the header is of the large argument that `request` ends inside of, and the length in it.
    pub(crate) fn awaited_large_argument(&self, request: &[u8]) -> Option<(usize, usize)> {
        if self.missing == 0 || self.searched != 0 {
            return None;
        }
        let rest = &request[self.checked..];
        let line_end = memchr::memchr(b'\r', rest)?;
        let received = rest.len().checked_sub(line_end + 2)?;
        let len = usize::try_from(parse_canonical_integer(rest.get(1..line_end)?)?).ok()?;
        (len >= LARGE_ARGUMENT_BYTES && received < len).then_some((self.checked, len))
    }

    /// Parses the request that starts at `buffer[start]`.
    ///
    /// If it is whole, adds the places of its arguments in `buffer` to `arguments` and returns where
    /// it ends. A request may have no arguments (an empty line, `*0`); servers skip those. An inline
    /// request is unquoted in place, so it cannot be parsed twice.
    ///
    /// `Ok(None)` asks for more bytes: the next call must start at the same request, which may have
    /// moved. After an error `buffer` and `arguments` are as they were, and the request may be tried
    /// again under other limits.
    #[inline]
    pub fn parse(
        &mut self,
        buffer: &mut [u8],
        start: usize,
        limits: &RequestLimits,
        arguments: &mut Vec<Range<usize>>,
    ) -> Result<Option<usize>, ProtocolError> {
        if self.checked == 0 && self.searched == 0 {
            let first = arguments.len();
            if let Some(end) = parse_ordinary(buffer, start, limits, arguments) {
                return Ok(Some(end));
            }
            arguments.truncate(first);
        }
        self.parse_any(buffer, start, limits, arguments)
    }

    #[inline(never)]
    fn parse_any(
        &mut self,
        buffer: &mut [u8],
        start: usize,
        limits: &RequestLimits,
        arguments: &mut Vec<Range<usize>>,
    ) -> Result<Option<usize>, ProtocolError> {
        match buffer.get(start) {
            None => Ok(None),
            Some(b'*') => {
                let request = &buffer[start..];
                if self.walk(request, limits, |_| {})?.is_none() {
                    return Ok(None);
                }
                arguments.reserve(std::mem::take(self).pending_arguments());
                let record =
                    |place: Range<usize>| arguments.push(start + place.start..start + place.end);
                // The limits have been applied, and may have changed since the first arguments came.
                let len = Self::new().walk(request, &RequestLimits::new(usize::MAX), record)?;
                Ok(len.map(|len| start + len))
            }
            Some(_) => {
                let Some(len) = self.find(b'\n', &buffer[start..], ProtocolError::InlineTooLong)?
                else {
                    return Ok(None);
                };
                inline::split_in_place(&mut buffer[..start + len], start, arguments)
                    .map_err(|_| ProtocolError::UnbalancedQuotes)?;
                Ok(Some(start + len + 1))
            }
        }
    }

    /// Goes on through a RESP request and returns its length once it is whole.
    fn walk(
        &mut self,
        request: &[u8],
        limits: &RequestLimits,
        mut found: impl FnMut(Range<usize>),
    ) -> Result<Option<usize>, ProtocolError> {
        if self.checked == 0 {
            let Some(line) = self.line(request, ProtocolError::CountLineTooLong)? else {
                return Ok(None);
            };
            let count = parse_canonical_integer(&line[1..])
                .and_then(|count| usize::try_from(count.max(0)).ok())
                .filter(|&count| count <= MAX_ARGUMENTS)
                .ok_or(ProtocolError::InvalidCount)?;
            if count > limits.arguments {
                return Err(ProtocolError::UnauthenticatedCount);
            }
            (self.checked, self.missing) = (line.len() + 2, count as u32);
        }
        while self.missing > 0 {
            let rest = &request[self.checked..];
            let Some(line) = self.line(rest, ProtocolError::LengthLineTooLong)? else {
                return Ok(None);
            };
            let [b'$', digits @ ..] = line else {
                return Err(ProtocolError::ExpectedBulk(rest[0]));
            };
            let len = parse_canonical_integer(digits)
                .and_then(|len| usize::try_from(len).ok())
                .filter(|&len| len <= limits.configured_bulk_bytes)
                .ok_or(ProtocolError::InvalidLength)?;
            if len > limits.bulk_bytes {
                return Err(ProtocolError::UnauthenticatedLength);
            }
            let start = self.checked + line.len() + 2;
            if request.len() < start + len + 2 {
                return Ok(None);
            }
            found(start..start + len);
            (self.checked, self.missing) = (start + len + 2, self.missing - 1);
            self.found += 1;
        }
        Ok(Some(self.checked))
    }

    /// The line that `text` starts with. Like Redis, takes the byte after a CR on trust.
    fn line<'a>(
        &mut self,
        text: &'a [u8],
        too_long: ProtocolError,
    ) -> Result<Option<&'a [u8]>, ProtocolError> {
        let len = self.find(b'\r', text, too_long)?;
        Ok(len.filter(|len| len + 2 <= text.len()).map(|len| &text[..len]))
    }

    fn find(
        &mut self,
        terminator: u8,
        text: &[u8],
        too_long: ProtocolError,
    ) -> Result<Option<usize>, ProtocolError> {
        let window = &text[..text.len().min(MAX_LINE_BYTES + 1)];
        let searched = std::mem::take(&mut self.searched) as usize;
        match memchr::memchr(terminator, &window[searched..]) {
            Some(offset) => Ok(Some(searched + offset)),
            None if window.len() > MAX_LINE_BYTES => Err(too_long),
            None => {
                self.searched = window.len() as u32;
                Ok(None)
            }
        }
    }
}

/// Reads a whole, valid RESP request with lengths of up to four digits, and gives up on all else.
#[inline(always)]
fn parse_ordinary(
    buffer: &[u8],
    start: usize,
    limits: &RequestLimits,
    arguments: &mut Vec<Range<usize>>,
) -> Option<usize> {
    let (count, mut at) = short_header(buffer, start, b'*')?;
    if count > limits.arguments {
        return None;
    }
    for _ in 0..count {
        let (len, start) = short_header(buffer, at, b'$')?;
        if len > limits.bulk_bytes {
            return None;
        }
        arguments.push(start..start + len);
        at = start + len + 2;
    }
    (at <= buffer.len()).then_some(at)
}

/// Returns the number in the header at `at`, and where the header ends. The shortest element,
/// `$0\r\n\r\n`, has six bytes, so one bounds check covers every digit.
#[inline(always)]
fn short_header(buffer: &[u8], at: usize, kind: u8) -> Option<(usize, usize)> {
    let bytes: &[u8; 6] = buffer.get(at..at + 6)?.try_into().ok()?;
    let digit =
        |index: usize| Some(usize::from(bytes[index].wrapping_sub(b'0'))).filter(|&d| d < 10);
    if bytes[0] != kind {
        return None;
    }
    let mut number = digit(1)?;
    if bytes[2] == b'\r' {
        return Some((number, at + 4));
    }
    if number == 0 {
        return None;
    }
    for index in 2..5 {
        number = number * 10 + digit(index)?;
        if bytes[index + 1] == b'\r' {
            return Some((number, at + index + 3));
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Writer;

    type Requests = Vec<Vec<Vec<u8>>>;

    fn parse_in_pieces(
        stream: &[u8],
        piece_len: usize,
        limits: RequestLimits,
    ) -> (Requests, Option<ProtocolError>) {
        let (mut parser, mut buffer, mut requests) = (RequestParser::new(), Vec::new(), Vec::new());
        for piece in stream.chunks(piece_len) {
            buffer.extend_from_slice(piece);
            let (mut start, mut places) = (0, Vec::new());
            loop {
                match parser.parse(&mut buffer, start, &limits, &mut places) {
                    Ok(Some(end)) => start = end,
                    Ok(None) => break,
                    Err(error) => return (requests, Some(error)),
                }
                requests.push(places.drain(..).map(|place| buffer[place].to_vec()).collect());
            }
            assert!(places.is_empty());
            buffer.drain(..start);
        }
        (requests, None)
    }

    #[test]
    fn requests_may_be_cut_anywhere() {
        let mut expected: Requests =
            vec![[0, 9, 10, 999, 1000, 9999, 10_000].map(|len| vec![b'\r'; len]).into()];
        let mut stream = Writer::default();
        stream.command(&expected[0]);
        stream.raw(b"*0\r\n*-1\r\n\r\nGET 'a b'\n*1\r\n$0\r\n\r\n");
        expected.extend([vec![], vec![], vec![], vec![b"GET".into(), b"a b".into()], vec![vec![]]]);
        for piece_len in [1, 2, 3, 7, 4096, usize::MAX] {
            let parsed = parse_in_pieces(stream.contiguous(), piece_len, RequestLimits::default());
            assert!(parsed == (expected.clone(), None), "pieces of {piece_len}");
        }
    }

    #[test]
    fn errors_are_redis_errors() {
        let endless = "1".repeat(70_000);
        let cases = [
            ("*x\r\n", "invalid multibulk length"),
            ("*01\r\n$1\r\na\r\n", "invalid multibulk length"),
            ("*2147483648\r\n", "invalid multibulk length"),
            ("*11\r\n$1\r\n", "unauthenticated multibulk length"),
            ("*1\r\nfoo\r\n", "expected '$', got 'f'"),
            ("*1\r\n$-1\r\n", "invalid bulk length"),
            ("*1\r\n$\r\n", "invalid bulk length"),
            ("*1\r\n$536870913\r\n", "invalid bulk length"),
            ("*1\r\n$16385\r\n", "unauthenticated bulk length"),
            ("GET \"a\r\n", "unbalanced quotes in request"),
            (&endless, "too big inline request"),
            (&format!("*{endless}"), "too big mbulk count string"),
            (&format!("*1\r\n${endless}"), "too big bulk count string"),
        ];
        for (stream, text) in cases {
            for piece_len in [1, usize::MAX] {
                let limits = RequestLimits::default().unauthenticated();
                let (_, error) = parse_in_pieces(stream.as_bytes(), piece_len, limits);
                assert_eq!(error.unwrap().to_string(), format!("Protocol error: {text}"));
            }
        }
    }

    #[test]
    fn a_refused_request_can_be_retried_after_login() {
        let mut request = Writer::default();
        request.command(&[vec![1], vec![2; 20_000]]);
        let mut buffer = request.contiguous().to_vec();
        let (mut parser, limits, mut places) =
            (RequestParser::new(), RequestLimits::default(), vec![]);
        assert!(parser.parse(&mut buffer, 0, &limits.unauthenticated(), &mut places).is_err());
        assert_eq!(parser.parse(&mut buffer, 0, &limits, &mut places), Ok(Some(buffer.len())));
        assert_eq!(places.len(), 2);
    }

    #[test]
    fn damaged_streams_parse_the_same_whole_and_in_pieces() {
        let mut rng = fastrand::Rng::with_seed(1);
        let noise = b"*$\r\n0129-\"' a";
        for _ in 0..5000 {
            let mut stream = b"*2\r\n$3\r\nGET\r\n$10\r\n0123456789\r\n".repeat(3);
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(..stream.len());
                stream[at] = noise[rng.usize(..noise.len())];
            }
            let parse = |piece_len| parse_in_pieces(&stream, piece_len, RequestLimits::default());
            assert_eq!(parse(1), parse(usize::MAX), "{}", stream.escape_ascii());
        }
    }
}
