//! The fast path: consecutive plain commands of one client, for which the questions about the client
//! and the server are asked once.
//!
//! A [plain](ruddle_dispatch::Command::is_plain) command changes nothing about either, so the answer of
//! [`armed_checks`](Engine::armed_checks) holds for the next one too. Each command still goes through
//! [`admit`](Engine::admit) and [`call`](Engine::call), as in [`process_command`](Engine::process_command).

use ruddle_dispatch::{Flags, Listed};

use super::admission::Checks;
use super::{Flow, Request};
use crate::clients::ClientFlags;
use crate::{ClientId, Engine};

/// The checks that the fast path can run: they end in a call or a refusal, and nothing else.
const CHECKS: Checks = Checks::INHERITED.union(Checks::SLOT).union(Checks::EVICTION);

/// The flags of a client that ask for no work before or after each of its commands.
const CLIENT_FLAGS: ClientFlags = ClientFlags::AUTHENTICATED
    .union(ClientFlags::RESTRICTED)
    .union(ClientFlags::HAS_OUTPUT)
    .union(ClientFlags::NO_EVICT)
    .union(ClientFlags::READONLY)
    .union(ClientFlags::WATCH_BROKEN);

impl Request<'_> {
    #[inline]
    fn plain_command(&self) -> Option<Listed> {
        self.command.filter(|command| command.is_plain)
    }
}

impl Engine {
    /// Runs, queues or refuses requests of one client, which went through [`prepare`](Self::prepare),
    /// until the flow is not to continue. Also returns how many it has processed.
    #[inline]
    pub fn process_commands(&mut self, requests: &[Request<'_>]) -> (usize, Flow) {
        let (mut done, mut flow) = (0, Flow::Continue);
        while let (Some(next), Flow::Continue) = (requests.get(done), flow) {
            if next.plain_command().is_some()
                && let Some(checks) = self.enter_fast_path(next.client)
            {
                done += self.run_fast_path(checks, &requests[done..]);
                flow = self.end_request();
            } else {
                (done, flow) = (done + 1, self.process_command(next));
            }
            if flow == Flow::Continue && self.has_had_turn() {
                flow = Flow::Yield;
            }
        }
        (done, flow)
    }

    /// Makes the client the caller and returns its armed checks, if it can use the fast path.
    #[inline]
    fn enter_fast_path(&mut self, id: ClientId) -> Option<Checks> {
        let client = self.clients.get(id)?;
        if !CLIENT_FLAGS.contains(client.flags)
            || client.transaction.is_some()
            || client.subscriptions.is_some()
            || self.modules.has_filter()
            || self.nested_loop.is_active()
            || self.config.cluster.cluster_slot_stats_enabled.meters_requests()
        {
            return None;
        }
        self.switch_to(id);
        Some(self.armed_checks()).filter(|&checks| CHECKS.contains(checks))
    }

    /// Processes plain commands from the start of `requests`, at least one, and returns how many.
    #[inline(never)]
    fn run_fast_path(&mut self, checks: Checks, requests: &[Request<'_>]) -> usize {
        self.db.set_no_touch(false);
        let mut done = 0;
        for request in requests {
            let Some(command) = request.plain_command() else { break };
            debug_assert_eq!(checks, self.armed_checks() - Checks::BACKPRESSURE);
            self.refresh_clock();
            let checks = self.checks_left_for(command, request, checks & CHECKS);
            if checks.contains(Checks::PERMISSIONS) {
                // A refusal is logged with the client's last command.
                self.client_mut().last_command = Some(command);
            }
            match self.admit(checks, command, request.argv, Flags::empty()) {
                Ok(()) => {
                    self.call(command, request.argv);
                    self.propagate_request(command);
                }
                Err(error) => self.reject(Some(command), error),
            }
            done += 1;
            if self.has_had_turn()
                || self.blocking.has_ready_keys()
                || self.has_write_backpressure()
            {
                break;
            }
        }
        self.db.forget_slot();
        let client = &mut self.clients[self.caller];
        client.last_command = requests[done - 1].command;
        client.commands += done as u64;
        // A tracking client may have redirected its invalidations to this one.
        if !client.output.is_empty() {
            self.reply.append(&mut client.output);
        }
        done
    }

    /// One key in a slot that is ours, and is not moving, needs no routing.
    #[inline(always)]
    fn checks_left_for(
        &mut self,
        command: Listed,
        request: &Request<'_>,
        checks: Checks,
    ) -> Checks {
        let Some(slot) = request.slot else { return checks };
        self.remember_slot_of(request);
        if command.has_one_key && self.serves_slot(slot) { checks - Checks::SLOT } else { checks }
    }
}
