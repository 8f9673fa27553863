//! Requests that have been read but may not run yet, because their client is blocked or paused.
//!
//! Such a client is still read, as that is the only way to learn that it has gone. Its requests are
//! encoded again, which frees the batch that they came in.

use std::collections::VecDeque;
use std::ops::Range;

use ruddle_resp::{RequestLimits, RequestParser, Writer};

use super::batch::{Batch, Place};
use super::{ConnectionId, End};

/// A piece is replayed whole, and what does not run of it is encoded again. Keeping pieces small
/// keeps a long pipeline of blocking commands linear.
const PIECE_REQUESTS: usize = 64;
const PIECE_BYTES: usize = 16 * 1024;

#[derive(Debug, Default)]
pub(super) struct Held {
    pieces: VecDeque<Vec<u8>>,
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

    pub(super) fn push_back(&mut self, batch: &Batch, place: Place, requests: Range<usize>) {
        for piece in encode(batch, place, requests) {
            self.bytes += piece.len();
            self.pieces.push_back(piece);
        }
    }

    pub(super) fn push_front(&mut self, batch: &Batch, place: Place, requests: Range<usize>) {
        for piece in encode(batch, place, requests).into_iter().rev() {
            self.bytes += piece.len();
            self.pieces.push_front(piece);
        }
    }

    /// Moves the first piece into `batch`.
    pub(super) fn replay(&mut self, connection: ConnectionId, batch: &mut Batch) {
        let Some(piece) = self.pieces.pop_front() else { return };
        self.bytes -= piece.len();
        let unparsed = (Place::Own(batch.own.len()), 0..piece.len());
        batch.own.push(piece);
        batch.parse(
            connection,
            unparsed,
            &mut RequestParser::new(),
            &RequestLimits::new(usize::MAX),
        );
    }
}

fn encode(batch: &Batch, place: Place, requests: Range<usize>) -> Vec<Vec<u8>> {
    let (mut pieces, mut piece, mut count) = (Vec::new(), Writer::default(), 0);
    for index in requests.clone() {
        let arguments = batch.request(place, index);
        piece.array(arguments.len());
        arguments.for_each(|argument| piece.bulk(argument));
        count += 1;
        if count == PIECE_REQUESTS || piece.len() >= PIECE_BYTES || index + 1 == requests.end {
            pieces.push(piece.contiguous().to_vec());
            piece.clear();
            count = 0;
        }
    }
    pieces
}
