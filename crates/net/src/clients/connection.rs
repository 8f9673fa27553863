//! The socket side of one client: reading into a batch, and keeping a request that is cut short.

use std::mem;
use std::ops::Range;

use ruddle_resp::{LargeArguments, RequestParser};

use super::batch::{ARGUMENT_BYTES, Batch, Parsed, Place};
use super::{Access, Buffers, ConnectionId, End, InputLimits};
use crate::channel::Channel;
use crate::transport::Inflow;

/// What a connection may read into the shared buffer in one turn.
const READ_BYTES: usize = 32 * 1024;

/// An unfinished request up to this size is copied to the shared buffer to be continued. A larger
/// one stays where it is and is read onto, so that no byte is copied more than a few times.
const CARRY_BYTES: usize = 8 * 1024;

/// What a connection with a large request may read in one turn.
const LARGE_READ_BYTES: usize = 1024 * 1024;

/// The same for a large argument. Under TLS it passes through the shared buffer, and should stay in the
/// cache.
const ARGUMENT_READ_BYTES: usize = 256 * 1024;

/// What is read at once after a large argument. Another may well follow, and this much of it is copied.
const AFTER_ARGUMENT_BYTES: usize = 2 * 1024;

/// How far a read under TLS can go past its limit.
const READ_SLACK_BYTES: usize = 64 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// It may be read.
    Listening,
    /// Its requests are with the executor, and it is not read until they have run.
    Lent,
    /// It has sent something that is not a request. It is still read, only to learn if it leaves:
    /// an earlier request may keep it blocked for good.
    Refused,
    /// Its input has ended, and the executor decides when to close it.
    Ended,
    /// It goes when its output is written.
    Closing,
}

#[derive(Debug)]
pub(super) struct Connection {
    pub(super) id: ConnectionId,
    pub(super) channel: Channel,
    pub(super) phase: Phase,
    /// `None` while its input is kept unparsed.
    access: Option<Access>,
    /// The start of the next request. It holds no memory while it is empty.
    unparsed: Vec<u8>,
    /// The large arguments of that request. Never `Some` and empty.
    large: Option<Box<LargeArguments>>,
    parser: RequestParser,
    /// What follows the requests that are with the executor, to be looked at when they have run.
    sequel: Option<Sequel>,
    /// The sizes that the executor has last been told.
    pub(super) reported: Buffers,
    pub(super) queued_to_read: bool,
    pub(super) queued_to_flush: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Sequel {
    /// A request is to be parsed again before more is read: one that was refused or left unparsed may
    /// pass once an `AUTH` has run, and a large argument can then be detached.
    Reparse,
    EndOfStream,
}

/// Bytes that have been read into a batch and wait to be parsed.
pub(super) type Unparsed = (Place, Range<usize>);

impl Connection {
    pub(super) fn new(id: ConnectionId, channel: Channel, access: Access) -> Self {
        Self {
            id,
            channel,
            phase: Phase::Listening,
            access: Some(access),
            unparsed: Vec::new(),
            large: None,
            parser: RequestParser::new(),
            sequel: None,
            reported: Buffers::default(),
            queued_to_read: false,
            queued_to_flush: false,
        }
    }

    #[inline]
    pub(super) fn release(&mut self, access: Option<Access>) {
        match (self.phase, self.access, access) {
            (Phase::Lent, ..) => (self.phase, self.access) = (Phase::Listening, access),
            (Phase::Listening, None, Some(_)) => {
                self.access = access;
                self.sequel.get_or_insert(Sequel::Reparse);
            }
            _ => {}
        }
    }

    #[inline]
    pub(super) fn can_read(&self) -> bool {
        matches!(self.phase, Phase::Listening | Phase::Refused)
            && (self.channel.can_read() || self.sequel.is_some())
    }

    #[inline]
    pub(super) fn buffers(&self) -> Buffers {
        let input_bytes = self.unparsed.len() + self.bytes_outside_buffer();
        Buffers { input_bytes, output_bytes: self.channel.backlog_bytes() }
    }

    /// What the unfinished request takes besides its buffer, or will as soon as it is whole.
    #[inline]
    fn bytes_outside_buffer(&self) -> usize {
        self.parser.pending_arguments() * ARGUMENT_BYTES
            + self.large.as_ref().map_or(0, |large| large.received_bytes())
    }

    /// Makes one read, and moves all unparsed input into `batch`. Also returns the bytes received.
    #[inline]
    pub(super) fn read(&mut self, batch: &mut Batch) -> Result<(Unparsed, usize), End> {
        let outside_before = self.bytes_outside_buffer();
        let most_bytes =
            if self.large.is_some() { self.read_large_argument()? } else { usize::MAX };
        let mut carried = mem::take(&mut self.unparsed);
        let carried_bytes = carried.len();
        let (place, buffer, limit) = if carried_bytes <= CARRY_BYTES {
            batch.shared.extend_from_slice(&carried);
            let missing_bytes = self.large.as_ref().map_or(0, |large| large.missing_bytes());
            (Place::Shared, &mut batch.shared, READ_BYTES + missing_bytes.min(ARGUMENT_READ_BYTES))
        } else {
            let limit = large_read_bytes(carried_bytes);
            carried.try_reserve(limit + READ_SLACK_BYTES).map_err(|_| End::OutOfMemory)?;
            let index = batch.own.len();
            batch.own.push(carried);
            (Place::Own(index), &mut batch.own[index], limit)
        };
        let start = buffer.len() - carried_bytes;
        if self.sequel.is_none()
            && most_bytes > 0
            && self.channel.read(buffer, limit.min(most_bytes)).map_err(End::Failed)?
                == Inflow::Ended
        {
            self.sequel = Some(Sequel::EndOfStream);
        }
        let fresh = start + carried_bytes;
        let received = buffer.len() - fresh + self.bytes_outside_buffer() - outside_before;
        if let Some(large) = &mut self.large {
            let taken = large.fill(&buffer[fresh..]).map_err(|_| End::OutOfMemory)?;
            buffer.drain(fresh..fresh + taken);
        }
        Ok(((place, start..buffer.len()), received))
    }

    /// Reads a large argument straight into its place, if one is unfinished. Returns how much may
    /// be read after it.
    #[inline(never)]
    fn read_large_argument(&mut self) -> Result<usize, End> {
        let Self { large: Some(large), channel, sequel: None, .. } = self else { return Ok(0) };
        if !channel.keeps_to_limit() {
            return Ok(usize::MAX);
        }
        let receive =
            |bytes: &mut _, room: usize| channel.read(bytes, room.min(ARGUMENT_READ_BYTES));
        let inflow = large.fill_with(1, receive).map_err(|_| End::OutOfMemory)?;
        let is_whole = large.missing_bytes() == 0;
        match inflow.transpose().map_err(End::Failed)? {
            None => return Ok(usize::MAX),
            Some(Inflow::Ended) => self.sequel = Some(Sequel::EndOfStream),
            Some(Inflow::More | Inflow::Drained) => {}
        }
        Ok(if is_whole { AFTER_ARGUMENT_BYTES } else { 0 })
    }

    /// Parses what [`read`](Self::read) has put in `batch`, and takes back what is left over.
    /// Returns whether it found blank lines and no request.
    #[inline]
    pub(super) fn parse(
        &mut self,
        batch: &mut Batch,
        (place, bytes): Unparsed,
        limits: &InputLimits,
    ) -> Result<bool, End> {
        if self.phase == Phase::Refused {
            return self.sequel.take().map_or(Ok(false), |_| Err(End::EndOfStream));
        }
        if bytes.len() + self.bytes_outside_buffer() > limits.query_buffer_bytes {
            return Err(End::QueryBufferLimit);
        }
        let request_limits = self.access.map(|access| match access {
            Access::Full => limits.request,
            Access::Unauthenticated => limits.request.unauthenticated(),
        });
        let parsed = match request_limits {
            Some(limits) => batch.parse(self.id, (place, bytes.clone()), &mut self.parser, &limits),
            None => Parsed { end: bytes.start, has_requests: false, error: None },
        };
        match place {
            Place::Own(index) if parsed.end == 0 => {
                self.unparsed = mem::take(&mut batch.own[index])
            }
            _ if parsed.end == bytes.end => {}
            _ => self.unparsed = carry(&batch.buffer(place)[parsed.end..bytes.end]),
        }
        let has_ended = self.sequel.take() == Some(Sequel::EndOfStream);
        if parsed.has_requests {
            if let Some(mut large) = self.large.take() {
                batch.attach(bytes.start, large.drain_front(parsed.end - bytes.start));
            }
            self.phase = Phase::Lent;
            let reparses =
                parsed.error.is_some() || self.parser.awaits_large_argument(&self.unparsed);
            self.sequel =
                has_ended.then_some(Sequel::EndOfStream).or(reparses.then_some(Sequel::Reparse));
            return Ok(false);
        }
        match parsed.error {
            Some(error) => {
                self.sequel = has_ended.then_some(Sequel::EndOfStream);
                Err(End::Protocol(error))
            }
            None if has_ended => Err(End::EndOfStream),
            None => {
                if self.access == Some(Access::Full) {
                    self.detach_large_argument()?;
                }
                Ok(parsed.end > bytes.start)
            }
        }
    }

    /// Takes back unparsed what [`read`](Self::read) has put in `batch`, until the next release.
    #[cold]
    pub(super) fn await_login(&mut self, batch: &Batch, (place, bytes): Unparsed) {
        self.unparsed = carry(&batch.buffer(place)[bytes]);
        self.sequel.get_or_insert(Sequel::Reparse);
        self.phase = Phase::Lent;
    }

    /// Only once the requests before it have run, since they can change the limits on its length.
    fn detach_large_argument(&mut self) -> Result<(), End> {
        if self.parser.awaits_large_argument(&self.unparsed) {
            let large = self.large.get_or_insert_default();
            large.detach(&self.parser, &mut self.unparsed, 0).map_err(|_| End::OutOfMemory)?;
        }
        Ok(())
    }

    pub(super) fn stop_reading(&mut self, phase: Phase) {
        self.phase = phase;
        (self.unparsed, self.large, self.parser) = Default::default();
    }
}

/// Room is made in step with what has come, never with what has been declared.
fn large_read_bytes(carried_bytes: usize) -> usize {
    (3 * carried_bytes).clamp(READ_BYTES, LARGE_READ_BYTES)
}

/// Copies the start of a request. A large one gets room for its next read, which spares a second copy.
fn carry(start: &[u8]) -> Vec<u8> {
    let room = if start.len() > CARRY_BYTES {
        large_read_bytes(start.len()) + READ_SLACK_BYTES
    } else {
        0
    };
    let mut carried = Vec::with_capacity(start.len() + room);
    carried.extend_from_slice(start);
    carried
}
