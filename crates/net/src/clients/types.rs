//! The words in which the executor and its connections talk.

use std::io;
use std::ops::Range;

use ruddle_resp::{ProtocolError, RequestLimits};

use super::batch::Place;
use crate::slots::Key;

/// Names a connection. It goes stale when the connection is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId(pub(super) Key);

impl ConnectionId {
    /// A small number that no other open connection has, for tables kept beside this crate's.
    #[inline]
    pub fn index(self) -> usize {
        self.0.index()
    }
}

/// Limits on what a client sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InputLimits {
    /// For one request.
    pub request: RequestLimits,
    /// For all input that has been read and has not run.
    pub query_buffer_bytes: usize,
}

/// Which limits a client's requests are parsed under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The tight ones, until it logs in.
    Unauthenticated,
    /// The configured ones.
    Full,
}

/// What the executor has decided about a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    /// The limits for its next requests.
    pub access: Access,
    /// Its requests wait for [another standing](super::Connections::set_standing).
    pub is_suspended: bool,
    /// That wait is short, so the end of its input does not cancel it.
    pub resumes_soon: bool,
    /// Its requests wait while it has very much output unread. This is for clients that no output
    /// limit would stop.
    pub may_throttle: bool,
}

impl Standing {
    /// Whether the end of its input means that it no longer wants what it waits for.
    pub(super) fn is_abandonable(self) -> bool {
        self.is_suspended && !self.resumes_soon
    }
}

/// The right and the duty to run the requests of one connection in a batch.
#[derive(Debug)]
#[must_use = "the connection is not read again until its claim is finished"]
pub struct Claim {
    /// Whose requests they are.
    pub connection: ConnectionId,
    /// Which of the batch's requests they are.
    pub requests: Range<usize>,
    /// The bytes of whole requests that have come since the last claim.
    pub wire_bytes: usize,
    pub(super) place: Place,
}

/// The bytes that a connection holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Buffers {
    /// Input that has been read and has not run.
    pub input_bytes: usize,
    /// Output that the socket has not taken.
    pub output_bytes: usize,
}

/// What has happened to a connection, besides requests.
#[derive(Debug)]
pub enum ConnectionEvent {
    /// Its [buffers](super::Connections::buffers) have changed size. Requests that come whole and
    /// replies that leave at once do not count.
    Resized,
    /// It has sent a blank line, which is no request but shows that it is alive.
    BlankLine,
    /// Its verified certificate has these names, in the [field](crate::TlsOptions::name_field) that was
    /// asked for. None of its requests is parsed until [`end_login`](super::Connections::end_login).
    Named(Vec<Vec<u8>>),
    /// It has finished sending during a [short wait](Standing::resumes_soon), and its requests will
    /// still run. This may be told more than once.
    Left,
    /// None of its requests will run any more. The executor must close or abort it.
    Ended(End),
}

/// Why a connection's input has ended.
#[derive(Debug)]
pub enum End {
    /// The client has finished sending. It may still be reading.
    EndOfStream,
    /// The client has sent something that is not a request.
    Protocol(ProtocolError),
    /// The client has more unprocessed input than it may.
    QueryBufferLimit,
    /// There is no memory for what the client has sent.
    OutOfMemory,
    /// The socket or the TLS session has failed.
    Failed(io::Error),
}

/// Takes over the transports of [detached](super::Connections::detach) connections, on any thread.
#[derive(Clone)]
pub struct NewOwner(pub std::sync::Arc<dyn Fn(crate::Transport) + Send + Sync>);

impl std::fmt::Debug for NewOwner {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("NewOwner")
    }
}
