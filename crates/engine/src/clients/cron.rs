//! The periodic checks on clients.

use super::ClientFlags;
use crate::Engine;

/// How long a connection beyond `maxclients` has to show that it is a member of the quorum.
const SPARE_STAY_MS: i64 = 2000;

impl Engine {
    pub(crate) fn clients_cron(&mut self) {
        self.check_clients();
        self.clients.stats.sample();
        self.clients.spare_buffers.trim();
    }

    /// Applies `timeout` and the soft output limit to enough clients that each is seen once a second.
    fn check_clients(&mut self) {
        const FEWEST: usize = 16;
        let share = self.clients.len().div_ceil(self.config.general.hz as usize).max(FEWEST);
        let ids: Vec<_> = self
            .clients
            .iter_from(self.clients.next_checked)
            .take(share)
            .map(|client| client.id)
            .collect();
        self.clients.next_checked = ids.get(share - 1).map_or(0, |last| last.number() + 1);
        let timeout_ms = i64::from(self.config.limits.timeout_secs) * 1000;
        for id in ids {
            let client = &self.clients[id];
            let is_waiting = client.flags.intersects(ClientFlags::REPLICA | ClientFlags::PRIMARY)
                || client.blocked.is_some()
                || client.subscriptions.is_some()
                || client.flags.contains(ClientFlags::MONITOR);
            let outstays = client.flags.contains(ClientFlags::SPARE)
                && self.now() - client.created > SPARE_STAY_MS;
            if outstays
                || timeout_ms != 0 && !is_waiting && self.now() - client.last_active > timeout_ms
            {
                tracing::debug!("closing idle client {}", id.number());
                self.kill_client(id);
            } else if client.traffic.unsent_bytes > 0 {
                self.enforce_output_limit(id);
            }
        }
    }
}
