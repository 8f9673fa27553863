//! `reshard` and `rebalance`.

use anyhow::{Context, Result, ensure};

use super::import::Imported;
use super::nodes::Cluster;
use super::plan::{self, Transfer};
use super::{SLOTS, ask, check};
use crate::modes::progress_bar;

/// The slots of one atomic migration. Both nodes hold their keys meanwhile, and a failure undoes them all.
const SLOTS_PER_IMPORT: usize = 1024;

pub(super) fn reshard(cluster: &mut Cluster) -> Result<()> {
    let flags = cluster.flags;
    check::run(cluster)?;
    let given = |flag: &Option<String>, question| flag.clone().map_or_else(|| ask(question), Ok);
    let count = given(&flags.slots.map(|it| it.to_string()), "How many slots are to move?")?;
    let count: usize = count.parse().with_context(|| format!("{count:?} is not a number"))?;
    let to = cluster.find_primary(&given(&flags.to, "The id of the primary that takes them:")?)?;
    let from = given(&flags.from, "The ids of those that give them, with commas, or 'all':")?;
    let mut givers = match from.as_str() {
        "all" => cluster.primaries().into_iter().filter(|&index| index != to).collect(),
        names => names.split(',').map(|it| cluster.find_primary(it)).collect::<Result<Vec<_>>>()?,
    };
    givers.sort_unstable();
    givers.dedup();
    ensure!(!givers.contains(&to), "{} cannot both give and take", cluster.nodes[to]);

    let held: Vec<_> = givers.iter().map(|&it| cluster.nodes[it].own.slots.len() as f64).collect();
    let most = held.iter().sum::<f64>() as usize;
    ensure!((1..=most).contains(&count), "Cannot move {count} slots: those primaries have {most}");
    let shares = givers.into_iter().zip(plan::shares(count, &held)).filter(|(_, it)| *it > 0);
    let transfers: Vec<_> = shares.map(|(from, slots)| Transfer { from, to, slots }).collect();
    show(cluster, &transfers)?;
    flags.confirm("Move them?")?;
    move_slots(cluster, &transfers)
}

pub(super) fn rebalance(cluster: &mut Cluster) -> Result<()> {
    let flags = cluster.flags;
    check::require_healthy(cluster)?;
    let held: Vec<_> = cluster.nodes.iter().map(|node| node.own.slots.len()).collect();
    let takes_part =
        |index: usize| held[index] > 0 || (flags.use_empty && cluster.nodes[index].is_primary());
    let mut weights: Vec<_> =
        (0..held.len()).map(|it| f64::from(u8::from(takes_part(it)))).collect();
    for text in &flags.weights {
        let parsed = text.split_once('=').and_then(|(id, it)| Some((id, it.parse::<f32>().ok()?)));
        let parsed = parsed.filter(|(_, weight)| weight.is_finite() && *weight >= 0.0);
        let (name, weight) = parsed.with_context(|| format!("{text:?} is not ID=WEIGHT"))?;
        weights[cluster.find_primary(name)?] = weight.into();
    }
    ensure!(weights.iter().any(|weight| *weight > 0.0), "Some primary must have a weight");

    let due = plan::shares(SLOTS.into(), &weights);
    let is_close = |(held, due): (&usize, &usize)| {
        held.abs_diff(*due) as f64 * 100.0 <= *due as f64 * flags.threshold_percent
    };
    if held.iter().zip(&due).all(is_close) {
        say!("[OK] Every primary is within {}% of its share.", flags.threshold_percent);
        return Ok(());
    }
    let transfers = plan::transfers(&held, &due);
    show(cluster, &transfers)?;
    if flags.simulate { Ok(()) } else { move_slots(cluster, &transfers) }
}

fn show(cluster: &Cluster, transfers: &[Transfer]) -> Result<()> {
    for &Transfer { from, to, slots } in transfers {
        say!("{slots} slots from {} to {}", cluster.nodes[from], cluster.nodes[to]);
    }
    Ok(())
}

fn move_slots(cluster: &mut Cluster, transfers: &[Transfer]) -> Result<()> {
    let total: usize = transfers.iter().map(|transfer| transfer.slots).sum();
    let bar =
        progress_bar(Some(total as u64), "{wide_bar} {pos}/{len} slots, {msg} keys, {eta} left");
    let mut keys = 0;
    for &Transfer { from, to, slots } in transfers {
        let lowest: Vec<_> = cluster.nodes[from].own.slots.iter().copied().take(slots).collect();
        let mut left = &lowest[..];
        let is_atomic = !cluster.flags.key_by_key
            && [from, to].iter().all(|&end| cluster.nodes[end].can_migrate_slots());
        while is_atomic && !left.is_empty() {
            bar.set_message(keys.to_string());
            let (batch, rest) = left.split_at(left.len().min(SLOTS_PER_IMPORT));
            let imported = cluster.import(batch, from, to).with_context(|| {
                format!("Cannot move the slots from {} on; no slot is left open", batch[0])
            })?;
            match imported {
                Imported::Keys(count) => (keys, left) = (keys + count, rest),
                Imported::Refused(cause) => {
                    say!(
                        "[WARNING] Moving key by key, since the nodes cannot log in to each other: {cause}"
                    );
                    break;
                }
            }
            bar.inc(batch.len() as u64);
        }
        for &slot in left {
            bar.set_message(keys.to_string());
            keys += cluster.move_slot(slot, from, to).with_context(|| {
                format!("Slot {slot} is left open; `--cluster fix` will finish it")
            })?;
            bar.inc(1);
        }
    }
    drop(bar);
    cluster.await_agreement()?;
    say!("[OK] Moved {total} slots with {keys} keys.");
    Ok(())
}
