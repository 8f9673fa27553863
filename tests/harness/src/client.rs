//! A blocking client for tests.
//!
//! The plain methods panic when the connection fails, which is what a test wants; those named
//! `try_*` return the failure, for tools and for tests about closing.

use std::io::{self, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

use crate::{Reply, Request, TIMEOUT, request};

/// A version of the wire protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// What a connection speaks until it sends `HELLO 3`.
    Resp2,
    /// Adds maps, sets, doubles and pushes.
    Resp3,
}

/// One connection to a server.
pub struct Client {
    input: BufReader<TcpStream>,
}

impl Client {
    /// Connects in RESP2.
    #[track_caller]
    pub fn connect(address: SocketAddr) -> Self {
        Self::try_connect(address, Protocol::Resp2).expect("cannot connect")
    }

    /// Connects and, for RESP3, says `HELLO`.
    pub fn try_connect(address: SocketAddr, protocol: Protocol) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
        stream.set_nodelay(true)?;
        let mut client = Self { input: BufReader::new(stream) };
        client.set_timeout(TIMEOUT)?;
        if protocol == Protocol::Resp3 {
            client.try_ok(&request!["HELLO", 3])?;
        }
        Ok(client)
    }

    /// Sets how long a read or a write may take before it fails.
    pub fn set_timeout(&mut self, limit: Duration) -> io::Result<()> {
        self.socket().set_read_timeout(Some(limit))?;
        self.socket().set_write_timeout(Some(limit))
    }

    /// The socket, for raw writes and half-closes.
    pub fn socket(&self) -> &TcpStream {
        self.input.get_ref()
    }

    /// Runs a line in the syntax of transcripts: `assert_eq!(client.run("SET k 'a b'"), "OK")`.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> Reply {
        self.send(line);
        self.read()
    }

    /// Like [`Client::run`], but an error reply fails the test.
    #[track_caller]
    pub fn ok(&mut self, line: &str) -> Reply {
        let reply = self.run(line);
        assert!(!reply.is_error(), "{line}: {reply}");
        reply
    }

    /// Runs a request: `client.call(&request!["SET", key, 5])`.
    #[track_caller]
    pub fn call(&mut self, request: &Request) -> Reply {
        self.try_call(request).expect("no reply")
    }

    /// Sends a line without waiting for its reply.
    #[track_caller]
    pub fn send(&mut self, line: &str) {
        self.try_send(&line.parse().expect("bad request line")).expect("cannot send");
    }

    /// Sends bytes as they are.
    #[track_caller]
    pub fn send_bytes(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket().write_all(bytes.as_ref()).expect("cannot send");
    }

    /// Reads the next reply or push.
    #[track_caller]
    pub fn read(&mut self) -> Reply {
        self.try_read().expect("no reply")
    }

    /// Sends all requests at once and returns their replies.
    #[track_caller]
    pub fn pipeline(&mut self, requests: &[Request]) -> Vec<Reply> {
        self.try_pipeline(requests).expect("no reply")
    }

    /// The value of one `INFO` field.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        self.try_info("everything", field).expect("cannot read INFO")
    }

    /// The value of one numeric `INFO` field.
    #[track_caller]
    pub fn info_number(&mut self, field: &str) -> u64 {
        self.info(field).parse().expect("the field is not a number")
    }

    /// Reads on, and tells whether the server closed the connection without sending any more.
    pub fn is_closed(&mut self) -> bool {
        self.try_read().is_err_and(|error| is_disconnect(&error))
    }

    /// Sends a request without waiting for its reply.
    pub fn try_send(&mut self, request: &Request) -> io::Result<()> {
        let mut bytes = Vec::new();
        request.encode(&mut bytes);
        self.socket().write_all(&bytes)
    }

    /// Reads the next reply or push.
    pub fn try_read(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.input).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => io::Error::new(io::ErrorKind::TimedOut, "no reply came"),
            _ => error,
        })
    }

    /// Runs a request.
    pub fn try_call(&mut self, request: &Request) -> io::Result<Reply> {
        self.try_send(request)?;
        self.try_read()
    }

    /// Runs a request, and takes an error reply for a failure.
    pub fn try_ok(&mut self, request: &Request) -> io::Result<Reply> {
        match self.try_call(request)? {
            error @ Reply::Error(_) => Err(io::Error::other(format!("{request}: {error}"))),
            reply => Ok(reply),
        }
    }

    /// Sends all requests at once and returns their replies.
    pub fn try_pipeline(&mut self, requests: &[Request]) -> io::Result<Vec<Reply>> {
        let mut replies = Vec::with_capacity(requests.len());
        self.try_pipeline_into(requests, &mut replies).map(|()| replies)
    }

    /// Like [`Client::try_pipeline`], but keeps the replies that came before a failure.
    pub fn try_pipeline_into(
        &mut self,
        requests: &[Request],
        replies: &mut Vec<Reply>,
    ) -> io::Result<()> {
        let mut bytes = Vec::new();
        requests.iter().for_each(|request| request.encode(&mut bytes));
        let mut output = self.socket().try_clone()?;
        // A server may stop reading while its replies pile up, so both directions must move.
        thread::scope(|scope| {
            scope.spawn(move || output.write_all(&bytes));
            requests.iter().try_for_each(|_| self.try_read().map(|reply| replies.push(reply)))
        })
    }

    /// The value of a field in one section of `INFO`.
    pub fn try_info(&mut self, section: &str, field: &str) -> io::Result<String> {
        let text = self.try_ok(&request!["INFO", section])?.text();
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.map(str::to_owned).ok_or_else(|| io::Error::other(format!("INFO has no {field}")))
    }
}

pub(crate) fn is_disconnect(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), UnexpectedEof | ConnectionReset | BrokenPipe)
}
