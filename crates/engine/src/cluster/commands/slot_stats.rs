//! CLUSTER SLOT-STATS.

use std::cmp::Reverse;

use ruddle_cluster::Slot;
use ruddle_config::SlotStats;

use super::slots::range;
use crate::prelude::*;

/// Each with what it needs of `cluster-slot-stats-enabled`.
const METRICS: [(&str, SlotStats); 5] = [
    ("key-count", SlotStats::empty()),
    ("memory-bytes", SlotStats::MEM),
    ("cpu-usec", SlotStats::CPU),
    ("network-bytes-in", SlotStats::NET),
    ("network-bytes-out", SlotStats::NET),
];

type Row = (Slot, [u64; METRICS.len()]);

command! {
    name: "cluster|slot-stats", arity: -4, flags: [LOADING, STALE], acl: [],
    tips: ["nondeterministic_output", "request_policy:all_shards"],
    syntax: "<SLOTSRANGE start-slot end-slot | ORDERBY metric [LIMIT limit] [ASC | DESC]>",
    summary: "Shows the keys, CPU time and traffic of this shard's slots.",
    run: slot_stats,
}

fn slot_stats(cx: &mut Engine, mut args: Args) -> Outcome {
    let member = cx.cluster.as_ref().ok_or(Error::ClusterDisabled)?;
    let enabled = cx.config.cluster.cluster_slot_stats_enabled;
    let metrics = METRICS.map(|(name, needed)| enabled.contains(needed).then_some(name));
    let slots = member.view.shard_slots();
    let row = |slot| {
        let (keys, cost) = (cx.db.current().slot(slot), member.usage.of(slot));
        let bytes = (keys.heap_bytes() - keys.table_bytes()) as u64;
        (slot, [keys.len() as u64, bytes, cost.nanos / 1000, cost.bytes_in, cost.bytes_out])
    };
    let rows: Vec<Row> = match (&*args.keyword()?, args.rest()) {
        (b"SLOTSRANGE", [first, last]) => {
            let wanted = range(first, last, "Start")?;
            wanted.filter_map(Slot::new).filter(|&slot| slots.contains(slot)).map(row).collect()
        }
        (b"ORDERBY", _) => ranked(slots.iter().map(row).collect(), &metrics, args)?,
        _ => return Err(args.wrong_subcommand_use()),
    };
    cx.reply.array(rows.len());
    for (slot, values) in rows {
        cx.reply.array(2);
        cx.reply.count(slot.index());
        cx.reply.map(metrics.iter().flatten().count());
        for (name, value) in metrics.iter().zip(values) {
            name.inspect(|name| cx.reply.field(name).integer(value as i64));
        }
    }
    Ok(())
}

/// Equal rows stay in the order of their slots.
fn ranked(mut rows: Vec<Row>, metrics: &[Option<&str>], mut args: Args) -> Result<Vec<Row>, Error> {
    let name = args.bytes()?;
    let metric =
        metrics.iter().position(|it| it.is_some_and(|it| name.eq_ignore_ascii_case(it.as_bytes())));
    let metric = metric.ok_or(Error::UnknownSlotMetric)?;
    let (mut limit, mut is_ascending) = (None, None);
    while let Some(option) = args.option() {
        let is_repeat = match &*option {
            b"LIMIT" => {
                let count = args.integer_or(1..=Slot::COUNT as i64, Error::SlotLimit)?;
                limit.replace(count as usize).is_some()
            }
            order @ (b"ASC" | b"DESC") => is_ascending.replace(order == b"ASC").is_some(),
            _ => return Err(Error::Syntax),
        };
        if is_repeat {
            return Err(Error::RepeatedSlotFilter);
        }
    }
    if is_ascending == Some(true) {
        rows.sort_by_key(|(_, values)| values[metric]);
    } else {
        rows.sort_by_key(|(_, values)| Reverse(values[metric]));
    }
    rows.truncate(limit.unwrap_or(Slot::COUNT));
    Ok(rows)
}
