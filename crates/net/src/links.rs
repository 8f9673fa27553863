//! Raw links: byte streams, dialled or accepted, that live on the executor's thread.
//!
//! A link that was dialled reports `Connected` or `Closed` first. Output may be queued at any time
//! and is written by [`Links::flush`]. Nothing is reported about a link after its owner has closed it.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use ruddle_ae::{EventLoop, FileEvent, Interest, Registry};
use ruddle_resp::Writer;
use socket2::{Domain, Socket, Type};

use crate::channel::{Channel, Linger};
use crate::listeners::tune_tcp;
use crate::mailbox::Mailbox;
use crate::slots::{Key, Slots};
use crate::transport::Inflow;
use crate::{Source, TlsContext, Transport};

/// What one link may read in one turn.
const READ_BYTES: usize = 64 * 1024;

/// Names a link. It goes stale when the link is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LinkId(Key);

/// The address and options of an outgoing link.
#[derive(Clone, Debug)]
pub struct Dial {
    /// An IP address, or a name, which is looked up on another thread.
    pub host: String,
    /// The TCP port.
    pub port: u16,
    /// The local address to connect from.
    pub source: Option<IpAddr>,
    /// The silence after which TCP probes the peer.
    pub keepalive: Option<Duration>,
    /// The certificates to speak TLS with.
    pub tls: Option<TlsContext>,
}

/// What has happened to a link.
#[derive(Debug)]
pub enum LinkEvent {
    /// A dialled link has reached its peer.
    Connected {
        /// This end.
        local: SocketAddr,
        /// The other end.
        peer: SocketAddr,
    },
    /// Bytes have arrived.
    Received(Vec<u8>),
    /// Some output has been written, and this much is still queued.
    Written {
        /// What [`Links::queued_bytes`] said after the write.
        queued_bytes: usize,
    },
    /// The link is gone: the peer has closed it, or it has failed with this error.
    Closed(Option<io::Error>),
}

#[derive(Debug)]
struct Dialling {
    dial: Dial,
    /// The attempt under way; `None` during the name lookup.
    socket: Option<Socket>,
    untried: VecDeque<SocketAddr>,
    output: Writer,
}

#[derive(Debug)]
struct Open {
    channel: Channel,
    suspended: bool,
    closing: Option<Linger>,
}

#[derive(Debug)]
enum Link {
    Dialling(Box<Dialling>),
    Open(Open),
}

type Lookups = Vec<(LinkId, io::Result<Vec<SocketAddr>>)>;

/// All raw links of a server.
#[derive(Debug)]
pub struct Links {
    registry: Registry,
    links: Slots<Link>,
    /// Links that may be able to read or write; it can hold one twice.
    ready: Vec<LinkId>,
    events: VecDeque<(LinkId, LinkEvent)>,
    lookups: Arc<Mailbox<Lookups>>,
    scratch: Vec<u8>,
}

impl Links {
    /// No links yet.
    pub fn new(event_loop: &EventLoop) -> Self {
        Self {
            registry: event_loop.registry().clone(),
            links: Slots::default(),
            ready: Vec::new(),
            events: VecDeque::new(),
            lookups: Mailbox::new(event_loop.waker()),
            scratch: Vec::new(),
        }
    }

    /// Starts to connect. Each address of the host is tried in turn; giving up is left to the caller.
    pub fn dial(&mut self, dial: Dial) -> LinkId {
        let (host, port) = (dial.host.clone(), dial.port);
        let dialling =
            Dialling { dial, socket: None, untried: VecDeque::new(), output: Writer::default() };
        let id = LinkId(self.links.insert(Link::Dialling(Box::new(dialling))));
        if let Ok(ip) = host.parse() {
            self.resolved(id, Ok(vec![SocketAddr::new(ip, port)]));
            return id;
        }
        let lookups = Arc::clone(&self.lookups);
        let spawned = thread::Builder::new().name("name_lookup".into()).spawn(move || {
            let addresses = (host, port).to_socket_addrs().map(Iterator::collect);
            lookups.post(|lookups| lookups.push((id, addresses)));
        });
        if let Err(error) = spawned {
            self.end(id, Some(error));
        }
        id
    }

    /// Makes a link of an accepted stream.
    pub fn adopt(&mut self, transport: Transport) -> io::Result<LinkId> {
        let token = Source::Link(self.links.next_index()).token();
        let channel = Channel::open(transport, &self.registry, token)?;
        Ok(LinkId(self.links.insert(Link::Open(Open { channel, suspended: false, closing: None }))))
    }

    /// Queues the content of `output`, which is left empty.
    pub fn send(&mut self, id: LinkId, output: &mut Writer) {
        match self.links.get_mut(id.0) {
            Some(Link::Dialling(dialling)) => dialling.output.append(output),
            Some(Link::Open(Open { channel, closing: None, .. })) => {
                if !channel.has_output() {
                    self.ready.push(id);
                }
                channel.queue(output);
            }
            _ => output.clear(),
        }
    }

    /// The output that has been queued and not yet written.
    pub fn queued_bytes(&self, id: LinkId) -> usize {
        match self.links.get(id.0) {
            Some(Link::Dialling(dialling)) => dialling.output.len(),
            Some(Link::Open(open)) => open.channel.backlog_bytes(),
            None => 0,
        }
    }

    /// Stops or resumes reading from a connected link, for an owner that cannot keep up.
    pub fn set_suspended(&mut self, id: LinkId, suspended: bool) {
        if let Some(Link::Open(open)) = self.links.get_mut(id.0)
            && mem::replace(&mut open.suspended, suspended) != suspended
        {
            self.ready.push(id);
        }
    }

    /// Closes a link once its queued output is written.
    pub fn close(&mut self, id: LinkId) {
        match self.links.get_mut(id.0) {
            Some(Link::Open(open)) if open.channel.has_output() => {
                open.closing = Some(Linger::start(&open.channel, Instant::now()));
                self.events.retain(|(link, _)| *link != id);
            }
            _ => self.abort(id),
        }
    }

    /// Closes a link now and drops its queued output.
    pub fn abort(&mut self, id: LinkId) {
        self.links.remove(id.0);
        self.events.retain(|(link, _)| *link != id);
    }

    /// The oldest event that has not been taken.
    #[inline]
    pub fn next_event(&mut self) -> Option<(LinkId, LinkEvent)> {
        self.events.pop_front()
    }

    /// Whether the loop must not sleep.
    #[inline]
    pub fn has_work(&self) -> bool {
        !self.ready.is_empty() || !self.events.is_empty()
    }

    /// Notes an event for [`Source::Link`].
    pub fn on_file_event(&mut self, index: usize, event: FileEvent) {
        let Some(key) = self.links.key_at(index) else { return };
        match self.links.get_mut(key) {
            Some(Link::Open(open)) => {
                open.channel.note(event);
                self.ready.push(LinkId(key));
            }
            _ => self.check_attempt(LinkId(key)),
        }
    }

    /// Connects the links whose name lookups have finished.
    pub fn on_wake(&mut self) {
        if self.links.len() > 0 {
            let mut lookups = Vec::new();
            self.lookups.collect(&mut lookups);
            lookups.into_iter().for_each(|(id, addresses)| self.resolved(id, addresses));
        }
    }

    /// Makes one read on each link that has input.
    #[inline]
    pub fn read(&mut self) {
        if !self.ready.is_empty() {
            self.serve_ready(Self::read_link);
        }
    }

    /// Makes one write on each link that has output.
    #[inline]
    pub fn flush(&mut self) {
        if !self.ready.is_empty() {
            self.serve_ready(Self::flush_link);
        }
    }

    /// Drops closing links whose peers have stopped reading.
    pub fn sweep(&mut self, now: Instant) {
        for key in self.links.keys().collect::<Vec<_>>() {
            if let Some(Link::Open(Open { channel, closing: Some(linger), .. })) =
                self.links.get_mut(key)
                && linger.has_expired(channel, now)
            {
                self.links.remove(key);
            }
        }
    }

    fn serve_ready(&mut self, serve: fn(&mut Self, LinkId) -> io::Result<()>) {
        let mut ready = mem::take(&mut self.ready);
        ready.sort_unstable();
        ready.dedup();
        ready.retain(|&id| {
            if let Err(error) = serve(self, id) {
                self.end(id, Some(error));
            }
            matches!(self.links.get(id.0), Some(Link::Open(open)) if open.can_read() || open.channel.can_flush())
        });
        self.ready = ready;
    }

    fn read_link(&mut self, id: LinkId) -> io::Result<()> {
        let Some(Link::Open(open)) = self.links.get_mut(id.0) else { return Ok(()) };
        if !open.can_read() {
            return Ok(());
        }
        self.scratch.clear();
        let inflow = open.channel.read(&mut self.scratch, READ_BYTES)?;
        if !self.scratch.is_empty() {
            self.events.push_back((id, LinkEvent::Received(self.scratch.clone())));
        }
        if inflow == Inflow::Ended {
            // A peer that has only finished sending may still be waiting for its answer.
            open.closing = Some(Linger::start(&open.channel, Instant::now()));
            if !open.channel.has_output() {
                self.links.remove(id.0);
            }
            self.events.push_back((id, LinkEvent::Closed(None)));
        }
        Ok(())
    }

    fn flush_link(&mut self, id: LinkId) -> io::Result<()> {
        let Some(Link::Open(open)) = self.links.get_mut(id.0) else { return Ok(()) };
        let progressed = open.channel.can_flush() && open.channel.flush(&self.registry)? > 0;
        if open.closing.is_none() && progressed {
            let queued_bytes = open.channel.backlog_bytes();
            self.events.push_back((id, LinkEvent::Written { queued_bytes }));
        } else if open.closing.is_some() && !open.channel.has_output() {
            self.links.remove(id.0);
        }
        Ok(())
    }

    fn end(&mut self, id: LinkId, error: Option<io::Error>) {
        match self.links.remove(id.0) {
            None | Some(Link::Open(Open { closing: Some(_), .. })) => {}
            Some(_) => self.events.push_back((id, LinkEvent::Closed(error))),
        }
    }

    fn resolved(&mut self, id: LinkId, addresses: io::Result<Vec<SocketAddr>>) {
        match (self.links.get_mut(id.0), addresses) {
            (Some(Link::Dialling(dialling)), Ok(addresses)) => {
                dialling.untried = addresses.into();
                self.try_next_address(id, io::Error::other("the host has no address"));
            }
            (_, addresses) => self.end(id, addresses.err()),
        }
    }

    fn try_next_address(&mut self, id: LinkId, mut last_error: io::Error) {
        let Some(Link::Dialling(dialling)) = self.links.get_mut(id.0) else { return };
        let token = Source::Link(id.0.index()).token();
        while let Some(address) = dialling.untried.pop_front() {
            let attempt = start_connecting(address, &dialling.dial).and_then(|socket| {
                self.registry.register(&socket, token, Interest::Write)?;
                Ok(socket)
            });
            match attempt {
                Ok(socket) => return dialling.socket = Some(socket),
                Err(error) => last_error = error,
            }
        }
        self.end(id, Some(last_error));
    }

    fn check_attempt(&mut self, id: LinkId) {
        let Some(Link::Dialling(dialling)) = self.links.get_mut(id.0) else { return };
        let Some(socket) = dialling.socket.take() else { return };
        let ends = match socket.take_error() {
            Ok(None) => socket.peer_addr().and_then(|peer| Ok((socket.local_addr()?, peer))),
            Ok(Some(error)) | Err(error) => Err(error),
        };
        match ends.map(|(local, peer)| local.as_socket().zip(peer.as_socket())) {
            Ok(Some((local, peer))) => match self.establish(id, socket, peer) {
                Ok(()) => self.events.push_back((id, LinkEvent::Connected { local, peer })),
                Err(error) => self.end(id, Some(error)),
            },
            Err(error) if error.kind() != io::ErrorKind::NotConnected => {
                self.try_next_address(id, error)
            }
            // A false alarm: the attempt is still under way.
            _ => dialling.socket = Some(socket),
        }
    }

    fn establish(&mut self, id: LinkId, socket: Socket, peer: SocketAddr) -> io::Result<()> {
        let Some(link) = self.links.get_mut(id.0) else { return Ok(()) };
        let Link::Dialling(dialling) = link else { return Ok(()) };
        self.registry.deregister(&socket)?;
        let Dial { host, tls, .. } = &dialling.dial;
        let session = tls.as_ref().map(|tls| tls.connect(host, peer.ip())).transpose()?;
        let token = Source::Link(id.0.index()).token();
        let mut channel = Channel::open(Transport::new(socket, session), &self.registry, token)?;
        channel.queue(&mut dialling.output);
        *link = Link::Open(Open { channel, suspended: false, closing: None });
        self.ready.push(id);
        Ok(())
    }
}

impl Open {
    fn can_read(&self) -> bool {
        self.channel.can_read() && !self.suspended && self.closing.is_none()
    }
}

fn start_connecting(address: SocketAddr, dial: &Dial) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    tune_tcp(&socket, dial.keepalive)?;
    if let Some(source) = dial.source {
        socket.bind(&SocketAddr::new(source, 0).into())?;
    }
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(socket),
    }
}
