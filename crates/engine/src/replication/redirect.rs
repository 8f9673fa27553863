//! Sending a replica's clients to its primary, outside a cluster, if they have sent `CLIENT CAPA redirect`.

use ruddle_dispatch::{Error, Flags, Listed, Outcome};
use ruddle_replication::FailoverState;

use crate::blocking::Wait;
use crate::clients::{Client, ClientFlags};
use crate::scripting::commands::declared_flags;
use crate::{ClientId, Engine};

impl Client {
    /// Whether a command with these flags is for the primary: a write, or a read without `READONLY`.
    fn needs_primary(&self, flags: Flags) -> bool {
        flags.contains(Flags::WRITE)
            || flags.contains(Flags::READONLY) && !self.flags.contains(ClientFlags::READONLY)
    }
}

impl Engine {
    /// The redirect to our primary, if we have one that clients are not sent to by slot.
    fn redirect(&self) -> Option<Error> {
        if let Some(leader) = self.other_leader() {
            return Some(Error::Redirect(format!("{}:{}", leader.host, leader.port)));
        }
        let primary = &self.replication.node.upstream().filter(|_| self.cluster.is_none())?.address;
        Some(Error::Redirect(format!("{}:{}", primary.host, primary.port)))
    }

    /// Redirects a request of a caller that follows redirects, if it is for the primary.
    #[inline(never)]
    pub(crate) fn check_redirect(&mut self, command: Listed, argv: &[&[u8]]) -> Outcome {
        let flags =
            declared_flags(self, command, argv).unwrap_or_else(|| self.flags_in_effect(command));
        if self.client().needs_primary(flags) {
            self.redirect().map_or(Ok(()), Err)
        } else {
            Ok(())
        }
    }

    /// Whether a redirect has to wait for the end of a `FAILOVER`. Its target is still a replica, and
    /// would send the client back.
    pub(crate) fn is_handing_over(&self) -> bool {
        self.replication.node.failover_state() == FailoverState::HandingOver
    }

    /// Redirects a blocked client of a server that has become a replica, or lets it go on waiting to
    /// read. Returns `false` if it can do neither. `WAIT` cannot, since it is about writes made here.
    pub(super) fn redirect_blocked_client(&mut self, id: ClientId) -> bool {
        let client = &self.clients[id];
        let is_on_key = matches!(client.wait(), Some(Wait::Key(_)));
        let Some(redirect) = self.redirect().filter(|_| client.follows_redirects && is_on_key)
        else {
            return false;
        };
        if client.last_command.is_none_or(|command| client.needs_primary(command.flags)) {
            self.unblock(id, Some(redirect));
        }
        true
    }
}
