//! Checks that what leaders say could be true together. openraft assumes that, and may panic if not.
//!
//! This catches a peer that contradicts itself or a commit. It does not make Raft safe against one
//! that has the password and lies with care.

use openraft::raft::AppendEntriesRequest;

use crate::types::{LogId, Types, Vote};

/// Enough for the first and the last entry of each of the last few terms.
const NAMED_ENTRIES: usize = 16;

/// Whether one log could hold both entries.
fn fit(a: LogId, b: LogId) -> bool {
    a.index.cmp(&b.index) == a.cmp(&b)
}

/// Whether a leader could have sent this: its entries follow on, and none is from a later leader.
pub(super) fn is_valid_append(request: &AppendEntriesRequest<Types>) -> bool {
    let mut last = request.prev_log_id;
    let follow_on = request.entries.iter().all(|entry| {
        let before = last.replace(entry.log_id);
        before < last && before.map_or(0, |it| it.index + 1) == entry.log_id.index
    });
    let is_possible = |id: LogId| {
        id.leader_id <= request.vote.leader_id && request.leader_commit.is_none_or(|it| fit(it, id))
    };
    request.vote.committed && follow_on && ids_of(request).all(is_possible)
}

/// Every entry that a request names.
pub(super) fn ids_of(request: &AppendEntriesRequest<Types>) -> impl Iterator<Item = LogId> + Clone {
    let ids = request.entries.iter().map(|it| it.log_id);
    ids.chain(request.prev_log_id).chain(request.leader_commit)
}

/// What is known of the latest leader's log.
#[derive(Default)]
pub(crate) struct Claims {
    vote: Option<Vote>,
    committed: Option<LogId>,
    /// Some of its entries, in order.
    named: Vec<LogId>,
}

impl Claims {
    /// Takes in what a leader says, unless it contradicts what is known. An earlier leader may
    /// say anything, since openraft turns it down.
    pub(super) fn admit(
        &mut self,
        vote: Option<Vote>,
        ids: impl Iterator<Item = LogId> + Clone,
        committed: Option<LogId>,
    ) -> bool {
        if vote < self.vote {
            return true;
        }
        // A later leader is bound only by what is committed.
        let binds = |it: &LogId| vote == self.vote || Some(*it) <= self.committed;
        let known = self.named.iter().copied().filter(binds).chain(self.committed);
        if !ids.clone().all(|id| known.clone().all(|it| fit(it, id))) {
            return false;
        }
        let count = self.named.partition_point(binds);
        self.named.truncate(count);
        ids.for_each(|id| self.note(id));
        (self.vote, self.committed) = (vote, self.committed.max(committed));
        true
    }

    /// An entry between two of the same leader tells nothing more.
    fn note(&mut self, id: LogId) {
        let Err(place) = self.named.binary_search(&id) else { return };
        self.named.insert(place, id);
        let is_implied = |run: &[LogId]| run[0].leader_id == run[2].leader_id;
        if let Some(first) = self.named.windows(3).position(is_implied) {
            self.named.remove(first + 1);
        } else if self.named.len() > NAMED_ENTRIES {
            self.named.remove(0);
        }
    }
}
