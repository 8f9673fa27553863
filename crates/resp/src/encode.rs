//! The encoding of a command, into any buffer.
//!
//! ```
//! let mut bytes = Vec::new();
//! ruddle_resp::encode::command(&mut bytes, ["GET", "key"]);
//! assert_eq!(bytes, b"*2\r\n$3\r\nGET\r\n$3\r\nkey\r\n");
//! ```

/// A buffer that takes encoded bytes.
pub trait Sink {
    /// Adds `bytes` to the end.
    fn put(&mut self, bytes: &[u8]);

    /// Says that a string of `len` bytes follows, so that the buffer can grow once for all of it.
    #[inline]
    fn expect_bulk(&mut self, len: usize) {
        let _ = len;
    }
}

impl Sink for Vec<u8> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }

    #[inline]
    fn expect_bulk(&mut self, len: usize) {
        self.reserve(len + BULK_FRAME_BYTES);
    }
}

/// No less than the header and the end of any string under 100 GB.
pub(crate) const BULK_FRAME_BYTES: usize = 16;

/// A command: an array of strings.
#[inline]
pub fn command(
    sink: &mut impl Sink,
    arguments: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
) {
    let arguments = arguments.into_iter();
    array_header(sink, arguments.len());
    arguments.for_each(|argument| bulk(sink, argument.as_ref()));
}

/// The start of a command, which `count` strings must follow.
#[inline]
pub fn array_header(sink: &mut impl Sink, count: usize) {
    header(sink, b'*', count);
}

/// One string.
#[inline]
pub fn bulk(sink: &mut impl Sink, value: &[u8]) {
    // One reservation, or the two bytes after a large value would double the buffer.
    sink.expect_bulk(value.len());
    bulk_header(sink, value.len());
    sink.put(value);
    bulk_end(sink);
}

/// The start of a string, which `len` bytes and [`bulk_end`] must follow.
#[inline]
pub fn bulk_header(sink: &mut impl Sink, len: usize) {
    header(sink, b'$', len);
}

/// The end of a string.
#[inline]
pub fn bulk_end(sink: &mut impl Sink) {
    sink.put(b"\r\n");
}

/// The number of bytes that [`command`] writes.
pub fn command_len(arguments: &[impl AsRef<[u8]>]) -> usize {
    let strings = arguments.iter().map(|argument| bulk_len(argument.as_ref().len()));
    header_len(arguments.len()) + strings.sum::<usize>()
}

/// The number of bytes that [`bulk`] writes for a string of `len` bytes.
pub fn bulk_len(len: usize) -> usize {
    header_len(len) + len + 2
}

pub(crate) fn header_len(number: usize) -> usize {
    4 + number.max(1).ilog10() as usize
}

#[inline(always)]
pub(crate) fn header(sink: &mut impl Sink, kind: u8, number: usize) {
    let digit = |value: usize| b'0' + value as u8;
    match number {
        0..10 => sink.put(&[kind, digit(number), b'\r', b'\n']),
        10..100 => sink.put(&[kind, digit(number / 10), digit(number % 10), b'\r', b'\n']),
        _ => long_header(sink, kind, number),
    }
}

#[inline(never)]
pub(crate) fn long_header(sink: &mut impl Sink, kind: u8, number: impl itoa::Integer) {
    sink.put(&[kind]);
    sink.put(itoa::Buffer::new().format(number).as_bytes());
    sink.put(b"\r\n");
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_length_of_a_command_is_known_without_writing_it() {
        for len in [0, 9, 10, 99, 100, 1000] {
            let (arguments, mut bytes) = (vec![vec![0; len]; len], Vec::new());
            super::command(&mut bytes, &arguments);
            assert_eq!(super::command_len(&arguments), bytes.len());
        }
    }
}
