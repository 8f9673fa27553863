//! The fuzz target for messages.

use bytes::Bytes;
use openraft::raft::{AppendEntriesRequest, VoteRequest, VoteResponse};

use super::{Hello, Holding, Reply, Request, Standing, VERSION};
use crate::codec::{Field, bare, sealed, unseal};
use crate::store::format::SnapshotFile;
use crate::types::{Vote, samples};

/// Decodes a request and a reply. What is accepted must read the same once it is sent on.
pub fn messages(input: &[u8]) {
    fn check<T: Field>(input: &[u8]) {
        let _ = unseal::<T>(&mut Bytes::copy_from_slice(input));
        let Some(message) = T::take(&mut Bytes::copy_from_slice(input)) else { return };
        let sent = sealed(&message);
        assert_eq!(unseal::<T>(&mut sent.clone().into()).map(|it| sealed(&it)), Some(sent));
    }
    check::<Request>(input);
    check::<Reply>(input);
}

/// One of each message.
#[must_use]
pub fn messages_seeds() -> Vec<Vec<u8>> {
    let (vote, first) = (Vote::new_committed(2, 1), samples::log_id(1, 1));
    let (last, entries, meta) = (Some(first), samples::entries(), samples::meta(first));
    let founders = samples::membership().nodes().map(|(_, address)| address.clone()).collect();
    let requests = [
        Request::Hello(Hello { version: VERSION, name: "name".into(), to: Some((1, 2)) }),
        Request::Append(AppendEntriesRequest {
            vote,
            prev_log_id: last,
            entries,
            leader_commit: last,
        }),
        Request::PreVote(VoteRequest::new(Vote::new(3, 2), last)),
        Request::Vote(VoteRequest::new(Vote::new(3, 2), last)),
        Request::TakeOver(vote, last, 2),
        Request::Snapshot(SnapshotFile { meta, time_limit_us: 1, size: 5, checksum: 1 }),
        Request::Chunk("REDIS".into()),
        Request::Install(vote),
    ];
    let replies = [
        Reply::Welcome(Standing { id: 1, quorum: Some(1), holding: Holding::Log, founders }),
        Reply::Refused("no".into()),
        Reply::Done,
        Reply::Conflict,
        Reply::Vote(vote),
        Reply::Ballot(VoteResponse::new(vote, last, true)),
    ];
    requests.iter().map(bare).chain(replies.iter().map(bare)).collect()
}
