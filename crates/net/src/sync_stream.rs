//! Synchronous socket I/O with timeouts, for `MIGRATE`.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use rustls::{ClientConnection, Stream};

use crate::TlsContext;

/// An outgoing connection whose reads and writes wait, each for a limited time.
#[derive(Debug)]
pub struct SyncStream {
    socket: TcpStream,
    tls: Option<ClientConnection>,
}

impl SyncStream {
    /// Connects to the first address of `host` that answers.
    pub fn connect(
        host: &str,
        port: u16,
        timeout: Duration,
        tls: Option<&TlsContext>,
    ) -> io::Result<Self> {
        let mut connected = Err(io::ErrorKind::AddrNotAvailable.into());
        for address in (host, port).to_socket_addrs()? {
            connected = connected.or_else(|_| TcpStream::connect_timeout(&address, timeout));
        }
        let socket = connected?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        let ip = socket.peer_addr()?.ip();
        Ok(Self { socket, tls: tls.map(|tls| tls.client_connection(host, ip)).transpose()? })
    }
}

impl Read for SyncStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => Stream::new(tls, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}

impl Write for SyncStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => Stream::new(tls, &mut self.socket).write(bytes),
            None => self.socket.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| Stream::new(tls, &mut self.socket).flush())
    }
}
