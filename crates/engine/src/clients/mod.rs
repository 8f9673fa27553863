//! Clients: who is connected, in what state, and what is waiting to be sent to them.

mod census;
pub(crate) mod commands;
pub(crate) mod connections;
mod cron;
pub(crate) mod description;
mod eviction;
mod request_memory;
mod shared_output;
mod spare;
mod stats;

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use bitflags::bitflags;
use ruddle_config::OutputLimits;
use ruddle_datatypes::memory::prefetch;
use ruddle_dispatch::Listed;
use ruddle_keyspace::{DbIndex, UnixMs};
use ruddle_replication::Offset;
use ruddle_resp::{Protocol, Writer};

use self::census::KeptCensus;
use self::connections::RareWarning;
use self::shared_output::SharedOutput;
use self::stats::{ConnectionStats, Pipelines};
use crate::acl::User;
use crate::blocking::Blocked;
use crate::persistence::AofPosition;
use crate::pubsub::Subscriptions;
use crate::transactions::queue::Transaction;
use crate::transactions::watches::WatchedKey;

/// Names a client. It is never used again for another, and older clients sort first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId {
    number: u64,
    slot: u32,
}

impl ClientId {
    /// The caller when no client is: for expiry, eviction and replaying the AOF.
    pub(crate) const SERVER: Self = Self { number: 0, slot: 0 };

    /// What `CLIENT ID` says.
    #[must_use]
    pub fn number(self) -> u64 {
        self.number
    }

    /// A small number that no other live client has, to index a table by.
    #[inline]
    #[must_use]
    pub fn slot(self) -> usize {
        self.slot as usize
    }
}

/// The other end of a client's connection.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    /// As `CLIENT LIST` shows it: `ip:port`, or a Unix socket's `path:0`.
    pub address: Box<str>,
    /// The same for our end.
    pub local_address: Box<str>,
    /// Whether it is on loopback or a Unix socket.
    pub is_local: bool,
    /// Whether it is on a Unix socket.
    pub is_unix: bool,
    /// Whether it speaks TLS.
    pub is_tls: bool,
    /// The socket's descriptor.
    pub fd: i32,
    /// The thread that serves the socket; 0 is the executor.
    pub io_thread: u8,
}

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct ClientFlags: u32 {
        const AUTHENTICATED = 1 << 0;
        /// It has asked for the Lua debugger, so none of its scripts may run.
        const WANTS_DEBUGGER = 1 << 24;
        /// Its user may not do everything.
        const RESTRICTED = 1 << 31;
        /// It is sent a line for every command.
        const MONITOR = 1 << 30;
        /// Its request blocked, and is running again.
        const RERUNNING = 1 << 29;
        /// No more of its commands run, and it is closed once its output is sent.
        const CLOSING = 1 << 1;
        /// It is closed without its output.
        const KILLED = 1 << 2;
        /// It is in the list of clients with output.
        const HAS_OUTPUT = 1 << 3;
        /// A key that it watches has changed.
        const WATCH_BROKEN = 1 << 4;
        const NO_TOUCH = 1 << 5;
        const REPLY_OFF = 1 << 6;
        const REPLY_SKIP_NEXT = 1 << 7;
        const REPLY_SKIP = 1 << 8;
        /// It has no connection, so its output is dropped and it never blocks.
        const INTERNAL = 1 << 9;
        /// `maxmemory-clients` never closes it.
        const NO_EVICT = 1 << 10;
        /// It has asked for the replication stream.
        const REPLICA = 1 << 11;
        /// It applies the stream from our primary.
        const PRIMARY = 1 << 12;
        /// Its next command may use a slot that is being imported.
        const ASKING = 1 << 16;
        /// It may read from a replica that would redirect it.
        const READONLY = 1 << 17;
        /// The cost of its request is being counted towards a slot.
        const METERED = 1 << 18;
        /// It uses client-side caching.
        const TRACKING = 1 << 19;
        /// Its output waits until the AOF has its writes.
        const HELD_FOR_AOF = 1 << 23;
        /// Its output waits until its `FLUSHALL` is in the RDB file.
        const HELD_FOR_SAVE = 1 << 25;
        /// It has run a blocking command since its output began to wait.
        const RAN_WHILE_HELD = 1 << 26;
        /// It has finished sending, and the requests that waited for the disk have yet to run.
        const HAS_LEFT = 1 << 27;
        /// It came in beyond `maxclients`, and may stay only as a link from a member of the quorum.
        const SPARE = 1 << 28;
    }
}

impl ClientFlags {
    /// What RESET leaves alone.
    pub(crate) const OF_CONNECTION: Self = Self::CLOSING
        .union(Self::KILLED)
        .union(Self::HAS_OUTPUT)
        .union(Self::INTERNAL)
        .union(Self::HAS_LEFT)
        .union(Self::PRIMARY);
    /// Its output waits for the disk, and its next request waits too.
    pub(crate) const REPLY_HELD: Self = Self::HELD_FOR_AOF.union(Self::HELD_FOR_SAVE);
    /// What routing must see to after a request.
    pub(crate) const ROUTED: Self = Self::ASKING.union(Self::METERED);
    pub(crate) const REPLY_MODES: Self =
        Self::REPLY_OFF.union(Self::REPLY_SKIP).union(Self::REPLY_SKIP_NEXT);
}

/// The types of `CLIENT LIST` and `CLIENT KILL`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ClientKind {
    Normal,
    Subscriber,
    Replica,
    Primary,
}

/// The limits that hold while output is being written, in bytes; `usize::MAX` is none.
#[derive(Clone, Copy)]
struct OutputCaps {
    normal: usize,
    pubsub: usize,
    /// `maxmemory-clients`, which one client alone can be over.
    all_clients: usize,
}

impl OutputCaps {
    /// What a client's output may grow to. A replica is handed its stream a window at a time.
    #[inline]
    fn room(self, client: &Client) -> Option<usize> {
        let hard = if client.subscriptions.is_some() { self.pubsub } else { self.normal };
        let room = hard.saturating_sub(client.traffic.unsent_bytes);
        let is_evictable = !client.flags.contains(ClientFlags::NO_EVICT);
        let is_limited = !client.flags.intersects(ClientFlags::REPLICA | ClientFlags::INTERNAL);
        is_limited.then_some(if is_evictable { room.min(self.all_clients) } else { room })
    }
}

/// What the connection reports of its buffers.
#[derive(Default)]
pub(crate) struct Traffic {
    pub(crate) read_bytes: u64,
    pub(crate) written_bytes: u64,
    pub(crate) unparsed_bytes: usize,
    /// Output that was handed over and is not on the wire yet.
    pub(crate) unsent_bytes: usize,
    /// Output that waits for a majority of a quorum.
    pub(crate) held_bytes: usize,
    pub(crate) over_soft_limit_since: Option<UnixMs>,
    pipelines: Pipelines,
    shared_output: Option<Box<SharedOutput>>,
}

/// One client. Every subsystem may read and mark it; what one of them keeps here is a type of its own.
pub(crate) struct Client {
    pub(crate) id: ClientId,
    pub(crate) flags: ClientFlags,
    pub(crate) db: DbIndex,
    /// `None` for the server's own clients, which may do anything.
    pub(crate) user: Option<Arc<User>>,
    /// While the client is the caller its replies are elsewhere, and this takes the pushes that must follow them.
    pub(crate) output: Writer,
    pub(crate) last_command: Option<Listed>,
    pub(crate) commands: u64,
    /// The end of its last write.
    pub(crate) aof_position: AofPosition,
    /// The same in the replication stream.
    pub(crate) write_offset: Offset,
    pub(crate) transaction: Option<Box<Transaction>>,
    pub(crate) blocked: Option<Box<Blocked>>,
    /// `None` rather than empty.
    pub(crate) subscriptions: Option<Box<Subscriptions>>,
    pub(crate) watched: Vec<WatchedKey>,
    pub(crate) watched_bytes: usize,
    /// The memory of the prefixes that it tracks.
    pub(crate) tracking_bytes: usize,
    pub(crate) created: UnixMs,
    pub(crate) last_active: UnixMs,
    pub(crate) traffic: Traffic,
    /// Its share of [`Clients::counted_bytes`].
    counted_bytes: usize,
    pub(crate) peer: Peer,
    pub(crate) name: Box<[u8]>,
    pub(crate) library_name: Box<[u8]>,
    pub(crate) library_version: Box<[u8]>,
    /// It has sent `CLIENT CAPA redirect`, which `RESET` does not undo.
    pub(crate) follows_redirects: bool,
}

impl Client {
    fn new(id: ClientId, peer: Peer, flags: ClientFlags, now: UnixMs) -> Self {
        Self {
            id,
            flags,
            db: DbIndex::default(),
            user: None,
            output: Writer::default(),
            last_command: None,
            commands: 0,
            aof_position: AofPosition::default(),
            write_offset: 0,
            transaction: None,
            blocked: None,
            subscriptions: None,
            watched: Vec::new(),
            watched_bytes: 0,
            tracking_bytes: 0,
            created: now,
            last_active: now,
            traffic: Traffic::default(),
            counted_bytes: 0,
            peer,
            name: Box::default(),
            library_name: Box::default(),
            library_version: Box::default(),
            follows_redirects: false,
        }
    }

    /// Adds it to the clients that have output, and returns whether it was not among them.
    #[inline]
    fn list_in(&mut self, with_output: &mut Vec<ClientId>) -> bool {
        let is_first = !self.flags.contains(ClientFlags::HAS_OUTPUT);
        if is_first {
            self.flags.insert(ClientFlags::HAS_OUTPUT);
            with_output.push(self.id);
        }
        is_first
    }

    pub(crate) fn protocol(&self) -> Protocol {
        self.output.protocol()
    }

    /// The memory that is held for it, here and in its connection.
    pub(crate) fn heap_bytes(&self) -> usize {
        size_of::<Self>()
            + self.traffic.unparsed_bytes
            + self.traffic.unsent_bytes
            + self.traffic.held_bytes
            + self.output.len()
            + self.held_request_bytes()
            + self.tracking_bytes
            + self.name.len()
    }

    /// The memory of its transaction, its blocked request, its watches and its subscriptions.
    pub(crate) fn held_request_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |transaction| transaction.heap_bytes())
            + self.blocked.as_ref().map_or(0, |blocked| blocked.heap_bytes())
            + self.subscriptions.as_ref().map_or(0, |subscriptions| subscriptions.heap_bytes())
            + self.watched_bytes
    }

    /// `None` for a client that stands for no connection.
    pub(crate) fn kind(&self) -> Option<ClientKind> {
        match self.flags {
            flags if flags.contains(ClientFlags::PRIMARY) => Some(ClientKind::Primary),
            flags if flags.contains(ClientFlags::INTERNAL) => None,
            flags if flags.contains(ClientFlags::REPLICA) => Some(ClientKind::Replica),
            _ if self.subscriptions.is_some() => Some(ClientKind::Subscriber),
            _ => Some(ClientKind::Normal),
        }
    }

    /// Its user, unless that may do everything.
    pub(crate) fn restricted_user(&self) -> Option<&User> {
        self.user.as_deref().filter(|_| self.flags.contains(ClientFlags::RESTRICTED))
    }

    pub(crate) fn is_killed(&self) -> bool {
        self.flags.contains(ClientFlags::KILLED)
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.flags.intersects(ClientFlags::CLOSING | ClientFlags::KILLED)
    }
}

pub(crate) struct Clients {
    slots: Vec<Option<Box<Client>>>,
    free_slots: Vec<u32>,
    /// Every client but [`ClientId::SERVER`].
    by_number: BTreeMap<u64, ClientId>,
    last_number: u64,
    with_output: Vec<ClientId>,
    spare_buffers: spare::SpareBuffers,
    output_caps: OutputCaps,
    /// The memory of all clients, each as it was last [counted](Self::update_memory).
    counted_bytes: usize,
    /// `maxmemory-clients` in bytes; 0 is none.
    memory_limit_bytes: usize,
    stats: ConnectionStats,
    census: KeptCensus,
    /// The number of the next client for the cron to check.
    next_checked: u64,
    tls_warning: RareWarning,
    http_warning: RareWarning,
}

impl Clients {
    pub(crate) fn new(now: UnixMs) -> Self {
        let flags = ClientFlags::AUTHENTICATED | ClientFlags::INTERNAL;
        Self {
            slots: vec![Some(Box::new(Client::new(ClientId::SERVER, Peer::default(), flags, now)))],
            free_slots: Vec::new(),
            by_number: BTreeMap::new(),
            last_number: 0,
            with_output: Vec::new(),
            spare_buffers: spare::SpareBuffers::default(),
            output_caps: OutputCaps {
                normal: usize::MAX,
                pubsub: usize::MAX,
                all_clients: usize::MAX,
            },
            counted_bytes: 0,
            memory_limit_bytes: 0,
            stats: ConnectionStats::new(),
            census: KeptCensus::default(),
            next_checked: 0,
            tls_warning: RareWarning::default(),
            http_warning: RareWarning::default(),
        }
    }

    pub(crate) fn add(&mut self, peer: Peer, flags: ClientFlags, now: UnixMs) -> ClientId {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        self.last_number += 1;
        let id = ClientId { number: self.last_number, slot };
        self.slots[id.slot()] = Some(Box::new(Client::new(id, peer, flags, now)));
        self.by_number.insert(id.number, id);
        id
    }

    pub(crate) fn remove(&mut self, id: ClientId) {
        if self.by_number.remove(&id.number).is_some() {
            self.counted_bytes -= self[id].counted_bytes;
            self.slots[id.slot()] = None;
            self.free_slots.push(id.slot);
        }
    }

    /// Brings one client's share of `counted_bytes` up to date. One that is being killed has none.
    pub(crate) fn update_memory(&mut self, id: ClientId) -> usize {
        let Some(client) = self.get_mut(id) else { return 0 };
        let is_exempt = client.flags.intersects(ClientFlags::KILLED | ClientFlags::INTERNAL);
        let bytes = if is_exempt { 0 } else { client.heap_bytes() };
        let before = std::mem::replace(&mut client.counted_bytes, bytes);
        self.counted_bytes = self.counted_bytes - before + bytes;
        bytes
    }

    pub(crate) fn len(&self) -> usize {
        self.by_number.len()
    }

    /// Starts loading a client into the cache. Hundreds of them do not fit in its first level.
    #[inline]
    pub(crate) fn prefetch(&self, id: ClientId) {
        if let Some(Some(client)) = self.slots.get(id.slot()) {
            let start = std::ptr::from_ref::<Client>(client).cast::<u8>();
            (0..size_of::<Client>()).step_by(64).for_each(|at| prefetch(start.wrapping_add(at)));
        }
    }

    /// The client, unless it has gone.
    #[inline]
    pub(crate) fn get(&self, id: ClientId) -> Option<&Client> {
        self.slots.get(id.slot())?.as_deref().filter(|client| client.id == id)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.slots.get_mut(id.slot())?.as_deref_mut().filter(|client| client.id == id)
    }

    #[inline]
    fn with_stats(&mut self, id: ClientId) -> Option<(&mut Client, &mut ConnectionStats)> {
        let client = self.slots.get_mut(id.slot())?.as_deref_mut().filter(|it| it.id == id)?;
        Some((client, &mut self.stats))
    }

    pub(crate) fn numbered(&self, number: u64) -> Option<ClientId> {
        self.by_number.get(&number).copied()
    }

    /// Clients from the oldest whose number is at least `number`.
    pub(crate) fn iter_from(&self, number: u64) -> impl Iterator<Item = &Client> {
        self.by_number.range(number..).map(|(_, &id)| &self[id])
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Client> {
        self.iter_from(0)
    }

    /// Takes the hard limits on output, and `maxmemory-clients`. Zero is none.
    pub(crate) fn set_output_limits(&mut self, limits: &OutputLimits, all_clients_bytes: usize) {
        let cap = |bytes: usize| if bytes == 0 { usize::MAX } else { bytes };
        self.output_caps = OutputCaps {
            normal: cap(limits.normal.hard_bytes as usize),
            pubsub: cap(limits.pubsub.hard_bytes as usize),
            all_clients: cap(all_clients_bytes),
        };
    }

    /// The limit for the writer of a client's output.
    pub(crate) fn output_room(&self, id: ClientId) -> Option<usize> {
        self.output_caps.room(&self[id])
    }

    /// A client's output, to add to. It is sent before the loop next sleeps, unless it overflows.
    #[inline]
    pub(crate) fn output(&mut self, id: ClientId) -> &mut Writer {
        let client = self.slots[id.slot()].as_deref_mut().expect("the client is connected");
        if client.list_in(&mut self.with_output) && client.output.capacity() == 0 {
            let protocol = client.protocol();
            self.spare_buffers.take_into(&mut client.output);
            client.output.set_protocol(protocol);
        }
        client.output.set_limit(self.output_caps.room(client));
        &mut client.output
    }

    /// Moves a client's [`output`](Self::output) to `reply`, whose content is dropped. The small fields
    /// are set last, since a CPU stalls on copying what it has just written in pieces.
    #[inline]
    pub(crate) fn lend_output(&mut self, id: ClientId, reply: &mut Writer) {
        let client = self.slots[id.slot()].as_deref_mut().expect("the client is connected");
        let protocol = client.protocol();
        if client.list_in(&mut self.with_output) && client.output.capacity() == 0 {
            self.spare_buffers.take_into(reply);
        } else {
            *reply = std::mem::replace(&mut client.output, Writer::new(protocol));
        }
        reply.set_protocol(protocol);
        reply.set_limit(self.output_caps.room(client));
    }

    /// The clients whose output is sent at the end of this turn.
    pub(crate) fn with_output(&self) -> &[ClientId] {
        &self.with_output
    }

    pub(crate) fn with_output_mut(&mut self) -> &mut Vec<ClientId> {
        &mut self.with_output
    }

    pub(crate) fn add_with_output(&mut self, ids: impl IntoIterator<Item = ClientId>) {
        self.with_output.extend(ids);
    }
}

/// For a client that is known to be connected, such as the caller or one that an owner lists.
impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        debug_assert!(self.get(id).is_some(), "the client is connected");
        self.slots[id.slot()].as_deref().expect("the client is connected")
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        debug_assert!(self.get(id).is_some(), "the client is connected");
        self.slots[id.slot()].as_deref_mut().expect("the client is connected")
    }
}

#[cfg(test)]
mod tests {
    use super::ClientFlags;

    #[test]
    fn no_two_flags_share_a_bit() {
        let declared = <ClientFlags as bitflags::Flags>::FLAGS.len();
        assert_eq!(ClientFlags::all().bits().count_ones() as usize, declared);
    }
}
