//! `add-node` and `del-node`.

use anyhow::{Context, Result, ensure};

use super::check;
use super::nodes::{Cluster, Node};
use crate::target::Target;

pub(super) fn add(cluster: &mut Cluster, target: &Target) -> Result<()> {
    check::require_healthy(cluster)?;
    let flags = cluster.flags;
    let primary = match &flags.primary_id {
        Some(name) => Some(cluster.nodes[cluster.find_primary(name)?].own.id.clone()),
        None => flags.replica.then(|| primary_with_fewest_replicas(cluster)).transpose()?,
    };
    let mut node = Node::connect_empty(target, flags)?;
    if primary.is_none() {
        // Functions do not move with the slots that the new primary will get.
        let functions = cluster.nodes[0].query(&["FUNCTION", "DUMP"])?;
        let restore = [&b"FUNCTION"[..], b"RESTORE", functions.as_bytes().unwrap_or_default()];
        node.connection.query(&restore).with_context(|| format!("{node}: FUNCTION RESTORE"))?;
    }
    node.meet(&mut cluster.nodes[0])?;
    let new = cluster.nodes.len();
    cluster.nodes.push(node);
    cluster.await_agreement()?;

    if let Some(primary) = &primary {
        cluster.nodes[new].query(&["CLUSTER", "REPLICATE", primary])?;
        cluster.await_agreement()?;
    }
    let role = primary.map_or("a primary without slots".into(), |id| format!("a replica of {id}"));
    say!("[OK] {} has joined as {}, {role}.", cluster.nodes[new], cluster.nodes[new].own.id);
    Ok(())
}

pub(super) fn remove(cluster: &mut Cluster, id: &str) -> Result<()> {
    let mut leaver = cluster.index_of(id).map(|index| cluster.nodes.remove(index));
    let listed = || cluster.unreachable.iter().find(|entry| entry.id == id);
    let entry = leaver.as_ref().map(|node| &node.own).or_else(listed);
    let slots = entry.with_context(|| format!("No node has the id {id:?}"))?.slots.len();
    ensure!(slots == 0, "The node still has {slots} slots; move them away with `reshard`");
    if let Some(node) = leaver.as_mut().filter(|node| node.is_primary()) {
        let is_empty = node.key_count()? == 0 && node.own.importing.is_empty();
        ensure!(is_empty, "{node} holds keys or is importing a slot; run `fix` first");
    }

    for replica in cluster.replicas_of(id) {
        let primary = primary_with_fewest_replicas(cluster)?;
        let replica = &mut cluster.nodes[replica];
        replica.query(&["CLUSTER", "REPLICATE", &primary])?;
        say!("{replica} is now a replica of {primary}");
        replica.own.primary = Some(primary);
    }
    for node in &mut cluster.nodes {
        match node.query(&["CLUSTER", "FORGET", id]) {
            // Gossip has been quicker.
            Err(error) if error.root_cause().to_string().contains("Unknown node") => {}
            outcome => _ = outcome?,
        }
    }
    if let Some(node) = &mut leaver {
        node.query(&["CLUSTER", "RESET", "SOFT"])?;
    }
    say!("[OK] {id} has left the cluster.");
    Ok(())
}

/// The id of the primary with slots that has the fewest replicas.
fn primary_with_fewest_replicas(cluster: &Cluster) -> Result<String> {
    let owners = cluster.nodes.iter().map(|node| &node.own).filter(|own| !own.slots.is_empty());
    let neediest = owners.min_by_key(|own| cluster.replicas_of(&own.id).len());
    Ok(neediest.context("No reachable primary has slots")?.id.clone())
}
