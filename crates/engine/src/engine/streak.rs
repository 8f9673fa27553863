//! Streaks of plain commands, which share one admission.
//!
//! Most of admission asks about the client and the server, and a [plain](ruddle_dispatch::Command::is_plain)
//! command changes neither. So where nothing is special about either, those questions are asked once
//! for a whole streak of a pipeline. Debug builds check each command against the full admission.

use ruddle_dispatch::{Error, Listed, Outcome};

use super::{Engine, Flow, Request};
use crate::ClientId;
use crate::state::clients::ClientFlags;

impl Request<'_> {
    #[inline]
    fn plain_command(&self) -> Option<Listed> {
        self.command.filter(|command| command.is_plain)
    }
}

impl Engine {
    /// [`process_command`](Self::process_command) for requests of one client, until the flow is not to
    /// continue. Also returns how many it has processed.
    #[inline]
    pub fn process_commands(&mut self, requests: &[Request<'_>]) -> (usize, Flow) {
        let (mut done, mut flow) = (0, Flow::Continue);
        while let (Some(next), Flow::Continue) = (requests.get(done), flow) {
            if next.plain_command().is_some() && self.is_nothing_special(next.client) {
                done += self.run_streak(next.client, &requests[done..]);
                flow = if self.has_had_turn() { Flow::Yield } else { flow };
            } else {
                (done, flow) = (done + 1, self.process_command(next));
            }
        }
        (done, flow)
    }

    /// Whether only its own words and the memory limit can keep a plain command of this client from
    /// running, and nobody hears of what it does to keys.
    fn is_nothing_special(&self, id: ClientId) -> bool {
        let harmless = ClientFlags::HAS_OUTPUT | ClientFlags::NO_EVICT | ClientFlags::READONLY;
        self.clients.get(id).is_some_and(|client| {
            client.flags - harmless == ClientFlags::AUTHENTICATED
                && client.transaction.is_none()
                && client.subscriptions.is_none()
        }) && !(self.are_changes_observed()
            || self.modules.has_filter()
            || self.pause.is_on()
            || self.meanwhile.is_active()
            || self.scripting.busy.is_some()
            || self.replication.is_restrictive
            || self.may_files_hold_commands_back()
            || self.is_aof_backlogged()
            || self.config.cluster.cluster_slot_stats_enabled
            || self.config.cluster.cluster_compatibility_sample_ratio != 0)
    }

    /// Processes the plain commands that `requests` starts with, and returns how many.
    #[inline(never)]
    fn run_streak(&mut self, id: ClientId, requests: &[Request<'_>]) -> usize {
        self.switch_to(id);
        self.db.set_no_touch(false);
        self.db.set_observed(false);
        let mut done = 0;
        for request in requests {
            let Some(command) = request.plain_command() else { break };
            self.refresh_clock();
            match self.admit_in_streak(command, request) {
                Ok(()) => {
                    debug_assert!(self.would_admit(command, request.words));
                    self.call_as_observed(command, request.words);
                    self.end_request_unit(command);
                }
                Err(error) => self.reject(Some(command), error),
            }
            done += 1;
            if self.has_had_turn() {
                break;
            }
        }
        self.db.forget_slot();
        let client = &mut self.clients[id];
        client.last_command = requests[done - 1].command;
        client.commands += done as u64;
        debug_assert!(self.is_nothing_special(id) && self.clients[id].output.is_empty());
        done
    }

    #[inline(always)]
    fn admit_in_streak(&mut self, command: Listed, request: &Request<'_>) -> Outcome {
        if !command.accepts(request.words.len()) {
            return Err(Error::WrongArity(command.name));
        }
        if let Some(member) = &self.cluster {
            let is_ours = request.slot.is_some_and(|slot| member.view.serves(slot));
            self.remember_slot_of(request);
            if !(is_ours && command.has_one_key) {
                self.route_request(command, request.words)?;
            }
        }
        self.check_memory(command)
    }

    /// Asks the full admission, but for the memory limit, where asking evicts.
    fn would_admit(&mut self, command: Listed, words: &[&[u8]]) -> bool {
        let limit_bytes = std::mem::take(&mut self.eviction.limit_bytes);
        let is_admitted = self.admit(Some(command), words).is_ok();
        self.eviction.limit_bytes = limit_bytes;
        is_admitted && !self.must_wait_for_snapshot(command, words)
    }
}
