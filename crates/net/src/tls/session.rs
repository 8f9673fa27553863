//! One encrypted stream over a non-blocking socket.
//!
//! The handshake has no phase of its own: reading feeds it, and what it has to say goes out like any
//! other unsent output.

use std::io::{self, BufRead, ErrorKind, IoSlice, Write};
use std::mem::MaybeUninit;

use bytes::Buf;
use ruddle_tls::NameField;
use socket2::Socket;

use crate::sys::{self, SEND_FLAGS};
use crate::transport::Inflow;

/// What one call may encrypt, so that a large reply shares its thread with other connections.
const WRITE_BYTES: usize = 256 * 1024;

/// The records that go out in one system call, and that a peer which does not read makes us keep.
const UNSENT_BYTES: usize = 128 * 1024;

/// What one system call takes in. Left to itself, rustls makes one for every 4 KB.
const RECEIVE_BYTES: usize = 64 * 1024;

#[derive(Debug)]
pub(crate) struct Session {
    connection: rustls::Connection,
    /// The field of the peer's certificate that has yet to be read.
    name_field: Option<NameField>,
}

impl Session {
    pub(super) fn new(mut connection: rustls::Connection, name_field: Option<NameField>) -> Self {
        connection.set_buffer_limit(Some(UNSENT_BYTES));
        Self { connection, name_field }
    }

    /// The names in the peer's certificate, if it has any. They are given once, and only when the
    /// handshake has proved that the peer holds its key.
    pub(crate) fn take_peer_names(&mut self) -> Option<Vec<Vec<u8>>> {
        let field = self.name_field.take_if(|_| !self.connection.is_handshaking())?;
        let names = field.read(self.connection.peer_certificates()?.first()?);
        (!names.is_empty()).then_some(names)
    }

    pub(crate) fn has_unsent(&self) -> bool {
        self.connection.wants_write()
    }

    pub(crate) fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    /// Decrypts what about `limit` bytes from the socket hold, and keeps no plain text back.
    pub(crate) fn read(
        &mut self,
        socket: &Socket,
        buffer: &mut Vec<u8>,
        limit: usize,
    ) -> io::Result<Inflow> {
        let mut room = [MaybeUninit::uninit(); RECEIVE_BYTES];
        let (mut left, len_before) = (limit, buffer.len());
        while left > 0 {
            let wanted = left.min(RECEIVE_BYTES);
            let records = match sys::receive_into(socket, &mut room[..wanted]) {
                Ok([]) => return Ok(Inflow::Ended),
                Ok(records) => records,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(Inflow::Drained),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(error),
            };
            if self.decrypt(records, buffer)? == Inflow::Ended {
                return Ok(Inflow::Ended);
            }
            // A short read has emptied the socket. But only if it brought text does the caller look
            // for the end of a stream that has hung up.
            if records.len() < wanted && buffer.len() > len_before {
                return Ok(Inflow::Drained);
            }
            left -= records.len();
        }
        Ok(Inflow::More)
    }

    fn decrypt(&mut self, mut records: &[u8], buffer: &mut Vec<u8>) -> io::Result<Inflow> {
        while !records.is_empty() {
            let taken = self.connection.read_tls(&mut records)?;
            let state = self.connection.process_new_packets();
            let state = state.map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
            let mut reader = self.connection.reader();
            while let Ok(text @ [_, ..]) = reader.fill_buf() {
                buffer.extend_from_slice(text);
                let len = text.len();
                reader.consume(len);
            }
            if taken == 0 || state.peer_has_closed() {
                return Ok(Inflow::Ended);
            }
        }
        Ok(Inflow::More)
    }

    pub(crate) fn write(&mut self, socket: &Socket, output: &mut impl Buf) -> io::Result<()> {
        let mut taken = 0;
        while output.has_remaining() && !self.is_handshaking() && taken < WRITE_BYTES {
            let mut pieces = [IoSlice::new(&[]); 16];
            let count = output.chunks_vectored(&mut pieces);
            let len = self.connection.writer().write_vectored(&pieces[..count])?;
            output.advance(len);
            taken += len;
            if len == 0 {
                if !self.has_unsent() {
                    return Err(ErrorKind::WriteZero.into());
                }
                self.send_records(socket)?;
            }
        }
        self.send_records(socket)
    }

    /// Sends the closing alert, or the one that explains a failure, if the socket takes it at once.
    pub(crate) fn say_goodbye(&mut self, socket: &Socket) {
        self.connection.send_close_notify();
        let _ = self.send_records(socket);
    }

    fn send_records(&mut self, socket: &Socket) -> io::Result<()> {
        while self.connection.wants_write() {
            self.connection.write_tls(&mut WithoutSignals(socket))?;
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
