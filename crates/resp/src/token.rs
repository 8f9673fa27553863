//! Reads replies as a flat run of tokens that borrow from the input.

use std::fmt;

/// One scalar, or the header of an aggregate whose elements are the tokens that follow.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Token<'a> {
    /// A simple string.
    Status(&'a [u8]),
    /// A simple or bulk error, starting with its code.
    Error(&'a [u8]),
    /// An integer.
    Integer(i64),
    /// A binary-safe string.
    Bulk(&'a [u8]),
    /// RESP3's null.
    Null,
    /// RESP2's null string, `$-1`.
    NullBulk,
    /// RESP2's null array, `*-1`.
    NullArray,
    /// A double.
    Double(f64),
    /// A boolean.
    Boolean(bool),
    /// The digits of an integer of any size.
    BigNumber(&'a [u8]),
    /// Text meant to be shown unquoted.
    Verbatim {
        /// `txt` or `mkd`.
        format: [u8; 3],
        /// The text itself.
        text: &'a [u8],
    },
    /// An array of this many values.
    Array(usize),
    /// A map of this many pairs.
    Map(usize),
    /// A set of this many values.
    Set(usize),
    /// A message of this many values that answers no request.
    Push(usize),
    /// A map of this many pairs, followed by the value that it annotates.
    Attribute(usize),
}

impl Token<'_> {
    /// How many of the values that follow belong to this token.
    pub fn children(&self) -> usize {
        match *self {
            Self::Array(len) | Self::Set(len) | Self::Push(len) => len,
            Self::Map(pairs) => pairs.saturating_mul(2),
            Self::Attribute(pairs) => pairs.saturating_mul(2).saturating_add(1),
            _ => 0,
        }
    }
}

/// Why a stream is not a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReplyError {
    /// A value starts with this byte, which names no type.
    UnknownType(u8),
    /// A value of the type with this first byte is not well formed.
    Malformed(u8),
    /// Aggregates are nested more deeply than [`ReplyReader`](crate::ReplyReader) allows.
    TooDeep,
}

impl fmt::Display for ReplyError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnknownType(byte) => {
                write!(formatter, "unknown reply type '{}'", byte.escape_ascii())
            }
            Self::Malformed(byte) => write!(formatter, "malformed '{}' reply", byte.escape_ascii()),
            Self::TooDeep => formatter.write_str("reply is nested too deeply"),
        }
    }
}

impl std::error::Error for ReplyError {}

/// A cursor over encoded replies.
///
/// ```
/// use ruddle_resp::{Token, Tokens};
///
/// let mut tokens = Tokens::new(b"*2\r\n:7\r\n$2\r\nh");
/// assert_eq!(tokens.read(), Ok(Some(Token::Array(2))));
/// assert_eq!(tokens.read(), Ok(Some(Token::Integer(7))));
/// assert_eq!(tokens.read(), Ok(None));
/// assert_eq!(tokens.rest(), b"$2\r\nh");
/// ```
#[derive(Clone, Debug)]
pub struct Tokens<'a> {
    rest: &'a [u8],
}

impl<'a> Tokens<'a> {
    /// A cursor at the start of `input`.
    pub fn new(input: &'a [u8]) -> Self {
        Self { rest: input }
    }

    /// The bytes that have not been read.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// The next token, or `None` if the input ends before it does.
    #[inline]
    pub fn read(&mut self) -> Result<Option<Token<'a>>, ReplyError> {
        self.read_short().map_or_else(|| self.read_any(), |token| Ok(Some(token)))
    }

    /// Reads an integer or a string whose header has one or two digits, and gives up on all else.
    #[inline(always)]
    fn read_short(&mut self) -> Option<Token<'a>> {
        let (kind, number, rest) = match *self.rest {
            [kind, ones @ b'0'..=b'9', b'\r', b'\n', ref rest @ ..] => (kind, ones - b'0', rest),
            [kind, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ref rest @ ..] => {
                (kind, (tens - b'0') * 10 + (ones - b'0'), rest)
            }
            _ => return None,
        };
        let (token, rest) = match kind {
            b':' => (Token::Integer(number.into()), rest),
            b'$' => {
                let (text, rest) = rest.split_at_checked(number.into())?;
                (Token::Bulk(text), rest.strip_prefix(b"\r\n")?)
            }
            _ => return None,
        };
        self.rest = rest;
        Some(token)
    }

    fn read_any(&mut self) -> Result<Option<Token<'a>>, ReplyError> {
        let Some((&kind, after_kind)) = self.rest.split_first() else { return Ok(None) };
        if !b"+-:$!=_,#(*%~>|".contains(&kind) {
            return Err(ReplyError::UnknownType(kind));
        }
        let Some(end) = memchr::memchr(b'\n', after_kind) else { return Ok(None) };
        let malformed = ReplyError::Malformed(kind);
        let line = after_kind[..end].strip_suffix(b"\r").ok_or(malformed)?;
        let mut rest = &after_kind[end + 1..];
        let length = || number::<usize>(line).ok_or(malformed);

        let token = match (kind, line) {
            (b'+', _) => Token::Status(line),
            (b'-', _) => Token::Error(line),
            (b':', _) => Token::Integer(number(line).ok_or(malformed)?),
            (b',', _) => Token::Double(number(line).ok_or(malformed)?),
            (b'(', _) => Token::BigNumber(line),
            (b'_', b"") => Token::Null,
            (b'#', b"t" | b"f") => Token::Boolean(line == b"t"),
            (b'$', b"-1") => Token::NullBulk,
            (b'*', b"-1") => Token::NullArray,
            (b'*', _) => Token::Array(length()?),
            (b'%', _) => Token::Map(length()?),
            (b'~', _) => Token::Set(length()?),
            (b'>', _) => Token::Push(length()?),
            (b'|', _) => Token::Attribute(length()?),
            (b'$' | b'!' | b'=', _) => {
                let split = rest.split_at_checked(length()?);
                let Some((body, after)) = split.filter(|(_, after)| after.len() >= 2) else {
                    return Ok(None);
                };
                rest = after.strip_prefix(b"\r\n").ok_or(malformed)?;
                match (kind, body) {
                    (b'$', _) => Token::Bulk(body),
                    (b'!', _) => Token::Error(body),
                    (_, &[a, b, c, b':', ref text @ ..]) => {
                        Token::Verbatim { format: [a, b, c], text }
                    }
                    _ => return Err(malformed),
                }
            }
            _ => return Err(malformed),
        };
        self.rest = rest;
        Ok(Some(token))
    }

    /// Passes over one whole value and returns its bytes, or `None` if the input ends before it does.
    pub fn skip_value(&mut self) -> Result<Option<&'a [u8]>, ReplyError> {
        let (mut ahead, mut missing) = (self.clone(), 1_usize);
        while missing > 0 {
            let Some(token) = ahead.read()? else { return Ok(None) };
            missing = (missing - 1).saturating_add(token.children());
        }
        let value = &self.rest[..self.rest.len() - ahead.rest.len()];
        *self = ahead;
        Ok(Some(value))
    }
}

fn number<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skips_whole_values_only() {
        let mut tokens = Tokens::new(b"%1\r\n+a\r\n*1\r\n:1\r\n*2\r\n_\r\n");
        assert_eq!(tokens.skip_value(), Ok(Some(&b"%1\r\n+a\r\n*1\r\n:1\r\n"[..])));
        assert_eq!(tokens.skip_value(), Ok(None));
        assert_eq!(tokens.rest(), b"*2\r\n_\r\n");
    }

    #[test]
    fn refuses_malformed_values() {
        for input in [":x\r\n", "+a\n", "$1\r\nabc", "$-2\r\n", "#x\r\n", "=2\r\nab\r\n", "_1\r\n"]
        {
            let input = input.as_bytes();
            assert_eq!(Tokens::new(input).read(), Err(ReplyError::Malformed(input[0])));
        }
        assert_eq!(Tokens::new(b"HTTP").read(), Err(ReplyError::UnknownType(b'H')));
    }
}
