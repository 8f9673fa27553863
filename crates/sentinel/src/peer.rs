//! The other sentinels. Each is one [`Contact`], and a [`Peer`] in every group that it shares with
//! this one, so that a thousand groups need no more links than one.

use std::collections::BTreeMap;

use crate::Millis;
use crate::address::Address;
use crate::election::Vote;
use crate::link::{Login, Owner, Probe};
use crate::local::Local;

/// Another sentinel, as one group knows it.
pub(crate) struct Peer {
    pub(crate) id: String,
    pub(crate) address: Address,
    pub(crate) down_since: Option<Millis>,
    pub(crate) hello_at: Millis,
    pub(crate) hello_sent_at: Option<Millis>,
    pub(crate) asked_at: Option<Millis>,
    /// When it said that the primary is down, if that was its last word and is recent.
    pub(crate) agreed_at: Option<Millis>,
    pub(crate) vote: Vote,
}

impl Peer {
    pub(crate) fn new(id: &str, address: Address, now: Millis) -> Self {
        Self {
            id: id.into(),
            address,
            down_since: None,
            hello_at: now,
            hello_sent_at: None,
            asked_at: None,
            agreed_at: None,
            vote: Vote::default(),
        }
    }
}

pub(crate) struct Contact {
    pub(crate) address: Address,
    pub(crate) probe: Probe,
    /// The groups in which it is a peer.
    pub(crate) users: usize,
}

impl Contact {
    /// Keeps the link up and pinged, as often as a group with this `down_after` needs.
    pub(crate) fn watch(&mut self, local: &mut Local, id: &str, down_after: Millis) {
        let period = down_after.min(local.timings.ping_period);
        self.probe.drop_if_silent(local, down_after);
        let owner = || Owner::Contact(id.into());
        if let Some(link) = self.probe.slot.redial(local, &self.address, period, owner) {
            let (user, password) = match local.options.sentinel_pass.clone() {
                Some(password) => (local.options.sentinel_user.clone(), Some(password)),
                None => (None, local.identity.password.clone()),
            };
            let login = Login { user: user.as_deref(), password: password.as_deref() };
            link.introduce(local, [b"AUTH", b"CLIENT"], login, "cmd");
        }
        self.probe.ping_if_due(local, b"PING", period, self.users);
    }
}

/// By id. There is one for every [`Peer`].
#[derive(Default)]
pub(crate) struct Contacts(pub(crate) BTreeMap<String, Contact>);

impl Contacts {
    pub(crate) fn of(&mut self, peer: &Peer) -> &mut Contact {
        self.0.get_mut(&peer.id).expect("every peer has a contact")
    }

    pub(crate) fn join(&mut self, peer: &Peer, now: Millis) {
        let new = || Contact { address: peer.address.clone(), probe: Probe::new(now), users: 0 };
        self.0.entry(peer.id.clone()).or_insert_with(new).users += 1;
    }

    pub(crate) fn leave(&mut self, local: &mut Local, peer: &Peer) {
        let contact = self.of(peer);
        contact.users -= 1;
        if contact.users == 0 {
            contact.probe.close(local);
            self.0.remove(&peer.id);
        }
    }
}
