//! Why a text is not JSON, in the words of Redis.

use std::fmt;

use crate::store::number::Narrow;

/// Why a text is not JSON, and where.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ParseError {
    cause: Cause,
    line: usize,
    column: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Cause {
    #[error("Couldn't parse as UTF-8 string")]
    NotUtf8,
    #[error("EOF while parsing a value")]
    EndInValue,
    #[error("EOF while parsing a list")]
    EndInArray,
    #[error("EOF while parsing an object")]
    EndInObject,
    #[error("EOF while parsing a string")]
    EndInString,
    #[error("expected value")]
    ExpectedValue,
    #[error("expected ident")]
    ExpectedKeyword,
    #[error("expected `:`")]
    ExpectedColon,
    #[error("expected `,` or `]`")]
    ExpectedElement,
    #[error("expected `,` or `}}`")]
    ExpectedMember,
    #[error("key must be a string")]
    ExpectedName,
    #[error("trailing comma")]
    TrailingComma,
    #[error("trailing characters")]
    TrailingCharacters,
    #[error("control character (\\u0000-\\u001F) found while parsing a string")]
    ControlCharacter,
    #[error("invalid escape")]
    InvalidEscape,
    #[error("unexpected end of hex escape")]
    UnpairedSurrogate,
    #[error("lone leading surrogate in hex escape")]
    WrongSurrogate,
    #[error("invalid number")]
    InvalidNumber,
    #[error("number out of range")]
    NumberOutOfRange,
    #[error("value out of range for {}", .0.name())]
    TooLargeFor(Narrow),
    #[error("recursion limit exceeded")]
    TooDeep,
}

/// A cause, with the number of bytes up to and including the one at fault.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fault(pub(super) Cause, pub(super) usize);

impl ParseError {
    pub(crate) const NOT_UTF8: Self = Self { cause: Cause::NotUtf8, line: 0, column: 0 };

    #[cold]
    pub(super) fn new(text: &[u8], Fault(cause, end): Fault) -> Self {
        let read = &text[..end.min(text.len())];
        let line_start = memchr::memrchr(b'\n', read).map_or(0, |at| at + 1);
        Self {
            cause,
            line: 1 + memchr::memchr_iter(b'\n', read).count(),
            column: read.len() - line_start,
        }
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.cause {
            Cause::NotUtf8 => self.cause.fmt(f),
            cause => write!(f, "{cause} at line {} column {}", self.line, self.column),
        }
    }
}
