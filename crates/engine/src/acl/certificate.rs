//! Logging a client in by the names in its TLS certificate.

use super::log::Reason;
use crate::clients::ClientFlags;
use crate::{ClientId, Engine};

impl Engine {
    /// Makes a new client the first enabled user that its verified certificate names, byte for byte.
    /// If there is none it stays the default user, and the last name is logged.
    pub fn log_in_by_certificate(&mut self, id: ClientId, names: &[Vec<u8>]) {
        let Some((client, last)) = self.clients.get_mut(id).zip(names.last()) else { return };
        match names.iter().filter_map(|name| self.acl.user(name)).find(|user| user.is_enabled()) {
            Some(user) => {
                client.flags.insert(ClientFlags::AUTHENTICATED);
                client.set_user(user.clone());
            }
            None => self.log_refusal(id, Reason::Certificate, b"", last[..].into()),
        }
    }
}
