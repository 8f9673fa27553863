//! What the engine and a connection tell each other, and the limits on a client.

use std::{io, mem};

use ruddle_config::OutputLimit;
use ruddle_keyspace::UnixMs;
use ruddle_resp::{ProtocolError, Writer};

use super::{Client, ClientFlags, Traffic};
use crate::pipeline::Action;
use crate::{ClientId, Engine, Peer};

/// The unparsed input that a client may have before it has logged in.
const UNAUTHENTICATED_INPUT_BYTES: usize = 1024 * 1024;

/// Why a new connection is turned away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// `maxclients` is reached.
    TooManyClients,
    /// It comes from another host, and the server has no password.
    ProtectedMode,
}

impl Refusal {
    /// What to send before closing it.
    #[must_use]
    pub fn reply(self) -> &'static [u8] {
        match self {
            Self::TooManyClients => b"-ERR max number of clients reached\r\n",
            Self::ProtectedMode => {
                b"-DENIED Redis is running in protected mode because protected mode is enabled and no password is set \
                for the default user. Only loopback and Unix socket clients are served. To admit others, set a password \
                (requirepass, or ACL SETUSER default), or, on a network that you trust, set protected-mode to no.\r\n"
            }
        }
    }
}

/// A warning that any stranger can cause, and that is therefore logged at most once a minute.
#[derive(Default)]
pub(super) struct RareWarning {
    next: UnixMs,
}

impl RareWarning {
    fn is_due(&mut self, now: UnixMs) -> bool {
        let is_due = now >= self.next;
        if is_due {
            self.next = now + 60_000;
        }
        is_due
    }
}

impl Engine {
    /// Makes a client for a new connection.
    pub fn connect(&mut self, peer: Peer) -> Result<ClientId, Refusal> {
        let excess = self.clients.len().checked_sub(self.config.limits.maxclients);
        let refusal = if excess.is_some_and(|excess| excess >= self.spare_places()) {
            Refusal::TooManyClients
        } else if !peer.is_local && self.refuses_other_hosts() {
            Refusal::ProtectedMode
        } else {
            self.clients.stats.connections_received += 1;
            let flags = excess.map_or(ClientFlags::empty(), |_| ClientFlags::SPARE);
            let id = self.clients.add(peer, flags, self.fresh_now());
            self.log_out(id);
            return Ok(id);
        };
        self.clients.stats.connections_rejected += 1;
        Err(refusal)
    }

    /// Forgets a client whose connection is closed, whoever closed it.
    pub fn disconnect(&mut self, id: ClientId) {
        let Some(client) = self.clients.get_mut(id) else { return };
        if self.nested_loop.is_inside_command_of(id) {
            client.flags.insert(ClientFlags::KILLED);
            return self.nested_loop.defer_disconnect(id);
        }
        self.switch_to(ClientId::SERVER);
        self.leave_replication(id);
        self.withdraw(id);
        self.release_client(id);
        self.clients.remove(id);
    }

    /// Takes a client out of everything that it has joined, as a disconnection and RESET do.
    pub(crate) fn release_client(&mut self, id: ClientId) {
        self.discard_transaction(id);
        self.pubsub.unsubscribe_all(&mut self.clients[id]);
        self.update_reply_limit();
        self.stop_tracking(id);
        self.stop_monitor(id);
    }

    /// Whether the client has yet to log in, so that its requests must be small.
    #[inline]
    #[must_use]
    pub fn awaits_login(&self, id: ClientId) -> bool {
        self.clients.get(id).is_none_or(|client| self.must_authenticate(client))
    }

    /// Whether `client-output-buffer-limit` would close the client if it stopped reading.
    #[inline]
    #[must_use]
    pub fn has_output_limit(&self, id: ClientId) -> bool {
        let limit = self.clients.get(id).map(|client| self.output_limit(client));
        limit.is_some_and(|limit| limit.hard_bytes != 0 || limit.soft_bytes != 0)
    }

    /// Whether the client's input has to wait for [`Action::Resume`].
    #[must_use]
    pub fn is_waiting(&self, id: ClientId) -> bool {
        self.clients.get(id).is_some_and(|client| client.blocked.is_some())
    }

    /// Closes a client that has finished sending, once it has been sent its output.
    pub fn input_ended(&mut self, id: ClientId) {
        if self.clients.get(id).is_some() {
            self.withdraw(id);
            self.close_client(id);
        }
    }

    /// Notes that a client has finished sending while it is
    /// [postponed for the disk](Self::is_postponed_for_disk). Its requests still run, up to the first
    /// blocking command that could take data, which closes it.
    pub fn client_left(&mut self, id: ClientId) {
        if let Some(client) = self.clients.get_mut(id) {
            client.flags.insert(ClientFlags::HAS_LEFT);
        }
    }

    /// Answers a malformed request and closes its client.
    pub fn protocol_error(&mut self, id: ClientId, error: ProtocolError) {
        if self.clients.get(id).is_some_and(|client| !client.is_closing()) {
            tracing::debug!("client {}: {error}", id.number());
            let text = format!("ERR {error}");
            self.stats.count_error(text.as_bytes());
            self.clients.output(id).error(text);
            self.close_client(id);
        }
    }

    /// Logs why a connection has broken. Only a fault of TLS is for the operator to mend.
    pub fn connection_failed(&mut self, id: ClientId, error: &io::Error) {
        let now = self.now();
        if error.kind() == io::ErrorKind::InvalidData
            && self.clients.get(id).is_some()
            && self.clients.tls_warning.is_due(now)
        {
            tracing::warn!("TLS with {} has failed: {error}", self.clients[id].peer.address);
        } else {
            tracing::debug!("client {}: {error}", id.number());
        }
    }

    /// A web page can make a browser post commands to a local port, behind lines of HTTP.
    #[cold]
    pub(crate) fn refuse_http(&mut self) {
        let now = self.now();
        if self.clients.http_warning.is_due(now) {
            tracing::warn!(
                "Possible SECURITY ATTACK: {} sent HTTP to the command port; closing it",
                self.client().peer.address
            );
        }
        self.kill_client(self.caller);
    }

    /// Reports that a client's requests are about to run, and the size on the wire of those that are new.
    #[inline]
    pub fn input_read(&mut self, id: ClientId, read_bytes: usize, requests: usize) {
        let now = self.now();
        let Some((client, stats)) = self.clients.with_stats(id) else { return };
        client.last_active = now;
        client.traffic.read_bytes += read_bytes as u64;
        stats.io[usize::from(client.peer.io_thread)].reads += 1;
        stats.input_bytes += read_bytes as u64;
        stats.count_processing(self.stats.turns());
        // Requests that were held come again without their bytes.
        if read_bytes > 0 {
            client.traffic.pipelines.add(requests);
            stats.pipelines.add(requests);
        }
        if self.clients.has_memory_limit() {
            self.count_request_memory(id, read_bytes);
        }
    }

    /// Reports what a connection holds: input that has not run, and output that is not on the wire.
    #[inline]
    pub fn buffers_changed(&mut self, id: ClientId, unparsed_bytes: usize, unsent_bytes: usize) {
        let now = self.now();
        let Some((client, stats)) = self.clients.with_stats(id) else { return };
        let traffic = &mut client.traffic;
        let written_bytes = traffic.unsent_bytes.saturating_sub(unsent_bytes) as u64;
        // An I/O thread may report that output which was taken for written is still with it.
        let unwritten_bytes = unsent_bytes.saturating_sub(traffic.unsent_bytes) as u64;
        if written_bytes > 0 || unparsed_bytes > traffic.unparsed_bytes {
            client.last_active = now;
        }
        (traffic.unparsed_bytes, traffic.unsent_bytes) = (unparsed_bytes, unsent_bytes);
        for total in [&mut traffic.written_bytes, &mut stats.output_bytes] {
            *total = (*total + written_bytes).saturating_sub(unwritten_bytes);
        }
        stats.io[usize::from(client.peer.io_thread)].writes += u64::from(written_bytes > 0);
        stats.peaks.raise(unparsed_bytes, unsent_bytes);
        if unparsed_bytes > UNAUTHENTICATED_INPUT_BYTES
            && (self.awaits_login(id)
                || unparsed_bytes + self.clients[id].held_request_bytes()
                    > self.config.limits.client_query_buffer_limit)
        {
            self.input_overflowed(id);
        }
        self.update_client_memory(id);
    }

    /// Kills a client whose input is over `client-query-buffer-limit`.
    #[cold]
    pub fn input_overflowed(&mut self, id: ClientId) {
        if self.clients.get(id).is_some() && self.kill_client(id) {
            tracing::warn!(
                "closing client {}: its input is over client-query-buffer-limit",
                id.number()
            );
            self.clients.stats.input_limit_disconnections += 1;
        }
    }

    /// The next client with something to send, and that output. Report its sending with
    /// [`buffers_changed`](Self::buffers_changed), and give the emptied buffer to [`recycle`](Self::recycle).
    #[inline]
    pub fn next_output(&mut self) -> Option<(ClientId, Writer)> {
        if self.quorum.is_some() {
            return self.next_released_output();
        }
        self.take_output(Traffic::count_unsent)
    }

    /// Takes the output of the next client that has some, and has `count` add it to that client's traffic.
    #[inline(always)]
    pub(crate) fn take_output(
        &mut self,
        count: fn(&mut Traffic, &Writer),
    ) -> Option<(ClientId, Writer)> {
        self.switch_to(ClientId::SERVER);
        loop {
            let id = self.clients.with_output.pop()?;
            if self.clients.get(id).is_none() || self.nested_loop.is_inside_command_of(id) {
                continue;
            }
            self.enforce_output_limit(id);
            self.update_client_memory(id);
            let client = &mut self.clients[id];
            client.flags.remove(ClientFlags::HAS_OUTPUT);
            if client.flags.intersects(ClientFlags::REPLY_HELD) {
                continue;
            }
            let protocol = client.protocol();
            let output = mem::replace(&mut client.output, Writer::new(protocol));
            if output.is_empty()
                || client.flags.intersects(ClientFlags::KILLED | ClientFlags::INTERNAL)
            {
                self.clients.spare_buffers.keep(output);
            } else {
                count(&mut client.traffic, &output);
                return Some((id, output));
            }
        }
    }

    /// Takes back a buffer, for later replies.
    #[inline]
    pub fn recycle(&mut self, buffer: Writer) {
        self.clients.spare_buffers.keep(buffer);
    }

    /// Closes a client once it has been sent its output.
    pub(crate) fn close_client(&mut self, id: ClientId) {
        if !self.clients[id].is_closing() {
            self.clients[id].flags.insert(ClientFlags::CLOSING);
            self.actions.push_back(Action::Close(id));
        }
    }

    /// Closes a client without its output. Returns `false` if that was already under way.
    pub(crate) fn kill_client(&mut self, id: ClientId) -> bool {
        let client = &self.clients[id];
        let is_first = !client.flags.contains(ClientFlags::KILLED) && client.kind().is_some();
        if is_first {
            let client = &mut self.clients[id];
            client.flags.insert(ClientFlags::KILLED);
            // Now, since the command that has filled it may go on to fill others.
            client.output = Writer::new(client.protocol());
            self.actions.push_back(Action::Kill(id));
        }
        is_first
    }

    pub(crate) fn output_limit(&self, client: &Client) -> OutputLimit {
        if client.flags.contains(ClientFlags::REPLICA) {
            return self.replica_output_limit(client.id);
        }
        let limits = &self.config.limits.client_output_buffer_limit;
        if client.subscriptions.is_some() { limits.pubsub } else { limits.normal }
    }

    /// The memory of all that waits to be sent to a client.
    #[inline]
    pub(crate) fn output_bytes(&self, client: &Client) -> usize {
        let is_replica = client.flags.contains(ClientFlags::REPLICA);
        let held_bytes = if is_replica { self.bytes_held_for_replica(client.id) } else { 0 };
        client.traffic.unsent_bytes + client.traffic.held_bytes + client.output.len() + held_bytes
    }

    /// Kills the client if its unsent output is over `client-output-buffer-limit`.
    pub(crate) fn enforce_output_limit(&mut self, id: ClientId) {
        if let Some(cause) = self.clients[id].output.overflow() {
            return self.output_overflowed(id, cause);
        }
        let (now, limit) = (self.now(), self.output_limit(&self.clients[id]));
        let unsent = self.output_bytes(&self.clients[id]);
        let client = &mut self.clients[id];
        let is_over = |limit_bytes| limit_bytes != 0 && unsent >= limit_bytes as usize;
        let since = &mut client.traffic.over_soft_limit_since;
        *since = is_over(limit.soft_bytes).then(|| since.unwrap_or(now));
        let is_soft_spent =
            since.is_some_and(|since| (now - since) / 1000 > limit.soft_secs as i64);
        if (is_over(limit.hard_bytes) || is_soft_spent) && self.kill_client(id) {
            tracing::warn!(
                "closing client {}: its {unsent} unsent bytes are over client-output-buffer-limit",
                id.number()
            );
            self.clients.stats.output_limit_disconnections += 1;
        }
    }
}
