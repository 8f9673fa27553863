//! One encrypted stream over a non-blocking socket.
//!
//! The handshake has no phase of its own: reading feeds it, and what it has to say goes out like any
//! other unsent output.

use std::io::{self, BufRead, ErrorKind, IoSlice, Write};

use bytes::Buf;
use socket2::Socket;

use crate::sys::SEND_FLAGS;
use crate::transport::Inflow;

/// What one call may encrypt, so that a large reply shares its thread with other connections.
const WRITE_BYTES: usize = 256 * 1024;

#[derive(Debug)]
pub(crate) struct Session(rustls::Connection);

impl Session {
    pub(super) fn new(connection: rustls::Connection) -> Self {
        Self(connection)
    }

    pub(crate) fn has_unsent(&self) -> bool {
        self.0.wants_write()
    }

    pub(crate) fn is_handshaking(&self) -> bool {
        self.0.is_handshaking()
    }

    /// Decrypts what about `limit` bytes from the socket hold, and keeps no plain text back.
    pub(crate) fn read(
        &mut self,
        mut socket: &Socket,
        buffer: &mut Vec<u8>,
        limit: usize,
    ) -> io::Result<Inflow> {
        let mut received = 0;
        while received < limit {
            match self.0.read_tls(&mut socket) {
                Ok(0) => return Ok(Inflow::Ended),
                Ok(len) => received += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(Inflow::Drained),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(error),
            }
            let state = self.0.process_new_packets();
            let state = state.map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
            let mut reader = self.0.reader();
            while let Ok(text @ [_, ..]) = reader.fill_buf() {
                buffer.extend_from_slice(text);
                let len = text.len();
                reader.consume(len);
            }
            if state.peer_has_closed() {
                return Ok(Inflow::Ended);
            }
        }
        Ok(Inflow::More)
    }

    pub(crate) fn write(&mut self, socket: &Socket, output: &mut impl Buf) -> io::Result<()> {
        let mut taken = 0;
        loop {
            self.send_records(socket)?;
            if !output.has_remaining() || self.is_handshaking() || taken >= WRITE_BYTES {
                return Ok(());
            }
            let mut pieces = [IoSlice::new(&[]); 16];
            let count = output.chunks_vectored(&mut pieces);
            let len = match self.0.writer().write_vectored(&pieces[..count])? {
                0 => return Err(ErrorKind::WriteZero.into()),
                len => len,
            };
            output.advance(len);
            taken += len;
        }
    }

    /// Sends the closing alert, or the one that explains a failure, if the socket takes it at once.
    pub(crate) fn say_goodbye(&mut self, socket: &Socket) {
        self.0.send_close_notify();
        let _ = self.send_records(socket);
    }

    fn send_records(&mut self, socket: &Socket) -> io::Result<()> {
        while self.0.wants_write() {
            self.0.write_tls(&mut WithoutSignals(socket))?;
        }
        Ok(())
    }
}

struct WithoutSignals<'a>(&'a Socket);

impl Write for WithoutSignals<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send_with_flags(bytes, SEND_FLAGS)
    }

    fn write_vectored(&mut self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.send_vectored_with_flags(pieces, SEND_FLAGS)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
