//! Carries out the engine's orders for raw links, and tells it what happens to them.

use std::io;

use ruddle_ae::EventLoop;
use ruddle_config::Config;
use ruddle_engine::{Engine, Link, LinkEvent, LinkMap, LinkOrder, Role};
use ruddle_net::{self as net, Accepted, Address, Dial, LinkId, TlsContext};

use crate::network::keepalive;
use crate::ports::Service;

pub(crate) struct Links {
    pub(crate) sockets: net::Links,
    ids: LinkMap<LinkId>,
    /// Links that were accepted, and that the engine has yet to hear of.
    newcomers: Vec<(Link, LinkEvent)>,
}

impl Links {
    pub(crate) fn new(event_loop: &EventLoop) -> Self {
        Self {
            sockets: net::Links::new(event_loop),
            ids: LinkMap::default(),
            newcomers: Vec::new(),
        }
    }

    pub(crate) fn admit(
        &mut self,
        engine: &mut Engine,
        role: Role,
        accepted: Accepted<Service>,
        tls: Option<&TlsContext>,
    ) -> io::Result<()> {
        let (&Address::Tcp(local), &Address::Tcp(peer)) = (&accepted.local, &accepted.peer) else {
            return Err(io::ErrorKind::Unsupported.into());
        };
        let config = engine.config();
        // The bus may have no password, so there `tls-auth-clients` cannot waive the certificate.
        let strict = || {
            tls.and_then(TlsContext::requiring_certificates).ok_or(io::ErrorKind::PermissionDenied)
        };
        let tls = speaks_tls(role, config).then(strict).transpose()?;
        let id = self.sockets.adopt(accepted.into_transport(keepalive(config), tls.as_ref())?)?;
        let link = engine.add_link(role);
        self.ids.insert(id, link);
        self.newcomers.push((link, LinkEvent::Accepted { local, peer }));
        Ok(())
    }

    #[inline]
    pub(crate) fn next_event(&mut self) -> Option<(Link, LinkEvent)> {
        if let Some(newcomer) = self.newcomers.pop() {
            return Some(newcomer);
        }
        let (id, event) = self.sockets.next_event()?;
        let link = self.ids.link(id).expect("a socket that has events has a link");
        let event = match event {
            net::LinkEvent::Connected { local, peer } => LinkEvent::Connected { local, peer },
            net::LinkEvent::Received(bytes) => LinkEvent::Received(bytes),
            net::LinkEvent::Written { queued_bytes } => LinkEvent::Written { queued_bytes },
            net::LinkEvent::Closed(error) => {
                self.ids.remove(id);
                LinkEvent::Closed(error)
            }
        };
        Some((link, event))
    }

    #[inline]
    pub(crate) fn carry_out_orders(&mut self, engine: &mut Engine, tls: Option<&TlsContext>) {
        while let Some((link, order)) = engine.next_link_order() {
            self.carry_out(link, order, engine.config(), tls);
        }
        self.sockets.flush();
    }

    fn carry_out(
        &mut self,
        link: Link,
        order: LinkOrder,
        config: &Config,
        tls: Option<&TlsContext>,
    ) {
        match (order, self.ids.id(link)) {
            (LinkOrder::Dial { role, host, port }, _) => {
                let id = self.sockets.dial(Dial {
                    host,
                    port,
                    source: config.network.bind_source_addr.as_ref().and_then(|ip| ip.parse().ok()),
                    keepalive: keepalive(config),
                    tls: tls.filter(|_| speaks_tls(role, config)).cloned(),
                });
                self.ids.insert(id, link);
            }
            (_, None) => {}
            (LinkOrder::Send(mut output), Some(id)) => self.sockets.send(id, &mut output),
            (LinkOrder::Suspend, Some(id)) => self.sockets.set_suspended(id, true),
            (LinkOrder::Resume, Some(id)) => self.sockets.set_suspended(id, false),
            (LinkOrder::Close, Some(id)) => {
                self.sockets.close(id);
                self.ids.remove(id);
            }
            (LinkOrder::Abort, Some(id)) => {
                self.sockets.abort(id);
                self.ids.remove(id);
            }
        }
    }
}

fn speaks_tls(role: Role, config: &Config) -> bool {
    match role {
        Role::Primary | Role::Migration | Role::Shard | Role::Sentinel => {
            config.tls.tls_replication
        }
        Role::Bus => config.tls.tls_cluster,
        Role::Metrics => false,
    }
}
