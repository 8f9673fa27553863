//! A log that keeps the promises of `Consensus`, and no others: members hear of it late, a deposed
//! leader may never hear, and any first part of its open turns may still be committed.

use std::collections::VecDeque;

use ruddle_quorum::{Index, Progress, Proposal, Request, Session, Turn, Written};

#[derive(Default)]
pub(crate) struct Log {
    /// The committed entries, from index 1. A blank one starts a session.
    entries: Vec<Option<Proposal>>,
    /// The commands of all of them. Each is one byte.
    pub(crate) history: Vec<u8>,
    pub(crate) leader: Option<(usize, Session)>,
    open: VecDeque<Request>,
    confirmed: Turn,
}

impl Log {
    pub(crate) fn last_index(&self) -> Index {
        self.entries.len() as Index
    }

    pub(crate) fn entry(&self, index: Index) -> Option<&Proposal> {
        self.entries[index as usize - 1].as_ref()
    }

    /// The data that the log stands for up to an entry.
    pub(crate) fn data_at(&self, index: Index) -> Vec<u8> {
        let turns = self.entries[..index as usize].iter().flatten();
        turns.flat_map(|turn| turn.commands.to_vec()).collect()
    }

    pub(crate) fn submit(&mut self, request: Request) {
        let (Request::Propose(Proposal { session, .. }) | Request::Confirm(session, _)) = request;
        if self.leader.is_some_and(|(_, current)| current == session) {
            self.open.push_back(request);
        }
    }

    /// A majority answers the oldest write, or else any confirmation, which may overtake writes.
    pub(crate) fn answer(&mut self, rng: &mut fastrand::Rng) {
        let place = rng.usize(..=self.open.len());
        let overtakes = matches!(self.open.get(place), Some(Request::Confirm(..)));
        match self.open.remove(if overtakes { place } else { 0 }) {
            Some(Request::Confirm(_, turn)) => self.confirmed = self.confirmed.max(turn),
            Some(Request::Propose(turn)) => {
                self.history.extend(&turn.commands);
                self.entries.push(Some(turn));
            }
            None => {}
        }
    }

    /// Ends the session, and starts one for `member`.
    pub(crate) fn elect(&mut self, member: usize, rng: &mut fastrand::Rng) {
        (0..rng.usize(..=self.open.len())).for_each(|_| self.answer(rng));
        self.open.clear();
        self.entries.push(None);
        (self.leader, self.confirmed) = (Some((member, Session(self.last_index()))), 0);
    }

    /// Brings what a member knows up to an entry.
    pub(crate) fn tell(&self, member: usize, progress: &mut Progress, committed: Index) {
        for index in progress.committed.unwrap_or(0) + 1..=committed {
            let Some(&Proposal { session, turn, is_cut, .. }) = self.entry(index) else { continue };
            progress.written = Some(Written { session, turn, index });
            progress.cut = if is_cut { progress.written } else { progress.cut };
        }
        let own =
            self.leader.filter(|&(leader, session)| leader == member && session.0 <= committed);
        progress.committed = Some(committed);
        progress.session = own.map(|(_, session)| session);
        progress.confirmed = own.map_or(0, |_| self.confirmed);
    }
}
