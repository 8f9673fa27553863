//! Keeping within `maxmemory-clients`.

use super::{ClientFlags, ClientId, Clients};
use crate::Engine;

/// Less than this for all clients together would close the one that set the limit.
const LEAST_CLIENT_LIMIT: usize = 128 * 1024;

impl Clients {
    #[inline]
    pub(crate) fn has_memory_limit(&self) -> bool {
        self.memory_limit_bytes != 0
    }
}

impl Engine {
    /// Takes up a change of the limits on clients.
    pub(crate) fn configure_clients(&mut self) {
        let limits = &self.config.limits;
        let limit_bytes = match limits.maxmemory_clients.bytes(|| self.memory.limit_bytes() as u64)
        {
            0 => 0,
            bytes => LEAST_CLIENT_LIMIT.max(bytes as usize),
        };
        self.clients.memory_limit_bytes = limit_bytes;
        self.clients.set_output_limits(&limits.client_output_buffer_limit, limit_bytes);
        self.update_reply_limit();
    }

    /// Counts a client's memory afresh, and closes the largest clients if all together have too much.
    #[inline]
    pub(crate) fn update_client_memory(&mut self, id: ClientId) {
        if self.clients.has_memory_limit() {
            self.clients.update_memory(id);
            if self.clients.counted_bytes > self.clients.memory_limit_bytes {
                self.evict_clients();
            }
        }
    }

    /// Holds whole requests against their client before they run. The connection does not report
    /// them, so one that arrived quickly would otherwise escape the limit.
    pub(crate) fn count_request_memory(&mut self, id: ClientId, request_bytes: usize) {
        let reported = self.clients[id].traffic.unparsed_bytes;
        self.clients[id].traffic.unparsed_bytes = reported.max(request_bytes);
        self.update_client_memory(id);
        self.clients[id].traffic.unparsed_bytes = reported;
        self.clients.update_memory(id);
    }

    #[cold]
    fn evict_clients(&mut self) {
        let ids: Vec<_> = self.clients.iter().map(|client| client.id).collect();
        let mut sizes: Vec<_> =
            ids.into_iter().map(|id| (self.clients.update_memory(id), id)).collect();
        sizes.retain(|&(_, id)| {
            !self.clients[id].flags.intersects(ClientFlags::NO_EVICT | ClientFlags::REPLICA)
        });
        sizes.sort_unstable();
        while self.clients.counted_bytes > self.clients.memory_limit_bytes
            && let Some((bytes @ 1.., id)) = sizes.pop()
        {
            tracing::info!(
                "closing client {}: its {bytes} bytes are the most, and maxmemory-clients is reached",
                id.number()
            );
            self.kill_client(id);
            self.clients.update_memory(id);
            self.clients.stats.evicted_clients += 1;
        }
    }
}
