//! Keeping the reply to a write until the disk has the write.
//!
//! Usually the AOF is written within the turn, and nothing is held. While a sync runs or a rewrite makes
//! its next file, a thread does the writing, which may take long or fail. So does the save that follows
//! `FLUSHALL`. A client that waits for either is sent nothing, is not closed, and has its next request
//! postponed. Clients that only read go on.
//!
//! That bounds what one client adds. So that new clients cannot add without end, writes are postponed
//! while the AOF has a backlog.
//!
//! A postponed request has no timeout, so a blocking command runs all the same. A held client gets one
//! such command; any after it starts late, as it would behind another wait.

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

/// What a reply waits for. It may wait for both.
#[derive(Clone, Copy)]
pub(super) enum Hold {
    Aof,
    Save,
}

impl Hold {
    fn flag(self) -> ClientFlags {
        match self {
            Self::Aof => ClientFlags::HELD_FOR_AOF,
            Self::Save => ClientFlags::HELD_FOR_SAVE,
        }
    }
}

#[derive(Default)]
pub(super) struct HeldReplies {
    /// The clients under [`Hold::Aof`], each with the end of its writes when the hold began.
    for_aof: BTreeSet<(AofPosition, ClientId)>,
    is_backlogged: bool,
    /// Some postponed request may be able to run now.
    has_eased: bool,
}

impl Engine {
    /// Whether so much waits to be written to the AOF that writes have to wait too.
    #[inline]
    pub(crate) fn is_aof_backlogged(&self) -> bool {
        self.persistence.held.is_backlogged
    }

    /// Whether a client's output, and its closing, wait for the disk or for a quorum.
    pub(crate) fn is_reply_held(&self, id: ClientId) -> bool {
        self.clients.get(id).is_some_and(|client| {
            client.flags.intersects(ClientFlags::REPLY_HELD) || client.traffic.held_bytes != 0
        })
    }

    /// Whether a request may run though the caller's reply is held. One blocking command may.
    #[cold]
    pub(crate) fn admit_while_held(&mut self, command: Option<Listed>) -> bool {
        let flags = &mut self.client_mut().flags;
        let is_admitted = command.is_some_and(|command| command.flags.contains(Flags::BLOCKING))
            && !flags.contains(ClientFlags::RAN_WHILE_HELD);
        if is_admitted {
            flags.insert(ClientFlags::RAN_WHILE_HELD);
        }
        is_admitted
    }

    /// Admits again the requests that were waiting behind a held reply, or for the AOF's backlog.
    #[inline]
    pub(crate) fn retry_after_disk_write(&mut self) {
        if mem::take(&mut self.persistence.held.has_eased) {
            self.retry_postponed();
        }
    }

    fn retry_next_turn(&mut self) {
        if !mem::replace(&mut self.persistence.held.has_eased, true) {
            (self.waker)();
        }
    }

    pub(super) fn set_aof_backlogged(&mut self, is_backlogged: bool) {
        let held = &mut self.persistence.held;
        if mem::replace(&mut held.is_backlogged, is_backlogged) && !is_backlogged {
            self.retry_next_turn();
        }
    }

    /// Returns `false` if the client has gone, is never held, or is under this hold already.
    pub(super) fn hold_reply(&mut self, id: ClientId, hold: Hold) -> bool {
        let client = self.clients.get_mut(id);
        let client = client.filter(|client| !client.flags.intersects(NEVER_HELD | hold.flag()));
        client.map(|client| client.flags.insert(hold.flag())).is_some()
    }

    /// Ends one hold on a client, if it is under it. What another hold still covers is held anew.
    pub(super) fn release_reply(&mut self, id: ClientId, hold: Hold) {
        let client = self.clients.get_mut(id);
        let Some(client) = client.filter(|it| it.flags.contains(hold.flag())) else { return };
        client.flags.remove(hold.flag() | ClientFlags::RAN_WHILE_HELD);
        if client.flags.contains(ClientFlags::CLOSING) {
            self.actions.push_back(Action::Close(id));
        }
        // Among the clients with output, it is held again if a blocking command has written meanwhile.
        self.clients.output(id);
        if self.is_postponed(id) {
            self.retry_next_turn();
        }
    }

    fn has_written_after(&self, id: ClientId, position: AofPosition) -> bool {
        let client = self.clients.get(id).filter(|client| !client.flags.intersects(NEVER_HELD));
        client.is_some_and(|client| client.aof_position > position)
    }

    /// Holds the replies of the clients that have written past `written`.
    pub(super) fn hold_replies_after(&mut self, written: AofPosition) {
        for index in 0..self.clients.with_output().len() {
            let id = self.clients.with_output()[index];
            if self.has_written_after(id, written)
                && !self.nested_loop.is_inside_command_of(id)
                && self.hold_reply(id, Hold::Aof)
            {
                self.persistence.held.for_aof.insert((self.clients[id].aof_position, id));
            }
        }
    }

    /// Lets the output go that was held for writes up to `written`.
    pub(super) fn release_replies_up_to(&mut self, written: AofPosition) {
        while let Some(&(position, id)) = self.persistence.held.for_aof.first()
            && position <= written
        {
            self.persistence.held.for_aof.pop_first();
            self.release_reply(id, Hold::Aof);
        }
    }

    /// A reply promises that its write is in the AOF, and an error that it was not made. Neither is true
    /// of a write that the AOF has failed to take, so its client is told nothing.
    #[cold]
    pub(super) fn close_writers_after(&mut self, written: AofPosition) {
        let held = mem::take(&mut self.persistence.held.for_aof).into_iter().map(|(_, id)| id);
        for id in held.chain(self.clients.with_output().to_vec()) {
            if self.has_written_after(id, written) && self.kill_client(id) {
                tracing::warn!("closing client {}: its write did not reach the AOF", id.number());
            }
        }
    }
}
