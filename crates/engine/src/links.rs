//! Byte streams that are not clients: to a primary, on the cluster bus, from a metrics scraper.
//!
//! The engine only gives [orders](LinkOrder), which the server carries out after
//! [`before_sleep`](crate::Engine::before_sleep). So whatever is synced to disk there is synced before
//! any message of that turn leaves. An order for a link that is gone does nothing.

use std::collections::VecDeque;
use std::hash::Hash;
use std::net::SocketAddr;
use std::{io, mem};

use foldhash::HashMap;
use ruddle_resp::Writer;

/// Names a link. It is never used again for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Link(u64);

/// What a link is for, which decides who hears of it and whether it speaks TLS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// From a replica to its primary.
    Primary,
    /// Between two nodes of a cluster.
    Bus,
    /// To the other end of a slot migration.
    Migration,
    /// To the primary of another shard, for queries that cover the cluster.
    Shard,
    /// From a sentinel to a server that it watches, or to another sentinel.
    Sentinel,
    /// From a scraper to `metrics-port`.
    Metrics,
}

/// What has happened to a link.
#[derive(Debug)]
pub enum LinkEvent {
    /// Another host has opened it. This is the first event of a link that was not dialled.
    Accepted {
        /// This end.
        local: SocketAddr,
        /// The other end.
        peer: SocketAddr,
    },
    /// A dialled link has reached its peer.
    Connected {
        /// This end.
        local: SocketAddr,
        /// The other end.
        peer: SocketAddr,
    },
    /// Bytes have arrived.
    Received(Vec<u8>),
    /// Some output has been written.
    Written {
        /// What the socket has yet to take.
        queued_bytes: usize,
    },
    /// The peer has closed it, or it has failed with this error.
    Closed(Option<io::Error>),
}

/// What the server is to do with a link.
#[derive(Debug)]
pub enum LinkOrder {
    /// Connect. It is for the owner to give up after a time.
    Dial {
        /// What the link is for.
        role: Role,
        /// An address or a name.
        host: String,
        /// The TCP port.
        port: u16,
    },
    /// Write these bytes after those before.
    Send(Writer),
    /// Stop reading.
    Suspend,
    /// Read again.
    Resume,
    /// Close it once its output is written.
    Close,
    /// Close it now.
    Abort,
}

/// Pairs links with the ids that a state machine, or the sockets, know them by.
pub struct LinkMap<Id> {
    links: HashMap<Id, Link>,
    ids: HashMap<Link, Id>,
}

impl<Id> Default for LinkMap<Id> {
    fn default() -> Self {
        Self { links: HashMap::default(), ids: HashMap::default() }
    }
}

impl<Id: Copy + Eq + Hash> LinkMap<Id> {
    /// Adds a pair.
    pub fn insert(&mut self, id: Id, link: Link) {
        self.links.insert(id, link);
        self.ids.insert(link, id);
    }

    /// Forgets a pair, and returns its link.
    pub fn remove(&mut self, id: Id) -> Option<Link> {
        self.links.remove(&id).inspect(|link| _ = self.ids.remove(link))
    }

    /// The link with this id.
    pub fn link(&self, id: Id) -> Option<Link> {
        self.links.get(&id).copied()
    }

    /// The id of this link.
    pub fn id(&self, link: Link) -> Option<Id> {
        self.ids.get(&link).copied()
    }

    /// Every pair.
    pub fn iter(&self) -> impl Iterator<Item = (Id, Link)> {
        self.links.iter().map(|(&id, &link)| (id, link))
    }
}

struct Open {
    role: Role,
    /// Output that was handed over and is not on the wire yet.
    unsent_bytes: usize,
    is_suspended: bool,
}

#[derive(Default)]
pub(crate) struct Links {
    last_number: u64,
    open: HashMap<Link, Open>,
    orders: VecDeque<(Link, LinkOrder)>,
    /// Events that came in the middle of a long command and must wait for its end.
    deferred: VecDeque<(Link, LinkEvent)>,
}

impl Links {
    #[inline]
    pub(crate) fn next_order(&mut self) -> Option<(Link, LinkOrder)> {
        self.orders.pop_front()
    }

    /// Starts to connect. Output may be sent at once.
    pub(crate) fn dial(&mut self, role: Role, host: impl Into<String>, port: u16) -> Link {
        let link = self.add(role);
        self.orders.push_back((link, LinkOrder::Dial { role, host: host.into(), port }));
        link
    }

    pub(crate) fn send(&mut self, link: Link, bytes: &[u8]) {
        self.send_with(link, |output| output.raw(bytes));
    }

    /// Sends what `write` writes, such as a [command](Writer::command).
    pub(crate) fn send_with(&mut self, link: Link, write: impl FnOnce(&mut Writer)) {
        let Some(open) = self.open.get_mut(&link) else { return };
        if !matches!(self.orders.back(), Some((last, LinkOrder::Send(_))) if *last == link) {
            self.orders.push_back((link, LinkOrder::Send(Writer::default())));
        }
        if let Some((_, LinkOrder::Send(output))) = self.orders.back_mut() {
            let before = output.len();
            write(output);
            open.unsent_bytes += output.len() - before;
        }
    }

    /// The output that is not on the wire yet.
    pub(crate) fn queued_bytes(&self, link: Link) -> usize {
        self.open.get(&link).map_or(0, |open| open.unsent_bytes)
    }

    /// Stops or resumes reading, for an owner that cannot keep up.
    pub(crate) fn set_suspended(&mut self, link: Link, is_suspended: bool) {
        if let Some(open) = self.open.get_mut(&link)
            && mem::replace(&mut open.is_suspended, is_suspended) != is_suspended
        {
            let order = if is_suspended { LinkOrder::Suspend } else { LinkOrder::Resume };
            self.orders.push_back((link, order));
        }
    }

    /// Closes a link once its output is written. No more is heard of it.
    pub(crate) fn close(&mut self, link: Link) {
        self.end(link, LinkOrder::Close);
    }

    /// Closes a link without its output. No more is heard of it.
    pub(crate) fn abort(&mut self, link: Link) {
        self.end(link, LinkOrder::Abort);
    }

    fn end(&mut self, link: Link, order: LinkOrder) {
        if self.open.remove(&link).is_some() {
            self.orders.push_back((link, order));
        }
    }

    pub(crate) fn add(&mut self, role: Role) -> Link {
        self.last_number += 1;
        let link = Link(self.last_number);
        self.open.insert(link, Open { role, unsent_bytes: 0, is_suspended: false });
        link
    }

    pub(crate) fn role(&self, link: Link) -> Option<Role> {
        self.open.get(&link).map(|open| open.role)
    }

    /// Keeps an event for later, and stops reading so that no more pile up.
    pub(crate) fn defer(&mut self, link: Link, event: LinkEvent) {
        self.orders.push_back((link, LinkOrder::Suspend));
        self.deferred.push_back((link, event));
    }

    pub(crate) fn next_deferred(&mut self) -> Option<(Link, LinkEvent)> {
        let (link, event) = self.deferred.pop_front()?;
        if self.open.get(&link).is_some_and(|open| !open.is_suspended) {
            self.orders.push_back((link, LinkOrder::Resume));
        }
        Some((link, event))
    }

    /// Does the bookkeeping for an event that its owner is about to hear.
    pub(crate) fn note(&mut self, link: Link, event: &LinkEvent) {
        match event {
            LinkEvent::Closed(_) => _ = self.open.remove(&link),
            LinkEvent::Written { queued_bytes } => {
                let ordered = self.orders.iter().map(|order| match order {
                    (to, LinkOrder::Send(output)) if *to == link => output.len(),
                    _ => 0,
                });
                let unsent_bytes = queued_bytes + ordered.sum::<usize>();
                self.open.entry(link).and_modify(|open| open.unsent_bytes = unsent_bytes);
            }
            _ => {}
        }
    }
}
