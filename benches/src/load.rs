//! A closed loop on one thread: each connection sends a batch, waits for all its replies, and sends
//! the next. A batch costs one write and, if its replies come together, one read.

use std::io::{self, ErrorKind, Read, Write};
use std::mem;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use crate::replies::Replies;
use crate::template::Numbers;
use crate::{Measurement, Template};

/// How long a server may stay silent.
const PATIENCE: Duration = Duration::from_secs(120);
/// How long a load at full speed keeps polling before it sleeps. Waking it would be work for the
/// server's core, which a client on another machine does not cause.
const SPIN: Duration = Duration::from_millis(1);
const BULK_BYTES: usize = 1024 * 1024;
const READ_BYTES: usize = 256 * 1024;

/// When a load stops sending.
#[derive(Clone, Copy, Debug)]
pub enum Until {
    /// After this time.
    Elapsed(Duration),
    /// After sending the template exactly this many times.
    Sent(u64),
}

/// What to send, and how. The same load sends the same requests each time.
#[derive(Clone, Debug)]
pub struct Load {
    template: Template,
    greeting: Template,
    connections: usize,
    pipeline: usize,
    keys: u64,
    first: u64,
    rate: Option<f64>,
}

impl Load {
    /// A [`Template`], unpipelined on 50 connections, over a million keys.
    pub fn new(template: &str) -> io::Result<Self> {
        let (template, greeting) = (template.parse()?, "PING".parse()?);
        let (connections, pipeline, keys) = (50, 1, 1_000_000);
        Ok(Self { template, greeting, connections, pipeline, keys, first: 0, rate: None })
    }

    /// Sets what each connection sends first, such as `HELLO 3`. That is not measured.
    pub fn greeting(self, template: &str) -> io::Result<Self> {
        Ok(Self { greeting: template.parse()?, ..self })
    }

    /// Sets the number of connections.
    #[must_use]
    pub fn connections(self, connections: usize) -> Self {
        Self { connections, ..self }
    }

    /// Sets the commands in a batch, which is rounded up to whole templates.
    #[must_use]
    pub fn pipeline(self, pipeline: usize) -> Self {
        Self { pipeline, ..self }
    }

    /// Makes it one connection with large batches, which sends in order and as fast as it can.
    #[must_use]
    pub fn in_bulk(self) -> Self {
        let copies = BULK_BYTES.div_ceil(self.template.bytes.len());
        Self { connections: 1, pipeline: copies * self.template.commands, ..self }
    }

    /// Sets the bound of `{rand}`.
    #[must_use]
    pub fn keys(self, keys: u64) -> Self {
        Self { keys: keys.max(1), ..self }
    }

    /// Sets the first `{seq}`, which also seeds `{rand}`.
    #[must_use]
    pub fn starting_at(self, first: u64) -> Self {
        Self { first, ..self }
    }

    /// Sends no more than this many commands a second.
    #[must_use]
    pub fn at_most_per_second(self, rate: f64) -> Self {
        Self { rate: Some(rate), ..self }
    }

    /// The number of commands in the template.
    pub fn commands(&self) -> u64 {
        self.template.commands as u64
    }

    /// Runs on this thread. An error reply or a lost connection fails the run.
    pub fn run(&self, address: SocketAddr, until: Until) -> io::Result<Measurement> {
        self.run_observed(address, until, &mut || Ok(()))
    }

    /// Like [`run`](Self::run), and calls `observe` after each batch's last reply.
    pub fn run_observed(
        &self,
        address: SocketAddr,
        until: Until,
        observe: &mut dyn FnMut() -> io::Result<()>,
    ) -> io::Result<Measurement> {
        self.connect(address)?.drive(until, &AtomicBool::new(false), observe)
    }

    /// Opens the connections, for several runs whose cost to the server must not include that.
    pub fn connect(&self, address: SocketAddr) -> io::Result<Connected> {
        Connected::new(self, address)
    }

    /// Connects, and runs on a thread of its own until told to stop.
    pub fn spawn(&self, address: SocketAddr) -> io::Result<Running> {
        let (mut run, stop) = (self.connect(address)?, Arc::new(AtomicBool::new(false)));
        let seen = Arc::clone(&stop);
        let thread = thread::spawn(move || run.drive(Until::Sent(u64::MAX), &seen, &mut || Ok(())));
        Ok(Running { stop, thread })
    }
}

/// A load in the background. If it is dropped, it runs for as long as its server does.
pub struct Running {
    stop: Arc<AtomicBool>,
    thread: JoinHandle<io::Result<Measurement>>,
}

impl Running {
    /// Stops sending, and waits for the replies still owed.
    pub fn stop(self) -> io::Result<Measurement> {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.join().map_err(|_| io::Error::other("the load's thread panicked"))?
    }
}

struct Connection {
    socket: TcpStream,
    batch: Vec<u8>,
    /// How much of `batch` is to be written.
    batch_bytes: usize,
    written_bytes: usize,
    sent_at: Instant,
    replies: Replies,
}

impl Connection {
    fn write(&mut self) -> io::Result<()> {
        while self.written_bytes < self.batch_bytes {
            match self.socket.write(&self.batch[self.written_bytes..self.batch_bytes]) {
                Ok(written) => self.written_bytes += written,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Returns whether this read completed the batch.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<bool> {
        loop {
            let len = match self.socket.read(buffer) {
                Ok(0) => return Err(io::Error::other("the server closed the connection")),
                Ok(len) => len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error),
            };
            self.replies.feed(&buffer[..len])?;
            if len < buffer.len() || self.replies.is_complete() {
                return Ok(self.replies.is_complete());
            }
        }
    }
}

/// A [`Load`] whose connections are open.
pub struct Connected {
    poll: Poll,
    connections: Vec<Connection>,
    template: Template,
    numbers: Numbers,
    rate: Option<f64>,
}

impl Connected {
    /// Like [`Load::run`]. The numbers in the requests go on from those of the last run.
    pub fn run(&mut self, until: Until) -> io::Result<Measurement> {
        self.drive(until, &AtomicBool::new(false), &mut || Ok(()))
    }

    fn new(load: &Load, address: SocketAddr) -> io::Result<Self> {
        let poll = Poll::new()?;
        let batch = load.template.bytes.repeat(load.pipeline.div_ceil(load.template.commands));
        let connect = |index| {
            let mut socket = TcpStream::connect(address)?;
            socket.set_nodelay(true)?;
            greet(&mut socket, &load.greeting)?;
            socket.set_nonblocking(true)?;
            let interest = Interest::READABLE | Interest::WRITABLE;
            poll.registry().register(&mut SourceFd(&socket.as_raw_fd()), Token(index), interest)?;
            Ok(Connection {
                socket,
                batch: batch.clone(),
                batch_bytes: 0,
                written_bytes: 0,
                sent_at: Instant::now(),
                replies: Replies::default(),
            })
        };
        let connections = (0..load.connections).map(connect).collect::<io::Result<_>>()?;
        let random = fastrand::Rng::with_seed(load.first);
        let numbers = Numbers { random, keys: load.keys, sequence: load.first };
        Ok(Self { poll, connections, template: load.template.clone(), numbers, rate: load.rate })
    }

    /// Sends the connection's next batch, of at most `limit` templates, and returns how many.
    fn send(&mut self, index: usize, limit: u64, now: Instant) -> io::Result<u64> {
        let (connection, size) = (&mut self.connections[index], self.template.bytes.len());
        let copies = limit.min((connection.batch.len() / size) as u64);
        connection.batch_bytes = copies as usize * size;
        self.template.stamp(&mut connection.batch[..connection.batch_bytes], &mut self.numbers);
        connection.replies.expect(copies as usize * self.template.commands);
        (connection.written_bytes, connection.sent_at) = (0, now);
        connection.write().map(|()| copies)
    }

    fn drive(
        &mut self,
        until: Until,
        stop: &AtomicBool,
        observe: &mut dyn FnMut() -> io::Result<()>,
    ) -> io::Result<Measurement> {
        let (duration, mut unsent) = match until {
            Until::Elapsed(duration) => (duration, u64::MAX),
            Until::Sent(count) => (Duration::MAX, count),
        };
        let mut events = Events::with_capacity(self.connections.len());
        let mut buffer = vec![0; READ_BYTES];
        let mut idle: Vec<_> = (0..self.connections.len()).collect();
        let mut outcome = Measurement::default();
        let may_spin = self.rate.is_none() && self.connections.len() > 1;
        let start = Instant::now();
        let mut last_event = start;
        loop {
            let mut ready = events.iter();
            // Each batch is followed at once by the next, before other replies are looked at.
            loop {
                while unsent > 0 && !idle.is_empty() {
                    let now = Instant::now();
                    if now - start >= duration || stop.load(Ordering::Relaxed) {
                        unsent = 0;
                    } else if self.is_ahead(outcome.requests, now - start) {
                        break;
                    } else if let Some(index) = idle.pop() {
                        let copies = self.send(index, unsent, now)?;
                        unsent -= copies;
                        outcome.requests += copies * self.template.commands as u64;
                    }
                }
                let Some(event) = ready.next() else { break };
                let connection = &mut self.connections[event.token().0];
                connection.write()?;
                let is_done = event.is_readable() && connection.read(&mut buffer)?;
                last_event = Instant::now();
                if is_done {
                    outcome.round_trips.push(last_event - connection.sent_at);
                    idle.push(event.token().0);
                    observe()?;
                }
            }
            if unsent == 0 && idle.len() == self.connections.len() {
                break;
            }
            let timeout = match last_event.elapsed() {
                silence if silence > PATIENCE => return Err(ErrorKind::TimedOut.into()),
                silence if silence < SPIN && may_spin => Duration::ZERO,
                _ => Duration::from_millis(1),
            };
            match self.poll.poll(&mut events, Some(timeout)) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        outcome.elapsed = start.elapsed();
        outcome.nulls =
            self.connections.iter_mut().map(|it| mem::take(&mut it.replies.nulls)).sum();
        outcome.round_trips.sort_unstable();
        Ok(outcome)
    }

    fn is_ahead(&self, requests: u64, elapsed: Duration) -> bool {
        self.rate.is_some_and(|rate| requests as f64 > rate * elapsed.as_secs_f64())
    }
}

/// One exchange, which also keeps accepting out of the measurement.
fn greet(socket: &mut TcpStream, greeting: &Template) -> io::Result<()> {
    let (mut replies, mut buffer) = (Replies::default(), [0; 512]);
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.write_all(&greeting.bytes)?;
    replies.expect(greeting.commands);
    while !replies.is_complete() {
        match socket.read(&mut buffer)? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            len => replies.feed(&buffer[..len])?,
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::YesServer;

    #[test]
    fn a_load_sends_exactly_as_many_requests_as_asked() {
        let server = YesServer::start().unwrap();
        let load = Load::new("SET {rand} {x*100000} ; GET {same}").unwrap();
        let seen =
            load.connections(3).pipeline(64).run(server.address(), Until::Sent(100)).unwrap();
        assert_eq!((seen.requests, seen.round_trips.len()), (200, 4));
    }
}
