//! What the program around a sentinel drives. It calls [`set_time`](Sentinel::set_time) before any
//! other input. After any input it saves the [`lines`](Sentinel::lines) if
//! [`needs_saving`](Sentinel::needs_saving), and then carries out the actions.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;

use ruddle_resp::Value;

use crate::group::Group;
use crate::link::{Garbled, Owner, Question, warn_if_refused};
use crate::local::Local;
use crate::peer::Contacts;
use crate::{Action, HELLO_CHANNEL, LinkId, Millis};

/// The time between ticks is random, so that sentinels seldom find a primary down at once and
/// split the vote.
const TICK_MS: Range<Millis> = 50..100;

/// What a sentinel takes from the settings of the server that it runs in.
#[derive(Clone, Default)]
pub struct Identity {
    /// Where other sentinels reach it, unless `announce-port` is set.
    pub port: u16,
    /// Its own password, which it gives to other sentinels unless `sentinel-pass` is set.
    pub password: Option<Vec<u8>>,
}

/// One sentinel.
pub struct Sentinel {
    pub(crate) local: Local,
    pub(crate) groups: BTreeMap<String, Group>,
    pub(crate) contacts: Contacts,
    pub(crate) next_tick_at: Millis,
}

impl Sentinel {
    /// Tells it the time. A clock that goes back or leaps ahead, as after a stall, tilts it.
    pub fn set_time(&mut self, now_ms: i64) {
        self.local.set_time(now_ms);
    }

    /// Does the periodic work, if that is due.
    pub fn tick(&mut self) {
        let local = &mut self.local;
        if local.now >= self.next_tick_at {
            self.next_tick_at = local.now + local.rng.u64(TICK_MS);
            self.groups.values_mut().for_each(|group| group.tick(local, &mut self.contacts));
            local.run_scripts();
        }
    }

    /// How long until [`tick`](Self::tick) has work.
    pub fn idle_ms(&self) -> Millis {
        self.next_tick_at.saturating_sub(self.local.now)
    }

    /// The next thing for the program to do.
    pub fn next_action(&mut self) -> Option<Action> {
        self.local.actions.pop_front()
    }

    /// Whether the file is behind.
    pub fn needs_saving(&self) -> bool {
        self.local.is_unsaved
    }

    /// The present [`lines`](Self::lines) are safely on disk, so its votes may count.
    pub fn saved(&mut self) {
        self.local.is_unsaved = false;
        for group in self.groups.values_mut().filter(|group| !group.is_vote_saved) {
            group.is_vote_saved = true;
            group.advance(&mut self.local, &mut self.contacts);
        }
    }

    /// A link has reached its peer.
    pub fn connected(&mut self, id: LinkId, own_ip: IpAddr, peer_ip: IpAddr) {
        let Self { local, groups, contacts, .. } = self;
        match local.links.get(&id) {
            Some(Owner::Group(name)) => {
                let Some(group) = groups.get_mut(name) else { return };
                let Some(place) = group.place_of(id) else { return };
                let (server, _) = group.server_mut(place);
                server.address.reached_at(peer_ip);
                server.link_mut(id).into_iter().for_each(|link| link.own_ip = Some(own_ip));
                group.poll(local, place);
            }
            Some(Owner::Contact(contact)) => {
                let link = contacts.0.get_mut(contact).and_then(|it| it.probe.slot.link.as_mut());
                link.into_iter().for_each(|link| link.own_ip = Some(own_ip));
                let peers = groups.values_mut().flat_map(|group| &mut group.peers);
                peers.filter(|it| it.id == *contact).for_each(|it| it.address.reached_at(peer_ip));
            }
            None => {}
        }
    }

    /// A link has closed or failed.
    pub fn closed(&mut self, id: LinkId) {
        let Self { local, groups, contacts, .. } = self;
        match local.links.get(&id) {
            Some(Owner::Group(name)) => {
                let Some(group) = groups.get_mut(name) else { return };
                let Some(place) = group.place_of(id) else { return };
                match group.server_mut(place).0 {
                    server if server.listener.holds(id) => server.listener.close(local),
                    server => server.probe.close(local),
                }
            }
            Some(Owner::Contact(contact)) => {
                contacts.0.get_mut(contact).into_iter().for_each(|it| it.probe.close(local));
            }
            None => {}
        }
    }

    /// Bytes have arrived on a link.
    pub fn received(&mut self, id: LinkId, bytes: &[u8]) {
        let outcome = match self.local.links.get(&id).cloned() {
            Some(Owner::Group(name)) => self.received_from_server(&name, id, bytes),
            Some(Owner::Contact(contact)) => self.received_from_peer(&contact, bytes),
            None => Ok(()),
        };
        if outcome.is_err() {
            self.closed(id);
        }
    }

    fn received_from_server(
        &mut self,
        name: &str,
        id: LinkId,
        bytes: &[u8],
    ) -> Result<(), Garbled> {
        let Some(group) = self.groups.get_mut(name) else { return Ok(()) };
        let Some(place) = group.place_of(id) else { return Ok(()) };
        let (server, _) = group.server_mut(place);
        let is_listener = server.listener.holds(id);
        let Some(link) = server.link_mut(id) else { return Ok(()) };
        let replies = link.receive(self.local.now, bytes)?;
        if is_listener {
            if let Some((_, Value::Error(_))) = replies
                .iter()
                .find(|(question, _)| matches!(question, Some(Question::Subscription)))
            {
                server.listener.close(&mut self.local);
            }
            let hellos = replies.iter().filter_map(|(_, reply)| hello_in(reply));
            hellos.for_each(|hello| self.hear_hello(hello));
            return Ok(());
        }
        for (question, reply) in replies {
            group.answered(&mut self.local, place, &question.ok_or(Garbled)?, &reply);
        }
        group.advance(&mut self.local, &mut self.contacts);
        Ok(())
    }

    fn received_from_peer(&mut self, id: &str, bytes: &[u8]) -> Result<(), Garbled> {
        let Self { local, groups, contacts, .. } = self;
        let Some(contact) = contacts.0.get_mut(id) else { return Ok(()) };
        let Some(link) = &mut contact.probe.slot.link else { return Ok(()) };
        let mut opinions = Vec::new();
        for (question, reply) in link.receive(local.now, bytes)? {
            match question.ok_or(Garbled)? {
                Question::Ping => _ = contact.probe.ping_answered(local.now, &reply),
                Question::Opinion(name, about) => opinions.push((name, about, reply)),
                Question::Order(order) => warn_if_refused(local, &contact.address, order, &reply),
                Question::Info
                | Question::Handover
                | Question::Subscription
                | Question::Unheeded => {}
            }
        }
        for (name, about, reply) in opinions {
            if let Some(group) = groups.get_mut(&name) {
                group.opinion_heard(local.now, id, &about, &reply);
                group.advance(local, contacts);
            }
        }
        Ok(())
    }
}

fn hello_in(reply: &Value) -> Option<&[u8]> {
    let [kind, channel, message] = reply.as_slice()? else { return None };
    (kind.as_str()? == "message" && channel.as_str()? == HELLO_CHANNEL)
        .then(|| message.as_bytes())?
}
