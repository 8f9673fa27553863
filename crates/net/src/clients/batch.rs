//! The requests that a thread has read in one turn, from all of its connections.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

use ruddle_resp::{ProtocolError, RequestLimits, RequestParser, encode};

use super::ConnectionId;

/// A buffer that has grown past this is given back rather than reused.
const KEPT_ELEMENTS: usize = 64 * 1024;

/// What each argument of a whole request costs besides its bytes: its place, and a slice of it.
pub(super) const ARGUMENT_BYTES: usize = size_of::<Range<usize>>() + size_of::<&[u8]>();

/// Parsed requests and the bytes that they point into. It is the read buffer that a thread's
/// connections share, and it travels to the executor and back whole.
#[derive(Debug, Default)]
pub struct Batch {
    pub(super) shared: Vec<u8>,
    /// The buffers of requests too large for `shared`.
    pub(super) own: Vec<Vec<u8>>,
    arguments: Vec<Range<usize>>,
    /// The arguments that are in no buffer, by their index in `arguments`, where they are empty.
    large: Vec<(usize, Arc<Vec<u8>>)>,
    /// Where each request ends in `arguments`.
    request_ends: Vec<usize>,
    pub(super) inputs: Vec<Input>,
    /// How many `inputs` have been claimed. A nested turn goes on from here.
    pub(super) claimed: Cell<usize>,
    /// The shard that wants it back; `None` for requests that the executor has held back.
    pub(super) shard: Option<usize>,
}

/// The requests of one connection. There is at least one.
#[derive(Clone, Debug)]
pub(super) struct Input {
    pub(super) connection: ConnectionId,
    pub(super) requests: Range<usize>,
    pub(super) place: Place,
    pub(super) wire_bytes: usize,
}

/// Which buffer of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Shared,
    Own(usize),
}

pub(super) enum Argument<'a> {
    InBuffer(&'a [u8]),
    Large(&'a Arc<Vec<u8>>),
}

/// How far parsing got.
pub(super) struct Parsed {
    pub(super) end: usize,
    pub(super) has_requests: bool,
    pub(super) error: Option<ProtocolError>,
}

impl Batch {
    /// Lends out every request as a list of arguments, none of them empty. A
    /// [`Claim`](super::Claim) names a range of these.
    #[inline]
    pub fn with_requests<R>(&self, visit: impl FnOnce(&[&[&[u8]]]) -> R) -> R {
        let mut arguments = Vec::with_capacity(self.arguments.len());
        for input in &self.inputs {
            let (buffer, end) =
                (self.buffer(input.place), self.request_ends[input.requests.end - 1]);
            let places = &self.arguments[arguments.len()..end];
            arguments.extend(places.iter().map(|place| &buffer[place.clone()]));
        }
        self.large.iter().for_each(|(index, bytes)| arguments[*index] = bytes);
        let mut start = 0;
        let request = |&end: &usize| &arguments[std::mem::replace(&mut start, end)..end];
        let requests: Vec<_> = self.request_ends.iter().map(request).collect();
        visit(&requests)
    }

    /// The arguments that have an allocation of their own, which can be kept instead of a copy.
    #[inline]
    pub fn large_arguments(&self) -> impl Iterator<Item = &Arc<Vec<u8>>> {
        self.large.iter().map(|(_, bytes)| bytes)
    }

    /// The bytes that all of its requests took on the wire, so that none of them took more.
    #[inline]
    pub fn wire_bytes(&self) -> usize {
        let large = self.large_arguments().map(|bytes| encode::bulk_len(bytes.len()));
        self.shared.len() + self.own.iter().map(Vec::len).chain(large).sum::<usize>()
    }

    /// Who sent the requests from number `first` on, in order.
    #[inline]
    pub fn senders(&self, first: usize) -> impl Iterator<Item = (ConnectionId, Range<usize>)> {
        let skipped = self.inputs.partition_point(|input| input.requests.end <= first);
        let inputs = self.inputs[skipped..].iter();
        inputs.map(move |input| {
            (input.connection, input.requests.start.max(first)..input.requests.end)
        })
    }

    pub(super) fn buffer(&self, place: Place) -> &[u8] {
        match place {
            Place::Shared => &self.shared,
            Place::Own(index) => &self.own[index],
        }
    }

    /// The arguments of one request.
    pub(super) fn request(
        &self,
        place: Place,
        index: usize,
    ) -> impl ExactSizeIterator<Item = Argument<'_>> {
        let start = index.checked_sub(1).map_or(0, |previous| self.request_ends[previous]);
        (start..self.request_ends[index]).map(move |index| {
            match self.large.binary_search_by_key(&index, |(index, _)| *index) {
                Ok(found) => Argument::Large(&self.large[found].1),
                Err(_) => Argument::InBuffer(&self.buffer(place)[self.arguments[index].clone()]),
            }
        })
    }

    /// Gives the last input its large arguments, whose places count from `start` in its buffer.
    pub(super) fn attach(&mut self, start: usize, large: Vec<(usize, Arc<Vec<u8>>)>) {
        let Some(input) = self.inputs.last_mut() else { return };
        let first = input.requests.start.checked_sub(1).map_or(0, |last| self.request_ends[last]);
        for (place, bytes) in large {
            let before = self.arguments[first..].partition_point(|it| it.start < start + place);
            input.wire_bytes += encode::bulk_len(bytes.len()) - encode::bulk_len(0);
            self.large.push((first + before, bytes));
        }
    }

    /// Adds the whole requests in `bytes` of the buffer at `place` as one input.
    #[inline]
    pub(super) fn parse(
        &mut self,
        connection: ConnectionId,
        (place, bytes): (Place, Range<usize>),
        parser: &mut RequestParser,
        limits: &RequestLimits,
    ) -> Parsed {
        let buffer = match place {
            Place::Shared => &mut self.shared[..bytes.end],
            Place::Own(index) => &mut self.own[index][..bytes.end],
        };
        let (first, mut at, mut error) = (self.request_ends.len(), bytes.start, None);
        while at < buffer.len() {
            let before = self.arguments.len();
            match parser.parse(buffer, at, limits, &mut self.arguments) {
                Ok(Some(end)) => at = end,
                stopped => {
                    error = stopped.err();
                    break;
                }
            }
            if self.arguments.len() > before {
                self.request_ends.push(self.arguments.len());
            }
        }
        let requests = first..self.request_ends.len();
        let has_requests = !requests.is_empty();
        if has_requests {
            self.inputs.push(Input { connection, requests, place, wire_bytes: at - bytes.start });
        }
        Parsed { end: at, has_requests, error }
    }

    pub(super) fn clear(&mut self) {
        if self.arguments.capacity() > KEPT_ELEMENTS {
            (self.arguments, self.request_ends) = Default::default();
        }
        self.shared.clear();
        self.own.clear();
        self.large.clear();
        self.arguments.clear();
        self.request_ends.clear();
        self.inputs.clear();
        self.claimed.set(0);
    }
}
