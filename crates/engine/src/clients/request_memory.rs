//! The memory that one client's requests can take: their replies, what they leave held, and their
//! large arguments.

use std::sync::Arc;

use ruddle_resp::Overflow;

use crate::{ClientId, Engine};

impl Engine {
    /// Runs `work`, during which these arguments are stored and propagated by reference.
    #[inline]
    pub fn with_large_arguments<'a, T>(
        &mut self,
        arguments: impl Iterator<Item = &'a Arc<Vec<u8>>>,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let mut count = 0;
        for argument in arguments {
            self.db.shared_arguments().push(Arc::clone(argument));
            self.effects.shared_arguments.push(Arc::clone(argument));
            count += 1;
        }
        let outcome = work(self);
        for _ in 0..count {
            self.db.shared_arguments().pop();
            self.effects.shared_arguments.pop();
        }
        outcome
    }

    /// Gives the caller's reply its limit anew, after the caller's class or a setting has changed.
    pub(crate) fn update_reply_limit(&mut self) {
        self.reply.set_limit(self.clients.output_room(self.caller));
    }

    /// Kills a client whose output has been cut short.
    #[cold]
    pub(super) fn output_overflowed(&mut self, id: ClientId, cause: Overflow) {
        let is_eviction = self.clients[id].output.limit() == Some(self.clients.memory_limit_bytes)
            && self.clients.has_memory_limit();
        if !self.kill_client(id) {
            return;
        }
        let (why, count) = match cause {
            Overflow::Limit if is_eviction => {
                ("is over maxmemory-clients", &mut self.clients.stats.evicted_clients)
            }
            Overflow::Limit => (
                "is over client-output-buffer-limit",
                &mut self.clients.stats.output_limit_disconnections,
            ),
            Overflow::OutOfMemory => {
                ("cannot be allocated", &mut self.clients.stats.output_limit_disconnections)
            }
        };
        *count += 1;
        tracing::warn!("closing client {}: its output {why}", id.number());
    }

    /// Kills a client whose input there is no memory for.
    #[cold]
    pub fn input_out_of_memory(&mut self, id: ClientId) {
        if self.clients.get(id).is_some() && self.kill_client(id) {
            tracing::warn!("closing client {}: its input cannot be allocated", id.number());
            self.clients.stats.input_limit_disconnections += 1;
        }
    }

    /// Kills the caller if what its requests hold, with `more_bytes`, is over
    /// `client-query-buffer-limit`, and applies `maxmemory-clients`. Returns whether the caller is left.
    pub(crate) fn enforce_held_limits(&mut self, more_bytes: usize) -> bool {
        if self.is_replaying() {
            return true;
        }
        let held_bytes = self.client().held_request_bytes() + more_bytes;
        if held_bytes > self.config.limits.client_query_buffer_limit {
            self.input_overflowed(self.caller);
        }
        if self.clients.has_memory_limit() {
            self.count_request_memory(self.caller, more_bytes);
        }
        !self.client().is_killed()
    }
}
