//! A non-blocking stream socket, in the clear or under TLS.

use std::io;
use std::net::TcpStream;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use bytes::Buf;
use socket2::Socket;

use crate::listeners::tune_tcp;
use crate::tls::Session;
use crate::{Dial, sys};

/// What a read has found out about the next one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inflow {
    /// Another read may find more bytes.
    More,
    /// The socket has no more bytes for now.
    Drained,
    /// The peer has finished sending.
    Ended,
}

/// An established stream, ready to become a connection or a link.
#[derive(Debug)]
pub struct Transport {
    socket: Socket,
    tls: Option<Box<Session>>,
}

impl Transport {
    pub(crate) fn new(socket: Socket, tls: Option<Session>) -> Self {
        Self { socket, tls: tls.map(Box::new) }
    }

    /// Takes a non-blocking stream that its owner has connected as `dial` says.
    pub fn dialled(stream: TcpStream, dial: &Dial) -> io::Result<Self> {
        let (ip, socket) = (stream.peer_addr()?.ip(), Socket::from(stream));
        tune_tcp(&socket, dial.keepalive)?;
        Ok(Self::new(socket, dial.tls.as_ref().map(|tls| tls.connect(&dial.host, ip)).transpose()?))
    }

    /// Lets TCP gather small writes into fewer packets. A Unix socket has nothing to gather.
    pub(crate) fn gather_writes(&self) {
        let _ = self.socket.set_tcp_nodelay(false);
    }

    /// Whether a read never goes past its limit, as one under TLS does to finish a record.
    pub(crate) fn keeps_to_limit(&self) -> bool {
        self.tls.is_none()
    }

    /// Adds about `limit` bytes at most to `buffer`.
    #[inline]
    pub fn read(&mut self, buffer: &mut Vec<u8>, limit: usize) -> io::Result<Inflow> {
        if let Some(session) = &mut self.tls {
            return session.read(&self.socket, buffer, limit);
        }
        match sys::receive(&self.socket, buffer, limit) {
            Ok(0) => Ok(Inflow::Ended),
            // A short read has emptied the socket, which saves the read that would say so.
            Ok(received) if received < limit => Ok(Inflow::Drained),
            Ok(_) => Ok(Inflow::More),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(Inflow::Drained),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(Inflow::More),
            Err(error) => Err(error),
        }
    }

    /// Takes a bounded amount from the front of `output`. `WouldBlock` may come after some progress.
    #[inline]
    pub fn write(&mut self, output: &mut impl Buf) -> io::Result<()> {
        match &mut self.tls {
            Some(session) => session.write(&self.socket, output),
            None => sys::send(&self.socket, output),
        }
    }

    /// See [`Session::take_peer_names`].
    #[inline]
    pub(crate) fn take_peer_names(&mut self) -> Option<Vec<Vec<u8>>> {
        self.tls.as_mut()?.take_peer_names()
    }

    /// Whether the transport has bytes of its own for the socket.
    #[inline]
    pub fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|session| session.has_unsent())
    }

    /// Whether output has to wait for the peer's part of a handshake.
    #[inline]
    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|session| session.is_handshaking())
    }
}

impl AsFd for Transport {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for Transport {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        if let Some(session) = &mut self.tls {
            session.say_goodbye(&self.socket);
        }
    }
}
