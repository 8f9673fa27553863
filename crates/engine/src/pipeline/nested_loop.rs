//! Answering other clients in the middle of a long command.
//!
//! A script that runs on, or a load of data, calls [`Engine::run_nested_loop`] now and then.
//! The server makes one turn of its loop inside that call. Admission lets through only commands that
//! touch no key, so the long command stays atomic.

use std::mem;

use ruddle_keyspace::Expired;

use super::Action;
use crate::clients::ClientFlags;
use crate::engine::Nesting;
use crate::{ClientId, Engine};

type Turn = Box<dyn FnMut(&mut Engine)>;

#[derive(Default)]
pub(crate) struct NestedLoop {
    turn: Option<Turn>,
    /// The caller of the long command, during a nested turn.
    outer_caller: Option<ClientId>,
    /// Such callers whose connections have closed, to be forgotten when their commands are over.
    pub(super) disconnected: Vec<ClientId>,
}

impl NestedLoop {
    /// Has the caller of the long command forgotten when that is over.
    pub(crate) fn defer_disconnect(&mut self, id: ClientId) {
        self.disconnected.push(id);
    }

    #[inline]
    pub(crate) fn is_active(&self) -> bool {
        self.outer_caller.is_some()
    }

    #[inline]
    pub(crate) fn is_inside_command_of(&self, id: ClientId) -> bool {
        self.outer_caller == Some(id)
    }
}

impl Engine {
    /// Gives the engine a way to make one turn of the event loop, without sleeping, from inside a
    /// command. That turn must not process the input of a client whose requests are being processed.
    pub fn set_nested_turn(&mut self, turn: impl FnMut(&mut Self) + 'static) {
        self.nested_loop.turn = Some(Box::new(turn));
    }

    /// Whether a script has run past `busy-reply-threshold` and has yet to end.
    #[must_use]
    pub fn has_busy_script(&self) -> bool {
        self.scripting.is_busy()
    }

    /// Kills the busy script if `SCRIPT KILL` or `FUNCTION KILL` could, and tells whether it did.
    pub fn kill_busy_script(&mut self) -> bool {
        self.scripting.kill_if_harmless()
    }

    /// Sets the running command aside for one turn of the event loop.
    pub(crate) fn run_nested_loop(&mut self) {
        let Some(mut turn) = self.nested_loop.turn.take() else { return };
        let (db, was_replaying) = (self.db.selected(), self.is_replaying());
        let (now_us, clock_read) = (self.now_us, self.clock_read);
        let caller = mem::replace(&mut self.caller, ClientId::SERVER);
        let nesting = mem::replace(&mut self.nesting, Nesting::None);
        let (reply, batch) = (mem::take(&mut self.reply), mem::take(&mut self.effects.batch));
        self.nested_loop.outer_caller = Some(caller);
        // Its input is not run. If it had waited, it is resumed anew when the command is over.
        self.actions.retain(|action| *action != Action::Resume(caller));
        self.hold_flush_replies();
        let subscribers = self.set_subscribers_aside();

        turn(self);

        self.clients.add_with_output(subscribers);
        self.switch_to(ClientId::SERVER);
        self.nested_loop.outer_caller = None;
        self.nested_loop.turn = Some(turn);
        if !self.clients.with_output().contains(&caller) {
            self.clients.add_with_output([caller]);
        }
        (self.caller, self.nesting, self.reply, self.effects.batch) =
            (caller, nesting, reply, batch);
        self.db.select(db);
        self.db.set_no_touch(self.client().flags.contains(ClientFlags::NO_TOUCH));
        (self.now_us, self.clock_read) = (now_us, clock_read);
        self.db.set_now(now_us / 1000);
        // A pause may have begun or ended.
        if was_replaying { self.db.set_expired(Expired::Kept) } else { self.reset_expiry() }
    }
}
