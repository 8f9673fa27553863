//! One blocking connection to a server, over TCP, TLS or a Unix socket.
//!
//! Sending never waits on a full socket alone: it also takes in replies, so a server that stops
//! reading until its output has drained cannot deadlock a long pipeline.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use ruddle_resp::{ReplyReader, Value, Writer};
use rustls::ClientConnection;
use socket2::{SockRef, Socket, TcpKeepalive};

use crate::format::report::printable;
use crate::target::{Address, Target};

const READ_BYTES: usize = 64 << 10;
/// How long a write waits for room before the replies are looked at.
const WRITE_TIMEOUT: Duration = Duration::from_millis(10);
/// Keeps an idle prompt or subscriber known to firewalls.
const KEEPALIVE: Duration = Duration::from_secs(15);

/// The server closed the connection.
#[derive(Debug, thiserror::Error)]
#[error("Server closed the connection")]
pub(crate) struct Closed;

pub(crate) struct Connection {
    socket: Socket,
    tls: Option<ClientConnection>,
    replies: ReplyReader,
    scratch: Vec<u8>,
    timeout: Option<Duration>,
}

impl Connection {
    /// Connects without sending any command; [`Target::connect`] also logs in.
    pub(crate) fn open(target: &Target) -> Result<Self> {
        let (socket, tls) = match (&target.address, &target.tls) {
            (Address::Unix(_), Some(_)) => bail!("TLS does not go with a Unix socket"),
            (Address::Unix(path), None) => (Socket::from(UnixStream::connect(path)?), None),
            (Address::Tcp { host, port }, connector) => {
                let mut stream = connect_tcp(host, *port, target.connect_timeout)?;
                stream.set_read_timeout(target.connect_timeout)?;
                let tls =
                    connector.as_ref().map(|it| it.handshake(host, &mut stream)).transpose()?;
                (Socket::from(stream), tls)
            }
        };
        socket.set_read_timeout(None)?;
        socket.set_write_timeout(Some(WRITE_TIMEOUT))?;
        let (replies, scratch) = (ReplyReader::new(), vec![0; READ_BYTES]);
        Ok(Self { socket, tls, replies, scratch, timeout: None })
    }

    /// Fails a send or receive once the server has been silent for this long.
    pub(crate) fn set_timeout(&mut self, timeout: Option<Duration>) -> Result<()> {
        self.timeout = timeout;
        Ok(self.socket.set_read_timeout(timeout)?)
    }

    /// The reply to one command, which may be an error.
    pub(crate) fn call(&mut self, command: &[impl AsRef<[u8]>]) -> Result<Value> {
        self.send(command)?;
        self.receive()
    }

    /// The reply to one command. An error reply is a failure.
    pub(crate) fn query(&mut self, command: &[impl AsRef<[u8]>]) -> Result<Value> {
        self.call(command).and_then(accepted)
    }

    /// The replies to many commands, in one round trip.
    pub(crate) fn pipeline(&mut self, commands: &[Vec<&[u8]>]) -> Result<Vec<Value>> {
        self.send_all(commands)?;
        commands.iter().map(|_| self.receive()).collect()
    }

    /// Sends many commands at once, and leaves their replies to be received.
    pub(crate) fn send_all<A: AsRef<[u8]>>(
        &mut self,
        commands: impl IntoIterator<Item = impl AsRef<[A]>>,
    ) -> Result<()> {
        let mut requests = Writer::default();
        commands.into_iter().for_each(|command| requests.command(command.as_ref()));
        self.send_bytes(requests.contiguous())
    }

    pub(crate) fn send(&mut self, command: &[impl AsRef<[u8]>]) -> Result<()> {
        let mut request = Writer::default();
        request.command(command);
        self.send_bytes(request.contiguous())
    }

    pub(crate) fn send_bytes(&mut self, mut bytes: &[u8]) -> Result<()> {
        let mut last_progress = Instant::now();
        while !bytes.is_empty() || self.tls.as_ref().is_some_and(|tls| tls.wants_write()) {
            let taken = match &mut self.tls {
                None => self.socket.write(bytes),
                Some(tls) if tls.wants_write() => tls.write_tls(&mut self.socket).map(|_| 0),
                Some(tls) => tls.writer().write(bytes),
            };
            match taken {
                Ok(count) => (bytes, last_progress) = (&bytes[count..], Instant::now()),
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    if self.timeout.is_some_and(|timeout| last_progress.elapsed() > timeout) {
                        bail!("The server stopped reading");
                    }
                    self.read_available()?;
                }
                Err(error) => return Err(error).context("Could not send to the server"),
            }
        }
        Ok(())
    }

    /// Waits for the next reply or push.
    pub(crate) fn receive(&mut self) -> Result<Value> {
        loop {
            if let Some(reply) = self.received()? {
                return Ok(reply);
            }
            if !self.fill()? {
                bail!("The server did not answer in time");
            }
        }
    }

    /// Waits for bytes that are not RESP, such as a dump. Returns none if the timeout passes first.
    pub(crate) fn receive_bytes(&mut self) -> Result<&[u8]> {
        let buffered = self.replies.unread();
        let mut count = buffered.len().min(self.scratch.len());
        self.scratch[..count].copy_from_slice(&buffered[..count]);
        self.replies.consume(count);
        if count == 0 {
            count = self.read_to_scratch()?.unwrap_or(0);
        }
        Ok(&self.scratch[..count])
    }

    /// The next of the replies that have already been read.
    pub(crate) fn received(&mut self) -> Result<Option<Value>> {
        self.replies.read().context("The server does not speak RESP")
    }

    /// Reads whatever has arrived, without waiting. Fails if the connection is closed.
    pub(crate) fn read_available(&mut self) -> Result<()> {
        self.socket.set_nonblocking(true)?;
        let mut outcome = self.fill();
        while let Ok(true) = outcome {
            outcome = self.fill();
        }
        self.socket.set_nonblocking(false)?;
        outcome.map(drop)
    }

    /// Reads once, and tells whether anything came.
    fn fill(&mut self) -> Result<bool> {
        let count = self.read_to_scratch()?;
        self.replies.feed(&self.scratch[..count.unwrap_or(0)]);
        Ok(count.is_some())
    }

    /// The number of bytes read, or `None` if none came in time.
    fn read_to_scratch(&mut self) -> Result<Option<usize>> {
        match self.read() {
            Ok(0) => Err(Closed.into()),
            Ok(count) => Ok(Some(count)),
            Err(error) => match error.kind() {
                ErrorKind::WouldBlock => Ok(None),
                ErrorKind::Interrupted => Ok(Some(0)),
                ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => Err(Closed.into()),
                _ => Err(error).context("Could not read from the server"),
            },
        }
    }

    fn read(&mut self) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return self.socket.read(&mut self.scratch) };
        loop {
            match tls.reader().read(&mut self.scratch) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    tls.read_tls(&mut self.socket)?;
                    tls.process_new_packets().map_err(io::Error::other)?;
                }
                outcome => return outcome,
            }
        }
    }
}

/// Makes a failure of an error reply, whose text may quote a key.
pub(crate) fn accepted(reply: Value) -> Result<Value> {
    match reply {
        Value::Error(text) => bail!("{}", printable(&text)),
        reply => Ok(reply),
    }
}

fn connect_tcp(host: &str, port: u16, timeout: Option<Duration>) -> io::Result<TcpStream> {
    let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
    for address in (host, port).to_socket_addrs()? {
        outcome = outcome.or_else(|_: io::Error| match timeout {
            Some(timeout) => TcpStream::connect_timeout(&address, timeout),
            None => TcpStream::connect(address),
        });
    }
    let stream = outcome?;
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    Ok(stream)
}
