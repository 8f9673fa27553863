//! Large arguments, each gathered in an allocation of its own that can become a stored value.
//!
//! When a [`RequestParser`] stops inside a large argument, that argument is *detached*: the request
//! keeps an empty string in its place, and its bytes go to a buffer of exactly the declared size.
//!
//! ```text
//! on the wire:    *3 $3 SET $1 k $500000000 <bytes> \r\n
//! in the buffer:  *3 $3 SET $1 k $0                 \r\n
//! ```
//!
//! That buffer grows sixteenfold up to the declared size. So little is ever copied, and a length that
//! lies reserves no more address space than sixteen times what was sent, or 256 KB.

use std::collections::TryReserveError;
use std::sync::Arc;

use bytes::Bytes;

use crate::{RequestParser, Writer, encode};

/// From this length an argument is worth an allocation of its own.
pub const LARGE_ARGUMENT_BYTES: usize = 64 * 1024;

/// What stands in a request for a detached argument, up to the place of its bytes.
const DETACHED_HEADER: &[u8] = b"$0\r\n";

const FIRST_ROOM_BYTES: usize = 256 * 1024;
const GROWTH: usize = 16;

/// The detached arguments of the requests in one buffer. An argument's *place* is where its empty
/// stand-in is in that buffer, as the parser reports it.
#[derive(Debug, Default)]
pub struct LargeArguments {
    /// In the order of their places.
    whole: Vec<(usize, Arc<Vec<u8>>)>,
    partial: Option<Partial>,
    received_bytes: usize,
}

#[derive(Debug)]
struct Partial {
    place: usize,
    bytes: Vec<u8>,
    declared_bytes: usize,
}

impl LargeArguments {
    /// Whether there are none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.whole.is_empty() && self.partial.is_none()
    }

    /// The bytes of all of them that have come.
    #[inline]
    pub fn received_bytes(&self) -> usize {
        self.received_bytes
    }

    /// The bytes that the last one still lacks.
    #[inline]
    pub fn missing_bytes(&self) -> usize {
        self.partial.as_ref().map_or(0, |partial| partial.declared_bytes - partial.bytes.len())
    }

    /// Those that are whole, with their places.
    #[inline]
    pub fn whole(&self) -> &[(usize, Arc<Vec<u8>>)] {
        &self.whole
    }

    /// Detaches the argument that `parser` waits for, if it is large. The parser must have just asked
    /// for more bytes of the request at `buffer[start..]`.
    pub fn detach(
        &mut self,
        parser: &RequestParser,
        buffer: &mut Vec<u8>,
        start: usize,
    ) -> Result<(), TryReserveError> {
        let Some((header, len)) = parser.awaited_large_argument(&buffer[start..]) else {
            return Ok(());
        };
        let header = start + header;
        let place = header + DETACHED_HEADER.len();
        self.partial = Some(Partial { place, bytes: Vec::new(), declared_bytes: len });
        self.fill(&buffer[header + encode::header_len(len)..])?;
        buffer.truncate(header);
        buffer.extend_from_slice(DETACHED_HEADER);
        Ok(())
    }

    /// Takes what the last argument lacks from the front of newly received bytes, and returns how many
    /// it took. The rest belong in the buffer.
    pub fn fill(&mut self, received: &[u8]) -> Result<usize, TryReserveError> {
        let taken = received.len().min(self.missing_bytes());
        self.fill_with(taken, |bytes, _| bytes.extend_from_slice(&received[..taken]))?;
        Ok(taken)
    }

    /// Has `receive` add to the last argument directly, if that lacks anything. It is told the room
    /// that there is, which is at least `least_bytes` of what is lacking, and must not add more.
    pub fn fill_with<T>(
        &mut self,
        least_bytes: usize,
        receive: impl FnOnce(&mut Vec<u8>, usize) -> T,
    ) -> Result<Option<T>, TryReserveError> {
        let Some(Partial { bytes, declared_bytes, .. }) = &mut self.partial else {
            return Ok(None);
        };
        let (before, mut capacity) = (bytes.len(), *declared_bytes);
        while capacity > FIRST_ROOM_BYTES && capacity / GROWTH >= before + least_bytes {
            capacity /= GROWTH;
        }
        bytes.try_reserve_exact(capacity - before)?;
        let outcome = receive(bytes, capacity - before);
        self.received_bytes += bytes.len() - before;
        if let Some(last) = self.partial.take_if(|it| it.bytes.len() == it.declared_bytes) {
            self.whole.push((last.place, Arc::new(last.bytes)));
        }
        Ok(Some(outcome))
    }

    /// Writes the stand-in for an argument that is whole already to the end of `buffer`.
    pub fn push(&mut self, buffer: &mut Vec<u8>, argument: Arc<Vec<u8>>) {
        buffer.extend_from_slice(DETACHED_HEADER);
        self.received_bytes += argument.len();
        self.whole.push((buffer.len(), argument));
        encode::bulk_end(buffer);
    }

    /// Follows the removal of whole requests of `count` bytes from the front of the buffer, and returns
    /// their arguments.
    pub fn drain_front(&mut self, count: usize) -> Vec<(usize, Arc<Vec<u8>>)> {
        let drained = self.whole.partition_point(|(place, _)| *place < count);
        let drained: Vec<_> = self.whole.drain(..drained).collect();
        self.received_bytes -= drained.iter().map(|(_, bytes)| bytes.len()).sum::<usize>();
        self.whole.iter_mut().for_each(|(place, _)| *place -= count);
        self.partial.iter_mut().for_each(|partial| partial.place -= count);
        drained
    }

    /// As [`drain_front`](Self::drain_front) for the requests in `front`, but returns them as they were
    /// on the wire, with the large arguments by reference.
    pub fn drain_encoded(&mut self, front: &[u8]) -> Writer {
        let (mut encoded, mut from) = (Writer::default(), 0);
        for (place, argument) in self.drain_front(front.len()) {
            encoded.raw(&front[from..place - DETACHED_HEADER.len()]);
            encode::bulk_header(&mut encoded, argument.len());
            encoded.raw_shared(Bytes::from_owner(Owner(argument)));
            from = place;
        }
        encoded.raw(&front[from..]);
        encoded
    }
}

struct Owner(Arc<Vec<u8>>);

impl AsRef<[u8]> for Owner {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::RequestLimits;

    #[test]
    fn requests_with_large_arguments_may_be_cut_anywhere() {
        let mut rng = fastrand::Rng::with_seed(1);
        let sizes = [0, 5, LARGE_ARGUMENT_BYTES - 1, LARGE_ARGUMENT_BYTES, 700_000];
        let mut argument = |_| vec![rng.u8(..); sizes[rng.usize(..sizes.len())]];
        let sent: Vec<Vec<_>> = (0..20).map(|_| (0..3).map(&mut argument).collect()).collect();
        let mut stream = Vec::new();
        sent.iter().for_each(|request| encode::command(&mut stream, request));

        let (mut parser, mut large) = (RequestParser::new(), LargeArguments::default());
        let (mut buffer, mut read, mut detached) = (Vec::new(), Vec::new(), 0);
        let mut rest = &stream[..];
        while !rest.is_empty() {
            let len = [1, 2, large.missing_bytes(), rng.usize(..LARGE_ARGUMENT_BYTES / 3)]
                [rng.usize(..4)];
            let piece = rest.split_off(..len.min(rest.len())).unwrap();
            buffer.extend_from_slice(&piece[large.fill(piece).unwrap()..]);
            let (mut places, limits) = (Vec::new(), RequestLimits::default());
            while let Some(end) = parser.parse(&mut buffer, 0, &limits, &mut places).unwrap() {
                let own = large.drain_front(end);
                let bytes = |place: std::ops::Range<usize>| match own
                    .iter()
                    .find(|(at, _)| *at == place.start)
                {
                    Some((_, bytes)) => bytes.to_vec(),
                    None => buffer[place].to_vec(),
                };
                read.push(places.drain(..).map(bytes).collect::<Vec<_>>());
                assert!(own.iter().all(|(_, bytes)| bytes.capacity() == bytes.len()));
                detached += own.len();
                buffer.drain(..end);
            }
            large.detach(&parser, &mut buffer, 0).unwrap();
        }
        assert!(read == sent && large.is_empty() && large.received_bytes() == 0);
        assert_eq!(detached, sent.iter().flatten().filter(|it| it.len() >= sizes[3]).count());
    }
}
