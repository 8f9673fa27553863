//! The answering end of a link.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use crc_fast::Digest;
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use openraft::raft::{AppendError, TransferLeaderRequest};
use ruddle_net::Transport;
use ruddle_persistence::disk::{Access, File};

use super::claims::ids_of;
use super::link::{Link, malformed, within};
use super::{Hello, IN_FLIGHT, Reply, Request, VERSION};
use crate::codec::new_checksum;
use crate::machine::{Draft, Snapshot, SnapshotData};
use crate::node::Node;
use crate::store::format::SnapshotFile;
use crate::types::{LogId, Vote};
use crate::{lock, unblock};

/// An entry holds a whole turn, whose size only the leader's memory bounds.
const REQUEST_BYTES: u64 = 1 << 40;

/// Answers a connection that has sent `QUORUM LINK`, until it ends.
pub(crate) async fn serve(node: Arc<Node>, transport: Transport) {
    let served = async {
        let mut link = Link::new(transport)?;
        let is_welcome = within(4 * node.timing().patience, greet(&node, &mut link)).await?;
        if is_welcome { answer_all(&node, &mut link).await } else { Ok(()) }
    };
    if let Err(error) = served.await {
        tracing::debug!("A link from another member has ended: {error}");
    }
}

/// Answers the hello, and returns whether requests may follow.
async fn greet(node: &Node, link: &mut Link) -> io::Result<bool> {
    link.send_plain(b"+OK\r\n");
    let Request::Hello(Hello { version, name, to }) = link.receive().await? else {
        return Err(malformed());
    };
    let is_ours = version == VERSION && name == node.name();
    if let Some((quorum, _)) = to.filter(|&(_, id)| is_ours && id == node.id)
        && node.store.quorum().is_none()
    {
        node.store.join(quorum).await?;
    }
    let refusal = match to {
        _ if version != VERSION => Some("it speaks another version of the quorum's protocol"),
        _ if name != node.name() => Some("its quorum-name is different"),
        Some((_, id)) if id != node.id => Some("it is another member"),
        Some((quorum, _)) if Some(quorum) != node.store.quorum() => Some("it is in another quorum"),
        _ => None,
    };
    link.send(
        &refusal.map_or_else(|| Reply::Welcome(node.standing()), |it| Reply::Refused(it.into())),
    );
    link.flush().await?;
    Ok(refusal.is_none() && to.is_some())
}

async fn answer_all(node: &Node, link: &mut Link) -> io::Result<()> {
    let mut answers = FuturesOrdered::new();
    let mut download = None;
    loop {
        let request = poll_fn(|cx| {
            while let Poll::Ready(Some(reply)) = answers.poll_next_unpin(cx)? {
                link.send(&reply);
            }
            if link.poll_flush(cx)?.is_pending() || answers.len() >= IN_FLIGHT {
                return Poll::Pending;
            }
            link.poll_receive(cx, REQUEST_BYTES)
        });
        let request = request.await?;
        // Anything else would only pile up in memory. Heartbeats let a leader outlast slow disks.
        let is_heartbeat = matches!(&request, Request::Append(it) if it.entries.is_empty());
        if !is_heartbeat && node.is_disk_failing() {
            return Err(io::Error::other("the log cannot be written"));
        }
        let reply = match request {
            Request::Snapshot(file) if answers.is_empty() => {
                download = Some(Download::begin(node, file).await?);
                Reply::Done
            }
            Request::Chunk(chunk) if answers.is_empty() => {
                download.as_mut().ok_or_else(malformed)?.add(chunk).await?;
                Reply::Done
            }
            Request::Install(vote) if answers.is_empty() => {
                Reply::Vote(download.take().ok_or_else(malformed)?.install(node, vote).await?)
            }
            request => {
                answers.push_back(answer(node, request));
                continue;
            }
        };
        link.send(&reply);
    }
}

/// Whether a leader's words agree with what others have said, and with what this member has recorded.
fn admit(
    node: &Node,
    vote: Vote,
    ids: impl Iterator<Item = LogId> + Clone,
    committed: Option<LogId>,
) -> bool {
    let (mut claims, recorded) = (lock(&node.claims), node.store.committed());
    claims.admit(node.store.vote(), recorded.into_iter(), recorded);
    claims.admit(Some(vote), ids, committed)
}

async fn answer(node: &Node, request: Request) -> io::Result<Reply> {
    let raft = &node.raft;
    // Only this member makes votes for itself, and openraft trusts those that it is handed.
    let is_foreign = |vote: &Vote| vote.leader_id.node_id != node.id;
    Ok(match request {
        Request::Append(request)
            if is_foreign(&request.vote)
                && admit(node, request.vote, ids_of(&request), request.leader_commit) =>
        {
            match raft.append_entries(request).await.map_err(io::Error::other)? {
                Ok(_) => Reply::Done,
                Err(AppendError::Conflict { .. }) => Reply::Conflict,
                Err(AppendError::HigherVote(vote)) => Reply::Vote(vote),
            }
        }
        Request::PreVote(request) if is_foreign(&request.vote) => {
            Reply::Ballot(raft.pre_vote(request).await.map_err(io::Error::other)?)
        }
        Request::Vote(request) if is_foreign(&request.vote) => {
            Reply::Ballot(raft.vote(request).await.map_err(io::Error::other)?)
        }
        Request::TakeOver(vote, last, to) if vote.committed && is_foreign(&vote) => {
            let taken = raft.handle_transfer_leader(TransferLeaderRequest::new(vote, to, last));
            match taken.await.map_err(io::Error::other)? {
                Ok(()) => Reply::Done,
                Err(error) => Reply::Refused(error.to_string()),
            }
        }
        _ => return Err(malformed()),
    })
}

/// A snapshot that is arriving.
struct Download {
    expected: SnapshotFile,
    draft: Draft,
    file: Arc<dyn File>,
    size: u64,
    digest: Digest,
}

impl Download {
    async fn begin(node: &Node, expected: SnapshotFile) -> io::Result<Self> {
        let folder = Arc::clone(node.store.folder());
        unblock(move || {
            let draft = Draft::new(&folder, folder.draft_path());
            let file = folder.disk.open(draft.path(), Access::Create)?;
            Ok(Self { expected, draft, file, size: 0, digest: new_checksum() })
        })
        .await
    }

    async fn add(&mut self, chunk: Bytes) -> io::Result<()> {
        let (file, offset, len) = (Arc::clone(&self.file), self.size, chunk.len() as u64);
        self.size =
            Some(offset + len).filter(|&it| it <= self.expected.size).ok_or_else(malformed)?;
        self.digest.update(&chunk);
        unblock(move || {
            file.write_all_at(&chunk, offset).map(|()| file.start_writeback(offset, len))
        })
        .await
    }

    /// Returns this member's vote.
    async fn install(self, node: &Node, vote: Vote) -> io::Result<Vote> {
        let Self { expected, draft, file, size, digest } = self;
        unblock(move || file.sync()).await?;
        let last = expected.meta.last_log_id.ok_or_else(malformed)?;
        let is_whole = (size, digest.finalize() as u32) == (expected.size, expected.checksum);
        let is_leaders =
            vote.committed && vote.leader_id.node_id != node.id && last.leader_id <= vote.leader_id;
        if !is_whole || !is_leaders || !admit(node, vote, [last].into_iter(), Some(last)) {
            return Err(malformed());
        }
        let meta = expected.meta.clone();
        let snapshot =
            Snapshot { meta, snapshot: SnapshotData { file: expected, draft: Some(draft) } };
        Ok(node.raft.install_full_snapshot(vote, snapshot).await.map_err(io::Error::other)?.vote)
    }
}
