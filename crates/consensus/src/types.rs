//! The types with which openraft is instantiated.

use std::fmt;

use openraft::EntryPayload;
use openraft::type_config::alias;
use ruddle_quorum::{Address, Proposal};

use crate::machine::Machine;

openraft::declare_raft_types!(pub(crate) Types: D = Writes, R = (), NodeId = MemberId, Node = Address);

/// Drawn at random with a member's files.
pub(crate) type MemberId = u64;

/// Drawn at random by a quorum's founder.
pub(crate) type QuorumId = u64;

pub(crate) type Raft = openraft::Raft<Types, Machine>;
pub(crate) type Entry = alias::EntryOf<Types>;
pub(crate) type LeaderId = alias::LeaderIdOf<Types>;
pub(crate) type LogId = alias::LogIdOf<Types>;
pub(crate) type Membership = alias::MembershipOf<Types>;
pub(crate) type SnapshotMeta = alias::SnapshotMetaOf<Types>;
pub(crate) type StoredMembership = alias::StoredMembershipOf<Types>;
pub(crate) type Vote = alias::VoteOf<Types>;

/// The turns in one entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Writes(pub(crate) Proposal);

impl Writes {
    /// Those of an entry, unless it is one of the log's own.
    pub(crate) fn of(entry: &Entry) -> Option<&Proposal> {
        match &entry.payload {
            EntryPayload::Normal(writes) => Some(&writes.0),
            EntryPayload::Blank | EntryPayload::Membership(_) => None,
        }
    }
}

impl fmt::Display for Writes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "turn {} of session {}", self.0.turn, self.0.session.0)
    }
}

/// About how much memory an entry takes.
pub(crate) fn entry_bytes(entry: &Entry) -> usize {
    size_of::<Entry>() + Writes::of(entry).map_or(0, |it| it.commands.len())
}

/// Values for fuzzers and tests to start from.
pub(crate) mod samples {
    use std::collections::BTreeMap;

    use bytes::Bytes;
    use ruddle_quorum::{Index, Session};

    use super::{
        Address, Entry, EntryPayload, LeaderId, LogId, Membership, Proposal, SnapshotMeta,
        StoredMembership, Writes,
    };

    /// Of member 1, in this term.
    pub(crate) fn log_id(term: u64, index: Index) -> LogId {
        LogId::new(LeaderId { term, node_id: 1 }, index)
    }

    pub(crate) fn membership() -> Membership {
        let address = |port| Address { host: "member.invalid".into(), port };
        BTreeMap::from([1, 2, 3].map(|id: u16| (id.into(), address(id)))).into()
    }

    pub(crate) fn meta(last: LogId) -> SnapshotMeta {
        let last_membership = StoredMembership::new(Some(last), membership());
        SnapshotMeta { last_log_id: Some(last), last_membership }
    }

    pub(crate) fn entry(log_id: LogId, commands: impl Into<Bytes>) -> Entry {
        let (session, commands) = (Session(1), commands.into());
        let turn = Proposal { session, turn: 1, time_limit_us: 1, is_cut: false, commands };
        Entry { log_id, payload: EntryPayload::Normal(Writes(turn)) }
    }

    /// One of each kind, which follow the entry `log_id(1, 1)`.
    pub(crate) fn entries() -> Vec<Entry> {
        vec![
            Entry { log_id: log_id(2, 2), payload: EntryPayload::Blank },
            Entry { log_id: log_id(2, 3), payload: EntryPayload::Membership(membership()) },
            entry(log_id(2, 4), "*1\r\n$4\r\nPING\r\n"),
        ]
    }
}
