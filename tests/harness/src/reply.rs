//! A reply that keeps every distinction the wire makes.
//!
//! The reader refuses any spelling but the canonical one, so two replies are equal exactly when
//! their bytes were.

use std::io::{self, BufRead, Read};

/// One RESP2 or RESP3 reply. It prints in the notation of transcripts.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    /// `+OK`
    Status(Vec<u8>),
    /// `-ERR text`
    Error(Vec<u8>),
    /// `:1`
    Integer(i64),
    /// A string with its length in front.
    Bulk(Vec<u8>),
    /// RESP2's `$-1`.
    NullBulk,
    /// RESP2's `*-1`.
    NullArray,
    /// RESP3's `_`.
    Null,
    /// A double, as the server spelt it.
    Double(Vec<u8>),
    /// `#t` or `#f`
    Boolean(bool),
    /// The digits of a big number.
    BigNumber(Vec<u8>),
    /// A verbatim string, with its format in front (`txt:`).
    Verbatim(Vec<u8>),
    /// An array.
    Array(Vec<Reply>),
    /// A set, in the order sent.
    Set(Vec<Reply>),
    /// An out-of-band message.
    Push(Vec<Reply>),
    /// Keys and values in turn, as RESP2 would send them.
    Map(Vec<Reply>),
    /// The attributes' keys and values in turn, then the reply that they describe.
    Attributed(Vec<Reply>),
    /// Never sent by a server: stands where a transcript hides a value or a connection ended.
    Note(String),
}

impl Reply {
    /// Reads one reply.
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let malformed = || {
            io::Error::new(
                io::ErrorKind::InvalidData,
                format!("not a reply: {}", line.escape_ascii()),
            )
        };
        let [kind, body @ .., b'\r', b'\n'] = line.as_slice() else { return Err(malformed()) };
        let number = || canonical_integer(body).ok_or_else(malformed);
        let length = || usize::try_from(number()?).map_err(|_| malformed());
        Ok(match (kind, body) {
            (b'+', _) => Self::Status(body.to_vec()),
            (b'-', _) => Self::Error(body.to_vec()),
            (b':', _) => Self::Integer(number()?),
            (b'$', b"-1") => Self::NullBulk,
            (b'*', b"-1") => Self::NullArray,
            (b'_', b"") => Self::Null,
            (b',', _) => Self::Double(body.to_vec()),
            (b'#', b"t" | b"f") => Self::Boolean(body == b"t"),
            (b'(', _) => Self::BigNumber(body.to_vec()),
            (b'$', _) => Self::Bulk(read_string(input, length()?)?),
            (b'=', _) => Self::Verbatim(read_string(input, length()?)?),
            (b'*', _) => Self::Array(Self::read_many(input, length()?)?),
            (b'~', _) => Self::Set(Self::read_many(input, length()?)?),
            (b'>', _) => Self::Push(Self::read_many(input, length()?)?),
            (b'%', _) => Self::Map(Self::read_many(input, length()? * 2)?),
            (b'|', _) => Self::Attributed(Self::read_many(input, length()? * 2 + 1)?),
            _ => return Err(malformed()),
        })
    }

    fn read_many(input: &mut impl BufRead, count: usize) -> io::Result<Vec<Self>> {
        (0..count).map(|_| Self::read(input)).collect()
    }

    /// Whether this is an error.
    pub fn is_error(&self) -> bool {
        matches!(self, Self::Error(_))
    }

    /// Whether this is any of the three nulls.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null | Self::NullBulk | Self::NullArray)
    }

    /// The bytes of any kind of string or error.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Status(bytes)
            | Self::Error(bytes)
            | Self::Bulk(bytes)
            | Self::Double(bytes)
            | Self::BigNumber(bytes) => Some(bytes),
            Self::Verbatim(bytes) => bytes.get("txt:".len()..),
            _ => None,
        }
    }

    /// An integer, or a string that spells one.
    pub fn as_integer(&self) -> Option<i64> {
        match self {
            Self::Integer(number) => Some(*number),
            _ => canonical_integer(self.as_bytes()?),
        }
    }

    /// The text of a string or error. Panics on anything else.
    #[track_caller]
    pub fn text(&self) -> String {
        let Some(bytes) = self.as_bytes() else { panic!("expected a string, got {self}") };
        String::from_utf8_lossy(bytes).into_owned()
    }

    /// Like [`Reply::as_integer`], but panics on anything else.
    #[track_caller]
    pub fn integer(&self) -> i64 {
        let Some(number) = self.as_integer() else { panic!("expected an integer, got {self}") };
        number
    }

    /// The elements of any aggregate; none for a scalar.
    pub fn items(&self) -> &[Self] {
        match self {
            Self::Array(items)
            | Self::Set(items)
            | Self::Push(items)
            | Self::Map(items)
            | Self::Attributed(items) => items,
            _ => &[],
        }
    }

    /// The elements of any aggregate; none for a scalar.
    pub fn items_mut(&mut self) -> &mut [Self] {
        match self {
            Self::Array(items)
            | Self::Set(items)
            | Self::Push(items)
            | Self::Map(items)
            | Self::Attributed(items) => items,
            _ => &mut [],
        }
    }

    /// The value under `name` in a map, or in the flat array that stands for one in RESP2.
    pub fn field(&self, name: &str) -> Option<&Self> {
        self.items().get(self.position_of_field(name)?)
    }

    fn position_of_field(&self, name: &str) -> Option<usize> {
        let mut keys = self.items().iter().step_by(2);
        keys.position(|key| key.as_bytes() == Some(name.as_bytes())).map(|pair| pair * 2 + 1)
    }

    /// Calls `visit` on each part that `path` selects.
    ///
    /// A path is steps joined by dots, each an index, a field's name, or `*` for every element.
    /// The empty path is the reply itself. A step that finds nothing selects nothing.
    pub fn visit(&mut self, path: &str, visit: &mut dyn FnMut(&mut Self)) {
        if path.is_empty() {
            return visit(self);
        }
        let (step, rest) = path.split_once('.').unwrap_or((path, ""));
        if step == "*" {
            return self.items_mut().iter_mut().for_each(|item| item.visit(rest, visit));
        }
        let index = step.parse().ok().or_else(|| self.position_of_field(step));
        if let Some(item) = index.and_then(|index| self.items_mut().get_mut(index)) {
            item.visit(rest, visit);
        }
    }

    /// Calls `visit` on each part that has no parts of its own.
    pub fn visit_leaves(&mut self, visit: &mut dyn FnMut(&mut Self)) {
        match self.items_mut() {
            [] => visit(self),
            items => items.iter_mut().for_each(|item| item.visit_leaves(visit)),
        }
    }

    /// Sorts the elements, keeping each run of `width` together. A map always keeps its pairs.
    pub fn sort(&mut self, width: usize) {
        let width = if matches!(self, Self::Map(_)) { 2 } else { width };
        let items = self.items_mut();
        let mut runs: Vec<&[Self]> = items.chunks(width).collect();
        runs.sort_unstable();
        let sorted = runs.concat();
        items.iter_mut().zip(sorted).for_each(|(slot, item)| *slot = item);
    }

    /// Replaces a value with the name of its type. Errors and nulls are never volatile, and stay.
    pub fn mask(&mut self) {
        let kind = match self {
            Self::Status(_) => "status",
            Self::Integer(_) | Self::Boolean(_) => "integer",
            Self::Bulk(_) | Self::Verbatim(_) | Self::Double(_) | Self::BigNumber(_) => "string",
            Self::Array(_) | Self::Set(_) | Self::Push(_) | Self::Map(_) => "aggregate",
            _ => return,
        };
        *self = Self::Note(kind.into());
    }
}

fn canonical_integer(text: &[u8]) -> Option<i64> {
    match text {
        b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => {
            str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}

fn read_string(input: &mut impl BufRead, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length.min(1 << 20) + 2);
    if input.take(length as u64 + 2).read_to_end(&mut bytes)? < length + 2 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    if !bytes.ends_with(b"\r\n") {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "a string overruns its length"));
    }
    bytes.truncate(length);
    Ok(bytes)
}

/// Any kind of string with this text. An error equals no string, so it cannot pass for a value.
impl PartialEq<&str> for Reply {
    fn eq(&self, text: &&str) -> bool {
        !self.is_error() && self.as_bytes() == Some(text.as_bytes())
    }
}

impl PartialEq<i64> for Reply {
    fn eq(&self, number: &i64) -> bool {
        *self == Self::Integer(*number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_canonical_bytes_are_read() {
        for wire in [":01\r\n", ":+1\r\n", ":-0\r\n", "+OK\n", "$1\r\nab\r\n", "*-2\r\n", "_x\r\n"]
        {
            let error = Reply::read(&mut wire.as_bytes()).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::InvalidData, "{wire:?}");
        }
    }

    #[test]
    fn a_cut_reply_is_an_early_end() {
        let wire = b"*2\r\n$2\r\nab\r\n%1\r\n:1\r\n_\r\n";
        for cut in 0..wire.len() {
            let error = Reply::read(&mut &wire[..cut]).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::UnexpectedEof);
        }
    }
}
