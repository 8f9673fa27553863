//! Keeps the [`Status`] up to date, and looks after what follows from it.

use openraft::async_runtime::WatchReceiver;
use openraft::metrics::SerdeInstant;
use openraft::type_config::alias::InstantOf;
use openraft::{Instant, RaftMetrics, ServerState};
use ruddle_quorum::{MemberStatus, Status};

use super::{Node, compaction};
use crate::types::{MemberId, Types};

/// Returns only when openraft has stopped.
pub(super) async fn run(node: &Node) {
    let mut changes = node.raft.server_metrics();
    while node.raft.metrics().borrow_watched().running_state.is_ok() {
        refresh(node);
        compaction::review(node);
        tokio::select! {
            changed = changes.changed() => if changed.is_err() { return },
            () = node.tick() => {}
        }
    }
}

fn is_recent(node: &Node, time: Option<SerdeInstant<InstantOf<Types>>>) -> bool {
    time.is_some_and(|it| Instant::elapsed(&*it) < node.timing().election * 3 / 2)
}

/// The members, in the order of their addresses.
pub(super) fn members(node: &Node, metrics: &RaftMetrics<Types>) -> Vec<MemberStatus> {
    let membership = metrics.membership_config.membership();
    let end = metrics.last_log_index.unwrap_or(0);
    let status = |(&id, address): (&MemberId, _)| {
        let answered = metrics.heartbeat.as_ref().map(|all| all.get(&id).copied().flatten());
        let matched = metrics.replication.as_ref().map(|all| all.get(&id).copied().flatten());
        MemberStatus {
            id,
            address: Clone::clone(address),
            is_voter: membership.voter_ids().any(|it| it == id),
            is_up: answered.map(|time| id == node.id || is_recent(node, time)),
            lag: matched.map(|last| end.saturating_sub(last.map_or(0, |it| it.index))),
        }
    };
    let mut members: Vec<_> = membership.nodes().map(status).collect();
    members.sort_by(|a, b| a.address.cmp(&b.address));
    members
}

pub(super) fn refresh(node: &Node) {
    let metrics = node.metrics();
    let members = members(node, &metrics);
    let heard = match metrics.state {
        ServerState::Leader => metrics.last_quorum_acked,
        _ if metrics.current_leader == Some(node.id) => None,
        _ => metrics.last_leader_contact,
    };
    // The metrics stand still while openraft waits for a vote to reach a stalled disk.
    let is_current = node.store.vote() == Some(metrics.vote) && is_recent(node, heard);
    let leader = members.iter().find(|it| is_current && Some(it.id) == metrics.current_leader);
    let leader = leader.map(|it| it.address.clone());
    let is_disk_failing = node.is_disk_failing();
    node.raft.runtime_config().elect(!is_disk_failing);
    node.dialler.close_links(|id| members.iter().all(|it| it.id != id));
    let (id, term) = (node.id, metrics.current_term);
    node.setup.board.update(|view| {
        view.progress.leader_changes += u64::from(view.status.leader != leader);
        view.status = Status { id, term, leader, members, is_disk_failing, ..Status::default() };
    });
}
