//! The dialling end of a link, as openraft's network.
//!
//! Every wait has a limit, but that is the dialler's patience and not openraft's `soft_ttl`. That one
//! is shorter than a heartbeat's interval, so a slow sync would close a sound link. openraft times
//! its heartbeats and elections by itself, and keeps a late request in flight.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{
    Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
    RaftNetworkFactory,
};
use openraft::raft::{
    AppendEntriesRequest, AppendError, AppendResult, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use ruddle_persistence::disk::Access;
use ruddle_quorum::Address;
use tokio::time::{Instant, Sleep, sleep};

use super::link::{Link, SMALL_BYTES, malformed, within};
use super::{Dialler, IN_FLIGHT, Reply, Request};
use crate::board::Board;
use crate::codec::new_checksum;
use crate::machine::Snapshot;
use crate::store::format::SnapshotFile;
use crate::store::{damage, read_range};
use crate::types::{LogId, MemberId, Types, Vote, entry_bytes};
use crate::{time_for_bytes, unblock};

/// A request that only tells of a commit waits this long for entries to carry it. Under load that
/// halves the messages, and only a follower's stale reads notice.
const COMMIT_DELAY: Duration = Duration::from_millis(2);

/// No more entries are read for a link while this much waits for its socket.
const UNSENT_BYTES: usize = 1 << 20;

const CHUNK_BYTES: u64 = 2 << 20;

/// Makes openraft's clients.
#[derive(Clone)]
pub(crate) struct Network {
    pub(crate) dialler: Arc<Dialler>,
    pub(crate) board: Arc<Board>,
    /// The wait after a failure to reach a member.
    pub(crate) backoff: Duration,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, id: MemberId, address: &Address) -> Client {
        Client { network: self.clone(), id, address: address.clone() }
    }
}

/// Talks to one member. Each call has a link to itself and gives it back only when it is done, so a
/// call that is dropped closes its link.
pub(crate) struct Client {
    network: Network,
    id: MemberId,
    address: Address,
}

impl Client {
    fn dialler(&self) -> &Dialler {
        &self.network.dialler
    }

    /// What has silenced one link has probably silenced the idle ones too.
    fn failed(&self, error: &io::Error) -> Unreachable<Types> {
        if error.kind() == io::ErrorKind::TimedOut {
            self.dialler().close_links(|id| id == self.id);
        }
        Unreachable::new(error)
    }

    async fn call(&self, request: Request) -> io::Result<Reply> {
        let mut link = self.dialler().link(self.id, &self.address).await?;
        let reply = within(self.dialler().patience, link.call(&request)).await?;
        self.dialler().keep(self.id, link);
        Ok(reply)
    }

    async fn ballot(&self, request: Request) -> Result<VoteResponse<Types>, RPCError<Types>> {
        match self.call(request).await {
            Ok(Reply::Ballot(ballot)) => Ok(ballot),
            other => Err(self.failed(&other.err().unwrap_or_else(malformed)).into()),
        }
    }

    async fn send_snapshot(&self, vote: Vote, snapshot: SnapshotFile) -> io::Result<Vote> {
        let (store, patience) = (self.dialler().store(), self.dialler().patience);
        let mut link = self.dialler().link(self.id, &self.address).await?;
        within(patience, link.call(&Request::Snapshot(snapshot.clone()))).await?;
        tracing::info!(
            "Sending a snapshot of {} bytes to the member at {}",
            snapshot.size,
            self.address
        );
        let unreadable = |error: io::Error| {
            if store.snapshot().is_some_and(|it| it.index() == snapshot.index()) {
                self.network.board.fail(&error);
            }
            error
        };
        let path = store.snapshot_path(&snapshot);
        let (disk, opened) = (Arc::clone(&store.folder().disk), path.clone());
        let file = unblock(move || disk.open(&opened, Access::Read)).await.map_err(|error| {
            if error.kind() == io::ErrorKind::NotFound { unreadable(error) } else { error }
        })?;
        let mut digest = new_checksum();
        for offset in (0..snapshot.size).step_by(CHUNK_BYTES as usize) {
            let (file, len) = (Arc::clone(&file), CHUNK_BYTES.min(snapshot.size - offset));
            let chunk =
                unblock(move || read_range(&file, offset, len)).await.map_err(unreadable)?;
            digest.update(&chunk);
            within(patience + time_for_bytes(len), link.call(&Request::Chunk(chunk))).await?;
        }
        if digest.finalize() as u32 != snapshot.checksum {
            return Err(unreadable(damage(&path, "its checksum is wrong")));
        }
        let limit = 4 * patience + time_for_bytes(snapshot.size);
        match within(limit, link.call(&Request::Install(vote))).await? {
            Reply::Vote(vote) => Ok(vote),
            _ => Err(malformed()),
        }
    }
}

impl NetBackoff<Types> for Client {
    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(self.network.backoff)))
    }
}

impl NetVote<Types> for Client {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ballot(Request::Vote(request)).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ballot(Request::PreVote(request)).await
    }
}

impl NetTransferLeader<Types> for Client {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let last = request.last_log_id().copied();
        let reply =
            self.call(Request::TakeOver(*request.from_leader(), last, *request.to_node_id()));
        reply.await.map(|_| Ok(())).map_err(|error| self.failed(&error).into())
    }
}

impl NetSnapshot<Types> for Client {
    type SnapshotData = crate::machine::SnapshotData;

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = self.send_snapshot(vote, snapshot.snapshot.file) => {
                sent.map(SnapshotResponse::new).map_err(|error| self.failed(&error).into())
            }
        }
    }
}

type Appended = Result<AppendResult<Types>, RPCError<Types>>;

impl NetStreamAppend<Types> for Client {
    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Appended>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let client = &*self;
        Box::pin(async move {
            let link = client.dialler().link(client.id, &client.address).await;
            let mut pipeline = Some(Pipeline {
                link: link.map_err(|error| client.failed(&error))?,
                input: Some(input),
                sent: VecDeque::new(),
                has_sent: false,
                delayed: None,
                timer: Box::pin(sleep(client.dialler().patience)),
                patience: client.dialler().patience,
            });
            let replies = stream::poll_fn(move |cx| {
                let Some(running) = &mut pipeline else { return Poll::Ready(None) };
                let next = ready!(running.poll_next(cx));
                if !matches!(next, Ok(Some(Ok(_))))
                    && let Some(ended) =
                        pipeline.take().filter(|it| next.is_ok() && it.sent.is_empty())
                {
                    client.dialler().keep(client.id, ended.link);
                }
                Poll::Ready(next.map_err(|error| client.failed(&error).into()).transpose())
            });
            Ok(replies.boxed())
        })
    }
}

/// A request that waits for its reply.
struct Sent {
    vote: Vote,
    prev: Option<LogId>,
    last: Option<LogId>,
    due: Instant,
}

/// Sends requests without waiting for the replies to those before.
struct Pipeline<S> {
    link: Link,
    input: Option<S>,
    sent: VecDeque<Sent>,
    has_sent: bool,
    /// A request without entries, and when it must go out.
    delayed: Option<(AppendEntriesRequest<Types>, Instant)>,
    /// It may ring early, since it is not put back for each request.
    timer: Pin<Box<Sleep>>,
    patience: Duration,
}

impl<S: Stream<Item = AppendEntriesRequest<Types>> + Unpin> Pipeline<S> {
    fn send(&mut self, request: AppendEntriesRequest<Types>) {
        let work = time_for_bytes(request.entries.iter().map(entry_bytes).sum::<usize>() as u64);
        let due = Instant::now() + self.patience;
        let due = self.sent.back().map_or(due, |it| it.due.max(due)) + work;
        let (vote, prev, last) = (request.vote, request.prev_log_id, request.last_log_id());
        self.sent.push_back(Sent { vote, prev, last, due });
        self.link.send(&Request::Append(request));
        (self.has_sent, self.delayed) = (true, None);
    }

    fn has_room(&self) -> bool {
        self.sent.len() < IN_FLIGHT && self.link.unsent_bytes() < UNSENT_BYTES
    }

    fn take_input(&mut self, cx: &mut Context<'_>) {
        while self.has_room()
            && let Some(Poll::Ready(next)) = self.input.as_mut().map(|it| it.poll_next_unpin(cx))
        {
            match next {
                Some(request) if request.entries.is_empty() && self.has_sent => {
                    let due = self.delayed.take().map(|(_, due)| due);
                    self.delayed = Some((request, due.unwrap_or(Instant::now() + COMMIT_DELAY)));
                }
                Some(request) => self.send(request),
                None => self.input = None,
            }
        }
    }

    /// The next result, or `None` when all requests have had theirs.
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<AppendResult<Types>>>> {
        loop {
            self.take_input(cx);
            let had_room = self.has_room();
            if self.link.poll_flush(cx)?.is_ready() && !had_room && self.has_room() {
                continue;
            }
            if self.input.is_none() && self.sent.is_empty() && self.delayed.is_none() {
                return Poll::Ready(Ok(None));
            }
            if let Poll::Ready(reply) = self.link.poll_receive(cx, SMALL_BYTES)? {
                return Poll::Ready(self.result_of(reply).map(Some).ok_or_else(malformed));
            }
            let (oldest, delayed) = (self.sent.front().map(|it| it.due), self.delayed.as_ref());
            let Some(due) = oldest.into_iter().chain(delayed.map(|it| it.1)).min() else {
                return Poll::Pending;
            };
            if self.timer.is_elapsed() || self.timer.deadline() > due {
                self.timer.as_mut().reset(due);
            }
            ready!(self.timer.poll_unpin(cx));
            let now = Instant::now();
            if oldest.is_some_and(|due| due <= now) {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            if let Some((request, _)) = self.delayed.take_if(|(_, due)| *due <= now) {
                self.send(request);
            }
        }
    }

    /// A reply names no entry, so it cannot claim more than was sent.
    fn result_of(&mut self, reply: Reply) -> Option<AppendResult<Types>> {
        let sent = self.sent.pop_front()?;
        match reply {
            Reply::Done => Some(Ok(sent.last)),
            Reply::Conflict => Some(Err(AppendError::Conflict { log_id: sent.prev?, hint: None })),
            Reply::Vote(vote) if vote > sent.vote => Some(Err(AppendError::HigherVote(vote))),
            _ => None,
        }
    }
}
