//! Deleting the keys of whole slots, as the atomic slot migrations of Redis and Valkey do in a
//! replication stream or an AOF.
//!
//! A record applies whoever owns the slots by now, and also on a server that is in no cluster.

use ruddle_cluster::{Operation, Slot, SlotSet, Task};
use ruddle_keyspace::{Database, EntryRef};

use super::{slot, slot_ranges};
use crate::prelude::*;

command! {
    name: "trimslots", arity: -5, flags: [WRITE], acl: [KEYSPACE, DANGEROUS],
    syntax: "RANGES count start-slot end-slot [start-slot end-slot ...]",
    summary: "Deletes the keys of slots that this node does not serve.",
    run: trim_slots,
}

fn trim_slots(cx: &mut Engine, mut args: Args) -> Outcome {
    if !cx.is_replaying() {
        cx.member()?;
    }
    if !args.flag("RANGES") {
        return Err(Error::RangesMissing);
    }
    let count = args.integer()?;
    let pairs = args.pairs().ok().filter(|pairs| pairs.len() as i64 == count);
    let slots = slot_ranges(pairs.ok_or(Error::InvalidRangeCount)?)?;
    if !cx.is_replaying() {
        // The keys of a slot that is being moved have no other copy either.
        let view = &cx.member()?.view;
        let is_served = |&it: &Slot| {
            view.shard_slots().contains(it)
                || view.transfer(it).is_some()
                || view.active_task().is_some_and(|task| task.slots.contains(it))
        };
        if let Some(served) = slots.iter().find(is_served) {
            return Err(Error::SlotServedHere(served.index()));
        }
    }
    delete_keys(cx, &slots, args);
    Ok(())
}

command! {
    name: "cluster|flushslot", arity: -3, flags: [WRITE, ADMIN, NO_ASYNC_LOADING], acl: [KEYSPACE],
    syntax: "slot [ASYNC|SYNC]",
    summary: "Deletes the keys of a slot.",
    run: flush_slot,
}

fn flush_slot(cx: &mut Engine, mut args: Args) -> Outcome {
    if !cx.is_replaying() {
        cx.member()?;
    }
    if args.len() > 2 {
        return Err(args.wrong_subcommand_use());
    }
    let mut slots = SlotSet::EMPTY;
    slots.insert(slot(args.bytes()?)?);
    // Large values are freed in the background either way.
    if !args.flag("ASYNC") && !args.flag("SYNC") {
        args.finish()?;
    }
    if !cx.is_replaying() {
        let is_gutted = |task: &Task| {
            task.operation == Operation::Import && !(&*task.slots & &slots).is_empty()
        };
        cx.member()?.view.cancel_tasks("CLUSTER FLUSHSLOT", is_gutted);
    }
    delete_keys(cx, &slots, args);
    Ok(())
}

/// Deletes and replies. It is propagated key by key, which every server can follow.
fn delete_keys(cx: &mut Engine, slots: &SlotSet, args: Args) {
    let filled = cx.db.databases().filter(|(_, database)| !database.is_empty());
    for db in filled.map(|(db, _)| db).collect::<Vec<_>>() {
        let mut keys = keys_in(cx.db.database(db), slots);
        cx.db.within(db, |keyspace| keys.retain(|key| keyspace.remove(key)));
        if db == cx.db.selected() {
            keys.iter().for_each(|key| _ = cx.effects.command("UNLINK").arg(key));
        } else if !keys.is_empty() {
            // Only a Valkey cluster has further databases, so the record is from one.
            cx.effects.verbatim(args.request());
        }
    }
    cx.reply.ok();
}

fn keys_in(database: &Database, slots: &SlotSet) -> Vec<Vec<u8>> {
    let key = |entry: EntryRef<'_>| entry.key().to_vec();
    if database.shards().len() == Slot::COUNT {
        slots.iter().flat_map(|slot| database.slot(slot).iter()).map(key).collect()
    } else {
        database.iter().filter(|entry| slots.contains(Slot::of(entry.key()))).map(key).collect()
    }
}
