//! What the tests of the network layer share.

use std::io::{self, BufReader, Read, Write};

use ruddle_harness::{Client, Process, Reply, Request, wait_until};

pub(crate) const MB: usize = 1 << 20;

/// Runs `test` on a server whose executor serves the sockets, then on one with I/O threads.
#[track_caller]
pub(crate) fn with_each_io_threads(flags: &[&str], mut test: impl FnMut(&mut Process)) {
    for threads in ["1", "4"] {
        println!("io-threads {threads}");
        test(&mut crate::start(&[flags, &["--io-threads", threads]].concat()));
    }
}

#[track_caller]
pub(crate) fn assert_error(reply: &Reply, start: &str) {
    assert!(reply.is_error() && reply.text().starts_with(start), "{reply} is not {start}");
}

#[track_caller]
pub(crate) fn wait_for_field(client: &mut Client, field: &str, value: u64) {
    wait_until(&format!("{field} is {value}"), || client.info_number(field) == value);
}

pub(crate) fn encoded(request: &Request) -> Vec<u8> {
    let mut bytes = Vec::new();
    request.encode(&mut bytes);
    bytes
}

/// Sends `bytes` over and over, and tells whether the server hung up before `limit_bytes` had gone.
pub(crate) fn is_cut_off(client: &Client, bytes: &[u8], limit_bytes: usize) -> bool {
    let piece = bytes.repeat(MB.div_ceil(bytes.len()));
    let outcome =
        (0..limit_bytes / piece.len()).try_for_each(|_| client.socket().write_all(&piece));
    outcome.is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock)
}

/// A size from `/proc/PID/status`, such as `VmHWM`, in bytes.
#[cfg(target_os = "linux")]
pub(crate) fn memory(server: &Process, field: &str) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() * 1024
}

/// A client on something other than plain TCP.
pub(crate) struct Stream<S>(BufReader<S>);

impl<S: Read + Write> Stream<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    pub(crate) fn inner(&mut self) -> &mut S {
        self.0.get_mut()
    }

    pub(crate) fn try_read(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.0)
    }

    pub(crate) fn try_run(&mut self, line: &str) -> io::Result<Reply> {
        self.inner().write_all(&encoded(&line.parse().unwrap()))?;
        self.try_read()
    }

    #[track_caller]
    pub(crate) fn run(&mut self, line: &str) -> Reply {
        self.try_run(line).expect("no reply")
    }
}
