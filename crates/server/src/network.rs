//! The sockets of one server, and which client each belongs to.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use ruddle_ae::{EventLoop, FileEvent, Handler, TimerId};
use ruddle_config::Config;
use ruddle_engine::{ClientId, Engine, Peer};
use ruddle_net::{
    Accepted, Access, Address, ConnectionId, Connections, InputLimits, NewOwner, Source, Standing,
    TlsContext,
};
use ruddle_resp::RequestLimits;

use crate::links::Links;
use crate::ports::{Ports, Service};

/// The event loop's handler. It only takes note of events; the [stages](crate::stages) act on them
/// afterwards, when the loop is free to be turned again from inside a command.
pub(crate) struct Network {
    pub(crate) ports: Ports,
    pub(crate) connections: Connections,
    pub(crate) links: Links,
    pub(crate) quorum: Option<QuorumLinks>,
    /// By the connection's index.
    clients: Vec<Option<(ConnectionId, ClientId)>>,
    /// By the client's slot.
    connection_ids: Vec<Option<(ClientId, ConnectionId)>>,
    pub(crate) is_cron_due: bool,
    pub(crate) was_woken: bool,
}

/// The links between the members of a quorum, which its log owns.
pub(crate) struct QuorumLinks {
    /// Takes those that other members have dialled.
    pub(crate) owner: NewOwner,
    pub(crate) renew_login: RenewLogin,
}

/// Gives the log the password and the certificates with which it dials from now on.
type RenewLogin = Box<dyn Fn(&Config, Option<&TlsContext>)>;

impl Handler for Network {
    #[inline]
    fn on_file_event(&mut self, _: &mut EventLoop, event: FileEvent) {
        match Source::of(event.token) {
            Source::Listener(index) => self.ports.listeners.on_file_event(index),
            Source::Connection(index) => self.connections.on_file_event(index, event),
            Source::Link(index) => self.links.sockets.on_file_event(index, event),
        }
    }

    fn on_wake(&mut self, _: &mut EventLoop) {
        self.was_woken = true;
        self.links.sockets.on_wake();
    }

    fn on_timer(&mut self, _: &mut EventLoop, _: TimerId) {
        self.is_cron_due = true;
    }
}

impl Network {
    pub(crate) fn new(event_loop: &EventLoop, ports: Ports, config: &Config) -> io::Result<Self> {
        let io_threads = config.network.io_threads - 1;
        Ok(Self {
            ports,
            connections: Connections::new(event_loop, io_threads, input_limits(config))?,
            links: Links::new(event_loop),
            quorum: None,
            clients: Vec::new(),
            connection_ids: Vec::new(),
            is_cron_due: true,
            was_woken: false,
        })
    }

    /// Whether the loop must not sleep.
    #[inline]
    pub(crate) fn has_work(&self) -> bool {
        self.connections.has_work()
            || self.ports.listeners.has_work()
            || self.links.sockets.has_work()
            || self.is_cron_due
    }

    #[inline]
    pub(crate) fn client_of(&self, connection: ConnectionId) -> Option<ClientId> {
        let (known, client) = (*self.clients.get(connection.index())?)?;
        (known == connection).then_some(client)
    }

    #[inline]
    pub(crate) fn connection_of(&self, client: ClientId) -> Option<ConnectionId> {
        let (known, connection) = (*self.connection_ids.get(client.slot())?)?;
        (known == client).then_some(connection)
    }

    /// Gives an accepted socket a connection and a client, or tells it why not.
    pub(crate) fn admit(
        &mut self,
        engine: &mut Engine,
        accepted: Accepted<Service>,
    ) -> io::Result<()> {
        if let Service::Link(role) = accepted.tag {
            return self.links.admit(engine, role, accepted, self.ports.tls.as_ref());
        }
        let client = match engine.connect(self.describe(&accepted)) {
            Ok(client) => client,
            Err(refusal) => {
                // Plain text would only confuse a client that expects a handshake.
                if accepted.tag == Service::Plain {
                    accepted.refuse(refusal.reply());
                }
                return Ok(());
            }
        };
        tracing::debug!("accepted client {} from {}", client.number(), accepted.peer);
        let tls = self.ports.tls.as_ref().filter(|_| accepted.tag == Service::Tls);
        let transport = accepted.into_transport(keepalive(engine.config()), tls);
        let transport = transport.inspect_err(|_| engine.disconnect(client))?;
        let connection = self.connections.adopt(transport, standing(engine, client, false));
        put(&mut self.clients, connection.index(), (connection, client));
        put(&mut self.connection_ids, client.slot(), (client, connection));
        Ok(())
    }

    /// Ends a client's connection with `close`, and has the engine forget the client.
    pub(crate) fn dismiss(
        &mut self,
        engine: &mut Engine,
        client: ClientId,
        close: impl FnOnce(&mut Connections, ConnectionId),
    ) {
        if let Some(connection) = self.connection_of(client) {
            self.connection_ids[client.slot()] = None;
            self.clients[connection.index()].take_if(|(known, _)| *known == connection);
            close(&mut self.connections, connection);
        }
        engine.disconnect(client);
    }

    fn describe(&self, accepted: &Accepted<Service>) -> Peer {
        let text = |address: &Address| match address {
            Address::Tcp(_) => address.to_string().into(),
            Address::Unix(_) => format!("{address}:0").into(),
        };
        Peer {
            address: text(&accepted.peer),
            local_address: text(&accepted.local),
            is_local: is_local(&accepted.peer),
            is_unix: matches!(accepted.peer, Address::Unix(_)),
            is_tls: accepted.tag == Service::Tls,
            fd: accepted.as_raw_fd(),
            io_thread: self.connections.next_thread() as u8,
        }
    }
}

#[inline]
pub(crate) fn standing(engine: &Engine, client: ClientId, is_suspended: bool) -> Standing {
    Standing {
        access: if engine.awaits_login(client) { Access::Unauthenticated } else { Access::Full },
        is_suspended,
        resumes_soon: is_suspended && engine.is_postponed_for_disk(client),
        may_throttle: !engine.has_output_limit(client),
    }
}

pub(crate) fn input_limits(config: &Config) -> InputLimits {
    InputLimits {
        request: RequestLimits::new(config.limits.proto_max_bulk_len),
        query_buffer_bytes: config.limits.client_query_buffer_limit,
    }
}

fn is_local(peer: &Address) -> bool {
    match peer {
        Address::Tcp(peer) => peer.ip().is_loopback(),
        Address::Unix(_) => true,
    }
}

pub(crate) fn keepalive(config: &Config) -> Option<Duration> {
    let seconds = config.network.tcp_keepalive_secs;
    (seconds != 0).then(|| Duration::from_secs(seconds.into()))
}

fn put<T>(table: &mut Vec<Option<T>>, index: usize, value: T) {
    if index >= table.len() {
        table.resize_with(index + 1, || None);
    }
    table[index] = Some(value);
}

#[cfg(test)]
mod tests {
    use ruddle_engine::{Clock, Refusal};

    use super::*;

    /// Presents a peer to a new engine. No socket is involved, so the peer can be another host.
    fn connect(settings: &[(&str, &str)], address: &str) -> Result<(), Refusal> {
        let mut config = Config::default();
        settings.iter().for_each(|(name, value)| config.set(name, value).unwrap());
        let peer = Peer {
            address: address.into(),
            local_address: "".into(),
            is_local: is_local(&Address::Tcp(address.parse().unwrap())),
            is_unix: false,
            is_tls: false,
            fd: -1,
            io_thread: 0,
        };
        Engine::new(config, Clock::system(), &[]).unwrap().connect(peer).map(drop)
    }

    #[test]
    fn protected_mode_turns_other_hosts_away_until_there_is_a_password() {
        for local in ["127.0.0.1:1", "127.8.8.8:1", "[::1]:1"] {
            assert_eq!(connect(&[], local), Ok(()));
        }
        for remote in ["192.0.2.1:1", "[2001:db8::1]:1"] {
            assert_eq!(connect(&[], remote), Err(Refusal::ProtectedMode));
            assert_eq!(connect(&[("requirepass", "secret")], remote), Ok(()));
            assert_eq!(connect(&[("protected-mode", "no")], remote), Ok(()));
        }
    }
}
