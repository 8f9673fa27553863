//! Encodes replies and requests.
//!
//! ```text
//! | chunks: shared values and earlier output, usually absent | tail: one growing buffer |
//! ```
//!
//! Small replies only ever touch the tail. A large shared value seals the tail into a chunk and
//! follows it by reference, so that it reaches a vectored write without being copied.

mod buffer;
mod limit;
mod short;
#[cfg(test)]
mod tests;

use bytes::Bytes;

pub use self::limit::Overflow;
use crate::Value;
use crate::chunks::Chunks;
use crate::digits;
use crate::encode::{self, BULK_FRAME_BYTES, Sink};
use crate::{Protocol, format_double};

/// Below this size a copy costs less than a chunk and its entry in a vectored write.
const SHARE_MIN_BYTES: usize = 4096;

/// A buffer of encoded output. Callers state meanings (a map, a double, a null) and the writer
/// picks the form for its [`Protocol`]. It is drained through [`Buf`](bytes::Buf).
#[derive(Clone, Debug)]
pub struct Writer {
    tail: Vec<u8>,
    /// Never `Some` and empty.
    chunks: Option<Box<Chunks>>,
    protocol: Protocol,
    is_limited: bool,
    /// `usize::MAX` unless `is_limited`.
    limit_bytes: usize,
    overflow: Option<Overflow>,
}

impl Default for Writer {
    #[inline]
    fn default() -> Self {
        Self::new(Protocol::default())
    }
}

impl Sink for Writer {
    #[inline(always)]
    fn put(&mut self, bytes: &[u8]) {
        self.raw(bytes);
    }

    #[inline(always)]
    fn expect_bulk(&mut self, len: usize) {
        if !self.has_spare(len + BULK_FRAME_BYTES) {
            self.reserve(encode::bulk_len(len));
        }
    }
}

/// The place of an aggregate's header, whose length is not known yet. See [`Writer::defer`].
#[derive(Debug)]
#[must_use = "the aggregate has no header until it is finished"]
pub struct Deferred(usize);

/// A position to return to with [`Writer::rollback`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    at: usize,
    overflow: Option<Overflow>,
}

/// Values.
impl Writer {
    /// Any [`Value`], in this writer's protocol. RESP2 has no attributes, so they are left out.
    pub fn value(&mut self, value: &Value) {
        let items =
            |writer: &mut Self, items: &[Value]| items.iter().for_each(|it| writer.value(it));
        let pairs = |writer: &mut Self, pairs: &[(Value, Value)]| {
            pairs.iter().flat_map(|(key, value)| [key, value]).for_each(|it| writer.value(it));
        };
        match value {
            Value::Status(text) => self.status(text),
            Value::Error(text) => self.error(text),
            Value::Integer(number) => self.integer(*number),
            Value::Bulk(bytes) => self.bulk(bytes),
            Value::Null => self.null(),
            Value::NullArray => self.null_array(),
            Value::Double(number) => self.double(*number),
            Value::Boolean(truth) => self.boolean(*truth),
            Value::BigNumber(digits) => self.big_number(digits),
            Value::Verbatim { format, text } => self.verbatim_as(*format, text),
            Value::Array(elements) => {
                self.array(elements.len());
                items(self, elements);
            }
            Value::Set(members) => {
                self.set(members.len());
                items(self, members);
            }
            Value::Push(elements) => {
                self.push(elements.len());
                items(self, elements);
            }
            Value::Map(entries) => {
                self.map(entries.len());
                pairs(self, entries);
            }
            Value::Attributed { attributes, value } => {
                if self.protocol() == Protocol::Resp3 {
                    self.attribute(attributes.len());
                    pairs(self, attributes);
                }
                self.value(value);
            }
        }
    }

    /// `+OK`.
    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A simple string. Line breaks in `text` become spaces.
    #[inline]
    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// An error; `text` starts with its code, as in `ERR syntax error`. Line breaks become spaces.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    /// An integer.
    #[inline]
    pub fn integer(&mut self, value: i64) {
        match usize::try_from(value) {
            Ok(count) => self.header(b':', count),
            Err(_) => encode::long_header(self, b':', value),
        }
    }

    /// An integer that counts something.
    #[inline]
    pub fn count(&mut self, count: usize) {
        self.header(b':', count);
    }

    /// A binary-safe string.
    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        self.bulk_bytes(value.as_ref());
    }

    #[inline]
    fn bulk_bytes(&mut self, value: &[u8]) {
        if value.len() <= short::MOST_BYTES && self.has_spare(short::ROOM_BYTES) {
            short::bulk(&mut self.tail, value);
        } else {
            self.long_bulk(value);
        }
    }

    #[inline(never)]
    fn long_bulk(&mut self, value: &[u8]) {
        if self.has_spare(value.len() + BULK_FRAME_BYTES) {
            encode::bulk(&mut self.tail, value);
        } else {
            encode::bulk(self, value);
        }
    }

    /// A binary-safe string that is kept by reference if it is large.
    pub fn bulk_shared(&mut self, value: Bytes) {
        encode::bulk_header(self, value.len());
        self.raw_shared(value);
        encode::bulk_end(self);
    }

    /// The decimal digits of `value` as a string.
    #[inline]
    pub fn bulk_integer(&mut self, value: i64) {
        if self.has_spare(digits::BULK_ROOM) {
            digits::push_bulk(&mut self.tail, value);
        } else {
            self.long_bulk(itoa::Buffer::new().format(value).as_bytes());
        }
    }

    /// A string, or [`null`](Self::null) for `None`.
    #[inline]
    pub fn bulk_or_null(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    /// The absence of a string.
    #[inline]
    pub fn null(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.raw(b"$-1\r\n"),
            Protocol::Resp3 => self.raw(b"_\r\n"),
        }
    }

    /// The absence of an aggregate.
    #[inline]
    pub fn null_array(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.raw(b"*-1\r\n"),
            Protocol::Resp3 => self.raw(b"_\r\n"),
        }
    }

    /// A double as [`format_double`] prints it; a string in RESP2.
    pub fn double(&mut self, value: f64) {
        // Scores are often whole. The comparison of bits leaves out -0.
        let whole = value as i64;
        if self.protocol == Protocol::Resp2
            && whole.unsigned_abs() < 1 << 53
            && (whole as f64).to_bits() == value.to_bits()
        {
            return self.bulk_integer(whole);
        }
        self.double_text(format_double(value));
    }

    /// A double of any precision, given as its digits; a string in RESP2.
    #[inline]
    pub fn double_text(&mut self, text: impl AsRef<[u8]>) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => self.line(b',', text.as_ref()),
        }
    }

    /// A boolean; 1 or 0 in RESP2.
    #[inline]
    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.count(usize::from(value)),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    /// An integer of any size, given as digits; a string in RESP2.
    pub fn big_number(&mut self, digits: impl AsRef<[u8]>) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(digits),
            Protocol::Resp3 => self.line(b'(', digits.as_ref()),
        }
    }

    /// Plain text meant to be shown unquoted; a string in RESP2.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim_as(*b"txt", text);
    }

    /// Like [`verbatim`](Self::verbatim), in another format such as `mkd`.
    pub fn verbatim_as(&mut self, format: [u8; 3], text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if self.protocol == Protocol::Resp2 {
            return self.bulk(text);
        }
        self.header(b'=', text.len() + 4);
        self.raw(&format);
        self.raw(b":");
        self.raw(text);
        self.raw(b"\r\n");
    }

    /// A request: an array of strings.
    pub fn command(&mut self, arguments: &[impl AsRef<[u8]>]) {
        encode::command(self, arguments);
    }

    /// Bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        if self.has_spare(bytes.len()) {
            self.tail.extend_from_slice(bytes);
        } else {
            self.raw_growing(bytes);
        }
    }

    #[cold]
    #[inline(never)]
    fn raw_growing(&mut self, bytes: &[u8]) {
        if self.reserve(bytes.len()) {
            self.tail.extend_from_slice(bytes);
        }
    }

    /// Bytes that are already encoded, kept by reference if they are many.
    pub fn raw_shared(&mut self, bytes: Bytes) {
        if bytes.len() < SHARE_MIN_BYTES {
            self.raw(&bytes);
        } else if self.admit(bytes.len()) {
            self.seal().push(bytes);
        }
    }

    #[inline(always)]
    fn header(&mut self, kind: u8, number: usize) {
        encode::header(self, kind, number);
    }

    #[inline]
    fn line(&mut self, kind: u8, text: &[u8]) {
        if !self.reserve(text.len() + 3) {
            return;
        }
        self.tail.push(kind);
        let unbroken = |&byte: &u8| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
        self.tail.extend(text.iter().map(unbroken));
        self.raw(b"\r\n");
    }
}

/// Aggregates. Each header must be followed by as many values as it announces.
impl Writer {
    /// The header of an array.
    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    /// The header of a map; a flat array of keys and values in RESP2.
    #[inline]
    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(pairs * 2),
            Protocol::Resp3 => self.header(b'%', pairs),
        }
    }

    /// The header of a set; an array in RESP2.
    #[inline]
    pub fn set(&mut self, len: usize) {
        self.header(if self.protocol == Protocol::Resp3 { b'~' } else { b'*' }, len);
    }

    /// The header of a message that answers no request; an array in RESP2.
    #[inline]
    pub fn push(&mut self, len: usize) {
        self.header(if self.protocol == Protocol::Resp3 { b'>' } else { b'*' }, len);
    }

    /// The header of a map that annotates the value after it. RESP2 has no such thing, so only
    /// write it in RESP3.
    pub fn attribute(&mut self, pairs: usize) {
        self.header(b'|', pairs);
    }

    /// Starts an aggregate whose length will be given after its elements. Nested ones must be
    /// finished from the inside out, and nothing may be drained in between.
    #[inline]
    pub fn defer(&mut self) -> Deferred {
        Deferred(self.len())
    }

    /// Ends a deferred aggregate as an array.
    pub fn finish_array(&mut self, deferred: Deferred, len: usize) {
        self.insert_header(deferred, len, Self::array);
    }

    /// Ends a deferred aggregate as a map.
    pub fn finish_map(&mut self, deferred: Deferred, pairs: usize) {
        self.insert_header(deferred, pairs, Self::map);
    }

    /// Ends a deferred aggregate as a set.
    pub fn finish_set(&mut self, deferred: Deferred, len: usize) {
        self.insert_header(deferred, len, Self::set);
    }

    fn insert_header(&mut self, Deferred(at): Deferred, len: usize, write: fn(&mut Self, usize)) {
        // Reserved first, since growing can seal the tail. A map counts double in RESP2.
        if !self.reserve(encode::header_len(2 * len)) {
            return;
        }
        let (sealed, end) = (self.sealed_len(), self.tail.len());
        write(self, len);
        match &mut self.chunks {
            Some(chunks) if at < sealed => {
                let elements = chunks.split_off(at);
                chunks.push(Bytes::copy_from_slice(&self.tail[end..]));
                chunks.append(elements);
                self.tail.truncate(end);
            }
            _ => {
                let header_len = self.tail.len() - end;
                self.tail[at - sealed..].rotate_right(header_len);
            }
        }
    }
}
