//! A connection between two members, which carries envelopes both ways.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::mem;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use ruddle_net::{Inflow, Transport};
use tokio::io::unix::AsyncFd;

use super::{Reply, Request};
use crate::codec::{Field, Output, SHARED_BYTES, envelope_len, unseal};

/// The limit on a line, on a reply, and on a request before the hello is accepted.
pub(super) const SMALL_BYTES: u64 = 64 << 10;

/// One read takes at most this much, or the rest of a large message up to 16 times this.
const READ_BYTES: usize = 64 << 10;

pub(super) fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it does not follow the quorum's protocol")
}

/// Fails if `work` takes longer than `limit`.
pub(super) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(limit, work).await.map_err(|_| io::ErrorKind::TimedOut)?
}

pub(super) struct Link {
    transport: AsyncFd<Transport>,
    input: Vec<u8>,
    /// How much of `input` has been parsed.
    taken: usize,
    unsent: VecDeque<Bytes>,
    /// It follows `unsent`.
    output: Output,
}

impl Link {
    pub(super) fn new(transport: Transport) -> io::Result<Self> {
        #[expect(unsafe_code)]
        // SAFETY: a transport owns its socket, and has the same one until it is dropped. Nothing
        // here replaces the transport.
        let transport = unsafe { AsyncFd::register(transport) }?;
        let output = Output::default();
        Ok(Self { transport, input: Vec::new(), taken: 0, unsent: VecDeque::new(), output })
    }

    /// Queues a message, which goes out while the link is polled.
    pub(super) fn send(&mut self, message: &impl Field) {
        self.output.seal(message);
    }

    pub(super) fn send_plain(&mut self, bytes: &[u8]) {
        self.output.extend(bytes);
    }

    pub(super) fn unsent_bytes(&self) -> usize {
        self.output.len() + self.unsent.iter().map(Bytes::len).sum::<usize>()
    }

    pub(super) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.output.len() > 0 {
            self.unsent.extend(mem::take(&mut self.output).into_pieces());
        }
        loop {
            let transport = self.transport.get_ref();
            if !transport.has_unsent() && self.unsent.is_empty() {
                return Poll::Ready(Ok(()));
            }
            if !transport.has_unsent() && transport.is_handshaking() {
                ready!(self.poll_fill(cx, READ_BYTES))?;
                continue;
            }
            let mut ready = ready!(self.transport.poll_write_ready_mut(cx))?;
            let mut nothing = Bytes::new();
            match ready.get_inner_mut().write(self.unsent.front_mut().unwrap_or(&mut nothing)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => ready.clear_ready(),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                written => written?,
            }
            self.unsent.pop_front_if(|piece| piece.is_empty());
        }
    }

    /// Makes one read, which may bring nothing.
    fn poll_fill(&mut self, cx: &mut Context<'_>, limit: usize) -> Poll<io::Result<()>> {
        let mut ready = ready!(self.transport.poll_read_ready_mut(cx))?;
        self.input.drain(..mem::take(&mut self.taken));
        let len_before = self.input.len();
        match ready.get_inner_mut().read(&mut self.input, limit)? {
            Inflow::Ended if self.input.len() == len_before => {
                return Poll::Ready(Err(io::Error::new(
                    io::ErrorKind::UnexpectedEof,
                    "it closed the connection",
                )));
            }
            Inflow::More | Inflow::Ended => {}
            Inflow::Drained => ready.clear_ready(),
        }
        Poll::Ready(Ok(()))
    }

    /// The next message of at most `limit` bytes. Memory grows only with the bytes that arrive.
    pub(super) fn poll_receive<T: Field>(
        &mut self,
        cx: &mut Context<'_>,
        limit: u64,
    ) -> Poll<io::Result<T>> {
        loop {
            let unread = &self.input[self.taken..];
            let len = match envelope_len(unread) {
                Some(len) if len > limit => return Poll::Ready(Err(malformed())),
                Some(len) if len <= unread.len() as u64 => len as usize,
                len => {
                    let missing = len.map_or(0, |len| len - unread.len() as u64);
                    let wanted = missing.clamp(READ_BYTES as u64, 16 * READ_BYTES as u64);
                    ready!(self.poll_fill(cx, wanted as usize))?;
                    continue;
                }
            };
            let mut message = if len < SHARED_BYTES {
                self.taken += len;
                Bytes::copy_from_slice(&unread[..len])
            } else {
                let rest = self.input.split_off(self.taken + len);
                let whole = mem::replace(&mut self.input, rest).into_boxed_slice();
                Bytes::from(whole).slice(mem::take(&mut self.taken)..)
            };
            return Poll::Ready(unseal(&mut message).ok_or_else(malformed));
        }
    }

    pub(super) async fn flush(&mut self) -> io::Result<()> {
        poll_fn(|cx| self.poll_flush(cx)).await
    }

    pub(super) async fn receive<T: Field>(&mut self) -> io::Result<T> {
        self.flush().await?;
        poll_fn(|cx| self.poll_receive(cx, SMALL_BYTES)).await
    }

    /// Sends a request and waits for its reply. A refusal is an error.
    pub(super) async fn call(&mut self, request: &Request) -> io::Result<Reply> {
        self.send(request);
        match self.receive().await? {
            Reply::Refused(reason) => Err(refusal(&reason)),
            reply => Ok(reply),
        }
    }

    /// Waits for RESP's `+OK`.
    pub(super) async fn expect_ok(&mut self) -> io::Result<()> {
        self.flush().await?;
        loop {
            let unread = &self.input[self.taken..];
            if let Some(end) = memchr::memchr(b'\n', unread) {
                self.taken += end + 1;
                let line = String::from_utf8_lossy(&unread[..end]);
                return if line == "+OK\r" {
                    Ok(())
                } else {
                    Err(refusal(line.trim_matches(['-', '\r'])))
                };
            }
            if unread.len() as u64 > SMALL_BYTES {
                return Err(malformed());
            }
            poll_fn(|cx| self.poll_fill(cx, READ_BYTES)).await?;
        }
    }

    /// Whether an idle link has neither been closed nor been sent anything.
    pub(super) fn is_usable(&mut self) -> bool {
        let polled =
            self.poll_receive::<Reply>(&mut Context::from_waker(Waker::noop()), SMALL_BYTES);
        polled.is_pending() && self.input.len() == self.taken
    }
}

/// Another member's words, made safe for one line of the log or of a reply.
fn refusal(reason: &str) -> io::Error {
    let reason: String = reason.chars().filter(|it| !it.is_control()).take(200).collect();
    io::Error::new(io::ErrorKind::PermissionDenied, reason)
}
