//! Hands the events of [links](crate::links) to the subsystems that own them, and their orders to the server.

use crate::{ClientId, Engine, Link, LinkEvent, LinkOrder, Role};

impl Engine {
    /// Names a link that another host has opened. Report [`LinkEvent::Accepted`] for it next.
    pub fn add_link(&mut self, role: Role) -> Link {
        self.links.add(role)
    }

    /// Hands an event to the link's owner. A primary's stream and a shard's reply run commands, so they
    /// wait for the end of a long command; the other owners are told at once.
    pub fn link_event(&mut self, link: Link, event: LinkEvent) {
        let Some(role) = self.links.role(link) else { return };
        if matches!(role, Role::Primary | Role::Shard) && self.nested_loop.is_active() {
            return self.links.defer(link, event);
        }
        self.deliver_deferred_link_events();
        self.deliver_link_event(link, event);
    }

    /// The next thing for the server to do with a link.
    #[inline]
    pub fn next_link_order(&mut self) -> Option<(Link, LinkOrder)> {
        self.links.next_order()
    }

    #[inline]
    pub(super) fn deliver_deferred_link_events(&mut self) {
        while !self.nested_loop.is_active()
            && let Some((link, event)) = self.links.next_deferred()
        {
            self.deliver_link_event(link, event);
        }
    }

    fn deliver_link_event(&mut self, link: Link, event: LinkEvent) {
        let Some(role) = self.links.role(link) else { return };
        self.links.note(link, &event);
        self.switch_to(ClientId::SERVER);
        self.read_clock();
        match role {
            Role::Primary => self.primary_link_event(link, event),
            Role::Bus => self.bus_event(link, event),
            Role::Migration => self.migration_link_event(link, event),
            Role::Shard => self.shard_link_event(link, event),
            Role::Sentinel => self.sentinel_link_event(link, event),
            Role::Metrics => self.metrics_event(link, event),
        }
        self.switch_to(ClientId::SERVER);
    }
}
