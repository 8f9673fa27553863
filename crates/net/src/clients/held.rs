//! Requests that have been read but may not run yet, because their client is blocked or postponed.
//!
//! Such a client is still read, as that is the only way to learn that it has gone. Its requests are
//! encoded again, which frees the batch that they came in. Large arguments are kept by reference.

use std::collections::{TryReserveError, VecDeque};
use std::mem;
use std::ops::Range;

use ruddle_resp::{LargeArguments, RequestLimits, RequestParser, encode};

use super::batch::{Argument, Batch, Place};
use super::{ConnectionId, End};

/// A piece is replayed whole, and what does not run of it is encoded again. Keeping pieces small
/// keeps a long pipeline of blocking commands linear.
const PIECE_REQUESTS: usize = 64;
const PIECE_BYTES: usize = 16 * 1024;

/// Covers a request's header, and the room that the encoder asks for beyond its last argument.
const SLACK_BYTES: usize = 64;

#[derive(Debug, Default)]
struct Piece {
    encoded: Vec<u8>,
    large: Option<Box<LargeArguments>>,
}

impl Piece {
    fn heap_bytes(&self) -> usize {
        let large_bytes = self.large.as_ref().map_or(0, |large| large.received_bytes());
        size_of::<Self>() + self.encoded.len() + large_bytes
    }
}

#[derive(Debug, Default)]
pub(super) struct Held {
    pieces: VecDeque<Piece>,
    bytes: usize,
    /// How the input ended, to be told once the requests before that have run.
    pub(super) end: Option<End>,
    /// The client has finished sending, whether or not it broke the protocol first.
    pub(super) has_left: bool,
}

impl Held {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push_back(
        &mut self,
        batch: &Batch,
        place: Place,
        requests: Range<usize>,
    ) -> Result<(), TryReserveError> {
        for piece in cut_in_pieces(batch, place, requests)? {
            self.bytes += piece.heap_bytes();
            self.pieces.push_back(piece);
        }
        Ok(())
    }

    pub(super) fn push_front(
        &mut self,
        batch: &Batch,
        place: Place,
        requests: Range<usize>,
    ) -> Result<(), TryReserveError> {
        for piece in cut_in_pieces(batch, place, requests)?.into_iter().rev() {
            self.bytes += piece.heap_bytes();
            self.pieces.push_front(piece);
        }
        Ok(())
    }

    /// Moves the first piece into `batch`.
    pub(super) fn replay(&mut self, connection: ConnectionId, batch: &mut Batch) {
        let Some(piece) = self.pieces.pop_front() else { return };
        self.bytes -= piece.heap_bytes();
        let len = piece.encoded.len();
        let unparsed = (Place::Own(batch.own.len()), 0..len);
        batch.own.push(piece.encoded);
        batch.parse(
            connection,
            unparsed,
            &mut RequestParser::new(),
            &RequestLimits::new(usize::MAX),
        );
        if let Some(mut large) = piece.large {
            batch.attach(0, large.drain_front(len));
        }
    }
}

fn cut_in_pieces(
    batch: &Batch,
    place: Place,
    requests: Range<usize>,
) -> Result<Vec<Piece>, TryReserveError> {
    let (mut pieces, mut encoded, mut count) = (Vec::new(), Vec::new(), 0);
    let mut large: Option<Box<LargeArguments>> = None;
    for index in requests.clone() {
        let lengths = batch.request(place, index).map(|argument| match argument {
            Argument::InBuffer(bytes) => encode::bulk_len(bytes.len()),
            Argument::Large(_) => encode::bulk_len(0),
        });
        encoded.try_reserve(lengths.sum::<usize>() + SLACK_BYTES)?;
        let arguments = batch.request(place, index);
        encode::array_header(&mut encoded, arguments.len());
        arguments.for_each(|argument| match argument {
            Argument::InBuffer(bytes) => encode::bulk(&mut encoded, bytes),
            Argument::Large(bytes) => {
                large.get_or_insert_default().push(&mut encoded, bytes.clone())
            }
        });
        count += 1;
        if count == PIECE_REQUESTS || encoded.len() >= PIECE_BYTES || index + 1 == requests.end {
            encoded.shrink_to_fit();
            pieces.push(Piece { encoded: mem::take(&mut encoded), large: large.take() });
            count = 0;
        }
    }
    Ok(pieces)
}
