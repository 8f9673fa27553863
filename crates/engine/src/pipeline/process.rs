//! `process_command`: from a request to its reply, for a client at the top level.

use std::mem;

use ruddle_dispatch::effects::BatchKind;
use ruddle_dispatch::{Error, Flags, Listed};
use ruddle_resp::{Mark, Writer};

use super::{Checks, Flow, Request};
use crate::clients::ClientFlags;
use crate::{ClientId, Engine};

/// The wall clock is read again between commands once this much time has passed.
const CLOCK_STALE_NS: u64 = 200_000;

/// A client with this many bytes of replies has had its turn. A short pipeline can ask for gigabytes,
/// and a client that does not read is held back between turns.
const TURN_OUTPUT_BYTES: usize = 4 << 20;

impl Engine {
    /// Runs, queues or refuses one request of any kind. A plain one usually takes the
    /// [fast path](super::fast_path) instead.
    #[inline]
    pub(crate) fn process_command(&mut self, request: &Request<'_>) -> Flow {
        if self.modules.has_filter() {
            return self.process_filtered(request.client, request.argv);
        }
        self.remember_slot_of(request);
        let flow = self.process(request.client, request.command, request.argv);
        request.slot.inspect(|_| self.db.forget_slot());
        flow
    }

    /// Processes one request as [`process_commands`](Self::process_commands) does, and logs it if it is large.
    #[inline(never)]
    pub fn process_measured(&mut self, request: &Request<'_>) -> Flow {
        let (_, flow) = self.process_commands(std::slice::from_ref(request));
        if let Some(command) = request.command.filter(|_| !self.awaits_login(request.client)) {
            self.log_if_large(request.client, command, request.argv);
        }
        flow
    }

    /// Whether the caller's output must be sent, or the caller closed for it, before it runs more.
    #[inline(always)]
    pub(super) fn has_had_turn(&self) -> bool {
        self.reply.len() > TURN_OUTPUT_BYTES || self.reply.overflow().is_some()
    }

    /// Spares routing and the lookup from working out the slot of the key again.
    #[inline(always)]
    pub(super) fn remember_slot_of(&mut self, request: &Request<'_>) {
        if let Some(slot) = request.slot {
            request.first_key().inspect(|key| self.db.remember_slot(key, slot));
        }
    }

    /// Answers a request with an error in place of processing it.
    pub(crate) fn refuse_request(
        &mut self,
        id: ClientId,
        command: Option<Listed>,
        error: Error,
    ) -> Flow {
        if self.clients.get(id).is_none_or(|client| client.is_closing()) {
            return Flow::Closing;
        }
        self.switch_to(id);
        let start = self.reply.mark();
        self.reject(command, error);
        self.finish_unusual_reply(start);
        Flow::Continue
    }

    pub(crate) fn process(
        &mut self,
        id: ClientId,
        command: Option<Listed>,
        argv: &[&[u8]],
    ) -> Flow {
        if self.clients.get(id).is_none_or(|client| client.is_closing()) {
            return Flow::Closing;
        }
        self.switch_to(id);
        if self.client().flags.intersects(ClientFlags::REPLY_HELD)
            && !self.admit_while_held(command)
        {
            self.postpone(argv);
        } else {
            self.refresh_clock();
            self.run_request(command, argv);
        }
        self.end_request()
    }

    /// Serves the blocked clients whom the caller's request has woken, and says how the caller goes on.
    #[inline(always)]
    pub(super) fn end_request(&mut self) -> Flow {
        if self.blocking.has_ready_keys() && !self.nested_loop.is_active() {
            self.serve_blocked_clients();
        }
        let client = self.client();
        if client.is_closing() {
            Flow::Closing
        } else if client.blocked.is_some() {
            Flow::Waiting
        } else {
            Flow::Continue
        }
    }

    /// Reads the wall clock if the last reading is stale. Only between commands.
    #[inline]
    pub(crate) fn refresh_clock(&mut self) {
        if self.stopwatch.nanos(self.clock_read, self.tick) > CLOCK_STALE_NS {
            self.read_clock();
        }
    }

    /// Takes one request of the caller's through admission and `call`, as one propagation batch.
    #[inline(always)]
    pub(crate) fn run_request(&mut self, command: Option<Listed>, argv: &[&[u8]]) {
        let client = &mut self.clients[self.caller];
        client.last_command = command;
        self.db.set_no_touch(client.flags.contains(ClientFlags::NO_TOUCH));
        let checks = Checks::GUARDS | self.armed_checks();
        let is_queueing = checks.contains(Checks::TRANSACTION);

        let verdict = match command {
            Some(command) => self.admit(checks, command, argv, Flags::empty()).map(|()| command),
            None => Err(self.table.unknown(argv)),
        };
        // Only now, since admission may evict, and tell the caller so.
        let start = self.reply.mark();
        match verdict {
            Ok(command) if self.is_paused(checks, command, argv) => {
                return self.postpone(argv);
            }
            Ok(command) if is_queueing && !command.flags.contains(Flags::UNQUEUED) => {
                self.queue(command, argv)
            }
            Ok(command) if self.waits_for_disk(checks, command, argv) => {
                return self.postpone(argv);
            }
            Ok(command) => {
                self.call_tracked(command, argv);
                self.propagate_request(command);
            }
            Err(Error::Redirect(_)) if self.is_handing_over() => return self.postpone(argv),
            Err(_) if command.is_none() && is_http(argv[0]) => self.refuse_http(),
            Err(error) => {
                crate::scripting::commands::note_debug_request(self, argv);
                self.reject(command, error);
            }
        }

        let client = &mut self.clients[self.caller];
        client.commands += 1;
        if client.flags.intersects(ClientFlags::REPLY_MODES.union(ClientFlags::ROUTED))
            || !client.output.is_empty()
        {
            self.finish_unusual_reply(start);
        }
    }

    /// Propagates what the caller's request has changed, if anything.
    #[inline(always)]
    pub(super) fn propagate_request(&mut self, command: Listed) {
        if !self.effects.batch.is_empty() {
            let is_independent = command.flags.contains(Flags::ANY_KEYS);
            let kind = if is_independent { BatchKind::Independent } else { BatchKind::Atomic };
            // A request that has only found a key expired does not wait for the AOF to say so.
            let is_write = command.flags.contains(Flags::WRITE)
                || !command.flags.contains(Flags::READONLY) && self.effects.batch.has_own_writes();
            self.end_batch(kind);
            let (aof_position, offset) = (self.aof_position(), self.replication_offset());
            let client = &mut self.clients[self.caller];
            client.write_offset = offset;
            if is_write {
                client.aof_position = aof_position;
            }
        }
    }

    /// Drops a reply that `CLIENT REPLY` has turned off, and lets pushes follow the reply.
    #[cold]
    fn finish_unusual_reply(&mut self, start: Mark) {
        if self.client().flags.intersects(ClientFlags::ROUTED) {
            self.finish_routed_request();
        }
        let is_over = !self.has_blocked();
        let client = &mut self.clients[self.caller];
        if client.flags.intersects(ClientFlags::REPLY_MODES) {
            self.reply.rollback(start);
        }
        if is_over {
            let skips_next = client.flags.contains(ClientFlags::REPLY_SKIP_NEXT);
            client.flags.set(ClientFlags::REPLY_SKIP, skips_next);
            client.flags.remove(ClientFlags::REPLY_SKIP_NEXT);
        }
        self.reply.append(&mut client.output);
    }

    #[cold]
    pub(super) fn reject(&mut self, command: Option<Listed>, mut error: Error) {
        self.abort_transaction();
        if let Some(command) = command {
            self.stats.count_rejection(command.id);
            if command.name == "exec" {
                self.discard_transaction(self.caller);
                let text = error.text();
                if !error.is_from_routing() {
                    error =
                        Error::ExecRefused(text.strip_prefix(b"ERR ").unwrap_or(&text).to_vec());
                }
            }
        }
        self.reply_error(&error);
        self.end_caching_exception();
    }

    /// Makes `id` the caller: selects its database and moves its output to `reply`.
    #[inline]
    pub(crate) fn switch_to(&mut self, id: ClientId) {
        if id != self.caller {
            self.change_caller(id);
        }
        self.db.select(self.clients[id].db);
    }

    #[inline(never)]
    fn change_caller(&mut self, id: ClientId) {
        let leaving = &mut self.clients[self.caller];
        if leaving.flags.contains(ClientFlags::INTERNAL) {
            leaving.output.clear();
        } else {
            if !leaving.output.is_empty() || leaving.output.overflow().is_some() {
                self.reply.append(&mut leaving.output);
            }
            mem::swap(&mut self.reply, &mut leaving.output);
        }
        self.caller = id;
        if self.clients[id].flags.contains(ClientFlags::INTERNAL) {
            self.reply = Writer::new(self.clients[id].protocol());
        } else {
            self.clients.lend_output(id, &mut self.reply);
        }
    }
}

/// Whether a request starts as a line does that comes before the body of any HTTP request.
fn is_http(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:")
}
