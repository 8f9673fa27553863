//! A leader's sessions: opening one, logging its turns, confirming its reads, and handing over.
//!
//! A session opens when an entry of its own is committed, so all that earlier sessions have left in
//! the log is committed too. Each of its entries names the leader that openraft must still be, so a
//! turn counts only in the term in which it ran. openraft also refuses entries while it has not heard
//! a majority, and then takes them again. So that this leaves no gap, an entry is offered only once
//! the one before it is known to be in the log; that takes no wait for a disk or another member.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::pending;

use bytes::{Bytes, BytesMut};
use openraft::async_runtime::WatchReceiver;
use openraft::impls::ProgressResponder;
use openraft::raft::ClientWriteResult;
use openraft::{ReadPolicy, ServerState};
use ruddle_quorum::{MemberStatus, Proposal, Session, Successor, Turn};
use tokio::sync::{mpsc, oneshot, watch};

use super::{Node, monitor};
use crate::types::{LeaderId, Types, Writes};

/// Turns are joined while this many entries wait for their commit. An entry costs far more than a
/// turn, and with two of them the disks and the network are busy already.
const ENTRIES_IN_FLIGHT: usize = 2;

/// Turns are joined up to this size. A full entry is not held back, since nothing more could join it.
const ENTRY_BYTES: usize = 256 << 10;

/// The executor's end of the channels.
pub(crate) struct SessionOutbox {
    pub(crate) proposals: mpsc::UnboundedSender<Proposal>,
    /// The last turn that has read.
    pub(crate) reads: watch::Sender<Option<(Session, Turn)>>,
    pub(crate) resignation: watch::Sender<Option<(Session, Successor)>>,
}

pub(crate) struct SessionInbox {
    proposals: mpsc::UnboundedReceiver<Proposal>,
    reads: watch::Receiver<Option<(Session, Turn)>>,
    resignation: watch::Receiver<Option<(Session, Successor)>>,
}

pub(crate) fn session_channels() -> (SessionOutbox, SessionInbox) {
    let (proposals, reads, resignation) =
        (mpsc::unbounded_channel(), watch::channel(None), watch::channel(None));
    (
        SessionOutbox { proposals: proposals.0, reads: reads.0, resignation: resignation.0 },
        SessionInbox { proposals: proposals.1, reads: reads.1, resignation: resignation.1 },
    )
}

/// Tells when an entry is committed, or has been dropped.
type Commit = oneshot::Receiver<ClientWriteResult<Types>>;

/// Returns only when openraft has stopped.
pub(super) async fn run(node: &Node, inbox: &mut SessionInbox) {
    let mut changes = node.raft.server_metrics();
    loop {
        let leader = node.raft.as_leader().ok().map(|it| *it.leader_id());
        let changed = async {
            loop {
                changes.changed().await.ok()?;
                let now = changes.borrow_watched();
                if (now.state == ServerState::Leader).then_some(now.vote.leader_id) != leader {
                    return Some(());
                }
            }
        };
        let work = async {
            match leader {
                Some(leader) => lead(node, leader, inbox).await,
                None => while inbox.proposals.recv().await.is_some() {},
            }
            pending::<Infallible>().await
        };
        let changed = tokio::select! {
            biased;
            changed = changed => changed,
            never = work => match never {},
        };
        show_session(node, None);
        if changed.is_none() {
            return;
        }
    }
}

fn show_session(node: &Node, session: Option<Session>) {
    node.setup.board.update(|view| (view.progress.session, view.progress.confirmed) = (session, 0));
}

/// Holds one session after another, until openraft has stopped or is another leader.
async fn lead(node: &Node, leader: LeaderId, inbox: &mut SessionInbox) {
    let SessionInbox { proposals, reads, resignation } = inbox;
    while let Some(session) = open(node, leader).await {
        monitor::refresh(node);
        show_session(node, Some(session));
        let resigned = async {
            let is_ours = |it: &Option<(Session, _)>| it.as_ref().is_some_and(|it| it.0 == session);
            Some(resignation.wait_for(is_ours).await.ok()?.clone()?.1)
        };
        let successor = tokio::select! {
            biased;
            _ = log_turns(node, leader, session, proposals) => return,
            _ = confirm_reads(node, leader, session, reads) => return,
            Some(successor) = resigned => choose(node, &monitor::members(node, &node.metrics()), &successor),
            successor = successor_for_failing_disk(node) => Some(successor),
        };
        show_session(node, None);
        if let Some(successor) = successor
            && node.raft.trigger().transfer_leader(successor.id).await.is_err()
        {
            return;
        }
    }
}

async fn open(node: &Node, leader: LeaderId) -> Option<Session> {
    let commands = Bytes::new();
    let blank =
        Proposal { session: Session(0), turn: 0, time_limit_us: 0, is_cut: false, commands };
    loop {
        let written = node.raft.write(Writes(blank.clone())).with_leader(leader);
        let (responder, commit) = ProgressResponder::complete_only();
        written.responder(responder).await.ok()?;
        match commit.await.ok()? {
            Ok(response) => return Some(Session(response.log_id.index)),
            Err(_) => wait_for_majority().await,
        }
    }
}

/// openraft refuses a new leader's entries until the first answers to its heartbeats.
async fn wait_for_majority() {
    tokio::time::sleep(std::time::Duration::from_millis(2)).await;
}

/// Puts an entry in the log, however many tries that takes. Returns its commit, unless that has come.
async fn append(node: &Node, leader: LeaderId, proposal: Proposal) -> Option<Option<Commit>> {
    loop {
        let (responder, mut commit) = ProgressResponder::complete_only();
        node.raft
            .write(Writes(proposal.clone()))
            .with_leader(leader)
            .responder(responder)
            .await
            .ok()?;
        // openraft handles requests in order, so after this one it has taken the entry or refused it.
        node.raft.with_raft_state(|_| ()).await.ok()?;
        match commit.try_recv() {
            Err(oneshot::error::TryRecvError::Empty) => return Some(Some(commit)),
            Err(oneshot::error::TryRecvError::Closed) => return None,
            Ok(Ok(_)) => return Some(None),
            Ok(Err(_)) => wait_for_majority().await,
        }
    }
}

async fn log_turns(
    node: &Node,
    leader: LeaderId,
    session: Session,
    proposals: &mut mpsc::UnboundedReceiver<Proposal>,
) -> Option<Infallible> {
    let (mut turns, mut commits) = (Turns::default(), VecDeque::<Commit>::new());
    loop {
        let has_room = commits.len() < ENTRIES_IN_FLIGHT || turns.bytes >= ENTRY_BYTES;
        if has_room && let Some(entry) = turns.next_entry() {
            commits.extend(append(node, leader, entry).await?);
        } else {
            let oldest = async {
                if let Some(it) = commits.front_mut() { it.await } else { pending().await }
            };
            tokio::select! {
                biased;
                commit = oldest => drop((commit.ok()?.ok()?, commits.pop_front())),
                proposal = proposals.recv() => turns.add(session, proposal?),
            }
        }
        while let Ok(proposal) = proposals.try_recv() {
            turns.add(session, proposal);
        }
    }
}

/// The turns that are not in the log yet.
#[derive(Default)]
struct Turns {
    waiting: VecDeque<Proposal>,
    bytes: usize,
}

impl Turns {
    fn add(&mut self, session: Session, proposal: Proposal) {
        if proposal.session == session {
            self.bytes += proposal.commands.len();
            self.waiting.push_back(proposal);
        }
    }

    /// Joins as many of the first turns as may share an entry.
    fn next_entry(&mut self) -> Option<Proposal> {
        let mut entry = self.waiting.pop_front()?;
        let (mut len, mut later) = (entry.commands.len(), Vec::new());
        while !entry.is_cut
            && let Some(next) =
                self.waiting.pop_front_if(|it| len + it.commands.len() <= ENTRY_BYTES)
        {
            (entry.turn, entry.is_cut) = (next.turn, next.is_cut);
            entry.time_limit_us = entry.time_limit_us.max(next.time_limit_us);
            len += next.commands.len();
            later.push(next.commands);
        }
        if !later.is_empty() {
            let mut joined = BytesMut::with_capacity(len);
            [&entry.commands].into_iter().chain(&later).for_each(|it| joined.extend_from_slice(it));
            entry.commands = joined.freeze();
        }
        self.bytes -= len;
        Some(entry)
    }
}

/// One round of heartbeats confirms all the reads that came before it began.
async fn confirm_reads(
    node: &Node,
    leader: LeaderId,
    session: Session,
    reads: &mut watch::Receiver<Option<(Session, Turn)>>,
) -> Option<Infallible> {
    let mut confirmed = 0;
    loop {
        let is_new =
            |it: &Option<_>| it.is_some_and(|(of, turn)| of == session && turn > confirmed);
        let (_, turn) = (*reads.wait_for(is_new).await.ok()?)?;
        match node.raft.get_read_linearizer(ReadPolicy::ReadIndex).await {
            Ok(read) if *read.read_log_id().committed_leader_id() == leader => {
                confirmed = turn;
                node.setup.board.update(|view| view.progress.confirmed = turn);
            }
            Ok(_) => return None,
            Err(_) => wait_for_majority().await,
        }
    }
}

/// The voter who should lead next, if one fits and answers.
fn choose(node: &Node, members: &[MemberStatus], successor: &Successor) -> Option<MemberStatus> {
    let is_able = |it: &&MemberStatus| it.id != node.id && it.is_voter && it.is_up == Some(true);
    let fit = members.iter().filter(is_able).filter(|it| match successor {
        Successor::Unchosen => false,
        Successor::Best => true,
        Successor::At(address) => it.address == *address,
    });
    fit.min_by_key(|it| it.lag).cloned()
}

/// Waits until the disk fails while another voter's does better. The others' disks commit entries
/// meanwhile, but those pile up in this member's memory.
async fn successor_for_failing_disk(node: &Node) -> MemberStatus {
    loop {
        node.tick().await;
        if !node.is_disk_failing() {
            continue;
        }
        let members = monitor::members(node, &node.metrics());
        let own_lag = members.iter().find(|it| it.id == node.id).and_then(|it| it.lag);
        if let Some(best) = choose(node, &members, &Successor::Best).filter(|it| it.lag < own_lag) {
            tracing::warn!("Handing over the lead, because the quorum's log cannot be written");
            return best;
        }
    }
}
