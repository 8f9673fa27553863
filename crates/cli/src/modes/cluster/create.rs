//! `--cluster create`: joining empty nodes into a cluster.

use anyhow::{Result, bail, ensure};

use super::nodes::{Cluster, Node};
use super::{Flags, SLOTS, check, plan};
use crate::target::Target;

/// With fewer, no majority is left to replace one that fails.
const FEWEST_PRIMARIES: usize = 3;

pub(super) fn run(targets: &[Target], flags: &Flags) -> Result<()> {
    let shard_size = usize::from(flags.replicas) + 1;
    let primaries = (targets.len() / shard_size).min(SLOTS.into());
    ensure!(
        primaries >= FEWEST_PRIMARIES,
        "A cluster needs {FEWEST_PRIMARIES} primaries, which with --cluster-replicas {} is {} nodes",
        flags.replicas,
        FEWEST_PRIMARIES * shard_size
    );
    let mut cluster = Cluster { flags, nodes: Vec::new(), unreachable: Vec::new() };
    for target in targets {
        let node = Node::connect_empty(target, flags)?;
        if let Some(twin) = cluster.index_of(&node.own.id) {
            bail!("{} and {node} are the same node", cluster.nodes[twin]);
        }
        cluster.nodes.push(node);
    }

    let roles = plan::roles(&cluster.nodes.iter().map(Node::host).collect::<Vec<_>>(), primaries);
    let mut shares = plan::shares(SLOTS.into(), &vec![1.0; primaries]).into_iter();
    let (mut ranges, mut next_slot) = (Vec::new(), 0);
    for (index, (node, role)) in cluster.nodes.iter().zip(&roles).enumerate() {
        if let Some(primary) = role.map(|primary| &cluster.nodes[primary]) {
            let remark = if primary.host() == node.host() { ", on the same host" } else { "" };
            say!("{node} will be a replica of {primary}{remark}");
        } else if let Some(share) = shares.next() {
            let (first, last) = (next_slot, next_slot + share - 1);
            say!("{node} will be the primary of slots {first}-{last}");
            ranges.push((index, first.to_string(), last.to_string()));
            next_slot = last + 1;
        }
    }
    flags.confirm("Create this cluster?")?;

    for (index, first, last) in ranges {
        cluster.nodes[index].query(&["CLUSTER", "ADDSLOTSRANGE", &first, &last])?;
    }
    for (node, epoch) in cluster.nodes.iter_mut().zip(1u64..).filter(|(it, _)| it.own.epoch == 0) {
        node.query(&["CLUSTER", "SET-CONFIG-EPOCH", &epoch.to_string()])?;
    }
    let (first, others) = cluster.nodes.split_at_mut(1);
    others.iter_mut().try_for_each(|node| node.meet(&mut first[0]))?;
    cluster.await_agreement()?;

    for (replica, primary) in roles.iter().enumerate().filter_map(|(it, role)| Some((it, (*role)?)))
    {
        let id = cluster.nodes[primary].own.id.clone();
        cluster.nodes[replica].query(&["CLUSTER", "REPLICATE", &id])?;
    }
    cluster.await_agreement()?;
    cluster.await_until("serve", |cluster| {
        cluster.nodes.iter_mut().try_fold(true, |all, node| {
            let info = node.query(&["CLUSTER", "INFO"])?;
            Ok(all && info.as_str().is_some_and(|text| text.contains("cluster_state:ok")))
        })
    })?;
    check::run(&mut cluster)
}
