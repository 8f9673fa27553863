//! A leader's changes of the members.
//!
//! A new member is first a learner, which gets the log and has no vote. Once it has caught up it
//! becomes a voter, in one change with the removal of any voter at its address. So replacing a
//! member that has lost its files is only adding whoever now answers there. Each step follows from
//! the membership alone, and so a new leader finishes what the last one began.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use openraft::ChangeMembers;
use ruddle_quorum::{Address, Change, MemberStatus};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{ChangeRequest, Node, monitor};
use crate::types::MemberId;
use crate::wire::Standing;

/// A learner that lacks no more entries than this may vote.
const CAUGHT_UP_ENTRIES: u64 = 256;

/// Two are allowed so that one of three can be removed before its successor is added.
const LEAST_VOTERS: usize = 2;

pub(super) async fn run(node: &Node, requests: &mut mpsc::UnboundedReceiver<ChangeRequest>) {
    let answer = async {
        while let Some((change, answer)) = requests.recv().await {
            let result = carry_out(node, &change).await;
            monitor::refresh(node);
            let _ = answer.send(result);
        }
    };
    let tend = async {
        loop {
            node.tick().await;
            if let Err(error) = finish_changes(node).await {
                tracing::debug!("A change of the members is tried again: {error}");
            }
        }
    };
    let watch = async {
        loop {
            tokio::time::sleep(node.timing().election / 2).await;
            replace_silent_members(node).await;
        }
    };
    tokio::select! { () = answer => {}, () = tend => {}, () = watch => {} }
}

/// The members, if this one leads them.
fn led_members(node: &Node) -> Option<Vec<MemberStatus>> {
    node.raft.is_leader().then(|| monitor::members(node, &node.metrics()))
}

async fn change(node: &Node, edit: ChangeMembers<MemberId, Address>) -> Result<(), String> {
    match timeout(4 * node.timing().patience, node.raft.change_membership(edit, false)).await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(error)) if error.forward_to_leader().is_some() => {
            Err("this member does not lead a majority".into())
        }
        Ok(Err(_)) => Err("another change of the members is under way".into()),
        Err(_) => Err("no majority has confirmed the change, which may still take effect".into()),
    }
}

async fn carry_out(node: &Node, request: &Change) -> Result<(), String> {
    let members = led_members(node).ok_or("this member is not the leader")?;
    match request {
        Change::Add(address) => {
            let standing = node.dialler.ask(address).await;
            let standing =
                standing.map_err(|error| format!("{address} cannot be reached: {error}"))?;
            add(node, address, &standing).await
        }
        Change::Remove(address) => remove(node, address, &members).await,
    }
}

async fn add(node: &Node, address: &Address, standing: &Standing) -> Result<(), String> {
    let members = led_members(node).ok_or("this member is not the leader")?;
    if standing.quorum.is_some() && standing.quorum != node.store.quorum() {
        return Err(format!("{address} is in another quorum; start it with an empty dir"));
    }
    if let Some(member) = members.iter().find(|it| it.id == standing.id) {
        return Err(format!("{} is a member already", member.address));
    }
    tracing::info!("Adding the server at {address}, which votes once it has caught up");
    let gone = members.iter().filter(|it| it.address == *address && !it.is_voter);
    let edits = vec![
        ChangeMembers::RemoveNodes(gone.map(|it| it.id).collect()),
        ChangeMembers::AddNodes(BTreeMap::from([(standing.id, address.clone())])),
    ];
    change(node, ChangeMembers::Batch(edits)).await
}

async fn remove(node: &Node, address: &Address, members: &[MemberStatus]) -> Result<(), String> {
    let (leaving, staying): (Vec<_>, Vec<_>) =
        members.iter().partition(|it| it.address == *address);
    let ids = |is_voter| -> BTreeSet<_> {
        leaving.iter().filter(|it| it.is_voter == is_voter).map(|it| it.id).collect()
    };
    let voters = staying.iter().filter(|it| it.is_voter);
    let (count, up) = (voters.clone().count(), voters.filter(|it| it.is_up == Some(true)).count());
    if leaving.is_empty() {
        return Err(format!("{address} is not a member"));
    } else if !ids(true).is_empty() && count < LEAST_VOTERS {
        return Err(format!("a quorum needs {LEAST_VOTERS} voters; add another first"));
    } else if up <= count / 2 {
        return Err(format!("without {address}, the voters that answer would be no majority"));
    }
    tracing::info!("Removing the member at {address}");
    let edits =
        vec![ChangeMembers::RemoveNodes(ids(false)), ChangeMembers::RemoveVoters(ids(true))];
    change(node, ChangeMembers::Batch(edits)).await
}

/// Leaves a joint membership that a lost leader has left behind, or lets a learner vote.
async fn finish_changes(node: &Node) -> Result<(), String> {
    let Some(members) = led_members(node) else { return Ok(()) };
    let metrics = node.metrics();
    if metrics.membership_config != metrics.committed_membership_config {
        return Ok(());
    }
    if metrics.membership_config.get_joint_config().len() > 1 {
        return change(node, ChangeMembers::AddVoterIds(BTreeSet::new())).await;
    }
    // It must have the entry that added it, or a short log would make it look close behind.
    let end = metrics.last_log_index.unwrap_or(0);
    let since_added = end - metrics.membership_config.log_id().map_or(0, |it| it.index);
    let is_close = |lag| lag <= CAUGHT_UP_ENTRIES.min(since_added);
    let is_ready =
        |it: &&MemberStatus| !it.is_voter && it.is_up == Some(true) && it.lag.is_some_and(is_close);
    let Some(learner) = members.iter().find(is_ready) else { return Ok(()) };
    let staying = members.iter().filter(|it| it.is_voter && it.address != learner.address);
    let voters = staying.chain([learner]).map(|it| it.id).collect();
    change(node, ChangeMembers::ReplaceAllVoters(voters)).await?;
    tracing::info!("The member at {} has caught up, and votes", learner.address);
    Ok(())
}

/// Asks who is at the address of each member that does not answer, and adds it if it is new.
async fn replace_silent_members(node: &Node) {
    let members = led_members(node).unwrap_or_default();
    let answers = |address: &Address| {
        members.iter().any(|it| it.address == *address && it.is_up == Some(true))
    };
    let silent: BTreeSet<_> =
        members.iter().map(|it| &it.address).filter(|&it| !answers(it)).collect();
    let asked = silent.into_iter().map(async |address| (address, node.dialler.ask(address).await));
    for (address, standing) in join_all(asked).await {
        if let Ok(standing) = standing
            && let Err(error) = add(node, address, &standing).await
        {
            tracing::debug!("The member at {address} is not replaced: {error}");
        }
    }
}
