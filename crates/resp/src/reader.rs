//! Reads requests as owned lists of arguments.

use std::ops::Range;

use crate::{ProtocolError, RequestLimits, RequestParser};

/// Turns a stream of bytes into requests, in RESP or inline. It copies each argument;
/// [`RequestParser`] does not.
///
/// ```
/// use ruddle_resp::RequestReader;
///
/// let mut reader = RequestReader::new();
/// reader.feed(b"*2\r\n$3\r\nGET\r\n$3\r\nk");
/// assert_eq!(reader.read()?, None);
///
/// reader.feed(b"ey\r\nPING\r\n");
/// assert_eq!(reader.read()?.unwrap(), [b"GET", b"key"]);
/// assert_eq!(reader.read()?.unwrap(), [b"PING"]);
/// assert_eq!(reader.read()?, None);
/// # Ok::<(), ruddle_resp::ProtocolError>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct RequestReader {
    buffer: Vec<u8>,
    /// The start of the next request in `buffer`.
    start: usize,
    parser: RequestParser,
    limits: RequestLimits,
}

impl RequestReader {
    /// A reader under Redis's default limits.
    pub fn new() -> Self {
        Self::default()
    }

    /// Changes the limits for what has not been read yet.
    pub fn set_limits(&mut self, limits: RequestLimits) {
        self.limits = limits;
    }

    /// Adds the next bytes of the stream.
    pub fn feed(&mut self, bytes: &[u8]) {
        if self.start >= self.unread_bytes() {
            self.buffer.drain(..std::mem::take(&mut self.start));
        }
        self.buffer.extend_from_slice(bytes);
    }

    /// The arguments of the next request, of which there is at least one, or `None` until more bytes
    /// are fed. After an error a server replies with it and closes the connection.
    pub fn read(&mut self) -> Result<Option<Vec<Vec<u8>>>, ProtocolError> {
        let mut places: Vec<Range<usize>> = Vec::new();
        while places.is_empty() {
            match self.parser.parse(&mut self.buffer, self.start, &self.limits, &mut places)? {
                Some(end) => self.start = end,
                None => return Ok(None),
            }
        }
        Ok(Some(places.into_iter().map(|place| self.buffer[place].to_vec()).collect()))
    }

    /// The bytes that were fed and are in no request yet. The limits do not bound their sum.
    pub fn unread_bytes(&self) -> usize {
        self.buffer.len() - self.start
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_skips_empty_requests_and_stops_at_an_error() {
        let (mut reader, mut requests) = (RequestReader::new(), Vec::new());
        for byte in b"\r\n*0\r\nGET 'a b'\n*1\r\n$4\r\nPING\r\n*x" {
            reader.feed(&[*byte]);
            requests.extend(reader.read().unwrap().map(|request| request.join(&b'|')));
        }
        assert_eq!(requests, [&b"GET|a b"[..], b"PING"]);
        reader.feed(b"\r\n");
        assert_eq!((reader.read(), reader.unread_bytes()), (Err(ProtocolError::InvalidCount), 4));
    }
}
