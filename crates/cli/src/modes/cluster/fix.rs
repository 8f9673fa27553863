//! `fix`. Every faulty slot is repaired in one way: choose its owner, move all its keys there,
//! and only then tell the nodes, since a primary deletes its keys of a slot that it loses.

use std::cmp::Reverse;

use anyhow::{Context, Result, bail};

use super::Slot;
use super::check::{self, Problems};
use super::nodes::Cluster;
use crate::modes::progress_bar;

pub(super) fn run(cluster: &mut Cluster) -> Result<()> {
    let problems = Problems::of(cluster)?;
    let slots = problems.slots_to_repair();
    if !slots.is_empty() {
        problems.show()?;
        require_reachable_primaries(cluster)?;
    }
    if !problems.uncovered.is_empty() {
        cluster.flags.confirm("Give the slots without an owner to the reachable primaries?")?;
    }
    update_importing_nodes(cluster)?;
    let bar = progress_bar(Some(slots.len() as u64), "{wide_bar} {pos}/{len} slots, {eta} left");
    for &slot in &slots {
        repair(cluster, slot).with_context(|| format!("Cannot repair slot {slot}"))?;
        bar.inc(1);
    }
    drop(bar);
    cluster.await_agreement()?;
    say!("Repaired {} slots.", slots.len());
    check::require_healthy(cluster)
}

/// A primary that is down may be back, or be replaced by its replica, with keys that nobody else has.
fn require_reachable_primaries(cluster: &Cluster) -> Result<()> {
    let is_awaited = |id: &String| {
        cluster.nodes.iter().any(|node| node.own.migrating.values().any(|to| to == id))
    };
    let mut absent = cluster.unreachable.iter().filter(|entry| entry.primary.is_none());
    match absent.find(|entry| !entry.slots.is_empty() || is_awaited(&entry.id)) {
        Some(entry) if !cluster.flags.despite_unreachable => bail!(
            "The primary {}:{} may hold keys. Bring it back, or go on without it by \
             --cluster-fix-with-unreachable-masters",
            entry.ip,
            entry.port
        ),
        _ => Ok(()),
    }
}

/// A Redis node ignores gossip about a slot that it imports. If the source has failed over, it
/// still lists the former owner, and takes no keys while it lists a slot as unserved.
fn update_importing_nodes(cluster: &mut Cluster) -> Result<()> {
    let primaries = cluster.primaries();
    for &importer in &primaries {
        for (slot, source) in cluster.nodes[importer].own.importing.clone() {
            let views = primaries.iter().map(|&index| &cluster.nodes[index].own);
            let owners: Vec<_> = views.filter(|own| own.slots.contains(&slot)).collect();
            if let [owner] = owners[..]
                && owner.id != source
            {
                let owner = owner.id.clone();
                cluster.nodes[importer].set_slot(slot, &["NODE", &owner])?;
            }
        }
    }
    Ok(())
}

fn repair(cluster: &mut Cluster, slot: Slot) -> Result<()> {
    let primaries = cluster.primaries();
    let mut keys = vec![0; cluster.nodes.len()];
    for &index in &primaries {
        keys[index] = cluster.nodes[index].keys_in(&[slot])?[0];
    }
    let own = |index: usize| &cluster.nodes[index].own;
    let claimants = primaries.iter().copied().filter(|&it| own(it).slots.contains(&slot));
    // Of two claimants, one that is giving the slot away has yet to hear that it is done.
    let claimant =
        claimants.max_by_key(|&it| (!own(it).migrating.contains_key(&slot), own(it).epoch));
    let owner = match claimant {
        Some(owner) => owner,
        None => assign_unowned_slot(cluster, slot, &keys)?,
    };
    let heir = intended_receiver(cluster, slot, owner).unwrap_or(owner);

    if heir == owner {
        cluster.nodes[owner].set_slot(slot, &["STABLE"])?;
    } else {
        cluster.mark_importing(slot, owner, heir)?;
    }
    let mut marked = Vec::new();
    for index in primaries.into_iter().filter(|&index| index != owner && index != heir) {
        let own = &cluster.nodes[index].own;
        if keys[index] > 0 || own.migrating.contains_key(&slot) || own.importing.contains_key(&slot)
        {
            marked.push(index);
        }
        if keys[index] > 0 {
            // A rival owner must stop making new keys. Any other node needs a mark to run MIGRATE.
            if own.slots.contains(&slot) {
                cluster.mark_migrating(slot, index, heir)?;
            } else {
                cluster.mark_importing(slot, owner, index)?;
            }
            cluster.move_keys(slot, index, heir)?;
        }
    }
    if heir == owner {
        cluster.assign(slot, owner)?;
    } else {
        cluster.move_slot(slot, owner, heir)?;
    }
    // Only now, as a rival without its mark would take writes. One that has become a replica
    // refuses, and the closing check finds any mark that is left.
    for index in marked {
        let _ = cluster.nodes[index].set_slot(slot, &["STABLE"]);
    }
    Ok(())
}

/// Gives a slot without an owner to the primary with most of its keys, or else with the fewest slots.
fn assign_unowned_slot(cluster: &mut Cluster, slot: Slot, keys: &[i64]) -> Result<usize> {
    let rank = |&index: &usize| {
        let slots = &cluster.nodes[index].own.slots;
        // Runs of slots stay together, which keeps every node's table short.
        let continues_run = !slot.is_multiple_of(1024) && slots.contains(&(slot - 1));
        (keys[index], continues_run, Reverse(slots.len()))
    };
    let owner =
        cluster.primaries().into_iter().max_by_key(rank).context("No primary is reachable")?;
    let node = &mut cluster.nodes[owner];
    node.set_slot(slot, &["NODE", &node.own.id.clone()])?;
    node.query(&["CLUSTER", "BUMPEPOCH"])?;
    node.own.slots.insert(slot);
    Ok(owner)
}

/// Where the slot was on its way to, by the owner's mark or else by the one mark of an importer.
fn intended_receiver(cluster: &Cluster, slot: Slot, owner: usize) -> Option<usize> {
    let receiver = match cluster.nodes[owner].own.migrating.get(&slot) {
        Some(id) => cluster.index_of(id)?,
        None => {
            let imports = |it: &usize| cluster.nodes[*it].own.importing.contains_key(&slot);
            let [only] = cluster.primaries().into_iter().filter(imports).collect::<Vec<_>>()[..]
            else {
                return None;
            };
            only
        }
    };
    // It may since have been replaced by its replica, which then has the keys that had moved.
    let primary = cluster.nodes[receiver].own.primary.as_ref();
    primary.map_or(Some(receiver), |id| cluster.index_of(id))
}
