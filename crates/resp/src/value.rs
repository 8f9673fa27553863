//! Replies as owned trees, and a reader that builds them from a stream.

use crate::{ReplyError, Token, Tokens};

/// Dropping, comparing or printing a tree recurses, so its depth has to be bounded.
const MAX_DEPTH: usize = 1024;

/// A whole reply.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// A simple string.
    Status(Vec<u8>),
    /// A simple or bulk error, starting with its code.
    Error(Vec<u8>),
    /// An integer.
    Integer(i64),
    /// A binary-safe string.
    Bulk(Vec<u8>),
    /// RESP3's null, or RESP2's null string.
    Null,
    /// RESP2's null array.
    NullArray,
    /// A double.
    Double(f64),
    /// A boolean.
    Boolean(bool),
    /// The digits of an integer of any size.
    BigNumber(Vec<u8>),
    /// Text meant to be shown unquoted.
    Verbatim {
        /// `txt` or `mkd`.
        format: [u8; 3],
        /// The text itself.
        text: Vec<u8>,
    },
    /// An array.
    Array(Vec<Value>),
    /// A map, in the order it was sent.
    Map(Vec<(Value, Value)>),
    /// A set, in the order it was sent.
    Set(Vec<Value>),
    /// A message that answers no request.
    Push(Vec<Value>),
    /// A value with annotations.
    Attributed {
        /// The annotations.
        attributes: Vec<(Value, Value)>,
        /// What they annotate.
        value: Box<Value>,
    },
}

impl Value {
    /// The bytes of a simple, bulk or verbatim string.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Status(text) | Self::Bulk(text) | Self::Verbatim { text, .. } => Some(text),
            _ => None,
        }
    }

    /// The text of a simple, bulk or verbatim string that is UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        str::from_utf8(self.as_bytes()?).ok()
    }

    /// The value of an integer.
    pub fn as_integer(&self) -> Option<i64> {
        match self {
            Self::Integer(value) => Some(*value),
            _ => None,
        }
    }

    /// The elements of an array, a set or a push.
    pub fn as_slice(&self) -> Option<&[Value]> {
        match self {
            Self::Array(elements) | Self::Set(elements) | Self::Push(elements) => Some(elements),
            _ => None,
        }
    }

    /// Whether this is any of the nulls.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null | Self::NullArray)
    }
}

/// Builds [`Value`]s from bytes that arrive in pieces of any size.
#[derive(Debug, Default)]
pub struct ReplyReader {
    buffer: Vec<u8>,
    /// Where the next token starts in `buffer`.
    start: usize,
    /// Bytes after `start` that are known to hold no end of line.
    searched: usize,
    /// The aggregates under construction, outermost first.
    open: Vec<Aggregate>,
}

#[derive(Debug)]
struct Aggregate {
    len: usize,
    elements: Vec<Value>,
    build: fn(Vec<Value>) -> Value,
}

impl ReplyReader {
    /// A reader at the start of a stream.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds received bytes.
    pub fn feed(&mut self, bytes: &[u8]) {
        if self.start >= self.buffer.len() / 2 {
            self.buffer.drain(..self.start);
            self.start = 0;
        }
        self.buffer.extend_from_slice(bytes);
    }

    /// The next whole reply, or `None` until more bytes are fed.
    pub fn read(&mut self) -> Result<Option<Value>, ReplyError> {
        loop {
            let unread = &self.buffer[self.start..];
            if self.searched > 0 && memchr::memchr(b'\n', &unread[self.searched..]).is_none() {
                self.searched = unread.len();
                return Ok(None);
            }
            let mut tokens = Tokens::new(unread);
            let Some(token) = tokens.read()? else {
                self.searched = memchr::memchr(b'\n', unread).unwrap_or(unread.len());
                return Ok(None);
            };
            (self.start, self.searched) = (self.buffer.len() - tokens.rest().len(), 0);

            let mut finished = begin(token, &mut self.open);
            if self.open.len() > MAX_DEPTH {
                return Err(ReplyError::TooDeep);
            }
            while let Some(value) = finished {
                let Some(parent) = self.open.last_mut() else { return Ok(Some(value)) };
                parent.elements.push(value);
                let full = self.open.pop_if(|parent| parent.elements.len() == parent.len);
                finished = full.map(|parent| (parent.build)(parent.elements));
            }
        }
    }

    /// The bytes that have been fed and not yet read.
    pub fn unread(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// Drops the first `count` [`unread`](Self::unread) bytes, for a stream that mixes replies with
    /// other data, as replication does.
    ///
    /// # Panics
    ///
    /// If there are fewer.
    pub fn consume(&mut self, count: usize) {
        assert!(count <= self.unread().len(), "consumed more than was fed");
        (self.start, self.searched) = (self.start + count, 0);
    }
}

/// Returns the value that `token` is by itself, or opens the aggregate that it starts.
fn begin(token: Token<'_>, open: &mut Vec<Aggregate>) -> Option<Value> {
    let build: fn(Vec<Value>) -> Value = match token {
        Token::Status(text) => return Some(Value::Status(text.to_vec())),
        Token::Error(text) => return Some(Value::Error(text.to_vec())),
        Token::Integer(value) => return Some(Value::Integer(value)),
        Token::Bulk(bytes) => return Some(Value::Bulk(bytes.to_vec())),
        Token::Null | Token::NullBulk => return Some(Value::Null),
        Token::NullArray => return Some(Value::NullArray),
        Token::Double(value) => return Some(Value::Double(value)),
        Token::Boolean(value) => return Some(Value::Boolean(value)),
        Token::BigNumber(digits) => return Some(Value::BigNumber(digits.to_vec())),
        Token::Verbatim { format, text } => {
            return Some(Value::Verbatim { format, text: text.to_vec() });
        }
        Token::Array(_) => Value::Array,
        Token::Set(_) => Value::Set,
        Token::Push(_) => Value::Push,
        Token::Map(_) => |elements| Value::Map(pairs(elements)),
        Token::Attribute(_) => |mut elements| {
            let value = Box::new(elements.pop().unwrap_or(Value::Null));
            Value::Attributed { attributes: pairs(elements), value }
        },
    };
    if token.children() == 0 {
        return Some(build(Vec::new()));
    }
    open.push(Aggregate { len: token.children(), elements: Vec::new(), build });
    None
}

fn pairs(elements: Vec<Value>) -> Vec<(Value, Value)> {
    let mut elements = elements.into_iter();
    std::iter::from_fn(|| elements.next().zip(elements.next())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_may_be_cut_anywhere() {
        let stream = "*3;$2;\r\n;*0;%1;+k;~1;,-inf;|1;#t;(12;=5;txt:a;>2;$-1;*-1;!1;E;:-3;";
        let expected = [
            Value::Array(vec![
                Value::Bulk(b"\r\n".into()),
                Value::Array(vec![]),
                Value::Map(vec![(
                    Value::Status(b"k".into()),
                    Value::Set(vec![Value::Double(f64::NEG_INFINITY)]),
                )]),
            ]),
            Value::Attributed {
                attributes: vec![(Value::Boolean(true), Value::BigNumber(b"12".into()))],
                value: Box::new(Value::Verbatim { format: *b"txt", text: b"a".into() }),
            },
            Value::Push(vec![Value::Null, Value::NullArray]),
            Value::Error(b"E".into()),
            Value::Integer(-3),
        ];
        for piece_len in 1..100 {
            let (mut reader, mut values) = (ReplyReader::new(), Vec::new());
            for piece in stream.replace(';', "\r\n").as_bytes().chunks(piece_len) {
                reader.feed(piece);
                values.extend(std::iter::from_fn(|| reader.read().unwrap()));
            }
            assert_eq!(values, expected);
        }
    }

    #[test]
    fn declared_sizes_and_depth_are_harmless() {
        let mut reader = ReplyReader::new();
        reader.feed(b"%18446744073709551615\r\n$18446744073709551615\r\n");
        assert_eq!(reader.read(), Ok(None));

        let mut reader = ReplyReader::new();
        reader.feed(&b"*1\r\n".repeat(100_000));
        assert_eq!(reader.read(), Err(ReplyError::TooDeep));
    }
}
