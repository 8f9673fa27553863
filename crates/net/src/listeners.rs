//! Listening sockets, on TCP and Unix.
//!
//! When the process runs out of descriptors, a listener stops accepting until the next
//! [`Listeners::retry`]. New connections wait in the kernel's queue, and the loop does not spin.

use std::fs::{self, Permissions};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use ruddle_ae::{Interest, Registry};
use socket2::{SockAddr, Socket, TcpKeepalive, Type};

use crate::slots::Slots;
use crate::{Source, TlsContext, Transport, sys};

/// One end of a stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// An IPv4 or IPv6 address and a port.
    Tcp(SocketAddr),
    /// The path of a listening Unix socket, which stands for both ends.
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => path.display().fmt(formatter),
        }
    }
}

/// The options of a listening socket.
#[derive(Clone, Copy, Debug)]
pub struct ListenOptions {
    /// How many connections may wait to be accepted.
    pub backlog: u32,
    /// The permissions of a Unix socket, if not the umask's.
    pub unix_mode: Option<u32>,
}

/// A socket fresh from a listener with the tag `T`.
#[derive(Debug)]
pub struct Accepted<T> {
    socket: Socket,
    /// The tag of the listener.
    pub tag: T,
    /// The other end.
    pub peer: Address,
    /// This end.
    pub local: Address,
}

impl<T> AsRawFd for Accepted<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

impl<T> Accepted<T> {
    /// Sends a last line in the clear, if the socket takes it, and closes.
    pub fn refuse(self, message: &[u8]) {
        let _ = self.socket.send_with_flags(message, sys::SEND_FLAGS | libc::MSG_DONTWAIT);
    }

    /// Readies the socket for use. A TLS handshake runs later, along with reading and writing.
    pub fn into_transport(
        self,
        keepalive: Option<Duration>,
        tls: Option<&TlsContext>,
    ) -> io::Result<Transport> {
        self.socket.set_nonblocking(true)?;
        if matches!(self.peer, Address::Tcp(_)) {
            tune_tcp(&self.socket, keepalive)?;
        }
        Ok(Transport::new(self.socket, tls.map(TlsContext::accept).transpose()?))
    }
}

/// A silent peer is probed after `keepalive` and given up after as long again.
pub(crate) fn tune_tcp(socket: &Socket, keepalive: Option<Duration>) -> io::Result<()> {
    const PROBES: u32 = 3;
    const MAX_KEEPALIVE: Duration = Duration::from_secs(i16::MAX as u64);

    socket.set_tcp_nodelay(true)?;
    let Some(idle) = keepalive.map(|idle| idle.min(MAX_KEEPALIVE)) else {
        return Ok(());
    };
    let interval = (idle / PROBES).max(Duration::from_secs(1));
    let probes = TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(PROBES);
    socket.set_tcp_keepalive(&probes)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Idle,
    Ready,
    Resting,
}

#[derive(Debug)]
struct Listener<T> {
    socket: Socket,
    address: Address,
    tag: T,
    state: State,
}

impl<T> Drop for Listener<T> {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.address {
            let _ = fs::remove_file(path);
        }
    }
}

/// The sockets that a server listens on, each with a tag that says what it is for.
#[derive(Debug)]
pub struct Listeners<T> {
    registry: Registry,
    listeners: Slots<Listener<T>>,
    any_ready: bool,
}

impl<T: Copy> Listeners<T> {
    /// No listeners yet.
    pub fn new(registry: Registry) -> Self {
        Self { registry, listeners: Slots::default(), any_ready: false }
    }

    /// Listens on `address` and returns it, with the port that the system chose in place of port 0.
    pub fn listen(
        &mut self,
        address: &Address,
        tag: T,
        options: ListenOptions,
    ) -> io::Result<Address> {
        let (socket, address) = match address {
            Address::Tcp(address) => bind_tcp(*address)?,
            Address::Unix(path) => (bind_unix(path, options.unix_mode)?, address.clone()),
        };
        socket.set_nonblocking(true)?;
        socket.listen(options.backlog.try_into().unwrap_or(i32::MAX))?;
        let token = Source::Listener(self.listeners.next_index()).token();
        self.registry.register(&socket, token, Interest::Read)?;
        self.listeners.insert(Listener {
            socket,
            address: address.clone(),
            tag,
            state: State::Idle,
        });
        Ok(address)
    }

    /// Every address listened on, with its tag.
    pub fn iter(&self) -> impl Iterator<Item = (&Address, T)> {
        let listeners = self.listeners.keys().filter_map(|key| self.listeners.get(key));
        listeners.map(|listener| (&listener.address, listener.tag))
    }

    /// Closes the listeners for which `keep` is false. Their connections stay.
    pub fn retain(&mut self, mut keep: impl FnMut(&Address, T) -> bool) {
        for key in self.listeners.keys().collect::<Vec<_>>() {
            if self
                .listeners
                .get(key)
                .is_some_and(|listener| !keep(&listener.address, listener.tag))
            {
                self.listeners.remove(key);
            }
        }
    }

    /// Notes an event for [`Source::Listener`].
    pub fn on_file_event(&mut self, index: usize) {
        let listener = self.listeners.key_at(index).and_then(|key| self.listeners.get_mut(key));
        if let Some(listener) = listener.filter(|listener| listener.state == State::Idle) {
            listener.state = State::Ready;
            self.any_ready = true;
        }
    }

    /// Whether [`accept`](Self::accept) may find something.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.any_ready
    }

    /// Lets listeners that have failed try again.
    pub fn retry(&mut self) {
        for key in self.listeners.keys().collect::<Vec<_>>() {
            if let Some(listener) =
                self.listeners.get_mut(key).filter(|l| l.state == State::Resting)
            {
                listener.state = State::Ready;
                self.any_ready = true;
            }
        }
    }

    /// Accepts up to `quota(tag)` sockets from each ready listener. A listener that fails accepts
    /// no more until [`retry`](Self::retry).
    pub fn accept(&mut self, quota: impl Fn(T) -> usize) -> Vec<io::Result<Accepted<T>>> {
        let mut accepted = Vec::new();
        self.any_ready = false;
        for key in self.listeners.keys().collect::<Vec<_>>() {
            let Some(listener) = self.listeners.get_mut(key) else { continue };
            for _ in 0..quota(listener.tag) {
                if listener.state != State::Ready {
                    break;
                }
                accepted.extend(listener.accept().transpose());
            }
            self.any_ready |= listener.state == State::Ready;
        }
        accepted
    }
}

impl<T: Copy> Listener<T> {
    fn accept(&mut self) -> io::Result<Option<Accepted<T>>> {
        use io::ErrorKind::{ConnectionAborted, Interrupted, WouldBlock};

        match self.socket.accept() {
            Ok((socket, peer)) => {
                let local = socket.local_addr().ok().and_then(|local| local.as_socket());
                let or_own =
                    |address: Option<_>| address.map_or_else(|| self.address.clone(), Address::Tcp);
                let (peer, local) = (or_own(peer.as_socket()), or_own(local));
                Ok(Some(Accepted { socket, tag: self.tag, peer, local }))
            }
            Err(error) if matches!(error.kind(), ConnectionAborted | Interrupted) => Ok(None),
            Err(error) if error.kind() == WouldBlock => {
                self.state = State::Idle;
                Ok(None)
            }
            Err(error) => {
                self.state = State::Resting;
                Err(error)
            }
        }
    }
}

fn bind_tcp(address: SocketAddr) -> io::Result<(Socket, Address)> {
    let socket = Socket::new(socket2::Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    let bound = socket.local_addr()?.as_socket().unwrap_or(address);
    Ok((socket, Address::Tcp(bound)))
}

fn bind_unix(path: &Path, mode: Option<u32>) -> io::Result<Socket> {
    let address = SockAddr::unix(path)?;
    let new_socket = || Socket::new(socket2::Domain::UNIX, Type::STREAM, None);
    // Only a socket that a dead server has left behind may be replaced.
    if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        let probe = new_socket()?;
        probe.set_nonblocking(true)?;
        if probe
            .connect(&address)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
        {
            fs::remove_file(path)?;
        }
    }
    let socket = new_socket()?;
    socket.bind(&address)?;
    if let Some(mode) = mode {
        fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    Ok(socket)
}
