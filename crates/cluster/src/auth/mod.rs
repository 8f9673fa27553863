//! Who may speak on the bus of a node that has a password.
//!
//! Such a node believes a link only if it is [authenticated](exchange), or leads to a *plain* member:
//! one that has never shown the password, as a Redis node cannot. Only an operator's `CLUSTER MEET`,
//! a member's gossip or `nodes.conf` makes a plain member. Once one has shown the password it must
//! always do so, and so a cluster closes by itself when its last node has been upgraded.
//!
//! When the password changes, the former one stays valid until the peers have the new one too.

mod cipher;
mod exchange;
mod session;

pub(crate) use self::exchange::Frame;
use self::exchange::MOST_PASSWORDS;
pub use self::exchange::Password;
pub(crate) use self::session::Session;
use crate::links::Link;
use crate::node::Flags;
use crate::wire::{Header, Marks, Rumour};
use crate::{Cluster, Direction, LinkId, Node, NodeId, UnixMs, Urgency};

/// Whoever is turned away tries again and again, so that is logged only this often.
const WARNING_PERIOD_MS: i64 = 10_000;

#[derive(Default)]
pub(crate) struct Auth {
    /// Passwords that peers may still have, the latest first.
    former: Vec<Password>,
    warned: Option<UnixMs>,
}

impl Cluster {
    /// The members that are believed without the password, if this node has one.
    pub fn plain_members(&self) -> Option<impl Iterator<Item = &Node>> {
        let is_plain = |node: &&Node| node.is_peer() && !node.is(Flags::AUTHENTICATED);
        self.settings.password.as_ref().map(|_| self.nodes.values().filter(is_plain))
    }

    /// How many former passwords are still accepted.
    #[must_use]
    pub fn former_passwords(&self) -> usize {
        self.auth.former.len()
    }

    fn passwords(&self) -> impl Iterator<Item = &Password> {
        self.settings.password.iter().chain(&self.auth.former)
    }

    /// The settings have a new password, or none any more.
    pub(crate) fn on_password_change(&mut self, before: Option<Password>) {
        let former = &mut self.auth.former;
        former.retain(|it| Some(it) != self.settings.password.as_ref());
        // The oldest is the one that most peers have.
        if before.is_some() && former.len() == MOST_PASSWORDS - 1 {
            former.remove(0);
        }
        former.splice(0..0, before);
        if self.settings.password.is_none() {
            return self.nodes.values_mut().for_each(|it| it.flags.remove(Flags::AUTHENTICATED));
        }
        // A Redis node would hang up on either frame.
        let is_ruddle = |link: &Link| {
            link.session.has_begun()
                || (link.direction == Direction::Inbound
                    && link.node.is_some_and(|id| self.nodes[&id].marks.contains(Marks::RUDDLE)))
        };
        let links = self.links.open.iter().filter(|(_, link)| is_ruddle(link));
        for (id, direction) in links.map(|(&id, link)| (id, link.direction)).collect::<Vec<_>>() {
            match direction {
                Direction::Outbound => self.start_exchange(id),
                Direction::Inbound => self.invite(id),
            }
        }
    }

    /// Whether nothing may be sent on a link yet.
    pub(crate) fn awaits_key(&self, link: LinkId) -> bool {
        let link = &self.links.open[&link];
        !link.session.encrypts()
            && link.node.is_some_and(|id| self.nodes[&id].is(Flags::AUTHENTICATED))
    }

    /// Whether a message from `sender` on this link is believed.
    pub(crate) fn trusts(&self, link: LinkId, sender: Option<NodeId>) -> bool {
        let link = &self.links.open[&link];
        let is_plain = |node: &Node| !node.is(Flags::AUTHENTICATED);
        self.settings.password.is_none()
            || link.session.is_authenticated()
            || match link.node {
                Some(id) => is_plain(&self.nodes[&id]),
                None => sender
                    .and_then(|id| self.nodes.get(&id))
                    .is_some_and(|node| node.is_peer() && is_plain(node)),
            }
    }

    /// Decides whether to act on a message. A sender that could show the password is asked to, and
    /// any other that is not trusted loses its link.
    pub(crate) fn admit(&mut self, id: LinkId, header: &Header) -> bool {
        let (is_trusted, link) = (self.trusts(id, Some(header.sender)), &self.links.open[&id]);
        if self.settings.password.is_none() || link.session.is_authenticated() {
            return true;
        }
        if link.direction == Direction::Inbound && header.marks.contains(Marks::RUDDLE) {
            if !link.session.is_invited {
                self.invite(id);
            }
        } else if !is_trusted {
            let (host, port) =
                (link.peer_host.clone(), header.address.port(self.settings.transport));
            if link.direction == Direction::Inbound && self.may_warn() {
                tracing::warn!(
                    "refusing a node on the cluster bus that cannot show masterauth; if it is a Redis \
                     node of yours, admit it with CLUSTER MEET {host} {port} {}",
                    header.address.bus_port
                );
            }
            self.close(id);
        }
        is_trusted
    }

    fn report_mismatch(&mut self, link: LinkId) {
        if let Some(id) = self.links.open[&link].node.filter(|_| self.may_warn()) {
            let node = &self.nodes[&id];
            tracing::warn!(
                "node {node} has another masterauth; give all nodes of a cluster the same"
            );
        }
    }

    fn may_warn(&mut self) -> bool {
        let is_due = self.auth.warned.is_none_or(|it| (self.now - it).abs() >= WARNING_PERIOD_MS);
        if is_due {
            self.auth.warned = Some(self.now);
        }
        is_due
    }

    /// The flag for a node that has been met on this link.
    pub(crate) fn trust_from(&self, link: LinkId) -> Flags {
        let is_authenticated =
            self.links.open.get(&link).is_some_and(|it| it.session.is_authenticated());
        match self.settings.password.is_some() && is_authenticated {
            true => Flags::AUTHENTICATED,
            false => Flags::empty(),
        }
    }

    /// A member with the password says that a node answers it without. So one `CLUSTER MEET` is
    /// enough when Redis has taken a node's place.
    pub(crate) fn weigh_trust(&mut self, link: LinkId, rumour: &Rumour) {
        let is_plain_and_well = !rumour.flags.intersects(Flags::AUTHENTICATED | Flags::UNWELL)
            && rumour.pinged == 0
            && rumour.answered != 0;
        if is_plain_and_well && !self.trust_from(link).is_empty() {
            self.waive_password(rumour.id);
        }
    }

    /// Makes a node a plain member, unless our link to it is authenticated.
    pub(crate) fn waive_password(&mut self, id: NodeId) {
        let Some(node) = self.nodes.get(&id).filter(|it| it.is_peer()) else { return };
        if node.is(Flags::AUTHENTICATED) && self.link_passwords(node)[0].is_none() {
            tracing::warn!("node {node} is now trusted on the cluster bus without masterauth");
            [node.outbound, node.inbound].into_iter().flatten().for_each(|link| self.close(link));
            self.known_mut(id).flags.remove(Flags::AUTHENTICATED);
            self.changed(Urgency::Soon);
        }
    }

    /// What the outbound and the inbound link with a node were authenticated with.
    fn link_passwords(&self, node: &Node) -> [Option<&Password>; 2] {
        [node.outbound, node.inbound].map(|link| self.links.open[&link?].session.password.as_ref())
    }

    /// Notes who has shown the password, retires former ones, and drops links that show none in time.
    pub(crate) fn check_authentication(&mut self) {
        let Some(present) = self.settings.password.clone() else { return };
        for id in self.select(|node| {
            node.is_peer()
                && !node.is(Flags::AUTHENTICATED)
                && !self.link_passwords(node).contains(&None)
        }) {
            let node = self.known_mut(id);
            tracing::info!("node {node} has shown masterauth, and must do so from now on");
            node.flags.insert(Flags::AUTHENTICATED);
            self.changed(Urgency::Soon);
        }

        let lags = |node: &Node| {
            node.is(Flags::AUTHENTICATED)
                && !node.has_failed()
                && self.link_passwords(node) != [Some(&present); 2]
        };
        if !self.auth.former.is_empty() && !self.nodes.values().any(lags) {
            tracing::info!("the former masterauth is no longer accepted on the cluster bus");
            self.auth.former.clear();
        }

        let limit_ms = self.settings.node_timeout_ms.max(1000);
        let unfit = self.links.open.iter().filter(|(_, link)| match &link.session.password {
            Some(password) => !self.passwords().any(|it| it == password),
            None => link.node.is_none() && self.now - link.created > limit_ms,
        });
        unfit.map(|(&id, _)| id).collect::<Vec<_>>().into_iter().for_each(|id| self.close(id));
    }
}
