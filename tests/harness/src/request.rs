//! Requests, and the one-line syntax in which tests and transcripts spell them.
//!
//! | Written | Sent |
//! |---|---|
//! | `word` | as it stands |
//! | `"a b\n\xff"` | with escapes resolved |
//! | `'a "b"'` | as it stands, but for `\'` |
//! | `"ab"*3` | `ababab` |
//! | `[[ f# v# ]]*2` | `f1 v1 f2 v2` |

use std::fmt;
use std::io::Write;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};

use crate::notation::write_quoted;

/// A command and its arguments. Build one with [`request!`](crate::request), or parse one.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Request {
    /// The command's name, then its arguments.
    pub argv: Vec<Vec<u8>>,
}

/// A value that can be one argument of a request.
pub trait Argument {
    /// The bytes to send.
    fn to_bytes(&self) -> Vec<u8>;
}

macro_rules! arguments {
    ($value:ident => $argument:expr; $($kind:ty),+) => {$(
        impl Argument for $kind {
            fn to_bytes(&self) -> Vec<u8> {
                let $value = self;
                $argument
            }
        }
    )+};
}
arguments!(value => value.to_string().into_bytes(); str, String, i32, i64, u16, u32, u64, usize, f64);
arguments!(value => value.to_vec(); [u8], Vec<u8>);

impl<const N: usize> Argument for [u8; N] {
    fn to_bytes(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl<T: Argument + ?Sized> Argument for &T {
    fn to_bytes(&self) -> Vec<u8> {
        (**self).to_bytes()
    }
}

/// Builds a [`Request`] from strings, bytes and numbers: `request!["SET", key, 5]`.
#[macro_export]
macro_rules! request {
    ($($argument:expr),+ $(,)?) => {
        $crate::Request { argv: vec![$($crate::Argument::to_bytes(&$argument)),+] }
    };
}

impl Request {
    /// Adds arguments at the end.
    pub fn with(mut self, arguments: impl IntoIterator<Item = impl Argument>) -> Self {
        self.argv.extend(arguments.into_iter().map(|argument| argument.to_bytes()));
        self
    }

    /// Appends the request's RESP form to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        // Writing to a vector cannot fail.
        let _ = write!(out, "*{}\r\n", self.argv.len());
        for argument in &self.argv {
            let _ = write!(out, "${}\r\n", argument.len());
            out.extend_from_slice(argument);
            out.extend_from_slice(b"\r\n");
        }
    }
}

/// Spells the request so that parsing gives it back.
impl fmt::Display for Request {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, argument) in self.argv.iter().enumerate() {
            out.write_str(if index == 0 { "" } else { " " })?;
            let plain = (1..32).contains(&argument.len())
                && argument.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'".contains(byte))
                && !matches!(argument.as_slice(), b"[[" | [b']', b']', ..] | [b'$' | b'@', _, ..]);
            if plain {
                out.write_str(&String::from_utf8_lossy(argument))?;
            } else {
                write_quoted(out, argument)?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl FromStr for Request {
    type Err = anyhow::Error;

    fn from_str(line: &str) -> Result<Self> {
        Ok(Self { argv: split(line)?.into_iter().map(|token| token.bytes).collect() })
    }
}

/// A token of a line. Only a bare one can have a special meaning.
#[derive(Clone)]
pub(crate) struct Token {
    pub(crate) bytes: Vec<u8>,
    pub(crate) bare: bool,
}

pub(crate) fn split(line: &str) -> Result<Vec<Token>> {
    let mut tokens = Vec::new();
    let mut group_start = None;
    let mut rest = line.as_bytes().trim_ascii_start();
    while !rest.is_empty() {
        let token = next_token(&mut rest)?;
        match token.bytes.as_slice() {
            b"[[" if token.bare => group_start = Some(tokens.len()),
            [b']', b']', times @ ..] if token.bare => {
                let group = tokens.split_off(group_start.take().context("]] without [[")?);
                for number in 1..=repetitions(times)? {
                    tokens.extend(group.iter().map(|token| numbered(token, number)));
                }
            }
            _ => tokens.push(token),
        }
        rest = rest.trim_ascii_start();
    }
    ensure!(group_start.is_none(), "[[ without ]]");
    Ok(tokens)
}

fn numbered(token: &Token, number: usize) -> Token {
    let pieces: Vec<&[u8]> = token.bytes.split(|&byte| byte == b'#').collect();
    Token { bytes: pieces.join(number.to_string().as_bytes()), bare: token.bare }
}

fn repetitions(suffix: &[u8]) -> Result<usize> {
    let count = str::from_utf8(suffix)?.strip_prefix('*').and_then(|count| count.parse().ok());
    count.with_context(|| format!("expected *N, found `{}`", suffix.escape_ascii()))
}

fn until_space<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
    let end = rest.iter().position(u8::is_ascii_whitespace).unwrap_or(rest.len());
    let token;
    (token, *rest) = rest.split_at(end);
    token
}

fn next_token(rest: &mut &[u8]) -> Result<Token> {
    let &[quote @ (b'"' | b'\''), ..] = *rest else {
        return Ok(Token { bytes: until_space(rest).to_vec(), bare: true });
    };
    *rest = &rest[1..];
    let mut bytes = Vec::new();
    loop {
        let (byte, width) = match (quote, *rest) {
            (_, []) => bail!("a quote is never closed"),
            (_, &[byte, ..]) if byte == quote => break,
            (b'"', &[b'\\', b'x', high, low, ..]) => {
                (u8::from_str_radix(str::from_utf8(&[high, low])?, 16)?, 4)
            }
            (b'"', [b'\\', b'n', ..]) => (b'\n', 2),
            (b'"', [b'\\', b'r', ..]) => (b'\r', 2),
            (b'"', [b'\\', b't', ..]) => (b'\t', 2),
            (b'"', &[b'\\', byte, ..]) | (b'\'', &[b'\\', byte @ b'\'', ..]) => (byte, 2),
            (_, &[byte, ..]) => (byte, 1),
        };
        bytes.push(byte);
        *rest = &rest[width..];
    }
    match &until_space(rest)[1..] {
        [] => Ok(Token { bytes, bare: false }),
        times => Ok(Token { bytes: bytes.repeat(repetitions(times)?), bare: false }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_repetitions_expand() {
        let parsed: Request = r#"X "a\xff\n" 'it\'s "\n"' "ab"*2 [[ f# v ]]*2 """#.parse().unwrap();
        assert_eq!(
            parsed,
            request!["X", b"a\xff\n", r#"it's "\n""#, "abab", "f1", "v", "f2", "v", ""]
        );
    }

    #[test]
    fn a_printed_request_parses_back() {
        let every_byte: Vec<u8> = (0..=255).collect();
        let original = request!["X", every_byte, "[[", "]]*2", "", "x".repeat(99), "a'b", "$id"];
        assert_eq!(original.to_string().parse::<Request>().unwrap(), original);
    }
}
