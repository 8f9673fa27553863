//! Encodes replies and requests.
//!
//! ```text
//! | chunks: shared values and earlier output, usually absent | tail: one growing buffer |
//! ```
//!
//! Small replies only ever touch the tail. A large shared value seals the tail into a chunk and
//! follows it by reference, so that it reaches a vectored write without being copied.

use std::io::IoSlice;
use std::mem;

use bytes::{Buf, Bytes};

use crate::Value;
use crate::chunks::Chunks;
use crate::{Protocol, format_double};

/// Below this size a copy costs less than a chunk and its entry in a vectored write.
const SHARE_MIN_BYTES: usize = 4096;

/// A backlog built by [`Writer::append`] is kept in pieces of about this size, so that it is never
/// moved as it grows and is freed as it drains.
const BACKLOG_PIECE_BYTES: usize = 64 * 1024;

/// A buffer of encoded output. Callers state meanings (a map, a double, a null) and the writer
/// picks the form for its [`Protocol`]. It is drained through [`Buf`].
#[derive(Clone, Debug, Default)]
pub struct Writer {
    tail: Vec<u8>,
    /// Never `Some` and empty.
    chunks: Option<Box<Chunks>>,
    protocol: Protocol,
}

/// The place of an aggregate's header, whose length is not known yet. See [`Writer::defer`].
#[derive(Debug)]
#[must_use = "the aggregate has no header until it is finished"]
pub struct Deferred(usize);

/// A position to return to with [`Writer::rollback`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark(usize);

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
            Err(_) => self.long_header(b':', value),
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
        let value = value.as_ref();
        // One reservation, or the two bytes after a large value would double the buffer.
        self.tail.reserve(value.len() + 16);
        self.header(b'$', value.len());
        self.raw(value);
        self.raw(b"\r\n");
    }

    /// A binary-safe string that is kept by reference if it is large.
    pub fn bulk_shared(&mut self, value: Bytes) {
        self.header(b'$', value.len());
        self.raw_shared(value);
        self.raw(b"\r\n");
    }

    /// The decimal digits of `value` as a string.
    #[inline]
    pub fn bulk_integer(&mut self, value: i64) {
        self.bulk(itoa::Buffer::new().format(value));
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
        let text = format_double(value);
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
        self.array(arguments.len());
        for argument in arguments {
            self.bulk(argument);
        }
    }

    /// Bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
    }

    /// Bytes that are already encoded, kept by reference if they are many.
    pub fn raw_shared(&mut self, bytes: Bytes) {
        if bytes.len() < SHARE_MIN_BYTES {
            self.raw(&bytes);
        } else {
            self.seal().push(bytes);
        }
    }

    #[inline(always)]
    fn header(&mut self, kind: u8, number: usize) {
        let digit = |value: usize| b'0' + value as u8;
        match number {
            0..10 => self.raw(&[kind, digit(number), b'\r', b'\n']),
            10..100 => self.raw(&[kind, digit(number / 10), digit(number % 10), b'\r', b'\n']),
            _ => self.long_header(kind, number),
        }
    }

    #[inline(never)]
    fn long_header(&mut self, kind: u8, number: impl itoa::Integer) {
        self.tail.push(kind);
        self.raw(itoa::Buffer::new().format(number).as_bytes());
        self.raw(b"\r\n");
    }

    #[inline]
    fn line(&mut self, kind: u8, text: &[u8]) {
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
        self.insert_header(deferred, |writer| writer.array(len));
    }

    /// Ends a deferred aggregate as a map.
    pub fn finish_map(&mut self, deferred: Deferred, pairs: usize) {
        self.insert_header(deferred, |writer| writer.map(pairs));
    }

    /// Ends a deferred aggregate as a set.
    pub fn finish_set(&mut self, deferred: Deferred, len: usize) {
        self.insert_header(deferred, |writer| writer.set(len));
    }

    fn insert_header(&mut self, Deferred(at): Deferred, write: impl FnOnce(&mut Self)) {
        let (sealed, end) = (self.sealed_len(), self.tail.len());
        write(self);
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

/// The buffer.
impl Writer {
    /// An empty writer. It allocates on its first use.
    pub const fn new(protocol: Protocol) -> Self {
        Self { tail: Vec::new(), chunks: None, protocol }
    }

    /// The protocol that values are written in.
    #[inline]
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Changes the protocol for what is written from now on.
    #[inline]
    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// The number of bytes written and not yet drained.
    #[inline]
    pub fn len(&self) -> usize {
        self.sealed_len() + self.tail.len()
    }

    /// Whether there is nothing to drain.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.tail.is_empty() && self.chunks.is_none()
    }

    /// The bytes of memory held, spare room and shared values included.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.sealed_len() + self.tail.capacity()
    }

    /// Discards the content and keeps the buffer for reuse.
    #[inline]
    pub fn clear(&mut self) {
        self.tail.clear();
        self.chunks = None;
    }

    /// The present position. It holds until something is drained or an aggregate that was deferred
    /// before it is finished.
    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(self.len())
    }

    /// Discards everything written since `mark`.
    pub fn rollback(&mut self, Mark(at): Mark) {
        self.tail.truncate(at.saturating_sub(self.sealed_len()));
        if at == 0 {
            self.chunks = None;
        } else if let Some(chunks) = &mut self.chunks {
            chunks.split_off(at);
        }
    }

    /// Moves the content of `other` to the end of this writer. Each keeps its protocol.
    pub fn append(&mut self, other: &mut Self) {
        if let Some(chunks) = other.chunks.take() {
            self.seal().append(*chunks);
        }
        if other.tail.len() >= BACKLOG_PIECE_BYTES {
            self.seal().push(mem::take(&mut other.tail).into());
            return;
        }
        if !self.tail.is_empty() && self.tail.len() + other.tail.len() > BACKLOG_PIECE_BYTES {
            self.seal();
        }
        self.raw(&other.tail);
        other.tail.clear();
    }

    /// The whole content as one slice, which copies any shared values.
    #[inline]
    pub fn contiguous(&mut self) -> &[u8] {
        if self.chunks.is_some() {
            self.join_chunks();
        }
        &self.tail
    }

    #[inline(never)]
    fn join_chunks(&mut self) {
        if let Some(chunks) = self.chunks.take() {
            let mut whole = Vec::with_capacity(chunks.len() + self.tail.len());
            chunks.iter().for_each(|piece| whole.extend_from_slice(piece));
            whole.extend_from_slice(&self.tail);
            self.tail = whole;
        }
    }

    #[inline]
    fn sealed_len(&self) -> usize {
        self.chunks.as_ref().map_or(0, |chunks| chunks.len())
    }

    /// Moves the tail to the chunks. If that may leave them empty, the caller must add to them.
    fn seal(&mut self) -> &mut Chunks {
        let piece = if self.tail.len() < self.tail.capacity() / 2 {
            let copy = Bytes::copy_from_slice(&self.tail);
            self.tail.clear();
            copy
        } else {
            mem::take(&mut self.tail).into()
        };
        let chunks = self.chunks.get_or_insert_default();
        chunks.push(piece);
        chunks
    }
}

impl Buf for Writer {
    #[inline]
    fn remaining(&self) -> usize {
        self.len()
    }

    #[inline]
    fn chunk(&self) -> &[u8] {
        self.chunks.as_ref().and_then(|chunks| chunks.iter().next()).unwrap_or(&self.tail)
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let sealed = self.chunks.iter().flat_map(|chunks| chunks.iter());
        let pieces = sealed.chain(Some(&self.tail[..]).filter(|tail| !tail.is_empty()));
        let mut filled = 0;
        for (slice, piece) in slices.iter_mut().zip(pieces) {
            *slice = IoSlice::new(piece);
            filled += 1;
        }
        filled
    }

    #[inline]
    fn advance(&mut self, mut count: usize) {
        if let Some(chunks) = &mut self.chunks {
            count = chunks.advance(count);
            if chunks.len() == 0 {
                self.chunks = None;
            }
        }
        assert!(count <= self.tail.len(), "advanced past the end of the writer");
        if count == self.tail.len() {
            self.tail.clear();
        } else if count > 0 {
            self.seal().advance(count);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(protocol: Protocol, write: fn(&mut Writer)) -> String {
        let mut writer = Writer::new(protocol);
        write(&mut writer);
        String::from_utf8_lossy(writer.contiguous()).replace("\r\n", ";")
    }

    #[test]
    fn meanings_take_the_form_of_the_protocol() {
        type Case = (fn(&mut Writer), &'static str, &'static str);
        let cases: [Case; 14] = [
            (|w| w.error("ERR a\r\nb"), "-ERR a  b;", "-ERR a  b;"),
            (|w| w.integer(i64::MIN), ":-9223372036854775808;", ":-9223372036854775808;"),
            (
                |w| [9, 10, 99, 100].into_iter().for_each(|n| w.integer(n)),
                ":9;:10;:99;:100;",
                ":9;:10;:99;:100;",
            ),
            (|w| w.bulk_integer(-12), "$3;-12;", "$3;-12;"),
            (|w| w.null(), "$-1;", "_;"),
            (|w| w.null_array(), "*-1;", "_;"),
            (|w| w.double(1.5), "$3;1.5;", ",1.5;"),
            (|w| w.boolean(true), ":1;", "#t;"),
            (|w| w.big_number("12"), "$2;12;", "(12;"),
            (|w| w.verbatim("hi"), "$2;hi;", "=6;txt:hi;"),
            (|w| w.map(6), "*12;", "%6;"),
            (|w| w.set(1), "*1;", "~1;"),
            (|w| w.push(3), "*3;", ">3;"),
            (|w| w.command(&["GET", ""]), "*2;$3;GET;$0;;", "*2;$3;GET;$0;;"),
        ];
        for (write, resp2, resp3) in cases {
            assert_eq!(encoded(Protocol::Resp2, write), resp2);
            assert_eq!(encoded(Protocol::Resp3, write), resp3);
        }
    }

    #[test]
    fn a_large_shared_value_is_not_copied() {
        let value = Bytes::from(vec![7; 100_000]);
        let mut writer = Writer::default();
        writer.bulk_shared(value.clone());
        let mut slices = [IoSlice::new(&[]); 4];
        assert_eq!(writer.chunks_vectored(&mut slices), 3);
        assert_eq!(slices[1].as_ptr(), value.as_ptr());
    }

    fn write_randomly(
        rng: &mut fastrand::Rng,
        writer: &mut Writer,
        model: &mut Vec<u8>,
        depth: u32,
    ) {
        for _ in 0..rng.usize(..4) {
            let bytes = vec![rng.u8(..); [0, 3, 5000, 70_000][rng.usize(..4)]];
            let start = model.len();
            match rng.usize(..if depth < 3 { 5 } else { 2 }) {
                0 => {
                    writer.raw(&bytes);
                    model.extend(bytes);
                }
                1 => {
                    model.extend(&bytes);
                    writer.raw_shared(bytes.into());
                }
                2 => {
                    let deferred = writer.defer();
                    write_randomly(rng, writer, model, depth + 1);
                    writer.finish_array(deferred, 123);
                    model.splice(start..start, *b"*123\r\n");
                }
                3 => {
                    let mark = writer.mark();
                    write_randomly(rng, writer, model, depth + 1);
                    writer.rollback(mark);
                    model.truncate(start);
                }
                _ => {
                    let (mut other, mut content) = (Writer::default(), Vec::new());
                    write_randomly(rng, &mut other, &mut content, depth + 1);
                    writer.append(&mut other);
                    assert!(other.is_empty());
                    model.extend(content);
                }
            }
            assert_eq!((writer.len(), writer.is_empty()), (model.len(), model.is_empty()));
        }
    }

    #[test]
    fn behaves_like_a_vector_of_bytes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut writer, mut model) = (Writer::default(), Vec::new());
        for _ in 0..500 {
            write_randomly(&mut rng, &mut writer, &mut model, 0);
            assert!(writer.clone().contiguous() == model);
            let count = if rng.bool() { model.len() } else { rng.usize(..=model.len()) };
            assert!(writer.copy_to_bytes(count) == model[..count]);
            model.drain(..count);
        }
    }
}
