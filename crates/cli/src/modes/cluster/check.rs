//! `--cluster check` and `--cluster info`: finding open, uncovered and disputed slots.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};

use super::nodes::Cluster;
use super::{SLOTS, Slot};
use crate::listing::ranges;

/// What is wrong with a cluster.
pub(super) struct Problems {
    is_agreed: bool,
    /// Marked as migrating or importing on some node.
    open: BTreeSet<Slot>,
    /// Claimed by no reachable node.
    pub(super) uncovered: BTreeSet<Slot>,
    /// With keys on a primary that does not own them.
    strayed: BTreeSet<Slot>,
    /// Claimed by more than one node.
    contested: BTreeSet<Slot>,
}

impl Problems {
    pub(super) fn of(cluster: &mut Cluster) -> Result<Self> {
        let mut problems = Self {
            is_agreed: cluster.agrees_on_slots(),
            open: BTreeSet::new(),
            uncovered: (0..SLOTS).collect(),
            strayed: BTreeSet::new(),
            contested: BTreeSet::new(),
        };
        for node in cluster.nodes.iter_mut().filter(|node| node.is_primary()) {
            problems.open.extend(node.own.migrating.keys().chain(node.own.importing.keys()));
            let claimed = node.own.slots.iter();
            problems.contested.extend(claimed.filter(|slot| !problems.uncovered.remove(slot)));
            // A failover in the middle of a move can leave keys behind, and no mark.
            let foreign: Vec<_> = (0..SLOTS).filter(|it| !node.own.slots.contains(it)).collect();
            let counted = node.keys_in(&foreign)?.into_iter().zip(foreign);
            problems.strayed.extend(counted.filter(|(keys, _)| *keys > 0).map(|it| it.1));
        }
        Ok(problems)
    }

    pub(super) fn slots_to_repair(&self) -> BTreeSet<Slot> {
        let all = [&self.open, &self.uncovered, &self.strayed, &self.contested];
        all.into_iter().flatten().copied().collect()
    }

    pub(super) fn show(&self) -> Result<()> {
        match self.is_agreed {
            true => say!("[OK] All nodes agree about slots configuration."),
            false => say!("[ERR] Nodes don't agree about configuration!"),
        }
        for (slots, fault) in [
            (&self.open, "are open"),
            (&self.contested, "have several owners"),
            (&self.strayed, "have keys on a node that does not own them"),
            (&self.uncovered, "have no reachable owner"),
        ] {
            if !slots.is_empty() {
                say!("[ERR] The following slots {fault}: {}.", ranges(slots.iter().copied()));
            }
        }
        if self.uncovered.is_empty() {
            say!("[OK] All {SLOTS} slots covered.");
        }
        Ok(())
    }
}

pub(super) fn run(cluster: &mut Cluster) -> Result<()> {
    show_totals(cluster)?;
    for node in &cluster.nodes {
        let (id, slots) = (&node.own.id, &node.own.slots);
        match &node.own.primary {
            Some(primary) => say!("S: {id} {node}\n   replicates {primary}"),
            None => {
                let listed = ranges(slots.iter().copied());
                say!("M: {id} {node}\n   slots:[{listed}] ({} slots)", slots.len());
            }
        }
        for (marks, state) in
            [(&node.own.migrating, "migrating"), (&node.own.importing, "importing")]
        {
            if !marks.is_empty() {
                say!("   {state} {}", ranges(marks.keys().copied()));
            }
        }
    }
    require_healthy(cluster)
}

/// Shows the problems, and fails if there are any.
pub(super) fn require_healthy(cluster: &mut Cluster) -> Result<()> {
    let problems = Problems::of(cluster)?;
    problems.show()?;
    ensure!(problems.slots_to_repair().is_empty(), "The cluster needs `--cluster fix`");
    ensure!(problems.is_agreed, "If they still disagree in a moment, check their bus ports");
    Ok(())
}

pub(super) fn show_totals(cluster: &mut Cluster) -> Result<()> {
    let (primaries, mut total) = (cluster.primaries(), 0);
    for &index in &primaries {
        let keys = cluster.nodes[index].key_count()?;
        let node = &cluster.nodes[index];
        let (slots, replicas) = (node.own.slots.len(), cluster.replicas_of(&node.own.id).len());
        say!(
            "{node} ({:.8}...) -> {keys} keys | {slots} slots | {replicas} replicas.",
            node.own.id
        );
        total += keys;
    }
    say!("[OK] {total} keys in {} primaries.", primaries.len());
    Ok(())
}
