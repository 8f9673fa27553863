//! Keeping the reply to a write until the AOF has the write.
//!
//! Usually the AOF is written within the turn, and nothing is held. While a sync runs or a rewrite makes
//! its next file, a thread does the writing, which may take long or fail. A client that has written then
//! stays out of the list of clients with output, and runs no further request, until the write is over.
//! Clients that only read go on.
//!
//! That bounds what one client adds. So that new clients cannot add without end, all writes are
//! postponed while the AOF has a backlog.

use std::collections::BTreeSet;
use std::mem;

use ruddle_dispatch::{Flags, Listed};

use super::AofPosition;
use crate::clients::ClientFlags;
use crate::pipeline::Action;
use crate::{ClientId, Engine};

/// Clients whose output is not a reply to their writes.
const NEVER_HELD: ClientFlags =
    ClientFlags::INTERNAL.union(ClientFlags::PRIMARY).union(ClientFlags::REPLICA);

#[derive(Default)]
pub(super) struct HeldReplies {
    /// The clients with [`ClientFlags::REPLY_HELD`], each with the end of its writes.
    clients: BTreeSet<(AofPosition, ClientId)>,
    is_backlogged: bool,
    /// Some postponed request may be able to run now.
    has_eased: bool,
}

impl Engine {
    /// Whether so much waits to be written to the AOF that writes have to wait too.
    #[inline]
    pub(crate) fn is_aof_backlogged(&self) -> bool {
        self.persistence.aof.held.is_backlogged
    }

    /// Whether the caller's request is to be postponed until the AOF has caught up.
    #[inline]
    pub(crate) fn must_wait_for_aof(&self, command: Listed) -> bool {
        self.is_aof_backlogged()
            && self.flags_in_effect(command).intersects(Flags::WRITE | Flags::MAY_REPLICATE)
            && !command.flags.intersects(Flags::READONLY | Flags::PUBSUB)
            && self.may_block()
            // A blocked client that is being served would lose its turn.
            && !self.blocking.is_retrying(self.caller)
    }

    /// Admits again the requests that were waiting for the AOF.
    #[inline]
    pub(crate) fn retry_after_aof_write(&mut self) {
        if mem::take(&mut self.persistence.aof.held.has_eased) {
            self.retry_postponed();
        }
    }

    fn retry_next_turn(&mut self) {
        if !mem::replace(&mut self.persistence.aof.held.has_eased, true) {
            (self.waker)();
        }
    }

    pub(super) fn set_aof_backlogged(&mut self, is_backlogged: bool) {
        let held = &mut self.persistence.aof.held;
        if mem::replace(&mut held.is_backlogged, is_backlogged) && !is_backlogged {
            self.retry_next_turn();
        }
    }

    fn has_written_after(&self, id: ClientId, position: AofPosition) -> bool {
        let client = self.clients.get(id).filter(|client| !client.flags.intersects(NEVER_HELD));
        client.is_some_and(|client| client.aof_position > position)
    }

    /// Holds the output, and any closing, of the clients that have written past `written`.
    pub(super) fn hold_replies_after(&mut self, written: AofPosition) {
        let mut with_output = self.clients.take_with_output();
        with_output.retain(|&id| {
            let is_held =
                self.has_written_after(id, written) && !self.nested_loop.is_inside_command_of(id);
            if is_held {
                self.clients[id].flags.insert(ClientFlags::REPLY_HELD);
                self.persistence.aof.held.clients.insert((self.clients[id].aof_position, id));
            }
            !is_held
        });
        self.clients.add_with_output(with_output);
        let is_held =
            |id| self.clients.get(id).is_some_and(|it| it.flags.contains(ClientFlags::REPLY_HELD));
        self.actions.retain(|action| !matches!(*action, Action::Close(id) if is_held(id)));
    }

    /// Lets the output go that was held for writes up to `written`.
    pub(super) fn release_replies_up_to(&mut self, written: AofPosition) {
        while let Some(&(position, id)) = self.persistence.aof.held.clients.first()
            && position <= written
        {
            self.persistence.aof.held.clients.pop_first();
            let Some(client) = self.clients.get_mut(id) else { continue };
            client.flags.remove(ClientFlags::REPLY_HELD);
            if client.flags.contains(ClientFlags::CLOSING) {
                self.actions.push_back(Action::Close(id));
            }
            // If it was served as a blocked client meanwhile, it is held again for that write.
            self.clients.add_with_output([id]);
            if self.is_postponed(id) {
                self.retry_next_turn();
            }
        }
    }

    /// A reply promises that its write is in the AOF, and an error that it was not made. Neither is true
    /// of a write that the AOF has failed to take, so its client is told nothing.
    #[cold]
    pub(super) fn close_writers_after(&mut self, written: AofPosition) {
        let held = mem::take(&mut self.persistence.aof.held.clients).into_iter().map(|(_, id)| id);
        for id in held.chain(self.clients.with_output().to_vec()) {
            if self.has_written_after(id, written) && self.kill_client(id) {
                tracing::warn!("closing client {}: its write did not reach the AOF", id.number());
            }
        }
    }
}
