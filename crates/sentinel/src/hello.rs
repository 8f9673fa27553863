//! Hellos, by which sentinels find each other and spread the primary's address.
//!
//! ```text
//! host,port,id,epoch,group,primary's host,primary's port,configuration's epoch
//! ```
//!
//! Each sentinel publishes one per group on every server of that group, and to every peer.

use crate::address::Address;
use crate::group::{Group, MAX_MEMBERS, Place, Subject};
use crate::link::{Link, Question};
use crate::local::{Local, is_id};
use crate::peer::{Contacts, Peer};
use crate::{Epoch, LAST_EPOCH, Level, Sentinel};

/// The channel that carries hellos.
pub const HELLO_CHANNEL: &str = "__sentinel__:hello";

pub(crate) struct Hello<'a> {
    pub(crate) sender: (&'a str, u16),
    pub(crate) id: &'a str,
    epoch: Epoch,
    pub(crate) group: &'a str,
    primary: (&'a str, u16),
    config_epoch: Epoch,
}

impl<'a> Hello<'a> {
    pub(crate) fn parse(message: &'a [u8]) -> Option<Self> {
        let fields: Vec<_> = str::from_utf8(message).ok()?.splitn(9, ',').collect();
        let [host, port, id, epoch, group, primary_host, primary_port, config_epoch] = fields[..]
        else {
            return None;
        };
        let parse_epoch = |text: &str| text.parse().ok().filter(|epoch| *epoch <= LAST_EPOCH);
        Some(Self {
            sender: (host, port.parse().ok()?),
            id: is_id(id).then_some(id)?,
            epoch: parse_epoch(epoch)?,
            group,
            primary: (primary_host, primary_port.parse().ok()?),
            config_epoch: parse_epoch(config_epoch)?,
        })
    }
}

impl Group {
    pub(crate) fn send_hellos_now(&mut self, local: &mut Local, contacts: &mut Contacts) {
        self.places().for_each(|place| self.server_mut(place).0.hello_sent_at = None);
        self.peers.iter_mut().for_each(|peer| peer.hello_sent_at = None);
        self.send_hellos(local, contacts);
    }

    /// Sends the hellos that are due.
    pub(crate) fn send_hellos(&mut self, local: &mut Local, contacts: &mut Contacts) {
        let period = local.timings.publish_period;
        let sent = self.places().map(|place| self.server(place).hello_sent_at);
        let mut sent = sent.chain(self.peers.iter().map(|peer| peer.hello_sent_at));
        if !sent.any(|at| local.is_due(at, period)) {
            return;
        }
        let primary = self.current_address();
        let (host, port) = (local.announced(primary), primary.port);
        let news = format!("{},{host},{port},{}", self.name, self.config_epoch);

        for place in self.places() {
            let (server, options) = self.server_mut(place);
            // A primary that holds its writers would hold the hello, and all that follows it.
            if local.is_due(server.hello_sent_at, period)
                && server.handover.is_none()
                && let Some(link) = server.probe.slot.ready(1)
            {
                publish(local, link, options.command("PUBLISH"), &news);
                server.hello_sent_at = Some(local.now);
            }
        }
        for peer in &mut self.peers {
            let contact = contacts.of(peer);
            if local.is_due(peer.hello_sent_at, period)
                && let Some(link) = contact.probe.slot.ready(contact.users)
            {
                publish(local, link, b"PUBLISH", &news);
                peer.hello_sent_at = Some(local.now);
            }
        }
    }

    /// Returns whether the peer is new, and there was room for it.
    pub(crate) fn add_peer(&mut self, local: &Local, contacts: &mut Contacts, peer: Peer) -> bool {
        // Either twin would make one sentinel's vote count twice.
        let is_twin = |known: &Peer| known.id == peer.id || known.address.is_same(&peer.address);
        let is_added = self.peers.len() < MAX_MEMBERS
            && peer.id != local.id
            && !self.peers.iter().any(is_twin);
        if is_added {
            contacts.join(&peer, local.now);
            self.peers.push(peer);
        }
        is_added
    }

    fn adopt_configuration(&mut self, local: &mut Local, sender: usize, hello: &Hello<'_>) {
        let (host, port) = hello.primary;
        let known = self.places().map(|place| &self.server(place).address);
        let known = { known }.find(|address| address.is_spelled(host, port)).cloned();
        let Some(address) = known.or_else(|| local.resolve_later(host, port).ok()) else { return };
        (self.config_epoch, local.is_unsaved) = (hello.config_epoch, true);
        if !address.is_same(&self.primary.address) {
            self.alert(local, "+config-update-from", Subject::Peer(sender));
            self.run_reconfig_script(local, "observer", &address);
            self.switch_to(local, &address);
        } else if self.failover.is_some_and(|failover| failover.epoch <= hello.config_epoch) {
            self.drop_failover(local);
        }
    }
}

fn publish(local: &mut Local, link: &mut Link, command: &[u8], news: &str) {
    let own_ip = || link.own_ip.map(|ip| ip.to_canonical().to_string());
    let Some(host) = local.options.announce_ip.clone().or_else(own_ip) else { return };
    let port = local.options.announce_port.unwrap_or(local.identity.port);
    let hello = format!("{host},{port},{},{},{news}", local.id, local.epoch);
    link.ask(local, Question::Unheeded, &[command, HELLO_CHANNEL.as_bytes(), hello.as_bytes()]);
}

impl Sentinel {
    /// Takes a message of the hello channel. One that makes no sense is ignored.
    pub fn hear_hello(&mut self, message: &[u8]) {
        let Some(hello) = Hello::parse(message).filter(|hello| hello.id != self.local.id) else {
            return;
        };
        self.meet(&hello);
        let Some(group) = self.groups.get_mut(hello.group) else { return };
        let Some(sender) = group.peers.iter().position(|peer| peer.id == hello.id) else { return };
        group.peers[sender].hello_at = self.local.now;
        group.raise_epoch(&mut self.local, hello.epoch.max(hello.config_epoch));
        if hello.config_epoch > group.config_epoch {
            group.adopt_configuration(&mut self.local, sender, &hello);
        }
    }

    /// Takes note of a sender that is new or has moved.
    fn meet(&mut self, hello: &Hello<'_>) {
        let Some(group) = self.groups.get(hello.group) else { return };
        let (host, port) = hello.sender;
        let known = group.peers.iter().find(|peer| peer.id == hello.id);
        if known.is_some_and(|peer| self.local.denotes(host, port, &peer.address)) {
            return;
        }
        let has_moved = known.is_some();
        let Ok(address) = self.local.resolve(host, port) else { return };
        self.evict_from(&address, hello.id);

        let Self { local, contacts, groups, .. } = self;
        let Some(group) = groups.get_mut(hello.group) else { return };
        if has_moved {
            let detail = format!(" ip {host} port {port} for {}", hello.id);
            group.tell(local, Level::Notice, "+sentinel-address-switch", Place::Primary, &detail);
            self.move_contact(hello, &address);
        } else if group.add_peer(local, contacts, Peer::new(hello.id, address, local.now)) {
            group.notice(local, "+sentinel", Subject::Peer(group.peers.len() - 1));
            local.is_unsaved = true;
        }
    }

    /// Forgets whichever sentinel was at the address that `successor` now has.
    fn evict_from(&mut self, address: &Address, successor: &str) {
        for group in self.groups.values_mut() {
            let is_ousted = |peer: &Peer| peer.id != successor && peer.address.is_same(address);
            if let Some(index) = group.peers.iter().position(is_ousted) {
                group.notice(&mut self.local, "+sentinel-invalid-addr", Subject::Peer(index));
                self.contacts.leave(&mut self.local, &group.peers.remove(index));
                self.local.is_unsaved = true;
            }
        }
    }

    fn move_contact(&mut self, hello: &Hello<'_>, address: &Address) {
        let local = &mut self.local;
        let Some(contact) = self.contacts.0.get_mut(hello.id) else { return };
        contact.address = address.clone();
        contact.probe.close(local);
        let peers = self.groups.values_mut().flat_map(|group| &mut group.peers);
        peers.filter(|peer| peer.id == hello.id).for_each(|peer| peer.address = address.clone());
        local.is_unsaved = true;

        if let (Some(group), others @ 1..) = (self.groups.get(hello.group), contact.users - 1)
            && let Some(index) = group.peers.iter().position(|peer| peer.id == hello.id)
        {
            let (kind, subject) = ("+sentinel-address-update", Subject::Peer(index));
            let detail = format!(" {others} additional matching instances");
            group.tell(local, Level::Notice, kind, subject, &detail);
        }
    }
}
