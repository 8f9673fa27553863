//! Divides slots and replicas among nodes. Nodes are named by their index.

use std::cmp::Reverse;

/// Splits `total` in proportion to `weights`, whose sum is positive. The largest remainders round up.
pub(super) fn shares(total: usize, weights: &[f64]) -> Vec<usize> {
    let sum: f64 = weights.iter().sum();
    let exact: Vec<_> = weights.iter().map(|weight| weight / sum * total as f64).collect();
    let mut shares: Vec<_> = exact.iter().map(|share| *share as usize).collect();
    let mut by_remainder: Vec<_> = (0..weights.len()).filter(|&it| weights[it] > 0.0).collect();
    by_remainder.sort_by(|&a, &b| exact[b].fract().total_cmp(&exact[a].fract()));
    let left = total.saturating_sub(shares.iter().sum());
    by_remainder.into_iter().take(left).for_each(|index| shares[index] += 1);
    shares
}

/// Some slots on their way from one node to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Transfer {
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) slots: usize,
}

/// Takes each node from what it has to what it is due, moving no slot twice.
pub(super) fn transfers(held: &[usize], due: &[usize]) -> Vec<Transfer> {
    let (mut held, mut transfers) = (held.to_vec(), Vec::new());
    while let Some(from) = (0..held.len()).find(|&node| held[node] > due[node])
        && let Some(to) = (0..held.len()).find(|&node| held[node] < due[node])
    {
        let slots = (held[from] - due[from]).min(due[to] - held[to]);
        (held[from], held[to]) = (held[from] - slots, held[to] + slots);
        transfers.push(Transfer { from, to, slots });
    }
    transfers
}

/// For each node, the one that it is to replicate, or `None` if it is one of the `primaries`.
///
/// Primaries are spread over the hosts, and a shard's nodes are kept on different hosts where that
/// can be done, so that losing a host loses no shard.
pub(super) fn roles(hosts: &[&str], primaries: usize) -> Vec<Option<usize>> {
    let earlier_on_host =
        |node: usize| hosts[..node].iter().filter(|it| **it == hosts[node]).count();
    let mut order: Vec<_> = (0..hosts.len()).collect();
    order.sort_by_cached_key(|&node| earlier_on_host(node));
    let (leaders, replicas) = order.split_at(primaries);

    let mut roles = vec![None; hosts.len()];
    for (&replica, &leader) in replicas.iter().zip(leaders.iter().cycle()) {
        roles[replica] = Some(leader);
    }
    // Sharing a host with the primary is worse than sharing it with another replica.
    let clashes = |roles: &[Option<usize>], node: usize| {
        let neighbours = (0..hosts.len()).filter(|&it| it != node && hosts[it] == hosts[node]);
        let cost = |other: usize| match roles[other] {
            None if roles[node] == Some(other) => hosts.len(),
            role => usize::from(role == roles[node]),
        };
        neighbours.map(cost).sum::<usize>()
    };
    // Each swap lowers the total, so this ends.
    let mut has_improved = true;
    while std::mem::take(&mut has_improved) {
        for &a in replicas {
            let gain = |&b: &usize| {
                let mut swapped = roles.clone();
                swapped.swap(a, b);
                let before = clashes(&roles, a) + clashes(&roles, b);
                (Reverse(before.saturating_sub(clashes(&swapped, a) + clashes(&swapped, b))), b)
            };
            if clashes(&roles, a) > 0
                && let Some((Reverse(1..), b)) = replicas.iter().map(gain).min()
            {
                roles.swap(a, b);
                has_improved = true;
            }
        }
    }
    roles
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_rebalancing_ends_with_every_node_at_its_share() {
        let mut rng = fastrand::Rng::with_seed(1);
        for nodes in 1..200 {
            let mut weights =
                || (0..nodes).map(|it| f64::from(rng.u8(..4) + u8::from(it == 0))).collect();
            let (before, after): (Vec<_>, Vec<_>) = (weights(), weights());
            let (mut held, due) = (shares(16384, &before), shares(16384, &after));
            assert_eq!(due.iter().sum::<usize>(), 16384);
            assert!(after.iter().zip(&due).all(|(weight, share)| *weight > 0.0 || *share == 0));
            for Transfer { from, to, slots } in transfers(&held, &due) {
                (held[from], held[to]) = (held[from] - slots, held[to] + slots);
            }
            assert_eq!(held, due);
        }
    }

    #[test]
    fn no_shard_has_two_nodes_on_a_host_if_there_are_enough() {
        for (hosts, primaries) in [("aabbcc", 3), ("abcabc", 3), ("aaabbbccc", 3), ("aaaabbbb", 4)]
        {
            let hosts: Vec<_> = (0..hosts.len()).map(|at| &hosts[at..=at]).collect();
            let roles = roles(&hosts, primaries);
            let places = (0..hosts.len()).map(|node| (roles[node].unwrap_or(node), hosts[node]));
            assert_eq!(places.collect::<std::collections::BTreeSet<_>>().len(), hosts.len());
            assert_eq!(roles.iter().filter(|role| role.is_none()).count(), primaries);
        }
    }
}
