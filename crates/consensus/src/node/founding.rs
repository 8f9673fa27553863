//! How a quorum comes to be.
//!
//! A member without a log keeps asking all of its `quorum-members` who they are. A quorum is founded
//! only when *every* one answers that it is in none. A majority would not do: two emptied members
//! would then found a second quorum while the third, with all the data, is away.
//!
//! The founder is the one member that has data, or else the first by address. Its data becomes the
//! snapshot of entry 1, with the ids that it was told as the voters, and the others get that as any
//! member far behind would. Two founders could not both succeed, since a member joins one quorum only.

use std::collections::{BTreeMap, BTreeSet};
use std::future::pending;
use std::io;

use futures_util::future::join_all;
use ruddle_quorum::Address;

use super::{End, Node};
use crate::machine::{Draft, Snapshot, SnapshotData};
use crate::random;
use crate::types::{LogId, Membership, SnapshotMeta, StoredMembership, Vote};
use crate::wire::{Holding, Standing};

#[derive(Debug, PartialEq, Eq)]
enum Decision {
    Found,
    /// The founder has lost its files before any other member had a copy.
    StartAnew,
    Wait(String),
}

pub(super) async fn run(node: &Node) -> End {
    let mut last_reason = String::new();
    while node.store.last().is_none() {
        let own = node.standing();
        let answers = node.setup.founders.iter().map(async |address| {
            let is_own = *address == node.setup.address;
            let standing =
                if is_own { Some(own.clone()) } else { node.dialler.ask(address).await.ok() };
            (address.clone(), standing)
        });
        let answers = join_all(answers).await;
        match decide(&own, &answers) {
            _ if node.store.quorum() != own.quorum || node.store.last().is_some() => {}
            Decision::Found => {
                if let Err(error) = found(node, answers).await {
                    return End::Failed(error);
                }
            }
            Decision::StartAnew => return End::Orphaned,
            Decision::Wait(reason) if reason != last_reason => {
                tracing::info!("Not in a quorum yet: {reason}");
                last_reason = reason;
            }
            Decision::Wait(_) => {}
        }
        node.tick().await;
    }
    pending().await
}

fn decide(own: &Standing, answers: &[(Address, Option<Standing>)]) -> Decision {
    let those = |is_so: &dyn Fn(&Standing) -> bool| -> Vec<_> {
        answers.iter().filter(|(_, it)| it.as_ref().is_some_and(is_so)).collect()
    };
    let seeds = those(&|it| it.holding == Holding::Seed);
    let ids: BTreeSet<_> = answers.iter().filter_map(|(_, it)| Some(it.as_ref()?.id)).collect();
    let reason = if !those(&|it| it.holding == Holding::Log).is_empty() {
        "there is one already, whose leader adds this server if it replaces a member, or on QUORUM ADD".into()
    } else if let Some((address, _)) = answers.iter().find(|(_, it)| it.is_none()) {
        format!("founding one needs every member, and {address} does not answer")
    } else if own.quorum.is_some() {
        return Decision::StartAnew;
    } else if let [(address, _), ..] = those(&|it| it.holding == Holding::Remains)[..] {
        format!("{address} has damaged files; remove them to found a new quorum without their data")
    } else if let [(address, _), ..] = those(&|it| it.founders != own.founders)[..] {
        format!("quorum-members is different at {address}")
    } else if ids.len() < answers.len() {
        "quorum-members names one server twice".into()
    } else if let [(first, _), (second, _), ..] = seeds[..] {
        format!("both {first} and {second} have data; start all but one with an empty dir")
    } else {
        let founder = seeds.first().copied().or(answers.first()).and_then(|(_, it)| it.as_ref());
        if founder.is_some_and(|it| it.id == own.id) && those(&|it| it.quorum.is_some()).is_empty()
        {
            return Decision::Found;
        }
        "another member is founding it".into()
    };
    Decision::Wait(reason)
}

async fn found(node: &Node, answers: Vec<(Address, Option<Standing>)>) -> io::Result<()> {
    let members: BTreeMap<_, _> =
        answers.into_iter().filter_map(|(address, it)| Some((it?.id, address))).collect();
    tracing::info!("Founding a quorum of {} members", members.len());
    // The first entry is nobody's, and is installed as openraft restores a backup.
    let vote = Vote::new_committed(1, 0);
    let first = Some(LogId::new(vote.leader_id, 1));
    let last_membership = StoredMembership::new(first, Membership::from(members));
    let meta = SnapshotMeta { last_log_id: first, last_membership };
    let folder = node.store.folder();
    let draft = Draft::new(folder, folder.seed_path());
    let file = draft.describe(meta.clone(), 0).await?;
    let quorum = random();
    node.store.join(quorum).await?;
    if node.store.quorum() != Some(quorum) {
        return Ok(());
    }
    let snapshot = Snapshot { meta, snapshot: SnapshotData { file, draft: Some(draft) } };
    node.raft.install_full_snapshot(vote, snapshot).await.map_err(io::Error::other)?;
    node.raft.trigger().elect(false).await.map_err(io::Error::other)
}
