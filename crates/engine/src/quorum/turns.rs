//! A leader's turns: their writes go to the log, and all that they send waits until it may be seen.

use bytes::BytesMut;
use ruddle_dispatch::effects::KEPT_BYTES;
use ruddle_keyspace::UnixMs;
use ruddle_quorum::{Cause, Request, Turn};
use ruddle_resp::Writer;

use crate::clients::ClientFlags;
use crate::pause::{Purpose, Scope};
use crate::{Action, ClientId, Engine};

impl Engine {
    /// [`next_output`](Self::next_output) in quorum mode.
    #[inline(never)]
    pub(crate) fn next_released_output(&mut self) -> Option<(ClientId, Writer)> {
        self.end_quorum_turn();
        loop {
            let (id, output) = self.quorum_mut().member.next_released()?;
            let Some(client) = self.clients.get_mut(id).filter(|it| !it.is_killed()) else {
                self.recycle(output);
                continue;
            };
            client.traffic.held_bytes -= output.len();
            if client.traffic.held_bytes == 0 && client.flags.contains(ClientFlags::CLOSING) {
                self.actions.push_back(Action::Close(id));
            }
            client.traffic.count_unsent(&output);
            return Some((id, output));
        }
    }

    /// Ends the turn, if it has written or has output.
    #[inline]
    pub(super) fn end_quorum_turn(&mut self) {
        self.switch_to(ClientId::SERVER);
        let has_writes = !self.feeds[self.quorum().feed].bytes.is_empty();
        if has_writes || !self.clients.with_output().is_empty() {
            self.hold_output();
            self.log_turn(false);
        }
    }

    fn hold_output(&mut self) {
        let is_hopeless = self.is_deposed_in_long_command();
        while let Some((id, output)) = self.take_output(|it, output| it.held_bytes += output.len())
        {
            let memory_bytes = output.len().max(output.capacity());
            if is_hopeless {
                self.kill_client(id);
            } else {
                self.quorum_mut().member.hold((id, output), memory_bytes);
            }
        }
    }

    /// A leader cannot step down inside a long command, but must not leave clients waiting for its end.
    fn is_deposed_in_long_command(&self) -> bool {
        let quorum = self.quorum();
        let cause = || quorum.member.cause_to_step_down(&quorum.progress, quorum.monotonic_us());
        self.nested_loop.is_active() && matches!(cause(), Some(Cause::Deposed | Cause::TimedOut))
    }

    /// Gives a leader's turn to the log. Returns its number if it is an entry there.
    pub(super) fn log_turn(&mut self, is_cut: bool) -> Option<Turn> {
        let quorum = self.quorum.as_mut()?;
        let feed = &mut self.feeds[quorum.feed];
        let mut commands = BytesMut::with_capacity(feed.bytes.len());
        feed.bytes.pieces().for_each(|piece| commands.extend_from_slice(piece));
        feed.bytes.clear();
        // A snapshot may end at any entry, so each says its database.
        feed.db = None;
        let (shown_us, now_us) = (quorum.clock.shown_us(), quorum.monotonic_us());
        match quorum.member.end_turn(commands.freeze(), is_cut, shown_us, now_us)? {
            Request::Confirm(session, turn) => {
                quorum.log.confirm(session, turn);
                None
            }
            Request::Propose(proposal) => {
                let turn = proposal.turn;
                quorum.log.propose(proposal);
                Some(turn)
            }
        }
    }

    pub(super) fn release_turns(&mut self) {
        let quorum = self.quorum_mut();
        let now_us = quorum.monotonic_us();
        quorum.member.release(&quorum.progress, now_us, |us| quorum.counters.count_commit(us));
        quorum.published = quorum.published.max(quorum.member.applied_index().unwrap_or(0));
        if self.is_deposed_in_long_command() && self.quorum().member.held_bytes() != 0 {
            let waiting = self.clients.iter().filter(|client| client.traffic.held_bytes != 0);
            for id in waiting.map(|client| client.id).collect::<Vec<_>>() {
                self.kill_client(id);
            }
        }
    }

    /// Postpones all requests while too much is held, or the lead is being handed over.
    pub(super) fn update_quorum_pause(&mut self) {
        match (self.quorum().member.must_pause(), self.pause.is_for(Purpose::Quorum)) {
            (true, false) => self.pause_clients(Purpose::Quorum, Scope::All, UnixMs::MAX),
            (false, true) => self.unpause_clients(Purpose::Quorum),
            _ => {}
        }
    }

    /// Takes the subscribers out of the clients with output, for a turn inside a long command. That
    /// command's messages must wait for its writes, which reach the log only when it ends.
    pub(crate) fn set_subscribers_aside(&mut self) -> Vec<ClientId> {
        if !self.is_leader() {
            return Vec::new();
        }
        let is_subscriber =
            |&id: &ClientId| self.clients.get(id).is_some_and(|it| it.subscriptions.is_some());
        let (aside, others) = self.clients.with_output().iter().copied().partition(is_subscriber);
        *self.clients.with_output_mut() = others;
        aside
    }

    pub(crate) fn trim_quorum_buffers(&mut self) {
        if let Some(quorum) = &self.quorum {
            self.feeds[quorum.feed].bytes.trim(KEPT_BYTES);
        }
    }
}
