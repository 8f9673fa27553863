//! A source of writes that times each batch: a client, a script, or a primary that this plays.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ruddle_bench::{await_batch, encode_commands};
use ruddle_harness::{TIMEOUT, poll};

use super::Server;

const SCRIPT: &str = "return redis.call(unpack(ARGV))";
/// A header, the end mark and a checksum of zero, which is not checked.
const EMPTY_RDB: &[u8] = b"REDIS0009\xff\0\0\0\0\0\0\0\0";
/// The replies to this many commands fit in a socket's buffers.
const FILL_BATCH: u64 = 1000;

/// Who sends the writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Primary,
    Client,
    Script,
}

impl Source {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Primary => "a primary",
            Self::Client => "a client",
            Self::Script => "a script",
        }
    }
}

pub(super) struct Writer {
    source: Source,
    socket: BufReader<TcpStream>,
    batch: Vec<u8>,
    /// The replication offset: how many bytes of commands have been sent.
    offset: usize,
}

impl Writer {
    /// A primary first empties the server, by making it its replica. The others end that.
    pub(super) fn connect(server: &Server, source: Source) -> Result<Self> {
        let socket = if source == Source::Primary {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            listener.set_nonblocking(true)?;
            server.run(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr()?.port()))?;
            poll(TIMEOUT, || listener.accept().ok()).context("the replica does not connect")?.0
        } else {
            server.run("REPLICAOF NO ONE")?;
            TcpStream::connect(server.address())?
        };
        socket.set_nonblocking(false)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        let mut writer = Self { source, socket: BufReader::new(socket), batch: vec![], offset: 0 };
        if source == Source::Primary {
            writer.answer_handshake()?;
        }
        Ok(writer)
    }

    fn answer_handshake(&mut self) -> Result<()> {
        loop {
            let header = self.read_line()?;
            let Some(count) = header.strip_prefix('*') else { continue };
            let lines = (0..2 * count.parse::<usize>()?).map(|_| self.read_line());
            let reply = match lines.collect::<Result<Vec<_>>>()?.get(1).map(String::as_str) {
                Some("PSYNC") => break,
                Some("PING") => "+PONG\r\n",
                _ => "+OK\r\n",
            };
            self.socket.get_mut().write_all(reply.as_bytes())?;
        }
        let socket = self.socket.get_mut();
        write!(socket, "+FULLRESYNC {} 0\r\n${}\r\n", "a".repeat(40), EMPTY_RDB.len())?;
        socket.write_all(EMPTY_RDB)?;
        self.send(["SELECT 0".to_owned()]).map(drop)
    }

    /// Sends `write` of each number below `count`.
    pub(super) fn fill(&mut self, count: u64, write: impl Fn(u64) -> String) -> Result<()> {
        for start in (0..count).step_by(FILL_BATCH as usize) {
            self.send((start..count.min(start + FILL_BATCH)).map(&write))?;
        }
        Ok(())
    }

    /// Sends writes, and returns how long it was until the last had run. Each is one command or
    /// several joined by `;`, with the key as the second word.
    pub(super) fn send(&mut self, writes: impl IntoIterator<Item = String>) -> Result<Duration> {
        self.batch.clear();
        let script = (self.source == Source::Script).then_some(SCRIPT);
        for write in writes {
            encode_commands(&write, script, &mut self.batch)?;
        }
        let goal = (self.source == Source::Primary).then_some(self.offset + self.batch.len());
        let last = if goal.is_some() { "REPLCONF GETACK *" } else { "PING" };
        encode_commands(last, None, &mut self.batch)?;
        self.offset += self.batch.len();

        let started = Instant::now();
        self.socket.get_mut().write_all(&self.batch)?;
        await_batch(&mut self.socket, goal).context("a batch of writes failed")?;
        Ok(started.elapsed())
    }

    fn read_line(&mut self) -> Result<String> {
        let mut line = String::new();
        let len = self.socket.read_line(&mut line).context("the server does not answer")?;
        ensure!(len > 0, "the server closed the connection");
        line.truncate(line.trim_end().len());
        Ok(line)
    }
}
