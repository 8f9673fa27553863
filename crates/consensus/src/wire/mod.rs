//! What members say to each other.
//!
//! A member dials another's client port, sends `AUTH` if it has credentials, then `QUORUM LINK`, and
//! waits for `+OK` to each. From there on the connection is a *link*: the dialler sends
//! [`Request`]s and gets one [`Reply`] to each, in order, all in the envelopes of
//! [`codec`](crate::codec).
//!
//! | Request | Reply |
//! |---|---|
//! | `Hello`, first and only once | `Welcome` with the member's [`Standing`], or `Refused` |
//! | `Append`, many in flight | `Done` once it is durable, `Conflict`, or `Vote` with a higher one |
//! | `PreVote`, `Vote` | `Ballot` |
//! | `TakeOver` | `Done`, or `Refused` |
//! | `Snapshot`, then each `Chunk` of its file | `Done` |
//! | `Install` | `Vote`, once the snapshot is durable or has been turned down |
//!
//! A hello that names no member only asks who is there, and ends the link. Otherwise it must name
//! the member that answers, so one that has lost its files never answers for its old self. A member
//! that belongs to no quorum joins that of the first hello to name it. Whatever is malformed or out
//! of place ends the link.
//!
//! Links are kept for the next request, since a new one needs the other member's executor, which
//! may be busy. Heartbeats, entries and snapshots do not share one at the same time.

mod claims;
mod client;
mod dial;
pub(crate) mod fuzz;
mod link;
mod serve;
#[cfg(test)]
mod tests;

use bytes::Bytes;
use openraft::raft::{AppendEntriesRequest, VoteRequest, VoteResponse};
use ruddle_quorum::Address;

pub(crate) use self::claims::Claims;
use self::claims::is_valid_append;
pub(crate) use self::client::Network;
pub(crate) use self::dial::{Dialler, Secrets};
pub(crate) use self::serve::serve;
use crate::codec::{fields, variants};
use crate::store::format::SnapshotFile;
use crate::types::{LogId, MemberId, QuorumId, Types, Vote};

/// Of this protocol.
pub(crate) const VERSION: u32 = 1;

/// The most requests that wait for their replies on one link.
const IN_FLIGHT: usize = 64;

pub(crate) struct Hello {
    pub(crate) version: u32,
    pub(crate) name: String,
    /// The dialler's quorum, and the member that it expects.
    pub(crate) to: Option<(QuorumId, MemberId)>,
}

/// What a member holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holding {
    Nothing,
    /// Data from outside any quorum, on which one could be founded.
    Seed,
    /// Nothing but damaged files, which show that there has been a quorum.
    Remains,
    Log,
}

/// Who a member is.
#[derive(Clone, Debug)]
pub(crate) struct Standing {
    pub(crate) id: MemberId,
    pub(crate) quorum: Option<QuorumId>,
    pub(crate) holding: Holding,
    /// Its `quorum-members`, sorted.
    pub(crate) founders: Vec<Address>,
}

pub(crate) enum Request {
    Hello(Hello),
    Append(AppendEntriesRequest<Types>),
    PreVote(VoteRequest<Types>),
    Vote(VoteRequest<Types>),
    /// The leader with this vote and this last entry hands the lead to this member.
    TakeOver(Vote, Option<LogId>, MemberId),
    Snapshot(SnapshotFile),
    Chunk(Bytes),
    Install(Vote),
}

pub(crate) enum Reply {
    Welcome(Standing),
    Refused(String),
    Done,
    Conflict,
    Vote(Vote),
    Ballot(VoteResponse<Types>),
}

fields!(Hello { version, name, to });
fields!(Standing { id, quorum, holding, founders });
fields!(AppendEntriesRequest<Types> { vote, prev_log_id, leader_commit, entries } if is_valid_append);
fields!(VoteRequest<Types> { vote, last_log_id, leadership_transfer_from } if |it| !it.vote.committed);
fields!(VoteResponse<Types> { vote, vote_granted, last_log_id });
variants!(Holding { 0 => Nothing, 1 => Seed, 2 => Remains, 3 => Log });
variants!(Request {
    0 => Hello(hello),
    1 => Append(request),
    2 => PreVote(request),
    3 => Vote(request),
    4 => TakeOver(vote, last, to),
    5 => Snapshot(file),
    6 => Chunk(bytes),
    7 => Install(vote),
});
variants!(Reply {
    0 => Welcome(standing),
    1 => Refused(reason),
    2 => Done,
    3 => Conflict,
    4 => Vote(vote),
    5 => Ballot(ballot),
});
