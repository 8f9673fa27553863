//! A transport in an event loop: its readiness, as edge-triggered events report it, and its unsent output.

use std::io;
use std::time::{Duration, Instant};

use bytes::Buf;
use ruddle_ae::{FileEvent, Interest, Registry, Token};
use ruddle_resp::Writer;

use crate::transport::{Inflow, Transport};

/// How long a closing stream may take none of its last output before it is dropped.
const LINGER: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(crate) struct Channel {
    transport: Transport,
    token: Token,
    /// Output that the socket has not taken. It holds no memory while it is empty.
    backlog: Writer,
    readable: bool,
    /// The end of the stream follows the data, so a short read does not mean "wait for an event".
    hung_up: bool,
    /// The socket has refused output and has not reported room since.
    full: bool,
    watching_writes: bool,
}

impl Channel {
    pub(crate) fn open(
        transport: Transport,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Self> {
        registry.register(&transport, token, Interest::Read)?;
        Ok(Self {
            transport,
            token,
            backlog: Writer::default(),
            readable: false,
            hung_up: false,
            full: false,
            watching_writes: false,
        })
    }

    /// Takes the transport out of the event loop. Unsent output is dropped.
    pub(crate) fn into_transport(self, registry: &Registry) -> io::Result<Transport> {
        registry.deregister(&self.transport).map(|()| self.transport)
    }

    #[inline]
    pub(crate) fn note(&mut self, event: FileEvent) {
        self.readable |= event.readable;
        self.hung_up |= event.hung_up;
        self.full &= !event.writable;
    }

    pub(crate) fn gather_writes(&self) {
        self.transport.gather_writes();
    }

    #[inline]
    pub(crate) fn take_peer_names(&mut self) -> Option<Vec<Vec<u8>>> {
        self.transport.take_peer_names()
    }

    #[inline]
    pub(crate) fn can_read(&self) -> bool {
        self.readable
    }

    #[inline]
    pub(crate) fn has_output(&self) -> bool {
        !self.backlog.is_empty() || self.transport.has_unsent()
    }

    /// Whether [`flush`](Self::flush) could write anything.
    #[inline]
    pub(crate) fn can_flush(&self) -> bool {
        !self.full
            && (self.transport.has_unsent()
                || !self.backlog.is_empty() && !self.transport.is_handshaking())
    }

    #[inline]
    pub(crate) fn backlog_bytes(&self) -> usize {
        self.backlog.len()
    }

    /// Whether a [`read`](Self::read) never goes past its limit.
    pub(crate) fn keeps_to_limit(&self) -> bool {
        self.transport.keeps_to_limit()
    }

    /// Adds about `limit` bytes at most to `buffer`.
    #[inline]
    pub(crate) fn read(&mut self, buffer: &mut Vec<u8>, limit: usize) -> io::Result<Inflow> {
        let before = buffer.len();
        let inflow = self.transport.read(buffer, limit)?;
        self.readable = match inflow {
            Inflow::More => true,
            Inflow::Drained => self.hung_up && buffer.len() > before,
            Inflow::Ended => false,
        };
        Ok(inflow)
    }

    /// Writes `output` at once if nothing is ahead of it, and keeps what the socket does not take.
    #[inline]
    pub(crate) fn send(&mut self, output: &mut impl Output, registry: &Registry) -> io::Result<()> {
        if output.has_remaining() && self.backlog.is_empty() && !self.full {
            let result = self.transport.write(output);
            self.after_write(result, registry)?;
        }
        if output.has_remaining() {
            self.queue(output);
        }
        Ok(())
    }

    /// Keeps `output` for the next [`flush`](Self::flush).
    pub(crate) fn queue(&mut self, output: &mut impl Output) {
        output.move_to(&mut self.backlog);
    }

    /// Makes one write from the backlog and returns the bytes written.
    pub(crate) fn flush(&mut self, registry: &Registry) -> io::Result<usize> {
        let before = self.backlog.len();
        let result = self.transport.write(&mut self.backlog);
        self.after_write(result, registry)?;
        if !self.has_output() {
            self.backlog = Writer::default();
            self.watch_writes(false, registry)?;
        }
        Ok(before - self.backlog.len())
    }

    #[inline]
    fn after_write(&mut self, result: io::Result<()>, registry: &Registry) -> io::Result<()> {
        match result {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                self.full = true;
                self.watch_writes(true, registry)
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
            result => result,
        }
    }

    fn watch_writes(&mut self, wanted: bool, registry: &Registry) -> io::Result<()> {
        if std::mem::replace(&mut self.watching_writes, wanted) == wanted {
            return Ok(());
        }
        let interest = if wanted { Interest::ReadWrite } else { Interest::Read };
        registry.reregister(&self.transport, self.token, interest)
    }
}

/// Output that can join a backlog without copying more than it must.
pub(crate) trait Output: Buf {
    fn move_to(&mut self, backlog: &mut Writer);
}

impl Output for Writer {
    fn move_to(&mut self, backlog: &mut Writer) {
        backlog.append(self);
    }
}

impl Output for &[u8] {
    fn move_to(&mut self, backlog: &mut Writer) {
        let mut piece = Writer::default();
        piece.raw(std::mem::take(self));
        backlog.append(&mut piece);
    }
}

/// Watches a closing channel for a peer that has stopped reading.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Linger {
    backlog_bytes: usize,
    since: Instant,
}

impl Linger {
    pub(crate) fn start(channel: &Channel, now: Instant) -> Self {
        Self { backlog_bytes: channel.backlog_bytes(), since: now }
    }

    pub(crate) fn has_expired(&mut self, channel: &Channel, now: Instant) -> bool {
        if channel.backlog_bytes() != self.backlog_bytes {
            *self = Self::start(channel, now);
        }
        now.saturating_duration_since(self.since) >= LINGER
    }
}
