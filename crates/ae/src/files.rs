//! Watching file descriptors. mio's types stay out of the interface, so that its versions do too.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use mio::unix::SourceFd;

/// The caller's name for a watched file. `usize::MAX` is reserved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Token(pub usize);

pub(crate) const WAKER_TOKEN: mio::Token = mio::Token(usize::MAX);

/// What to watch a file for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// Input, or a connection to accept.
    Read,
    /// Room for output, or the end of a connection attempt.
    Write,
    /// Both.
    ReadWrite,
}

impl Interest {
    fn to_mio(self) -> mio::Interest {
        match self {
            Self::Read => mio::Interest::READABLE,
            Self::Write => mio::Interest::WRITABLE,
            Self::ReadWrite => mio::Interest::READABLE | mio::Interest::WRITABLE,
        }
    }
}

/// A file has become ready. The event may be spurious, so the file must be non-blocking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileEvent {
    /// The name that the file was registered under.
    pub token: Token,
    /// A read will return data, the end of the stream or an error.
    pub readable: bool,
    /// A write will take data or return an error.
    pub writable: bool,
    /// The peer has stopped sending or the file has failed. No further event will say so.
    pub hung_up: bool,
}

impl FileEvent {
    pub(crate) fn from_mio(event: &mio::event::Event) -> Self {
        let hung_up = event.is_read_closed() || event.is_error();
        Self {
            token: Token(event.token().0),
            readable: event.is_readable() || hung_up,
            writable: event.is_writable() || event.is_write_closed() || event.is_error(),
            hung_up,
        }
    }
}

/// The set of files that an event loop watches. Clones are handles to the same set.
#[derive(Clone, Debug)]
pub struct Registry(Arc<mio::Registry>);

impl Registry {
    pub(crate) fn new(poll: &mio::Poll) -> io::Result<Self> {
        Ok(Self(Arc::new(poll.registry().try_clone()?)))
    }

    /// Starts watching `file`, until it is deregistered or its last descriptor is closed.
    pub fn register(&self, file: &impl AsFd, token: Token, interest: Interest) -> io::Result<()> {
        self.0.register(
            &mut SourceFd(&file.as_fd().as_raw_fd()),
            checked(token)?,
            interest.to_mio(),
        )
    }

    /// Changes the token or interest of a watched file, and reports it afresh if it is ready.
    pub fn reregister(&self, file: &impl AsFd, token: Token, interest: Interest) -> io::Result<()> {
        self.0.reregister(
            &mut SourceFd(&file.as_fd().as_raw_fd()),
            checked(token)?,
            interest.to_mio(),
        )
    }

    /// Stops watching `file`. An event that the current turn has already fetched is still delivered.
    pub fn deregister(&self, file: &impl AsFd) -> io::Result<()> {
        self.0.deregister(&mut SourceFd(&file.as_fd().as_raw_fd()))
    }
}

fn checked(Token(token): Token) -> io::Result<mio::Token> {
    Some(mio::Token(token))
        .filter(|&token| token != WAKER_TOKEN)
        .ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "this token is reserved"))
}
