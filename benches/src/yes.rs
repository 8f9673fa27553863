//! A server that answers `+OK` to everything: the most that the generator and the kernel allow.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::thread::{self, JoinHandle};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token, Waker};

const LISTENER: Token = Token(usize::MAX - 1);
const STOP: Token = Token(usize::MAX - 2);
const READ_BYTES: usize = 64 * 1024;
const OK: &[u8] = b"+OK\r\n";

/// It takes each `*` for a request, and serves on a thread of its own until dropped.
pub struct YesServer {
    address: SocketAddr,
    stop: Waker,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl YesServer {
    /// Listens on a free loopback port.
    pub fn start() -> io::Result<Self> {
        let mut listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let poll = Poll::new()?;
        poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
        let (address, stop) = (listener.local_addr()?, Waker::new(poll.registry(), STOP)?);
        Ok(Self { address, stop, thread: Some(thread::spawn(move || serve(poll, &listener))) })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for YesServer {
    fn drop(&mut self) {
        if self.stop.wake().is_ok() {
            // Had it failed, its clients would have.
            let _ = self.thread.take().map(JoinHandle::join);
        }
    }
}

fn serve(mut poll: Poll, listener: &TcpListener) -> io::Result<()> {
    let (mut events, mut sockets) = (Events::with_capacity(1024), Vec::new());
    let (mut input, output) = (vec![0; READ_BYTES], OK.repeat(READ_BYTES));
    loop {
        match poll.poll(&mut events, None) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        for event in &events {
            match event.token() {
                STOP => return Ok(()),
                LISTENER => {
                    while let Ok((mut socket, _)) = listener.accept() {
                        socket.set_nodelay(true)?;
                        let token = Token(sockets.len());
                        poll.registry().register(&mut socket, token, Interest::READABLE)?;
                        sockets.push(Some(socket));
                    }
                }
                Token(index) => {
                    sockets[index].take_if(|socket| answer(socket, &mut input, &output).is_err());
                }
            }
        }
    }
}

fn answer(socket: &mut TcpStream, input: &mut [u8], output: &[u8]) -> io::Result<()> {
    loop {
        let len = match socket.read(input) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            read => read?,
        };
        // Counted in bytes, a chunk at a time, which compiles to vector instructions.
        let stars = |chunk: &[u8]| chunk.iter().map(|&byte| u8::from(byte == b'*')).sum::<u8>();
        let requests: usize = input[..len].chunks(128).map(|it| usize::from(stars(it))).sum();
        socket.write_all(&output[..requests * OK.len()])?;
        if len < input.len() {
            return Ok(());
        }
    }
}
